"""This module implements the Count-Min sketch.

The sketch is a table of `depth` rows and `width` columns of counters. An item adds its weight to
one counter in each row, and its estimate is the smallest of those counters. While there are few
distinct items, the sketch keeps an exact count for each hash instead.
"""

import math
from decimal import Decimal
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sketches._core.columns.buffers import Column
from sketches._core.columns.items import Item, Items, ItemType, as_items
from sketches._core.hashing.murmur import DEFAULT_SEED, check_seed, hash_items, mix
from sketches._core.jit.compiled import Flags, Integers, inlined, kernel
from sketches._core.keys.look_up import as_type, other_forms
from sketches._core.numeric.bins import merge_bins
from sketches._core.numeric.sorting import NO_INTEGERS, tally
from sketches._core.serialization.byte_format import ByteReader, ByteWriter
from sketches.errors import SketchError, check_share
from sketches.estimate import Estimate
from sketches.sketch import ItemSketch

_Indexes: TypeAlias = NDArray[np.uint32]

_MIN_EPSILON = 1e-8
# Absolute weights are summed as floats, so the limit is far enough below 2**63 for rounding errors.
_MAX_ABSOLUTE_TOTAL = 9 * 10**18
_ROW_STEP = np.uint64(0x9E3779B97F4A7C15)


class CountMin(ItemSketch):
    """CountMin estimates the count of any item, and accepts whole weights and deletions.

    Guarantee: The estimate is never too low, and with probability 1 - delta it is too high by at
    most epsilon times the total. A negative weight is a deletion. With deletions the guarantee
    refers to the net total, and holds if no item's net count is negative at the time of the query;
    a part that is merged in may consist of deletions alone. All counts are exact up to `width`
    distinct items. The state depends only on the items and weights, not on their order or on how
    sketches were merged.

    Memory: The sketch takes 16 bytes per item at first, and then 8 bytes for each of `width` times
    `depth` counters, which is 1.1 MB by default.

    Args:
        epsilon: The largest error as a share of the total. It sets `width` to ceil(e / epsilon).
        delta: The probability of a larger error. It sets `depth` to ceil(ln(1 / delta)).
        seed: The seed of the hash function. Only sketches with the same seed can be merged.

    References:
        Cormode and Muthukrishnan, "An Improved Data Stream Summary: The Count-Min Sketch and its
            Applications", 2005.
    """

    kind = "count-min"
    parameter_names = ("epsilon", "delta", "seed")
    weighted = True
    takes_negative_weights = True
    _whole_weights = True
    _ignores_batching = True

    def __init__(
        self, epsilon: float = 0.0001, delta: float = 0.01, seed: int = DEFAULT_SEED
    ) -> None:
        self.epsilon, self.delta = check_share("epsilon", epsilon), check_share("delta", delta)
        if epsilon < _MIN_EPSILON:
            raise ValueError(f"epsilon must be at least {_MIN_EPSILON}, not {epsilon}")
        self.seed = check_seed(seed)
        self.width, self.depth = math.ceil(math.e / epsilon), math.ceil(-math.log(delta))
        # The hashes are sorted. They and their exact counts are replaced, never modified.
        self._hashes: Integers = NO_INTEGERS
        self._counts: Integers = NO_INTEGERS
        self._counters: Integers | None = None  # The table is stored in row-major order.
        self._total = 0
        self._absolute_total = 0  # No counter can exceed this sum of the absolute weights.
        # The bytes have no room for the items' type, so it is MIXED once they have been read.
        self._type = ItemType.UNKNOWN

    @classmethod
    def for_error(cls, error: float, delta: float = 0.01, seed: int = DEFAULT_SEED) -> Self:
        """Return a sketch whose counts are too high by at most `error` times the total.

        The probability of a larger error is `delta`.
        """
        return cls(check_share("error", error), delta, seed)

    @property
    def total(self) -> int:
        """Return the number of items seen, or the net sum of their weights."""
        return self._total

    def estimate(self, item: Item) -> Estimate:
        """Return the net count of an item with its bounds.

        The item is converted to the type of those that were added, so 7 finds 7.0, and TypeError is
        raised if none of that type can equal it. A sketch that was read from bytes, or has several
        types, also looks for the item's value in the other types, and widens the bounds to cover
        them. Raise SketchError if a counter shows that some item was deleted more often than added.
        """
        if self._type is not ItemType.MIXED:
            item = as_type(item, self._type)
        found = self._estimate_as_given(item)
        # One type does not fix the scale of a decimal, or the types of a tuple's parts.
        is_ambiguous = self._type is ItemType.MIXED or isinstance(item, Decimal | tuple)
        if found.lower or not is_ambiguous:
            return found
        others = other_forms(item, any_scale=self._counters is None or self._type is ItemType.MIXED)
        if (
            not others
            or (upper := int(self._upper_bounds(self._hash(as_items(others)[0])).max()))
            <= found.upper
        ):
            return found
        if self._counters is None:
            return Estimate(upper, 0, upper, 1.0)
        # Collisions alone explain a small count of another form, so that only raises the bound.
        is_present = upper > self.epsilon * self._total
        return Estimate(upper if is_present else found.value, 0, upper, 1 - self.delta)

    def copy(self) -> Self:
        """Return a copy that shares no state with this sketch."""
        duplicate = super().copy()
        duplicate._type = self._type
        return duplicate

    def _estimate_as_given(self, item: Item) -> Estimate:
        items, present = as_items([item])
        if present is not None:  # Missing values are never counted.
            return Estimate.exact(0)
        count = int(self._upper_bounds(self._hash(items))[0])
        if self._counters is None:
            return Estimate.exact(count)
        if self._absolute_total > self._total and (lowest := self._counters.min()) < 0:
            raise SketchError(
                f"{self!r} has a counter of {lowest}, so some item was deleted more often than it "
                "was added and no bound holds; merge in the additions first"
            )
        lower = max(count - math.floor(self.epsilon * self._total), 0)
        return Estimate(count, lower, count, 1 - self.delta if count else 1.0)

    def _hash(self, items: Items) -> Integers:
        return hash_items(items, self.seed)[0].view(np.int64)

    def _upper_bounds(self, hashes: Integers) -> Integers:
        bounds = np.zeros(len(hashes), np.int64)
        if self._counters is not None:
            _smallest_counters(self._counters, self.width, hashes, bounds, _index_buffer(hashes))
        elif len(self._hashes):
            indexes = np.minimum(np.searchsorted(self._hashes, hashes), len(self._hashes) - 1)
            bounds = np.where(self._hashes[indexes] == hashes, self._counts[indexes], 0)
        return bounds

    def _prepare(self, column: Column, weights: Column | None) -> tuple[Items, Flags | None]:
        items, present = super()._prepare(column, weights)
        check_whole_weights(items, present)
        return items, present

    def _add(self, batch: Items) -> None:
        self._add_hashed(batch, self._hash(batch))

    def _add_hashed(self, batch: Items, hashes: Integers) -> None:
        if batch.weights is None:
            weights = NO_INTEGERS
            self._add_totals(len(batch), len(batch))
        else:
            weights = batch.weights.astype(np.int64)
            self._add_totals(int(weights.sum()), int(np.abs(batch.weights).sum()))
        self._type = self._type.joined(batch.type)
        if self._counters is None:
            hashes, weights = tally(hashes, weights)
        self._add_counts(hashes, weights)

    def _can_buffer_weight(self, weight: float) -> bool:
        return super()._can_buffer_weight(
            abs(weight) if isinstance(weight, int | float) else weight
        )

    def _has_room(self) -> bool:
        return self._absolute_total < _MAX_ABSOLUTE_TOTAL // 2

    def _add_totals(self, total: int, absolute_total: int) -> None:
        if self._absolute_total + absolute_total > _MAX_ABSOLUTE_TOTAL:
            raise SketchError(
                f"weights that add up to {self._absolute_total + absolute_total:.3g} may overflow "
                f"the 64-bit counters of {self!r}; give them in a larger unit"
            )
        self._total += total
        self._absolute_total += absolute_total

    def _add_counts(self, hashes: Integers, counts: Integers) -> None:
        if self._counters is not None or len(hashes) > self.width:
            _add_to_counters(
                self._use_counters(), self.width, hashes, counts, _index_buffer(hashes)
            )
            return
        order = hashes.argsort()
        self._hashes, self._counts = merge_bins(
            self._hashes, self._counts, hashes[order], counts[order]
        )
        if len(self._hashes) > self.width:
            self._use_counters()

    def _use_counters(self) -> Integers:
        """Switch from exact counts to the table of counters if necessary, and return the table."""
        if self._counters is None:
            self._counters = np.zeros(self.depth * self.width, np.int64)
            self._add_counts(self._hashes, self._counts)
            self._hashes = self._counts = NO_INTEGERS
        return self._counters

    def _merge(self, other: Self) -> None:
        self._add_totals(other._total, other._absolute_total)
        self._type = self._type.joined(other._type)
        if other._counters is None:
            self._add_counts(other._hashes, other._counts)
        else:
            self._counters = self._use_counters() + other._counters

    # State:  integer: total | integer: sum of the absolute weights
    #         | 0 | integers: hashes, ascending | integers: counts   or   1 | integers: counters
    def _write(self, writer: ByteWriter) -> None:
        for number in (self._total, self._absolute_total, self._counters is not None):
            writer.integer(number)
        for array in (self._hashes, self._counts) if self._counters is None else (self._counters,):
            writer.integers(array)

    def _read(self, reader: ByteReader) -> None:
        self._total, self._absolute_total = reader.integer(), reader.integer()
        self._type = ItemType.MIXED if self._absolute_total else ItemType.UNKNOWN
        if reader.integer():
            self._counters = reader.integers()
            reader.require(len(self._counters) == self.depth * self.width, "counters are missing")
        else:
            self._hashes, self._counts = reader.integers(), reader.integers()
            reader.require(len(self._hashes) == len(self._counts), "counts are missing")
            reader.require((self._hashes[1:] > self._hashes[:-1]).all(), "hashes are out of order")


def check_whole_weights(items: Items, present: Flags | None) -> None:
    """Raise ValueError unless the weights of all present rows are whole and below 2**53."""
    if items.weights is not None:
        weights = items.weights if present is None else items.weights[present]
        invalid = weights[(weights != np.floor(weights)) | (np.abs(weights) >= 2**53)]
        if len(invalid):
            raise ValueError(
                f"Count-Min takes whole weights below 2**53, found {invalid[0]:g}; "
                "convert them to a suitable unit, such as milliseconds instead of seconds"
            )


def _index_buffer(hashes: Integers) -> _Indexes:
    return np.empty(len(hashes), np.uint32)


@inlined
def _find_columns(hashes: Integers, row: int, width: int, indexes: _Indexes) -> None:
    """Write each item's column in one row of the table to `indexes`.

    Each row mixes the hash again, because with double hashing two items could collide in every row.
    This is a separate loop so that the compiler can vectorize it.
    """
    for item in range(len(hashes)):
        high = mix(np.uint64(hashes[item]) + np.uint64(row) * _ROW_STEP) >> np.uint64(32)
        indexes[item] = high * np.uint64(width) >> np.uint64(32)


@kernel
def _add_to_counters(
    counters: Integers, width: int, hashes: Integers, weights: Integers, indexes: _Indexes
) -> None:
    for row in range(len(counters) // width):  # A single row fits in the CPU cache.
        _find_columns(hashes, row, width, indexes)
        for item in range(len(hashes)):
            counters[np.uint64(row * width) + indexes[item]] += weights[item] if len(weights) else 1


@kernel
def _smallest_counters(
    counters: Integers, width: int, hashes: Integers, found: Integers, indexes: _Indexes
) -> None:
    for row in range(len(counters) // width):
        _find_columns(hashes, row, width, indexes)
        for item in range(len(hashes)):
            counter = counters[np.uint64(row * width) + indexes[item]]
            found[item] = min(found[item], counter) if row else counter
