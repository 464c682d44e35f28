"""The fold of a task's batches into sketches, and the merge of two folds.

Both engines run these two functions and nothing else, which is why they give the same answers.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import numpy as np

from jobs.engine.groups import GroupKey, Partitioning, in_order
from jobs.engine.windows import Window
from jobs.errors import RefusalError
from jobs.inputs.batch import Batch, Need, in_larger_batches
from sketches import Sketch
from sketches.grouping import Grouping

DEFAULT_GROUP_LIMIT = 500_000
# With one more chunk, this stays within the step of 65,536 rows in which sketches work.
_BATCH_ROWS = 45_000
# Each group of a batch costs some microseconds of Python, so many groups take larger batches.
_ROWS_FOR_EACH_GROUP = 64


class Collector(Protocol):
    """Something that keeps one sketch for each group."""

    @property
    def needs(self) -> list[Need]: ...

    def columns(self, batch: Batch) -> tuple[Any, Any]:
        """The values, and their weights or None."""

    def new_sketch(self, key: GroupKey, task_number: int) -> Sketch: ...


@dataclass(slots=True)
class Group:
    count: int
    sketches: list[Sketch]

    def only(self, places: Iterable[int]) -> "Group":
        return Group(self.count, [self.sketches[place] for place in places])

    def merge(self, other: Self) -> Self:
        self.count += other.count
        for sketch, theirs in zip(self.sketches, other.sketches, strict=True):
            sketch.merge(theirs)
        return self


Groups = dict[GroupKey, Group]


def regrouped(
    sources: Iterable[Groups], new_key: Callable[[GroupKey], GroupKey | None] = tuple
) -> Groups:
    """Groups merged under new keys, or dropped where that is None. The sources stay as they are."""
    merged: Groups = {}
    for groups in sources:
        for key in sorted(groups, key=in_order):
            group, target = groups[key], new_key(key)
            if target is not None:
                if target not in merged:
                    merged[target] = Group(0, [sketch.spawn() for sketch in group.sketches])
                merged[target].merge(group)
    return merged


def in_windows(groups: Groups, window: Window) -> Groups:
    """Groups that have windows, merged into longer ones."""
    start_of = functools.cache(window.start)
    return regrouped([groups], lambda key: (start_of(key[0]), *key[1:]))


@dataclass(frozen=True)
class SketchFold:
    collectors: Sequence[Collector]
    partitioning: Partitioning = field(default_factory=Partitioning)
    group_limit: int = DEFAULT_GROUP_LIMIT
    run_number: int = 0
    """Keeps the random draws of a store's runs apart."""

    @property
    def needs(self) -> tuple[Need, ...]:
        own = [need for each in self.collectors for need in each.needs]
        return tuple(dict.fromkeys([*own, *self.partitioning.needs]))

    def fold(self, batches: Iterable[Batch], task_number: int) -> Groups:
        groups: Groups = {}
        if not self.partitioning:
            groups[()] = self.new_group((), task_number)
        for batch in in_larger_batches(
            batches, lambda: max(_BATCH_ROWS, _ROWS_FOR_EACH_GROUP * len(groups))
        ):
            try:
                self._add(groups, batch, task_number)
            except ValueError as error:  # A value that a sketch does not take.
                raise RefusalError(str(error)) from error
        return groups

    def merge(self, groups: Groups, later: Groups) -> Groups:
        for key, group in later.items():
            groups[key] = groups[key].merge(group) if key in groups else group
        self._check_size(len(groups))
        return groups

    def new_group(self, key: GroupKey, task_number: int) -> Group:
        stream = self.run_number << 32 | task_number
        return Group(0, [each.new_sketch(key, stream) for each in self.collectors])

    def _add(self, groups: Groups, batch: Batch, task_number: int) -> None:
        grouping, keys, counts = None, list[GroupKey]([()]), [batch.size]
        if self.partitioning:
            numbers, keys = self.partitioning.groups_of(batch)
            grouping = Grouping.of(numbers, len(keys))
            used = np.flatnonzero(np.diff(grouping.edges))
            grouping = Grouping(grouping.order, np.append(grouping.edges[used], batch.size))
            keys, counts = (
                [keys[place] for place in used.tolist()],
                np.diff(grouping.edges).tolist(),
            )
            self._check_size(len(groups) + sum(key not in groups for key in keys))
        members = []
        for key, count in zip(keys, counts, strict=True):
            if key not in groups:
                groups[key] = self.new_group(key, task_number)
            members.append(groups[key])
            members[-1].count += count
        for place, collector in enumerate(self.collectors):
            sketches = [member.sketches[place] for member in members]
            column, weights = collector.columns(batch)
            if grouping is None or len(sketches) == 1:
                sketches[0].update_many(column, weights)
            else:
                grouping.update(sketches, column, weights)

    def _check_size(self, count: int) -> None:
        if count > self.group_limit:
            raise RefusalError(
                f"--by and --window make more than {self.group_limit:,} groups; use a coarser "
                "window or fewer fields, rank the keys with top instead, or raise --max-groups"
            )
