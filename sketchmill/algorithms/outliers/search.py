"""The second pass of the outliers job finds the records that lie beyond their group's limits."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import to_arrow
from sketchmill.aggregate.grouping import GroupBy
from sketchmill.aggregate.keys import KeyIndex
from sketchmill.algorithms.outliers.thresholds import Limits
from sketchmill.input.batch import RECORD, Batch, ColumnSpec, ColumnType, coalesce_batches
from sketchmill.input.datasets.base import input_changed
from sketchmill.writers.large_files import LargeFile, write_or_discard

_BATCH_ROWS = 1 << 16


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

    def _search(self, batch: Batch, found: Outliers) -> Iterator[list[pa.Array]]:
        """Add the outliers of a batch to `found`, and yield their columns if there is a file."""
        keys, values = self.group_by.keys_of(batch), batch.columns[self.specs[0]]
        groups = self.index.find(keys)
        if (groups < 0).any():
            raise input_changed(self.index.size, self.index.size + 1, "groups")
        low, high, scale = (column[groups] for column in self.limits)
        with np.errstate(over="ignore"):
            scores = (values - np.clip(values, low, high)) / scale
        rows = np.flatnonzero(np.abs(scores) > self.max_score)
        if not len(rows):
            return
        groups, values, scores = groups[rows], values[rows], scores[rows]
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
