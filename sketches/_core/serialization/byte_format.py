"""This module reads and writes the byte format that all sketches share.

A serialized sketch has this layout, and its fields have these encodings:

    "SKML" | version: 1 byte | kind: blob | parameters | state | CRC-32 of all before: 4 bytes

    integer    zigzag, then 7 bits a byte, low bits first; any size
    number     IEEE 754 double
    blob       length: integer | bytes
    integers   length: integer | width: 1 byte (1, 2, 4 or 8) | signed values of that width
    numbers    0 | integers, where all are whole; else 1 | blob of doubles

Everything is little-endian. Nothing is compressed, because equal states must give equal bytes
whichever compression library a machine has. The comment above each sketch's `_write` method lists
the fields of its state in this notation.
"""

import struct
from typing import Any

import numpy as np
from isal.isal_zlib import crc32
from numpy.typing import NDArray

from sketches._core.jit.compiled import Floats, Integers
from sketches.errors import SketchFormatError

MAGIC = b"SKML"
VERSION = 1
_CHECKSUM_BYTES = 4
_WIDTHS = (1, 2, 4, 8)


class ByteWriter:
    """A ByteWriter serializes one sketch. It writes the header, and each call adds a field."""

    def __init__(self, kind: str) -> None:
        self._bytes = bytearray(MAGIC + bytes([VERSION]))
        self.blob(kind.encode())

    def integer(self, value: int) -> None:
        """Append an integer of any size in zigzag varint encoding."""
        rest = 2 * int(value) if value >= 0 else -2 * int(value) - 1
        while rest > 0x7F:
            self._bytes.append(rest & 0x7F | 0x80)
            rest >>= 7
        self._bytes.append(rest)

    def number(self, value: float) -> None:
        """Append a 64-bit float."""
        self._bytes += struct.pack("<d", value)

    def blob(self, value: bytes) -> None:
        """Append a byte string, preceded by its length."""
        self.integer(len(value))
        self._bytes += value

    def integers(self, values: NDArray[np.integer[Any]]) -> None:
        """Append an array of integers, using the smallest width that fits all of them."""
        magnitude = max(int(values.max()), -int(values.min()) - 1) if len(values) else 0
        width = next(width for width in _WIDTHS if magnitude < 1 << (8 * width - 1))
        self.integer(len(values))
        self._bytes.append(width)
        self._bytes += values.astype(f"<i{width}").tobytes()

    def numbers(self, values: Floats) -> None:
        """Append an array of floats, encoded as integers if all of them are whole."""
        whole = bool(((np.abs(values) <= 2**53) & (values == np.floor(values))).all())
        self.integer(0 if whole else 1)
        if whole:
            self.integers(values.astype(np.int64))
        else:
            self.blob(values.astype("<f8").tobytes())

    def written(self) -> bytes:
        """Return the bytes that have been written so far."""
        return bytes(self._bytes)

    def finish(self) -> bytes:
        """Return the serialized sketch with its checksum."""
        return b"".join((self._bytes, crc32(self._bytes).to_bytes(_CHECKSUM_BYTES, "little")))


class ByteReader:
    """A ByteReader checks the header and checksum of a sketch's bytes, and reads its fields."""

    def __init__(self, data: bytes | bytearray | memoryview) -> None:
        data = data if isinstance(data, bytes) else bytes(memoryview(data))
        if not data.startswith(MAGIC):
            raise SketchFormatError(
                f"these bytes are not a sketch: they begin with {data[:4]!r}, not {MAGIC!r}; "
                "pass what to_bytes() returned"
            )
        self._bytes, self._end = data, len(data) - _CHECKSUM_BYTES
        self._position = len(MAGIC)
        checksum = int.from_bytes(data[-_CHECKSUM_BYTES:], "little")
        self.require(
            crc32(memoryview(data)[: self._end]) == checksum, "the checksum does not match"
        )
        self.version = self._take(1)[0]
        if self.version > VERSION:
            raise SketchFormatError(
                f"this sketch has format version {self.version}, and this release reads up to "
                f"{VERSION}; upgrade sketchmill"
            )
        self.kind = self.blob().decode(errors="replace")

    @staticmethod
    def require(condition: object, problem: str) -> None:
        """Raise a SketchFormatError that describes the problem, unless the condition is true.

        Kernels trust a sketch's state, so everything that they rely on must be checked on reading.
        """
        if not condition:
            raise SketchFormatError(
                f"the sketch's bytes are damaged: {problem}; restore them from a copy, "
                "or build the sketch again"
            )

    def integer(self) -> int:
        """Read an integer that `ByteWriter.integer` wrote."""
        rest = shift = 0
        while (byte := self._take(1)[0]) > 0x7F:
            rest |= (byte & 0x7F) << shift
            shift += 7
        rest |= byte << shift
        return -(rest + 1) // 2 if rest & 1 else rest // 2

    def number(self) -> float:
        """Read a float that `ByteWriter.number` wrote."""
        return float(struct.unpack("<d", self._take(8))[0])

    def blob(self) -> bytes:
        """Read a byte string that `ByteWriter.blob` wrote."""
        return self._take(self.integer())

    def integers(self) -> Integers:
        """Read an array that `ByteWriter.integers` wrote, as 64-bit integers."""
        length, width = self.integer(), self._take(1)[0]
        self.require(width in _WIDTHS, f"an array has width {width}")
        return np.frombuffer(self._take(length * width), f"<i{width}").astype(np.int64)

    def numbers(self) -> Floats:
        """Read an array that `ByteWriter.numbers` wrote, as 64-bit floats."""
        if self.integer() == 0:
            return self.integers().astype(np.float64)
        data = self.blob()
        self.require(len(data) % 8 == 0, "an array of numbers is truncated")
        return np.frombuffer(data, "<f8").astype(np.float64)

    def finish(self) -> None:
        """Raise SketchFormatError if any bytes are left unread."""
        self.require(self._position == self._end, "there are extra bytes after the sketch")

    def _take(self, length: int) -> bytes:
        start, self._position = self._position, self._position + length
        if not start <= self._position <= self._end:
            self.require(False, "they end too early")
        return self._bytes[start : self._position]
