"""This module replaces each tar and zip archive in a listing with its members, as in a folder.

`tarfile` and `zipfile` read the headers and the index. Both take some damage for the end of the
archive, so what they list is checked against what follows it, or against the count at the end.
"""

import calendar
import itertools
import lzma
import re
import stat
import struct
import tarfile
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple

from isal.isal_zlib import crc32

from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, cause_of
from sketchmill.input.files import compression
from sketchmill.input.files.compression import (
    CorruptionError,
    DamageError,
    SupersededError,
    TruncatedError,
    codec_of,
)
from sketchmill.input.files.members import (
    CompressedFile,
    Packed,
    Range,
    readable_length,
    release_cursors,
    unreadable,
)
from sketchmill.input.files.table_folders import without_archived_tables
from sketchmill.storage.filesystems import local_path
from sketchmill.storage.listing import Exclusion, InputFile, is_hidden
from sketchmill.storage.opening import open_input

MAX_DEPTH = 3
"""Archives may be nested this deep, counting the outermost."""
MAX_MEMBERS = 1_000_000
"""An archive may have this many members, with those of the archives inside it."""
_EXTENSION = re.compile(r"\.(tar|tgz|tbz2?|txz|tzst|zip)(\W[^/]*)?$", re.IGNORECASE)
_THREADS = 8

_BLOCK = tarfile.BLOCKSIZE
_MAX_HEADER_BYTES = 1 << 20
_PAX_TYPES = (tarfile.XHDTYPE, tarfile.XGLTYPE, tarfile.SOLARIS_XHDTYPE)
_PAX_RECORD = re.compile(rb"(\d{1,20}) ([^=]*)=")
_NEEDED_PAX_KEYS = re.compile(rb"path|size|mtime|GNU\.sparse\.(name|size|major|minor)")
_MAX_PAX_RECORD_BYTES = 4200  # A path on Linux has at most 4,096.
_UNKNOWN_SIZE = 2**62
_ENDS_EARLY = "the tar archive ends early"
_HEADER_ERRORS = (tarfile.TarError, ValueError, IndexError, OverflowError, RecursionError)

_ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06", b"PK\x07\x08")
_ZIP_CODECS = {
    zipfile.ZIP_DEFLATED: compression.DEFLATE,
    zipfile.ZIP_BZIP2: compression.BZIP2,
    93: compression.ZSTD,
    95: compression.XZ,
}
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_LZMA, *_ZIP_CODECS)
_IS_ENCRYPTED, _HAS_END_MARK = 1, 2
_ZIP_END_BYTES = (1 << 16) + 98  # The end records take 98 bytes, and a comment may follow them.
_LOCAL_HEADER = struct.Struct("<4s22xHH")
# Office Open XML and OpenDocument files are zip archives that have one of these members.
_OFFICE_MEMBERS = {"[Content_Types].xml", "xl/workbook.xml", "word/document.xml", "mimetype"}


class ArchiveEntry(NamedTuple):
    """An ArchiveEntry describes one regular file of an archive."""

    name: str
    modified: float
    offset: int
    """This orders the entries as they are stored."""
    content: Range | DamageError
    """This holds the file's bytes, or says why they cannot be read."""


def expand_archives(files: Sequence[InputFile], exclusion: Exclusion) -> list[InputFile]:
    """Return the files with each archive replaced by its members, in their stored order."""
    candidates = list(filter(_may_be_archive, files))
    if sum(bool(_EXTENSION.search(file.name)) for file in candidates) > 1:
        with ThreadPoolExecutor(_THREADS) as pool:
            found = list(pool.map(_expanded, candidates))
    else:
        found = list(map(_expanded, candidates))
    members = {
        file.location: [
            each
            for each in inside
            if each is file or not exclusion.matches(each.location, file.location)
        ]
        for file, inside in zip(candidates, found, strict=True)
    }
    return [each for file in files for each in members.get(file.location, [file])]


def _may_be_archive(file: InputFile) -> bool:
    # Opening every file of a large folder or a bucket would take longer than many jobs do.
    is_cheap = file.named and local_path(file.location) is not None
    return (
        file.size > 0 and file.member is None and (is_cheap or bool(_EXTENSION.search(file.name)))
    )


def _expanded(file: InputFile) -> list[InputFile]:
    try:
        members = _members(file, 1, itertools.count(1))
    finally:
        release_cursors()
    if file.named and not members:
        raise UsageError(
            f'{file.name} holds no file, apart from links and names that begin with "." or "_"; '
            "name an archive that holds records"
        )
    return members


def _members(file: InputFile, depth: int, counter: Iterator[int]) -> list[InputFile]:
    """Return the members of a file, or the file itself if it is no archive."""
    found: list[tuple[list[str], InputFile, list[InputFile]]] = []
    lost = []
    try:
        if (entries := _entries(file)) is None:
            return [file]
        if depth > MAX_DEPTH:
            raise UsageError(
                f"{file.name} is nested more than {MAX_DEPTH} archives deep; extract it first"
            )
        for entry in entries:
            if next(counter) > MAX_MEMBERS:
                raise UsageError(
                    f"{(file.archive or file).name} has more than {MAX_MEMBERS:,} members; "
                    "extract it first"
                )
            path = [part for part in entry.name.split("/") if part not in ("", ".", "..")] or ["-"]
            member = _member(file, entry, "/".join(path))
            # An inner archive is listed at once, while the outer one is decompressed this far.
            is_nested = isinstance(entry.content, Range) and _EXTENSION.search(path[-1])
            inner = _members(member, depth + 1, counter) if is_nested else [member]
            found.append((path, member, inner))
    except OSError as error:
        damage = error if isinstance(error, DamageError) else DamageError(cause_of(error))
        lost = [unreadable(file, type(damage)(*damage.args))]
    return [*_visible(file, found), *lost]


def _entries(file: InputFile) -> Iterator[ArchiveEntry] | None:
    """Return the entries of an archive, or None if the file is something else."""
    try:
        with open_input(file) as opened:
            head = opened.read(min(512, file.size))
        packed = CompressedFile(file) if codec_of(head, file.name) else None
        if packed:
            with Range(file, packed, 0, 512).open() as opened:
                head = opened.read()
    except OSError:
        return None  # Reading the file will report this.
    if _is_tar(head):
        return _tar_entries(file, packed)
    if packed or not head.startswith(_ZIP_MAGIC):
        return None
    try:
        return _zip_entries(file)
    except DamageError:
        if _EXTENSION.search(file.name):
            raise
        return None  # It may be a damaged workbook or matrix, which has its own message.


def _member(file: InputFile, entry: ArchiveEntry, name: str) -> InputFile:
    member = file._replace(
        name=f"{file.name}/{name}",
        location=f"{file.location}/{name}".replace("\0", ""),
        modified=entry.modified if 0 < entry.modified < file.modified else file.modified,
        named=False,
        stamp=f"{file.stamp} {entry.offset}",
        archive=file.archive or file,
    )
    if isinstance(content := entry.content, DamageError):
        return unreadable(member, content)
    outer = file.member
    stream = outer.stream if outer else None
    if stream is None and content.packed:
        stream = file.location if isinstance(content.packed, CompressedFile) else member.location
    position = (*(outer.position if outer else ()), entry.offset)
    return member._replace(
        size=content.size, member=replace(content, position=position, stream=stream)
    )


def _visible(
    file: InputFile, found: list[tuple[list[str], InputFile, list[InputFile]]]
) -> Iterator[InputFile]:
    """Yield the members that would be read if the archive were extracted and its folder named."""
    names = ["/".join(path) for path, _, _ in found]
    kept, later = without_archived_tables(file.name, names), Counter(names)
    levels = zip(*(path[:-1] for path, _, _ in found), strict=False)
    top = len(list(itertools.takewhile(lambda level: len(set(level)) == 1, levels)))
    for number, (path, member, inner) in enumerate(found):
        name = names[number]
        later[name] -= 1
        if name not in kept or any(map(is_hidden, path[top:])):
            continue
        if later[name]:
            suffix = f" (earlier copy {later[name]})"
            copy = member._replace(name=member.name + suffix, location=member.location + suffix)
            cause = "a later member of the same name replaces it, as it would on extraction"
            yield unreadable(copy, SupersededError(cause))
        else:
            yield from inner


def _is_tar(head: bytes) -> bool:
    """Tell whether these decompressed bytes begin with a tar header, or with a damaged one."""
    try:
        tarfile.TarInfo.frombuf(head[:_BLOCK], "utf-8", "surrogateescape")
    except _HEADER_ERRORS:
        return bool(re.match(rb"ustar(\0|  \0)", head[257:]))
    return True


def _tar_entries(file: InputFile, packed: Packed | None) -> Iterator[ArchiveEntry]:
    """Yield the regular files in order, and then raise DamageError if the archive is damaged.

    A link is left out, so its content counts once. Archives that were concatenated are all read.
    """
    with Range(file, packed, 0, _UNKNOWN_SIZE if packed else file.size).open() as opened:
        start: int | None = 0
        while start is not None:
            end = start
            for header, end in _tar_headers(opened, start):  # noqa: B007
                if header.issparse():
                    sparse = DamageError("it is stored as a sparse file; extract it with tar")
                    yield ArchiveEntry(header.name, header.mtime, header.offset, sparse)
                elif header.isreg():
                    content = _tar_content(file, packed, header)
                    yield ArchiveEntry(header.name, header.mtime, header.offset, content)
            start = _next_tar(opened, end)


class _TarHeaderReader:
    """A _TarHeaderReader bounds the memory and time that `tarfile` spends on extended headers."""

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
        self._is_before_pax = data[156:157] in _PAX_TYPES and _is_tar(data)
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


def _tar_headers(opened: BinaryIO, start: int) -> Iterator[tuple[tarfile.TarInfo, int]]:
    """Yield each header from a position on, with the position of the next one."""
    reader: Any = _TarHeaderReader(opened)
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


def _tar_content(file: InputFile, packed: Packed | None, header: tarfile.TarInfo) -> Range:
    start, end = header.offset_data, header.offset_data + header.size
    reached, damage = readable_length(packed, end) if packed else (min(end, file.size), None)
    if reached < end:
        damage = damage or TruncatedError(_ENDS_EARLY)
    return Range(file, packed, start, max(reached - start, 0), damage=damage)


def _next_tar(opened: BinaryIO, position: int) -> int | None:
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


def _zip_entries(file: InputFile) -> Iterator[ArchiveEntry] | None:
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
    return _zip_members(file, infos, stated)


def _stated_members(opened: BinaryIO, size: int) -> int:
    """Return the number of members according to the end record, which `zipfile` does not check."""
    opened.seek(max(size - _ZIP_END_BYTES, 0))
    tail = opened.read()
    record = tail.rindex(_ZIP_MAGIC[1], 0, -18)
    # An archive with too many members for two bytes has a ZIP64 record before this one.
    if record >= 76 and tail.startswith(b"PK\6\6", record - 76):
        return int.from_bytes(tail[record - 44 : record - 36], "little")
    return int.from_bytes(tail[record + 10 : record + 12], "little")


def _zip_members(
    file: InputFile, infos: list[zipfile.ZipInfo], stated: int
) -> Iterator[ArchiveEntry]:
    end = 0
    for info in infos:
        content = _zip_content(file, info, end)
        end = info.header_offset + _LOCAL_HEADER.size + info.compress_size
        name = info.filename.replace("\\", "/")  # Some Windows programs write backslashes.
        is_folder = name.endswith("/") and not info.file_size
        if not is_folder and not stat.S_ISLNK(info.external_attr >> 16):
            yield ArchiveEntry(name, _zip_time(info), info.header_offset, content)
    if len(infos) < stated:
        raise CorruptionError(f"its zip index lists only {len(infos):,} of {stated:,} members")
    # Of archives that were concatenated, `zipfile` finds only the last.
    if infos and infos[0].header_offset > len(_ZIP_MAGIC[2]):
        raise CorruptionError("it begins with members that are not in its zip index")


def _zip_time(info: zipfile.ZipInfo) -> float:
    # Programs that record no time write the earliest one, which is in 1980.
    year, month, *_ = info.date_time
    return calendar.timegm((*info.date_time, 0, 0, 0)) if year > 1980 and 0 < month < 13 else 0


def _zip_content(file: InputFile, info: zipfile.ZipInfo, earliest: int) -> Range | DamageError:
    if info.flag_bits & _IS_ENCRYPTED:
        return DamageError("it is encrypted; extract it with its password")
    if info.compress_type not in _ZIP_METHODS:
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
    """_ZipData is the Packed content of one member.

    `ZipFile.open` would read the whole index again for each member, lacks xz and zstd, and expands
    bzip2 without a bound: 213 bytes took 209 MB.
    """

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
            size, checksum = size + len(block), crc32(block, checksum)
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
        if len(header) < _LOCAL_HEADER.size or not header.startswith(_ZIP_MAGIC[0]):
            raise CorruptionError("its zip header is corrupt")
        start = self.header_offset + len(header) + sum(_LOCAL_HEADER.unpack(header)[1:])
        size, codec = self.packed_size, _ZIP_CODECS.get(self.method)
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

        return compression.Codec("LZMA", compression.incremental(decompressor))
