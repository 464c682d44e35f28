"""This module cuts an application log into records, and finds their fields.

A record is a line with a header and all following lines without one. Whether a line has a header
depends on that line alone, so a split finds its first record by skipping the lines that have none.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sketches._core.jit.compiled import Bytes, Integers, inlined, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.errors import param
from sketchmill.input.byte_search import (
    CLOSE_BRACKET,
    COLON,
    DASH,
    NEWLINE,
    PLUS,
    QUOTE,
    SPACE,
    SpanTable,
    find,
    put_span,
    skip_digits,
)
from sketchmill.input.detect.samples import parse_bytes
from sketchmill.input.files.chunks import (
    Chunk,
    ChunkReader,
    Framer,
    is_blank,
    record_end,
    record_start,
)
from sketchmill.input.files.source import RECORD_LIMIT
from sketchmill.input.formats.application.header import (
    CERTAIN,
    DETAIL,
    FEW_PREFIX_WORDS,
    MAX_HEADER_BYTES,
    NO_LEVEL,
    after_header,
    find_header,
    find_level,
    find_logger,
)
from sketchmill.input.layout import IGNORED, Layout, ParsedChunk, new_span_table, slots_of
from sketchmill.input.values.inferred_times import begins_with_iso_time

RAW_NAMES = ("time", "level", "logger", "message", "line")
_TIME, _LEVEL, _LOGGER, _MESSAGE, _LINE = range(len(RAW_NAMES))
_MAX_DETAIL_BYTES = 1024
# Few stack traces are this long, so the file has more likely changed its format.
_LONG_RECORD_BYTES = 128 << 10
# A shorter record has no room for a run of lines in another format.
_SHORT_RECORD_BYTES = 300
_ANY_HEADER = b"2000-01-01 00:00:00 INFO"

AFTER_LEVEL, AFTER_GROUPS, AFTER_LOGGER = range(3)
"""These say where a message begins."""


class HeaderStyle(NamedTuple):
    """A HeaderStyle holds what the headers of one file have in common."""

    max_prefix_words: int = FEW_PREFIX_WORDS
    """This many words may come before the time, apart from the level and what is in brackets."""
    message_start: int = AFTER_LEVEL
    has_detail_lines: bool = False
    """If this is true, a line such as PostgreSQL's DETAIL continues a record despite its header."""


@dataclass(kw_only=True)
class ApplicationLayout(Layout):
    """An ApplicationLayout parses records that begin with a header and may have several lines."""

    style: HeaderStyle
    first_record: int = 0
    """This is the position of the file's first header. The lines before it are ignored."""
    has_levels: bool = True
    """This is false if none of the file's first records has a level."""
    _is_within_record: bool = False

    @property
    def level_field(self) -> str | None:
        """Return "level" if the first records have one."""
        return "level" if self.has_levels and "level" in self.fields else None

    @property
    def has_independent_lines(self) -> bool:
        """Return False, because a line may continue the record before it."""
        return False

    @property
    def can_start_at_any_line(self) -> bool:
        """Return True, because the lines before the next header are skipped."""
        return True

    def seek_first_record(self, reader: ChunkReader) -> None:
        """Make the framer skip the rest of a record that began before the reader's position.

        The framer does the skipping because it stops at the end of the split.
        """
        self._is_within_record = reader.position > self.first_record

    def framer(self) -> Framer:
        """Return a Framer that joins each header line with its continuation lines."""
        return _RecordFramer(self, self._is_within_record, is_verbatim=False)

    def verbatim_framer(self) -> Framer:
        """Return a Framer that also keeps the blank lines at the end of a record."""
        return _RecordFramer(self, self._is_within_record, is_verbatim=True)

    def parse(self, chunk: Chunk, raw_names: Sequence[str]) -> ParsedChunk:
        """Find the values of these raw names in each of the chunk's records."""
        table, error_codes = new_span_table(chunk, raw_names)
        slots = slots_of(RAW_NAMES, raw_names)
        settings = self.newline, self.style.max_prefix_words, self.style.message_start
        _parse(chunk.data, chunk.starts, chunk.ends, *settings, slots, table, error_codes)
        parsed = ParsedChunk.of(chunk, error_codes, raw_names, table)
        return parsed._replace(notices=self._notices(chunk))

    def notices_on_resuming(self, read: Callable[[int], bytes]) -> tuple[str, ...]:
        """Judge the first new lines, which are skipped if they continue a counted record."""
        text = _ANY_HEADER + bytes([self.newline]) + read(_LONG_RECORD_BYTES)
        parsed = parse_bytes(self, text, ())
        return parsed.notices if parsed else ()

    def _notices(self, chunk: Chunk) -> tuple[str, ...]:
        """Return a notice if some continuation lines are likely to be records of another format."""
        lengths = chunk.ends - chunk.starts
        longest = lengths.max(initial=0)
        if longest > _LONG_RECORD_BYTES:
            return (_long_record_notice(),)
        if longest > _SHORT_RECORD_BYTES:
            from sketchmill.input.detect.foreign_lines import has_foreign_lines

            rows = lengths > _SHORT_RECORD_BYTES
            if has_foreign_lines(chunk.data, chunk.starts[rows], chunk.ends[rows], self.newline):
                return (_foreign_lines_notice(),)
        return ()


def _foreign_lines_notice() -> str:
    return (
        "a run of lines without this log's header looks like another format rather than a stack "
        "trace, but was taken for a part of the record before it; if those are records too, move "
        f"them to a file of their own, or set {param('format')} or {param('pattern')}"
    )


def _long_record_notice() -> str:
    return (
        f"a record is longer than {_LONG_RECORD_BYTES >> 10} KiB, with the lines after it that "
        f"have no time and level; if those are records too, set {param('format')} or "
        f"{param('pattern')}"
    )


@dataclass
class _RecordFramer:
    """A _RecordFramer is a Framer that remembers whether it is skipping the rest of a record."""

    layout: ApplicationLayout
    is_skipping: bool
    is_verbatim: bool

    def __call__(
        self, data: Bytes, position: int, stop: int, filled: int, final: bool,
        starts: Integers, ends: Integers,
    ) -> tuple[int, int]:  # fmt: skip
        style = self.layout.style
        settings = self.layout.newline, style.max_prefix_words, style.has_detail_lines
        count, after, self.is_skipping = _frame(
            data, position, stop, filled, final, starts, ends,
            *settings, self.is_verbatim, self.is_skipping,
        )  # fmt: skip
        # The reader rejects a record that fills its largest buffer, and drops only its first line.
        self.is_skipping |= after == position and filled - position >= RECORD_LIMIT
        return count, after


@inlined
def _is_request(data: Bytes, start: int, end: int) -> bool:
    """Return whether a line is from an access log, in which ` +0000] "` follows the time."""
    end = min(end, start + MAX_HEADER_BYTES)
    bracket = find(data, start, end, CLOSE_BRACKET)
    if bracket < start + 6 or bracket + 2 >= end or byte_at(data, start) <= SPACE:
        return False
    sign = byte_at(data, bracket - 5)
    has_offset = (sign == PLUS or sign == DASH) and skip_digits(data, bracket - 4, end) == bracket
    return has_offset and byte_at(data, bracket + 2) == QUOTE


@kernel
def _frame(
    data: Bytes, position: int, stop: int, filled: int, final: bool,
    starts: Integers, ends: Integers,
    newline: int, max_prefix_words: int, has_detail_lines: bool, is_verbatim: bool,
    is_skipping: bool,
) -> tuple[int, int, bool]:  # fmt: skip
    """Find records as a Framer does, and also return whether lines are still being skipped."""
    count, opened = 0, -1  # The record that is not finished yet begins at `opened`.
    while position < filled and (opened >= 0 or (position < stop and count < len(starts))):
        line_end = find(data, position, filled, newline)
        start = record_start(data, position, line_end)
        is_complete = line_end < filled or final
        if not is_complete and line_end - start < MAX_HEADER_BYTES:
            break
        is_header = not has_detail_lines and begins_with_iso_time(data, start, line_end)
        if not is_header:
            _, time_end, _, _, kind, _ = find_header(
                data, start, line_end, max_prefix_words, has_detail_lines
            )
            is_header = time_end >= 0 and not (has_detail_lines and kind == DETAIL)
        if is_header or _is_request(data, start, line_end):
            count, opened, is_skipping = count + (opened >= 0), -1, False
            if position >= stop or count == len(starts):
                break
            opened, starts[count] = position, position if is_verbatim else start
        if not is_complete:
            break
        if not is_skipping and (is_verbatim or not is_blank(data, start, line_end, NEWLINE)):
            ends[count] = line_end if is_verbatim else record_end(data, start, line_end)
            if opened < 0:  # A line before the file's first header stands alone.
                starts[count] = position if is_verbatim else start
                count += 1
        position = min(line_end + 1, filled)
    if opened >= 0 and not final:
        return count, opened, is_skipping
    return count + (opened >= 0), position, is_skipping


@kernel
def _parse(
    data: Bytes, starts: Integers, ends: Integers,
    newline: int, max_prefix_words: int, message_start: int,
    slots: Integers, table: SpanTable, error_codes: Bytes,
) -> None:  # fmt: skip
    needs_text = slots[_MESSAGE] >= 0 or slots[_LOGGER] >= 0
    needs_level = needs_text or slots[_LEVEL] >= 0
    for row in range(len(starts)):
        start, end = starts[row], ends[row]
        line_end = find(data, start, min(end, start + _MAX_DETAIL_BYTES), newline)
        time_start, time_end, level_start, level_end, kind, depth = find_header(
            data, start, line_end, max_prefix_words, needs_level
        )
        if time_end < 0:
            error_codes[row] = IGNORED
            continue
        has_two_lines = False
        if kind == NO_LEVEL and line_end < end and byte_at(data, time_end - 1) == ord("M"):
            # java.util.logging writes AM or PM and the source, and "LEVEL: message" below them.
            colon = find(data, line_end + 1, min(end, line_end + 10), COLON)
            if line_end + 1 < colon < end:
                kind, first = find_level(data, line_end + 1, line_end + 1, colon, end, False)
                has_two_lines = kind == CERTAIN
                if has_two_lines:
                    level_start, level_end, line_end = first, colon, min(colon + 2, end)
        put_span(table, slots[_TIME], row, time_start, time_end)
        put_span(table, slots[_LEVEL], row, level_start, level_end)
        put_span(table, slots[_LINE], row, start, end)
        if needs_text:
            message = after_header(data, max(time_end, level_end), line_end, depth)
            if message_start != AFTER_LEVEL and not has_two_lines:
                message, logger_start, logger_end, after = find_logger(data, message, line_end)
                if message_start == AFTER_LOGGER:
                    put_span(table, slots[_LOGGER], row, logger_start, logger_end)
                    message = after
            put_span(table, slots[_MESSAGE], row, message, end)
