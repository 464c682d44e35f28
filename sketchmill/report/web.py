"""This module turns the panels of a web log into tables. A panel without rows is left out."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from sketchmill.report.tables import Cell, ReportTable, has_long_texts
from sketchmill.writers.amounts import format_amount
from sketchmill.writers.document import ASSET_FIELD, STATUS_MEASURE, Presentations
from sketchmill.writers.presentation import Chart, Figure, Presentation
from sketchmill.writers.sections import EXACT

WEB_PRESENTATIONS: Presentations = {
    (STATUS_MEASURE, "class"): Presentation(
        layout=None, chart=Chart("stacked", "Requests by status class")
    ),
    (STATUS_MEASURE, "4xx"): Presentation(
        layout=None, is_count=False, is_share=True, headline=Figure("Client errors (4xx)")
    ),
    (STATUS_MEASURE, "5xx"): Presentation(
        layout=None,
        is_count=False,
        is_share=True,
        headline=Figure("Error rate (5xx)"),
        chart=Chart("line", "Error rate (5xx)", starts_at_zero=True),
    ),
    ("top", ASSET_FIELD): Presentation(title="Top assets"),
}
"""These show the rows that an overview derives from the counts of statuses and of paths."""

_LISTED = 100
_MIN_TIMED_REQUESTS = 10
_NAMED_HOSTS = 3
_SITE_REASONS = {
    "vhost": "because the log names it as a virtual host",
    "pages": "because the top referrers from there are pages of this log",
    "assets": "because most requests for assets that have a referrer come from there",
}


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
        yield from map(self._with_error_rates, self._list("failing", "Failing endpoints", "route"))

    def content(self) -> Iterator[ReportTable]:
        """Yield the pages, the assets and the paths that were not found."""
        yield from self._list("pages", "Top pages", "path", "pages served")
        yield from self._list("assets", "Top assets", "path", "assets served")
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
            yield ReportTable(
                "People and bots", EXACT, headings, filled, bar_column=1, remark=remark
            )
        yield from self._list("bots", "Bots", "bot", "requests of bots")
        yield from self._list("browsers", "Browsers", "browser", "requests of people")
        yield from self._list("systems", "Operating systems", "system", "requests of people")
        for table in self._list("referrers", "Referring sites", "host", "requests with a referrer"):
            yield table._replace(remark=f"{table.remark} {self.site_remark()}")
        for table in self._list("countries", "Countries", "country", "requests with a country"):
            yield table._replace(has_countries=True)

    def bot_share(self) -> tuple[int, int] | None:
        """Return the requests of bots and all requests, if the log has user agents."""
        has_agents = self._total("browsers") or self._total("bots")
        return (self._total("bots"), self.web["requests"]) if has_agents else None

    def site_remark(self) -> str:
        """Say which hosts were taken as the site itself, and why."""
        hosts, reason = self.web["site"]["hosts"], self.web["site"]["reason"]
        if not hosts:
            return "The log does not show which host is the site itself, so none is left out."
        more = f" and {len(hosts) - _NAMED_HOSTS:,} more" if hosts[_NAMED_HOSTS:] else ""
        names = ", ".join(hosts[:_NAMED_HOSTS]) + more
        return f"The site itself is left out: {names}, {_SITE_REASONS[reason]}."

    def _total(self, name: str) -> int:
        return int(self.web["lists"][name]["total"])

    def _counted(self, name: str, count: int, total: int) -> list[Cell]:
        return [Cell(name), Cell.of(count), Cell.share(count, total)]

    def _list(
        self, name: str, title: str, heading: str, whole: str = "requests with a 5xx status"
    ) -> Iterator[ReportTable]:
        found, total = self.web["lists"][name]["rows"], self._total(name)
        if not found:
            return
        rows = [self._counted(item, lower, total) for item, lower, _ in found]
        headings, note = [heading, "requests", "share"], EXACT
        if any(lower < upper for _, lower, upper in found):
            rows = [[*row, Cell.of(each[2])] for row, each in zip(rows, found, strict=True)]
            headings, note = [*headings, "at most"], "guaranteed bounds"
        remark = f"Shares are of the {total:,} {whole}."
        yield ReportTable(title, note, headings, rows, 0, 1, has_long_texts(rows), remark)

    def _latency(self, route: dict[str, Any], name: str) -> Cell:
        value = route.get(name)
        return Cell(None) if value is None else Cell(format_amount(value, self.latency_unit), value)

    def _notes(self, routes: list[dict[str, Any]]) -> tuple[str, str]:
        """Return the note and the remark of a table of routes."""
        is_exact = not any(each["missed"] for each in routes)
        notes = ["exact counts" if is_exact else "guaranteed bounds"]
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
        if any(sizes := [each["bytes"] for each in routes]):
            columns["data sent"] = [Cell(format_amount(size, "bytes"), size) for size in sizes]
        note, partial = self._notes(routes)
        remark = "Ids in a path are replaced by {id}, and assets are left out."
        if self.web["endpoints"][len(routes) :]:
            remark = f"These are the {len(routes)} busiest routes. {remark}"
        rows = list(map(list, zip(*columns.values(), strict=True)))
        title = "Busiest endpoints"
        return ReportTable(title, note, list(columns), rows, 0, 1, True, remark + partial)

    def _slowest(self, routes: list[dict[str, Any]]) -> ReportTable:
        rows = [
            [Cell(each["route"]), self._latency(each, "p95"), Cell.of(each["requests"])]
            for each in routes
        ]
        remark = f"These routes have at least {_MIN_TIMED_REQUESTS} requests."
        if not self.web["has_all_endpoints"]:
            whole = sum(not each["missed"] for each in self.web["endpoints"])
            remark += f" Only {whole:,} of the busiest routes were timed in full, and are compared."
        headings, (note, _) = ["route", "p95", "requests"], self._notes(routes)
        return ReportTable("Slowest endpoints", note, headings, rows, bar_column=1, remark=remark)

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
