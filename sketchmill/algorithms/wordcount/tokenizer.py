"""This module splits text into words.

A word is a run of Unicode letters, marks and decimal digits. An apostrophe between two of these
belongs to it, and the curly one is read as straight. Words are lower-cased and put in NFC.
Invisible characters, such as soft hyphens and joiners, are dropped before all that.

The kernel finds plain words in 64 bytes at once, and maps other text one character at a time. A
word for which that may not be enough (it has a mark, a capital sigma, Hangul jamo) goes through
Python, once for each distinct form.
"""

import functools
import unicodedata
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketches._core.columns.items import Items, ItemType
from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Integers, frozen, inlined, kernel
from sketches._core.jit.intrinsics import (
    VECTOR_BYTES,
    WIDE_BYTES,
    byte_at,
    copy_vector,
    trailing_zeros,
    wide_matches,
    within,
)
from sketches._core.keys.key_table import KeyTable
from sketchmill.input.byte_search import SPACE, ZERO, put_character
from sketchmill.input.values.text import text_array

_APOSTROPHE, _CURLY_APOSTROPHE, _CAPITAL_A = 0x27, 0x2019, 0x41
# An entry of the character table is _UNKNOWN, or the code point to write, which may carry the flag
# _NEEDS_PYTHON.
_UNKNOWN, _NEEDS_PYTHON = 0, 1 << 21
_DROPPED = 1
"""This entry marks an invisible character. No word has the code point 1."""
_ZERO_WIDTH_SPACE, _DOTTED_CAPITAL_I = 0x200B, 0x130
# These are Unicode's default-ignorable code points outside the category Cf, and the emoji keycap.
_INVISIBLE = (
    (0x034F, 0x034F), (0x115F, 0x1160), (0x17B4, 0x17B5), (0x180B, 0x180F), (0x2065, 0x2065),
    (0x20E3, 0x20E3), (0x3164, 0x3164), (0xFE00, 0xFE0F), (0xFFA0, 0xFFA0), (0xFFF0, 0xFFF8),
    (0xE0000, 0xE0FFF),
)  # fmt: skip
_PAGE = 256
_PIECE_BYTES = 1 << 18


class Words(NamedTuple):
    """Words lie end to end, each followed by a space, so that a run of words is one span too."""

    data: Bytes
    offsets: Integers
    """These say where each word begins, and then where the last one's space ends."""
    firsts: Integers
    """These are the index of the first word of each text, and then the number of words."""

    def runs(self, length: int = 1) -> Items:
        """Return each run of `length` words that lies within one text."""
        starts, ends = self.offsets[:-length], self.offsets[length:] - 1
        if length > 1:
            texts = self._owners
            whole = texts[: len(starts)] == texts[length - 1 :]
            starts, ends = starts[whole], ends[whole]
        return Items.of(Spans(self.data, starts, ends), ItemType.TEXT)

    def owners_of_runs(self, length: int) -> Integers:
        """Return the index of the text of each of the `runs`."""
        texts = self._owners
        ends = texts[length - 1 :]
        owners: Integers = ends[texts[: len(ends)] == ends]
        return owners

    @property
    def _owners(self) -> Integers:
        return np.repeat(np.arange(len(self.firsts) - 1), np.diff(self.firsts))

    @property
    def texts(self) -> Spans:
        """Return each text as its words, with a space after each."""
        edges = self.offsets[self.firsts]
        return Spans(frozen(self.data), edges[:-1].copy(), edges[1:].copy())


def tokenize(texts: Spans, keep_case: bool = False) -> Words:
    """Return the words of some texts, which must be valid UTF-8."""
    table, size = _characters(keep_case), int((texts.ends - texts.starts).sum())
    rows = len(texts.starts)
    # Lower case takes up to half as many bytes again.
    data = np.empty(size + size // 2 + rows + 2 * VECTOR_BYTES, np.uint8)
    offsets, hard = np.empty((2, size // 2 + rows + 2), np.int64)
    firsts, progress = np.empty(rows + 1, np.int64), np.zeros(5, np.int64)
    while unknown := _tokenize(*texts, table, data, offsets, firsts, hard, progress):
        _learn(table, unknown - unknown % _PAGE, keep_case)
    count, hard_count = progress[3:]
    words = Words(data, offsets[: count + 1], firsts)
    return _normalized(words, hard[:hard_count], keep_case) if hard_count else words


def in_pieces(texts: Spans, size: int = _PIECE_BYTES, for_each: int = 0) -> list[Spans]:
    """Divide texts into pieces of about `size` bytes, whose words stay in the processor's cache.

    Each text counts as `for_each` bytes more than its length.
    """
    pieces = np.cumsum(texts.ends - texts.starts + for_each) // size
    edges = np.flatnonzero(np.diff(pieces)) + 1
    parts = zip(np.split(texts.starts, edges), np.split(texts.ends, edges), strict=True)
    return [Spans(texts.data, starts, ends) for starts, ends in parts]


@functools.cache
def _characters(keep_case: bool) -> NDArray[np.int32]:
    """Return the character table. It fills page by page, as all of Unicode takes a second."""
    table = np.zeros(0x110000, np.int32)
    _learn(table, 0, keep_case)
    return table


def _learn(table: NDArray[np.int32], first: int, keep_case: bool) -> None:
    table[first : first + _PAGE] = [_entry(code, keep_case) for code in range(first, first + _PAGE)]


def _entry(code: int, keep_case: bool) -> int:
    character = chr(code)
    category = unicodedata.category(character)
    if code in (_APOSTROPHE, _CURLY_APOSTROPHE):
        return _APOSTROPHE
    if code == _ZERO_WIDTH_SPACE:  # Thai and Khmer mark the ends of words with it.
        return SPACE
    if category == "Cf" or (code > 0xFF and any(low <= code <= high for low, high in _INVISIBLE)):
        return _DROPPED
    if code == _DOTTED_CAPITAL_I and not keep_case:
        return ord("i")
    if category[0] not in "LM" and category != "Nd":
        return SPACE
    mapped = character if keep_case else character.lower()
    composes = category[0] == "M" or 0x1100 <= code < 0x1200 or code > 0xFFFF
    changes = len(mapped) > 1 or not unicodedata.is_normalized("NFC", mapped)
    is_sigma = code == 0x3A3 and not keep_case  # Its lower case depends on its position.
    return code | _NEEDS_PYTHON if composes or changes or is_sigma else ord(mapped)


def _normalized(words: Words, hard: Integers, keep_case: bool) -> Words:
    """Return the words, with those at the indices `hard` lower-cased and normalized by Python."""
    forms = KeyTable()
    entries = forms.add(words.runs()[hard])
    texts = [str(forms.key(entry)) for entry in range(forms.size)]
    # The decomposed Turkish capital leaves a combining dot on a letter that has one already.
    folded = texts if keep_case else [text.lower().replace("i\u0307", "i") for text in texts]
    normal = [unicodedata.normalize("NFC", text) for text in folded]
    if normal == texts:
        return words
    new, used = Spans.of_array(text_array([text + " " for text in normal])), words.offsets[-1]
    starts, ends = words.offsets[:-1].copy(), words.offsets[1:].copy()
    starts[hard], ends[hard] = used + new.starts[entries], used + new.ends[entries]
    both = frozen(np.concatenate((words.data[:used], new.data)))
    return Words(*Spans(both, starts, ends).gathered(), words.firsts)


@inlined
def _character_at(text: Bytes, position: int) -> tuple[int, int]:
    """Return the code point at a position, and the position after it."""
    lead = byte_at(text, position)
    if lead < 0x80:
        return lead, position + 1
    following = 1 + (lead >= 0xE0) + (lead >= 0xF0)
    code = lead & 0x3F >> following
    for index in range(1, following + 1):
        code = code << 6 | byte_at(text, position + index) & 0x3F
    return code, position + following + 1


@inlined
def _wide_within(text: Bytes, position: int, first: int, last: int) -> int:
    high = within(text, position + VECTOR_BYTES, first, last)
    return within(text, position, first, last) | high << VECTOR_BYTES


@inlined
def _copy_plain_words(
    text: Bytes, position: int, end: int, data: Bytes, used: int, offsets: Integers, count: int
) -> tuple[int, int, int]:
    """Copy the next words at once, as far as they and their neighbours are plain.

    ASCII is plain, and so are the small letters of Latin-1, but an apostrophe only within a word.
    Return the position, `used` and `count` after those words. Their case is left as it is.
    """
    size = min(end - position, WIDE_BYTES - 1)
    letters = _wide_within(text, position, 0x41, 0x5A) | _wide_within(text, position, 0x61, 0x7A)
    letters |= _wide_within(text, position, ZERO, ZERO + 9)
    others = _wide_within(text, position, 0x80, 0xFF)
    apostrophes = wide_matches(text, position, _APOSTROPHE)
    # In UTF-8 these letters are C3 9F to C3 BF, except for the division sign.
    seconds = _wide_within(text, position, 0x9F, 0xBF) & ~wide_matches(text, position, 0xB7)
    seconds &= wide_matches(text, position, 0xC3) << 1
    letters = (letters | seconds | seconds >> 1) & (1 << size) - 1
    letters |= apostrophes & letters << 1 & letters >> 1
    size = min(trailing_zeros((others | apostrophes) & ~letters), size)
    letters &= (1 << size) - 1
    firsts, afters = letters & ~(letters << 1), ~letters & letters << 1
    if size < end - position:  # The last word may go on.
        afters &= ~(1 << size)
    while afters:
        first = trailing_zeros(firsts)
        length = trailing_zeros(afters) - first
        copy_vector(text, position + first, data, used)
        if length > VECTOR_BYTES:
            copy_vector(text, position + first + VECTOR_BYTES, data, used + VECTOR_BYTES)
        data[np.uint64(used + length)], offsets[np.uint64(count)] = SPACE, used
        used, count = used + length + 1, count + 1
        firsts, afters = firsts & firsts - 1, afters & afters - 1
    return position + min(trailing_zeros(firsts), size), used, count


@kernel
def _tokenize(
    text: Bytes, starts: Integers, ends: Integers, table: NDArray[np.int32],
    data: Bytes, offsets: Integers, firsts: Integers, hard: Integers, progress: Integers,
) -> int:  # fmt: skip
    """Return 0 when done, or a code point that the table lacks. `progress` says where to resume."""
    first_row, resumed, used, count, hard_count = (
        progress[0], progress[1], progress[2], progress[3], progress[4],
    )  # fmt: skip
    for row in range(first_row, len(starts)):
        position, end, inside = starts[row], ends[row], 0
        if row == first_row and resumed:
            position = resumed - 1
            inside = int(used > 0 and data[used - 1] != SPACE)
        else:
            firsts[row] = count
        while position < end:
            if not inside and position + WIDE_BYTES + VECTOR_BYTES <= len(text):
                after, used, count = _copy_plain_words(
                    text, position, end, data, used, offsets, count
                )
                position, has_advanced = after, after > position
                if has_advanced:
                    continue
            byte = byte_at(text, position)
            if byte < 0x80 and byte != _APOSTROPHE:
                # This avoids a branch at a word's edge, which no processor could predict.
                entry = table[np.uint64(byte)]
                is_word = int(entry != SPACE)
                data[np.uint64(used)], offsets[np.uint64(count)] = entry, used
                count += is_word & ~inside
                used += is_word | inside
                position, inside = position + 1, is_word
                continue
            code, after = _character_at(text, position)
            entry = table[code]
            if entry == _DROPPED:
                position = after
                continue
            if entry == _APOSTROPHE:
                code, ahead = SPACE, after
                while inside and ahead < end:
                    code, ahead = _character_at(text, ahead)
                    if table[code] != _DROPPED:
                        break
                    code = SPACE
                if table[code] == _UNKNOWN:
                    entry = _UNKNOWN
                elif table[code] == SPACE or table[code] == _APOSTROPHE:
                    entry = SPACE
            if entry == _UNKNOWN:
                progress[0], progress[1], progress[2] = row, position + 1, used
                progress[3], progress[4] = count, hard_count
                return code
            is_word, offsets[count] = int(entry != SPACE), used
            count += is_word & ~inside
            if is_word | inside:
                used = put_character(data, used, entry & ~_NEEDS_PYTHON)
            if entry & _NEEDS_PYTHON and (not hard_count or hard[hard_count - 1] != count - 1):
                hard[hard_count] = count - 1
                hard_count += 1
            position, inside = after, is_word
        data[used] = SPACE
        used += inside
    if table[_CAPITAL_A] != _CAPITAL_A:  # The compiler vectorizes this loop.
        for index in range(np.uint64(used)):
            data[index] |= (np.uint8(data[index] - _CAPITAL_A) < 26) << 5
    offsets[count], firsts[len(starts)] = used, count
    progress[3], progress[4] = count, hard_count
    return 0
