"""This module gathers all that the page shows: facts, headline numbers, charts and tables."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from sketchmill.input.values import clock
from sketchmill.input.values.zones import parse_zone, to_datetime
from sketchmill.report.charts import Charts
from sketchmill.report.headlines import (
    comparison_text,
    level_headlines,
    measure_headlines,
    share_headline,
)
from sketchmill.report.labels import format_period, format_time
from sketchmill.report.layout import VISIBLE_ROWS, Band, bands_of
from sketchmill.report.limits import Limits
from sketchmill.report.tables import (
    ReportTable,
    table_of_rows,
    tables_of_groups,
    tables_of_totals,
)
from sketchmill.report.web import WEB_PRESENTATIONS, WebPanels
from sketchmill.writers.document import (
    COUNT_MEASURE,
    Document,
    Overview,
    Presentations,
)
from sketchmill.writers.sections import sections_of


class Chapter(NamedTuple):
    """A Chapter is a titled part of the page, with some charts and then some tables."""

    title: str
    charts: list[dict[str, Any]]
    bands: list[Band]
    left_out: int
    """This is the number of charts and tables that the limits leave no room for."""

    @classmethod
    def of(
        cls,
        title: str,
        charts: Iterable[dict[str, Any]],
        tables: Iterable[ReportTable],
        limits: Limits,
    ) -> "Chapter":
        """Arrange as many charts and tables as the limits allow."""
        drawn, listed, most = list(charts), list(tables), limits.parts
        bands = list(bands_of([each.within(limits) for each in listed[:most]]))
        return cls(title, drawn[:most], bands, len(drawn[most:]) + len(listed[most:]))


def contents_of(document: Document, limits: Limits) -> dict[str, Any]:
    """Return the variables of page.html. A document without an overview gets one plain table."""
    overview = document.load_overview()
    contents: dict[str, Any] = {
        "title": overview.source if overview else "Results",
        "facts": list(_facts(overview)),
        "input": document.input,
        "warnings": list(
            dict.fromkeys(document.warnings + (overview.warnings if overview else []))
        ),
        "headlines": [],
        "visible_rows": VISIBLE_ROWS,
    }
    if overview is None:
        chapters = [Chapter.of("", [], [table_of_rows(document, limits)], limits)]
        return contents | {"chapters": chapters, "charts": [], "visible_rows": limits.rows}
    presentations = _presentations(document, overview)
    totals = list(sections_of(overview.totals, presentations))
    has_unit = all(each.has_unit for key, each in presentations.items() if key[1] == "latency")
    web = WebPanels(overview.web, "latency" if has_unit else None) if overview.web else None
    records = next((each.first["estimate"] for each in totals if each.measure == COUNT_MEASURE), 0)
    headlines = measure_headlines(overview, totals, presentations)
    headlines += level_headlines(totals, records)
    if web and (bots := web.bot_share()):
        headlines.append(share_headline("Bots", *bots, "requests"))
    if read := document.input.get("records"):
        rejected = document.input["rejected"]
        headlines.append(share_headline("Rejected input", rejected, read, "records"))
    charts = Charts(overview, presentations, limits)
    groups = tables_of_groups(overview, sections_of(overview.by_group, presentations), records)
    over_time = _in_order(list(charts.of_totals()))
    chapters = [
        Chapter.of("Groups", charts.of_groups(), groups, limits),
        Chapter.of("Over time", over_time, [], limits),
    ]
    if web:
        panels = {"Endpoints": web.endpoints, "Content": web.content, "Audience": web.audience}
        chapters += [Chapter.of(name, [], tables(), limits) for name, tables in panels.items()]
    chapters.append(Chapter.of("Details", [], tables_of_totals(totals, records), limits))
    return contents | {
        "headlines": headlines,
        "chapters": [each for each in chapters if each.charts or each.bands],
        "charts": [chart for each in chapters for chart in each.charts],
    }


def _presentations(document: Document, overview: Overview) -> Presentations:
    """Return the presentations, without the table of paths if a web log's panels replace it."""
    found, paths = {**document.presentations, **WEB_PRESENTATIONS}, ("top", "path")
    if overview.web and paths in found and not any(row.get("weight") for row in overview.totals):
        found[paths] = replace(found[paths], layout=None)
    return found


def _in_order(charts: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Put stacked charts and rates first, and leave out plain bars that a stack repeats."""
    stacks = [
        list(map(sum, zip(*(line["estimate"] for line in chart["lines"]), strict=True)))
        for chart in charts
        if chart["kind"] == "stacked" and chart["is_count"]
    ]
    kept = (
        chart
        for chart in charts
        if chart["kind"] != "bars" or chart["unit"] or chart["lines"][0]["estimate"] not in stacks
    )
    return sorted(kept, key=lambda chart: (chart["kind"] != "stacked", chart["unit"] != "%"))


def _facts(overview: Overview | None) -> Iterator[tuple[str, str]]:
    """Yield what the report covers, and when it was made."""
    if overview is not None:
        if overview.period:
            yield "Period", f"{format_period(overview.period)} ({overview.timezone})"
        yield "Filters", ", ".join(overview.filters) or "none"
        if overview.comparison:
            yield "Compared with", comparison_text(overview.comparison)
    if overview and overview.made:
        yield "Made", f"{format_time(overview.made)} ({overview.timezone})"
    else:
        now = to_datetime(clock.now(), parse_zone("UTC")).isoformat(timespec="minutes")
        yield "Made", f"{format_time(now)} (UTC)"
