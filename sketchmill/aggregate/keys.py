"""This module holds the keys of groups in columns, and sorts them and looks them up."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import flags_of, present_in, to_arrow, values_of
from sketches._core.columns.items import Items, ItemType, as_items
from sketches._core.columns.spans import concatenated
from sketches._core.grouping import Grouping, number_rows
from sketches._core.hashing.murmur import SPREAD, hash_items
from sketches._core.jit.compiled import Integers
from sketches._core.keys.key_table import KeyTable
from sketchmill.classes import dataclass
from sketchmill.input.batch import take_rows
from sketchmill.input.values.text import text_array

GroupKey: TypeAlias = tuple[Any, ...]
"""A GroupKey is the start of the window, if any, and then the text of each field or None."""

_MAX_DIGITS = 29
# Python sorts this many keys in less time than importing Arrow's compute module takes.
_FEW_KEYS = 4096


@dataclass(frozen=True)
class KeyColumns:
    """KeyColumns hold a key for each row, without a Python object for any of them."""

    size: int
    columns: Sequence[Integers | pa.Array] = ()
    """The starts of the windows come first, if there are any, and then the text of each field."""

    @classmethod
    def concat(cls, parts: Sequence["KeyColumns"]) -> "KeyColumns":
        """Return the keys of one or more parts, one part after the other."""
        columns = [
            np.concatenate(pieces) if isinstance(pieces[0], np.ndarray) else concatenated(pieces)
            for pieces in zip(*(part.columns for part in parts), strict=True)
        ]
        return cls(sum(part.size for part in parts), columns)

    @property
    def byte_size(self) -> int:
        """The number of bytes that the columns occupy."""
        return sum(
            column.nbytes if isinstance(column, np.ndarray) else column.get_total_buffer_size()
            for column in self.columns
        )

    @property
    def windows(self) -> Integers:
        """The start of each key's window. The keys must have windows."""
        assert isinstance(self.columns[0], np.ndarray)
        return self.columns[0]

    @property
    def labels(self) -> "KeyColumns":
        """The same keys without their windows."""
        return KeyColumns(self.size, [each for each in self.columns if isinstance(each, pa.Array)])

    def with_windows(self, starts: Integers | int) -> "KeyColumns":
        """Return the same labels in other windows, or all in one window."""
        return KeyColumns(self.size, [np.full(self.size, starts, np.int64), *self.labels.columns])

    def map_windows(self, function: Callable[[int], int]) -> Integers:
        """Return what a function makes of each key's window. It is called once for each window."""
        starts, inverse = np.unique(self.windows, return_inverse=True)
        return np.array(list(map(function, starts.tolist())), np.int64)[inverse]

    def numbered(self) -> tuple[Integers, int]:
        """Return each row's group number, and the number of groups, some of them empty."""
        return number_rows(self.columns) if self.columns else (np.zeros(self.size, np.int64), 1)

    def grouping(self) -> Grouping:
        """Return the rows of each distinct key. The keys that have a single row come last."""
        numbers, count = self.numbered()
        shared, alone = Grouping.of_chosen(numbers, np.bincount(numbers, minlength=count) > 1)
        edges = np.append(shared.edges, np.arange(len(shared.order), self.size) + 1)
        return Grouping(np.concatenate((shared.order, alone)), edges)

    def at(self, rows: Integers) -> "KeyColumns":
        """Return the keys of some rows."""
        return KeyColumns(len(rows), [take_rows(column, rows) for column in self.columns])

    def as_keys(self) -> list[GroupKey]:
        """Return the keys as Python tuples."""
        parts = [
            column.tolist() if isinstance(column, np.ndarray) else column.to_pylist()
            for column in self.columns
        ]
        return list(zip(*parts, strict=True)) if parts else [()] * self.size

    def shards(self, count: int) -> Grouping:
        """Divide the rows among `count` shards by a hash of their key."""
        hashes = np.zeros(self.size, np.uint64)
        for column in self.columns if count > 1 else ():
            items, present = as_items(column)
            hashes *= SPREAD
            hashes += hash_items(items)[0] * (True if present is None else present)
        shards = (hashes >> np.uint64(32)) * np.uint64(count) >> np.uint64(32)
        return Grouping.of(shards.view(np.int64), count)

    def sort_order(self) -> Integers:
        """Return the rows in the order that `in_order` defines. The sort is stable."""
        if self.size <= _FEW_KEYS or not self.columns:
            keys = list(map(in_order, self.as_keys()))
            return np.array(sorted(range(self.size), key=keys.__getitem__), np.int64)
        if len(self.columns) == 1 and isinstance(self.columns[0], pa.Array):
            return _text_order(self.columns[0])
        ranks = [each if isinstance(each, np.ndarray) else _ranks(each) for each in self.columns]
        return np.lexsort(ranks[::-1])


class KeyIndex:
    """A KeyIndex finds the row that has a key, among some distinct keys."""

    def __init__(self, keys: KeyColumns) -> None:
        self.size = keys.size
        self._values, self._rows = [KeyTable() for _ in keys.columns], KeyTable()
        self._rows.add(self._coded(keys, KeyTable.add))

    def find(self, keys: KeyColumns) -> Integers:
        """Return the row of each key, or -1 if it is not in the index."""
        return self._rows.find(self._coded(keys, KeyTable.find))

    def _coded(self, keys: KeyColumns, code: Callable[[KeyTable, Items], Integers]) -> Items:
        """Return an item for each key, which has a number for the value in each column."""
        codes = np.zeros((keys.size, len(self._values) or 1), np.int64)
        for index, (table, column) in enumerate(zip(self._values, keys.columns, strict=True)):
            items, present = as_items(column)
            rows = slice(None) if present is None else present
            codes[rows, index] = code(table, items[rows]) + 2
        offsets = np.arange(keys.size + 1) * codes.shape[1] * codes.itemsize
        return Items.from_offsets(codes.ravel().view(np.uint8), offsets, ItemType.BYTES)


def in_order(key: GroupKey) -> list[Any]:
    """Return a sort key: by window, then by each field with numbers first and missing last."""
    order: list[Any] = []
    for part in key:
        if part is None:
            order += 2, 0, ""
        elif isinstance(part, int) or (part.isdecimal() and len(part) <= _MAX_DIGITS):
            order += 0, int(part), part
        else:
            order += 1, 0, part
    return order


def _ranks(column: pa.Array) -> Integers:
    """Return an integer for each text, such that the integers have the order of `in_order`."""
    grouping = KeyColumns(len(column), [column]).grouping()
    distinct, ranks = np.empty(len(grouping.sizes), np.int64), np.empty(len(column), np.int64)
    distinct[_text_order(take_rows(column, grouping.first_rows))] = np.arange(len(distinct))
    ranks[grouping.order] = np.repeat(distinct, grouping.sizes)
    return ranks


def _text_order(texts: pa.Array) -> Integers:
    import pyarrow.compute as compute

    is_number = flags_of(compute.utf8_is_decimal(texts))
    if (present := present_in(texts)) is not None:
        is_number &= present
    is_number &= values_of(compute.utf8_length(texts), np.int64) <= _MAX_DIGITS
    numbers, others = np.flatnonzero(is_number), np.flatnonzero(~is_number)
    digits = written = take_rows(texts, numbers)
    if not flags_of(compute.string_is_ascii(digits)).all():
        digits = text_array([str(int(each)) for each in digits.to_pylist()])
    padded = compute.ascii_lpad(digits, _MAX_DIGITS, "0")
    table = pa.Table.from_arrays([padded, written], ["value", "text"])
    by_value = compute.sort_indices(table, [("value", "ascending"), ("text", "ascending")])
    by_text = compute.array_sort_indices(texts.take(to_arrow(others)))
    order = numbers[values_of(by_value, np.int64)], others[values_of(by_text, np.int64)]
    return np.concatenate(order)
