"""A JsonFramer finds where the records of a JSON document begin and end, without parsing them."""

import numpy as np

from sketches._core.jit.compiled import Bytes, Integers, inlined, kernel
from sketches._core.jit.intrinsics import byte_at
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
    SPACE,
    find,
    find_quote,
    same_bytes,
)
from sketchmill.input.files.damage import CorruptionError, DamageError, TruncatedError
from sketchmill.input.files.source import RECORD_LIMIT

_MAX_HEADER_BYTES = 1 << 20
# These index a framer's state. _DEPTH and _ARRAYS count what is open around the records.
_DEPTH, _ARRAYS, _IN_ARRAY, _HAS_RECORDS, _PREVIOUS, _IS_DAMAGED, _IS_CUT, _IS_BROKEN = range(8)
_INCOMPLETE = -1
_TRACKED_DEPTH = 62
_IS_FILLER = np.isin(np.arange(256), [*range(SPACE + 1), *b",\xef\xbb\xbf"])
_FOLLOWS_STRING = np.isin(np.arange(256), list(b",:]}"))
_PRECEDES_VALUE = np.isin(np.arange(256), list(b",:["))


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
