"""The outliers job finds the usual range of each group and then the records beyond it."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import to_arrow
from sketches._core.jit.compiled import Floats, Integers
from sketches._core.sketch_columns.answers import Answers
from sketchmill.aggregate.answers import Summary
from sketchmill.aggregate.groups import GroupBy
from sketchmill.aggregate.keys import KeyColumns, KeyIndex
from sketchmill.aggregate.measures import Aggregator, Percentiles, Stats, aggregator_for
from sketchmill.aggregate.measures.percentiles import PercentilesAggregator
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, param
from sketchmill.input.batch import RECORD, Batch, ColumnSpec, ColumnType, coalesce_batches
from sketchmill.input.datasets.base import Scan, input_changed
from sketchmill.options import check_choice, check_field, check_integer, check_number
from sketchmill.writers.large_files import LargeFile, write_or_discard

_DEFAULT_THRESHOLDS = {"zscore": 3.0, "iqr": 1.5, "quantile": 0.99}
# The bins are as narrow as their number allows, because 0.1% of a pressure of 101,325 Pa is all
# of its range.
_QUANTILE_SKETCH = (("relative_error", 1e-12), ("max_bins", 8192))
# A spread below this share of the values is rounding, as between 0.1 + 0.2 and 0.3.
_ROUNDING = 2.0**-50
_BATCH_ROWS = 1 << 16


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
class OutlierRule:
    """A OutlierRule says which values of a field are outliers."""

    field: str
    method: str
    threshold: float
    min_count: int

    @classmethod
    def parse(
        cls, field: str, method: str, threshold: float | None, min_count: int
    ) -> "OutlierRule":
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
    scan: Scan, rule: OutlierRule, group_by: GroupBy, max_groups: int, exact: bool
) -> Thresholds:
    """Return the limits of each group. That takes one pass, or more for exact quantiles."""
    summary = Summary(rule.aggregators, group_by, max_groups, exact)
    answered = summary.answer_input(scan).in_order()
    statistics = answered.answers[0]
    counts = statistics.values[statistics.edges[:-1]].astype(np.int64)
    large, limits = np.flatnonzero(counts >= rule.min_count), np.full((3, len(counts)), math.nan)
    limits[:, large] = rule.limits(answered.take(large).answers)
    return Thresholds(answered.keys, counts, Limits(*limits))


class Outlier(NamedTuple):
    """An Outlier is one unusual record, with its group, its value and its score."""

    group: int
    """This is the row of its group in the thresholds."""
    value: float
    score: float
    record: str


@dataclass
class Outliers:
    """Outliers hold the number of outliers in each group, and the most extreme ones in order."""

    counts: Counter[int] = field(default_factory=Counter)
    extreme: list[Outlier] = field(default_factory=list)


@dataclass(frozen=True)
class OutlierSearch:
    """An OutlierSearch is the Fold that counts outliers, and keeps the `limit` most extreme."""

    field: str
    group_by: GroupBy
    index: KeyIndex
    """This finds the row of each group in `limits`."""
    limits: Limits
    max_score: float
    limit: int
    records_file: LargeFile | None
    """If there is a file, every outlier is written to it, with the columns of `records_schema`."""

    @property
    def specs(self) -> tuple[ColumnSpec, ...]:
        """The columns that the search reads."""
        return ColumnSpec(self.field, ColumnType.NUMBER), RECORD, *self.group_by.specs

    def fold(self, batches: Iterable[Batch], task_number: int) -> Outliers:
        """Return the outliers of one task, and write its part of the file."""
        found = Outliers()
        pieces = (
            piece
            for batch in coalesce_batches(batches, _BATCH_ROWS)
            for piece in self._search(batch, found)
        )
        write_or_discard(self.records_file, task_number, pieces)
        return found

    def merge(self, found: Outliers, later: Outliers) -> Outliers:
        """Add the outliers of a later task."""
        found.counts.update(later.counts)
        self._keep_extreme(found, later.extreme)
        return found

    def _keep_extreme(self, found: Outliers, later: list[Outlier]) -> None:
        # The sort is stable, so equal scores stay in the order of the input.
        ranked = sorted(found.extreme + later, key=lambda each: -abs(each.score))
        found.extreme = ranked[: self.limit]

    def find(self, batch: Batch) -> tuple[KeyColumns, Integers, Integers, Floats]:
        """Return the keys of a batch, and the rows, the groups and the scores of its outliers."""
        keys, values = self.group_by.keys_of(batch), batch.columns[self.specs[0]]
        groups = self.index.find(keys)
        if (groups < 0).any():
            raise input_changed(self.index.size, self.index.size + 1, "groups")
        low, high, scale = (column[groups] for column in self.limits)
        with np.errstate(over="ignore"):
            scores = (values - np.clip(values, low, high)) / scale
        rows = np.flatnonzero(np.abs(scores) > self.max_score)
        return keys, rows, groups[rows], scores[rows]

    def _search(self, batch: Batch, found: Outliers) -> Iterator[list[pa.Array]]:
        """Add the outliers of a batch to `found`, and yield their columns if there is a file."""
        keys, rows, groups, scores = self.find(batch)
        if not len(rows):
            return
        values = batch.columns[self.specs[0]][rows]
        records = batch.columns[RECORD].take(to_arrow(rows))
        found.counts.update(groups.tolist())
        top = np.argsort(-np.abs(scores), kind="stable")[: self.limit]
        columns = (groups[top].tolist(), values[top].tolist(), scores[top].tolist())
        texts = records.take(to_arrow(top)).to_pylist()
        self._keep_extreme(found, list(map(Outlier, *columns, texts)))
        if self.records_file:
            labels = self.group_by.describe(keys.at(rows))
            windows = [] if labels.windows is None else [labels.windows]
            yield [*windows, *labels.fields.values(), to_arrow(values), to_arrow(scores), records]


def records_schema(group_by: GroupBy) -> pa.Schema:
    """Return the columns of the file that lists every outlier."""
    names = ["window"] * bool(group_by.window) + [f"group.{name}" for name in group_by.by]
    numbers = [("value", pa.float64()), ("score", pa.float64())]
    text = pa.large_string()
    return pa.schema([*((name, text) for name in names), *numbers, ("record", text)])
