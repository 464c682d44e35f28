"""This module writes the sketch files of a commit, from stored files and from a run's groups.

A period with many groups is divided into shards by a hash of the labels. Each shard is one task
and one file, so that no process holds all sketches.
"""

import itertools
import math
import pickle
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from sketches._core.groups.grouping import Grouping
from sketches._core.jit.compiled import Integers
from sketchmill.aggregate.groups import Groups, merge_groups
from sketchmill.aggregate.windows import Window
from sketchmill.engines.base import Block, Received
from sketchmill.engines.inline import InlineEngine
from sketchmill.store.data_files import DataFile, NewFile
from sketchmill.store.new_groups import NewGroups, Part
from sketchmill.store.sketch_files import SketchFiles, by_commit

SHARD_BYTES = 64 << 20
# Stored sketches take about this many times their file's size in memory.
_COMPRESSION = 3

_Source: TypeAlias = Part | tuple[int, int, DataFile]
"""This is a staged part, or a stored file with the numbers of its target and of its bundle."""


class Target(NamedTuple):
    """A Target is one period of one level, which gets a file for each of its shards."""

    kind: str
    window: Window | None
    """The rows of the new files have these windows."""
    period: int | None
    files: Sequence[DataFile] = ()
    """These stored files are merged, and then the run's groups that lie in the period."""


def write_targets(
    files: SketchFiles,
    targets: Sequence[Target],
    periods: Mapping[str, Window | None],
    new: NewGroups | None,
) -> list[NewFile]:
    """Write the files of some targets. `periods` has the length of a period in each level."""
    parts = new.parts if new else ()
    sizes = np.array([_COMPRESSION * sum(file.size for file in each.files) for each in targets])
    routes = _Routes(targets, periods, [0] * (len(targets) + 1))
    if new:
        bytes_each = sum(part.byte_size for part in parts) // len(new)
        for number, rows in routes.by_target(new.counted, np.arange(len(new.counted))):
            sizes[number] += bytes_each * len(rows)
    shards = [max(math.ceil(size / SHARD_BYTES), 1) for size in sizes.tolist()]
    routes = _Routes(targets, periods, [0, *itertools.accumulate(shards)])
    in_memory = defaultdict(list)
    for part in parts:
        if isinstance(part.sketches, Groups):
            for task, rows in routes.by_task(part, part.sketches):
                in_memory[task].append((part.sketches, rows))
    rewrite, tasks = _Rewrite(files, routes, in_memory), range(sum(shards))
    sources: list[_Source] = [part for part in parts if isinstance(part.sketches, DataFile)]
    for number, target in enumerate(targets):
        bundles = enumerate(by_commit(target.files) if shards[number] > 1 else ())
        sources += [(number, rank, file) for rank, bundle in bundles for file in bundle]
    with ExitStack() as cleanup:
        engine = (new and new.engine) or InlineEngine(cleanup)
        if sources:
            sent = engine.exchange(rewrite.send, engine.tasks(sources, int(sizes.sum())))
            written = engine.map(rewrite.write, sent.by_key(tasks))
        else:
            written = engine.map(rewrite.write, engine.tasks([iter(()) for _ in tasks]))
    return list(filter(None, written))


@dataclass(frozen=True)
class _Routes:
    """_Routes find the tasks that get a group, which is one in each level."""

    targets: Sequence[Target]
    periods: Mapping[str, Window | None]
    first_tasks: Sequence[int]
    """Target n has the tasks from first_tasks[n] up to first_tasks[n + 1]."""

    def by_target(self, groups: Groups, rows: Integers) -> Iterator[tuple[int, Integers]]:
        """Divide some rows of a run's groups among the targets of each level."""
        numbers = {(each.kind, each.period): number for number, each in enumerate(self.targets)}
        for kind, period in self.periods.items() if len(rows) else ():
            if period is None:
                yield numbers[kind, None], rows
                continue
            starts, inverse = np.unique(groups.keys.map_windows(period.start)[rows], False, True)
            grouping = Grouping.of(inverse, len(starts))
            for index, start in enumerate(starts.tolist()):
                yield numbers[kind, start], rows[grouping.rows_of(index)]

    def by_shard(
        self, target: int, groups: Groups, rows: Integers
    ) -> Iterator[tuple[int, Integers]]:
        """Divide some rows among the tasks of a target."""
        first, end = self.first_tasks[target : target + 2]
        if end - first == 1:
            yield first, rows
            return
        shards = groups.keys.labels.at(rows).shards(end - first)
        for shard in np.flatnonzero(shards.sizes).tolist():
            yield first + shard, rows[shards.rows_of(shard)]

    def by_task(self, part: Part, groups: Groups) -> Iterator[tuple[int, Integers]]:
        """Divide the groups of a part that are to be stored among the tasks of each level."""
        for target, rows in self.by_target(groups, np.flatnonzero(part.kept(groups))):
            yield from self.by_shard(target, groups, rows)


@dataclass(frozen=True)
class _Rewrite:
    """A _Rewrite has the work of the tasks. What only one task needs skips the exchange."""

    files: SketchFiles
    routes: _Routes
    in_memory: Mapping[int, Sequence[tuple[Groups, Integers]]]
    """These are each task's rows of the run's groups that the driver holds."""

    def send(self, _: int, source: _Source) -> Generator[Block, None, None]:
        rank: float = math.inf
        if isinstance(source, Part):
            assert isinstance(source.sketches, DataFile)
            groups = self.files.read(source.sketches)
            routed = self.routes.by_task(source, groups)
        else:
            target, rank, file = source
            groups = self.files.read(file)
            routed = self.routes.by_shard(target, groups, np.arange(len(groups)))
        for task, rows in routed:
            yield Block(task, pickle.dumps((rank, groups.take(rows)), pickle.HIGHEST_PROTOCOL))

    def write(self, task: int, blocks: Iterator[Received]) -> NewFile | None:
        first_tasks = self.routes.first_tasks
        number = int(np.searchsorted(first_tasks, task, "right")) - 1
        target = self.routes.targets[number]
        bundles: dict[float, Iterable[Groups]] = {}
        if first_tasks[number + 1] - first_tasks[number] == 1:
            for rank, bundle in enumerate(by_commit(target.files)):
                bundles[rank] = map(self.files.read, bundle)
        received: dict[float, list[Groups]] = defaultdict(list)
        for groups, rows in self.in_memory.get(task, ()):
            received[math.inf].append(groups.take(rows))
        for rank, groups in (pickle.loads(block.data) for block in blocks):
            received[rank].append(groups)
        if not (bundles := bundles | received):
            return None
        parts = (_in_windows(bundles[rank], target.window) for rank in sorted(bundles))
        with self.files.decoding():
            merged = merge_groups(parts, len(bundles))
        return self.files.write(target.kind, target.period, merged.in_order())


def _in_windows(bundle: Iterable[Groups], window: Window | None) -> Groups:
    """Merge the groups of a bundle into a level's windows, each from its earliest to its latest."""
    groups = Groups.concat(list(bundle))
    if window is None:
        return groups
    return groups.take(np.argsort(groups.keys.windows, kind="stable")).in_windows(window)
