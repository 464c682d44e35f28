"""This module joins record batches, and reads their columns of serialized sketches."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketches._core.columns.binary import column_of
from sketches._core.jit.compiled import Integers
from sketches._core.serialization.byte_format import MAGIC
from sketches._core.sketch_columns.column import SketchColumn
from sketches.hyperloglog import HyperLogLog
from sketches.sketch import from_bytes
from sketches.theta import Theta

Batches: TypeAlias = Iterable[pa.RecordBatch]

# The third byte of an Apache DataSketches sketch names its family.
_FOREIGN_FAMILIES: dict[bytes, type[HyperLogLog | Theta]] = {b"\x07": HyperLogLog, b"\x03": Theta}


def joined_batches(batches: Batches, max_rows: int, max_bytes: int) -> Iterator[pa.RecordBatch]:
    """Join consecutive batches until they reach a limit, and leave out the empty ones."""
    buffered, rows, size = [], 0, 0
    for batch in batches:
        buffered.append(batch)
        rows, size = rows + batch.num_rows, size + batch.nbytes
        if rows and (rows >= max_rows or size >= max_bytes):
            yield concatenate(buffered)
            buffered, rows, size = [], 0, 0
    if rows:
        yield concatenate(buffered)


def concatenate(batches: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
    """Return the rows of one or more batches in a single batch."""
    if len(batches) == 1:
        return batches[0]
    columns = map(pa.concat_arrays, zip(*(batch.columns for batch in batches), strict=True))
    return pa.RecordBatch.from_arrays(list(columns), schema=batches[0].schema)


def batch_of(columns: Sequence[pa.Array]) -> pa.RecordBatch:
    """Return a batch of these columns. Spark matches them to its schema by position."""
    return pa.RecordBatch.from_arrays(columns, [f"_{number}" for number in range(len(columns))])


def read_sketch(data: bytes, merging: bool = False) -> Any:
    """Read a sketch of this library, or an HLL or Theta sketch of Spark's own functions.

    Spark's Theta sketches do not record their size, so for `merging` all get the default size.
    """
    family = _FOREIGN_FAMILIES.get(bytes(data[2:3]))
    if family is None:
        return from_bytes(data)
    sketch = family.from_datasketches(data)
    return sketch.with_size(Theta().size) if merging and isinstance(sketch, Theta) else sketch


def read_column(array: pa.Array, merging: bool = False) -> tuple[SketchColumn | None, Integers]:
    """Return the sketches of a binary column, or None if all are null, and the rows they are in.

    The prototype is that of the first sketch. The kernels decline any that differ from it.
    """
    rows = np.arange(len(array))
    if array.null_count:
        rows, array = rows[array.is_valid().to_numpy(zero_copy_only=False)], array.drop_null()
    if not len(rows):
        return None, rows
    if not all_begin_with(array, MAGIC):
        array = column_of([read_sketch(data, merging).to_bytes() for data in array.to_pylist()])
    return SketchColumn(from_bytes(array[0].as_py()).spawn(), array.cast(pa.large_binary())), rows


def all_begin_with(array: pa.Array, prefix: bytes) -> bool:
    """Return whether every value of a binary column begins with these bytes."""
    return bool(pc.all(pc.starts_with(array, prefix)).as_py())
