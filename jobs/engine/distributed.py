"""The Spark engine: mapPartitions over the tasks of a pass, then a reduce in a fixed tree."""

import functools
import pickle
import zlib
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from jobs.engine.passes import Outcome, Pass, State
from jobs.engine.session import settle_worker
from jobs.inputs.report import Report
from jobs.inputs.splits import Task
from sketches.merge_tree import FAN_IN

if TYPE_CHECKING:
    from pyspark import RDD

# With this many groups in the first thousand records, there are too many for one process to merge.
_MANY_GROUPS = 200
_SHARDS_FOR_EACH_CORE = 4

_Part = tuple[tuple[int, int], bytes]
"""An outcome by shard and number. As objects, Spark would pickle each sketch at every spill."""


def run_on_spark(
    work: Pass[State], tasks: "RDD[Task]", count: int, first: State | None
) -> Outcome[State]:
    """`first` is the fold of the first few records."""
    from sketches.spark import reduce_in_order

    def run(part: Iterable[Task]) -> Iterator[tuple[int, Outcome[State]]]:
        for task in part:
            yield task.number, work.run_task(task)
        settle_worker()

    outcomes = tasks.mapPartitions(run)
    if isinstance(first, dict) and len(first) >= _MANY_GROUPS and count > 1:
        return _reduce_by_key(work, outcomes, count)
    return reduce_in_order(outcomes, count, work.merge)


def _reduce_by_key(
    work: Pass[State], outcomes: "RDD[tuple[int, Outcome[State]]]", count: int
) -> Outcome[State]:
    """Each group is merged on an executor, in the same tree; so the answers are the same too."""
    shards = _SHARDS_FOR_EACH_CORE * outcomes.context.defaultParallelism

    def scatter(numbered: tuple[int, Outcome[Any]]) -> Iterator[_Part]:
        number, outcome = numbered
        states: list[dict[Any, Any]] = [{} for _ in range(shards)]
        for key, group in (outcome.state or {}).items():
            states[zlib.crc32(ascii(key).encode()) % shards][key] = group
        for shard, state in enumerate(states):
            yield (
                (shard, number),
                pickle.dumps(Outcome(Report() if shard else outcome.report, state)),
            )
            state.clear()

    def merged(block: Iterable[_Part]) -> Outcome[Any]:
        ordered = sorted(block, key=lambda part: part[0])
        return functools.reduce(work.merge, (pickle.loads(data) for _, data in ordered))

    parts = outcomes.flatMap(scatter)
    while count > 1:
        count = -(-count // FAN_IN)
        blocks = parts.keyBy(lambda part: (part[0][0], part[0][1] // FAN_IN))
        parts = blocks.groupByKey(shards, lambda key: key[0]).mapValues(
            lambda block: pickle.dumps(merged(block))
        )
    return merged(parts.collect())
