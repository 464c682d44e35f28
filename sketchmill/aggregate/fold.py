"""This fold turns a task's batches into columns of sketches, and merges the results of tasks.

Beyond a task, what happens to a group depends on that group alone, so groups can be merged in any
number of shards.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from sketches import Sketch
from sketches._core.groups.grouping import Grouping
from sketches._core.sketch_columns.column import SketchColumn
from sketchmill.aggregate.grouping import GroupBy
from sketchmill.aggregate.groups import GroupMerger, Groups, OpenGroup
from sketchmill.aggregate.keys import GroupKey, KeyColumns, KeyIndex
from sketchmill.datasets.base import Dataset
from sketchmill.errors import UsageError, param
from sketchmill.options import DEFAULT_MAX_GROUPS
from sketchmill.readers.batch import Batch, ColumnSpec, coalesce_batches

# With one more chunk, this stays within the step of 65,536 rows in which sketches work.
_BATCH_ROWS = 45_000
# Each large group of a batch costs some Python; much larger batches no longer fit the cache.
_BATCH_ROWS_OF_GROUPS = 110_000
_MIN_LARGE_GROUP = 1024
_BUFFER_BYTES = 64 << 20


class Collector(Protocol):
    """A Collector is anything that keeps one sketch for each group."""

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

    @property
    def groups(self) -> Groups:
        """The merged groups."""
        return self.merger.merged()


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

    @property
    def specs(self) -> tuple[ColumnSpec, ...]:
        """The columns that the collectors and the grouping read."""
        own = [spec for each in self.collectors for spec in each.specs]
        return tuple(dict.fromkeys([*own, *self.group_by.specs]))

    @property
    def has_keys(self) -> bool:
        """Whether there is a window or a field to group by."""
        return bool(self.group_by)

    def over(self, dataset: Dataset) -> Groups:
        """Make one pass over a dataset, and return every group, in the order of the keys."""
        return Groups.concat(dataset.fold_by_key(self, lambda partial: partial.groups)).in_order()

    def fold(self, batches: Iterable[Batch], task_number: int) -> Partial:
        """Return the partial result of one task."""
        task = _Task(self, self.run_number << 32 | task_number)
        if self.group_by:
            for batch in coalesce_batches(batches, _BATCH_ROWS_OF_GROUPS):
                task.add(batch)
        else:
            task.add_ungrouped(coalesce_batches(batches, _BATCH_ROWS))
        return self.flush(task.finish())

    def merge(self, partial: Partial, later: Partial) -> Partial:
        """Add the groups of a later partial result, which may wait until the next flush."""
        partial.merger.add(later.groups)
        self.check_size(len(partial.merger.parts[0]), partial.shards)
        return partial

    def flush(self, partial: Partial) -> Partial:
        """Merge all groups that wait in a partial result."""
        self.check_size(len(partial.groups), partial.shards)
        return partial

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


class _Task:
    """A _Task builds the sketches of one task's groups.

    A group that has many records in a batch keeps single sketches open, which take them while they
    are in the CPU cache. All other records are buffered, and then sketched as whole columns.
    """

    def __init__(self, fold: SketchFold, stream: int) -> None:
        self._fold, self._stream = fold, stream
        self._open: dict[GroupKey, OpenGroup] = {}
        self._buffered: list[Batch] = []
        self._partial = Partial(GroupMerger())

    def add_ungrouped(self, batches: Iterable[Batch]) -> None:
        group = self._open_group(())
        for batch in batches:
            group.count += batch.size
            for sketch, collector in zip(group.sketches, self._fold.collectors, strict=True):
                with refusing_values():
                    sketch.update_many(*collector.columns(batch))

    def add(self, batch: Batch) -> None:
        group_by, only = self._fold.group_by, self._fold.only
        if only is not None:
            batch = batch.take(np.flatnonzero(only.find(group_by.keys_of(batch)) >= 0))
        keys = group_by.keys_of(batch)
        numbers, count = keys.numbered()
        sizes = np.bincount(numbers, minlength=count)
        large, small = Grouping.of_chosen(numbers, sizes, sizes >= _MIN_LARGE_GROUP)
        self._add_to_open(batch, keys, large)
        if len(small):
            self._buffered.append(batch.take(small) if len(large.order) else batch)
        if sum(each.byte_size for each in self._buffered) > _BUFFER_BYTES:
            self._flush()

    def finish(self) -> Partial:
        self._flush()
        prototypes = [each.prototype for each in self._fold.collectors]
        self._partial.merger.add(Groups.of(self._open_keys(), prototypes, [*self._open.values()]))
        return self._partial

    def _flush(self) -> None:
        if not self._buffered:
            return
        batch, self._buffered = Batch.concat(self._buffered), []
        keys = self._fold.group_by.keys_of(batch)
        grouping = keys.grouping()
        is_open = KeyIndex(self._open_keys()).find(keys.at(grouping.first_rows)) >= 0
        self._add_to_open(batch, keys, grouping.where(is_open))
        grouping = grouping.where(~is_open)
        self._fold.check_size(len(grouping.sizes))
        with refusing_values():
            sketches = [
                SketchColumn.build(each.prototype, grouping, *each.columns(batch), self._stream)
                for each in self._fold.collectors
            ]
        self._partial.merger.add(Groups(keys.at(grouping.first_rows), grouping.sizes, sketches))
        self._fold.check_size(len(self._partial.merger.parts[0]))
        # Later sketches of the same groups must draw other random numbers.
        self._stream += 1 << 52

    def _add_to_open(self, batch: Batch, keys: KeyColumns, grouping: Grouping) -> None:
        if not len(grouping.order):
            return
        groups = list(map(self._open_group, keys.at(grouping.first_rows).as_keys()))
        for group, size in zip(groups, grouping.sizes.tolist(), strict=True):
            group.count += size
        self._fold.check_size(len(self._open))
        for index, collector in enumerate(self._fold.collectors):
            sketches = [group.sketches[index] for group in groups]
            with refusing_values():
                grouping.update(sketches, *collector.columns(batch))

    def _open_group(self, key: GroupKey) -> OpenGroup:
        if key not in self._open:
            sketches = [each.prototype.spawn(self._stream) for each in self._fold.collectors]
            self._open[key] = OpenGroup(0, sketches)
        return self._open[key]

    def _open_keys(self) -> KeyColumns:
        return self._fold.group_by.as_columns(list(self._open))


@contextmanager
def refusing_values() -> Iterator[None]:
    """Turn a sketch's complaint about a value into a UsageError."""
    try:
        yield
    except ValueError as error:
        raise UsageError(str(error)) from error
