"""This module encodes one item as the bytes that sketches hash and compare, and decodes it again.

Text is encoded as UTF-8. An integer of any width, or a Boolean, becomes 8 little-endian bytes, and
one from 2**63 up becomes 9, so that it differs from every negative one. A float of any width
becomes the 8 bytes of a double, with -0.0 treated as 0.0. So 1, 1.0 and "1" are three different
items. A date is encoded as its day number, a timestamp as its microseconds since 1970, a duration
as its nanoseconds, a decimal as its text and a UUID as its 16 bytes. A tuple is the type, length
and bytes of each of its parts. None, null and NaN are missing values, but the empty string is an
item. Stored sketches keep hashes of these bytes, so no encoding may ever change.
"""

import datetime
import decimal
import enum
import struct
import uuid
from collections.abc import Iterator
from typing import Any, TypeAlias, cast

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from sketches._core.columns.buffers import is_pandas_na
from sketches.errors import IncompatibleSketchError, SketchFormatError

Item: TypeAlias = (
    str | bytes | int | float | tuple[Any, ...] | uuid.UUID | datetime.timedelta | np.timedelta64
)

NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "m": 60 * 10**9, "h": 3600 * 10**9}
"""This gives the length of each of NumPy's and Arrow's units of time."""
NANOSECONDS |= {"D": 24 * NANOSECONDS["h"], "W": 168 * NANOSECONDS["h"]}

_PART_HEADER = struct.Struct("<BI")
_MICROSECOND = datetime.timedelta(microseconds=1)
_EPOCH = datetime.datetime(1970, 1, 1)


class ItemType(enum.IntEnum):
    """An ItemType says how to decode an item's bytes. Its numbers are part of the byte format."""

    UNKNOWN = 0
    TEXT = 1
    BYTES = 2
    INTEGER = 3
    FLOAT = 4
    MIXED = 5
    TUPLE = 6
    UUID = 7
    DURATION = 8

    def decode(self, data: bytes) -> Item:
        """Return the item of this type that these bytes encode."""
        if self is ItemType.TEXT:
            return data.decode(errors="surrogateescape")
        if self is ItemType.INTEGER:
            return int.from_bytes(data, "little", signed=True)
        if self is ItemType.FLOAT:
            return float(struct.unpack("<d", data)[0])
        if self is ItemType.TUPLE:
            return tuple(_decode_parts(data))
        if self is ItemType.DURATION:
            length = int.from_bytes(data, "little", signed=True)
            return np.timedelta64(length, "ns") if length % 1000 else length // 1000 * _MICROSECOND
        return uuid.UUID(bytes=data) if self is ItemType.UUID else data

    def joined(self, other: "ItemType") -> "ItemType":
        """Return the type of a collection that has items of both types, which may be MIXED."""
        if self is ItemType.UNKNOWN or self is other:
            return other
        if other is ItemType.UNKNOWN:
            return self
        # Stored sketches may have NumPy's durations as integer keys, and must still merge.
        are_integers = {self, other} == {ItemType.INTEGER, ItemType.DURATION}
        return ItemType.INTEGER if are_integers else ItemType.MIXED

    def shared_with(self, other: "ItemType") -> "ItemType":
        """Return the type that both sides have in common, or raise IncompatibleSketchError.

        A sketch that returns its items stores one type for all of them, so it cannot mix types.
        """
        joined = self.joined(other)
        if joined is ItemType.MIXED:
            found = " and ".join(kind.name.lower() for kind in (self, other) if kind)
            raise IncompatibleSketchError(
                f"all keys of a sketch must have the same type, but found {found} keys; "
                "convert them all to text"
            )
        return joined


_LENGTH_RANGES: dict[int, tuple[int, int]] = {
    ItemType.INTEGER: (8, 9),
    ItemType.FLOAT: (8, 8),
    ItemType.UUID: (16, 16),
    ItemType.DURATION: (8, 8),
}


def is_stored_type(code: int) -> bool:
    """Return whether this is the number of a type that a serialized sketch can have."""
    return 0 <= code <= ItemType.DURATION and code != ItemType.MIXED


def are_valid_lengths(code: int, lengths: ArrayLike) -> bool:
    """Return whether items of the type with this number can have these lengths in bytes."""
    if code not in _LENGTH_RANGES:
        return True
    (shortest, longest), found = _LENGTH_RANGES[code], np.asarray(lengths)
    return bool(((found >= shortest) & (found <= longest)).all())


def encode(item: object) -> tuple[bytes, ItemType]:
    """Return the bytes and the type of one item. A missing value has the type UNKNOWN."""
    if isinstance(item, str):
        return item.encode(errors="surrogateescape"), ItemType.TEXT
    if isinstance(item, bytes | bytearray):
        return bytes(item), ItemType.BYTES
    if isinstance(item, int | np.integer | np.bool_) and not isinstance(item, np.timedelta64):
        return _integer_bytes(int(item)), ItemType.INTEGER
    if isinstance(item, tuple) or (isinstance(item, np.void) and item.dtype.names):
        return b"".join(map(encode_part, cast(Any, item))), ItemType.TUPLE
    if item is None or is_pandas_na(item) or (not isinstance(item, np.ndarray) and item != item):
        return b"", ItemType.UNKNOWN
    if isinstance(item, float | np.floating):
        return struct.pack("<d", float(item) + 0.0), ItemType.FLOAT
    if isinstance(item, uuid.UUID):
        return item.bytes, ItemType.UUID
    if isinstance(item, datetime.timedelta | np.timedelta64):
        return _encode_duration(item)
    if isinstance(item, datetime.date | np.datetime64):
        return _integer_bytes(_since_1970(item)), ItemType.INTEGER
    if isinstance(item, decimal.Decimal):
        return pa.array([item]).cast(pa.string())[0].as_py().encode(), ItemType.TEXT
    raise TypeError(
        "an item must be text, bytes, a number, a date, a duration, a UUID or a tuple of those, "
        f"not {type(item).__name__} ({item!r}); convert it to a tuple or to text first"
    )


def encode_part(part: object) -> bytes:
    """Return the bytes that one part, which may be missing, adds to those of a tuple."""
    data, part_type = encode(part)
    return _PART_HEADER.pack(part_type, len(data)) + data


def check_nanoseconds(length: int) -> None:
    """Raise ValueError unless a duration of this many nanoseconds can be encoded."""
    if abs(length) >= 2**63:
        raise ValueError("a duration must be shorter than 292 years; pass longer ones as numbers")


def sort_key(item: Any) -> Any:
    """Return a key that orders items of one type, including tuples whose parts differ in type."""
    if isinstance(item, tuple):
        return [(encode(part)[1], sort_key(part)) for part in item]
    if isinstance(item, datetime.timedelta | np.timedelta64):
        return ItemType.INTEGER.decode(encode(item)[0])
    return item


def _integer_bytes(value: int) -> bytes:
    if not -(2**63) <= value < 2**64:
        raise ValueError(f"{value} does not fit a 64-bit integer; pass such items as text")
    return value.to_bytes(8 if value < 2**63 else 9, "little", signed=True)


def _encode_duration(item: Any) -> tuple[bytes, ItemType]:
    if hasattr(item, "to_timedelta64"):  # The durations of pandas can have nanoseconds.
        item = item.to_timedelta64()
    if isinstance(item, datetime.timedelta):
        length = item // _MICROSECOND * 1000
    else:
        (unit, multiple), count = np.datetime_data(item.dtype), int(item.view(np.int64))
        if unit not in NANOSECONDS:  # A month, for example, has no fixed length.
            return _integer_bytes(count), ItemType.INTEGER
        length = count * multiple * NANOSECONDS[unit]
    check_nanoseconds(length)
    return _integer_bytes(length), ItemType.DURATION


def _since_1970(item: Any) -> int:
    """Return the day number of a date, or the microseconds of a timestamp."""
    if type(item) is datetime.date:
        return (item - _EPOCH.date()).days
    if type(item) is datetime.datetime:
        offset = item.utcoffset() or datetime.timedelta()
        return (item.replace(tzinfo=None) - _EPOCH - offset) // _MICROSECOND
    array = pa.array(np.array([item]) if isinstance(item, np.datetime64) else [item])
    if pa.types.is_timestamp(array.type):
        array = array.cast(pa.timestamp("us", array.type.tz), safe=False)
    return int(array[0].value)


def _decode_parts(data: bytes) -> Iterator[Item | None]:
    end = 0
    while end < len(data):
        start = end + _PART_HEADER.size
        code, length = data[end], int.from_bytes(data[end + 1 : start], "little")
        end = start + length
        shortest, longest = _LENGTH_RANGES.get(code, (0, length))
        if end > len(data) or not (is_stored_type(code) and shortest <= length <= longest):
            raise SketchFormatError("a tuple in the sketch is damaged; build the sketch again")
        yield ItemType(code).decode(data[start:end]) if code else None
