"""This module decodes a text column of a Parquet row group, without copying value by value.

Arrow's reader appends each value to a builder, which takes about as long as decompressing it. Here
a value is a range of the decompressed pages, until a whole batch is gathered.

It knows the kinds of page that Spark, Arrow, DuckDB and Polars write by default. Anything else,
and any damage, raises DeclinedError, so that Arrow reads the column and reports what is wrong.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from isal.isal_zlib import crc32

from sketches._core.columns.spans import Spans, binary_column
from sketches._core.jit.compiled import Bytes, Flags, Integers, frozen, kernel
from sketches._core.jit.intrinsics import byte_at, word_at
from sketches._core.sketch_columns.errors import DeclinedError, require
from sketchmill.input.files.chunks import PADDING

_CODECS = ("SNAPPY", "ZSTD", "UNCOMPRESSED")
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
# A larger column is left to Arrow, which holds only a page at a time.
_MAX_BYTES, _MAX_ROWS = 64 << 20, 4 << 20
_ENCODINGS = {"PLAIN", "PLAIN_DICTIONARY", "RLE", "RLE_DICTIONARY", "BIT_PACKED"}
# These are the numbers of the encodings in parquet.thrift.
_PLAIN, _PLAIN_DICTIONARY, _RLE_DICTIONARY = 0, 2, 8
_LENGTH_BYTES, _MAX_WIDTH = 4, 32
_FOUR_BYTES = np.uint64(2**32 - 1)


class _Page(NamedTuple):
    """A _Page lies at data[start:end] of its column, and has `rows` values, nulls included."""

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


def _pages_of(stored: bytes, compression: str, size: int) -> tuple[Bytes, list[_Page]]:
    """Decompress the pages of a column into one padded buffer, given a bound on their size."""
    import cramjam

    # Unlike Arrow's codecs, these write to a given buffer, and its snappy is half again as fast.
    codecs: tuple[Any, ...] = (
        cramjam.snappy.decompress_raw_into,
        cramjam.zstd.decompress_into,
        _copy,
    )
    decompress = codecs[_CODECS.index(compression)]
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


def _page(kind: int, details: dict[int, Any], start: int, end: int) -> _Page:
    """Describe a page, given the part of its header that is particular to its kind."""
    rows = details[_COUNT]
    if kind != _DATA_PAGE_V2:
        has_runs = details.get(_LEVEL_ENCODING) == _RLE
        return _Page(kind == _DICTIONARY_PAGE, rows, details[_ENCODING], start, end, has_runs)
    size, nulls = details[_V2_LEVEL_BYTES], details[_V2_NULLS]
    require(details[_V2_ROWS] == rows and details[_V2_REPETITION_BYTES] == 0 and size >= 0)
    return _Page(False, rows, details[_V2_ENCODING], start, end, level_bytes=size, nulls=nulls)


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


class TextColumn(NamedTuple):
    """A TextColumn has the value of each row in a row group, and tells which are not null."""

    values: Spans
    present: Flags

    def array(self, start: int, end: int) -> pa.Array:
        """Return some rows as an Arrow array of large strings."""
        present = self.present[start:end]
        packed = self.values.take(slice(start, end)).gathered()
        return binary_column(*packed, None if present.all() else present).view(pa.large_string())


def has_readable_metadata(file: Any, parquet: Any, groups: list[int], columns: list[int]) -> bool:
    """Tell whether Arrow accepts what the footer says of some columns in some row groups.

    `RowGroupMetaData.column` aborts the process if that is corrupt or encrypted, whereas a reader
    raises an error. A buffered reader that is asked for no rows does not touch the file.
    """
    import pyarrow.parquet

    try:
        probe = pyarrow.parquet.ParquetFile(
            file, metadata=parquet.metadata, buffer_size=1, pre_buffer=False
        )
        for group in groups:
            next(probe.reader.iter_batches(0, [group], columns, use_threads=False), None)
    except (OSError, ValueError, pa.ArrowException):
        return False
    return True


def read_text(file: Any, chunk: Any, is_optional: bool, rows: int) -> TextColumn | None:
    """Read a text column that is not nested, or return None to leave it to Arrow.

    `chunk` is Arrow's metadata of the column in one row group.
    """
    sizes = chunk.total_compressed_size, chunk.total_uncompressed_size
    offsets = chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset
    is_known = set(chunk.encodings) <= _ENCODINGS and chunk.compression in _CODECS
    if not is_known or rows > _MAX_ROWS or max(sizes) > _MAX_BYTES or min(*sizes, *offsets) <= 0:
        return None
    file.seek(min(offsets))
    try:
        data, pages = _pages_of(file.read(sizes[0]), chunk.compression, sizes[1])
        return _decoded(frozen(data), pages, is_optional, rows)
    except DeclinedError:
        return None


def _decoded(data: Bytes, pages: list[_Page], is_optional: bool, rows: int) -> TextColumn:
    dictionary = np.empty((2, 0), np.int64)
    if pages and pages[0].is_dictionary:
        first, *pages = pages
        require(first.encoding in (_PLAIN, _PLAIN_DICTIONARY))
        require(_LENGTH_BYTES * first.rows <= first.end - first.start)
        dictionary = np.empty((2, first.rows), np.int64)
        require(_find_values(data, first.start, first.end, *dictionary))
    require(sum(page.rows for page in pages) == rows)
    spans, present, row = np.empty((2, rows), np.int64), np.ones(rows, bool), 0
    for page in pages:
        require(not page.is_dictionary)
        own, start = slice(row, row + page.rows), page.start
        if is_optional:
            start = _read_levels(data, page, present[own])
        else:
            require(not page.level_bytes)
        count = int(np.count_nonzero(present[own]))
        require(page.nulls in (None, page.rows - count))
        starts, ends = spans[:, own] if count == page.rows else np.empty((2, count), np.int64)
        if page.encoding == _PLAIN:
            require(_find_values(data, start, page.end, starts, ends))
        elif count:
            require(page.encoding in (_PLAIN_DICTIONARY, _RLE_DICTIONARY) and start < page.end)
            require(_unpack_runs(data, start + 1, page.end, int(data[start]), starts))
            require(_look_up(dictionary[0], dictionary[1], starts, ends))
        if count < page.rows:
            spans[:, own] = 0
            spans[0, own][present[own]], spans[1, own][present[own]] = starts, ends
        row += page.rows
    return TextColumn(Spans(data, *spans), present)


def _read_levels(data: Bytes, page: _Page, present: Flags) -> int:
    """Mark the rows of a page that are not null, and return where its values begin."""
    start, size = page.start, page.level_bytes
    if size is None:
        start += _LENGTH_BYTES
        size = int.from_bytes(data[page.start : start].tobytes(), "little")
    end = start + size
    require(page.has_runs and end <= page.end)
    levels = np.empty(page.rows, np.int64)
    require(_unpack_runs(data, start, end, 1, levels))
    present[:] = levels
    return end


@kernel
def _find_values(data: Bytes, position: int, end: int, starts: Integers, ends: Integers) -> bool:
    """Find values that each follow their length. Return False unless they fill the range."""
    for row in range(np.uint64(len(starts))):
        if position + _LENGTH_BYTES > end:
            return False
        length = int(np.int64(word_at(data, position) & _FOUR_BYTES))
        starts[row] = position + _LENGTH_BYTES
        position = ends[row] = position + _LENGTH_BYTES + length
    return position == end


@kernel
def _unpack_runs(data: Bytes, position: int, end: int, width: int, values: Integers) -> bool:
    """Decode Parquet's hybrid of repeated and bit-packed integers. Return False if it is cut."""
    row, mask = 0, (1 << min(width, _MAX_WIDTH)) - 1
    while row < len(values):
        header, shift, byte = 0, 0, 0x80
        while byte > 0x7F:
            if position >= end or shift > _MAX_WIDTH or width > _MAX_WIDTH:
                return False
            byte = byte_at(data, position)
            header, position, shift = header | (byte & 0x7F) << shift, position + 1, shift + 7
        is_packed = header & 1
        count = min((header >> 1) * (8 if is_packed else 1), len(values) - row)
        if position + ((count if is_packed else 1) * width + 7 >> 3) > end:
            return False
        if is_packed:
            for index in range(count):
                word = np.int64(word_at(data, position + (index * width >> 3)))
                values[np.uint64(row + index)] = word >> (index * width & 7) & mask
            position += (header >> 1) * width
        else:
            value = np.int64(word_at(data, position)) & (1 << (width + 7 & ~7)) - 1
            if value > mask:
                return False
            for index in range(np.uint64(row), np.uint64(row + count)):
                values[index] = value
            position += width + 7 >> 3
        row += count
    return True


@kernel
def _look_up(
    entry_starts: Integers, entry_ends: Integers, starts: Integers, ends: Integers
) -> bool:
    """Replace the indices in `starts` by their entries. Return False if there is no such entry."""
    for row in range(np.uint64(len(starts))):
        entry = np.uint64(starts[row])
        if entry >= np.uint64(len(entry_starts)):
            return False
        starts[row], ends[row] = entry_starts[entry], entry_ends[entry]
    return True
