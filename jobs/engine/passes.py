"""One pass over the input: what a task does, and how two tasks' results become one."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from jobs.errors import RefusalError
from jobs.inputs.batch import Batch, Need
from jobs.inputs.reader import Request, TaskReader
from jobs.inputs.report import Report
from jobs.inputs.splits import Task

State = TypeVar("State")


class Fold(Protocol[State]):
    @property
    def needs(self) -> tuple[Need, ...]: ...

    def fold(self, batches: Iterable[Batch], task_number: int) -> State: ...

    def merge(self, state: State, later: State, /) -> State: ...


@dataclass
class Outcome(Generic[State]):
    report: Report
    state: State | None
    """None after a refusal, which the report then holds."""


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
        report = outcome.report.merge(later.report)
        if report.refusal is None and outcome.state is not None and later.state is not None:
            try:
                return Outcome(report, self.fold.merge(outcome.state, later.state))
            except RefusalError as refusal:
                report.refusal = str(refusal)
        return Outcome(report, None)


def _until(stopped: Callable[[], bool], batches: Iterable[Batch]) -> Iterator[Batch]:
    for batch in batches:
        if stopped():
            return
        yield batch
