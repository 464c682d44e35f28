"""This module words the large numbers at the top of the page, and their change since before."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from sketchmill.report.labels import (
    figure_rows,
    format_accuracy,
    format_period,
    format_time,
)
from sketchmill.writers.amounts import format_estimate, format_share
from sketchmill.writers.document import Overview, Presentations, Row
from sketchmill.writers.sections import Section, sections_of

_MAX_MEASURE_HEADLINES = 10
_MAX_LEVELS = 4


class Headline(NamedTuple):
    """A Headline is one large number at the top of the page, with a note on its accuracy."""

    label: str
    value: str
    note: str
    change: str = ""
    """This compares the number with that of the period before."""


def measure_headlines(
    overview: Overview, totals: Sequence[Section], presentations: Presentations
) -> list[Headline]:
    """Return the headlines of the totals."""
    before = {
        _key(row): row
        for section in sections_of(overview.previous, presentations)
        for _, row in figure_rows(section, section.presentation.headline)
    }
    is_comparable = not (overview.comparison or {}).get("problem")
    headlines = (
        Headline(
            label,
            format_estimate(section, row),
            format_accuracy(section, row),
            _change(section, row, before.get(_key(row)), is_comparable),
        )
        for section in totals
        for label, row in _figures(section)
    )
    return list(itertools.islice(headlines, _MAX_MEASURE_HEADLINES))


def level_headlines(totals: Sequence[Section], records: int) -> Iterator[Headline]:
    """Yield the share of each of the commonest levels of an application log."""
    for section in totals:
        chart = section.presentation.chart
        if chart and chart.kind == "stacked" and section.presentation.layout and not section.weight:
            exact = (row for row in section.rows(_MAX_LEVELS) if row["lower"] == row["upper"])
            for row in exact:
                yield share_headline(row["item"], row["estimate"], records, "records")
            return


def share_headline(label: str, part: int, whole: int, things: str) -> Headline:
    """Return the headline of an exact share."""
    return Headline(label, format_share(part / whole), f"{part:,} of {whole:,} {things}")


def comparison_text(comparison: dict[str, Any]) -> str:
    """Say with which period a store's report compares, and what the store lacks of it."""
    if comparison["period"] is None:
        return "nothing, as the store has no records from before this period"
    text = format_period(comparison["period"])
    if comparison["problem"] == "empty":
        return f"nothing, as the store has no records from {text}"
    if comparison["problem"] == "partial":
        since = format_time(comparison["stored_from"])
        return f"{text}, which the store has only from {since}, so no change is given"
    if comparison["problem"] == "measures":
        return f"{text}, which some measures cover only in part, so no change is given"
    return text + ("; the current period is not over yet" if comparison["is_unfinished"] else "")


def _figures(section: Section) -> Iterator[tuple[str, Row]]:
    chosen = list(figure_rows(section, section.presentation.headline))
    yield from chosen[:1]
    yield from chosen[1:][-1:] if section.first["item"] is not None else []


def _key(row: Row) -> tuple[Any, ...]:
    return row["measure"], row["field"], row["method"], row["item"]


def _change(section: Section, row: Row, before: Row | None, is_comparable: bool) -> str:
    if before is None:
        return ""
    shown, now, then = format_estimate(section, before), row["estimate"], before["estimate"]
    if not is_comparable:
        return f"{shown} in part of the period before"
    if row["lower"] <= before["upper"] and before["lower"] <= row["upper"]:
        is_exact = row["lower"] == row["upper"] and before["lower"] == before["upper"]
        return f"{'unchanged' if is_exact else 'no clear change'} from {shown}"
    arrow = "▲" if now > then else "▼"
    if section.presentation.is_share or then <= 0:
        return f"{arrow} from {shown}"
    return f"{arrow} {format_share(abs(now - then) / then)} from {shown}"
