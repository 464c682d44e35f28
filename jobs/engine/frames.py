"""DataFrames of blocks: reading the input into one in a single pass, and keeping them."""

import functools
import itertools
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from jobs.engine.dataset import Dataset, FileDataset, Transform
from jobs.engine.runtime import Runtime
from jobs.errors import RefusalError
from jobs.inputs.batch import RECORD, Batch, Need, View
from jobs.inputs.blocks import OpenFile
from jobs.inputs.formats import lines
from jobs.inputs.plain import is_plain
from jobs.inputs.probe import check_fields
from jobs.inputs.reader import Request, TaskReader
from jobs.inputs.report import Report
from jobs.inputs.splits import Split, Task
from jobs.inputs.values.spans import Spans, arrow_array
from sketches.columns import to_arrow, values_of
from sketches.compiled import Integers, Words

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_REPORT = Need("", View.NUMBER)
"""The column of a last, empty batch that brings the reader's report."""
_FEWEST_BUCKETS, _MOST_BUCKETS, _BUCKETS_FOR_UNKNOWN_SIZE = 16, 1 << 14, 256
_BUCKET_BYTES = 32 << 20


def read_once(
    dataset: Dataset, needs: Sequence[Need], transform: Transform, schema: pa.Schema
) -> tuple["DataFrame", list[int]]:
    """The transformed batches, kept by Spark; and how many records each task gave.

    Unlike `Dataset.frame`, this needs no pass before it: each task's report travels as one more
    row, so a retried task still counts once.
    """
    if RECORD not in needs or dataset.request.conditions:  # Else no file need have a format.
        check_fields(dataset.opened(), dataset.request_for(needs))
    rejects = dataset.request.rejects
    while True:
        frame = kept(dataset.runtime, _with_reports(dataset, needs, transform, schema))
        with dataset.runtime.spark():
            rows = frame.where("report is not null").select("report").collect()
        notes = sorted((pickle.loads(row[0]) for row in rows), key=lambda note: note[0])
        report = functools.reduce(Report.merge, (note[2] for note in notes), Report())
        if report.refusal or (report.skipped and not report.records and not report.damaged):
            raise RefusalError(report.refusal or next(iter(report.skipped.values())))
        if not (report.missplit and isinstance(dataset, FileDataset)):
            break
        dataset.unsplit |= report.missplit
        if rejects:
            rejects.clear()
    dataset.report = report
    if rejects:
        rejects.join_parts()
    counts = [0] * (notes[-1][0] + 1 if notes else 0)
    for number, count, _ in notes:
        counts[number] = count
    return frame.where("report is null").drop("report"), counts


def read_lines_by(
    dataset: Dataset, needs: Sequence[Need], new_reader: Callable[[Request, int], TaskReader]
) -> None:
    """Install a reader that takes text as plain lines where no field is named."""
    options = dataset.request.options
    if not isinstance(dataset, FileDataset) and is_plain(dataset.request_for(needs)):
        options = replace(options, format=lines.NAME)  # Spark's lines come already opened.
    dataset.request = replace(dataset.request, options=options, new_reader=new_reader)


def kept(runtime: Runtime, frame: "DataFrame") -> "DataFrame":
    """Held on the executors, in memory or on disk, until the job ends."""
    runtime.cleanup.callback(frame.unpersist)
    return frame.persist()


def width_for(spark: "SparkSession", tasks: int) -> int:
    """The partitions of a shuffle that holds far less than the input. No result depends on it."""
    return max(spark.sparkContext.defaultParallelism, tasks // 8)


def buckets_for(size: int) -> int:
    """A reducer holds one bucket at a time, of a shuffle of at most so many bytes."""
    if not size:
        return _BUCKETS_FOR_UNKNOWN_SIZE
    return min(max(size // _BUCKET_BYTES, _FEWEST_BUCKETS), _MOST_BUCKETS)


def split_by_bucket(hashes: Words, buckets: int) -> tuple[Integers, list[Integers]]:
    """The buckets that are used, and the rows of each."""
    # Hash tables go by the low bits, which must still differ within a bucket.
    places = ((hashes >> np.uint64(40)) * np.uint64(buckets) >> np.uint64(24)).astype(np.uint16)
    sizes = np.bincount(places)
    groups = np.split(np.argsort(places, kind="stable"), np.cumsum(sizes))
    return np.flatnonzero(sizes), [rows for rows in groups if len(rows)]


def blocks_by_bucket(batches: Iterable[pa.RecordBatch]) -> Iterator[Iterator[pa.Buffer]]:
    """From the columns `bucket` and `block`, in order of bucket."""
    rows = itertools.chain.from_iterable(
        zip(values_of(batch["bucket"], np.int64).tolist(), batch["block"], strict=True)
        for batch in batches
    )
    for _, bucket in itertools.groupby(rows, lambda row: row[0]):
        yield (block.as_buffer() for _, block in bucket)


@contextmanager
def sql_settings(spark: "SparkSession", settings: dict[str, object]) -> Iterator[None]:
    """For a while only, as the session may be the calling program's."""
    before = {key: spark.conf.get(key, None) for key in settings}
    try:
        for key, value in settings.items():
            spark.conf.set(key, str(value))
        yield
    finally:
        for key, earlier in before.items():
            spark.conf.unset(key) if earlier is None else spark.conf.set(key, earlier)


def few_blocks_at_once(count: int) -> dict[str, object]:
    """By default Spark hands Python 10,000 rows at once, however large they are."""
    return {"spark.sql.execution.arrow.maxRecordsPerBatch": count}


def spark_schema(schema: pa.Schema) -> str:
    names = {"int64": "long", "double": "double", "string": "string", "binary": "binary"}
    return ", ".join(f"{field.name} {names[str(field.type)]}" for field in schema)


def rows_of(schema: pa.Schema, *columns: Any) -> pa.RecordBatch:
    """From NumPy arrays, Spans, Arrow arrays or lists; an empty span becomes null."""
    arrays = []
    for field, column in zip(schema, columns, strict=True):
        if isinstance(column, Spans):
            column = arrow_array(*column.gathered(), pa.large_binary())
        elif isinstance(column, np.ndarray):
            column = to_arrow(column)
        elif isinstance(column, list):
            column = pa.array(column, field.type)
        arrays.append(column.cast(field.type))
    return pa.record_batch(arrays, schema=schema)


def _with_reports(
    dataset: Dataset, needs: Sequence[Need], transform: Transform, schema: pa.Schema
) -> "DataFrame":
    wider = schema.append(pa.field("report", pa.binary()))

    def run(batches: Iterable[Batch], number: int) -> Iterator[pa.RecordBatch]:
        reports: list[Report] = []
        count = 0

        def records() -> Iterator[Batch]:
            nonlocal count
            for batch in batches:
                count += batch.size
                if _REPORT in batch.columns:
                    reports.append(batch.columns[_REPORT])
                else:
                    yield batch

        for rows in transform(records(), number):
            yield rows_of(wider, *rows.columns, pa.nulls(rows.num_rows, pa.binary()))
        note = pickle.dumps((number, count, reports[0]))
        yield rows_of(wider, *([None] for _ in schema), [note])

    request = dataset.request
    dataset.request = replace(request, new_reader=functools.partial(_Reporting, request.new_reader))
    try:
        if isinstance(dataset, FileDataset):
            with dataset.runtime.spark() as spark:
                dataset.distributed(spark)  # It refuses what executors cannot reach.
        return dataset.frame(needs, run, spark_schema(wider))
    finally:
        dataset.request = request


class _Reporting(TaskReader):
    """Another reader's batches, and then its report."""

    def __init__(
        self, new_reader: Callable[[Request, int], TaskReader] | None, request: Request, number: int
    ) -> None:
        self._inner = (new_reader or TaskReader)(request, number)
        self.report = self._inner.report

    def read(self, task: Task) -> Iterator[Batch]:
        yield from self._inner.read(task)
        yield Batch(0, {_REPORT: self.report})

    def read_opened(self, splits: Iterable[tuple[OpenFile | None, Split]]) -> Iterator[Batch]:
        yield from self._inner.read_opened(splits)
        yield Batch(0, {_REPORT: self.report})
