"""This module builds, merges and answers a chunk of Misra-Gries sketches.

The kernels repeat what `MisraGries` does with one key table, step for step, so that both give the
same bytes. A table here does not copy its keys, but refers to the rows where they first appeared.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from sketches._core.columns.items import Items, ItemType
from sketches._core.columns.spans import Spans, binary_column
from sketches._core.hashing.murmur import hash_items, partial_word
from sketches._core.jit.compiled import Bytes, Floats, Integers, Words, frozen, inlined, kernel
from sketches._core.jit.intrinsics import trailing_zeros
from sketches._core.keys.key_table import Slots, same_bytes
from sketches._core.numeric.selection import select
from sketches._core.sketch_columns.answers import Answers, Numbers
from sketches._core.sketch_columns.errors import require
from sketches._core.sketch_columns.fields import ColumnReader, ColumnWriter
from sketches._core.sketch_columns.lists import Lists, edges_of
from sketches.errors import check_share, check_whole_number
from sketches.misra_gries import GROWTH_FACTOR, MisraGries


class _MisraGriesStates(NamedTuple):
    totals: Floats
    subtracted: Floats
    keys: Items
    counts: Lists
    """Sketch i has the keys from counts.edges[i] up to counts.edges[i + 1]."""
    slack: Floats


def build(prototype: MisraGries, items: Items, edges: Integers) -> pa.Array:
    """Return a sketch of the items between each pair of edges."""
    require(items.type is not ItemType.MIXED)
    weights = Lists(np.ones(len(items)) if items.weights is None else items.weights, edges)
    # The rows of a group are merged as if they were one sketch that repeats its keys.
    size = len(edges) - 1
    rows = _MisraGriesStates(
        weights.reduce(np.add, 0), np.zeros(size), items, weights, np.zeros(len(items))
    )
    return _merged(prototype, rows, np.arange(size + 1))


def merge(prototype: MisraGries, sketches: Spans, edges: Integers) -> pa.Array:
    """Merge the sketches between each pair of edges."""
    return _merged(prototype, read(prototype, sketches), edges)


def top(prototype: MisraGries, sketches: Spans, k: int) -> Answers:
    """Return the `k` keys of each sketch that have the largest counts."""
    limit = min(check_whole_number("k", k, 0, 2**63), prototype.capacity)
    states = read(prototype, sketches)
    return _largest(states.keys, states.counts, states.slack, limit)


def above(prototype: MisraGries, sketches: Spans, share: float) -> Answers:
    """Return the keys of each sketch that may exceed a share of its total."""
    totals, subtracted, keys, counts, slack = read(prototype, sketches)
    thresholds = check_share("share", share) * totals
    require(subtracted <= thresholds)
    kept = counts.values + slack > counts.spread(thresholds)
    return _largest(keys[kept], counts.where(kept), slack[kept], prototype.capacity)


def untracked_limits(prototype: MisraGries, sketches: Spans) -> Answers:
    """Return the largest count that a key can have which a sketch does not track."""
    reader = ColumnReader(prototype, sketches)
    _, limits = reader.number(), Numbers.plain(reader.number())
    return Answers.of_columns(np.arange(len(limits.words) + 1), [limits] * 3)


def read(prototype: MisraGries, sketches: Spans) -> _MisraGriesStates:
    """Decode and check the sketches, whose keys must all have the same type."""
    reader = ColumnReader(prototype, sketches)
    totals, subtracted, types = reader.number(), reader.number(), reader.integer()
    lengths, blobs = reader.integers(), reader.blob()
    counts, slack = reader.numbers(), reader.numbers()
    reader.finish()
    code, sizes = int(types.max()), lengths.sizes
    require((types == code) | (sizes == 0))
    # Single sketches handle tuples, UUIDs, durations and integers from 2**63 up.
    require(0 <= code < ItemType.MIXED)
    require((sizes == counts.sizes) & (sizes == slack.sizes) & (sizes <= prototype.capacity))
    require(lengths.values == 8 if code >= ItemType.INTEGER else lengths.values >= 0)
    require(lengths.values <= len(reader.data))
    require(lengths.reduce(np.add, 0) == blobs.ends - blobs.starts)
    require((counts.values > 0) & (slack.values >= 0))
    ends = lengths.running_sums().values + lengths.spread(blobs.starts)
    keys = Items.of(Spans(reader.data, ends - lengths.values, ends), ItemType(code))
    return _MisraGriesStates(totals, subtracted, keys, counts, slack.values)


def _merged(prototype: MisraGries, parts: _MisraGriesStates, edges: Integers) -> pa.Array:
    keys, size, capacity = parts.keys, len(edges) - 1, prototype.capacity
    hashes, largest = hash_items(keys)[0], int(parts.counts.chained(edges).sizes.max())
    entries, counters = np.empty((2, len(keys)), np.int64), np.empty((3, len(keys)))
    new_edges, sums = np.zeros(size + 1, np.int64), np.zeros((2, size))
    _merge_counters(
        (*keys.spans, hashes),
        (frozen(parts.counts.values), frozen(parts.slack), frozen(parts.counts.edges)),
        (frozen(parts.totals), frozen(parts.subtracted), frozen(edges)),
        capacity,
        GROWTH_FACTOR * capacity,
        (entries[0], counters[0], counters[1], entries[1], counters[2], np.empty_like(hashes)),
        np.empty(4 << largest.bit_length(), np.int32),
        (sums[0], sums[1], new_edges),
    )
    kept = Lists(entries[0, : new_edges[-1]], new_edges)
    # Flipping the top bit gives signed integers the order of the unsigned hashes.
    order = kept.with_values(hashes.view(np.int64)[kept.values] ^ np.int64(-(2**63))).sort_order()
    data, offsets = keys.spans.take(kept.values[order]).gathered()
    writer = ColumnWriter(prototype, size)
    writer.number(sums[0])
    writer.number(sums[1])
    writer.integer(np.where(kept.sizes > 0, keys.type, ItemType.UNKNOWN))
    writer.integers(kept.with_values(np.diff(offsets)))
    writer.blob(Spans.at_offsets(data, offsets[new_edges]))
    writer.numbers(kept.with_values(counters[0][order]))
    writer.numbers(kept.with_values(counters[1][order]))
    return writer.finish()


def _largest(keys: Items, counts: Lists, slack: Floats, limit: int) -> Answers:
    spans, values = keys.spans, np.empty(0, np.int64)
    if keys.type >= ItemType.INTEGER:
        values = spans.gathered()[0].view(np.int64)
        if keys.type == ItemType.FLOAT:  # This gives the bits the order of the floats.
            values = np.where(values < 0, -(values & 2**63 - 1), values)
    edges = edges_of(np.minimum(counts.sizes, limit))
    chosen = np.empty(edges[-1], np.int64)
    ranking = frozen(counts.values), frozen(values), *keys.spans
    _choose_top(ranking, frozen(counts.edges), edges, chosen)
    lower = counts.values[chosen]
    bounded = [Numbers.plain(lower)] * 2 + [Numbers.plain(lower + slack[chosen])]
    item_type = keys.type if len(chosen) else ItemType.UNKNOWN
    items = binary_column(*spans.take(chosen).gathered()), item_type
    return Answers.of_columns(edges, bounded, items=items)


_Keys: TypeAlias = tuple[Bytes, Integers, Integers, Words]
"""These are the data, the starts, the ends and the hashes of the keys in all rows."""
_Table: TypeAlias = tuple[Integers, Floats, Floats, Integers, Floats, Words]
"""These are each entry's row, count, slack and latest sketch, and then two scratch arrays."""
_Ranking: TypeAlias = tuple[Floats, Integers, Bytes, Integers, Integers]
"""These are each row's count, its key's numeric value unless that is empty, and its key's bytes."""


@inlined
def _slot_of(keys: _Keys, rows: Integers, slots: Slots, mask: int, row: int) -> int:
    """Return the slot that holds the key of a row, or the free slot where it belongs."""
    data, starts, ends, hashes = keys
    slot, length = int(np.int64(hashes[row])) & mask, ends[row] - starts[row]
    while slots[slot] >= 0:
        other = rows[slots[slot]]
        is_likely = hashes[other] == hashes[row] and ends[other] - starts[other] == length
        if is_likely and same_bytes(data, starts[row], data, starts[other], length):
            break
        slot = (slot + 1) & mask
    return slot


@inlined
def _fill_slots(
    hashes: Words, rows: Integers, first: int, end: int, slots: Slots, mask: int
) -> None:
    for slot in range(mask + 1):
        slots[slot] = -1
    for entry in range(first, end):
        slot = int(np.int64(hashes[rows[entry]])) & mask
        while slots[slot] >= 0:
            slot = (slot + 1) & mask
        slots[slot] = entry


@inlined
def _reduce(
    hashes: Words, table: _Table, first: int, end: int, capacity: int, by_hash: bool
) -> float:
    """Keep `capacity` entries as `largest_entries` does, and return the largest count left out."""
    rows, counts, slack, _, values, tied_hashes = table
    for entry in range(first, end):
        values[entry - first] = counts[entry] + slack[entry]
    cutoff, room, tied = select(values, end - first, capacity), capacity, 0
    for entry in range(first, end):
        room -= counts[entry] + slack[entry] > cutoff
        tied_hashes[tied] = hashes[rows[entry]]
        tied += counts[entry] + slack[entry] == cutoff
    last_hash = select(tied_hashes, tied, tied - room) if by_hash and room else ~np.uint64(0)
    kept = first
    for entry in range(first, end):
        upper = counts[entry] + slack[entry]
        wins_tie = upper == cutoff and room > 0 and hashes[rows[entry]] <= last_hash
        if upper > cutoff or wins_tie:
            rows[kept], counts[kept], slack[kept] = rows[entry], counts[entry], slack[entry]
            kept, room = kept + 1, room - wins_tie
    return float(cutoff)


@kernel
def _merge_counters(
    keys: _Keys, counters: tuple[Floats, Floats, Integers], parts: tuple[Floats, Floats, Integers],
    capacity: int, limit: int, table: _Table, slots: Slots, merged: tuple[Floats, Floats, Integers],
) -> None:  # fmt: skip
    """Merge the sketches of each group into consecutive entries of `table`.

    `counters` has the count and the slack of each row, and the edges of each sketch's rows. `parts`
    has the total and the subtracted weight of each sketch, and the edges of each group's sketches.
    `merged` gets the same for each group, with the edges of its entries. A table is reduced to
    `capacity` keys after each sketch, and whenever it would exceed `limit`.
    """
    (row_counts, row_slack, row_edges), (totals, part_subtracted, part_edges) = counters, parts
    (rows, counts, slack, seen_in, _, _), hashes, end = table, keys[3], 0
    for group in range(len(part_edges) - 1):
        first, total, subtracted, mask = end, 0.0, 0.0, 1
        while mask < 2 * min(
            row_edges[part_edges[group + 1]] - row_edges[part_edges[group]], limit
        ):
            mask = 2 * mask + 1
        _fill_slots(hashes, rows, first, end, slots, mask)
        for part in range(part_edges[group], part_edges[group + 1]):
            for row in range(row_edges[part], row_edges[part + 1]):
                slot = _slot_of(keys, rows, slots, mask, row)
                if slots[slot] < 0:
                    if end - first == limit:
                        cutoff = _reduce(hashes, table, first, end, capacity, False)
                        subtracted, end = max(subtracted, cutoff), first + capacity
                        _fill_slots(hashes, rows, first, end, slots, mask)
                        slot = _slot_of(keys, rows, slots, mask, row)
                    slots[slot], rows[end], counts[end], slack[end] = end, row, 0.0, subtracted
                    end += 1
                entry = slots[slot]
                counts[entry] += row_counts[row]
                slack[entry] += row_slack[row]
                seen_in[entry] = part
            for entry in range(first, end if part_subtracted[part] else first):
                slack[entry] += 0.0 if seen_in[entry] == part else part_subtracted[part]
            total, subtracted = total + totals[part], subtracted + part_subtracted[part]
            if end - first > capacity:
                cutoff = _reduce(hashes, table, first, end, capacity, True)
                subtracted, end = max(subtracted, cutoff), first + capacity
                _fill_slots(hashes, rows, first, end, slots, mask)
        merged[0][group], merged[1][group], merged[2][group + 1] = total, subtracted, end


@inlined
def _ranks_before(ranking: _Ranking, row: int, other: int) -> bool:
    """Tell whether a row has a larger count than another, or an equal count and a smaller key."""
    counts, values, data, starts, ends = ranking
    if counts[row] != counts[other]:
        return bool(counts[row] > counts[other])
    if len(values):
        return bool(values[row] < values[other])
    length, other_length = ends[row] - starts[row], ends[other] - starts[other]
    shared = min(length, other_length)
    for done in range(0, shared, 8):
        ours = partial_word(data, starts[row] + done, shared - done)
        theirs = partial_word(data, starts[other] + done, shared - done)
        if ours != theirs:
            byte = np.uint64(0xFF) << np.uint64(trailing_zeros(ours ^ theirs) & ~7)
            return bool(ours & byte < theirs & byte)
    return bool(length < other_length)


@inlined
def _sink(ranking: _Ranking, heap: Integers, first: int, size: int, index: int, row: int) -> None:
    """Put a row at an index of a heap whose root ranks last, and move it down as far as needed."""
    while 2 * index + 1 < size:
        left, right = 2 * index + 1, min(2 * index + 2, size - 1)
        child = right if _ranks_before(ranking, heap[first + left], heap[first + right]) else left
        if not _ranks_before(ranking, row, heap[first + child]):
            break
        heap[first + index], index = heap[first + child], child
    heap[first + index] = row


@kernel
def _choose_top(ranking: _Ranking, edges: Integers, top_edges: Integers, chosen: Integers) -> None:
    """Write the best rows of each sketch to its range of `chosen`, the best first."""
    for sketch in range(len(edges) - 1):
        first, size = top_edges[sketch], top_edges[sketch + 1] - top_edges[sketch]
        for index in range(size - 1, -1, -1):
            _sink(ranking, chosen, first, size, index, edges[sketch] + index)
        for row in range(edges[sketch] + size, edges[sketch + 1] if size else 0):
            if _ranks_before(ranking, row, chosen[first]):
                _sink(ranking, chosen, first, size, 0, row)
        for last in range(size - 1, 0, -1):
            row, chosen[first + last] = chosen[first + last], chosen[first]
            _sink(ranking, chosen, first, last, 0, row)
