"""A ChunkReader cuts a stream of bytes into chunks of whole records, reusing one buffer."""

import functools
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from sketches._core.jit.compiled import Bytes, Integers, inlined, kernel
from sketches._core.jit.intrinsics import (
    WIDE_BYTES,
    byte_at,
    set_bits,
    trailing_zeros,
    wide_matches,
)
from sketchmill.classes import dataclass
from sketchmill.input.byte_search import NEWLINE, RETURN, SPACE, TAB, find
from sketchmill.input.files.source import RECORD_LIMIT, Stream

CHUNK_BYTES = 4 << 20
PADDING = 128
"""A buffer has this many spare bytes after its data, so that vector loads stay in bounds."""
_CHUNK_RECORDS = 1 << 16
_SHOWN_BYTES = 1024
_TOO_LONG = f"it is longer than the limit of {RECORD_LIMIT >> 20} MiB"
_CUT_OFF = "it is cut off where the file is damaged"

Framer: TypeAlias = Callable[[Bytes, int, int, int, bool, Integers, Integers], tuple[int, int]]
"""A Framer finds the records in a buffer.

It is called with (data, position, stop, filled, final, starts, ends). It finds the records that
begin in [position, stop) and end before `filled`, or at `filled` if `final` is true. It writes
their bounds to `starts` and `ends`, and returns their number and the position after them.

A Framer for a container, such as a JSON array, also has the attribute `damage`. At the end of the
stream, this is a DamageError if the container shows that records may have been lost.
"""


@dataclass
class Chunk:
    """A Chunk holds consecutive records, of which record i is data[starts[i]:ends[i]].

    The buffer is reused, so a chunk is valid only until the next one is read.
    """

    data: Bytes
    starts: Integers
    ends: Integers
    scratch: int
    """This is the index at which `data` has room for a copy of the records, for unescaping values.
    """
    offset: int
    """This is the position of data[0] in the stream."""
    first_line: int | None
    """This is the line number at data[0], or None if the stream was not read from its start."""
    error: str | None = None
    """If this is set, the chunk holds a single record, and this says why it cannot be parsed."""
    is_cut_off: bool = False
    """This is true if the stream ended before the chunk's single record did."""


class _Buffers(threading.local):
    """Each thread reuses its buffers, because fresh memory costs a page fault for every 4 kB."""

    def __init__(self) -> None:
        self.spare: list[Bytes] = []


_BUFFERS = _Buffers()


class ChunkReader:
    """A ChunkReader reads the records that begin before `end`, or all of them if `end` is None.

    `position` is the stream's current position, and `newline` is the byte that ends a line.
    """

    def __init__(self, stream: Stream, position: int, end: int | None, newline: int) -> None:
        self._stream, self._newline = stream, newline
        self._end = 2**62 if end is None else end
        self._offset = position
        self._line = 1 if position == 0 else None
        self._data = _BUFFERS.spare.pop() if _BUFFERS.spare else _new_buffer(CHUNK_BYTES)
        self._next = self._filled = 0
        self._final = False

    @property
    def position(self) -> int:
        """Return the position in the stream at which the next record begins."""
        return self._offset + self._next

    @property
    def size(self) -> int:
        """Return the position up to which the stream has been read into the buffer."""
        return self._offset + self._filled

    def peek(self) -> bytes:
        """Fill the buffer, and return its unread bytes without consuming them."""
        self._refill()
        return self._data[self._next : self._filled].tobytes()

    def skip(self, count: int) -> None:
        """Advance by `count` bytes, or to the end of the stream if that comes first."""
        while count > self._filled - self._next and not self._final:
            count -= self._filled - self._next
            self._next = self._filled
            self._refill()
        self._next = min(self._next + count, self._filled)

    def skip_line(self) -> None:
        """Advance past the next line break, or give up once the end of the split is passed."""
        while True:
            found = _find_byte(self._data, self._next, self._filled, self._newline)
            self._next = min(found + 1, self._filled)
            if found < self._filled or self._final or self.position >= self._end:
                return
            self._refill()

    def end_of_whole_records(self, frame: Framer) -> int:
        """Read to the end, and return the position after the last complete record.

        The file may still be growing, so a last record without a line break is not complete.
        """
        for chunk in self.chunks(frame, may_grow=True):
            if chunk.is_cut_off:
                return chunk.offset + int(chunk.starts[0])
        return self.position

    def chunks(self, frame: Framer, may_grow: bool = False) -> Iterator[Chunk]:
        """Yield the remaining records in chunks.

        A record that is too long or cut off comes in a chunk of its own, with `error` set. With
        `may_grow`, a last record without a line break counts as cut off.
        """
        starts, ends = np.empty((2, _CHUNK_RECORDS), np.int64)
        while self.position < self._end:
            stop = min(self._end - self._offset, self._filled)
            whole = self._final and self._stream.damage is None and not may_grow
            count, self._next = frame(
                self._data, self._next, stop, self._filled, whole, starts, ends
            )
            if count:
                yield self._chunk(starts[:count], ends[:count])
            if count or self.position >= self._end:  # The buffer may hold more records.
                continue
            if self._final:
                self._stream.add_damage(getattr(frame, "damage", None))
                if self._next < self._filled:
                    yield self._error_chunk(_CUT_OFF, is_cut_off=True)
                    self._next = self._filled
                break
            if self._filled - self._next == self._capacity and not self._make_room():
                yield self._error_chunk(_TOO_LONG)
                self.skip_line()
            self._refill()
        if self._capacity == CHUNK_BYTES:
            _BUFFERS.spare.append(self._data)

    @property
    def _capacity(self) -> int:
        return len(self._data) // 2 - PADDING

    def _chunk(self, starts: Integers, ends: Integers) -> Chunk:
        scratch = self._filled + PADDING
        return Chunk(self._data, starts, ends, scratch, self._offset, self._line)

    def _error_chunk(self, error: str, is_cut_off: bool = False) -> Chunk:
        end = min(self._next + _SHOWN_BYTES, self._filled)
        chunk = self._chunk(np.array([self._next]), np.array([end]))
        return replace(chunk, error=error, is_cut_off=is_cut_off)

    def _make_room(self) -> bool:
        """Make room for a record that fills the buffer, and return whether that was possible.

        NUL bytes before the record are dropped. If it has none, the buffer grows up to
        RECORD_LIMIT.
        """
        if self._data[self._next] == 0 and self._data[self._next + 1 : self._next + 2].sum() == 0:
            # One NUL stays, so that the record still begins in this split.
            others = np.flatnonzero(self._data[: self._filled])
            dropped = (int(others[0]) if len(others) else self._filled) - 1
            self._next += dropped
            self._end = max(self._end, self.position + 1)
            return True
        if self._capacity >= RECORD_LIMIT:
            return False
        larger = _new_buffer(min(4 * self._capacity, RECORD_LIMIT))
        larger[: self._filled] = self._data[: self._filled]
        self._data = larger
        return True

    def _refill(self) -> None:
        if self._line is not None and self._next:
            self._line += _count_byte(self._data, self._next, self._newline)
        kept = self._filled - self._next
        self._data[:kept] = self._data[self._next : self._filled]
        self._offset, self._next, self._filled = self.position, 0, kept
        # Past the end of the split, only the rest of one record is needed.
        wanted = min(self._capacity, max(self._end - self._offset, 2 * kept) + 4096)
        while self._filled < wanted and not self._final:
            count = self._stream.read_into(self._data.data[self._filled : wanted])
            self._filled += count
            self._final = not count


def _new_buffer(capacity: int) -> Bytes:
    return np.empty(2 * (capacity + PADDING), np.uint8)


def line_framer(newline: int, is_verbatim: bool = False) -> Framer:
    """Return a Framer for which each line is a record. Only a verbatim one keeps blank lines."""
    return functools.partial(_frame_lines, newline=newline, is_verbatim=is_verbatim)


@inlined
def record_start(data: Bytes, position: int, end: int) -> int:
    """Return the start of a record's content, after any NUL bytes and byte-order mark.

    Rotation with copytruncate leaves NUL bytes, and concatenating files puts marks in the middle.
    """
    while position < end and byte_at(data, position) == 0:
        position += 1
    if (
        position + 3 <= end
        and byte_at(data, position) == 0xEF
        and byte_at(data, position + 1) == 0xBB
        and byte_at(data, position + 2) == 0xBF
    ):
        position += 3
    return position


@inlined
def record_end(data: Bytes, start: int, end: int) -> int:
    """Return the end of a record's content, before any trailing carriage returns."""
    while end > start and byte_at(data, end - 1) == RETURN:
        end -= 1
    return end


@inlined
def is_blank(data: Bytes, position: int, end: int, filler: int) -> bool:
    """Return whether the range has only white space, `filler` or DOS's end-of-file Ctrl-Z."""
    while position < end:
        byte = byte_at(data, position)
        if not (byte == SPACE or TAB <= byte <= RETURN or byte == 0x1A or byte == filler):
            return False
        position += 1
    return True


@inlined
def _line_ends(
    data: Bytes, position: int, filled: int, final: bool, newline: int, ends: Integers
) -> int:
    """Write the ends of as many lines as fit, and return their number.

    The steps have a fixed size, so they do not wait for each other as searches would.
    """
    count = 0
    while position < filled and count < len(ends):
        found = wide_matches(data, position, newline)
        ends[np.uint64(count)] = position + trailing_zeros(found)
        count += found != 0
        while (found := found & (found - 1)) and count < len(ends):
            ends[np.uint64(count)] = position + trailing_zeros(found)
            count += 1
        position += WIDE_BYTES
    while count and ends[count - 1] >= filled:
        count -= 1
    if final and count < len(ends):
        ends[count] = filled
        count += 1
    return count


@kernel
def _frame_lines(
    data: Bytes, position: int, stop: int, filled: int, final: bool,
    starts: Integers, ends: Integers, newline: int, is_verbatim: bool,
) -> tuple[int, int]:  # fmt: skip
    count, lines = 0, 1
    while lines and not count and position < stop:  # All lines that fit may be blank.
        lines = _line_ends(data, position, filled, final, newline, ends)
        for line in range(np.uint64(lines)):
            start, end = position, ends[line]
            if start >= stop:
                break
            position = min(end + 1, filled)
            if not is_verbatim:
                start = record_start(data, start, end)
                if is_blank(data, start, end, NEWLINE):
                    continue
                end = record_end(data, start, end)
            starts[np.uint64(count)], ends[np.uint64(count)] = start, end
            count += 1
    return count, position


@kernel
def _find_byte(data: Bytes, position: int, end: int, byte: int) -> int:
    return find(data, position, end, byte)


@kernel
def _count_byte(data: Bytes, end: int, byte: int) -> int:
    count, whole = 0, end - end % WIDE_BYTES
    for position in range(0, whole, WIDE_BYTES):
        count += set_bits(wide_matches(data, position, byte))
    return count + set_bits(wide_matches(data, whole, byte) & (1 << end - whole) - 1)
