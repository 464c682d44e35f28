"""This module writes rows as JSON, JSON Lines or CSV, a few thousand rows at a time."""

import base64
import csv
import io
import itertools
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import BinaryIO, ClassVar, TypeVar

from sketchmill.writers.document import Document, Row
from sketchmill.writers.measure_rows import MeasureRows
from sketchmill.writers.measure_text import csv_texts, json_texts

_Item = TypeVar("_Item")

_BATCH_ROWS = 2048
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


class TextFormat(ABC):
    """A TextFormat writes a header, batches of rows with a separator between them, and a footer.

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
        columns = self._columns(document)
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
        if isinstance(rows, MeasureRows) and rows.count() > _BATCH_ROWS:
            return self._measure_texts(rows, columns)
        return (self.batch_text(batch, columns) for batch in batched(rows))

    @abstractmethod
    def _measure_texts(self, rows: MeasureRows, columns: Sequence[str]) -> Iterator[str]:
        """Yield the same text as for other rows, without making a dictionary of each."""


class _JsonLines(TextFormat):
    """This format has one JSON object on each line."""

    def batch_text(self, rows: list[Row], columns: Sequence[str]) -> str:
        """Return a line for each row."""
        return "".join(f"{as_json(row)}\n" for row in rows)

    def _columns(self, document: Document) -> Sequence[str]:
        # An object names its own keys, which saves a pass over the rows.
        return ()

    def _measure_texts(self, rows: MeasureRows, columns: Sequence[str]) -> Iterator[str]:
        return json_texts(rows, "\n")


class _Json(_JsonLines):
    """This format has the same objects in one list, between the counters and the warnings."""

    separator = ", "

    def header(self, document: Document, columns: Sequence[str]) -> str:
        """Return the counters, and open the list of rows."""
        return f'{{"input": {as_json(document.input)}, "results": ['

    def footer(self, document: Document) -> str:
        """Close the list of rows, and add the warnings if there are any."""
        warnings = f', "warnings": {as_json(document.warnings)}' if document.warnings else ""
        return f"]{warnings}}}\n"

    def batch_text(self, rows: list[Row], columns: Sequence[str]) -> str:
        """Return the elements of a list of rows, without its brackets."""
        return as_json(rows)[1:-1]

    def _measure_texts(self, rows: MeasureRows, columns: Sequence[str]) -> Iterator[str]:
        return (text.removesuffix(self.separator) for text in json_texts(rows, self.separator))


class _Csv(TextFormat):
    """This format is CSV that is safe to open in a spreadsheet."""

    def header(self, document: Document, columns: Sequence[str]) -> str:
        """Return the line of column names."""
        return _csv_lines([columns])

    def batch_text(self, rows: list[Row], columns: Sequence[str]) -> str:
        """Return a line for each row, with an empty cell for a missing value."""
        return _csv_lines(map(row.get, columns) for row in rows)

    def _measure_texts(self, rows: MeasureRows, columns: Sequence[str]) -> Iterator[str]:
        return csv_texts(rows, columns, lambda cells: _csv_lines([cells]))


JSON, JSON_LINES, CSV = _Json(), _JsonLines(), _Csv()
TEXT_FORMATS: dict[str, TextFormat] = {".json": JSON, ".jsonl": JSON_LINES, ".csv": CSV}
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


_STRICT_JSON = json.JSONEncoder(allow_nan=False, check_circular=False, default=_base64)
