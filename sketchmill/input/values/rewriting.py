"""These functions test and rewrite raw values as the definition of a format asks."""

import numpy as np

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Integers, frozen, inlined, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.input.byte_search import (
    CLOSE_BRACKET,
    COLON,
    COMMA,
    DASH,
    OPEN_BRACKET,
    PLUS,
    QUOTE,
    SPACE,
    ZERO,
    is_digit,
)

# Kernels load whole vectors, so a buffer needs room after its last value.
_PADDING = 64


def rows_starting_with(spans: Spans, prefix: bytes) -> Integers:
    """Return the indices of the values that are present and begin with the prefix."""
    rows = np.flatnonzero(spans.ends - spans.starts >= max(len(prefix), 1))
    for index, byte in enumerate(prefix):
        rows = rows[spans.data[spans.starts[rows] + index] == byte]
    return rows


def repeated(texts: list[str], choices: Integers) -> Spans:
    """Return the text that each of the indices in `choices` selects."""
    encoded = [text.encode() for text in texts]
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    data = np.frombuffer(b"".join(encoded) + bytes(_PADDING), np.uint8)
    return Spans(data, offsets[choices], offsets[choices + 1])


def translated(spans: Spans, pairs: tuple[tuple[str, str], ...]) -> Spans:
    """Return the replacement of each value. A value that has none becomes missing."""
    choices = np.zeros(len(spans.starts), np.int64)
    for index, (old, _) in enumerate(pairs, 1):
        rows = rows_starting_with(spans, old.encode())
        choices[rows[spans.ends[rows] - spans.starts[rows] == len(old.encode())]] = index
    return repeated(["", *(new for _, new in pairs)], choices)


def offset_of(spans: Spans) -> Spans:
    """Narrow each time that ends in "Z" or in an offset such as +01:00 to that ending."""
    data, starts, ends = spans
    rows = np.flatnonzero(ends - starts > len("+01:00"))
    last, sign, starts = ends[rows] - 1, data[ends[rows] - len("+01:00")], starts.copy()
    has_offset = ((sign == PLUS) | (sign == DASH)) & (data[last - 2] == COLON)
    starts[rows] = np.where(
        has_offset, last - 5, np.where(data[last] == ord("Z"), last, starts[rows])
    )
    return Spans(data, starts, ends)


def decoded_byte_arrays(spans: Spans) -> Spans:
    """Replace each JSON array of byte values, such as [104,105], with those bytes."""
    if not len(rows_starting_with(spans, b"[")):
        return spans
    target = np.zeros(int((spans.ends - spans.starts).sum()) + _PADDING, np.uint8)
    offsets = np.zeros(len(spans.starts) + 1, np.int64)
    _decode_byte_arrays(*spans, target, offsets)
    return Spans(frozen(target), offsets[:-1].copy(), offsets[1:].copy())


@inlined
def _write_array(data: Bytes, start: int, end: int, target: Bytes, used: int) -> int:
    """Write the bytes of an array at `used`, and return their end, or -1 for any other value."""
    if end - start < 3 or byte_at(data, start) != OPEN_BRACKET:
        return -1
    if start and byte_at(data, start - 1) == QUOTE:
        return -1  # This is a string that looks like an array.
    value = -1
    for position in range(start + 1, end):
        byte = byte_at(data, position)
        if is_digit(byte) and value < 256:
            value = max(value, 0) * 10 + byte - ZERO
        elif byte == (CLOSE_BRACKET if position == end - 1 else COMMA) and 0 <= value < 256:
            target[used] = value
            used, value = used + 1, -1
        elif byte != SPACE:
            return -1
    return used if byte_at(data, end - 1) == CLOSE_BRACKET else -1


@kernel
def _decode_byte_arrays(
    data: Bytes, starts: Integers, ends: Integers, target: Bytes, offsets: Integers
) -> None:
    for row in range(len(starts)):
        used = _write_array(data, starts[row], ends[row], target, offsets[row])
        if used < 0:
            used = offsets[row]
            for position in range(starts[row], ends[row]):
                target[used] = byte_at(data, position)
                used += 1
        offsets[row + 1] = used
