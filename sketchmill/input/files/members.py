"""This module opens the members of archives. Nothing is extracted to disk."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO, cast

from sketchmill.input.files.compression import codec_of
from sketchmill.input.files.cursors import Packed, read_at
from sketchmill.input.files.damage import DamageError
from sketchmill.storage.listing import InputFile
from sketchmill.storage.opening import open_input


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
        data = read_at(self._member.packed, position)[: len(target)]
        target[: len(data)] = data
        return len(data)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        super().close()
