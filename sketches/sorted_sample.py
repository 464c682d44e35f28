"""This module implements quantile estimation from a uniform random sample.

The bounds are order statistics of the sample, whose ranks come from the binomial distribution.
"""

import functools
import math
from typing import Self

import numpy as np

from sketches._core.families.priority_sample import PrioritySample
from sketches._core.families.quantiles import QuantileSketch, value_estimate
from sketches._core.hashing.murmur import DEFAULT_SEED
from sketches._core.hashing.randomness import digest_of
from sketches._core.jit.compiled import Floats
from sketches._core.keys.key_table import UNWEIGHTED
from sketches._core.numeric.binomial import binomial_cdf, first_true, tail_probability
from sketches._core.numeric.sorting import sorted_numbers
from sketches._core.serialization.byte_format import ByteReader, ByteWriter
from sketches.errors import check_share
from sketches.estimate import DEFAULT_CONFIDENCE, Estimate

_NO_VALUES = np.empty(0, np.float64)


class SortedSample(PrioritySample, QuantileSketch):
    """SortedSample estimates quantiles from a uniform random sample of the values.

    Guarantee: Each quantile lies within its bounds with probability `confidence`. The rank of the
    estimate of quantile q has a standard error of sqrt(q (1 - q) / size) times the count, which is
    at most 0.55% by default. The minimum and the maximum are exact, and all quantiles are exact up
    to `size` values.

    Memory: The sketch takes 16 bytes per value for up to `size` values, which is 128 kB by default.

    Args:
        size: The number of values to sample, from 1 to 2**28.
        seed: The seed of the random numbers. The same seed and batches give the same sample.
        confidence: The probability with which each quantile lies within its bounds.

    References:
        Manku, Rajagopalan and Lindsay, "Random Sampling Techniques for Space Efficient Online
            Computation of Order Statistics of Large Datasets", 1999.
    """

    kind = "sorted-sample"
    parameter_names = ("size", "seed", "confidence")

    def __init__(
        self, size: int = 8192, seed: int = DEFAULT_SEED, confidence: float = DEFAULT_CONFIDENCE
    ) -> None:
        super().__init__(size, seed, _NO_VALUES)
        self.confidence = check_share("confidence", confidence)
        self._minimum, self._maximum = math.inf, -math.inf

    @classmethod
    def for_error(
        cls, error: float, confidence: float = DEFAULT_CONFIDENCE, seed: int = DEFAULT_SEED
    ) -> Self:
        """Return a sketch whose rank error is at most `error` of the count at this confidence."""
        return cls(cls._size_for(error, confidence), seed, confidence)

    def _at_ranks(self, ranks: list[int]) -> list[Estimate]:
        # Index i holds the i-th smallest sampled value, between the true minimum and maximum.
        values = np.concatenate(([self._minimum], sorted_numbers(self._rows), [self._maximum]))
        size, count, tail = len(self._rows), self._count, tail_probability(self.confidence)
        # Rows with the same priority were sampled together, so they count as only one draw.
        multiplicities = np.unique(self._priorities, return_counts=True)[1]
        draws = size * size // int(multiplicities @ multiplicities)
        estimates = []
        for rank in ranks:
            if size == count or rank in (1, count):
                index = rank if size == count else (0 if rank == 1 else -1)
                estimates.append(value_estimate(values[index], values[index], values[index]))
                continue
            low = _sample_rank(draws, rank / count, tail) * size // draws
            high = min(
                -(-(_sample_rank(draws, (rank - 1) / count, 1 - tail) + 1) * size // draws),
                size + 1,
            )
            index = -(-rank * size // count)
            bounds = values[min(low, index)], values[max(high, index)]
            estimates.append(value_estimate(values[index], *bounds, self.confidence))
        return estimates

    def _add(self, batch: Floats) -> None:
        self._minimum = min(self._minimum, float(batch.min()))
        self._maximum = max(self._maximum, float(batch.max()))
        chosen, priorities = self._draw(len(batch), digest_of(batch), UNWEIGHTED)
        self._insert_rows(priorities, batch[chosen])

    def _merge(self, other: Self) -> None:
        self._minimum = min(self._minimum, other._minimum)
        self._maximum = max(self._maximum, other._maximum)
        self._merge_sample(other)

    # State:  priorities | number: minimum | number: maximum | numbers: the values, by priority
    def _write(self, writer: ByteWriter) -> None:
        super()._write(writer)
        writer.number(self._minimum)
        writer.number(self._maximum)
        writer.numbers(self._rows)

    def _read(self, reader: ByteReader) -> None:
        super()._read(reader)
        self._minimum, self._maximum = reader.number(), reader.number()
        self._rows = reader.numbers()
        complete = len(self._rows) == len(self._priorities) == min(self._count, self.size)
        reader.require(complete, "values are missing")


@functools.lru_cache(1024)
def _sample_rank(draws: int, share: float, level: float) -> int:
    """Return the quantile `level` of the number of draws that fall in a share of the values."""
    return first_true(lambda successes: binomial_cdf(successes, draws, share) >= level, 0)
