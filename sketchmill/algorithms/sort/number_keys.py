"""This module encodes numbers as bytes that compare as their exact decimal values do.

A key is one big-endian word with the sign, the decimal exponent and the first 15 digits, followed
by any further digits. The float supplies the sign and the exponent, so units and decimal marks are
parsed in one place only. The text supplies the digits, which a float would round.
"""

import numpy as np

from sketches._core.jit.compiled import Bytes, Floats, Integers, frozen, inlined, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.input.byte_search import ZERO
from sketchmill.input.values.spans import Spans

_DIGITS, _LOW, _HIGH = 15, 10**14, 10**15
_MANTISSA_BITS, _EXPONENT_BIAS = 50, 400
_HALF_RANGE = 200
# A number is scaled by two of these, because one power of ten could overflow.
_POWERS = np.array([float(f"1e{power}") for power in range(-_HALF_RANGE, _HALF_RANGE)])
# Scaling rounds, so the float's digits may differ from those of its text by this much.
_TOLERANCE = 2


def number_keys(numbers: Floats, texts: Spans) -> Spans:
    """Return the key of each number, given its text too. NaN has no key."""
    numbers = np.array(numbers)
    data = np.empty(9 * len(numbers) + int((texts.ends - texts.starts).sum()) + 64, np.uint8)
    offsets = np.zeros(len(numbers) + 1, np.int64)
    _encode(numbers, numbers.view(np.int64), *texts, _POWERS, data, offsets)
    return Spans(frozen(data), offsets[:-1].copy(), offsets[1:].copy())


@inlined
def _leading_digits(size: float, exponent: int, powers: Floats) -> int:
    shift = _DIGITS - 1 - exponent
    half = shift >> 1
    return int(size * powers[_HALF_RANGE + half] * powers[_HALF_RANGE + shift - half] + 0.5)


@inlined
def _written_digits(text: Bytes, start: int, end: int, data: Bytes, rest: int) -> tuple[int, int]:
    """Return the first 15 significant digits, and the end of the others, which go to `rest`."""
    digits, count, stop = 0, 0, rest
    for position in range(start, end):
        byte = byte_at(text, position)
        if ZERO <= byte <= ZERO + 9:
            if count < _DIGITS:
                digits = digits * 10 + byte - ZERO
                count += digits > 0
            else:
                data[rest] = byte
                rest += 1
                if byte != ZERO:
                    stop = rest
        elif count and byte | 0x20 == 0x65:  # An "e" begins the exponent.
            break
    for _ in range(_DIGITS - count):
        digits *= 10
    return digits, stop


@kernel
def _encode(
    numbers: Floats, bits: Integers, text: Bytes, starts: Integers, ends: Integers,
    powers: Floats, data: Bytes, offsets: Integers,
) -> None:  # fmt: skip
    used = 0
    for row in range(len(numbers)):
        size, word, stop = abs(numbers[row]), 0, used + 8
        if size != size:
            offsets[row + 1] = used
            continue
        if size > 0:
            # This multiplies by log10(2), which gives the decimal exponent or one less.
            exponent = ((bits[row] >> 52 & 0x7FF) - 1023) * 78913 >> 18
            digits = _leading_digits(size, exponent, powers)
            while digits < _LOW:  # Only a subnormal float is smaller than its exponent says.
                exponent -= 1
                digits = _leading_digits(size, exponent, powers)
            if digits >= _HIGH:
                exponent += 1
                digits = _leading_digits(size, exponent, powers)
            written, stop = _written_digits(text, starts[row], ends[row], data, stop)
            if abs(written - digits) <= _TOLERANCE:
                digits = written
            elif written >= _HIGH - _TOLERANCE and digits == _LOW:
                digits, exponent = written, exponent - 1
            elif written == _LOW and digits >= _HIGH - _TOLERANCE:
                digits, exponent = written, exponent + 1
            else:  # The number was computed from its text, as 90 is from "1m30s".
                stop = used + 8
            word = exponent + _EXPONENT_BIAS << _MANTISSA_BITS | digits
        word |= 1 << 62
        for index in range(8):
            data[np.uint64(used + index)] = word >> 56 - 8 * index & 0xFF
        if numbers[row] < 0:
            data[stop] = 0  # Once inverted, this puts a number after those that extend its digits.
            stop += 1
            for index in range(used, stop):
                data[index] ^= 0xFF
            data[used] &= 0x3F
        used = offsets[row + 1] = stop
