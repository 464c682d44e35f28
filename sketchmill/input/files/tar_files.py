"""This module lists the regular files of a tar archive, which may be compressed."""

import re
import tarfile
from collections.abc import Iterator
from typing import Any, BinaryIO

from sketchmill.input.files.cursors import Packed, readable_length
from sketchmill.input.files.damage import CorruptionError, DamageError, TruncatedError
from sketchmill.input.files.entries import Entry
from sketchmill.input.files.members import Range
from sketchmill.storage.listing import InputFile

_BLOCK = tarfile.BLOCKSIZE
_MAX_HEADER_BYTES = 1 << 20
_PAX_TYPES = (tarfile.XHDTYPE, tarfile.XGLTYPE, tarfile.SOLARIS_XHDTYPE)
_PAX_RECORD = re.compile(rb"(\d{1,20}) ([^=]*)=")
_NEEDED_PAX_KEYS = re.compile(rb"path|size|mtime|GNU\.sparse\.(name|size|major|minor)")
_MAX_PAX_RECORD_BYTES = 4200  # A path on Linux has at most 4,096.
_UNKNOWN_SIZE = 2**62
_ENDS_EARLY = "the tar archive ends early"
_HEADER_ERRORS = (tarfile.TarError, ValueError, IndexError, OverflowError, RecursionError)


def is_tar(head: bytes) -> bool:
    """Tell whether these decompressed bytes begin with a tar header, or with a damaged one."""
    try:
        tarfile.TarInfo.frombuf(head[:_BLOCK], "utf-8", "surrogateescape")
    except _HEADER_ERRORS:
        return bool(re.match(rb"ustar(\0|  \0)", head[257:]))
    return True


def tar_entries(file: InputFile, packed: Packed | None) -> Iterator[Entry]:
    """Yield the regular files in order, and then raise DamageError if the archive is damaged.

    A link is left out, so its content counts once. Archives that were concatenated are all read.
    """
    with Range(file, packed, 0, _UNKNOWN_SIZE if packed else file.size).open() as opened:
        start: int | None = 0
        while start is not None:
            end = start
            for header, end in _headers(opened, start):  # noqa: B007
                if header.issparse():
                    sparse = DamageError("it is stored as a sparse file; extract it with tar")
                    yield Entry(header.name, header.mtime, header.offset, sparse)
                elif header.isreg():
                    content = _content(file, packed, header)
                    yield Entry(header.name, header.mtime, header.offset, content)
            start = _next_archive(opened, end)


class _HeaderReader:
    """A _HeaderReader bounds the memory and the time that `tarfile` spends on extended headers."""

    def __init__(self, file: BinaryIO) -> None:
        self.seek, self.tell, self._file = file.seek, file.tell, file
        self.has_ended = self._is_before_pax = False

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_HEADER_BYTES:
            raise CorruptionError(f"a tar header claims {size:,} bytes")
        data = self._file.read(size)
        self.has_ended = len(data) < size
        if self._is_before_pax:
            self._is_before_pax = False
            return _needed_records(data).ljust(len(data), b"\0")
        self._is_before_pax = data[156:157] in _PAX_TYPES and is_tar(data)
        return data


def _needed_records(data: bytes) -> bytes:
    """Return the records of a PAX header that locate and name a member, or raise ValueError.

    Before Python 3.12.6, `tarfile` may take quadratic time for a long or malformed record.
    """
    needed, position = {}, 0
    while any(data[position : position + 1]):
        match = _PAX_RECORD.match(data, position)
        end = position + int(match[1]) if match else 0
        if not match or end <= match.end() or data[end - 1 : end] != b"\n":
            raise ValueError("a record is malformed")
        if _NEEDED_PAX_KEYS.fullmatch(match[2]):
            if end - position > _MAX_PAX_RECORD_BYTES:
                raise ValueError("a record is too long")
            needed[match[2]] = data[position:end]
        position = end
    return b"".join(needed.values())


def _headers(opened: BinaryIO, start: int) -> Iterator[tuple[tarfile.TarInfo, int]]:
    """Yield each header from a position on, with the position of the next one."""
    reader: Any = _HeaderReader(opened)
    reader.seek(start)
    try:
        archive: Any = tarfile.TarFile(fileobj=reader, encoding="utf-8")
        while header := archive.next():
            if header.size < 0 or archive.offset <= start:
                raise ValueError("a size is negative")
            start = archive.offset
            archive.members.clear()
            yield header, start
    except _HEADER_ERRORS as error:
        if reader.has_ended:
            raise TruncatedError(_ENDS_EARLY) from error
        raise CorruptionError(f"the tar header at byte {start:,} is corrupt") from error


def _content(file: InputFile, packed: Packed | None, header: tarfile.TarInfo) -> Range:
    start, end = header.offset_data, header.offset_data + header.size
    reached, damage = readable_length(packed, end) if packed else (min(end, file.size), None)
    if reached < end:
        damage = damage or TruncatedError(_ENDS_EARLY)
    return Range(file, packed, start, max(reached - start, 0), damage=damage)


def _next_archive(opened: BinaryIO, position: int) -> int | None:
    """Return where another archive begins after the end of one, or None if only zeros follow.

    `tarfile` takes any bad header for the end. Reading on also verifies a codec's checksum.
    """
    opened.seek(position)
    if len(block := opened.read(_BLOCK)) < _BLOCK:
        opened.read(1)  # This raises any damage of the codec.
        raise TruncatedError(_ENDS_EARLY)
    if any(block):
        raise CorruptionError(f"the tar header at byte {position:,} is corrupt")
    while block := opened.read(1 << 16):
        if rest := len(block.lstrip(b"\0")):
            return opened.tell() - rest
    return None
