"""A Dataset is the input of a job, over which the job makes one pass or several."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple

from sketchmill.engines.base import Engine, Exchange, Input, Output, State, Tasks
from sketchmill.engines.selection import Engines
from sketchmill.errors import JobError, UsageError
from sketchmill.input.batch import ColumnSpec
from sketchmill.input.blocks import OpenFile
from sketchmill.input.datasets.passes import (
    BatchSender,
    Fold,
    GuessedStartError,
    KeyedFold,
    KeyedReduce,
    Scan,
    Scanned,
    Value,
    merge_scanned,
)
from sketchmill.input.derived.own_fields import with_own_names
from sketchmill.input.derived.registry import needed_names
from sketchmill.input.field_check import check_fields
from sketchmill.input.reader import ScanRequest, TaskReader
from sketchmill.input.scan_stats import ScanStats


class Plan(NamedTuple, Generic[Input]):
    """A Plan has the tasks of one pass, and the scan that reads each of them."""

    tasks: Tasks[Input]
    scan: Scan[Input]


@dataclass(kw_only=True)
class Dataset(ABC):
    """A Dataset offers passes over records, whatever holds them and whichever engine runs."""

    engines: Engines
    name: str
    """The name of the input, as messages and reports show it."""
    request: ScanRequest
    """The format options, filters and rejects file of every pass. Each pass adds its columns."""
    stats: ScanStats | None = None
    """The counters of the first pass, once it has finished."""
    checks_fields: bool = True
    """Whether the first pass refuses a field that the input does not have."""

    @property
    @abstractmethod
    def file_count(self) -> int:
        """The number of input files."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The bytes to read, as they are stored, or 0 if that is not known."""

    @property
    @abstractmethod
    def engine(self) -> Engine:
        """The engine that runs the passes. Asking for it may start Spark."""

    @abstractmethod
    def opened(self) -> Iterator[OpenFile]:
        """Open each file that has records in the driver, to look at its format and fields."""

    def fold(self, fold: Fold[State]) -> State:
        """Fold each task, and merge the states in the fixed tree."""

        def run(plan: Plan[Any]) -> Scanned[State]:
            work = functools.partial(plan.scan.fold, fold)
            return self.engine.reduce(work, plan.tasks, lambda parts: merge_scanned(fold, parts))

        return self._pass(fold.specs, run, lambda scan, start: scan.fold(fold, 0, start))

    def fold_by_key(self, fold: KeyedFold[State], finish: Callable[[State], Value]) -> list[Value]:
        """Fold and merge in the same tree, and return what `finish` makes of each shard.

        `finish` gets any share of the keys, and may run on an executor. The length of what it
        returns is its number of keys.
        """
        keyed = KeyedReduce(fold, finish)

        def run(plan: Plan[Any]) -> Scanned[list[Value]]:
            work = functools.partial(plan.scan.fold, fold)
            if fold.has_keys:
                shards = self.engine.reduce_by_key(work, plan.tasks, keyed.merge, keyed)
            else:
                shards = [keyed.finish(self.engine.reduce(work, plan.tasks, keyed.merge))]
            return Scanned(shards[0].stats, [shard.state for shard in shards])

        values = self._pass(
            fold.specs, run, lambda scan, start: keyed.finish(scan.fold(fold, 0, start))
        )
        fold.check_size(sum(map(len, values)))
        return values

    def exchange(
        self, specs: Sequence[ColumnSpec], send: BatchSender[Output]
    ) -> tuple[Exchange[Any], list[Output]]:
        """Send blocks from each task. Return their exchange, and the result of each task."""

        def run(plan: Plan[Any]) -> Scanned[tuple[Exchange[Any], list[Output]]]:
            exchange = self.engine.exchange(functools.partial(plan.scan.send, send), plan.tasks)
            sent = exchange.results()
            stats = functools.reduce(ScanStats.merge, (each.stats for each in sent), ScanStats())
            return Scanned(stats, (exchange, [each.state for each in sent]))

        return self._pass(specs, run)

    def exchange_again(
        self, specs: Sequence[ColumnSpec], send: BatchSender[object]
    ) -> Exchange[Any]:
        """Send blocks in a later pass, for one reading, so that Spark need not keep a copy.

        The counters of this pass are not compared with those of the first. The caller must check
        that as many records arrive as it expects, and else raise `input_changed`.
        """
        assert self.stats is not None, "a first pass must have checked the splits"
        tasks, scan = self._plan(self.request_for(specs))
        return self.engine.exchange(functools.partial(scan.send, send), tasks)

    def use_reader(
        self, specs: Sequence[ColumnSpec], new_reader: Callable[[ScanRequest, int], TaskReader]
    ) -> None:
        """Read with a subclass of TaskReader, for a job that takes its input in another shape."""
        self.request = replace(self.request, new_reader=new_reader)

    def request_for(self, specs: Sequence[ColumnSpec]) -> ScanRequest:
        """Return the request of a pass that reads these columns. Only the first saves rejects."""
        rejects = self.request.rejects if self.stats is None else None
        request = replace(self.request, specs=tuple(specs), rejects=rejects)
        request = with_own_names(request, self.opened)
        names = needed_names(request.names, request.options.derived)
        reads_client = any(name.casefold() == "client" for name in names)
        return replace(request, has_web_logs=reads_client and self._may_have_web_logs())

    def _may_have_web_logs(self) -> bool:
        """Tell whether the input may have access logs, whose clients an error log must not join."""
        return True

    @abstractmethod
    def _plan(self, request: ScanRequest) -> Plan[Any]:
        """Return the tasks of a pass, on this dataset's engine."""

    def _try_start(self, request: ScanRequest, work: Callable[[Scan[Any], Any], object]) -> None:
        """Run the work on the first records in the driver, where that shows errors sooner."""
        return

    def _read_whole(self, locations: frozenset[str]) -> bool:
        """Stop splitting these files. Tell whether that changes the tasks."""
        return False

    def _pass(
        self,
        specs: Sequence[ColumnSpec],
        run: Callable[[Plan[Any]], Scanned[State]],
        trial: Callable[[Scan[Any], Any], object] | None = None,
    ) -> State:
        request = self.request_for(specs)
        if self.stats is None and self.checks_fields:
            check_fields(self.opened(), request)
        if trial is not None:
            self._try_start(request, trial)
        # A split of CSV or W3C guesses where its first record begins. A wrong guess is rare, and
        # the pass is then repeated with that file whole.
        while True:
            try:
                stats, state = run(self._plan(request))
                if not self._read_whole(frozenset(stats.misaligned)):
                    break
            except GuessedStartError as error:
                if not self._read_whole(error.locations):
                    raise UsageError(str(error)) from error
            if request.rejects:
                request.rejects.clear()
        self._record(stats)
        return state

    def _record(self, stats: ScanStats) -> None:
        if self.stats is None:
            self.stats = stats
            if self.request.rejects:
                self.request.rejects.join_parts()
        elif self.stats.records != stats.records:
            raise input_changed(self.stats.records, stats.records)

    def refuse_if_all_skipped(self) -> None:
        """After the first pass, raise a UsageError if no file held records and one was skipped."""
        stats = self.stats
        if stats is not None and stats.skipped and not stats.records and not stats.damaged:
            raise UsageError(next(iter(stats.skipped.values())))


def input_changed(before: int, after: int, things: str = "records") -> JobError:
    """Return the error for two passes that found different numbers of records."""
    return JobError(
        f"the input changed between two passes, from {before:,} {things} to {after:,}; "
        "run again when no rotation is under way"
    )
