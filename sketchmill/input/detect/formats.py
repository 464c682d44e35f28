"""This module detects a file's format from its first bytes and lines."""

import dataclasses
import re
from collections.abc import Iterator

from sketchmill.errors import UsageError, param, suggestion
from sketchmill.input.byte_search import NEWLINE, RETURN
from sketchmill.input.detect.envelopes import recognize
from sketchmill.input.detect.late_requests import has_request_words, later_lines, prefer_requests
from sketchmill.input.detect.samples import SAMPLE_LINES, first_lines, sample_of
from sketchmill.input.envelopes import json_documents
from sketchmill.input.envelopes.layout import EnvelopeLayout
from sketchmill.input.files.source import Source, check_encoding
from sketchmill.input.formats import (
    ALIASES,
    FORMATS,
    application,
    format_for,
    is_definition,
    lines,
    pattern,
    server_formats,
)
from sketchmill.input.formats.csv_dialect import check_separator
from sketchmill.input.layout import Layout, Sample
from sketchmill.input.options import ReadOptions
from sketchmill.input.values.formatted_times import compile_time_format
from sketchmill.input.values.zones import parse_zone

COLUMNAR_FORMATS = {
    "parquet": rb"PAR1[\x15\x26\x19\x00]",
    "orc": rb"ORC(?s:[\x00-\x1f]|..[\x00-\x08])",
}
"""Each columnar format has a regular expression that matches its magic number."""
_DOCUMENT_BYTES = 1 << 19
_MAJORITY_SCORE, _MIN_JSON_SCORE = 0.5, 0.1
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


class NotRecordsError(UsageError):
    """A file holds something other than records. It is skipped unless the user named it."""


def validate_options(options: ReadOptions) -> ReadOptions:
    """Validate the options, and return them with aliases replaced by their canonical names."""
    given = [options.format, options.log_format, options.pattern]
    if sum(option is not None for option in given) > 1:
        raise UsageError(
            f"{param('format')}, {param('log_format')} and {param('pattern')} each specify the "
            "format; give only one of them"
        )
    is_name = options.format is not None and not is_definition(options.format)
    name = options.format.lower() if options.format and is_name else options.format
    known = [*FORMATS, *COLUMNAR_FORMATS, *ALIASES]
    if name is not None and is_name and name not in known:
        raise UsageError(
            f'{param("format")}: there is no format "{name}"; {suggestion(name, known)}'
        )
    if options.decimal not in (None, ".", ","):
        raise UsageError(f'{param("decimal")} is "{options.decimal}"; give "." or ","')
    separator = options.separator or ("\t" if name == "tsv" else None)
    options = dataclasses.replace(
        options,
        format=name and ALIASES.get(name, name),
        encoding=options.encoding and check_encoding(options.encoding),
        separator=separator and check_separator(separator),
    )
    parse_zone(options.timezone)
    if options.time_format is not None:
        compile_time_format(options.time_format)
    _described_layout(Sample("", b"", 0, [], NEWLINE, options))
    return options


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
        return recognize(
            sample._replace(data=source.head[:_DOCUMENT_BYTES]), _choose_layout, document
        )
    layout = recognize(sample, _choose_layout)
    if layout.has_requests or layout.format == "csv" or options.describes_format:
        return layout
    if has_request_words(later := later_lines(source, sample)):
        wider = recognize(sample._replace(data=sample.data + later), _choose_layout)
        return wider if wider.has_requests else layout
    return layout


def request_layout(sample: Sample) -> Layout | None:
    """Return the layout of some lines from within a file if they are requests, or else None."""
    if not sample.lines:
        return None
    layout = recognize(sample, lambda inner, _: _log_layout(inner))
    inner = layout.inner if isinstance(layout, EnvelopeLayout) else layout
    return layout if layout.has_requests and inner.has_independent_lines else None


def _choose_layout(sample: Sample, is_enveloped: bool) -> Layout:
    """Return the layout of lines that have no envelope, or have had it removed."""
    if (described := _described_layout(sample)) is not None:
        return described
    if sample.options.format is not None:
        return format_for(sample.options.format).layout(sample)
    first = _log_layout(sample) if is_enveloped else _most_likely_layout(sample)
    return prefer_requests(sample, first, _log_layout)


def _log_layout(sample: Sample) -> Layout:
    """Return the most likely layout among those that need no header, or else plain lines."""
    try:
        return _most_likely_layout(sample, may_be_csv=False)
    except NotRecordsError:
        return lines.layout(sample)


def newline_of(head: bytes) -> int:
    """Return the byte that ends lines in a file with this start, which is LF or CR."""
    return RETURN if b"\r" in head[:-1] and b"\n" not in head else NEWLINE


def _described_layout(sample: Sample) -> Layout | None:
    """Return the layout that the user's `pattern` or `log_format` describes, if one was given."""
    if sample.options.pattern is not None:
        return pattern.layout(sample)
    return server_formats.layout(sample) if sample.options.log_format is not None else None


def _sample(source: Source, options: ReadOptions) -> Sample:
    data = source.head
    newline = newline_of(data)
    if not source.head_is_whole_file and newline in data:
        data = data[: data.rindex(newline) + 1]
    return sample_of(source.file.name, data, options, source.head_start, newline)


def _candidates(sample: Sample, may_be_csv: bool) -> Iterator[tuple[str, Sample]]:
    """Yield each format's name with the sample to score it on, in order of preference."""
    logs = [name for name in FORMATS if name not in ("csv", application.NAME, lines.NAME)]
    yield from ((name, sample) for name in logs)
    # A banner or a stack trace, which is indented, may fill the first lines of a log.
    unindented = [
        line for line in first_lines(sample.data, sample.newline) if not line[0].isspace()
    ]
    spread = unindented[:: len(unindented) // SAMPLE_LINES + 1]
    if spread and spread != sample.lines:
        yield from ((name, sample._replace(lines=spread)) for name in logs)
    if may_be_csv:
        yield "csv", sample


def _most_likely_layout(sample: Sample, may_be_csv: bool = True) -> Layout:
    scored = []
    try:
        for name, candidate in _candidates(sample, may_be_csv) if sample.lines else ():
            score = FORMATS[name].score(candidate)
            if score >= _MAJORITY_SCORE:
                return FORMATS[name].layout(candidate)
            if score > 0:
                scored.append((score, name, candidate))
    except UsageError as error:
        raise NotRecordsError(str(error)) from error
    # A web log's lines are unmistakable, so a few among junk are enough.
    for score, name, candidate in sorted(scored, key=lambda each: each[0], reverse=True):
        layout = FORMATS[name].layout(candidate)
        is_json = name == "json" and score >= max(_MIN_JSON_SCORE, application.score(sample) / 2)
        if layout.has_requests or is_json:
            return layout
    check_text(sample.name, sample.data)
    # Many other formats have a time and a level too, so this one is tried last.
    return application.layout(sample) if application.score(sample) else lines.layout(sample)


def check_text(name: str, data: bytes) -> None:
    """Raise NotRecordsError if the first bytes of a file look like binary data."""
    head = data[:4096]
    if len(head.translate(None, b"\0" + _CONTROL_CODES)) < 0.95 * len(head):
        raise NotRecordsError(
            f"{name} is not text, Parquet or ORC; if it is text, set {param('encoding')}"
        )
