"""This module implements the bottom-k sketch for comparing sets."""

import math
from typing import Self

from sketches._core.families.resemblance import jaccard_of_samples
from sketches._core.families.smallest_hashes import HASH_RANGE, MAX_SIZE, SmallestHashes
from sketches._core.hashing.murmur import DEFAULT_SEED
from sketches._core.numeric.sorting import sorted_union
from sketches._core.serialization.byte_format import ByteReader
from sketches.errors import check_share, check_whole_number
from sketches.estimate import DEFAULT_CONFIDENCE, Estimate


class BottomK(SmallestHashes):
    """BottomK estimates how similar two sets are from the k smallest hashes of each.

    Guarantee: The Jaccard index J is exact while both sets have at most k items. Beyond that, the k
    smallest hashes of the union are a uniform sample of it. The share of them that is in both sets
    is an unbiased estimate of J, with a standard error of at most sqrt(J (1 - J) / k). The state
    depends only on the set of items, not on their order or on how sketches were merged.

    Memory: The sketch takes 8 bytes per item for up to k items, which is 2 kB by default.

    Args:
        k: The number of hashes to keep, from 1 to 2**26.
        seed: The seed of the hash function. Only sketches with the same seed can be combined.

    References:
        Broder, "On the resemblance and containment of documents", 1997.
    """

    kind = "bottom-k"
    parameter_names = ("k", "seed")

    def __init__(self, k: int = 256, seed: int = DEFAULT_SEED) -> None:
        self.k = check_whole_number("k", k, 1, MAX_SIZE)
        super().__init__(seed)

    @classmethod
    def for_error(cls, error: float, seed: int = DEFAULT_SEED) -> Self:
        """Return the smallest sketch whose standard error is at most `error` for any two sets."""
        return cls(math.ceil((2 * check_share("error", error)) ** -2), seed)

    def jaccard(self, other: Self, confidence: float = DEFAULT_CONFIDENCE) -> Estimate:
        """Return the Jaccard index: the size of the intersection divided by that of the union."""
        self._check_compatible(other)
        ours, theirs = self._hashes, other._hashes
        if self._threshold == other._threshold == HASH_RANGE:
            return jaccard_of_samples(ours, theirs, True, confidence)
        last = sorted_union(ours, theirs)[self.k - 1]
        return jaccard_of_samples(ours[ours <= last], theirs[theirs <= last], False, confidence)

    @property
    def _capacity(self) -> int:
        return self.k

    def _read(self, reader: ByteReader) -> None:
        super()._read(reader)
        is_full = len(self._hashes) == self.k
        reader.require(is_full or self._threshold == HASH_RANGE, "hashes are missing")
