"""An Adapter does the few things that differ between a classic session and Spark Connect.

A Connect session has no SparkContext, and so no RDDs, broadcasts or accumulators. Both kinds spread
tasks and keys over partitions in the same way.
"""

import functools
import itertools
import logging
import math
import pickle
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, TypeAlias

import mmh3
import pyarrow as pa

from sketchmill.engines.base import PROGRESS, log_progress
from sketchmill.engines.spark import internals, session
from sketchmill.engines.spark.worker import ROWS_DDL, WorkerStage

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession
    from pyspark.sql.types import StructType

MAX_PARTITIONS = 4096
"""This is the largest number of partitions that a sorted shuffle has."""

# Starting a partition costs Spark a third of what a task of ours takes, so several share one.
_TASKS_PER_PARTITION, _PARTITION_BYTES = 8, 2 << 30
# This is half of the default split size at its smallest, so only unusually small tasks share.
_CLUSTER_PARTITION_BYTES = 16 << 20
_SPARK_HASH_SEED = 42


def partition_count(tasks: int, size: int, cores: int, is_cluster: bool) -> int:
    """Return the number of partitions for tasks that read `size` bytes, or 0 if that is unknown.

    Local mode has all its cores from the start, and gets a few full waves of partitions. A cluster
    with dynamic allocation adds executors only for partitions that wait, so the input decides.
    """
    wanted = cores * math.ceil(max(tasks / _TASKS_PER_PARTITION, size / _PARTITION_BYTES) / cores)
    if is_cluster:
        wanted = max(wanted, math.ceil(size / _CLUSTER_PARTITION_BYTES) or tasks)
    return max(min(wanted, tasks), 1)


def repartition(rows: "DataFrame", count: int) -> "DataFrame":
    """Send each row to the partition that its column `key` gives, modulo `count`."""
    # Spark's hash of the keys themselves would fill a few partitions unevenly.
    keys = ", ".join(f"{key}L" for key in partition_keys(count))
    keyed = rows.selectExpr("*", f"array({keys})[int(key % {count})] as partition_key")
    return keyed.repartition(count, "partition_key").drop("partition_key")


def partition_keys(count: int) -> list[int]:
    """Return, for each of `count` partitions, a long integer that Spark's hash sends to it."""
    keys: dict[int, int] = {}
    for key in itertools.count():
        keys.setdefault(mmh3.hash(key.to_bytes(8, "little"), _SPARK_HASH_SEED) % count, key)
        if len(keys) == count:
            break
    return [keys[partition] for partition in range(count)]


Batches: TypeAlias = Iterator[pa.RecordBatch]
Trial: TypeAlias = Callable[[], str | None]

_POLL_SECONDS = 0.2
# Connect sends a plan with each request, in one message of at most 128 MB.
_MAX_BYTES_IN_PLAN = 4 << 20
_MAX_COUNTED_CORES = 1 << 16


class Adapter(ABC):
    """An Adapter gives the engine one interface to either kind of session."""

    name: str
    """The name of the place where tasks run, for the log."""
    identity: str
    """Sessions with the same identity share the code that was shipped to one of them."""
    is_cluster: bool
    max_planned_stages = 8
    """A plan with more stages is cut, as a loop that reads each exchange twice would grow it
    exponentially. Spark then cannot recompute the blocks of an executor that is lost."""

    def __init__(self, spark: "SparkSession") -> None:
        self.spark = spark

    @property
    @abstractmethod
    def cores(self) -> int:
        """The number of tasks that Spark can run at once."""

    @abstractmethod
    def add_code(self, archive: str) -> None:
        """Put a zip file on the import path of the workers."""

    @abstractmethod
    def run_trials(self, trial: Trial, count: int) -> list[str | None]:
        """Call a function in `count` partitions, without importing sketchmill there."""

    @abstractmethod
    def run(
        self, stage: WorkerStage[Any, Any], inputs: Sequence[Any], partitions: int
    ) -> "DataFrame":
        """Return the lazy DataFrame of the rows that a stage makes of the inputs of tasks."""

    def collect(
        self, stage: WorkerStage[Any, Any], inputs: Sequence[Any], partitions: int
    ) -> list[Any]:
        """Run the stage, and return those rows."""
        return self.run(stage, inputs, partitions).collect()

    def map_batches(
        self,
        frame: "DataFrame",
        function: Callable[[Batches], Batches],
        schema: "StructType | str" = ROWS_DDL,
    ) -> "DataFrame":
        """Apply a function, as it is at this moment, to the batches of each partition."""
        return frame.mapInArrow(function, schema)

    def cut_plan(self, frame: "DataFrame") -> "DataFrame":
        """Return the same rows without their plan. The executors keep them once computed."""
        return frame.localCheckpoint(eager=False)

    def logging_progress(self) -> AbstractContextManager[None]:
        """Log the progress of the running stage, if anybody listens."""
        return nullcontext()

    def _run_numbered(
        self,
        stage: WorkerStage[Any, Any],
        input_of: Callable[[int], Any],
        count: int,
        partitions: int,
    ) -> "DataFrame":
        def run_partition(batches: Batches) -> Batches:
            numbers = [number for batch in batches for number in batch.column(0).to_pylist()]
            return stage.batches((number, input_of(number)) for number in numbers)

        return self.map_batches(self.spark.range(count, numPartitions=partitions), run_partition)


class _Classic(Adapter):
    def __init__(self, spark: "SparkSession") -> None:
        super().__init__(spark)
        self._context = spark.sparkContext
        self.name, self.identity = str(self._context.master), self._context.applicationId
        self.is_cluster = not session.is_local(self.name)

    @property
    def cores(self) -> int:
        return self._context.defaultParallelism

    def add_code(self, archive: str) -> None:
        self._context.addPyFile(archive)

    def run_trials(self, trial: Trial, count: int) -> list[str | None]:
        return self._context.parallelize(range(count), count).map(lambda _: trial()).collect()

    def run(
        self, stage: WorkerStage[Any, Any], inputs: Sequence[Any], partitions: int
    ) -> "DataFrame":
        shared = self._context.broadcast(inputs)
        return self._run_numbered(stage, lambda n: shared.value[n], len(inputs), partitions)

    def collect(
        self, stage: WorkerStage[Any, Any], inputs: Sequence[Any], partitions: int
    ) -> list[Any]:
        # An RDD starts 0.1 s sooner than a DataFrame.
        tasks = self._context.parallelize(list(enumerate(inputs)), partitions)
        return tasks.mapPartitions(stage.rows).collect()

    @contextmanager
    def logging_progress(self) -> Iterator[None]:
        done = threading.Event()

        def poll() -> None:
            tracker = self._context.statusTracker()
            while not done.wait(_POLL_SECONDS):
                stages = map(tracker.getStageInfo, tracker.getActiveStageIds()[:1])
                for stage in filter(None, stages):
                    log_progress(stage.numCompletedTasks, stage.numTasks)

        if PROGRESS.isEnabledFor(logging.DEBUG):
            threading.Thread(target=poll, daemon=True).start()
        try:
            yield
        finally:
            done.set()


class _Connect(Adapter):
    # Even a server in local mode may be on another machine than its client.
    name, is_cluster = "a Connect server", True
    # The request to cut a plan may nest only 100 messages, and a stage takes about 18.
    max_planned_stages = 2

    def __init__(self, spark: Any) -> None:
        super().__init__(spark)
        self.identity = spark.session_id

    @functools.cached_property
    def cores(self) -> int:
        # A range has a partition for each core. Serverless platforms hide the settings that say so.
        numbers = self.spark.range(_MAX_COUNTED_CORES).selectExpr("spark_partition_id() as number")
        return int(numbers.selectExpr("max(number)").collect()[0][0]) + 1

    def add_code(self, archive: str) -> None:
        self.spark.addArtifacts(archive, pyfile=True)

    def run_trials(self, trial: Trial, count: int) -> list[str | None]:
        def run_partition(batches: Batches) -> Batches:
            for _ in batches:
                yield pa.record_batch([pa.array([trial()], pa.string())], ["answer"])

        numbers = self.spark.range(count, numPartitions=count)
        return [row[0] for row in numbers.mapInArrow(run_partition, "answer string").collect()]

    def run(
        self, stage: WorkerStage[Any, Any], inputs: Sequence[Any], partitions: int
    ) -> "DataFrame":
        pickles = list(map(_pickled, inputs))
        if sum(map(len, pickles)) <= _MAX_BYTES_IN_PLAN:
            return self._run_numbered(
                stage, lambda n: pickle.loads(pickles[n]), len(pickles), partitions
            )

        def run_partition(batches: Batches) -> Batches:
            rows = (row for batch in batches for row in batch.to_pylist())
            return stage.batches((row["key"], pickle.loads(row["data"])) for row in rows)

        # PySpark uploads a large local table in parts, and apart from the plan.
        rows = self.spark.createDataFrame(list(enumerate(pickles)), "key long, data binary")
        spread = repartition(rows, partitions).sortWithinPartitions("key")
        return self.map_batches(spread, run_partition)

    def map_batches(
        self,
        frame: "DataFrame",
        function: Callable[[Batches], Batches],
        schema: "StructType | str" = ROWS_DDL,
    ) -> "DataFrame":
        # Connect pickles the function again for each action. What it captures may have changed by
        # then, and the server finds a cached result only if the bytes are the same.
        data = _pickled(function)
        return frame.mapInArrow(lambda batches: pickle.loads(data)(batches), schema)

    def cut_plan(self, frame: "DataFrame") -> "DataFrame":
        from google.protobuf.message import DecodeError
        from pyspark.errors import PySparkException

        # PySpark binds a checkpoint to the thread's active session, and not to the frame's own.
        # The caller may have none or another.
        try:
            with internals.as_active_session(self.spark):
                return super().cut_plan(frame)
        except DecodeError as error:  # A caller's DataFrame may bring a deep plan of its own.
            raise PySparkException("the plan is nested too deeply for Protobuf") from error


def adapter_for(spark: "SparkSession") -> Adapter:
    """Return the adapter of a session."""
    return _Connect(spark) if session.is_connect(spark) else _Classic(spark)


def _pickled(value: object) -> bytes:
    from pyspark.serializers import CloudPickleSerializer

    serializer: Any = CloudPickleSerializer
    return bytes(serializer().dumps(value))
