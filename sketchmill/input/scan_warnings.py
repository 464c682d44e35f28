"""This module presents a scan's statistics to the user, as counters and as warnings."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from sketchmill.errors import NAMES_AS_FLAGS, counted, param
from sketchmill.input.scan_stats import Anomaly, Rejection, ScanStats
from sketchmill.input.values.text import decode

_MAX_SHOWN_FILES = 10
_EXPECTED_VALUES = {
    Anomaly.NOT_A_NUMBER: "a number",
    Anomaly.NOT_AN_INTEGER: "a 64-bit integer",
    Anomaly.NOT_A_TIME: "a time",
}


def input_counters(stats: ScanStats, files: int, size: int) -> dict[str, Any]:
    """Return the `input` section of a result, for a scan of `files` files and `size` bytes."""
    counters = {
        "files": files,
        "bytes": size,
        "records": stats.records,
        "parsed": stats.parsed,
        "rejected": stats.rejected,
        "damaged": sorted(stats.damaged),
    }
    not_numbers = {
        name: found.total
        for (anomaly, name), found in stats.anomalies.items()
        if anomaly is Anomaly.NOT_A_NUMBER
    }
    unusual = {
        "ignored": stats.ignored,
        "skipped": sorted(stats.skipped),
        "not_numbers": not_numbers,
    }
    return counters | {name: value for name, value in unusual.items() if value}


def warnings_of(stats: ScanStats) -> Iterator[str]:
    """Yield warnings about whatever a scan skipped, rejected, left out or had to guess."""
    damaged = {
        name: f"Damaged: {name}: {cause}. Its readable part is counted; restore it and run again."
        for name, cause in stats.damaged.items()
    }
    yield from _first_few(damaged, "damaged")
    yield from _first_few(
        {name: f"Skipped: {why}." for name, why in stats.skipped.items()}, "skipped"
    )
    for rejection in stats.rejections:
        yield f"Rejected: {_location(rejection)}: {rejection.reason}: {decode(rejection.text)}"
    if more := stats.rejected - len(stats.rejections):
        yield f"Rejected: {more:,} more; set {param('rejects')} to a path to save them all."
    if first := stats.first_ignored:
        yield (
            f"Ignored: {counted(stats.ignored, 'line')} of another kind than the records. "
            f"The first is in {_location(first)}: {decode(first.text)}"
        )
    for (anomaly, name), found in sorted(stats.anomalies.items()):
        if expected := _EXPECTED_VALUES.get(anomaly):
            yield (
                f'Not {expected}, and left out: {counted(found.total, "value")} of "{name}". '
                f'The first is "{found.example}" in {found.file}.'
            )
        elif anomaly is Anomaly.NANOSECONDS_DROPPED:
            yield f'Values of "{name}" in {found.file} lose their digits below a microsecond.'
        elif anomaly is Anomaly.NOT_UTF8:
            yield (
                f"Not UTF-8, and read as Windows-1252 (Latin-1): {counted(found.total, 'value')}. "
                f"The first is in {found.file}; set {param('encoding')} if it has another encoding."
            )
        elif anomaly is Anomaly.MISSING_FIELD:
            files = counted(found.total, "file")
            yield f'The field "{name}" is missing from {files}. The first is {found.file}.'
    yield from (f"In {file}, {notice}." for notice, file in sorted(stats.notices.items()))
    if len(stats.client_kinds) > 1:  # A job repeats such a pass, but `read` cannot.
        yield (
            "The clients of an error log are among those of requests; "
            f"leave that file out with {param('exclude')}."
        )
    if stats.presences:
        from sketchmill.input.field_gaps import gap_warnings

        yield from gap_warnings(stats.presences)
    for name, count in sorted(stats.values.items()):
        if name and not count:
            yield f'No record has a value for "{name}"{_missing_field_hint(name)}.'


def _location(rejection: Rejection) -> str:
    where = f"line {rejection.line}" if rejection.line else f"byte {rejection.position}"
    return f"{rejection.file}, {where}"


def _missing_field_hint(name: str) -> str:
    if name == "country":
        return f"; a private address has none, and behind a proxy {param('trusted_proxy')} helps"
    if name != "latency":
        return ""
    return (
        "; a line in the combined format has one only if it ends in a decimal number of seconds. "
        f"For any other position or unit, paste the server's format into {param('log_format')}"
    )


def _first_few(messages: Mapping[str, str], outcome: str) -> Iterable[str]:
    shown = [messages[name] for name in sorted(messages)[:_MAX_SHOWN_FILES]]
    more = len(messages) - len(shown)
    if not more:
        return shown
    full_list = param("json") if NAMES_AS_FLAGS.get() else "the result's `input`"
    return [*shown, f"{counted(more, 'more file')} {outcome}; {full_list} lists them."]
