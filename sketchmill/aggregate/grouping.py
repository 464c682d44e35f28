"""This module finds the group of each record, from its window and the fields to group by."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sketchmill.aggregate.keys import GroupKey, KeyColumns
from sketchmill.aggregate.windows import Window
from sketchmill.input.batch import TIME, Batch, ColumnSpec, ColumnType, take_rows
from sketchmill.input.values.text import text_array
from sketchmill.options import Names, as_fields
from sketchmill.writers.measure_rows import GroupLabels


@dataclass(frozen=True)
class GroupBy:
    """A GroupBy has the window and the fields that divide records into groups."""

    window: Window | None = None
    by: tuple[str, ...] = ()

    @classmethod
    def parse(cls, by: Names | None, window: str | None, timezone: str) -> "GroupBy":
        """Check the parameters `by` and `window`, and return what they describe."""
        length = None if window is None else Window.parse(window, timezone)
        return cls(length, as_fields("by", by))

    def __bool__(self) -> bool:
        return bool(self.window or self.by)

    @property
    def specs(self) -> list[ColumnSpec]:
        """The columns that the keys are made of."""
        return [TIME] * bool(self.window) + [
            ColumnSpec(field, ColumnType.TEXT) for field in self.by
        ]

    def keys_of(self, batch: Batch) -> KeyColumns:
        """Return the key of each record."""
        columns = [batch.columns[spec] for spec in self.specs]
        if self.window:
            columns[0] = self.window.starts(columns[0])
        return KeyColumns(batch.size, columns)

    def as_columns(self, keys: Sequence[GroupKey]) -> KeyColumns:
        """Convert keys from Python tuples to columns."""
        columns = [
            np.array([key[index] for key in keys], np.int64)
            if spec == TIME
            else text_array([key[index] or "" for key in keys])
            for index, spec in enumerate(self.specs)
        ]
        return KeyColumns(len(keys), columns)

    def describe(self, keys: KeyColumns) -> GroupLabels:
        """Return the `window` and the `group` that the result rows of each key have."""
        windows = None
        if self.window:
            starts, inverse = np.unique(keys.windows, return_inverse=True)
            windows = take_rows(text_array(list(map(self.window.label, starts.tolist()))), inverse)
        return GroupLabels(keys.size, windows, dict(zip(self.by, keys.labels.columns, strict=True)))
