"""This module feeds the report's builder from a store, and compares with the period before."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sketchmill.aggregate.answers import GroupAnswers, Summary
from sketchmill.aggregate.compare import Period
from sketchmill.aggregate.groups import GroupBy, Groups
from sketchmill.aggregate.keys import KeyIndex
from sketchmill.aggregate.measures import Aggregator
from sketchmill.aggregate.ranking import Ranking
from sketchmill.aggregate.windows import Window
from sketchmill.classes import dataclass
from sketchmill.errors import param
from sketchmill.input.values import clock
from sketchmill.options import as_texts
from sketchmill.report.builder import ReportSpan, build_overview, total_rows
from sketchmill.store.query import Query
from sketchmill.store.snapshot import ALL_TIME, latest_edge
from sketchmill.writers.document import Document, Overview

_WEB_FIELDS = {"path", "route", "status", "client", "referrer", "agent"}


@dataclass(frozen=True)
class StoreReport:
    """A StoreReport is the source of a query's report, and the Feed from which that is built."""

    query: Query
    window: Window | None = None
    """This is the window of the query's rows. Without one, that of the charts is chosen."""
    is_for_terminal: bool = False
    """True if neither the changes nor the visitors and bytes of each row are wanted."""

    def overview(self, is_for_terminal: bool = False) -> Overview:
        """Read the stored sketches, and return what the report draws."""
        query, stores = self.query, self.query.stores
        filters = [*query.snapshot.definition.where, *as_texts("where", query.scope.where)]
        if query.scope.last and query.scope.to is None:
            filters.append(f"last {query.scope.last}")
        elif query.times != ALL_TIME:
            filters.append(query.range_text())
        feed = replace(self, is_for_terminal=is_for_terminal)
        with query.snapshot.sketch_files.decoding():
            overview, _ = build_overview(feed, stores.name, query.timezone, filters)
            if (period := self.period()) and stores.span:
                self._add_comparison(overview, period.finest, max(stores.span[0], stores.horizon))
        if overview.web:
            overview.web["counts_networks"] = query.snapshot.definition.is_anonymized
        overview.warnings += query.coverage_warnings(query.times)
        if panels := self._stored_panels:
            # The panels were added together, so the first speaks for all.
            first = replace(query, aggregators={min(panels): panels[min(panels)]})
            overview.warnings += first.coverage_warnings(query.times)
        elif _WEB_FIELDS.intersection(query.snapshot.definition.field_names):
            overview.hints.append(
                "This store does not keep the endpoints, pages and audience of a web log. Fill it "
                f"once with {param('panels', True)}, and it keeps them from then on."
            )
        return overview

    @property
    def summary(self) -> Summary:
        """The measures, the fields and the window of the query."""
        return self.query.summary(GroupBy(self.window, self.query.by))

    @property
    def ranking(self) -> Ranking:
        """The order and the limit of the query's groups."""
        return self.query.ranking

    @property
    def panels(self) -> list[Aggregator[Any]]:
        """The panels that every store keeps, each in the form that suits the drawing."""
        if not (stored := self._stored_panels):
            return []
        from sketchmill.aggregate.panels import shown

        return shown(stored.values(), self.is_for_terminal)

    @property
    def statuses(self) -> Aggregator[Any] | None:
        """The first of the query's measures and the panels that counts every status."""
        for each in (*self.query.aggregators.values(), *self._stored_panels.values()):
            is_list = each.name in ("top", "panel") and each.method != "count-min"
            if is_list and each.field == "status" and not each.row_settings:
                return each
        return None

    def groups(
        self, measures: Sequence[Aggregator[Any]], group_by: GroupBy, labels: KeyIndex | None = None
    ) -> Groups:
        """Merge the stored sketches of some measures, for all groups or those with some labels."""
        query, known = self.query, {**self.query.aggregators, **self._stored_panels}
        positions = [next(at for at in known if known[at] == each) for each in measures]
        groups = query.stores.select(positions, query.filters).groups(query.times, group_by)
        return groups if labels is None else groups.where(labels.find(groups.keys.labels) >= 0)

    def answers(self, summary: Summary, labels: KeyIndex | None = None) -> GroupAnswers:
        """Answer the measures and calls of a summary, for all groups or those with some labels."""
        groups = self.groups(summary.aggregators, summary.group_by, labels)
        return self.query.answers(summary, groups)[0]

    def period(self) -> ReportSpan | None:
        """Return the stored part of the query's range, if the store has windows."""
        times, stored, span = self.query.times, self.query.snapshot.window, self.query.stores.span
        if not (stored and span):
            return None
        period = ReportSpan(
            max(times.start, span[0]), min(times.end, stored.after(span[1])), stored
        )
        return period if period.start < period.end else None

    def changes(self) -> Document | None:
        """Return the changes within the query's range."""
        if self.is_for_terminal:
            return None
        from sketchmill.store.changes import changes

        return changes(self.query)

    @property
    def _stored_panels(self) -> dict[int, Aggregator[Any]]:
        stores = self.query.stores
        shared = ((at, stores.aggregators[at]) for at in stores.shared_positions)
        return {at: each for at, each in shared if each.is_panel}

    def _add_comparison(self, overview: Overview, stored: Window, oldest: int) -> None:
        """Add the totals of the period that ends where the range starts, and is as long."""
        query = self.query
        start, end = query.times.start, min(query.times.end, latest_edge(*query.stores.snapshots))
        if start <= oldest or end <= start:
            overview.comparison = {"period": None, "problem": "none"}
            return
        is_whole = query.length is not None and end == query.times.end
        earlier = query.length.before(start) if query.length and is_whole else 2 * start - end
        # Months, and days on which the clock changes, differ in length, so take the nearest edge.
        edge = stored.start(earlier)
        edge = min(edge, stored.after(edge), key=lambda each: (each >= start, abs(each - earlier)))
        before = replace(query, times=Period(edge, start))
        label = replace(stored, timezone=query.timezone).label
        overview.previous = total_rows(StoreReport(before))
        problem = None
        if not overview.previous[0]["estimate"]:
            overview.previous, problem = [], "empty"
        elif edge < oldest:
            problem = "partial"
        elif lacking := before.coverage_warnings(before.times):
            overview.warnings += [f"In the period before, {each}" for each in lacking]
            problem = "measures"
        overview.comparison = {
            "period": (label(edge), label(start)),
            "problem": problem,
            "stored_from": label(oldest),
            "is_unfinished": end > clock.now(),
        }
