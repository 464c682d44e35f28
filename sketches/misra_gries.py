"""Misra-Gries: the most frequent items, with weights.

Guarantee: every key's count lies within its bounds, which are at most total / (capacity + 1)
apart, and every key with more than that count is kept. With up to `capacity` keys (4,096 by
default) all counts are exact. This holds after any merges.
Memory: `capacity` keys at rest and four times as many while updating, at about 50 bytes each
beside the key itself.

The classic counter of a key is its count less all that has been subtracted since it came in. We
keep the two parts apart: the count since the key came in, which is a lower bound, and its slack,
all that had been subtracted before. A key that was never dropped has no slack and is exact.
Keys are dropped in bulk, as in the merge of Agarwal and others ("Mergeable Summaries", 2012).
"""

import math
from typing import NamedTuple, Self

import numpy as np

from sketches.byte_format import Reader, Writer
from sketches.compiled import Floats
from sketches.errors import check_share, check_whole_number
from sketches.estimate import Estimate, plain_number
from sketches.frequent import FrequentItems, joined_slack, largest_entries
from sketches.hashing import hash_items
from sketches.items import Item, Items, as_items
from sketches.key_table import KeyTable

_WORKING_ROOM = 4
_NO_SLACK = np.empty(0, np.float64)


class _State(NamedTuple):
    table: KeyTable
    early_slack: Floats
    """The slack of the first entries. Later ones came in after the last subtraction."""
    subtracted: float

    @property
    def slack(self) -> Floats:
        later = np.full(self.table.size - len(self.early_slack), self.subtracted)
        return np.concatenate((self.early_slack, later))

    def reduced(self, capacity: int, updating: bool = False) -> "_State":
        """Subtract the counter at rank capacity + 1 from all, and keep `capacity` keys."""
        table = self.table
        if table.size <= capacity:
            return self
        slack = self.slack
        # Keys whose counter falls to zero fill the spare places, so flat data still has a top.
        hashes = None if updating else table.hashes
        entries, cut = largest_entries(table.counts + slack, capacity, hashes)
        return _State(table.select(entries, roomy=updating), slack[entries], cut)


class MisraGries(FrequentItems):
    kind = "misra-gries"
    parameter_names = ("capacity",)

    def __init__(self, capacity: int = 4096) -> None:
        self.capacity = check_whole_number("capacity", capacity, 1, 2**26)
        self._state = _State(KeyTable(), _NO_SLACK, 0.0)
        self._total = 0.0

    @classmethod
    def for_error(cls, error: float) -> Self:
        """A sketch whose counts are off by less than `error` times the total."""
        return cls(math.ceil(1 / check_share("error", error)))

    @property
    def total(self) -> float:
        return plain_number(self._total)

    @property
    def untracked_limit(self) -> float:
        return plain_number(self._at_rest().subtracted)

    def estimate(self, item: Item) -> Estimate:
        """The count of any item, kept or not."""
        state = self._at_rest()
        entry = state.table.find(as_items([item])[0])[0]
        if entry < 0:
            return Estimate(0, 0, plain_number(state.subtracted), 1.0)
        count = plain_number(state.table.counts[entry])
        return Estimate(count, count, plain_number(count + state.slack[entry]), 1.0)

    def counters(self) -> dict[Item, float]:
        """The classic Misra-Gries counters that are above zero. `top` has tighter bounds."""
        state = self._at_rest()
        counters = state.table.counts + state.slack - state.subtracted
        entries = np.flatnonzero(counters > 0).tolist()
        return {state.table.key(entry): plain_number(counters[entry]) for entry in entries}

    def _at_rest(self) -> _State:
        return self._state.reduced(self.capacity)

    def _candidates(self) -> tuple[KeyTable, Floats, Floats, Floats]:
        state = self._at_rest()
        counts = state.table.counts
        return state.table, counts, counts, counts + state.slack

    def _add(self, batch: Items) -> None:
        hashes, rest = hash_items(batch)[0], batch
        limit = _WORKING_ROOM * self.capacity
        while (done := len(self._state.table.add(rest, hashes, limit))) < len(rest):
            self._state = self._state.reduced(self.capacity, updating=True)
            hashes, rest = hashes[done:], rest[done:]
        self._total += len(batch) if batch.weights is None else float(batch.weights.sum())

    def _merge(self, other: Self) -> None:
        ours, theirs = self._at_rest(), other._at_rest()
        table, our_slack = ours.table, ours.slack
        entries = table.add(theirs.table.keys, theirs.table.hashes)
        slack = joined_slack(
            table.size, our_slack, ours.subtracted, entries, theirs.slack, theirs.subtracted
        )
        merged = _State(table, slack, ours.subtracted + theirs.subtracted)
        self._state = merged.reduced(self.capacity)
        self._total += other._total

    # State:  number: total | number: subtracted | keys, in order of hash | numbers: slack
    def _write(self, writer: Writer) -> None:
        state = self._at_rest()
        order = np.argsort(state.table.hashes, kind="stable")
        writer.number(self._total)
        writer.number(state.subtracted)
        state.table.select(order).write(writer)
        writer.numbers(state.slack[order])

    def _read(self, reader: Reader) -> None:
        self._total, subtracted = reader.number(), reader.number()
        table, slack = KeyTable.read(reader), reader.numbers()
        reader.require(len(slack) == table.size <= self.capacity, "the number of keys is wrong")
        self._state = _State(table, slack, subtracted)
