"""This module finds ranges of time that begin and end at the edges of a store's windows."""

import itertools
from typing import NamedTuple

from sketchmill.aggregate.windows import Window
from sketchmill.errors import UsageError, counted, param
from sketchmill.input.conditions import parse_time_parameter
from sketchmill.input.options import ReadOptions
from sketchmill.input.values import clock
from sketchmill.input.values.calendar import DAY
from sketchmill.input.values.zones import parse_zone
from sketchmill.options import Time, as_time_text
from sketchmill.store.snapshot import Snapshot


class TimeRange(NamedTuple):
    """A TimeRange includes its start but not its end. Both are microseconds since 1970."""

    start: int
    end: int


ALL_TIME = TimeRange(-(2**62), 2**62)
# Records are strays if they are this few, follow a gap this long, and are this far outnumbered.
_MAX_STRAYS, _MIN_GAP, _MIN_RECORDS_PER_STRAY = 10, 31 * DAY, 10


def stored_window(snapshot: Snapshot, needed_by: str = "a range of time") -> Window:
    """Return the window of a store. If it has none, the error says what `needed_by` it."""
    if snapshot.window is None:
        raise UsageError(
            f"{needed_by} needs windows, and {snapshot.name} has none; "
            f"fill a store with {param('window')}"
        )
    return snapshot.window


def latest_edge(*snapshots: Snapshot) -> int:
    """Return the end of the newest window that is not in the future, or else of the current one."""
    window, now = stored_window(snapshots[0]), clock.now()
    starts = [start for each in snapshots if (start := _newest_start(each, now)) is not None]
    return window.after(window.start(max(starts, default=now)))


def recent_edge(*snapshots: Snapshot) -> int:
    """Return the edge from which a length counts back, which is `latest_edge` without strays."""
    window, now = stored_window(snapshots[0]), clock.now()
    found = (_newest_start(each, min(_strays(each)[0] - 1, now)) for each in snapshots)
    return window.after(window.start(max((s for s in found if s is not None), default=now)))


def passed_over_warnings(*snapshots: Snapshot) -> list[str]:
    """Return warnings about the records that `recent_edge` passes over."""
    return future_warnings(*snapshots) + [
        f"{each.name} has {counted(count, 'record')} dated {stored_window(each).label(start)[:10]} "
        "or later, over a month after all others; such dates are not taken as its newest."
        for each in snapshots
        for start, count in [_strays(each)]
        if count
    ]


def future_warnings(*snapshots: Snapshot) -> list[str]:
    """Return a warning for each store whose newest window `latest_edge` passes over."""
    return [
        f"{each.name} has records dated in the future, up to {stored_window(each).label(span[1])}; "
        "they are not taken as its newest."
        for each in snapshots
        if (span := each.state.span) and span[1] > clock.now()
    ]


def parse_edge(
    snapshot: Snapshot, name: str, value: Time | None, timezone: str, default: int
) -> int:
    """Return the time that a parameter gives, or the default if its value is None.

    A time such as "now-2h" is rounded to an edge: up for the parameter `to`, and otherwise down.
    """
    if (text := as_time_text(value)) is None:
        return default
    if (time := clock.parse_relative_time(text, parse_zone(timezone))) is not None:
        window = stored_window(snapshot, param(name))
        start = window.start(time)
        return window.after(start) if name == "to" and start < time else start
    edge = parse_time_parameter(param(name), text, ReadOptions(timezone=timezone))
    return check_edge(snapshot, name, edge)


def check_edge(snapshot: Snapshot, name: str, edge: int) -> int:
    """Return the time that a parameter leads to, unless it lies inside a stored window."""
    window = stored_window(snapshot, param(name))
    if (start := window.start(edge)) != edge:
        raise UsageError(
            f"{param(name)} gives {window.label(edge)}, which cuts a stored window of "
            f"{snapshot.definition.window}; the nearest edges are {window.label(start)} and "
            f"{window.label(window.after(start))}"
        )
    return edge


def describe_range(snapshot: Snapshot, times: TimeRange) -> str:
    """Return both ends of a range as text, in the zone of the store."""
    return " to ".join(map(stored_window(snapshot).label, times))


def _strays(snapshot: Snapshot) -> tuple[int, int]:
    """Return the start and the number of a few last records that lie long after all others."""
    level, now = snapshot.levels[-2:][0], clock.now()
    period = level.period or stored_window(snapshot)
    starts = [start for start in snapshot.files_by_period(level) if start <= now]
    for before, start in itertools.pairwise(starts[-_MAX_STRAYS - 1 :]):
        end = period.after(before)
        # With long windows, one or two empty ones are no sign of a wrong date.
        if start - end > max(_MIN_GAP, 3 * (end - before)):
            count = sum(snapshot.records_by_period(start, now + 1, skips_damaged=True).values())
            if 0 < count <= _MAX_STRAYS:
                others = snapshot.records_by_period(ALL_TIME.start, start, skips_damaged=True)
                if sum(others.values()) >= _MIN_RECORDS_PER_STRAY * count:
                    return start, count
    return ALL_TIME.end, 0


def _newest_start(snapshot: Snapshot, now: int) -> int | None:
    """Return the start of the newest stored window that has begun, if there is any."""
    if (span := snapshot.state.span) is None or span[1] <= now:
        return span[1] if span else None
    for period, files in reversed(snapshot.files_by_period(snapshot.levels[0]).items()):
        found = snapshot.counts(files) if period <= now else ()
        if starts := [
            start for each in found for start in each.keys.windows.tolist() if start <= now
        ]:
            return int(max(starts))
    return None
