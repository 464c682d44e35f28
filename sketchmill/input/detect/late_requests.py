"""This module finds requests that begin only after the first lines of a file.

A server may log many messages before its first request, and the file is an access log all the same.
"""

import re
from collections.abc import Callable

from sketchmill.input.blocks import WHOLE_RECORD
from sketchmill.input.detect.samples import SAMPLE_LINES, parsed_share, sample_of
from sketchmill.input.files.source import Source, Stream
from sketchmill.input.formats import lines
from sketchmill.input.layout import Field, Layout, Sample

REQUEST_WORDS = ("GET", "POST", "PUT", "HEAD", "DELETE", "PATCH", "OPTIONS", "CONNECT")
_REQUEST_WORD = re.compile("|".join(REQUEST_WORDS).encode())
_PROBE_BYTES, _UNSEEKABLE_BYTES = 1 << 16, 2 << 20
_MIN_SHARES = {"error-log": 0.0, "json": 0.5, "logfmt": 0.5, "syslog": 0.5}
_MIN_SHARE = 0.2
"""Requests decide the format if they exceed this share of the lines, or that in _MIN_SHARES."""


def prefer_requests(sample: Sample, first: Layout, choose: Callable[[Sample], Layout]) -> Layout:
    """Return the layout of the requests anywhere in a sample's data if they decide, or `first`."""
    if first.has_requests or first.format == "csv" or not has_request_words(sample.data):
        return first
    texts = list(filter(_REQUEST_WORD.search, sample.data.split(bytes([sample.newline]))))
    texts = [text for text in texts if b', request: "' not in text]  # nginx's errors quote theirs.
    # Other messages may quote requests too, so the last lines are tried apart from the first.
    for tried in (texts[: 20 * SAMPLE_LINES], texts[-SAMPLE_LINES:]):
        data = b"\n".join([*tried, b""])
        if (found := choose(sample_of(sample.name, data, sample.options))).has_requests:
            break
    else:
        return first
    if first.has_dynamic_fields and type(found).parse is type(first).parse:
        # One parser reads both, so no line is lost.
        found.fields = found.fields | {
            name: field for name, field in first.fields.items() if name not in found.fields
        }
        return found
    is_json = sample.lines[0].startswith("{") and data.startswith(b"{")
    if not is_json and parsed_share(found, sample.data) <= _MIN_SHARES.get(
        first.format, _MIN_SHARE
    ):
        return first
    if first.format == lines.NAME:
        found.fields = {**found.fields, "line": Field.of(WHOLE_RECORD)}
    return found


def has_request_words(data: bytes) -> bool:
    """Return whether some text has one of the two methods that nearly every access log has."""
    return b"GET" in data or b"POST" in data


def later_lines(source: Source, sample: Sample) -> bytes:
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
