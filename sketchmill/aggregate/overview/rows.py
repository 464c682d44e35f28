"""This module turns merged sketches into the rows of an overview, for an input or a store."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from sketchmill.aggregate.answers import Answered, Summary
from sketchmill.aggregate.grouping import GroupBy
from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.keys import KeyColumns, KeyIndex
from sketchmill.aggregate.measures import Aggregator
from sketchmill.aggregate.ranking import Ranking
from sketchmill.aggregate.windows import Window
from sketchmill.input.values import clock
from sketchmill.input.values.calendar import DAY
from sketchmill.input.values.zones import parse_zone, to_datetime
from sketchmill.writers.document import COUNT_MEASURE, STATUS_MEASURE, Overview, Row

_MAX_POINTS = 400
_MAX_CHOSEN_POINTS = 1500
_MAX_EMPTY_WINDOWS = 10_000
_MAX_GROUPS = 500
_MAX_SERIES = 6
_MAX_STATUSES = 4096
_STATUS = re.compile(r"([1-5])[0-9]{2}($|[ .])")


def new_overview(source: str, timezone: str, filters: list[str]) -> Overview:
    """Return an overview without rows, which has the current time as its time of making."""
    made = to_datetime(clock.now(), parse_zone(timezone)).isoformat(timespec="minutes")
    return Overview(source, [], [], timezone, filters=filters, made=made)


def window_for_chart(first: int, last: int, timezone: str, finest: Window | None = None) -> Window:
    """Return the shortest usual window, made of whole `finest` ones, that fits in a chart."""
    for text in ("1m", "10m", "1h", "1d", "1w", "1mo"):
        window = Window.parse(text, timezone)
        length = window.length or 30 * DAY
        fits = finest is None or (finest.length > 0 and (window.length or DAY) % finest.length == 0)
        if fits and (last - first) // length < _MAX_POINTS:
            return window
    return finest or window


def drawable(window: Window, first: int, last: int) -> Window:
    """Return the window that the user chose, or a longer one if a chart cannot show so many."""
    if (last - first) // (window.length or 30 * DAY) < _MAX_CHOSEN_POINTS:
        return window
    return window_for_chart(first, last, window.timezone, window)


def without_labels(groups: Groups) -> Groups:
    """Merge the groups of each window."""
    return groups.regrouped(KeyColumns(len(groups), groups.keys.columns[:1]))


def set_groups(
    overview: Overview, summary: Summary, answered: Answered, ranking: Ranking
) -> KeyIndex:
    """Keep the rows of the leading groups, and return the index of those that get a series."""
    limit = min(ranking.limit or _MAX_GROUPS, _MAX_GROUPS)
    leading = replace(ranking, text=ranking.text or "count", limit=limit)
    overview.by_group = list(leading.document(summary, answered).rows)
    overview.group_count, overview.group_order = len(answered), ranking.text
    counts = [row for row in overview.by_group if row["measure"] == COUNT_MEASURE]
    keys = [tuple(row["group"].values()) for row in counts[:_MAX_SERIES]]
    return KeyIndex(summary.group_by.as_columns(keys))


def set_windows(overview: Overview, summary: Summary, groups: Groups) -> None:
    """Keep the rows of each window, and list the windows, including the empty ones."""
    window = summary.group_by.window
    assert window is not None
    overview.by_window, overview.window = list(summary.present(groups).rows), window.name
    if filled := sorted(groups.keys.windows.tolist()):
        starts = filled[:1]
        while starts[-1] < filled[-1] and len(starts) < _MAX_EMPTY_WINDOWS + len(filled):
            starts.append(window.after(starts[-1]))
        overview.windows = list(map(window.label, starts if starts[-1] == filled[-1] else filled))


def counts_statuses(aggregator: Aggregator[Any]) -> bool:
    """Tell whether an aggregator has the exact number of requests with each status."""
    is_top = (aggregator.name, aggregator.field, aggregator.weight) == ("top", "status", None)
    return is_top and aggregator.method != "count-min"


def status_rows(aggregator: Aggregator[Any], group_by: GroupBy, groups: Groups) -> list[Row]:
    """Return the count of each status class and the error rates, in each window.

    The groups have the sketches of one aggregator that `counts_statuses`. There are no rows
    unless those are exact and cover every record.
    """
    every = aggregator.with_display({"k": _MAX_STATUSES})
    if len(every.may_warn(groups.sketches[0])) or (groups.measured(0) < groups.counts).any():
        return []
    counts: defaultdict[str | None, Counter[str]] = defaultdict(Counter)
    for row in Summary([every], group_by).present(groups).rows:
        classes = counts[row["window"]]
        if row["measure"] == COUNT_MEASURE:
            classes["other"] += row["estimate"]
        elif found := _STATUS.match(row["item"]):
            classes[f"{found[1]}xx"] += row["estimate"]
            classes["other"] -= row["estimate"]
    if all(set(classes) == {"other"} for classes in counts.values()):
        return []
    rows = [row for window, classes in counts.items() for row in _class_rows(window, +classes)]
    return sorted(rows, key=lambda row: (row["field"] != "class", row["field"], row["item"] or ""))


def _class_rows(window: str | None, classes: Counter[str]) -> Iterator[Row]:
    values: list[tuple[str, str | None, float]] = [("class", *each) for each in classes.items()]
    if total := classes.total():
        values += [(name, None, classes[name] / total) for name in ("4xx", "5xx")]
    for field, item, value in values:
        names = {"measure": STATUS_MEASURE, "field": field, "method": "exact", "item": item}
        estimate = dict.fromkeys(("estimate", "lower", "upper"), value)
        yield {**names, "window": window, "group": {}, **estimate, "confidence": 1.0}
