"""A Schema lists the fields of a file, and a Layout adds the parser of a text format.

A parser finds values under raw names, which are the format's own, such as "remote_addr". A Field
derives what the user asks for, such as "client", from one or more of those values.
"""

import dataclasses
import functools
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Integers, frozen
from sketchmill.classes import dataclass
from sketchmill.errors import param
from sketchmill.input.byte_search import NEWLINE, SpanTable
from sketchmill.input.detect.vocabulary import LEVEL_FIELDS, TIME_FIELDS, LogKind
from sketchmill.input.files.chunks import Chunk, ChunkReader, Framer, line_framer
from sketchmill.input.options import ReadOptions

PATTERN_FORMAT, SERVER_FORMAT = "--pattern", "--log-format"
"""The results of `inspect` give these names to the formats that the user describes."""
TABLE_FORMAT = "table"
"""This is the format of a table in memory or in Spark, whose rows come from no file."""
LOGGED_CLIENT = "\0client"
"""A notice about this is shown to a run that reads `client` and names no trusted proxies."""
_FORMAT_PARAMETERS = {PATTERN_FORMAT: "pattern", SERVER_FORMAT: "log_format"}
NOT_A_RECORD = 255
"""This error code marks a header or directive, which counts as neither parsed nor rejected."""
IGNORED = 254
"""This error code marks a line of another known kind, such as a start-up message in an access log.

It is not a record, and is counted in `input.ignored`.
"""


class TextSample(NamedTuple):
    """A TextSample holds the start of a file, from which its format is detected."""

    name: str
    data: bytes
    offset: int
    """This is the position of `data` in the file."""
    lines: list[str]
    """These are the first complete lines that are not blank."""
    newline: int
    options: ReadOptions

    def share_matching(self, pattern: re.Pattern[str]) -> float:
        """Return the fraction of the lines whose start matches the pattern."""
        return sum(map(bool, map(pattern.match, self.lines))) / max(len(self.lines), 1)

    def mostly_matches(self, pattern: re.Pattern[str]) -> bool:
        """Return whether the start of at least half of the lines matches the pattern."""
        # Most patterns match no line, which is certain after half of them.
        first_half = self.lines[: len(self.lines) // 2 + 1]
        return any(map(pattern.match, first_half)) and self.share_matching(pattern) >= 0.5


class Derivation(NamedTuple):
    """A Derivation computes a field from other fields. `readers.derived` makes and runs it."""

    function: str
    argument: str
    inputs: "tuple[tuple[str, Field], ...]"
    own: "Field | None"
    """If some records may have a field of the same name, this is that field, which wins."""
    is_costly: bool
    optional_inputs: int = 0
    """The field has values also without this many of the last inputs."""

    @property
    def required_inputs(self) -> "tuple[tuple[str, Field], ...]":
        """Return the inputs without which the field has no values."""
        return self.inputs[: len(self.inputs) - self.optional_inputs]


class Field(NamedTuple):
    """A Field describes how to derive a field from the raw values that a parser finds."""

    sources: tuple[str, ...]
    """These name the raw values. Several are summed as numbers, or joined as a date and a time."""
    transforms: tuple[Callable[[Spans], Spans], ...] = ()
    """These functions narrow each raw value in turn, for example from a URL to its path."""
    power: int | None = None
    """This is the power of ten that converts a duration to seconds, or a size to bytes."""
    dash_is_zero: bool = False
    negative_is_missing: bool = False
    time_format: str | None = None
    always_utc: bool = False
    """If this is true, a time without an offset is in UTC, whichever zone the user gave."""
    time_error: str | None = None
    """If this is set, it says why the field cannot be read as a time without a time format."""
    is_incidental: bool = False
    """This marks a field of requests in records that are not requests, as an error log's client."""
    derivation: Derivation | None = None
    """If this is set, it gives the values, and `sources` has the raw names of all its inputs."""

    @property
    def is_costly(self) -> bool:
        """Return whether the values take long to compute, so that other filters should go first."""
        return self.derivation is not None and self.derivation.is_costly

    @classmethod
    def of(cls, raw_name: str, *transforms: Callable[[Spans], Spans]) -> "Field":
        """Return the field that has one raw value, with the transforms applied to it."""
        return cls((raw_name,), transforms)


class ParsedChunk(NamedTuple):
    """A ParsedChunk holds the raw values that a parser found in a chunk, keyed by raw name."""

    chunk: Chunk
    error_codes: Bytes
    """A row's code is 0 if valid, NOT_A_RECORD, IGNORED, or 1 plus an index into `reasons`."""
    spans: dict[str, Spans]
    repaired: int = 0
    """This counts the records that the parser itself had to decode as Windows-1252."""
    notices: tuple[str, ...] = ()
    """These warn of something in the chunk's records. Each sentence continues "In FILE, "."""
    owners: Integers | None = None
    """If a record may have several rows, each row has that record's first row here, or else -1."""
    contents: Spans | None = None
    """If the records have envelopes, these are the records without them."""

    @property
    def content_spans(self) -> Spans:
        """Return the records as the format's parser saw them."""
        chunk = self.chunk
        return self.contents or Spans(frozen(chunk.data), chunk.starts, chunk.ends)

    @classmethod
    def of(
        cls, chunk: Chunk, error_codes: Bytes, raw_names: Sequence[str], table: SpanTable
    ) -> "ParsedChunk":
        """Wrap the span table and the error codes that a parser's kernel has filled."""
        data = frozen(chunk.data)
        return cls(
            chunk, error_codes, {name: Spans(data, *table[n]) for n, name in enumerate(raw_names)}
        )


@dataclass(kw_only=True)
class Schema:
    """A Schema describes the format and the fields of one file."""

    format: str
    fields: dict[str, Field]
    envelopes: tuple[str, ...] = ()
    """These name the envelopes around the format, from the outside in."""
    kind: LogKind = LogKind.OTHER
    has_dynamic_fields: bool = False
    """If this is true, records may have fields that do not appear at the start of the file."""
    unlisted_fields: Mapping[str, Field] = dataclasses.field(default_factory=dict)
    """These fields can be asked for, although the start of the file does not show them."""
    nested_fields: frozenset[str] = frozenset()
    """These fields are a table's lists and maps, which have no single value."""
    time_field: str | None = None
    """If this is set, the first records show that this field has the time, whatever its name."""
    containers: frozenset[str] = frozenset()
    """These columns are maps or VARIANTs, in which any key can be asked for as NAME.KEY."""
    dash_is_missing: bool = False
    has_localized_numbers: bool = False
    """If this is true, numbers may have a decimal comma or thousands separators."""
    notices: tuple[tuple[str, str], ...] = ()
    """Each pair is a field and a sentence that says what was guessed about it.

    The sentence continues "In FILE, ". A run that reads the field shows it as a warning, and every
    run does if the field is "".
    """

    @property
    def format_label(self) -> str:
        """Return the format's name for a message, or the parameter that describes the format."""
        parameter = _FORMAT_PARAMETERS.get(self.format)
        return param(parameter) if parameter else self.format

    @property
    def has_requests(self) -> bool:
        """Return whether the file is an access log."""
        return self.kind is LogKind.REQUESTS

    @property
    def has_request_clients(self) -> bool:
        """Return whether the file has a `client`, other than the one in an error log's messages."""
        is_other = self.kind is LogKind.OTHER
        return self.has_requests or (is_other and self.has_sampled_field("client"))

    @property
    def level_field(self) -> str | None:
        """Return the name of the field with the records' levels, if this is a log of messages."""
        names = (find_name(name, self.fields) for name in LEVEL_FIELDS)
        return next(filter(None, names), None) if self.format in ("json", "logfmt") else None

    @property
    def can_start_at_any_line(self) -> bool:
        """Return whether a reader that starts at any line finds the next record without a guess."""
        return True

    @property
    def header_bytes(self) -> int:
        """Return the number of bytes before the first record."""
        return 0

    @property
    def column_header(self) -> bytes:
        """Return the line that names the columns, if the file is CSV and has one."""
        return b""

    @property
    def has_quoted_lines(self) -> bool:
        """Return whether a line break between quotes belongs to a value, as it does in CSV."""
        return False

    def decimal_hint(self, ambiguous: str) -> str | None:
        """Return the likely decimal mark of a column whose values are all ambiguous, or None.

        `ambiguous` is one of those values, such as "1,234".
        """
        return None

    def field(self, name: str) -> Field | None:
        """Return the field that `find_name` matches, or None if no record can have it."""
        found = find_name(name, self.fields)
        return self.fields[found] if found is not None else self._undeclared_field(name)

    def has_sampled_field(self, name: str) -> bool:
        """Return whether the field appears at the start of the file."""
        return find_name(name, self.fields) is not None

    def default_time_field(self) -> str | None:
        """Return the name of the field that most likely holds a record's time, or None."""
        if self.time_field:
            return self.time_field
        for wanted in TIME_FIELDS:
            if found := find_name(wanted, self.fields):
                return found
        # Durations have such names too (request_time), so a candidate is accepted only if it is the
        # only one.
        return likely[0] if len(likely := self.time_candidates()) == 1 else None

    def time_candidates(self) -> list[str]:
        """Return the fields whose names suggest a time, best first."""
        usual = filter(None, (find_name(each, self.fields) for each in TIME_FIELDS))
        likely = (name for name in self.fields if re.search(r"(?i)(date|time|stamp|_at)$", name))
        return list(dict.fromkeys([*usual, *likely]))

    def container_of(self, name: str) -> tuple[str, str] | None:
        """Split a name into one of the `containers` and a key, or return None."""
        outer = max((x for x in self.containers if name.startswith(f"{x}.")), key=len, default="")
        return (outer, name[len(outer) + 1 :]) if outer and name not in self.fields else None

    def _undeclared_field(self, name: str) -> Field | None:
        if (found := find_name(name, self.unlisted_fields)) is not None:
            return self.unlisted_fields[found]
        return Field.of(name) if self.has_dynamic_fields or self.container_of(name) else None


@dataclass(kw_only=True)
class Layout(Schema, ABC):
    """A Layout is a text format as one file uses it, with a parser for its records.

    A layout may change its state as it parses, so each split is read with a copy of its own.
    """

    reasons: Sequence[str] = ()
    """These explain why a record is rejected. The error code n selects reasons[n - 1]."""
    newline: int = NEWLINE
    has_timeless_records: bool = False
    """If this is true, some of the first records lack the time that others have."""

    @abstractmethod
    def parse(self, chunk: Chunk, raw_names: Sequence[str]) -> ParsedChunk:
        """Find the values of these raw names in each of the chunk's records."""

    def framer(self) -> Framer:
        """Return the function that finds where records begin and end. By default they are lines."""
        return line_framer(self.newline)

    def verbatim_framer(self) -> Framer | None:
        """Return a Framer that leaves out no byte but line ends, or None if records are lines."""
        return None

    def seek_first_record(self, reader: ChunkReader) -> None:
        """Advance the reader, which is at the start of a line, to the start of a record."""
        return

    def notices_on_resuming(self, read: Callable[[int], bytes]) -> tuple[str, ...]:
        """Return the notices about what is skipped where a store resumes a file that has grown.

        `read` returns up to a given number of the new bytes.
        """
        return ()

    def boundary_state(self, reader: ChunkReader) -> Hashable:
        """Return the parser's state at the reader's position, or None if lines are independent.

        A split that begins in the middle of a file has to guess this state. When ScanStats are
        merged, the guess is compared with the state in which the previous split ended. A layout
        that has such a state must override `has_independent_lines` too.
        """
        return None

    @property
    def has_independent_lines(self) -> bool:
        """Return whether each line is a record that can be parsed without the lines before it."""
        return True

    @property
    def can_start_at_any_line(self) -> bool:
        return self.has_independent_lines

    @property
    def is_splittable(self) -> bool:
        """Return whether records can be found without reading the file from its start."""
        return True

    @property
    def lookback_bytes(self) -> int:
        """Return how far before a split the framer must begin, to find the split's first record."""
        return 0


@dataclass(kw_only=True)
class MultilineLayout(Layout):
    """A MultilineLayout joins a line with a header and the lines after it that have none."""

    first_record: int = 0
    """This is the position of the file's first header. The lines before it are ignored."""
    _is_within_record: bool = False

    @property
    def has_independent_lines(self) -> bool:
        """Return False, because a line may continue the record before it."""
        return False

    @property
    def can_start_at_any_line(self) -> bool:
        """Return True, because the lines before the next header are skipped."""
        return True

    def seek_first_record(self, reader: ChunkReader) -> None:
        """Make the framer skip the rest of a record that began before the reader's position.

        The framer does the skipping because it stops at the end of the split.
        """
        self._is_within_record = reader.position > self.first_record


def new_span_table(chunk: Chunk, raw_names: Sequence[str]) -> tuple[SpanTable, Bytes]:
    """Return a parser's empty output: a table of missing spans, and error codes of zero."""
    count = len(chunk.starts)
    return np.zeros((len(raw_names), 2, count), np.int64), np.zeros(count, np.uint8)


def slots_of(names: Iterable[str], raw_names: Sequence[str]) -> Integers:
    """Return the index in `raw_names` of each of `names`, or -1 for one that is not wanted."""
    return np.array(
        [raw_names.index(name) if name in raw_names else -1 for name in names], np.int64
    )


def pack_strings(words: Sequence[bytes]) -> tuple[Bytes, Integers]:
    """Return the concatenated words and their offsets, in a form that a kernel can take."""
    offsets = np.cumsum([0, *map(len, words)], dtype=np.int64)
    return np.frombuffer(b"".join(words) + b"\0", np.uint8), offsets


def raw_fields(names: Iterable[str]) -> dict[str, Field]:
    """Return, for each raw name that is not empty, a field that has its unchanged value."""
    return {name: Field.of(name) for name in names if name}


def find_name(wanted: str, names: Mapping[str, object]) -> str | None:
    """Return the name that matches `wanted`, or None if there is none or it is ambiguous.

    An exact match is preferred. Otherwise case is ignored, and then spaces and punctuation too.
    """
    if wanted in names:
        return wanted
    for simplify in (str.casefold, _simplified):
        alike = [name for name in names if simplify(name) == simplify(wanted) != ""]
        if len(alike) == 1:
            return alike[0]
    return None


@functools.lru_cache(4096)
def _simplified(name: str) -> str:
    return re.sub(r"[\s_@-]", "", name.casefold())
