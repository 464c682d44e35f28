"""Numbered tasks and the merge of their results, on either engine."""

import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Generic

from threadpoolctl import threadpool_limits

from jobs.engine.inline import run_inline
from jobs.engine.passes import Outcome, Pass, State
from jobs.engine.runtime import Runtime
from jobs.engine.session import settle_worker
from jobs.errors import RefusalError
from jobs.inputs.batch import Batch, Need
from jobs.inputs.options import ReadOptions
from jobs.inputs.parts import Parts
from jobs.inputs.reader import Request
from jobs.inputs.splits import Task

# Starting a Spark task takes about as long as reading one of ours from the page cache.
_TASKS_IN_A_PARTITION = 8


@dataclass(frozen=True)
class _Step(Generic[State]):
    """A fold over no records: all that a task needs is its number."""

    work: Callable[[int], State]
    merge: Callable[[State, State], State]
    needs: tuple[Need, ...] = ()

    def fold(self, batches: Iterable[Batch], task_number: int) -> State:
        return self.work(task_number)


@dataclass
class Workers:
    runtime: Runtime
    input_bytes: int
    scratch_folder: str | None = None

    def __post_init__(self) -> None:
        # Tasks fill the cores already, and BLAS rounds differently with more threads.
        self.runtime.cleanup.enter_context(threadpool_limits(1))

    @cached_property
    def on_spark(self) -> bool:
        return self.runtime.prefers_spark(self.input_bytes)

    @property
    def on_cluster(self) -> bool:
        if not self.on_spark:
            return False
        with self.runtime.spark():
            return self.runtime.on_cluster

    @cached_property
    def scratch(self) -> Parts:
        if self.scratch_folder is None and self.on_cluster:
            raise RefusalError(
                "on a cluster this needs a folder that the driver and all executors reach; "
                "name one with --scratch"
            )
        return Parts.inside(self.scratch_folder or tempfile.gettempdir(), self.runtime.cleanup)

    def reduce(
        self, count: int, work: Callable[[int], State], merge: Callable[[State, State], State]
    ) -> State:
        step: Pass[State] = Pass(Request(ReadOptions(), ()), _Step(work, merge))
        tasks = [Task(number, ()) for number in range(count)]
        if self.on_spark:
            outcome = self._on_spark(step, tasks)
        else:
            outcome = run_inline(step, tasks, self.runtime.progress or (lambda *_: None))
        if outcome.report.refusal or outcome.state is None:
            raise RefusalError(outcome.report.refusal)
        return outcome.state

    def each(self, count: int, work: Callable[[int], State]) -> list[State]:
        return self.reduce(count, lambda number: [work(number)], list.__add__)

    def _on_spark(self, step: Pass[State], tasks: list[Task]) -> Outcome[State]:
        from sketches.spark import reduce_in_order

        def run(part: Iterable[Task]) -> Iterable[tuple[int, Outcome[State]]]:
            with threadpool_limits(1):
                yield from ((task.number, step.run_task(task)) for task in part)
            settle_worker()

        with self.runtime.spark() as spark:
            context = spark.sparkContext
            # The merge goes by task number, so the number of partitions changes no result.
            partitions = max(context.defaultParallelism, len(tasks) // _TASKS_IN_A_PARTITION)
            outcomes = context.parallelize(tasks, min(partitions, len(tasks))).mapPartitions(run)
            return reduce_in_order(outcomes, len(tasks), step.merge)
