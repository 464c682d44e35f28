"""This module builds, merges and answers a chunk of Misra-Gries sketches."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sketches._core.columns.binary import Pieces, binary_column
from sketches._core.columns.items import Items, ItemType
from sketches._core.hashing.murmur import hash_items
from sketches._core.jit.compiled import Floats, Integers, frozen
from sketches._core.sketch_columns.answers import Answers, Numbers
from sketches._core.sketch_columns.counters import choose_top, merge_counters
from sketches._core.sketch_columns.errors import require
from sketches._core.sketch_columns.fields import ColumnReader, ColumnWriter
from sketches._core.sketch_columns.lists import Lists, edges_of
from sketches.errors import check_share, check_whole_number
from sketches.misra_gries import GROWTH_FACTOR, MisraGries


class _States(NamedTuple):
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
    rows = _States(weights.reduce(np.add, 0), np.zeros(size), items, weights, np.zeros(len(items)))
    return _merged(prototype, rows, np.arange(size + 1))


def merge(prototype: MisraGries, sketches: Pieces, edges: Integers) -> pa.Array:
    """Merge the sketches between each pair of edges."""
    return _merged(prototype, read(prototype, sketches), edges)


def top(prototype: MisraGries, sketches: Pieces, k: int) -> Answers:
    """Return the `k` keys of each sketch that have the largest counts."""
    limit = min(check_whole_number("k", k, 0, 2**63), prototype.capacity)
    states = read(prototype, sketches)
    return _largest(states.keys, states.counts, states.slack, limit)


def above(prototype: MisraGries, sketches: Pieces, share: float) -> Answers:
    """Return the keys of each sketch that may exceed a share of its total."""
    totals, subtracted, keys, counts, slack = read(prototype, sketches)
    thresholds = check_share("share", share) * totals
    require(subtracted <= thresholds)
    kept = counts.values + slack > counts.spread(thresholds)
    return _largest(keys[kept], counts.where(kept), slack[kept], prototype.capacity)


def untracked_limits(prototype: MisraGries, sketches: Pieces) -> Answers:
    """Return the largest count that a key can have which a sketch does not track."""
    reader = ColumnReader(prototype, sketches)
    _, limits = reader.number(), Numbers.plain(reader.number())
    return Answers.of_columns(np.arange(len(limits.words) + 1), [limits] * 3)


def read(prototype: MisraGries, sketches: Pieces) -> _States:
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
    keys = Items(reader.data, frozen(ends - lengths.values), frozen(ends), ItemType(code))
    return _States(totals, subtracted, keys, counts, slack.values)


def _merged(prototype: MisraGries, parts: _States, edges: Integers) -> pa.Array:
    keys, size, capacity = parts.keys, len(edges) - 1, prototype.capacity
    hashes, largest = hash_items(keys)[0], int(parts.counts.chained(edges).sizes.max())
    entries, counters = np.empty((2, len(keys)), np.int64), np.empty((3, len(keys)))
    new_edges, sums = np.zeros(size + 1, np.int64), np.zeros((2, size))
    merge_counters(
        (keys.data, keys.starts, keys.ends, hashes),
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
    data, offsets = Pieces(keys.data, keys.starts, keys.ends).take(kept.values[order]).packed()
    writer = ColumnWriter(prototype, size)
    writer.number(sums[0])
    writer.number(sums[1])
    writer.integer(np.where(kept.sizes > 0, keys.type, ItemType.UNKNOWN))
    writer.integers(kept.with_values(np.diff(offsets)))
    writer.blob(Pieces.at_offsets(data, offsets[new_edges]))
    writer.numbers(kept.with_values(counters[0][order]))
    writer.numbers(kept.with_values(counters[1][order]))
    return writer.finish()


def _largest(keys: Items, counts: Lists, slack: Floats, limit: int) -> Answers:
    pieces, values = Pieces(keys.data, keys.starts, keys.ends), np.empty(0, np.int64)
    if keys.type >= ItemType.INTEGER:
        values = pieces.packed()[0].view(np.int64)
        if keys.type == ItemType.FLOAT:  # This gives the bits the order of the floats.
            values = np.where(values < 0, -(values & 2**63 - 1), values)
    edges = edges_of(np.minimum(counts.sizes, limit))
    chosen = np.empty(edges[-1], np.int64)
    ranking = frozen(counts.values), frozen(values), keys.data, keys.starts, keys.ends
    choose_top(ranking, frozen(counts.edges), edges, chosen)
    lower = counts.values[chosen]
    bounded = [Numbers.plain(lower)] * 2 + [Numbers.plain(lower + slack[chosen])]
    item_type = keys.type if len(chosen) else ItemType.UNKNOWN
    items = binary_column(*pieces.take(chosen).packed()), item_type
    return Answers.of_columns(edges, bounded, items=items)
