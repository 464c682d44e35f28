"""This module derives `route`: the user's template that fits a path, or the path without ids."""

import functools
import re

import numpy as np

from sketches._core.columns.spans import Spans, look_ahead
from sketches._core.jit.compiled import Bytes, Integers, frozen, inlined, kernel
from sketches._core.jit.intrinsics import (
    VECTOR_BYTES,
    byte_at,
    copy_bytes,
    matches,
    trailing_zeros,
    within,
)
from sketchmill.input.byte_search import DASH, SLASH, ZERO, find, find_non_digit
from sketchmill.input.derived.evaluation import Inputs, joined_buffers, labels
from sketchmill.input.files.chunks import PADDING
from sketchmill.input.layout import pack_strings
from sketchmill.input.values import web

_ID = np.frombuffer(b"{id}".ljust(2 * PADDING), np.uint8)
_ID_LENGTH = len("{id}")
_MIN_HASH, _MIN_TOKEN, _UUID_LENGTH, _MIN_WEB_TOKEN = 16, 20, 36, 40
_MASK_BYTES = 40
_UUID_DASHES = sum(1 << index for index in (8, 13, 18, 23))
# A mask has 64 bits, of which the last tell whether the window's last segments are long.
_WINDOW_BYTES = 64 - _MIN_HASH
# In a compiled template, these bytes stand for {name} and {name...}.
_SEGMENT, _REST = 1, 2

_DIGIT, _LOWER, _UPPER, _SEPARATOR, _PADDING_SIGN, _OTHER, _NOT_HEX = (1 << bit for bit in range(7))
_LETTER = _LOWER | _UPPER


def _byte_classes() -> Bytes:
    patterns = {"[0-9]": _DIGIT, "[a-z]": _LOWER, "[A-Z]": _UPPER, "[-_]": _SEPARATOR}
    patterns |= {"=": _PADDING_SIGN, "[^0-9a-zA-Z_=-]": _OTHER, "[^0-9a-fA-F]": _NOT_HEX}
    classes, characters = np.zeros(256, np.uint8), bytes(range(256)).decode("latin-1")
    for pattern, bit in patterns.items():
        classes[list(map(ord, re.findall(pattern, characters)))] |= bit
    return classes


_CLASSES = _byte_classes()


def route(inputs: Inputs) -> Spans:
    """Return the route of each path."""
    # The `path` of a table or of JSON may be a whole URL.
    paths = web.url_part(inputs.values, web.PATH)
    # At worst every second byte is a number, so a route is less than three times as long.
    target = np.empty(3 * int(paths.ends.sum() - paths.starts.sum()) + inputs.count + PADDING, "u1")
    offsets = np.empty(inputs.count + 1, np.int64)
    _replace_ids(*paths, target, offsets)
    routes = Spans(frozen(target), offsets[:-1], offsets[1:])
    if not (templates := inputs.options.route):
        return routes
    rows = np.arange(inputs.count)
    _match_templates(*paths, *_compiled(templates), rows)
    return joined_buffers(routes, labels(templates, np.arange(len(templates)))).take(rows)


@functools.lru_cache(16)
def _compiled(templates: tuple[str, ...]) -> tuple[Bytes, Integers]:
    def marker(placeholder: re.Match[str]) -> str:
        return chr(_REST if placeholder[0].endswith("...}") else _SEGMENT)

    return pack_strings([re.sub(r"\{.*?\}", marker, each).encode() for each in templates])


@inlined
def _hex_digits(data: Bytes, position: int) -> int:
    """Return a mask in which bit i is set if byte i of 32 is a hexadecimal digit."""
    letters = within(data, position, ord("a"), ord("f")) | within(
        data, position, ord("A"), ord("F")
    )
    return letters | within(data, position, ZERO, ZERO + 9)


@inlined
def _is_hash_or_uuid(data: Bytes, start: int, end: int) -> bool:
    others = ~(_hex_digits(data, start) | _hex_digits(data, start + VECTOR_BYTES) << VECTOR_BYTES)
    others &= (1 << min(end - start, _MASK_BYTES)) - 1
    if end - start == _UUID_LENGTH and others == _UUID_DASHES:
        return matches(data, start, DASH) == _UUID_DASHES
    for position in range(start + _MASK_BYTES, end):
        others |= _CLASSES[byte_at(data, position)] & _NOT_HEX
    return others == 0


@inlined
def _looks_random(data: Bytes, start: int, end: int, classes: int) -> bool:
    """Return whether a text of letters, digits and separators is a token rather than words."""
    separators = in_words = lower_run = run = switches = previous = 0
    for position in range(start, end):
        kind = _CLASSES[byte_at(data, position)] & (_DIGIT | _LETTER)
        if kind == 0:
            separators += _CLASSES[byte_at(data, position)] & _SEPARATOR != 0
            run = switches = 0
        else:
            run += 1
            switches += previous != 0 and (kind == _DIGIT) != (previous == _DIGIT)
            # A word has one number in it at most, as in "oauth2callback".
            if run >= _MIN_HASH and switches >= 3:
                return True
        lower_run = lower_run + 1 if kind == _LOWER else 0
        in_words += 3 if lower_run == 3 else lower_run > 3
        previous = kind
    length = end - start
    return classes & _LETTER == _LETTER and 8 * separators <= length and 2 * in_words < length


@inlined
def _is_token(data: Bytes, start: int, end: int) -> bool:
    classes, length = 0, end - start
    for position in range(start, end):
        classes |= _CLASSES[byte_at(data, position)]
    if classes & _OTHER:
        # A JSON Web Token has dots, and begins with the Base64 of '{"'.
        return (
            length >= _MIN_WEB_TOKEN
            and byte_at(data, start) == ord("e")
            and byte_at(data, start + 1) == ord("y")
            and byte_at(data, start + 2) == ord("J")
        )
    return classes & _DIGIT != 0 and _looks_random(data, start, end, classes)


@inlined
def _possible_ids(data: Bytes, window: int, end: int, follows_slash: int) -> tuple[int, int]:
    """Return a mask of the segments that begin in the next 48 bytes with a digit, or are long.

    Most segments are words, and are thus passed over without a branch. The second result is 1 if
    the last of those bytes is a slash.
    """
    later = window + VECTOR_BYTES
    slashes = matches(data, window, SLASH) | matches(data, later, SLASH) << VECTOR_BYTES
    digits = within(data, window, ZERO, ZERO + 9)
    digits |= within(data, later, ZERO, ZERO + 9) << VECTOR_BYTES
    beyond = -1 << min(end - window, 63)
    ends_soon = slashes | beyond
    for step in range(4):  # Afterwards a bit is set if a segment ends within _MIN_HASH bytes.
        ends_soon |= ends_soon >> (1 << step)
    firsts = (slashes << 1 | follows_slash) & ~beyond & (1 << _WINDOW_BYTES) - 1
    return firsts & (digits | ~ends_soon), slashes >> _WINDOW_BYTES - 1 & 1


@kernel
def _replace_ids(
    data: Bytes, starts: Integers, ends: Integers, target: Bytes, offsets: Integers
) -> None:
    used = offsets[0] = 0
    for row in range(len(starts)):
        look_ahead(data, starts, row)
        copied, end = starts[row], ends[row]
        window, follows_slash = copied, 1
        while window < end:
            candidates, follows_slash = _possible_ids(data, window, end, follows_slash)
            while candidates:
                start = window + trailing_zeros(candidates)
                candidates &= candidates - 1
                stop = find(data, start, end, SLASH)
                if (
                    find_non_digit(data, start, stop) == stop
                    if stop - start < _MIN_HASH
                    else _is_hash_or_uuid(data, start, stop)
                    or (stop - start >= _MIN_TOKEN and _is_token(data, start, stop))
                ):
                    copy_bytes(data, copied, start - copied, target, used)
                    used += start - copied
                    copy_bytes(_ID, 0, _ID_LENGTH, target, used)
                    used, copied = used + _ID_LENGTH, stop
            window += _WINDOW_BYTES
        copy_bytes(data, copied, end - copied, target, used)
        used += end - copied
        offsets[row + 1] = used


@inlined
def _fits(data: Bytes, position: int, end: int, templates: Bytes, index: int, last: int) -> bool:
    """Return whether a whole path fits the compiled template templates[index:last]."""
    while index < last:
        byte = byte_at(templates, index)
        index += 1
        if byte == _REST:
            return True
        if byte == _SEGMENT:
            # Text may follow the placeholder in its segment, as in {name}.json.
            suffix = 0
            while index + suffix < last and byte_at(templates, index + suffix) != SLASH:
                suffix += 1
            stop = find(data, position, end, SLASH) - suffix
            if stop <= position:
                return False
            position = stop
        elif position < end and byte_at(data, position) == byte:
            position += 1
        else:
            return False
    return position == end


@kernel
def _match_templates(
    data: Bytes, starts: Integers, ends: Integers, templates: Bytes, edges: Integers, rows: Integers
) -> None:
    """Where a template fits a path, set its row to the number of paths plus the template's."""
    for row in range(len(starts)):
        for number in range(len(edges) - 1):
            if _fits(data, starts[row], ends[row], templates, edges[number], edges[number + 1]):
                rows[row] = len(starts) + number
                break
