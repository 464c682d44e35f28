"""The columns that a job asks for, and a batch of them."""

import enum
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jobs.inputs.values.spans import arrow_array
from sketches.compiled import Integers
from sketches.gathering import gathered
from sketches.items import as_items

_LARGEST_BATCH_BYTES = 64 << 20


class View(enum.StrEnum):
    TEXT = "text"
    """Arrow large strings, with null for a missing value."""
    NUMBER = "number"
    """NumPy floats, with NaN for a missing value."""
    TIME = "time"
    """NumPy integers: microseconds since 1970. A record without one is rejected."""


class Need(NamedTuple):
    field: str
    view: View


TIME = Need("", View.TIME)
"""The time of a record, from whichever field holds it."""
RECORD = Need("", View.TEXT)
"""A whole record: its line, or a table's row as JSON."""


class Batch(NamedTuple):
    size: int
    columns: dict[Need, Any]

    @classmethod
    def joined(cls, batches: Sequence["Batch"]) -> "Batch":
        if len(batches) == 1:
            return batches[0]
        columns = {}
        for need in batches[0].columns:
            join = pa.concat_arrays if need.view is View.TEXT else np.concatenate
            columns[need] = join([batch.columns[need] for batch in batches])
        return cls(sum(batch.size for batch in batches), columns)

    def take(self, rows: Integers) -> "Batch":
        return Batch(len(rows), {need: taken(each, rows) for need, each in self.columns.items()})

    @property
    def byte_size(self) -> int:
        return sum(
            column.get_total_buffer_size() if need.view is View.TEXT else column.nbytes
            for need, column in self.columns.items()
        )


def taken(column: Any, rows: Integers) -> Any:
    """Some rows of a column of any view, in buffers of their own."""
    if isinstance(column, np.ndarray):
        return column.take(rows)
    items, present = as_items(column)
    items = items[rows]
    ends = items.ends if present is None else np.where(present[rows], items.ends, items.starts)
    return arrow_array(*gathered(items.data, items.starts, ends), pa.large_string())


def in_larger_batches(batches: Iterable[Batch], wanted_rows: int) -> Iterator[Batch]:
    waiting: list[Batch] = []
    rows = size = 0
    for batch in batches:
        waiting.append(batch)
        rows, size = rows + batch.size, size + batch.byte_size
        if rows >= wanted_rows or size > _LARGEST_BATCH_BYTES:
            yield Batch.joined(waiting)
            waiting, rows, size = [], 0, 0
    if waiting:
        yield Batch.joined(waiting)
