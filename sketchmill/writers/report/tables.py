"""This module turns rows into the tables of the report."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from sketchmill.writers.amounts import format_estimate, item_label
from sketchmill.writers.document import COUNT_MEASURE, Document, Row
from sketchmill.writers.report import labels
from sketchmill.writers.sections import EXACT, Section, certainty_of, count_rows
from sketchmill.writers.text import format_value

_MAX_ROWS = 500


class ReportTable(NamedTuple):
    """A ReportTable is one table on the page. The template formats and escapes its cells."""

    title: str
    note: str
    headings: list[str]
    rows: list[list[Any]]
    bars: list[float] | None = None
    """These are the lengths of the rows' bars, as shares of the longest."""
    is_wide: bool = False
    """True if the table takes the whole width of the page."""


def table_of_rows(document: Document) -> ReportTable:
    """Return the rows of a document as one table, for a job that has no overview."""
    names = document.all_columns
    rows = ([row.get(name) for name in names] for row in document.rows)
    return _wide_table("Results", names, rows, count_rows(document.rows))


def tables_of_totals(totals: Iterable[Section]) -> Iterator[ReportTable]:
    """Yield a table for each measure, in the layout that its presentation asks for."""
    builders = {"ranking": _ranking_table, "values": _values_table, "records": _records_table}
    for section in totals:
        if (layout := section.presentation.layout) is not None:
            yield builders[layout](section)


def tables_of_groups(by_group: Iterable[Section]) -> Iterator[ReportTable]:
    """Yield one table with a row for each group, the largest first, if there are groups."""
    fields: list[str] = []
    sizes: dict[tuple[Any, ...], float] = {}
    cells: dict[tuple[Any, ...], dict[str, str]] = {}
    for section in by_group:
        if section.measure == COUNT_MEASURE:
            fields = list(section.first["group"])
            sizes = {_group_key(row): row["estimate"] for row in section.rows()}
        for label, row in labels.figure_rows(section, section.presentation.group_figure):
            cells.setdefault(_group_key(row), {})[label] = format_estimate(section, row)
    if cells:
        names = list(dict.fromkeys(name for group in cells.values() for name in group))
        ordered = sorted(cells, key=lambda key: -sizes[key])
        rows = ([", ".join(map(format_value, key)), *map(cells[key].get, names)] for key in ordered)
        title = f"By {' and '.join(fields)}"
        yield _wide_table(title, [", ".join(fields), *names], rows, len(ordered))


def _group_key(row: Row) -> tuple[Any, ...]:
    return tuple(row["group"].values())


def _wide_table(
    title: str, headings: list[str], rows: Iterable[list[Any]], total: int
) -> ReportTable:
    note = f"the first {_MAX_ROWS} of {total:,} rows" if total > _MAX_ROWS else ""
    return ReportTable(title, note, headings, list(itertools.islice(rows, _MAX_ROWS)), is_wide=True)


def _records_table(section: Section) -> ReportTable:
    records = ([row["item"]] for row in section.rows())
    headings = [section.field or "record"]
    return _wide_table(labels.title_of(section), headings, records, section.count())


def _values_table(section: Section) -> ReportTable:
    return _estimates_table(section, section.rows(), ["", "value"])


def _ranking_table(section: Section) -> ReportTable:
    rows = section.rows(_MAX_ROWS)
    largest = max(row["estimate"] for row in rows)
    bars = [max(row["estimate"], 0) / largest for row in rows] if largest > 0 else None
    headings = [section.field or "", section.weight or "records"]
    return _estimates_table(section, rows, headings)._replace(bars=bars)


def _estimates_table(section: Section, rows: list[Row], headings: list[str]) -> ReportTable:
    """Return a table of items and estimates, with a column of bounds unless all are exact."""
    cells = [[item_label(section, row["item"]), format_estimate(section, row)] for row in rows]
    if (certainty := certainty_of(rows)) != EXACT:
        headings = [*headings, "bounds"]
        cells = [[*two, labels.format_interval(row)] for two, row in zip(cells, rows, strict=True)]
    return ReportTable(labels.title_of(section), certainty, headings, cells)
