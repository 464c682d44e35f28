"""Numbers, times and text are compared with Python's own conversions."""

import math
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketches._core.columns.spans import Spans
from sketchmill.input.values.calendar import NO_TIME
from sketchmill.input.values.inferred_times import DAY_FIRST
from sketchmill.input.values.numbers import as_numbers
from sketchmill.input.values.text import as_text, decode, text_array
from sketchmill.input.values.times import as_times
from sketchmill.input.values.zones import to_microseconds


def spans(texts):
    return Spans.of_array(text_array(texts))


def plain_number(text):
    try:
        return float(text) if math.isfinite(float(text)) else None
    except ValueError:
        return None


@given(
    st.lists(
        st.text("0123456789.eE+- ", max_size=25) | st.floats().map(repr) | st.integers().map(str),
        min_size=30,
    )
)
def test_numbers_are_read_as_python_reads_them(texts):
    found = as_numbers(spans(texts))[0].tolist()
    assert [None if math.isnan(each) else each for each in found] == list(map(plain_number, texts))


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ("1.234.567,5", ",", 1234567.5), ("1,234.5", ".", 1234.5), ("1'234.5", ".", 1234.5),
        ("1\u00a0234,5", ",", 1234.5), ("-1\u202f234", ",", -1234), ("1,5e3", ",", 1500),
        ("1.234,56789012345678901", ",", 1234.56789012345678901),
        ("1.5", ",", None), ("0.250", ",", None), ("1,23", ".", None), ("1234,567", ".", None),
        ("1,234", None, None), ("12ms", None, None),
    ],
)  # fmt: skip
def test_spreadsheet_numbers(text, decimal, expected):
    [found] = as_numbers(spans([text]), decimal)[0]
    assert (None if math.isnan(found) else found) == expected


SECONDS = [
    "%Y-%m-%dT%H:%M:%S%z", "%d/%b/%Y:%H:%M:%S %z", "%a, %d %b %Y %H:%M:%S %z", "%Y%m%dT%H%M%S%z",
    "%Y-%m-%d %H:%M:%S", "%Y/%m/%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%d/%m/%Y %I:%M:%S %p",
    "%B %d, %Y %I:%M:%S%p", "%a %b %d %H:%M:%S %Y", "%d-%b-%y %H:%M:%S", "%Y%m%d%H%M%S",
    "%A, %d %B %Y, %H:%M:%S UTC",
]  # fmt: skip
FRACTIONS = ["%Y-%m-%d %H:%M:%S.%f%z", "%Y-%m-%d %H:%M:%S,%f", "%d/%b/%Y:%H:%M:%S.%f"]
moments = st.builds(
    lambda moment, quarters: moment.replace(tzinfo=timezone(timedelta(minutes=15 * quarters))),
    st.datetimes(datetime(1974, 1, 1), datetime(2068, 1, 1)),
    st.integers(-48, 56),
)


@pytest.mark.parametrize(
    "time_format", [*SECONDS, *FRACTIONS, "%Y-%m-%d", "%d %b %Y", "%Y-%m-%d %H:%M"]
)
@given(st.lists(moments, min_size=5, max_size=20))
def test_times_agree_with_strptime_with_and_without_a_format(time_format, moments):
    texts = [moment.strftime(time_format) for moment in moments]
    parsed = [datetime.strptime(text, time_format) for text in texts]
    expected = [
        to_microseconds(each if each.tzinfo else each.replace(tzinfo=UTC)) for each in parsed
    ]
    for given_format in (None, time_format):
        assert as_times(spans(texts), UTC, 0, given_format, DAY_FIRST)[0].tolist() == expected


@given(moments)
def test_an_epoch_in_any_unit(moment):
    time = to_microseconds(moment)
    texts = [
        f"{time // 10**6}.{time % 10**6:06}",
        str(time),
        f"{time}999",
        f"{time // 1000}.{time % 1000:03}",
    ]
    if time > 10**15:  # Before 2001 milliseconds have twelve digits, as 202603011000 has.
        assert as_times(spans(texts), UTC, 0)[0].tolist() == [time] * 4
    assert as_times(spans([str(time // 10**6)]), UTC, 0)[0][0] == time // 10**6 * 10**6


@pytest.mark.parametrize(
    "text",
    ["2026-02-29", "2026-13-01", "31/Apr/2026:10:00:00 +0000", "2026-03-01 24:00", "10:00:00", "12",
     "2026-03-01 10:00 CST", "2026-03-01T10:00+25:00", "soon", "99999999999999", "2026-03",
     "26-03-01", "03/04/2026"],
)  # fmt: skip
def test_what_is_no_time(text):
    assert as_times(spans([text]), UTC, 0)[0][0] == NO_TIME


@given(
    st.lists(st.text("0123456789-/:.+ TZapmMr,", max_size=40)),
    st.sampled_from([None, "%d %b %I%p %z %j", "%s"]),
)
def test_any_text_gives_a_time_in_the_calendar_or_none(texts, time_format):
    times = as_times(spans(texts), ZoneInfo("Europe/Berlin"), 10**15, time_format)[0]
    assert all(time == NO_TIME or -(4 * 10**16) < time < 3 * 10**17 for time in times.tolist())


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Australia/Lord_Howe"])
def test_wall_clock_times_across_daylight_saving(zone):
    readings = [datetime(2026, 1, 1) + step * timedelta(minutes=47) for step in range(11_500)]
    found = as_times(spans([str(reading) for reading in readings]), ZoneInfo(zone), 0)[0]
    assert found.tolist() == [
        to_microseconds(each.replace(tzinfo=ZoneInfo(zone))) for each in readings
    ]


def test_a_time_without_a_year_is_the_last_one_before_the_file_was_written():
    written = to_microseconds(datetime(2026, 1, 2, tzinfo=UTC))
    found = as_times(
        spans(["Dec 31 23:00:00", "Jan  1 01:00:00", "Feb 29 00:00:00"]), UTC, written
    )[0]
    expected = [(2025, 12, 31, 23), (2026, 1, 1, 1), (2024, 2, 29, 0)]
    assert found.tolist() == [to_microseconds(datetime(*each, tzinfo=UTC)) for each in expected]


EDGES = [
    b"\xed\xa0\x80",
    b"\xe0\x9f\xbf",
    b"\xf0\x8f\xbf\xbf",
    b"\xf4\x90\x80\x80",
    b"\xc1\xbf",
    b"\x80\x81",
]


@given(
    st.lists(st.binary(max_size=6) | st.text(max_size=6).map(str.encode) | st.sampled_from(EDGES))
)
def test_text_is_utf8_or_else_windows_1252(values):
    text, repaired = as_text(Spans.of_array(pa.array(values, pa.binary())))
    assert text.to_pylist() == [decode(value) or None for value in values]
    assert repaired == sum(decode(value).encode() != value for value in values)
    assert decode(b"\x80\xfc") == b"\x80\xfc".decode("cp1252")
