"""This module implements the Boyer-Moore majority vote.

Equal weights of different items cancel each other. Only an item with more than half of the total
weight is certain to survive that.
"""

from typing import Self

import numpy as np

from sketches._core.columns.encoding import are_valid_lengths, is_stored_type
from sketches._core.columns.items import Item, Items, ItemType
from sketches._core.jit.compiled import Bytes, Floats, Integers, inlined, kernel
from sketches._core.keys.key_table import UNWEIGHTED, same_bytes
from sketches._core.serialization.byte_format import ByteReader, ByteWriter
from sketches.errors import EmptySketchError, check_share
from sketches.estimate import Estimate, plain_number
from sketches.sketch import ItemSketch


class BoyerMoore(ItemSketch):
    """BoyerMoore finds the item that has more than half of the total weight, if there is one.

    Guarantee: A majority item is always the candidate, after any merges, and the candidate's count
    lies within its bounds. The candidate need not be a majority, so count it in a second pass
    unless its bounds decide that. After a single batch of up to 65,536 items, its count is exact.

    Memory: The sketch keeps one item and four numbers. It has no parameters.

    References:
        Boyer and Moore, "MJRTY: A Fast Majority Vote Algorithm", 1991.
    """

    kind = "boyer-moore"
    weighted = True

    def __init__(self) -> None:
        self._type, self._key = ItemType.UNKNOWN, b""
        self._total = 0.0
        # The lead is the part of the candidate's weight that other items have not cancelled.
        self._lead = 0.0
        # These weights are known to belong to the candidate and to other items, respectively.
        self._key_weight = self._other_weight = 0.0

    @classmethod
    def for_error(cls, error: float) -> Self:
        """Return a new sketch. It never misses a majority, so `error` does not affect its size."""
        check_share("error", error)
        return cls()

    @property
    def total(self) -> float:
        """Return the number of items seen, or the sum of their weights."""
        return plain_number(self._total)

    def candidate(self) -> Item | None:
        """Return the only item that can be a majority, or None if the vote proves that none is."""
        return self._type.decode(self._key) if self._lead else None

    def estimate(self) -> Estimate:
        """Return the candidate's count. It is certainly a majority if `lower` exceeds total / 2.

        Raise EmptySketchError if there is no candidate.
        """
        if not self._lead:
            raise EmptySketchError(f"{self!r} has no candidate to count; check candidate() first")
        lower = plain_number(max(self._lead, self._key_weight))
        upper = min((self._total + self._lead) / 2, self._total - self._other_weight)
        return Estimate(lower, lower, plain_number(max(upper, lower)), 1.0)

    def _add(self, batch: Items) -> None:
        self._type = self._type.shared_with(batch.type)
        weights = UNWEIGHTED if batch.weights is None else batch.weights
        spans = batch.data, batch.starts, batch.ends, weights
        row, lead, total = _vote(*spans)
        self._combine_candidate(batch.bytes_at(row), lead)
        key_weight = _weight_of(np.frombuffer(self._key, np.uint8), *spans)
        self._key_weight += key_weight
        self._other_weight += total - key_weight
        self._total += total

    def _merge(self, other: Self) -> None:
        self._type = self._type.shared_with(other._type)
        if not self._total:
            self._key = other._key
        self._combine_candidate(other._key, other._lead)
        if self._key == other._key:
            self._key_weight += other._key_weight
            self._other_weight += other._other_weight
        else:
            self._other_weight += other._key_weight
        self._total += other._total

    def _combine_candidate(self, key: bytes, lead: float) -> None:
        """Cancel another candidate's lead against ours, and keep the candidate with more left."""
        if key == self._key:
            self._lead += lead
            return
        if lead > self._lead:
            self._key, self._key_weight, self._other_weight = key, 0.0, self._key_weight
        self._lead = abs(self._lead - lead)

    # State:  integer: item type | blob: the key | numbers: total, lead and the two known weights
    def _write(self, writer: ByteWriter) -> None:
        writer.integer(self._type)
        writer.blob(self._key)
        writer.numbers(np.array([self._total, self._lead, self._key_weight, self._other_weight]))

    def _read(self, reader: ByteReader) -> None:
        code, self._key, numbers = reader.integer(), reader.blob(), reader.numbers()
        reader.require(is_stored_type(code), "the key has an unknown type")
        reader.require(len(numbers) == 4 and (numbers >= 0).all(), "the weights are invalid")
        self._type = ItemType(code)
        self._total, self._lead, self._key_weight, self._other_weight = numbers.tolist()
        complete = are_valid_lengths(code, len(self._key)) or not self._lead
        reader.require(complete, "the key's length does not fit its type")


@inlined
def _equal_ranges(
    data: Bytes, start: int, end: int, key: Bytes, key_start: int, key_end: int
) -> bool:
    length = end - start
    return length == key_end - key_start and same_bytes(data, start, key, key_start, length)


@kernel
def _vote(
    data: Bytes, starts: Integers, ends: Integers, weights: Floats
) -> tuple[int, float, float]:
    """Return a row that holds the batch's candidate, its lead, and the batch's total weight."""
    leader, lead, total = 0, 0.0, 0.0
    for row in range(len(starts)):
        weight = weights[row] if len(weights) else 1.0
        total += weight
        agrees = _equal_ranges(data, starts[row], ends[row], data, starts[leader], ends[leader])
        lead += weight if agrees else -weight
        if lead < 0:
            leader, lead = row, -lead
    return leader, lead, total


@kernel
def _weight_of(key: Bytes, data: Bytes, starts: Integers, ends: Integers, weights: Floats) -> float:
    """Return the total weight of the rows that equal `key`."""
    found = 0.0
    for row in range(len(starts)):
        if _equal_ranges(data, starts[row], ends[row], key, 0, len(key)):
            found += weights[row] if len(weights) else 1.0
    return found
