"""This envelope finds the records of JSON that is not one object a line, in bounded memory.

The records are the objects of an array, objects that follow each other in any layout, or the
objects under one key of each batch, as in {"Records": [{...}, {...}]}.
"""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sketches._core.jit.compiled import Bytes, Flags, Integers, frozen
from sketchmill.input.byte_search import NEWLINE, OPEN_BRACKET, RETURN, SPACE
from sketchmill.input.envelopes.base import Contents, Envelope
from sketchmill.input.envelopes.copying import Coding
from sketchmill.input.envelopes.json_framing import JsonFramer
from sketchmill.input.files.chunks import PADDING, Chunk, Framer
from sketchmill.input.formats import json_lines
from sketchmill.input.layout import NOT_A_RECORD, Field, Layout, ParsedChunk, Sample
from sketchmill.input.values.spans import Spans
from sketchmill.input.values.text import decode

_SEARCHED_BYTES = 1 << 20
_OTLP_KEY = "logRecords"
_ARRAY = re.compile(r'\[\s*(\{\s*["}]|\]\s*$)')
_STRING = r'"(?:[^"\\]|\\.)*+"'
# This matches an object up to its first member that is not a scalar, if that is a list of objects.
_BATCH = re.compile(
    rf'\{{((?:\s*{_STRING}\s*:\s*(?:{_STRING}|[\w.+-]++|\[[^\[\]{{}}]+\])\s*,)*+)\s*"([\w@$-]+)"'
    r"\s*:\s*\[\s*[{\]]"
)
_OTLP = re.compile(r'\{\s*"resourceLogs"\s*:\s*\[')
_BATCH_KEYS = {
    "Records": set(),
    "records": set(),
    "events": {"searchedLogStreams", "nextToken", "nextForwardToken", "nextBackwardToken"},
    "logEvents": {"messageType", "owner", "logGroup", "logStream", "subscriptionFilters",
                  "policyLevel"},
}  # fmt: skip
"""These are the keys of CloudTrail's, Azure's and CloudWatch's batches, with those beside them."""
_OTLP_FIELDS = {
    "time": ("timeUnixNano", "observedTimeUnixNano"),
    "level": ("severityText",),
    "message": ("body.stringValue",),
}


@dataclass(kw_only=True)
class DocumentEnvelope(Envelope):
    """A DocumentEnvelope is the JSON around the records. It has the fields that precede a batch."""

    file_name: str
    key: str = ""
    """The records are in the array under this key. If it is empty, there are no batches."""
    is_guess: bool = False
    """This is true if the key is not that of a known service."""
    header_layout: Layout | None = None
    _header: bytes = b"{ }"

    def framer(self) -> Framer:
        """Return a Framer for the records, and for the text that precedes each batch."""
        return JsonFramer(self.file_name, self.key, 3 if self.key == _OTLP_KEY else 1)

    def open(self, chunk: Chunk, raw_names: Sequence[str]) -> Contents:
        """Return the records as they are, with the values in the header of each one's batch."""
        is_header = chunk.data[chunk.ends - 1] == OPEN_BRACKET
        error_codes = is_header * np.uint8(NOT_A_RECORD)
        spans = self._header_values(chunk, is_header, raw_names) if raw_names else {}
        return Contents(chunk.starts, chunk.ends, ParsedChunk(chunk, error_codes, spans))

    def common_fields(self, inner: Layout) -> dict[str, Field]:
        """Return the time, level and message of OpenTelemetry's records, or else nothing."""
        return {
            name: Field.of(next((path for path in paths if path in inner.fields), paths[0]))
            for name, paths in (_OTLP_FIELDS if self.key == _OTLP_KEY else {}).items()
        }

    def _header_values(
        self, chunk: Chunk, is_header: Flags, raw_names: Sequence[str]
    ) -> dict[str, Spans]:
        assert self.header_layout is not None
        headers = Spans(frozen(chunk.data), chunk.starts[is_header], chunk.ends[is_header] + 1)
        text, offsets = headers.gathered()
        # The last header of the previous chunk still applies to the first records.
        bounds: Integers = np.concatenate([[0], offsets + len(self._header)])
        size = int(bounds[-1])
        data: Bytes = np.zeros(2 * (size + PADDING), np.uint8)
        data[: bounds[1]] = np.frombuffer(self._header, np.uint8)
        data[bounds[1] : size] = text[: offsets[-1]]
        data[(data == NEWLINE) | (data == RETURN)] = SPACE
        # A header ends in "key":[ and becomes an object that ends in "key":0}.
        data[bounds[2:] - 2], data[bounds[2:] - 1] = b"0}"
        self._header = data[bounds[-2] : size].tobytes()
        objects = Chunk(data, bounds[:-1].copy(), bounds[1:].copy(), size + PADDING, 0, None)
        rows = np.cumsum(is_header)
        found = self.header_layout.parse(objects, raw_names).spans
        return {name: spans.take(rows) for name, spans in found.items()}


def candidate(sample: Sample, head: bytes, is_named: bool) -> DocumentEnvelope | None:
    """Return the envelope of a file that begins with `head`, or None unless it is a JSON document.

    A lone object without records, such as a configuration, counts only if the user named the file.
    """
    if not sample.lines or not sample.lines[0].lstrip().startswith(("{", "[")):
        return None
    text = decode(head[:_SEARCHED_BYTES].removeprefix(b"\xef\xbb\xbf")).lstrip()
    envelope = DocumentEnvelope(
        name="json-document", file_name=sample.name, coding=Coding.FLATTENED, is_format=True
    )
    if _ARRAY.match(text):
        # A file of JSON Lines may have lost the start of its first line.
        is_cut_line = sample.lines[0].endswith("}") and "".join(sample.lines[1:2]).startswith("{")
        return None if is_cut_line else envelope
    if _OTLP.match(text):
        envelope.key = _OTLP_KEY
        return envelope
    first, rest = _first_object(text)
    is_indented = sample.lines[0].strip() == "{" and text[1:].lstrip().startswith('"')
    is_alone = not rest.strip()
    if (batch := _BATCH.match(text)) is not None:
        header = "{" + batch[1].rstrip().removesuffix(",") + "}"
        others = set(first or _first_object(header)[0] or ()) - {batch[2]}
        is_known = batch[2] in _BATCH_KEYS and others <= _BATCH_KEYS[batch[2]]
        is_unbroken = first is None and len(head) > _SEARCHED_BYTES and "\n" not in text
        if is_known or is_unbroken or (is_alone and is_indented and (is_named or not others)):
            envelope.key, envelope.is_guess = batch[2], not is_known
            envelope.header_layout = json_lines.layout(sample._replace(lines=[header]))
            envelope.fields = envelope.header_layout.fields
            return envelope
    if is_indented:
        return envelope if is_named or not is_alone else None
    if first is None and "\n" not in text.rstrip() and '}{"' in text:
        return envelope  # The objects are all on one line, and the first is malformed.
    return envelope if first is not None and re.match(r"[ \t,]*\{", rest) else None


def _first_object(text: str) -> tuple[dict[str, object] | None, str]:
    """Return the object at the start of the text and what follows it, or None and nothing."""
    try:
        value, end = json.JSONDecoder(strict=False).raw_decode(text)
    except (ValueError, RecursionError):
        return None, ""
    return (value, text[end:]) if isinstance(value, dict) else (None, "")
