"""These functions extract parts of addresses, request lines and URLs.

Each of them narrows the spans of a chunk, and copies no text.
"""

from collections.abc import Callable

import numpy as np

from sketches._core.columns.spans import Spans, look_ahead
from sketches._core.jit.compiled import Bytes, Integers, inlined, kernel
from sketches._core.jit.intrinsics import (
    VECTOR_BYTES,
    byte_at,
    matches,
    trailing_zeros,
    within,
    word_at,
)
from sketchmill.input.byte_search import (
    CLOSE_BRACKET,
    COLON,
    COMMA,
    DASH,
    OPEN_BRACKET,
    SLASH,
    SPACE,
    find,
    find_either,
    skip_digits,
)

METHOD, TARGET, PROTOCOL, TARGET_OR_URL, TARGET_PATH = range(5)
PATH, QUERY, HOST, LOCAL_PATH, WITHOUT_QUERY = range(5)
_QUESTION_MARK = ord("?")
_HTTP = np.uint64(int.from_bytes(b" HTTP/", "little"))
_SIX_BYTES = np.uint64(2**48 - 1)


def _narrowed(narrow: Callable[..., None], spans: Spans, argument: int) -> Spans:
    """Return the spans whose starts and ends a kernel writes."""
    new_starts, new_ends = np.empty((2, len(spans.starts)), np.int64)
    narrow(*spans, argument, new_starts, new_ends)
    return Spans(spans.data, new_starts, new_ends)


def address(spans: Spans, has_port: bool = False) -> Spans:
    """Return the first address of each forwarded list, without its port.

    A bare IPv6 address looks like one with a port, so its last group is kept unless `has_port`.
    """
    return spans if _are_bare(*spans) else _narrowed(_narrow_to_address, spans, has_port)


def request_part(spans: Spans, part: int) -> Spans:
    """Return the METHOD, TARGET or PROTOCOL of request lines such as "GET /a?b HTTP/1.1".

    All three are missing for a malformed request. TARGET_OR_URL is the TARGET, or the whole value
    if that is a path or an absolute URL. TARGET_PATH is the PATH of the TARGET.
    """
    return _narrowed(_narrow_to_request_part, spans, part)


def url_part(spans: Spans, part: int) -> Spans:
    """Return one part of each URL.

    WITHOUT_QUERY is everything before the "?", and QUERY everything after it. PATH also drops the
    scheme and host of an absolute URL. HOST is the host with its port, and LOCAL_PATH is what
    follows it, in a URL whose scheme may be absent.
    """
    return _narrowed(_narrow_to_url_part, spans, part)


@kernel
def _are_bare(data: Bytes, starts: Integers, ends: Integers) -> bool:
    """Tell whether all values are short, and have neither a comma nor a colon."""
    for row in range(len(starts)):
        look_ahead(data, starts, row)
        start = starts[row]
        marks = matches(data, start, COMMA) | matches(data, start, COLON) | 1 << VECTOR_BYTES
        if trailing_zeros(marks) < ends[row] - start:
            return False
    return True


@kernel
def _narrow_to_address(
    data: Bytes, starts: Integers, ends: Integers, has_port: bool,
    new_starts: Integers, new_ends: Integers,
) -> None:  # fmt: skip
    for row in range(len(starts)):
        look_ahead(data, starts, row)
        start, end = new_starts[row], new_ends[row] = starts[row], ends[row]
        if find_either(data, start, end, COMMA, COLON) == end:
            continue
        end = find_either(data, start, end, COMMA, SPACE)
        colon = find(data, start, end, COLON)
        if byte_at(data, start) == OPEN_BRACKET:
            new_starts[row], end = start + 1, find(data, start + 1, end, CLOSE_BRACKET)
        elif colon < end:
            while has_port and find(data, colon + 1, end, COLON) < end:
                colon = find(data, colon + 1, end, COLON)
            if skip_digits(data, colon + 1, end) == end:
                end = colon
        new_ends[row] = end


@inlined
def _after_scheme(data: Bytes, start: int, end: int) -> int:
    """Return the position after a scheme such as "https://", or `start` if there is none."""
    colon = start
    while colon < end and ord("a") <= byte_at(data, colon) | 0x20 <= ord("z"):
        colon += 1
    has_scheme = (
        start < colon < end - 2
        and byte_at(data, colon) == COLON
        and byte_at(data, colon + 1) == SLASH
        and byte_at(data, colon + 2) == SLASH
    )
    return colon + 3 if has_scheme else start


@inlined
def _path(data: Bytes, start: int, end: int) -> tuple[int, int]:
    """Return the bounds of a URL without its query, and without any scheme and host."""
    mark = find(data, start, end, _QUESTION_MARK)
    if start < mark and byte_at(data, start) != SLASH:
        host = _after_scheme(data, start, mark)
        if host > start:
            path = find(data, host, mark, SLASH)
            # A URL without a path asks for "/", for which the scheme's last slash stands.
            return (path, mark) if path < mark else (host - 1, host)
    return start, mark


@inlined
def _is_method_letter(byte: int) -> bool:
    return ord("A") <= byte <= ord("Z") or byte == DASH or byte == ord("_")


@kernel
def _narrow_to_request_part(
    data: Bytes, starts: Integers, ends: Integers, part: int,
    new_starts: Integers, new_ends: Integers,
) -> None:  # fmt: skip
    for row in range(len(starts)):
        look_ahead(data, starts, row)
        start, end = new_starts[row], new_ends[row] = starts[row], ends[row]
        if (
            part == TARGET_OR_URL
            and start < end
            and (byte_at(data, start) == SLASH or _after_scheme(data, start, end) > start)
        ):
            continue
        # A loop over the capitals would mispredict each change from GET to POST.
        space = min(start + trailing_zeros(~within(data, start, ord("A"), ord("Z"))), end)
        while space < end and _is_method_letter(byte_at(data, space)):
            space += 1
        new_ends[row] = start
        if space - start < 2 or space + 1 >= end or byte_at(data, space) != SPACE:
            continue
        target_end = end - len(" HTTP/1.1")
        if target_end <= space or word_at(data, target_end) & _SIX_BYTES != _HTTP:
            target_end = end - len(" HTTP/2")
        if target_end <= space or word_at(data, target_end) & _SIX_BYTES != _HTTP:
            target_end = end  # HTTP/0.9 has no protocol, and nothing else tells it from junk.
            if byte_at(data, space + 1) != SLASH or find(data, space + 1, end, SPACE) < end:
                continue
        if part == METHOD:
            new_ends[row] = space
        elif part == TARGET_PATH:
            new_starts[row], new_ends[row] = _path(data, space + 1, target_end)
        elif part != PROTOCOL:
            new_starts[row], new_ends[row] = space + 1, target_end
        else:
            new_starts[row], new_ends[row] = min(target_end + 1, end), end


@kernel
def _narrow_to_url_part(
    data: Bytes, starts: Integers, ends: Integers, part: int,
    new_starts: Integers, new_ends: Integers,
) -> None:  # fmt: skip
    for row in range(len(starts)):
        start, end = new_starts[row], new_ends[row] = starts[row], ends[row]
        if part == PATH:
            new_starts[row], new_ends[row] = _path(data, start, end)
            continue
        mark = find(data, start, end, _QUESTION_MARK)
        if part == WITHOUT_QUERY:
            new_ends[row] = mark
        elif part == QUERY:
            new_starts[row] = min(mark + 1, end)
        else:
            path = find(data, start, mark, SLASH)
            if start < path < mark - 1 and byte_at(data, path + 1) == SLASH:
                start, path = path + 2, find(data, path + 2, mark, SLASH)
            new_starts[row], new_ends[row] = (start, path) if part == HOST else (path, mark)
