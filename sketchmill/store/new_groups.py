"""This module sketches the new records of a run, and keeps the sketches until the commit.

On Spark, many sketches stay with the executors, which stage them in the store's folder. The driver
gets only the keys, the counts and the answers.
"""

import functools
import os
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sketches._core.jit.compiled import Flags
from sketchmill.aggregate.answers import Answered, Summary
from sketchmill.aggregate.fold import Partial, SketchFold
from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.engines.base import Engine
from sketchmill.errors import SketchmillError
from sketchmill.input.datasets.base import Scan
from sketchmill.storage.filesystems import local_path
from sketchmill.store.data_files import STAGING, DataFile
from sketchmill.store.sketch_files import SketchFiles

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

    answered: Answered
    parts: Sequence[Part]
    engine: Engine | None = None
    """If this is the engine of the pass, its executors can read and write the store."""

    @classmethod
    def concat(cls, shards: Sequence["NewGroups"]) -> "NewGroups":
        """Join one or more sets of groups, which have no key in common."""
        return cls(
            Answered.concat([shard.answered for shard in shards]),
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


@dataclass(frozen=True)
class Sketcher:
    """A Sketcher makes the passes of a run over its new records."""

    fold: SketchFold
    shown: Summary
    """This has the store's measures with the run's choice of rows."""
    files: SketchFiles
    cleanup: ExitStack

    def nothing(self) -> NewGroups:
        """Return the groups of a run without new records."""
        return _finish(self.shown, self.files, None, MAX_DRIVER_BYTES, self.fold.fold([], 0))

    def over(self, scan: Scan) -> NewGroups:
        """Return the groups of a dataset."""
        marker = self._marker(scan)
        finish = functools.partial(_finish, self.shown, self.files, marker, MAX_DRIVER_BYTES)
        # A pass that fails may have staged some files already.
        with ExitStack() as staged:
            staged.callback(self._discard_staged)
            groups = NewGroups.concat(scan.fold_by_key(self.fold, finish))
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
