"""Write rows as JSON, JSON Lines or CSV, a few thousand at a time.

Many rows of measures are written straight from their columns. Most values there need no escaping
and many repeat, so Python formats only the others, each of them once.
"""

import base64
import csv
import io
import itertools
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from json.encoder import encode_basestring, encode_basestring_ascii
from typing import BinaryIO, ClassVar, TypeVar

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import present_in
from sketches._core.columns.items import as_items
from sketches._core.columns.spans import Spans, joined, taken
from sketches._core.jit.compiled import Flags, Integers
from sketches._core.keys.key_table import KeyTable
from sketches._core.sketch_columns.answers import Numbers
from sketches._core.sketch_columns.lists import edges_of
from sketchmill.threads import in_threads
from sketchmill.writers.document import ESTIMATE_COLUMNS, MEASURE_COLUMNS, Document, Row
from sketchmill.writers.measure_rows import MeasureRows, RowSlice
from sketchmill.writers.wide import Cells, ItemLists, WideRows, as_shown

_Item = TypeVar("_Item")

_BATCH_ROWS = 2048
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_JSON_NUMBERS = dict.fromkeys(("nan", "inf", "-inf"), "null")
_CSV_NUMBERS = {"nan": ""}
# These tables tell for each byte whether a text that contains it needs escaping.
_BYTES = np.arange(256)
_CSV_SPECIAL = np.isin(_BYTES, list(b',"\r\n=\0'))
_CSV_SPECIAL_FIRST = np.isin(_BYTES, list(b"+-@\t"))
_JSON_ESCAPED = np.isin(_BYTES, [*range(32), *b'"\\'])
_ASCII_JSON_ESCAPED = _JSON_ESCAPED | (_BYTES > 126)


class RowFormat(ABC):
    """A RowFormat writes a header, batches of rows with a separator between them, and a footer.

    The batches are independent of each other, so that tasks can write them in parallel.
    """

    separator: ClassVar[str] = ""

    def header(self, document: Document, columns: Sequence[str]) -> str:
        """Return the text that precedes the rows."""
        return ""

    def footer(self, document: Document) -> str:
        """Return the text that follows the rows."""
        return ""

    @abstractmethod
    def batch_text(self, rows: list[Row], columns: Sequence[str]) -> str:
        """Return the text of a batch of rows, which must not be empty."""

    def text_of(self, document: Document) -> Iterator[str]:
        """Yield the whole text of a document, batch by batch."""
        columns = self._columns(document := as_shown(document))
        yield self.header(document, columns)
        yield from self.separated(self._batch_texts(document.rows, columns))
        yield self.footer(document)

    def write(self, document: Document, file: BinaryIO) -> None:
        """Write a document to an open file."""
        for text in self.text_of(document):
            file.write(as_utf8(text))

    def separated(self, texts: Iterable[str]) -> Iterator[str]:
        """Yield the texts of some batches, with the separator before all but the first."""
        return (self.separator + text if index else text for index, text in enumerate(texts))

    def _columns(self, document: Document) -> Sequence[str]:
        return document.all_columns

    def _batch_texts(self, rows: Iterable[Row], columns: Sequence[str]) -> Iterator[str]:
        if isinstance(rows, WideRows):
            return in_threads(self._wide_text, rows.slices())
        if isinstance(rows, MeasureRows) and rows.count() > _BATCH_ROWS:
            return self._measure_texts(rows, columns)
        return (self.batch_text(batch, columns) for batch in batched(rows))

    @abstractmethod
    def _measure_texts(self, rows: MeasureRows, columns: Sequence[str]) -> Iterator[str]:
        """Yield the same text as for other rows, without making a dictionary of each."""

    @abstractmethod
    def _wide_text(self, rows: WideRows) -> str:
        """Return what `batch_text` makes of wide rows, without making a dictionary of each."""


class _JsonLines(RowFormat):
    """This format has one JSON object on each line."""

    def batch_text(self, rows: list[Row], columns: Sequence[str]) -> str:
        """Return a line for each row."""
        return "".join(f"{as_json(row)}\n" for row in rows)

    def _columns(self, document: Document) -> Sequence[str]:
        # An object names its own keys, which saves a pass over the rows.
        return ()

    def _measure_texts(self, rows: MeasureRows, columns: Sequence[str]) -> Iterator[str]:
        return _json_texts(rows, "\n")

    def _wide_text(self, rows: WideRows) -> str:
        return _wide_json(rows, "\n")


class _Json(_JsonLines):
    """This format has the same objects in one list, between the counters and the warnings."""

    separator = ", "

    def header(self, document: Document, columns: Sequence[str]) -> str:
        """Return the counters, and open the list of rows."""
        rows = document.rows
        wide = f', "columns": {as_json(rows.descriptions())}' if isinstance(rows, WideRows) else ""
        return f'{{"input": {as_json(document.input)}{wide}, "results": ['

    def footer(self, document: Document) -> str:
        """Close the list of rows, and add the warnings and the alerts if there are any."""
        lists: dict[str, object] = {"warnings": document.warnings} if document.warnings else {}
        if document.alerts or document.conditions:
            lists["alerts"] = [alert.as_row() for alert in document.alerts]
        return f"], {as_json(lists)[1:]}\n" if lists else "]}\n"

    def batch_text(self, rows: list[Row], columns: Sequence[str]) -> str:
        """Return the elements of a list of rows, without its brackets."""
        return as_json(rows)[1:-1]

    def _measure_texts(self, rows: MeasureRows, columns: Sequence[str]) -> Iterator[str]:
        return (text.removesuffix(self.separator) for text in _json_texts(rows, self.separator))

    def _wide_text(self, rows: WideRows) -> str:
        return _wide_json(rows, self.separator).removesuffix(self.separator)


class _Csv(RowFormat):
    """This format is CSV that is safe to open in a spreadsheet."""

    def header(self, document: Document, columns: Sequence[str]) -> str:
        """Return the line of column names."""
        return _csv_lines([columns])

    def batch_text(self, rows: list[Row], columns: Sequence[str]) -> str:
        """Return a line for each row, with an empty cell for a missing value."""
        return _csv_lines(map(row.get, columns) for row in rows)

    def _measure_texts(self, rows: MeasureRows, columns: Sequence[str]) -> Iterator[str]:
        return _csv_texts(rows, columns, lambda cells: _csv_lines([cells]))

    def _wide_text(self, rows: WideRows) -> str:
        parts = [part for cells in rows.cells.values() for part in (b",", *_csv_parts(cells))]
        return _text([*parts[1:], b"\r\n"], rows.size)


JSON, JSON_LINES, CSV = _Json(), _JsonLines(), _Csv()
TEXT_FORMATS: dict[str, RowFormat] = {".json": JSON, ".jsonl": JSON_LINES, ".csv": CSV}
"""These are the formats by their extension."""


def batched(items: Iterable[_Item]) -> Iterator[list[_Item]]:
    """Yield the items in lists of a few thousand."""
    remaining = iter(items)
    while batch := list(itertools.islice(remaining, _BATCH_ROWS)):
        yield batch


def as_json(value: object) -> str:
    """Return a value as JSON, in ASCII so that no control code reaches a terminal.

    Bytes become Base64. JSON has no infinity, so a sum beyond 1e308 becomes null.
    """
    try:
        return _STRICT_JSON.encode(value)
    except ValueError:
        lenient = json.dumps(value, default=_base64)
        return json.dumps(json.loads(lenient, parse_constant=lambda _: None))


def as_utf8(text: str) -> bytes:
    """Encode text. The surrogates in a file name that is not UTF-8 become backslash escapes."""
    return text.encode(errors="backslashreplace")


def as_plain_text(value: object) -> str:
    """Return a string as it is, bytes as Base64, and any other value as JSON."""
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return _base64(value)
    return json.dumps(value, ensure_ascii=False, default=_base64)


def _csv_lines(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(map(_spreadsheet_cell, row) for row in rows)
    return text.getvalue()


def _spreadsheet_cell(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, bytes | dict | list | tuple):
        return as_plain_text(value)
    if isinstance(value, str) and (value.startswith(_FORMULA_STARTS) or value.lstrip()[:1] == "="):
        with suppress(ValueError):
            if math.isfinite(float(value)):
                return value
        return "'" + value
    return value


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _json_texts(rows: MeasureRows, terminator: str) -> Iterator[str]:
    """Return the JSON objects of some thousands of rows at a time, each with a terminator."""
    labels = rows.labels
    windows = [b"null"] if labels.windows is None else _json_strings(labels.windows)
    groups = json_objects(labels.fields, labels.size)
    parts = [b'"window": ', *windows, b', "group": ', groups, b', "item": ']
    by_group = Spans.at_offsets(*joined(parts, labels.size))

    def text_of(rows: RowSlice) -> str:
        leading, _, owners, items, estimates, *_ = rows
        parts: list[Spans | bytes] = [
            f"{json.dumps(leading)[:-1]}, ".encode(),
            by_group.take(owners),
        ]
        parts += _json_strings(items)
        for name, cells in zip(
            ESTIMATE_COLUMNS, _number_cells(estimates, _JSON_NUMBERS), strict=True
        ):
            parts += f', "{name}": '.encode(), cells
        return _text([*parts, *rows.endings(ending)], len(owners))

    def ending(cells: Row) -> bytes:
        return ((f", {json.dumps(cells)[1:]}" if cells else "}") + terminator).encode()

    return in_threads(text_of, rows.slices())


def _csv_texts(
    rows: MeasureRows, columns: Sequence[str], line_of: Callable[[Iterable[object]], str]
) -> Iterator[str]:
    """Return the CSV lines of some thousands of rows at a time. `line_of` writes a single line."""
    labels, line_end = rows.labels, len(line_of([]))
    groups = json_objects(labels.fields, labels.size, ensure_ascii=False)
    quote, windows = b'"' * bool(labels.fields), labels.windows
    parts = [b"" if windows is None else Spans.of_array(windows), b","]
    parts += quote, _with_doubled_quotes(groups), quote, b","
    by_group = Spans.at_offsets(*joined(parts, labels.size))

    def text_of(rows: RowSlice) -> str:
        leading, _, owners, items, estimates, *_ = rows
        opening = line_of([*leading.values(), None])[:-line_end]
        parts: list[Spans | bytes] = [
            opening.encode(errors="backslashreplace"),
            by_group.take(owners),
        ]
        parts.append(_csv_cells(items))
        for cells in _number_cells(estimates, _CSV_NUMBERS):
            parts += b",", cells
        return _text([*parts, *rows.endings(ending)], len(owners))

    def ending(cells: Row) -> bytes:
        rest = list(map(cells.get, columns[len(MEASURE_COLUMNS) :]))
        return line_of([None, *rest] if rest else []).encode(errors="backslashreplace")

    return in_threads(text_of, rows.slices())


def _wide_json(rows: WideRows, terminator: str) -> str:
    parts: list[Spans | bytes] = []
    for name, cells in rows.cells.items():
        parts.append(f"{', ' if parts else '{'}{json.dumps(name)}: ".encode())
        if isinstance(cells, ItemLists):
            parts += b"[", _json_entries(cells), b"]"
        elif isinstance(cells, Numbers):
            parts.append(number_texts(cells, _JSON_NUMBERS))
        elif isinstance(cells, np.ndarray):
            parts.append(Spans.of_values([b"false", b"true"]).take(cells.astype(np.int64)))
        else:
            parts += _json_strings(cells)
    return _text([*parts, f"}}{terminator}".encode()], rows.size)


def _csv_parts(cells: Cells) -> list[Spans | bytes]:
    """Return the parts that, joined in each row, are the CSV cells of a wide column."""
    if isinstance(cells, ItemLists):
        return [b'"[', _with_doubled_quotes(_json_entries(cells, ensure_ascii=False)), b']"']
    if isinstance(cells, Numbers):
        return [number_texts(cells, _CSV_NUMBERS)]
    if isinstance(cells, np.ndarray):
        return [Spans.of_values([b"False", b"True"]).take(cells.astype(np.int64))]
    return [_csv_cells(cells)]


def _json_entries(lists: ItemLists, ensure_ascii: bool = True) -> Spans:
    """Return the JSON of each list, without its brackets."""
    answers = lists.answers
    if not len(answers.items):
        return Spans.missing(len(answers))
    parts = _json_strings(answers.items.view(pa.large_string()), ensure_ascii)
    if lists.has_estimates:
        numbers = _number_cells(answers.estimates.at(np.s_[:, :3]), _JSON_NUMBERS)
        for name, cells in zip(ESTIMATE_COLUMNS[:3], numbers, strict=True):
            parts += f', "{name}": '.encode(), cells
        parts = [b'{"item": ', *parts, b"}"]
    data, offsets = joined([*parts, b", "], len(answers.items))
    starts, ends = offsets[answers.edges[:-1]], offsets[answers.edges[1:]]
    return Spans(data, starts, np.maximum(starts, ends - len(b", ")))


def _csv_cells(texts: pa.Array) -> Spans:
    pieces = Spans.of_array(texts)
    first_bytes = pieces._replace(ends=np.minimum(pieces.ends, pieces.starts + 1))
    special = (
        _rows_containing(pieces, _CSV_SPECIAL),
        _rows_containing(first_bytes, _CSV_SPECIAL_FIRST),
    )
    return _escaped(texts, np.union1d(*special), lambda text: _csv_lines([[text]])[:-2])


def _with_doubled_quotes(texts: Spans) -> Spans:
    copies = 1 + (texts.data == ord('"'))
    positions = edges_of(copies)
    return Spans(np.repeat(texts.data, copies), positions[texts.starts], positions[texts.ends])


def _text(parts: Sequence[Spans | bytes], size: int) -> str:
    return str(joined(parts, size)[0].data, "utf-8")


def _rows_containing(texts: Spans, members: Flags) -> Integers:
    """Return the rows whose text has a byte of a set. The texts must lie in order."""
    first, last = (texts.starts[0], texts.ends[-1]) if len(texts.starts) else (0, 0)
    positions = np.flatnonzero(members.take(texts.data[first:last])) + first
    return np.flatnonzero(positions.searchsorted(texts.starts) < positions.searchsorted(texts.ends))


def _escaped(texts: pa.Array, rows: Integers, escape: Callable[[str], str]) -> Spans:
    """Return the texts, with those in some rows replaced by what a function makes of them."""
    pieces = Spans.of_array(texts)
    if not len(rows):
        return pieces
    replacements = map(str.encode, map(escape, taken(texts, rows).to_pylist()))
    return pieces.replaced(rows, Spans.of_values(list(replacements)))


def escaped_where(texts: pa.Array, members: Flags, escape: Callable[[str], str]) -> Spans:
    """Return the texts, after a function has escaped those that have a byte of a set."""
    return _escaped(texts, _rows_containing(Spans.of_array(texts), members), escape)


def _json_strings(texts: pa.Array, ensure_ascii: bool = True) -> list[Spans | bytes]:
    """Return the parts that, joined in each row, are what `json.dumps` makes of each text."""
    if texts.null_count == len(texts):
        return [b"null"]
    encode = encode_basestring_ascii if ensure_ascii else encode_basestring
    members = _ASCII_JSON_ESCAPED if ensure_ascii else _JSON_ESCAPED
    contents = escaped_where(texts, members, lambda text: encode(text)[1:-1])
    if (present := present_in(texts)) is None:
        return [b'"', contents, b'"']
    marks = Spans.of_values([b"null", b'"']).take(present.astype(np.int64))
    return [marks, contents, marks.only(present)]


def json_objects(fields: Mapping[str, pa.Array], size: int, ensure_ascii: bool = True) -> Spans:
    """Return what `json.dumps` makes of a dictionary of the fields, for each of `size` rows."""
    parts: list[Spans | bytes] = [b"{"]
    for index, (name, texts) in enumerate(fields.items()):
        key = ", " * bool(index) + json.dumps(name, ensure_ascii=ensure_ascii) + ": "
        parts += [key.encode(errors="replace"), *_json_strings(texts, ensure_ascii)]
    return Spans.at_offsets(*joined([*parts, b"}"], size))


def _number_cells(numbers: Numbers, special: Mapping[str, str]) -> list[Spans | bytes]:
    """Return the text of each column of a table of numbers, as `repr` writes them.

    `special` has the text for "nan", "inf" and "-inf".
    """
    cells: list[Spans | bytes] = []
    for index in range(numbers.words.shape[1]):
        column = numbers.at(np.s_[:, index])
        # A bound mostly equals the estimate before it.
        if index and all(map(np.array_equal, column, numbers.at(np.s_[:, index - 1]))):
            cells.append(cells[-1])
        else:
            cells.append(number_texts(column, special))
    return cells


def number_texts(numbers: Numbers, special: Mapping[str, str]) -> Spans | bytes:
    """Return the text of each number, or one text if all are the same."""
    texts: list[str] = []
    indices = np.empty(len(numbers.words), np.int64)
    for rows, kind in ((numbers.is_integer, np.int64), (~numbers.is_integer, np.float64)):
        words = numbers.words[rows]
        entries = (table := KeyTable()).add(as_items(words)[0])
        distinct = np.empty(table.size, np.int64)
        distinct[entries], indices[rows] = words, entries + len(texts)
        texts += map(repr, distinct.view(kind).tolist())
    encoded = list(map(str.encode, map(special.get, texts, texts)))
    return encoded[0] if len(encoded) == 1 else Spans.of_values(encoded).take(indices)


_STRICT_JSON = json.JSONEncoder(allow_nan=False, check_circular=False, default=_base64)
