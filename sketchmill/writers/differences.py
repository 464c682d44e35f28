"""This module lays out the rows of `compare` for people."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sketches._core.jit.compiled import Flags, Integers
from sketchmill.classes import dataclass
from sketchmill.errors import counted
from sketchmill.writers.display import Amount, DisplayTable
from sketchmill.writers.document import COUNT_MEASURE, MEASURE_COLUMNS, Document, Row
from sketchmill.writers.sections import EXACT, Section, certainty_of, section_key, subjects_of

DIFFERENCE_COLUMNS = (*MEASURE_COLUMNS, "before", "after", "expected", "significant", "new")
"""Every row of `compare` has these columns."""

# Groups without a significant change fill a table up to the first number of lines.
_MIN_LINES, _MAX_LINES = 12, 60
_SLICE_ROWS = 1 << 13


class MeasureDifferences(NamedTuple):
    """MeasureDifferences are one measure's rows, which become dictionaries only on demand."""

    groups: Integers
    """This has a number for each row's group. The rows of a group are neighbours."""
    is_significant: Flags
    rows_in: Callable[[slice], list[Row]]

    @classmethod
    def of_rows(cls, rows: list[Row]) -> "MeasureDifferences":
        """Take dictionaries, such as those of a pickled result."""
        starts = [False, *(a["group"] != b["group"] for a, b in itertools.pairwise(rows))]
        flags = np.array([row["significant"] for row in rows])
        return cls(np.cumsum(starts), flags, rows.__getitem__)


@dataclass(frozen=True)
class DifferenceRows:
    """DifferenceRows yield the rows of some measures, none of which is without any."""

    measures: Sequence[MeasureDifferences]

    def __iter__(self) -> Iterator[Row]:
        for each in self.measures:
            for start in range(0, len(each.groups), _SLICE_ROWS):
                yield from each.rows_in(slice(start, start + _SLICE_ROWS))

    @property
    def columns(self) -> list[str]:
        """The names of all columns that any row has."""
        return list(dict.fromkeys(name for x in self.measures for name in x.rows_in(slice(1))[0]))


def difference_tables(document: Document, limit: int | None) -> Iterator[DisplayTable]:
    """Yield a table for each measure: first those that changed, and last the number of records."""
    if isinstance(document.rows, DifferenceRows):
        measures = document.rows.measures
    else:
        runs = itertools.groupby(document.rows, section_key)
        measures = [MeasureDifferences.of_rows(list(rows)) for _, rows in runs]
    sections = [Section(each.rows_in(slice(1)), document.presentations) for each in measures]
    named = list(zip(sections, subjects_of(sections), measures, strict=True))
    named.sort(key=lambda x: (x[0].measure == COUNT_MEASURE, not x[2].is_significant.any()))
    order = document.group_order
    for number, (section, subject, each) in enumerate(named, 1):
        title = section.heading(subject)
        if by := list(section.first["group"]):
            title += f" by {' and '.join(by)}"
        title += f", having {order.having}" if order and order.having else ""
        title += f", ordered by {order.order_by}" if order and order.order_by else ""
        edges = np.append(np.flatnonzero(np.diff(each.groups, prepend=-1)), len(each.groups))
        matters = np.logical_or.reduceat(each.is_significant, edges[:-1])
        shown = len(matters)
        if not (limit or (order and order.limit)):
            room = np.where(matters | (order is not None), _MAX_LINES, _MIN_LINES)
            shown = max(int(np.append(edges[1:] > room, True).argmax()), 1)
        size = int(edges[shown])
        rows, notes = each.rows_in(slice(min(size, limit or size))), []
        if hidden := int(matters[shown:].sum()):
            notes.append(f"Of the groups that are left out, {hidden:,} changed significantly.")
        if number == len(named):
            notes += _closing_notes(document, len(matters))
            if not any(x.is_significant.any() for x in measures):
                notes.append("No change is significant.")
        if (certainty := certainty_of(rows)) != EXACT:
            title += f" ({section.method}, {certainty})"
        table = DisplayTable.of_columns(title, list(_columns(section, rows)), size - len(rows))
        yield replace(table, notes=notes, omitted_groups=len(matters) - shown)


def describe_change(section: Section, row: Row) -> str:
    """Return a row as a sentence, such as "p95(latency) went from 120 ms to 480 ms"."""
    [subject] = subjects_of([section])
    name = section.heading(subject, row["item"])
    if section.presentation.layout == "ranking":
        name = f'{section.amount_name or "count"} of {subject} "{row["item"]}"'
    before, after = (section.format(row, each) for each in ("before", "after"))
    is_scaled = row["expected"] not in (None, row["before"])
    expected = (
        f", where {_rounded(section, row, row['expected'])} was expected" if is_scaled else ""
    )
    return f"{name} went from {before} to {after}{expected}"


def _columns(section: Section, rows: Sequence[Row]) -> Iterator[tuple[str, list[Any]]]:
    for name in section.first["group"]:
        yield name, [row["group"][name] for row in rows]
    if section.first["item"] is not None:
        is_ranking = section.presentation.layout == "ranking"
        items = [section.item_label(row["item"]) for row in rows]
        yield section.field or "" if is_ranking else "", items
    yield "before", [Amount(section.format(row, "before")) for row in rows]
    if any(row["expected"] not in (None, row["before"]) for row in rows):
        yield "expected", [Amount(_rounded(section, row, row["expected"])) for row in rows]
    yield "after", [Amount(section.format(row, "after")) for row in rows]
    yield "change", [Amount(_change(section, row)) for row in rows]
    if any(row["lower"] != row["upper"] for row in rows):
        yield "+/-", [Amount(_margin(section, row)) for row in rows]
    yield "", [Amount(_relative(row)) for row in rows]
    yield "significant", ["yes" if row["significant"] else "" for row in rows]


def _base(row: Row) -> Any:
    return row["before"] if row["expected"] is None else row["expected"]


def _rounded(section: Section, row: Row, value: float | None) -> str:
    """Format a number that has come from arithmetic, with no more digits than matter."""
    if isinstance(value, float) and not section.presentation.is_share:
        value = round(value) if abs(value) >= 1000 else float(f"{value:.4g}")
        is_count = section.presentation.is_count or row["item"] in section.presentation.count_items
        value = round(value, 1) if is_count and not section.weight else value
    return section.format({"item": row["item"], "estimate": value})


def _change(section: Section, row: Row) -> str:
    if row["estimate"] is None:
        return "-"
    change = row["estimate"] if _base(row) == row["before"] else row["after"] - _base(row)
    sign = "+" if change > 0 else "-" if change < 0 else ""
    if section.presentation.unit == "time":
        return f"{sign}{abs(change):,.0f} s"
    return sign + _rounded(section, row, abs(change))


def _margin(section: Section, row: Row) -> str:
    if None in (row["lower"], row["upper"]):
        return "-"
    margin = max(row["upper"] - row["estimate"], row["estimate"] - row["lower"])
    return _rounded(section, row, margin)


def _relative(row: Row) -> str:
    """Return the change as a share of the expected value, or say that one side has nothing."""
    base, after = _base(row), row["after"]
    if row["new"]:
        return "new"
    if not base or after is None or base < 0:
        return ""
    ratio = after / base
    if ratio >= 3:
        return f"x{ratio:,.{int(ratio < 10)}f}"
    return f"{ratio - 1:+.{int(abs(ratio - 1) < 0.0995 or 0 < ratio < 0.01)}%}"


def _closing_notes(document: Document, groups: int) -> Iterator[str]:
    if (order := document.group_order) and order.groups > groups:
        yield f"The limit keeps {groups:,} of {counted(order.groups, 'group')}."
    for word, name in ("Before:", "baseline"), ("After: ", "range"):
        if side := document.input.get(name):
            yield f"{word} {side['from']} to {side['to']}, {counted(side['records'], 'record')}."
