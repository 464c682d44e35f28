"""This module turns the keywords of a query into stores, a range, groups and measures."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import field, replace
from typing import Any, Self

import numpy as np

from sketchmill.aggregate.alerts import raised
from sketchmill.aggregate.answers import GroupAnswers, Summary
from sketchmill.aggregate.compare import Period
from sketchmill.aggregate.expressions import (
    Criterion,
    Formula,
    calls_of,
    index_in,
    needs_measure,
    parse_metrics,
    with_metrics,
)
from sketchmill.aggregate.groups import GroupBy, Groups
from sketchmill.aggregate.measures import METRIC, Aggregator, Metric
from sketchmill.aggregate.ranking import Ranking
from sketchmill.aggregate.series import mark_partial
from sketchmill.aggregate.windows import Window
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, param, suggestion
from sketchmill.input.conditions import Filter, parse_filter
from sketchmill.input.options import ReadOptions
from sketchmill.input.values import clock
from sketchmill.input.values.calendar import DAY
from sketchmill.input.values.clock import is_relative_time
from sketchmill.input.values.zones import parse_zone
from sketchmill.language.tree import Call
from sketchmill.options import (
    Names,
    Time,
    as_fields,
    as_texts,
    as_time_text,
    check_text,
)
from sketchmill.store.definition import measure_param, short_name
from sketchmill.store.selection import Selection, StoreSet
from sketchmill.store.snapshot import (
    ALL_TIME,
    Snapshot,
    check_edge,
    describe_range,
    latest_edge,
    parse_edge,
    passed_over_warnings,
    recent_edge,
    stored_window,
)
from sketchmill.writers.document import Document, Row

_LOG = logging.getLogger(__name__)
_COLUMNS = ("measure", "field", "method", "window", "group", "records", "sketch", "hashed_as")


@dataclass(frozen=True)
class Scope:
    """A Scope has the keywords that choose the time and the groups of a query, still unchecked."""

    from_: Time | None = None
    to: Time | None = None
    last: str | None = None
    where: Names | None = None
    by: Names | None = None
    timezone: str | None = None


def range_of(stores: StoreSet, scope: Scope, timezone: str) -> tuple[Period, Window | None]:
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
        return Period(start, end), None
    if scope.from_ is not None:
        raise UsageError(f"{param('last')} and {param('from_')} each set the start; give only one")
    length = Window.parse(scope.last, timezone, "last")
    end = recent_edge(*stores.snapshots) if scope.to is None else end
    times = Period(check_edge(snapshot, "last", length.before(end)), end)
    _LOG.info("The last %s are %s.", scope.last, describe_range(snapshot, times))
    return times, length


def watched_range(stores: StoreSet, scope: Scope, times: Period) -> Period:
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
    return Period(max(start, stores.horizon), min(end, now))


@dataclass(frozen=True)
class Query:
    """A Query is a range of time, some groups and some measures of one store or several."""

    stores: StoreSet
    aggregators: Mapping[int, Aggregator[Any]]
    """These are the measures that are asked for, by their position in `stores.aggregators`."""
    times: Period
    length: Window | None
    """This is the length of the range, if that was given instead of its start."""
    filters: Sequence[Filter]
    by: tuple[str, ...]
    timezone: str
    scope: Scope
    metrics: Sequence[Formula] = ()
    ranking: Ranking = field(default_factory=Ranking)
    alerts: Sequence[Criterion] = ()

    @classmethod
    def of(
        cls,
        snapshot: Snapshot,
        scope: Scope,
        others: Sequence[Snapshot] = (),
        metrics: Sequence[Metric] = (),
    ) -> "Query":
        """Check a scope against some stores, and return its query for all the stored measures.

        The metrics that the stores have saved come before the given ones.
        """
        stores = StoreSet([snapshot, *others])
        timezone = check_text("timezone", scope.timezone or snapshot.definition.timezone)
        parse_zone(timezone)
        options = ReadOptions(timezone=timezone)
        filters = [parse_filter(text, options) for text in as_texts("where", scope.where)]
        times, length = range_of(stores, scope, timezone)
        aggregators = {
            at: each
            for at, each in enumerate(stores.aggregators)
            if each.has_rows and not each.is_panel
        }
        by = as_fields("by", scope.by)
        formulas = parse_metrics(with_metrics(stores.metrics, metrics))
        return cls(stores, aggregators, times, length, filters, by, timezone, scope, formulas)

    @property
    def snapshot(self) -> Snapshot:
        """The first store, whose windows and zone are those of all."""
        return self.stores.snapshots[0]

    @property
    def selection(self) -> Selection:
        """The stored sketches that this query reads, for any range."""
        return self.stores.select(list(self.aggregators), self.filters)

    def only(self, is_wanted: Callable[[Aggregator[Any]], bool]) -> Self:
        """Keep the measures that pass a test."""
        kept = {position: each for position, each in self.aggregators.items() if is_wanted(each)}
        return replace(self, aggregators=kept)

    def asking(self, ranking: Ranking, alerts: Sequence[Criterion]) -> Self:
        """Filter, order and test the groups. The number that orders them gets rows."""
        aggregators, metrics = dict(self.aggregators), self.metrics
        for call in ranking.order_calls:
            if (position := index_in(call, self.stores.aggregators)) is not None:
                aggregators.setdefault(position, self.stores.aggregators[position])
            elif needs_measure(call) and ranking.formula not in metrics:
                metrics = [*metrics, ranking.formula]
        return replace(
            self, aggregators=aggregators, metrics=metrics, ranking=ranking, alerts=alerts
        )

    def with_measures(self, measure: Names | None, asked: Collection[str]) -> Self:
        """Keep the measures and metrics that the parameter `measure` names, if it names any.

        The `asked` metrics stay, as do the stored measures that order or test the groups.
        """
        if not (names := as_texts("measure", measure)):
            return self
        known = {
            position: (each.name, f"{each.name}:{each.field}")
            for position, each in self.aggregators.items()
        }
        choices = ["count", *(name for both in known.values() for name in both)]
        choices += (name for each in self.metrics for name in (METRIC, f"{METRIC}:{each.name}"))
        for name in names:
            if name not in choices:
                hint = suggestion(name, choices)
                raise UsageError(f'{self.stores.name} has no measure "{name}"; {hint}')
        calls = [*self.ranking.order_calls, *calls_of(self.alerts)]
        needed = {index_in(call, self.stores.aggregators) for call in calls}
        kept = {
            position: each
            for position, each in self.aggregators.items()
            if position in needed or not set(names).isdisjoint(known[position])
        }
        metrics = [
            each
            for each in self.metrics
            if each.name in asked
            or each == self.ranking.formula
            or not {METRIC, f"{METRIC}:{each.name}"}.isdisjoint(names)
        ]
        return replace(self, aggregators=kept, metrics=metrics)

    def with_display(self, settings: Mapping[str, Any]) -> Self:
        """Choose other rows of the same sketches, such as more top values or other quantiles."""
        shown = {key: each.with_display(settings) for key, each in self.aggregators.items()}
        return replace(self, aggregators=shown)

    def showing_order(self) -> Self:
        """Add the rows that the groups are ordered by, such as a further quantile."""
        shown = self.ranking.showing(list(self.aggregators.values()))
        return replace(self, aggregators=dict(zip(self.aggregators, shown, strict=True)))

    def groups(self, window: str | None) -> tuple[GroupBy, Groups]:
        """Merge the sketches into the windows of the parameter `window`, and say by what."""
        if window is not None:
            stored_window(self.snapshot, param("window"))
        group_by = GroupBy.parse(self.by, window, self.timezone)
        return group_by, self.selection.groups(self.times, group_by)

    def answer(self, window: str | None, rolling: str | None) -> tuple[Document, Window | None]:
        """Return the rows with the alerts that hold, and the rows' window."""
        watched, reach, read = None, self.times, None
        if self.alerts and self.snapshot.window:
            watched = watched_range(self.stores, self.scope, self.times)
        if rolling is None:
            group_by, groups = self.groups(window)
            is_shown = np.ones(len(groups), bool)
        else:
            length = Window.parse(rolling, self.timezone, "rolling")
            group_by, times = self._rolling_scope(window, length, watched)

            def read(selection: Selection, group_by: GroupBy) -> Groups:
                return selection.rolling(times, group_by, length)

            groups, span, step = read(self.selection, group_by), self.stores.span, group_by.window
            is_shown = groups.keys.windows <= (span[1] if span else ALL_TIME.start)
            if step and groups:
                reach = Period(length.before(step.after(int(groups.keys.windows.min()))), reach.end)
        self.ranking.check_groups(group_by)
        summary = self.summary(group_by)
        summary = replace(summary, calls=[*summary.calls, *calls_of(self.alerts)])
        with self.snapshot.sketch_files.decoding():
            answers, warnings = self.answers(summary, groups, read)
        document = self.ranking.document(summary, answers.take(np.flatnonzero(is_shown)))
        document.warnings += warnings
        self.with_counters(document, reach)
        document.groups_overlap = rolling is not None
        # A rolling window reaches back before the range, so only the end can cut it.
        edges = set(self.times if rolling is None else self.times[1:]).difference(ALL_TIME)
        mark_partial(document, group_by.window, edges)
        if self.filters and not groups.records:
            document.warnings.append(
                f"The filters keep no record; check {param('where')} and the range of time."
            )
        document.alerts = raised(self.alerts, summary, answers, watched, edges)
        document.conditions = [each.text for each in self.alerts]
        return document, group_by.window

    def answers(
        self,
        summary: Summary,
        groups: Groups,
        read: Callable[[Selection, GroupBy], Groups] | None = None,
    ) -> tuple[GroupAnswers, list[str]]:
        """Answer some groups, derive the calls that their measures lack, and return any warnings.

        `read` merges other stored sketches as the groups were merged, by default over the range.
        """
        answers = summary.answer(groups)
        if not summary.all_calls:
            return answers, []
        from sketchmill.store.derivation import CallResolver  # Most queries need not load it.

        criteria = [*self.ranking.having, *self.alerts]
        formulas = [*self.metrics, self.ranking.formula]
        formulas += (formula for each in criteria for formula in each.formulas)
        combined = calls_of(
            each for each in formulas if len({_subject_of(call) for call in each.calls}) > 1
        )
        read = read or (lambda selection, group_by: selection.groups(self.times, group_by))
        return CallResolver(self.stores, self.filters, read, summary, answers).completed(combined)

    def with_counters(self, document: Document, reach: Period | None = None) -> Document:
        """Add the counters of all runs so far, and warnings about what the rows leave out.

        `reach` is the range from which the rows were merged, if it is not that of the query.
        """
        document.has_read_input, document.input = False, self.stores.counters()
        if any(is_relative_time(as_time_text(each)) for each in (self.scope.from_, self.scope.to)):
            document.warnings.append(f"In whole stored windows, the range is {self.range_text()}.")
        if self.length and self.scope.to is None:
            document.warnings += passed_over_warnings(*self.stores.snapshots)
        document.warnings += self.snapshot.definition.warnings
        document.warnings += self.stores.texts.notices
        document.warnings += self.stores.retention_warnings(reach or self.times)
        document.warnings += self.coverage_warnings(reach or self.times)
        return document

    def _rolling_scope(
        self, window: str | None, length: Window, watched: Period | None
    ) -> tuple[GroupBy, Period]:
        """Roll over the stored part of the range, and on to the end of what the alerts watch."""
        stored = stored_window(self.snapshot, param("rolling"))
        is_daily = length.length % DAY == 0 and stored.length > 0 and DAY % stored.length == 0
        step = window or ("1d" if is_daily else stored.name)
        group_by = GroupBy.parse(self.by, step, self.timezone)
        if (span := self.stores.span) is None:
            return group_by, Period(0, 0)
        end = max(stored.after(span[1]), watched.end if watched else span[1])
        return group_by, Period(max(self.times.start, span[0]), min(self.times.end, end))

    def coverage_warnings(self, times: Period) -> list[str]:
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
        return Summary(
            list(self.aggregators.values()),
            group_by,
            can_be_exact=False,
            unknown_units=self.stores.unknown_units,
            metrics=self.metrics,
            calls=self.ranking.calls,
            timezone=self.timezone,
        )


def _subject_of(call: Call) -> Call:
    """Return what decides which records a call covers."""
    return replace(call, function="")


def export(query: Query, window: str | None) -> Document:
    """Return a row for each sketch that Spark can read, in each window and group of a query."""
    query = query.only(lambda each: each.method in ("hll", "compact", "theta"))
    if not query.aggregators:
        raise UsageError(
            f"{query.stores.name} has no hll, compact or theta sketch; "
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
            row = *head, records, data, aggregator.hashed_as
            rows.append(dict(zip(_COLUMNS, row, strict=True)))
    document = Document(rows, columns=_COLUMNS)
    mark_partial(document, group_by.window, set(query.times).difference(ALL_TIME))
    return query.with_counters(document)
