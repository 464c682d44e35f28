"""This module implements length-squared sampling of the columns of a matrix.

The sampler has one slot for each draw. A new batch takes over each slot independently, with a
probability equal to the batch's share of the total weight so far.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from sketches._core.columns.buffers import Column, as_numbers
from sketches._core.hashing.murmur import DEFAULT_SEED, check_seed
from sketches._core.hashing.randomness import derive_state, digest_of, draw_priorities, read_state
from sketches._core.jit.compiled import Flags, Floats, Integers
from sketches._core.keys.key_table import UNWEIGHTED
from sketches._core.serialization.byte_format import ByteReader, ByteWriter
from sketches._core.updates.checks import Check, whole_number_check
from sketches.errors import check_share, check_whole_number
from sketches.sketch import Sketch

LARGEST_SIZE = 2**26


class Draws(NamedTuple):
    """A Draws tuple describes the sampled columns, with one element per distinct position.

    Attributes:
        positions: The positions of the columns that were drawn, in ascending order.
        counts: How often each column was drawn.
        probabilities: The probability of each column in a single draw.
        scales: The factor sqrt(count / (size * probability)) for each column. It includes the
            count, so a column that was drawn twice is needed only once.
    """

    positions: Integers
    counts: Integers
    probabilities: Floats
    scales: Floats


def squared_lengths(rows: Any) -> Floats:
    """Return the squared Euclidean length of each row of a NumPy array or SciPy sparse matrix."""
    with np.errstate(over="ignore", invalid="ignore"):
        if hasattr(rows, "multiply"):
            rows = rows.astype(np.float64, copy=False)
            return np.asarray(rows.multiply(rows).sum(axis=1), np.float64).ravel()
        rows = np.asarray(rows, np.float64)
        return np.asarray(np.einsum("ij,ij->i", rows, rows))


class LengthSquaredSampler(Sketch):
    """LengthSquaredSampler draws columns of a matrix in proportion to their squared length.

    Pass blocks of the matrix to `update_columns`, or pass column positions and any other weights to
    `update_many`.

    Guarantee: The `size` draws are independent and with replacement, however the columns were
    divided into parts. If each drawn column of A and the matching row of B are multiplied by their
    scale, their product is an unbiased estimate of AB. Its expected squared error is at most |A|^2
    |B|^2 / size, in the Frobenius norm.

    Memory: The sketch takes 16 bytes per draw. It keeps only positions, so a merge moves no
    columns.

    Args:
        size: The number of draws, from 1 to 2**26.
        seed: The seed of the random numbers. The same seed and batches give the same draws.

    References:
        Drineas, Kannan and Mahoney, "Fast Monte Carlo Algorithms for Matrices I: Approximating
            Matrix Multiplication", 2006.
    """

    kind = "length-squared"
    parameter_names = ("size", "seed")
    weighted = True

    def __init__(self, size: int = 1000, seed: int = DEFAULT_SEED) -> None:
        self.size = check_whole_number("size", size, 1, LARGEST_SIZE)
        self.seed = check_seed(seed)
        self._random = derive_state(self.seed, 0)
        self._total = 0.0
        self._slots: Floats = np.empty((0, 2))  # Each row holds a drawn position and its weight.

    @classmethod
    def for_error(cls, error: float, seed: int = DEFAULT_SEED) -> Self:
        """Return a sampler whose root mean square error in a product is at most error |A| |B|."""
        return cls(math.ceil(round(max(check_share("error", error), 1e-9) ** -2, 6)), seed)

    @property
    def total(self) -> float:
        """Return the sum of all weights, which is the squared Frobenius norm of the matrix."""
        return self._total

    def spawn(self, stream: int = 0) -> Self:
        """Return an empty sampler with the same parameters that draws from random stream `stream`.

        Give each part of the matrix its own number, so that the parts are sampled independently.
        """
        sketch = super().spawn()
        sketch._random = derive_state(self.seed, stream)
        return sketch

    def update_columns(self, block: Any, first: int = 0) -> None:
        """Add a dense or SciPy sparse block of columns, the first of which has position `first`."""
        if np.iscomplexobj(block):
            raise TypeError(
                "expected a real matrix, found a complex one; pass its real and imaginary parts "
                "separately"
            )
        lengths = squared_lengths(block.T)
        if not np.isfinite(lengths).all():
            column = first + int(np.isfinite(lengths).argmin())
            raise ValueError(f"column {column} has no finite length; replace NaN and infinities")
        self.update_many(np.arange(first, first + len(lengths)), lengths)

    def draws(self) -> Draws:
        """Return the columns drawn so far. There are none until a column has a nonzero length."""
        positions, weights = self._slots[np.lexsort(self._slots.T[::-1])].T
        firsts = np.flatnonzero(
            (np.diff(positions, prepend=np.nan) != 0) | (np.diff(weights, prepend=np.nan) != 0)
        )
        counts = np.diff(firsts, append=len(positions))
        probabilities = weights[firsts] / (self._total or 1)
        scales = np.sqrt(counts / (self.size * probabilities))
        return Draws(positions[firsts].astype(np.int64), counts, probabilities, scales)

    def _prepare(self, column: Column, weights: Column | None) -> tuple[Floats, Flags | None]:
        positions = as_numbers(column) + 0.0
        given_weights = self._check_weights(weights, len(positions))
        given_weights = np.ones(len(positions)) if given_weights is None else given_weights
        if (given_weights < 0).any():
            raise ValueError(
                f"a squared length cannot be negative, found {np.nanmin(given_weights):g}"
            )
        if ((positions > np.floor(positions)) | (np.abs(positions) > 2**53)).any():
            raise ValueError(
                "positions must be whole numbers up to 2**53; pass the squared lengths as weights"
            )
        present = (given_weights > 0) & ~np.isnan(positions)
        return np.column_stack((positions, given_weights)), None if present.all() else present

    def _check_for(self, value: object) -> Check | None:
        return whole_number_check(value, 2**53)

    def _add(self, batch: Floats) -> None:
        cumulative = np.cumsum(batch[:, 1])
        slots, uniforms = self._choose_replaced_slots(float(cumulative[-1]), digest_of(batch))
        rows = np.searchsorted(cumulative, uniforms * cumulative[-1], side="right")
        self._slots[slots] = batch[np.minimum(rows, len(batch) - 1)]

    def _merge(self, other: Self) -> None:
        if not self._total and other._total:
            self._random, self._total = other._random, other._total
            self._slots = other._slots.copy()
        elif other._total:
            slots, _ = self._choose_replaced_slots(other._total, other._random)
            self._slots[slots] = other._slots[slots]

    def _choose_replaced_slots(self, weight: float, digest: int) -> tuple[Integers, Floats]:
        """Add `weight` to the total, and choose the slots that the new columns take over.

        Return those slots and, for each of them, a uniform random number below 1.
        """
        if math.isinf(self._total + weight):
            raise ValueError(
                "the sum of the squared lengths overflows a float; scale the matrix down"
            )
        limit = math.log1p(weight / self._total) if self._total else math.inf
        if not self._total:
            self._slots = np.empty((self.size, 2))
        self._random, self._total = derive_state(self._random, digest), self._total + weight
        # A priority is exponential, so it is below the limit with probability weight / total.
        slots, priorities = draw_priorities(self._random, self.size, UNWEIGHTED, limit)
        return slots, np.expm1(-priorities) / math.expm1(-limit)

    # State:  integer: random state | number: total | integers: positions | numbers: weights
    def _write(self, writer: ByteWriter) -> None:
        writer.integer(self._random)
        writer.number(self._total)
        writer.integers(self._slots[:, 0].astype(np.int64))
        writer.numbers(self._slots[:, 1])

    def _read(self, reader: ByteReader) -> None:
        self._random, self._total = read_state(reader), reader.number()
        positions, weights = reader.integers(), reader.numbers()
        reader.require(0 <= self._total < math.inf, "the total is out of range")
        reader.require(
            len(positions) == len(weights) == (self.size if self._total else 0), "draws are missing"
        )
        reader.require(((weights > 0) & (weights <= self._total)).all(), "a weight is out of range")
        self._slots = np.column_stack((positions, weights))
