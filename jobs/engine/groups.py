"""--window and --by: which group each record of a batch belongs to."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jobs.engine.windows import Window
from jobs.inputs.batch import TIME, Batch, Need, View
from sketches.compiled import Bytes, Integers, kernel
from sketches.hashing import mix, partial_word
from sketches.items import as_items
from sketches.key_table import KeyTable

_FEW_SLOTS = 4096

GroupKey: TypeAlias = tuple[Any, ...]
"""The start of the window if there is one, then the text of each --by field, or None."""


@dataclass(frozen=True)
class Partitioning:
    window: Window | None = None
    by: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.window or self.by)

    @property
    def needs(self) -> list[Need]:
        return [TIME] * bool(self.window) + [Need(field, View.TEXT) for field in self.by]

    def groups_of(self, batch: Batch) -> tuple[Integers, list[GroupKey]]:
        """Each record's place in the list of keys. Some keys may have no record."""
        numbers = np.zeros(batch.size, np.int64)
        keys: list[GroupKey] = [()]
        for need in self.needs:
            column = batch.columns[need]
            if self.window and need == TIME:
                codes, labels = _numbered_integers(self.window.starts(column))
            else:
                codes, labels = _numbered_text(column)
            pairs: Any = range(len(keys) * len(labels))
            if len(keys) > 1:
                numbers *= len(labels)
                codes += numbers
            numbers = codes
            if len(pairs) > max(len(keys), len(labels), 256):
                numbers, pairs = _numbered_integers(numbers)
            keys = [(*keys[pair // len(labels)], labels[pair % len(labels)]) for pair in pairs]
        return numbers, keys

    def describe(self, key: GroupKey) -> tuple[str | None, dict[str, str | None]]:
        """A result row's `window` and `group`."""
        label = self.window.label(key[0]) if self.window else None
        return label, dict(zip(self.by, key[bool(self.window) :], strict=True))


def in_order(key: GroupKey) -> list[tuple[int, Any, Any]]:
    """Sorts by window, then by each field: whole numbers by value, then text, then missing."""
    return [
        (2, 0, "")
        if part is None
        else (0, int(part), part)
        if isinstance(part, int) or (part.isdecimal() and len(part) < 30)
        else (1, 0, part)
        for part in key
    ]


def _numbered_integers(values: Integers) -> tuple[Integers, list[Any]]:
    codes, distinct = np.empty((2, len(values)), np.int64)
    # A table that stays in the cache serves nearly always.
    for size in (_FEW_SLOTS, 4 << len(values).bit_length()):
        if (count := _number(values, np.zeros(size, np.int32), codes, distinct)) >= 0:
            break
    return codes, distinct[:count].tolist()


def _numbered_text(column: pa.Array) -> tuple[Integers, list[Any]]:
    items, present = as_items(column)
    words = np.empty(len(items), np.int64)
    labels: list[Any]
    if _pack_short(items.data, items.starts, items.ends, words):  # Such as a status or a method.
        codes, distinct = _numbered_integers(words)
        labels = [items.type.decode(word.to_bytes(8, "little")[: word >> 56]) for word in distinct]
    else:
        codes = (table := KeyTable()).add(items)
        labels = [*table.keys_at(np.arange(table.size))]
    if present is not None:
        codes[~present] = len(labels)
        labels.append(None)
    return codes, labels


@kernel
def _pack_short(data: Bytes, starts: Integers, ends: Integers, words: Integers) -> bool:
    """Each value with its length in one word, if none is longer than seven bytes."""
    for row in range(len(starts)):
        length = ends[row] - starts[row]
        if length > 7:
            return False
        words[row] = np.int64(partial_word(data, starts[row], length)) | length << 56
    return True


@kernel
def _number(values: Integers, slots: NDArray[np.int32], codes: Integers, distinct: Integers) -> int:
    """Number the values in order of arrival. Gives their count, or -1 if slots run short."""
    count, mask = 0, np.uint64(len(slots) - 1)
    for row in range(len(values)):
        slot = mix(np.uint64(values[row])) & mask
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
