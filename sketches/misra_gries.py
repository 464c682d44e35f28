"""This module implements the Misra-Gries sketch for frequent items.

In the classic algorithm, a key's counter is its count minus everything that has been subtracted
since the key was inserted. This module stores two numbers instead. One is the count since
insertion, which is a lower bound. The other is the key's slack, the total that had been subtracted
before its insertion, which bounds what was missed. A key that was never dropped has no slack, so
its count is exact. Keys are dropped in bulk, as in the merge algorithm of Agarwal and others.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from sketches._core.columns.items import Item, Items, as_items
from sketches._core.families.frequent import Candidates, FrequentItems, largest_entries, merge_slack
from sketches._core.hashing.murmur import hash_items
from sketches._core.jit.compiled import Flags, Floats, Integers, Words, kernel
from sketches._core.jit.intrinsics import trailing_zeros
from sketches._core.keys.key_table import BLOCK_ROWS, UNWEIGHTED, KeyTable
from sketches._core.keys.look_up import as_key
from sketches._core.serialization.byte_format import ByteReader, ByteWriter
from sketches.errors import check_share, check_whole_number
from sketches.estimate import Estimate, plain_number

# During updates the table grows to this multiple of the capacity before keys are dropped.
GROWTH_FACTOR = 4
_BUCKETS, _MIN_ROWS_TO_FILTER = 1 << 15, 4096
# Rare keys usually carry somewhat more than this share of the new weight, even in skewed data.
_FILTERED_SHARE = 0.5
_NO_SLACK = np.empty(0, np.float64)


class _State(NamedTuple):
    """A _State holds the tracked keys, their slack, and the total subtracted from all counters."""

    table: KeyTable
    early_slack: Floats
    """This is the slack of the first entries. The others were added after the last subtraction."""
    subtracted: float

    @property
    def slack(self) -> Floats:
        """Return the most weight that each key can have had before it was inserted."""
        later = np.full(self.table.size - len(self.early_slack), self.subtracted)
        return np.concatenate((self.early_slack, later))

    def reduced(self, capacity: int, in_place: bool = False) -> "_State":
        """Keep `capacity` keys, and subtract the next largest counter from all counters.

        With `in_place`, this state's table is modified instead of copied.
        """
        table = self.table
        if table.size <= capacity:
            return self
        slack = self.slack
        # Keys whose counter falls to zero fill unused capacity, so uniform data still has top keys.
        hashes = None if in_place else table.hashes
        entries, cutoff = largest_entries(table.counts + slack, capacity, hashes)
        if in_place:
            table.keep(entries)
        return _State(
            table if in_place else table.select(entries),
            slack[entries],
            max(cutoff, self.subtracted),
        )


class MisraGries(FrequentItems):
    """MisraGries finds the most frequent items, and accepts weights.

    Guarantee: Every key's count lies within its bounds, which are at most total / (capacity + 1)
    apart, and every key whose count is larger than that is tracked. The estimate is the lower
    bound. All counts are exact while there are at most `capacity` keys. This holds after any
    merges.

    Memory: The sketch keeps `capacity` keys, and up to four times as many during updates, with
    about 50 bytes of overhead for each.

    Args:
        capacity: The number of keys to track, from 1 to 2**26.

    References:
        Misra and Gries, "Finding Repeated Elements", 1982.
        Agarwal, Cormode, Huang, Phillips, Wei and Yi, "Mergeable Summaries", 2012.
    """

    kind = "misra-gries"
    parameter_names = ("capacity",)

    def __init__(self, capacity: int = 4096) -> None:
        self.capacity = check_whole_number("capacity", capacity, 1, 2**26)
        self._state = _State(KeyTable(), _NO_SLACK, 0.0)
        self._cached_reduced: _State | None = None  # Every change of the state resets this.
        self._total = 0.0

    @classmethod
    def for_error(cls, error: float) -> Self:
        """Return a sketch whose counts are off by less than `error` times the total."""
        return cls(math.ceil(1 / check_share("error", error)))

    @property
    def total(self) -> float:
        """Return the number of items seen, or the sum of their weights."""
        return plain_number(self._total)

    @property
    def untracked_limit(self) -> float:
        """Return the largest count that an untracked key can have. It is 0 while all keys fit."""
        return plain_number(self._reduced_state().subtracted)

    def estimate(self, item: Item) -> Estimate:
        """Return the count of any item with its bounds, whether or not the item is tracked."""
        state = self._reduced_state()
        entry = state.table.find(as_items([as_key(item, state.table)])[0])[0]
        if entry < 0:
            return Estimate(0, 0, plain_number(state.subtracted), 1.0)
        count = plain_number(state.table.counts[entry])
        return Estimate(count, count, plain_number(count + state.slack[entry]), 1.0)

    def counters(self) -> dict[Item, float]:
        """Return the positive counters of the classic algorithm. `top` gives tighter estimates."""
        state = self._reduced_state()
        counters = state.table.counts + state.slack - state.subtracted
        entries = np.flatnonzero(counters > 0).tolist()
        return {state.table.key(entry): plain_number(counters[entry]) for entry in entries}

    def _reduced_state(self) -> _State:
        """Return the state reduced to `capacity` keys, which queries and merges work on."""
        self._cached_reduced = self._cached_reduced or self._state.reduced(self.capacity)
        return self._cached_reduced

    def _candidates(self) -> Candidates:
        state = self._reduced_state()
        counts = state.table.counts
        return Candidates(state.table, counts, counts, counts + state.slack)

    def _add(self, batch: Items) -> None:
        hashes, rest, filtered = hash_items(batch)[0], batch, 0.0
        self._cached_reduced, limit = None, GROWTH_FACTOR * self.capacity
        if self._state.subtracted and len(batch) >= max(limit, _MIN_ROWS_TO_FILTER):
            rows, filtered = self._filter_rare_keys(batch, hashes)
            hashes, rest = hashes[rows], batch[rows]
        while (done := len(self._state.table.add(rest, hashes, limit))) < len(rest):
            self._state = self._state.reduced(self.capacity, in_place=True)
            hashes, rest = hashes[done:], rest[done:]
        if filtered:
            state = self._state
            self._state = _State(state.table, state.slack, state.subtracted + filtered)
        # A column of sketches sums with `reduceat`, which rounds differently from `sum`.
        weights = batch.weights
        self._total += len(batch) if weights is None else float(np.add.reduceat(weights, [0])[0])

    def _filter_rare_keys(self, batch: Items, hashes: Words) -> tuple[Integers, float]:
        """Count the tracked keys, and skip new keys that are too rare to stay in the table.

        Return the rows that must still be added, and a bound on the weight of any skipped key.
        Subtracting that bound keeps the guarantee, because at least capacity + 1 times as much
        weight was skipped in total.
        """
        table = self._state.table
        table.accept(batch.type)
        weights = UNWEIGHTED if batch.weights is None else batch.weights
        entries, buckets = table.find(batch, hashes), np.zeros(_BUCKETS)
        new_weight = _count_known(entries, hashes, weights, table.counts, buckets)
        # A bucket's weight bounds that of each key in it. Rounding down keeps the bounds whole.
        rare_limit = float(math.floor(_FILTERED_SHARE * new_weight / (self.capacity + 1)))
        if rare_limit:
            frequent = np.empty(len(batch), bool)
            _mark_frequent(entries, hashes, buckets, rare_limit, frequent)
            rows = np.flatnonzero(frequent)
            remaining_weight = weights[rows].sum() if len(weights) else len(rows)
            if new_weight - remaining_weight >= rare_limit * (self.capacity + 1):
                return rows, rare_limit
        return np.flatnonzero(entries < 0), 0.0

    def _merge(self, other: Self) -> None:
        ours, theirs = self._reduced_state(), other._reduced_state()
        table, our_slack = ours.table, ours.slack
        entries = table.add(theirs.table.keys, theirs.table.hashes)
        slack = merge_slack(
            table.size, our_slack, ours.subtracted, entries, theirs.slack, theirs.subtracted
        )
        merged = _State(table, slack, ours.subtracted + theirs.subtracted)
        self._state, self._cached_reduced = merged.reduced(self.capacity), None
        self._total += other._total

    # State:  number: total | number: subtracted | keys, in order of hash | numbers: slack
    def _write(self, writer: ByteWriter) -> None:
        state = self._reduced_state()
        order = state.table.in_order_of_hash()
        writer.number(self._total)
        writer.number(state.subtracted)
        state.table.select(order).write(writer)
        writer.numbers(state.slack[order])

    def _read(self, reader: ByteReader) -> None:
        self._total, subtracted = reader.number(), reader.number()
        table, slack = KeyTable.read(reader), reader.numbers()
        reader.require(len(slack) == table.size <= self.capacity, "the number of keys is wrong")
        self._state = _State(table, slack, subtracted)


@kernel
def _count_known(
    entries: Integers, hashes: Words, weights: Floats, counts: Floats, buckets: Floats
) -> float:
    """Add tracked keys to their counts and new keys to hash buckets, and return the new weight."""
    new_weight, mask = 0.0, np.uint64(len(buckets) - 1)
    for block in range(0, len(entries), BLOCK_ROWS):
        new = known = 0  # Bit masks of the rows replace a branch that would be mispredicted.
        for bit in range(min(BLOCK_ROWS, len(entries) - block)):
            new |= (entries[np.uint64(block + bit)] < 0) << bit
            known |= (entries[np.uint64(block + bit)] >= 0) << bit
        while known:
            row = np.uint64(block + trailing_zeros(known))
            counts[np.uint64(entries[row])] += weights[row] if len(weights) else 1.0
            known &= known - 1
        while new:
            row = np.uint64(block + trailing_zeros(new))
            weight = weights[row] if len(weights) else 1.0
            buckets[hashes[row] & mask] += weight
            new_weight += weight
            new &= new - 1
    return new_weight


@kernel
def _mark_frequent(
    entries: Integers, hashes: Words, buckets: Floats, rare_limit: float, frequent: Flags
) -> None:
    """Mark the rows of new keys whose bucket has more weight than `rare_limit`."""
    mask = np.uint64(len(buckets) - 1)
    for row in range(len(entries)):
        frequent[row] = (entries[row] < 0) & (buckets[hashes[row] & mask] > rare_limit)
