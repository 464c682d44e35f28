"""This module implements a sketch of frequent items on top of Count-Min.

The Count-Min counters decide which keys are tracked and which are dropped. Count-Min's own lower
bound would not hold for the tracked keys, because they are selected for having high counters. The
lower bound is therefore the count since the key was inserted. Adding the key's slack, the most that
it can have had before, gives a second upper bound.
"""

import math
from typing import Self

import numpy as np

from sketches._core.columns.buffers import Column
from sketches._core.columns.items import Item, Items, as_items
from sketches._core.families.frequent import Candidates, FrequentItems, largest_entries, merge_slack
from sketches._core.hashing.murmur import DEFAULT_SEED, hash_items
from sketches._core.jit.compiled import Flags
from sketches._core.keys.key_table import KeyTable
from sketches._core.keys.look_up import as_key
from sketches._core.serialization.byte_format import ByteReader, ByteWriter
from sketches.count_min import CountMin, check_whole_weights
from sketches.errors import check_share
from sketches.estimate import Estimate, plain_number

# The table grows to this multiple of the capacity before keys are dropped.
_GROWTH_FACTOR = 2
_NO_SLACK = np.empty(0, np.float64)


class CountMinTop(FrequentItems):
    """CountMinTop finds the most frequent items with a Count-Min sketch, and accepts whole weights.

    Guarantee: Every key's count lies within its bounds, and every key with more than epsilon times
    the total is tracked. The estimate is the upper bound. All counts are exact while there are at
    most ceil(1 / epsilon) keys, which is 4,000 by default. This always holds, after any merges too.

    Memory: The sketch keeps a Count-Min sketch, which is 435 kB by default and less with few keys.
    It also keeps up to 2 / epsilon keys, with about 50 bytes of overhead for each.

    Args:
        epsilon: The largest error of a count, as a share of the total.
        delta: The failure probability of the Count-Min sketch. It affects only how often a bound is
            looser than necessary.
        seed: The seed of the hash function. Only sketches with the same seed can be merged.

    References:
        Cormode and Muthukrishnan, "An Improved Data Stream Summary: The Count-Min Sketch and its
            Applications", 2005.
    """

    kind = "count-min-top"
    parameter_names = ("epsilon", "delta", "seed")
    _whole_weights = True

    def __init__(
        self, epsilon: float = 0.00025, delta: float = 0.01, seed: int = DEFAULT_SEED
    ) -> None:
        self._counters = counters = CountMin(epsilon, delta, seed)
        self.epsilon, self.delta, self.seed = counters.epsilon, counters.delta, counters.seed
        self.capacity = math.ceil(1 / epsilon)
        self._table, self._slack, self._limit = KeyTable(), _NO_SLACK, 0.0

    @classmethod
    def for_error(cls, error: float, delta: float = 0.01, seed: int = DEFAULT_SEED) -> Self:
        """Return a sketch whose counts are off by less than `error` times the total."""
        return cls(check_share("error", error), delta, seed)

    @property
    def total(self) -> float:
        """Return the number of items seen, or the sum of their weights."""
        return self._counters.total

    @property
    def untracked_limit(self) -> float:
        """Return the largest count that an untracked key can have. It is 0 while all keys fit."""
        return plain_number(self._limit)

    def estimate(self, item: Item) -> Estimate:
        """Return the count of any item with its bounds, whether or not the item is tracked."""
        item = as_key(item, self._table)
        entry = self._table.find(as_items([item])[0])[0]
        lower = self._table.counts[entry] if entry >= 0 else 0
        upper = lower + self._slack[entry] if entry >= 0 else self._limit
        upper = plain_number(min(upper, self._counters.estimate(item).upper))
        return Estimate(upper, plain_number(lower), upper, 1.0)

    def _candidates(self) -> Candidates:
        table = self._table
        upper = table.counts + self._slack
        if self._limit:
            hashes = self._counters._hash(table.keys)
            upper = np.minimum(upper, self._counters._upper_bounds(hashes))
        return Candidates(table, upper, table.counts, upper)

    def _prepare(self, column: Column, weights: Column | None) -> tuple[Items, Flags | None]:
        items, present = super()._prepare(column, weights)
        check_whole_weights(items, present)
        return items, present

    def _has_room(self) -> bool:
        return self._counters._has_room()

    def _add(self, batch: Items) -> None:
        self._table.accept(batch.type)
        words = hash_items(batch)[0]
        hashes = words.view(np.int64) if self.seed == DEFAULT_SEED else self._counters._hash(batch)
        self._counters._add_hashed(batch, hashes)
        if self._limit:  # A key whose upper bound is within the limit need not be tracked.
            rows = np.flatnonzero(self._counters._upper_bounds(hashes) > self._limit)
            batch, words = batch[rows], words[rows]
        self._table.add(batch, words)
        if new_keys := self._table.size - len(self._slack):
            self._slack = np.concatenate((self._slack, np.full(new_keys, self._limit)))
            self._drop_smallest()

    def _merge(self, other: Self) -> None:
        self._table.accept(other._table.type)
        self._counters.merge(other._counters)
        entries = self._table.add(other._table.keys, other._table.hashes)
        self._slack = merge_slack(
            self._table.size, self._slack, self._limit, entries, other._slack, other._limit
        )
        self._limit += other._limit
        self._drop_smallest()

    def _drop_smallest(self) -> None:
        """Drop the smallest keys once there are many to drop, since this looks at every key."""
        if self._table.size > _GROWTH_FACTOR * self.capacity:
            upper = self._candidates().upper
            entries, cutoff = largest_entries(upper, self.capacity, self._table.hashes)
            self._table.keep(entries)
            self._slack = self._slack[entries]
            self._limit = max(self._limit, cutoff)

    # State:  that of Count-Min | number: limit | keys, in order of hash | numbers: slack
    def _write(self, writer: ByteWriter) -> None:
        order = self._table.in_order_of_hash()
        self._counters._write(writer)
        writer.number(self._limit)
        self._table.select(order).write(writer)
        writer.numbers(self._slack[order])

    def _read(self, reader: ByteReader) -> None:
        self._counters._read(reader)
        self._limit, self._table = reader.number(), KeyTable.read(reader)
        self._slack, self._counters._type = reader.numbers(), self._table.type
        fits = len(self._slack) == self._table.size <= _GROWTH_FACTOR * self.capacity
        reader.require(fits, "the number of keys is wrong")
