"""This module writes the rows of measures as JSON or CSV, straight from their columns."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from sketches._core.columns.binary import Pieces, joined
from sketches._core.sketch_columns.lists import edges_of
from sketchmill.threads import in_threads
from sketchmill.writers.cells import (
    byte_set,
    escaped,
    json_objects,
    json_strings,
    number_cells,
    rows_containing,
)
from sketchmill.writers.document import ESTIMATE_COLUMNS, MEASURE_COLUMNS, Row
from sketchmill.writers.measure_rows import MeasureRows, RowSlice

_JSON_NUMBERS = dict.fromkeys(("nan", "inf", "-inf"), "null")
_CSV_NUMBERS = {"nan": ""}
_CSV_SPECIAL, _CSV_SPECIAL_FIRST = byte_set(b',"\r\n=\0'), byte_set(b"+-@\t")
_QUOTE = ord('"')


def json_texts(rows: MeasureRows, terminator: str) -> Iterator[str]:
    """Return the JSON objects of some thousands of rows at a time, each with a terminator."""
    labels = rows.labels
    windows = [b"null"] if labels.windows is None else json_strings(labels.windows)
    groups = json_objects(labels.fields, labels.size)
    parts = [b'"window": ', *windows, b', "group": ', groups, b', "item": ']
    by_group = Pieces.at_offsets(*joined(parts, labels.size))

    def text_of(rows: RowSlice) -> str:
        leading, _, owners, items, estimates, _ = rows
        parts: list[Pieces | bytes] = [
            f"{json.dumps(leading)[:-1]}, ".encode(),
            by_group.take(owners),
        ]
        parts += json_strings(items)
        for name, cells in zip(
            ESTIMATE_COLUMNS, number_cells(estimates, _JSON_NUMBERS), strict=True
        ):
            parts += f', "{name}": '.encode(), cells
        return _text([*parts, rows.endings(ending)], len(owners))

    def ending(cells: Row) -> bytes:
        return ((f", {json.dumps(cells)[1:]}" if cells else "}") + terminator).encode()

    return in_threads(text_of, rows.slices())


def csv_texts(
    rows: MeasureRows, columns: Sequence[str], line_of: Callable[[Iterable[object]], str]
) -> Iterator[str]:
    """Return the CSV lines of some thousands of rows at a time. `line_of` writes a single line."""
    labels, line_end = rows.labels, len(line_of([]))
    groups = json_objects(labels.fields, labels.size, ensure_ascii=False)
    quote, windows = b'"' * bool(labels.fields), labels.windows
    parts = [b"" if windows is None else Pieces.of_array(windows), b","]
    parts += quote, _with_doubled_quotes(groups), quote, b","
    by_group = Pieces.at_offsets(*joined(parts, labels.size))

    def text_of(rows: RowSlice) -> str:
        leading, _, owners, items, estimates, _ = rows
        opening = line_of([*leading.values(), None])[:-line_end]
        parts: list[Pieces | bytes] = [
            opening.encode(errors="backslashreplace"),
            by_group.take(owners),
        ]
        parts.append(_csv_cells(items, lambda text: line_of([text, None])[: -line_end - 1]))
        for cells in number_cells(estimates, _CSV_NUMBERS):
            parts += b",", cells
        return _text([*parts, rows.endings(ending)], len(owners))

    def ending(cells: Row) -> bytes:
        rest = list(map(cells.get, columns[len(MEASURE_COLUMNS) :]))
        return line_of([None, *rest] if rest else []).encode(errors="backslashreplace")

    return in_threads(text_of, rows.slices())


def _csv_cells(texts: pa.Array, escape: Callable[[str], str]) -> Pieces:
    pieces = Pieces.of_array(texts)
    first_bytes = pieces._replace(ends=np.minimum(pieces.ends, pieces.starts + 1))
    special = (
        rows_containing(pieces, _CSV_SPECIAL),
        rows_containing(first_bytes, _CSV_SPECIAL_FIRST),
    )
    return escaped(texts, np.union1d(*special), escape)


def _with_doubled_quotes(texts: Pieces) -> Pieces:
    copies = 1 + (texts.data == _QUOTE)
    positions = edges_of(copies)
    return Pieces(np.repeat(texts.data, copies), positions[texts.starts], positions[texts.ends])


def _text(parts: Sequence[Pieces | bytes], size: int) -> str:
    return str(joined(parts, size)[0].data, "utf-8")
