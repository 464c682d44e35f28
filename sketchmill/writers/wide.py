"""Wide rows have one row for each window and group, and a column for each measure."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from sketches._core.columns.items import as_items
from sketches._core.columns.spans import taken
from sketches._core.jit.compiled import Flags, Integers
from sketches._core.keys.key_table import KeyTable
from sketches._core.sketch_columns.answers import Answers, Numbers
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError
from sketchmill.writers.document import (
    COUNT_MEASURE,
    ESTIMATE_COLUMNS,
    MEASURE_COLUMNS,
    Document,
    Row,
)
from sketchmill.writers.measure_rows import PARTIAL, MeasureAnswers, MeasureRows
from sketchmill.writers.sections import EXACT, Section, subjects_of

_SLICE_GROUPS = 1 << 12
_EXACT_METHODS = (EXACT, "moments")
# The user has named the items of this measure, so each gets a column although they are ranked.
_NAMED_ITEMS_MEASURE = "frequency"


class ItemLists(NamedTuple):
    """ItemLists are a column with a list in each cell: of items with estimates, or of records."""

    answers: Answers
    has_estimates: bool

    def to_list(self) -> list[list[Any]]:
        """Return the list of each cell."""
        entries = self.answers.items.view(pa.large_string()).to_pylist()
        if self.has_estimates:
            keys, numbers = ("item", *ESTIMATE_COLUMNS[:3]), self.answers.estimates.to_list()
            pairs = zip(entries, numbers, strict=True)
            entries = [dict(zip(keys, (item, *own[:3]), strict=True)) for item, own in pairs]
        edges = self.answers.edges.tolist()
        return [entries[start:end] for start, end in itertools.pairwise(edges)]


Cells: TypeAlias = pa.Array | Numbers | ItemLists | Flags
"""Cells are the values of one wide column: text, numbers, lists or flags."""


class Statistic(NamedTuple):
    """A Statistic is one number or one list for each group, such as p95(latency) or top(path)."""

    name: str
    section: Section
    """This says how to show the statistic. Its only row has the item, and no estimate."""
    source: MeasureAnswers
    """Unless the statistic is a list, each group has at most one row here."""
    is_list: bool

    @property
    def item(self) -> str | None:
        """The item that all the rows have, such as a quantile."""
        item: str | None = self.section.first["item"]
        return item

    @property
    def has_estimates(self) -> bool:
        """False for a list of records or of texts."""
        return self.section.presentation.layout != "records" and not _has_only_texts(self.source)

    @property
    def has_bounds(self) -> bool:
        """Whether the bounds say more than the estimate.

        A sketch has bounds even while it is still exact, so that each run gives the same columns.
        """
        _, lower, upper, _ = self.source.answers.estimates.floats().T
        return self.section.method not in _EXACT_METHODS or bool((lower != upper).any())

    def cells(self, part: int = 0) -> Cells:
        """Return a cell for each group, with its estimate, or else one of its bounds."""
        answers = self.source.answers
        if self.is_list:
            return ItemLists(answers, self.has_estimates)
        if self.source.times is not None and not part:
            rows = np.where(answers.sizes > 0, answers.edges[:-1], answers.edges[-1])
            texts = pa.concat_arrays([self.source.times, pa.nulls(1, self.source.times.type)])
            return taken(texts, rows)
        numbers = Numbers.of_array(np.full(len(answers), np.nan))
        for target, values in zip(numbers, answers.estimates.at(np.s_[:, part]), strict=True):
            target[answers.sizes > 0] = values
        return numbers


@dataclass(frozen=True)
class WideRows:
    """WideRows stay in columns, and yield dictionaries only on demand."""

    size: int
    cells: Mapping[str, Cells]
    """These are the keys, then the statistics, and then their bounds, each under its name."""
    statistics: Mapping[str, Statistic]
    """This has the statistic of each column that is no key."""
    keys: int
    """This is the number of leading columns that say which window and group a row has."""
    bounds: int
    """This is the number of trailing columns that hold bounds."""

    @classmethod
    def of(cls, document: Document) -> "WideRows":
        """Arrange the rows of a summary or a query."""
        rows = measure_rows_of(document)
        statistics = statistics_of(rows, document)
        cells: dict[str, Cells] = {}
        if rows.labels.windows is not None:
            cells["window"] = rows.labels.windows
        if rows.partial is not None:
            cells[PARTIAL] = rows.partial
        reserved = {name.casefold() for name in (*cells, *(each.name for each in statistics))}
        fields = [f"group.{f}" if f.casefold() in reserved else f for f in rows.labels.fields]
        parts = [(each.name, each, 0) for each in statistics]
        bounded = [each for each in statistics if not each.is_list and each.has_bounds]
        parts += [(f"{q.name} {ESTIMATE_COLUMNS[n]}", q, n) for q in bounded for n in (1, 2)]
        names = unique_names([*cells, *fields, *(name for name, _, _ in parts)], "{} ({})")
        keys = [*cells.values(), *rows.labels.fields.values()]
        columns = [*keys, *(each.cells(part) for _, each, part in parts)]
        return cls(
            rows.labels.size,
            dict(zip(names, columns, strict=True)),
            dict(zip(names[len(keys) :], (each for _, each, _ in parts), strict=True)),
            len(keys),
            2 * len(bounded),
        )

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return list(self.cells)

    def __iter__(self) -> Iterator[Row]:
        for part in self.slices():
            columns = map(_to_list, part.cells.values())
            yield from (dict(zip(self.cells, r, strict=True)) for r in zip(*columns, strict=True))

    def take(self, groups: Integers) -> "WideRows":
        """Return the rows of some groups."""
        cells = {name: _taken(each, groups) for name, each in self.cells.items()}
        return replace(self, size=len(groups), cells=cells)

    def slices(self) -> Iterator["WideRows"]:
        """Yield all rows, some thousands at a time."""
        for start in range(0, self.size, _SLICE_GROUPS):
            yield self.take(np.arange(start, min(start + _SLICE_GROUPS, self.size)))

    def descriptions(self) -> list[Row]:
        """Say what each column of a measure holds, with the keys of the long rows."""
        found = []
        for name in self.columns[self.keys : len(self.cells) - self.bounds]:
            statistic = self.statistics[name]
            confidences = statistic.source.answers.estimates.at(np.s_[:, 3]).floats()
            known = confidences[~np.isnan(confidences)]
            confidence = float(known.min()) if len(known) else None
            found.append({"name": name, **statistic.section.first, "confidence": confidence})
        return found


def as_shown(document: Document) -> Document:
    """Return a document with the rows and columns that files and data frames get."""
    if not document.is_wide:
        return document
    rows = WideRows.of(document)
    return replace(document, rows=rows, columns=tuple(rows.columns), is_wide=False)


def check_measures(document: Document, purpose: str) -> None:
    """Refuse rows that are not those of a summary or a query."""
    first = next(iter(document.rows), None)
    if document.columns != MEASURE_COLUMNS or (first and first["measure"] != COUNT_MEASURE):
        raise UsageError(
            f"{purpose} can be made only of the measures of summarize or query, and this is the "
            "result of another job; take its rows as they are"
        )


def measure_rows_of(document: Document) -> MeasureRows:
    """Return the rows of a summary or a query in columns."""
    rows = document.rows
    return rows if isinstance(rows, MeasureRows) else MeasureRows.of_rows(rows)


def statistics_of(rows: MeasureRows, document: Document) -> list[Statistic]:
    """Divide the measures into statistics, which are named as expressions are."""
    firsts = (each.leading | {"item": None} | each.trailing for each in rows.measures)
    sections = [Section([first], document.presentations) for first in firsts]
    found = []
    for source, section, subject in zip(
        rows.measures, sections, subjects_of(sections), strict=True
    ):
        layout, items = section.presentation.layout, source.answers.items
        has_items = items.null_count < len(items)
        is_list = layout in ("ranking", "records") and section.measure != _NAMED_ITEMS_MEASURE
        is_list |= _has_only_texts(source)
        if is_list or not has_items:
            is_list = is_list and (has_items or not len(items))
            found.append(Statistic(section.heading(subject), section, source, is_list))
            continue
        # An item is either a value that was counted, or a function such as the mean.
        is_count = section.presentation.is_count
        for item, own in _by_item(source, keeps_order=not is_count):
            tested = f"{section.field}={item}{subject.removeprefix(section.field or '')}"
            name = section.heading(tested) if is_count else section.heading(subject, item)
            shown = Section([section.first | {"item": item}], document.presentations)
            found.append(Statistic(name, shown, own, False))
    return found


def _has_only_texts(source: MeasureAnswers) -> bool:
    """Tell whether the user's function of a custom measure has answered with text."""
    if source.leading["measure"] != "custom" or not len(items := source.answers.items):
        return False
    return not items.null_count and bool(np.isnan(source.answers.values).all())


def unique_names(names: Iterable[str], template: str) -> list[str]:
    """Number each name that was used before. Case is ignored, as Spark and DuckDB ignore it."""
    found: dict[str, str] = {}
    for name in names:
        candidate, number = name, 1
        while candidate.casefold() in found:
            candidate = template.format(name, number := number + 1)
        found[candidate.casefold()] = candidate
    return list(found.values())


def _by_item(source: MeasureAnswers, keeps_order: bool) -> Iterator[tuple[str, MeasureAnswers]]:
    """Yield each item with its rows, by name or else in the order of the longest answer."""
    answers = source.answers
    entries = KeyTable().add(as_items(answers.items)[0])
    _, firsts = np.unique(entries, return_index=True)
    items = taken(answers.items, firsts).view(pa.large_string()).to_pylist()
    named = dict(zip(entries[firsts].tolist(), items, strict=True))
    longest = int(answers.sizes.argmax())
    leading = entries[answers.edges[longest] : answers.edges[longest + 1]].tolist()
    order = dict.fromkeys([*leading, *named])
    for entry in order if keeps_order else sorted(order, key=named.__getitem__):
        rows = np.flatnonzero(kept := entries == entry)
        times = None if source.times is None else taken(source.times, rows)
        yield named[entry], source._replace(answers=answers.where(kept), times=times)


def _taken(cells: Cells, groups: Integers) -> Cells:
    if isinstance(cells, ItemLists):
        return cells._replace(answers=cells.answers.take(groups))
    if isinstance(cells, Numbers):
        return cells.at(groups)
    return cells[groups] if isinstance(cells, np.ndarray) else taken(cells, groups)


def _to_list(cells: Cells) -> list[Any]:
    if isinstance(cells, ItemLists | Numbers):
        return cells.to_list()
    return list(cells.tolist())
