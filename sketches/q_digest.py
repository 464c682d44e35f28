"""This module implements the q-digest, a quantile sketch for integers.

The integers between -2**bits and 2**bits are the leaves of a binary tree, in which node n has the
children 2n and 2n + 1. Compression moves small counts up into their parent. No inner node has a
count above error * count / (bits + 1), and only the bits + 1 ancestors of a value make its rank
uncertain.
"""

import math
from typing import Self

import numpy as np

from sketches._core.columns.buffers import Column
from sketches._core.families.quantiles import QuantileSketch, value_estimate
from sketches._core.jit.compiled import Flags, Floats, Integers, kernel
from sketches._core.numeric.bins import merge_bins
from sketches._core.numeric.sorting import NO_INTEGERS, sorted_numbers
from sketches._core.serialization.byte_format import ByteReader, ByteWriter
from sketches._core.updates.checks import Check, whole_number_check
from sketches.errors import check_share, check_whole_number
from sketches.estimate import Estimate

# Values are converted to floats, which cannot represent all integers with more bits than this.
_MAX_BITS = 53


class QDigest(QuantileSketch):
    """QDigest estimates quantiles of integers with a deterministic bound on the error in rank.

    Guarantee: The true quantile always lies within the bounds, and the rank of the estimate is off
    by at most `error` times the count, after any merges. The minimum and the maximum are exact, and
    all quantiles are exact while there are at most (bits + 1) / error distinct values, which is
    5,400 by default.

    Memory: The sketch takes 16 bytes per node. It usually has about (bits + 1) / error nodes, and
    at most about three times as many.

    Args:
        error: The largest error in rank, as a share of the count. The default is 1%.
        bits: Values must be whole numbers strictly between -2**bits and 2**bits. It is from 1 to
            53.

    References:
        Shrivastava, Buragohain, Agrawal and Suri, "Medians and Beyond: New Aggregation Techniques
            for Sensor Networks", 2004.
    """

    kind = "q-digest"
    parameter_names = ("error", "bits")

    def __init__(self, error: float = 0.01, bits: int = _MAX_BITS) -> None:
        self.error = check_share("error", error)
        self.bits = check_whole_number("bits", bits, 1, _MAX_BITS)
        # The nodes ascend. The two arrays may be shared, so they are never modified.
        self._nodes: Integers = NO_INTEGERS
        self._counts: Integers = NO_INTEGERS
        self._minimum, self._maximum = math.inf, -math.inf

    @classmethod
    def for_error(cls, error: float, bits: int = _MAX_BITS) -> Self:
        """Return a sketch whose ranks are off by at most `error` times the count."""
        return cls(error, bits)

    @property
    def count(self) -> int:
        """Return the number of values seen."""
        return int(self._counts.sum())

    @property
    def _leaf_of_zero(self) -> int:
        return 3 << self.bits

    def _at_ranks(self, ranks: list[int]) -> list[Estimate]:
        firsts = 1 << np.arange(self.bits + 2)
        heights = self.bits + 2 - firsts.searchsorted(self._nodes, "right")
        lowest = (self._nodes << heights) - self._leaf_of_zero
        bounds = []
        for edges in (lowest, lowest + (1 << heights) - 1):
            order = edges.argsort(kind="stable")
            found = edges[order[np.cumsum(self._counts[order]).searchsorted(ranks)]]
            bounds.append(np.clip(found, self._minimum, self._maximum))
        extremes = {1: self._minimum, self.count: self._maximum}
        return [
            value_estimate(*(extremes.get(rank, value) for value in (upper, lower, upper)))
            for rank, lower, upper in zip(ranks, *bounds, strict=True)
        ]

    def _prepare(self, column: Column, weights: Column | None) -> tuple[Floats, Flags | None]:
        numbers, present = super()._prepare(column, weights)
        # Both comparisons are false for a missing value.
        invalid = numbers[(numbers > np.floor(numbers)) | (np.abs(numbers) >= 2**self.bits)]
        if len(invalid):
            raise ValueError(
                f"QDigest takes whole numbers between -2**{self.bits} and 2**{self.bits}, found "
                f"{float(invalid[0])!r}; use DDSketch or KLL, which take any numbers"
            )
        return numbers, present

    def _check_for(self, value: object) -> Check | None:
        return whole_number_check(value, 2**self.bits)

    def _add(self, batch: Floats) -> None:
        ordered = sorted_numbers(batch)
        leaves = ordered.astype(np.int64) + self._leaf_of_zero
        self._add_nodes(
            leaves, np.ones(len(leaves), np.int64), float(ordered[0]), float(ordered[-1])
        )
        self._compress()

    def _merge(self, other: Self) -> None:
        both_nonempty = len(self._nodes) and len(other._nodes)
        self._add_nodes(other._nodes, other._counts, other._minimum, other._maximum)
        if both_nonempty:
            self._compress()

    def _add_nodes(self, nodes: Integers, counts: Integers, minimum: float, maximum: float) -> None:
        self._nodes, self._counts = merge_bins(self._nodes, self._counts, nodes, counts)
        self._minimum, self._maximum = min(self._minimum, minimum), max(self._maximum, maximum)

    def _compress(self) -> None:
        share = self.error / (self.bits + 1)
        if len(self._nodes) * share > 1:
            nodes, counts, *queue = np.empty((4, len(self._nodes) + 1), np.int64)
            max_count = math.floor(share * self.count)
            size = _move_up(self._nodes, self._counts, max_count, queue[0], queue[1], nodes, counts)
            self._nodes, self._counts = nodes[:size][::-1].copy(), counts[:size][::-1].copy()

    # State:  number: minimum | number: maximum
    #         | integers: gaps between the ascending nodes | integers: counts
    def _write(self, writer: ByteWriter) -> None:
        writer.number(self._minimum)
        writer.number(self._maximum)
        writer.integers(np.diff(self._nodes, prepend=0))
        writer.integers(self._counts)

    def _read(self, reader: ByteReader) -> None:
        self._minimum, self._maximum = reader.number(), reader.number()
        gaps, self._counts = reader.integers(), reader.integers()
        self._nodes = np.cumsum(gaps)
        reader.require(len(gaps) == len(self._counts), "counts are missing")
        inside = (gaps > 0) & (self._nodes > 0) & (self._nodes < 4 << self.bits)
        reader.require(inside.all() and (self._counts > 0).all(), "a node is out of range")


@kernel
def _move_up(
    nodes: Integers, counts: Integers, max_count: int,
    moved: Integers, moved_counts: Integers, kept: Integers, kept_counts: Integers,
) -> int:  # fmt: skip
    """Move the counts of siblings into their parent wherever the sum is at most `max_count`.

    Siblings are visited in descending order, and counts that have moved up wait in the ring buffer
    `moved` until their own turn. The remaining nodes are written to `kept` in descending order, and
    their number is returned.
    """
    row = above = len(nodes) - 1
    size = head = tail = 0
    while row >= 0 or head != tail:
        parent = max(nodes[row] if row >= 0 else 0, moved[head] if head != tail else 0) >> 1
        first, sibling_count = size, 0
        for node in (2 * parent + 1, 2 * parent):
            count = 0
            if row >= 0 and nodes[row] == node:
                count, row = counts[row], row - 1
            if head != tail and moved[head] == node:
                count += moved_counts[head]
                head = head + 1 if head + 1 < len(moved) else 0
            if count:
                kept[size], kept_counts[size] = node, count
                size, sibling_count = size + 1, sibling_count + count
        while above >= 0 and nodes[above] > parent:
            above -= 1
        parent_count = counts[above] if above >= 0 and nodes[above] == parent else 0
        if parent and sibling_count + parent_count <= max_count:
            size, moved[tail], moved_counts[tail] = first, parent, sibling_count
            tail = tail + 1 if tail + 1 < len(moved) else 0
    return size
