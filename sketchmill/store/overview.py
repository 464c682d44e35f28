"""This module finds what the report of a store draws, and compares it with the period before."""

import functools
import itertools
from dataclasses import replace
from typing import Any

from sketches._core.columns.items import as_items
from sketchmill.aggregate.answers import Summary
from sketchmill.aggregate.grouping import GroupBy
from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.keys import KeyIndex
from sketchmill.aggregate.measures import Aggregator
from sketchmill.aggregate.overview import rows
from sketchmill.aggregate.ranking import Ranking
from sketchmill.aggregate.windows import Window
from sketchmill.input.values import clock
from sketchmill.input.values.spans import Spans
from sketchmill.input.values.text import text_array
from sketchmill.options import as_texts
from sketchmill.store.query import Query
from sketchmill.store.ranges import ALL_TIME, TimeRange, latest_edge
from sketchmill.writers.document import ASSET_FIELD, Document, Overview, Row

_TRACKED_PATHS = 4096


def add_overview(document: Document, query: Query, window: Window | None) -> None:
    """Let a document find the overview of its query, if a report is ever written."""
    document.overview = functools.cache(functools.partial(_overview_of, query, window))


def _overview_of(query: Query, window: Window | None) -> Overview:
    """Return the overview of a query. Without a window, one that suits a chart is chosen."""
    filters = [*query.snapshot.definition.where, *as_texts("where", query.scope.where)]
    if query.scope.last and query.scope.to is None:
        filters.append(f"last {query.scope.last}")
    elif query.times != ALL_TIME:
        filters.append(query.range_text())
    overview, leading = rows.new_overview(query.stores.name, query.timezone, filters), None
    with query.snapshot.sketch_files.decoding():
        overview.totals = _totals(query)
        if query.by:
            summary = query.summary(GroupBy(None, query.by))
            answered = summary.answer(_groups(query, summary.group_by))
            ranking = Ranking() if window else query.ranking
            leading = rows.set_groups(overview, summary, answered, ranking)
        if (stored := query.snapshot.window) and (span := query.stores.span):
            times = TimeRange(
                max(query.times.start, span[0]), min(query.times.end, stored.after(span[1]))
            )
            if times.start < times.end:
                label = replace(stored, timezone=query.timezone).label
                overview.period = label(times.start), label(times.end)
                if window is None:
                    window = rows.window_for_chart(*times, stored.timezone, stored)
                _add_charts(overview, query, rows.drawable(window, *times), leading)
                _add_comparison(overview, query, stored, max(span[0], query.stores.horizon))
    overview.warnings += query.coverage_warnings(query.times)
    return overview


def _groups(query: Query, group_by: GroupBy) -> Groups:
    return query.selection.groups(query.times, group_by)


def _totals(query: Query) -> list[Row]:
    groups = _groups(query, GroupBy())
    totals, statuses = query.summary(GroupBy()).present(groups), _statuses(query, GroupBy(), groups)
    found = list(totals.rows)
    for index, each in enumerate(query.aggregators.values()):
        if statuses and (each.name, each.field, each.weight) == ("top", "path", None):
            own = [at for at, row in enumerate(found) if _is_row_of(row, each)]
            if own:
                found[own[0] : own[-1] + 1] = _pages_and_assets(
                    each, groups.only([index]), len(own)
                )
    return found + statuses


def _is_row_of(row: Row, aggregator: Aggregator[Any]) -> bool:
    names = row["measure"], row["field"], row["method"], row.get("weight")
    return names == (aggregator.name, aggregator.field, aggregator.method, aggregator.weight)


def _pages_and_assets(paths: Aggregator[Any], groups: Groups, count: int) -> list[Row]:
    """Return the top `count` pages, and as many assets, among the paths that a sketch tracks."""
    from sketchmill.input.derived.requests import are_assets  # Only a report needs its kernels.

    _, *tracked = Summary([paths.with_display({"k": _TRACKED_PATHS})]).present(groups).rows
    items, _ = as_items(text_array([row["item"] for row in tracked]))
    flags = are_assets(Spans(items.data, items.starts, items.ends))
    pages, assets = (list(itertools.compress(tracked, each))[:count] for each in (~flags, flags))
    return pages + [row | {"field": ASSET_FIELD} for row in assets]


def _statuses(query: Query, group_by: GroupBy, groups: Groups) -> list[Row]:
    for index, aggregator in enumerate(query.aggregators.values()):
        if rows.counts_statuses(aggregator):
            return rows.status_rows(aggregator, group_by, groups.only([index]))
    return []


def _add_charts(overview: Overview, query: Query, window: Window, leading: KeyIndex | None) -> None:
    by_window, charted = GroupBy(window), query.only(lambda each: each.is_charted)
    rows.set_windows(overview, charted.summary(by_window), _groups(charted, by_window))
    if (statuses := query.only(rows.counts_statuses)).aggregators:
        overview.by_window += _statuses(statuses, by_window, _groups(statuses, by_window))
    if leading is not None:
        groups = _groups(charted, by_both := GroupBy(window, query.by))
        series = groups.where(leading.find(groups.keys.labels) >= 0)
        overview.series = list(charted.summary(by_both).present(series).rows)


def _add_comparison(overview: Overview, query: Query, stored: Window, oldest: int) -> None:
    """Add the totals of the period that ends where the range starts, and is as long."""
    start, end = query.times.start, min(query.times.end, latest_edge(*query.stores.snapshots))
    if start <= oldest or end <= start:
        overview.comparison = {"period": None, "problem": "none"}
        return
    is_whole = query.length is not None and end == query.times.end
    earlier = query.length.before(start) if query.length and is_whole else 2 * start - end
    # Months, and days on which the clock changes, differ in length, so the nearest edge is taken.
    edge = stored.start(earlier)
    edge = min(edge, stored.after(edge), key=lambda each: (each >= start, abs(each - earlier)))
    before = replace(query, times=TimeRange(edge, start))
    label = replace(stored, timezone=query.timezone).label
    overview.previous = _totals(before)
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
