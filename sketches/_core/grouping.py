"""This module numbers the distinct rows of key columns, and sorts the rows by group.

Unlike a `KeyTable`, the numbering copies no key and needs no MurmurHash, as nothing of it is kept.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import Column, as_array, present_in
from sketches._core.columns.items import ItemType, as_items
from sketches._core.hashing.murmur import SPREAD, partial_word
from sketches._core.jit.compiled import Bytes, Flags, Integers, Words, frozen, inlined, kernel
from sketches._core.jit.intrinsics import prefetch, trailing_zeros, word_at
from sketches._core.keys.key_table import Slots, same_bytes
from sketches.sketch import Sketch

_FEW_SLOTS, _CACHED_SLOTS, _ROWS_AHEAD = 4096, 1 << 17, 12
_MULTIPLIERS = np.array(
    [0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53, 0x87C37B91114253D5, 0x4CF5AD432745937F], np.uint64
)
_IS_LONG = np.uint64(1 << 63)


@dataclass(frozen=True)
class Grouping:
    """A Grouping lists the rows that belong to each group.

    Group g has the rows order[edges[g]:edges[g + 1]], in their original order.
    """

    order: Integers
    edges: Integers

    @classmethod
    def of(cls, groups: Integers, group_count: int) -> "Grouping":
        """Build a grouping from each row's group number, which is from 0 to group_count - 1."""
        order, edges = np.empty(len(groups), np.int64), np.zeros(group_count + 2, np.int64)
        _sort_rows_by_group(frozen(groups.astype(np.int64, copy=False)), edges, order)
        return cls(order, edges[:-1])

    @classmethod
    def of_chosen(cls, groups: Integers, chosen: Flags) -> tuple["Grouping", Integers]:
        """Build a grouping of only the groups for which `chosen` is true.

        Return the grouping, in which the chosen groups are renumbered from 0, and the rows of all
        other groups in their original order.
        """
        count = int(np.count_nonzero(chosen))
        buckets = np.where(chosen, np.cumsum(chosen) - 1, count)
        both = cls.of(buckets.take(groups), count + 1)
        order, edges = both.order, both.edges[:-1]
        return cls(order[: edges[-1]], edges), order[edges[-1] :]

    @property
    def sizes(self) -> Integers:
        """Return the number of rows in each group."""
        return self.edges[1:] - self.edges[:-1]

    @property
    def first_rows(self) -> Integers:
        """Return the first row of each group. No group may be empty."""
        return self.order[self.edges[:-1]]

    def without_empty(self) -> "Grouping":
        """Return the grouping of only the groups that have rows."""
        return Grouping(self.order, np.append(0, self.edges[1:][self.sizes > 0]))

    def rows_of(self, group: int) -> Integers:
        """Return the rows of one group, in their original order."""
        return self.order[self.edges[group] : self.edges[group + 1]]

    def rows_for(
        self, sketch: Sketch, column: Column, weights: Column | None = None
    ) -> tuple[Any, "Grouping"]:
        """Convert a column to the batch that `sketch` accepts.

        Return the batch, and the grouping of those of its rows whose values are not missing.
        """
        batch, present = sketch._prepare(column, weights)
        if present is None:
            return batch, self
        kept = present[self.order]
        return batch, Grouping(self.order[kept], np.concatenate(([0], np.cumsum(kept)))[self.edges])


@kernel
def _sort_rows_by_group(groups: Integers, edges: Integers, order: Integers) -> None:
    """Run a counting sort. `edges` has two more zeros than there are groups, and gets the edges."""
    one, two = np.uint64(1), np.uint64(2)
    for row in range(np.uint64(len(groups))):
        edges[np.uint64(groups[row]) + two] += 1
    for group in range(2, len(edges)):
        edges[group] += edges[group - 1]
    for row in range(np.uint64(len(groups))):
        following = np.uint64(groups[row]) + one
        order[np.uint64(edges[following])] = row
        edges[following] += 1


def number_rows(columns: Sequence[Integers | pa.Array]) -> tuple[Integers, int]:
    """Return a number for each row that only equal rows share, and a bound on those numbers.

    Some numbers may have no rows. As in SQL's GROUP BY, all nulls of a column are one key, and all
    NaNs are another.
    """
    numbers, count = _number_column(columns[0])
    for codes, labels in map(_number_column, columns[1:]):
        if count == 1:
            numbers, count = codes, labels
            continue
        numbers *= labels
        numbers += codes
        is_sparse = count * labels > max(count, labels, 256)
        numbers, count = _number_column(numbers) if is_sparse else (numbers, count * labels)
    return numbers, count


def group_numbers(keys: pa.RecordBatch) -> Integers:
    """Number the rows of a batch like `number_rows`, but in order of first appearance."""
    leaves = [leaf for column in keys.columns for leaf in _leaf_columns(as_array(column))]
    if not leaves:
        return np.zeros(keys.num_rows, np.int64)
    numbers, _ = number_rows(leaves)
    if len(leaves) == 1 and not (leaves[0].null_count or pa.types.is_floating(leaves[0].type)):
        return numbers
    return number_integers(numbers).numbers


def _number_column(column: Integers | pa.Array) -> tuple[Integers, int]:
    """Number the values of a column in order of first appearance, and then null and NaN."""
    if isinstance(column, np.ndarray):
        codes, first_rows = number_integers(column)
        return codes, len(first_rows)
    items, present = as_items(column)
    if items.type in (ItemType.INTEGER, ItemType.FLOAT) and len(items.spans.data) == 8 * len(items):
        codes, first_rows = number_integers(items.spans.data.view(np.int64))
    else:
        codes, first_rows = number_texts(*items.spans)
    count = len(first_rows)
    if present is None:
        return codes, count
    codes[~present] = count
    if items.type is not ItemType.FLOAT:
        return codes, count + 1
    if (valid := present_in(column)) is not None:
        codes[valid & ~present] = count + 1
    return codes, count + 2


def _leaf_columns(column: pa.Array) -> Iterator[pa.Array]:
    """Yield the column itself, or for a struct its validity and then all its nested fields."""
    if pa.types.is_struct(column.type):
        yield column.is_valid()  # A null struct is not a struct of nulls.
        for field in column.flatten():
            yield from _leaf_columns(field)
    else:
        yield column


class Numbering(NamedTuple):
    """A Numbering has the number of each row's value, and the first row of each number."""

    numbers: Integers
    first_rows: Integers


def number_integers(values: Integers) -> Numbering:
    """Number the distinct integers of an array."""
    return _numbering(len(values), 1, lambda *table: _number_integers(frozen(values), *table))


def number_texts(data: Bytes, starts: Integers, ends: Integers) -> Numbering:
    """Number the distinct byte strings data[starts[i]:ends[i]]."""
    texts, tags = (frozen(data), frozen(starts), frozen(ends)), np.empty(len(starts), np.uint64)
    _tag_texts(*texts, tags)
    return _numbering(len(starts), 3, lambda *table: _number_texts(*texts, tags, *table))


def _numbering(
    rows: int, words: int, run: Callable[[Slots, Words, Integers, Integers], int]
) -> Numbering:
    """Run a kernel with a table that has some words for each distinct value."""
    numbers, first_rows = np.empty(rows, np.int64), np.empty(rows, np.int64)
    entries, size = np.empty(words * rows, np.uint64), _FEW_SLOTS
    # A table that stays in the cache serves nearly always.
    while (count := run(np.zeros(size, np.int32), entries, first_rows, numbers)) < 0:
        size = 2 << rows.bit_length() if rows > _FEW_SLOTS else 4 * _FEW_SLOTS
    return Numbering(numbers, first_rows[:count])


@inlined
def _is_full(slots: Slots, count: int) -> bool:
    return len(slots) == _FEW_SLOTS and 4 * count >= _FEW_SLOTS


@inlined
def _long_tag(data: Bytes, start: int, end: int) -> np.uint64:
    """Hash eight bytes or more. The last words overlap, so that most lengths take one step."""
    tag = np.uint64(end - start)
    while start < end:
        tag = (tag ^ tag >> np.uint64(32)) * SPREAD
        for index in range(len(_MULTIPLIERS)):
            word = word_at(data, min(start + 8 * index, end - 8))
            tag += (word ^ word >> np.uint64(32)) * _MULTIPLIERS[index]
        start += 8 * len(_MULTIPLIERS)
    return tag | _IS_LONG


@kernel
def _tag_texts(data: Bytes, starts: Integers, ends: Integers, tags: Words) -> None:
    """Hash each value. One of up to seven bytes is its own tag, and so needs no comparison."""
    for row in range(np.uint64(len(starts))):
        start, length = starts[row], ends[row] - starts[row]
        if length < 8:
            tags[row] = partial_word(data, start, length) | np.uint64(length << 56)
        else:
            tags[row] = _long_tag(data, start, start + length)


@kernel
def _number_texts(
    data: Bytes, starts: Integers, ends: Integers, tags: Words,
    slots: Slots, entries: Words, first_rows: Integers, numbers: Integers,
) -> int:  # fmt: skip
    """Return the number of distinct values, or -1 if they need more slots.

    An entry has the tag, the start and the length of a value. In a large table, finding a value
    misses the CPU cache at its slot, its entry and its text, so each is fetched some rows ahead.
    """
    count, mask, last = 0, np.uint64(len(slots) - 1), np.uint64(len(starts) - 1)
    shift = np.uint64(64 - trailing_zeros(len(slots)))
    one, two, three, ahead = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(_ROWS_AHEAD)
    slot_bytes, entry_bytes = slots.view(np.uint8), entries.view(np.uint8)
    for row in range(np.uint64(len(starts))):
        if len(slots) > _CACHED_SLOTS:
            far = tags[min(row + three * ahead, last)] * SPREAD >> shift
            near = slots[tags[min(row + two * ahead, last)] * SPREAD >> shift] - 1
            soon = max(slots[tags[min(row + ahead, last)] * SPREAD >> shift] - 1, 0)
            prefetch(slot_bytes, 4 * int(np.int64(far)))
            prefetch(entry_bytes, 24 * near + 8)
            prefetch(data, int(np.int64(entries[three * np.uint64(soon) + one])))
        tag, start, length = tags[row], starts[row], ends[row] - starts[row]
        slot = tag * SPREAD >> shift
        while slots[slot]:
            entry = three * np.uint64(slots[slot] - 1)
            if entries[entry] == tag and (
                length < 8
                or (
                    entries[entry + two] == np.uint64(length)
                    and same_bytes(data, start, data, int(np.int64(entries[entry + one])), length)
                )
            ):
                break
            slot = slot + one & mask
        if not slots[slot]:
            if _is_full(slots, count):
                return -1
            entry, first_rows[count] = three * np.uint64(count), row
            entries[entry], entries[entry + one], entries[entry + two] = tag, start, length
            count += 1
            slots[slot] = count
        numbers[row] = slots[slot] - 1
    return count


@kernel
def _number_integers(
    values: Integers, slots: Slots, tags: Words, first_rows: Integers, numbers: Integers
) -> int:
    """Return the number of distinct values, or -1 if they need more slots."""
    count, mask = 0, np.uint64(len(slots) - 1)
    shift = np.uint64(64 - trailing_zeros(len(slots)))
    previous, number = np.uint64(0), -1
    for row in range(np.uint64(len(values))):
        tag = np.uint64(values[row])
        if tag == previous and number >= 0:  # The windows of a log come in long runs.
            numbers[row] = number
            continue
        slot = (tag ^ tag >> np.uint64(32)) * SPREAD >> shift
        while slots[slot] and tags[np.uint32(slots[slot] - 1)] != tag:
            slot = slot + np.uint64(1) & mask
        if not slots[slot]:
            if _is_full(slots, count):
                return -1
            tags[count], first_rows[count] = tag, row
            count += 1
            slots[slot] = count
        previous, number = tag, slots[slot] - 1
        numbers[row] = number
    return count
