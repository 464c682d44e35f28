"""The first pass of the outliers job finds the range of usual values in each group."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sketches._core.jit.compiled import Floats, Integers
from sketches._core.sketch_columns.answers import Answers
from sketchmill.aggregate.answers import Summary
from sketchmill.aggregate.grouping import GroupBy
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.aggregate.measures import Aggregator, Percentiles, Stats, aggregator_for
from sketchmill.aggregate.measures.percentiles import PercentilesAggregator
from sketchmill.errors import UsageError, param
from sketchmill.input.datasets.base import Scan
from sketchmill.options import check_choice, check_field, check_integer, check_number

_DEFAULT_THRESHOLDS = {"zscore": 3.0, "iqr": 1.5, "quantile": 0.99}
# The bins are as narrow as their number allows, because 0.1% of a pressure of 101,325 Pa is all
# of its range.
_QUANTILE_SKETCH = (("relative_error", 1e-12), ("max_bins", 8192))
# A spread below this share of the values is rounding, as between 0.1 + 0.2 and 0.3.
_ROUNDING = 2.0**-50


class Limits(NamedTuple):
    """Limits score a value by its distance from the range `low` to `high`, in units of `scale`.

    Each is an array with a number for each group. They are NaN for a group that is not judged,
    because it has too few values or no spread.
    """

    low: Floats
    high: Floats
    scale: Floats


class Thresholds(NamedTuple):
    """Thresholds are what the first pass has found about each group, in the order of the keys."""

    keys: KeyColumns
    counts: Integers
    """This has the number of values in each group."""
    limits: Limits


@dataclass(frozen=True)
class Rule:
    """A Rule says which values of a field are outliers."""

    field: str
    method: str
    threshold: float
    min_count: int

    @classmethod
    def parse(cls, field: str, method: str, threshold: float | None, min_count: int) -> "Rule":
        """Check the parameters of the same names, and return the rule that they describe."""
        check_choice("method", method, _DEFAULT_THRESHOLDS)
        if threshold is None:
            threshold = _DEFAULT_THRESHOLDS[method]
        threshold = check_number("threshold", threshold)
        given = f"{param('threshold')} is {threshold:g}"
        if method == "quantile" and not 0.5 < threshold < 1:
            raise UsageError(f"{given}; give an upper quantile such as 0.99")
        if not 0 < threshold < math.inf:
            raise UsageError(f"{given}; give a number above 0, such as 3")
        min_count = check_integer("min_count", min_count, 2)
        return cls(check_field("field", field), method, threshold, min_count)

    @property
    def max_score(self) -> float:
        """A value is an outlier if the size of its score is above this."""
        return 0 if self.method == "quantile" else self.threshold

    @property
    def aggregators(self) -> list[Aggregator[Any]]:
        """The aggregators whose answers give the limits of a group. The first is that of Stats."""
        stats = aggregator_for(Stats(self.field))
        if self.method == "zscore":
            return [stats]
        upper = 0.75 if self.method == "iqr" else self.threshold
        measure = Percentiles(self.field, quantiles=(round(1 - upper, 15), upper))
        return [stats, PercentilesAggregator(measure, parameters=_QUANTILE_SKETCH)]

    def limits(self, answers: Sequence[Answers]) -> Floats:
        """Return `low`, `high` and `scale` from the answers of groups with several values."""
        count, _, mean, deviation, minimum, maximum = answers[0].values.reshape(-1, 6).T
        with np.errstate(over="ignore"):
            if self.method == "zscore":
                low = high = mean
                # This is the deviation of a population rather than a sample, as in NumPy and SciPy.
                scale, spread = deviation * np.sqrt(1 - 1 / count), maximum - minimum
            else:
                low, high = answers[1].values.reshape(-1, 2).T
                scale = spread = high - low
        has_spread = spread > _ROUNDING * np.maximum(np.abs(low), np.abs(high))
        return np.where(has_spread & (scale > 0) & (scale < math.inf), (low, high, scale), math.nan)


def find_thresholds(
    scan: Scan, rule: Rule, group_by: GroupBy, max_groups: int, exact: bool
) -> Thresholds:
    """Return the limits of each group. That takes one pass, or more for exact quantiles."""
    summary = Summary(rule.aggregators, group_by, max_groups, exact)
    answered = summary.answer_input(scan).in_order()
    statistics = answered.answers[0]
    counts = statistics.values[statistics.edges[:-1]].astype(np.int64)
    large, limits = np.flatnonzero(counts >= rule.min_count), np.full((3, len(counts)), math.nan)
    limits[:, large] = rule.limits(answered.take(large).answers)
    return Thresholds(answered.keys, counts, Limits(*limits))
