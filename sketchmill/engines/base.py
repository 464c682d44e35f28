"""The interface that the inline engine and the Spark engine implement.

An engine offers three operations: map tasks, reduce their results in the fixed tree, and exchange
blocks of bytes by key. Results are always ordered by task number, never by time of arrival, so
both engines give the same answers on any number of cores.

The function of a task is called as `work(number, input)`. On Spark it is pickled and may be run
more than once, so it must not capture an engine or a dataset, and repeating it must be harmless.
If tasks raise a `UsageError`, the driver raises that of the lowest-numbered one.
"""

import functools
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

Input = TypeVar("Input")
Output = TypeVar("Output")
State = TypeVar("State")
Finished_co = TypeVar("Finished_co", covariant=True)

PROGRESS = logging.getLogger("sketchmill.progress")
"""At the DEBUG level this logger gets a record whose arguments are the finished and total tasks."""


class KeyedBlock(NamedTuple):
    """A KeyedBlock is what a task sends. Blocks of 10 kB to 1 MB travel best."""

    key: int
    """The key is not negative."""
    data: bytes


class Received(NamedTuple):
    """A Received block is the data of a block, with the number of the task that sent it."""

    sender: int
    data: memoryview


Sender: TypeAlias = Callable[[int, Input], Generator[KeyedBlock, None, Output]]
"""A Sender is the work of a task that yields blocks, and then returns a small result."""


class Tasks(Generic[Input]):
    """Tasks are the inputs of numbered tasks. Only the engine that made them can run them."""


class Exchange(ABC, Generic[Output]):
    """An Exchange holds the blocks that the tasks of one stage send."""

    is_kept: bool = True
    """This is false if `results` could not keep the blocks, and each reading sends them anew."""

    @abstractmethod
    def results(self) -> list[Output]:
        """Run the sending tasks, keep their blocks, and return their results in task order.

        Call this before reading the blocks more than once. Without it, Spark runs the senders
        again for each reading, but also does not have to keep a copy of the blocks.
        """

    @abstractmethod
    def by_key(
        self, keys: range, *others: "Exchange[Any]", ordered: bool = True
    ) -> Tasks[Iterator[Received]]:
        """Return a task for each of the keys, whose input is the blocks with that key.

        Task n gets the key `keys[n]`, and runs even if no block has that key. It receives the
        blocks of this exchange and then those of each of the `others`, ordered by sender and then
        as they were sent. With `ordered=False` they arrive in any order, which saves Spark a sort
        but costs it a partition for each key.
        """

    def in_place(self, keys: range, *others: "Exchange[Any]") -> Tasks[Iterator[Received]]:
        """Return tasks that together receive the same blocks as those of `by_key`, each once.

        The engine divides the blocks among the tasks so that it need not move them. No result may
        depend on that division.
        """
        return self.by_key(keys, *others)


class Sharding(Protocol[State, Finished_co]):
    """A Sharding tells an engine how to divide a keyed state, to merge the parts separately."""

    def is_small(self, state: State, /) -> bool:
        """Tell whether the driver merges this state in less time than a shuffle takes."""

    def split(self, state: State, shards: int, /) -> Iterable[tuple[int, State]]:
        """Divide a state by key, and yield the parts that are not empty with their shards."""

    def finish(self, state: State, /) -> Finished_co:
        """Turn the fully merged state of a shard into what the driver needs."""


class Engine(ABC):
    """An Engine runs tasks, in this process or on Spark."""

    is_cluster: bool = False
    """True if tasks may run on other machines, which do not see this machine's files."""

    @abstractmethod
    def tasks(self, inputs: Sequence[Input], size: int = 0) -> Tasks[Input]:
        """Make a task for each input. `size` estimates the bytes that they read in total."""

    @abstractmethod
    def map(self, work: Callable[[int, Input], Output], tasks: Tasks[Input]) -> list[Output]:
        """Run the tasks, and return their results in task order."""

    @abstractmethod
    def reduce(
        self,
        work: Callable[[int, Input], State],
        tasks: Tasks[Input],
        merge: Callable[[Iterable[State]], State],
    ) -> State:
        """Run at least one task, and merge the results in the tree of `merge_tree`.

        `merge` gets up to 32 neighbouring states, in order. `pairwise` makes such a function.
        """

    def reduce_by_key(
        self,
        work: Callable[[int, Input], State],
        tasks: Tasks[Input],
        merge: Callable[[Iterable[State]], State],
        sharding: Sharding[State, Output],
    ) -> list[Output]:
        """Reduce in the same tree, and return the finished state of each shard.

        The engine chooses the number of shards, so no result may depend on it.
        """
        return [sharding.finish(self.reduce(work, tasks, merge))]

    @abstractmethod
    def exchange(self, work: Sender[Input, Output], tasks: Tasks[Input]) -> Exchange[Output]:
        """Return the exchange of the blocks that the tasks send. It lasts until the job ends."""


def pairwise(merge: Callable[[State, State], State]) -> Callable[[Iterable[State]], State]:
    """Turn a merge of two states into one that merges several from left to right."""
    return lambda states: functools.reduce(merge, states)


def log_progress(done: int, total: int) -> None:
    """Log how many tasks of the running stage are finished."""
    PROGRESS.debug("%d of %d tasks are finished.", done, total)
