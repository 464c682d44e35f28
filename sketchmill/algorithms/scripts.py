"""This module knows the scripts that are written without spaces between words.

They are Han, Hiragana, Katakana and Bopomofo, for Chinese and Japanese, and Thai, Lao, Khmer and
Myanmar. The ranges are Unicode blocks, so they include each script's marks, digits and punctuation.
"""

import functools

import numpy as np
from numpy.typing import NDArray

UNSPACED_RANGES = (
    (0x0E00, 0x0EFF),  # Thai and Lao
    (0x1000, 0x109F),  # Myanmar
    (0x1780, 0x17FF),  # Khmer
    (0x3005, 0x3007),  # The iteration mark, the closing mark and the ideographic zero
    (0x3040, 0x312F),  # Hiragana, Katakana and Bopomofo
    (0x31A0, 0x31BF),  # Bopomofo Extended
    (0x31F0, 0x31FF),  # Katakana Phonetic Extensions
    (0x3400, 0x4DBF),  # CJK Unified Ideographs Extension A
    (0x4E00, 0x9FFF),  # CJK Unified Ideographs
    (0xA9E0, 0xA9FF),  # Myanmar Extended-B
    (0xAA60, 0xAA7F),  # Myanmar Extended-A
    (0xF900, 0xFAFF),  # CJK Compatibility Ideographs
    (0xFF66, 0xFF9F),  # Halfwidth Katakana
    (0x1AFF0, 0x1B16F),  # Historic and small Kana
    (0x20000, 0x3FFFF),  # The two ideographic planes
)
"""Each pair is the first and the last code point of a range."""

UNSPACED_CLASS = "[" + "".join(f"{chr(first)}-{chr(last)}" for first, last in UNSPACED_RANGES) + "]"
"""This character class matches one such character, in Python's `re` and in Arrow's RE2."""


@functools.cache
def unspaced_table() -> NDArray[np.bool_]:
    """Return a flag for each code point, which is set for the scripts without spaces."""
    table = np.zeros(0x110000, np.bool_)
    for first, last in UNSPACED_RANGES:
        table[first : last + 1] = True
    return table
