"""Window arithmetic agrees with zoneinfo, in every zone and around every change of its clock."""

import functools
import itertools
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pytest

from sketchmill.aggregate import windows
from sketchmill.aggregate.windows import Window
from sketchmill.input.values import clock

SECOND = 10**6
QUARTER, HOUR, DAY = 900 * SECOND, 3600 * SECOND, 86400 * SECOND
MINUTES = {"7m": 7, "20m": 20, "45m": 45, "1h": 60, "100m": 100, "90m": 90, "150m": 150}
MINUTES |= {"2h": 120, "6h": 360, "1d": 1440}


def micros(moment):
    return int(moment.timestamp()) * SECOND


def local(time, zone):
    return datetime.fromtimestamp(time // SECOND, ZoneInfo(zone))


def changes_of(zone, years):
    """Return the start of each UTC day in which the clock changes, with both offsets."""
    first, last = (micros(datetime(year, 1, 1, tzinfo=UTC)) for year in (years.start, years.stop))

    def changing(times):
        offsets = [(time, local(time, zone).utcoffset()) for time in times]
        return [(time, a, b) for (time, a), (_, b) in itertools.pairwise(offsets) if a != b]

    weeks = changing(range(first, last + 7 * DAY, 7 * DAY))
    return [day for week, *_ in weeks for day in changing(range(week, week + 8 * DAY, DAY))]


def calendars(years):
    """Yield one zone for each way in which the clock ran in some years, with its changes."""
    found = {}
    for zone in sorted(available_timezones() - {"localtime", "Factory"}):
        changes = changes_of(zone, years)
        hours = [local(day + n * HOUR, zone).hour for day, *_ in changes for n in range(24)]
        offset = datetime(years.start, 1, 1, tzinfo=ZoneInfo(zone)).utcoffset()
        found.setdefault((offset, *changes, *hours), (zone, [day for day, *_ in changes]))
    return found.values()


def check_dates(zone, years, days):
    """Days, weeks and months hold exactly the times whose local date lies in them."""
    floors = {
        "1d": lambda date: date,
        "1w": lambda date: date - timedelta(date.weekday()),
        "1mo": lambda date: date.replace(day=1),
        "3mo": lambda date: date.replace(month=(date.month - 1) // 3 * 3 + 1, day=1),
        "1y": lambda date: date.replace(month=1, day=1),
    }
    middles = [
        micros(datetime(year, month, 15, tzinfo=UTC)) for year in years for month in range(1, 13)
    ]
    around = [day + step * DAY for day in days for step in (-1, 0, 1, 2)]
    for length, floor in floors.items():
        window = Window.parse(length, zone)
        for time in [*around, *(middles if length == "1mo" else middles[:1])]:
            start = window.start(time)
            end = window.after(start)
            before, first, own, last, following = (
                floor(local(each, zone).date()) for each in (start - 1, start, time, end - 1, end)
            )
            assert before < first == own == last < following, (zone, length, local(time, zone))
            assert (window.start(start), window.start(end - 1)) == (start, start)
            if window.start(end) == end and (following - own).days != 2:  # Samoa skipped a day.
                assert window.before(end) == start, (zone, length, local(time, zone))


def check_hours(zone, day, lengths):
    """Windows tile the time around a change of the clock, and begin where the clock says."""
    times = np.arange(day - 4 * HOUR, day + 28 * HOUR, 5 * 60 * SECOND)
    shown = [local(time, zone).replace(tzinfo=UTC) for time in times.tolist()]
    minutes = np.array([int(each.timestamp()) // 60 for each in shown])
    dates = Window.parse("1d", zone)
    midnights = dates.starts(times).tolist()
    for length in lengths:
        window, size = Window.parse(length, zone), MINUTES[length]
        edges = np.array(list(window.between(int(times[0]), int(times[-1]) + 1)))
        starts = window.starts(times)
        assert starts.tolist() == edges[edges.searchsorted(times, "right") - 1].tolist(), zone
        assert [window.start(edge) for edge in edges.tolist()] == edges.tolist(), (zone, length)
        is_new, steps = np.diff(starts) > 0, np.diff(minutes)
        if size > 60 and size % 15 == 0:
            expected = np.diff(np.maximum.accumulate(minutes // size)) > 0
            assert is_new.tolist() == expected.tolist(), (zone, length, local(day, zone))
        else:
            expected = np.diff(minutes // size) > 0
            assert is_new[steps == 5].tolist() == expected[steps == 5].tolist(), (zone, length)
        if 1440 % size == 0:  # The roll-ups of a store rely on this.
            assert dates.starts(starts).tolist() == midnights, (zone, length)


def test_every_zone_for_one_year():
    years, lengths = range(2026, 2027), itertools.cycle(MINUTES)
    for zone, days in calendars(years):
        check_dates(zone, years, days)
        for day in days:
            check_hours(zone, day, ["1h", next(lengths)])


@pytest.mark.parametrize(
    "zone",
    ["Europe/Berlin", "Africa/Cairo", "America/Nuuk", "America/Havana", "Australia/Lord_Howe",
     "Pacific/Chatham", "Antarctica/Troll", "Antarctica/Casey"],
)  # fmt: skip
def test_every_length_in_the_hardest_zones(zone):
    years = range(2022, 2024)
    check_dates(zone, years, days := [day for day, *_ in changes_of(zone, years)])
    for day in days[-2:]:
        check_hours(zone, day, MINUTES)


@pytest.mark.slow
def test_every_zone_and_length_for_many_years(monkeypatch):
    # These functions are pure, and every length asks them about the same times.
    remember = functools.lru_cache(1 << 13)
    monkeypatch.setattr(Window, "start", remember(Window.start))
    for name in ("offset_at", "first_reached", "clock_change", "to_datetime"):
        remembering = remember(getattr(clock, name))
        for module in (clock, windows):
            monkeypatch.setattr(module, name, remembering)
    years, checked = range(2012, 2032), set()
    for zone, days in calendars(years):
        check_dates(zone, years, days)
        for day in days:
            hours = tuple(local(day + n * HOUR, zone).isoformat() for n in range(25))
            if hours not in checked:  # Many zones change their clocks together.
                checked.add(hours)
                check_hours(zone, day, MINUTES)
