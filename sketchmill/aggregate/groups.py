"""This module divides records into groups, and holds and merges their sketches in columns."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import field, replace
from typing import Self

import numpy as np

from sketches import Sketch
from sketches._core.jit.compiled import Flags, Integers
from sketches._core.merge_tree import merge_in_blocks
from sketches._core.sketch_columns.column import SketchColumn
from sketches._core.sketch_columns.lists import edges_of
from sketchmill.aggregate.keys import GroupKey, KeyColumns
from sketchmill.aggregate.windows import Window
from sketchmill.classes import dataclass
from sketchmill.input.batch import TIME, Batch, ColumnSpec, ColumnType, take_rows
from sketchmill.input.values.text import labels_of, text_array
from sketchmill.options import Names, as_fields
from sketchmill.threads import side_by_side
from sketchmill.writers.measure_rows import GroupLabels

_PENDING_BYTES = 128 << 20


@dataclass(frozen=True)
class GroupBy:
    """A GroupBy has the window and the fields that divide records into groups."""

    window: Window | None = None
    by: tuple[str, ...] = ()

    @classmethod
    def parse(cls, by: Names | None, window: str | None, timezone: str) -> "GroupBy":
        """Check the parameters `by` and `window`, and return what they describe."""
        length = None if window is None else Window.parse(window, timezone)
        return cls(length, as_fields("by", by))

    def __bool__(self) -> bool:
        return bool(self.window or self.by)

    @property
    def specs(self) -> list[ColumnSpec]:
        """The columns that the keys are made of."""
        return [TIME] * bool(self.window) + [
            ColumnSpec(field, ColumnType.TEXT) for field in self.by
        ]

    def keys_of(self, batch: Batch) -> KeyColumns:
        """Return the key of each record."""
        columns = [batch.columns[spec] for spec in self.specs]
        if self.window:
            columns[0] = self.window.starts(columns[0])
        return KeyColumns(batch.size, columns)

    def as_columns(self, keys: Sequence[GroupKey]) -> KeyColumns:
        """Convert keys from Python tuples to columns."""
        columns = [
            np.array([key[index] for key in keys], np.int64)
            if spec == TIME
            else labels_of([key[index] for key in keys])
            for index, spec in enumerate(self.specs)
        ]
        return KeyColumns(len(keys), columns)

    def describe(self, keys: KeyColumns) -> GroupLabels:
        """Return the `window` and the `group` that the result rows of each key have."""
        windows = None
        if self.window:
            starts, inverse = np.unique(keys.windows, return_inverse=True)
            windows = take_rows(text_array(list(map(self.window.label, starts.tolist()))), inverse)
        return GroupLabels(keys.size, windows, dict(zip(self.by, keys.labels.columns, strict=True)))


@dataclass
class OpenGroup:
    """An OpenGroup has its number of records, and single sketches that still take more."""

    count: int
    sketches: list[Sketch]

    def merge(self, other: Self) -> Self:
        """Add the records of another group to this one."""
        self.count += other.count
        for sketch, theirs in zip(self.sketches, other.sketches, strict=True):
            sketch.merge(theirs)
        return self


@dataclass(frozen=True)
class Groups:
    """Groups have a key, a number of records, and a serialized sketch of each measure.

    Each of these is a column. Operations return new groups, and change none.
    """

    keys: KeyColumns
    counts: Integers
    sketches: Sequence[SketchColumn] = ()
    unmeasured: Mapping[int, Integers] = field(default_factory=dict)
    """These records were stored before a measure was added to the store, by the measure's index."""
    passing: Mapping[int, Integers] = field(default_factory=dict)
    """These records pass the filter of a measure that has one, by the measure's index."""

    @classmethod
    def of(
        cls, keys: KeyColumns, prototypes: Sequence[Sketch], groups: Sequence[OpenGroup]
    ) -> "Groups":
        """Serialize the sketches of some open groups, one for each key."""
        sketches = [
            SketchColumn.of(prototype, (group.sketches[index] for group in groups))
            for index, prototype in enumerate(prototypes)
        ]
        return cls(keys, np.array([group.count for group in groups], np.int64), sketches)

    @classmethod
    def blank(cls, keys: KeyColumns, prototypes: Sequence[Sketch]) -> "Groups":
        """Return a group without records for each key."""
        sketches = [SketchColumn.blank(prototype, keys.size) for prototype in prototypes]
        return cls(keys, np.zeros(keys.size, np.int64), sketches)

    @classmethod
    def concat(cls, parts: Sequence["Groups"]) -> "Groups":
        """Return the groups of one or more parts, one part after the other."""
        if len(parts) == 1:
            return parts[0]
        added = {index for part in parts for index in part.unmeasured}
        filtered = {index for part in parts for index in part.passing}
        return cls(
            KeyColumns.concat([part.keys for part in parts]),
            np.concatenate([part.counts for part in parts]),
            list(map(SketchColumn.concat, zip(*(part.sketches for part in parts), strict=True))),
            {i: np.concatenate([part.counts - part.measured(i) for part in parts]) for i in added},
            {i: np.concatenate([part.passed(i) for part in parts]) for i in filtered},
        )

    def __len__(self) -> int:
        return self.keys.size

    @property
    def records(self) -> int:
        """The number of records in all groups."""
        return int(self.counts.sum())

    @property
    def byte_size(self) -> int:
        """The size of the sketches, with a rough allowance for each key."""
        return 64 * len(self) + sum(column.byte_size for column in self.sketches)

    @property
    def span(self) -> tuple[int, int]:
        """The start of the first and of the last window. There must be one."""
        return int(self.keys.windows.min()), int(self.keys.windows.max())

    def measured(self, index: int) -> Integers:
        """Return the number of records that the sketches of one measure cover."""
        return self.counts - self.unmeasured.get(index, 0)

    def passed(self, index: int) -> Integers:
        """Return the number of records that pass the filter of one measure, or a bound on it."""
        return self.passing.get(index, self.counts)

    def lacks(self, index: int) -> Flags:
        """Tell which groups have records, none of which the sketch of one measure covers."""
        return (self.counts > 0) & (self.measured(index) <= 0)

    def only(self, indices: Sequence[int]) -> "Groups":
        """Return the same groups with the sketches of only some measures."""
        unmeasured, passing = (
            {new: known[old] for new, old in enumerate(indices) if old in known}
            for known in (self.unmeasured, self.passing)
        )
        sketches = [self.sketches[index] for index in indices]
        return Groups(self.keys, self.counts, sketches, unmeasured, passing)

    def take(self, rows: Integers) -> "Groups":
        """Return the groups in some rows."""
        if len(rows) == len(self) and np.array_equal(rows, np.arange(len(rows))):
            return self
        sketches = [column.take(rows) for column in self.sketches]
        return self._made_of(self.keys.at(rows), sketches, lambda counts: counts[rows])

    def where(self, kept: Flags) -> "Groups":
        """Return the flagged groups."""
        return self.take(np.flatnonzero(kept))

    def in_order(self) -> "Groups":
        """Sort the groups by key."""
        return self.take(self.keys.sort_order())

    def regrouped(self, keys: KeyColumns) -> "Groups":
        """Give each group a new key, and merge those that share one, in the order of their rows."""
        grouping = keys.grouping()
        if len(grouping.sizes) == len(self):
            return replace(self, keys=keys)

        def sums(counts: Integers) -> Integers:
            return np.diff(edges_of(counts.take(grouping.order)).take(grouping.edges))

        sketches = [column.merged(grouping, side_by_side) for column in self.sketches]
        return self._made_of(keys.at(grouping.first_rows), sketches, sums)

    def in_windows(self, window: Window) -> "Groups":
        """Merge groups that have windows into longer windows."""
        return self.regrouped(self.keys.with_windows(self.keys.map_windows(window.start)))

    def shards(self, count: int) -> Iterator[tuple[int, "Groups"]]:
        """Divide the groups by a hash of their key, and yield the shards that are not empty."""
        shards = self.keys.shards(count)
        for shard in np.flatnonzero(shards.sizes).tolist():
            yield shard, self.take(shards.rows_of(shard))

    def _made_of(
        self,
        keys: KeyColumns,
        sketches: Sequence[SketchColumn],
        recount: Callable[[Integers], Integers],
    ) -> "Groups":
        """Return other groups, each of whose columns of counts is `recount` of one of these."""
        unmeasured, passing = (
            {index: recount(counts) for index, counts in known.items()}
            for known in (self.unmeasured, self.passing)
        )
        return Groups(keys, recount(self.counts), sketches, unmeasured, passing)


class GroupMerger:
    """A GroupMerger merges parts, in each of which a key appears once, from left to right.

    It waits until the parts outweigh what it has merged, so that no sketch is rewritten for every
    part. Up to one block of the merge tree, the result does not depend on when it merges.
    """

    def __init__(self, parts: Iterable[Groups] = ()) -> None:
        self.parts: list[Groups] = []
        for part in parts:
            self.add(part)

    def add(self, part: Groups) -> None:
        """Add the next part."""
        self.parts.append(part)
        pending = sum(each.byte_size for each in self.parts[1:])
        if pending > max(_PENDING_BYTES, 2 * self.parts[0].byte_size):
            self.merged()

    def merged(self) -> Groups:
        """Return the merge of all parts so far, of which there must be one."""
        if len(filled := list(filter(len, self.parts))) > 1:
            groups, self.parts = Groups.concat(filled), []
            filled.clear()  # This frees the parts before the merge needs the memory.
            filled = [groups.regrouped(groups.keys)]
        self.parts = filled or self.parts[:1]
        return self.parts[0]


def merge_groups(parts: Iterable[Groups], count: int) -> Groups:
    """Merge `count` parts, at least one, in the fixed tree. A key appears once in each part."""
    return merge_in_blocks(parts, count, lambda block: GroupMerger(block).merged())
