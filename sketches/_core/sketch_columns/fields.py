"""This module reads and writes the fields of `byte_format` for a whole column of sketches.

Each call handles one field in every row, and has the name of the method of `Reader` or `Writer`
that handles it for one sketch.
"""

import numpy as np
import pyarrow as pa
from isal.isal_zlib import crc32

from sketches._core.columns.spans import Spans, binary_column, joined
from sketches._core.hashing.murmur import partial_word
from sketches._core.jit.compiled import Bytes, Flags, Floats, Integers, frozen, inlined, kernel
from sketches._core.jit.intrinsics import byte_at, word_at
from sketches._core.keys.key_table import same_bytes
from sketches._core.sketch_columns.errors import require
from sketches._core.sketch_columns.lists import Lists, edges_of
from sketches.sketch import Sketch

_CHECKSUM_BYTES = 4
_MAX_VARINT_BYTES = 10
# ISA-L's checksum is ten times as fast as the kernel's, which repays a call from this size on.
_LONG_SKETCH_BYTES = 1024


class ColumnReader:
    """A ColumnReader checks the headers and checksums of some sketches, and reads their fields.

    A method that takes `rows` reads its field in the flagged rows only, and takes the field to be
    empty in the others.
    """

    def __init__(self, prototype: Sketch, sketches: Spans) -> None:
        header = np.frombuffer(prototype._header().written(), np.uint8)
        self.data, starts = frozen(sketches.data), frozen(sketches.starts)
        self._positions, self._ends = starts + len(header), sketches.ends - _CHECKSUM_BYTES
        require(self._positions <= self._ends)
        require(_all_begin_with(self.data, starts, header))
        stored = self._unpack(self._ends, _CHECKSUM_BYTES, np.arange(len(starts) + 1))
        require(stored.astype(np.uint32) == _checksums(self.data, starts, self._ends))

    def long_integer(self) -> Spans:
        """Return the encoded bytes of an integer of any size."""
        starts = self._positions
        self._varints(None)
        return Spans(self.data, starts, self._positions)

    def integer(self, rows: Flags | None = None) -> Integers:
        """Read an integer that fits in 64 bits."""
        starts, values = self._positions, self._varints(rows)
        last = self.data[self._positions - 1]
        require(self._positions - starts + (last > 1) <= _MAX_VARINT_BYTES)
        return values

    def number(self) -> Floats:
        """Read a float."""
        starts = self._take(8)
        return self._unpack(starts, 8, np.arange(len(starts) + 1)).view(np.float64)

    def blob(self, rows: Flags | None = None) -> Spans:
        """Read a byte string."""
        starts = self._take(self.integer(rows))
        return Spans(self.data, starts, self._positions)

    def integers(self, rows: Flags | None = None) -> Lists:
        """Read an array of integers."""
        return self._array(self.integer(rows), True if rows is None else rows)

    def numbers(self) -> Lists:
        """Read an array of floats."""
        is_whole = self.integer() == 0
        lengths = self.integer()
        require(is_whole | (lengths % 8 == 0))
        words = self._array(np.where(is_whole, lengths, lengths // 8), is_whole)
        floats = words.values.astype(np.float64)
        if not is_whole.all():
            floats = np.where(words.spread(is_whole), floats, words.values.view(np.float64))
        return words.with_values(floats)

    def finish(self) -> None:
        """Check that no bytes are left unread."""
        require(self._positions == self._ends)

    def _array(self, lengths: Integers, has_width: Flags | bool) -> Lists:
        widths = np.where(has_width, self.data[self._take(has_width)], 8).astype(np.int64)
        require((widths == 1) | (widths == 2) | (widths == 4) | (widths == 8))
        require((lengths >= 0) & (lengths <= self._ends - self._positions))
        starts, edges = self._take(lengths * widths), edges_of(lengths)
        return Lists(self._unpack(starts, widths, edges), edges)

    def _take(self, lengths: Integers | Flags | int) -> Integers:
        starts = self._positions
        require((lengths >= 0) & (lengths <= self._ends - starts))
        self._positions = starts + lengths
        return starts

    def _varints(self, rows: Flags | None) -> Integers:
        positions, values = self._positions.copy(), np.zeros(len(self._ends), np.int64)
        chosen = np.ones(len(values), bool) if rows is None else rows.copy()
        require(_read_varints(self.data, positions, self._ends, chosen, values))
        self._positions = positions
        return values

    def _unpack(self, starts: Integers, widths: Integers | int, edges: Integers) -> Integers:
        values = np.empty(edges[-1], np.int64)
        _unpack_arrays(self.data, frozen(starts), np.full(len(starts), widths), edges, values)
        return values


class ColumnWriter:
    """A ColumnWriter serializes `size` sketches that have the parameters of a prototype.

    A method that takes `rows` writes its field in the flagged rows only.
    """

    def __init__(self, prototype: Sketch, size: int) -> None:
        self._parts: list[Spans | bytes] = [prototype._header().written()]
        self._size = size

    def long_integer(self, encoded: Spans) -> None:
        """Append an integer of any size that has been encoded already."""
        self._parts.append(encoded)

    def integer(self, values: Integers | Flags, rows: Flags | None = None) -> None:
        """Append an integer."""
        data = np.empty(_MAX_VARINT_BYTES * self._size, np.uint8)
        offsets = np.zeros(self._size + 1, np.int64)
        _write_varints(values.astype(np.int64), data, offsets)
        self._parts.append(Spans.at_offsets(data, offsets).only(rows))

    def number(self, values: Floats) -> None:
        """Append a float."""
        data = np.ascontiguousarray(values).view(np.uint8)
        self._parts.append(Spans.at_offsets(data, np.arange(0, len(data) + 1, 8)))

    def blob(self, values: Spans, rows: Flags | None = None) -> None:
        """Append a byte string."""
        self.integer(values.ends - values.starts, rows)
        self._parts.append(values.only(rows))

    def integers(self, values: Lists, rows: Flags | None = None) -> None:
        """Append an array of integers, in the smallest width that fits all of them."""
        self._parts.append(self._packed(values, np.ones(self._size, bool)).only(rows))

    def numbers(self, values: Lists) -> None:
        """Append an array of floats, encoded as integers if all of them are whole."""
        floats = values.values
        are_whole = (np.abs(floats) <= 2**53) & (floats == np.floor(floats))
        is_whole = values.with_values(are_whole).reduce(np.logical_and, True)
        words = floats.view(np.int64).copy()
        np.copyto(words, floats, "unsafe", where=values.spread(is_whole))
        self.integer(~is_whole)
        self._parts.append(self._packed(values.with_values(words), is_whole))

    def finish(self) -> pa.Array:
        """Return the serialized sketches with their checksums."""
        data, offsets = joined([*self._parts, bytes(_CHECKSUM_BYTES)], self._size)
        ends = offsets[1:] - _CHECKSUM_BYTES
        checksums = _checksums(data, offsets[:-1], ends).view(np.uint8)
        for index in range(_CHECKSUM_BYTES):
            data[ends + index] = checksums[index::_CHECKSUM_BYTES]
        return binary_column(data, offsets)

    def _packed(self, words: Lists, is_whole: Flags) -> Spans:
        data = np.empty(8 * len(words.values) + (_MAX_VARINT_BYTES + 1) * self._size, np.uint8)
        offsets = np.zeros(self._size + 1, np.int64)
        _pack_arrays(frozen(words.values), frozen(words.edges), is_whole, data, offsets)
        return Spans.at_offsets(data, offsets)


def _checksums(data: Bytes, starts: Integers, ends: Integers) -> np.ndarray:
    if (ends - starts).sum() > _LONG_SKETCH_BYTES * len(starts):
        spans = zip(starts.tolist(), ends.tolist(), strict=True)
        return np.array([crc32(data.data[start:end]) for start, end in spans], np.uint32)
    checksums = np.empty(len(starts), np.uint32)
    _crc32(frozen(data), frozen(starts), frozen(ends), checksums)
    return checksums


def _crc_tables() -> Integers:
    """Return table n, at offset 256 n, which gives the CRC-32 step of a byte and n zero bytes."""
    table = np.arange(256)
    for _ in range(8):
        table = table >> 1 ^ (table & 1) * 0xEDB88320
    tables = [table]
    for _ in range(7):
        tables.append(tables[-1] >> 8 ^ table[tables[-1] & 0xFF])
    return np.concatenate(tables)


_CRC_TABLES = _crc_tables().astype(np.uint32)


@kernel
def _crc32(data: Bytes, starts: Integers, ends: Integers, checksums: np.ndarray) -> None:
    for row in range(len(starts)):
        crc, position = 0xFFFFFFFF, starts[row]
        while position + 8 <= ends[row]:
            word, crc = int(np.int64(word_at(data, position))) ^ crc, 0
            for byte in range(8):
                crc ^= _CRC_TABLES[np.uint64(256 * (7 - byte) + (word >> 8 * byte & 0xFF))]
            position += 8
        for rest in range(position, ends[row]):
            crc = crc >> 8 ^ _CRC_TABLES[np.uint64((crc ^ byte_at(data, rest)) & 0xFF)]
        checksums[row] = crc ^ 0xFFFFFFFF


@kernel
def _all_begin_with(data: Bytes, starts: Integers, header: Bytes) -> bool:
    row = 0
    while row < len(starts) and same_bytes(data, starts[row], header, 0, len(header)):
        row += 1
    return row == len(starts)


@kernel
def _read_varints(
    data: Bytes, positions: Integers, ends: Integers, chosen: Flags, values: Integers
) -> bool:
    """Read the low 64 bits of each chosen integer. Return False if one runs past its end."""
    for row in range(len(positions)):
        rest, shift, byte = 0, 0, 0x80 if chosen[row] else 0
        while byte > 0x7F:
            if positions[row] >= ends[row]:
                return False
            byte = byte_at(data, positions[row])
            rest |= (byte & 0x7F) << shift if shift < 64 else 0
            shift += 7
            positions[row] += 1
        values[row] = (rest >> 1 & 2**63 - 1) ^ -(rest & 1)
    return True


@kernel
def _unpack_arrays(
    data: Bytes, starts: Integers, widths: Integers, edges: Integers, values: Integers
) -> None:
    for row in range(len(starts)):
        position, unused_bits = starts[row], 64 - 8 * widths[row]
        for index in range(np.uint64(edges[row]), np.uint64(edges[row + 1])):
            word = np.int64(partial_word(data, position, widths[row]))
            values[index] = word << unused_bits >> unused_bits
            position += widths[row]


@inlined
def _put_varint(value: int, data: Bytes, position: int) -> int:
    rest = value << 1 ^ value >> 63
    while rest & ~0x7F:
        data[position] = rest & 0x7F | 0x80
        rest, position = rest >> 7 & 2**57 - 1, position + 1
    data[position] = rest
    return position + 1


@kernel
def _write_varints(values: Integers, data: Bytes, offsets: Integers) -> None:
    for row in range(len(values)):
        offsets[row + 1] = _put_varint(values[row], data, offsets[row])


@kernel
def _pack_arrays(
    words: Integers, edges: Integers, is_whole: Flags, data: Bytes, offsets: Integers
) -> None:
    """Write each list as the field `integers`, or if it is not whole, as a blob of its words."""
    for row in range(len(edges) - 1):
        first, end, width = np.uint64(edges[row]), np.uint64(edges[row + 1]), 8
        length = edges[row + 1] - edges[row]
        position = _put_varint(length if is_whole[row] else 8 * length, data, offsets[row])
        if is_whole[row]:
            bits = 0
            for index in range(first, end):
                bits |= words[index] ^ words[index] >> 63
            width = 1 if bits < 2**7 else 2 if bits < 2**15 else 4 if bits < 2**31 else 8
            data[position] = width
            position += 1
        for index in range(first, end):
            word = words[index]
            for byte in range(8):  # The compiler makes one store of this, and there is room for it.
                data[np.uint64(position + byte)] = word >> 8 * byte & 0xFF
            position += width
        offsets[row + 1] = position
