"""This module opens the members of archives. Nothing is extracted to disk.

Readers open a member several times, and mostly move forward. So each thread keeps a few running
decompressions, called cursors, and a read continues the nearest one that has not passed its
position. A job that reads each member of a tar archive k times then decompresses the archive k
times, however many members it has.
"""

import io
import threading
from collections import deque
from collections.abc import Iterator
from typing import Any, BinaryIO, Protocol, cast

from sketchmill.classes import dataclass
from sketchmill.input.files.compression import DamageError, codec_of
from sketchmill.storage.listing import InputFile
from sketchmill.storage.opening import open_input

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


def _read_at(packed: Packed, position: int) -> memoryview:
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


@dataclass(frozen=True)
class CompressedFile:
    """A CompressedFile is the Packed content of a whole file, such as a .tar.gz."""

    file: InputFile

    def blocks(self) -> Iterator[bytes]:
        """Yield the decompressed bytes of the file."""
        with open_input(self.file) as opened:
            if not (codec := codec_of(opened.read(min(512, self.file.size)), self.file.name)):
                raise DamageError("it was replaced while it was read")
            yield from codec.decompress(opened, self.file.size)


@dataclass(frozen=True)
class Range:
    """A Range is a Member whose bytes are consecutive in its archive, or in packed data of it."""

    container: InputFile
    """This is the archive that directly holds the member."""
    packed: Packed | None
    offset: int
    size: int
    position: tuple[int, ...] = ()
    stream: str | None = None
    damage: Exception | None = None

    def open(self) -> BinaryIO:
        """Open the member for reading bytes, with support for seeking."""
        return cast(BinaryIO, _RangeFile(self))


@dataclass(frozen=True)
class Unreadable:
    """An Unreadable is a Member that stands for lost data, so that every job reports the loss."""

    damage: DamageError
    position: tuple[int, ...] = ()
    stream: str | None = None

    def open(self) -> BinaryIO:
        """Raise the error that says why there is nothing to read."""
        raise type(self.damage)(*self.damage.args)


def unreadable(file: InputFile, error: DamageError) -> InputFile:
    """Return a file that raises the error when it is opened."""
    # An empty file would be taken for one that has nothing to report.
    return file._replace(member=Unreadable(error), size=1, archive=file.archive or file)


class _RangeFile(io.RawIOBase):
    def __init__(self, member: Range) -> None:
        self._member, self._position = member, 0
        self._file: Any = None
        if member.packed is None:
            self._file = open_input(member.container)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._member.size)[whence]
        if position < 0:
            raise DamageError("it points to a position before its start")
        self._position = position
        return position

    def read(self, size: int = -1) -> bytes:
        # A damaged header may ask for far more than there is.
        left = max(self._member.size - self._position, 0)
        target = bytearray(left if size < 0 else min(size, left))
        return bytes(memoryview(target)[: self.readinto(target)])

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")[: max(self._member.size - self._position, 0)]
        filled = 0
        try:
            while filled < len(target) and (count := self._read_some(target[filled:])):
                filled += count
                self._position += count
        except DamageError:
            if not filled:  # Otherwise the next read raises it.
                raise
        return filled

    def _read_some(self, target: memoryview) -> int:
        position = self._member.offset + self._position
        if self._member.packed is None:
            self._file.seek(position)
            return int(self._file.readinto(target))
        data = _read_at(self._member.packed, position)[: len(target)]
        target[: len(data)] = data
        return len(data)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        super().close()
