"""A Plan sketches several groupings in one pass, which converts each column and test only once."""

import collections
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from dataclasses import field, replace
from typing import Generic, TypeVar

from sketchmill.aggregate.fold import Partial, SketchFold
from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError
from sketchmill.input.batch import TIME, Batch, ColumnSpec, coalesce_batches
from sketchmill.input.datasets.base import Scan, input_changed

Value = TypeVar("Value", bound=Sized)

# Each sketch costs some Python for each batch, which the batches of small files would not repay.
_MIN_SHARED_ROWS = 16_384


@dataclass(frozen=True)
class _Shard(Generic[Value]):
    main: Value
    others: list[Partial]

    def __len__(self) -> int:
        return len(self.main)


@dataclass(frozen=True)
class Plan:
    """A Plan has the grouping that a job was asked for, and others that ride along with it.

    The others never change the job's sketches, counters or errors: their columns are optional, so
    a file that lacks one is not skipped, and a record without a time is not rejected. Their groups
    must be few, because they are merged in one place. Those of `main` may be sharded.
    """

    main: SketchFold
    others: Sequence[SketchFold] = ()
    required: Sequence[ColumnSpec] | None = None
    """These columns decide which files and records count. The default is those of `main`."""

    def run(
        self, scan: Scan, finish: Callable[[Groups], Value]
    ) -> tuple[list[Value], "PlanSketches"]:
        """Make the pass. Return what `finish` makes of each shard of `main`, and the others."""

        def finish_shard(partials: list[Partial]) -> _Shard[Value]:
            return _Shard(finish(partials[0].groups), partials[1:])

        try:
            shards = scan.fold_by_key(self, finish_shard)
        except UsageError:
            if not self.others:
                raise
            # Either the job fails alone too, or the grouping at fault does when it is asked for.
            return replace(self, others=()).run(scan, finish)
        others = next((shard.others for shard in shards if shard.others), [])
        pairs = zip(self.others, others, strict=True)
        found = [(fold, each.groups) for fold, each in pairs if not fold.has_guessed_wrongly(each)]
        notices = dict(scan.stats.optional_notices)
        return [shard.main for shard in shards], PlanSketches(self, scan, found, notices)

    @property
    def required_specs(self) -> Sequence[ColumnSpec]:
        """The columns that decide which files and records count."""
        if self.required is not None:
            return self.required
        return [spec for spec in self.main.specs if spec not in self.main.optional_specs]

    @property
    def specs(self) -> tuple[ColumnSpec, ...]:
        """The columns that any grouping reads."""
        read = (spec for fold in self._folds for spec in fold.specs)
        return tuple(dict.fromkeys([*self.required_specs, *read]))

    @property
    def optional_specs(self) -> frozenset[ColumnSpec]:
        """The columns that are read where the input has them."""
        return frozenset(self.specs).difference(self.required_specs)

    @property
    def has_keys(self) -> bool:
        """Whether the main grouping can have more than one key."""
        return self.main.has_keys

    def fold(self, batches: Iterable[Batch], task_number: int) -> list[Partial]:
        """Return the partial result of each grouping for one task."""
        if not self.others:
            return [self.main.fold(batches, task_number)]
        sketchers = [(fold.specs, fold.start(task_number)) for fold in self.others]
        main_specs, waiting = self.main.specs, collections.deque[Batch]()

        def read() -> Iterator[Batch]:
            for batch in batches:
                waiting.append(_only(batch, main_specs))
                yield batch

        def shared() -> Iterator[Batch]:
            # The bytes of some sketches depend on where batches end, so `main` gets them as read.
            for batch in coalesce_batches(read(), _MIN_SHARED_ROWS):
                for specs, sketcher in sketchers:
                    sketcher.add(_only(batch, specs))
                while waiting:
                    yield waiting.popleft()

        main = self.main.fold(shared(), task_number)
        return [main, *(sketcher.finish() for _, sketcher in sketchers)]

    def merge(self, partials: list[Partial], later: list[Partial]) -> list[Partial]:
        """Add the groups of a later result. A shard other than the first has only `main`."""
        return list(map(SketchFold.merge, self._folds, partials, later))

    def flush(self, partials: list[Partial]) -> list[Partial]:
        """Merge all groups that wait in a result."""
        return list(map(SketchFold.flush, self._folds, partials))

    def count_keys(self, partials: list[Partial]) -> int:
        """Return the number of groups of `main`."""
        return self.main.count_keys(partials[0])

    def split(self, partials: list[Partial], count: int) -> Iterator[tuple[int, list[Partial]]]:
        """Divide the groups of `main` by key. The other groupings go with shard 0."""
        first = self.main.fold([], 0)
        for shard, partial in self.main.split(partials[0], count):
            if shard:
                yield shard, [partial]
            else:
                first = partial
        yield 0, [first, *partials[1:]]

    def check_size(self, count: int) -> None:
        """Raise a UsageError if `main` has too many groups."""
        self.main.check_size(count)

    @functools.cached_property
    def _folds(self) -> list[SketchFold]:
        return [self.main, *self.others]


def _only(batch: Batch, specs: Sequence[ColumnSpec]) -> Batch:
    return Batch(batch.size, {spec: batch.columns[spec] for spec in specs})


@dataclass
class PlanSketches:
    """PlanSketches are the groups that a plan has kept, from which coarser ones are merged."""

    plan: Plan
    scan: Scan
    found: list[tuple[SketchFold, Groups]] = field(default_factory=list)
    notices: dict[str, str] = field(default_factory=dict)
    """These say what the reader guessed about optional columns, each with the name of a file."""

    def groups(self, wanted: SketchFold) -> Groups:
        """Return the groups of a fold, from another pass if the plan has none that cover them.

        The windows of `wanted` must be made of whole windows of the plan.
        """
        for fold, groups in self.found:
            if self._covers(fold, wanted):
                groups = groups.only(list(map(fold.collectors.index, wanted.collectors)))
                return _merged_for(wanted, groups)
        if wanted.coarsening:
            wanted = replace(wanted, coarsening=wanted.coarsening._replace(tasks=1))
        scan, first = Scan(self.scan.dataset, checks_fields=False), self.scan.stats
        shards, _ = Plan(wanted, required=self.plan.required_specs).run(scan, lambda each: each)
        if scan.stats.records != first.records:
            raise input_changed(first.records, scan.stats.records)
        self.notices = scan.stats.optional_notices | self.notices
        groups = wanted.coarsened(Groups.concat(shards).in_order())
        if wanted.only_labels is None:
            self.found.append((wanted, groups))
        return groups

    def _covers(self, fold: SketchFold, wanted: SketchFold) -> bool:
        have, want = fold.group_by, wanted.group_by
        # Windows lack the records without a time, unless the job has rejected those.
        has_all_records = have.window is None or TIME in self.plan.required_specs
        return (
            all(each in fold.collectors for each in wanted.collectors)
            and want.by in ((), have.by)
            and (has_all_records if want.window is None else have.window is not None)
        )


def _merged_for(wanted: SketchFold, groups: Groups) -> Groups:
    """Merge finer groups into those that a fold would make."""
    if wanted.only_labels is not None:
        groups = groups.where(wanted.only_labels.find(groups.keys.labels) >= 0)
    window, keys = wanted.group_by.window, groups.keys
    columns = [keys.map_windows(window.start)] if window else []
    columns += keys.labels.columns if wanted.group_by.by else []
    if not (columns or groups):
        return Groups.blank(KeyColumns(1), [each.prototype for each in wanted.collectors])
    return groups.regrouped(KeyColumns(len(groups), columns))
