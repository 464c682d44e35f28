"""The tables of a report: those of groups, of each measure, and the panels of a web log."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from sketchmill.classes import dataclass
from sketchmill.writers.document import (
    ASSET_FIELD,
    COUNT_MEASURE,
    Document,
    GroupOrder,
    Overview,
    Row,
)
from sketchmill.writers.sections import (
    EXACT,
    Section,
    certainty_of,
    count_rows,
    group_label,
    is_certain,
)
from sketchmill.writers.text import format_amount, format_share

MAX_ROWS = 500
"""No table of a report has more rows."""

DATA_SENT = "data sent"
"""This heads the column of bytes in the panels of a web log."""

_LONG_TEXT = 64
# The values of these fields are long, and say little about the health of a site.
_MINOR_FIELDS = ("agent", "referrer", ASSET_FIELD)
_LISTED = 100
_EXACT_REQUESTS = f"{EXACT} requests"
_MIN_TIMED_REQUESTS = 10
_NAMED_HOSTS = 3
_SITE_REASONS = {
    "vhost": "because the log names it as a virtual host",
    "pages": "because the top referrers from there are pages of this log",
    "assets": "because most requests for assets that have a referrer come from there",
}


class Cell(NamedTuple):
    """A Cell has a value to show, and the number by which it sorts, if it has one."""

    shown: Any
    number: float | None = None
    bounds: str = ""
    """The page shows these when the pointer rests on the cell."""

    @classmethod
    def of(cls, value: Any) -> "Cell":
        """Return the cell of a plain value."""
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        return cls(value, value if is_number else None)

    @classmethod
    def share(cls, part: float, whole: float) -> "Cell":
        """Return the cell of a percentage."""
        return cls(format_share(part / whole), round(part / whole, 12)) if whole else cls(None)


class ReportTable(NamedTuple):
    """A ReportTable is one table of a report. Whoever draws it formats and escapes its cells."""

    title: str
    note: str
    headings: list[str]
    rows: list[list[Cell]]
    total_rows: int = 0
    """This is the number of rows before a limit was applied, if that is more than `rows` has."""
    bar_column: int | None = None
    """The numbers of this column are drawn as bars behind the first."""
    is_wide: bool = False
    """True if the table takes the whole width of the page."""
    remark: str = ""
    """This stands below the table, and says how its rows were chosen."""
    has_countries: bool = False
    """True if the first column has ISO codes, to which the browser adds names."""
    is_minor: bool = False
    """True if the terminal, which has little room, leaves the table out."""
    page_columns: Sequence[int] = ()
    """The terminal leaves these columns out."""

    @property
    def bars(self) -> list[float]:
        """The length of each row's bar in percent, or nothing if the table has no bars."""
        if self.bar_column is None:
            return []
        numbers = [max(row[self.bar_column].number or 0, 0) for row in self.rows]
        largest = max(numbers, default=0)
        return [round(100 * each / largest, 1) for each in numbers] if largest else []


def table_of_rows(document: Document) -> ReportTable:
    """Return the rows of a document as one table, for a job that has no overview."""
    names, first = document.all_columns, itertools.islice(document.rows, MAX_ROWS)
    rows = [[Cell.of(row.get(name)) for name in names] for row in first]
    return ReportTable("Results", "", names, rows, count_rows(document.rows), is_wide=True)


def tables_of_totals(
    totals: Iterable[Section], records: int, web: "WebPanels | None"
) -> Iterator[ReportTable]:
    """Yield a table for each measure, in the layout that its presentation asks for."""
    for section in totals:
        layout, rows = section.presentation.layout, section.rows(MAX_ROWS)
        if layout == "records":
            cells, title = [[Cell(row["item"])] for row in rows], section.title()
            headings = [section.field or "record"]
            yield ReportTable(title, "", headings, cells, section.count(), is_wide=True)
        elif layout == "values":
            yield _estimates_table(section, rows, ["", "value"], 0)._replace(is_minor=True)
        elif layout == "ranking":
            headings = [section.field or "", section.amount_name or "records"]
            # A sum of weights is no share of the records, and that of a filtered count is unclear.
            is_part = not section.qualifier and all(0 <= row["estimate"] <= records for row in rows)
            whole = records if section.presentation.is_count and is_part else 0
            table = _estimates_table(section, rows, headings, whole)
            if web and whole == web.web["requests"] and section.field == "status":
                table = web.with_traffic(table, "statuses")
            yield table._replace(
                bar_column=1,
                is_wide=_has_long_texts(table.rows),
                is_minor=section.field in _MINOR_FIELDS,
            )


def _has_long_texts(rows: Sequence[Sequence[Cell]]) -> bool:
    """Tell whether the texts that the leading rows begin with need a wide table."""
    lengths = [len(str(row[0].shown)) for row in rows[:10]]
    return 3 * sum(each > _LONG_TEXT for each in lengths) > len(lengths) or any(
        each > 2 * _LONG_TEXT for each in lengths
    )


def tables_of_groups(
    overview: Overview, by_group: Iterable[Section], records: int, order: GroupOrder | None
) -> Iterator[ReportTable]:
    """Yield one table of the leading groups, if there are any. What orders them comes first."""
    fields: list[str] = []
    names: dict[tuple[Any, ...], str] = {}
    cells: dict[tuple[Any, ...], dict[str, Cell]] = {}
    estimated: dict[str, None] = {}
    leading: list[str] = []
    for section in by_group:
        figures = list(section.figures(section.presentation.group_figure))
        ordering = [row for row in section.rows() if section.orders_groups(row, order)]
        if ordering and not any(section.orders_groups(row, order) for _, row in figures):
            figures += ((overview.group_order or "", row) for row in ordering)
        for label, row in figures:
            if not leading and section.orders_groups(row, order):
                leading.append(label)
            own = cells.setdefault(key := tuple(row["group"].values()), {})
            own[label] = Cell(section.format(row), row["estimate"])
            if not is_certain(row):
                estimated[label] = None
            if section.measure == COUNT_MEASURE:
                fields, names[key] = list(row["group"]), group_label(row)
                own["share"] = Cell.share(row["estimate"], records)
    if cells:
        columns = list(dict.fromkeys(itertools.chain(leading, *cells.values())))
        rows = [
            [Cell(names[key]), *(own.get(name, Cell(None)) for name in columns)]
            for key, own in cells.items()
        ]
        if overview.group_order is None:
            rows.sort(key=lambda row: -(row[1].number or 0))
        title, headings = f"By {' and '.join(fields)}", [", ".join(fields), *columns]
        note = f"ordered by {overview.group_order}" if overview.group_order else ""
        remark = f"These columns are estimates: {', '.join(estimated)}." if estimated else ""
        yield ReportTable(title, note, headings, rows, overview.group_count, 1, True, remark)


def _estimates_table(
    section: Section, rows: list[Row], headings: list[str], whole: int
) -> ReportTable:
    """Return items and estimates, with shares of a whole, and bounds unless all are exact."""
    certainty, cells = certainty_of(rows), []
    for row in rows:
        estimate = Cell(section.format(row), row["estimate"])
        cells.append([Cell(section.item_label(row["item"])), estimate])
        if whole:
            cells[-1].append(Cell.share(row["estimate"], whole))
        if certainty != EXACT:
            cells[-1].append(Cell(section.format_bounds(row), row["upper"]))
    headings = [*headings, *["share"] * bool(whole), *["bounds"] * (certainty != EXACT)]
    return ReportTable(section.title(), certainty, headings, cells, section.count())


def _visitors(figures: Row | None) -> Cell:
    """Return the visitors of a row, or their lower bound if some of its requests were missed."""
    if not figures or "visitors" not in figures:
        return Cell(None)
    value, lower, upper = figures["visitors"]
    mark = "~" * (lower < upper)
    if figures["missed"]:
        return Cell(f"≥ {mark}{lower:,}", lower, f"{lower:,} to {upper + figures['missed']:,}")
    return Cell(f"{mark}{value:,}", value, f"{lower:,} to {upper:,}" if mark else "")


def _data_sent(figures: Row | None) -> Cell:
    if not figures:
        return Cell(None)
    size = figures["bytes"]
    return Cell("≥ " * bool(figures["missed"]) + format_amount(size, "bytes"), size)


@dataclass(frozen=True)
class WebPanels:
    """WebPanels make the tables of an overview's `web`."""

    web: dict[str, Any]
    latency_unit: str | None
    """This is "latency" if the latencies are in seconds, and else None."""

    def endpoints(self) -> Iterator[ReportTable]:
        """Yield the routes by traffic, by latency and by errors."""
        if routes := self.web["endpoints"]:
            yield self._busiest(routes[:_LISTED])
        timed = [each for each in routes if "p95" in each and not each["missed"]]
        if frequent := [each for each in timed if each["requests"] >= _MIN_TIMED_REQUESTS]:
            yield self._slowest(sorted(frequent, key=lambda each: -each["p95"])[:_LISTED])
        yield from self._list("failing", "Failing endpoints", "route")

    def content(self) -> Iterator[ReportTable]:
        """Yield the virtual hosts, the pages, the assets and the paths that were not found."""
        yield from self._list("vhosts", "Virtual hosts", "host", "requests with a host", True)
        # The busiest endpoints say much the same as the top pages.
        has_routes = bool(self.web["endpoints"])
        yield from self._list("pages", "Top pages", "path", "pages served", is_minor=has_routes)
        yield from self._list("assets", "Top assets", "path", "assets served", is_minor=True)
        yield from self._list("not_found", "Not found (404)", "path", "requests with status 404")

    def audience(self) -> Iterator[ReportTable]:
        """Yield the tables that say who sent the requests, and from where."""
        people, bots = self._total("browsers"), self._total("bots")
        if people or bots:
            counts = {"People": people, "Bots": bots}
            counts["No user agent"] = self.web["requests"] - people - bots
            rows = [
                self._counted(name, each, self.web["requests"]) for name, each in counts.items()
            ]
            remark = "A request is a person's if its user agent is not that of a crawler or a tool."
            headings, filled = (
                ["sender", "requests", "share"],
                [row for row in rows if row[1].number],
            )
            table = ReportTable("People and bots", EXACT, headings, filled, 0, 1, remark=remark)
            lists = {"People": self.web["lists"]["browsers"], "Bots": self.web["lists"]["bots"]}
            figures = [lists.get(row[0].shown, {}).get("overall") for row in filled]
            yield self._with_figures(table, figures)._replace(is_minor=True)
        yield from self._list("bots", "Bots", "bot", "requests of bots")
        yield from self._list("browsers", "Browsers", "browser", "requests of people", True)
        yield from self._list("systems", "Operating systems", "system", "requests of people", True)
        for table in self._list("referrers", "Referring sites", "host", "requests with a referrer"):
            yield table._replace(remark=f"{table.remark} {self._site_remark()}", is_minor=True)
        for table in self._list("countries", "Countries", "country", "requests with a country"):
            yield table._replace(has_countries=True, is_minor=True)

    def bot_share(self) -> tuple[int, int] | None:
        """Return the requests of bots and all requests, if the log has user agents."""
        has_agents = self._total("browsers") or self._total("bots")
        return (self._total("bots"), self.web["requests"]) if has_agents else None

    def footnotes(self) -> list[str]:
        """Say how to read the columns of visitors and bytes, if the panels have them."""
        if not any("traffic" in each for each in self.web["lists"].values()):
            return []
        who = "The visitors of a row are its distinct clients."
        if self.web.get("counts_networks"):
            who = "The store is anonymized, so a row counts networks in place of visitors."
        return [
            who,
            "A count with ~ is within 3.3% 19 times in 20, and any other is almost surely exact.",
            "A figure with ≥ may lack some requests of its row.",
        ]

    def with_traffic(self, table: ReportTable, name: str) -> ReportTable:
        """Add the visitors and bytes of a list to a table of its values, if they have been kept."""
        known = self.web["lists"].get(name, {}).get("traffic", {})
        return self._with_figures(table, [known.get(row[0].shown) for row in table.rows])

    def _with_figures(self, table: ReportTable, figures: Sequence[Row | None]) -> ReportTable:
        """Add the columns of visitors and of bytes, unless the log or the store has none."""
        who = "networks" if self.web.get("counts_networks") else "visitors"
        columns = {who: list(map(_visitors, figures)), DATA_SENT: list(map(_data_sent, figures))}
        columns = {name: cells for name, cells in columns.items() if any(c.number for c in cells)}
        if not columns:
            return table
        added = zip(table.rows, *columns.values(), strict=True)
        if table.note == EXACT and any(cell.bounds for cell in columns.get(who, ())):
            table = table._replace(note=_EXACT_REQUESTS)
        rows = [[*row, *cells] for row, *cells in added]
        headings = [*table.headings, *columns]
        own = range(len(table.headings), len(headings))
        return table._replace(headings=headings, rows=rows, page_columns=own)

    def _site_remark(self) -> str:
        """Say which hosts were taken as the site itself, and why."""
        hosts, reason = self.web["site"]["hosts"], self.web["site"]["reason"]
        if not hosts:
            return "The log does not show which host is the site itself, so none is left out."
        more = f" and {len(hosts) - _NAMED_HOSTS:,} more" if hosts[_NAMED_HOSTS:] else ""
        names = ", ".join(hosts[:_NAMED_HOSTS]) + more
        return f"The site itself is left out: {names}, {_SITE_REASONS[reason]}."

    def _total(self, name: str) -> int:
        # The overview in the pickle of an earlier release has fewer lists.
        return int(self.web["lists"].get(name, {}).get("total", 0))

    def _counted(self, name: str, count: int, total: int) -> list[Cell]:
        return [Cell(name), Cell.of(count), Cell.share(count, total)]

    def _list(
        self,
        name: str,
        title: str,
        heading: str,
        whole: str = "requests with a 5xx status",
        is_minor: bool = False,
    ) -> Iterator[ReportTable]:
        if not ((total := self._total(name)) and (found := self.web["lists"][name]["rows"])):
            return
        rows = [self._counted(item, lower, total) for item, lower, _ in found]
        headings, note = [heading, "requests", "share"], EXACT
        if any(lower < upper for _, lower, upper in found):
            rows = [[*row, Cell.of(each[2])] for row, each in zip(rows, found, strict=True)]
            headings, note = [*headings, "at most"], "guaranteed bounds"
        remark = f"Shares are of the {total:,} {whole}."
        table = ReportTable(
            title, note, headings, rows, 0, 1, _has_long_texts(rows), remark, is_minor=is_minor
        )
        yield self.with_traffic(self._with_error_rates(table) if name == "failing" else table, name)

    def _latency(self, route: dict[str, Any], name: str) -> Cell:
        value = route.get(name)
        return Cell(None) if value is None else Cell(format_amount(value, self.latency_unit), value)

    def _notes(self, routes: list[dict[str, Any]]) -> tuple[str, str]:
        """Return the note and the remark of a table of routes."""
        is_exact = not any(each["missed"] for each in routes)
        notes = [_EXACT_REQUESTS if is_exact else "guaranteed bounds"]
        notes += ["percentiles within 1%"] * any("p95" in each for each in routes)
        partial = (
            " Where a route may have more requests, its figures cover those that were counted."
        )
        return ", ".join(notes), "" if is_exact else partial

    def _busiest(self, routes: list[dict[str, Any]]) -> ReportTable:
        fields, total = self.web["fields"], self.web["requests"]
        columns = {"route": [Cell(each["route"]) for each in routes]}
        columns["requests"] = [Cell.of(each["requests"]) for each in routes]
        if any(each["missed"] for each in routes):
            columns["at most"] = [Cell.of(each["requests"] + each["missed"]) for each in routes]
        columns["share"] = [Cell.share(each["requests"], total) for each in routes]
        for name in ("4xx", "5xx") if "status" in fields else ():
            columns[name] = [Cell.share(each[name], each["requests"]) for each in routes]
        for name in ("p50", "p95", "p99") if any("p50" in each for each in routes) else ():
            columns[name] = [self._latency(each, name) for each in routes]
        note, partial = self._notes(routes)
        remark = "Ids in a path are replaced by {id}, and assets are left out."
        if self.web["endpoints"][len(routes) :]:
            remark = f"These are the {len(routes)} busiest routes. {remark}"
        rows = list(map(list, zip(*columns.values(), strict=True)))
        title = "Busiest endpoints"
        table = ReportTable(title, note, list(columns), rows, 0, 1, True, remark + partial)
        table = self._with_figures(table, routes)
        own = [at for at in table.page_columns if table.headings[at] != DATA_SENT]
        return table._replace(page_columns=own)

    def _slowest(self, routes: list[dict[str, Any]]) -> ReportTable:
        rows = [
            [Cell(each["route"]), self._latency(each, "p95"), Cell.of(each["requests"])]
            for each in routes
        ]
        remark = f"These routes have at least {_MIN_TIMED_REQUESTS} requests."
        headings, (note, _) = ["route", "p95", "requests"], self._notes(routes)
        if not self.web["has_all_endpoints"]:
            note += ", among the busiest"
            whole = sum(not each["missed"] for each in self.web["endpoints"])
            remark += f" Only {whole:,} of the busiest routes were timed in full, and are compared."
        table = ReportTable("Slowest endpoints", note, headings, rows, bar_column=1, remark=remark)
        return self._with_figures(table, routes)

    def _with_error_rates(self, table: ReportTable) -> ReportTable:
        """Add the share of each route's requests that failed, where all of them were counted."""
        whole = {each["route"]: each for each in self.web["endpoints"] if not each["missed"]}
        rows = []
        for row in table.rows:
            route = whole.get(row[0].shown)
            is_known = route is not None and route["5xx"] == row[1].number
            rate = Cell.share(route["5xx"], route["requests"]) if route and is_known else Cell(None)
            rows.append([*row, rate])
        return table._replace(
            headings=["route", "5xx", *table.headings[2:], "error rate"], rows=rows
        )
