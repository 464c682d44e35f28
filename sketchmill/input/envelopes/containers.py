"""These envelopes are those of container runtimes: Kubernetes' CRI, and Docker's json-file.

    2026-03-01T10:00:00.125000731Z stdout F content
    {"log":"content\\n","stream":"stdout","time":"2026-03-01T10:00:00.125000731Z"}

A runtime cuts a long line into pieces. CRI tags each piece but the last with P, and Docker ends
only the last with a line break. The lines of the other stream may come between the pieces.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from sketches._core.jit.compiled import Bytes, Flags, Integers, inlined, kernel
from sketches._core.jit.intrinsics import byte_at, word_at
from sketchmill.classes import dataclass
from sketchmill.input.byte_search import (
    BACKSLASH,
    CLOSE_BRACE,
    COLON,
    DASH,
    OPEN_BRACE,
    QUOTE,
    SPACE,
    SpanTable,
    find,
    find_quote,
    is_digit,
    put_span,
    skip_blanks,
)
from sketchmill.input.envelopes.base import Contents, Envelope
from sketchmill.input.envelopes.copying import Coding
from sketchmill.input.files.chunks import Chunk
from sketchmill.input.formats import json_lines
from sketchmill.input.layout import (
    Field,
    Layout,
    ParsedChunk,
    TextSample,
    new_span_table,
    raw_fields,
    slots_of,
)

STDERR, PARTIAL = 1, 2
MAX_JOINED_BYTES, MAX_JOINED_LINES = 8 << 20, 50_000
"""The pieces of one line must lie within this many bytes and lines of the file."""
_DOCKER_PIECE_BYTES = 16 << 10
_CRI_LINE = re.compile(r"\d{4}-\d\d-\d\dT\S+ std(out|err) [PF](:\S*)?( |$)")
_DOCKER_LINE = re.compile(r'\{"log": ?".*"stream": ?"std(out|err)"')
_STDOUT, _STDERR, _LOG_KEY, _STREAM_KEY = (
    np.uint64(int.from_bytes(word, "little"))
    for word in (b"stdout", b"stderr", b'"log":', b'"stream"')
)
_SIX_BYTES = np.uint64(2**48 - 1)


class CriEnvelope(Envelope):
    """A CriEnvelope is the time, stream and tag that containerd and CRI-O put before each line."""

    def open(self, chunk: Chunk, raw_names: Sequence[str]) -> Contents:
        """Find each line's content, its tag, and the values of these raw names."""
        table, error_codes = new_span_table(chunk, raw_names)
        starts, tags = chunk.ends.copy(), np.zeros_like(error_codes)
        slots = slots_of(self.fields, raw_names)
        _open_cri(chunk.data, chunk.starts, chunk.ends, slots, table, error_codes, starts, tags)
        own = ParsedChunk.of(chunk, error_codes, raw_names, table)
        return Contents(starts, chunk.ends, own, tags)


@dataclass(kw_only=True)
class DockerEnvelope(Envelope):
    """A DockerEnvelope is the JSON object in which Docker's default driver keeps each line."""

    json: Layout

    def open(self, chunk: Chunk, raw_names: Sequence[str]) -> Contents:
        """Find each line's escaped content, its tag, and the values at these paths."""
        starts, ends = chunk.starts.copy(), chunk.starts.copy()
        error_codes, tags = np.zeros((2, len(starts)), np.uint8)
        _open_docker(chunk.data, chunk.starts, chunk.ends, error_codes, starts, ends, tags)
        # Parsing the whole object costs more than finding its content, and is often not needed.
        spans = self.json.parse(chunk, raw_names).spans if raw_names else {}
        own = ParsedChunk(chunk, error_codes, spans)
        return Contents(starts, ends, own, tags if self.has_partial_lines else None)

    def undeclared_field(self, name: str) -> Field | None:
        """Return the field of a label or variable, which Docker keeps under "attrs"."""
        return Field.of(name) if name.startswith("attrs.") else None


def candidates(sample: TextSample) -> Iterator[Envelope]:
    """Yield the envelope of a container runtime, if most of the sample's lines have one."""
    if sample.mostly_matches(_CRI_LINE):
        fields = raw_fields(["time", "stream"])
        yield CriEnvelope(name="cri", fields=fields, is_certain=True, has_partial_lines=True)
    elif sample.mostly_matches(_DOCKER_LINE):
        json = json_lines.layout(sample)
        yield DockerEnvelope(
            name="docker",
            json=json,
            fields=raw_fields(["log", *json.fields]),
            coding=Coding.JSON_STRING,
            content_name="log",
            is_certain=True,
            is_format=True,
            # Some log shippers keep Docker's keys, but remove the line breaks.
            has_partial_lines=any(
                '\\n",' in line or len(line.encode()) > _DOCKER_PIECE_BYTES for line in sample.lines
            ),
        )


def join_pieces(lines: Chunk, tags: Bytes, is_valid: Flags) -> tuple[Integers, Flags, Flags]:
    """Find which pieces belong together.

    For each line, the results are the row of its first piece, whether every piece so far has been
    joined, and whether it is a first piece whose last one is beyond the limits.
    """
    owners = np.arange(len(tags))
    is_closed, is_unfinished = np.zeros((2, len(tags)), np.bool_)
    firsts = np.full(2, -1)
    _join(lines.starts, lines.ends, tags, is_valid, firsts, owners, is_closed, is_unfinished)
    return owners, is_closed, is_unfinished


@inlined
def _stream_at(data: Bytes, position: int) -> int:
    """Return 0 for "stdout", STDERR for "stderr", and -1 for anything else."""
    word = word_at(data, position) & _SIX_BYTES
    return 0 if word == _STDOUT else STDERR if word == _STDERR else -1


@kernel
def _open_cri(
    data: Bytes, starts: Integers, ends: Integers, slots: Integers, table: SpanTable,
    error_codes: Bytes, contents: Integers, tags: Bytes,
) -> None:  # fmt: skip
    for row in range(len(starts)):
        start, end = starts[row], ends[row]
        time_end = find(data, start, end, SPACE)
        tag = time_end + len(" stdout ")
        stream, letter = _stream_at(data, time_end + 1), byte_at(data, tag)
        if (
            tag >= end
            or stream < 0
            or not (letter == ord("F") or letter == ord("P"))
            or not (is_digit(byte_at(data, start)) and byte_at(data, start + 4) == DASH)
        ):
            error_codes[row] = 1
            continue
        put_span(table, slots[0], row, start, time_end)
        put_span(table, slots[1], row, time_end + 1, tag - 1)
        tags[row] = stream | PARTIAL * (letter == ord("P"))
        contents[row] = min(find(data, tag, end, SPACE) + 1, end)


@inlined
def _ends_line(data: Bytes, start: int, end: int) -> bool:
    """Return whether a JSON string ends in the escape of a line break."""
    position = end - 1
    while position > start and byte_at(data, position - 1) == BACKSLASH:
        position -= 1
    return byte_at(data, end - 1) == ord("n") and (end - position) % 2 == 0


@kernel
def _open_docker(
    data: Bytes, starts: Integers, ends: Integers, error_codes: Bytes,
    content_starts: Integers, content_ends: Integers, tags: Bytes,
) -> None:  # fmt: skip
    for row in range(len(starts)):
        start, end = starts[row], ends[row]
        error_codes[row] = 1
        if end - start < len('{"log":"","stream":"stdout"}'):
            continue
        opened = skip_blanks(data, start + len('{"log":'), end)
        if (
            byte_at(data, start) != OPEN_BRACE
            or word_at(data, start + 1) & _SIX_BYTES != _LOG_KEY
            or byte_at(data, opened) != QUOTE
            or byte_at(data, end - 1) != CLOSE_BRACE
        ):
            continue
        closed = find_quote(data, opened + 1, end)
        key = find(data, closed + 1, end, QUOTE)
        while key < end and word_at(data, key) != _STREAM_KEY:
            key = find(data, key + 1, end, QUOTE)
        colon = key + len('"stream"')
        value = skip_blanks(data, colon + 1, end) + 1
        if value + 6 < end and byte_at(data, colon) == COLON and _stream_at(data, value) >= 0:
            content_starts[row], content_ends[row], error_codes[row] = opened + 1, closed, 0
            tags[row] = _stream_at(data, value) | PARTIAL * (not _ends_line(data, opened, closed))


@kernel
def _join(
    starts: Integers, ends: Integers, tags: Bytes, is_valid: Flags, firsts: Integers,
    owners: Integers, is_closed: Flags, is_unfinished: Flags,
) -> None:  # fmt: skip
    for row in range(len(tags)):
        for stream in range(2):
            first = firsts[stream]
            if first >= 0 and (
                ends[row] - starts[first] > MAX_JOINED_BYTES or row - first > MAX_JOINED_LINES
            ):
                is_unfinished[first], firsts[stream] = True, -1
        if is_valid[row]:
            stream = tags[row] & STDERR
            if firsts[stream] >= 0:
                owners[row] = firsts[stream]
            firsts[stream] = owners[row] if tags[row] & PARTIAL else -1
        is_closed[row] = firsts[0] < 0 and firsts[1] < 0
