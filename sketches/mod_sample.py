"""This module implements mod-m sampling for comparing sets.

The sketch keeps every hash while the set is small, and then only the hashes that are divisible by
the modulus.
"""

from typing import Self

import numpy as np

from sketches._core.columns.items import Items
from sketches._core.families.resemblance import estimate_proportion, jaccard_of_samples
from sketches._core.hashing.murmur import DEFAULT_SEED, check_seed, hash_items
from sketches._core.jit.compiled import Integers
from sketches._core.numeric.sorting import NO_INTEGERS, sorted_union
from sketches._core.serialization.byte_format import ByteReader, ByteWriter
from sketches.errors import EmptySketchError, check_whole_number
from sketches.estimate import DEFAULT_CONFIDENCE, Estimate
from sketches.sketch import ItemSketch


class ModSample(ItemSketch):
    """ModSample estimates how similar two sets are, and how much of one lies within the other.

    Guarantee: Results are exact while both sets have at most `modulus` items. Beyond that, each
    item of the union is sampled with probability 1 / modulus, and the standard error of the Jaccard
    index J is about sqrt(J (1 - J) modulus / union). The bounds hold for sets of any size, and are
    0 and 1 if nothing was sampled. The state depends only on the set of items, not on their order
    or on how sketches were merged.

    Memory: The sketch takes 8 bytes for every `modulus` items. Unlike the other sketches it grows
    with its set, which lets it estimate how much of a small set lies within a large one.

    Args:
        modulus: The inverse of the sampling probability, from 1 to 2**26.
        seed: The seed of the hash function. Only sketches with the same seed can be combined.

    References:
        Broder, "On the resemblance and containment of documents", 1997.
    """

    kind = "mod-sample"
    parameter_names = ("modulus", "seed")
    _ignores_batching = True

    def __init__(self, modulus: int = 64, seed: int = DEFAULT_SEED) -> None:
        self.modulus = check_whole_number("modulus", modulus, 1, 2**26)
        self.seed = check_seed(seed)
        # The hashes are sorted and distinct. The array may be shared, so it is never modified.
        self._hashes: Integers = NO_INTEGERS
        self._is_complete = True

    def jaccard(self, other: Self, confidence: float = DEFAULT_CONFIDENCE) -> Estimate:
        """Return the Jaccard index: the size of the intersection divided by that of the union."""
        return jaccard_of_samples(*self._samples(other), confidence)

    def containment(self, other: Self, confidence: float = DEFAULT_CONFIDENCE) -> Estimate:
        """Return the share of this sketch's distinct items that `other` has seen too."""
        ours, theirs, is_complete = self._samples(other)
        if self._is_complete and not len(self._hashes):
            raise EmptySketchError("the containment is undefined, as this sketch has seen no items")
        shared = len(np.intersect1d(ours, theirs, assume_unique=True))
        return estimate_proportion(shared, len(ours), is_complete, confidence)

    def _samples(self, other: Self) -> tuple[Integers, Integers, bool]:
        """Return comparable samples of both sets, and whether these are the complete sets."""
        self._check_compatible(other)
        if (self._is_complete and other._is_complete) or self.modulus == 1:
            return self._hashes, other._hashes, True
        return self._sampled(self._hashes), self._sampled(other._hashes), False

    def _sampled(self, hashes: Integers) -> Integers:
        return hashes[hashes % self.modulus == 0]  # type: ignore[no-any-return]

    def _add(self, batch: Items) -> None:
        hashes = (hash_items(batch, self.seed)[0] >> np.uint64(1)).view(np.int64)
        self._add_hashes(hashes if self._is_complete else self._sampled(hashes), True)

    def _merge(self, other: Self) -> None:
        self._add_hashes(other._hashes, other._is_complete)

    def _add_hashes(self, hashes: Integers, is_complete: bool) -> None:
        union = sorted_union(self._hashes, hashes)
        self._is_complete = self._is_complete and is_complete and len(union) <= self.modulus
        self._hashes = union if self._is_complete else self._sampled(union)

    # State:  integer: 1 while it has all hashes, else 0 | integers: the hashes, ascending
    def _write(self, writer: ByteWriter) -> None:
        writer.integer(self._is_complete)
        writer.integers(self._hashes)

    def _read(self, reader: ByteReader) -> None:
        is_complete, hashes = reader.integer(), reader.integers()
        reader.require(is_complete in (0, 1), "the sketch has an unknown mode")
        reader.require((np.diff(hashes, prepend=-1) > 0).all(), "the hashes are out of order")
        fits = len(hashes) <= self.modulus if is_complete else not (hashes % self.modulus).any()
        reader.require(fits, "the hashes do not match the modulus")
        self._hashes, self._is_complete = hashes, bool(is_complete)
