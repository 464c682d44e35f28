"""This module finds the three sets of rows that a report draws: totals, by window and by group."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

from sketchmill.aggregate.answers import Summary
from sketchmill.aggregate.grouping import GroupBy
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.aggregate.ranking import Ranking
from sketchmill.aggregate.windows import Window
from sketchmill.datasets.base import Dataset
from sketchmill.errors import UsageError
from sketchmill.readers.batch import TIME
from sketchmill.readers.values.calendar import DAY, HOUR
from sketchmill.readers.values.zones import to_microseconds
from sketchmill.writers.document import Document, Overview, Row

_MAX_POINTS = 400
_MAX_EMPTY_WINDOWS = 10_000


def window_for_chart(first: int, last: int, timezone: str, finest: Window | None = None) -> Window:
    """Return the shortest usual window, made of whole `finest` ones, that fits in a chart."""
    for text in ("1m", "10m", "1h", "1d", "1w", "1mo"):
        window = Window.parse(text, timezone)
        length = window.length or 30 * DAY
        fits = finest is None or (finest.length > 0 and (window.length or DAY) % finest.length == 0)
        if fits and (last - first) // length < _MAX_POINTS:
            return window
    return finest or window


def overview_of(
    source: str, group_by: GroupBy, timezone: str, rows_for: Callable[[GroupBy], list[Row]]
) -> Overview:
    """Return an overview, given a function that finds the rows for any coarser grouping."""
    by_group = rows_for(GroupBy(None, group_by.by)) if group_by.by else []
    overview = Overview(source, rows_for(GroupBy()), by_group, timezone)
    if group_by.window:
        _set_windows(overview, group_by.window, rows_for(GroupBy(group_by.window)))
    return overview


def _set_windows(overview: Overview, window: Window, rows: list[Row]) -> None:
    overview.by_window, overview.window = rows, window.name
    overview.windows = [row["window"] for row in rows if row["measure"] == "count"]
    if overview.windows:
        starts = [to_microseconds(datetime.fromisoformat(overview.windows[0]))]
        last = to_microseconds(datetime.fromisoformat(overview.windows[-1]))
        while starts[-1] < last and len(starts) < _MAX_EMPTY_WINDOWS + len(overview.windows):
            starts.append(window.after(starts[-1]))
        if starts[-1] == last:
            overview.windows = list(map(window.label, starts))


def summarize_for_report(
    dataset: Dataset, summary: Summary, ranking: Ranking
) -> tuple[Document, Overview]:
    """Run a summary, and find its overview by merging its sketches if one pass gives them.

    A summary without windows takes one more pass, for the charts over time.
    """
    own, timezone = summary.group_by, dataset.request.options.timezone
    groups = summary.sketch(dataset) if summary.is_single_pass else None
    answered = summary.answer_input(dataset) if groups is None else summary.answer(groups)
    document = ranking.document(summary, answered)

    def rows_for(wanted: GroupBy) -> list[Row]:
        if wanted == own and (own.by or not ranking):
            return list(document.rows)
        coarser = replace(summary, group_by=wanted)
        if groups is None:
            return list(coarser.run(dataset).rows)
        kept = slice(bool(own.window), None) if wanted.by else slice(bool(wanted.window))
        keys = KeyColumns(len(groups), groups.keys.columns[kept])
        return list(coarser.present(groups.regrouped(keys)).rows)

    overview = overview_of(dataset.name, own, timezone, rows_for)
    has_time = (dataset.request.field_in(opened.schema, TIME) for opened in dataset.opened())
    if own.window is None and any(has_time):
        try:
            _add_time(overview, dataset, summary)
        except UsageError as error:
            overview.warnings.append(f"The report has no charts: {error}.")
            document.warnings += overview.warnings
    return document, overview


def _add_time(overview: Overview, dataset: Dataset, summary: Summary) -> None:
    hours = Window.parse("1h", overview.timezone)
    charted = [each for each in summary.aggregators if each.is_charted]
    groups = Summary(charted, GroupBy(hours)).sketch(dataset)
    if starts := groups.keys.windows.tolist():
        finest, charts = hours, [each.presentation.chart for each in charted]
        # An application often runs for less than a few hours, which would give too few bars.
        is_short = max(starts) - min(starts) < 6 * HOUR
        if is_short and any(chart and chart.kind == "stacked" for chart in charts):
            finest = Window.parse("1m", overview.timezone)
            groups = Summary(charted, GroupBy(finest)).sketch(dataset)
            starts = groups.keys.windows.tolist()
        window = window_for_chart(min(starts), max(starts), overview.timezone, finest)
        rows = Summary(charted, GroupBy(window)).present(groups.in_windows(window)).rows
        _set_windows(overview, window, list(rows))
