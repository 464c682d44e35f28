"""This module splits the rows of measures into sections, and pairs each with its presentation."""

import itertools
import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from sketchmill.writers.document import ESTIMATE_COLUMNS, Presentations, Row
from sketchmill.writers.measure_rows import MeasureRows
from sketchmill.writers.presentation import Presentation

EXACT = "exact"
"""This is the certainty of estimates that equal their guaranteed bounds."""


class Section:
    """A Section is a run of rows that have the same measure, field, method and weight."""

    def __init__(self, rows: list[Row] | MeasureRows, presentations: Presentations) -> None:
        self._rows = rows
        self.first = next(iter(rows))
        """This is the first row. A section is never empty."""
        self.measure, self.field, self.method, self.weight = _section_key(self.first)
        self.presentation = presentations.get((self.measure, self.field), Presentation())

    def rows(self, limit: int | None = None) -> list[Row]:
        """Return the rows, or only the first `limit` of them."""
        return list(itertools.islice(self._rows, limit))

    def certainty(self) -> str:
        """Return the certainty of all the rows, as `certainty_of` words it."""
        return certainty_of(self._rows)

    def count(self) -> int:
        """Return the number of rows."""
        return count_rows(self._rows)


def sections_of(rows: Iterable[Row], presentations: Presentations) -> Iterator[Section]:
    """Yield the sections of some rows. Those of MeasureRows are found without making the rows."""
    if isinstance(rows, MeasureRows):
        answered = (each for each in rows.measures if each.answers.edges[-1])
        runs = itertools.groupby(answered, lambda each: _section_key(each.leading | each.trailing))
        for _, measures in runs:
            yield Section(replace(rows, measures=list(measures)), presentations)
    else:
        for _, run in itertools.groupby(rows, _section_key):
            yield Section(list(run), presentations)


def count_rows(rows: Iterable[Row]) -> int:
    """Return the number of rows, without keeping them."""
    if isinstance(rows, MeasureRows):
        return rows.count()
    return len(rows) if isinstance(rows, Sequence) else sum(1 for _ in rows)


def certainty_of(rows: Iterable[Row]) -> str:
    """Return "exact", "guaranteed bounds" or, say, "95% bounds", whichever holds for every row."""
    if isinstance(rows, MeasureRows):
        table = np.concatenate([each.answers.estimates.floats() for each in rows.measures])
    else:
        table = np.array(list(map(operator.itemgetter(*ESTIMATE_COLUMNS), rows)), np.float64)
    _, lower, upper, confidences = table.T
    confidence, has_equal_bounds = np.nanmin(confidences), not (lower < upper).any()
    if confidence < 1:
        return f"{100 * confidence:g}% bounds"
    return EXACT if has_equal_bounds else "guaranteed bounds"


def _section_key(row: Row) -> tuple[str, str | None, str, str | None]:
    return row["measure"], row["field"], row["method"], row.get("weight")
