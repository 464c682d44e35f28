"""This module copies the contents of lines into a new buffer, decoding and joining them."""

import enum

import numpy as np

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Flags, Integers, frozen, inlined, kernel
from sketches._core.jit.intrinsics import byte_at, copy_bytes
from sketchmill.input.byte_search import (
    BACKSLASH,
    NEWLINE,
    OPEN_BRACKET,
    QUOTE,
    RETURN,
    SPACE,
    ZERO,
    find,
    find_either,
)
from sketchmill.input.files.chunks import PADDING, Chunk, is_blank, record_end
from sketchmill.input.formats.escapes import unescape

_ESCAPE, _SEMICOLON = b"\x1b;"


class Coding(enum.IntEnum):
    """A Coding says what happens to the bytes of a line as they are copied."""

    PLAIN = enum.auto()
    LINES = enum.auto()
    """The bytes stay as they are, and a line break separates the lines that are joined."""
    JSON_STRING = enum.auto()
    COLOURED = enum.auto()
    """A terminal's colour codes are left out."""
    FLATTENED = enum.auto()
    """Each line break becomes a space."""


_LINES, _JSON_STRING, _COLOURED, _FLATTENED = (int(coding) for coding in list(Coding)[1:])


class Copier:
    """A Copier copies lines into a buffer that it reuses, so a copy lasts until the next one."""

    def __init__(self) -> None:
        self._buffer: Bytes = np.empty(0, np.uint8)

    def copy(self, lines: Spans, coding: Coding, owners: Integers | None = None) -> Chunk:
        """Return a chunk with a decoded copy of the lines, each of which a line break follows.

        Line i is appended to line owners[i], which is not a later one, and is then empty itself.
        """
        count = len(lines.starts)
        size = int((lines.ends - lines.starts).sum()) + count + 2 * PADDING
        if len(self._buffer) < 2 * size:
            self._buffer = np.empty(3 * size, np.uint8)
        order = np.arange(count) if owners is None else np.argsort(owners, kind="stable")
        owners = order if owners is None else owners
        starts, ends = np.empty((2, count), np.int64)
        given = frozen(lines.data), lines.starts, lines.ends, order, owners
        filled = _copy(*given, int(coding), self._buffer, starts, ends)
        self._buffer[filled : filled + PADDING] = NEWLINE
        return Chunk(self._buffer, starts, ends, filled + PADDING, 0, None)


def trimmed(chunk: Chunk) -> tuple[Chunk, Flags]:
    """Return the lines without the line breaks at their ends, and which of them are blank."""
    ends, blank = np.empty_like(chunk.ends), np.empty(len(chunk.ends), np.bool_)
    _trim(chunk.data, chunk.starts, chunk.ends, ends, blank)
    return Chunk(chunk.data, chunk.starts, ends, chunk.scratch, chunk.offset, None), blank


@inlined
def _copy_escape(data: Bytes, position: int, end: int, target: Bytes, at: int) -> tuple[int, int]:
    """Decode the escape at `position`, and return the positions after it in both buffers."""
    letter = byte_at(data, position + 1)
    if position + 1 < end and (letter == QUOTE or letter == BACKSLASH or letter == ord("n")):
        target[at] = NEWLINE if letter == ord("n") else letter
        return position + 2, at + 1
    length = 6 if letter == ord("u") else 2
    if length == 6 and byte_at(data, position + 2) | 0x20 == ord("d"):
        is_high = ord("8") <= byte_at(data, position + 3) | 0x20 <= ord("b")
        if is_high and byte_at(data, position + 6) == BACKSLASH:
            length += 6 * (byte_at(data, position + 7) == ord("u"))
    length = min(length, end - position)
    copy_bytes(data, position, length, target, at)
    return position + length, unescape(target, at, at + length, at)


@inlined
def _colour_end(data: Bytes, start: int, end: int) -> int:
    """Return the end of the code that sets a colour or clears the line, or `start` if absent."""
    position = start + 2
    while position < end and ZERO <= byte_at(data, position) <= _SEMICOLON:
        position += 1
    if position >= end or byte_at(data, start + 1) != OPEN_BRACKET:
        return start
    letter = byte_at(data, position)
    return position + 1 if letter == ord("m") or letter == ord("K") else start


@inlined
def _copy_line(data: Bytes, position: int, end: int, coding: int, target: Bytes, at: int) -> int:
    while position < end:
        special = end
        if coding == _JSON_STRING:
            special = find(data, position, end, BACKSLASH)
        elif coding == _COLOURED:
            special = find(data, position, end, _ESCAPE)
        elif coding == _FLATTENED:
            special = find_either(data, position, end, NEWLINE, RETURN)
        copy_bytes(data, position, special - position, target, at)
        at += special - position
        if special == end:
            break
        if coding == _JSON_STRING:
            position, at = _copy_escape(data, special, end, target, at)
            continue
        position = _colour_end(data, special, end) if coding == _COLOURED else special
        if position == special:
            target[at] = _ESCAPE if coding == _COLOURED else SPACE
            position, at = special + 1, at + 1
    return at


@kernel
def _copy(
    data: Bytes, starts: Integers, ends: Integers, order: Integers, owners: Integers, coding: int,
    target: Bytes, new_starts: Integers, new_ends: Integers,
) -> int:  # fmt: skip
    at = 0
    for row in order:
        owner = owners[row]
        if owner != row and coding != _LINES:
            at -= 1  # The line break after the previous piece is overwritten.
        new_starts[row] = new_ends[row] = at
        at = new_ends[owner] = _copy_line(data, starts[row], ends[row], coding, target, at)
        target[at] = NEWLINE
        at += 1
    return at


@kernel
def _trim(data: Bytes, starts: Integers, ends: Integers, new_ends: Integers, blank: Flags) -> None:
    for row in range(len(starts)):
        start, end = starts[row], ends[row]
        end -= end > start and byte_at(data, end - 1) == NEWLINE
        new_ends[row] = record_end(data, start, end)
        blank[row] = is_blank(data, start, end, NEWLINE)
