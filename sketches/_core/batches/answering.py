"""This module replaces the sketches in a partition by the rows of their answers."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from sketches._core.batches.stored import (
    Batches,
    all_begin_with,
    batch_of,
    joined_batches,
    read_column,
    read_sketch,
)
from sketches._core.jit.compiled import Integers
from sketches._core.sketch_columns.column import SketchColumn
from sketches._core.sketch_columns.errors import DeclinedError, require
from sketches._core.sketch_columns.lists import edges_of

Query: TypeAlias = Callable[[Any], Iterable[Sequence[Any]]]
"""A query is a function that takes a sketch and returns the rows of its answer."""
ColumnQuery: TypeAlias = Callable[[SketchColumn, pa.Schema], tuple[Integers, list[pa.Array]]]
"""A column query returns the number of rows in each sketch's answer, and the columns of all rows.

It raises DeclinedError to have the sketches queried one by one.
"""

_BUFFER_ROWS = 1 << 14
_BUFFER_BYTES = 4 << 20
_OUTPUT_BYTES = 16 << 20


def answer_batches(
    batches: Batches, schema: pa.Schema, query: Query, at_once: ColumnQuery | None = None
) -> Iterator[pa.RecordBatch]:
    """Replace the last column, which holds sketches, by the rows of each sketch's answer.

    The other columns are repeated for every row of an answer. A null gives one row of nulls.
    """
    for batch in joined_batches(batches, _BUFFER_ROWS, _BUFFER_BYTES):
        *others, sketches = batch.columns
        try:
            answers: Iterable[tuple[Integers, list[pa.Array]]]
            answers = [_at_once(sketches, schema, at_once)]
        except DeclinedError:
            answers = _one_by_one(sketches, schema, query)
        step = 1 + _OUTPUT_BYTES * len(batch) // (1 + sum(column.nbytes for column in others))
        for owners, columns in answers:
            for start in range(0, len(owners), step):
                rows = slice(start, start + step)
                repeated = [column.take(owners[rows]) for column in others]
                yield batch_of([*repeated, *(column[rows] for column in columns)])


def _at_once(
    sketches: pa.Array, schema: pa.Schema, query: ColumnQuery | None
) -> tuple[Integers, list[pa.Array]]:
    """Return the sketch to which each row of the answers belongs, and the columns of those rows."""
    if query is None:
        raise DeclinedError
    column, rows = read_column(sketches)
    if column is None:
        return np.arange(len(sketches)), [pa.nulls(len(sketches), each) for each in schema.types]
    require(all_begin_with(column.array, column.prototype._header().written()))
    sizes, is_null = np.ones(len(sketches), np.int64), np.ones(len(sketches), bool)
    sizes[rows], columns = query(column, schema)
    owners = np.repeat(np.arange(len(sketches)), sizes)
    if sketches.null_count:
        is_null[rows] = False
        indices = pa.array(edges_of(~is_null[owners])[:-1], mask=is_null[owners])
        columns = [each.take(indices) for each in columns]
    return owners, columns


def _one_by_one(
    sketches: pa.Array, schema: pa.Schema, query: Query
) -> Iterator[tuple[Integers, list[pa.Array]]]:
    """Yield what `_at_once` returns, in pieces of bounded size."""
    null_answer = [(None,) * len(schema)]
    rows = (
        (owner, fields)
        for owner, data in enumerate(sketches)
        for fields in (query(read_sketch(data.as_py())) if data.is_valid else null_answer)
    )
    for first in rows:
        owners, records, size = [], [], 0
        for owner, fields in itertools.chain([first], rows):
            owners.append(owner)
            records.append(fields)
            size += 64 + sum(len(field) for field in fields if isinstance(field, str | bytes))
            if size > _OUTPUT_BYTES:
                break
        yield np.array(owners), list(map(pa.array, zip(*records, strict=True), schema.types))
