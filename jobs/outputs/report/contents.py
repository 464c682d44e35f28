"""Result rows -> the headline numbers, charts and tables of the report."""

import itertools
from collections.abc import Iterator
from datetime import datetime
from typing import Any, NamedTuple

from jobs.outputs.results import Findings, Overview, Row
from jobs.outputs.terminal import shown

_MOST_TABLE_ROWS = 500
_MOST_HEADLINES = 8
_WINDOW_NAMES = {"1m": "minute", "1h": "hour", "1d": "day", "1w": "week", "1mo": "month"}
_SIZES = ("B", "kB", "MB", "GB", "TB", "PB")
_MEASURE_TITLES = {"top": "Top", "distinct": "Distinct", "stats": "Statistics of"}
_TITLES = {
    ("count", None): "Records",
    ("distinct", "client"): "Visitors",
    ("distinct", "path"): "Distinct pages",
    ("top", "path"): "Top pages",
    ("top", "client"): "Top clients",
    ("top", "status"): "Status codes",
    ("top", "referrer"): "Top referrers",
    ("top", "agent"): "Top user agents",
    ("percentiles", "latency"): "Latency",
    ("percentiles", "bytes"): "Response size",
}


class Headline(NamedTuple):
    label: str
    value: str
    note: str


class Table(NamedTuple):
    title: str
    note: str
    headings: list[str]
    rows: list[list[Any]]
    bars: list[float] | None = None
    """For each row, its size beside the largest, from 0 to 1."""
    is_wide: bool = False


def contents_of(findings: Findings) -> dict[str, Any]:
    overview = findings.overview
    contents = {"input": findings.input, "warnings": findings.warnings, "overview": overview}
    if overview is None:
        names = findings.all_columns
        rows = [[row.get(name) for name in names] for row in findings.rows]
        return contents | {
            "headlines": [],
            "charts": [],
            "period": "",
            "tables": [_limited("Results", names, rows)],
        }
    return contents | {
        "period": _period(overview),
        "headlines": [
            *itertools.islice(_headlines(overview.totals), _MOST_HEADLINES - 1),
            *_rejected(findings.input),
        ],
        "charts": list(_charts(overview)),
        "tables": [*_total_tables(overview.totals), *_group_table(overview.by_group)],
    }


def _sections(rows: list[Row]) -> Iterator[tuple[str, str | None, list[Row]]]:
    for (measure, field, *_), section in itertools.groupby(
        rows, lambda row: (row["measure"], row["field"], row["method"], row.get("weight"))
    ):
        yield measure, field, list(section)


def _title(row: Row) -> str:
    measure, field = row["measure"], row["field"]
    title = _TITLES.get(
        (measure, field),
        f"{_MEASURE_TITLES.get(measure, measure.capitalize() + ' of')} {field or 'records'}",
    )
    return f"{title}, by {row['weight']}" if row.get("weight") else title


def _amount(value: float, field: str | None) -> str:
    """Latency and bytes have known units."""
    if field == "latency":
        return f"{value * 1000:.3g} ms" if abs(value) < 1 else f"{value:,.2f} s"
    if field == "bytes":
        steps = min((len(f"{abs(value):.0f}") - 1) // 3, 5)
        return f"{value / 1000**steps:.{1 if steps else 0}f} {_SIZES[steps]}"
    return shown(value)


def _percentile(quantile: str) -> str:
    return f"p{100 * float(quantile):g}"


def _certainty(rows: list[Row]) -> str:
    confidence = min(row["confidence"] for row in rows)
    if confidence < 1:
        return f"{100 * confidence:g}% bounds"
    return "exact" if all(row["lower"] == row["upper"] for row in rows) else "guaranteed bounds"


def _bounds(row: Row, unit: str | None = None) -> str:
    if row["lower"] == row["upper"]:
        return (
            "exact"
            if row["confidence"] == 1
            else f"exact, with {100 * row['confidence']:g}% confidence"
        )
    if unit in ("latency", "bytes") and row["estimate"] > 0:
        reach = max(row["upper"] - row["estimate"], row["estimate"] - row["lower"])
        certainty = _certainty([row]).removesuffix(" bounds")
        return f"within {100 * reach / row['estimate']:.2g}%, {certainty}"
    return f"{shown(row['lower'])} to {shown(row['upper'])}, {_certainty([row])}"


def _headlines(totals: list[Row]) -> Iterator[Headline]:
    for measure, field, rows in _sections(totals):
        if measure in ("count", "distinct"):
            yield Headline(_title(rows[0]), shown(rows[0]["estimate"]), _bounds(rows[0]))
        elif measure == "stats":
            wanted = "sum" if field == "bytes" else "mean"
            for row in (row for row in rows if row["item"] == wanted):
                yield Headline(
                    "Data sent" if field == "bytes" else f"Mean {field}",
                    _amount(row["estimate"], field),
                    "exact",
                )
        elif measure == "percentiles" and field != "bytes":
            for row in rows[:1] + rows[1:][-1:]:
                yield Headline(
                    f"{field} {_percentile(row['item'])}",
                    _amount(row["estimate"], field),
                    _bounds(row, field),
                )


def _rejected(counters: dict[str, Any]) -> Iterator[Headline]:
    if counters.get("records"):
        share = counters["rejected"] / counters["records"]
        yield Headline(
            "Rejected input",
            f"{100 * share:.2g}%" if share < 1 else "100%",
            f"{counters['rejected']:,} of {counters['records']:,} records",
        )


def _period(overview: Overview) -> str:
    windows = overview.windows
    days = dict.fromkeys(
        datetime.fromisoformat(each).strftime("%d %B %Y").lstrip("0")
        for each in windows[:1] + windows[-1:]
    )
    return " to ".join(days)


def _charts(overview: Overview) -> Iterator[dict[str, Any]]:
    if len(overview.windows) < 2:
        return
    windows, length = overview.windows, _WINDOW_NAMES.get(overview.window or "", overview.window)
    for measure, field, rows in _sections(overview.by_window):
        if measure == "stats":
            rows = [row for row in rows if row["item"] == ("sum" if field == "bytes" else "mean")]
        if measure not in ("count", "distinct", "percentiles", "stats") or not rows:
            continue
        lines = []
        for item in dict.fromkeys(row["item"] for row in rows):
            points = {row["window"]: row for row in rows if row["item"] == item}
            # A window with no records has no visitors, and a gap where a percentile would be.
            empty = 0 if measure in ("count", "distinct") else None
            columns = {
                name: [points[window][name] if window in points else empty for window in windows]
                for name in ("estimate", "lower", "upper")
            }
            label = _percentile(item) if measure == "percentiles" else ""
            lines.append({"name": label, "window": windows, **columns})
        title = _title(rows[0])
        if measure == "stats":
            title = "Data sent" if field == "bytes" else f"Mean {field}"
        yield {
            "title": title,
            "note": f"per {length} · {_certainty(rows)}",
            "kind": "bars"
            if measure == "count" or rows[0]["item"] == "sum"
            else "bands"
            if measure == "percentiles"
            else "line",
            "unit": {"latency": "s", "bytes": "B"}.get(field or "", "")
            if measure != "distinct"
            else "",
            "starts_at_zero": measure == "distinct",
            "lines": lines,
        }


def _total_tables(totals: list[Row]) -> Iterator[Table]:
    for measure, field, rows in _sections(totals):
        if measure == "sample":
            yield _limited(_title(rows[0]), [field or "record"], [[row["item"]] for row in rows])
        if measure in ("count", "distinct", "sample"):
            continue
        rows, is_keys = rows[:_MOST_TABLE_ROWS], measure not in ("percentiles", "stats")
        is_exact = _certainty(rows) == "exact"
        cells = []
        for row in rows:
            unit = row.get("weight") if is_keys else None if row["item"] == "count" else field
            numbers = [
                _amount(row["estimate"], unit),
                *([] if is_exact else [f"{shown(row['lower'])} to {shown(row['upper'])}"]),
            ]
            cells.append(
                [_percentile(row["item"]) if measure == "percentiles" else row["item"], *numbers]
            )
        largest = max(row["estimate"] for row in rows)
        yield Table(
            _title(rows[0]),
            _certainty(rows),
            [
                str(field) if is_keys else "",
                (rows[0].get("weight") or "records") if is_keys else "value",
                *([] if is_exact else ["bounds"]),
            ],
            cells,
            [max(row["estimate"], 0) / largest for row in rows]
            if is_keys and largest > 0
            else None,
        )


def _group_table(by_group: list[Row]) -> Iterator[Table]:
    """One line for each group, the largest first."""
    lines: dict[tuple[Any, ...], dict[str, Any]] = {}
    for row in by_group:
        line = lines.setdefault(tuple(row["group"].values()), {})
        if row["measure"] in ("count", "distinct"):
            line[_title(row)] = row["estimate"]
        elif row["measure"] == "percentiles":
            line[f"{row['field']} {_percentile(row['item'])}"] = _amount(
                row["estimate"], row["field"]
            )
        elif row["measure"] == "stats" and row["item"] == "mean":
            line[f"mean {row['field']}"] = _amount(row["estimate"], row["field"])
    if lines:
        fields = list(by_group[0]["group"])
        names = list(dict.fromkeys(name for line in lines.values() for name in line))
        ordered = sorted(lines, key=lambda key: -lines[key]["Records"])
        rows = [[", ".join(map(shown, key)), *map(lines[key].get, names)] for key in ordered]
        yield _limited(f"By {' and '.join(fields)}", [", ".join(fields), *names], rows)


def _limited(title: str, headings: list[str], rows: list[list[Any]]) -> Table:
    note = (
        f"the first {_MOST_TABLE_ROWS} of {len(rows):,} rows"
        if len(rows) > _MOST_TABLE_ROWS
        else ""
    )
    return Table(title, note, headings, rows[:_MOST_TABLE_ROWS], is_wide=True)
