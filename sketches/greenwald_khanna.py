"""This module implements the Greenwald-Khanna quantile summary.

For each stored value, the sketch keeps a lower bound on the number of values up to and including it
(`up_to`), and an upper bound on the number of values below it (`below`). A merge adds the bounds of
both sides. A value is dropped if the uncertainty in rank between its neighbours stays small enough
without it.
"""

import math
from typing import Self

import numpy as np

from sketches._core.families.quantiles import QuantileSketch, value_estimate
from sketches._core.jit.compiled import Floats, Integers, kernel
from sketches._core.numeric.sorting import NO_INTEGERS, sorted_numbers
from sketches._core.serialization.byte_format import ByteReader, ByteWriter
from sketches.errors import check_share
from sketches.estimate import Estimate

_NO_VALUES = np.empty(0, np.float64)
# After this many doublings of the count, the sketch uses half of the error that it is allowed.
_DOUBLINGS_TO_HALF_ERROR = 8


class GreenwaldKhanna(QuantileSketch):
    """GreenwaldKhanna estimates quantiles with a deterministic bound on the error in rank.

    Guarantee: The true quantile always lies within the bounds, and the rank of the estimate is off
    by at most `error` times the count, after any merges. The minimum and the maximum are exact, and
    all quantiles are exact while there are at most 2 / error distinct values.

    Memory: The sketch takes 24 bytes for each stored value, and a single stream stores about 2 /
    error values. A merged sketch stores more to keep its guarantee: up to about 20 / error for a
    thousand parts that are merged in a balanced tree.

    Args:
        error: The largest error in rank, as a share of the count. The default is 0.1%.

    References:
        Greenwald and Khanna, "Space-Efficient Online Computation of Quantile Summaries", 2001.
    """

    kind = "greenwald-khanna"
    parameter_names = ("error",)

    def __init__(self, error: float = 0.001) -> None:
        self.error = check_share("error", error)
        # The values ascend. The three arrays may be shared, so they are never modified.
        self._values: Floats = _NO_VALUES
        self._up_to: Integers = NO_INTEGERS
        self._below: Integers = NO_INTEGERS

    @classmethod
    def for_error(cls, error: float) -> Self:
        """Return a sketch whose ranks are off by at most `error` times the count."""
        return cls(error)

    @property
    def count(self) -> int:
        """Return the number of values seen."""
        return int(self._up_to[-1]) if len(self._up_to) else 0

    def _at_ranks(self, ranks: list[int]) -> list[Estimate]:
        estimates = []
        for rank in ranks:
            low, high = self._below.searchsorted(rank) - 1, self._up_to.searchsorted(rank)
            near = slice(low, high + 1)
            uncertainty = np.maximum(rank - self._up_to[near], self._below[near] + 1 - rank)
            estimates.append(value_estimate(*self._values[[low + uncertainty.argmin(), low, high]]))
        return estimates

    def _add(self, batch: Floats) -> None:
        values, (up_to, below) = sorted_numbers(batch), np.empty((2, len(batch)), np.int64)
        size = _rank_exactly(values, up_to, below)
        self._merge_summary(values[:size], up_to[:size], below[:size])

    def _merge(self, other: Self) -> None:
        if not self.count:
            self._values, self._up_to, self._below = other._values, other._up_to, other._below
        elif other.count:
            self._merge_summary(other._values, other._up_to, other._below)

    def _merge_summary(self, values: Floats, up_to: Integers, below: Integers) -> None:
        capacity = len(self._values) + len(values)
        merged = (
            np.empty(capacity, np.float64),
            np.empty(capacity, np.int64),
            np.empty(capacity, np.int64),
        )
        size = _merge_ranks(self._values, self._up_to, self._below, values, up_to, below, *merged)
        if size > 2 / self.error:
            size = _compress(*merged, size, self._allowed_uncertainty(self.count + int(up_to[-1])))
        self._values = merged[0][:size].copy()
        self._up_to, self._below = merged[1][:size].copy(), merged[2][:size].copy()

    def _allowed_uncertainty(self, count: int) -> int:
        """Return the uncertainty in rank that compression may leave between neighbouring values.

        It is less than the guarantee allows, by a margin that shrinks as the count grows.
        Uncertainty adds up in a merge, so parts that had used their whole allowance could never be
        compressed again.
        """
        allowed = 2 * math.floor(self.error * count)
        doublings = math.log2(1 + allowed)
        return int(allowed * doublings / (doublings + _DOUBLINGS_TO_HALF_ERROR))

    # State:  numbers: the values, ascending | integers: gaps between the values of `up_to`
    #         | integers: `below` minus `up_to`
    def _write(self, writer: ByteWriter) -> None:
        writer.numbers(self._values)
        writer.integers(np.diff(self._up_to, prepend=0))
        writer.integers(self._below - self._up_to)

    def _read(self, reader: ByteReader) -> None:
        self._values, gaps, uncertainty = reader.numbers(), reader.integers(), reader.integers()
        reader.require(len(self._values) == len(gaps) == len(uncertainty), "ranks are missing")
        ascending = (self._values[1:] > self._values[:-1]).all() and (gaps > 0).all()
        reader.require(ascending and np.isfinite(self._values).all(), "the values are out of order")
        self._up_to = np.cumsum(gaps)
        self._below = self._up_to + uncertainty


@kernel
def _rank_exactly(ordered: Floats, up_to: Integers, below: Integers) -> int:
    """Deduplicate sorted values in place, write their exact ranks, and return how many remain."""
    size = 0
    for row in range(len(ordered)):
        if not size or ordered[row] != ordered[size - 1]:
            ordered[size], below[size] = ordered[row], row
            size += 1
        up_to[size - 1] = row + 1
    return size


@kernel
def _merge_ranks(
    ours: Floats, our_up_to: Integers, our_below: Integers,
    theirs: Floats, their_up_to: Integers, their_below: Integers,
    values: Floats, up_to: Integers, below: Integers,
) -> int:  # fmt: skip
    """Merge two summaries into the last three arrays, and return the number of values written."""
    size = left = right = our_passed = their_passed = 0
    while left < len(ours) or right < len(theirs):
        our_value = ours[left] if left < len(ours) else math.inf
        their_value = theirs[right] if right < len(theirs) else math.inf
        below[size] = our_below[left] if left < len(ours) else our_passed
        below[size] += their_below[right] if right < len(theirs) else their_passed
        if our_value <= their_value:
            our_passed, left = our_up_to[left], left + 1
        if their_value <= our_value:
            their_passed, right = their_up_to[right], right + 1
        values[size], up_to[size] = min(our_value, their_value), our_passed + their_passed
        size += 1
    return size


@kernel
def _compress(values: Floats, up_to: Integers, below: Integers, size: int, uncertainty: int) -> int:
    """Drop as many values as the uncertainty allows, in place, and return how many remain."""
    kept = 1
    for row in range(1, size):
        if row == size - 1 or below[row + 1] - up_to[kept - 1] > uncertainty:
            values[kept], up_to[kept], below[kept] = values[row], up_to[row], below[row]
            kept += 1
    return kept
