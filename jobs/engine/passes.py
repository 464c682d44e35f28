"""One pass over the input: what a task does, and how two tasks' results become one."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from jobs.engine.garbage import collector_paused
from jobs.errors import RefusalError
from jobs.inputs.batch import Batch, Need
from jobs.inputs.reader import Request, TaskReader
from jobs.inputs.report import Report
from jobs.inputs.splits import Task

State = TypeVar("State")
Result = TypeVar("Result")


class Fold(Protocol[State]):
    @property
    def needs(self) -> tuple[Need, ...]: ...

    def fold(self, batches: Iterable[Batch], task_number: int) -> State: ...

    def merge(self, state: State, later: State, /) -> State: ...


class KeyedFold(Fold[State], Protocol[State]):
    """A fold whose state can be cut by key, into shards that are merged apart."""

    @property
    def has_keys(self) -> bool: ...

    def count_keys(self, state: State, /) -> int: ...

    def in_shards(self, state: State, count: int, /) -> Iterable[tuple[int, State]]: ...

    def settled(self, state: State, /) -> State:
        """After each block of the merge tree. Doing it again must change nothing."""

    def check_size(self, count: int) -> None:
        """Refuse too many keys."""


@dataclass
class Outcome(Generic[State]):
    report: Report
    state: State | None
    """None after a refusal, which the report then holds."""

    def unwrapped(self) -> State:
        if self.report.refusal or self.state is None:
            raise RefusalError(self.report.refusal)
        return self.state

    def then(self, step: Callable[[State], Result]) -> "Outcome[Result]":
        if self.report.refusal is None and self.state is not None:
            try:
                return Outcome(self.report, step(self.state))
            except RefusalError as refusal:
                self.report.refusal = str(refusal)
        return Outcome(self.report, None)


@dataclass(frozen=True)
class Pass(Generic[State]):
    request: Request
    fold: Fold[State]

    def run_task(self, task: Task, stopped: Callable[[], bool] = bool) -> Outcome[State]:
        reader = self.request.reader(task.number)
        return self.run_batches(reader, _until(stopped, reader.read(task)), task.number)

    def run_batches(
        self, reader: TaskReader, batches: Iterable[Batch], number: int
    ) -> Outcome[State]:
        try:
            return Outcome(reader.report, self.fold.fold(batches, number))
        except RefusalError as refusal:
            reader.report.refusal = str(refusal)
            return Outcome(reader.report, None)

    def merge(self, outcome: Outcome[State], later: Outcome[State]) -> Outcome[State]:
        return merged(self.fold.merge, outcome, later)

    def merge_block(self, outcomes: Iterable[Outcome[State]]) -> Outcome[State]:
        return functools.reduce(self.merge, outcomes)

    def finished(self, outcome: Outcome[State]) -> Outcome[State]:
        return outcome


@dataclass(frozen=True)
class KeyedPass(Pass[Any]):
    fold: KeyedFold[Any]
    finish: Callable[[Any], dict[Any, Any]]
    """From a shard's state to a result for each key."""

    def merge_block(self, outcomes: Iterable[Outcome[Any]]) -> Outcome[Any]:
        return super().merge_block(outcomes).then(self.fold.settled)

    @collector_paused()
    def finished(self, outcome: Outcome[Any]) -> Outcome[Any]:
        return outcome.then(self.finish)

    def in_shards(self, outcome: Outcome[Any], count: int) -> Iterator[tuple[int, Outcome[Any]]]:
        """The report goes with shard 0, which is therefore always there."""
        first = None if outcome.state is None else self.fold.fold([], 0)
        for shard, state in () if first is None else self.fold.in_shards(outcome.state, count):
            if shard:
                yield shard, Outcome(Report(), state)
            else:
                first = state
        yield 0, Outcome(outcome.report, first)

    def joined(self, finished: Iterable[Outcome[Any]]) -> Outcome[Any]:
        return functools.reduce(functools.partial(merged, operator.ior), finished)


def merged(
    merge: Callable[[State, State], State], outcome: Outcome[State], later: Outcome[State]
) -> Outcome[State]:
    report, other = outcome.report.merge(later.report), later.state
    if other is None:
        return Outcome(report, None)
    return Outcome(report, outcome.state).then(lambda state: merge(state, other))


def _until(stopped: Callable[[], bool], batches: Iterable[Batch]) -> Iterator[Batch]:
    for batch in batches:
        if stopped():
            return
        yield batch
