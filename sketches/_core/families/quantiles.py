"""This module defines the base class of the quantile sketches."""

import functools
import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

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

    @abstractmethod
    def _at_ranks(self, ranks: list[int]) -> list[Estimate]:
        """Return the values at these ranks, where the smallest value has rank 1."""
