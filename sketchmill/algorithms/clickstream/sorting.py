"""This module sorts the views of one partition in bounded memory.

A partition usually fits in memory. One that does not, because a robot has made millions of views,
is spilled to a temporary file in sorted runs, which are then merged.
"""

import bisect
import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as compute

from sketches._core.columns.buffers import values_of
from sketchmill.algorithms.clickstream.views import SORT_KEY, VIEW_SCHEMA, in_blocks
from sketchmill.engines.blocks import pack_batch, unpack_batch
from sketchmill.storage.staged_output import translating_write_errors
from sketchmill.threads import interruptible

_RUN_BYTES = 64 << 20
# A merge holds one block of each of its runs.
_MAX_MERGED_RUNS = 32

_Run: TypeAlias = Iterator[pa.RecordBatch]
"""A run yields sorted views, in batches that are not empty."""


def sorted_views(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Yield the views of some batches in the order of `SORT_KEY`."""
    folder = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0] or tempfile.gettempdir()
    with (
        translating_write_errors(f"a temporary file in {folder}"),
        tempfile.TemporaryFile(dir=folder) as file,
    ):
        runs: list[_Run] = []
        buffered: list[pa.RecordBatch] = []
        size = 0
        for batch in batches:
            buffered.append(batch)
            if (size := size + batch.nbytes) > _RUN_BYTES:
                runs.append(_spill(_sort(buffered), file))
                buffered, size = [], 0
        while len(runs) > _MAX_MERGED_RUNS:
            runs = [*runs[_MAX_MERGED_RUNS:], _spill(_merge(runs[:_MAX_MERGED_RUNS]), file)]
        last = _sort(buffered)
        del buffered
        yield from _merge([*runs, last]) if runs else last


def _sort(batches: Sequence[pa.RecordBatch]) -> _Run:
    table = pa.Table.from_batches(batches, VIEW_SCHEMA).combine_chunks()
    order = compute.sort_indices(table, [(name, "ascending") for name in SORT_KEY])
    return iter([block for batch in table.take(order).to_batches() for block in in_blocks(batch)])


def _spill(run: _Run, file: IO[bytes]) -> _Run:
    """Append a run to the file now, and return a run that reads it back a block at a time."""
    blocks = [(file.seek(0, os.SEEK_END), file.write(pack_batch(block))) for block in run]

    def read() -> _Run:
        for offset, size in interruptible(blocks):
            file.seek(offset)
            yield unpack_batch(memoryview(file.read(size)), VIEW_SCHEMA)

    return read()


def _merge(runs: Sequence[_Run]) -> _Run:
    """Merge sorted runs. Each step sorts the buffered views that no unread view can precede."""
    heads = {run: batch for run in runs if (batch := next(run, None)) is not None}
    while heads:
        bound = min(_Keys(batch)[-1] for batch in heads.values())
        ready = []
        for run, batch in list(heads.items()):
            count = bisect.bisect_right(_Keys(batch), bound)
            ready.append(batch.slice(0, count))
            heads[run] = batch.slice(count) if count < len(batch) else next(run, None)
            if heads[run] is None:
                del heads[run]
        yield from _sort(ready)


class _Keys:
    """This is the sequence of the sort keys of a batch, for a binary search."""

    def __init__(self, batch: pa.RecordBatch) -> None:
        self._columns = [values_of(batch[name], np.int64) for name in SORT_KEY]

    def __len__(self) -> int:
        return len(self._columns[0])

    def __getitem__(self, row: int) -> tuple[int, ...]:
        return tuple(column.item(row) for column in self._columns)
