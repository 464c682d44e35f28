"""This module finds the time zone of the program that wrote an ORC file.

ORC stores a timestamp as the writer's wall-clock time, and names the zone in each stripe's footer.
Arrow returns the wall-clock time but not the zone, so the footer is decoded here.
"""

import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import pyarrow as pa

# These are field numbers in the messages Footer and StripeFooter of ORC's specification.
_STRIPES, _WRITER_TIMEZONE = 3, 3


def writer_zone(file: BinaryIO, orc: Any) -> str | None:
    """Return the zone that the first stripe of an open `ORCFile` names, or None."""

    def message(start: int, length: int) -> Iterator[tuple[int, Any]]:
        file.seek(start)
        return _fields(b"".join(_chunks(file.read(length), orc.compression, orc.compression_size)))

    end = orc.file_length - 1 - orc.file_postscript_length
    try:
        footer = message(end - orc.file_footer_length, orc.file_footer_length)
        stripe = dict(_fields(next(value for number, value in footer if number == _STRIPES)))
        offset, index, data, length = (stripe.get(number, 0) for number in (1, 2, 3, 4))
        found = dict(message(offset + index + data, min(length, orc.file_length)))
        return str(found[_WRITER_TIMEZONE].decode())
    except (LookupError, StopIteration, TypeError, ValueError, AttributeError, zlib.error):
        return None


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
