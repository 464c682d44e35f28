"""This module turns the visits of the clickstream job into result rows and warnings."""

from collections.abc import Iterator

from sketchmill.aggregate.answers import Summary
from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.algorithms.clickstream.views import FIELD_SEPARATOR, LeftOut, PageViews
from sketchmill.algorithms.clickstream.visits import Visit, VisitCutter, Visits
from sketchmill.errors import counted, param
from sketchmill.input.values.calendar import SECOND
from sketchmill.input.values.zones import parse_zone, to_datetime
from sketchmill.writers.document import MEASURE_COLUMNS, Document, Row


def present_visits(visits: Visits, cutter: VisitCutter, timezone: str) -> Document:
    """Return the totals, the answers of the sketches, and the sampled visits."""
    prototypes = [each.prototype for each in cutter.aggregators]
    groups = Groups.of(KeyColumns(1), prototypes, [visits.group])
    document = Summary(cutter.aggregators, can_be_exact=False).present(groups)
    count = visits.group.count
    totals: dict[str, float] = {
        "visits": count,
        "visitors": visits.visitors,
        "views": visits.views,
        "bounces": visits.bounces,
    }
    if count:
        totals["bounce_rate"] = visits.bounces / count
    document.rows = [
        *(_total_row(item, value) for item, value in totals.items()),
        *(row for row in document.rows if row["measure"] != "count"),
        *(_sample_row(visit, timezone) for visit in visits.sample),
    ]
    return document


def left_out_warnings(left_out: LeftOut, views: PageViews) -> Iterator[str]:
    """Yield a warning for each kind of record that is not a page view."""
    if left_out.assets:
        yield (
            f"Left out: {counted(left_out.assets, 'static asset')}; "
            f"{param('assets', True)} counts them as pages."
        )
    if left_out.incomplete:
        yield (
            f'Left out: {counted(left_out.incomplete, "record")} without "{views.users[0]}" '
            f'or "{views.page}".'
        )


def _row(measure: str, method: str, item: str) -> Row:
    cells: Row = {"measure": measure, "method": method, "group": {}, "item": item}
    return dict.fromkeys(MEASURE_COLUMNS) | cells


def _total_row(item: str, value: float) -> Row:
    bounds = {"estimate": value, "lower": value, "upper": value, "confidence": 1.0}
    return _row("visits", "exact", item) | bounds


def _sample_row(visit: Visit, timezone: str) -> Row:
    visitor = visit.visitor.replace(FIELD_SEPARATOR, " ").strip()
    start = to_datetime(visit.start, parse_zone(timezone)).isoformat()
    route = " -> ".join(visit.pages + ["..."] * (visit.views > len(visit.pages)))
    return _row("sample", "hash", f"{start} {visitor}: {route}") | {
        "field": "visit",
        "visitor": visitor,
        "start": start,
        "seconds": (visit.end - visit.start) / SECOND,
        "views": visit.views,
        "pages": visit.pages,
    }
