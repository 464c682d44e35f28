"""This module turns rows into the tables of the report."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from sketchmill.report import labels
from sketchmill.report.limits import Limits
from sketchmill.writers.amounts import format_estimate, format_share, item_label
from sketchmill.writers.document import COUNT_MEASURE, Document, Overview, Row
from sketchmill.writers.sections import EXACT, Section, certainty_of, count_rows

_LONG_TEXT = 64


class Cell(NamedTuple):
    """A Cell has a value to show, and the number by which it sorts, if it has one."""

    shown: Any
    number: float | None = None

    @classmethod
    def of(cls, value: Any) -> "Cell":
        """Return the cell of a plain value."""
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        return cls(value, value if is_number else None)

    @classmethod
    def share(cls, part: float, whole: float) -> "Cell":
        """Return the cell of a percentage."""
        return cls(format_share(part / whole), round(part / whole, 9)) if whole else cls(None)


class ReportTable(NamedTuple):
    """A ReportTable is one table on the page. The template formats and escapes its cells."""

    title: str
    note: str
    headings: list[str]
    rows: list[list[Cell]]
    total_rows: int = 0
    """This is the number of rows before a limit was applied, if that is more than `rows` has."""
    bar_column: int | None = None
    """The numbers of this column are drawn as bars behind the first."""
    is_wide: bool = False
    """True if the table takes the whole width of the page."""
    remark: str = ""
    """This stands below the table, and says how its rows were chosen."""
    has_countries: bool = False
    """True if the first column has ISO codes, to which the browser adds names."""

    @property
    def bars(self) -> list[float]:
        """The length of each row's bar in percent, or nothing if the table has no bars."""
        if self.bar_column is None:
            return []
        numbers = [max(row[self.bar_column].number or 0, 0) for row in self.rows]
        largest = max(numbers, default=0)
        return [round(100 * each / largest, 1) for each in numbers] if largest else []

    def within(self, limits: Limits) -> "ReportTable":
        """Return the table with no more rows and columns than the limits allow, and say so."""
        notes, total = [self.note], max(self.total_rows, len(self.rows))
        rows = [row[: max(limits.parts, 2)] for row in self.rows[: limits.rows]]
        headings = self.headings[: max(limits.parts, 2)]
        if total > len(rows):
            notes.append(f"the first {len(rows):,} of {total:,} rows")
        if len(headings) < len(self.headings):
            notes.append(f"the first {len(headings):,} of {len(self.headings):,} columns")
        return self._replace(note=" · ".join(filter(None, notes)), headings=headings, rows=rows)


def table_of_rows(document: Document, limits: Limits) -> ReportTable:
    """Return the rows of a document as one table, for a job that has no overview."""
    names, first = document.all_columns, itertools.islice(document.rows, limits.rows)
    rows = [[Cell.of(row.get(name)) for name in names] for row in first]
    return ReportTable("Results", "", names, rows, count_rows(document.rows), is_wide=True)


def tables_of_totals(totals: Iterable[Section], records: int) -> Iterator[ReportTable]:
    """Yield a table for each measure, in the layout that its presentation asks for."""
    for section in totals:
        layout, rows = section.presentation.layout, section.rows(Limits().rows)
        if layout == "records":
            cells, title = [[Cell(row["item"])] for row in rows], labels.title_of(section)
            headings = [section.field or "record"]
            yield ReportTable(title, "", headings, cells, section.count(), is_wide=True)
        elif layout == "values":
            yield _estimates_table(section, rows, ["", "value"], 0)
        elif layout == "ranking":
            headings = [section.field or "", section.weight or "records"]
            # A sum of weights is no share of the records.
            is_part = not section.weight and all(0 <= row["estimate"] <= records for row in rows)
            whole = records if section.presentation.is_count and is_part else 0
            table = _estimates_table(section, rows, headings, whole)
            yield table._replace(bar_column=1, is_wide=has_long_texts(table.rows))


def has_long_texts(rows: Sequence[Sequence[Cell]]) -> bool:
    """Tell whether the texts that the leading rows begin with need a wide table."""
    lengths = [len(str(row[0].shown)) for row in rows[:10]]
    return 3 * sum(each > _LONG_TEXT for each in lengths) > len(lengths) or any(
        each > 2 * _LONG_TEXT for each in lengths
    )


def tables_of_groups(
    overview: Overview, by_group: Iterable[Section], records: int
) -> Iterator[ReportTable]:
    """Yield one table with a row for each of the leading groups, if there are groups."""
    fields: list[str] = []
    names: dict[tuple[Any, ...], str] = {}
    cells: dict[tuple[Any, ...], dict[str, Cell]] = {}
    estimated: dict[str, None] = {}
    for section in by_group:
        for label, row in labels.figure_rows(section, section.presentation.group_figure):
            own = cells.setdefault(key := tuple(row["group"].values()), {})
            own[label] = Cell(format_estimate(section, row), row["estimate"])
            if row["lower"] != row["upper"]:
                estimated[label] = None
            if section.measure == COUNT_MEASURE:
                fields, names[key] = list(row["group"]), labels.group_label(row)
                own["share"] = Cell.share(row["estimate"], records)
    if cells:
        columns = list(dict.fromkeys(name for group in cells.values() for name in group))
        rows = [
            [Cell(names[key]), *(own.get(name, Cell(None)) for name in columns)]
            for key, own in cells.items()
        ]
        if overview.group_order is None:
            rows.sort(key=lambda row: -(row[1].number or 0))
        title, headings = f"By {' and '.join(fields)}", [", ".join(fields), *columns]
        note = f"ordered by {overview.group_order}" if overview.group_order else ""
        remark = f"These columns are estimates: {', '.join(estimated)}." if estimated else ""
        yield ReportTable(title, note, headings, rows, overview.group_count, 1, True, remark)


def _estimates_table(
    section: Section, rows: list[Row], headings: list[str], whole: int
) -> ReportTable:
    """Return items and estimates, with shares of a whole, and bounds unless all are exact."""
    certainty, cells = certainty_of(rows), []
    for row in rows:
        estimate = Cell(format_estimate(section, row), row["estimate"])
        cells.append([Cell(item_label(section, row["item"])), estimate])
        if whole:
            cells[-1].append(Cell.share(row["estimate"], whole))
        if certainty != EXACT:
            cells[-1].append(Cell(labels.format_interval(section, row), row["upper"]))
    headings = [*headings, *["share"] * bool(whole), *["bounds"] * (certainty != EXACT)]
    return ReportTable(labels.title_of(section), certainty, headings, cells, section.count())
