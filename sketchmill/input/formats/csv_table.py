"""This module reads CSV and TSV files as programs and spreadsheets save them."""

import csv
import functools
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, param
from sketchmill.input.detect.samples import joined_time, whole_statuses
from sketchmill.input.files.chunks import Chunk, ChunkReader, Framer
from sketchmill.input.formats.csv_parser import TOTALS, frame_rows, parse_rows, rejection_reasons
from sketchmill.input.layout import (
    IGNORED,
    NOT_A_RECORD,
    Layout,
    ParsedChunk,
    TextSample,
    new_span_table,
    raw_fields,
    slots_of,
)
from sketchmill.input.values.text import decode
from sketchmill.regexes import lazy_regex

_SEPARATORS = ",;\t|"
# This matches cells that are either unquoted or quoted up to their end. The last cell may be cut
# off where the sample ends.
_QUOTED_TSV = lazy_regex(r'(?:(?:"(?:[^"]|"")*+(?:" *|\Z)|(?!")[^\t\n]*+)(?:[\t\n]|\Z))*+')
_SAMPLE_LINES = 200
_NUMBER_OR_DATE = lazy_regex(r"[-+]?[.,]?\d[\d.,:/ T+Z-]*([eE][-+]?\d+)?")
_YEAR = lazy_regex(r"(19|20)\d\d")
_CSV_EXTENSION = lazy_regex(r"\.(csv|tsv|tab)(\.|$)", re.IGNORECASE)
# These numbers are unambiguous, because their mark cannot be a thousands separator.
_DECIMALS = {
    ",": lazy_regex(r"-?[\d.]*\d,(\d\d?|\d{4,})|-?0,\d+"),
    ".": lazy_regex(r"-?[\d,]*\d\.(\d\d?|\d{4,})|-?0\.\d+"),
}
_TOTAL = lazy_regex(r"(grand )?totals?:?", re.IGNORECASE)
_FOOTER_ROWS = 3
_NAME = lazy_regex(r"[^\W\d][^=]{0,60}")


class _Row(NamedTuple):
    """A _Row holds the cells of one row and the indices of the lines that it spans."""

    cells: list[str]
    first_line: int
    last_line: int
    width: int
    """This is the number of cells, not counting empty ones at the end."""


class Dialect(NamedTuple):
    """A Dialect describes how one CSV file is written, as inferred from its first lines."""

    separator: str
    quoting: bool
    names: list[str]
    header: bytes
    """This is the header as it is written in the file. It is empty if there is none."""
    data_start: int
    """This is the number of bytes before the first row of data."""
    rows: list[list[str]]
    """These are the sample's rows of data."""
    fit: float
    """This is the fraction of those rows that have as many cells as the header."""
    has_backslashes: bool = False
    """If this is true, a backslash escapes a quote or a backslash within a quoted cell."""
    has_comments: bool = False
    """If this is true, a line that begins with "#" is a comment even if it fits the columns."""


def has_csv_extension(name: str) -> bool:
    """Return whether a file has the extension .csv, .tsv or .tab, perhaps before another one."""
    return bool(_CSV_EXTENSION.search(name, name.rfind("/") + 1))


def is_number_or_date(cell: str) -> bool:
    """Return whether a cell looks like a number, a date or a time."""
    return bool(_NUMBER_OR_DATE.fullmatch(cell))


def find_dialect(sample: TextSample) -> Dialect:
    """Return the dialect that fits the sample best, respecting the options that the user gave."""
    dialect = _most_likely_dialect(sample)
    return dialect._replace(data_start=sample.offset + dialect.data_start)


def _most_likely_dialect(sample: TextSample) -> Dialect:
    newline, header_line = bytes([sample.newline]), sample.options.header_line
    raw = sample.data.split(newline)[: _SAMPLE_LINES + (header_line or 0)]
    lines = [decode(line).lstrip("\ufeff").rstrip("\r").replace("\r", " ") for line in raw]
    separators = sample.options.separator or _SEPARATORS
    # Excel reads a first line such as "sep=;" as a declaration of the separator.
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):
        separators, lines[0] = sample.options.separator or declared[1], ""
    if header_line:
        lines[: header_line - 1] = [""] * (header_line - 1)
    used = [each for each in separators if any(each in line for line in lines)] or [separators[0]]
    dialects = [_dialect(raw, lines, separator, header_line) for separator in used]
    if len(separators) > 1 and max(len(dialect.names) for dialect in dialects) < 2:
        # The file has one column, in which a comma may well be a decimal mark.
        return _dialect(raw, lines, ";" if ";" not in used else "\x1f", header_line)
    return max(dialects, key=_plausibility)


def _plausibility(dialect: Dialect) -> tuple[float, ...]:
    """Return a key by which the likeliest of a file's dialects is the greatest."""
    # With the wrong separator, the header passes for a title, and a row of numbers for the header.
    is_below_title = dialect.data_start > len(dialect.header) + len("\r\n")
    is_suspect = is_below_title and any(map(is_number_or_date, dialect.names))
    width = len(dialect.names)
    return width > 1, bool(dialect.header), dialect.fit, not is_suspect, width, -dialect.data_start


def _rows(lines: list[str], separator: str, quoting: bool) -> list[_Row]:
    reader = csv.reader(
        (line[: csv.field_size_limit() // 2] + "\n" for line in lines),
        delimiter=separator,
        skipinitialspace=True,
        quoting=csv.QUOTE_MINIMAL if quoting else csv.QUOTE_NONE,
    )
    rows, first_line = [], 0
    try:
        for padded in reader:
            cells, width = list(map(str.strip, padded)), len(padded)
            while width and not cells[width - 1]:
                width -= 1
            rows.append(_Row(cells, first_line, reader.line_num - 1, width))
            first_line = reader.line_num
    except csv.Error:
        pass  # A cell exceeds the csv module's limit. The rows before it are enough.
    return [row for row in rows if row.width]


def _dialect(
    raw: list[bytes], lines: list[str], separator: str, header_line: int | None
) -> Dialect:
    has_backslashes = _has_backslashes(lines, separator)
    if has_backslashes:
        lines = [
            re.sub(r'\\([\\"])', lambda pair: pair[1].replace('"', '""'), line) for line in lines
        ]
    # Databases write TSV without quoting, so a quote that opens a cell may close anywhere.
    quoting = separator != "\t" or _QUOTED_TSV.fullmatch("\n".join(lines)) is not None
    rows = _rows(lines, separator, quoting)
    if not rows:
        return Dialect(separator, quoting, [], b"", 0, [], 0.0)
    comments = _comments(rows, lines, header_line)
    rows = [row for row in rows if row.first_line not in comments]
    index = 0 if header_line is not None else _header_index(rows)
    first, rest = rows[index], rows[index + 1 :]
    if header_line == 0 or (header_line is None and _is_data(first, rest)):
        names = [f"column{number + 1}" for number in range(len(first.cells))]
        header, end_line, rest = b"", first.first_line, rows[index:]
    else:
        width = max(row.width for row in rows[index:] if len(row.cells) == len(first.cells))
        names, end_line = _names(first.cells[:width]), first.last_line + 1
        header = b"\n".join(raw[first.first_line : end_line]).rstrip(b"\r")
    fitting = sum(row.width <= len(names) <= len(row.cells) for row in rest)
    if len(names) == 1 and len(rest) > fitting * 2:
        fitting = 0
    return Dialect(
        separator=separator,
        quoting=quoting,
        names=names,
        header=header.removeprefix(b"\xef\xbb\xbf"),
        data_start=sum(len(line) + 1 for line in raw[:end_line]),
        rows=[row.cells for row in rest],
        fit=fitting / len(rest) if rest else 0.0,
        has_backslashes=has_backslashes,
        has_comments=bool(comments),
    )


def _has_backslashes(lines: list[str], separator: str) -> bool:
    """Return whether a quoted cell is well formed only if backslashes escape its quotes."""
    if '\\"' not in (text := "\n".join(lines)):
        return False
    edge = rf"[^{re.escape(separator)}\n]"
    doubled, escaped = r'"(?:[^"]|"")*+"', r'"(?:[^"\\]|\\.)*+"'
    cells = rf'(?s)(?<!{edge}) *+(?:(?:{doubled}|({escaped})) *(?!{edge})|"(?:[^"]|"")*+\Z)'
    return any(re.findall(cells, text))


def _comments(rows: list[_Row], lines: list[str], header_line: int | None) -> set[int]:
    """Return the numbers of the lines that are comments.

    A header may begin with "#" too, and so may data, as in "#ff0000,red" or "# of users,12". There
    are comments only if such a line does not fit the table, or stands above its header.
    """
    marked = [row for row in rows[bool(header_line) :] if lines[row.first_line].startswith("#")]
    if not marked or not (table := [row for row in rows if lines[row.first_line][:1] != "#"]):
        return set()
    usual = Counter(len(row.cells) for row in table).most_common(1)[0][0]
    fitting = [row for row in marked if row.width <= usual <= len(row.cells)]
    above = [row for row in marked if row.first_line < table[0].first_line]
    if header_line or _is_above_numbers(table, 0):
        fitting = [row for row in fitting if row not in above]
    elif header_line is None and above and above[-1] in fitting:
        marked.remove(header := above.pop())
        fitting.remove(header)
    if any(re.fullmatch(r"#\w+", row.cells[0]) for row in fitting):
        return set()
    return {row.first_line for row in marked} if above or len(fitting) < len(marked) else set()


def _header_index(rows: list[_Row]) -> int:
    """Return the index of the header, or of the first row of data if there is no header."""
    index = _first_table_row(rows)
    if _is_above_numbers(rows, index):
        return index
    if index and _is_above_numbers(rows, index - 1) and rows[index - 1].width > 1:
        return index - 1  # Its last columns have no names.
    # Notes as wide as the table, such as an account and a period, end with an empty row.
    for later in range(index + 1, (len(rows) + 1) // 2):
        row = rows[later]
        is_apart = rows[later - 1].last_line + 1 < row.first_line
        is_words = all(cell and not is_number_or_date(cell) for cell in row.cells)
        if is_apart and is_words and _is_above_numbers(rows, later):
            return later
    return index


def _is_above_numbers(rows: list[_Row], index: int) -> bool:
    """Return whether the row has a word directly above a number or date, as only a header does."""
    if index + 1 == len(rows):
        return False
    row, below = rows[index : index + 2]
    if below.first_line > row.last_line + 1 or len(below.cells) != len(row.cells):
        return False
    pairs = zip(row.cells, below.cells, strict=True)
    return any(cell and is_number_or_date(under) > is_number_or_date(cell) for cell, under in pairs)


def _first_table_row(rows: list[_Row]) -> int:
    """Return the index of the first row after any titles and notes, which fill fewer cells."""
    usual = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    widths = sorted(row.width for row in rows if len(row.cells) == usual)
    for index, row in enumerate(rows):
        is_comment = row.cells[0].startswith("# ") and index + 1 < len(rows)
        if row.width >= widths[len(widths) // 2] and not (is_comment and len(row.cells) != usual):
            # A lone name above cells that all hold a decimal comma is a header, not a title.
            lone = index == 1 and len(rows[0].cells) == 1 and usual == 2 and _is_data(row, rows[2:])
            decimal = all(
                re.fullmatch(r"-?[\d.]+(,\d+)?", ",".join(each.cells)) for each in rows[1:]
            )
            return 0 if lone and decimal else index
    return 0


def _is_data(first: _Row, rest: list[_Row]) -> bool:
    """Return whether the first row is data and not a header.

    It is data if it has numbers or dates wherever the next row does, unless they are all years.
    """
    if len(first.cells) > 2 and first.cells == ["", *map(str, range(len(first.cells) - 1))]:
        return False  # pandas numbers the columns that have no names.
    below = rest[0].cells if rest else first.cells
    pairs = zip(first.cells, below, strict=False)
    above_numbers = [cell for cell, under in pairs if cell and _NUMBER_OR_DATE.fullmatch(under)]
    return all(map(_NUMBER_OR_DATE.fullmatch, above_numbers)) and not all(
        map(_YEAR.fullmatch, above_numbers)
    )


def _names(cells: list[str]) -> list[str]:
    """Return unique column names for a header's cells, numbering empty and repeated ones."""
    names: list[str] = []
    for number, cell in enumerate(cells, 1):
        name = " ".join(cell.split()) or f"column{number}"
        names.append(f"{name}_{number}" if name in names else name)
    return names


def check_separator(given: str) -> str:
    """Return the separator that the user's text stands for, or raise UsageError."""
    separator = {"tab": "\t", "\\t": "\t"}.get(given, given)
    if len(separator.encode()) != 1 or separator in '" \r\n':
        raise UsageError(
            f'{param("separator")} is "{given}"; give one character such as ";", or "tab"; '
            f"for lines that are separated in another way, use {param('pattern')}"
        )
    return separator


@dataclass(kw_only=True)
class CsvLayout(Layout):
    """A CsvLayout parses the rows of a CSV or TSV file in one dialect."""

    dialect: Dialect
    totals_are_data: bool = False
    """If this is false, a row whose first cell is "Total" or the like is rejected."""

    def framer(self) -> Framer:
        """Return a Framer for rows, which may have line breaks inside quoted cells."""
        return functools.partial(
            frame_rows,
            separator=ord(self.dialect.separator),
            newline=self.newline,
            quoting=self.dialect.quoting,
            has_backslashes=self.dialect.has_backslashes,
        )

    def parse(self, chunk: Chunk, raw_names: Sequence[str]) -> ParsedChunk:
        """Find the cells of these columns in each of the chunk's rows."""
        table, error_codes = new_span_table(chunk, raw_names)
        parse_rows(
            chunk.data,
            chunk.starts,
            chunk.ends,
            chunk.scratch,
            ord(self.dialect.separator),
            self.dialect.quoting,
            self.dialect.has_backslashes,
            np.frombuffer(self.dialect.header, np.uint8),
            slots_of(self.dialect.names, raw_names),
            table,
            error_codes,
        )
        if self.totals_are_data:
            error_codes[error_codes == TOTALS] = 0
        if self.dialect.has_comments or (error_codes.any() and not self._has_marked_rows):
            is_comment = (chunk.data[chunk.starts] == ord("#")) & (error_codes != NOT_A_RECORD)
            error_codes[is_comment & (self.dialect.has_comments | (error_codes != 0))] = IGNORED
        return ParsedChunk.of(chunk, error_codes, raw_names, table)

    def seek_first_record(self, reader: ChunkReader) -> None:
        """Skip the header, or the rest of a row if the split seems to begin in a quoted cell."""
        if reader.position <= self.dialect.data_start:
            reader.skip(self.dialect.data_start - reader.position)
        elif self.dialect.quoting:
            reader.skip(self._rest_of_quoted_row(reader.peek()))

    @property
    def has_independent_lines(self) -> bool:
        """Return False, because a line may lie within a quoted cell."""
        return False

    def boundary_state(self, reader: ChunkReader) -> Hashable:
        """Return the position of the next row, on which neighboring splits must agree."""
        return reader.position

    @property
    def header_bytes(self) -> int:
        """Return the number of bytes before the first row of data."""
        return self.dialect.data_start

    @property
    def column_header(self) -> bytes:
        return self.dialect.header

    @property
    def has_quoted_lines(self) -> bool:
        return True

    def verbatim_framer(self) -> Framer:
        return self.framer()

    def decimal_hint(self, ambiguous: str) -> str | None:
        """Return the decimal mark that the other columns or the separator suggest, or None."""
        cells = [cell for row in self.dialect.rows for cell in row]
        marks = [mark for mark, number in _DECIMALS.items() if any(map(number.fullmatch, cells))]
        if len(marks) == 1:
            return marks[0]
        # Where the decimal mark is a comma, spreadsheets separate with semicolons.
        separator = self.dialect.separator
        return "." if separator == "," or (separator != ";" and "," not in ambiguous) else None

    @property
    def _has_marked_rows(self) -> bool:
        """Return whether rows of data begin with "#", so that a malformed one is no comment."""
        return any(row[0].startswith("#") for row in self.dialect.rows)

    def _rest_of_quoted_row(self, data: bytes) -> int:
        """Return the length of the rest of the row if `data` begins in a quoted cell, else 0.

        The first quote that can only open a cell, or only close one, decides. This is a guess,
        which is later checked against the end of the previous split.
        """
        if b'"' not in data:
            return 0
        if self.dialect.has_backslashes:
            data = data.replace(b"\\\\", b"__").replace(b'\\"', b"__")
        edges = re.escape(self.dialect.separator.encode()) + rb"\r\n"
        decisive = re.search(rb'(?<![^%b])"[^%b"]|(?<=[^%b" ])"(?=[%b])' % ((edges,) * 4), data)
        if decisive is None:
            return 0
        closes = len(decisive[0]) == 1
        if (data.count(b'"', 0, decisive.start()) % 2 == 0) != closes:
            return 0
        row = re.match(rb'[^"]*+"(?:[^"%c]++|"[^"]*+")*+%c' % ((self.newline,) * 2), data)
        return row.end() if row else 0


def score(sample: TextSample) -> float:
    """Return how likely the sample is CSV, judging by the file's name, the options and the rows."""
    if (
        has_csv_extension(sample.name)
        or sample.options.separator
        or sample.options.header_line is not None
    ):
        return 0.9
    dialect = find_dialect(sample)
    # Prose has commas too, so a file without a CSV extension needs a header and rows of equal
    # length.
    named = dialect.header and sum(bool(_NAME.fullmatch(name)) for name in dialect.names) > 1
    brief = all(name.count(" ") < 5 and name[-1] not in ".!" for name in dialect.names)
    is_table = named and brief and dialect.fit >= 0.8 and not _is_text_with_commas(dialect)
    return 0.9 * dialect.fit if is_table else 0.0


def _is_text_with_commas(dialect: Dialect) -> bool:
    """Return whether the rows look like ordinary text that merely contains the separator.

    They do if most begin with the header's first cell, or if they have only words and the header
    has a space after each separator.
    """
    rows = [row for row in dialect.rows if row != dialect.names]
    if 2 * sum(row[0] == dialect.names[0] for row in rows) >= len(rows):
        return True
    header, separator = dialect.header, dialect.separator.encode()
    is_spaced = header.count(separator + b" ") == header.count(separator)
    return is_spaced and not any(is_number_or_date(cell) for row in rows for cell in row)


def layout(sample: TextSample) -> Layout:
    """Return the layout for a CSV or TSV file, with its dialect inferred from the sample."""
    dialect = find_dialect(sample)
    fields = raw_fields(dialect.names)
    if dialect.rows:
        fields |= joined_time(dict(zip(dialect.names, dialect.rows[0], strict=False)))
    records = (dict(zip(dialect.names, row, strict=False)) for row in dialect.rows)
    fields |= whole_statuses(dialect.names, records)
    # Among the first rows, "Total" is a category like any other, as in published statistics.
    is_category = any(_TOTAL.fullmatch(row[0]) for row in dialect.rows[:-_FOOTER_ROWS])
    return CsvLayout(
        format="tsv" if dialect.separator == "\t" else "csv",
        fields=fields,
        reasons=rejection_reasons(),
        has_localized_numbers=True,
        dialect=dialect,
        totals_are_data=is_category or sample.options.header_line is not None,
    )
