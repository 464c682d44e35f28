"""This module counts the levels of an application log over time, for the log's overview."""

from sketchmill.aggregate.answers import Summary
from sketchmill.aggregate.grouping import GroupBy
from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.windows import Window
from sketchmill.errors import UsageError, counted
from sketchmill.input.datasets.base import Scan
from sketchmill.input.values.calendar import DAY, HOUR
from sketchmill.writers.document import Document, Row
from sketchmill.writers.presentation import Presentation

_MEASURE = "timeline"
_MAX_WINDOWS = 40
_LONGER_WINDOWS = ("1h", "6h", "1d", "1w", "1mo")


def add_timeline(document: Document, scan: Scan, field: str) -> None:
    """Add a row for each value of a field in each window, or a warning if times cannot be read.

    This takes a pass of its own, so that a record without a readable time still counts elsewhere.
    """
    if not scan.dataset.survey.has_times:
        return
    try:
        rows = _rows(scan, field, document)
    except UsageError as error:
        document.warnings.append(f"The levels are not shown over time: {error}.")
        return
    document.rows = [*document.rows, *rows]
    presentation = Presentation(layout=None, has_item_columns=True)
    document.presentations = {**document.presentations, (_MEASURE, field): presentation}


def _rows(scan: Scan, field: str, document: Document) -> list[Row]:
    timezone = scan.dataset.request.options.timezone
    groups = _count(scan, Window.parse("1h", timezone), field, document)
    names: tuple[str, ...] = _LONGER_WINDOWS
    if groups and _span(groups) < 6 * HOUR:
        names = ("1m", "10m", "1h")
        groups = _count(scan, Window.parse("1m", timezone), field, document)
    if not groups:
        return []
    windows = [Window.parse(name, timezone) for name in names]
    fitting = (each for each in windows if _span(groups) < _MAX_WINDOWS * (each.length or 30 * DAY))
    window = next(fitting, windows[-1])
    counts = Summary([], GroupBy(window, (field,))).present(groups.in_windows(window)).rows
    return [
        row | {"measure": _MEASURE, "field": field, "group": {}, "item": row["group"][field]}
        for row in counts
        if row["group"][field] is not None
    ]


def _count(scan: Scan, window: Window, field: str, document: Document) -> Groups:
    """Count in one more pass, and add its warnings about times to the document."""
    again = Scan(scan.dataset)
    groups = Summary([], GroupBy(window, (field,))).sketch(again)
    scan.stats.notices = again.stats.notices | scan.stats.notices
    if untimed := scan.stats.parsed - again.stats.parsed:
        warning = f"The timeline leaves out {counted(untimed, 'record')} without a readable time."
        if untimed > 0 and warning not in document.warnings:
            document.warnings.append(warning)
    return groups


def _span(groups: Groups) -> int:
    return int(groups.keys.windows.max() - groups.keys.windows.min())
