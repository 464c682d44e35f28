"""This module replaces the variable parts of messages by "<*>".

A pattern depends on its message alone. Parsers that learn templates from the stream, such as Drain,
give results that depend on the order of the records, and so cannot be merged across tasks or days.

Most messages differ from an earlier one only in their digits. Such messages have the same shape,
and share one pattern unless a digit is part of a name, as in "sha256".
"""

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import validity_buffer
from sketches._core.columns.items import as_items
from sketches._core.columns.spans import Spans, gathered
from sketches._core.grouping import Numbering, number_texts
from sketches._core.jit.compiled import Bytes, Flags, Integers, frozen, inlined, kernel
from sketches._core.jit.intrinsics import VECTOR_BYTES, byte_at, copy_bytes, copy_vector, within
from sketchmill.input.byte_search import COLON, COMMA, SPACE, ZERO, find, find_either, is_digit
from sketchmill.input.derived.evaluation import Inputs
from sketchmill.input.derived.pattern_tokens import (
    ALPHABETIC,
    BLANK,
    DESCRIPTIVE_KEY,
    DIGIT,
    EQUALS,
    JOINER,
    LINE_FEED,
    LOWER,
    MARGIN,
    OTHER,
    PUNCTUATION,
    UNSPACED,
    UPPER,
    USER_NOUN,
    WORD,
    begins_path,
    blank_end,
    classes_at,
    follows_key,
    hex_groups_end,
    is_user_name,
    is_variable_word,
    may_be_term,
    path_end,
    role_of,
    scan_word,
    variable_end,
)

MAX_LINE_BYTES = 4096
MAX_PATTERN_BYTES = 300
_MAX_CUT_WORD_BYTES = 40
# Control characters become spaces, so this byte is free to stand for "<*>" until the last step.
_VARIABLE = 0
_PLACEHOLDER, _ELLIPSIS = (np.frombuffer(text.encode(), np.uint8) for text in ("<*>", "…"))
_LINE_FEEDS = np.full(MARGIN, LINE_FEED, np.uint8)
_RETURN, _TAB, _OPEN, _CLOSE = b"\r\t()"


def pattern(inputs: Inputs) -> Spans:
    """Return the pattern of each record's message. A blank message has none."""
    return Spans.of_array(patterns_of(inputs.text()))


def patterns_of(messages: pa.Array) -> pa.Array:
    """Return the pattern of each message's first line as a large string. Null stays null."""
    items, present = as_items(messages)
    ends = items.ends if present is None else frozen(np.where(present, items.ends, items.starts))
    numbers, rows = _number_shapes(items.data, items.starts, ends)
    data, offsets, reads_digits = _patterns_at(items.data, items.starts[rows], ends[rows])
    needs_own = reads_digits[numbers]
    needs_own[rows] = False
    if len(others := np.flatnonzero(needs_own)):
        more, more_offsets, _ = _patterns_at(items.data, items.starts[others], ends[others])
        numbers[others] = len(rows) + np.arange(len(others))
        offsets = np.concatenate((offsets, more_offsets[1:] + len(data)))
        data = np.concatenate((data, more))
    data, offsets = gathered(frozen(data), offsets[:-1][numbers], offsets[1:][numbers])
    buffers = [validity_buffer(present), pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_string(), len(items), buffers)


def _number_shapes(data: Bytes, starts: Integers, ends: Integers) -> Numbering:
    """Number the shapes of consecutive messages, which may be a small part of their buffer."""
    first, last = (int(starts[0]), int(ends[-1])) if len(starts) else (0, 0)
    shapes = np.empty(last - first, np.uint8)
    _write_shapes(data[first:last], shapes)
    return number_texts(shapes, starts - first, ends - first)


def _patterns_at(data: Bytes, starts: Integers, ends: Integers) -> tuple[Bytes, Integers, Flags]:
    """Return some messages' patterns, their offsets, and whether other digits may change each."""
    sizes = np.minimum(len(_PLACEHOLDER) * (ends - starts), MAX_PATTERN_BYTES)
    target = np.empty(int(sizes.sum()) + 2 * MARGIN, np.uint8)
    offsets, reads_digits = np.zeros(len(starts) + 1, np.int64), np.empty(len(starts), np.bool_)
    line, masked = np.full((2, 2 * (MAX_LINE_BYTES + MARGIN)), LINE_FEED, np.uint8)
    _write_patterns(data, starts, ends, line, masked, target, offsets, reads_digits)
    return target[: offsets[-1]], offsets, reads_digits


@kernel
def _write_shapes(data: Bytes, shapes: Bytes) -> None:
    """Copy the messages, with a zero for each digit."""
    for position in range(np.uint64(len(data))):
        byte = data[position]
        shapes[position] = ZERO if is_digit(byte) else byte


@inlined
def _cut(data: Bytes, limit: int) -> int:
    """Return where to cut text that goes on past `limit`: at a space, or between characters."""
    position = limit
    while position > limit - _MAX_CUT_WORD_BYTES and byte_at(data, position) != SPACE:
        position -= 1
    if byte_at(data, position) == SPACE:
        return position
    position = limit
    while position > limit - 3 and byte_at(data, position) & 0xC0 == 0x80:
        position -= 1
    return position


@inlined
def _first_line(data: Bytes, start: int, end: int) -> tuple[int, int]:
    """Return the range of the first line that is not blank, up to one byte past the limit."""
    while start < end:
        byte = byte_at(data, start)
        if byte != SPACE and byte != _TAB and byte != LINE_FEED and byte != _RETURN:
            break
        start += 1
    end = min(end, start + MAX_LINE_BYTES + 1)
    if end + MARGIN <= len(data):
        return start, find_either(data, start, end, LINE_FEED, _RETURN)
    for position in range(start, end):  # An Arrow buffer has no padding for a vector to read.
        if byte_at(data, position) == LINE_FEED or byte_at(data, position) == _RETURN:
            return start, position
    return start, end


@inlined
def _character_class(lead: int, second: int) -> int:
    """Return the class of a character outside ASCII, from its first two bytes in UTF-8."""
    is_cjk_punctuation = (lead == 0xE3 and second == 0x80) or (lead == 0xEF and second | 1 == 0xBD)
    if lead == 0xC2 or lead == 0xE2 or is_cjk_punctuation:
        return PUNCTUATION
    return ALPHABETIC if lead < 0xE0 else UNSPACED


@inlined
def _copy_line(data: Bytes, start: int, end: int, line: Bytes) -> None:
    """Make the copy of a line that the functions for tokens read."""
    copy_bytes(data, start, end - start, line, MARGIN)
    line_end, others = MARGIN + end - start, 0
    copy_vector(_LINE_FEEDS, 0, line, line_end)
    for position in range(MARGIN, line_end, VECTOR_BYTES):
        others |= within(line, position, 0x80, 0xFF)
    if others:
        kind = PUNCTUATION
        for position in range(MARGIN, line_end):
            if byte_at(line, position) >= 0xC0:
                kind = _character_class(byte_at(line, position), byte_at(line, position + 1))
            if byte_at(line, position) >= 0x80:
                line[position] = kind


@inlined
def _add_variable(masked: Bytes, used: int) -> int:
    """Append a variable, or extend the last one if only separators have followed it."""
    last = used - 1
    while classes_at(masked, last) & JOINER:
        last -= 1
    if byte_at(masked, last) == _VARIABLE:
        return last + 1
    masked[np.uint64(used)] = _VARIABLE
    return used + 1


@inlined
def _add_closing_parenthesis(masked: Bytes, used: int) -> int:
    """Append ")", or drop a parenthesis that only restates a variable, as in "5120 (5 KB)"."""
    opening = used - 1 - (byte_at(masked, used - 1) == _VARIABLE)
    before = opening - 1 - (byte_at(masked, opening - 1) == SPACE)
    if byte_at(masked, opening) == _OPEN and byte_at(masked, before) == _VARIABLE:
        return before + 1
    masked[np.uint64(used)] = _CLOSE
    return used + 1


@inlined
def _has_empty_value(line: Bytes, position: int) -> bool:
    if byte_at(line, position) != EQUALS or not classes_at(line, position - 1) & WORD:
        return False
    after = byte_at(line, position + 1)
    return classes_at(line, position + 1) & BLANK != 0 or after == COMMA or after == ord(";")


@inlined
def _mask(data: Bytes, start: int, line: Bytes, masked: Bytes) -> tuple[int, bool]:
    """Write the line's tokens to `masked` after its margin.

    Return where they end, and whether other digits in the line may give other tokens.
    """
    position = used = word_end = MARGIN
    role, reads_digits = OTHER, False
    while byte_at(line, position) != LINE_FEED:
        if classes_at(line, position) & BLANK:
            if used > MARGIN and byte_at(masked, used - 1) != SPACE:
                masked[np.uint64(used)] = SPACE
                used += 1
            position = blank_end(line, position)
            continue
        is_described = role == DESCRIPTIVE_KEY and follows_key(line, word_end, position)
        end = position if is_described else variable_end(line, position)
        is_variable = end > position
        if not is_variable:
            end, classes = scan_word(line, position)
            has_colon = byte_at(line, end) == COLON and not is_described
            groups_end = hex_groups_end(line, position) if has_colon else position
            if groups_end > position:
                is_variable, end = True, groups_end
            elif end > position:
                follows_noun, role = role == USER_NOUN, role_of(line, position, end)
                if begins_path(line, position, end, classes):
                    is_variable, end, role = True, path_end(line, position), OTHER
                else:
                    is_variable = is_variable_word(line, position, end, classes, role) or (
                        follows_noun and is_user_name(line, word_end, position, end, role)
                    )
                    if classes & DIGIT:
                        has_letter = classes & (UPPER | LOWER) != 0
                        is_doubtful = has_letter and may_be_term(line, position, end)
                        reads_digits |= is_doubtful or not is_variable
                word_end = end
        end = max(end, position + 1)
        if is_variable:
            used = _add_variable(masked, used)
        elif byte_at(line, position) == _CLOSE:
            used = _add_closing_parenthesis(masked, used)
        else:
            copy_bytes(data, start + position - MARGIN, end - position, masked, used)
            used += end - position
            if role != DESCRIPTIVE_KEY and _has_empty_value(line, position):
                used = _add_variable(masked, used)
        position = end
        if byte_at(line, position) == SPACE:  # This is the usual case, and saves a turn.
            masked[np.uint64(used)] = SPACE
            position, used = position + 1, used + 1
    return used - (byte_at(masked, used - 1) == SPACE), reads_digits


@inlined
def _append(text: Bytes, target: Bytes, used: int) -> int:
    for index in range(len(text)):
        target[used + index] = text[index]
    return used + len(text)


@inlined
def _write_pattern(masked: Bytes, end: int, is_cut: bool, target: Bytes, start: int) -> int:
    """Write a pattern at `start`, with its variables spelled out, and return where it ends."""
    position, used, limit = MARGIN, start, start + MAX_PATTERN_BYTES
    while position < end and used <= limit:
        size = min(find(masked, position, end, _VARIABLE) - position, limit + 1 - used)
        copy_bytes(masked, position, size, target, used)
        position, used = position + size, used + size
        if position < end and used <= limit:
            position, used = position + 1, _append(_PLACEHOLDER, target, used)
    if not is_cut and used <= limit:
        return used
    limit -= len(_ELLIPSIS)
    return _append(_ELLIPSIS, target, _cut(target, limit) if used > limit else used)


@kernel
def _write_patterns(
    data: Bytes, starts: Integers, ends: Integers, line: Bytes, masked: Bytes, target: Bytes,
    offsets: Integers, reads_digits: Flags,
) -> None:  # fmt: skip
    for row in range(len(starts)):
        start, end = _first_line(data, starts[row], ends[row])
        is_cut = end - start > MAX_LINE_BYTES
        if is_cut:
            end = _cut(data, start + MAX_LINE_BYTES)
        _copy_line(data, start, end, line)
        masked_end, reads_digits[row] = _mask(data, start, line, masked)
        offsets[row + 1] = _write_pattern(masked, masked_end, is_cut, target, offsets[row])
