"""This module turns texts into the 64-bit hashes of their shingles."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import flags_of, to_arrow
from sketches._core.columns.items import Items, ItemType
from sketches._core.columns.spans import Spans
from sketches._core.hashing.murmur import DEFAULT_SEED, hash_items
from sketches._core.jit.compiled import Bytes, Flags, Integers, frozen, kernel
from sketchmill.algorithms.scripts import unspaced_table
from sketchmill.algorithms.wordcount.tokenizer import Words, tokenize
from sketchmill.input.byte_search import SPACE
from sketchmill.input.files import html_text
from sketchmill.input.values.text import text_array

# In UTF-8, each character of a script without spaces has at least three bytes.
_THREE_BYTE_LEAD = 0xE0


class Sets(NamedTuple):
    """Sets hold the hashes of several texts. Text i has values[firsts[i]:firsts[i + 1]]."""

    values: Integers
    firsts: Integers


class Shingling(NamedTuple):
    """A Shingling cuts a text into all its runs of `length` words or characters."""

    length: int = 5
    characters: bool = False
    seed: int = DEFAULT_SEED

    def words(self, texts: Spans) -> Words:
        """Return the words of some texts. In a script without spaces, each character is a word."""
        words = tokenize(texts)
        used = words.data[: words.offsets[-1]]
        if self.characters or used.max(initial=0) < _THREE_BYTE_LEAD:
            return words
        data, offsets = np.empty(2 * len(used), np.uint8), np.empty(len(used) // 2 + 1, np.int64)
        firsts, edges = np.empty_like(words.firsts), words.offsets[words.firsts]
        count = _separate_characters(frozen(used), edges, unspaced_table(), data, offsets, firsts)
        return Words(data, offsets[: count + 1], firsts)

    def hashes(self, words: Words) -> Sets:
        """Return the hashes of each text's shingles, with repeats.

        A text that is shorter than a shingle is one shingle, unless it is empty.
        """
        data, units, firsts = words
        if self.characters:
            used = data[: units[-1]]
            starts = np.append(np.flatnonzero(used & 0xC0 != 0x80), len(used))
            units, firsts = starts, np.searchsorted(starts, units[firsts])
        starts, ends = np.empty((2, len(units)), np.int64)
        edges = np.empty(len(firsts), np.int64)
        count = _find_shingles(units, firsts, self.length, self.characters, starts, ends, edges)
        spans = Items.of(Spans(data, starts[:count], ends[:count]), ItemType.TEXT)
        return Sets(hash_items(spans, self.seed)[0].view(np.int64), edges)


def words_of(texts: Spans) -> Words:
    """Return the words of texts that `Words.texts` made, without tokenizing them again."""
    data, edges = texts.gathered()
    offsets = np.concatenate(([0], np.flatnonzero(data == SPACE) + 1))
    return Words(data, offsets, np.searchsorted(offsets, edges))


def without_markup(texts: pa.Array) -> pa.Array:
    """Reduce each value that begins as HTML does to its visible text."""
    import pyarrow.compute as compute

    found = compute.match_substring_regex(texts, html_text.START)
    marked = flags_of(found) & Spans.of_array(texts).present
    if not marked.any():
        return texts
    pages = texts.filter(to_arrow(marked)).to_pylist()
    reduced = text_array([html_text.visible_text(page) for page in pages])
    return compute.replace_with_mask(texts, to_arrow(marked), reduced)


@kernel
def _separate_characters(
    words: Bytes, edges: Integers, is_unspaced: Flags,
    data: Bytes, offsets: Integers, firsts: Integers,
) -> int:  # fmt: skip
    """Copy the words, with spaces around each flagged character, and return the new word count.

    Text i is words[edges[i]:edges[i + 1]], and it ends with a space unless it is empty.
    """
    used = count = offsets[0] = firsts[0] = 0
    for text in range(len(edges) - 1):
        position, follows_unspaced = edges[text], False
        while position < edges[text + 1]:
            lead = np.int64(words[position])
            length = 1 + (lead >= 0xC0) + (lead >= 0xE0) + (lead >= 0xF0)
            code = lead & 0x7F >> length
            for index in range(position + 1, position + length):
                code = code << 6 | words[index] & 0x3F
            is_alone = length > 2 and is_unspaced[code]
            if (lead == SPACE or is_alone or follows_unspaced) and used > offsets[count]:
                data[used] = SPACE
                used, count = used + 1, count + 1
                offsets[count] = used
            for index in range(position, position + length * (lead != SPACE)):
                data[used] = words[index]
                used += 1
            position, follows_unspaced = position + length, is_alone  # type: ignore[assignment]
        firsts[text + 1] = count
    return count


@kernel
def _find_shingles(
    units: Integers, firsts: Integers, length: int, characters: bool,
    starts: Integers, ends: Integers, edges: Integers,
) -> int:  # fmt: skip
    """Fill in the span of each shingle, and return their number.

    A space follows each word. A shingle of words leaves out its last space, and no shingle of
    characters includes the space that ends its text.
    """
    count = edges[0] = 0
    for text in range(len(firsts) - 1):
        first, stop = firsts[text], firsts[text + 1] - characters
        span = min(length, stop - first)
        for unit in range(first, stop - span + 1 if span > 0 else first):
            starts[count], ends[count] = units[unit], units[unit + span] - (not characters)
            count += 1
        edges[text + 1] = count
    return count
