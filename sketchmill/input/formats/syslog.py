"""This module parses syslog lines as RFC 3164 and RFC 5424 define them.

    <34>Mar  1 10:00:00 host program[pid]: message
    <34>1 2026-03-01T10:00:00Z host program pid message_id [structured data] message

The first form may have an ISO 8601 time instead, as in the files of rsyslog. BusyBox writes a
facility and a level, such as daemon.info, before the program. journalctl indents the further lines
of a message, and has notes such as "-- Boot ... --" between the records.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from sketches._core.jit.compiled import Bytes, Integers, inlined, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.classes import dataclass
from sketchmill.input.byte_search import (
    CLOSE_BRACKET,
    COLON,
    DASH,
    DOT,
    OPEN_BRACKET,
    QUOTE,
    SPACE,
    TAB,
    SpanTable,
    find,
    find_either,
    find_quote,
    is_digit,
    put_span,
    same_bytes,
    skip_blanks,
    skip_digits,
)
from sketchmill.input.detect.applications import year_notices, zone_notices
from sketchmill.input.detect.vocabulary import COMMON_LEVELS, LEVELS
from sketchmill.input.files.chunks import Chunk, record_start
from sketchmill.input.formats.application.header import HeaderStyle
from sketchmill.input.formats.application.records import HeaderLayout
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
from sketchmill.input.values.calendar import is_letter, month_of, read_digits, read_word, word_code
from sketchmill.regexes import lazy_regex

_RAW_NAMES = (
    "time",
    "host",
    "program",
    "pid",
    "message_id",
    "structured_data",
    "message",
    "priority",
    "facility",
    "level",
)
(_TIME, _HOST, _PROGRAM, _PID, _MESSAGE_ID, _DATA, _MESSAGE, _PRIORITY, _FACILITY,
 _LEVEL) = range(len(_RAW_NAMES))  # fmt: skip
# An application log may have a level or a bracket where syslog has its host or its program.
_CAPITALS = "|".join(LEVELS).upper()
_NOT_HOST = rf"(?![\[(|<\x1b]|({_CAPITALS}|(?i:{'|'.join(COMMON_LEVELS)}))[:\s])"
_NOT_PROGRAM = rf"(?!({_CAPITALS}|LOG):)"
_YEARLESS_TIME = r"(<\d{1,3}>)?[A-Z][a-z]{2} +\d\d? \d\d:\d\d:\d\d\S* "
_YEAR = r"(?:UTC |GMT )?(?:19|20)\d\d:? "
_UTC, _GMT = word_code("utc"), word_code("gmt")
_LINE = lazy_regex(
    rf"<\d{{1,3}}>1 (\S+ ){{5}}[-\[]|{_YEARLESS_TIME}(?:{_YEAR})?+{_NOT_HOST}\S|"
    rf"(<\d{{1,3}}>)?\d{{4}}-\d\d-\d\dT\d\d:\S+ {_NOT_HOST}\S+ "
    rf"([a-z0-9]+\.[a-z]+ )?{_NOT_PROGRAM}(\S+:( |$)|[^\s\[]+\[\d+\]|"
    rf"(?:{_NOT_HOST}[^\s\[:]+ ){{1,4}}{_NOT_HOST}[^\s\[:]+\[\d+\]: )"
)
SIGNATURES = (rf"{_YEARLESS_TIME}\S+ [^\s:]+: ",)
# These are the severities of the syslog protocol, in the spellings of its daemons.
_LEVEL_NAMES = "emerg panic alert crit err error warn warning notice info debug"
_FACILITY_NAMES = "kern user mail daemon auth syslog lpr news uucp cron ftp local"
_WITH_LEVEL = lazy_regex(
    rf".*?:\d\d:\d\d\S* (\S+ )?({_FACILITY_NAMES.replace(' ', '|')})\w*"
    rf"\.({_LEVEL_NAMES.replace(' ', '|')}) "
)
_LEVELS, _FACILITIES = (
    np.array([word_code(name[:3]) for name in names.split()])
    for names in (_LEVEL_NAMES, _FACILITY_NAMES)
)
_JOURNAL = lazy_regex(rb"\n(?: {8,}\S|\tat |-- (?:Boot|Reboot|Logs|Journal) )")
_MAX_PROGRAM_WORDS = 5
_REPEATED = np.frombuffer(b"last message repeated ", np.uint8)
_REPEATED_NOTICE = (
    'a line that says "message repeated N times" counts as one record, so the counts are too low; '
    "turn off RepeatedMsgReduction in rsyslog to log each message"
)


class SyslogLayout(Layout):
    """A SyslogLayout parses syslog lines. A file may mix the two forms."""

    def parse(self, chunk: Chunk, raw_names: Sequence[str]) -> ParsedChunk:
        """Find the values of these raw names in each of the chunk's lines."""
        table, error_codes = new_span_table(chunk, raw_names)
        repeats = _parse(
            chunk.data,
            chunk.starts,
            chunk.ends,
            slots_of(_RAW_NAMES, raw_names),
            table,
            error_codes,
        )
        parsed = ParsedChunk.of(chunk, error_codes, raw_names, table)
        return parsed._replace(notices=(_REPEATED_NOTICE,)) if repeats else parsed


@dataclass(kw_only=True)
class JournalLayout(SyslogLayout, HeaderLayout):
    """A JournalLayout parses syslog records whose messages may go on in indented lines."""


def score(sample: TextSample) -> float:
    """Return the fraction of the sample's lines that have a syslog header, apart from notes."""
    lines = [line for line in sample.lines if not (line[:3] == "-- " and line[-3:] == " --")]
    return sample._replace(lines=lines).share_matching(_LINE)


def layout(sample: TextSample) -> Layout:
    """Return the layout for a syslog file."""
    notices = []
    if sample.share_matching(re.compile(f"{_YEARLESS_TIME}(?!{_YEAR})")):
        notices = year_notices(sample)
    if sample.share_matching(re.compile(_YEARLESS_TIME)):
        notices += zone_notices(sample)
    # Joining lines takes time, so other files only ignore an indented line, and say so.
    build: Callable[..., Layout] = SyslogLayout
    if _JOURNAL.search(b"\n" + sample.data):
        build = partial(
            JournalLayout, style=HeaderStyle(is_indented=True), first_record=sample.offset
        )
    return build(
        format="syslog",
        fields=raw_fields(_RAW_NAMES[: None if sample.share_matching(_WITH_LEVEL) else _FACILITY]),
        notices=tuple(("time", notice) for notice in notices),
        reasons=["it does not begin with a syslog time and host"],
        dash_is_missing=True,
    )


@inlined
def _parse_rfc5424(
    data: Bytes, position: int, end: int, slots: Integers, table: SpanTable, row: int
) -> int:
    """Record the fields after the version number, and return where the message begins, or -1."""
    for index in range(_TIME, _DATA):
        word_end = find(data, position, end, SPACE)
        put_span(table, slots[index], row, min(position, end), word_end)
        position = word_end + 1
    if position >= end:
        return -1
    start = position
    position += byte_at(data, position) == DASH
    while position < end and byte_at(data, position) == OPEN_BRACKET:
        position = find_either(data, position, end, QUOTE, CLOSE_BRACKET)
        while position < end and byte_at(data, position) == QUOTE:
            position = find_quote(data, position + 1, end)
            position = find_either(data, position + 1, end, QUOTE, CLOSE_BRACKET)
        position += 1
    if position == start or position > end:
        return -1
    put_span(table, slots[_DATA], row, start, position)
    return record_start(data, min(position + 1, end), end)


@inlined
def _is_among(code: int, codes: Integers) -> bool:
    found = False
    for index in range(len(codes)):
        found |= codes[index] == code
    return found


@inlined
def _level_dot(data: Bytes, start: int, stop: int) -> int:
    """Return the position of the dot if the word is a facility and a level, and otherwise -1."""
    facility, dot = read_word(data, start, stop)
    dot = skip_digits(data, dot, stop)
    if dot == stop or byte_at(data, dot) != DOT or not _is_among(facility, _FACILITIES):
        return -1
    level, after = read_word(data, dot + 1, stop)
    return dot if after == stop and _is_among(level, _LEVELS) else -1


@inlined
def _spaced_name_end(data: Bytes, tag: int, end: int) -> int:
    """Return the end of a tag of several words, such as "Google Chrome[12]:", or else -1.

    Without a pid the words could begin a message, so each must have a capital or a digit first.
    """
    word, is_title = tag, True
    for count in range(_MAX_PROGRAM_WORDS):
        stop = find(data, word, end, SPACE)
        if stop == word:
            break
        first, bracket = byte_at(data, word), find(data, word, stop, OPEN_BRACKET)
        is_title &= ord("A") <= first <= ord("Z") or (count > 0 and is_digit(first))
        colon = find(data, word, stop, COLON)
        if bracket < colon:
            closed = skip_digits(data, bracket + 1, stop)
            has_pid = closed > bracket + 1 and byte_at(data, closed) == CLOSE_BRACKET
            return stop if has_pid and bracket > word and closed + 2 >= stop else -1
        if colon < stop or stop == end:
            return stop if is_title and colon == stop - 1 and count < 3 else -1
        word = stop + 1
    return -1


@inlined
def _parse_tag(data: Bytes, tag: int, end: int, slots: Integers, table: SpanTable, row: int) -> int:
    """Record the program and its pid, if the line has them, and return where the message begins.

    The colon after a pid and the space after a colon are both optional.
    """
    tag_end = find(data, tag, end, SPACE)
    name_end = find(data, tag, tag_end, OPEN_BRACKET)
    if name_end == tag_end and find(data, tag, tag_end, COLON) == tag_end:
        tag_end = max(tag_end, _spaced_name_end(data, tag, end))
        name_end = find(data, tag, tag_end, OPEN_BRACKET)
    if tag_end > tag and byte_at(data, tag_end - 1) == COLON:
        name_end, after = min(name_end, tag_end - 1), tag_end
        if name_end < tag_end - 2 and byte_at(data, tag_end - 2) == CLOSE_BRACKET:
            put_span(table, slots[_PID], row, name_end + 1, tag_end - 2)
            put_span(table, slots[_PROGRAM], row, tag, name_end)
            return min(after + 1, end)
    pid_end = skip_digits(data, name_end + 1, tag_end)
    if tag < name_end < pid_end - 1 < tag_end - 1 and byte_at(data, pid_end) == CLOSE_BRACKET:
        put_span(table, slots[_PID], row, name_end + 1, pid_end)
        after = pid_end + 1 + (pid_end + 1 < end and byte_at(data, pid_end + 1) == COLON)
    elif tag_end > tag and byte_at(data, tag_end - 1) == COLON:
        after = tag_end
    else:
        name_end = find(data, tag, tag_end, COLON)
        after = name_end + 1
        # A message may also begin with a URL, an address or a time.
        is_name = name_end < tag_end and is_letter(byte_at(data, tag))
        if not is_name or not is_letter(byte_at(data, after)):
            return tag
    put_span(table, slots[_PROGRAM], row, tag, name_end)
    return after + (after < end and byte_at(data, after) == SPACE)


@inlined
def _parse_rfc3164(
    data: Bytes, start: int, end: int, slots: Integers, table: SpanTable, row: int
) -> int:
    """Record the fields after the priority, and return where the message begins, or -1."""
    code, position = read_word(data, start, end)
    if position == start + 3 and month_of(code):
        day = skip_blanks(data, position, end)
        clock = skip_digits(data, day, end) + 1
        valid = day > position and clock > day + 1 and byte_at(data, clock - 1) == SPACE
    else:
        clock = start + len("2026-03-01T")
        valid = skip_digits(data, start, end) == start + 4 and byte_at(data, start + 4) == DASH
    time_end = find(data, clock, end, SPACE)
    if not (valid and clock + 8 <= time_end < end and byte_at(data, clock + 2) == COLON):
        return -1
    word = digits = time_end + 1
    if code and time_end + 5 < end and byte_at(data, word + 3) == SPACE:
        zone, _ = read_word(data, word, word + 3)
        digits += 4 * (zone == _UTC or zone == _GMT)
    if code and is_digit(byte_at(data, digits)):
        year, year_end = read_digits(data, digits, min(digits + 5, end))
        after = year_end + (byte_at(data, year_end) == COLON)
        if 1970 <= year < 2100 and after < end and byte_at(data, after) == SPACE:
            time_end, word = year_end, after + 1
    put_span(table, slots[_TIME], row, start, time_end)
    word_end = find(data, word, end, SPACE)
    # Messages from a local socket have no host, so the first word may be the tag.
    bracket = find(data, word, word_end, OPEN_BRACKET)
    is_tag = byte_at(data, word_end - 1) == COLON or word < bracket < word_end
    if not is_tag and _level_dot(data, word, word_end) < 0:
        put_span(table, slots[_HOST], row, word, word_end)
        word = min(word_end + 1, end)
        word_end = find(data, word, end, SPACE)
    dot = _level_dot(data, word, word_end)
    if dot >= 0:
        put_span(table, slots[_FACILITY], row, word, dot)
        put_span(table, slots[_LEVEL], row, dot + 1, word_end)
        word = min(word_end + 1, end)
    return _parse_tag(data, word, end, slots, table, row)


@inlined
def _is_repeat(data: Bytes, message: int, end: int) -> bool:
    """Return whether a message stands for several, because the daemon has left out repeats."""
    first = message + (message < end and byte_at(data, message) == SPACE)
    skipped = 0 if first < end and byte_at(data, first) == ord("l") else len("last ")
    length = len(_REPEATED) - skipped
    return first + length < end and same_bytes(data, first, _REPEATED, skipped, length)


@inlined
def _is_dashes(data: Bytes, position: int) -> bool:
    return byte_at(data, position) == DASH and byte_at(data, position + 1) == DASH


@kernel
def _parse(
    data: Bytes,
    starts: Integers,
    ends: Integers,
    slots: Integers,
    table: SpanTable,
    error_codes: Bytes,
) -> int:
    """Fill the table and the error codes, and return the number of lines that report repeats."""
    repeats = 0
    for row in range(len(starts)):
        position, end = starts[row], ends[row]
        if byte_at(data, position) == ord("<") and is_digit(byte_at(data, position + 1)):
            digits_end = skip_digits(data, position + 1, min(position + 4, end))
            if digits_end < end and byte_at(data, digits_end) == ord(">"):
                put_span(table, slots[_PRIORITY], row, position + 1, digits_end)
                position = digits_end + 1
        if byte_at(data, position) == ord("1") and byte_at(data, position + 1) == SPACE:
            message = _parse_rfc5424(data, position + 2, end, slots, table, row)
        else:
            message = _parse_rfc3164(data, position, end, slots, table, row)
        error_codes[row] = message < 0
        if message >= 0:
            put_span(table, slots[_MESSAGE], row, message, end)
            repeats += _is_repeat(data, message, end)
        elif byte_at(data, starts[row]) == SPACE or byte_at(data, starts[row]) == TAB:
            error_codes[row] = IGNORED
        elif _is_dashes(data, starts[row]) and end > starts[row] + 5 and _is_dashes(data, end - 2):
            error_codes[row] = NOT_A_RECORD
    return repeats
