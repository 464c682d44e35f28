"""This module defines the base class of the sketches that keep the smallest hashes of a set."""

import math
from abc import abstractmethod
from typing import Self

import numpy as np

from sketches._core.columns.items import Items
from sketches._core.hashing.murmur import check_seed, hash_items
from sketches._core.jit.compiled import Integers, Words, kernel
from sketches._core.numeric.sorting import NO_INTEGERS, sorted_union
from sketches._core.serialization.byte_format import ByteReader, ByteWriter
from sketches.errors import check_share
from sketches.sketch import ItemSketch

# As in Apache DataSketches, a hash is the first Murmur word shifted right by one bit.
HASH_RANGE = 2**63 - 1
MAX_SIZE = 2**26


class SmallestHashes(ItemSketch):
    """A SmallestHashes sketch keeps every hash below a threshold.

    The threshold is the smallest hash that did not fit, or HASH_RANGE while all hashes fit.
    """

    _ignores_batching = True

    def __init__(self, seed: int) -> None:
        self.seed = check_seed(seed)
        # The hashes are sorted and distinct. The array may be shared, so it is never modified.
        self._hashes: Integers = NO_INTEGERS
        self._threshold = HASH_RANGE

    @property
    @abstractmethod
    def _capacity(self) -> int:
        """Return the largest number of hashes that the sketch keeps."""

    @staticmethod
    def _capacity_for(error: float) -> int:
        """Return the number of hashes that gives a relative standard error of at most `error`."""
        capacity = math.ceil(check_share("error", error) ** -2) + 2
        if capacity > MAX_SIZE:
            raise ValueError(f"error must be at least 0.00013 for this sketch, not {error}")
        return capacity

    def _add(self, batch: Items) -> None:
        hashes = np.empty(len(batch), np.int64)
        if kept := _keep_below(hash_items(batch, self.seed)[0], self._threshold, hashes):
            self._keep(sorted_union(self._hashes, hashes[:kept]), self._threshold)

    def _merge(self, other: Self) -> None:
        threshold = min(self._threshold, other._threshold)
        self._keep(sorted_union(self._hashes, other._hashes), threshold)

    def _keep(self, ordered: Integers, threshold: int) -> None:
        """Store the sorted hashes below the threshold, lowering it if too many would remain."""
        if len(ordered) > self._capacity:
            threshold = min(threshold, int(ordered[self._capacity]))
        if threshold < HASH_RANGE:
            ordered = ordered[: np.searchsorted(ordered, threshold)].copy()
        self._hashes, self._threshold = ordered, threshold

    # State:  integer: threshold | integers: the hashes, ascending
    def _write(self, writer: ByteWriter) -> None:
        writer.integer(self._threshold)
        writer.integers(self._hashes)

    def _read(self, reader: ByteReader) -> None:
        threshold, hashes = reader.integer(), reader.integers()
        reader.require(0 < threshold <= HASH_RANGE, "the threshold is out of range")
        reader.require(len(hashes) <= self._capacity, "there are too many hashes")
        reader.require(((hashes >= 0) & (hashes < threshold)).all(), "a hash is out of range")
        reader.require((hashes[1:] > hashes[:-1]).all(), "the hashes are out of order")
        self._hashes, self._threshold = hashes, threshold


@kernel
def _keep_below(words: Words, threshold: int, hashes: Integers) -> int:
    kept = 0
    for row in range(len(words)):
        hashes[kept] = np.int64(words[row] >> np.uint64(1))
        kept += hashes[kept] < threshold
    return kept
