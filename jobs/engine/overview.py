"""The three views that a report draws: totals, by window and by group."""

from collections.abc import Callable, Sequence
from datetime import datetime
from typing import NamedTuple

from jobs.engine.dataset import Dataset
from jobs.engine.fold import DEFAULT_GROUP_LIMIT, SketchFold
from jobs.engine.groups import Partitioning
from jobs.engine.measures import Distinct, Measure, Percentiles, Stats
from jobs.engine.sketched import Groups, in_windows, regrouped
from jobs.engine.summary import present, summarize
from jobs.engine.windows import Window
from jobs.errors import RefusalError
from jobs.inputs.batch import TIME
from jobs.inputs.values.calendar import DAY
from jobs.inputs.values.zones import to_time
from jobs.outputs.results import Findings, Overview, Row

_MOST_POINTS = 400
_MOST_EMPTY_WINDOWS = 10_000


class Whole(NamedTuple):
    """A job's own results."""

    measures: Sequence[Measure]
    partitioning: Partitioning
    findings: Findings
    groups: Groups | None


def is_charted(measure: Measure) -> bool:
    return isinstance(measure, Distinct | Percentiles | Stats)


def window_for_chart(first: int, last: int, timezone: str, finest: Window | None = None) -> Window:
    """The shortest usual window, made of whole `finest` ones, that a chart has room for."""
    for text in ("1m", "10m", "1h", "1d", "1w", "1mo"):
        window = Window.parse(text, timezone)
        length = window.length or 30 * DAY
        fits = finest is None or (finest.length > 0 and (window.length or DAY) % finest.length == 0)
        if fits and (last - first) // length < _MOST_POINTS:
            return window
    return finest or window


def overview_of(
    source: str,
    partitioning: Partitioning,
    timezone: str,
    view: Callable[[Partitioning], list[Row]],
) -> Overview:
    by_group = view(Partitioning(None, partitioning.by)) if partitioning.by else []
    overview = Overview(source, view(Partitioning()), by_group, timezone)
    if partitioning.window:
        _set_windows(overview, partitioning.window, view(Partitioning(partitioning.window)))
    return overview


def _set_windows(overview: Overview, window: Window, rows: list[Row]) -> None:
    overview.by_window, overview.window = rows, window.name
    overview.windows = [row["window"] for row in rows if row["measure"] == "count"]
    if overview.windows:
        starts = [to_time(datetime.fromisoformat(overview.windows[0]))]
        last = to_time(datetime.fromisoformat(overview.windows[-1]))
        while starts[-1] < last and len(starts) < _MOST_EMPTY_WINDOWS + len(overview.windows):
            starts.append(window.after(starts[-1]))
        if starts[-1] == last:
            overview.windows = list(map(window.label, starts))


def overview_of_dataset(source: str, dataset: Dataset, whole: Whole, exact: bool) -> Overview:
    """From the job's own sketches, if it has any. Without --window, time takes one more pass."""
    measures, own, findings, groups = whole

    def view(wanted: Partitioning) -> list[Row]:
        if wanted == own:
            return list(findings.rows)
        if groups is None:
            return list(summarize(dataset, measures, wanted, DEFAULT_GROUP_LIMIT, exact)[0].rows)
        part = slice(bool(own.window), None) if wanted.by else slice(bool(wanted.window))
        return list(present(measures, wanted, regrouped([groups], lambda key: key[part])).rows)

    timezone = dataset.request.options.timezone
    overview = overview_of(source, own, timezone, view)
    has_time = (dataset.request.field_in(opened.schema, TIME) for opened in dataset.opened())
    if own.window is None and any(has_time):
        _add_time(overview, dataset, [each for each in measures if is_charted(each)], timezone)
    return overview


def _add_time(overview: Overview, dataset: Dataset, measures: list[Measure], timezone: str) -> None:
    hours = Window.parse("1h", timezone)
    try:
        groups = SketchFold(measures, Partitioning(hours)).over(dataset)
    except RefusalError as refusal:
        dataset.runtime.say(f"The report has no charts: {refusal}.")
        return
    if starts := [key[0] for key in groups]:
        window = window_for_chart(min(starts), max(starts), timezone, hours)
        rows = present(measures, Partitioning(window), in_windows(groups, window)).rows
        _set_windows(overview, window, list(rows))
