"""This module decodes the codecs that have no incremental decompressor in the standard library.

They are Hadoop's snappy and LZ4, snappy's framing format, and LZ4 frames.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, BinaryIO

from sketchmill.errors import cause_of
from sketchmill.input.files.damage import CorruptionError, TruncatedError

MAX_CHUNK_BYTES = 64 << 20
"""A chunk may be this large. Hadoop's default is 256 KiB."""
SNAPPY_STREAM_START = b"\xff\x06\0\0sNaPpY"
_OUTPUT_BYTES = 1 << 16
_SNAPPY_CHUNK_BYTES = 1 << 16
_SNAPPY_SKIPPABLE = range(0x80, 0xFF)


class _Input(io.RawIOBase):
    """An _Input reads the first bytes of a file, up to a given size."""

    def __init__(self, file: BinaryIO, size: int, codec_name: str) -> None:
        file.seek(0)
        self._file, self.remaining, self._codec_name = file, size, codec_name
        self.was_exhausted = False
        self.failure: Exception | None = None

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
                raise self.truncated()
            data += more
        return data

    def truncated(self) -> TruncatedError:
        return TruncatedError(f"its {self._codec_name} data ends early, or is corrupt near its end")

    def corrupt(self, cause: str) -> CorruptionError:
        return CorruptionError(f"its {self._codec_name} data is corrupt ({cause})")


def _max_packed(length: int) -> int:
    """Return the most bytes that snappy makes of `length` bytes. LZ4 makes fewer."""
    return 32 + length + length // 6


def is_hadoop_snappy(head: bytes) -> bool:
    """Tell whether a file begins with the three lengths of a block of Hadoop snappy."""
    total, packed = int.from_bytes(head[:4]), int.from_bytes(head[4:8])
    length = 0
    for index, byte in enumerate(head[8:12]):
        length |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            starts_with_literal = len(head) > 9 + index and head[9 + index] & 3 == 0
            fits = length // 32 < packed <= _max_packed(length)
            return starts_with_literal and fits and 0 < length <= min(total, MAX_CHUNK_BYTES)
    return False


def hadoop_snappy(file: BinaryIO, size: int) -> Iterator[bytes]:
    """Yield the decompressed chunks of a file that Hadoop's SnappyCodec wrote."""
    import cramjam

    return _hadoop_chunks(_Input(file, size, "snappy"), cramjam.snappy.decompress_raw_into)


def hadoop_lz4(file: BinaryIO, size: int) -> Iterator[bytes]:
    """Yield the decompressed chunks of a file that Hadoop's Lz4Codec wrote."""
    import cramjam

    def decode(chunk: bytes, target: bytearray) -> int:
        return cramjam.lz4.decompress_block_into(chunk, target, output_len=len(target))

    return _hadoop_chunks(_Input(file, size, "LZ4"), decode)


def _hadoop_chunks(source: _Input, decode: Callable[[bytes, Any], int]) -> Iterator[bytes]:
    """Decode blocks. Each has its decompressed length, and then chunks with their own lengths."""
    import cramjam

    while source.remaining:
        missing = int.from_bytes(source.take(4))
        while missing:
            packed = int.from_bytes(source.take(4))
            if not 0 < packed <= min(_max_packed(missing), MAX_CHUNK_BYTES):
                raise source.corrupt(f"a chunk claims {packed:,} bytes")
            # Neither codec expands its input more than 255 times.
            chunk, target = (
                source.take(packed),
                bytearray(min(missing, 255 * packed, MAX_CHUNK_BYTES)),
            )
            try:
                count = decode(chunk, target)
            except cramjam.DecompressionError as error:
                raise source.corrupt(cause_of(error)) from error
            missing -= count
            yield bytes(memoryview(target)[:count])


def snappy_frames(file: BinaryIO, size: int) -> Iterator[bytes]:
    """Yield the decompressed chunks of a file in snappy's framing format, and verify each."""
    import cramjam

    source = _Input(file, size, "snappy")
    while source.remaining:
        header = source.take(4)
        kind, length = header[0], int.from_bytes(header[1:], "little")
        if kind not in _SNAPPY_SKIPPABLE and length > _max_packed(_SNAPPY_CHUNK_BYTES) + 4:
            raise source.corrupt(f"a chunk claims {length:,} bytes")
        chunk = source.take(length)
        if kind in _SNAPPY_SKIPPABLE and _is_snappy_data(header[1:] + chunk):
            raise source.corrupt("a chunk of data is marked as padding")
        try:
            yield bytes(cramjam.snappy.decompress(SNAPPY_STREAM_START + header + chunk))
        except cramjam.DecompressionError as error:
            raise source.corrupt(cause_of(error)) from error


def _is_snappy_data(chunk: bytes) -> bool:
    """Tell whether a chunk, given without its kind, holds data with a correct checksum."""
    import cramjam

    for kind in (b"\0", b"\1"):
        with suppress(cramjam.DecompressionError):
            return len(cramjam.snappy.decompress(SNAPPY_STREAM_START + kind + chunk)) > 0
    return False


def lz4_frames(file: BinaryIO, size: int) -> Iterator[bytes]:
    """Yield the decompressed blocks of a file of LZ4 frames, and verify their checksums."""
    # cramjam decodes only whole frames, and a frame is usually the whole file.
    import pyarrow as pa

    source = _Input(file, size, "LZ4")
    try:
        with pa.CompressedInputStream(pa.PythonFile(source, "r"), "lz4") as stream:
            while block := stream.read(_OUTPUT_BYTES):
                yield block
    except (OSError, pa.ArrowException) as error:
        if source.failure:
            raise source.failure from None
        if source.was_exhausted:
            from sketchmill.input.files.end_marks import early_end

            raise early_end("LZ4", file, size) from error
        raise source.corrupt(cause_of(error)) from error
