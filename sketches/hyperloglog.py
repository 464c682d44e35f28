"""HyperLogLog: the number of distinct items.

Guarantee: the estimate is unbiased, with a relative standard error of 1.04 / sqrt(2**precision),
0.81% by default. Up to 2**precision / 8 items (2,048 by default) it is all but exact: two items
are mistaken for one with probability 1 in 200 million.
Memory: 4 bytes an item at first, then 2**precision bytes (16 kB by default).

The state depends on the set of items alone, not on their order or on how they were merged.
"""

import math
from typing import Self

import numpy as np

from sketches.byte_format import Reader, Writer
from sketches.compiled import Bytes, Integers, Words, kernel
from sketches.errors import check_share, check_whole_number
from sketches.estimate import DEFAULT_CONFIDENCE, Estimate, standard_deviations
from sketches.hashing import DEFAULT_SEED, check_seed, hash_items
from sketches.intrinsics import leading_zeros
from sketches.items import Items
from sketches.sketch import ItemSketch

LOWEST_PRECISION, HIGHEST_PRECISION = 4, 21
# A coupon is what Apache DataSketches keeps of an item: its value above 26 bits of address.
ADDRESS_BITS = 26
_ADDRESS_MASK = (1 << ADDRESS_BITS) - 1
_HIGHEST_VALUE = 63
# Two items share an address once in 2**26 times, and a value once in 3.
_COLLISION_CHANCE = 1 / (3 << ADDRESS_BITS)
_ERROR_FACTOR = 1.04
_NO_COUPONS = np.empty(0, np.int64)


class HyperLogLog(ItemSketch):
    kind = "hll"
    parameter_names = ("precision", "seed")

    def __init__(self, precision: int = 14, seed: int = DEFAULT_SEED) -> None:
        self.precision = check_whole_number(
            "precision", precision, LOWEST_PRECISION, HIGHEST_PRECISION
        )
        self.seed = check_seed(seed)
        self._coupons: Integers = _NO_COUPONS  # Sorted and distinct; replaced, never changed.
        self._registers: Bytes | None = None

    @classmethod
    def for_error(cls, error: float, seed: int = DEFAULT_SEED) -> Self:
        """The smallest sketch whose relative standard error is at most `error`."""
        precision = math.ceil(2 * math.log2(_ERROR_FACTOR / check_share("error", error)))
        if precision > HIGHEST_PRECISION:
            least = _ERROR_FACTOR / 2 ** (HIGHEST_PRECISION / 2)
            raise ValueError(f"error must be at least {least:.5f} for HyperLogLog, not {error}")
        return cls(max(precision, LOWEST_PRECISION), seed)

    @property
    def standard_error(self) -> float:
        """The relative standard error for large counts."""
        return _ERROR_FACTOR / math.sqrt(1 << self.precision)

    def estimate(self, confidence: float = DEFAULT_CONFIDENCE) -> Estimate:
        deviations = standard_deviations(confidence)
        if self._registers is None:
            count = len(self._coupons)
            hidden = _poisson_quantile(count * (count - 1) / 2 * _COLLISION_CHANCE, confidence)
            return Estimate(count, count, count + hidden, confidence if count else 1.0)
        size = len(self._registers)
        histogram = np.bincount(self._registers, minlength=_HIGHEST_VALUE + 1).tolist()
        value = _improved_estimate(histogram, size)
        # The error is close to normal on a log scale, and a little wider with few registers.
        spread = math.exp(deviations * self.standard_error * (1 + 1 / size))
        occupied = size - histogram[0]
        return Estimate(
            value, min(max(value / spread, occupied), value), value * spread, confidence
        )

    def _add(self, batch: Items) -> None:
        coupons = np.empty(len(batch), np.int64)
        _make_coupons(*hash_items(batch, self.seed), coupons)
        self._add_coupons(coupons)

    def _add_coupons(self, coupons: Integers) -> None:
        if self._registers is None:
            coupons = np.concatenate((self._coupons, coupons))
            coupons.sort()
            coupons = coupons[: _drop_repeats(coupons)]
            if len(coupons) <= self._coupon_limit:
                self._coupons = coupons.copy()
                return
            self._coupons, self._registers = _NO_COUPONS, np.zeros(1 << self.precision, np.uint8)
        _raise_registers(self._registers, coupons)

    def _add_registers(self, registers: Bytes) -> None:
        if self._registers is None:
            coupons, self._coupons, self._registers = self._coupons, _NO_COUPONS, registers.copy()
            _raise_registers(self._registers, coupons)
        else:
            np.maximum(self._registers, registers, out=self._registers)

    @property
    def _coupon_limit(self) -> int:
        return max((1 << self.precision) // 8, 8)

    def _merge(self, other: Self) -> None:
        if other._registers is None:
            self._add_coupons(other._coupons)
        else:
            self._add_registers(other._registers)

    # State:  0 | integers: gaps between sorted coupons      or      1 | blob: a byte a register
    def _write(self, writer: Writer) -> None:
        writer.integer(self._registers is not None)
        if self._registers is None:
            writer.integers(np.diff(self._coupons, prepend=0))
        else:
            writer.blob(self._registers.tobytes())

    def _read(self, reader: Reader) -> None:
        if reader.integer():
            self._registers = np.frombuffer(reader.blob(), np.uint8).copy()
            reader.require(len(self._registers) == 1 << self.precision, "registers are missing")
            reader.require(self._registers.max() <= _HIGHEST_VALUE, "a register is too large")
        else:
            gaps = reader.integers()
            reader.require(((gaps > 0) & (gaps < 2**32)).all(), "coupons are out of order")
            reader.require(gaps.sum() < 2**32, "a coupon is too large")
            self._coupons = np.cumsum(gaps)


@kernel
def _make_coupons(firsts: Words, seconds: Words, coupons: Integers) -> None:
    for row in range(len(firsts)):
        value = min(leading_zeros(seconds[row]) + 1, _HIGHEST_VALUE)
        coupons[row] = value << ADDRESS_BITS | np.int64(firsts[row]) & _ADDRESS_MASK


@kernel
def _raise_registers(registers: Bytes, coupons: Integers) -> None:
    for row in range(len(coupons)):
        register = coupons[row] & (len(registers) - 1)
        registers[register] = max(registers[register], coupons[row] >> ADDRESS_BITS)


@kernel
def _drop_repeats(ordered: Integers) -> int:
    kept = min(len(ordered), 1)
    for row in range(1, len(ordered)):
        ordered[kept] = ordered[row]
        kept += ordered[kept] != ordered[kept - 1]
    return kept


def _improved_estimate(histogram: list[int], size: int) -> float:
    """Otmar Ertl's estimator (arXiv:1702.01284), from the number of registers at each value.

    His correction for full registers is left out: it matters only near 2**62 items.
    """
    empty_share = histogram[0] / size
    if empty_share == 1:
        return 0.0
    # Stands in for the values that empty registers would have, were there values below 1.
    series = empty_share + sum(empty_share ** (2**step) * 2 ** (step - 1) for step in range(1, 40))
    total = size * series + sum(count / 2**value for value, count in enumerate(histogram) if value)
    # The estimator is unbiased for many registers. With few it is high by 0.5 / size when most
    # are empty and by 1.079 / size when none is.
    bias = (0.5 * empty_share + 1.079 * (1 - empty_share)) / size
    return float(size * size / (2 * math.log(2) * total) / (1 + bias))


def _poisson_quantile(mean: float, confidence: float) -> int:
    count, covered = 0, math.exp(-mean)
    while covered < confidence and count < 10 * mean + 20:
        count += 1
        covered += math.exp(count * math.log(mean) - mean - math.lgamma(count + 1))
    return count
