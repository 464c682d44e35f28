"""This module implements DDSketch, a quantile sketch with a relative error.

The bits of a positive float, read as an integer, are a piecewise linear approximation of its
logarithm. That integer is called the float's ordinal, and a bin is a range of ordinals. This needs
44% more bins than a true logarithm would. In return, the edges of the bins are exact and the same
on every machine, and bins of width 1 store values exactly.
"""

import math
import struct
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sketches._core.columns.buffers import Column
from sketches._core.families.quantiles import QuantileSketch, value_estimate
from sketches._core.hashing.murmur import SPREAD
from sketches._core.jit.compiled import Flags, Floats, Integers, kernel
from sketches._core.jit.intrinsics import trailing_zeros
from sketches._core.numeric.bins import merge_bins, wider_bin
from sketches._core.numeric.sorting import NO_INTEGERS
from sketches._core.serialization.byte_format import ByteReader, ByteWriter
from sketches.errors import SketchError, check_share, check_whole_number
from sketches.estimate import Estimate

_EXACT_VALUES = 2048
_MAGNITUDE_MASK = 2**63 - 1
MAX_COUNT = 2**62
MAX_FINITE_ORDINAL = 0x7FEFFFFFFFFFFFFF


def ordinals_of(values: Floats) -> Integers:
    """Map floats to integers in the same order, such that adjacent floats differ by one."""
    bits = values.view(np.int64)
    return bits if bits.min(initial=0) >= 0 else np.where(bits < 0, -(bits & _MAGNITUDE_MASK), bits)


def value_of(ordinal: int) -> float:
    """Return the float that has this ordinal, clamped to the finite range."""
    magnitude = struct.unpack("<d", struct.pack("<q", min(abs(ordinal), MAX_FINITE_ORDINAL)))[0]
    return float(-magnitude if ordinal < 0 else magnitude)


class DDSketch(QuantileSketch):
    """DDSketch estimates quantiles with a relative error, which suits long tails such as latency.

    Guarantee: The true quantile always lies within the bounds, and the estimate is within
    `relative_error` of it. The minimum, the maximum and zero are exact, and all quantiles are exact
    while there are at most 2,048 distinct values. The state depends only on the values, not on
    their order or on how sketches were merged. A weight must be whole, and gives the same state as
    that many copies of its value.

    Memory: The sketch takes 16 bytes for each occupied bin. By default, values that span a factor
    of ten occupy up to 1,660 bins, so `max_bins` covers more than 19 factors of ten.

    Args:
        relative_error: The largest error as a share of the true value. The default is 0.1%.
        max_bins: The most bins to keep, from 16 to 2**26. Beyond it, neighbouring bins are merged,
            which doubles the error. The bounds widen accordingly and remain valid.

    References:
        Masson, Rim and Lee, "DDSketch: A Fast and Fully-Mergeable Quantile Sketch with
            Relative-Error Guarantees", 2019.
    """

    kind = "ddsketch"
    parameter_names = ("relative_error", "max_bins")
    weighted = True
    _whole_weights = True
    _ignores_batching = True

    def __init__(self, relative_error: float = 0.001, max_bins: int = 32768) -> None:
        self.relative_error = check_share("relative_error", relative_error)
        self.max_bins = check_whole_number("max_bins", max_bins, 16, 2**26)
        # Bin b > 0 holds the ordinals above (b - 1) * width up to b * width; -b mirrors it.
        self._width = 1
        # The bins ascend. The two arrays may be shared, so they are never modified.
        self._bins: Integers = NO_INTEGERS
        self._counts: Integers = NO_INTEGERS
        self._minimum, self._maximum = math.inf, -math.inf

    @classmethod
    def for_error(cls, error: float) -> Self:
        """Return a sketch with this relative error, and enough bins for 19 factors of ten."""
        bins = math.ceil(32.768 / check_share("error", error))
        return cls(error, min(max(bins, 32768), 2**26))

    @property
    def count(self) -> int:
        """Return the number of values seen, or the sum of their weights."""
        return int(self._counts.sum())

    def _at_ranks(self, ranks: list[int]) -> list[Estimate]:
        cumulative = np.cumsum(self._counts)
        numbers, count = self._bins[cumulative.searchsorted(ranks)].tolist(), int(cumulative[-1])
        estimates = []
        for rank, number in zip(ranks, numbers, strict=True):
            if rank in (1, count):
                lower = upper = self._minimum if rank == 1 else self._maximum
            else:
                lower, upper = self._edges(number)
            # The harmonic mean has the same relative distance to both edges.
            near, far = sorted((lower, upper), key=abs)
            value = near if near == far else min(max(near * (2 / (1 + near / far)), lower), upper)
            estimates.append(value_estimate(value, lower, upper))
        return estimates

    def _edges(self, number: int) -> tuple[float, float]:
        """Return the smallest and the largest value that a bin can contain."""
        outer = number * self._width
        inner = outer - ((number > 0) - (number < 0)) * (self._width - 1)
        lower, upper = sorted((value_of(inner), value_of(outer)))
        return max(lower, self._minimum), min(upper, self._maximum)

    def _prepare(self, column: Column, weights: Column | None) -> tuple[Floats, Flags | None]:
        """Return the values, or with weights a row of value and weight for each."""
        values, present = super()._prepare(column, None)
        if (counts := self._check_weights(weights, len(values))) is None:
            return values, present
        present = ~np.isnan(values) & ~np.isnan(counts) & (counts != 0)
        invalid = counts[
            present & ((counts < 0) | (counts != np.floor(counts)) | (counts >= 2**53))
        ]
        if len(invalid):
            raise ValueError(
                f"DDSketch takes whole weights from 0 to below 2**53, found {invalid[0]:g}; "
                "scale them to whole numbers, and filter out negative ones"
            )
        return np.column_stack((values, counts)), None if present.all() else present

    def _has_room(self) -> bool:
        return self.count < MAX_COUNT // 2

    def _check_count(self, added: float) -> None:
        if self.count + added >= MAX_COUNT:
            raise SketchError(
                f"weights that add up to {self.count + added:.3g} may overflow the 64-bit counts "
                f"of {self!r}; give them in a larger unit"
            )

    def _add_weighted(self, values: Floats, weights: Floats) -> None:
        self._check_count(float(weights.sum()))
        self._minimum = min(self._minimum, float(values.min()))
        self._maximum = max(self._maximum, float(values.max()))
        ordinals = ordinals_of(np.ascontiguousarray(values))
        order = ordinals.argsort()
        ordinals = ordinals[order]
        firsts = np.flatnonzero(np.append(True, ordinals[1:] != ordinals[:-1]))
        counts = np.add.reduceat(weights[order].astype(np.int64), firsts)
        self._add_bins(ordinals[firsts], counts, 1)

    def _add(self, batch: Floats) -> None:
        if batch.ndim == 2:
            self._add_weighted(batch[:, 0], batch[:, 1])
            return
        bins, counts = np.empty((2, len(batch)), np.int64)
        # A table for about as many bins as there are already stays in the cache.
        for expected in (min(len(self._bins) + _EXACT_VALUES, len(batch)), len(batch)):
            slots = np.zeros(4 << expected.bit_length(), np.int32)
            size, lowest, highest = _count_bins(
                batch.view(np.int64), self._width, slots, bins, counts
            )
            if size >= 0:
                break
        self._minimum = min(self._minimum, value_of(lowest))
        self._maximum = max(self._maximum, value_of(highest))
        order = np.argsort(bins[:size])
        self._add_bins(bins[order], counts[order], self._width)

    def _merge(self, other: Self) -> None:
        self._check_count(other.count)
        self._minimum = min(self._minimum, other._minimum)
        self._maximum = max(self._maximum, other._maximum)
        if other._width > self._width:
            self._widen(other._width)
        self._add_bins(other._bins, other._counts, other._width)

    def _add_bins(self, bins: Integers, counts: Integers, width: int) -> None:
        self._bins, self._counts = merge_bins(
            self._bins, self._counts, bins, counts, self._width // width
        )
        if self._width == 1 and len(self._bins) > self._exact_limit:
            self._widen(self._first_width)
        while len(self._bins) > self.max_bins:
            self._widen(2 * self._width)

    @property
    def _exact_limit(self) -> int:
        return min(_EXACT_VALUES, self.max_bins)

    @property
    def _first_width(self) -> int:
        """Return the width of a bin, in ordinals, for when the sketch stops being exact."""
        # A bin whose edges have the ratio r has an error of (r - 1) / (r + 1). The ratio is
        # capped at 2, because ordinals are not close to linear over a wider range.
        error = min(self.relative_error, 1 / 3)
        return max(int(2**52 * 2 * error / (1 - error) * (1 - 1e-9)), 2)

    def _widen(self, width: int) -> None:
        self._bins, self._counts = merge_bins(
            NO_INTEGERS, NO_INTEGERS, self._bins, self._counts, width // self._width
        )
        self._width = width

    # State:  integer: width | number: minimum | number: maximum
    #         | integer: first bin | integers: gaps to the next bins | integers: counts
    def _write(self, writer: ByteWriter) -> None:
        writer.integer(self._width)
        writer.number(self._minimum)
        writer.number(self._maximum)
        writer.integer(self._bins[0] if len(self._bins) else 0)
        writer.integers(np.diff(self._bins))
        writer.integers(self._counts)

    def _read(self, reader: ByteReader) -> None:
        self._width = reader.integer()
        self._minimum, self._maximum = reader.number(), reader.number()
        first, gaps, self._counts = reader.integer(), reader.integers(), reader.integers()
        reader.require(1 <= self._width < 2**63 and abs(first) < 2**63, "the bins are too large")
        reader.require(len(gaps) == max(len(self._counts) - 1, 0), "bins are missing")
        self._bins = np.cumsum(np.concatenate(([first], gaps)))[: len(self._counts)]


@kernel
def _count_bins(
    words: Integers, width: int, slots: NDArray[np.int32], bins: Integers, counts: Integers
) -> tuple[int, int, int]:
    """Count the floats of each bin in a hash table, so that only distinct bins need sorting.

    Return the number of bins, or -1 if they need more slots, and the least and greatest ordinal.
    """
    size, lowest, highest = 0, MAX_FINITE_ORDINAL, -MAX_FINITE_ORDINAL
    mask, shift = np.uint64(len(slots) - 1), np.uint64(64 - trailing_zeros(len(slots)))
    for row in range(np.uint64(len(words))):
        ordinal = -(words[row] & _MAGNITUDE_MASK) if words[row] < 0 else words[row]
        lowest, highest = min(lowest, ordinal), max(highest, ordinal)
        number = wider_bin(ordinal, width)
        slot = np.uint64(number ^ number >> 32) * SPREAD >> shift
        while slots[slot] and bins[np.uint32(slots[slot] - 1)] != number:
            slot = slot + np.uint64(1) & mask
        if not slots[slot]:
            if 4 * size >= len(slots):
                return -1, lowest, highest
            bins[size], counts[size] = number, 0
            size += 1
            slots[slot] = size
        counts[np.uint32(slots[slot] - 1)] += 1
    return size, lowest, highest
