"""This module builds the lazy Spark DataFrame that `read` returns, from Arrow batches."""

import math
import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, cast

import pyarrow as pa
from pyspark.accumulators import AccumulatorParam
from pyspark.sql.pandas.types import from_arrow_schema

from sketchmill.engines.spark.session import translating_errors
from sketchmill.errors import InputWarning
from sketchmill.garbage import freeze_loaded_objects
from sketchmill.input.datasets.files import FileDataset
from sketchmill.input.scan_stats import ScanStats
from sketchmill.reading.plan import ReadPlan
from sketchmill.reading.problems import Problems

if TYPE_CHECKING:
    from pyspark.sql import DataFrame
    from pyspark.sql.types import StructType

    from sketchmill.engines.spark.engine import SparkEngine
    from sketchmill.engines.spark.shuffle import SparkTasks
    from sketchmill.input.files.splits import Task

_BYTES_PER_NUMBER = 64

_StatsByTask = dict[int, ScanStats]


def spark_schema(plan: ReadPlan) -> "StructType":
    """Return the schema of a plan in Spark's types."""
    return from_arrow_schema(plan.schema, prefer_timestamp_ntz=True)


def make_dataframe(plan: ReadPlan, dataset: FileDataset) -> "DataFrame":
    """Return the DataFrame that reads the tasks of a dataset."""
    engine, tasks = cast("SparkEngine", dataset.engine), dataset.tasks
    partitions = cast("SparkTasks[Task]", engine.tasks(tasks, dataset.decompressed_size)).partitions
    counters = None
    if not plan.is_checked:
        counters = engine.spark.sparkContext.accumulator({}, _Announcer(plan.problems, len(tasks)))
    # Spark estimates the size of the result from that of the range. With one number for each task
    # it would take any input for tiny, and broadcast it in a join. So the range grows with the
    # input, and a filter, which does not lower the estimate, leaves one number for each task.
    stride = 2 ** round(math.log2(plan.problems.mean_task_cost / _BYTES_PER_NUMBER))

    def read_partition(numbers: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for number in [number for batch in numbers for number in batch.column(0).to_pylist()]:
            task, stats = tasks[number // stride], ScanStats()
            yield from plan.checked_batches(task, stats)
            if counters is not None:
                counters.add({task.number: stats})
        freeze_loaded_objects()

    with translating_errors():
        numbers = engine.spark.range(len(tasks) * stride, numPartitions=partitions)
        numbers = numbers.where(f"id & {stride - 1} = 0")
        return engine.adapter.map_batches(numbers, read_partition, spark_schema(plan))


class _Announcer(AccumulatorParam[_StatsByTask]):
    """An _Announcer receives the statistics of tasks, and issues their warnings on the driver.

    A task counts once, however often Spark runs it. An action need not run all tasks, so the first
    problem is announced at once, and the totals follow when every task has run.
    """

    def __init__(self, problems: Problems | None, task_count: int) -> None:
        self._problems, self._task_count = problems, task_count
        self._seen: set[int] = set()
        self._has_warned = False

    def __reduce__(self) -> tuple[type, tuple[None, int]]:
        # The copy on an executor only collects.
        return _Announcer, (None, self._task_count)

    def zero(self, value: _StatsByTask) -> _StatsByTask:
        """Return the value of an accumulator that no task has added to."""
        return {}

    def addInPlace(self, collected: _StatsByTask, added: _StatsByTask) -> _StatsByTask:
        """Add the statistics of the tasks that have not been counted yet."""
        if self._problems is None:
            return collected | added
        if not (new := sorted(added.keys() - self._seen)):
            return collected
        self._seen.update(new)
        collected |= {number: added[number] for number in new}
        if len(self._seen) == self._task_count:
            self._announce(self._problems, collected, is_whole=True)
            collected.clear()  # PySpark keeps every accumulator until the process ends.
        elif not self._has_warned:
            self._announce(self._problems, {number: added[number] for number in new}, False)
        return collected

    def _announce(self, problems: Problems, by_task: _StatsByTask, is_whole: bool) -> None:
        stats = ScanStats()
        for number in sorted(by_task):
            stats.merge(by_task[number])
        try:
            self._has_warned = problems.announce(stats, is_whole)
        except InputWarning as warning:
            # A filter has made the warning an error. This is PySpark's accumulator thread, where
            # an exception would not reach the caller, and would cut off every other accumulator.
            self._has_warned = True
            warnings.showwarning(warning, InputWarning, *problems.caller[:2])
