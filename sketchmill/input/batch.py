"""A job describes the columns it needs with ColumnSpecs, and receives them in Batches."""

import enum
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from sketches._core.columns.binary import concatenated
from sketches._core.columns.gathering import gathered
from sketches._core.columns.items import as_items
from sketches._core.jit.compiled import Floats, Integers
from sketchmill.input.values.spans import arrow_array

Column: TypeAlias = pa.Array | Floats | Integers
"""A Column holds one field of many records, in the representation that its ColumnType selects."""

_MAX_BATCH_BYTES = 64 << 20


class ColumnType(enum.StrEnum):
    """A ColumnType selects the representation to which a field's values are converted."""

    TEXT = "text"
    """The column is an Arrow array of large strings, with null for a missing value."""
    NUMBER = "number"
    """The column is a NumPy array of floats, with NaN for a missing value."""
    TIME = "time"
    """The column is a NumPy array of microseconds since 1970.

    A record whose time cannot be read is rejected.
    """
    TEST = "test"
    """The field is a condition such as "status>=500", and the column is a NumPy array of flags."""
    ARROW = "arrow"
    """The column is an Arrow array of the type that `read` chose. Only its reader makes these."""


class ColumnSpec(NamedTuple):
    """A ColumnSpec names a field of the input and the type to which it is converted."""

    field: str
    type: ColumnType


TIME = ColumnSpec("", ColumnType.TIME)
"""This column holds each record's time, from whichever field has it."""
RECORD = ColumnSpec("", ColumnType.TEXT)
"""This column holds each whole record: a line of text, or a table's row as JSON."""


class Batch(NamedTuple):
    """A Batch holds the requested columns of `size` records."""

    size: int
    columns: dict[ColumnSpec, Any]

    @classmethod
    def concat(cls, batches: Sequence["Batch"]) -> "Batch":
        """Return the concatenation of one or more batches that have the same columns."""
        if len(batches) == 1:
            return batches[0]
        columns = {}
        for spec in batches[0].columns:
            join: Any = concatenated if spec.type is ColumnType.TEXT else np.concatenate
            columns[spec] = join([batch.columns[spec] for batch in batches])
        return cls(sum(batch.size for batch in batches), columns)

    def take(self, rows: Integers) -> "Batch":
        """Return a batch with a copy of the rows at these indices."""
        return Batch(
            len(rows), {spec: take_rows(each, rows) for spec, each in self.columns.items()}
        )

    @property
    def byte_size(self) -> int:
        """Return the number of bytes that the columns occupy."""
        return sum(
            column.get_total_buffer_size() if spec.type is ColumnType.TEXT else column.nbytes
            for spec, column in self.columns.items()
        )


def take_rows(column: Any, rows: Integers) -> Any:
    """Return a copy of the rows at these indices, from a column of any ColumnType."""
    if isinstance(column, np.ndarray):
        return column.take(rows)
    items, present = as_items(column)
    items = items[rows]
    ends = items.ends if present is None else np.where(present[rows], items.ends, items.starts)
    return arrow_array(*gathered(items.data, items.starts, ends), pa.large_string())


def coalesce_batches(batches: Iterable[Batch], wanted_rows: int) -> Iterator[Batch]:
    """Concatenate consecutive batches until they have `wanted_rows` rows or exceed 64 MiB."""
    buffered: list[Batch] = []
    rows = size = 0
    for batch in batches:
        buffered.append(batch)
        rows, size = rows + batch.size, size + batch.byte_size
        if rows >= wanted_rows or size > _MAX_BATCH_BYTES:
            yield Batch.concat(buffered)
            buffered, rows, size = [], 0, 0
    if buffered:
        yield Batch.concat(buffered)
