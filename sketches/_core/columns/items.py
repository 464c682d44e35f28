"""This module encodes whole columns as items, with the bytes that `encoding` gives each value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketches._core.columns.buffers import Column, as_array, present_in, values_of
from sketches._core.columns.encoding import (
    NANOSECONDS,
    Item,
    ItemType,
    check_nanoseconds,
    encode,
    encode_part,
)
from sketches._core.columns.spans import Spans, gathered
from sketches._core.jit.compiled import Bytes, Flags, Floats, Integers, frozen

__all__ = [
    "Item",
    "ItemType",
    "Items",
    "as_items",
    "as_source",
    "columns_of",
    "encode",
    "has_widened_integers",
]

# Arrow and NumPy convert a longer list far faster than a loop does.
_MAX_ROWS_IN_LOOP = 16

# The byte strings of all rows, end to end, and their offsets.
_Packed: TypeAlias = tuple[Bytes, Integers]

_PART_HEADER = np.dtype([("type", "u1"), ("length", "<u4")])


@dataclass(slots=True)
class Items:
    """Items are a batch of encoded values of one type, and optionally a weight for each.

    All arrays are read-only.
    """

    spans: Spans
    type: ItemType
    weights: Floats | None = None

    @classmethod
    def of(cls, spans: Spans, item_type: ItemType, weights: Floats | None = None) -> "Items":
        """Return the items that have these bytes, which need not be read-only yet."""
        return cls(spans.read_only(), item_type, weights)

    @classmethod
    def from_offsets(cls, data: Bytes, offsets: Integers, item_type: ItemType) -> "Items":
        """Return a batch in which item i is data[offsets[i]:offsets[i + 1]]."""
        return cls(Spans.at_offsets(frozen(data), frozen(offsets)), item_type)

    @property
    def data(self) -> Bytes:
        """The buffer that holds the items."""
        return self.spans.data

    @property
    def starts(self) -> Integers:
        """The position at which each item begins."""
        return self.spans.starts

    @property
    def ends(self) -> Integers:
        """The position after each item."""
        return self.spans.ends

    def __len__(self) -> int:
        return len(self.spans.starts)

    def __getitem__(self, rows: slice | Integers | Flags) -> "Items":
        data, starts, ends = self.spans
        if isinstance(rows, np.ndarray) and rows.dtype == bool:
            rows = np.flatnonzero(rows)  # Indexing by a mask would mispredict in each array.
        weights = None if self.weights is None else _take_rows(self.weights, rows)
        spans = Spans(data, _take_rows(starts, rows), _take_rows(ends, rows))
        return Items(spans, self.type, weights)

    def bytes_at(self, row: int) -> bytes:
        """Return the encoded bytes of the item in one row."""
        return self.spans.bytes_at(row)


def columns_of(table: Any) -> list[Column] | None:
    """Return the columns of a table, a record batch, a DataFrame or a record array, else None."""
    if isinstance(table, pa.Table | pa.RecordBatch):
        return list(table.columns)
    if isinstance(table, np.ndarray):
        return [table[name] for name in table.dtype.names] if table.dtype.names else None
    if hasattr(type(table), "get_columns"):
        return list(table.get_columns())
    if hasattr(type(table), "iloc") and table.ndim == 2:
        return [column for _, column in table.items()]
    return None


def as_source(column: Any) -> Any:
    """Return what `as_array` does, but keep Python objects that Arrow would change or refuse."""
    if type(column) is np.ndarray and column.dtype.kind == "m" and column.ndim == 1:
        return column
    if isinstance(column, np.ndarray | pa.Array | list):
        return (
            column if getattr(getattr(column, "dtype", None), "names", None) else as_array(column)
        )
    dtype = getattr(column, "dtype", None)
    if type(dtype).__name__ == "Object":  # Polars would export the addresses of the objects.
        return list(column)
    if getattr(dtype, "name", None) not in ("object", "category"):
        return as_array(column)
    try:
        array = as_array(column)
    except (pa.ArrowException, OverflowError, UnicodeError):
        return list(column)
    # Arrow pads Python decimals to the largest scale in the batch, reads tuples as lists, and drops
    # the nanoseconds of durations.
    changed = (pa.types.is_decimal, pa.types.is_nested, pa.types.is_duration)
    is_changed = isinstance(array, pa.Array) and any(test(array.type) for test in changed)
    return list(column) if is_changed else array


def as_items(column: Column) -> tuple[Items, Flags | None]:
    """Encode every row of a column as an item.

    Return the items and a mask of the rows that are not missing, or None in place of the mask if no
    row is missing.
    """
    # A job's text needs none of the checks below.
    text: pa.Array = column
    if type(text) is pa.LargeStringArray and len(text):
        return Items(Spans.view_of(text), ItemType.TEXT), present_in(text)
    if (columns := columns_of(column)) is not None:
        return _from_columns(columns), None
    array = as_source(column)
    if isinstance(array, np.ndarray):
        return _from_numbers(array, None)
    return _from_list(array) if isinstance(array, list) else _from_arrow(array)


def _from_columns(columns: Sequence[Column]) -> Items:
    """Return an item for each row, with the bytes that `encode` gives the tuple of its values."""
    if not columns:
        raise ValueError("expected at least one column to make the items from, found none")
    parts = [part for column in columns for part in _tuple_parts(as_source(column))]
    return Items.from_offsets(*_interleaved(parts), ItemType.TUPLE)


def _tuple_parts(source: Any) -> list[_Packed]:
    if isinstance(source, list) and len(set(map(type, source)) - {type(None)}) > 1:
        return [_mixed_parts(source)]
    items, present = as_items(source)
    return _typed_parts(items.spans.only(present), items.type, present)


def _from_list(array: list[Any]) -> tuple[Items, Flags | None]:
    # Only a list of one type is converted at once, as [1, 2.5] would be read as two floats.
    types = set(map(type, array)) if len(array) > _MAX_ROWS_IN_LOOP else set()
    present_types = list(types - {type(None)})
    if len(present_types) == 1 and present_types[0] in _ARROW_TYPES:
        try:
            return _from_arrow(pa.array(array, _ARROW_TYPES[present_types[0]]))
        except (OverflowError, UnicodeError):
            pass
    elif len(types) == 1:
        first = array[0]
        if isinstance(first, bool | np.generic) and np.dtype(type(first)).kind in "biuf":
            return _from_numbers(np.array(array, type(first)), None)
        if isinstance(first, tuple) and first and len(set(map(len, array))) == 1:
            return _from_columns(list(zip(*array, strict=True))), None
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
    chosen = values.take(rows)
    chosen.flags.writeable = False
    return chosen


def _from_unsigned(values: NDArray[np.uint64]) -> Items:
    """Encode unsigned integers, of which those from 2**63 up have a ninth byte that is zero."""
    data = np.zeros((len(values), 9), np.uint8)
    data[:, :8] = np.ascontiguousarray(values).view(np.uint8).reshape(-1, 8)
    starts = np.arange(0, data.size, 9)
    ends = starts + 8 + (values >= 2**63)
    return Items.of(Spans(data.ravel(), starts, ends), ItemType.INTEGER)


def _from_durations(
    counts: Integers, nanoseconds: int, present: Flags | None
) -> tuple[Items, Flags | None]:
    counts = counts if present is None else np.where(present, counts, 0)
    check_nanoseconds(max(int(counts.max(initial=0)), -int(counts.min(initial=0))) * nanoseconds)
    items, _ = _from_numbers(counts * nanoseconds, None)
    items.type = ItemType.DURATION
    return items, present


def _from_numbers(values: NDArray[Any], present: Flags | None) -> tuple[Items, Flags | None]:
    if values.dtype.kind == "m":
        (unit, multiple), missing = np.datetime_data(values.dtype), np.isnat(values)
        counts, present = values.astype(np.int64), ~missing if missing.any() else None
        if unit in NANOSECONDS:
            return _from_durations(counts, multiple * NANOSECONDS[unit], present)
        return _from_numbers(counts, present)
    if values.dtype.kind == "f":
        words, item_type = values.astype(np.float64) + 0.0, ItemType.FLOAT
        if (missing := np.isnan(words)).any():
            present = ~missing if present is None else present & ~missing
        data = words.view(np.uint8)
    else:
        if values.dtype.kind == "u" and int(values.max(initial=0)) >= 2**63:
            return _from_unsigned(values.astype(np.uint64, copy=False)), present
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
        return Items(Spans.view_of(array), _VARIABLE_WIDTH_TYPES[kind]), present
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
    if pa.types.is_duration(kind):
        return _from_durations(values_of(array, np.int64), NANOSECONDS[kind.unit], present)
    if pa.types.is_struct(kind):
        return _from_columns(array.flatten()), present
    if getattr(kind, "extension_name", None) == "arrow.uuid":
        items, _ = _from_arrow(array.storage)
        items.type = ItemType.UUID
        return items, present
    raise TypeError(f"a sketch cannot hash a column of type {kind}; cast it to text first")


_ARROW_TYPES = {
    str: pa.large_string(),
    bytes: pa.large_binary(),
    int: pa.int64(),
    float: pa.float64(),
}
_VARIABLE_WIDTH_TYPES = {
    pa.string(): ItemType.TEXT,
    pa.large_string(): ItemType.TEXT,
    pa.binary(): ItemType.BYTES,
    pa.large_binary(): ItemType.BYTES,
}


def _typed_parts(spans: Spans, item_type: ItemType, present: Flags | None) -> list[_Packed]:
    """Return the headers and the values that a column of one type adds to its rows' tuples."""
    _, starts, ends = spans
    headers = np.empty(len(starts), _PART_HEADER)
    headers["type"] = item_type if present is None else present * int(item_type)
    headers["length"] = ends - starts
    offsets = np.arange(len(starts) + 1) * _PART_HEADER.itemsize
    return [(headers.view(np.uint8), offsets), spans.gathered()]


def _mixed_parts(values: Sequence[object]) -> _Packed:
    """Return what Python values of several types add to their rows' tuples."""
    parts = list(map(encode_part, values))
    return np.frombuffer(b"".join(parts), np.uint8), np.cumsum([0, *map(len, parts)])


def _interleaved(parts: Sequence[_Packed]) -> _Packed:
    """Concatenate the parts within each row."""
    bases = np.cumsum([0, *(len(data) for data, _ in parts[:-1])])
    edges = np.stack([offsets for _, offsets in parts], axis=1) + bases
    source = frozen(np.concatenate([data for data, _ in parts]))
    joined, offsets = gathered(source, edges[:-1].ravel(), edges[1:].ravel())
    return joined, np.ascontiguousarray(offsets[:: len(parts)])


def has_widened_integers(column: Any, present: Flags | None) -> bool:
    """Return whether a pandas series or frame has NumPy floats that are whole numbers with gaps."""
    if not hasattr(type(column), "iloc"):
        return False
    if (columns := columns_of(column)) is not None:
        return any(
            has_widened_integers(each, np.asarray(cast(Any, each).notna())) for each in columns
        )
    is_float = isinstance(column.dtype, np.dtype) and column.dtype.kind == "f"
    if not is_float or present is None or present.all():
        return False
    values = np.asarray(column)[present]
    return bool(len(values) and np.isfinite(values).all() and (values == np.trunc(values)).all())
