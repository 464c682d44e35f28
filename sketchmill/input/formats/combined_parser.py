"""This module parses the common, combined and vhost log formats of Apache and nginx.

A file may mix the three, and a line may have any trailing fields:

    [vhost] client ident user [time] "request" status bytes ["referrer" "agent" ... latency]

Each search in a line waits for the one before it. The work is therefore split into passes over the
lines, whose short chains of searches let the processor work on several lines at once.
"""

from collections.abc import Sequence

import numpy as np

from sketches._core.jit.compiled import Bytes, Integers, inlined, kernel
from sketches._core.jit.intrinsics import (
    VECTOR_BYTES,
    byte_at,
    leading_zeros,
    matches,
    trailing_zeros,
    within,
    word_at,
)
from sketchmill.classes import dataclass
from sketchmill.input.byte_search import (
    BACKSLASH,
    CLOSE_BRACKET,
    COMMA,
    DASH,
    DOT,
    OPEN_BRACKET,
    QUOTE,
    SPACE,
    ZERO,
    SpanTable,
    find,
    find_far,
    find_non_digit,
    find_quote,
    is_digit,
    put_span,
)
from sketchmill.input.detect.vocabulary import LogKind
from sketchmill.input.files.chunks import Chunk
from sketchmill.input.formats.web_fields import common_fields
from sketchmill.input.layout import (
    Layout,
    ParsedChunk,
    raw_fields,
    slots_of,
)
from sketchmill.input.values.rewriting import without_quotes

RAW_NAMES = (
    "host", "remote_addr", "ident", "remote_user", "time_local", "request", "status",
    "body_bytes_sent", "http_referer", "http_user_agent", "request_time", "extra",
)  # fmt: skip
(_HOST, _CLIENT, _IDENT, _USER, _TIME, _REQUEST, _STATUS, _BYTES, _REFERRER, _AGENT, _LATENCY,
 _EXTRA) = range(len(RAW_NAMES))  # fmt: skip
_TAIL_NAMES = frozenset(RAW_NAMES[_REFERRER:])
_ALWAYS_WRITTEN = {RAW_NAMES[n] for n in (_CLIENT, _TIME, _REQUEST, _STATUS, _BYTES, _LATENCY)}
"""The kernels write these for every line, so their slots need not be cleared first."""
_FIELDS = common_fields(RAW_NAMES)
_FIELDS |= {name: field for name, field in raw_fields(RAW_NAMES).items() if name not in _FIELDS}
_REASONS = (
    "it does not begin with client, ident, user and [time]",
    'it has no "request" followed by a status and a size',
)
_NO_HEAD, _NO_REQUEST = 1, 2
_MIN_TIME_LENGTH, _MAX_TIME_LENGTH = 19, 35
_USUAL_TIME_LENGTH = len("01/Mar/2026:00:00:00 +0000")
# In these masks of `" 200 5`, bit i stands for byte i.
_STATUS_SPACES, _STATUS_DIGITS, _SIZE_OFFSET = 0b100010, 0b1011100, 6
_NO_USER, _NO_USER_LENGTH = np.uint64(int.from_bytes(b" - - [", "little")), 6
_SIX_BYTES = np.uint64(2**48 - 1)
MAX_LATENCY_DIGITS = 8
HOST_FIRST, HOST_SECOND, PROXY_SECOND = range(3)
"""These say what the other word is in a line that has two before the ident."""


@dataclass(kw_only=True)
class CombinedLayout(Layout):
    """A CombinedLayout parses lines in the common, combined and vhost formats."""

    has_latency: bool = False
    head: int = HOST_FIRST
    has_quoted_head: bool = False
    """If this is true, the client or the host may be in quotes, as a forwarded list often is."""
    inserted: int = 0
    """This many values may stand between the time and the request."""
    headers: int = 2
    """This many quoted values after the size are the referrer and the agent."""

    def parse(self, chunk: Chunk, raw_names: Sequence[str]) -> ParsedChunk:
        """Find the values of these raw names in each of the chunk's lines."""
        count, slots = len(chunk.starts), slots_of(RAW_NAMES, raw_names)
        error_codes, size_ends = np.zeros(count, np.uint8), np.empty(count, np.int64)
        # Clearing the whole table would take a fifth as long as filling it.
        table = np.empty((len(raw_names), 2, count), np.int64)
        for slot in (n for n, name in enumerate(raw_names) if name not in _ALWAYS_WRITTEN):
            table[slot] = 0
        lines = chunk.data, chunk.starts, chunk.ends
        tail = _TAIL_NAMES.intersection(raw_names)
        usual, finished = _parse_usual_lines(
            *lines, slots, table, size_ends, tail == {"request_time"}
        )
        if usual < len(size_ends):
            _parse_other_lines(
                *lines, self.head, self.inserted, slots, table, size_ends, error_codes
            )
        if tail and finished < len(size_ends):
            _parse_tails(chunk.data, size_ends, chunk.ends, self.headers, slots, table)
        parsed = ParsedChunk.of(chunk, error_codes, raw_names, table)
        for name in {"host", "remote_addr"}.intersection(raw_names) if self.has_quoted_head else ():
            parsed.spans[name] = without_quotes(parsed.spans[name])
        return parsed

    def has_sampled_field(self, name: str) -> bool:
        """Return whether the first lines have the field. Only some logs end in a latency."""
        return self.has_latency if name == "latency" else super().has_sampled_field(name)


def plain_layout() -> CombinedLayout:
    """Return the layout for lines that have their fields in the usual places."""
    return CombinedLayout(
        format="combined",
        fields=_FIELDS,
        kind=LogKind.REQUESTS,
        reasons=_REASONS,
        dash_is_missing=True,
    )


@inlined
def _is_dash(data: Bytes, start: int, end: int) -> bool:
    return end == start + 1 and byte_at(data, start) == DASH


@inlined
def _opening_quote(data: Bytes, time_end: int, end: int, inserted: int) -> int:
    """Return the quote that opens the request, after the time and any inserted values, or `end`."""
    position = time_end + 1
    for _ in range(inserted):
        value_end = position + 1
        if value_end < end and byte_at(data, value_end) == QUOTE:
            value_end = find_quote(data, value_end + 1, end)
            if _after_size(data, value_end, end)[1] >= 0:
                break  # This line has fewer values, and that was its request.
        position = find(data, value_end, end, SPACE)
    is_open = position + 1 < end and byte_at(data, position + 1) == QUOTE
    return position + 1 if is_open and byte_at(data, position) == SPACE else end


@inlined
def _parse_head(
    data: Bytes, start: int, end: int, head: int, inserted: int, slots: Integers, table: SpanTable,
    row: int,
) -> int:  # fmt: skip
    """Record the fields before the time, and return the position of its "[", or `end` if none."""
    first = find(data, start, end, SPACE)
    if word_at(data, first) & _SIX_BYTES == _NO_USER and first > start:
        put_span(table, slots[_CLIENT], row, start, first)
        return min(first + 5, end)
    bracket = first
    while bracket < end:
        bracket = find(data, bracket + 1, end, OPEN_BRACKET)
        if byte_at(data, bracket - 1) == SPACE and is_digit(byte_at(data, bracket + 1)):
            closed = find(data, bracket, end, CLOSE_BRACKET)
            if _opening_quote(data, closed, end, inserted) < end:
                break
    if bracket >= end or first == start:
        return end
    # A user's name may have spaces, so the count of words alone cannot tell if there is a vhost.
    head_end = bracket - 1
    second = find(data, first + 1, head_end, SPACE)
    third = find(data, second + 1, head_end, SPACE)
    client_end = first
    if (
        head == HOST_FIRST
        and third < head_end
        and byte_at(data, first - 1) != COMMA
        and not _is_dash(data, first + 1, second)
    ):
        put_span(table, slots[_HOST], row, start, first)
        start, client_end = first + 1, second
    while client_end < head_end and byte_at(data, client_end - 1) == COMMA:
        client_end = find(data, client_end + 1, head_end, SPACE)
    ident = client_end + 1
    ident_end = find(data, ident, head_end, SPACE)
    spaced_user = find(data, ident_end + 1, head_end, SPACE) < head_end
    if head != HOST_FIRST and spaced_user:
        put_span(table, slots[_HOST], row, ident, ident_end)
        if head == PROXY_SECOND and _is_dash(data, start, client_end):
            start, client_end = ident, ident_end  # The request was not forwarded.
        ident = ident_end + 1
        ident_end = find(data, ident, head_end, SPACE)
        spaced_user = find(data, ident_end + 1, head_end, SPACE) < head_end
    if ident_end == head_end or (spaced_user and not _is_dash(data, ident, ident_end)):
        return end
    put_span(table, slots[_CLIENT], row, start, client_end)
    put_span(table, slots[_IDENT], row, ident, ident_end)
    put_span(table, slots[_USER], row, ident_end + 1, head_end)
    return bracket


@inlined
def _is_time(data: Bytes, start: int, end: int) -> bool:
    """Return whether the text in brackets begins with a digit, and a request follows it."""
    return (
        is_digit(byte_at(data, start))
        and byte_at(data, end + 1) == SPACE
        and byte_at(data, end + 2) == QUOTE
    )


@inlined
def _put_request(
    slots: Integers, table: SpanTable, row: int,
    time: int, time_end: int, opening: int, quote: int, status_end: int, size_end: int,
) -> None:  # fmt: skip
    """Record the time, the request between `opening` and `quote`, the status and the size."""
    put_span(table, slots[_TIME], row, time, time_end)
    put_span(table, slots[_REQUEST], row, opening + 1, quote)
    put_span(table, slots[_STATUS], row, quote + 2, status_end)
    put_span(table, slots[_BYTES], row, status_end + 1, size_end)


@inlined
def _after_size(data: Bytes, quote: int, end: int) -> tuple[int, int]:
    """Return the ends of the status and the size after a quote, or (-1, -1) if they are absent."""
    status_end = quote + 5
    if not (
        is_digit(byte_at(data, quote + 2))
        & is_digit(byte_at(data, quote + 3))
        & is_digit(byte_at(data, quote + 4))
    ):
        status_end = quote + 3 if byte_at(data, quote + 2) == DASH else end
    if status_end + 1 >= end or byte_at(data, quote + 1) != SPACE:
        return -1, -1
    size_end = find_non_digit(data, status_end + 1, end)
    if size_end == status_end + 1:
        size_end += byte_at(data, size_end) == DASH
    whole = size_end > status_end + 1 and (size_end == end or byte_at(data, size_end) == SPACE)
    return (status_end, size_end) if whole and byte_at(data, status_end) == SPACE else (-1, -1)


@inlined
def _closes_value(data: Bytes, position: int, end: int) -> bool:
    is_last = position + 1 == end
    return byte_at(data, position) == QUOTE and (is_last or byte_at(data, position + 1) == SPACE)


@inlined
def _parse_tail(
    data: Bytes, position: int, end: int, headers: int, slots: Integers, table: SpanTable, row: int
) -> None:
    """Record the optional fields after the size: referrer, agent, extra text and latency."""
    for index in range(_REFERRER, _REFERRER + headers):
        if position + 1 >= end or byte_at(data, position + 1) != QUOTE:
            break
        closing = find_far(data, position + 2, end, QUOTE, BACKSLASH)
        while closing < end and not _closes_value(data, closing, end):
            closing += 1 + (byte_at(data, closing) == BACKSLASH)
            closing = find_far(data, closing, end, QUOTE, BACKSLASH)
        # The line is cut off, and a partial agent would be counted as a different agent.
        if closing == end:
            return
        put_span(table, slots[index], row, position + 2, closing)
        position = closing + 1
    put_span(table, slots[_EXTRA], row, min(position + 1, end), end)
    # Only a number with a decimal point is a latency. An integer is usually Apache's %D, which is
    # not in seconds, and a longer number is a Unix time.
    while end > position and byte_at(data, end - 1) == SPACE:
        end -= 1
    point = end - 1
    while point > position and is_digit(byte_at(data, point)):
        point -= 1
    if position < point < end - 1 and byte_at(data, point) == DOT:
        space = point - 1
        while space > position and is_digit(byte_at(data, space)):
            space -= 1
        if point - 1 - MAX_LATENCY_DIGITS <= space < point - 1 and byte_at(data, space) == SPACE:
            put_span(table, slots[_LATENCY], row, space + 1, end)


@inlined
def _space_before_latency(data: Bytes, size_end: int, end: int) -> int:
    """Return the last space of a line that ends like `" 0.123`, or else 0.

    Such a quote closes any open value, so the headers need no search to see that they are whole.
    """
    # No line with a time, a request and a size is shorter than a vector.
    others = ~within(data, end - VECTOR_BYTES, ZERO, ZERO + 9) << VECTOR_BYTES
    decimals = leading_zeros(others)
    digits = leading_zeros(others << (decimals & VECTOR_BYTES - 1) + 1)
    space = end - decimals - digits - 2
    is_found = (
        0 < decimals < VECTOR_BYTES
        and 0 < digits <= MAX_LATENCY_DIGITS
        and space > size_end + 1
        and byte_at(data, end - decimals - 1) == DOT
        and byte_at(data, space) == SPACE
        and byte_at(data, space - 1) == QUOTE
        and byte_at(data, space - 2) != SPACE
        and byte_at(data, space - 2) != BACKSLASH
    )
    return space if is_found else 0


@kernel
def _parse_usual_lines(
    data: Bytes, starts: Integers, ends: Integers, slots: Integers, table: SpanTable,
    size_ends: Integers, wants_only_latency: bool,
) -> tuple[int, int]:  # fmt: skip
    """Parse the usual lines up to the end of their size. Count them, and those that are finished.

    Such a line has no vhost, no user and no escape, so three searches find all of its fields. If
    the latency is all that is wanted after the size, and is found, the entry in `size_ends` is -1.
    """
    count = finished = 0
    for row in range(np.uint64(len(starts))):
        start, end, size_ends[row] = starts[row], ends[row], 0
        client_end = find(data, start, end, SPACE)
        time = client_end + _NO_USER_LENGTH
        time_end = time + _USUAL_TIME_LENGTH
        if not (
            time_end + 2 < end
            and client_end > start
            and word_at(data, client_end) & _SIX_BYTES == _NO_USER
            and trailing_zeros(matches(data, time, CLOSE_BRACKET)) == _USUAL_TIME_LENGTH
            and _is_time(data, time, time_end)
        ):
            continue
        quote = find_far(data, time_end + 3, end, QUOTE, BACKSLASH)
        digits, spaces = within(data, quote, ZERO, ZERO + 9), matches(data, quote, SPACE)
        length = _SIZE_OFFSET + trailing_zeros(~(digits >> _SIZE_OFFSET))
        if (
            byte_at(data, quote) == QUOTE
            and digits & _STATUS_DIGITS == _STATUS_DIGITS
            and spaces & _STATUS_SPACES == _STATUS_SPACES
            and (quote + length == end or (quote + length < end and spaces >> length & 1))
        ):
            size_ends[row], count = quote + length, count + 1
            put_span(table, slots[_CLIENT], row, start, client_end)
            _put_request(
                slots, table, row, time, time_end, time_end + 2, quote, quote + 5, quote + length
            )
            space = _space_before_latency(data, quote + length, end) if wants_only_latency else 0
            put_span(table, slots[_LATENCY], row, space + 1 if space else end, end)
            if space:
                size_ends[row], finished = -1, finished + 1
    return count, finished


@kernel
def _parse_other_lines(
    data: Bytes, starts: Integers, ends: Integers, head: int, inserted: int, slots: Integers,
    table: SpanTable, size_ends: Integers, error_codes: Bytes,
) -> None:  # fmt: skip
    """Parse the lines that have no entry in `size_ends` yet, or give them an error code."""
    for row in range(len(starts)):
        if size_ends[row]:
            continue
        for slot in range(len(table)):
            put_span(table, slot, row, 0, 0)
        end = ends[row]
        time = _parse_head(data, starts[row], end, head, inserted, slots, table, row) + 1
        time_end = find(data, time, end, CLOSE_BRACKET)
        opening = _opening_quote(data, time_end, end, inserted)
        if not (
            opening < end
            and _MIN_TIME_LENGTH <= time_end - time <= _MAX_TIME_LENGTH
            and is_digit(byte_at(data, time))
        ):
            error_codes[row] = _NO_HEAD
            continue
        # Older servers do not escape quotes in the request, so it ends at the first quote that a
        # status and a size follow.
        quote, status_end, size_end = opening, -1, -1
        while size_end < 0 and quote < end:
            quote = find_quote(data, quote + 1, end)
            status_end, size_end = _after_size(data, quote, end)
        if size_end < 0:
            error_codes[row] = _NO_REQUEST
            continue
        size_ends[row] = size_end
        _put_request(slots, table, row, time, time_end, opening, quote, status_end, size_end)


@kernel
def _parse_tails(
    data: Bytes,
    size_ends: Integers,
    ends: Integers,
    headers: int,
    slots: Integers,
    table: SpanTable,
) -> None:
    for row in range(np.uint64(len(ends))):
        if size_ends[row] > 0:
            _parse_tail(data, size_ends[row], ends[row], headers, slots, table, row)
