"""A GroupBuffer collects a task's records, so that each group is then sketched in one go.

Each batch is sorted by group while it is in the CPU cache. The records of a group therefore lie in
runs, which are read from memory much faster than scattered records are.
"""

import threading
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sketches._core.columns.binary import Pieces
from sketches._core.columns.buffers import buffer_of
from sketches._core.groups.grouping import Grouping
from sketches._core.jit.compiled import Bytes, Integers, kernel
from sketches._core.jit.intrinsics import VECTOR_BYTES, copy_bytes
from sketches._core.sketch_columns.lists import edges_of, members_of
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.input.batch import Batch, ColumnSpec, ColumnType
from sketchmill.input.values.spans import arrow_array

# Arrays are allocated this large at once. Only the pages that are filled take memory.
_MAX_ROWS = 1 << 20
_MAX_TEXT_BYTES = _MAX_BYTES = 64 << 20


class _SpareArrays(threading.local):
    """Each thread reuses its arrays, because the system would have to clear fresh memory."""

    def __init__(self) -> None:
        self.by_shape: dict[tuple[int, np.dtype[Any]], list[Any]] = defaultdict(list)

    def take(self, size: int, dtype: Any) -> Any:
        """Return an array whose contents are arbitrary."""
        spare = self.by_shape.get((size, np.dtype(dtype)))
        return spare.pop() if spare else np.empty(size, dtype)


_SPARE = _SpareArrays()


class GroupBuffer:
    """A GroupBuffer holds some columns of consecutive batches, and the key of each run."""

    def __init__(self, specs: Sequence[ColumnSpec]) -> None:
        self.size = 0
        self._specs = specs
        self._values: dict[ColumnSpec, Any] = {}
        """These are the numbers of each column, or the offsets of its text."""
        self._texts: dict[ColumnSpec, Bytes] = {}
        self._run_keys: list[KeyColumns] = []
        self._run_sizes: list[Integers] = []
        self._bytes = 0

    def has_room_for(self, batch: Batch) -> bool:
        """Tell whether a batch can be added. An empty buffer takes a batch of any size."""
        return not self.size or (
            self.size + batch.size <= _MAX_ROWS
            and self._bytes < _MAX_BYTES
            and all(
                self._values[spec][self.size] + _text_bytes(batch.columns[spec]) <= len(text)
                for spec, text in self._texts.items()
            )
        )

    def add(self, batch: Batch, keys: KeyColumns) -> None:
        """Copy the records of a batch, which have these keys."""
        if not self.size:
            self._allocate(batch)
        grouping = Grouping.of(*keys.numbered()).without_empty()
        start, end = self.size, self.size + batch.size
        for spec, values in self._values.items():
            if spec.type is ColumnType.TEXT:
                texts = Pieces.of_array(batch.columns[spec]).read_only()
                _append_rows(*texts, grouping.order, self._texts[spec], values[start:])
                self._bytes += int(values[end] - values[start])
            else:
                # In its default mode, `take` would write to a temporary array first.
                batch.columns[spec].take(grouping.order, out=values[start:end], mode="clip")
        self._run_keys.append(run_keys := keys.at(grouping.first_rows))
        self._run_sizes.append(grouping.sizes)
        self._bytes += 8 * batch.size * len(self._values) + run_keys.byte_size
        self.size = end

    def contents(self) -> tuple[KeyColumns, Grouping, Batch]:
        """Return the distinct keys, the rows of each in their original order, and all rows."""
        keys = KeyColumns.concat(self._run_keys)
        runs = keys.grouping()
        rows = members_of(edges_of(np.concatenate(self._run_sizes)), runs.order).chained(runs.edges)
        columns = {spec: self._column(spec) for spec in self._specs}
        return keys.at(runs.first_rows), Grouping(*rows), Batch(self.size, columns)

    def clear(self) -> None:
        """Forget all records. What `contents` has returned must not be used afterwards."""
        for array in [*self._values.values(), *self._texts.values()]:
            if len(array) in (_MAX_ROWS + 1, _MAX_TEXT_BYTES):
                _SPARE.by_shape[len(array), array.dtype].append(array)
        self.size = self._bytes = 0
        self._values, self._texts, self._run_keys, self._run_sizes = {}, {}, [], []

    def _allocate(self, batch: Batch) -> None:
        rows = max(batch.size, _MAX_ROWS)
        for spec in self._specs:
            column = batch.columns[spec]
            if spec.type is ColumnType.TEXT:
                self._values[spec] = _SPARE.take(rows + 1, np.int64)
                self._values[spec][0] = 0
                self._texts[spec] = _SPARE.take(max(_text_bytes(column), _MAX_TEXT_BYTES), np.uint8)
            else:
                self._values[spec] = _SPARE.take(rows + 1, column.dtype)

    def _column(self, spec: ColumnSpec) -> Any:
        if spec.type is not ColumnType.TEXT:
            return self._values[spec][: self.size]
        return arrow_array(
            self._texts[spec], self._values[spec][: self.size + 1], pa.large_string()
        )


def _text_bytes(column: pa.Array) -> int:
    """Return the room that the text of a column needs, with that for copying whole vectors."""
    offsets = buffer_of(column, 1, np.int64)[column.offset :]
    return int(offsets[len(column)] - offsets[0]) + VECTOR_BYTES


@kernel
def _append_rows(
    source: Bytes,
    starts: Integers,
    ends: Integers,
    rows: Integers,
    target: Bytes,
    offsets: Integers,
) -> None:
    used = offsets[0]
    for index in range(np.uint64(len(rows))):
        row = np.uint64(rows[index])
        length = ends[row] - starts[row]
        copy_bytes(source, starts[row], length, target, used)
        used += length
        offsets[index + np.uint64(1)] = used
