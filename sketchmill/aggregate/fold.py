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
from sketches._core.sketch_columns.column import SketchColumn
from sketchmill.aggregate.group_buffer import GroupBuffer
from sketchmill.aggregate.grouping import GroupBy
from sketchmill.aggregate.groups import GroupMerger, Groups, OpenGroup
from sketchmill.aggregate.keys import KeyColumns, KeyIndex
from sketchmill.errors import UsageError, param
from sketchmill.input.batch import Batch, ColumnSpec, coalesce_batches
from sketchmill.input.datasets.base import Scan
from sketchmill.options import DEFAULT_MAX_GROUPS

# With one more chunk, this stays within the step of 65,536 rows in which sketches work.
_BATCH_ROWS = 45_000
# Sorting a batch by group costs some Python, which the batches of small files would not repay.
_MIN_SORTED_ROWS = 8192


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
        return tuple(dict.fromkeys([*self._value_specs, *self.group_by.specs]))

    @property
    def has_keys(self) -> bool:
        """Whether there is a window or a field to group by."""
        return bool(self.group_by)

    def over(self, scan: Scan) -> Groups:
        """Make one pass over a dataset, and return every group, in the order of the keys."""
        return Groups.concat(scan.fold_by_key(self, lambda partial: partial.groups)).in_order()

    def fold(self, batches: Iterable[Batch], task_number: int) -> Partial:
        """Return the partial result of one task."""
        stream = self.run_number << 32 | task_number
        partial = Partial(GroupMerger())
        if not self.group_by:
            partial.merger.add(self._sketch_whole(batches, stream))
            return partial
        for buffer in self._buffers(batches):
            partial.merger.add(self._sketch_groups(buffer, stream))
            self.check_size(len(partial.merger.parts[0]))
            # Later sketches of the same groups must draw other random numbers.
            stream += 1 << 52
        prototypes = [each.prototype for each in self.collectors]
        partial.merger.add(Groups.blank(self.group_by.as_columns([]), prototypes))
        return self.flush(partial)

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

    @property
    def _value_specs(self) -> list[ColumnSpec]:
        return list(dict.fromkeys(spec for each in self.collectors for spec in each.specs))

    def _sketch_whole(self, batches: Iterable[Batch], stream: int) -> Groups:
        prototypes = [each.prototype for each in self.collectors]
        group = OpenGroup(0, [prototype.spawn(stream) for prototype in prototypes])
        for batch in coalesce_batches(batches, _BATCH_ROWS):
            group.count += batch.size
            for sketch, collector in zip(group.sketches, self.collectors, strict=True):
                with refusing_values():
                    sketch.update_many(*collector.columns(batch))
        return Groups.of(KeyColumns(1), prototypes, [group])

    def _buffers(self, batches: Iterable[Batch]) -> Iterator[GroupBuffer]:
        """Yield buffers that are full, and then the last one unless it is empty."""
        buffer = GroupBuffer(self._value_specs)
        for batch in coalesce_batches(batches, _MIN_SORTED_ROWS):
            if self.only is not None:
                batch = batch.take(
                    np.flatnonzero(self.only.find(self.group_by.keys_of(batch)) >= 0)
                )
            if not batch.size:
                continue
            if not buffer.has_room_for(batch):
                yield buffer
                buffer.clear()
            buffer.add(batch, self.group_by.keys_of(batch))
        if buffer.size:
            yield buffer
            buffer.clear()

    def _sketch_groups(self, buffer: GroupBuffer, stream: int) -> Groups:
        keys, grouping, batch = buffer.contents()
        self.check_size(keys.size)
        with refusing_values():
            sketches = [
                SketchColumn.build(each.prototype, grouping, *each.columns(batch), stream)
                for each in self.collectors
            ]
        return Groups(keys, grouping.sizes, sketches)


@contextmanager
def refusing_values() -> Iterator[None]:
    """Turn a sketch's complaint about a value into a UsageError."""
    try:
        yield
    except ValueError as error:
        raise UsageError(str(error)) from error
