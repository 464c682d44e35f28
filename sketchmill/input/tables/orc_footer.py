"""This module reads what Arrow does not tell of an ORC file: its stripes' rows, and its time zone.

ORC stores a timestamp as the writer's wall-clock time, and names the zone in each stripe's footer.
"""

import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import pyarrow as pa

from sketchmill.input.files.compression import CorruptionError

# These are field numbers in ORC's messages Footer, StripeInformation and StripeFooter.
_STRIPES, _ROWS, _WRITER_TIMEZONE = 3, 5, 3
_UNDECODABLE = (LookupError, TypeError, ValueError, AttributeError, zlib.error)
_CORRUPT = "its ORC footer is corrupt"


def stripe_rows(file: BinaryIO, orc: Any) -> list[int] | None:
    """Return the number of rows in each stripe of an open `ORCFile`, or raise CorruptionError.

    The result is None for a codec that pyarrow reads but has no name for, such as LZO.
    """
    try:
        _ = orc.compression
    except (ValueError, pa.ArrowException):
        return None
    try:
        rows = [int(stripe.get(_ROWS, 0)) for stripe in _stripes(file, orc)]
    except _UNDECODABLE as error:
        raise CorruptionError(_CORRUPT) from error
    if len(rows) != orc.nstripes:
        raise CorruptionError(_CORRUPT)
    return rows


def writer_zone(file: BinaryIO, orc: Any) -> str | None:
    """Return the zone that the first stripe of an open `ORCFile` names, or None."""
    try:
        stripe = _stripes(file, orc)[0]
        offset, index, data, length = (stripe.get(number, 0) for number in (1, 2, 3, 4))
        found = dict(_message(file, orc, offset + index + data, length))
        return str(found[_WRITER_TIMEZONE].decode())
    except _UNDECODABLE:
        return None


def _stripes(file: BinaryIO, orc: Any) -> list[dict[int, Any]]:
    end = orc.file_length - 1 - orc.file_postscript_length
    footer = _message(file, orc, end - orc.file_footer_length, orc.file_footer_length)
    return [dict(_fields(value)) for number, value in footer if number == _STRIPES]


def _message(file: BinaryIO, orc: Any, start: int, length: int) -> Iterator[tuple[int, Any]]:
    file.seek(min(start, orc.file_length))
    stored = file.read(min(length, orc.file_length))
    return _fields(b"".join(_chunks(stored, orc.compression, orc.compression_size)))


def _chunks(data: bytes, codec: str, limit: int) -> Iterator[bytes]:
    if codec == "UNCOMPRESSED":
        yield data
        return
    while data:
        length, is_original = divmod(int.from_bytes(data[:3], "little"), 2)
        chunk, data = data[3 : 3 + length], data[3 + length :]
        yield chunk if is_original else _decompressed(chunk, codec, limit)


def _decompressed(chunk: bytes, codec: str, limit: int) -> bytes:
    if codec == "ZLIB":
        return zlib.decompressobj(-15).decompress(chunk, limit)
    if codec == "ZSTD":
        return bytes(pa.CompressedInputStream(pa.BufferReader(chunk), "zstd").read(limit))
    import cramjam

    target = bytearray(min(limit, 255 * len(chunk)))
    try:
        if codec == "SNAPPY":
            return bytes(target[: cramjam.snappy.decompress_raw_into(chunk, target)])
        count = cramjam.lz4.decompress_block_into(chunk, target, output_len=len(target))
    except cramjam.DecompressionError as error:
        raise ValueError(codec) from error
    return bytes(target[:count])


def _fields(data: bytes) -> Iterator[tuple[int, Any]]:
    """Yield the number and value of each field of a Protocol Buffers message."""
    position = 0

    def varint() -> int:
        nonlocal position
        value = 0
        for shift in range(0, 70, 7):
            value |= (data[position] & 0x7F) << shift
            position += 1
            if data[position - 1] < 0x80:
                break
        return value

    while position < len(data):
        number, wire_type = divmod(varint(), 8)
        if wire_type == 0:
            yield number, varint()
        else:
            length = varint() if wire_type == 2 else {1: 8, 5: 4}[wire_type]
            yield number, data[position : position + length]
            position += length
