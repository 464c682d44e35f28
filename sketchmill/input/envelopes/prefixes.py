"""These envelopes are what tools add when they print logs: prefixes, and colour codes.

    2026-03-01T10:00:00.125Z content      docker logs -t, kubectl logs --timestamps
    2026-03-01T10:00:00.125000+00:00 stream content      aws logs tail
    web-1  | content                      docker compose logs
    [pod/web-5d9c/nginx] content          kubectl logs --prefix
    access.log:17:content                 grep -n, in several files

A line without the prefix is all content, because such tools also print lines of their own.
"""

import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from sketches._core.jit.compiled import Bytes, Integers, inlined, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.classes import dataclass
from sketchmill.input.byte_search import (
    CLOSE_BRACKET,
    COLON,
    COMMA,
    DASH,
    DOT,
    OPEN_BRACKET,
    PLUS,
    SLASH,
    SPACE,
    TAB,
    SpanTable,
    find,
    find_either,
    is_digit,
    put_span,
    same_bytes,
    skip_blanks,
    skip_digits,
)
from sketchmill.input.detect.vocabulary import LEVELS
from sketchmill.input.envelopes.base import Contents, Envelope
from sketchmill.input.envelopes.copying import Coding
from sketchmill.input.files.chunks import Chunk
from sketchmill.input.layout import ParsedChunk, TextSample, new_span_table, raw_fields, slots_of
from sketchmill.regexes import lazy_regex

TIME_PREFIX, COLOURS = "time-prefix", "colours"
_TIME, _COMPOSE, _KUBECTL, _FILE, _FILE_AND_NUMBER, _NUMBER, _STREAM = range(7)
_POD = np.frombuffer(b"[pod/", np.uint8)
_TIME_LINE = re.compile(r"\[?\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d[\d.,:+Z-]*\]?:?([ \t]|$)")
# CloudWatch keeps milliseconds, which the tool prints as microseconds. Syslog has a host in the
# place of the stream, so the stream must be named as AWS names it, or be followed by a record.
_AWS_TIME = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{3}000)?\+00:00 "
_AWS_LINE = lazy_regex(
    _AWS_TIME + r"(\d{4}/\d\d/\d\d/\S+|([\w.-]+/){2}[\da-f-]{32,36}|(i|eni)-[\da-f]{8,}\S*)( |$)"
)
_LIKELY_AWS_LINE = lazy_regex(
    _AWS_TIME + rf"(?<=000\+00:00 )(?!(?i:{'|'.join(LEVELS)}) )[\w./-]*[A-Za-z][\w./-]* "
    r"(\{|\[?\d\S*[-./:]|\w+=)"
)
_COMPOSE_LINE = re.compile(r"[A-Za-z][\w.-]* +\|( |$)")
_KUBECTL_LINE = re.compile(r"\[pod/[^ /\]]+/[^ /\]]+\]( |$)")
# A host with a port looks much the same, as in "blog.example.com:443 ".
_GREP_LINE = re.compile(
    r"(?=[^\s:]*(/|[._-]log\b|\.(txt|jsonl?|out|err)\b|syslog|messages))[\w./@+~=-]+:(?!\d+ |//)"
)
_NUMBERED_LINE = re.compile(r"(\d*[^\s:\d][^\s:]*:)?([1-9]\d*):")
_IPV6_START = lazy_regex(r"[\da-f]{4}:")
_COLOUR = re.compile(rb"\x1b\[[0-9:;]*[mK]")
# Werkzeug, which has this form of time, colours only the requests whose status is not 200.
_WERKZEUG_TIME = re.compile(rb' - - \[\d\d/\w{3}/\d{4} \d\d:\d\d:\d\d\] "')


@dataclass(kw_only=True)
class PrefixEnvelope(Envelope):
    """A PrefixEnvelope is a few words before each line."""

    kind: int

    def open(self, chunk: Chunk, raw_names: Sequence[str]) -> Contents:
        """Find where each line's prefix ends, and the values in it."""
        table, error_codes = new_span_table(chunk, raw_names)
        starts, slots = np.empty_like(chunk.starts), slots_of(self.fields, raw_names)
        _open(chunk.data, chunk.starts, chunk.ends, self.kind, slots, table, starts)
        return Contents(starts, chunk.ends, ParsedChunk.of(chunk, error_codes, raw_names, table))


class ColourEnvelope(Envelope):
    """A ColourEnvelope is the colour codes of a terminal, anywhere in a line."""

    def open(self, chunk: Chunk, raw_names: Sequence[str]) -> Contents:
        """Return the whole lines, whose codes are dropped as they are copied."""
        table, error_codes = new_span_table(chunk, ())
        return Contents(chunk.starts, chunk.ends, ParsedChunk.of(chunk, error_codes, (), table))


def candidates(sample: TextSample) -> Iterator[Envelope]:
    """Yield the envelopes that most of the sample's lines seem to have."""
    if _COLOUR.search(sample.data) or _WERKZEUG_TIME.search(sample.data, 0, 4096):
        yield ColourEnvelope(name=COLOURS, coding=Coding.COLOURED)
    if sample.mostly_matches(_KUBECTL_LINE):
        fields = raw_fields(["pod", "container"])
        yield PrefixEnvelope(
            name="kubectl", kind=_KUBECTL, fields=fields, writer_name="container", is_certain=True
        )
    if sample.mostly_matches(_COMPOSE_LINE):
        fields = raw_fields(["container"])
        yield PrefixEnvelope(name="compose", kind=_COMPOSE, fields=fields, writer_name="container")
    if stamped := [line for line in sample.lines if "+00:00 " in line[:33]]:
        # Only the first line of an event has the prefix, so stack traces do not count.
        events = sample._replace(lines=stamped) if stamped[0] == sample.lines[0] else sample
        is_certain = events.mostly_matches(_AWS_LINE)
        if is_certain or events.mostly_matches(_LIKELY_AWS_LINE):
            fields = raw_fields(["time", "stream"])
            yield PrefixEnvelope(
                name="aws-logs", kind=_STREAM, fields=fields, is_certain=is_certain
            )
    if sample.mostly_matches(_TIME_LINE):
        yield PrefixEnvelope(name=TIME_PREFIX, kind=_TIME, fields=raw_fields(["time"]))
    is_numbered = _has_line_numbers(sample)
    if sample.mostly_matches(_GREP_LINE) or (is_numbered and not sample.lines[0][0].isdigit()):
        fields = raw_fields(["file", "line_number"][: 1 + is_numbered])
        yield PrefixEnvelope(name="grep", kind=_FILE + is_numbered, fields=fields)
    elif is_numbered and len(sample.lines) > 1:
        yield PrefixEnvelope(name="grep", kind=_NUMBER, fields=raw_fields(["line_number"]))


def _has_line_numbers(sample: TextSample) -> bool:
    """Return whether the lines have rising numbers, unlike the first groups of IPv6 addresses."""
    # In 2026-03-01T10:33:05Z, the minute would pass for the number of a line.
    if not sample.mostly_matches(_NUMBERED_LINE) or sample.mostly_matches(_TIME_LINE):
        return False
    found = [match for line in sample.lines if (match := _NUMBERED_LINE.match(line))]
    pairs = [(one, later) for one, later in itertools.pairwise(found) if one[1] == later[1]]
    if not pairs:
        numbers = (match[2] for match in found if not _IPV6_START.match(match[0]))
        return any(len(number) != len("2001") for number in numbers)
    return all((len(one[2]), one[2]) < (len(later[2]), later[2]) for one, later in pairs)


@inlined
def _after_time(
    data: Bytes, start: int, end: int, slots: Integers, table: SpanTable, row: int
) -> int:
    first = start + (byte_at(data, start) == OPEN_BRACKET)
    position = first + len("2026-03-01T10:00:00")
    if position > end or skip_digits(data, first, end) != first + 4:
        return start
    if byte_at(data, first + 4) != DASH or byte_at(data, first + 13) != COLON:
        return start
    while position < end:
        byte = byte_at(data, position)
        is_mark = byte == DOT or byte == COMMA or byte == PLUS or byte == DASH or byte == COLON
        if not (is_digit(byte) or is_mark or byte == ord("Z")):
            break
        position += 1
    time_end = position - (byte_at(data, position - 1) == COLON)
    position += position < end and byte_at(data, position) == CLOSE_BRACKET
    position += position < end and byte_at(data, position) == COLON
    if position < end and byte_at(data, position) != SPACE and byte_at(data, position) != TAB:
        return start
    put_span(table, slots[0], row, first, time_end)
    return min(position + 1, end)


@inlined
def _after_container(
    data: Bytes, start: int, end: int, slots: Integers, table: SpanTable, row: int
) -> int:
    name_end = find(data, start, end, SPACE)
    bar = skip_blanks(data, name_end, end)
    if bar == end or byte_at(data, bar) != ord("|"):
        return start
    put_span(table, slots[0], row, start, name_end)
    return bar + 1 + (bar + 1 < end and byte_at(data, bar + 1) == SPACE)


@inlined
def _after_pod(
    data: Bytes, start: int, end: int, slots: Integers, table: SpanTable, row: int
) -> int:
    name, closed = start + len(_POD), find(data, start, end, CLOSE_BRACKET)
    slash = find(data, name, closed, SLASH)
    if closed == end or slash >= closed or not same_bytes(data, start, _POD, 0, len(_POD)):
        return start
    put_span(table, slots[0], row, name, slash)
    put_span(table, slots[1], row, slash + 1, closed)
    return min(closed + 2, end)


@inlined
def _after_file(data: Bytes, start: int, end: int, slot: int, table: SpanTable, row: int) -> int:
    colon = find_either(data, start, end, COLON, SPACE)
    if colon == end or byte_at(data, colon) != COLON:
        return start
    put_span(table, slot, row, start, colon)
    return colon + 1


@inlined
def _after_number(data: Bytes, start: int, end: int, slot: int, table: SpanTable, row: int) -> int:
    colon = skip_digits(data, start, end)
    if colon == start or colon == end or byte_at(data, colon) != COLON:
        return start
    put_span(table, slot, row, start, colon)
    return colon + 1


@kernel
def _open(
    data: Bytes, starts: Integers, ends: Integers, kind: int, slots: Integers, table: SpanTable,
    contents: Integers,
) -> None:  # fmt: skip
    for row in range(len(starts)):
        position, end = starts[row], ends[row]
        if kind == _TIME or kind == _STREAM:
            position = _after_time(data, position, end, slots, table, row)
            if kind == _STREAM and position > starts[row]:
                stream_end = find(data, position, end, SPACE)
                put_span(table, slots[1], row, position, stream_end)
                position = min(stream_end + 1, end)
        elif kind == _COMPOSE:
            position = _after_container(data, position, end, slots, table, row)
        elif kind == _KUBECTL:
            position = _after_pod(data, position, end, slots, table, row)
        else:
            if kind != _NUMBER:
                position = _after_file(data, position, end, slots[0], table, row)
            if kind != _FILE:
                position = _after_number(data, position, end, slots[len(slots) - 1], table, row)
        contents[row] = position
