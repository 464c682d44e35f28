"""This module hashes items with MurmurHash3 x64-128.

The default seed is 9001, as in Apache DataSketches and Spark. A kernel hashes batches. The `mmh3`
package hashes single items, and the tests compare the kernel with it.
"""

import mmh3
import numpy as np

from sketches._core.columns.items import Items
from sketches._core.columns.spans import look_ahead
from sketches._core.jit.compiled import Bytes, Integers, Words, inlined, kernel
from sketches._core.jit.intrinsics import byte_at, rotate_left, word_at
from sketches.errors import check_whole_number

DEFAULT_SEED = 9001
SPREAD = np.uint64(0x9E3779B97F4A7C15)
"""Multiplying by this odd number spreads the low bits of a word over its high bits."""

_FIRST_MULTIPLIER = np.uint64(0x87C37B91114253D5)
_SECOND_MULTIPLIER = np.uint64(0x4CF5AD432745937F)
# Entry n is a mask that keeps the first n bytes of a word, for n from 0 to 8.
_LOW_BYTES = np.array([(1 << 8 * length) - 1 for length in range(9)], np.uint64)
# Entry n + 8 is the same mask for n from -8 to 16, so that the kernel need not clamp n.
_TAIL_BYTES = _LOW_BYTES[np.clip(np.arange(-8, 17), 0, 8)]


def check_seed(seed: int) -> int:
    """Return the seed as an int, or raise ValueError unless it is an unsigned 32-bit integer."""
    return check_whole_number("seed", seed, 0, 2**32 - 1)


def murmur_seed(seed: int) -> int:
    """Return the seed to pass to MurmurHash3, which is `seed` itself unless that is 0 to 8.

    For an item of up to 8 bytes whose length equals the seed, the two words of the hash are 2x and
    3x for a single value x. With seed 8, integers would fill only the even registers of a
    HyperLogLog.
    """
    return seed if seed > 8 else 0x9E3779B0 + seed


def hash_items(items: Items, seed: int = DEFAULT_SEED) -> tuple[Words, Words]:
    """Return two arrays with the first and the second 64-bit word of each item's hash."""
    seed = murmur_seed(seed)
    first, second = np.empty(len(items), np.uint64), np.empty(len(items), np.uint64)
    if len(items) == 1:
        first[0], second[0] = mmh3.mmh3_x64_128_utupledigest(items.bytes_at(0), seed)
    elif len(items):
        _hash_spans(items.data, items.starts, items.ends, seed, first, second)
    return first, second


@inlined
def mix(word: np.uint64) -> np.uint64:
    """Apply Murmur's finalizer, a bijection in which each input bit affects each output bit."""
    word = (word ^ (word >> np.uint64(33))) * np.uint64(0xFF51AFD7ED558CCD)
    word = (word ^ (word >> np.uint64(33))) * np.uint64(0xC4CEB9FE1A85EC53)
    return word ^ (word >> np.uint64(33))


@inlined
def partial_word(data: Bytes, position: int, length: int) -> np.uint64:
    """Load up to eight bytes as a little-endian word, without reading past the buffer."""
    length = max(min(length, 8), 0)
    if position + 8 <= len(data):
        return np.uint64(word_at(data, position) & _LOW_BYTES[length])
    word = np.uint64(0)
    for index in range(length):
        word |= np.uint64(byte_at(data, position + index) << (8 * index))
    return word


@inlined
def first_words(data: Bytes, position: int, length: int) -> tuple[np.uint64, np.uint64]:
    """Load up to 16 bytes as two words, as `partial_word` does."""
    if position + 16 > len(data):
        return partial_word(data, position, length), partial_word(data, position + 8, length - 8)
    rest = np.uint64(min(length, 16))
    low = word_at(data, position) & _TAIL_BYTES[rest + np.uint64(8)]
    return low, word_at(data, position + 8) & _TAIL_BYTES[rest]


@kernel
def _hash_spans(
    data: Bytes, starts: Integers, ends: Integers, seed: int, firsts: Words, seconds: Words
) -> None:
    for row in range(len(starts)):
        # The items of one group lie scattered among those of the others.
        look_ahead(data, starts, row)
        position, end = starts[row], ends[row]
        length = np.uint64(end - position)
        first = second = np.uint64(seed)
        while end - position >= 16:
            low, high = word_at(data, position), word_at(data, position + 8)
            first ^= rotate_left(low * _FIRST_MULTIPLIER, 31) * _SECOND_MULTIPLIER
            first = (rotate_left(first, 27) + second) * np.uint64(5) + np.uint64(0x52DCE729)
            second ^= rotate_left(high * _SECOND_MULTIPLIER, 33) * _FIRST_MULTIPLIER
            second = (rotate_left(second, 31) + first) * np.uint64(5) + np.uint64(0x38495AB5)
            position += 16
        # An absent word is zero and changes nothing, so the tail needs no branch on its length.
        low, high = first_words(data, position, end - position)
        first ^= rotate_left(low * _FIRST_MULTIPLIER, 31) * _SECOND_MULTIPLIER ^ length
        second ^= rotate_left(high * _SECOND_MULTIPLIER, 33) * _FIRST_MULTIPLIER ^ length
        firsts[row], seconds[row] = first, second
    for row in range(len(starts)):  # The compiler can vectorize this as a separate loop.
        first = firsts[row] + seconds[row]
        first, second = mix(first), mix(first + seconds[row])
        firsts[row] = first + second
        seconds[row] = first + second + second
