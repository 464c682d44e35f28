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
FIRST_MONDAY = 4 * DAY
# Grafana writes M for a month.
_UNIT = r"(?:min|mo|[smhdwMy])"
_STEP = re.compile(rf"([-+/])\s*(\d*) ?({_UNIT})")
_RELATIVE = re.compile(
    rf"\s*+((?i:now|today|yesterday))((?:\s*+(?:[-+]\s*+\d{{1,6}} ?|/){_UNIT}){{0,6}})\s*+"
)
_ANCHORS = {"now": "", "today": "/d", "yesterday": "-1d/d"}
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
    local_time = _without_late_start(time + offset_at(time, zone), zone)
    return first_reached(add_months(local_time, months) + length, zone)


def is_relative_time(text: str | None) -> bool:
    """Tell whether a text is "now", or a time relative to it."""
    return text is not None and parse_relative_time(text, UTC) is not None


def parse_relative_time(text: str, zone: tzinfo, present: int | None = None) -> int | None:
    """Return the time that "now-2h", "now/d" or "today" stands for, or None for any other text."""
    period = parse_relative_period(text, zone, present)
    return period and period[0]


def parse_relative_period(
    text: str, zone: tzinfo, present: int | None = None
) -> tuple[int, int] | None:
    """Return the start and the end of a relative time, or None for any other text.

    A time that ends by rounding, as "now-1mo/mo" and "today" do, lasts for that unit. Any other
    lasts for a microsecond. `present` replaces the current time.
    """
    if (found := _RELATIVE.fullmatch(text)) is None:
        return None
    time = now() if present is None else present
    local_time, end = time + offset_at(time, zone), time + 1
    for sign, digits, unit in _STEP.findall(_ANCHORS[found[1].lower()] + found[2]):
        count = int(sign + digits) if digits else 1
        length = count * UNIT_LENGTHS.get(unit, 0)
        months = count * UNIT_MONTHS.get("mo" if unit == "M" else unit, 0)
        if abs(months) > 12 * _MAX_YEARS or abs(length) > 366 * _MAX_YEARS * DAY:
            return None
        if unit in ("s", "m", "min", "h") or not count:  # 24 hours are not always a day.
            time = time + length if digits else _rounded_within_day(time, length, zone)
            local_time, end = time + offset_at(time, zone), time + (1 if digits else length)
        elif digits:
            # The local time is kept even if the clock skips it, so that it rounds to its own day.
            local_time = add_months(_without_late_start(local_time, zone), months) + length
            time = first_reached(local_time, zone)
            end = time + 1
        else:
            local_time = _rounded_to_days(local_time, length, months)
            time = first_reached(local_time, zone)
            end = first_reached(add_months(local_time, months) + length, zone)
    return time, end


def _without_late_start(local_time: int, zone: tzinfo) -> int:
    """Return midnight for the first moment of a day, which is 01:00 where midnight is skipped."""
    midnight = local_time - local_time % DAY
    is_start = first_reached(midnight, zone) == first_reached(local_time, zone)
    return midnight if is_start else local_time


def _rounded_within_day(time: int, length: int, zone: tzinfo) -> int:
    start = time - (time + offset_at(time, zone)) % length
    is_changed = offset_at(start, zone) != offset_at(time, zone)  # Some clocks move half an hour.
    return clock_change(start, time, zone) if is_changed else start


def _rounded_to_days(local_time: int, length: int, months: int) -> int:
    if not months:
        return local_time - (local_time - FIRST_MONDAY) % length
    moment = to_datetime(local_time - local_time % DAY, UTC)
    return to_microseconds(moment.replace(month=moment.month - (moment.month - 1) % months, day=1))
