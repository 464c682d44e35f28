"""Months, days and rounded times follow the clock of the run's zone."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pyarrow as pa
import pytest

import sketchmill as sm
from sketchmill.input.values.clock import parse_relative_period


def microseconds(text):
    return int(datetime.fromisoformat(text).timestamp()) * 10**6


@pytest.mark.parametrize(
    ("zone", "now", "text", "start", "hours"),
    [
        ("Europe/Berlin", "2026-03-29T12:00+02:00", "today", "2026-03-29T00:00+01:00", 23),
        ("Europe/Berlin", "2026-10-26T00:30+01:00", "Yesterday", "2026-10-25T00:00+02:00", 25),
        ("Europe/Berlin", "2026-03-29T12:00+02:00", "now/w", "2026-03-23T00:00+01:00", 167),
        ("Europe/Berlin", "2026-03-31T12:00+02:00", "now-1mo/mo", "2026-02-01T00:00+01:00", 672),
        ("Europe/Berlin", "2026-11-01T00:00+01:00", "now-1M/M", "2026-10-01T00:00+02:00", 745),
        ("Europe/Berlin", "2026-10-25T02:30+01:00", "now/h", "2026-10-25T02:00+01:00", 1),
        ("Europe/Berlin", "2026-07-01T12:00+02:00", "now/y", "2026-01-01T00:00+01:00", 8760),
        ("Europe/Berlin", "2026-07-01T12:00+02:00", "today+8h", "2026-07-01T08:00+02:00", 0),
        ("Asia/Kolkata", "2026-07-01T12:10+05:30", "now-1h/h", "2026-07-01T11:00+05:30", 1),
        ("America/Havana", "2026-03-08T12:00-04:00", "now/d", "2026-03-08T01:00-04:00", 23),
        ("America/Havana", "2026-03-08T12:00-04:00", "today-1d", "2026-03-07T00:00-05:00", 0),
        ("America/Nuuk", "2026-03-29T23:30-01:00", "yesterday", "2026-03-28T00:00-02:00", 23),
    ],
)
def test_a_relative_time_is_rounded_down(zone, now, text, start, hours):
    first, end = parse_relative_period(text, ZoneInfo(zone), microseconds(now))
    assert (first, end - first) == (microseconds(start), hours * 3600 * 10**6 or 1)


@pytest.fixture
def hours(stopped_clock):
    """A record for each hour from April 2026 until the clock's time, which is noon on 1 June."""
    first = datetime(2026, 4, 1, tzinfo=UTC)
    return pa.table({"time": [first + timedelta(hours=hour) for hour in range(61 * 24 + 12)]})


RANGES = [
    ({"from_": "now-1mo/mo", "to": "now/mo"}, 31 * 24),
    ({"from_": "2026-05", "to": "2026-06"}, 31 * 24),
    ({"from_": "yesterday", "to": "today"}, 24),
    ({"from_": "now/w"}, 14),
]


@pytest.mark.parametrize(
    ("keywords", "count"),
    [
        *RANGES,
        ({"where": "time=2026-04"}, 30 * 24 - 2),
        ({"where": "time in 2026-05, today"}, 31 * 24 + 14),
        ({"where": "time=yesterday or time>=now-2h"}, 26),
        ({"where": "time>=2026-05 and time<now/mo and time!=yesterday"}, 30 * 24),
        ({"where": "time='today'"}, 0),
    ],
)
def test_a_scan_reads_times_in_its_zone(hours, keywords, count):
    result = sm.summarize(hours, sm.Distinct("time"), timezone="Europe/Berlin", **keywords)
    assert result.rows[0]["estimate"] == count


def test_a_store_reads_times_in_its_zone(hours, write, tmp_path):
    log = write(
        ["time,id", *(f"{time.isoformat()},1" for time in hours["time"].to_pylist())], "a.csv"
    )
    store = sm.Store(tmp_path / "store")
    store.ingest(log, sm.Distinct("id"), window="1mo", timezone="Europe/Berlin")
    for keywords, count in RANGES[:2]:
        assert store.query(**keywords).rows[0]["estimate"] == count


@pytest.mark.parametrize("text", ["now/", "now/2d", "2026-13", "tomorrow", "now-999y/y"])
def test_another_time_is_refused(hours, text):
    with pytest.raises(sm.UsageError, match="write a time such as"):
        sm.summarize(hours, from_=text)
