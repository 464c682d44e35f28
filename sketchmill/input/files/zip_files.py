"""This module lists the files of a zip archive, and decompresses them in bounded memory."""

import calendar
import lzma
import stat
import struct
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

from sketchmill.input.files import compression
from sketchmill.input.files.damage import CorruptionError, DamageError
from sketchmill.input.files.entries import Entry
from sketchmill.input.files.members import Range
from sketchmill.storage.listing import InputFile

MAGIC = (b"PK\x03\x04", b"PK\x05\x06", b"PK\x07\x08")
_CODECS = {
    zipfile.ZIP_DEFLATED: compression.DEFLATE,
    zipfile.ZIP_BZIP2: compression.BZIP2,
    93: compression.ZSTD,
    95: compression.XZ,
}
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_LZMA, *_CODECS)
_IS_ENCRYPTED, _HAS_END_MARK = 1, 2
_END_BYTES = (1 << 16) + 98  # The end records take 98 bytes, and a comment may follow them.
_LOCAL_HEADER = struct.Struct("<4s22xHH")
# Office Open XML and OpenDocument files are zip archives that have one of these members.
_OFFICE_MEMBERS = {"[Content_Types].xml", "xl/workbook.xml", "word/document.xml", "mimetype"}


def zip_entries(file: InputFile) -> Iterator[Entry] | None:
    """Return the files in stored order, followed by DamageError if the index has lost some.

    The result is None for an office file or NumPy's .npz, which are zip archives but not folders.
    """
    try:
        with Range(file, None, 0, file.size).open() as opened, zipfile.ZipFile(opened) as archive:
            infos = sorted(archive.infolist(), key=lambda info: info.header_offset)
            stated = _stated_members(opened, file.size)
    except (zipfile.BadZipFile, NotImplementedError, ValueError, struct.error) as error:
        raise DamageError(
            "the index at the end of the zip archive is missing or corrupt"
        ) from error
    names = {info.filename for info in infos}
    if names & _OFFICE_MEMBERS or (names and all(name.endswith(".npy") for name in names)):
        return None
    return _entries(file, infos, stated)


def _stated_members(opened: BinaryIO, size: int) -> int:
    """Return the number of members according to the end record, which `zipfile` does not check."""
    opened.seek(max(size - _END_BYTES, 0))
    tail = opened.read()
    record = tail.rindex(MAGIC[1], 0, -18)
    # An archive with too many members for two bytes has a ZIP64 record before this one.
    if record >= 76 and tail.startswith(b"PK\6\6", record - 76):
        return int.from_bytes(tail[record - 44 : record - 36], "little")
    return int.from_bytes(tail[record + 10 : record + 12], "little")


def _entries(file: InputFile, infos: list[zipfile.ZipInfo], stated: int) -> Iterator[Entry]:
    end = 0
    for info in infos:
        content = _content(file, info, end)
        end = info.header_offset + _LOCAL_HEADER.size + info.compress_size
        name = info.filename.replace("\\", "/")  # Some Windows programs write backslashes.
        is_folder = name.endswith("/") and not info.file_size
        if not is_folder and not stat.S_ISLNK(info.external_attr >> 16):
            yield Entry(name, _modified(info), info.header_offset, content)
    if len(infos) < stated:
        raise CorruptionError(f"its zip index lists only {len(infos):,} of {stated:,} members")
    # Of archives that were concatenated, `zipfile` finds only the last.
    if infos and infos[0].header_offset > len(MAGIC[2]):
        raise CorruptionError("it begins with members that are not in its zip index")


def _modified(info: zipfile.ZipInfo) -> float:
    # Programs that record no time write the earliest one, which is in 1980.
    year, month, *_ = info.date_time
    return calendar.timegm((*info.date_time, 0, 0, 0)) if year > 1980 and 0 < month < 13 else 0


def _content(file: InputFile, info: zipfile.ZipInfo, earliest: int) -> Range | DamageError:
    if info.flag_bits & _IS_ENCRYPTED:
        return DamageError("it is encrypted; extract it with its password")
    if info.compress_type not in _METHODS:
        return DamageError(f"zip method {info.compress_type} is not supported; extract it first")
    if info.header_offset < earliest:
        return CorruptionError("it overlaps another member of the zip archive")
    if info.header_offset + info.compress_size > file.size or (not info.file_size and info.CRC):
        return CorruptionError("its size in the zip index is wrong")
    packed = _ZipData(
        file,
        info.header_offset,
        info.compress_size,
        info.file_size,
        info.compress_type,
        info.flag_bits,
        info.CRC,
    )
    return Range(file, packed, 0, info.file_size)


@dataclass(frozen=True)
class _ZipData:
    """_ZipData is the Packed content of one member."""

    file: InputFile
    header_offset: int
    packed_size: int
    size: int
    method: int
    flags: int
    checksum: int

    def blocks(self) -> Iterator[bytes]:
        """Yield the member's bytes. A reader stops at the last one, so that waits for the check."""
        size = checksum = 0
        last = b""
        for block in filter(None, self._decoded()):
            size, checksum = size + len(block), zlib.crc32(block, checksum)
            if size > self.size:
                break
            if size == self.size:
                block, last = block[:-1], block[-1:]
            yield block
        if (size, checksum) != (self.size, self.checksum):
            raise CorruptionError("its size or checksum differs from that in the zip index")
        yield last

    def _decoded(self) -> Iterator[bytes]:
        with Range(self.file, None, self.header_offset, _LOCAL_HEADER.size).open() as opened:
            header = opened.read()
        if len(header) < _LOCAL_HEADER.size or not header.startswith(MAGIC[0]):
            raise CorruptionError("its zip header is corrupt")
        start = self.header_offset + len(header) + sum(_LOCAL_HEADER.unpack(header)[1:])
        size, codec = self.packed_size, _CODECS.get(self.method)
        if self.method == zipfile.ZIP_LZMA:
            with Range(self.file, None, start, size).open() as opened:
                codec = self._lzma_codec(opened)
            start, size = start + 9, max(size - 9, 0)
        with Range(self.file, None, start, size).open() as opened:
            if codec:
                yield from codec.decompress(opened, size)
            else:
                yield from iter(lambda: opened.read(1 << 18), b"")

    def _lzma_codec(self, opened: BinaryIO) -> compression.Codec:
        """Turn zip's header of LZMA data into that of an .lzma file, which Python can decode."""
        size = b"\xff" * 8 if self.flags & _HAS_END_MARK else self.size.to_bytes(8, "little")
        header = opened.read(9)[4:] + size

        def decompressor() -> lzma.LZMADecompressor:
            started = lzma.LZMADecompressor(lzma.FORMAT_ALONE)
            try:
                started.decompress(header)
            except lzma.LZMAError as error:
                raise CorruptionError("its LZMA header is corrupt") from error
            return started

        return compression.Codec.incremental("LZMA", decompressor)
