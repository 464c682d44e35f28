"""ScanStats count what a scan read, rejected and skipped, and become its counters and warnings.

They are returned with a task's result and merged as sketches are, so a retried task counts once.
"""

import enum
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from sketchmill.classes import dataclass
from sketchmill.errors import NAMES_AS_FLAGS, counted, param
from sketchmill.input.detect.vocabulary import LogKind
from sketchmill.input.values.text import decode

if TYPE_CHECKING:  # Only formats with keys need that module.
    from sketchmill.input.field_gaps import Presence

MAX_SHOWN_REJECTIONS = 5


class Anomaly(enum.IntEnum):
    """An Anomaly is a problem that deserves a warning but does not reject a record."""

    MISSING_FIELD = enum.auto()
    NOT_UTF8 = enum.auto()
    NOT_A_NUMBER = enum.auto()
    NOT_AN_INTEGER = enum.auto()
    NOT_A_TIME = enum.auto()
    NANOSECONDS_DROPPED = enum.auto()
    NOT_A_BOOLEAN = enum.auto()


class Rejection(NamedTuple):
    """A Rejection holds a record that could not be parsed, with its position and the reason."""

    file: str
    position: int
    """This is the byte offset in the decoded file, or the row of a table, counted from 0."""
    line: int | None
    """This is the line number, which is known only in the first split of a text file."""
    reason: str
    text: bytes


class Occurrences(NamedTuple):
    """Occurrences say how often an anomaly was found, and give its first file and value."""

    total: int
    file: str
    example: str


class SplitBoundary(NamedTuple):
    """A SplitBoundary holds the parser's state at both ends of a run of consecutive splits.

    The state at the start is a guess, unless the run begins at the start of the file.
    """

    at_start: Hashable
    at_end: Hashable


@dataclass
class ScanStats:
    """ScanStats describe the records and files that one or more tasks have read."""

    parsed: int = 0
    rejected: int = 0
    filtered: int = 0
    """This counts the parsed records that failed a condition."""
    rejections: list[Rejection] = field(default_factory=list)
    """These are the first few rejected records, which warnings show as examples."""
    ignored: int = 0
    """This counts the lines of another known kind than their file's, which are not records."""
    first_ignored: Rejection | None = None
    parsed_in: Counter[str] = field(default_factory=Counter)
    """If the request asks for it, this and the next two count by the location of each file."""
    rejected_in: Counter[str] = field(default_factory=Counter)
    ignored_in: Counter[str] = field(default_factory=Counter)
    damaged: dict[str, str] = field(default_factory=dict)
    """This maps the name of each file that could not be read to its end to the cause."""
    skipped: dict[str, str] = field(default_factory=dict)
    """This maps the name of each skipped file to a message that says why."""
    anomalies: dict[tuple[Anomaly, str], Occurrences] = field(default_factory=dict)
    """The keys are the kind of anomaly and the field's name, which is empty for NOT_UTF8."""
    values: Counter[str] = field(default_factory=Counter)
    """This counts, for each field, the values that were not missing."""
    tried: Counter[str] = field(default_factory=Counter)
    """This counts, for each field of `derive`, the records on which its expression was tried."""
    matched: Counter[str] = field(default_factory=Counter)
    """This counts those of them in which it found a value."""
    _tried_in_block: set[str] = field(default_factory=set, compare=False)
    presences: "dict[tuple[str, str], Presence]" = field(default_factory=dict)
    """The keys are the names of a field and of a file in which each record has its own keys."""
    notices: dict[str, str] = field(default_factory=dict)
    """This maps each sentence about a guess to the name of the first file that it concerns."""
    optional_notices: dict[str, str] = field(default_factory=dict)
    """These are the notices about optional columns, which matter only if those are shown."""
    boundaries: dict[str, SplitBoundary] = field(default_factory=dict)
    formats: dict[str, dict[str | None, object]] = field(default_factory=dict)
    """For each file's location, this has the fields of each format that begins within it."""
    misaligned: set[str] = field(default_factory=set)
    """In the files at these locations a split guessed its start wrongly.

    They must be read again without splitting.
    """
    own_names: set[str] = field(default_factory=set)
    """Some records had fields of these names, which were derived for other records."""
    client_kinds: set[LogKind] = field(default_factory=set)
    """This says whether the files that were read had clients of requests, of errors, or both."""

    @property
    def records(self) -> int:
        """Return the number of records that were read, whether parsed or rejected."""
        return self.parsed + self.rejected

    def empty_selection_warning(self) -> str | None:
        """Return a warning if the conditions kept no record. It suits only a whole input."""
        if not self.filtered or self.filtered < self.parsed:
            return None
        return (
            f"The filters keep no record of the {self.parsed:,} that were parsed; check "
            f"{param('where')}, {param('from_')} and {param('to')}. Text must match exactly, "
            "in upper and lower case too."
        )

    def excess_of_rejected(self, max_rejected: float, allowance: float = 1) -> float:
        """Return the share of rejected records if it is above a limit times a factor, or else 0."""
        is_above = self.rejected > max_rejected * self.records * allowance
        return self.rejected / self.records if is_above else 0

    def add_anomaly(self, anomaly: Anomaly, field: str, found: Occurrences) -> None:
        """Add occurrences of an anomaly in a field, keeping the earliest example."""
        known = self.anomalies.get((anomaly, field))
        self.anomalies[anomaly, field] = (
            known._replace(total=known.total + found.total) if known else found
        )

    def begin_block(self) -> None:
        """Note that the records which follow have not been counted by `add_matches`."""
        self._tried_in_block.clear()

    def add_matches(self, name: str, matched: int, tried: int) -> None:
        """Count how often a field of `derive` matched, once for all its uses in a block."""
        if name not in self._tried_in_block:
            self._tried_in_block.add(name)
            self.matched[name] += matched
            self.tried[name] += tried

    def add_own_name(self, name: str, file: str) -> None:
        """Record that a file has a field of its own under a name that is otherwise derived."""
        self.own_names.add(name)
        notice = (
            f'records have their own field "{name}", which was used for them, although it is '
            "derived for other records"
        )
        self.notices.setdefault(notice, file)

    def add_presence(self, field: str, file: str, later: "Presence") -> None:
        """Record which of a file's next records have a field."""
        known = self.presences.get((field, file))
        self.presences[field, file] = known.then(later) if known else later

    def add_boundary(self, location: str, boundary: SplitBoundary) -> None:
        """Record a file's next split, and check that it began as the previous one ended.

        Splits must be added in file order, which the merge tree ensures.
        """
        if before := self.boundaries.get(location):
            if before.at_end != boundary.at_start:
                self.misaligned.add(location)
            boundary = SplitBoundary(before.at_start, boundary.at_end)
        self.boundaries[location] = boundary

    def add_format(self, location: str, name: str | None, fields: object) -> None:
        """Record a format that begins within a file, or with None, that some request fitted none.

        Splits must agree on a format's fields. A request that one split could not parse may fit the
        format that another has found.
        """
        known = self.formats.setdefault(location, {})
        if known.setdefault(name, fields) != fields or (None in known and len(known) > 1):
            self.misaligned.add(location)

    def merge(self, later: Self) -> Self:
        """Add the statistics of the tasks that follow these in the input, and return self."""
        self.parsed += later.parsed
        self.rejected += later.rejected
        self.filtered += later.filtered
        self.rejections = (self.rejections + later.rejections)[:MAX_SHOWN_REJECTIONS]
        self.ignored += later.ignored
        self.first_ignored = self.first_ignored or later.first_ignored
        self.parsed_in.update(later.parsed_in)
        self.rejected_in.update(later.rejected_in)
        self.ignored_in.update(later.ignored_in)
        self.damaged = later.damaged | self.damaged
        self.skipped |= later.skipped
        for notice, file in later.notices.items():
            self.notices.setdefault(notice, file)
        for notice, file in later.optional_notices.items():
            self.optional_notices.setdefault(notice, file)
        self.values.update(later.values)
        self.tried.update(later.tried)
        self.matched.update(later.matched)
        self.misaligned |= later.misaligned
        self.own_names |= later.own_names
        self.client_kinds |= later.client_kinds
        for (anomaly, name), found in later.anomalies.items():
            self.add_anomaly(anomaly, name, found)
        for (name, file), presence in later.presences.items():
            self.add_presence(name, file, presence)
        for location, formats in later.formats.items():
            for entry in formats.items():
                self.add_format(location, *entry)
        for location, boundary in later.boundaries.items():
            self.add_boundary(location, boundary)
        return self


_MAX_SHOWN_FILES = 10
_EXPECTED_VALUES = {
    Anomaly.NOT_A_NUMBER: "a number",
    Anomaly.NOT_AN_INTEGER: "a 64-bit integer",
    Anomaly.NOT_A_TIME: "a time",
    Anomaly.NOT_A_BOOLEAN: "true or false",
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
        "derived": {
            name: {"matched": stats.matched[name], "records": tried}
            for name, tried in sorted(stats.tried.items())
        },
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
    if name == "exception":
        return "; it is taken from stack traces within a record's message"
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
