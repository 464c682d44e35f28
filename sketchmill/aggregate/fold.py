"""This fold turns a task's batches into columns of sketches, and merges the results of tasks.

Beyond a task, what happens to a group depends on that group alone, so groups can be merged in any
number of shards.
"""

import functools
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from sketches import Sketch
from sketches._core.columns.buffers import buffer_of, present_in, to_arrow
from sketches._core.columns.spans import Spans, binary_column
from sketches._core.grouping import Grouping
from sketches._core.jit.compiled import Bytes, Flags, Integers, kernel
from sketches._core.jit.intrinsics import VECTOR_BYTES, copy_bytes
from sketches._core.sketch_columns.column import SketchColumn, ignores_order
from sketches._core.sketch_columns.lists import edges_of, members_of
from sketchmill.aggregate.groups import GroupBy, GroupMerger, Groups, OpenGroup
from sketchmill.aggregate.keys import KeyColumns, KeyIndex
from sketchmill.aggregate.windows import Window
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, param
from sketchmill.input.batch import TIME, Batch, ColumnSpec, ColumnType, coalesce_batches
from sketchmill.input.datasets.base import Scan
from sketchmill.input.values.calendar import NO_TIME
from sketchmill.options import DEFAULT_MAX_GROUPS

_ONE_IF_KEPT = np.array([np.nan, 1.0])
# With one more chunk, this stays within the step of 65,536 rows in which sketches work.
_BATCH_ROWS = 45_000
# Sorting a batch by group costs some Python, which the batches of small files would not repay.
_MIN_SORTED_ROWS = 8192
_MAX_RUNS_PER_ROW = 0.4
# This lies between the random streams of two groups, and leaves room for the numbers of tasks.
_STREAM_STEP = 0x9E377 << 20
# Arrays are allocated this large at once. Only the pages that are filled take memory.
_MAX_ROWS = 1 << 20
_MAX_TEXT_BYTES = _MAX_BYTES = 64 << 20


def passing(batch: Batch, tests: Sequence[ColumnSpec]) -> Flags:
    """Tell which records of a batch pass all of one or more tests."""
    flags: Flags = functools.reduce(np.logical_and, (batch.columns[spec] for spec in tests))
    return flags


def filtered(
    values: Any, weights: Any, batch: Batch, tests: Sequence[ColumnSpec]
) -> tuple[Any, Any]:
    """Return values and weights of a batch, which are missing where a record fails a test.

    Sketches skip missing values, so neither the exact passes nor a store need a path for filters.
    """
    if not tests:
        return values, weights
    kept = passing(batch, tests)
    return _masked(values, kept), None if weights is None else _masked(weights, kept)


def _masked(column: Any, kept: Flags) -> Any:
    if isinstance(column, np.ndarray):
        # A product has no branch to mispredict, unlike np.where.
        return column * _ONE_IF_KEPT.take(kept.view(np.uint8))
    # Only the bitmap of nulls is new. The text is shared with the other measures.
    if (present := present_in(column)) is not None:
        kept = kept & present
    bits = np.packbits(np.concatenate((np.zeros(column.offset, bool), kept)), bitorder="little")
    buffers = [pa.py_buffer(bits), *column.buffers()[1:]]
    return pa.Array.from_buffers(column.type, len(column), buffers, offset=column.offset)


class Collector(Protocol):
    """A Collector is anything that keeps one sketch for each group.

    It may also have `tests`, whose passing records are then counted, and `is_panel`, which makes
    its columns optional.
    """

    @property
    def specs(self) -> list[ColumnSpec]:
        """The columns that it reads."""

    @property
    def prototype(self) -> Sketch:
        """An empty sketch, from which that of each group is spawned."""

    def columns(self, batch: Batch) -> tuple[Any, Any]:
        """Return the values of a batch, and their weights or None."""


@dataclass
class Partial:
    """A Partial result has the groups of some neighbouring tasks."""

    merger: GroupMerger
    shards: int = 1
    """The number of shards; this partial result holds one of them."""
    is_coarse: bool = False
    """This is True once a task has used the longer windows of a Coarsening."""

    @property
    def groups(self) -> Groups:
        """The merged groups."""
        return self.merger.merged()


class Coarsening(NamedTuple):
    """A Coarsening bounds the number of short windows, when the input's span is not known."""

    window: Window
    span: int
    """The longer `window` takes over once its first and last start are this far apart."""
    tasks: int = 1
    """A task supposes that this many tasks follow one another in time, each as long as itself."""

    def applies(self, first: int, last: int) -> bool:
        """Tell whether records from one time to another go into the longer windows."""
        return self.window.start(last) - self.window.start(first) >= self.span

    def is_likely(self, first: int, last: int) -> bool:
        """Guess whether the longer windows will apply, from the first and last time of one task."""
        clearly = 2 * max(self.span, self.window.length)
        return self.applies(first, last) or (last - first) * self.tasks >= clearly


@dataclass(frozen=True)
class SketchFold:
    """A SketchFold is the KeyedFold that keeps a sketch of each collector for each group."""

    collectors: Sequence[Collector]
    group_by: GroupBy = field(default_factory=GroupBy)
    max_groups: int = DEFAULT_MAX_GROUPS
    run_number: int = 0
    """This number keeps the random draws of a store's runs independent."""
    only: KeyIndex | None = None
    """If there is an index, the records of all other groups are left out."""
    salt: int = 0
    """Unless this is 0, each group draws random numbers of its own, so that samples can merge."""
    only_labels: KeyIndex | None = None
    """This is like `only`, but its keys have no window, so all windows of those groups stay."""
    coarsening: Coarsening | None = None

    @property
    def specs(self) -> tuple[ColumnSpec, ...]:
        """The columns that the collectors and the grouping read."""
        return tuple(dict.fromkeys([*_specs_of(self.collectors), *self.group_by.specs]))

    @property
    def optional_specs(self) -> frozenset[ColumnSpec]:
        """The columns that only panels read, which an input need not have."""
        measures = [each for each in self.collectors if not getattr(each, "is_panel", False)]
        return frozenset(self.specs).difference(_specs_of(measures), self.group_by.specs)

    @property
    def shares_random_draws(self) -> bool:
        """Whether the sketches of different groups draw the same numbers, and must not merge."""
        is_random = (type(each.prototype).spawn is not Sketch.spawn for each in self.collectors)
        return not self.salt and any(is_random)

    @property
    def ignores_order(self) -> bool:
        """Whether all sketches depend only on their values, and not on the order of any work."""
        return all(ignores_order(each.prototype) for each in self.collectors)

    @property
    def has_keys(self) -> bool:
        """Whether there is a window or a field to group by."""
        return bool(self.group_by)

    def over(self, scan: Scan) -> Groups:
        """Make one pass over a dataset, and return every group, in the order of the keys."""
        return Groups.concat(scan.fold_by_key(self, lambda partial: partial.groups)).in_order()

    def fold(self, batches: Iterable[Batch], task_number: int) -> Partial:
        """Return the partial result of one task."""
        sketcher = self.start(task_number)
        for batch in coalesce_batches(batches, _MIN_SORTED_ROWS if self.group_by else _BATCH_ROWS):
            sketcher.add(batch)
        return sketcher.finish()

    def start(self, task_number: int) -> "_WholeSketcher | _GroupSketcher":
        """Return what takes the batches of one task, for a caller that feeds several folds."""
        stream = (self.run_number << 32 | task_number) ^ self.salt
        return _GroupSketcher(self, stream) if self.group_by else _WholeSketcher(self, stream)

    def merge(self, partial: Partial, later: Partial) -> Partial:
        """Add the groups of a later partial result, which may wait until the next flush."""
        partial.merger.add(later.groups)
        partial.is_coarse |= later.is_coarse
        self.check_size(len(partial.merger.parts[0]), partial.shards)
        return partial

    def flush(self, partial: Partial) -> Partial:
        """Merge all groups that wait in a partial result."""
        partial.merger = GroupMerger([self.coarsened(partial.groups)])
        self.check_size(len(partial.groups), partial.shards)
        return partial

    def coarsened(self, groups: Groups) -> Groups:
        """Return some groups in the longer windows of `coarsening`, if they span enough time."""
        if self.coarsening and groups and self.coarsening.applies(*groups.span):
            return groups.in_windows(self.coarsening.window)
        return groups

    def has_guessed_wrongly(self, partial: Partial) -> bool:
        """Tell whether a task has used the longer windows, although the whole input is short."""
        if not (self.coarsening and partial.is_coarse):
            return False
        return not self.coarsening.applies(*partial.groups.span)

    def count_keys(self, partial: Partial) -> int:
        """Return the number of groups in a partial result."""
        return len(partial.groups)

    def split(self, partial: Partial, count: int) -> Iterator[tuple[int, Partial]]:
        """Divide the groups by a hash of their key, and yield the shards that are not empty."""
        for shard, groups in partial.groups.shards(count):
            yield shard, Partial(GroupMerger([groups]), count)

    def check_size(self, count: int, shards: int = 1) -> None:
        """Raise a UsageError if one of `shards` shards shows that there are too many groups."""
        # The odds that chance gives a shard this much more than its share are below 1e-100.
        if count > min(self.max_groups, 2 * self.max_groups // shards + 1000):
            raise UsageError(
                f"{param('by')} and {param('window')} make more than {self.max_groups:,} groups; "
                "use a coarser window or fewer fields, rank the keys with top instead, or raise "
                f"{param('max_groups')}"
            )


def _specs_of(collectors: Iterable[Collector]) -> list[ColumnSpec]:
    return list(dict.fromkeys(spec for each in collectors for spec in each.specs))


def _count_passing(
    collectors: Sequence[Collector], batch: Batch, count: Callable[[Flags], Integers]
) -> dict[int, Integers]:
    """Count the records that pass the filter of each collector that has one, by its index."""
    filters = [tuple(getattr(each, "tests", ())) for each in collectors]
    counts = {tests: count(passing(batch, tests)) for tests in set(filters) if tests}
    return {index: counts[tests] for index, tests in enumerate(filters) if tests}


class _WholeSketcher:
    """A _WholeSketcher adds the batches of a task without groups straight to single sketches."""

    def __init__(self, fold: SketchFold, stream: int) -> None:
        self._collectors = fold.collectors
        self._group = OpenGroup(0, [each.prototype.spawn(stream) for each in fold.collectors])
        self._passing: dict[int, Integers] = {}

    def add(self, batch: Batch) -> None:
        self._group.count += batch.size
        for sketch, collector in zip(self._group.sketches, self._collectors, strict=True):
            with refusing_values():
                sketch.update_many(*collector.columns(batch))
        counts = _count_passing(self._collectors, batch, lambda f: np.array([np.count_nonzero(f)]))
        self._passing = {key: each + self._passing.get(key, 0) for key, each in counts.items()}

    def finish(self) -> Partial:
        prototypes = [each.prototype for each in self._collectors]
        groups = Groups.of(KeyColumns(1), prototypes, [self._group])
        return Partial(GroupMerger([replace(groups, passing=self._passing)]))


class _GroupSketcher:
    """A _GroupSketcher buffers the batches of a task, and sketches each group of a full buffer."""

    def __init__(self, fold: SketchFold, stream: int) -> None:
        self._fold, self._stream, self._group_by = fold, stream, fold.group_by
        self._buffer = GroupBuffer(_specs_of(fold.collectors), fold.ignores_order)
        self._partial = Partial(GroupMerger())
        self._span: list[int] = []

    def add(self, batch: Batch) -> None:
        if not (batch := self._wanted(batch)).size:
            return
        if not self._buffer.has_room_for(batch):
            # The sizes of the parts decide when they merge, on which some sketches depend.
            self._sketch_buffer(may_defer=self._fold.ignores_order)
        self._buffer.add(batch, self._group_by.keys_of(batch))

    def finish(self) -> Partial:
        if self._buffer.size:
            self._sketch_buffer(may_defer=True)
        prototypes = [each.prototype for each in self._fold.collectors]
        self._partial.merger.add(Groups.blank(self._group_by.as_columns([]), prototypes))
        return self._fold.flush(self._partial)

    def _wanted(self, batch: Batch) -> Batch:
        only, labels, group_by = self._fold.only, self._fold.only_labels, self._group_by
        # The reader has rejected the records without a time, unless the time is optional.
        if group_by.window and not (has_time := batch.columns[TIME] != NO_TIME).all():
            batch = batch.take(np.flatnonzero(has_time))
        for index, keys in (only, group_by), (labels, GroupBy(None, group_by.by)):
            if index is not None and batch.size:
                batch = batch.take(np.flatnonzero(index.find(keys.keys_of(batch)) >= 0))
        return batch

    def _coarsened(self, keys: KeyColumns) -> KeyColumns:
        if coarsening := self._fold.coarsening:
            seen = [*self._span, int(keys.windows.min()), int(keys.windows.max())]
            self._span = [min(seen), max(seen)]
            if coarsening.is_likely(*self._span):
                self._partial.is_coarse = True
                return keys.with_windows(coarsening.window.starts(keys.windows))
        return keys

    def _sketch_buffer(self, may_defer: bool) -> None:
        fold, merger = self._fold, self._partial.merger
        keys, grouping, batch = self._buffer.contents(self._coarsened)
        fold.check_size(keys.size)
        streams = self._stream + (np.arange(keys.size) * _STREAM_STEP if fold.salt else 0)
        with refusing_values():
            sketches = [
                SketchColumn.build(
                    each.prototype, grouping, *each.columns(batch), streams, may_defer
                )
                for each in fold.collectors
            ]

        def count(flags: Flags) -> Integers:
            return np.add.reduceat(flags.take(grouping.order), grouping.edges[:-1], dtype=np.int64)

        passed = _count_passing(fold.collectors, batch, count)
        merger.add(Groups(keys, grouping.sizes, sketches, passing=passed))
        fold.check_size(len(merger.parts[0]))
        self._buffer.clear()
        # Later sketches of the same groups must draw other random numbers.
        self._stream += 1 << 52


@contextmanager
def refusing_values() -> Iterator[None]:
    """Turn a sketch's complaint about a value into a UsageError."""
    try:
        yield
    except ValueError as error:
        raise UsageError(str(error)) from error


class _SpareArrays(threading.local):
    """Each thread reuses its arrays, because the system would have to clear fresh memory."""

    def __init__(self) -> None:
        self.by_shape: dict[tuple[int, np.dtype[Any]], list[Any]] = defaultdict(list)

    def take(self, size: int, dtype: Any) -> Any:
        """Return an array whose contents are arbitrary."""
        spare = self.by_shape.get((size, np.dtype(dtype)))
        return spare.pop() if spare else np.empty(size, dtype)


_SPARE = _SpareArrays()


class GroupBuffer:
    """A GroupBuffer holds some columns of consecutive batches, and the key of each run.

    Each group is then sketched in one go. Each batch is sorted by group while it is in the CPU
    cache, so the records of a group lie in runs, which are read much faster than scattered ones.

    With `may_skip_sorting`, each row is a run of its own if the first batch has too many groups to
    repay sorting. That changes when the buffer is full, and the order of its groups.
    """

    def __init__(self, specs: Sequence[ColumnSpec], may_skip_sorting: bool = False) -> None:
        self.size = 0
        self._specs, self._may_skip_sorting, self._sorts = specs, may_skip_sorting, True
        self._values: dict[ColumnSpec, Any] = {}
        """These are the numbers of each column, the offsets of its text, or its Arrow arrays."""
        self._texts: dict[ColumnSpec, Bytes] = {}
        self._present: dict[ColumnSpec, Flags] = {}
        """These flags tell null from a table's empty string, once a column of text has a null."""
        self._twins: dict[ColumnSpec, ColumnSpec] = {}
        self._run_keys: list[KeyColumns] = []
        self._run_sizes: list[Integers] = []
        self._bytes = 0

    def has_room_for(self, batch: Batch) -> bool:
        """Tell whether a batch can be added. An empty buffer takes a batch of any size."""
        return not self.size or (
            self.size + batch.size <= _MAX_ROWS
            and self._bytes < _MAX_BYTES
            and all(
                self._values[spec][self.size] + _text_bytes(batch.columns[spec]) <= len(text)
                for spec, text in self._texts.items()
            )
        )

    def add(self, batch: Batch, keys: KeyColumns) -> None:
        """Copy the records of a batch, which have these keys."""
        if not self.size:
            self._allocate(batch)
        if self._sorts:
            runs = Grouping.of(*keys.numbered()).without_empty()
            order, run_keys = runs.order, keys.at(runs.first_rows)
            if self._may_skip_sorting and not self.size:
                self._sorts = run_keys.size <= _MAX_RUNS_PER_ROW * batch.size
        if self._sorts:
            self._run_sizes.append(runs.sizes)
        else:
            order, run_keys = np.arange(batch.size), keys
        start, end = self.size, self.size + batch.size
        for spec, values in self._values.items():
            if spec.type is ColumnType.TEXT:
                texts = Spans.view_of(batch.columns[spec])
                _append_rows(*texts, order, self._texts[spec], values[start:])
                self._bytes += int(values[end] - values[start])
                if (present := present_in(batch.columns[spec])) is not None:
                    if spec not in self._present:
                        self._present[spec] = np.ones(len(values), bool)
                    present.take(order, out=self._present[spec][start:end], mode="clip")
            elif spec.type is ColumnType.ARROW:
                values.append(batch.columns[spec].take(to_arrow(order)))
                self._bytes += values[-1].nbytes
            else:
                # In its default mode, `take` would write to a temporary array first.
                batch.columns[spec].take(order, out=values[start:end], mode="clip")
        self._run_keys.append(run_keys)
        self._bytes += 8 * batch.size * len(self._values) + run_keys.byte_size
        self.size = end

    def contents(
        self, change_keys: Callable[[KeyColumns], KeyColumns]
    ) -> tuple[KeyColumns, Grouping, Batch]:
        """Return the distinct keys once they are changed, the rows of each, and all rows.

        The rows that were added under one key keep their order.
        """
        keys = change_keys(KeyColumns.concat(self._run_keys))
        if self._sorts:
            runs = keys.grouping()
            rows = members_of(edges_of(np.concatenate(self._run_sizes)), runs.order)
            grouping = Grouping(*rows.chained(runs.edges))
        else:
            grouping = runs = Grouping.of(*keys.numbered()).without_empty()
        columns = {spec: self._column(spec) for spec in self._values}
        columns |= {spec: columns[twin] for spec, twin in self._twins.items()}
        return keys.at(runs.first_rows), grouping, Batch(self.size, columns)

    def clear(self) -> None:
        """Forget all records. What `contents` has returned must not be used afterwards."""
        for array in [*self._values.values(), *self._texts.values()]:
            if isinstance(array, np.ndarray) and len(array) in (_MAX_ROWS + 1, _MAX_TEXT_BYTES):
                _SPARE.by_shape[len(array), array.dtype].append(array)
        self.size = self._bytes = 0
        self._values, self._texts, self._run_keys, self._run_sizes = {}, {}, [], []
        self._present, self._twins = {}, {}

    def _allocate(self, batch: Batch) -> None:
        rows = max(batch.size, _MAX_ROWS)
        self._twins = {spec: twin for spec, twin in batch.twins.items() if twin in self._specs}
        for spec in (each for each in self._specs if each not in self._twins):
            column = batch.columns[spec]
            if spec.type is ColumnType.TEXT:
                self._values[spec] = _SPARE.take(rows + 1, np.int64)
                self._values[spec][0] = 0
                self._texts[spec] = _SPARE.take(max(_text_bytes(column), _MAX_TEXT_BYTES), np.uint8)
            elif spec.type is ColumnType.ARROW:
                self._values[spec] = []
            else:
                self._values[spec] = _SPARE.take(rows + 1, column.dtype)

    def _column(self, spec: ColumnSpec) -> Any:
        if spec.type is ColumnType.ARROW:
            return pa.chunked_array(self._values[spec])
        if spec.type is not ColumnType.TEXT:
            return self._values[spec][: self.size]
        present = self._present[spec][: self.size] if spec in self._present else None
        texts = binary_column(self._texts[spec], self._values[spec][: self.size + 1], present)
        return texts.view(pa.large_string())


def _text_bytes(column: pa.Array) -> int:
    """Return the room that the text of a column needs, with that for copying whole vectors."""
    offsets = buffer_of(column, 1, np.int64)[column.offset :]
    return int(offsets[len(column)] - offsets[0]) + VECTOR_BYTES


@kernel
def _append_rows(
    source: Bytes,
    starts: Integers,
    ends: Integers,
    rows: Integers,
    target: Bytes,
    offsets: Integers,
) -> None:
    used = offsets[0]
    for index in range(np.uint64(len(rows))):
        row = np.uint64(rows[index])
        length = ends[row] - starts[row]
        copy_bytes(source, starts[row], length, target, used)
        used += length
        offsets[index + np.uint64(1)] = used
