import datetime

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketches import HyperLogLog, IncompatibleSketchError, MisraGries, Moments, SlidingWindow
from tests.sketches.checks import filled
from tests.sketches.subjects import SUBJECTS

UNWINDOWED = [each for each in SUBJECTS if not isinstance(each.sketch, SlidingWindow)]
NOON = datetime.datetime(2024, 5, 1, 12, tzinfo=datetime.UTC)


def timed(window, values, times, weights=None):
    window.update_many(values, weights, times=times)
    return window


@given(st.lists(st.lists(st.integers(-100, 100), max_size=30), min_size=1, max_size=5))
def test_the_window_holds_the_last_panes_in_any_order(parts):
    merged, single = SlidingWindow(Moments(), 10, 4), SlidingWindow(Moments(), 10, 4)
    for part in parts:
        merged.merge(timed(merged.spawn(), part, part).copy())
    for part in reversed(parts):
        timed(single, part, part)
    assert merged == single
    if times := [time for part in parts for time in part]:
        end = max(times) // 10 * 10 + 10
        assert merged.span == (end - 40, end)
        for last in (1, 4):
            recent = [time for time in times if time >= end - 10 * last]
            assert merged.merged(last) == filled(Moments(), recent)


@pytest.mark.parametrize("subject", UNWINDOWED, ids=lambda each: each.sketch.kind)
def test_over_any_sketch(subject):
    values, window = subject.values(1, 1000), SlidingWindow(subject.sketch, 100, 3)
    for part in range(2):
        window.merge(timed(window.spawn(part), values[part::2], np.arange(part, 1000, 2)))
    assert subject.agrees(window.copy().merged(), values[700:])


@pytest.mark.parametrize(
    "times",
    [
        [NOON, None],
        [NOON.replace(tzinfo=None), None],
        [NOON.astimezone(datetime.timezone(datetime.timedelta(hours=9))), None],
        [NOON.timestamp() + 0.5, float("nan")],
        np.array(["2024-05-01T12:00:30", "NaT"], "datetime64[ns]"),
        [np.datetime64("2024-05-01T12:00"), None],
        pa.array([NOON, None], pa.timestamp("s", "Asia/Tokyo")),
    ],
)
def test_times_of_every_form_with_weights(times):
    window = timed(SlidingWindow(MisraGries(), 60), ["a", "b"], times, [5, 1])
    assert window.panes() == {NOON.timestamp(): filled(MisraGries(), ["a"], [5])}


def test_advance_drops_old_panes_and_never_goes_back():
    window = SlidingWindow.for_error(0.01, HyperLogLog, 86_400, 2)
    window.update("old", time=datetime.date(2024, 4, 29))
    window.update("kept", time=datetime.date(2024, 4, 30))
    window.advance(NOON)
    window.advance(0)
    window.update("new")
    assert window.merged() == filled(HyperLogLog(), ["kept", "new"])


def test_mistakes_are_refused():
    window = SlidingWindow(HyperLogLog())
    with pytest.raises(ValueError, match="seconds since 1970"):
        window.update("a", time=NOON.timestamp() * 1000)
    with pytest.raises(ValueError, match="one time for each"):
        timed(window, ["a", "b"], [1])
    with pytest.raises(IncompatibleSketchError, match="precision=10"):
        window.merge(SlidingWindow(HyperLogLog(10)))
