from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from sketchmill.aggregate.windows import Window
from sketchmill.input.values.zones import to_microseconds

MOMENTS = [
    datetime(2026, 1, 1, tzinfo=UTC) + step * timedelta(seconds=2711) for step in range(12_000)
]
FLOORS = {
    "10m": lambda local: local.replace(minute=local.minute // 10 * 10, second=0),
    "1h": lambda local: local.replace(minute=0, second=0),
    "6h": lambda local: local.replace(hour=local.hour // 6 * 6, minute=0, second=0, fold=0),
    "1d": lambda local: local.replace(hour=0, minute=0, second=0, fold=0),
    "1w": lambda local: FLOORS["1d"](local) - timedelta(days=local.weekday()),
    "1mo": lambda local: FLOORS["1d"](local).replace(day=1),
    "3mo": lambda local: FLOORS["1mo"](local).replace(month=(local.month - 1) // 3 * 3 + 1),
}


@pytest.mark.parametrize("zone", ["UTC", "Europe/Berlin", "Asia/Kathmandu", "America/Santiago"])
@pytest.mark.parametrize("length", FLOORS)
def test_edges_follow_the_zones_clock(length, zone):
    starts = Window.parse(length, zone).starts(
        np.array([to_microseconds(each) for each in MOMENTS])
    )
    assert starts.tolist() == [
        to_microseconds(FLOORS[length](each.astimezone(ZoneInfo(zone)))) for each in MOMENTS
    ]


def test_the_repeated_hour_is_two_windows():
    window = Window.parse("1h", "Europe/Berlin")
    times = np.array(
        [to_microseconds(datetime(2026, 10, 25, hour, 30, tzinfo=UTC)) for hour in (0, 1)]
    )
    labels = [window.label(start) for start in window.starts(times).tolist()]
    assert labels == ["2026-10-25T02:00:00+02:00", "2026-10-25T02:00:00+01:00"]
