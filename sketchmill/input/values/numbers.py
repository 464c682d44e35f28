"""This module parses numbers, and rounds them as Python's float() does.

It also parses durations that name their unit, such as 40ms, 0.04s or 1m30s, into seconds.
"""

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import values_of
from sketches._core.columns.spans import Spans, arrow_array, look_ahead
from sketches._core.jit.compiled import Bytes, Floats, Integers, inlined, kernel
from sketches._core.jit.intrinsics import byte_at, trailing_zeros, word_at
from sketchmill.input.byte_search import (
    COMMA,
    DASH,
    DOT,
    PLUS,
    SPACE,
    ZERO,
    is_digit,
    skip_blanks,
)

# A significand below 2**53 and a power of ten up to 22 are both exact floats, so one operation on
# them is rounded correctly. The kernel marks other numbers with infinity and leaves them to Arrow.
_POWERS = np.array([float(10**power) for power in range(23)])
_EXACT = 2**53
_EACH_BYTE, _HIGH_BITS = 0x0101010101010101, 0x8080808080808080 - 2**64
_APOSTROPHE = ord("'")
# Spreadsheets write this typographic minus sign in some locales.
_MINUS_SIGN = tuple("\N{MINUS SIGN}".encode())
# Each unit is a number of seconds divided by a power of ten, so that 40ms is exactly float("0.04").
_UNITS = {
    "ns": (1, 9), "us": (1, 6), "\N{MICRO SIGN}s": (1, 6), "\N{GREEK SMALL LETTER MU}s": (1, 6),
    "ms": (1, 3), "s": (1, 0), "sec": (1, 0), "m": (60, 0), "min": (60, 0), "h": (3600, 0),
}  # fmt: skip
_CODES = np.array([int.from_bytes(unit.encode(), "big") for unit in _UNITS])
_SECONDS, _PLACES = np.array(list(_UNITS.values())).T.copy()
_MINUTE_CODE = ord("m")
_MAX_UNIT_BYTES, _MAX_DIGITS = 3, 30
_DIVISORS = np.array([float(10**power) for power in range(_MAX_DIGITS + 10)])


def as_numbers(spans: Spans, decimal: str | None = None, power: int = 0) -> tuple[Floats, bool]:
    """Return the values times 10**power, and whether any of them has a point or a comma.

    A value that is not a finite number becomes NaN. If `decimal` names the decimal mark, digits may
    be grouped in threes, as spreadsheets write them.
    """
    mark = ord(decimal or ".")
    numbers = np.empty(len(spans.starts), np.float64)
    has_marks, has_others = _read_short_numbers(*spans, mark, power, numbers)
    if not has_others:  # The general kernel takes a second to compile, and most logs never need it.
        return numbers, has_marks
    others_have_marks, long = _read_other_numbers(*spans, mark, decimal is not None, power, numbers)
    if long:
        rows = np.flatnonzero(np.isinf(numbers))
        exact = _read_long_numbers(spans.take(rows), mark)
        exact = exact * 10.0**power if power >= 0 else exact / 10.0**-power
        numbers[rows] = np.where(np.isinf(exact), np.nan, exact)
    return numbers, has_marks or others_have_marks


def _read_long_numbers(spans: Spans, mark: int) -> Floats:
    """Parse with Arrow the valid numbers that the kernel cannot round correctly."""
    data, offsets = spans.gathered()
    plain = np.zeros(256, np.uint8)
    plain[list(b"0123456789eE-")], plain[mark] = list(b"0123456789eE-"), DOT
    plain[_MINUS_SIGN[-1]] = DASH
    data = plain[data]
    if not data.all():
        data, offsets = data[data > 0], np.concatenate(([0], np.cumsum(data > 0)))[offsets]
    return values_of(arrow_array(data, offsets, pa.large_string()).cast(pa.float64()), np.float64)


@inlined
def _is_minus_sign(data: Bytes, position: int, end: int) -> bool:
    return (
        position + 2 < end
        and byte_at(data, position) == _MINUS_SIGN[0]
        and byte_at(data, position + 1) == _MINUS_SIGN[1]
        and byte_at(data, position + 2) == _MINUS_SIGN[2]
    )


@inlined
def _group_separator(data: Bytes, position: int, end: int, mark: int) -> int:
    """Return the length of the thousands separator at `position`, or 0 if there is none.

    A separator counts only if exactly three digits follow it.
    """
    byte, length = byte_at(data, position), 0
    if byte == DOT + COMMA - mark or byte == SPACE or byte == _APOSTROPHE or byte == 0xA0:
        length = 1
    elif byte == 0xC2 and position + 1 < end and byte_at(data, position + 1) == 0xA0:
        length = 2  # This is a no-break space.
    elif byte == 0xE2 and position + 2 < end and byte_at(data, position + 1) == 0x80:
        last = byte_at(data, position + 2)
        # These are a narrow no-break space and a curly apostrophe.
        length = 3 if last == 0xAF or last == 0x99 else 0
    after = position + length
    while after < end and is_digit(byte_at(data, after)):
        after += 1
    return length if after - position - length == 3 else 0


@inlined
def _read_short_number(data: Bytes, start: int, length: int, mark: int) -> tuple[int, int]:
    """Parse up to eight bytes of digits and a decimal mark within one 64-bit word.

    The result is the significand and the number of decimal places. The significand is negative for
    any other text. No branch depends on the length.
    """
    word = np.int64(word_at(data, start) << np.uint64(64 - 8 * length))
    word = (word ^ _EACH_BYTE * ZERO) & -1 << (64 - 8 * length)  # Digits become 0 to 9.
    others = ((word + _EACH_BYTE * 0x76) | word) & _HIGH_BITS
    places = 0
    if others:
        shift = trailing_zeros(np.uint64(others)) - 7
        places = 7 - shift // 8
        if others & (others - 1) or word >> shift & 0xFF != mark ^ ZERO or not places:
            return -1, 0
        word = word & -256 << shift | (word & (1 << shift) - 1) << 8
    word = (word * 10 + (word >> 8)) & 0x00FF00FF00FF00FF
    word = (word * 100 + (word >> 16)) & 0x0000FFFF0000FFFF
    return int((word * 10000 + (word >> 32)) & 0xFFFFFFFF), places


@kernel
def _read_short_numbers(
    data: Bytes, starts: Integers, ends: Integers, mark: int, power: int, numbers: Floats
) -> tuple[bool, bool]:
    """Fill in the short and the missing numbers, and mark all others with infinity.

    Return whether any has a decimal mark, and whether there are others.
    """
    has_marks = has_others = False
    for row in range(len(starts)):
        look_ahead(data, starts, row)
        start, length = starts[row], ends[row] - starts[row]
        if 0 < length <= 8 and start + 8 <= len(data) and power <= 0:
            significand, places = _read_short_number(data, start, length, mark)
            if significand >= 0:
                has_marks |= places > 0
                numbers[row] = significand / _POWERS[places - power]
                continue
        numbers[row] = np.inf if length > 0 else np.nan
        has_others |= length > 0
    return has_marks, has_others


@kernel
def _read_other_numbers(
    data: Bytes, starts: Integers, ends: Integers, mark: int, grouped: bool, power: int,
    numbers: Floats,
) -> tuple[bool, bool]:  # fmt: skip
    """Read the marked numbers. Return whether any has a point or comma, and any needs Arrow."""
    has_marks = long = False
    for row in range(len(starts)):
        if numbers[row] != np.inf:
            continue
        look_ahead(data, starts, row)
        end = ends[row]
        position = skip_blanks(data, starts[row], end)
        while end > position and byte_at(data, end - 1) == SPACE:
            end -= 1
        numbers[row] = np.nan
        if position == end:
            continue
        sign_position, negative = position, byte_at(data, position) == DASH
        position += negative or byte_at(data, position) == PLUS
        if grouped and position == sign_position and _is_minus_sign(data, position, end):
            negative, position = True, position + len(_MINUS_SIGN)
        significand = digits = 0
        point, groups = -1, False
        while position < end:
            byte = byte_at(data, position)
            if is_digit(byte):
                significand = min(significand * 10 + byte - ZERO, _EXACT)
                digits += 1
                position += 1
                continue
            has_marks |= byte == DOT or byte == COMMA
            if point >= 0:
                break
            if byte == mark:
                point = digits
                position += 1
                continue
            may_group = grouped and (groups or (digits <= 3 and significand > 0))
            length = _group_separator(data, position, end, mark) if may_group else 0
            if not length:
                break
            position, groups = position + length, True
        exponent = power - (digits - point if point >= 0 else 0)
        if position + 1 < end and byte_at(data, position) | 0x20 == ord("e"):
            sign = byte_at(data, position + 1)
            position += 1 + ((sign == DASH or sign == PLUS) and position + 2 < end)
            written = 0
            while position < end and is_digit(byte_at(data, position)):
                written = min(written * 10 + byte_at(data, position) - ZERO, 10**9)
                position += 1
            exponent += -written if sign == DASH else written
        if position < end or not digits:
            continue
        if significand == _EXACT or abs(exponent) >= len(_POWERS):
            numbers[row], long = np.inf, True
            continue
        scale = _POWERS[abs(exponent)]
        value = significand * scale if exponent >= 0 else significand / scale
        numbers[row] = -value if negative else value
    return has_marks, long


def as_durations(spans: Spans) -> tuple[Floats, bool]:
    """Return the values in seconds, and whether any has "m" as its only unit.

    A value that is not a duration becomes NaN. A lone "m" may also mean metres or millions.
    """
    seconds = np.empty(len(spans.starts), np.float64)
    has_lone_m = _read_durations(*spans, seconds)
    return seconds, has_lone_m


@inlined
def _read_term(data: Bytes, position: int, end: int) -> tuple[float, int, int]:
    """Return the seconds of one number with its unit, or NaN, and the unit's code and its end."""
    significand, digits, point = 0.0, 0, -1
    while position < end:
        byte = byte_at(data, position)
        if is_digit(byte):
            significand, digits = significand * 10 + (byte - ZERO), digits + 1
        elif byte == DOT and point < 0:
            point = digits
        else:
            break
        position += 1
    position += position < end and byte_at(data, position) == SPACE
    code, start = 0, position
    while position < end and byte_at(data, position) > ord("9"):
        code = (code << 8 | byte_at(data, position)) & 0xFFFFFF
        position += 1
    seconds = np.nan
    if 0 < digits <= _MAX_DIGITS and position - start <= _MAX_UNIT_BYTES:
        places = digits - point if point >= 0 else 0
        for unit in range(len(_CODES)):
            if _CODES[unit] == code:
                seconds = significand * _SECONDS[unit] / _DIVISORS[places + _PLACES[unit]]
    return seconds, code, position


@kernel
def _read_durations(data: Bytes, starts: Integers, ends: Integers, seconds: Floats) -> bool:
    has_lone_m = False
    for row in range(len(starts)):
        end = ends[row]
        position = skip_blanks(data, starts[row], end)
        sign = byte_at(data, position) if position < end else 0
        position += sign == DASH or sign == PLUS
        total, terms, code = 0.0, 0, 0
        while position < end and not np.isnan(total):
            term, code, position = _read_term(data, position, end)
            total, terms, position = total + term, terms + 1, skip_blanks(data, position, end)
        seconds[row] = np.nan if not terms else -total if sign == DASH else total
        has_lone_m |= terms == 1 and code == _MINUTE_CODE and not np.isnan(total)
    return has_lone_m
