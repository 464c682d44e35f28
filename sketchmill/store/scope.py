"""This module finds the stores and the range of time that a query reads."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sketchmill.aggregate.measures import Aggregator
from sketchmill.aggregate.windows import Window
from sketchmill.errors import UsageError, param
from sketchmill.input.conditions import Condition
from sketchmill.input.values import clock
from sketchmill.options import Names, Time, as_time_text
from sketchmill.storage.filesystems import absolute, local_path
from sketchmill.store.definition import DERIVED_SETTINGS, describe
from sketchmill.store.selection import Selection, StoreSelection
from sketchmill.store.snapshot import (
    ALL_TIME,
    Snapshot,
    TimeRange,
    check_edge,
    describe_range,
    latest_edge,
    parse_edge,
    recent_edge,
    stored_window,
)
from sketchmill.store.state import Addition

# Stores may differ in `by`, since a query merges the groups, and in the time that they cover.
_SHARED_SETTINGS = ("window", "timezone", "where", "time_field", *DERIVED_SETTINGS)
_LOG = logging.getLogger(__name__)


class StoreSet:
    """A StoreSet is one store, or several whose sketches can be merged."""

    def __init__(self, snapshots: Sequence[Snapshot]) -> None:
        _check_compatible(snapshots)
        self.snapshots = snapshots
        self.name = ", ".join(each.name for each in snapshots)
        self.aggregators: list[Aggregator[Any]] = list(snapshots[0].definition.aggregators)
        """These are the measures of the first store, and then those that only others have."""
        self._positions = [{position: position for position in range(len(self.aggregators))}]
        """This maps the positions in `aggregators` to each store's own positions."""
        for snapshot in snapshots[1:]:
            stored = snapshot.definition.aggregators
            own = {describe(each): position for position, each in enumerate(stored)}
            known = set(map(describe, self.aggregators))
            self.aggregators += [stored[own[text]] for text in own if text not in known]
            texts = enumerate(map(describe, self.aggregators))
            self._positions.append({index: own[text] for index, text in texts if text in own})

    @property
    def span(self) -> tuple[int, int] | None:
        """The starts of the first and the last stored window, if there is any."""
        starts = [start for each in self.snapshots for start in each.state.span or ()]
        return (min(starts), max(starts)) if starts else None

    @property
    def horizon(self) -> int:
        """The time before which retention has dropped everything from all the stores."""
        horizons = (each.state.horizon for each in self.snapshots)
        return min(ALL_TIME.start if horizon is None else horizon for horizon in horizons)

    def select(self, positions: Sequence[int], conditions: Sequence[Condition]) -> Selection:
        """Choose some of the `aggregators`, or raise a UsageError if a store lacks one."""
        parts = []
        for snapshot, own in zip(self.snapshots, self._positions, strict=True):
            if lacking := [self.aggregators[each] for each in positions if each not in own]:
                raise UsageError(
                    f"{snapshot.name} has no {describe(lacking[0])}, which another of the stores "
                    f"has; choose measures that all have, as with {param('measure', 'count')}, or "
                    f"add it with {param('add_measures', True)}"
                )
            parts.append(StoreSelection(snapshot, [own[each] for each in positions], conditions))
        return Selection(parts)

    def additions(self, position: int) -> list[Addition]:
        """Return when one of the `aggregators` was added, for each store that began without it."""
        return [
            snapshot.state.additions[own[position]]
            for snapshot, own in zip(self.snapshots, self._positions, strict=True)
            if own.get(position) in snapshot.state.additions
        ]

    def counters(self) -> dict[str, Any]:
        """Return the counters of all runs so far, as `Result.input` has them."""
        totals = [each.state.totals for each in self.snapshots]
        return {
            "files": sum(each.files for each in totals),
            "bytes": sum(each.size for each in totals),
            "records": sum(each.parsed + each.rejected for each in totals),
            "parsed": sum(each.parsed for each in totals),
            "rejected": sum(each.rejected for each in totals),
            "damaged": [],
        }

    def retention_warnings(self, times: TimeRange) -> list[str]:
        """Return a warning for each store that has dropped the beginning of a range."""
        start = self.horizon if times.start == ALL_TIME.start else times.start
        return [
            f"{each.name if self.snapshots[1:] else 'The store'} keeps nothing from before "
            f"{stored_window(each).label(horizon)}."
            for each in self.snapshots
            if (horizon := each.state.horizon) is not None and start < horizon
        ]


def _check_compatible(snapshots: Sequence[Snapshot]) -> None:
    first, seen = snapshots[0], set()
    for each in snapshots:
        path = local_path(each.name)
        location = absolute(each.name) if path is None else os.path.realpath(path)
        if location in seen:
            raise UsageError(f"{each.name} is named twice, and would count twice; name it once")
        seen.add(location)
        sides = first.name, each.name
        if found := list(first.definition.differences(each.definition, _SHARED_SETTINGS, sides)):
            raise UsageError(
                f"these stores cannot be read as one: {'; '.join(found)}. Query each by itself"
            )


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
