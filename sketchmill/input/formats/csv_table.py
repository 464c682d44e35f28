"""This module reads CSV and TSV files as programs and spreadsheets save them."""

import functools
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from sketchmill.input.detect.samples import joined_time
from sketchmill.input.files.chunks import Chunk, ChunkReader, Framer
from sketchmill.input.formats.csv_dialect import (
    Dialect,
    find_dialect,
    has_csv_extension,
    is_number_or_date,
)
from sketchmill.input.formats.csv_parser import TOTALS, frame_rows, parse_rows, rejection_reasons
from sketchmill.input.layout import (
    Layout,
    ParsedChunk,
    Sample,
    new_span_table,
    raw_fields,
    slots_of,
)

# These numbers are unambiguous, because their mark cannot be a thousands separator.
_DECIMALS = {
    ",": re.compile(r"-?[\d.]*\d,(\d\d?|\d{4,})|-?0,\d+"),
    ".": re.compile(r"-?[\d,]*\d\.(\d\d?|\d{4,})|-?0\.\d+"),
}
_TOTAL = re.compile(r"(grand )?totals?:?", re.IGNORECASE)
_FOOTER_ROWS = 3
_NAME = re.compile(r"[^\W\d][^=]{0,60}")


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
            np.frombuffer(self.dialect.header, np.uint8),
            slots_of(self.dialect.names, raw_names),
            table,
            error_codes,
        )
        if self.totals_are_data:
            error_codes[error_codes == TOTALS] = 0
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

    def _rest_of_quoted_row(self, data: bytes) -> int:
        """Return the length of the rest of the row if `data` begins in a quoted cell, else 0.

        The first quote that can only open a cell, or only close one, decides. This is a guess,
        which is later checked against the end of the previous split.
        """
        if b'"' not in data:
            return 0
        edges = re.escape(self.dialect.separator.encode()) + rb"\r\n"
        decisive = re.search(rb'(?<![^%b])"[^%b"]|(?<=[^%b" ])"(?=[%b])' % ((edges,) * 4), data)
        if decisive is None:
            return 0
        closes = len(decisive[0]) == 1
        if (data.count(b'"', 0, decisive.start()) % 2 == 0) != closes:
            return 0
        row = re.match(rb'[^"]*+"(?:[^"%c]++|"[^"]*+")*+%c' % ((self.newline,) * 2), data)
        return row.end() if row else 0


def score(sample: Sample) -> float:
    """Return how likely the sample is CSV, judging by the file's name, the options and the rows."""
    if (
        has_csv_extension(sample)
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


def layout(sample: Sample) -> Layout:
    """Return the layout for a CSV or TSV file, with its dialect inferred from the sample."""
    dialect = find_dialect(sample)
    fields = raw_fields(dialect.names)
    if dialect.rows:
        fields |= joined_time(dict(zip(dialect.names, dialect.rows[0], strict=False)))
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
