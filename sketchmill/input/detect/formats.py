"""This module detects a file's format, and the envelopes around it, from a sample of its text.

Each format scores the sample, and the first that fits most lines wins. An envelope is removed if
what is within it reads better than the whole line does. A server may log many messages before its
first request, so a file that does not begin as an access log is also searched for requests.

Small files that look alike share one detection, so `input.likeness` must know whatever this heeds.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from sketches._core.columns.spans import Spans
from sketchmill.errors import UsageError, param
from sketchmill.input.blocks import WHOLE_RECORD
from sketchmill.input.byte_search import NEWLINE, RETURN
from sketchmill.input.detect import applications, time_fields
from sketchmill.input.detect.samples import (
    SAMPLE_LINES,
    parse_text,
    parsed_share,
    sample_of,
    spread_lines,
)
from sketchmill.input.detect.vocabulary import METHODS
from sketchmill.input.envelopes import carriers, containers, json_documents, prefixes
from sketchmill.input.envelopes.base import Envelope
from sketchmill.input.envelopes.json_documents import DocumentEnvelope
from sketchmill.input.envelopes.layout import EnvelopeLayout, qualified, wrap
from sketchmill.input.files.source import Source, Stream
from sketchmill.input.formats import (
    application,
    csv_table,
    json_lines,
    lines,
    syslog,
)
from sketchmill.input.formats.nesting import FilteredLayout
from sketchmill.input.formats.registry import (
    COLUMNAR_FORMATS,
    FORMATS,
    described_layout,
    format_for,
)
from sketchmill.input.layout import Field, Layout, TextSample
from sketchmill.input.options import ReadOptions
from sketchmill.regexes import lazy_regex

_DOCUMENT_BYTES = 1 << 19
_MAJORITY, _MIN_JSON_SCORE = 0.5, 0.1
_UNSUPPORTED_CONTAINERS = (
    (
        rb"PK\x03\x04",
        "an Excel workbook or another office file, or a zip archive that is damaged, compressed "
        "or not named .zip; save it as CSV, or extract or rename it",
    ),
    (
        rb"(?s).{257}ustar",
        "a tar archive; give it an extension such as .tar or .tar.gz, or extract it first",
    ),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook; save it as CSV"),
    (
        rb"\x02\x21\x4c\x18",
        "in LZ4's legacy format; decompress it first, or pipe `lz4 -dc FILE` to standard input and "
        'read "-"',
    ),
)
_CONTROL_CODES = bytes([*range(1, 8), *range(14, 26), *range(28, 31)])
_REQUEST_WORD = re.compile("|".join(METHODS).encode())
_PROBE_BYTES, _UNSEEKABLE_BYTES = 1 << 16, 2 << 20
_MIN_SHARES = {"error-log": 0.0, "json": 0.5, "logfmt": 0.5, "syslog": 0.5}
_MIN_SHARE = 0.2
"""Requests decide the format if they exceed this share of the lines, or that in _MIN_SHARES."""
_MAX_NESTING = 4
_RUNTIME_TIME = re.compile(r"\S+T\S+\.\d{7,9}(Z|[+-]\d\d:\d\d) ")
_TIME_AND_FIELDS = lazy_regex(r"\[?\d{4}-\S+(?: \d\S+)?[ \t]+(?:[{\x1b]|[\w.@/-]+=)")
_BEGINS_WITH_CLIENT = re.compile(r"[^$%]*(\$\{?remote_addr|%[ha])")


class NotRecordsError(UsageError):
    """A file holds something other than records. It is skipped unless the user named it."""


def columnar_format(source: Source, options: ReadOptions) -> str | None:
    """Return "parquet" or "orc" if the options or the magic number say so, and otherwise None."""
    if options.format in COLUMNAR_FORMATS:
        return options.format
    return next(
        (name for name, magic in COLUMNAR_FORMATS.items() if re.match(magic, source.magic)), None
    )


def detect(source: Source, options: ReadOptions) -> Layout | None:
    """Return the layout of a text file, or None if the file has no records.

    NotRecordsError is raised for an archive, a workbook or other content that cannot be read.
    """
    sample = _sample(source, options)
    if not sample.lines and source.head_is_whole_file:
        return None
    layout = _layout_of(source, sample)
    layout.time_field = time_fields.better_time_field(layout, sample)
    return layout


def _layout_of(source: Source, sample: TextSample) -> Layout:
    options = sample.options
    for magic, description in _UNSUPPORTED_CONTAINERS:
        if re.match(magic, source.head):
            raise NotRecordsError(f"{sample.name} is {description}")
    if options.format in (lines.NAME, "csv"):
        layout = _choose_layout(sample, False)
        layout.newline = sample.newline
        return layout
    document = None
    if options.pattern is None:
        document = json_documents.candidate(sample, source.head, source.file.named)
    if document is not None:
        return _recognize(sample._replace(data=source.head[:_DOCUMENT_BYTES]), document)
    layout = _recognize(sample)
    if layout.has_requests or layout.format == "csv" or options.describes_format:
        return layout
    if _has_request_words(later := _later_lines(source, sample)):
        wider = _recognize(sample._replace(data=sample.data + later))
        return wider if wider.has_requests else layout
    return layout


def request_layout(sample: TextSample) -> Layout | None:
    """Return the layout of some lines from within a file if they are requests, or else None."""
    if not sample.lines:
        return None
    layout = _recognize(sample, is_excerpt=True)
    inner = layout.inner if isinstance(layout, EnvelopeLayout) else layout
    return layout if layout.has_requests and inner.has_independent_lines else None


def _choose_layout(sample: TextSample, is_enveloped: bool) -> Layout:
    """Return the layout of lines that have no envelope, or have had it removed."""
    if (described := described_layout(sample)) is not None:
        return described
    if sample.options.format is not None:
        return format_for(sample.options.format).layout(sample)
    first = _log_layout(sample) if is_enveloped else _most_likely_layout(sample)
    return _prefer_requests(sample, first)


def _log_layout(sample: TextSample) -> Layout:
    """Return the most likely layout among those that need no header, or else plain lines."""
    try:
        return _most_likely_layout(sample, may_be_csv=False)
    except NotRecordsError:
        return lines.layout(sample)


def newline_of(head: bytes) -> int:
    """Return the byte that ends lines in a file with this start, which is LF or CR."""
    return RETURN if b"\r" in head[:-1] and b"\n" not in head else NEWLINE


def _sample(source: Source, options: ReadOptions) -> TextSample:
    data = source.head
    newline = newline_of(data)
    if not source.head_is_whole_file and newline in data:
        data = data[: data.rindex(newline) + 1]
    return sample_of(source.file.name, data, options, source.head_start, newline)


def _candidates(sample: TextSample, may_be_csv: bool) -> Iterator[tuple[str, TextSample]]:
    """Yield each format's name with the sample to score it on, in order of preference."""
    logs = [name for name in FORMATS if name not in ("csv", application.NAME, lines.NAME)]
    yield from ((name, sample) for name in logs)
    # A banner or a stack trace, which is indented, may fill the first lines of a log.
    spread = spread_lines(sample)
    if spread and spread != sample.lines:
        yield from ((name, sample._replace(lines=spread)) for name in logs)
    if may_be_csv:
        yield "csv", sample


def _most_likely_layout(sample: TextSample, may_be_csv: bool = True) -> Layout:
    scored = []
    try:
        for name, candidate in _candidates(sample, may_be_csv) if sample.lines else ():
            score = FORMATS[name].score(candidate)
            if score >= _MAJORITY:
                layout = FORMATS[name].layout(candidate)
                if not _is_false_table(sample, layout):
                    return layout
            elif score > 0:
                scored.append((score, name, candidate))
    except UsageError as error:
        raise NotRecordsError(str(error)) from error
    # A web log's lines are unmistakable, so a few among junk are enough.
    for score, name, candidate in sorted(scored, key=lambda each: each[0], reverse=True):
        layout = FORMATS[name].layout(candidate)
        is_json = name == "json" and score >= max(_MIN_JSON_SCORE, applications.score(sample) / 2)
        if layout.has_requests or is_json:
            return layout
    check_text(sample.name, sample.data)
    # Many other formats have a time and a level too, so this one is tried last.
    return applications.layout(sample) if applications.score(sample) else lines.layout(sample)


def _is_false_table(sample: TextSample, layout: Layout) -> bool:
    """Return whether a log was taken for CSV because of the commas or tabs within its lines."""
    if not isinstance(layout, csv_table.CsvLayout) or csv_table.has_csv_extension(sample.name):
        return False
    if sample.options.separator or sample.options.header_line is not None:
        return False
    if b'{"' in layout.column_header:  # This is JSON behind a prefix.
        return True
    header_bytes, separator = layout.header_bytes - sample.offset, layout.dialect.separator
    return applications.is_mistaken_for_table(sample, header_bytes, separator.encode())


def check_text(name: str, data: bytes) -> None:
    """Raise NotRecordsError if the first bytes of a file look like binary data."""
    head = data[:4096]
    if len(head.translate(None, b"\0" + _CONTROL_CODES)) < 0.95 * len(head):
        raise NotRecordsError(
            f"{name} is not text, Parquet or ORC; if it is text, set {param('encoding')}"
        )


def _prefer_requests(sample: TextSample, first: Layout) -> Layout:
    """Return the layout of the requests anywhere in a sample's data if they decide, or `first`."""
    if first.has_requests or first.format == "csv" or not _has_request_words(sample.data):
        return first
    texts = list(filter(_REQUEST_WORD.search, sample.data.split(bytes([sample.newline]))))
    texts = [text for text in texts if b', request: "' not in text]  # nginx's errors quote theirs.
    # Other messages may quote requests too, so the last lines are tried apart from the first.
    for tried in (texts[: 20 * SAMPLE_LINES], texts[-SAMPLE_LINES:]):
        data = b"\n".join([*tried, b""])
        if (found := _log_layout(sample_of(sample.name, data, sample.options))).has_requests:
            break
    else:
        return first
    if first.has_dynamic_fields and type(found).parse is type(first).parse:
        requests = sample_of(sample.name, data, sample.options)
        share = len(texts) / (sample.data.count(sample.newline) + 1)
        if first.format == "json" and not json_lines.is_web_log_at(share, requests):
            return first
        # One parser reads both, so no line is lost.
        found.fields = found.fields | {
            name: field for name, field in first.fields.items() if name not in found.fields
        }
        return found
    is_json = sample.lines[0].startswith("{") and data.startswith(b"{")
    # A server that logs to syslog has notices of its own there, which its definition knows.
    knows_others = first.format == "syslog" and isinstance(found, FilteredLayout) and not found.only
    share = parsed_share(found, sample.data, counts_ignored=not knows_others)
    if not is_json and share <= _MIN_SHARES.get(first.format, _MIN_SHARE):
        return first
    if first.format == lines.NAME:
        found.fields = {**found.fields, "line": Field.of(WHOLE_RECORD)}
    return found


def _has_request_words(data: bytes) -> bool:
    """Return whether some text has one of the two methods that nearly every access log has."""
    return b"GET" in data or b"POST" in data


def _later_lines(source: Source, sample: TextSample) -> bytes:
    """Return some whole lines after the sample: from the middle and the end, if it can seek."""
    if source.head_is_whole_file or not can_reopen(source):
        return b""
    start, size, newline = sample.offset + len(sample.data), source.file.size, sample.newline
    if not source.seekable:
        with source.open() as stream:
            data = _read(stream, _UNSEEKABLE_BYTES)[start:]
        return data[: data.rfind(newline) + 1]
    probes = []
    for position in ((start + size - _PROBE_BYTES) // 2, size - _PROBE_BYTES):
        position = max(position, start - 1, 0)
        with source.open(position) as stream:
            data = _read(stream, _PROBE_BYTES)
        probes.append(data[data.find(newline) + 1 : data.rfind(newline) + 1])
        start = position + data.rfind(newline) + 1
    return b"".join(probes)


def can_reopen(source: Source) -> bool:
    """Return whether a source can be read once more, unlike a stream or a member of an archive."""
    return type(source) is Source and source.file.member is None


def _read(stream: Stream, size: int) -> bytes:
    buffer, filled = memoryview(bytearray(size)), 0
    while filled < size and (count := stream.read_into(buffer[filled:])):
        filled += count
    return bytes(buffer[:filled])


class _Reading(NamedTuple):
    """A _Reading is one way to read a sample: as a layout within some envelopes."""

    layers: tuple[Envelope, ...]
    layout: Layout
    sample: TextSample
    """This is the sample without the envelopes."""
    is_optional: bool = False

    @property
    def share(self) -> float:
        """Return the fraction of the sample's records that the layout can parse."""
        return parsed_share(self.layout, self.sample.data)


def _recognize(
    sample: TextSample, document: DocumentEnvelope | None = None, is_excerpt: bool = False
) -> Layout:
    """Return the layout for a sample, within whatever envelopes it has.

    An excerpt is some lines from within a file, so it has no header and is not searched further.
    """
    found: _Reading | None
    if document is None:
        found = _reading(sample, 0, is_excerpt)
    else:
        records = _contents(document, sample)
        found = _reading(records, 1, is_excerpt) if records.lines else None
        if found is None or found.layout.format == lines.NAME:
            found = _Reading((), json_lines.layout(records), records)
        if not found.layers:
            found.layout.fields = document.common_fields(found.layout) | found.layout.fields
        # Records of several lines cannot be joined across the objects of a document.
        if not wrap(found.layers, found.layout, NEWLINE, False).has_independent_lines:
            found = _Reading((), json_lines.layout(records), records)
        found = found._replace(layers=(document, *found.layers))
    return wrap(found.layers, found.layout, sample.newline, found.is_optional)


def _reading(sample: TextSample, depth: int, is_excerpt: bool) -> _Reading:
    """Return the best reading of a sample that lies within this many envelopes."""
    if not sample.lines or depth == _MAX_NESTING:
        return _without_envelope(sample, depth, is_excerpt)
    is_given = sample.options.describes_format
    layers = [*containers.candidates(sample), *prefixes.candidates(sample)]
    for layer in layers:
        if layer.is_certain and not is_given:
            return _within(layer, sample, depth, is_excerpt)
    bare = _without_envelope(sample, depth, is_excerpt)
    outer = _carrier_for(sample, bare.layout) if is_given else bare.layout
    if outer.format == application.NAME and not is_given and _has_only_own_time(sample):
        layers = [layer for layer in layers if layer.name != prefixes.TIME_PREFIX]
    if not outer.has_requests:
        layers = [*carriers.candidates(sample, outer), *layers]
    for layer in layers:
        try:
            found = _within(layer, sample, depth, is_excerpt)
        except UsageError:  # The format that the user named does not fit the contents.
            continue
        if (_fits_given if is_given else _fits)(found, bare):
            is_extra = layer.is_format and not (is_given or found.layout.has_requests)
            return found._replace(is_optional=found.is_optional or is_extra)
    return bare


def _has_only_own_time(sample: TextSample) -> bool:
    """Return whether the time that begins an application's lines cannot be an envelope."""
    is_prefix = sample.mostly_matches(_RUNTIME_TIME) or sample.mostly_matches(_TIME_AND_FIELDS)
    return not is_prefix and not _has_request_words(sample.data)


def _without_envelope(sample: TextSample, depth: int, is_excerpt: bool) -> _Reading:
    layout = _log_layout(sample) if is_excerpt else _choose_layout(sample, depth > 0)
    layout.newline = sample.newline
    return _Reading((), layout, sample)


def _carrier_for(sample: TextSample, given: Layout) -> Layout:
    """Return the layout whose lines may carry those of the format that the user gave."""
    if syslog.score(sample) >= _MAJORITY:
        return syslog.layout(sample)
    return json_lines.layout(sample) if sample.lines[0].startswith('{"') else given


def _within(layer: Envelope, sample: TextSample, depth: int, is_excerpt: bool) -> _Reading:
    """Return the reading of a sample with this envelope on the outside."""
    found = _reading(_contents(layer, sample), depth + 1, is_excerpt)
    found = found._replace(layers=(layer, *found.layers))
    if layer.writer_name is not None:
        (raw_name,) = qualified(0, Field.of(layer.writer_name)).sources
        layout = wrap(found.layers, found.layout, sample.newline, False)
        error_codes, values = parse_text(layout, sample.data, [raw_name])
        layer.writers = frozenset(_texts(values[raw_name].take(error_codes == 0))) or None
    elif isinstance(layer, carriers.CarrierEnvelope):
        layer.writers = frozenset()
    return found


def _contents(layer: Envelope, sample: TextSample) -> TextSample:
    """Return the sample of what is within an envelope."""
    layout = wrap([layer], lines.layout(sample), sample.newline, False)
    error_codes, values = parse_text(layout, sample.data, ["line"])
    data = b"".join(line + b"\n" for line in _texts(values["line"].take(error_codes == 0)))
    return sample_of(sample.name, data, sample.options)


def _texts(values: Spans) -> list[bytes]:
    return [values.bytes_at(row) for row in range(len(values.starts))]


def _fits(found: _Reading, bare: _Reading) -> bool:
    """Return whether to read a sample within an envelope (`found`) or without it (`bare`).

    Some lines can be read both ways. "2026-03-01T10:00:00Z {...}" is JSON behind the time that
    `docker logs -t` adds, but "2026-03-01T10:00:00Z INFO started" is a header with its own time.
    The envelope wins if it reveals requests, or a format where there was none, or JSON or logfmt.
    It loses if the whole line is already CSV or syslog, or if nothing known is within it.
    """
    layer, inner, outer = found.layers[0], found.layout, bare.layout
    if layer.name == prefixes.TIME_PREFIX and syslog.score(bare.sample) >= _MAJORITY:
        return False  # The time belongs to the syslog header.
    if outer.has_requests:
        # Many formats take a prefix for a client or a host, but some have such a start.
        is_alike = outer.format in (inner.format, "combined") or len(found.layers) > 1
        return inner.has_requests and is_alike and found.share >= bare.share
    if any(each.is_certain for each in found.layers):
        return not layer.is_format
    if inner.format == lines.NAME:
        return False
    if layer.is_format:
        is_carried = inner.has_requests or (
            layer.name == carriers.SYSLOG and len(found.layers) == 1
        )
        return is_carried and found.share >= _MAJORITY
    if inner.has_requests or outer.format == lines.NAME:
        return True
    if outer.format == "csv":
        return False
    if layer.name == prefixes.COLOURS:
        return outer.format != carriers.SYSLOG or len(found.layers) > 1
    if layer.name == prefixes.TIME_PREFIX and not bare.sample.mostly_matches(_RUNTIME_TIME):
        # An application's own time may be followed by JSON, but hardly by another whole header.
        is_structured = inner.has_dynamic_fields and bare.sample.mostly_matches(_TIME_AND_FIELDS)
        return is_structured and found.share >= _MAJORITY
    return found.share >= _MAJORITY


def _fits_given(found: _Reading, bare: _Reading) -> bool:
    """Return whether the format that the user gave is meant for what is within the envelopes."""
    if bare.layout.format == application.NAME and found.layers[0].name == prefixes.TIME_PREFIX:
        # Without its own time, such a log would be one record that begins at any quoted time.
        return bare.sample.mostly_matches(_RUNTIME_TIME) and found.share >= bare.share
    options, share, bare_share = bare.sample.options, found.share, bare.share
    if share != bare_share or not share:
        return share > bare_share
    if found.layers[0].name == prefixes.TIME_PREFIX and syslog.score(bare.sample) >= _MAJORITY:
        return False  # The time belongs to a syslog header, which the format reads itself.
    # A parser may accept a line with its prefix, which then ends up in the first field.
    if options.log_format is not None:
        return _BEGINS_WITH_CLIENT.match(options.log_format) is not None
    return options.pattern is None and not found.layers[0].is_format
