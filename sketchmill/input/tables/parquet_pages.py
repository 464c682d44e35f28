"""This module finds and decompresses the pages of one column in a Parquet row group.

It knows the kinds of page that Spark, Arrow, DuckDB and Polars write by default. Anything else,
and any damage, raises DeclinedError, so that Arrow reads the column and reports what is wrong.
"""

from typing import Any, NamedTuple

import numpy as np
from isal.isal_zlib import crc32

from sketches._core.jit.compiled import Bytes
from sketches._core.sketch_columns.errors import DeclinedError, require
from sketchmill.input.files.chunks import PADDING

CODECS = ("SNAPPY", "ZSTD", "UNCOMPRESSED")
# These are the numbers of parquet.thrift: kinds of page, fields of a PageHeader, and an encoding.
_DATA_PAGE, _DICTIONARY_PAGE, _DATA_PAGE_V2 = 0, 2, 3
_KIND, _SIZE, _PACKED_SIZE, _CHECKSUM = 1, 2, 3, 4
_DETAILS = {_DATA_PAGE: 5, _DICTIONARY_PAGE: 7, _DATA_PAGE_V2: 8}
_COUNT, _ENCODING, _LEVEL_ENCODING = 1, 2, 3
_V2_NULLS, _V2_ROWS, _V2_ENCODING = 2, 3, 4
_V2_LEVEL_BYTES, _V2_REPETITION_BYTES, _V2_IS_COMPRESSED = 5, 6, 7
_RLE = 3
# These are the types of Thrift's compact protocol that a PageHeader has.
_TRUE, _FALSE, _INT32, _INT64, _BINARY, _STRUCT = 1, 2, 5, 6, 8, 12
_MAX_DEPTH = 3


class Page(NamedTuple):
    """A Page lies at data[start:end] of its column, and has `rows` values, nulls included."""

    is_dictionary: bool
    rows: int
    encoding: int
    start: int
    end: int
    has_runs: bool = True
    """This tells whether the definition levels, if there are any, are run-length encoded."""
    level_bytes: int | None = None
    """Version 2 gives the size of the levels here. Version 1 has it before the levels."""
    nulls: int | None = None
    """Only version 2 states the number of nulls."""


def pages_of(stored: bytes, compression: str, size: int) -> tuple[Bytes, list[Page]]:
    """Decompress the pages of a column into one padded buffer, given a bound on their size."""
    import cramjam

    # Unlike Arrow's codecs, these write to a given buffer, and its snappy is half again as fast.
    codecs: tuple[Any, ...] = (
        cramjam.snappy.decompress_raw_into,
        cramjam.zstd.decompress_into,
        _copy,
    )
    decompress = codecs[CODECS.index(compression)]
    data, pages, position, used = np.empty(size + PADDING, np.uint8), [], 0, 0
    try:
        while position < len(stored):
            header, position = _struct(stored, position, _MAX_DEPTH)
            details, end = header[_DETAILS[header[_KIND]]], used + header[_SIZE]
            page = memoryview(stored)[position : position + header[_PACKED_SIZE]]
            require(len(page) == header[_PACKED_SIZE] and used <= end <= size)
            require(_CHECKSUM not in header or crc32(page) == header[_CHECKSUM] % 2**32)
            pages.append(_page(header[_KIND], details, used, end))
            # Version 2 never compresses the levels, and may leave the values as they are too.
            is_compressed = header[_KIND] != _DATA_PAGE_V2 or details.get(_V2_IS_COMPRESSED, True)
            plain = (pages[-1].level_bytes or 0) if is_compressed else len(page)
            require(plain <= min(len(page), end - used) and details[_COUNT] >= 0)
            start, packed = used + _copy(page[:plain], data[used:end]), page[plain:]
            require((decompress(packed, data[start:end]) if packed else 0) == end - start)
            position, used = position + len(page), end
    except (LookupError, TypeError, AttributeError, OSError, cramjam.DecompressionError) as error:
        raise DeclinedError from error
    return data, pages


def _page(kind: int, details: dict[int, Any], start: int, end: int) -> Page:
    """Describe a page, given the part of its header that is particular to its kind."""
    rows = details[_COUNT]
    if kind != _DATA_PAGE_V2:
        has_runs = details.get(_LEVEL_ENCODING) == _RLE
        return Page(kind == _DICTIONARY_PAGE, rows, details[_ENCODING], start, end, has_runs)
    size, nulls = details[_V2_LEVEL_BYTES], details[_V2_NULLS]
    require(details[_V2_ROWS] == rows and details[_V2_REPETITION_BYTES] == 0 and size >= 0)
    return Page(False, rows, details[_V2_ENCODING], start, end, level_bytes=size, nulls=nulls)


def _copy(page: memoryview, target: Bytes) -> int:
    target[: len(page)] = page[: len(target)]
    return len(page)


def _struct(data: bytes, position: int, depth: int) -> tuple[dict[int, Any], int]:
    """Return a Thrift struct's integers, flags and structs by field number, and where it ends."""
    fields: dict[int, Any] = {}
    number = 0
    while head := data[position]:
        require(head > 0x0F and depth > 0)  # The other form is for gaps of over 15 between numbers.
        number, kind, position = number + (head >> 4), head & 0x0F, position + 1
        if kind == _STRUCT:
            fields[number], position = _struct(data, position, depth - 1)
        elif kind in (_INT32, _INT64):
            zigzag, position = _varint(data, position)
            fields[number] = zigzag >> 1 ^ -(zigzag & 1)
        elif kind == _BINARY:
            position = sum(_varint(data, position))
        else:
            require(kind in (_TRUE, _FALSE))
            fields[number] = kind == _TRUE
    return fields, position + 1


def _varint(data: bytes, position: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 64, 7):
        byte, position = data[position], position + 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value, position
    raise DeclinedError
