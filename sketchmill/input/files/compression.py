"""This module decompresses files in bounded memory.

The codec is recognized by the first bytes. A file may consist of several concatenated members.

The libraries decode, and this module feeds them. Their own file readers do not suit a log: those of
`bz2` and `lzma` end without an error at a member whose header is corrupt, and all of them discard
the output of the read that fails.
"""

import bz2
import io
import itertools
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, BinaryIO, NamedTuple

from isal import igzip_lib

from sketchmill.errors import cause_of

if sys.version_info >= (3, 14):
    from compression import zstd as zstd
else:
    from backports import zstd as zstd

MAGIC_BYTES = 512
"""This many first bytes of a file show its codec."""
_INPUT_BYTES = 1 << 18
_OUTPUT_BYTES = 1 << 18
_SALVAGE_BYTES = 16
# This is the largest window that `zstd --long=31` writes.
_ZSTD_OPTIONS: dict[int, int] = {zstd.DecompressionParameter.window_log_max: 31}
# The stubs of isal declare IsalError as an instance, so the type has to be Any.
_DECOMPRESSOR_ERRORS: tuple[Any, ...] = (
    OSError,
    EOFError,
    lzma.LZMAError,
    zstd.ZstdError,
    igzip_lib.IsalError,
)
_MAX_CHUNK_BYTES = 64 << 20  # Hadoop's default is 256 KiB.
_SNAPPY_STREAM_START = b"\xff\x06\0\0sNaPpY"
_LZ4_OUTPUT_BYTES = 1 << 16
_SNAPPY_CHUNK_BYTES = 1 << 16
_SNAPPY_SKIPPABLE = range(0x80, 0xFF)
_END_BYTES = 1024
_BZIP2_END_MARK = 0x177245385090
_LZ4_HAS_CHECKSUM = 4


class DamageError(OSError):
    """A file is damaged, and cannot be read beyond the current position."""


class TruncatedError(DamageError):
    """A container ends early, because the file was cut off or is still being written."""


class CorruptionError(DamageError):
    """A container has invalid data, or a wrong checksum or count."""


class SupersededError(DamageError):
    """An archive has a later member of the same name, which replaces this one."""


class Codec(NamedTuple):
    """A Codec describes one compression format."""

    name: str
    decode: Callable[["_Input"], Iterator[bytes]]
    shows_corruption: bool = True
    """If this is false, corrupt data may decode to wrong lines and then seem to end early."""
    has_end_mark: Callable[[bytes, bytes], bool] | None = None
    """Given the first and the last bytes of a file, this finds the mark that ends a stream."""

    def decompress(self, file: BinaryIO, size: int) -> Iterator[bytes]:
        """Decompress the first `size` bytes of a file, and yield blocks.

        If the data is damaged, this yields what precedes the damage, and raises DamageError.
        """
        return self.decode(_Input(file, size, self))

    def around(self, inner: "Codec") -> "Codec":
        """Return the codec of a file that was compressed with `inner`, and then with this one."""

        def decode(source: _Input) -> Iterator[bytes]:
            # The size and the last bytes of the inner data are not known before it has been read.
            unmarked = inner._replace(has_end_mark=None)
            return inner.decode(_Input(_Decoded(self, source), sys.maxsize, unmarked))

        return self._replace(decode=decode)


class _Decoded:
    """A _Decoded is the output of a codec as a file, which can be read again from its start."""

    def __init__(self, codec: Codec, source: "_Input") -> None:
        self._codec, self._source = codec, source

    def seek(self, start: int) -> None:
        self._source.rewind()
        self._blocks, self._block = filter(None, self._codec.decode(self._source)), io.BytesIO()

    def read(self, size: int) -> bytes:
        if not (data := self._block.read(size)):
            self._block = io.BytesIO(next(self._blocks, b""))
        return data or self._block.read(size)


class _Input(io.RawIOBase):
    """An _Input reads the first bytes of a compressed file, and words the errors about them."""

    def __init__(self, file: BinaryIO | _Decoded, size: int, codec: Codec) -> None:
        self._file, self._size, self._codec = file, size, codec
        self.was_exhausted = False
        self.failure: Exception | None = None
        self.rewind()

    def rewind(self) -> None:
        self._file.seek(0)
        self.remaining = self._size

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        try:
            data = self._file.read(min(size, self.remaining))
        except Exception as error:
            self.failure = error
            raise
        self.remaining -= len(data)
        self.was_exhausted = not data
        return data

    def take(self, size: int) -> bytes:
        """Return exactly `size` bytes, or raise TruncatedError."""
        data = b""
        while len(data) < size:
            if not (more := self.read(size - len(data))):
                raise self.early_end()
            data += more
        return data

    def early_end(self) -> DamageError:
        """Return the error for a decompressor that needs more than the file has.

        Corruption can cause that just as a cut does, and a store counts the lines before a cut. A
        file that still ends with its codec's end mark has not been cut.
        """
        ends_early = f"its {self._codec.name} data ends early"
        if self._codec.has_end_mark is None:
            return TruncatedError(f"{ends_early}, or is corrupt near its end")
        self.rewind()
        start = self.read(5)
        self._file.seek(max(self._size - _END_BYTES, 0))
        if self._codec.has_end_mark(start, self._file.read(min(self._size, _END_BYTES))):
            return self.corrupt("it runs past its end mark")
        return TruncatedError(ends_early)

    def corrupt(self, cause: str) -> CorruptionError:
        return CorruptionError(f"its {self._codec.name} data is corrupt ({cause})")


def codec_of(head: bytes, name: str = "") -> Codec | None:
    """Return the codec of a file with these first bytes and this name, or None if it has none."""
    if found := _ANY_MAGIC.match(head):
        return _BY_MAGIC[(found.lastindex or 0) - 1][1]
    if _is_zlib(head, name):
        return _ZLIB
    # Hadoop's LZ4 has no magic number, but it begins with a length, whose first byte is small.
    if head[:1] < b"\x09" and head[4:5] < b"\x05" and re.search(r"\.lz4(\.\d+)?$", name):
        return _HADOOP_LZ4 if any(head[:4]) else None
    if _is_hadoop_snappy(head):
        return _HADOOP_SNAPPY
    return None


def inner_codec_of(head: bytes) -> Codec | None:
    """Return the codec of data that is still compressed after it has been decompressed."""
    codec = codec_of(head) if _ANY_MAGIC.match(head) else None
    return None if codec and codec.name == "snappy" else codec  # Snappy needs the data's size.


def stated_gzip_size(data: bytes) -> int:
    """Return the size that gzip data gives for its last member, or 0 for other data."""
    return int.from_bytes(data[-4:], "little") if codec_of(data[:MAGIC_BYTES]) is _GZIP else 0


def gunzipped(files: Sequence[bytes], sizes: Sequence[int]) -> list[bytes] | None:
    """Return the contents of some gzip files, or None unless all are sound and have these sizes.

    One call decompresses them all, and so releases the interpreter lock once and for long.
    """
    from isal import igzip

    edges = [0, *itertools.accumulate(sizes)]
    try:
        with igzip.open(io.BytesIO(b"".join(files))) as stream:  # type: ignore[no-untyped-call]
            text: bytes = stream.read(edges[-1] + 1)
    except _DECOMPRESSOR_ERRORS:
        return None
    # A file with several members is longer than it states, and no sound one is shorter.
    return [text[a:b] for a, b in itertools.pairwise(edges)] if len(text) == edges[-1] else None


def _is_zlib(head: bytes, name: str) -> bool:
    """Tell whether a file is a zlib stream, whose header of two bytes could also begin a text."""
    if not head.startswith((b"x\x01", b"x\x5e", b"x\x9c", b"x\xda")):
        return False
    if name.endswith((".deflate", ".zz", ".zlib")):
        return True
    trial = zlib.decompressobj()
    try:
        trial.decompress(head)
    except zlib.error:
        return False
    # A few bytes of text may decode by chance, but they do not end in a correct checksum.
    return trial.eof or (len(head) >= 256 and not head.isascii())


def incremental(new_decompressor: Callable[[], Any]) -> Callable[[_Input], Iterator[bytes]]:
    """Return a codec's `decode`, given decompressors with the interface of `BZ2Decompressor`."""

    def decode(source: _Input) -> Iterator[bytes]:
        delivered = 0
        try:
            for block in _members(source, new_decompressor, None):
                delivered += len(block)
                yield block
        except CorruptionError:
            # A decompressor discards the output of the call that fails, which may be all of a small
            # file. To salvage it, read the file again and approach the damage in very small steps.
            for block in _members(source, new_decompressor, delivered):
                yield block[delivered:]
                delivered = max(delivered - len(block), 0)
            raise

    return decode


def _members(
    source: _Input, new_decompressor: Callable[[], Any], salvage_from: int | None
) -> Iterator[bytes]:
    """Yield decompressed blocks, in very small steps from the output position `salvage_from`."""
    source.rewind()
    decompressor, pending, produced = new_decompressor(), b"", 0
    while True:
        if not pending and (decompressor is None or decompressor.needs_input):
            salvaging = salvage_from is not None and produced + 4 * _OUTPUT_BYTES > salvage_from
            pending = source.read(_SALVAGE_BYTES if salvaging else _INPUT_BYTES)
        ended = not pending and (decompressor is None or decompressor.needs_input)
        if decompressor is None:
            if ended:
                return
            # NUL bytes may pad the space between members, or after the last one.
            if not (pending := pending.lstrip(b"\0")):
                continue
            decompressor = new_decompressor()
        step = _OUTPUT_BYTES
        if salvage_from is not None:
            step = min(max(salvage_from - produced, _SALVAGE_BYTES), step)
        try:
            block, pending = decompressor.decompress(pending, step), b""
        except _DECOMPRESSOR_ERRORS as error:
            raise source.corrupt(str(error)) from error
        produced += len(block)
        yield block
        if decompressor.eof:
            pending, decompressor = decompressor.unused_data, None
        elif ended and not block:
            raise source.early_end()


def _max_packed(length: int) -> int:
    """Return the most bytes that snappy makes of `length` bytes. LZ4 makes fewer."""
    return 32 + length + length // 6


def _is_hadoop_snappy(head: bytes) -> bool:
    """Tell whether a file begins with the three lengths of a block of Hadoop snappy."""
    total, packed = int.from_bytes(head[:4]), int.from_bytes(head[4:8])
    if packed > _max_packed(_MAX_CHUNK_BYTES):
        return False
    length = 0
    for index, byte in enumerate(head[8:12]):
        length |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            starts_with_literal = len(head) > 9 + index and head[9 + index] & 3 == 0
            fits = length // 32 < packed <= _max_packed(length)
            return starts_with_literal and fits and 0 < length <= min(total, _MAX_CHUNK_BYTES)
    return False


def _hadoop_snappy(source: _Input) -> Iterator[bytes]:
    """Yield the decompressed chunks of a file that Hadoop's SnappyCodec wrote."""
    import cramjam

    return _hadoop_chunks(source, cramjam.snappy.decompress_raw_into)


def _hadoop_lz4(source: _Input) -> Iterator[bytes]:
    """Yield the decompressed chunks of a file that Hadoop's Lz4Codec wrote."""
    import cramjam

    def decode(chunk: bytes, target: bytearray) -> int:
        return cramjam.lz4.decompress_block_into(chunk, target, output_len=len(target))

    return _hadoop_chunks(source, decode)


def _hadoop_chunks(source: _Input, decode: Callable[[bytes, Any], int]) -> Iterator[bytes]:
    """Decode blocks. Each has its decompressed length, and then chunks with their own lengths."""
    import cramjam

    while source.remaining:
        missing = int.from_bytes(source.take(4))
        while missing:
            packed = int.from_bytes(source.take(4))
            if not 0 < packed <= min(_max_packed(missing), _MAX_CHUNK_BYTES):
                raise source.corrupt(f"a chunk claims {packed:,} bytes")
            chunk = source.take(packed)
            # Neither codec expands its input more than 255 times.
            target = bytearray(min(missing, 255 * packed, _MAX_CHUNK_BYTES))
            try:
                count = decode(chunk, target)
            except cramjam.DecompressionError as error:
                raise source.corrupt(cause_of(error)) from error
            missing -= count
            yield bytes(memoryview(target)[:count])


def _snappy_frames(source: _Input) -> Iterator[bytes]:
    """Yield the decompressed chunks of a file in snappy's framing format, and verify each."""
    import cramjam

    while source.remaining:
        header = source.take(4)
        kind, length = header[0], int.from_bytes(header[1:], "little")
        if kind not in _SNAPPY_SKIPPABLE and length > _max_packed(_SNAPPY_CHUNK_BYTES) + 4:
            raise source.corrupt(f"a chunk claims {length:,} bytes")
        chunk = source.take(length)
        if kind in _SNAPPY_SKIPPABLE and _is_snappy_data(header[1:] + chunk):
            raise source.corrupt("a chunk of data is marked as padding")
        try:
            yield bytes(cramjam.snappy.decompress(_SNAPPY_STREAM_START + header + chunk))
        except cramjam.DecompressionError as error:
            raise source.corrupt(cause_of(error)) from error


def _is_snappy_data(chunk: bytes) -> bool:
    """Tell whether a chunk, given without its kind, holds data with a correct checksum."""
    import cramjam

    for kind in (b"\0", b"\1"):
        with suppress(cramjam.DecompressionError):
            return len(cramjam.snappy.decompress(_SNAPPY_STREAM_START + kind + chunk)) > 0
    return False


def _lz4_frames(source: _Input) -> Iterator[bytes]:
    """Yield the decompressed blocks of a file of LZ4 frames, and verify their checksums."""
    # cramjam decodes only whole frames, and a frame is usually the whole file.
    import pyarrow as pa

    try:
        with pa.CompressedInputStream(pa.PythonFile(source, "r"), "lz4") as stream:
            while block := stream.read(_LZ4_OUTPUT_BYTES):
                yield block
    except (OSError, pa.ArrowException) as error:
        if source.failure:
            raise source.failure from None
        if source.was_exhausted:
            raise source.early_end() from error
        raise source.corrupt(cause_of(error)) from error


def _ends_xz(start: bytes, end: bytes) -> bool:
    """The footer has a checksum, six bytes that it covers, and "YZ". Zeros may follow it."""
    footer = end.rstrip(b"\0")[-12:]
    return footer[10:] == b"YZ" and zlib.crc32(footer[4:10]) == int.from_bytes(footer[:4], "little")


def _ends_bzip2(start: bytes, end: bytes) -> bool:
    """A mark of 48 bits is followed by a checksum of 32, and by up to 7 that fill the last byte."""
    bits = int.from_bytes(end[-11:])
    return any((bits >> 32 + filling) % 2**48 == _BZIP2_END_MARK for filling in range(8))


def _ends_lz4(start: bytes, end: bytes) -> bool:
    """A frame ends with four zeros, and then a checksum if the flags in its header say so."""
    has_checksum = len(start) > 4 and start[4] & _LZ4_HAS_CHECKSUM
    return (end[-8:-4] if has_checksum else end[-4:]) == bytes(4)


def _isal(header: int) -> Callable[[_Input], Iterator[bytes]]:
    return incremental(lambda: igzip_lib.IgzipDecompressor(header))


DEFLATE = Codec("deflate", _isal(igzip_lib.DECOMP_DEFLATE))
"""This is deflate without a header or a checksum, as zip archives hold it."""
BZIP2 = Codec("bzip2", incremental(bz2.BZ2Decompressor), has_end_mark=_ends_bzip2)
XZ = Codec("xz", incremental(lzma.LZMADecompressor), has_end_mark=_ends_xz)
ZSTD = Codec("zstd", incremental(lambda: zstd.ZstdDecompressor(options=_ZSTD_OPTIONS)))
# A gzip file ends with a size instead of a mark, which a store compares.
_GZIP = Codec("gzip", _isal(igzip_lib.DECOMP_GZIP), has_end_mark=lambda start, end: False)
_ZLIB = Codec("deflate", _isal(igzip_lib.DECOMP_ZLIB), shows_corruption=False)
_HADOOP_LZ4 = Codec("lz4", _hadoop_lz4, shows_corruption=False)
_HADOOP_SNAPPY = Codec("snappy", _hadoop_snappy, shows_corruption=False)
_BY_MAGIC = (
    (rb"\x1f\x8b", _GZIP),
    (rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)", BZIP2),
    (rb"\xfd7zXZ\x00", XZ),
    # A file begins with a data frame, or with a skippable frame if pzstd wrote it.
    (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", ZSTD),
    (rb"\x04\x22\x4d\x18", Codec("lz4", _lz4_frames, has_end_mark=_ends_lz4)),
    (_SNAPPY_STREAM_START, Codec("snappy", _snappy_frames)),
)
_ANY_MAGIC = re.compile(b"|".join(b"(%b)" % magic for magic, _ in _BY_MAGIC))
