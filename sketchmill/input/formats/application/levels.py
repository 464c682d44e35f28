"""These compiled helpers recognize the name of a level, such as WARN, in a line."""

import numpy as np

from sketches._core.jit.compiled import Bytes, inlined
from sketches._core.jit.intrinsics import byte_at
from sketchmill.input.byte_search import (
    CLOSE_BRACKET,
    COLON,
    DOT,
    EQUALS,
    OPEN_BRACKET,
    SLASH,
    SPACE,
    TAB,
    is_digit,
    skip_blanks,
)
from sketchmill.input.detect.vocabulary import LEVELS, RARE_LEVELS
from sketchmill.input.formats.application.timestamps import peek
from sketchmill.input.values.calendar import is_letter

# PostgreSQL repeats the header on the lines that explain a message.
_DETAILS = ("detail", "hint", "statement", "context", "query", "location")
_CODES = np.array(
    [
        sum((ord(letter) & 31) << 5 * index for index, letter in enumerate(reversed(word)))
        for word in (*LEVELS, *RARE_LEVELS, *_DETAILS)
    ]
)
_FIRST_RARE, _FIRST_DETAIL = len(LEVELS), len(LEVELS) + len(RARE_LEVELS)
_MAX_LETTERS = 12
_LETTERS = np.zeros(256, np.bool_)
_LETTERS[list(b"VDIWEFATC")] = True
_BAR = ord("|")

NO_LEVEL, LIKELY, CERTAIN, DETAIL = range(4)
"""These say what a word is. A LIKELY level yields to a CERTAIN one in the next word."""


@inlined
def _is_upper(byte: int) -> bool:
    return ord("A") <= byte <= ord("Z")


@inlined
def _is_enclosed(data: Bytes, line: int, start: int, stop: int, end: int) -> bool:
    """Return whether a word stands alone, as in [warn], [core:warn], |warn| or level=warn."""
    if start == line:
        return False
    before, after = byte_at(data, start - 1), peek(data, skip_blanks(data, stop, end), end)
    if before == EQUALS:
        return start - 2 >= line and byte_at(data, start - 2) == ord("l")
    if before == TAB:
        return peek(data, stop, end) == TAB
    if before == SPACE and start - 2 >= line:
        before = byte_at(data, start - 2)
    if before == OPEN_BRACKET or before == COLON:
        return after == CLOSE_BRACKET
    return (before == _BAR and after == _BAR) or (before == ord("<") and after == ord(">"))


@inlined
def find_level(
    data: Bytes, line: int, start: int, stop: int, end: int, is_first_word: bool
) -> tuple[int, int]:
    """Return what kind of level the word in [start, stop) is, and where its name begins.

    A name in capitals is a level anywhere. In another case it could be a word of the message, so it
    must be enclosed or be the first word. `line` and `end` are the bounds of the line.
    """
    position = stop - is_digit(byte_at(data, stop - 1))  # Some have grades, such as DEBUG2.
    code, shift, is_capitals = 0, 0, True
    while position > start and is_letter(byte_at(data, position - 1)):
        if shift == 5 * _MAX_LETTERS:
            return NO_LEVEL, start
        position -= 1
        code |= (byte_at(data, position) & 31) << shift
        is_capitals &= _is_upper(byte_at(data, position))
        shift += 5
    has_colon = peek(data, stop, end) == COLON
    # Monolog writes the channel and the level as one word: app.ERROR:
    is_suffix = position > start and byte_at(data, position - 1) == DOT
    if shift < 15 or not (position == start or (is_suffix and is_capitals and has_colon)):
        return NO_LEVEL, start
    index = 0
    while index < len(_CODES) and _CODES[index] != code:
        index += 1
    kind = NO_LEVEL
    if index < _FIRST_RARE:
        if is_capitals or _is_enclosed(data, line, start, stop, end):
            kind = CERTAIN
        elif is_first_word:
            kind = CERTAIN if has_colon else LIKELY
    elif index < _FIRST_DETAIL:
        if is_capitals:
            kind = CERTAIN if has_colon else LIKELY
        elif _is_upper(byte_at(data, start)) and _is_enclosed(data, line, start, stop, end):
            kind = LIKELY
    elif index < len(_CODES) and is_capitals and has_colon:
        kind = DETAIL if peek(data, stop + 2, end) == SPACE else NO_LEVEL
    return kind, position


@inlined
def is_level_letter(byte: int) -> bool:
    """Return whether the byte is a capital that abbreviates a level."""
    return bool(_LETTERS[byte])


@inlined
def is_letter_level(data: Bytes, line: int, start: int, end: int, numbers: int) -> bool:
    """Return whether the first word of a header is a level of one letter.

    It is in [W], W/Tag, W! and "W NETWORK", and after two numbers, which are the ids of a process
    and a thread. `numbers` counts those before the word.
    """
    if not is_level_letter(byte_at(data, start)):
        return False
    after = peek(data, start + 1, end)
    if start > line and byte_at(data, start - 1) == OPEN_BRACKET:
        return after == CLOSE_BRACKET or (after == SPACE and start == line + 1)
    if after == SLASH:
        return is_letter(peek(data, start + 3, end))  # I/O is not a level and a tag.
    if after == SPACE:
        word = skip_blanks(data, start + 1, end)
        is_capitals = _is_upper(peek(data, word, end)) and _is_upper(peek(data, word + 2, end))
        return numbers >= 2 or is_capitals
    return after == ord("!")
