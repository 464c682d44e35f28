"""This module defines the base class of the quantile sketches."""

import bisect
import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from sketches._core.columns.buffers import as_numbers
from sketches._core.jit.compiled import Integers
from sketches.errors import EmptySketchError
from sketches.estimate import Estimate, plain_number
from sketches.sketch import NumberSketch


def rank_of(quantile: float, count: int) -> int:
    """Return the rank of a quantile among `count` values: ceil(quantile * count), at least 1.

    The quantile is read as the decimal number that was written. In floating point, 0.07 * 100 is
    slightly above 7, which would give rank 8.
    """
    if not 0 <= quantile <= 1:
        raise ValueError(f"a quantile must be from 0 to 1, such as 0.99, not {quantile!r}")
    return max(math.ceil(_as_decimal_fraction(float(quantile)) * count), 1)


def ranks_of(quantiles: Sequence[float], counts: Integers) -> Integers:
    """Return what `rank_of` gives, with a row for each count and a column for each quantile."""
    ranks = np.empty((len(counts), len(quantiles)), np.int64)
    for index, quantile in enumerate(quantiles):
        rank_of(quantile, 1)  # This refuses a quantile that is out of range.
        numerator, denominator = _as_decimal_fraction(float(quantile)).as_integer_ratio()
        may_overflow = denominator * int(counts.max(initial=1)) >= 2**63
        exact = counts.astype(object) if may_overflow else counts
        ranks[:, index] = np.maximum(-(-numerator * exact // denominator), 1)
    return ranks


def value_estimate(value: float, lower: float, upper: float, confidence: float = 1.0) -> Estimate:
    """Return an Estimate in which whole numbers are ints."""
    return Estimate(plain_number(value), plain_number(lower), plain_number(upper), confidence)


def _checked_limits(values: Iterable[float]) -> list[float]:
    numbers = as_numbers(values)
    if np.isnan(numbers).any():
        raise ValueError("expected a number to compare the values with, found a missing value")
    return [float(number) for number in numbers]


@functools.lru_cache(1024)
def _as_decimal_fraction(quantile: float) -> Fraction:
    return Fraction(repr(quantile))


class QuantileSketch(NumberSketch):
    """A QuantileSketch estimates the value at any rank among the numbers that it has seen."""

    @property
    @abstractmethod
    def count(self) -> int:
        """Return the number of values seen."""

    def quantile(self, quantile: float) -> Estimate:
        """Return the value at rank ceil(quantile * count), with bounds on that value.

        The quantile is from 0, for the minimum, to 1, for the maximum. Raise EmptySketchError if
        the sketch has seen no values.
        """
        return self.quantiles([quantile])[0]

    def quantiles(self, quantiles: Iterable[float]) -> list[Estimate]:
        """Return an estimate for each quantile. This is faster than calling `quantile` for each."""
        count = self.count
        ranks = [rank_of(quantile, count) for quantile in quantiles]
        if not count:
            raise EmptySketchError(f"{self!r} has seen no values, so it has no quantiles")
        return self._at_ranks(ranks)

    def rank(self, value: float) -> Estimate:
        """Return the share of the values that are at or below `value`, with bounds on that share.

        Raise EmptySketchError if the sketch has seen no values.
        """
        [limit], count = _checked_limits([value]), self.count
        if not count:
            raise EmptySketchError(f"{self!r} has seen no values, so it has no ranks")
        found, lower, upper, confidence = self._count_up_to(limit)
        return Estimate(found / count, lower / count, upper / count, confidence)

    def histogram(self, edges: Iterable[float]) -> list[Estimate]:
        """Return the number of values in each interval between ascending edges, with bounds.

        An interval includes its upper edge. The first has no lower edge and the last no upper edge,
        so there is one more interval than there are edges.
        """
        limits = _checked_limits(edges)
        if any(low >= high for low, high in itertools.pairwise(limits)):
            raise ValueError(f"the edges must be in strictly ascending order, found {limits}")
        totals = [Estimate.exact(0), *map(self._count_up_to, limits), Estimate.exact(self.count)]
        return [
            Estimate(
                high.value - low.value,
                max(high.lower - low.upper, 0),
                high.upper - low.lower,
                max(high.confidence + low.confidence - 1, 0.0),  # Either edge's bounds may fail.
            )
            for low, high in itertools.pairwise(totals)
        ]

    def _count_up_to(self, limit: float) -> Estimate:
        """Return the number of values at or below `limit`, by inverting the bounds on quantiles.

        If the upper bound at rank r is at most the limit, so are at least r values. If the lower
        bound at rank r exceeds the limit, fewer than r values are at or below it.
        """
        at_rank = functools.cache(lambda rank: self._at_ranks([rank])[0])
        ranks = range(1, self.count + 1)
        if not ranks or limit < at_rank(1).lower:
            return Estimate.exact(0)
        if limit >= at_rank(len(ranks)).upper:
            return Estimate.exact(len(ranks))
        found = bisect.bisect_right(ranks, limit, key=lambda rank: at_rank(rank).value)
        lower = bisect.bisect_right(ranks, limit, key=lambda rank: at_rank(rank).upper)
        upper = bisect.bisect_right(ranks, limit, key=lambda rank: at_rank(rank).lower)
        # The extremes are always exact, so the confidence is that of a rank between them.
        confidence = at_rank(len(ranks) // 2 + 1).confidence
        return Estimate(found, min(lower, found), max(upper, found), confidence)

    @abstractmethod
    def _at_ranks(self, ranks: list[int]) -> list[Estimate]:
        """Return the values at these ranks, where the smallest value has rank 1."""
