"""This module reads a compressed stream at any position, without decompressing it again and again.

Readers open a file several times, and mostly move forward. So each thread keeps a few cursors, and
a read continues the nearest one that has not passed its position. A job that reads each member of a
tar archive k times then decompresses the archive k times, however many members it has.
"""

import threading
from collections import deque
from collections.abc import Iterator
from typing import Protocol

from sketchmill.input.files.damage import DamageError

_MAX_CURSORS = 8
# A cursor keeps this much of its output, so that the start of a member can be read again for free.
_WINDOW_BYTES = 4 << 20


class Packed(Protocol):
    """Packed data can be decoded only from its start. Equal objects decode to the same bytes."""

    def blocks(self) -> Iterator[bytes]:
        """Yield the decoded bytes, and then raise DamageError if they are incomplete."""


class _Cursor:
    """A _Cursor is a running decompression, whose window holds the bytes in [start, end)."""

    def __init__(self, packed: Packed) -> None:
        self.packed, self.start, self.end = packed, 0, 0
        self.damage: DamageError | None = None
        self._blocks = packed.blocks()
        self._window: deque[bytes] = deque()

    def advance(self, position: int) -> bool:
        """Decode until the window holds a position, and tell whether the stream is that long."""
        while self.end <= position:
            try:
                block = next(self._blocks)
            except StopIteration:
                return False
            except DamageError as error:
                self.damage = type(error)(*error.args)
                return False
            while self._window and self.end - self.start > _WINDOW_BYTES:
                self.start += len(self._window.popleft())
            if block:
                self._window.append(block)
                self.end += len(block)
        return True

    def bytes_from(self, position: int) -> memoryview:
        """Return the rest of the block of the window that holds a position."""
        start = self.end
        for block in reversed(self._window):
            if (start := start - len(block)) <= position:
                break
        return memoryview(block)[position - start :]


class _Cursors(threading.local):
    def __init__(self) -> None:
        self.idle: list[_Cursor] = []
        """These are ordered by their last use."""


_CURSORS = _Cursors()


def _cursor_at(packed: Packed, position: int) -> _Cursor:
    idle = _CURSORS.idle
    usable = (each for each in idle if each.start <= position and each.packed == packed)
    if cursor := max(usable, key=lambda each: each.end, default=None):
        idle.remove(cursor)
    cursor = cursor or _Cursor(packed)
    # If the storage fails here, the cursor is dropped, so that a retry starts afresh.
    cursor.advance(position)
    idle.append(cursor)
    del idle[:-_MAX_CURSORS]
    return cursor


def read_at(packed: Packed, position: int) -> memoryview:
    """Return some decoded bytes from a position on, or none at the end, or raise DamageError."""
    cursor = _cursor_at(packed, position)
    if position < cursor.end:
        return cursor.bytes_from(position)
    if cursor.damage:
        raise type(cursor.damage)(*cursor.damage.args)
    return memoryview(b"")


def readable_length(packed: Packed, wanted: int) -> tuple[int, DamageError | None]:
    """Return how many of the first `wanted` bytes can be decoded, and any damage after those."""
    cursor = _cursor_at(packed, max(wanted - 1, 0))
    return (wanted, None) if wanted <= cursor.end else (cursor.end, cursor.damage)


def release_cursors() -> None:
    """Drop the cursors of this thread, which closes their files."""
    _CURSORS.idle.clear()
