"""This module encodes items as the bytes that sketches hash and compare.

Text is encoded as UTF-8. An integer of any width, or a Boolean, becomes 8 little-endian bytes. A
float of any width becomes the 8 bytes of a double, with -0.0 treated as 0.0. So 1, 1.0 and "1" are
three different items. A date is encoded as its day number, a timestamp as its microseconds since
1970, and a decimal as its text. None, null and NaN are missing values, but the empty string is an
item.
"""

import datetime
import decimal
import enum
import struct
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketches._core.columns.buffers import (
    Column,
    as_array,
    buffer_of,
    is_pandas_na,
    present_in,
    values_of,
)
from sketches._core.jit.compiled import Bytes, Flags, Floats, Integers, frozen
from sketches.errors import IncompatibleSketchError

Item: TypeAlias = str | bytes | int | float


class ItemType(enum.IntEnum):
    """An ItemType says how to decode an item's bytes. Its numbers are part of the byte format."""

    UNKNOWN = 0
    TEXT = 1
    BYTES = 2
    INTEGER = 3
    FLOAT = 4
    MIXED = 5

    def decode(self, data: bytes) -> Item:
        """Return the item of this type that these bytes encode."""
        if self is ItemType.TEXT:
            return data.decode(errors="surrogateescape")
        if self is ItemType.INTEGER:
            return int.from_bytes(data, "little", signed=True)
        return float(struct.unpack("<d", data)[0]) if self is ItemType.FLOAT else data

    def joined(self, other: "ItemType") -> "ItemType":
        """Return the type of a collection that has items of both types, which may be MIXED."""
        if self is ItemType.UNKNOWN or self is other:
            return other
        return self if other is ItemType.UNKNOWN else ItemType.MIXED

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


@dataclass(slots=True)
class Items:
    """An Items object holds a batch of encoded items, and optionally a weight for each.

    Item i is data[starts[i]:ends[i]]. All arrays are read-only.
    """

    data: Bytes
    starts: Integers
    ends: Integers
    type: ItemType
    weights: Floats | None = None

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, rows: slice | Integers | Flags) -> "Items":
        weights = None if self.weights is None else _take_rows(self.weights, rows)
        return Items(
            self.data,
            _take_rows(self.starts, rows),
            _take_rows(self.ends, rows),
            self.type,
            weights,
        )

    def bytes_at(self, row: int) -> bytes:
        """Return the encoded bytes of the item in one row."""
        return self.data[self.starts[row] : self.ends[row]].tobytes()

    @classmethod
    def from_offsets(cls, data: Bytes, offsets: Integers, item_type: ItemType) -> "Items":
        """Return a batch in which item i is data[offsets[i]:offsets[i + 1]]."""
        offsets = frozen(offsets)
        return cls(frozen(data), offsets[:-1], offsets[1:], item_type)


def encode(item: object) -> tuple[bytes, ItemType]:
    """Return the bytes and the type of one item. A missing value has the type UNKNOWN."""
    if isinstance(item, str):
        return item.encode(errors="surrogateescape"), ItemType.TEXT
    if isinstance(item, bytes | bytearray):
        return bytes(item), ItemType.BYTES
    if isinstance(item, int | np.integer | np.bool_):
        _check_integer(int(item))
        return struct.pack("<q", int(item)), ItemType.INTEGER
    if item is None or is_pandas_na(item) or item != item:
        return b"", ItemType.UNKNOWN
    if isinstance(item, float | np.floating):
        return struct.pack("<d", float(item) + 0.0), ItemType.FLOAT
    if isinstance(item, datetime.date | decimal.Decimal):
        items, _ = _from_arrow(pa.array([item]))
        return items.bytes_at(0), items.type
    raise TypeError(
        f"an item must be text, bytes, a number or a date, not {type(item).__name__} ({item!r}); "
        "convert it to text first"
    )


def as_items(column: Column) -> tuple[Items, Flags | None]:
    """Encode every row of a column as an item.

    Return the items and a mask of the rows that are not missing, or None in place of the mask if no
    row is missing.
    """
    array = as_array(column)
    if isinstance(array, np.ndarray):
        return _from_numbers(array, None)
    if (
        isinstance(array, pa.Array)
        and pa.types.is_decimal(array.type)
        and getattr(getattr(column, "dtype", None), "name", None) == "object"
    ):
        # Arrow pads Python decimals to the largest scale in the batch, which changes their text.
        array = list(column)
    if not isinstance(array, list):
        return _from_arrow(array)
    # Arrow converts a list far faster than a loop does, but would read [1, 2.5] as two floats.
    if len(array) > 16 and set(map(type, array)) - {type(None)} in ({str}, {bytes}, {int}, {float}):
        try:
            return _from_arrow(pa.array(array))
        except (OverflowError, UnicodeError):
            pass
    encoded = [encode(item) for item in array]
    item_type = ItemType.UNKNOWN
    for found in {found for _, found in encoded}:
        item_type = item_type.joined(found)
    offsets = np.cumsum([0, *(len(data) for data, _ in encoded)], dtype=np.int64)
    joined = np.frombuffer(b"".join(data for data, _ in encoded), np.uint8)
    present = [found is not ItemType.UNKNOWN for _, found in encoded]
    return Items.from_offsets(joined, offsets, item_type), (
        None if all(present) else np.array(present)
    )


def _take_rows(values: NDArray[Any], rows: slice | Integers | Flags) -> NDArray[Any]:
    if isinstance(rows, slice):
        return values[rows]
    chosen = values[rows] if rows.dtype == bool else values.take(rows)  # `take` is faster here.
    chosen.flags.writeable = False
    return chosen


def _check_integer(value: int) -> None:
    if not -(2**63) <= value < 2**63:
        raise ValueError(f"{value} does not fit a signed 64-bit integer; pass such items as text")


def _from_numbers(values: NDArray[Any], present: Flags | None) -> tuple[Items, Flags | None]:
    if values.dtype.kind == "f":
        words, item_type = values.astype(np.float64) + 0.0, ItemType.FLOAT
        if (missing := np.isnan(words)).any():
            present = ~missing if present is None else present & ~missing
        data = words.view(np.uint8)
    else:
        if values.dtype == np.uint64:
            _check_integer(int(values.max(initial=0, where=True if present is None else present)))
        data, item_type = np.ascontiguousarray(values, np.int64).view(np.uint8), ItemType.INTEGER
    return Items.from_offsets(data, np.arange(0, len(data) + 1, 8), item_type), present


def _from_arrow(array: pa.Array) -> tuple[Items, Flags | None]:
    if isinstance(array, pa.ChunkedArray):
        array = as_array(array)
    kind, present = array.type, present_in(array)
    if len(array) == 0 or kind == pa.null():
        offsets = np.zeros(len(array) + 1, np.int64)
        return Items.from_offsets(np.empty(0, np.uint8), offsets, ItemType.UNKNOWN), present
    if kind in _VARIABLE_WIDTH_TYPES:
        width, item_type = _VARIABLE_WIDTH_TYPES[kind]
        offsets = buffer_of(array, 1, width)[array.offset : array.offset + len(array) + 1]
        data = buffer_of(array, 2, np.uint8)
        return Items.from_offsets(data, offsets.astype(np.int64, copy=False), item_type), present
    if kind == pa.uint64():
        return _from_numbers(values_of(array, np.uint64), present)
    if pa.types.is_floating(kind):
        return _from_numbers(values_of(array.cast(pa.float64()), np.float64), present)
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        return _from_numbers(values_of(array.cast(pa.int64()), np.int64), present)
    if pa.types.is_timestamp(kind):
        return _from_arrow(array.cast(pa.timestamp("us", kind.tz), safe=False).view(pa.int64()))
    if pa.types.is_date(kind):
        return _from_arrow(array.cast(pa.date32()).view(pa.int32()))
    if pa.types.is_string_view(kind) or pa.types.is_decimal(kind):
        return _from_arrow(array.cast(pa.large_string()))
    if pa.types.is_binary_view(kind) or pa.types.is_fixed_size_binary(kind):
        return _from_arrow(array.cast(pa.large_binary()))
    raise TypeError(f"a sketch cannot hash a column of type {kind}; cast it to text first")


_VARIABLE_WIDTH_TYPES = {
    pa.string(): (np.int32, ItemType.TEXT),
    pa.large_string(): (np.int64, ItemType.TEXT),
    pa.binary(): (np.int32, ItemType.BYTES),
    pa.large_binary(): (np.int64, ItemType.BYTES),
}
