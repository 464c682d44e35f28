"""This module adds, encodes and rounds a column of integers that have up to thousands of bits.

An integer is kept as a sign and a list of 28-bit limbs, the lowest first, which leaves out the low
limbs that are zero. A limb is four digits of a varint, and a sum of 128 products of two limbs fits
in 64 bits.
"""

from typing import NamedTuple

import numpy as np

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Flags, Floats, Integers, frozen, inlined, kernel
from sketches._core.jit.intrinsics import byte_at, leading_zeros, trailing_zeros
from sketches._core.sketch_columns.answers import Numbers
from sketches._core.sketch_columns.errors import require
from sketches._core.sketch_columns.lists import Lists, edges_of

_BITS = 28
_MASK = 2**_BITS - 1
# A term reaches into three limbs, and two more take the carries of a sum.
_HEADROOM = 5
# The product of a count and a limb must fit in 64 bits.
_MAX_COUNT = 2**34
# With these further low limbs, a quotient by two counts keeps the 112 bits that a root needs.
_FRACTION_LIMBS = 7
_SCRATCH_LIMBS = 256


class LongIntegers(NamedTuple):
    """Integer i has the limbs from edges[i] up to edges[i + 1], above bases[i] zero limbs."""

    limbs: Integers
    edges: Integers
    bases: Integers
    is_negative: Flags

    def encode(self) -> tuple[Integers, Spans]:
        """Return each integer's number of low zero bits, and the varint of its other bits."""
        zeros, offsets = np.zeros_like(self.bases), np.zeros_like(self.edges)
        data = np.empty(4 * len(self.limbs) + len(zeros), np.uint8)
        _encode(*self, zeros, data, offsets)
        return zeros, Spans.at_offsets(data, offsets)


class Terms(NamedTuple):
    """Terms write an integer for each row as a sum of `value << shift`, with |value| <= 2**56."""

    values: Lists
    shifts: Integers

    @classmethod
    def decode(cls, zeros: Integers, varints: Spans) -> "Terms":
        """Read what `LongIntegers.encode` returns."""
        require((zeros >= 0) & (zeros < 2**20))
        edges = edges_of((varints.ends - varints.starts + 7) // 8)
        values, shifts = np.empty((2, edges[-1]), np.int64)
        _decode(varints.data, varints.starts, varints.ends, zeros, values, shifts)
        return cls(Lists(values, edges), shifts)

    def chained(self, edges: Integers) -> "Terms":
        """Return the terms of the sum of the rows between each pair of edges."""
        return Terms(self.values.chained(edges), self.shifts)

    def total(self) -> LongIntegers:
        """Add up the terms of each row."""
        is_used = self.values.values != 0
        values, shifts = self.values.where(is_used), self.shifts[is_used]
        bases = values.with_values(shifts).reduce(np.minimum, 0) // _BITS
        tops = values.with_values(shifts).reduce(np.maximum, 0) // _BITS
        edges = edges_of(tops - bases + _HEADROOM)
        totals = LongIntegers(
            np.zeros(edges[-1], np.int64), edges, bases, np.empty(len(tops), bool)
        )
        _add_terms(values.values, shifts, frozen(values.edges), *totals)
        return totals


def statistics_of(
    counts: Integers, sums: LongIntegers, squares: LongIntegers, scale: int
) -> tuple[Numbers, Floats, Floats]:
    """Return the correctly rounded sums, means and standard deviations.

    The sums are scaled by 2**scale, and the squares by twice as many bits. A whole sum that fits in
    64 bits is an integer. A statistic that needs more values than a row has is zero there.
    """
    require(counts < _MAX_COUNT)
    significands, exponents = np.zeros((2, 3, len(counts)), np.int64)
    whole, is_whole = np.zeros_like(counts), np.zeros(len(counts), bool)
    scratch = np.empty(_SCRATCH_LIMBS, np.int64)
    _round_sums(*sums, counts, scale, scratch, significands, exponents, whole, is_whole)
    totals = sums.limbs, sums.edges, sums.bases, *squares
    require(_round_deviations(*totals, counts, scale, scratch, significands, exponents))
    with np.errstate(over="ignore", under="ignore"):
        rounded = np.ldexp(significands.astype(np.float64), exponents.astype(np.int32))
    # A subnormal result would have been rounded twice.
    require((significands == 0) | (np.abs(rounded) > np.finfo(np.float64).tiny))
    total = Numbers(np.where(is_whole, whole, rounded[0].view(np.int64)), is_whole)
    return total, rounded[1], rounded[2]


@inlined
def _normalize(limbs: Integers) -> bool:
    """Turn signed limbs of any size into those of the magnitude. Tell whether it was negative."""
    is_negative = False
    while True:
        carry = 0
        for index in range(len(limbs)):
            carry += -limbs[index] if is_negative else limbs[index]
            limbs[index], carry = carry & _MASK, carry >> _BITS
        if is_negative or not carry:
            return is_negative
        is_negative = True


@inlined
def _bit_range(limbs: Integers) -> tuple[int, int]:
    """Return the number of low zero bits and the bit length, or two zeros for zero."""
    low, high = 0, len(limbs)
    while high and not limbs[high - 1]:
        high -= 1
    if not high:
        return 0, 0
    while not limbs[low]:
        low += 1
    top_bits = 64 - leading_zeros(limbs[high - 1])
    return _BITS * low + trailing_zeros(limbs[low]), _BITS * (high - 1) + top_bits


@inlined
def _bits_at(limbs: Integers, position: int) -> int:
    """Return the 28 bits from a position upwards. Bits outside the limbs are zero."""
    index = position // _BITS
    low = limbs[index] if 0 <= index < len(limbs) else 0
    high = limbs[index + 1] if 0 <= index + 1 < len(limbs) else 0
    return int((high << _BITS | low) >> position - _BITS * index & _MASK)


@inlined
def _divide(limbs: Integers, divisor: int) -> bool:
    """Divide in place, and tell whether there was a remainder."""
    rest = 0
    for index in range(len(limbs) - 1, -1, -1):
        rest = rest << _BITS | limbs[index]
        limbs[index] = np.uint64(rest) // np.uint64(divisor)
        rest -= limbs[index] * divisor
    return rest != 0


@inlined
def _leading_bits(limbs: Integers, has_more: bool) -> tuple[int, int]:
    """Return the top 56 bits and one that is set if any lower bit is, and that bit's position.

    Converting these 57 bits to a float rounds as converting all bits would.
    """
    zeros, length = _bit_range(limbs)
    top = _bits_at(limbs, length - _BITS) << _BITS | _bits_at(limbs, length - 2 * _BITS)
    return top << 1 | (has_more or (length > 0 and zeros < length - 56)), length - 57


@kernel
def _add_terms(
    values: Integers, shifts: Integers, term_edges: Integers,
    limbs: Integers, edges: Integers, bases: Integers, is_negative: Flags,
) -> None:  # fmt: skip
    for row in range(len(bases)):
        own = limbs[edges[row] : edges[row + 1]]
        for term in range(term_edges[row], term_edges[row + 1]):
            index, bit = shifts[term] // _BITS - bases[row], shifts[term] % _BITS
            low, high = (values[term] & _MASK) << bit, values[term] >> _BITS << bit
            own[index] += low & _MASK
            own[index + 1] += (low >> _BITS) + (high & _MASK)
            own[index + 2] += high >> _BITS
        is_negative[row] = _normalize(own)


@kernel
def _encode(
    limbs: Integers, edges: Integers, bases: Integers, is_negative: Flags,
    low_zeros: Integers, data: Bytes, offsets: Integers,
) -> None:  # fmt: skip
    for row in range(len(bases)):
        own, used = limbs[edges[row] : edges[row + 1]], offsets[row]
        zeros, length = _bit_range(own)
        low_zeros[row] = zeros + _BITS * bases[row] if length else 0
        # Zigzag doubles the odd magnitude and subtracts 1 if it is negative, which borrows nothing.
        data[used] = (_bits_at(own, zeros - 1) & 0x7F) - is_negative[row]
        for position in range(zeros + 6, length, 7):
            data[used] |= 0x80
            used += 1
            data[used] = _bits_at(own, position) & 0x7F
        offsets[row + 1] = used + 1


@kernel
def _decode(
    data: Bytes, starts: Integers, ends: Integers, zeros: Integers,
    values: Integers, shifts: Integers,
) -> None:  # fmt: skip
    """Make a term of every eight digits of each varint. The lowest bit of all is the sign."""
    term = 0
    for row in range(len(starts)):
        is_negative = byte_at(data, starts[row]) & 1
        for start in range(starts[row], ends[row], 8):
            value, shift = 0, zeros[row] + 7 * (start - starts[row]) - 1
            for digit in range(min(8, ends[row] - start)):
                value |= (byte_at(data, start + digit) & 0x7F) << 7 * digit
            if start == starts[row]:
                value, shift = (value >> 1) + is_negative, zeros[row]
            values[term], shifts[term] = -value if is_negative else value, shift
            term += 1


@kernel
def _round_sums(
    limbs: Integers, edges: Integers, bases: Integers, is_negative: Flags,
    counts: Integers, scale: int, scratch: Integers,
    significands: Integers, exponents: Integers, whole: Integers, is_whole: Flags,
) -> None:  # fmt: skip
    """Write the sums and the means to rows 0 and 1 of `significands` and `exponents`."""
    for row in range(len(counts)):
        own, sign = limbs[edges[row] : edges[row + 1]], -1 if is_negative[row] else 1
        (zeros, length), one = _bit_range(own), scale - _BITS * bases[row]
        is_whole[row] = length == 0 or (zeros >= one and length - one <= 63)
        for limb in range(3 if is_whole[row] else 0):
            whole[row] += sign * (_bits_at(own, one + _BITS * limb) << _BITS * limb)
        bits, position = _leading_bits(own, False)
        significands[0, row], exponents[0, row] = sign * bits, position - one
        if counts[row]:
            quotient = scratch[: _FRACTION_LIMBS + len(own)]
            for index in range(len(quotient)):
                quotient[index] = own[index - _FRACTION_LIMBS] if index >= _FRACTION_LIMBS else 0
            bits, position = _leading_bits(quotient, _divide(quotient, counts[row]))
            significands[1, row] = sign * bits
            exponents[1, row] = position - one - _BITS * _FRACTION_LIMBS


@kernel
def _round_deviations(
    sums: Integers, sum_edges: Integers, sum_bases: Integers,
    squares: Integers, edges: Integers, bases: Integers, is_negative: Flags,
    counts: Integers, scale: int, scratch: Integers, significands: Integers, exponents: Integers,
) -> bool:  # fmt: skip
    """Write sqrt((n * squares - sum**2) / n / (n - 1)) to row 2. Return False if it is not real."""
    for row in range(len(counts)):
        if counts[row] < 2:
            continue
        total, own = sums[sum_edges[row] : sum_edges[row + 1]], squares[edges[row] : edges[row + 1]]
        sum_base = sum_bases[row] if _bit_range(total)[1] else bases[row] // 2
        base = min(bases[row], 2 * sum_base) - _FRACTION_LIMBS
        variance = scratch[: max(bases[row] + len(own) + 2, 2 * (sum_base + len(total))) - base]
        for index in range(len(variance)):
            variance[index] = 0
        for index in range(len(own)):
            variance[bases[row] - base + index] = own[index] * counts[row]
        for first in range(len(total)):
            for second in range(len(total)):
                variance[2 * sum_base - base + first + second] -= total[first] * total[second]
        if _normalize(variance) or is_negative[row]:
            return False
        has_more = _divide(variance, counts[row]) | _divide(variance, counts[row] - 1)
        zeros, length = _bit_range(variance)
        lowest, root, rest = length + length % 2 - 4 * _BITS, 0, 0
        # The root of the top 112 bits is found one bit at a time, as in long division.
        for limb in range(3, -1, -1):
            bits = _bits_at(variance, lowest + _BITS * limb)
            for pair in range(_BITS - 2, -1, -2):
                rest = rest << 2 | bits >> pair & 3
                fits = rest > 4 * root
                rest, root = rest - (4 * root + 1) * fits, 2 * root + fits
        significands[2, row] = root << 1 | (has_more or rest > 0 or (length > 0 and zeros < lowest))
        exponents[2, row] = (lowest + _BITS * base) // 2 - scale - 1
    return True
