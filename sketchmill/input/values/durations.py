"""This module parses durations that name their unit, such as 40ms, 0.04s, 250µs and 1m30s."""

import numpy as np

from sketches._core.jit.compiled import Bytes, Floats, Integers, inlined, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.input.byte_search import DASH, DOT, PLUS, SPACE, ZERO, is_digit, skip_blanks
from sketchmill.input.values.spans import Spans

# Each unit is a number of seconds divided by a power of ten, so that 40ms is exactly float("0.04").
_UNITS = {
    "ns": (1, 9), "us": (1, 6), "\N{MICRO SIGN}s": (1, 6), "\N{GREEK SMALL LETTER MU}s": (1, 6),
    "ms": (1, 3), "s": (1, 0), "sec": (1, 0), "m": (60, 0), "min": (60, 0), "h": (3600, 0),
}  # fmt: skip
_CODES = np.array([int.from_bytes(unit.encode(), "big") for unit in _UNITS])
_SECONDS, _PLACES = np.array(list(_UNITS.values())).T.copy()
_MINUTE_CODE = ord("m")
_MAX_UNIT_BYTES, _MAX_DIGITS = 3, 30
_POWERS = np.array([float(10**power) for power in range(_MAX_DIGITS + 10)])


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
                seconds = significand * _SECONDS[unit] / _POWERS[places + _PLACES[unit]]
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
