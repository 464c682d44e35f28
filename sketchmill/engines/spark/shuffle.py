"""These are the kinds of tasks on Spark, and the two ways to bring blocks to them.

The merge tree on executors is built on these: each of its levels is one exchange.
"""

import functools
import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import field
from typing import TYPE_CHECKING, Any, Generic, TypeAlias

import pyarrow as pa

from sketches._core.merge_tree import FAN_IN, block_of, level_sizes
from sketchmill.classes import dataclass
from sketchmill.engines.base import (
    Engine,
    Exchange,
    Input,
    KeyedBlock,
    Output,
    Received,
    Sharding,
    State,
    Tasks,
)
from sketchmill.engines.spark.adapters import MAX_PARTITIONS, Adapter, repartition
from sketchmill.engines.spark.worker import ERROR, MARKER, WorkerStage, blocks_in, tasks_by_number
from sketchmill.errors import UsageError
from sketchmill.garbage import collector_paused

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

# By default Spark hands Python 10,000 rows at once, however large they are.
RECEIVING = {"spark.sql.execution.arrow.maxRecordsPerBatch": 16}


@dataclass(frozen=True, kw_only=True)
class SparkTasks(Tasks[Input], ABC):
    """SparkTasks are tasks that a stage turns into a DataFrame of rows."""

    count: int | None
    """The number of tasks, if it is known before they run."""
    partitions: int
    size: int = 0
    """An estimate of the bytes that the tasks read, or 0."""
    settings: Mapping[str, object] = field(default_factory=dict)
    """The SQL settings that must hold while the tasks run."""
    earlier_stages: int = 0
    """The number of stages in Spark's plan for the input of these tasks."""

    @abstractmethod
    def run(self, adapter: Adapter, stage: WorkerStage[Input, Any]) -> "DataFrame":
        """Return the lazy DataFrame of the rows that a stage makes of these tasks."""

    def collect(self, adapter: Adapter, stage: WorkerStage[Input, Any]) -> list[Any]:
        """Run the stage, and return those rows."""
        return self.run(adapter, stage).collect()


@dataclass(frozen=True, kw_only=True)
class ListedTasks(SparkTasks[Input]):
    """ListedTasks have inputs that the driver holds, such as the splits of files."""

    inputs: Sequence[Input]

    def run(self, adapter: Adapter, stage: WorkerStage[Input, Any]) -> "DataFrame":
        return adapter.run(stage, self.inputs, self.partitions)

    def collect(self, adapter: Adapter, stage: WorkerStage[Input, Any]) -> list[Any]:
        return adapter.collect(stage, self.inputs, self.partitions)


@dataclass(frozen=True, kw_only=True)
class PartitionTasks(SparkTasks[Iterator[pa.RecordBatch]]):
    """PartitionTasks are the partitions of a DataFrame. Spark may not run an empty one."""

    frame: "DataFrame"

    def run(
        self, adapter: Adapter, stage: WorkerStage[Iterator[pa.RecordBatch], Any]
    ) -> "DataFrame":
        return adapter.map_batches(
            self.frame, lambda batches: stage.batches([(_partition_number(), iter(batches))])
        )


@dataclass(frozen=True, kw_only=True)
class InPlaceTasks(SparkTasks[Iterator[Received]]):
    """InPlaceTasks each receive the blocks that one partition of an earlier stage holds."""

    blocks: "DataFrame"

    def run(self, adapter: Adapter, stage: WorkerStage[Iterator[Received], Any]) -> "DataFrame":
        return adapter.map_batches(
            self.blocks, lambda batches: stage.batches([(_partition_number(), blocks_in(batches))])
        )


@dataclass(frozen=True, kw_only=True)
class KeyTasks(SparkTasks[Iterator[Received]]):
    """KeyTasks each receive the blocks of one key, through Spark's shuffle."""

    shuffled: "DataFrame"

    def run(self, adapter: Adapter, stage: WorkerStage[Iterator[Received], Any]) -> "DataFrame":
        return adapter.map_batches(
            self.shuffled, lambda batches: stage.batches(tasks_by_number(batches))
        )


Gather: TypeAlias = Callable[
    [Sequence["DataFrame"], range, int, Mapping[str, object]], SparkTasks[Iterator[Received]]
]
"""A Gather function makes the tasks that receive the blocks of some keys from some stages."""


def leave_in_place(
    stages: Sequence["DataFrame"], keys: range, partitions: int, settings: Mapping[str, object]
) -> InPlaceTasks:
    """Make a task for each partition of some stages, which receives its blocks of the keys."""
    blocks = _union(_blocks_of(rows, keys) for rows in stages)
    return InPlaceTasks(
        count=None, partitions=partitions, settings={**settings, **RECEIVING}, blocks=blocks
    )


def shuffle(
    stages: Sequence["DataFrame"],
    keys: range,
    partitions: int,
    settings: Mapping[str, object],
    ordered: bool,
) -> KeyTasks:
    """Gather the blocks of each of the keys from the rows of some stages.

    The JVM moves, sorts and spills the blocks as opaque bytes. PySpark's own `groupByKey` would
    unpickle them, and is slow to spill.
    """
    # The first task receives the errors of the senders, and raises them.
    blocks = [
        _blocks_of(rows, keys).selectExpr(
            f"greatest(key - {keys.start}, 0L) as key",
            f"{source} as source",
            "sender",
            "sequence",
            "data",
        )
        for source, rows in enumerate(stages)
    ]
    markers = stages[0].sparkSession.range(len(keys), numPartitions=1)
    markers = markers.selectExpr("id", "0", "0L", f"{MARKER}L", "cast(null as binary)")
    rows = _union([*blocks, markers])
    partitions = max(min(partitions, MAX_PARTITIONS, len(keys)) if ordered else len(keys), 1)
    rows = repartition(rows, partitions)
    if ordered:
        rows = rows.sortWithinPartitions("key", "source", "sender", "sequence")
    return KeyTasks(
        count=len(keys), partitions=partitions, settings={**settings, **RECEIVING}, shuffled=rows
    )


def _blocks_of(rows: "DataFrame", keys: range) -> "DataFrame":
    """Return the rows of a stage that have one of the keys, and the errors of its senders."""
    assert keys.step == 1
    return rows.where(f"key >= {keys.start} and key < {keys.stop} or key = {ERROR}")


def _union(frames: Iterable["DataFrame"]) -> "DataFrame":
    return functools.reduce(lambda first, second: first.union(second), frames)


def _partition_number() -> int:
    from pyspark import TaskContext

    context = TaskContext.get()
    assert context is not None
    return context.partitionId()


class OneShard(Generic[State]):
    """OneShard is the Sharding of a state that has no keys."""

    def is_small(self, state: State) -> bool:
        """Any state is small enough for the driver."""
        return True

    def split(self, state: State, shards: int) -> Iterable[tuple[int, State]]:
        """The whole state is shard 0."""
        return [(0, state)]

    def finish(self, state: State) -> State:
        """The driver needs the state itself."""
        return state


def reduce_shards(
    engine: Engine,
    work: Callable[[int, Input], State],
    tasks: SparkTasks[Input],
    merge: Callable[[Iterable[State]], State],
    sharding: Sharding[State, Output],
    shards: int,
) -> list[Output]:
    """Run each task once, merge each shard in the fixed tree, and return the finished shards."""
    tree = ShardTree(merge, sharding, shards)
    roots = merge_to_roots(engine, work, tasks, tree)
    if isinstance(roots, list):
        return [sharding.finish(merge(roots))]
    return [finished for root in engine.map(tree.finish, roots) for finished in root]


def merge_to_roots(
    engine: Engine,
    work: Callable[[int, Input], State],
    tasks: SparkTasks[Input],
    tree: "ShardTree[State, Any]",
) -> Tasks[Iterator[Received]] | list[State]:
    """Return a task for the last merge of each shard, or the states for the driver to merge.

    If there are at most 32 tasks and all their states are small, the driver merges them, which
    is faster than a shuffle. So a task returns a small state, and sends only a large one. If
    one does and the session cannot keep its blocks, all tasks run a second time.
    """
    sharding, shards = tree.sharding, tree.shards
    may_return = tasks.count is None or tasks.count <= FAN_IN

    def send(
        number: int, task_input: Input
    ) -> Generator[KeyedBlock, None, tuple[int, list[State]]]:
        state = work(number, task_input)
        if may_return and number < FAN_IN and sharding.is_small(state):
            return number, [state]
        yield from tree.send(number, [state])
        return number, []

    def send_all(number: int, task_input: Input) -> Generator[KeyedBlock, None, None]:
        # A DataFrame may give other rows when it runs again, so nothing of the first run is used.
        if number >= count:
            raise UsageError(
                "the DataFrame has other partitions each time it runs, and the session cannot "
                "cache it; save it as a table first"
            )
        yield from tree.send(number, [work(number, task_input)])

    first = engine.exchange(send, tasks)
    sent: list[Exchange[Any]] = [first]
    count = tasks.count or 0
    if may_return:
        returned = dict(first.results())
        if all(returned.values()):
            return [state for [state] in returned.values()]
        count = max(returned) + 1
        if not first.is_kept:
            sent = [engine.exchange(send_all, tasks)]
        elif any(returned.values()):
            small = [returned.get(number, []) for number in range(min(count, FAN_IN))]
            sent.append(engine.exchange(tree.send, engine.tasks(small)))
    for blocks in level_sizes(count):
        level = sent[0].by_key(range(shards * blocks), *sent[1:])
        sent = [engine.exchange(tree.merge_and_send, level)]
    return sent[0].by_key(range(shards), *sent[1:])


@dataclass(frozen=True)
class ShardTree(Generic[State, Output]):
    """A ShardTree has the work of the tasks that merge shards on executors.

    The key of a state is its shard, plus the number of shards times its block in the level.
    A list of states is empty or has one element, since a shard may have nothing in a block.
    """

    merge: Callable[[Iterable[State]], State]
    sharding: Sharding[State, Output]
    shards: int

    def send(self, number: int, states: list[State]) -> Generator[KeyedBlock, None, None]:
        for state in states:
            for shard, part in self.sharding.split(state, self.shards):
                yield self._block(shard, number, part)

    def merge_and_send(
        self, key: int, parts: Iterator[Received]
    ) -> Generator[KeyedBlock, None, None]:
        number, shard = divmod(key, self.shards)
        with collector_paused():
            blocks = [self._block(shard, number, state) for state in self._merged(parts)]
        yield from blocks

    def finish(self, key: int, parts: Iterator[Received]) -> list[Output]:
        with collector_paused():
            return [self.sharding.finish(state) for state in self._merged(parts)]

    def _merged(self, parts: Iterator[Received]) -> list[State]:
        # Small states come by way of the driver, and so arrive after the others.
        ordered = sorted(parts, key=lambda part: part.sender)
        return [self.merge(pickle.loads(part.data) for part in ordered)] if ordered else []

    def _block(self, shard: int, number: int, state: State) -> KeyedBlock:
        key = shard + self.shards * block_of(number)
        return KeyedBlock(key, pickle.dumps(state, pickle.HIGHEST_PROTOCOL))
