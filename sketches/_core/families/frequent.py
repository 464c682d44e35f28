"""This module defines the base class of the sketches that find the most frequent items."""

import heapq
import itertools
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from sketches._core.columns.encoding import Item, ItemType, sort_key
from sketches._core.jit.compiled import Floats, Integers, Words
from sketches._core.keys.key_table import KeyTable
from sketches._core.numeric.selection import largest_at
from sketches.errors import SketchError, check_share, check_whole_number
from sketches.estimate import Estimate, plain_number
from sketches.sketch import ItemSketch


class Candidates(NamedTuple):
    """A Candidates tuple holds the keys that a sketch tracks, and their counts by entry."""

    table: KeyTable
    values: Floats
    lower: Floats
    upper: Floats


class FrequentItems(ItemSketch):
    """A FrequentItems sketch tracks some keys with bounds on their counts.

    One further bound covers all keys that it does not track. A count is a sum of weights and is
    stored as a 64-bit float, which is exact for whole weights up to a sum of 2**53.
    """

    weighted = True

    @property
    @abstractmethod
    def total(self) -> float:
        """Return the number of items seen, or the sum of their weights."""

    @property
    @abstractmethod
    def untracked_limit(self) -> float:
        """Return the largest count that an untracked key can have. It is 0 while all keys fit."""

    @property
    def confidence(self) -> float:
        """Return the probability that a key's true count lies within its bounds."""
        return 1.0

    def top(self, k: int = 10) -> list[tuple[Item, Estimate]]:
        """Return (key, estimate) pairs for the k tracked keys with the largest estimates.

        The largest estimate comes first, and ties are ordered by key.
        """
        check_whole_number("k", k, 0, 2**63)
        candidates = self._candidates()
        table, values = candidates.table, candidates.values
        cutoff = largest_at(values, k - 1) if 0 < k < table.size else 0
        entries, tied = np.flatnonzero(values > cutoff), np.flatnonzero(values == cutoff)
        if len(entries) + len(tied) > k:
            keys = zip(_sortable(table.keys_at(tied), table.type), tied.tolist(), strict=True)
            tied = np.array([entry for _, entry in heapq.nsmallest(k - len(entries), keys)], int)
        return self._rows(candidates, np.concatenate((entries, tied)))[:k]

    def above(self, share: float) -> list[tuple[Item, Estimate]]:
        """Return (key, estimate) pairs for all keys that may exceed this share of the total.

        No key that does exceed the share is left out. Raise SketchError if the sketch is too small
        to guarantee that.
        """
        threshold = check_share("share", share) * self.total
        if self.untracked_limit > threshold:
            raise SketchError(
                f"{self!r} may have dropped keys with a share of up to "
                f"{self.untracked_limit / self.total:.3g}, so it cannot list all above {share}; "
                f"size it with for_error({share})"
            )
        candidates = self._candidates()
        return self._rows(candidates, np.flatnonzero(candidates.upper > threshold))

    def certain_ranks(self, k: int = 10) -> int:
        """Return how many leading rows of `top(k)` the bounds prove to be at their true ranks."""
        upper = self._candidates().upper
        rows = self.top(k)
        # A row's rank is certain if no key outside the rows so far can have a larger count.
        if len(upper) > len(rows) + 1:
            upper = upper[largest_entries(upper, len(rows) + 1, None)[0]]
        competitors = sorted(upper.tolist(), reverse=True)
        for rank, (_, estimate) in enumerate(rows):
            if estimate.upper in competitors:
                competitors.remove(estimate.upper)
            if estimate.lower < max([self.untracked_limit, *competitors[:1]]):
                return rank
        return len(rows)

    def _rows(self, candidates: Candidates, entries: Integers) -> list[tuple[Item, Estimate]]:
        """Return the (key, estimate) pairs of these entries, largest first and then by key."""
        table, values, lower, upper = candidates
        columns = (map(plain_number, counts[entries].tolist()) for counts in (values, lower, upper))
        estimates = map(Estimate, *columns, itertools.repeat(self.confidence))
        keys = table.keys_at(entries)
        rows = zip(keys, estimates, _sortable(keys, table.type), strict=True)
        return [row[:2] for row in sorted(rows, key=lambda row: (-row[1].value, row[2]))]

    @abstractmethod
    def _candidates(self) -> Candidates:
        """Return the tracked keys with their estimates, lower bounds and upper bounds."""


def _sortable(keys: list[Item], key_type: ItemType) -> list[Any]:
    return list(map(sort_key, keys)) if key_type in (ItemType.TUPLE, ItemType.DURATION) else keys


def largest_entries(counts: Floats, capacity: int, hashes: Words | None) -> tuple[Integers, float]:
    """Return the entries of the `capacity` largest counts, and the largest count left out.

    Ties go to the smallest hashes, because the order of entries does not survive serialization.
    Without `hashes`, ties go to the first entries, which is faster.
    """
    cutoff = largest_at(counts, capacity)
    kept = counts > cutoff
    if remaining := capacity - np.count_nonzero(kept):
        tied = np.flatnonzero(counts == cutoff)
        if hashes is not None:
            tied = tied[np.argpartition(hashes[tied], remaining)]
        kept[tied[:remaining]] = True
    return np.flatnonzero(kept), cutoff


def merge_slack(
    size: int, ours: Floats, our_limit: float, entries: Integers, theirs: Floats, their_limit: float
) -> Floats:
    """Return the slack of each key after another table has been added to ours.

    A key's slack is the most weight that it can have had without being counted. The merged table
    has `size` keys, and `entries` locates the other table's keys in it. A side that does not track
    a key contributes its limit on untracked keys.
    """
    slack = np.full(size, their_limit)
    slack[entries] = theirs
    slack[: len(ours)] += ours
    slack[len(ours) :] += our_limit
    return slack
