"""The task of a range spills its runs to disk, and merges them k ways through fixed buffers.

Each run has a slot for one block. Where the memory has too few slots, neighbouring runs are merged
into longer ones first, in as many passes as it takes.
"""

import os
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from sketches._core.jit.compiled import Bytes, Integers, inlined, kernel
from sketches._core.jit.intrinsics import copy_bytes
from sketchmill.algorithms.sort.entries import PADDING, Order, compare, entry_size, key_length
from sketchmill.algorithms.sort.runs import CODEC, RunBlock, block_bytes, compress
from sketchmill.errors import JobError, cause_of
from sketchmill.threads import interruptible

# These slots hold the merged block, the last key, and a block on its way to or from the disk.
_SPARE_SLOTS = 4
_FULL, _DONE = -1, -2


class _Spilled(NamedTuple):
    start: int
    offset: int
    length: int
    size: int


_Run = list[_Spilled]


class _Spill:
    """A _Spill is a file with no name, so that it vanishes with its task, however that ends."""

    def __init__(self) -> None:
        folder = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0]
        self._folder = folder if os.path.isdir(folder) else tempfile.gettempdir()
        self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        self.size = 0

    def add(self, start: int, size: int, data: bytes | memoryview) -> _Spilled:
        try:
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise JobError(
                f"cannot write a temporary file in {self._folder}: {cause_of(error)}; "
                "free some space there, or point TMPDIR or SPARK_LOCAL_DIRS at a larger disk"
            ) from error
        self.size += len(data)
        return _Spilled(start, self.size - len(data), len(data), size)

    def read(self, block: _Spilled) -> Bytes:
        self._file.seek(block.offset)
        data = pa.Codec(CODEC).decompress(self._file.read(block.length), block.size)
        return np.frombuffer(data, np.uint8)

    def close(self) -> None:
        with suppress(OSError):  # On a full disk, closing repeats the error of the last write.
            self._file.close()


class Merger:
    """A Merger takes the blocks of one range in any order, and then yields their entries sorted."""

    def __init__(self, order: Order, memory: int) -> None:
        self.passes = self.spilled_bytes = self.runs_begun = self.records_read = 0
        self._order, self._limit = order, block_bytes(memory)
        self._room = memory - _SPARE_SLOTS * self._limit
        self._spill = _Spill()
        self._runs: dict[int, _Run] = defaultdict(list)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._spill.close()

    def add(self, block: RunBlock) -> None:
        """Write a block to the spill."""
        self._runs[block.run].append(self._spill.add(block.start, block.size, block.data))
        self.spilled_bytes += len(block.data)
        self.runs_begun += block.records_read > 0
        self.records_read += block.records_read

    def entries(self) -> Iterator[Bytes]:
        """Yield all the entries in order, once. Each array is valid until the next is yielded."""
        if not self._runs:
            return
        runs = [sorted(self._runs[run]) for run in sorted(self._runs)]
        while len(groups := self._groups(runs)) > 1:
            runs = self._merge_groups(groups)
        self.passes += 1
        yield from interruptible(self._merged(runs))

    def _merge_groups(self, groups: list[list[_Run]]) -> list[_Run]:
        spill = _Spill()
        try:
            runs = [
                [
                    spill.add(0, len(entries), compress(entries))
                    for entries in interruptible(self._merged(group))
                ]
                for group in groups
            ]
            self._spill, spill = spill, self._spill
        finally:
            spill.close()
        self.passes += 1
        self.spilled_bytes += self._spill.size
        return runs

    def _groups(self, runs: list[_Run]) -> list[list[_Run]]:
        groups: list[list[_Run]] = [[]]
        used = 0
        for run in runs:
            if len(groups[-1]) >= 2 and used + _slot_for(run) > self._room:
                groups.append([])
                used = 0
            groups[-1].append(run)
            used += _slot_for(run)
        return groups

    def _merged(self, runs: list[_Run]) -> Iterator[Bytes]:
        sizes = [_slot_for(run) for run in runs]
        slots = np.cumsum([0, *sizes])
        data = np.empty(slots[-1] + max(sizes), np.uint8)
        target = np.empty(max(self._limit + PADDING, *sizes), np.uint8)
        # The last cursor is that of the copy of the latest key, or -1 before there is one.
        cursors, ends, tree = np.full((3, len(runs) + 1), -1)
        ends[-1], waiting = slots[-1], [iter(run) for run in runs]

        def refill(run: int) -> None:
            cursors[run] = -1
            if (block := next(waiting[run], None)) is not None:
                cursors[run], ends[run] = slots[run], slots[run] + block.size
                data[slots[run] : ends[run]] = self._spill.read(block)

        for run in range(len(runs)):
            refill(run)
        used, sign, unique = 0, self._order.sign, self._order.unique
        while True:
            used, why = _merge(data, cursors, ends, tree, target, used, self._limit, sign, unique)
            if why >= 0:
                refill(why)
                continue
            if used:
                yield target[:used]
            if why == _DONE:
                return
            used = 0


def _slot_for(run: _Run) -> int:
    return max(block.size for block in run) + PADDING


@inlined
def _replay(data: Bytes, cursors: Integers, tree: Integers, run: int, sign: int) -> None:
    """Play a run's entry up the tree of losers, after which tree[0] is the winner."""
    node = (run + len(tree) - 1) >> 1
    while node:
        rival = tree[node]
        if rival < 0:  # The tree is being built, and the other side has yet to play.
            break
        if cursors[rival] >= 0:
            side = 1
            if cursors[run] >= 0:
                side = compare(data, cursors[run], data, cursors[rival], 0, sign)
            if side > 0 or (side == 0 and rival < run):
                tree[node], run = run, rival
        node >>= 1
    tree[node] = run


@kernel
def _merge(
    data: Bytes, cursors: Integers, ends: Integers, tree: Integers,
    target: Bytes, used: int, limit: int, sign: int, unique: bool,
) -> tuple[int, int]:  # fmt: skip
    """Return how much of the target is used, with _FULL, _DONE or a run whose slot is empty."""
    latest = len(cursors) - 1
    unplayed = 0 if tree[0] < 0 else latest
    while True:
        _replay(data, cursors, tree, unplayed if unplayed < latest else tree[0], sign)
        unplayed += unplayed < latest
        if unplayed < latest:
            continue
        run = tree[0]
        entry = cursors[run]
        if entry < 0:
            return used, _DONE
        size = entry_size(data, entry)
        if used and used + size > limit:
            return used, _FULL
        may_repeat = cursors[latest] >= 0 and key_length(data, entry) >= 0
        if not may_repeat or compare(data, entry, data, cursors[latest], 0, sign):
            copy_bytes(data, entry, size, target, used)
            used += size
            if unique:
                cursors[latest] = ends[latest]
                copy_bytes(data, entry, size, data, ends[latest])
        cursors[run] += size
        if cursors[run] == ends[run]:
            return used, run
