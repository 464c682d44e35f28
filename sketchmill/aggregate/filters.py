"""A measure with a filter of its own sees the other records as missing values.

Sketches skip missing values, so the fold, the exact passes and a store need no path for filters.
The reader evaluates each test once for all the measures that have it.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import present_in
from sketches._core.jit.compiled import Flags
from sketchmill.input.batch import Batch, ColumnSpec

_ONE_IF_KEPT = np.array([np.nan, 1.0])


def passing(batch: Batch, tests: Sequence[ColumnSpec]) -> Flags:
    """Tell which records of a batch pass all of one or more tests."""
    flags: Flags = functools.reduce(np.logical_and, (batch.columns[spec] for spec in tests))
    return flags


def filtered(
    values: Any, weights: Any, batch: Batch, tests: Sequence[ColumnSpec]
) -> tuple[Any, Any]:
    """Return values and weights of a batch, which are missing where a record fails a test."""
    if not tests:
        return values, weights
    kept = passing(batch, tests)
    return _masked(values, kept), None if weights is None else _masked(weights, kept)


def _masked(column: Any, kept: Flags) -> Any:
    if isinstance(column, np.ndarray):
        # A product has no branch to mispredict, unlike np.where.
        return column * _ONE_IF_KEPT.take(kept.view(np.uint8))
    # Only the bitmap of nulls is new. The text is shared with the other measures.
    if (present := present_in(column)) is not None:
        kept = kept & present
    bits = np.packbits(np.concatenate((np.zeros(column.offset, bool), kept)), bitorder="little")
    buffers = [pa.py_buffer(bits), *column.buffers()[1:]]
    return pa.Array.from_buffers(column.type, len(column), buffers, offset=column.offset)
