"""This module gathers all that the page shows: headline numbers, charts, tables and warnings."""

import itertools
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any, NamedTuple

from sketchmill.writers.amounts import format_estimate
from sketchmill.writers.document import Document, Overview
from sketchmill.writers.report.charts import charts_of
from sketchmill.writers.report.labels import figure_rows, format_accuracy
from sketchmill.writers.report.tables import table_of_rows, tables_of_groups, tables_of_totals
from sketchmill.writers.sections import Section, sections_of

_MAX_MEASURE_HEADLINES = 7


class Headline(NamedTuple):
    """A Headline is one large number at the top of the page, with a note on its accuracy."""

    label: str
    value: str
    note: str


def contents_of(document: Document) -> dict[str, Any]:
    """Return the variables of page.html. A document without an overview gets one plain table."""
    overview = document.load_overview()
    contents = {"input": document.input, "warnings": document.warnings, "overview": overview}
    if overview is None:
        tables = [table_of_rows(document)]
        return contents | {"headlines": [], "charts": [], "period": "", "tables": tables}
    totals = list(sections_of(overview.totals, document.presentations))
    by_group = sections_of(overview.by_group, document.presentations)
    more_warnings = [each for each in overview.warnings if each not in document.warnings]
    return contents | {
        "warnings": document.warnings + more_warnings,
        "period": _period(overview),
        "headlines": [
            *itertools.islice(_measure_headlines(totals), _MAX_MEASURE_HEADLINES),
            *_rejected_headline(document.input),
        ],
        "charts": list(charts_of(overview, document.presentations)),
        "tables": [*tables_of_totals(totals), *tables_of_groups(by_group)],
    }


def _measure_headlines(totals: Iterable[Section]) -> Iterator[Headline]:
    for section in totals:
        chosen = list(figure_rows(section, section.presentation.headline))
        last = chosen[1:][-1:] if section.first["item"] is not None else []
        for label, row in chosen[:1] + last:
            yield Headline(label, format_estimate(section, row), format_accuracy(section, row))


def _rejected_headline(counters: dict[str, Any]) -> Iterator[Headline]:
    if counters.get("records"):
        share = counters["rejected"] / counters["records"]
        yield Headline(
            "Rejected input",
            f"{100 * share:.2g}%" if share < 1 else "100%",
            f"{counters['rejected']:,} of {counters['records']:,} records",
        )


def _period(overview: Overview) -> str:
    """Return the first and the last day of the charts, such as "1 March 2026 to 7 March 2026"."""
    windows = overview.windows
    days = dict.fromkeys(
        datetime.fromisoformat(each).strftime("%d %B %Y").lstrip("0")
        for each in windows[:1] + windows[-1:]
    )
    return " to ".join(days)
