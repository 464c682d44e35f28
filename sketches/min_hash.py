"""This module implements MinHash signatures for comparing sets.

Classic MinHash hashes each item once for every position of the signature. This module uses fast
similarity sketching, which needs only O(items + size log size) hashes in total. In each round,
every item is hashed to one position. A position keeps the smallest value from the earliest round
that reached it, and the rounds end when no position is empty. The positions are nearly independent
even for small sets, which locality-sensitive hashing by bands relies on.
"""

import math
from typing import Self

import numpy as np

from sketches._core.columns.items import Items
from sketches._core.families.resemblance import estimate_proportion, jaccard_of_samples
from sketches._core.hashing.murmur import DEFAULT_SEED, check_seed, hash_items, mix
from sketches._core.jit.compiled import Integers, inlined, kernel
from sketches._core.numeric.sorting import NO_INTEGERS, sorted_union
from sketches._core.serialization.byte_format import ByteReader, ByteWriter
from sketches.errors import check_share, check_whole_number
from sketches.estimate import DEFAULT_CONFIDENCE, Estimate
from sketches.sketch import ItemSketch

# A signature value has the round number in its high bits, above this many bits of the hash.
_HASH_BITS = 44
_EMPTY = 2**63 - 1
_ROUND_STEP = np.uint64(0x9E3779B97F4A7C15)


class MinHash(ItemSketch):
    """MinHash estimates how similar two sets are from a signature of `size` values for each.

    Guarantee: Two signatures agree at any one position with probability J, the Jaccard index of the
    sets. The share of positions that agree is an unbiased estimate of J, with a standard error of
    at most sqrt(J (1 - J) / size). `jaccard` is exact while both sets have at most `size` items.
    The state depends only on the set of items, not on their order or on how sketches were merged.

    Memory: The sketch takes 8 bytes per item for up to `size` items, which is 2 kB by default.

    Args:
        size: The length of the signature, from 1 to 65,536.
        seed: The seed of the hash function. Only sketches with the same seed can be combined.

    References:
        Broder, "On the resemblance and containment of documents", 1997.
        Dahlgaard, Knudsen and Thorup, "Fast Similarity Sketching", 2017.
    """

    kind = "minhash"
    parameter_names = ("size", "seed")
    _ignores_batching = True

    def __init__(self, size: int = 256, seed: int = DEFAULT_SEED) -> None:
        self.size = check_whole_number("size", size, 1, 2**16)
        self.seed = check_seed(seed)
        # The values are all of the set's hashes while `_is_complete` is true, and the signature
        # after that. The array may be shared, so it is never modified.
        self._values: Integers = NO_INTEGERS
        self._is_complete = True

    @classmethod
    def for_error(cls, error: float, seed: int = DEFAULT_SEED) -> Self:
        """Return the smallest sketch whose standard error is at most `error` for any two sets."""
        return cls(math.ceil((2 * check_share("error", error)) ** -2), seed)

    def signature(self) -> Integers:
        """Return the `size` values of the signature. An empty set shares none with other sets."""
        return self._signature_of(self._values) if self._is_complete else self._values.copy()

    def jaccard(self, other: Self, confidence: float = DEFAULT_CONFIDENCE) -> Estimate:
        """Return the Jaccard index: the size of the intersection divided by that of the union."""
        self._check_compatible(other)
        if self._is_complete and other._is_complete:
            return jaccard_of_samples(self._values, other._values, True, confidence)
        agreeing = int(np.count_nonzero(self.signature() == other.signature()))
        return estimate_proportion(agreeing, self.size, False, confidence)

    def _add(self, batch: Items) -> None:
        self._add_hashes(hash_items(batch, self.seed)[0].view(np.int64))

    def _merge(self, other: Self) -> None:
        if other._is_complete:
            self._add_hashes(other._values)
        else:
            self._values, self._is_complete = np.minimum(self.signature(), other._values), False

    def _add_hashes(self, hashes: Integers) -> None:
        if not self._is_complete:
            self._values = np.minimum(self._values, self._signature_of(hashes))
            return
        # The first few hashes usually show that the set is too large, which avoids a long sort.
        union = sorted_union(self._values, hashes[: 2 * self.size])
        if len(union) <= self.size:
            union = sorted_union(union, hashes[2 * self.size :])
        self._is_complete = len(union) <= self.size
        self._values = (
            union if self._is_complete else self._signature_of(np.concatenate((union, hashes)))
        )

    def _signature_of(self, hashes: Integers) -> Integers:
        return signatures(hashes, np.array([0, len(hashes)]), self.size).ravel()

    # State:  integer: 1 while it has all hashes, else 0 | integers: those, or the signature
    def _write(self, writer: ByteWriter) -> None:
        writer.integer(self._is_complete)
        writer.integers(self._values)

    def _read(self, reader: ByteReader) -> None:
        mode, values = reader.integer(), reader.integers()
        reader.require(mode in (0, 1), "the sketch has an unknown mode")
        ascending = (values[1:] > values[:-1]).all()
        fits = ascending and len(values) <= self.size if mode else len(values) == self.size
        reader.require(fits, "the values have the wrong length or are out of order")
        self._values, self._is_complete = values, bool(mode)


def signatures(hashes: Integers, firsts: Integers, size: int) -> Integers:
    """Return the signatures of many sets, as a matrix with one row for each set.

    Set i has the item hashes hashes[firsts[i]:firsts[i + 1]], which may contain duplicates.
    """
    rows = np.empty((len(firsts) - 1, size), np.int64)
    _fill_signatures(hashes, firsts, size, rows.reshape(-1))
    return rows


@inlined
def _round_hash(hashed: int, round_number: int) -> np.uint64:
    return mix(np.uint64(hashed) + np.uint64(round_number) * _ROUND_STEP)


@inlined
def _bin_value(round_hash: np.uint64, round_number: int) -> int:
    return round_number << _HASH_BITS | int(np.int64(round_hash)) & (1 << _HASH_BITS) - 1


@kernel
def _fill_signatures(hashes: Integers, firsts: Integers, size: int, values: Integers) -> None:
    half = np.uint64(32)
    for row in range(len(firsts) - 1):
        first, stop, base = np.uint64(firsts[row]), np.uint64(firsts[row + 1]), row * size
        for index in range(size):
            values[np.uint64(base + index)] = _EMPTY
        empty, round_number = size, 0
        while empty and round_number < size:
            for item in range(first, stop):
                round_hash = _round_hash(hashes[item], round_number)
                at = np.uint64(base) + ((round_hash >> half) * np.uint64(size) >> half)
                empty -= values[at] == _EMPTY
                values[at] = min(values[at], _bin_value(round_hash, round_number))
            round_number += 1
        # Only a very small set still has empty positions. Each is filled by a round of its own.
        for index in range(size if empty else 0):
            if values[base + index] == _EMPTY:
                for item in range(first, stop):
                    value = _bin_value(_round_hash(hashes[item], size + index), size + index)
                    values[base + index] = min(values[base + index], value)
