"""These functions derive `status_class`, `asset`, `referrer_host` and `query.NAME`."""

import numpy as np

from sketches._core.columns.spans import Spans, look_ahead
from sketches._core.jit.compiled import Bytes, Flags, Integers, frozen, inlined, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.input.byte_search import (
    CLOSE_BRACKET,
    COLON,
    DASH,
    DOT,
    EQUALS,
    OPEN_BRACKET,
    PLUS,
    SLASH,
    SPACE,
    ZERO,
    find,
    find_either,
    is_digit,
    same_bytes,
    skip_digits,
)
from sketchmill.input.derived.evaluation import Inputs, labels, padded
from sketchmill.input.values import web
from sketchmill.input.values.text import as_text

_STATUS_CLASSES = ["", "1xx", "2xx", "3xx", "4xx", "5xx"]
_ASSET_EXTENSIONS = (
    "css js mjs map png jpg jpeg gif ico svg webp avif bmp woff woff2 ttf otf eot swf webmanifest"
)
_MAX_EXTENSION = max(map(len, _ASSET_EXTENSIONS.split()))
_SYMBOLS = "abcdefghijklmnopqrstuvwxyz0123456789"
# An extension is read as a number in base 37, so that one comparison tells it from another.
_BASE = len(_SYMBOLS) + 1
_DIGITS = np.array([_SYMBOLS.find(chr(byte).lower()) + 1 for byte in range(128)] + [0] * 128)
_ASSET_CODES = np.array(
    [
        sum(int(_DIGITS[ord(letter)]) * _BASE**power for power, letter in enumerate(extension))
        for extension in _ASSET_EXTENSIONS.split()
    ]
)
_QUESTION_MARK, _HASH, _AT, _AMPERSAND, _PERCENT, _UNDERSCORE = b"?#@&%_"
_HEX_VALUES = np.array(
    ["0123456789abcdef".find(chr(byte).lower()) for byte in range(128)] + [-1] * 128
)


def status_class(inputs: Inputs) -> Spans:
    """Return "1xx" to "5xx" for each status from 100 to 599."""
    classes = np.empty(inputs.count, np.int64)
    _find_classes(*inputs.values, classes)
    return labels(_STATUS_CLASSES, classes)


def asset(inputs: Inputs) -> Spans:
    """Return "true" for each path of a static asset, and "false" for any other path."""
    paths = inputs.values
    return labels(["", "false", "true"], paths.present.astype(np.int64) + are_assets(paths))


def are_assets(paths: Spans) -> Flags:
    """Return, for each path or URL, whether it names an image, a style, a script or a font."""
    found = np.empty(len(paths.starts), bool)
    _find_assets(*padded(paths), found)
    return found


@kernel
def _find_classes(data: Bytes, starts: Integers, ends: Integers, classes: Integers) -> None:
    for row in range(len(starts)):
        look_ahead(data, starts, row)
        start, length = starts[row], ends[row] - starts[row]
        first, after = byte_at(data, start) - ZERO, byte_at(data, start + 3)
        # A reason or a substatus may follow the code, as in "200 OK" and "404.3".
        is_status = (
            (length == 3 or (length > 3 and (after == SPACE or after == DOT)))
            and 1 <= first <= 5
            and is_digit(byte_at(data, start + 1))
            and is_digit(byte_at(data, start + 2))
        )
        classes[row] = first if is_status else 0


@kernel
def _find_assets(data: Bytes, starts: Integers, ends: Integers, found: Flags) -> None:
    for row in range(len(starts)):
        look_ahead(data, starts, row)
        start = starts[row]
        end = find_either(data, start, ends[row], _QUESTION_MARK, _HASH)
        position, code = end - 1, 0
        while position > max(start, end - 1 - _MAX_EXTENSION) and _DIGITS[byte_at(data, position)]:
            code = code * _BASE + _DIGITS[byte_at(data, position)]
            position -= 1
        is_known = False
        for index in range(len(_ASSET_CODES)):
            is_known |= _ASSET_CODES[index] == code
        found[row] = is_known and byte_at(data, position) == DOT


def host(inputs: Inputs) -> Spans:
    """Return the host of each URL in lower case, without its user, port or brackets."""
    target, offsets = _output_for(inputs.values)
    _copy_hosts(*inputs.values, target, offsets)
    hosts = Spans(frozen(target), offsets[:-1], offsets[1:])
    if target[: offsets[-1]].max(initial=0) < 0x80:
        return hosts
    import pyarrow.compute as compute

    return Spans.of_array(compute.utf8_lower(as_text(hosts)[0]))


def parameter(inputs: Inputs) -> Spans:
    """Return the first value of one parameter in each query string that is not empty, decoded."""
    queries = inputs.values
    if inputs.names[0] == "path":
        queries = web.url_part(queries, web.QUERY)
    name = np.frombuffer(inputs.argument.encode(errors="surrogateescape"), np.uint8)
    target, offsets = _output_for(queries)
    _copy_parameters(*queries, name, target, offsets)
    return Spans(frozen(target), offsets[:-1], offsets[1:])


def _output_for(values: Spans) -> tuple[Bytes, Integers]:
    """Return a buffer and offsets for results that are no longer than these values."""
    size = int(values.ends.sum() - values.starts.sum())
    return np.empty(size, np.uint8), np.zeros(len(values.starts) + 1, np.int64)


@inlined
def _is_in_name(byte: int) -> bool:
    is_letter = ord("a") <= byte | 0x20 <= ord("z")
    return is_letter or is_digit(byte) or byte == DOT or byte == DASH or byte == _UNDERSCORE


@inlined
def _host_span(data: Bytes, start: int, end: int) -> tuple[int, int]:
    """Return the start and the end of a URL's host, which are equal if it has none."""
    word = start
    while word < end and (_is_in_name(byte_at(data, word)) or byte_at(data, word) == PLUS):
        word += 1
    slashes = word + (word > start and byte_at(data, word) == COLON)
    has_slashes = byte_at(data, slashes) == SLASH and byte_at(data, slashes + 1) == SLASH
    has_scheme = has_slashes and slashes + 2 <= end and (slashes > word or word == start)
    first = slashes + 2 if has_scheme else start
    stop = find(data, first, find_either(data, first, end, SLASH, _QUESTION_MARK), _HASH)
    if not has_scheme:
        # Some clients send a bare "example.com/page". Any other text is not a URL.
        port_end = skip_digits(data, word + 1, stop) if byte_at(data, word) == COLON else word
        is_host = port_end >= stop and start < find(data, start, word, DOT) < word - 1
        return start, word if is_host else start
    at = find(data, first, stop, _AT)
    while at < stop:
        first, at = at + 1, find(data, at + 1, stop, _AT)
    if first < stop and byte_at(data, first) == OPEN_BRACKET:
        return first + 1, find(data, first + 1, stop, CLOSE_BRACKET)
    return first, find(data, first, stop, COLON)


@kernel
def _copy_hosts(
    data: Bytes, starts: Integers, ends: Integers, target: Bytes, offsets: Integers
) -> None:
    used = 0
    for row in range(len(starts)):
        look_ahead(data, starts, row)
        start, end = _host_span(data, starts[row], ends[row])
        for position in range(start, end):
            byte = byte_at(data, position)
            target[used] = byte | 0x20 if ord("A") <= byte <= ord("Z") else byte
            used += 1
        offsets[row + 1] = used


@inlined
def _decode(data: Bytes, position: int, end: int, target: Bytes, used: int) -> int:
    """Write form-encoded text to `target`, and return the position after it."""
    while position < end:
        byte = byte_at(data, position)
        if byte == _PERCENT and position + 2 < end:
            high = _HEX_VALUES[byte_at(data, position + 1)]
            low = _HEX_VALUES[byte_at(data, position + 2)]
            if high >= 0 and low >= 0:
                byte, position = 16 * high + low, position + 2
        elif byte == PLUS:
            byte = SPACE
        target[used] = byte
        used, position = used + 1, position + 1
    return used


@kernel
def _copy_parameters(
    data: Bytes, starts: Integers, ends: Integers, name: Bytes, target: Bytes, offsets: Integers
) -> None:
    used = 0
    for row in range(len(starts)):
        look_ahead(data, starts, row)
        start, end = starts[row], find(data, starts[row], ends[row], _HASH)
        start += byte_at(data, start) == _QUESTION_MARK
        while start < end:
            stop = find(data, start, end, _AMPERSAND)
            equals = find(data, start, stop, EQUALS)
            if equals + 1 < stop and equals - start >= len(name):
                length = _decode(data, start, equals, target, used) - used
                if length == len(name) and same_bytes(target, used, name, 0, length):
                    used = _decode(data, equals + 1, stop, target, used)
                    break
            start = stop + 1
        offsets[row + 1] = used
