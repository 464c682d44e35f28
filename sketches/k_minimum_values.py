"""This module implements the k minimum values (KMV) sketch for counting distinct items."""

import math
from typing import Self

from sketches._core.families.smallest_hashes import HASH_RANGE, MAX_SIZE, SmallestHashes
from sketches._core.hashing.murmur import DEFAULT_SEED
from sketches._core.numeric.binomial import max_trials, min_trials, tail_probability
from sketches._core.serialization.byte_format import ByteReader
from sketches.errors import check_whole_number
from sketches.estimate import DEFAULT_CONFIDENCE, Estimate


class KMinimumValues(SmallestHashes):
    """KMinimumValues estimates the number of distinct items from the k-th smallest hash.

    Guarantee: The estimate is exact up to k items. Beyond that it is (k - 1) / h, where h is the
    k-th smallest hash on a scale from 0 to 1. It is unbiased, with a relative standard error of 1 /
    sqrt(k - 2). With k = 1 it is the plain minimum-hash estimate 1 / h - 1, which has no finite
    mean. The bounds hold for every k. The state depends only on the set of items, not on their
    order or on how sketches were merged.

    Memory: The sketch takes 8 bytes per item for up to k items, which is 32 kB by default.

    Args:
        k: The number of hashes to keep, from 1 to 2**26.
        seed: The seed of the hash function. Only sketches with the same seed can be merged.

    References:
        Beyer, Haas, Reinwald, Sismanis and Gemulla, "On Synopses for Distinct-Value Estimation
            Under Multiset Operations", 2007.
    """

    kind = "kmv"
    parameter_names = ("k", "seed")

    def __init__(self, k: int = 4096, seed: int = DEFAULT_SEED) -> None:
        self.k = check_whole_number("k", k, 1, MAX_SIZE)
        super().__init__(seed)

    @classmethod
    def for_error(cls, error: float, seed: int = DEFAULT_SEED) -> Self:
        """Return the smallest sketch whose relative standard error is at most `error`."""
        return cls(cls._capacity_for(error), seed)

    @property
    def standard_error(self) -> float:
        """Return the relative standard error for large counts, which is infinite if k <= 2."""
        return 1 / math.sqrt(self.k - 2) if self.k > 2 else math.inf

    def estimate(self, confidence: float = DEFAULT_CONFIDENCE) -> Estimate:
        """Return the number of distinct items, with bounds at the given confidence."""
        tail = tail_probability(confidence)
        if self._threshold == HASH_RANGE:
            return Estimate.exact(len(self._hashes))
        probability = (int(self._hashes[-1]) + 1) / HASH_RANGE
        value = (self.k - 1) / probability if self.k > 1 else 1 / probability - 1
        lower, upper = (
            min_trials(self.k, probability, tail),
            max_trials(self.k - 1, probability, tail),
        )
        # At least one hash did not fit, so there are more than k items.
        return Estimate(value, min(lower, value), max(upper, value, self.k + 1), confidence)

    @property
    def _capacity(self) -> int:
        return self.k

    def _read(self, reader: ByteReader) -> None:
        super()._read(reader)
        is_complete = self._threshold == HASH_RANGE or len(self._hashes) == self.k
        reader.require(is_complete, "hashes are missing")
