"""This module finds where hours, days, weeks and months begin in a time zone."""

import math
import re
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, tzinfo

import numpy as np

from sketches._core.jit.compiled import Integers, frozen, kernel
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, param
from sketchmill.input.values.calendar import DAY, HOUR, MINUTE
from sketchmill.input.values.clock import (
    FIRST_MONDAY,
    UNIT_LENGTHS,
    UNIT_MONTHS,
    add_months,
    clock_change,
    first_reached,
    offset_at,
    shifted,
)
from sketchmill.input.values.zones import (
    QUARTER,
    for_each_quarter,
    parse_zone,
    to_datetime,
    to_microseconds,
)

_UNKNOWN = -(2**62)


@dataclass(frozen=True)
class Window:
    """A Window is either `length` microseconds on the zone's clock, or some months.

    Windows never overlap and leave no gap. One begins when the clock shows a multiple of the
    length, or jumps past one. When the clock goes back, windows of up to an hour are repeated,
    and longer ones are extended.
    """

    length: int
    months: int
    timezone: str

    @classmethod
    def parse(cls, text: str, timezone: str, name: str = "window") -> "Window":
        """Read a length such as "15m". `name` is the parameter that an error names."""
        found = re.fullmatch(r"([1-9]\d{0,3})? ?([a-z]+)", str(text).strip())
        if found is None or found[2] not in UNIT_LENGTHS | UNIT_MONTHS:
            raise UsageError(
                f'{param(name)} is "{text}"; write a number and s, m, h, d, w, mo or y, '
                "as in 15m or 1d"
            )
        count = int(found[1] or 1)
        window = cls(
            count * UNIT_LENGTHS.get(found[2], 0), count * UNIT_MONTHS.get(found[2], 0), timezone
        )
        if window.months > 1200 or window.length > 36600 * DAY:
            raise UsageError(f'{param(name)} is "{text}"; the longest is 100y')
        return window

    @property
    def name(self) -> str:
        """The length as a user would type it."""
        if self.months:
            return f"{self.months}mo"
        unit = next(unit for unit in "wdhms" if self.length % UNIT_LENGTHS[unit] == 0)
        return f"{self.length // UNIT_LENGTHS[unit]}{unit}"

    def starts(self, times: Integers) -> Integers:
        """Return the start of each time's window."""
        zone = parse_zone(self.timezone)
        if self.months or (zone is not UTC and self.length % QUARTER == 0):
            starts = self._by_quarter(times, self.start)
            is_unknown = starts == _UNKNOWN
        elif zone is UTC or QUARTER % self.length == 0:
            _round_down(frozen(times), self._origin, self.length, starts := np.empty_like(times))
            return starts
        else:
            offsets = self._by_quarter(times, self._offset)
            starts = times - (times + offsets) % self.length
            is_unknown = (offsets == _UNKNOWN) | (self._by_quarter(starts, self._offset) != offsets)
        if is_unknown.any():  # The clock changed near these times, so each minute is looked up.
            unit = math.gcd(self.length, MINUTE)
            units, inverse = np.unique(times[is_unknown] // unit * unit, return_inverse=True)
            starts[is_unknown] = np.array(list(map(self.start, units.tolist())))[inverse]
        return starts

    def start(self, time: int) -> int:
        """Return the start of a time's window. On the zone's clock a day may have 25 hours."""
        zone = parse_zone(self.timezone)
        if not self.months and (self.length <= HOUR or self.length % QUARTER):
            return self._repeating_start(time, zone)
        edge = self._local_edge(time + offset_at(time, zone))
        if to_datetime(time, zone).fold:  # Before it went back, the clock may have passed an edge.
            while first_reached(later := add_months(edge, self.months) + self.length, zone) <= time:
                edge = later
        return first_reached(edge, zone)

    def after(self, start: int) -> int:
        """Return the start of the next window."""
        step = self.months * 31 * DAY or self.length
        probe = start + step
        while (following := self.start(probe)) <= start:  # The clock went back within the window.
            probe += min(step, DAY)
        while (earlier := self.start(following - 1)) > start:
            following = earlier
        return following

    def before(self, end: int) -> int:
        """Go back by this length: days and months on the zone's clock, and hours as they pass."""
        return shifted(end, -self.length, -self.months, parse_zone(self.timezone))

    def between(self, start: int, end: int) -> Iterator[int]:
        """Yield the start of each window that has some of the time from `start` up to `end`."""
        edge = self.start(start)
        while max(edge, start) < end:
            yield edge
            edge = self.after(edge)

    def label(self, start: int) -> str:
        """Return a time in ISO 8601, with the zone's offset."""
        return to_datetime(start, parse_zone(self.timezone)).isoformat()

    @property
    def _origin(self) -> int:
        return FIRST_MONDAY if self.length % (7 * DAY) == 0 else 0

    def _offset(self, time: int) -> int:
        return offset_at(time, parse_zone(self.timezone))

    def _by_quarter(self, times: Integers, function: Callable[[int], int]) -> Integers:
        """Apply a function to each quarter of an hour, unless the clock changes inside it."""

        def unless_changing(start: int) -> int:
            is_steady = self._offset(start) == self._offset(start + QUARTER - 1)
            return function(start) if is_steady else _UNKNOWN

        return for_each_quarter(times, unless_changing)

    def _local_edge(self, local_time: int) -> int:
        """Round a local time down to a multiple of the length."""
        if not self.months:
            return local_time - (local_time - self._origin) % self.length
        moment = to_datetime(local_time, UTC)
        months = (12 * moment.year + moment.month - 1) // self.months * self.months
        return to_microseconds(datetime(months // 12, months % 12 + 1, 1, tzinfo=UTC))

    def _repeating_start(self, time: int, zone: tzinfo) -> int:
        """Return the start of a window that begins again when the clock repeats its edge."""
        offset = offset_at(time, zone)
        edge = self._local_edge(time + offset)
        earlier_offset = offset_at(edge - offset, zone)
        if (offset - earlier_offset) % self.length == 0:
            return edge - offset
        change = clock_change(edge - offset, time, zone)
        return change if edge >= change + earlier_offset else self.start(change - 1)


@kernel
def _round_down(times: Integers, origin: int, length: int, starts: Integers) -> None:
    """Round times down. Most lie in the window of the time before, which saves a division."""
    start = origin
    for row in range(len(times)):
        if not start <= times[row] < start + length:
            start = times[row] - (times[row] - origin) % length
        starts[row] = start
