"""This module has what runs in Spark's Python workers: tasks go in, and rows of bytes come out.

A stage is a DataFrame with the columns of `ROWS`. A row is a block, the pickled result of a task,
or a pickled UsageError. Such an error travels as data, because Spark would retry an exception.
"""

import itertools
import os
import pickle
import uuid
from collections.abc import Iterable, Iterator
from typing import Any, Generic, NamedTuple

import pyarrow as pa

from sketchmill.classes import dataclass
from sketchmill.engines.base import Input, Output, Received, Sender
from sketchmill.errors import JobError, UsageError, naming_flags
from sketchmill.garbage import freeze_loaded_objects
from sketchmill.threads import as_task

ROWS = pa.schema(
    [("key", pa.int64()), ("sender", pa.int64()), ("sequence", pa.int64()), ("data", pa.binary())]
)
ROWS_DDL = "key long, sender long, sequence long, data binary"

RESULT, ERROR, MARKER = -1, -2, -3
"""These are the sequence numbers of the rows that are not blocks. A marker makes a task run."""

_BATCH_BYTES, _BATCH_ROWS = 2 << 20, 1024


class Row(NamedTuple):
    """A Row is one row of a stage. Only a block has a key that is not negative."""

    key: int
    sender: int
    sequence: int
    data: bytes


class Spool(NamedTuple):
    """A Spool is a folder through which large results reach the driver in local mode.

    The JVM would only copy them, which takes 0.1 s for the sketches of 300 groups.
    """

    folder: str
    min_bytes: int


@dataclass(frozen=True)
class WorkerStage(Generic[Input, Output]):
    """A WorkerStage is the work of some tasks, with the settings that must reach the workers."""

    work: Sender[Input, Output]
    names_flags: bool
    spool: Spool | None

    def rows(self, tasks: Iterable[tuple[int, Input]]) -> Iterator[Row]:
        """Run the tasks of one partition, up to the first one that raises a UsageError."""
        for number, task_input in tasks:
            try:
                with naming_flags(self.names_flags), as_task():
                    yield from self._run(number, task_input)
            except UsageError as error:
                yield Row(ERROR, number, ERROR, pickle.dumps(error))
                break
        freeze_loaded_objects()

    def batches(self, tasks: Iterable[tuple[int, Input]]) -> Iterator[pa.RecordBatch]:
        """Yield the same rows as Arrow batches."""
        buffered: list[Row] = []
        size = 0
        for row in self.rows(tasks):
            buffered.append(row)
            size += len(row.data)
            if size > _BATCH_BYTES or len(buffered) == _BATCH_ROWS:
                yield _as_batch(buffered)
                buffered, size = [], 0
        if buffered:
            yield _as_batch(buffered)

    def _run(self, number: int, task_input: Input) -> Iterator[Row]:
        blocks = self.work(number, task_input)
        for sequence in itertools.count():
            try:
                key, data = next(blocks)
            except StopIteration as end:
                yield Row(RESULT, number, RESULT, self._pack(end.value))
                return
            yield Row(key, number, sequence, data)

    def _pack(self, result: object) -> bytes:
        data = pickle.dumps(result, pickle.HIGHEST_PROTOCOL)
        if self.spool is None or len(data) < self.spool.min_bytes:
            return data
        with open(path := os.path.join(self.spool.folder, uuid.uuid4().hex), "wb") as file:
            file.write(data)
        return pickle.dumps(_Spooled(path))


class _Spooled(NamedTuple):
    path: str


def unpack_results(rows: Iterable[Any]) -> list[Any]:
    """Return the results in some rows, in task order, or raise the first error among them."""
    ordered = sorted(map(Row._make, rows), key=lambda row: (row.sequence != ERROR, row.sender))
    results = []
    for row in ordered:
        value = pickle.loads(row.data)
        if row.sequence == ERROR:
            raise value
        if isinstance(value, _Spooled):
            with open(value.path, "rb") as file:
                os.remove(value.path)  # A job of many passes would otherwise fill the disk.
                value = pickle.load(file)
        results.append(value)
    return results


def tasks_by_number(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, Iterator[Received]]]:
    """Turn shuffled rows, whose key is now a task number, into tasks that receive blocks."""
    seen = set()
    for number, own in itertools.groupby(_rows_in(batches), lambda row: row[0]):
        if number in seen:
            raise JobError("this version of Spark partitions rows in an unknown way")
        seen.add(number)
        yield number, _received(own)


def blocks_in(batches: Iterable[pa.RecordBatch]) -> Iterator[Received]:
    """Yield the blocks among the rows of a stage, or raise the error of a sender."""
    return _received(_rows_in(batches))


def _rows_in(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[Any, ...]]:
    return itertools.chain.from_iterable(
        zip(*(batch[name].to_pylist() for name in Row._fields[:3]), batch["data"], strict=True)
        for batch in batches
    )


def _received(rows: Iterable[tuple[Any, ...]]) -> Iterator[Received]:
    for _, sender, sequence, data in rows:
        if sequence == ERROR:
            raise pickle.loads(data.as_buffer())
        if sequence != MARKER:
            yield Received(sender, memoryview(data.as_buffer()).cast("B"))


def _as_batch(rows: list[Row]) -> pa.RecordBatch:
    columns = zip(*rows, strict=True)
    return pa.record_batch(list(map(pa.array, columns, ROWS.types)), schema=ROWS)
