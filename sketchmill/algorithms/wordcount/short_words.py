"""This module counts words of up to 16 bytes, which nearly all words are.

A slot holds the word itself beside its count, so counting one touches a single cache line and
needs no hash of its bytes. No word has a NUL, so padding with NULs loses nothing.
"""

import numpy as np

from sketches._core.columns.items import Items, ItemType
from sketches._core.columns.spans import Spans
from sketches._core.hashing.murmur import partial_word
from sketches._core.jit.compiled import Bytes, Integers, Words, frozen, kernel

_MAX_WORD_BYTES, _SLOT_WORDS, _SLOT_BITS, _BLOCK = 16, 3, 20, 512
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class ShortWords:
    """ShortWords is a hash table of fixed size, with open addressing."""

    def __init__(self, max_keys: int) -> None:
        bits = min(max_keys.bit_length(), _SLOT_BITS)
        self._slots: Words = np.zeros(_SLOT_WORDS << bits, np.uint64)
        self._shift, self._room = 64 - bits, (1 << bits) // 2

    def add(self, words: Items) -> Items:
        """Count some words. Return those that are too long, or are new when it is half full."""
        rest, scratch = np.empty(len(words), np.int64), np.empty((4, _BLOCK), np.uint64)
        self._room, count = _count(
            words.data,
            words.starts,
            words.ends,
            self._slots,
            self._shift,
            self._room,
            rest,
            scratch,
        )
        return words[rest[:count]]

    def counted(self) -> Items:
        """Return the distinct words, weighted by their counts."""
        slots = self._slots.reshape(-1, _SLOT_WORDS)
        taken = slots.take(np.flatnonzero(slots[:, 2]), axis=0)
        data = taken.view(np.uint8)
        starts = np.arange(len(taken)) * data.shape[1]
        ends = starts + np.strings.str_len(np.ascontiguousarray(taken[:, :2]).view("S16").ravel())
        counts = frozen(taken[:, 2].astype(np.float64))
        return Items.of(Spans(data.ravel(), starts, ends), ItemType.TEXT, counts)


@kernel
def _count(
    data: Bytes, starts: Integers, ends: Integers, slots: Words, shift: int, room: int,
    rest: Integers, scratch: Words,
) -> tuple[int, int]:  # fmt: skip
    """Return the room that is left, and how many rows were listed in `rest` as not counted."""
    count, one, two, step = 0, np.uint64(1), np.uint64(2), np.uint64(_SLOT_WORDS)
    for block in range(0, len(starts), _BLOCK):
        size = np.uint64(min(_BLOCK, len(starts) - block))
        for index in range(size):
            row = np.uint64(block) + index
            start, length = starts[row], ends[row] - starts[row]
            low, high = partial_word(data, start, length), partial_word(data, start + 8, length - 8)
            mixed = (low + high * _MULTIPLIER) * _MULTIPLIER
            at = ((mixed ^ mixed >> np.uint64(32)) * _MULTIPLIER >> np.uint64(shift)) * step
            scratch[0, index], scratch[1, index], scratch[2, index] = low, high, at
        # This only brings the slots into the cache: with no branch between them, misses overlap.
        for index in range(size):
            scratch[3, index] = slots[scratch[2, index]] + slots[scratch[2, index] + two]
        for index in range(size):
            row = np.uint64(block) + index
            low, high, at = scratch[0, index], scratch[1, index], scratch[2, index]
            if ends[row] - starts[row] <= _MAX_WORD_BYTES:
                while (slots[at] ^ low) | (slots[at + one] ^ high) and slots[at]:
                    at = at + step if at + step < np.uint64(len(slots)) else np.uint64(0)
                if not slots[at] and room:
                    slots[at], slots[at + one] = low, high
                    room -= 1
                if slots[at]:
                    slots[at + two] += one
                    continue
            rest[count] = row
            count += 1
    return room, count
