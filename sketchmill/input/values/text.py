"""This module decodes text. A value that is not UTF-8 is read as Windows-1252 (Latin-1).

The choice is made for each value, so it does not depend on where a file is split, and one stray
byte does not garble the rest of a log.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from sketches._core.jit.compiled import Bytes, Integers, inlined, kernel
from sketches._core.jit.intrinsics import byte_at, trailing_zeros, word_at
from sketchmill.input.byte_search import put_character
from sketchmill.input.values.spans import Spans, arrow_array

# The five bytes that Windows-1252 leaves undefined stand for the control codes, as in browsers.
_WINDOWS_1252 = "".join(
    bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)
)
_CODE_POINTS = np.array([ord(character) for character in _WINDOWS_1252])
_HIGH_BITS = np.uint64(0x8080808080808080)


def decode(data: bytes) -> str:
    """Decode bytes as UTF-8, or as Windows-1252 if they are not valid UTF-8."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1").translate(_WINDOWS_1252)


def as_text(spans: Spans) -> tuple[pa.Array, int]:
    """Return the values as Arrow text with null for missing ones, and how many were not UTF-8."""
    data, offsets = spans.gathered()
    repaired = 0
    if data.max(initial=0) >= 0x80 and not _all_utf8(data, offsets):
        target = np.empty(3 * len(data), np.uint8)
        repaired = _repair(data, offsets, target)
        data = target[: offsets[-1]].copy() if repaired else data
    return arrow_array(data, offsets, pa.large_string()), repaired


def text_array(texts: Sequence[str]) -> pa.Array:
    """Return an Arrow array of large strings, in which an empty string becomes null.

    Unlike `pa.array`, this does not import pandas.
    """
    return binary_array([text.encode(errors="replace") for text in texts]).view(pa.large_string())


def binary_array(values: Sequence[bytes]) -> pa.Array:
    """Return an Arrow array of large binary values, in which an empty value becomes null."""
    offsets = np.cumsum([0, *map(len, values)], dtype=np.int64)
    return arrow_array(np.frombuffer(b"".join(values), np.uint8), offsets, pa.large_binary())


@inlined
def _is_utf8(data: Bytes, position: int, end: int) -> bool:
    while position < end:
        if position + 8 <= len(data):  # Skip up to eight bytes of ASCII at once.
            plain = trailing_zeros(word_at(data, position) & _HIGH_BITS) >> 3
            position += plain
            if plain == 8 or position >= end:
                continue
        lead = byte_at(data, position)
        position += 1
        if lead < 0x80:
            continue
        following = 1 + (lead >= 0xE0) + (lead >= 0xF0)
        if not 0xC2 <= lead <= 0xF4 or position + following > end:
            return False
        code = lead & 0x3F >> following
        for _ in range(following):
            if byte_at(data, position) & 0xC0 != 0x80:
                return False
            code = code << 6 | byte_at(data, position) & 0x3F
            position += 1
        overlong = following > 1 and code < 1 << (5 * following + 1)
        if overlong or code > 0x10FFFF or 0xD800 <= code <= 0xDFFF:
            return False
    return True


@kernel
def _all_utf8(data: Bytes, offsets: Integers) -> bool:
    row = 1
    while row < len(offsets) and _is_utf8(data, offsets[row - 1], offsets[row]):
        row += 1
    return row == len(offsets)


@kernel
def _repair(data: Bytes, offsets: Integers, target: Bytes) -> int:
    """Copy the values to `target` as UTF-8, update the offsets, and count those transcoded."""
    repaired = used = start = 0
    for row in range(1, len(offsets)):
        end = offsets[row]
        if _is_utf8(data, start, end):
            for position in range(start, end):
                target[used] = byte_at(data, position)
                used += 1
        else:
            repaired += 1
            for position in range(start, end):
                used = put_character(target, used, _CODE_POINTS[byte_at(data, position)])
        start, offsets[row] = end, used
    return repaired
