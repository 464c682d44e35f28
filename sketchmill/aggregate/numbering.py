"""This module numbers the distinct rows of some key columns."""

import functools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketches._core.columns.items import as_items
from sketches._core.hashing.murmur import partial_word
from sketches._core.jit.compiled import Bytes, Integers, frozen, kernel
from sketches._core.jit.intrinsics import trailing_zeros
from sketches._core.keys.key_table import KeyTable

_FEW_SLOTS = 4096
SPREAD = np.uint64(0x9E3779B97F4A7C15)
"""Multiplying by this odd number spreads the low bits of a word over its high bits."""

_Numbered: TypeAlias = tuple[Integers, int]


def number_rows(columns: Sequence[Integers | pa.Array]) -> _Numbered:
    """Return a number for each row that only equal rows share, and a bound on those numbers."""
    numbered = (
        _numbered_runs(column) if isinstance(column, np.ndarray) else _numbered_text(column)
        for column in columns
    )
    return functools.reduce(_numbered_pairs, numbered)


def _numbered_pairs(first: _Numbered, second: _Numbered) -> _Numbered:
    (numbers, count), (codes, labels) = first, second
    if count == 1:
        return second
    numbers *= labels
    numbers += codes
    if count * labels > max(count, labels, 256):
        return _numbered_integers(numbers)
    return numbers, count * labels


def _numbered_runs(values: Integers) -> _Numbered:
    """Number the windows. They come in long runs, so only the first row of each is looked up."""
    changes = np.flatnonzero(values[1:] != values[:-1]) + 1
    if len(changes) > len(values) // 16 or not len(values):
        return _numbered_integers(values)
    edges = np.concatenate(([0], changes, [len(values)]))
    codes, count = _numbered_integers(values[edges[:-1]])
    return np.repeat(codes, np.diff(edges)), count


def _numbered_integers(values: Integers) -> _Numbered:
    codes, distinct = np.empty((2, len(values)), np.int64)
    # A table that stays in the cache serves nearly always.
    size = _FEW_SLOTS
    while (count := _number(frozen(values), np.zeros(size, np.int32), codes, distinct)) < 0:
        size = min(128 * size, 4 << len(values).bit_length())
    return codes, count


def _numbered_text(column: pa.Array) -> _Numbered:
    items, present = as_items(column)
    words = np.empty(len(items), np.int64)
    if _pack_short(items.data, items.starts, items.ends, words):  # Such as a status or a method.
        codes, count = _numbered_integers(words)
    else:
        codes, count = (table := KeyTable()).add(items), table.size
    if present is not None:
        codes[~present] = count
    return codes, count + (present is not None)


@kernel
def _pack_short(data: Bytes, starts: Integers, ends: Integers, words: Integers) -> bool:
    """Pack each value with its length into one word. Return False if one has over seven bytes."""
    for row in range(len(starts)):
        length = ends[row] - starts[row]
        if length > 7:
            return False
        words[row] = np.int64(partial_word(data, starts[row], length)) | length << 56
    return True


@kernel
def _number(values: Integers, slots: NDArray[np.int32], codes: Integers, distinct: Integers) -> int:
    """Number the values in order of arrival. Return their count, or -1 if slots run short."""
    count, mask = 0, np.uint64(len(slots) - 1)
    shift = np.uint64(64 - trailing_zeros(len(slots)))
    for row in range(len(values)):
        slot = np.uint64(values[row]) * SPREAD >> shift
        while slots[slot] and distinct[np.uint32(slots[slot] - 1)] != values[row]:
            slot = slot + np.uint64(1) & mask
        if not slots[slot]:
            if 4 * count >= len(slots):
                return -1
            distinct[count] = values[row]
            count += 1
            slots[slot] = count
        codes[row] = slots[slot] - 1
    return count
