"""This module defines the base class of the sketches that sample rows without replacement."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sketches._core.hashing.murmur import check_seed
from sketches._core.hashing.randomness import derive_state, draw_priorities, read_state
from sketches._core.jit.compiled import Floats, Integers
from sketches._core.keys.key_table import UNWEIGHTED
from sketches._core.numeric.binomial import tail_probability
from sketches._core.numeric.selection import largest_at
from sketches._core.serialization.byte_format import ByteReader, ByteWriter
from sketches.errors import check_share, check_whole_number
from sketches.sketch import Sketch

_MAX_SIZE = 2**28
_NO_PRIORITIES = np.empty(0, np.float64)


class PrioritySample(Sketch):
    """A PrioritySample gives each row a random priority, and keeps the `size` smallest.

    Two samples merge by keeping the rows with the smallest priorities of both.
    """

    def __init__(self, size: int, seed: int, empty_rows: NDArray[Any]) -> None:
        self.size = check_whole_number("size", size, 1, _MAX_SIZE)
        self.seed = check_seed(seed)
        self._random = derive_state(self.seed, 0)
        self._count = 0
        # Rows ascend by priority. The two arrays may be shared, so they are never modified.
        self._priorities: Floats = _NO_PRIORITIES
        self._rows = empty_rows

    @property
    def count(self) -> int:
        """Return the number of rows seen, including those that are not in the sample."""
        return self._count

    def spawn(self, stream: int = 0) -> Self:
        """Return an empty sketch with the same parameters that draws from random stream `stream`.

        Give each part of the data its own number, so that the parts are sampled independently.
        """
        sketch = super().spawn()
        sketch._random = derive_state(self.seed, stream)
        return sketch

    @staticmethod
    def _size_for(error: float, confidence: float) -> int:
        """Return the sample size that estimates a proportion to within `error` (Hoeffding)."""
        return math.ceil(
            -math.log(tail_probability(confidence)) / (2 * check_share("error", error) ** 2)
        )

    def _draw(self, rows: int, digest: int, weights: Floats) -> tuple[Integers, Floats]:
        """Draw priorities for a batch, and return the candidate rows and their priorities."""
        self._random = derive_state(self._random, digest)
        self._count += rows
        limit = float(self._priorities[-1]) if len(self._priorities) == self.size else math.inf
        chosen, priorities = draw_priorities(self._random, rows, weights, limit)
        if len(priorities) > self.size:
            kept = priorities <= largest_at(priorities, len(priorities) - self.size)
            return chosen[kept], priorities[kept]
        return chosen, priorities

    def _insert_rows(self, priorities: Floats, rows: NDArray[Any]) -> None:
        """Add rows to the sample, and keep the `size` rows with the smallest priorities."""
        if len(priorities):
            priorities = np.concatenate((self._priorities, priorities))
            order = priorities.argsort(kind="stable")[: self.size]
            self._priorities, self._rows = (
                priorities[order],
                np.concatenate((self._rows, rows))[order],
            )

    def _merge_sample(self, other: Self) -> None:
        priorities = other._priorities
        if self._count and other._count:
            self._random = derive_state(self._random, other._random)
            # Two parts may have drawn the same priorities, so a side that still has all of its
            # rows draws new ones.
            if other._count <= self.size:
                priorities = draw_priorities(
                    self._random, len(priorities), other._weights, math.inf
                )[1]
            if self._count <= self.size:
                state = derive_state(self._random)
                self._priorities = draw_priorities(
                    state, len(self._priorities), self._weights, math.inf
                )[1]
        elif other._count:
            self._random = other._random
        self._count += other._count
        self._insert_rows(priorities, other._rows)

    @property
    def _weights(self) -> Floats:
        """Return the weights of the sampled rows, or an empty array if all weights are 1."""
        return UNWEIGHTED

    # Priorities:  integer: random state | integer: count | numbers: the priorities, ascending
    def _write(self, writer: ByteWriter) -> None:
        writer.integer(self._random)
        writer.integer(self._count)
        writer.numbers(self._priorities)

    def _read(self, reader: ByteReader) -> None:
        self._random, self._count = read_state(reader), reader.integer()
        self._priorities = reader.numbers()
        reader.require(
            len(self._priorities) <= min(self._count, self.size), "there are too many rows"
        )
        ascending = (self._priorities[1:] >= self._priorities[:-1]).all()
        reader.require(ascending, "the priorities are out of order")
