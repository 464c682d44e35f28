"""This module finds the range of time that the keywords of a query stand for."""

import logging
from dataclasses import dataclass

from sketchmill.aggregate.windows import Window
from sketchmill.errors import UsageError, param
from sketchmill.input.values import clock
from sketchmill.options import Names, Time, as_time_text
from sketchmill.store.ranges import (
    ALL_TIME,
    TimeRange,
    check_edge,
    describe_range,
    latest_edge,
    parse_edge,
    recent_edge,
)
from sketchmill.store.store_set import StoreSet

_LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class Scope:
    """A Scope has the keywords that choose the time and the groups of a query, still unchecked."""

    from_: Time | None = None
    to: Time | None = None
    last: str | None = None
    where: Names | None = None
    by: Names | None = None
    timezone: str | None = None


def range_of(stores: StoreSet, scope: Scope, timezone: str) -> tuple[TimeRange, Window | None]:
    """Return the range of a scope, and its length if `last` gives it."""
    snapshot = stores.snapshots[0]
    start = parse_edge(snapshot, "from_", scope.from_, timezone, ALL_TIME.start)
    end = parse_edge(snapshot, "to", scope.to, timezone, ALL_TIME.end)
    if scope.last is None:
        if start >= end:
            raise UsageError(
                f"{param('from_')} is not before {param('to')}, so the range is empty; "
                "swap or widen them"
            )
        return TimeRange(start, end), None
    if scope.from_ is not None:
        raise UsageError(f"{param('last')} and {param('from_')} each set the start; give only one")
    length = Window.parse(scope.last, timezone, "last")
    end = recent_edge(*stores.snapshots) if scope.to is None else end
    times = TimeRange(check_edge(snapshot, "last", length.before(end)), end)
    _LOG.info("The last %s are %s.", scope.last, describe_range(snapshot, times))
    return times, length


def watched_range(stores: StoreSet, scope: Scope, times: TimeRange) -> TimeRange:
    """Return the part of a range in which an alert also tests the windows that have no records.

    An open end stops at the stored windows, unless the start shows that the present is meant.
    """
    (start, end), now = times, clock.now()
    if start == ALL_TIME.start:
        start = stores.span[0] if stores.span else now
    if end == ALL_TIME.end:
        end = latest_edge(*stores.snapshots)
        if start >= end or clock.is_relative_time(as_time_text(scope.from_)):
            end = now
    return TimeRange(max(start, stores.horizon), min(end, now))
