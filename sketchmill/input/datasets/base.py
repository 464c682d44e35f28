"""A Dataset is the input of a job, and a Scan is the passes that the job makes over it."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, Self

from sketchmill.classes import dataclass
from sketchmill.engines.base import (
    Engine,
    Exchange,
    Input,
    KeyedBlock,
    Output,
    Sender,
    State,
    Tasks,
)
from sketchmill.engines.selection import Engines
from sketchmill.errors import JobError, UsageError
from sketchmill.input.batch import ColumnSpec
from sketchmill.input.datasets.passes import (
    BatchSender,
    Fold,
    GuessedStartError,
    KeyedFold,
    KeyedReduce,
    TaskResult,
    TaskRunner,
    Value,
    merge_results,
)
from sketchmill.input.derived.registry import names_with_rules
from sketchmill.input.request import ScanRequest
from sketchmill.input.scan_stats import ScanStats
from sketchmill.input.survey import InputSample, Survey
from sketchmill.storage.listing import InputFile


class Pass(NamedTuple, Generic[Input]):
    """A Pass has the tasks that read each record once, and the runner of each of them."""

    tasks: Tasks[Input]
    runner: TaskRunner[Input]


@dataclass(frozen=True, kw_only=True)
class Dataset(ABC):
    """A Dataset describes records and how to read them, whatever holds them. It never changes."""

    engines: Engines
    name: str
    """The name of the input, as messages and reports show it."""
    request: ScanRequest
    """The format options, filters and rejects file of every pass. Each pass adds its columns."""
    sample: InputSample
    """The sampled files. A copy of the dataset that reads only some of the input keeps them all."""
    files: Sequence[InputFile] = ()
    """The files that the tasks open themselves. A table and Spark's own reader have none."""
    split_size: int | None = None
    """The bytes of one task, if the tasks open files and the size is not left to `plan_tasks`."""
    unsplit: frozenset[str] = frozenset()
    """The locations of the files that one task must read whole."""
    late_names: frozenset[str] = frozenset()
    """A pass found fields of these names in the input, which must therefore not be derived."""

    @property
    def survey(self) -> Survey:
        """What the input is: its kinds of logs, its fields, its times and its units."""
        return Survey(self.sample, self.request)

    @property
    def file_count(self) -> int:
        """The number of input files."""
        return len(self.files)

    @property
    @abstractmethod
    def size(self) -> int:
        """The bytes to read, as they are stored, or 0 if that is not known."""

    @property
    def decompressed_size(self) -> int:
        """An estimate of the bytes to parse, or 0 if that is not known."""
        return self.size

    @property
    def task_count(self) -> int | None:
        """The number of tasks in a pass, if it is known beforehand."""
        return None

    @property
    def locations(self) -> list[str]:
        """The paths and URIs that are read, as far as they are known."""
        return [(file.archive or file).location for file in self.files]

    @property
    @abstractmethod
    def engine(self) -> Engine:
        """The engine that runs the passes. Asking for it may start Spark."""

    @property
    def notices(self) -> dict[str, str]:
        """The warnings about the input as a whole, each with the name of a file."""
        return {}

    def on(self, engines: Engines) -> Self:
        """Return the same input for a later job, which has engines of its own."""
        return replace(self, engines=engines)

    def with_request(self, **changes: Any) -> Self:
        """Return the same input with some attributes of its request replaced."""
        return replace(self, request=replace(self.request, **changes))

    def request_for(
        self, specs: Sequence[ColumnSpec], optional: frozenset[ColumnSpec] = frozenset()
    ) -> ScanRequest:
        """Return the request of a pass that reads these columns, some of which are optional."""
        request = replace(self.request, specs=tuple(specs), optional=optional)
        doubtful = [check.name_with_not for check in request.checks if check.name_with_not]
        if doubtful and (first := self.survey.first):
            request = request.with_names_with_not(filter(first.schema.has_sampled_field, doubtful))
        derived = request.options.derived
        if derived.own_names is None and (names := names_with_rules(request.names, derived)):
            # Nearly always the first file is like the others, and `corrected_by` covers the rest.
            first = self.survey.first
            own = filter(first.schema.has_sampled_field, names) if first else ()
            request = request.with_own_names([*own, *self.late_names])
        if request.reads_client:
            has_clients = request.has_request_clients or self.survey.has_request_clients
            request = replace(request, has_request_clients=has_clients)
        return request

    def corrected_by(self, stats: ScanStats, request: ScanRequest) -> Self | None:
        """Return the dataset with which a pass must be repeated, or None if it guessed rightly.

        A pass guesses where a split of CSV or W3C begins, that no file has a field of its own
        under a name that is derived, and whether there are requests beside an error log. Repeating
        it after a wrong guess makes the answer the same wherever the odd file or record stands.
        """
        unsplit = self.unsplit | stats.misaligned
        # A store has fixed which names it derives, so there the pass only warns.
        is_fixed = self.request.options.derived.own_names is not None
        late_names = self.late_names | (set() if is_fixed else stats.own_names)
        has_mixed_clients = len(stats.client_kinds) > 1 and not request.has_request_clients
        if (unsplit, late_names) == (self.unsplit, self.late_names) and not has_mixed_clients:
            return None
        corrected = replace(self, unsplit=unsplit, late_names=late_names)
        return corrected.with_request(has_request_clients=True) if has_mixed_clients else corrected

    @abstractmethod
    def new_pass(self, request: ScanRequest) -> Pass[Any]:
        """Return the tasks of a pass, on this dataset's engine."""

    def try_start(
        self, request: ScanRequest, work: Callable[[TaskRunner[Any], Any], object]
    ) -> None:
        """Run the work on the first records in the driver, where that shows errors sooner."""
        return


class Scan:
    """A Scan makes one pass or several over a dataset, and keeps the counters of the first.

    The first pass checks that its fields exist, and may save the rejected records. A later pass
    fails if it finds another number of records.
    """

    def __init__(
        self, dataset: Dataset, *, checks_fields: bool = True, saves_rejects: bool = False
    ) -> None:
        self.dataset = dataset
        """The input, with the corrections that the passes so far have made."""
        self._checks_fields = checks_fields
        self._rejects = dataset.request.rejects if saves_rejects else None
        self._is_first_pass = True
        self.stats = ScanStats()
        """The counters of the first pass, which are empty before it."""

    @property
    def engine(self) -> Engine:
        """The engine that runs the passes. Asking for it may start Spark."""
        return self.dataset.engine

    def fold(self, fold: Fold[State]) -> State:
        """Fold each task, and merge the states in the fixed tree."""

        def run(tasks: Tasks[Any], runner: TaskRunner[Any]) -> TaskResult[State]:
            work = functools.partial(runner.fold, fold)
            return self.engine.reduce(work, tasks, lambda parts: merge_results(fold, parts))

        return self._pass(
            fold.specs, run, lambda runner, start: runner.fold(fold, 0, start), _optional(fold)
        )

    def fold_by_key(self, fold: KeyedFold[State], finish: Callable[[State], Value]) -> list[Value]:
        """Fold and merge in the same tree, and return what `finish` makes of each shard.

        `finish` gets any share of the keys, and may run on an executor. The length of what it
        returns is its number of keys.
        """
        keyed = KeyedReduce(fold, finish)

        def run(tasks: Tasks[Any], runner: TaskRunner[Any]) -> TaskResult[list[Value]]:
            work = functools.partial(runner.fold, fold)
            if fold.has_keys:
                shards = self.engine.reduce_by_key(work, tasks, keyed.merge, keyed)
            else:
                shards = [keyed.finish(self.engine.reduce(work, tasks, keyed.merge))]
            return TaskResult(shards[0].stats, [shard.state for shard in shards])

        values = self._pass(
            fold.specs,
            run,
            lambda runner, start: keyed.finish(runner.fold(fold, 0, start)),
            _optional(fold),
        )
        fold.check_size(sum(map(len, values)))
        return values

    def exchange_by_key(
        self, fold: KeyedFold[State], finish: Callable[[State], Value], send: Sender[Value, Output]
    ) -> tuple[Exchange[Any], list[Output]]:
        """Fold as `fold_by_key` does on Spark, but send the shards on, and not to the driver.

        Return the exchange, and the result of `send` for each shard that is not empty.
        """
        keyed = KeyedReduce(fold, finish, few_keys=-1)

        def send_shards(
            number: int, shards: list[TaskResult[Value]]
        ) -> Generator[KeyedBlock, None, list[TaskResult[Output]]]:
            for stats, value in shards:
                return [TaskResult(stats, (yield from send(number, value)))]
            return []

        def run(
            tasks: Tasks[Any], runner: TaskRunner[Any]
        ) -> TaskResult[tuple[Exchange[Any], list[Output]]]:
            work, engine = functools.partial(runner.fold, fold), self.dataset.engines.spark()
            exchange = engine.exchange_by_key(work, tasks, keyed.merge, keyed, send_shards)
            sent = [shard for shards in exchange.results() for shard in shards]
            stats = sent[0].stats if sent else ScanStats()  # A DataFrame may have no partition.
            return TaskResult(stats, (exchange, [shard.state for shard in sent]))

        return self._pass(fold.specs, run, optional=_optional(fold))

    def exchange(
        self, specs: Sequence[ColumnSpec], send: BatchSender[Output]
    ) -> tuple[Exchange[Any], list[Output]]:
        """Send blocks from each task. Return their exchange, and the result of each task."""

        def run(
            tasks: Tasks[Any], runner: TaskRunner[Any]
        ) -> TaskResult[tuple[Exchange[Any], list[Output]]]:
            exchange = self.engine.exchange(functools.partial(runner.send, send), tasks)
            sent = exchange.results()
            stats = functools.reduce(ScanStats.merge, (each.stats for each in sent), ScanStats())
            return TaskResult(stats, (exchange, [each.state for each in sent]))

        return self._pass(specs, run)

    def exchange_again(
        self, specs: Sequence[ColumnSpec], send: BatchSender[object]
    ) -> Exchange[Any]:
        """Send blocks in a later pass, for one reading, so that Spark need not keep a copy.

        The counters of this pass are not compared with those of the first. The caller must check
        that as many records arrive as it expects, and else raise `input_changed`.
        """
        assert not self._is_first_pass, "a first pass must have checked the splits"
        tasks, runner = self.dataset.new_pass(self._request_for(specs))
        return self.engine.exchange(functools.partial(runner.send, send), tasks)

    def refuse_if_all_skipped(self) -> None:
        """After the first pass, raise a UsageError if no file held records and one was skipped."""
        stats = self.stats
        if stats.skipped and not stats.records and not stats.damaged:
            raise UsageError(next(iter(stats.skipped.values())))

    def _request_for(
        self, specs: Sequence[ColumnSpec], optional: frozenset[ColumnSpec] = frozenset()
    ) -> ScanRequest:
        rejects = self._rejects if self._is_first_pass else None
        return replace(self.dataset.request_for(specs, optional), rejects=rejects)

    def _pass(
        self,
        specs: Sequence[ColumnSpec],
        run: Callable[[Tasks[Any], TaskRunner[Any]], TaskResult[State]],
        trial: Callable[[TaskRunner[Any], Any], object] | None = None,
        optional: frozenset[ColumnSpec] = frozenset(),
    ) -> State:
        request = self._request_for(specs, optional)
        if self._is_first_pass and self._checks_fields:
            self.dataset.survey.check_fields(request)
        if trial is not None:
            self.dataset.try_start(request, trial)
        while True:
            try:
                stats, state = run(*self.dataset.new_pass(request))
                if (corrected := self.dataset.corrected_by(stats, request)) is None:
                    break
            except GuessedStartError as error:
                suspects = ScanStats(misaligned=set(error.locations))
                if (corrected := self.dataset.corrected_by(suspects, request)) is None:
                    raise UsageError(str(error)) from error
            if request.rejects:
                request.rejects.clear()
            self.dataset = corrected
            request = self._request_for(specs, optional)
        if self._is_first_pass:
            self.stats, self._is_first_pass = stats, False
            stats.notices |= self.dataset.notices
            if request.rejects:
                request.rejects.join_parts()
        elif self.stats.records != stats.records:
            raise input_changed(self.stats.records, stats.records)
        return state


def _optional(fold: Fold[Any]) -> frozenset[ColumnSpec]:
    """Return the columns that a fold can do without. Most folds have none, and do not say so."""
    return getattr(fold, "optional_specs", frozenset())


def input_changed(before: int, after: int, things: str = "records") -> JobError:
    """Return the error for two passes that found different numbers of records."""
    return JobError(
        f"the input changed between two passes, from {before:,} {things} to {after:,}; "
        "run again when no rotation is under way"
    )
