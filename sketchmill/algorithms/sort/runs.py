"""A task sorts its records into runs that fit in memory, and cuts them into compressed blocks."""

import itertools
import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sketches._core.jit.compiled import Bytes, Integers, kernel
from sketches._core.jit.intrinsics import copy_bytes
from sketchmill.algorithms.sort.entries import (
    PADDING,
    KeyedRecords,
    Order,
    compare,
    entry_size,
    key_length,
)
from sketchmill.algorithms.sort.key_sample import Boundaries, first_position
from sketchmill.algorithms.sort.radix import INDEX_BYTES, sort_entries
from sketchmill.engines.base import KeyedBlock

# This codec is far faster than the sockets and disks that a block goes through.
CODEC = "lz4_raw"
_MAX_BLOCK_BYTES = 256 << 10
_MIN_BLOCKS_IN_MEMORY = 16
_BLOCK_HEADER = struct.Struct("<4q")


class RunBlock(NamedTuple):
    """A RunBlock holds consecutive entries of one run, which all belong to one range."""

    run: int
    """This is the position of the run's first record, which orders runs as the input does."""
    start: int
    """This is the index of the first entry in the run, which orders the blocks of a run."""
    records_read: int
    """The first block of a run says how many records went into the run. The others say 0."""
    size: int
    """This is the size of the entries before compression."""
    data: bytes | memoryview

    def to_bytes(self) -> bytes:
        """Serialize the block for an exchange."""
        return _BLOCK_HEADER.pack(self.run, self.start, self.records_read, self.size) + self.data

    @classmethod
    def from_bytes(cls, data: bytes | memoryview) -> "RunBlock":
        """Read what `to_bytes` wrote."""
        return cls._make([*_BLOCK_HEADER.unpack_from(data), data[_BLOCK_HEADER.size :]])


def block_bytes(memory: int) -> int:
    """Return the size of a block before compression. Only a single entry may exceed it."""
    return min(memory // _MIN_BLOCKS_IN_MEMORY, _MAX_BLOCK_BYTES)


def compress(entries: Bytes) -> bytes:
    """Compress the entries of one block."""
    return bytes(pa.Codec(CODEC).compress(entries, asbytes=True))


def sorted_blocks(
    batches: Iterable[KeyedRecords],
    task_number: int,
    boundaries: Boundaries,
    order: Order,
    memory: int,
) -> Iterator[KeyedBlock]:
    """Sort a task's records into runs, and yield their blocks, each keyed by its range."""
    buffer = _RunBuffer(memory, first_position(task_number))
    for keyed in batches:
        needed = np.concatenate(([0], np.cumsum(keyed.sizes + INDEX_BYTES)))
        done = 0
        while (done := buffer.take(keyed, needed, done)) < len(needed) - 1:
            yield from buffer.drain(boundaries, order)
    yield from buffer.drain(boundaries, order)


class _RunBuffer:
    """One array holds the entries and, after them, the index that sorts them."""

    def __init__(self, memory: int, position: int) -> None:
        self._memory, self._position = memory, position
        self._data = np.empty(memory + 2 * PADDING, np.uint8)
        self._used = self._count = 0

    def take(self, keyed: KeyedRecords, needed: Integers, first: int) -> int:
        """Add records from `first` on while they fit, and return the first that did not."""
        room = self._memory - self._used - INDEX_BYTES * self._count
        stop = max(int(np.searchsorted(needed, needed[first] + room, "right")) - 1, first)
        if stop == first and not self._count:  # A record larger than the memory is a run alone.
            stop += 1
            self._data = np.empty(needed[stop] - needed[first] + 2 * PADDING, np.uint8)
        keyed.write(first, stop, self._data, self._used)
        self._used += int(needed[stop] - needed[first]) - INDEX_BYTES * (stop - first)
        self._count += stop - first
        return stop

    def drain(self, boundaries: Boundaries, order: Order) -> Iterator[KeyedBlock]:
        """Sort the buffered entries, yield them as the blocks of one run, and empty the buffer."""
        data, count, run = self._data, self._count, self._position
        start = (self._used + PADDING + 7) // 8 * 8
        numbers = data[start : start + 32 * count].view(np.int64)
        offsets = numbers[:count]
        _find_entries(data, offsets)
        sort_entries(data, offsets, numbers[count:], order.sign)
        if order.unique:
            offsets = offsets[: _drop_repeats(data, offsets)]
        cuts = np.full(boundaries.ranges + 1, len(offsets))
        _find_cuts(data, offsets, run, *boundaries, order.sign, cuts)
        limit = block_bytes(self._memory)
        target = np.empty(limit + PADDING, np.uint8)
        for number, (index, stop) in enumerate(itertools.pairwise(cuts.tolist())):
            while index < stop:
                after, size = _gather(data, offsets, index, stop, target, limit)
                entries = target[:size] if size <= limit else data[offsets[index] :][:size]
                block = RunBlock(run, index, 0 if index else count, size, compress(entries))
                yield KeyedBlock(number, block.to_bytes())
                index = after
        self._position += self._used
        self._used = self._count = 0


@kernel
def _find_entries(data: Bytes, offsets: Integers) -> None:
    position = 0
    for index in range(len(offsets)):
        offsets[index] = position
        position += entry_size(data, position)


@kernel
def _drop_repeats(data: Bytes, offsets: Integers) -> int:
    kept = min(len(offsets), 1)
    for index in range(1, len(offsets)):
        entry = offsets[index]
        if key_length(data, entry) < 0 or compare(data, offsets[kept - 1], data, entry, 0, 1):
            offsets[kept] = entry
            kept += 1
    return kept


@kernel
def _find_cuts(
    data: Bytes, offsets: Integers, run: int,
    boundaries: Bytes, boundary_offsets: Integers, positions: Integers, sign: int, cuts: Integers,
) -> None:  # fmt: skip
    """Write to `cuts` the index in the sorted run at which each range begins."""
    low = cuts[0] = 0
    for boundary in range(len(boundary_offsets)):
        high = len(offsets)
        while low < high:
            middle = (low + high) // 2
            side = compare(data, offsets[middle], boundaries, boundary_offsets[boundary], 0, sign)
            if side < 0 or (side == 0 and run + offsets[middle] < positions[boundary]):
                low = middle + 1
            else:
                high = middle
        cuts[boundary + 1] = low


@kernel
def _gather(
    data: Bytes, offsets: Integers, index: int, stop: int, target: Bytes, limit: int
) -> tuple[int, int]:
    """Copy entries up to the limit, and return the next index and their size.

    An entry that alone exceeds the limit is measured, and not copied.
    """
    used = 0
    while index < stop:
        size = entry_size(data, offsets[index])
        if used + size > limit:
            return (index, used) if used else (index + 1, size)
        copy_bytes(data, offsets[index], size, target, used)
        used += size
        index += 1
    return index, used
