"""This module parses the slow query log of MySQL, MariaDB and Percona Server.

    # Time: 2026-03-01T10:00:05.250000Z
    # User@Host: shop[shop] @ web1 [192.0.2.7]  Id:    12
    # Query_time: 0.250000  Lock_time: 0.000100 Rows_sent: 1  Rows_examined: 5000
    SET timestamp=1772359205;
    SELECT * FROM orders;

Some servers write "# Time" only when it changes, and without a zone. A record therefore begins at
"# User@Host" and has the time of its SET statement, so no record depends on another.
"""

import functools
from collections.abc import Sequence

import numpy as np

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Integers, frozen, inlined, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.classes import dataclass
from sketchmill.input.byte_search import (
    CLOSE_BRACKET,
    COLON,
    EQUALS,
    OPEN_BRACKET,
    SPACE,
    SpanTable,
    find,
    put_span,
    same_bytes,
    skip_blanks,
)
from sketchmill.input.envelopes.copying import Coding, Copier
from sketchmill.input.files.chunks import Chunk, Framer, record_end, record_start
from sketchmill.input.formats import web_fields as web
from sketchmill.input.layout import (
    IGNORED,
    NOT_A_RECORD,
    Field,
    Layout,
    MultilineLayout,
    ParsedChunk,
    TextSample,
    new_span_table,
    pack_strings,
    slots_of,
)
from sketchmill.regexes import lazy_regex

NAME = "mysql-slow"
_RAW_NAMES = ("time", "user", "account_name", "client", "remote_addr", "statement")
_TIME, _USER, _ACCOUNT, _CLIENT, _ADDRESS, _STATEMENT = range(len(_RAW_NAMES))
_HEADER = lazy_regex(rb"# User@Host: [^\r\n]{0,999}+(?:[\r\n]++#[^\r\n]*+)+")
_LABEL = lazy_regex(rb" (\w+): ")
_USER_LINE, _TIME_LINE, _BANNER_END, _USE, _SET, _TIMESTAMP = (
    np.frombuffer(text, np.uint8)
    for text in (b"# User@Host: ", b"# Time: ", b" started with:", b"use ", b"SET ", b"timestamp=")
)
_HASH, _AT, _SEMICOLON = b"#@;"
_REASONS = ('it does not begin with "# User@Host:"', "it ends before its statement")
_NO_HEADER, _NO_STATEMENT = 1, 2


@dataclass(kw_only=True)
class SlowLogLayout(MultilineLayout):
    """A SlowLogLayout parses statements. A label in their headers, as Rows_sent, is a raw name."""

    def framer(self) -> Framer:
        """Return a Framer that joins the lines of each record."""
        return functools.partial(self._frame, np.array([self._is_within_record], np.int64))

    def verbatim_framer(self) -> Framer:
        return self.framer()

    def parse(self, chunk: Chunk, raw_names: Sequence[str]) -> ParsedChunk:
        """Find the values of these raw names in each of the chunk's records."""
        table, error_codes = new_span_table(chunk, raw_names)
        names = slots_of(_RAW_NAMES, raw_names), *pack_strings([*map(str.encode, raw_names)])
        _parse(chunk.data, chunk.starts, chunk.ends, self.newline, *names, table, error_codes)
        return ParsedChunk.of(chunk, error_codes, raw_names, table)

    def _frame(
        self, is_skipping: Integers, data: Bytes, position: int, stop: int, filled: int,
        final: bool, starts: Integers, ends: Integers,
    ) -> tuple[int, int]:  # fmt: skip
        return _frame(data, position, stop, filled, final, starts, ends, self.newline, is_skipping)


def score(sample: TextSample) -> float:
    """Return 1 if the sample has the banner or the headers of a slow query log, and else 0."""
    has_header = any(line.startswith("# Query_time: ") for line in sample.lines)
    # The general query log has the same banner, but other lines follow it there.
    is_idle = sample.lines[0].endswith(" started with:") and sample.lines[-1].endswith(" Argument")
    return float(is_idle or (has_header and _HEADER.search(sample.data) is not None))


def layout(sample: TextSample) -> Layout:
    """Return the layout of a slow query log, with a field for each label in its first headers."""
    fields = {name: Field.of(name) for name in _RAW_NAMES}
    fields["latency"] = web.duration("Query_time", web.SECONDS)
    # A pattern is made from a message's first line, which in SQL may be just "SELECT".
    fields["message"] = Field.of("statement", _on_one_line)
    for label in map(bytes.decode, _LABEL.findall(b"".join(_HEADER.findall(sample.data)))):
        is_duration = label.endswith("_time")
        fields[label.lower()] = web.duration(label, web.SECONDS) if is_duration else Field.of(label)
    return SlowLogLayout(format=NAME, fields=fields, reasons=_REASONS)


def _on_one_line(statements: Spans) -> Spans:
    flat = Copier().copy(statements, Coding.FLATTENED)
    return Spans(frozen(flat.data), flat.starts, flat.ends)


@inlined
def _begins_with(data: Bytes, start: int, end: int, text: Bytes) -> bool:
    return start + len(text) <= end and same_bytes(data, start, text, 0, len(text))


@inlined
def _is_banner(data: Bytes, start: int, end: int) -> bool:
    """Return whether this is the first of the lines that a server writes as it opens the log."""
    while end > start and byte_at(data, end - 1) <= SPACE:
        end -= 1
    ending = end - len(_BANNER_END)
    return ending > start and _begins_with(data, ending, end, _BANNER_END)


@kernel
def _frame(
    data: Bytes, position: int, stop: int, filled: int, final: bool,
    starts: Integers, ends: Integers, newline: int, is_skipping: Integers,
) -> tuple[int, int]:  # fmt: skip
    """Find records as a Framer does. A "# Time" line and a banner are rows too."""
    count, opened = 0, -1  # The row that is not finished yet begins at `opened`.
    while position < filled:
        end = find(data, position, filled, newline)
        if end == filled and not final:
            break
        start = record_start(data, position, end)
        is_first = (
            _begins_with(data, start, end, _USER_LINE)
            or _begins_with(data, start, end, _TIME_LINE)
            or _is_banner(data, start, end)
        )
        if is_first or opened < 0:
            count, opened = count + (opened >= 0), -1
            if position >= stop or count == len(starts):
                break
            is_skipping[0] &= not is_first
            if not is_skipping[0] and record_end(data, start, end) > start:
                opened, starts[count] = position, start
        if opened >= 0:
            ends[count] = record_end(data, start, end)
        position = min(end + 1, filled)
    if opened >= 0 and not final:
        return count, opened
    return count + (opened >= 0), position


@inlined
def _parse_account(
    data: Bytes, start: int, end: int, slots: Integers, table: SpanTable, row: int
) -> None:
    """Record the parts of "shop[shop] @ web1 [192.0.2.7]", which may lack the host or address."""
    user = find(data, start, end, OPEN_BRACKET)
    user_end = find(data, user, end, CLOSE_BRACKET)
    put_span(table, slots[_ACCOUNT], row, start, user)
    put_span(table, slots[_USER], row, min(user + 1, user_end), user_end)
    host = min(find(data, user_end, end, _AT) + 2, end)
    host_end = find(data, host, end, SPACE)
    address = min(find(data, host, end, OPEN_BRACKET) + 1, end)
    address_end = find(data, address, end, CLOSE_BRACKET)
    put_span(table, slots[_ADDRESS], row, address, address_end)
    if host == host_end:
        host, host_end = address, address_end
    put_span(table, slots[_CLIENT], row, host, host_end)


@inlined
def _parse_labels(
    data: Bytes, position: int, end: int, names: Bytes, offsets: Integers, table: SpanTable,
    row: int,
) -> None:  # fmt: skip
    """Record the wanted values of a line such as "# Thread_id: 12  Schema:   QC_hit: No"."""
    slot = -1
    while position < end:
        word = skip_blanks(data, position, end)
        position = find(data, word, end, SPACE)
        if position == word or byte_at(data, position - 1) != COLON:
            put_span(table, slot, row, word, position)
            slot = -1
            continue
        slot, length = -1, position - 1 - word
        for index in range(len(offsets) - 1):
            is_as_long = offsets[index + 1] - offsets[index] == length
            if is_as_long and same_bytes(data, word, names, offsets[index], length):
                slot = index


@kernel
def _parse(
    data: Bytes, starts: Integers, ends: Integers, newline: int, slots: Integers, names: Bytes,
    offsets: Integers, table: SpanTable, error_codes: Bytes,
) -> None:  # fmt: skip
    for row in range(len(starts)):
        position, end = starts[row], ends[row]
        line_end = find(data, position, end, newline)
        if not _begins_with(data, position, end, _USER_LINE):
            error_codes[row] = IGNORED if _is_banner(data, position, line_end) else _NO_HEADER
            if line_end == end and _begins_with(data, position, end, _TIME_LINE):
                error_codes[row] = NOT_A_RECORD
            continue
        _parse_account(data, position + len(_USER_LINE), line_end, slots, table, row)
        error_codes[row] = _NO_STATEMENT
        while position < end:
            line_end = find(data, position, end, newline)
            if byte_at(data, position) == _HASH:
                labels_end = record_end(data, position, line_end)
                _parse_labels(data, position, labels_end, names, offsets, table, row)
            elif _begins_with(data, position, end, _SET):
                # Other variables, such as insert_id, may precede the time.
                time = time_end = find(data, position, line_end, _SEMICOLON)
                while time > position and byte_at(data, time - 1) != EQUALS:
                    time -= 1
                if time - len(_TIMESTAMP) > position and _begins_with(
                    data, time - len(_TIMESTAMP), end, _TIMESTAMP
                ):
                    put_span(table, slots[_TIME], row, time, time_end)
                    position = line_end + 1
                break
            elif not _begins_with(data, position, end, _USE):
                break
            position = line_end + 1
        if position < end:
            error_codes[row] = 0
            put_span(table, slots[_STATEMENT], row, position, end)
