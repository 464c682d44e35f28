"""This module parses lines of values between separators, whose columns a header may name."""

from collections.abc import Hashable, Sequence

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Integers, frozen, inlined, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.classes import dataclass
from sketchmill.input.byte_search import (
    QUOTE,
    SPACE,
    TAB,
    SpanTable,
    find,
    put_span,
    skip_blanks,
)
from sketchmill.input.files.chunks import Chunk, ChunkReader
from sketchmill.input.layout import NOT_A_RECORD, Layout, ParsedChunk, new_span_table, slots_of
from sketchmill.input.values.rewriting import rows_starting_with
from sketchmill.input.values.text import decode


@dataclass(kw_only=True)
class DelimitedLayout(Layout):
    """A DelimitedLayout parses lines that have one value for each column."""

    columns: tuple[str, ...]
    """These are the current columns. A split assumes the file's first ones at its start."""
    separator: str = ""
    """If this is empty, it is a tab in a line that has one, and otherwise a space."""
    quoting: bool = True
    padded: bool = False
    """If this is true, values may be preceded by spaces that align them."""
    comment: str = ""
    """A line that begins with this text is a header, a directive or a comment, and no record."""
    directive: str = ""
    """A comment that begins with this text names the columns of the lines after it."""

    def parse(self, chunk: Chunk, raw_names: Sequence[str]) -> ParsedChunk:
        """Find the values of these columns in each of the chunk's lines."""
        table, error_codes = new_span_table(chunk, raw_names)
        lines = Spans(frozen(chunk.data), chunk.starts, chunk.ends)
        comments = rows_starting_with(lines, self.comment.encode()).tolist() if self.comment else []
        style = ord(self.separator or "\0"), self.quoting, self.padded
        first, scratch = 0, chunk.scratch
        for row in [*comments, len(error_codes)]:
            slots = slots_of(self.columns, raw_names)
            rows = chunk.starts, chunk.ends, first, row
            scratch = _parse(chunk.data, *rows, scratch, *style, slots, table, error_codes)
            if row < len(error_codes):
                self._follow(decode(lines.bytes_at(row)), row)
                error_codes[row], first = NOT_A_RECORD, row + 1
        return ParsedChunk.of(chunk, error_codes, raw_names, table)

    @property
    def has_independent_lines(self) -> bool:
        """Return False, because a directive may change the columns of the lines after it."""
        return False

    def boundary_state(self, reader: ChunkReader) -> Hashable:
        """Return the current columns, on which neighboring splits must agree."""
        return self.columns

    def _follow(self, comment: str, row: int) -> None:
        """Apply a comment in this row of the chunk to the lines after it."""
        self.columns = declared_columns(comment, self.directive, self.separator) or self.columns


def declared_columns(line: str, directive: str, separator: str) -> tuple[str, ...]:
    """Return the columns that a line names if it begins with the directive, and else none."""
    if not directive or not line.startswith(directive):
        return ()
    return split_names(line[len(directive) :].lstrip(separator + " "), separator)


def split_names(line: str, separator: str) -> tuple[str, ...]:
    """Return the names in a header."""
    return tuple(name.strip('" ') for name in line.strip().split(separator.strip(" ") or None))


@inlined
def _closing_quote(data: Bytes, start: int, end: int, separator: int) -> tuple[int, bool]:
    """Return the end of a quoted value, or `end`, and whether its inner quotes are doubled."""
    first = closing = find(data, start, end, QUOTE)
    while closing + 1 < end and byte_at(data, closing + 1) == QUOTE:
        closing = find(data, closing + 2, end, QUOTE)
    if closing + 1 == end or (closing < end and byte_at(data, closing + 1) == separator):
        return closing, closing > first
    closing = first  # The writer does not escape quotes.
    while closing + 1 < end and byte_at(data, closing + 1) != separator:
        closing = find(data, closing + 1, end, QUOTE)
    return closing, False


@inlined
def _undouble_quotes(data: Bytes, position: int, end: int, target: int) -> int:
    while position < end:
        data[target] = byte_at(data, position)
        position += 1 + (byte_at(data, position) == QUOTE)
        target += 1
    return target


@kernel
def _parse(
    data: Bytes, starts: Integers, ends: Integers, first_row: int, last_row: int, scratch: int,
    given_separator: int, quoting: bool, padded: bool, slots: Integers, table: SpanTable,
    error_codes: Bytes,
) -> int:  # fmt: skip
    """Parse a range of rows, and return where the unused scratch space begins."""
    for row in range(first_row, last_row):
        position, end = starts[row], ends[row]
        separator = given_separator
        if not separator:
            separator = TAB if find(data, position, end, TAB) < end else SPACE
        while end > position and byte_at(data, end - 1) == SPACE:
            end -= 1
        column = 0
        while position <= end and column < len(slots):
            start = skip_blanks(data, position, end) if padded else position
            value_end = find(data, start, end, separator)
            position = value_end + 1
            if quoting and start < end and byte_at(data, start) == QUOTE:
                closing, is_doubled = _closing_quote(data, start + 1, end, separator)
                if closing < end:
                    start, value_end, position = start + 1, closing, closing + 2
                if is_doubled and slots[column] >= 0:
                    start, value_end = scratch, _undouble_quotes(data, start, value_end, scratch)
                    scratch = value_end
            put_span(table, slots[column], row, start, value_end)
            column += 1
        error_codes[row] = column < len(slots) or position <= end
    return scratch
