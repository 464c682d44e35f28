"""Spans are a column of byte strings, as ranges of a shared buffer.

This module builds, takes and joins such columns, and converts them from and to Arrow arrays. It
avoids Arrow's compute module, which is slow to import.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import as_array, buffer_of, present_in, validity_buffer
from sketches._core.jit.compiled import Bytes, Flags, Integers, frozen, inlined, kernel
from sketches._core.jit.intrinsics import VECTOR_BYTES, byte_at, copy_bytes, prefetch

_ZERO = frozen(np.zeros(1, np.int64))
_DASH = ord("-")
_ROWS_AHEAD = 24
_OFFSET_TYPES: dict[type, type] = {
    **dict.fromkeys((pa.StringArray, pa.BinaryArray), np.int32),
    **dict.fromkeys((pa.LargeStringArray, pa.LargeBinaryArray), np.int64),
}


class Spans(NamedTuple):
    """Spans hold a column of byte strings, of which value i is data[starts[i]:ends[i]].

    In the fields of records, an empty value counts as missing. A kernel is compiled again for a
    read-only array, so a field keeps one form: `data` is read-only, while `starts` and `ends` are
    contiguous and writable. The sketches' kernels take `read_only` spans.
    """

    data: Bytes
    starts: Integers
    ends: Integers

    @classmethod
    def missing(cls, count: int) -> "Spans":
        """Return `count` missing values."""
        return cls(frozen(np.zeros(64, np.uint8)), *np.zeros((2, count), np.int64))

    @classmethod
    def at_offsets(cls, data: Bytes, offsets: Integers) -> "Spans":
        """Return the values that lie end to end in `data`."""
        return cls(data, offsets[:-1], offsets[1:])

    @classmethod
    def view_of(cls, array: pa.Array) -> "Spans":
        """Return a read-only view of an Arrow array of text or bytes. A null has any bytes."""
        width = _OFFSET_TYPES.get(type(array))
        if width is None:
            return cls.view_of(as_array(array).cast(pa.large_binary()))
        if not len(array):
            return cls.at_offsets(frozen(np.empty(0, np.uint8)), _ZERO)
        offsets = buffer_of(array, 1, width)[array.offset : array.offset + len(array) + 1]
        data = buffer_of(array, 2, np.uint8)
        return cls.at_offsets(frozen(data), frozen(offsets.astype(np.int64, copy=False)))

    @classmethod
    def of_array(cls, array: pa.Array) -> "Spans":
        """Return the values of an Arrow array of text or bytes, in which null becomes empty."""
        array = array if type(array) in _OFFSET_TYPES else as_array(array)
        (data, starts, ends), present = cls.view_of(array), present_in(array)
        ends = ends.copy() if present is None else np.where(present, ends, starts)
        return cls(data, starts.copy(), ends)

    @classmethod
    def of_values(cls, values: Sequence[bytes]) -> "Spans":
        """Return a copy of some Python byte strings."""
        offsets = np.zeros(len(values) + 1, np.int64)
        np.cumsum(np.fromiter(map(len, values), np.int64, len(values)), out=offsets[1:])
        return cls.at_offsets(np.frombuffer(b"".join(values), np.uint8), offsets)

    @classmethod
    def of_text(cls, text: str) -> "Spans":
        """Return Spans with this text as their only value."""
        return cls.of_values([text.encode(errors="surrogateescape")]).writable()

    @property
    def present(self) -> Flags:
        """Return, for each value, whether it is not empty."""
        return self.ends > self.starts

    def bytes_at(self, row: int) -> bytes:
        """Return a copy of one value."""
        return self.data[self.starts[row] : self.ends[row]].tobytes()

    def take(self, rows: Integers | Flags | slice) -> "Spans":
        """Return the values of some rows, sharing the buffer."""
        return Spans(self.data, self.starts[rows], self.ends[rows])

    def only(self, kept: Flags | None) -> "Spans":
        """Empty the values of the rows that are not kept. None keeps all."""
        return self if kept is None else self._replace(ends=np.where(kept, self.ends, self.starts))

    def without_dashes(self) -> "Spans":
        """Return the same values, except that each lone "-" becomes empty."""
        ends = np.empty_like(self.ends)
        return Spans(self.data, self.starts, ends) if _drop_dashes(*self, ends) else self

    def replaced(self, rows: Integers, others: "Spans") -> "Spans":
        """Return the same values, but with `others` in the given rows."""
        first, last = self.starts.min(), self.ends.max()
        starts, ends = self.starts - first, self.ends - first
        starts[rows], ends[rows] = others.starts + last - first, others.ends + last - first
        return Spans(np.concatenate((self.data[first:last], others.data)), starts, ends)

    def read_only(self) -> "Spans":
        """Return the same values in three read-only arrays."""
        return Spans(frozen(self.data), frozen(self.starts), frozen(self.ends))

    def writable(self) -> "Spans":
        """Return the same values with starts and ends of their own, sharing the buffer."""
        return Spans(self.data, self.starts.copy(), self.ends.copy())

    def gathered(self) -> tuple[Bytes, Integers]:
        """Return a copy of the values end to end, and their offsets in it."""
        return gathered(frozen(self.data), self.starts, self.ends)


def binary_column(data: Bytes, offsets: Integers, present: Flags | None = None) -> pa.Array:
    """Wrap data and offsets as a large binary array, with nulls where `present` is false."""
    buffers = [validity_buffer(present), pa.py_buffer(frozen(offsets)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)


def arrow_array(
    data: Bytes, offsets: Integers, kind: pa.DataType, may_be_empty: bool = True
) -> pa.Array:
    """Wrap data and offsets as a large string or binary array, with null for empty values."""
    validity = None
    if may_be_empty and not (present := offsets[1:] > offsets[:-1]).all():
        validity = validity_buffer(present)
    buffers = [validity, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(kind, len(offsets) - 1, buffers)


def column_of(values: Sequence[bytes | None]) -> pa.Array:
    """Return a large binary array of Python values. Unlike `pa.array`, this needs no pandas."""
    data, starts, _ = Spans.of_values([value or b"" for value in values])
    present = np.array([value is not None for value in values]) if None in values else None
    return binary_column(data, np.append(starts, len(data)), present)


def taken(array: pa.Array, rows: Integers) -> pa.Array:
    """Return a copy of some rows of a large binary or large string array."""
    whole = as_array(array) if isinstance(array, pa.ChunkedArray) else array
    if (present := present_in(whole)) is not None:
        present = present[rows]
    spans = Spans.view_of(whole).take(rows).only(present)
    return binary_column(*spans.gathered(), present).view(array.type)


class ChunkedSpans:
    """ChunkedSpans are the byte strings of several Arrow arrays without nulls, as one column."""

    def __init__(self, arrays: Sequence[pa.Array]) -> None:
        self.chunks = [Spans.view_of(array) for array in arrays]
        self.edges = np.cumsum([0, *map(len, arrays)])
        self.sizes: Integers = np.concatenate([ends - starts for _, starts, ends in self.chunks])

    def take(self, rows: Integers) -> Spans:
        """Return the byte strings of some rows, as a copy only if they span several chunks."""
        sources = self.edges.searchsorted(rows, "right") - 1
        first, last = (sources.min(), sources.max()) if len(rows) else (0, 0)
        if first == last:
            return self.chunks[first].take(rows - self.edges[first])
        # Each row has some room after it, so that a copy may write whole vectors.
        sizes, order = self.sizes[rows], sources.argsort(kind="stable")
        ends = np.cumsum(sizes + VECTOR_BYTES) - VECTOR_BYTES
        target, starts = np.empty(ends[-1] + VECTOR_BYTES, np.uint8), ends - sizes
        for own in np.split(order, np.flatnonzero(np.diff(sources[order])) + 1):
            source = sources[own[0]]
            spans = self.chunks[int(source)].take(rows[own] - self.edges[source])
            _append(*spans.read_only(), target, starts[own])
        return Spans(target, starts, ends)


def joined(parts: Sequence[Spans | bytes], size: int) -> tuple[Bytes, Integers]:
    """Concatenate the parts in each of `size` rows. Return the rows end to end, and their offsets.

    A part that is a Python byte string is the same in every row.
    """
    parts = [
        each
        for is_constant, run in itertools.groupby(parts, lambda part: isinstance(part, bytes))
        for each in ([b"".join(cast(Iterable[bytes], run))] if is_constant else run)
    ]
    # Each row has some room after it, so that a copy may write whole vectors.
    widths = np.full(
        size, VECTOR_BYTES + sum(len(each) for each in parts if isinstance(each, bytes))
    )
    for part in parts:
        if not isinstance(part, bytes):
            widths += part.ends
            widths -= part.starts
    starts = np.cumsum(widths) - widths
    padded, ends = np.empty(int(widths.sum()), np.uint8), starts.copy()
    for part in parts:
        if isinstance(part, bytes):
            data = np.frombuffer(part + bytes(VECTOR_BYTES), np.uint8)
            _append(data, _ZERO, frozen(np.array([len(part)])), padded, ends)
        else:
            _append(*part.read_only(), padded, ends)
    return Spans(padded, starts, ends).gathered()


def concatenated(arrays: Sequence[pa.Array]) -> pa.Array:
    """Return the rows of one or more large binary or large string arrays, in one array.

    This is several times as fast as Arrow's own function, because NumPy asks for huge pages.
    """
    if len(arrays) == 1:
        return arrays[0]
    buffers, offsets = [], np.empty(sum(map(len, arrays)) + 1, np.int64)
    row = offsets[0] = 0
    for data, starts, ends in (Spans.view_of(array) for array in arrays if len(array)):
        buffers.append(data[starts[0] : ends[-1]])
        np.add(ends, offsets[row] - starts[0], out=offsets[row + 1 : row + 1 + len(ends)])
        row += len(ends)
    present = None
    if any(array.null_count for array in arrays):
        masks = ((present_in(array), len(array)) for array in arrays)
        present = np.concatenate([np.ones(n, bool) if mask is None else mask for mask, n in masks])
    data = np.concatenate(buffers or [np.empty(0, np.uint8)])
    return binary_column(data, offsets, present).view(arrays[0].type)


@kernel
def _append(source: Bytes, starts: Integers, ends: Integers, target: Bytes, used: Integers) -> None:
    """Append a byte string to each row of the target, or the same one if there is only one."""
    for row in range(len(used)):
        index = np.uint64(min(row, len(starts) - 1))
        length = ends[index] - starts[index]
        copy_bytes(source, starts[index], length, target, used[row])
        used[row] += length


def gathered(data: Bytes, starts: Integers, ends: Integers) -> tuple[Bytes, Integers]:
    """Copy the ranges data[starts[i]:ends[i]] end to end, and return the copy and its offsets.

    `data` must be a read-only array, so that the kernel is compiled only once.
    """
    return gathered_text(data, starts, ends, False)[:2]


def gathered_text(
    data: Bytes, starts: Integers, ends: Integers, is_tested: bool = True
) -> tuple[Bytes, Integers, bool, bool]:
    """Return what `gathered` does, whether a value is empty, and whether all bytes are ASCII.

    Unless `is_tested`, the bytes are not looked at, and the last result is False.
    """
    starts, ends = frozen(starts), frozen(ends)
    size, has_empty = _total_length(starts, ends)
    target, offsets = np.empty(size + VECTOR_BYTES, np.uint8), np.empty(len(starts) + 1, np.int64)
    is_ascii = _gather(data, starts, ends, target, offsets, is_tested)
    return target[:size], offsets, has_empty, is_ascii


@inlined
def look_ahead(data: Bytes, starts: Integers, row: int) -> None:
    """Prefetch the value of a later row into the CPU cache.

    The values of one field are a log line apart, which is too irregular for the processor's own
    prefetcher.
    """
    prefetch(data, starts[np.uint64(min(row + _ROWS_AHEAD, len(starts) - 1))])


@kernel
def _total_length(starts: Integers, ends: Integers) -> tuple[int, bool]:
    total = signs = 0
    for row in range(np.uint64(len(starts))):
        total += ends[row] - starts[row]
        signs |= ends[row] - starts[row] - 1
    return total, signs < 0


@kernel
def _gather(
    source: Bytes, starts: Integers, ends: Integers, target: Bytes, offsets: Integers,
    is_tested: bool,
) -> bool:  # fmt: skip
    used = offsets[0] = 0
    for row in range(len(starts)):
        look_ahead(source, starts, row)
        length = ends[row] - starts[row]
        copy_bytes(source, starts[row], length, target, used)
        used += length
        offsets[row + 1] = used
    bits = np.uint8(0)
    for index in range(np.uint64(used * is_tested)):
        bits = max(bits, target[index])
    return is_tested and int(bits) < 0x80


@kernel
def _drop_dashes(data: Bytes, starts: Integers, ends: Integers, new_ends: Integers) -> bool:
    """Fill `new_ends` and return true, unless no value is as short as a dash."""
    has_single_bytes = False
    for row in range(np.uint64(len(starts))):
        has_single_bytes |= ends[row] == starts[row] + 1
    for row in range(np.uint64(len(starts) * has_single_bytes)):
        end = ends[row]
        new_ends[row] = end - (end == starts[row] + 1 and byte_at(data, end - 1) == _DASH)
    return has_single_bytes
