"""This module parses times into microseconds since 1970 in UTC."""

import functools
from datetime import UTC, datetime, tzinfo

import numpy as np

from sketches._core.columns.gathering import look_ahead
from sketches._core.jit.compiled import Bytes, Integers, inlined, kernel
from sketches._core.jit.intrinsics import byte_at, word_at
from sketchmill.input.byte_search import DASH, PLUS
from sketchmill.input.values.calendar import (
    FIRST_YEAR,
    HOUR,
    LAST_YEAR,
    MINUTE,
    NO_TIME,
    month_of,
    wall_time,
)
from sketchmill.input.values.formatted_times import (
    PART_COUNT,
    compile_time_format,
    read_formatted_times,
)
from sketchmill.input.values.inferred_times import NO_ORDER, read_inferred_times
from sketchmill.input.values.spans import Spans
from sketchmill.input.values.zones import from_wall_clock, to_microseconds

_COMMON_LOG_SHAPE = np.frombuffer(b"00/???/0000:00:00:00 ?0000", np.uint8)
_COMMON_LOG_LENGTH = len(_COMMON_LOG_SHAPE)
_EARLIEST, _LATEST = (
    to_microseconds(datetime(year, 1, 1, tzinfo=UTC)) for year in (FIRST_YEAR, LAST_YEAR)
)
_program = functools.cache(compile_time_format)


def as_times(
    spans: Spans, zone: tzinfo, latest: int, time_format: str | None = None, order: int = NO_ORDER
) -> tuple[Integers, bool]:
    """Return the times, and whether any of them depends on the `order` of day and month.

    A value that cannot be read becomes NO_TIME. Without `time_format`, the format is inferred for
    each value. A time without an offset is read in `zone`, and one without a year is the most
    recent that is not after `latest`.
    """
    times = np.empty(len(spans.starts), np.int64)
    if time_format:
        rows = np.arange(len(times))
    elif _read_common_log_times(*spans, times) == len(times):
        return times, False
    else:
        rows = np.flatnonzero(times == NO_TIME)
        rows = rows[spans.take(rows).present]
    needs_order = False
    if len(rows):
        rest, parts = spans.take(rows), np.empty(PART_COUNT, np.int64)
        found, local = np.empty(len(rows), np.int64), np.empty(len(rows), bool)
        if time_format:
            read_formatted_times(*rest, _program(time_format), latest, parts, found, local)
        else:
            needs_order = read_inferred_times(*rest, order, latest, parts, found, local)
        if zone is not UTC:
            found[local] = from_wall_clock(found[local], zone)
        times[rows] = within_calendar(found)
    return times, needs_order


def within_calendar(times: Integers) -> Integers:
    """Return the times, with NO_TIME for those outside the supported range of years."""
    return np.where((times >= _EARLIEST) & (times < _LATEST), times, NO_TIME)


@inlined
def _two_digits(data: Bytes, position: int) -> int:
    return 10 * (byte_at(data, position) & 15) + (byte_at(data, position + 1) & 15)


@kernel
def _read_common_log_times(data: Bytes, starts: Integers, ends: Integers, times: Integers) -> int:
    """Parse the times in the format 01/Mar/2026:10:00:00 +0000, and return their number.

    Nearly every web log uses it, and this kernel compiles and runs far faster than the general one.
    Other rows get NO_TIME.
    """
    last, count = -1, 0
    for row in range(len(starts)):
        look_ahead(data, starts, row)
        at, times[row] = starts[row], NO_TIME
        if ends[row] - at != _COMMON_LOG_LENGTH:
            continue
        if last >= 0:  # A busy server logs the same second many times.
            difference = word_at(data, at + 18) ^ word_at(data, starts[last] + 18)
            for step in range(0, 24, 8):
                difference |= word_at(data, at + step) ^ word_at(data, starts[last] + step)
            if not difference:
                times[row], count = times[last], count + 1
                continue
        sign = byte_at(data, at + 21)
        valid = sign == PLUS or sign == DASH
        for index in range(_COMMON_LOG_LENGTH):
            byte, wanted = byte_at(data, at + index), _COMMON_LOG_SHAPE[index]
            digit = (byte >= ord("0")) & (byte <= ord("9"))
            valid &= (byte == wanted) | (wanted == ord("?")) | ((wanted == ord("0")) & digit)
        name = byte_at(data, at + 3) << 16 | byte_at(data, at + 4) << 8 | byte_at(data, at + 5)
        time = wall_time(
            100 * _two_digits(data, at + 7) + _two_digits(data, at + 9),
            month_of(name | 0x202020),
            _two_digits(data, at),
            _two_digits(data, at + 12),
            _two_digits(data, at + 15),
            _two_digits(data, at + 18),
        )
        hours, minutes = _two_digits(data, at + 22), _two_digits(data, at + 24)
        if valid and time != NO_TIME and hours < 24 and minutes < 60:
            offset = hours * HOUR + minutes * MINUTE
            times[row], last = time + offset if sign == DASH else time - offset, row
            count += 1
    return count
