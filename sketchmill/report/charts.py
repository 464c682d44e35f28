"""This module turns the rows of each window into the data that charts.js draws."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from sketchmill.report.labels import UNIT_SYMBOLS, group_label, title_of
from sketchmill.report.limits import Limits
from sketchmill.writers.amounts import item_label, unit_field
from sketchmill.writers.document import COUNT_MEASURE, Overview, Presentations, Row
from sketchmill.writers.presentation import Chart
from sketchmill.writers.sections import Section, certainty_of, sections_of

_WINDOW_NAMES = {"1m": "minute", "1h": "hour", "1d": "day", "1w": "week", "1mo": "month"}
_MAX_LINES = 12
_MAX_NAME = 60


@dataclass(frozen=True)
class Charts:
    """Charts make the data of an overview's charts. A single window gives none."""

    overview: Overview
    presentations: Presentations
    limits: Limits

    def of_totals(self) -> Iterator[dict[str, Any]]:
        """Yield a chart for each measure that has one, with a line for each item."""
        for section, chart, rows in self._charted(self.overview.by_window):
            lines: dict[str, list[Row]] = {}
            for row in rows:
                lines.setdefault(item_label(section, row["item"]) or "", []).append(row)
            yield self._chart(section, chart, lines)

    def of_groups(self) -> Iterator[dict[str, Any]]:
        """Yield a chart for each measure that has one, with a line for each leading group."""
        counts = [row for row in self.overview.by_group if row["measure"] == COUNT_MEASURE]
        for section, chart, rows in self._charted(self.overview.series):
            if chart.kind == "stacked":
                continue
            title, items = chart.title or title_of(section), [row["item"] for row in rows]
            item = items[0]
            if section.presentation.items_are_quantiles:
                item = "0.95" if "0.95" in items else items[-1]
                title = f"{title} {item_label(section, item)}"
            lines = [
                (group_label(each), [row for row in rows if _is_of(row, each["group"], item)])
                for each in counts[:_MAX_LINES]
                if any(row["group"] == each["group"] for row in self.overview.series)
            ]
            title = f"{title} by {' and '.join(section.first['group'])}"
            found = self._chart(section, Chart("line", title, item, chart.kind == "bars"), {}, rows)
            if len(lines) < self.overview.group_count:
                found["note"] += (
                    f" · the first {len(lines)} of {self.overview.group_count:,} groups"
                )
            yield found | {
                "kind": "series",
                "lines": [self._line(section, *each) for each in lines],
            }

    def _charted(self, rows: list[Row]) -> Iterator[tuple[Section, Chart, list[Row]]]:
        for section in sections_of(rows if self.overview.windows[1:] else [], self.presentations):
            if (chart := section.presentation.chart) is None:
                continue
            if chosen := [row for row in section.rows() if chart.item in (None, row["item"])]:
                yield section, chart, chosen

    def _chart(
        self,
        section: Section,
        chart: Chart,
        lines: Mapping[str, list[Row]],
        rows: list[Row] | None = None,
    ) -> dict[str, Any]:
        windows, window = self.overview.windows, self.overview.window or ""
        certainty = certainty_of(rows or [row for line in lines.values() for row in line])
        notes = [f"per {_WINDOW_NAMES.get(window, window)}", certainty]
        if len(windows) > self.limits.points:
            notes.append(f"the last {self.limits.points:,} of {len(windows):,} windows")
        names = list(lines)
        if len(names) > _MAX_LINES:
            notes.append(f"the largest {_MAX_LINES} of {len(names):,} series")
            sizes = {name: sum(row["estimate"] for row in lines[name]) for name in names}
            largest = sorted(names, key=lambda name: -sizes[name])[:_MAX_LINES]
            names = [name for name in names if name in largest]
        presentation = section.presentation
        unit = UNIT_SYMBOLS.get(unit_field(section, chart.item) or "", "")
        return {
            "title": self.limits.text(chart.title or title_of(section)),
            "note": " · ".join(notes),
            "kind": chart.kind,
            "unit": "%" if presentation.is_share else unit,
            "is_count": presentation.is_count,
            "starts_at_zero": chart.starts_at_zero,
            "windows": windows[-self.limits.points :],
            "lines": [self._line(section, name, lines[name]) for name in names],
        }

    def _line(self, section: Section, name: str, rows: list[Row]) -> dict[str, Any]:
        """Return the estimates of one series in every window, and its bounds unless it is exact."""
        by_window = {row["window"]: row for row in rows}
        # A window without records has no visitors, but a gap where a percentile would be.
        missing = 0 if section.presentation.is_count else None
        is_exact = all(row["lower"] == row["upper"] for row in rows)
        columns = {
            column: [
                _short(by_window[window][column]) if window in by_window else missing
                for window in self.overview.windows[-self.limits.points :]
            ]
            for column in (("estimate",) if is_exact else ("estimate", "lower", "upper"))
        }
        return {"name": self.limits._replace(characters=_MAX_NAME).text(name), **columns}


def _is_of(row: Row, group: Row, item: str | None) -> bool:
    return bool(row["group"] == group and row["item"] == item)


def _short(value: float | None) -> float | None:
    """Return a number without needless digits, or None if JSON cannot hold it."""
    if value is None or not abs(value) < float("inf"):
        return None
    return int(value) if value == int(value) and abs(value) < 2**53 else float(f"{value:.6g}")
