"""This module parses the W3C extended log format, which IIS and CloudFront write.

A #Fields directive names the columns, and a later one may change them within a file.
"""

import re
from collections.abc import Hashable, Sequence

import numpy as np

from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, param
from sketchmill.input.detect.vocabulary import LogKind
from sketchmill.input.files.chunks import Chunk, ChunkReader
from sketchmill.input.formats import web_fields as web
from sketchmill.input.formats.delimited import DelimitedLayout
from sketchmill.input.layout import Field, Layout, ParsedChunk, TextSample, raw_fields
from sketchmill.input.values.rewriting import percent_decoded, repeated, with_spaces_for_plus
from sketchmill.input.values.web import address
from sketchmill.regexes import lazy_regex

_DIRECTIVE = lazy_regex(r"#(fields|version|software|date|remark|start-date|end-date):", re.I)
_REASONS = ("its number of values does not match the #Fields line before it",)
_DIRECTIVE_DATE = "#date"
"""This raw name stands for the date of the latest #Date directive."""
_WRITES_SECONDS = lazy_regex(r"netscaler|x-edge-location", re.I)
_WRITES_MILLISECONDS = lazy_regex(r"microsoft|\biis\b|sgos|sc-win32-status|s-sitename", re.I)


@dataclass(kw_only=True)
class W3CLayout(DelimitedLayout):
    """A W3CLayout parses W3C lines, and follows the #Fields and #Date directives among them."""

    date: str = ""
    """This is the current #Date. It is empty if the lines have dates of their own."""
    time_taken_unit: int = web.MILLISECONDS
    has_tabs: bool = False

    def parse(self, chunk: Chunk, raw_names: Sequence[str]) -> ParsedChunk:
        """Find the values of these columns in each of the chunk's lines."""
        self._dates = {-1: self.date}  # Each date holds after the row that is its key.
        parsed = super().parse(chunk, raw_names)
        if _DIRECTIVE_DATE in raw_names:
            latest = np.searchsorted(list(self._dates), np.arange(len(chunk.starts))) - 1
            parsed.spans[_DIRECTIVE_DATE] = repeated(list(self._dates.values()), latest)
        return parsed

    def boundary_state(self, reader: ChunkReader) -> Hashable:
        """Return the current columns and date, on which neighboring splits must agree."""
        return self.columns, self.date

    def _follow(self, comment: str, row: int) -> None:
        self.columns = _columns_of(comment) or self.columns
        if self.date and (date := _date_of(comment)):
            self.date = self._dates[row] = date

    def _undeclared_field(self, name: str) -> Field | None:
        name = name.lower()
        return _common_fields((), self.time_taken_unit, self.has_tabs).get(name, Field.of(name))


def score(sample: TextSample) -> float:
    """Return 1 if the sample begins with a directive and has a #Fields line, and otherwise 0."""
    return float(
        _DIRECTIVE.match(sample.lines[0]) is not None and any(map(_columns_of, sample.lines))
    )


def layout(sample: TextSample) -> Layout:
    """Return the layout for a W3C file, or raise UsageError if the sample has no #Fields line."""
    declared = list(filter(None, map(_columns_of, sample.lines)))
    if not declared:
        raise UsageError(
            f"{sample.name} has no #Fields line near its start, so it is not in the W3C format; "
            f"leave out {param('format')}, or describe its lines with {param('pattern')}"
        )
    names = list(dict.fromkeys(name for columns in declared for name in columns))
    directives = "\n".join(line for line in sample.lines if line[0] == "#")
    padded = _is_padded(sample, len(declared[0]))
    unit, is_guess = _time_taken_unit(sample, declared[0], directives)
    has_tabs = any("\t" in line for line in sample.lines if line[0] != "#")
    common = _common_fields(names, unit, has_tabs)
    fields = {name: field for name, field in common.items() if field.sources[-1] in names}
    notices, date = [], ""
    if is_guess and "time-taken" in names:
        guess = "time-taken was read as milliseconds, as IIS writes it, but its unit is not stated"
        notices.append(("latency", guess))
    if "time" in names and "date" not in names:
        date = next(filter(None, map(_date_of, sample.lines)), "")
    if date:
        fields["time"] = fields["time"]._replace(sources=(_DIRECTIVE_DATE, "time"))
        notices.append(("time", "lines have no date, so each got that of the #Date before it"))
    if "time" in fields and re.search(r"(?im)^#time format: *local", directives):
        fields["time"] = fields["time"]._replace(always_utc=False)
    return W3CLayout(
        format="w3c",
        fields=fields | raw_fields(name for name in names if name not in fields),
        kind=LogKind.REQUESTS,
        has_dynamic_fields=True,
        notices=tuple(notices),
        reasons=_REASONS,
        dash_is_missing=True,
        columns=declared[0],
        padded=padded,
        comment="#",
        date=date,
        time_taken_unit=unit,
        has_tabs=has_tabs,
    )


def _date_of(line: str) -> str:
    return line[6:].strip().partition(" ")[0] if line[:6].lower() == "#date:" else ""


def _is_padded(sample: TextSample, width: int) -> bool:
    """Return whether most lines have one value for each column only if runs of spaces are one."""
    lines = [line for line in sample.lines if line[0] != "#"]
    padded = (line for line in lines if "  " in line and "\t" not in line)
    return 2 * sum(len(re.findall(r'"[^"]*"|\S+', line)) == width for line in padded) > len(lines)


def _columns_of(line: str) -> tuple[str, ...]:
    return tuple(line[8:].lower().split()) if line[:8].lower() == "#fields:" else ()


def _time_taken_unit(
    sample: TextSample, columns: tuple[str, ...], directives: str
) -> tuple[int, bool]:
    """Return the unit of time-taken as a power of ten, and whether it is a guess.

    IIS writes whole milliseconds and NetScaler whole seconds, while CloudFront and Tomcat write
    seconds with a decimal point.
    """
    if _WRITES_SECONDS.search(directives):
        return web.SECONDS, False
    for line in sample.lines:
        values = dict(zip(columns, line.split("\t" if "\t" in line else None), strict=False))
        if line[0] != "#" and re.fullmatch(r"\d+\.\d+", values.get("time-taken", "")):
            return web.SECONDS, False
    return web.MILLISECONDS, not _WRITES_MILLISECONDS.search(directives)


def _common_fields(names: Sequence[str], time_taken_unit: int, has_tabs: bool) -> dict[str, Field]:
    def first(*choices: str) -> str:
        """Return the first choice that the file declares, or else the first of all."""
        return next((choice for choice in choices if choice in names), choices[0])

    has_parts = "cs-uri" not in names or "cs-uri-stem" in names
    time = Field(("date", "time"), always_utc=True)
    if "time" not in names and "time-utc" in names:
        time = Field(("date-utc", "time-utc"), always_utc=True)
    elif "time" not in names and "time-local" in names:
        time = Field(("date-local", "time-local"))
    latency = web.duration("time-taken", time_taken_unit)
    if "timetakenms" in names:
        latency = web.duration("timetakenms", web.MILLISECONDS)
    # CloudFront encodes an agent as it would a URL, and IIS replaces its spaces with plus signs.
    is_cloudfront = any(name.startswith(("x-edge-", "x-host-header")) for name in names)
    decode_agent = percent_decoded if is_cloudfront or has_tabs else with_spaces_for_plus
    return {
        "client": Field.of("c-ip", address),
        "user": Field.of("cs-username"),
        "time": time,
        "method": Field.of("cs-method"),
        "path": Field.of("cs-uri-stem") if has_parts else Field.of("cs-uri", web.path_of),
        "query": Field.of("cs-uri-query") if has_parts else Field.of("cs-uri", web.query_of),
        "protocol": Field.of(first("cs-version", "cs-protocol-version")),
        "status": Field.of(first("sc-status", "c-status")),
        "bytes": web.size(first("sc-bytes", "bytes")),
        "referrer": Field.of(first("cs(referer)", "cs(referrer)")),
        "agent": Field.of("cs(user-agent)", decode_agent),
        "vhost": Field.of(first("cs-host", "x-host-header", "cs(host)"), address),
        "latency": latency,
    }
