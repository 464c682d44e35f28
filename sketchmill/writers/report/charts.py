"""This module turns the rows of each window into the data that charts.js draws."""

import re
from collections.abc import Iterator
from typing import Any

from sketchmill.writers.amounts import item_label, unit_field
from sketchmill.writers.document import Overview, Presentations, Row
from sketchmill.writers.report.labels import UNIT_SYMBOLS, title_of
from sketchmill.writers.sections import Section, certainty_of, sections_of

_WINDOW_NAMES = {"1m": "minute", "1h": "hour", "1d": "day", "1w": "week", "1mo": "month"}


def charts_of(overview: Overview, presentations: Presentations) -> Iterator[dict[str, Any]]:
    """Yield the data of a chart for each measure that has one, unless there is just one window."""
    if len(overview.windows) < 2:
        return
    length = _WINDOW_NAMES.get(overview.window or "", overview.window)
    for section in sections_of(overview.by_window, presentations):
        if (chart := section.presentation.chart) is None:
            continue
        if not (rows := [row for row in section.rows() if chart.item in (None, row["item"])]):
            continue
        yield {
            "title": chart.title or title_of(section),
            "note": f"per {length} · {certainty_of(rows)}",
            "kind": chart.kind,
            "unit": UNIT_SYMBOLS.get(unit_field(section, chart.item) or "", ""),
            "starts_at_zero": chart.starts_at_zero,
            "lines": [
                _series(section, [row for row in rows if row["item"] == item], overview.windows)
                for item in dict.fromkeys(row["item"] for row in rows)
            ],
        }


def _series(section: Section, rows: list[Row], windows: list[str]) -> dict[str, Any]:
    """Return the estimate and the bounds of one item in every window."""
    presentation, by_window = section.presentation, {row["window"]: row for row in rows}
    # A window without records has no visitors, but a gap where a percentile would be.
    missing = 0 if presentation.is_count else None
    columns = {
        name: [by_window[window][name] if window in by_window else missing for window in windows]
        for name in ("estimate", "lower", "upper")
    }
    # Plotly reads markup in a name, so an item from the input must lose its punctuation.
    name = item_label(section, rows[0]["item"]) if presentation.items_are_quantiles else ""
    if presentation.chart and presentation.chart.kind == "stacked":
        name = re.sub(r"[^\w .-]", "?", str(rows[0]["item"])[:20])
    return {"name": name, "window": windows, **columns}
