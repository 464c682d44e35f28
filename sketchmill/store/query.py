"""This module turns the keywords of a query into stores, a range, groups and measures."""

import logging
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from sketchmill.aggregate.answers import Summary
from sketchmill.aggregate.groups import GroupBy, Groups
from sketchmill.aggregate.measures import Aggregator
from sketchmill.aggregate.ranking import Ranking
from sketchmill.aggregate.series import mark_partial
from sketchmill.aggregate.windows import Window
from sketchmill.errors import UsageError, param, suggestion
from sketchmill.input.conditions import Condition, parse_condition
from sketchmill.input.options import ReadOptions
from sketchmill.input.values import clock
from sketchmill.input.values.calendar import DAY
from sketchmill.input.values.clock import is_relative_time
from sketchmill.input.values.zones import parse_zone
from sketchmill.options import (
    Names,
    Time,
    as_fields,
    as_texts,
    as_time_text,
    check_text,
)
from sketchmill.storage.filesystems import absolute, local_path
from sketchmill.store.alerts import Alert
from sketchmill.store.definition import DERIVED_SETTINGS, describe, measure_param, short_name
from sketchmill.store.selection import Selection, StoreSelection
from sketchmill.store.snapshot import (
    ALL_TIME,
    Snapshot,
    TimeRange,
    check_edge,
    describe_range,
    latest_edge,
    parse_edge,
    passed_over_warnings,
    recent_edge,
    stored_window,
)
from sketchmill.store.state import Addition
from sketchmill.writers.document import Document, Row

# Stores may differ in `by`, since a query merges the groups, and in the time that they cover.
_SHARED_SETTINGS = ("window", "timezone", "where", "time_field", *DERIVED_SETTINGS)
_LOG = logging.getLogger(__name__)
_COLUMNS = ("measure", "field", "method", "window", "group", "records", "sketch")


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


@dataclass(frozen=True)
class Query:
    """A Query is a range of time, some groups and some measures of one store or several."""

    stores: StoreSet
    aggregators: Mapping[int, Aggregator[Any]]
    """These are the measures that are asked for, by their position in `stores.aggregators`."""
    times: TimeRange
    length: Window | None
    """This is the length of the range, if that was given instead of its start."""
    conditions: Sequence[Condition]
    by: tuple[str, ...]
    timezone: str
    scope: Scope
    ranking: Ranking = field(default_factory=Ranking)

    @classmethod
    def of(cls, snapshot: Snapshot, scope: Scope, others: Sequence[Snapshot] = ()) -> "Query":
        """Check a scope against some stores, and return its query for all the stored measures."""
        stores = StoreSet([snapshot, *others])
        timezone = check_text("timezone", scope.timezone or snapshot.definition.timezone)
        parse_zone(timezone)
        options = ReadOptions(timezone=timezone)
        conditions = [parse_condition(text, options) for text in as_texts("where", scope.where)]
        times, length = range_of(stores, scope, timezone)
        aggregators = {at: each for at, each in enumerate(stores.aggregators) if not each.is_panel}
        by = as_fields("by", scope.by)
        return cls(stores, aggregators, times, length, conditions, by, timezone, scope)

    @property
    def snapshot(self) -> Snapshot:
        """The first store, whose windows and zone are those of all."""
        return self.stores.snapshots[0]

    @property
    def selection(self) -> Selection:
        """The stored sketches that this query reads, for any range."""
        return self.stores.select(list(self.aggregators), self.conditions)

    def only(self, is_wanted: Callable[[Aggregator[Any]], bool]) -> Self:
        """Keep the measures that pass a test."""
        kept = {position: each for position, each in self.aggregators.items() if is_wanted(each)}
        return replace(self, aggregators=kept)

    def with_measures(self, measure: Names | None, needed: Collection[int | None]) -> Self:
        """Keep the measures that the parameter `measure` names, if any, and those needed."""
        if not (names := as_texts("measure", measure)):
            return self
        known = {
            position: (each.name, f"{each.name}:{each.field}")
            for position, each in self.aggregators.items()
        }
        choices = ["count", *(name for both in known.values() for name in both)]
        for name in names:
            if name not in choices:
                hint = suggestion(name, choices)
                raise UsageError(f'{self.stores.name} has no measure "{name}"; {hint}')
        kept = {
            position: each
            for position, each in self.aggregators.items()
            if position in needed or not set(names).isdisjoint(known[position])
        }
        return replace(self, aggregators=kept)

    def with_display(self, settings: Mapping[str, Any]) -> Self:
        """Choose other rows of the same sketches, such as more top values or other quantiles."""
        shown = {key: each.with_display(settings) for key, each in self.aggregators.items()}
        return replace(self, aggregators=shown)

    def ranked(self, ranking: Ranking) -> Self:
        """Order and limit the groups of the answer. A measure of the query must serve for that."""
        shown = ranking.showing(list(self.aggregators.values()))
        aggregators = dict(zip(self.aggregators, shown, strict=True))
        return replace(self, aggregators=aggregators, ranking=ranking)

    def groups(self, window: str | None) -> tuple[GroupBy, Groups]:
        """Merge the sketches into the windows of the parameter `window`, and say by what."""
        if window is not None:
            stored_window(self.snapshot, param("window"))
        group_by = GroupBy.parse(self.by, window, self.timezone)
        return group_by, self.selection.groups(self.times, group_by)

    def answer(
        self, window: str | None, rolling: str | None, alerts: Sequence[Alert]
    ) -> tuple[Document, Window | None]:
        """Return the rows with the messages of the alerts that hold, and the rows' window."""
        watched, reach = None, self.times
        if alerts and self.snapshot.window:
            watched = watched_range(self.stores, self.scope, self.times)
        if rolling is None:
            group_by, groups = self.groups(window)
            shown = groups
        else:
            length = Window.parse(rolling, self.timezone, "rolling")
            group_by, groups = self._rolling_groups(window, length, watched)
            span, step = self.stores.span, group_by.window
            shown = groups.where(groups.keys.windows <= (span[1] if span else ALL_TIME.start))
            if step and groups:
                reach = TimeRange(
                    length.before(step.after(int(groups.keys.windows.min()))), reach.end
                )
        self.ranking.check_groups(group_by)
        document = self.with_counters(self._present(group_by, shown, self.ranking), reach)
        document.groups_overlap = rolling is not None
        # A rolling window reaches back before the range, so only the end can cut it.
        edges = self.times if rolling is None else self.times[1:]
        mark_partial(document, group_by.window, set(edges).difference(ALL_TIME))
        if self.conditions and not groups.records:
            document.warnings.append(
                f"The filters keep no record; check {param('where')} and the range of time."
            )
        for alert in alerts:
            document.alerts += alert.messages(groups, list(self.aggregators), group_by, watched)
        document.warnings += document.alerts
        return document, group_by.window

    def with_counters(self, document: Document, reach: TimeRange | None = None) -> Document:
        """Add the counters of all runs so far, and warnings about what the rows leave out.

        `reach` is the range from which the rows were merged, if it is not that of the query.
        """
        document.has_read_input, document.input = False, self.stores.counters()
        if any(is_relative_time(as_time_text(each)) for each in (self.scope.from_, self.scope.to)):
            document.warnings.append(f"In whole stored windows, the range is {self.range_text()}.")
        if self.length and self.scope.to is None:
            document.warnings += passed_over_warnings(*self.stores.snapshots)
        document.warnings += self.snapshot.definition.warnings
        document.warnings += self.stores.retention_warnings(reach or self.times)
        document.warnings += self.coverage_warnings(reach or self.times)
        return document

    def _rolling_groups(
        self, window: str | None, length: Window, watched: TimeRange | None
    ) -> tuple[GroupBy, Groups]:
        """Roll over the stored part of the range, and on to the end of what the alerts watch."""
        stored = stored_window(self.snapshot, param("rolling"))
        is_daily = length.length % DAY == 0 and stored.length > 0 and DAY % stored.length == 0
        step = window or ("1d" if is_daily else stored.name)
        group_by = GroupBy.parse(self.by, step, self.timezone)
        if (span := self.stores.span) is None:
            return group_by, self.selection.parts[0].nothing(group_by)
        end = max(stored.after(span[1]), watched.end if watched else span[1])
        times = TimeRange(max(self.times.start, span[0]), min(self.times.end, end))
        return group_by, self.selection.rolling(times, group_by, length)

    def coverage_warnings(self, times: TimeRange) -> list[str]:
        """Return a warning for each added measure that lacks some of the records of a range."""
        added = {key: each for key, each in self.aggregators.items() if self.stores.additions(key)}
        if not added:
            return []
        total = replace(self, aggregators=added).selection.groups(times, GroupBy())
        warnings = []
        for index, (position, aggregator) in enumerate(added.items()):
            if (measured := int(total.measured(index)[0])) < total.records:
                edges = [each.since for each in self.stores.additions(position) if each.since]
                whole = edges and stored_window(self.snapshot).label(max(edges))
                part = f"only {measured:,}" if measured else "none"
                name = "The set of panels" if aggregator.is_panel else short_name(aggregator)
                warnings.append(
                    f"{name} was added to the store later, and covers "
                    f"{part} of these {total.records:,} records"
                    + (f"; it is complete from {whole}." if whole else ".")
                )
        return warnings

    def range_text(self) -> str:
        """Return the ends of the range that were given, each after "from" or "to"."""
        label = stored_window(self.snapshot).label
        ends = zip(("from", "to"), self.times, ALL_TIME, strict=True)
        return " ".join(f"{word} {label(end)}" for word, end, default in ends if end != default)

    def summary(self, group_by: GroupBy) -> Summary:
        """Return what answers the measures for some groups."""
        unknown = {name for each in self.stores.snapshots for name in each.state.unknown_units}
        aggregators = list(self.aggregators.values())
        return Summary(aggregators, group_by, can_be_exact=False, unknown_units=unknown)

    def _present(self, group_by: GroupBy, groups: Groups, ranking: Ranking) -> Document:
        summary = self.summary(group_by)
        with self.snapshot.sketch_files.decoding():
            return ranking.document(summary, summary.answer(groups))


def export(query: Query, window: str | None) -> Document:
    """Return a row for each HyperLogLog or Theta sketch, in each window and group of a query."""
    query = query.only(lambda each: each.method in ("hll", "theta"))
    if not query.aggregators:
        raise UsageError(
            f"{query.stores.name} has no hll or theta sketch; "
            f"fill a store with {measure_param('distinct', 'FIELD')}"
        )
    group_by, groups = query.groups(window)
    groups = groups.in_order()
    rows: list[Row] = []
    for index, aggregator in enumerate(query.aggregators.values()):
        own = groups.only([index]).where(~groups.lacks(index))
        cells = zip(*group_by.describe(own.keys).to_lists(), own.measured(0).tolist(), strict=True)
        for sketch, (label, group, records) in zip(own.sketches[0], cells, strict=True):
            try:
                data = sketch.to_datasketches()
            except ValueError as error:
                raise UsageError(f"{query.stores.name}: {error}") from error
            head = aggregator.name, aggregator.field, aggregator.method, label, group
            rows.append(dict(zip(_COLUMNS, (*head, records, data), strict=True)))
    document = Document(rows, columns=_COLUMNS)
    mark_partial(document, group_by.window, set(query.times).difference(ALL_TIME))
    return query.with_counters(document)
