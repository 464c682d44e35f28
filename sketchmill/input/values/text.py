"""This module turns bytes into text, and makes Arrow arrays of text.

A file in UTF-16, UTF-32 or an encoding that the user names is transcoded to UTF-8 before it is
parsed. A store digests those bytes, so they must never change. Any other file is parsed as it is,
and a value that is not UTF-8 is read as Windows-1252 (Latin-1). That choice is made for each value,
so it does not depend on where a file is split, and one stray byte does not garble a whole log.
"""

import codecs
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa

from sketches._core.columns.spans import Spans, arrow_array, column_of, gathered_text
from sketches._core.jit.compiled import Bytes, Integers, frozen, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.errors import UsageError, param
from sketchmill.input.byte_search import put_character

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The five bytes that Windows-1252 leaves undefined stand for the control codes, as in browsers.
_WINDOWS_1252 = "".join(
    bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)
)
_CODE_POINTS = np.array([ord(character) for character in _WINDOWS_1252])


def check_encoding(name: str) -> str:
    """Return the canonical name of a text encoding, or raise UsageError if there is none."""
    try:
        "".encode(name)
        b"\0\0\0\0".decode(name, "replace")
    except LookupError as error:
        raise UsageError(
            f'{param("encoding")}: there is no text encoding "{name}"; use a name such as utf-8, '
            "utf-16, windows-1251 or shift_jis"
        ) from error
    return codecs.lookup(name).name


def detect_encoding(head: bytes, given: str | None) -> str | None:
    """Return the encoding to transcode from, or None. A byte-order mark overrides `given`."""
    if head.startswith(codecs.BOM_UTF8):
        return None
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name
    if given is not None:
        unmarked = {"utf-8": None, "utf-8-sig": None, "utf-16": "utf-16-le", "utf-32": "utf-32-le"}
        return unmarked.get(given, given)
    # Without a mark, UTF-16 of mostly Latin text has a zero in every other byte.
    even, odd = head[0:400:2], head[1:400:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros) and letters.count(0) < 0.02 * len(letters):
            return name
    return None


def transcoded(blocks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    """Convert blocks from an encoding to UTF-8, replacing invalid sequences."""
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    for block in itertools.chain(filter(None, blocks), [b""]):
        yield decoder.decode(block, final=not block).encode(errors="replace")


def decode(data: bytes) -> str:
    """Decode bytes as UTF-8, or as Windows-1252 if they are not valid UTF-8."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1").translate(_WINDOWS_1252)


def decode_document(data: bytes) -> tuple[str, bool]:
    """Return the text of a whole document, and whether it had to be read as Windows-1252.

    A page that is not UTF-8 may declare its encoding in a <meta> tag.
    """
    with suppress(UnicodeError):
        return data.decode(), False
    if declared := re.search(rb"(?i)<meta[^>]{0,200}charset\s*=\s*[\"']?([\w-]+)", data[:4096]):
        with suppress(UnicodeError, LookupError):
            return data.decode(declared[1].decode()), False
    return decode(data), True


def as_text(spans: Spans) -> tuple[pa.Array, int]:
    """Return the values as Arrow text with null for missing ones, and how many were not UTF-8."""
    data, offsets, has_empty, is_ascii = gathered_text(frozen(spans.data), spans.starts, spans.ends)
    if is_ascii:
        return arrow_array(data, offsets, pa.large_string(), has_empty), 0
    # The values are checked as one text, which is faster. A value that begins within a character
    # would complete the one before it, so its first byte becomes one that is never valid.
    starts, joined = offsets[: np.searchsorted(offsets, len(data))], data
    if (is_continuation := data[starts] & 0xC0 == 0x80).any():
        joined = data.copy()
        joined[starts[is_continuation]] = 0xFF
    with suppress(pa.ArrowInvalid):
        arrow_array(joined, offsets[[0, -1]], pa.large_string()).validate(full=True)
        return arrow_array(data, offsets, pa.large_string()), 0
    target = np.empty(3 * len(data), np.uint8)
    repaired = _repair(data, offsets, _invalid_positions(joined), target)
    return arrow_array(target[: offsets[-1]].copy(), offsets, pa.large_string()), repaired


def text_array(texts: Sequence[str]) -> pa.Array:
    """Return an Arrow array of large strings, in which an empty string becomes null.

    Unlike `pa.array`, this does not import pandas.
    """
    return binary_array([text.encode(errors="replace") for text in texts]).view(pa.large_string())


def labels_of(texts: Sequence[str | None]) -> pa.Array:
    """Return an array of large strings, in which an empty string differs from None."""
    encoded = [None if each is None else each.encode(errors="replace") for each in texts]
    return column_of(encoded).view(pa.large_string())


def binary_array(values: Sequence[bytes]) -> pa.Array:
    """Return an Arrow array of large binary values, in which an empty value becomes null."""
    offsets = np.cumsum([0, *map(len, values)], dtype=np.int64)
    return arrow_array(np.frombuffer(b"".join(values), np.uint8), offsets, pa.large_binary())


def _invalid_positions(data: Bytes) -> Integers:
    """Return the positions of the bytes that are no part of a valid UTF-8 character."""
    # Most text is ASCII, which the codec needs only where it separates other bytes.
    is_needed = data >= 0x80
    is_needed[1:] |= is_needed[:-1]
    positions = np.flatnonzero(is_needed)
    needed = data[positions]
    # This replaces each invalid byte with "?", and leaves the others where they are.
    marked = str(needed.data, "utf-8", "surrogateescape").encode(errors="replace")
    return positions.compress(needed != np.frombuffer(marked, np.uint8))


@kernel
def _repair(data: Bytes, offsets: Integers, invalid: Integers, target: Bytes) -> int:
    """Copy the values to `target`, and update the offsets.

    The values that have an invalid position are transcoded from Windows-1252, and counted.
    """
    repaired = used = start = passed = 0
    for row in range(1, len(offsets)):
        end, before = offsets[row], passed
        while passed < len(invalid) and invalid[passed] < end:
            passed += 1
        if passed > before:
            repaired += 1
            for position in range(start, end):
                used = put_character(target, used, _CODE_POINTS[byte_at(data, position)])
        else:
            for index in range(np.uint64(end - start)):
                target[np.uint64(used) + index] = data[np.uint64(start) + index]
            used += end - start
        start, offsets[row] = end, used
    return repaired
