"""This module takes the groups of a run from the pass to the sketch files of a commit.

On Spark, many sketches stay with the executors, which stage them in the store's folder. The driver
gets only the keys, the counts and the answers. A period with many groups is divided into shards by
a hash of the labels. Each shard is one task and one file, so that no process holds all sketches.
"""

import functools
import itertools
import math
import os
import pickle
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import mmh3
import numpy as np

from sketches._core.grouping import Grouping
from sketches._core.jit.compiled import Flags, Integers
from sketchmill.aggregate.answers import GroupAnswers, Summary
from sketchmill.aggregate.fold import Partial, SketchFold
from sketchmill.aggregate.groups import Groups, merge_groups
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.aggregate.windows import Window
from sketchmill.classes import dataclass
from sketchmill.engines.base import Engine, KeyedBlock, Received
from sketchmill.engines.inline import InlineEngine
from sketchmill.errors import SketchmillError
from sketchmill.input.datasets.base import Scan
from sketchmill.storage.filesystems import local_path
from sketchmill.store.data_files import STAGING, DataFile, NewFile, SketchFiles, by_commit

# The driver writes this many bytes of sketches in less time than a further shuffle takes.
MAX_DRIVER_BYTES = 16 << 20


class Part(NamedTuple):
    """A Part has the sketches of one shard, either in memory or in a staged file."""

    sketches: Groups | DataFile
    byte_size: int
    excluded: tuple[range, ...] = ()
    """The windows that start in these ranges are not to be stored."""

    def kept(self, groups: Groups) -> Flags:
        """Tell which of this part's groups are to be stored."""
        kept = groups.counts > 0
        for times in self.excluded:
            kept &= _outside(groups.keys, times)
        return kept


@dataclass(frozen=True)
class NewGroups:
    """NewGroups are the groups of a run, with their answers and their sketches."""

    answered: GroupAnswers
    parts: Sequence[Part]
    engine: Engine | None = None
    """If this is the engine of the pass, its executors can read and write the store."""

    @classmethod
    def concat(cls, shards: Sequence["NewGroups"]) -> "NewGroups":
        """Join one or more sets of groups, which have no key in common."""
        return cls(
            GroupAnswers.concat([shard.answered for shard in shards]),
            [part for shard in shards for part in shard.parts],
            next(filter(None, (shard.engine for shard in shards)), None),
        )

    def __len__(self) -> int:
        return len(self.answered)

    @property
    def counted(self) -> Groups:
        """The groups that have records, without their sketches."""
        return Groups(self.answered.keys, self.answered.counts).where(self.answered.counts > 0)

    def without(self, times: range) -> "NewGroups":
        """Leave out the windows that start in a range."""
        answered = self.answered.take(np.flatnonzero(_outside(self.answered.keys, times)))
        parts = [part._replace(excluded=(*part.excluded, times)) for part in self.parts]
        return NewGroups(answered, parts, self.engine)


class SketchPass(NamedTuple):
    """A SketchPass is a finished pass over new records."""

    read: object
    """This equals that of another pass if both read the same records."""
    groups: NewGroups
    scan: Scan


@dataclass(frozen=True)
class Sketcher:
    """A Sketcher makes the passes of a run over its new records."""

    fold: SketchFold
    shown: Summary
    """This has the store's measures with the run's choice of rows."""
    files: SketchFiles
    cleanup: ExitStack
    passes: list[SketchPass]
    """These passes had the same settings. Some were made before another run overtook this one."""

    def nothing(self) -> NewGroups:
        """Return the groups of a run without new records."""
        return _finish(self.shown, self.files, None, MAX_DRIVER_BYTES, self.fold.fold([], 0))

    def over(self, scan: Scan, digests: Sequence[str]) -> tuple[NewGroups, Scan]:
        """Return the groups of some files with these digests, and the scan that has read them."""
        dataset, fold = scan.dataset, self.fold
        samples = [each for each in self.shown.aggregators if each.name == "sample"]
        if any(each.field for each in samples):
            # Samples of equal values merge only if they drew different random numbers. One field
            # may have equal values in two windows, in two stores or in both passes of a recount.
            origin = repr((digests, len(dataset.request.conditions)))
            fold = replace(fold, salt=mmh3.hash(origin, signed=False) + 1)
        if samples:
            # An earlier attempt drew the same numbers as the run that overtook it.
            return self._over(scan, fold), scan
        read = dataset.files, dataset.unsplit, dataset.request.conditions
        if (done := next((each for each in self.passes if each.read == read), None)) is None:
            self.passes.append(done := SketchPass(read, self._over(scan, fold), scan))
        return done.groups, done.scan

    def _over(self, scan: Scan, fold: SketchFold) -> NewGroups:
        marker = self._marker(scan)
        finish = functools.partial(_finish, self.shown, self.files, marker, MAX_DRIVER_BYTES)
        # A pass that fails may have staged some files already.
        with ExitStack() as staged:
            staged.callback(self._discard_staged)
            groups = NewGroups.concat(scan.fold_by_key(fold, finish))
            in_memory = [part for part in groups.parts if isinstance(part.sketches, Groups)]
            discarding = staged.pop_all()
        if len(in_memory) == len(groups.parts):
            return groups
        self.cleanup.push(discarding)
        is_small = sum(part.byte_size for part in in_memory) <= MAX_DRIVER_BYTES
        return replace(groups, engine=scan.engine if is_small else None)

    def _marker(self, scan: Scan) -> str | None:
        """Create a file by which a cluster's executors tell whether they share a local store."""
        folder = self.files.folder
        root = local_path(folder.location)
        if root is None or not self.fold.has_keys or not scan.engine.is_cluster:
            return None
        path = os.path.join(root, f"kind={STAGING}", f"all_{folder.version}_{folder.token}")
        self.cleanup.callback(self._discard_staged)
        with folder.as_job_error("write to"):
            os.makedirs(os.path.dirname(path), exist_ok=True)
            open(path, "wb").close()
        return path

    def _discard_staged(self) -> None:
        self.files.folder.discard([STAGING])
        if (root := local_path(self.files.folder.location)) is not None:
            with suppress(OSError):
                os.rmdir(os.path.join(root, f"kind={STAGING}"))


def _finish(
    shown: Summary, files: SketchFiles, marker: str | None, max_bytes: int, shard: Partial
) -> NewGroups:
    """Answer a shard, and stage its sketches if all shards together are too much for the driver."""
    groups = shard.groups
    answered, part = shown.answer(groups), Part(groups, groups.byte_size)
    is_large = shard.shards > 1 and groups.byte_size * shard.shards > max_bytes
    if is_large and (marker is None or os.path.exists(marker)):
        # An executor may lack the store's credentials, and the driver then takes the sketches.
        with suppress(SketchmillError):
            part = part._replace(sketches=files.write(STAGING, None, groups).file)
    return NewGroups(answered, [part])


def _outside(keys: KeyColumns, times: range) -> Flags:
    return np.logical_or(keys.windows < times.start, keys.windows >= times.stop)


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

    def send(self, _: int, source: _Source) -> Generator[KeyedBlock, None, None]:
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
            yield KeyedBlock(task, pickle.dumps((rank, groups.take(rows)), pickle.HIGHEST_PROTOCOL))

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
