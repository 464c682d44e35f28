"""This module cuts an application log into records, and finds their fields.

A record is a line with a header and all following lines without one. Whether a line has a header
depends on that line alone, so a split finds its first record by skipping the lines that have none.
"""

from collections.abc import Callable, Sequence

import numpy as np

from sketches._core.jit.compiled import Bytes, Integers, inlined, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.classes import dataclass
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
    find_either,
    put_span,
    skip_digits,
)
from sketchmill.input.detect.samples import parse_bytes
from sketchmill.input.files.chunks import (
    Chunk,
    Framer,
    is_blank,
    record_end,
    record_start,
)
from sketchmill.input.files.source import RECORD_LIMIT
from sketchmill.input.formats.application.header import (
    AFTER_LEVEL,
    AFTER_LOGGER,
    CERTAIN,
    DETAIL,
    HAS_DETAIL_LINES,
    IS_INDENTED,
    MAX_HEADER_BYTES,
    MESSAGE_START,
    NO_LEVEL,
    HeaderStyle,
    after_header,
    find_header,
    find_level,
    find_logger,
)
from sketchmill.input.formats.application.json_records import (
    LEVEL_KEYS,
    MAX_SEARCHED_BYTES,
    MESSAGE_KEYS,
    TIME_KEYS,
    begins_object,
    find_member,
    is_json_record,
)
from sketchmill.input.formats.escapes import unescape
from sketchmill.input.layout import IGNORED, MultilineLayout, ParsedChunk, new_span_table, slots_of
from sketchmill.input.values.inferred_times import begins_with_iso_time

RAW_NAMES = ("time", "level", "logger", "message", "line")
_TIME, _LEVEL, _LOGGER, _MESSAGE, _LINE = range(len(RAW_NAMES))
_MAX_DETAIL_BYTES = 1024
# Few stack traces are this long, so the file has more likely changed its format.
_LONG_RECORD_BYTES = 128 << 10
_ANY_HEADER = b"2000-01-01 00:00:00 INFO"


@dataclass(kw_only=True)
class HeaderLayout(MultilineLayout):
    """A HeaderLayout begins a record at each line that has a header in its style."""

    style: HeaderStyle

    def framer(self) -> Framer:
        """Return a Framer that joins each header line with its continuation lines."""
        return _RecordFramer(self, self._is_within_record, is_verbatim=False)

    def verbatim_framer(self) -> Framer:
        """Return a Framer that also keeps the blank lines at the end of a record."""
        return _RecordFramer(self, self._is_within_record, is_verbatim=True)


@dataclass(kw_only=True)
class ApplicationLayout(HeaderLayout):
    """An ApplicationLayout parses records whose headers have a time, a level or both."""

    has_levels: bool = True
    """This is false if none of the file's first records has a level."""

    @property
    def level_field(self) -> str | None:
        """Return "level" if the first records have one."""
        return "level" if self.has_levels and "level" in self.fields else None

    def parse(self, chunk: Chunk, raw_names: Sequence[str]) -> ParsedChunk:
        """Find the values of these raw names in each of the chunk's records."""
        table, error_codes = new_span_table(chunk, raw_names)
        slots, rests = slots_of(RAW_NAMES, raw_names), np.empty_like(chunk.ends)
        settings = chunk.scratch, self.newline, self.style.array
        _parse(chunk.data, chunk.starts, chunk.ends, *settings, slots, table, error_codes, rests)
        parsed = ParsedChunk.of(chunk, error_codes, raw_names, table)
        return parsed._replace(notices=self._notices(chunk, rests))

    def notices_on_resuming(self, read: Callable[[int], bytes]) -> tuple[str, ...]:
        """Judge the first new lines, which are skipped if they continue a counted record."""
        text = _ANY_HEADER + bytes([self.newline]) + read(_LONG_RECORD_BYTES)
        parsed = parse_bytes(self, text, ())
        return parsed.notices if parsed else ()

    def _notices(self, chunk: Chunk, rests: Integers) -> tuple[str, ...]:
        """Return a notice if some continuation lines, which follow `rests`, may be records."""
        if (chunk.ends - chunk.starts).max(initial=0) > _LONG_RECORD_BYTES:
            return (_long_record_notice(),)
        if not (rows := rests < chunk.ends).any():
            return ()
        from sketchmill.input.detect import foreign_lines

        found = foreign_lines.find_foreign_lines(
            chunk.data, rests[rows], chunk.ends[rows], self.newline
        )
        notices = {foreign_lines.RUN: _foreign_lines_notice, foreign_lines.LEVEL: _level_notice}
        return tuple(notice() for bit, notice in notices.items() if found & bit)


def _level_notice() -> str:
    return (
        "a line that begins with a level but lacks this log's header was taken for a part of the "
        f"record before it; if such lines are records too, set {param('pattern')}"
    )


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

    layout: HeaderLayout
    is_skipping: bool
    is_verbatim: bool

    def __call__(
        self, data: Bytes, position: int, stop: int, filled: int, final: bool,
        starts: Integers, ends: Integers,
    ) -> tuple[int, int]:  # fmt: skip
        settings = self.layout.newline, self.layout.style.array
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
    newline: int, style: Integers, is_verbatim: bool, is_skipping: bool,
) -> tuple[int, int, bool]:  # fmt: skip
    """Find records as a Framer does, and also return whether lines are still being skipped."""
    count, opened = 0, -1  # The record that is not finished yet begins at `opened`.
    has_detail_lines, is_indented = style[HAS_DETAIL_LINES] != 0, style[IS_INDENTED] != 0
    while position < filled and (opened >= 0 or (position < stop and count < len(starts))):
        line_end = find(data, position, filled, newline)
        start = record_start(data, position, line_end)
        is_complete = line_end < filled or final
        is_json = begins_object(data, start, line_end)
        if not is_complete and line_end - start < (
            MAX_SEARCHED_BYTES if is_json else MAX_HEADER_BYTES
        ):
            break
        if is_indented:
            is_header = start < line_end and byte_at(data, start) > SPACE
        elif not has_detail_lines and begins_with_iso_time(data, start, line_end):
            is_header = True
        elif is_json:
            is_header = is_json_record(data, start, line_end)
        else:
            _, time_end, _, _, kind, _ = find_header(data, start, line_end, style, has_detail_lines)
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


@inlined
def _parse_json(
    data: Bytes, start: int, end: int, scratch: int, slots: Integers, table: SpanTable, row: int
) -> int:
    """Record the values of a line of JSON, and return the new start of the scratch space."""
    first, last = find_member(data, start, end, TIME_KEYS)
    put_span(table, slots[_TIME], row, first, last)
    first, last = find_member(data, start, end, LEVEL_KEYS)
    put_span(table, slots[_LEVEL], row, first, last)
    first, last = find_member(data, start, end, MESSAGE_KEYS)
    after = unescape(data, first, last, scratch)
    put_span(table, slots[_MESSAGE], row, scratch, after)
    return after


@kernel
def _parse(
    data: Bytes, starts: Integers, ends: Integers, scratch: int, newline: int, style: Integers,
    slots: Integers, table: SpanTable, error_codes: Bytes, rests: Integers,
) -> None:  # fmt: skip
    """Fill the table and the error codes, and write where each header's last line ends to rests."""
    message_start = style[MESSAGE_START]
    needs_text = slots[_MESSAGE] >= 0 or slots[_LOGGER] >= 0
    needs_level = needs_text or slots[_LEVEL] >= 0
    for row in range(len(starts)):
        start, end = starts[row], ends[row]
        rests[row] = find(data, start, end, newline)
        if begins_object(data, start, end) and is_json_record(data, start, rests[row]):
            scratch = _parse_json(data, start, rests[row], scratch, slots, table, row)
            put_span(table, slots[_LINE], row, start, end)
            continue
        line_end = min(rests[row], start + _MAX_DETAIL_BYTES)
        time_start, time_end, level_start, level_end, kind, depth = find_header(
            data, start, line_end, style, needs_level
        )
        if time_end < 0:
            error_codes[row] = IGNORED
            continue
        is_whole = False  # This says that the header has no further parts.
        if kind == NO_LEVEL and line_end < end and byte_at(data, time_end - 1) == ord("M"):
            # java.util.logging writes AM or PM and the source, and "LEVEL: message" below them.
            colon = find(data, line_end + 1, min(end, line_end + 10), COLON)
            if line_end + 1 < colon < end:
                kind, first = find_level(data, line_end + 1, line_end + 1, colon, end, False)
                is_whole = kind == CERTAIN
                if is_whole:
                    level_start, level_end, line_end = first, colon, min(colon + 2, end)
                    rests[row] = find(data, colon, end, newline)
        put_span(table, slots[_TIME], row, time_start, time_end)
        put_span(table, slots[_LEVEL], row, level_start, level_end)
        put_span(table, slots[_LINE], row, start, end)
        if needs_text:
            message = after_header(data, max(time_end, level_end), line_end, depth)
            if level_start == start and time_end == start and byte_at(data, level_end) == COLON:
                # Python's default header is LEVEL:logger: with no spaces.
                colon = find_either(data, level_end + 1, line_end, COLON, SPACE)
                if level_end + 1 < colon < line_end and byte_at(data, colon) == COLON:
                    put_span(table, slots[_LOGGER], row, level_end + 1, colon)
                    message, is_whole = colon + 1, True
            if message_start != AFTER_LEVEL and not is_whole:
                message, logger_start, logger_end, after = find_logger(data, message, line_end)
                if message_start == AFTER_LOGGER:
                    put_span(table, slots[_LOGGER], row, logger_start, logger_end)
                    message = after
            put_span(table, slots[_MESSAGE], row, message, end)
