"""Spans hold one field of many records, as ranges of a shared buffer."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import validity_buffer
from sketches._core.columns.gathering import gathered
from sketches._core.columns.items import Items, as_items
from sketches._core.jit.compiled import Bytes, Flags, Integers, frozen, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.input.byte_search import DASH


class Spans(NamedTuple):
    """Spans hold a column of byte strings, of which value i is data[starts[i]:ends[i]].

    An empty value counts as missing. `data` is read-only, while `starts` and `ends` are contiguous
    and writable.
    """

    data: Bytes
    starts: Integers
    ends: Integers

    @classmethod
    def missing(cls, count: int) -> "Spans":
        """Return `count` missing values."""
        return cls(frozen(np.zeros(64, np.uint8)), *np.zeros((2, count), np.int64))

    @classmethod
    def of_array(cls, array: pa.Array) -> "Spans":
        """Return the values of an Arrow array of text or bytes, in which null becomes missing."""
        items, present = as_items(array)
        ends = items.ends.copy() if present is None else np.where(present, items.ends, items.starts)
        return cls(items.data, items.starts.copy(), ends)

    @classmethod
    def of_items(cls, items: Items) -> "Spans":
        """Return the values of a sketch's Items, sharing their buffer."""
        return cls(items.data, items.starts.copy(), items.ends.copy())

    @classmethod
    def of_text(cls, text: str) -> "Spans":
        """Return Spans with this text as their only value."""
        data = np.frombuffer(text.encode(errors="surrogateescape"), np.uint8)
        return cls(data, np.zeros(1, np.int64), np.array([len(data)]))

    @property
    def present(self) -> Flags:
        """Return, for each value, whether it is not missing."""
        return self.ends > self.starts

    def take(self, rows: Integers | Flags) -> "Spans":
        """Return the values that these indices or flags select, sharing the buffer."""
        return Spans(self.data, self.starts[rows], self.ends[rows])

    def bytes_at(self, row: int) -> bytes:
        """Return a copy of one value."""
        return self.data[self.starts[row] : self.ends[row]].tobytes()

    def without_dashes(self) -> "Spans":
        """Return the same values, except that each lone "-" becomes missing."""
        ends = np.empty_like(self.ends)
        return Spans(self.data, self.starts, ends) if _drop_dashes(*self, ends) else self

    def gathered(self) -> tuple[Bytes, Integers]:
        """Return a contiguous copy of the values, and their offsets in it."""
        return gathered(*self)


def arrow_array(data: Bytes, offsets: Integers, kind: pa.DataType) -> pa.Array:
    """Wrap data and offsets as a large string or binary array, with null for empty values."""
    present = offsets[1:] > offsets[:-1]
    validity = None if present.all() else validity_buffer(present)
    buffers = [validity, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(kind, len(offsets) - 1, buffers)


@kernel
def _drop_dashes(data: Bytes, starts: Integers, ends: Integers, new_ends: Integers) -> bool:
    """Fill `new_ends` and return true, unless no value is as short as a dash."""
    has_single_bytes = False
    for row in range(np.uint64(len(starts))):
        has_single_bytes |= ends[row] == starts[row] + 1
    for row in range(np.uint64(len(starts) * has_single_bytes)):
        end = ends[row]
        new_ends[row] = end - (end == starts[row] + 1 and byte_at(data, end - 1) == DASH)
    return has_single_bytes
