"""This envelope finds the records of JSON that is not one object a line, in bounded memory.

The records are the objects of an array, objects that follow each other in any layout, or the
objects under one key of each batch, as in {"Records": [{...}, {...}]}.
"""

import json
import re
from collections.abc import Sequence

import numpy as np

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Flags, Integers, frozen, inlined, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError
from sketchmill.input.byte_search import (
    CLOSE_BRACE,
    CLOSE_BRACKET,
    COLON,
    COMMA,
    NEWLINE,
    OPEN_BRACE,
    OPEN_BRACKET,
    QUOTE,
    RETURN,
    SPACE,
    find,
    find_quote,
    same_bytes,
)
from sketchmill.input.envelopes.base import Contents, Envelope
from sketchmill.input.envelopes.copying import Coding
from sketchmill.input.files.chunks import PADDING, Chunk, Framer
from sketchmill.input.files.compression import CorruptionError, DamageError, TruncatedError
from sketchmill.input.files.source import RECORD_LIMIT
from sketchmill.input.formats import json_lines
from sketchmill.input.formats.json_layout import JsonLayout, first_of
from sketchmill.input.layout import NOT_A_RECORD, Field, Layout, ParsedChunk, TextSample
from sketchmill.input.values.text import decode
from sketchmill.regexes import lazy_regex

_SEARCHED_BYTES = 1 << 20
_OTLP_KEY = "logRecords"
_ARRAY = lazy_regex(r'\[\s*(\{\s*["}]|\]\s*$)')
_STRING = r'"(?:[^"\\]|\\.)*+"'
# This matches an object up to its first member that is not a scalar, if that is a list of objects.
_BATCH = lazy_regex(
    rf'\{{((?:\s*{_STRING}\s*:\s*(?:{_STRING}|[\w.+-]++|\[[^\[\]{{}}]+\])\s*,)*+)\s*"([\w@$-]+)"'
    r"\s*:\s*\[\s*[{\]]"
)
_OTLP = lazy_regex(r'\{\s*"resourceLogs"\s*:\s*\[')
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
    "level": ("severityText", "severityNumber"),
    "message": ("body.stringValue",),
}
_MAX_HEADER_BYTES = 1 << 20
# These index a framer's state. _DEPTH and _ARRAYS count what is open around the records.
_DEPTH, _ARRAYS, _IN_ARRAY, _HAS_RECORDS, _PREVIOUS, _IS_DAMAGED, _IS_CUT, _IS_BROKEN = range(8)
_INCOMPLETE = -1
_TRACKED_DEPTH = 62
_IS_FILLER = np.isin(np.arange(256), [*range(SPACE + 1), *b",\xef\xbb\xbf"])
_FOLLOWS_STRING = np.isin(np.arange(256), list(b",:]}"))
_PRECEDES_VALUE = np.isin(np.arange(256), list(b",:["))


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
        is_otlp = self.key == _OTLP_KEY and isinstance(inner, JsonLayout)
        return {name: first_of(*paths) for name, paths in _OTLP_FIELDS.items() if is_otlp}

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


def candidate(sample: TextSample, head: bytes, is_named: bool) -> DocumentEnvelope | None:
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


class JsonFramer:
    """A JsonFramer is a Framer that must be given a document from its start.

    If `key` is not empty, the records are in the arrays under it, `key_depth` objects deep. The
    text before such an array is a row too, and only these rows end in "[". Whatever stands where a
    record should is a row as well, which the parser rejects.
    """

    def __init__(self, file_name: str, key: str, key_depth: int) -> None:
        self._file_name, self._key_depth = file_name, key_depth
        self._key = np.array(list(key.encode()), np.uint8)
        self._state = np.zeros(8, np.int64)

    @property
    def damage(self) -> DamageError | None:
        """Return why records may have been lost, if the document ends where it has been read to."""
        if self._state[_IS_BROKEN]:
            return CorruptionError("its JSON has a bracket or a brace out of place")
        if self._state[_IS_CUT] or self._state[_DEPTH] or self._state[_ARRAYS]:
            return TruncatedError("its JSON ends before an array or an object is closed")
        return None

    def __call__(
        self, data: Bytes, position: int, stop: int, filled: int, final: bool,
        starts: Integers, ends: Integers,
    ) -> tuple[int, int]:  # fmt: skip
        """Find records as a Framer does, and raise UsageError for one that is too long."""
        count, after = _frame(
            data, position, filled, final, starts, ends, self._key, self._key_depth, self._state
        )
        # The reader would go on at the next line, which may be the end of the file.
        if after == position and filled - position >= RECORD_LIMIT:
            raise UsageError(
                f"{self._file_name} has a JSON value that is longer than the limit of "
                f"{RECORD_LIMIT >> 20} MiB for a record; convert its records to JSON Lines first, "
                "for example with the shell command jq -c"
            )
        return count, after


@inlined
def _skip_space(data: Bytes, position: int, end: int) -> int:
    while position < end and byte_at(data, position) <= SPACE:
        position += 1
    return position


@inlined
def _last_before(data: Bytes, start: int, position: int) -> int:
    """Return the last position before this one that is not white space, or else `start`."""
    position = max(position - 1, start)
    while position > start and byte_at(data, position) <= SPACE:
        position -= 1
    return position


@inlined
def _swallowed_object(data: Bytes, opened: int, closed: int, filled: int) -> int:
    """Return where the next object begins in a string that lacks its closing quote, or else 0.

    In `{"n: 5}, {"id": 2}`, the string ends in `}, {`, and what follows it cannot follow a string.
    """
    brace = _last_before(data, opened, closed)
    if byte_at(data, brace) != OPEN_BRACE:
        return 0
    before = _last_before(data, opened, brace)
    if byte_at(data, before) == COMMA:
        before = _last_before(data, opened, before)
    after = _skip_space(data, closed + 1, filled)
    if byte_at(data, before) != CLOSE_BRACE or after >= filled:
        return 0
    return 0 if _FOLLOWS_STRING[byte_at(data, after)] else brace


@inlined
def _object_end(data: Bytes, position: int, filled: int) -> tuple[int, bool]:
    """Return the end of the object at `position`, or _INCOMPLETE, and whether it is damaged.

    A damaged object ends at a line break within a string, at an object that a string has swallowed,
    or at a brace that cannot begin a value.
    """
    depth, arrays, previous = 0, 0, COLON  # Bit n of `arrays` is set if level n is an array.
    while position < filled:
        byte = byte_at(data, position)
        if byte == QUOTE:
            closed = find_quote(data, position + 1, filled)
            line_end = find(data, position + 1, closed, NEWLINE)
            if line_end < closed:
                return line_end, True
            swallowed = _swallowed_object(data, position, closed, filled)
            if swallowed:
                return swallowed, True
            position = closed
        elif byte == OPEN_BRACE or byte == OPEN_BRACKET:
            is_element = depth > _TRACKED_DEPTH or arrays >> depth & 1 == 1
            if byte == OPEN_BRACE and previous != COLON and not is_element:
                return position, True
            depth += 1
            if depth <= _TRACKED_DEPTH:
                arrays = arrays & ~(1 << depth) | (byte == OPEN_BRACKET) << depth
        elif byte == CLOSE_BRACE or byte == CLOSE_BRACKET:
            depth -= 1
            if not depth:
                return position + 1, False
        previous = byte if byte > SPACE else previous
        position += 1
    return _INCOMPLETE, True


@inlined
def _junk_end(data: Bytes, start: int, filled: int, in_array: bool) -> int:
    for position in range(start + 1, filled):
        byte = byte_at(data, position)
        ends_element = in_array and (byte == COMMA or byte == CLOSE_BRACKET)
        if byte == OPEN_BRACE or byte == NEWLINE or ends_element:
            return position
    return _INCOMPLETE


@inlined
def _count_brackets(data: Bytes, start: int, end: int, state: Integers) -> None:
    for position in range(start, end):
        if byte_at(data, position) == OPEN_BRACKET:
            state[_ARRAYS] += 1
        elif byte_at(data, position) == CLOSE_BRACKET:
            state[_IS_BROKEN] |= state[_ARRAYS] == 0
            state[_ARRAYS] = max(state[_ARRAYS] - 1, 0)


@inlined
def _after_string(data: Bytes, start: int, filled: int, key: Bytes) -> tuple[int, bool]:
    """Return the position after a string, or after `"key":[`, and whether it was the latter."""
    closed = find_quote(data, start + 1, filled)
    if closed == filled:
        return _INCOMPLETE, False
    if closed - start - 1 != len(key) or not same_bytes(data, start + 1, key, 0, len(key)):
        return closed + 1, False
    colon = _skip_space(data, closed + 1, filled)
    bracket = _skip_space(data, colon + 1, filled)
    if bracket >= filled:
        return _INCOMPLETE, False
    is_key = byte_at(data, colon) == COLON and byte_at(data, bracket) == OPEN_BRACKET
    return (bracket + 1 if is_key else closed + 1), is_key


@kernel
def _frame(
    data: Bytes, position: int, filled: int, final: bool, starts: Integers, ends: Integers,
    key: Bytes, key_depth: int, state: Integers,
) -> tuple[int, int]:  # fmt: skip
    count, batch = 0, -1  # A batch whose records have not been reached yet begins at `batch`.
    arrays_at_batch = 0
    while position < filled and count < len(starts):
        byte, start, end = byte_at(data, position), position, position + 1
        previous = state[_PREVIOUS]
        if byte > SPACE:
            state[_PREVIOUS] = byte
        if _IS_FILLER[byte]:
            position = end
            continue
        if state[_IS_DAMAGED] and byte == OPEN_BRACE and len(key):
            # The batch was cut off, and the next one begins.
            state[_DEPTH] = state[_ARRAYS] = state[_IN_ARRAY] = 0
        is_row = is_header = is_damaged = False
        in_array = state[_IN_ARRAY] == 1
        if len(key) and not in_array:  # What is not found to be a record here is passed over.
            is_stray = byte == OPEN_BRACKET and not _PRECEDES_VALUE[previous]
            state[_IS_BROKEN] |= is_stray if state[_DEPTH] else byte == CLOSE_BRACE
        if byte == CLOSE_BRACKET or (byte == OPEN_BRACKET and not in_array):
            _count_brackets(data, start, end, state)
            state[_IN_ARRAY] = state[_ARRAYS] > 0 and not len(key)
        elif in_array or not (state[_DEPTH] or (byte == OPEN_BRACE and len(key))):
            is_row = True
            if byte == OPEN_BRACE:
                end, is_damaged = _object_end(data, start, filled)
            else:
                end = _junk_end(data, start, filled, in_array)
                _count_brackets(data, start, end, state)
        elif byte == QUOTE:
            end, is_key = _after_string(data, start, filled, key)
            if is_key and state[_DEPTH] == key_depth:
                is_row = is_header = True
                state[_IN_ARRAY] = state[_HAS_RECORDS] = 1
                state[_ARRAYS] += 1
        elif byte == OPEN_BRACE:
            if not state[_DEPTH]:
                batch, arrays_at_batch, state[_HAS_RECORDS] = start, state[_ARRAYS], 0
            state[_DEPTH] += 1
        elif byte == CLOSE_BRACE:
            state[_DEPTH] -= 1
            is_row = not (state[_DEPTH] or state[_HAS_RECORDS])  # It is a record, not a batch.
        state[_IS_CUT] = end == _INCOMPLETE and byte == OPEN_BRACE
        if end == _INCOMPLETE:
            if not final:
                break
            end, is_row = filled, True
        position = end
        state[_IS_DAMAGED] = is_damaged and end < filled and byte_at(data, end) == NEWLINE
        if is_row:
            starts[count], batch = (start if batch < 0 else batch), -1
            while not is_header and end > start + 1 and byte_at(data, end - 1) == OPEN_BRACKET:
                end -= 1
            ends[count] = end
            count += 1
    if batch >= 0 and final:
        starts[count], ends[count] = batch, batch + 1  # The batch was cut off before its records.
        return count + 1, position
    if batch >= 0 and filled - batch < _MAX_HEADER_BYTES:
        state[_DEPTH], state[_ARRAYS], state[_IS_CUT] = 0, arrays_at_batch, 1
        return count, batch
    return count, position
