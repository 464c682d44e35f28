"""This module builds, takes and joins columns of byte strings, without Arrow's compute module."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import validity_buffer
from sketches._core.columns.gathering import gathered
from sketches._core.columns.items import as_items
from sketches._core.jit.compiled import Bytes, Flags, Integers, frozen


class Pieces(NamedTuple):
    """Pieces are a byte string for each row. That of row i is data[starts[i]:ends[i]]."""

    data: Bytes
    starts: Integers
    ends: Integers

    @classmethod
    def at_offsets(cls, data: Bytes, offsets: Integers) -> "Pieces":
        """Return the byte strings that lie end to end in `data`."""
        return cls(data, offsets[:-1], offsets[1:])

    @classmethod
    def of_array(cls, array: pa.Array) -> "Pieces":
        """Return the values of an Arrow array of text or bytes. A null becomes an empty string."""
        items, present = as_items(array)
        return cls(items.data, items.starts, items.ends).only(present)

    @classmethod
    def of_values(cls, values: Sequence[bytes]) -> "Pieces":
        """Return a copy of some Python byte strings."""
        offsets = np.zeros(len(values) + 1, np.int64)
        np.cumsum(np.fromiter(map(len, values), np.int64, len(values)), out=offsets[1:])
        return cls.at_offsets(np.frombuffer(b"".join(values), np.uint8), offsets)

    def take(self, rows: Integers | Flags | slice) -> "Pieces":
        """Return the byte strings of some rows, which share the data."""
        return Pieces(self.data, self.starts[rows], self.ends[rows])

    def only(self, kept: Flags | None) -> "Pieces":
        """Empty the byte strings of the rows that are not kept. None keeps all."""
        return self if kept is None else self._replace(ends=np.where(kept, self.ends, self.starts))

    def replaced(self, rows: Integers, others: "Pieces") -> "Pieces":
        """Return the same byte strings, but with `others` in the given rows."""
        first, last = self.starts.min(), self.ends.max()
        starts, ends = self.starts - first, self.ends - first
        starts[rows], ends[rows] = others.starts + last - first, others.ends + last - first
        return Pieces(np.concatenate((self.data[first:last], others.data)), starts, ends)

    def packed(self) -> tuple[Bytes, Integers]:
        """Return a copy of the byte strings end to end, and their offsets in it."""
        return gathered(frozen(self.data), self.starts, self.ends)


def binary_column(data: Bytes, offsets: Integers, present: Flags | None = None) -> pa.Array:
    """Wrap data and offsets as a large binary array, with nulls where `present` is false."""
    buffers = [validity_buffer(present), pa.py_buffer(frozen(offsets)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)


def column_of(values: Sequence[bytes | None]) -> pa.Array:
    """Return a large binary array of Python values. Unlike `pa.array`, this needs no pandas."""
    data, starts, _ = Pieces.of_values([value or b"" for value in values])
    present = np.array([value is not None for value in values]) if None in values else None
    return binary_column(data, np.append(starts, len(data)), present)


def taken(array: pa.Array, rows: Integers) -> pa.Array:
    """Return a copy of some rows of a large binary or large string array."""
    items, present = as_items(array)
    present = None if present is None else present[rows]
    pieces = Pieces(items.data, items.starts, items.ends).take(rows).only(present)
    return binary_column(*pieces.packed(), present).view(array.type)


def joined(parts: Sequence[Pieces | bytes], size: int) -> tuple[Bytes, Integers]:
    """Concatenate the parts in each of `size` rows. Return the rows end to end, and their offsets.

    A part that is a Python byte string is the same in every row.
    """
    parts = [
        each
        for is_constant, run in itertools.groupby(parts, lambda part: isinstance(part, bytes))
        for each in ([b"".join(cast(Iterable[bytes], run))] if is_constant else run)
    ]
    starts, ends = np.empty((2, size, len(parts)), np.int64)
    buffers, used = [], 0
    for index, part in enumerate(parts):
        if isinstance(part, bytes):
            data, first, last = np.frombuffer(part, np.uint8), 0, len(part)
            starts[:, index], ends[:, index] = used, used + last
        else:
            # Only the range that is in use is copied, as the rows may be a few of a long column.
            first, last = (int(part.starts.min()), int(part.ends.max())) if size else (0, 0)
            data = part.data
            np.add(part.starts, used - first, out=starts[:, index])
            np.add(part.ends, used - first, out=ends[:, index])
        buffers.append(data[first:last])
        used += last - first
    data, offsets = Pieces(np.concatenate(buffers), starts.ravel(), ends.ravel()).packed()
    return data, offsets[:: len(parts)].copy()
