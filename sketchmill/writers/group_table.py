"""This module lays out grouped measures as one table, with a column for each measure.

A group is one row. If a measure lists values, as `top` does, the list continues on further lines.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sketches._core.jit.compiled import Floats, Integers
from sketchmill.errors import counted
from sketchmill.writers.amounts import format_estimate, format_share, item_label
from sketchmill.writers.display_table import Amount, DisplayTable
from sketchmill.writers.document import COUNT_MEASURE, Document, Row
from sketchmill.writers.measure_rows import MeasureRows
from sketchmill.writers.sections import EXACT, Section, certainty_of, sections_of

_MAX_GROUPS, _MAX_LINES = 50, 200

_Key: TypeAlias = tuple[str | None, ...]


class _Column(NamedTuple):
    heading: str
    cells: dict[_Key, list[Any]]
    """These are the lines of each group's cell. A group that has no value is missing."""
    is_attached: bool = False


def group_table(document: Document, limit: int | None) -> DisplayTable:
    """Return the table of a document whose rows begin with the count of each group.

    It has at most `limit` lines. Groups without windows come largest first, unless they are ranked.
    """
    order, counts = document.group_order, _counts(document)
    first = next(iter(document.rows))
    is_by_size = not first["window"] and not (order and order.order_by)
    wants_all = limit is None and order is not None and order.limit is not None
    chosen = np.argsort(-counts, kind="stable") if is_by_size else np.arange(len(counts))
    rows = _rows_of(document, chosen if wants_all else chosen[: limit or _MAX_GROUPS])
    sizes = {_key_of(row): row["estimate"] for row in rows if row["measure"] == COUNT_MEASURE}
    total = order.records if order else counts.sum()

    names = ["window"] * bool(first["window"]) + list(first["group"])
    columns = [_Column(name, {key: [key[i]] for key in sizes}) for i, name in enumerate(names)]
    shares = {key: [Amount(format_share(size / (total or 1)))] for key, size in sizes.items()}
    columns.append(_Column("count", {key: [size] for key, size in sizes.items()}))
    columns += [] if document.groups_overlap else [_Column("share", shares, True)]
    sections = list(sections_of(rows, document.presentations))[1:]
    for section, name in zip(sections, _names(sections), strict=True):
        columns += _columns_of(section, name, sizes)

    lines: list[Sequence[Any]] = []
    shown = 0
    for key in sizes:
        cells = (column.cells.get(key, [None]) for column in columns)
        own = list(itertools.zip_longest(*cells, fillvalue=""))
        if lines and not wants_all and len(lines) + len(own) > (limit or _MAX_LINES):
            break
        lines += own
        shown += 1
    ordered = f", ordered by {order.order_by}" if order and order.order_by else ""
    notes = list(_accuracy_notes(sections))
    if order and order.groups > len(counts):
        notes.append(f"The limit keeps {len(counts):,} of {counted(order.groups, 'group')}.")
    return DisplayTable(
        f"by {' and '.join(names)}{ordered}",
        [column.heading for column in columns],
        lines,
        notes=notes,
        key_columns=len(names),
        attached=frozenset(index for index, each in enumerate(columns) if each.is_attached),
        omitted_groups=len(counts) - shown,
    ).cut(limit)


def _counts(document: Document) -> Floats:
    if isinstance(document.rows, MeasureRows):
        return document.rows.measures[0].answers.values
    return np.array([row["estimate"] for row in document.rows if row["measure"] == COUNT_MEASURE])


def _rows_of(document: Document, groups: Integers) -> list[Row]:
    """Return the rows of some groups, by measure and then in the given order."""
    if isinstance(document.rows, MeasureRows):
        return list(document.rows.take(groups))
    keys = [_key_of(row) for row in document.rows if row["measure"] == COUNT_MEASURE]
    ranks = {keys[group]: rank for rank, group in enumerate(groups.tolist())}
    rows: list[Row] = []
    for section in sections_of(document.rows, {}):
        own = (row for row in section.rows() if _key_of(row) in ranks)
        rows += sorted(own, key=lambda row: ranks[_key_of(row)])
    return rows


def _key_of(row: Row) -> _Key:
    return *[row["window"]] * bool(row["window"]), *row["group"].values()


def _names(sections: Sequence[Section]) -> list[str]:
    """Return what each section measures, with its method if that alone tells it from another."""
    kinds = [(each.measure, each.field, each.weight) for each in sections]
    return [
        (each.field or "record")
        + (f" by {each.weight}" if each.weight else "")
        + (f", {each.method}" if kinds.count(kind) > 1 else "")
        for each, kind in zip(sections, kinds, strict=True)
    ]


def _columns_of(section: Section, name: str, sizes: dict[_Key, float]) -> list[_Column]:
    """Return a column for each named number of a measure, or the columns of its list of values."""
    columns: dict[str, dict[_Key, list[Any]]] = defaultdict(lambda: defaultdict(list))
    is_list = section.presentation.layout in ("ranking", "records")
    for row in section.rows():
        key, label = _key_of(row), item_label(section, row["item"]) or section.measure
        amount = None if row["estimate"] is None else Amount(format_estimate(section, row))
        if not is_list:
            columns[f"{label}({name})"][key] = [amount]
            continue
        columns[f"{section.measure}({name})"][key].append(row["item"])
        if amount is not None:
            columns[section.weight or "count"][key].append(amount)
            if not section.weight and sizes[key]:
                columns["share"][key].append(Amount(format_share(row["estimate"] / sizes[key])))
    return [
        _Column(heading, dict(cells), is_list and index > 0)
        for index, (heading, cells) in enumerate(columns.items())
    ]


def _accuracy_notes(sections: Sequence[Section]) -> Iterator[str]:
    """Say how far the truth may lie from the estimates of each measure that is not exact."""
    for section, name in zip(sections, _names(sections), strict=True):
        rows = [row for row in section.rows() if row["estimate"] is not None]
        if not rows or (certainty := certainty_of(rows)) == EXACT:
            continue
        errors = [(max(r["upper"] - r["estimate"], r["estimate"] - r["lower"]), r) for r in rows]
        subject, source = f"{section.measure}({name})", f"({section.method}, {certainty})"
        if not any(error for error, _ in errors):
            yield f"{subject} is very likely exact {source}."
        elif all(error < 10 * abs(row["estimate"]) or not error for error, row in errors):
            share = max(error / abs(row["estimate"]) for error, row in errors if error)
            yield f"{subject} is within {math.ceil(1000 * share) / 10:,g}% {source}."
        else:
            yield f"{subject} is within {max(error for error, _ in errors):,.6g} {source}."
