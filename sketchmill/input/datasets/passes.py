"""A pass reads each record of a dataset once. This module has what its tasks run."""

import functools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence, Sized
from contextlib import contextmanager
from typing import Generic, NamedTuple, Protocol, TypeAlias, TypeVar

from sketchmill.classes import dataclass
from sketchmill.engines.base import Input, KeyedBlock, Output, State
from sketchmill.errors import UsageError
from sketchmill.garbage import keep_freed_memory
from sketchmill.input.batch import Batch, ColumnSpec
from sketchmill.input.reader import Reader
from sketchmill.input.request import ScanRequest
from sketchmill.input.scan_stats import ScanStats
from sketchmill.threads import interruptible

Value = TypeVar("Value", bound=Sized)

BatchSender: TypeAlias = Callable[[Iterable[Batch], int], Generator[KeyedBlock, None, Output]]
"""A BatchSender turns a task's batches and its number into blocks, and returns a small result."""


class Fold(Protocol[State]):
    """A Fold turns the batches of each task into a state, and merges the states."""

    @property
    def specs(self) -> Sequence[ColumnSpec]:
        """The columns that the fold reads."""

    def fold(self, batches: Iterable[Batch], task_number: int) -> State:
        """Return the state of one task."""

    def merge(self, state: State, later: State, /) -> State:
        """Merge two neighbouring states. The first may be changed and returned."""


class KeyedFold(Fold[State], Protocol[State]):
    """A KeyedFold has a state that can be divided by key, into shards that merge separately."""

    @property
    def has_keys(self) -> bool:
        """Whether the state can have more than one key."""

    def count_keys(self, state: State, /) -> int:
        """Return the number of keys in a state."""

    def split(self, state: State, shards: int, /) -> Iterable[tuple[int, State]]:
        """Divide a state by key, and yield the parts that are not empty with their shards."""

    def flush(self, state: State, /) -> State:
        """Process what a block of merges has buffered. A second call must change nothing."""

    def check_size(self, count: int) -> None:
        """Raise a UsageError if there are too many keys."""


class TaskResult(NamedTuple, Generic[State]):
    """A TaskResult has a state with the counters of its input, so a retried task counts once."""

    stats: ScanStats
    state: State


class GuessedStartError(UsageError):
    """A task failed after it had guessed where a record begins, and the guess may be the cause."""

    def __init__(self, message: str, locations: frozenset[str]) -> None:
        super().__init__(message, locations)
        self.locations = locations

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True)
class TaskRunner(Generic[Input]):
    """A TaskRunner reads the input of one task as batches, and hands them to a job's work."""

    request: ScanRequest
    read: Callable[[Reader, Input], Iterator[Batch]]

    def fold(self, fold: Fold[State], number: int, task_input: Input) -> TaskResult[State]:
        """Run a fold over one task."""
        with self._batches(number, task_input) as (stats, batches):
            return TaskResult(stats, fold.fold(batches, number))

    def send(
        self, send: BatchSender[Output], number: int, task_input: Input
    ) -> Generator[KeyedBlock, None, TaskResult[Output]]:
        """Run a sender over one task."""
        with self._batches(number, task_input) as (stats, batches):
            return TaskResult(stats, (yield from send(batches, number)))

    @contextmanager
    def _batches(
        self, number: int, task_input: Input
    ) -> Iterator[tuple[ScanStats, Iterator[Batch]]]:
        keep_freed_memory()
        reader = Reader(self.request, number)
        try:
            yield reader.stats, interruptible(self.read(reader, task_input))
        except UsageError as error:
            if reader.guessed_starts:
                raise GuessedStartError(str(error), frozenset(reader.guessed_starts)) from error
            raise


def merge_results(fold: Fold[State], parts: Iterable[TaskResult[State]]) -> TaskResult[State]:
    """Merge the states and the counters of neighbouring tasks, from left to right."""

    def merge(part: TaskResult[State], later: TaskResult[State]) -> TaskResult[State]:
        return TaskResult(part.stats.merge(later.stats), fold.merge(part.state, later.state))

    return functools.reduce(merge, parts)


@dataclass(frozen=True)
class KeyedReduce(Generic[State, Value]):
    """A KeyedReduce is the merge and the Sharding of a keyed fold."""

    fold: KeyedFold[State]
    finish_state: Callable[[State], Value]

    # The driver merges this many keys of each task in less time than a shuffle takes.
    few_keys: int = 128

    def merge(self, parts: Iterable[TaskResult[State]]) -> TaskResult[State]:
        """Merge one block of the tree."""
        stats, state = merge_results(self.fold, parts)
        return TaskResult(stats, self.fold.flush(state))

    def is_small(self, part: TaskResult[State]) -> bool:
        """Tell whether a task has few enough keys for the driver."""
        return self.fold.count_keys(part.state) <= self.few_keys

    def split(
        self, part: TaskResult[State], shards: int
    ) -> Iterator[tuple[int, TaskResult[State]]]:
        """Divide a state by key. The counters go with shard 0, so that shard is always sent."""
        first = self.fold.fold([], 0)
        for shard, state in self.fold.split(part.state, shards):
            if shard:
                yield shard, TaskResult(ScanStats(), state)
            else:
                first = state
        yield 0, TaskResult(part.stats, first)

    def finish(self, part: TaskResult[State]) -> TaskResult[Value]:
        """Turn the merged state of a shard into what the driver needs."""
        return TaskResult(part.stats, self.finish_state(part.state))
