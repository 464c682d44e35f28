"""This module moves through time on a zone's clock, and reads times such as "now-2h".

A time is microseconds since 1970. A local time is what the zone's clock shows, in the same unit.
"""

import calendar
import re
from datetime import UTC, timedelta, tzinfo
from time import time_ns

from sketchmill.input.values.calendar import DAY, HOUR, MINUTE, SECOND
from sketchmill.input.values.zones import MICROSECOND, to_datetime, to_microseconds

UNIT_LENGTHS = {"s": SECOND, "m": MINUTE, "min": MINUTE, "h": HOUR, "d": DAY, "w": 7 * DAY}
UNIT_MONTHS = {"mo": 1, "y": 12}
_RELATIVE = re.compile(r"\s*now\s*(?:([-+])\s*(\d{1,6}) ?(s|m|min|h|d|w|mo|y))?\s*")
_MAX_YEARS = 100


def now() -> int:
    """Return the current time."""
    return time_ns() // 1000


def offset_at(time: int, zone: tzinfo) -> int:
    """Return how far the zone's clock is ahead of UTC at a time."""
    return (to_datetime(time, zone).utcoffset() or timedelta()) // MICROSECOND


def clock_change(earlier: int, later: int, zone: tzinfo) -> int:
    """Return the first time that has the offset of `later`, given that `earlier` has another."""
    offset = offset_at(later, zone)
    while later - earlier > 1:
        middle = (earlier + later) // 2
        earlier, later = (earlier, middle) if offset_at(middle, zone) == offset else (middle, later)
    return later


def first_reached(local_time: int, zone: tzinfo) -> int:
    """Return the time at which the zone's clock first shows a local time, or jumps past it."""
    time = to_microseconds(to_datetime(local_time, UTC).replace(tzinfo=zone))
    skipped = time + offset_at(time, zone) - local_time
    return clock_change(time - skipped, time, zone) if skipped else time


def add_months(local_time: int, months: int) -> int:
    """Add months to a local time. A day that the new month lacks becomes its last day."""
    moment = to_datetime(local_time, UTC)
    year, month = divmod(12 * moment.year + moment.month - 1 + months, 12)
    day = min(moment.day, calendar.monthrange(year, month + 1)[1])
    return to_microseconds(moment.replace(year, month + 1, day))


def shifted(time: int, length: int, months: int, zone: tzinfo) -> int:
    """Move a time: by months and whole days on the zone's clock, and by hours as they pass."""
    if length % DAY or not (length or months):
        return time + length
    local_time = time + offset_at(time, zone)
    midnight = local_time - local_time % DAY
    if first_reached(midnight, zone) == time:  # Where midnight is skipped, a day begins at 01:00.
        local_time = midnight
    return first_reached(add_months(local_time, months) + length, zone)


def is_relative_time(text: str | None) -> bool:
    """Tell whether a text is "now", or a time relative to it."""
    return text is not None and parse_relative_time(text, UTC) is not None


def parse_relative_time(text: str, zone: tzinfo) -> int | None:
    """Return the time that "now", "now-2h" or "now+1d" stands for, or None for any other text."""
    if (found := _RELATIVE.fullmatch(text)) is None:
        return None
    count = int(found[1] + found[2]) if found[1] else 0
    length, months = (count * units.get(found[3], 0) for units in (UNIT_LENGTHS, UNIT_MONTHS))
    if abs(months) > 12 * _MAX_YEARS or abs(length) > 366 * _MAX_YEARS * DAY:
        return None
    if found[3] in ("s", "m", "min", "h"):  # 24 hours are not always a day.
        return now() + length
    return shifted(now(), length, months, zone)
