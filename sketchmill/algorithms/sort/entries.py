"""An entry is a record with its key, in the one form that buffers, blocks and spills all hold.

    header: 8 bytes | the key, unless the record is its own | the record | line feed

From its low bits up, the header has the length of the rest (31 bits), the length of the key
(31 bits), whether the key stands apart, and whether there is none. Keys compare as bytes. Entries
without a key come after all others, in either direction, and tie with each other.
"""

from typing import NamedTuple

import numpy as np

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Flags, Integers, inlined, kernel
from sketches._core.jit.intrinsics import (
    VECTOR_BYTES,
    byte_at,
    copy_bytes,
    differences,
    trailing_zeros,
    word_at,
)
from sketchmill.input.byte_search import NEWLINE

HEADER_BYTES = 8
PADDING = 2 * VECTOR_BYTES
"""A buffer needs this many bytes after its last entry, as kernels load and store whole vectors."""
_LENGTH = (1 << 31) - 1


class Order(NamedTuple):
    """An Order gives the direction of a sort, and says whether repeated keys are dropped."""

    reverse: bool = False
    unique: bool = False

    @property
    def sign(self) -> int:
        """Return the factor by which the result of a comparison is multiplied."""
        return -1 if self.reverse else 1


class KeyedRecords(NamedTuple):
    """KeyedRecords are a batch of records with their keys."""

    records: Spans
    keys: Spans | None
    """This is None if each record is its own key."""
    has_key: Flags

    @property
    def sizes(self) -> Integers:
        """Return the size of each record's entry."""
        sizes = self.records.ends - self.records.starts + (HEADER_BYTES + 1)
        return sizes if self.keys is None else sizes + (self.keys.ends - self.keys.starts)

    def write(self, first: int, stop: int, target: Bytes, position: int) -> None:
        """Write the entries of the records from `first` up to `stop` at a position in `target`."""
        keys, apart = self.keys or self.records, self.keys is not None
        _write(*self.records, *keys, self.has_key, apart, first, stop, target, position)


def records_of(entries: Bytes, target: Bytes) -> tuple[Bytes, int]:
    """Copy the records and line feeds of some entries to `target`. Return them and their count."""
    size, count = _strip(entries, target)
    return target[:size], count


@inlined
def entry_size(data: Bytes, position: int) -> int:
    """Return the size of the entry at a position, with its header."""
    return HEADER_BYTES + (int(np.int64(word_at(data, position))) & _LENGTH)


@inlined
def key_length(data: Bytes, position: int) -> int:
    """Return the length of an entry's key, or -1 if it has none."""
    header = int(np.int64(word_at(data, position)))
    return header >> 31 & _LENGTH | header >> 63


@inlined
def compare(data: Bytes, first: int, other: Bytes, second: int, equal: int, sign: int) -> int:
    """Return a negative number if the first entry comes first, and zero if the two tie.

    The keys are known to share their first `equal` bytes.
    """
    length, other_length = key_length(data, first), key_length(other, second)
    if length < 0 or other_length < 0:
        return int(length < 0) - int(other_length < 0)
    first, second, shorter = first + HEADER_BYTES, second + HEADER_BYTES, min(length, other_length)
    while equal < shorter:
        unequal = differences(data, first + equal, other, second + equal)
        if unequal:
            equal += trailing_zeros(unequal)
            if equal < shorter:
                return sign * (byte_at(data, first + equal) - byte_at(other, second + equal))
            break
        equal += VECTOR_BYTES
    return sign * (length - other_length)


@kernel
def _write(
    data: Bytes, starts: Integers, ends: Integers,
    keys: Bytes, key_starts: Integers, key_ends: Integers, has_key: Flags, apart: bool,
    first: int, stop: int, target: Bytes, position: int,
) -> None:  # fmt: skip
    for row in range(first, stop):
        length, key = ends[row] - starts[row], key_ends[row] - key_starts[row]
        header = length + 1 + key * apart | key << 31 | int(apart) << 62
        header |= int(not has_key[row]) << 63
        for index in range(HEADER_BYTES):
            target[np.uint64(position + index)] = header >> 8 * index & 0xFF
        position += HEADER_BYTES
        if apart:
            copy_bytes(keys, key_starts[row], key, target, position)
            position += key
        copy_bytes(data, starts[row], length, target, position)
        target[position + length] = NEWLINE
        position += length + 1


@kernel
def _strip(entries: Bytes, target: Bytes) -> tuple[int, int]:
    position = used = count = 0
    while position < len(entries):
        header = int(np.int64(word_at(entries, position)))
        skipped = (header >> 31 & _LENGTH) * (header >> 62 & 1)
        length = (header & _LENGTH) - skipped
        copy_bytes(entries, position + HEADER_BYTES + skipped, length, target, used)
        position += HEADER_BYTES + skipped + length
        used += length
        count += 1
    return used, count
