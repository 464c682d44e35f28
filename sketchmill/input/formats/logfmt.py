"""This module parses logfmt: key=value pairs, with quotes around values that have spaces.

Programs also put values in single quotes, and commas, semicolons, bars or tabs between the pairs.
"""

import re
from collections.abc import Sequence

import numpy as np

from sketches._core.jit.compiled import Bytes, Integers, inlined, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.classes import dataclass
from sketchmill.input.byte_search import (
    BACKSLASH,
    EQUALS,
    QUOTE,
    SPACE,
    SpanTable,
    find,
    find_either,
    find_quote,
    put_span,
    same_bytes,
    skip_blanks,
)
from sketchmill.input.detect.samples import joined_time, whole_lines, whole_statuses
from sketchmill.input.files.chunks import Chunk
from sketchmill.input.formats.escapes import unescape
from sketchmill.input.layout import (
    Layout,
    ParsedChunk,
    TextSample,
    new_span_table,
    pack_strings,
    raw_fields,
)
from sketchmill.regexes import lazy_regex

_KEY = r"[\w.@/-]+"
_QUOTED = r""" "(?:[^"\\]++|\\.)*+" | '(?:[^'\\]++|\\.|'(?![\ ,;|\t]|$))*+' """
_PAIR = rf"(?x:{_KEY}=(?:{_QUOTED}|[^\ ]*+))"
_LINE = lazy_regex(rf" *{_PAIR}(?: +(?:{_PAIR}|{_KEY}))*+ *$")
# This cuts a line into words as the parser does. It consumes each word, so its time is linear.
_WORD = lazy_regex(rf"(?x)[\ \t]*+([^\ =]*+)(=(?:{_QUOTED}|[^\ ]*+))?")
# Between other marks than spaces, a value may have spaces, and it ends where the next key follows.
_LISTED_PAIRS = {
    mark: lazy_regex(
        rf"(?x)[\ \t{mark}]*+([^\ =]*+)(=(?:{_QUOTED}|(?:(?![{mark}]\ *+(?:{_KEY}=|$)).)*+))?"
    )
    for mark in ",;|\t"
}
_FIRST_KEY, _LATER_KEY = lazy_regex(rf" *{_KEY}="), lazy_regex(rf" {_KEY}=")
_IS_IN_KEY = np.array([byte > 127 or bool(re.match(_KEY, chr(byte))) for byte in range(256)])
_ENDS_VALUE = np.isin(np.arange(256), list(b" ,;|\t"))
_APOSTROPHE = ord("'")
SIGNATURES = (r'((time|ts|t)=\S+ )?(level|lvl)=\w+ |time="[^"]+" level=\w+ ',)
_REASONS = ("it has no key=value", "it has a quote that is not closed")
_NO_PAIR, _UNCLOSED = 1, 2


@dataclass(kw_only=True)
class LogfmtLayout(Layout):
    """A LogfmtLayout parses lines of key=value pairs. If a key is repeated, its last value wins."""

    separator: str = " "

    def parse(self, chunk: Chunk, raw_names: Sequence[str]) -> ParsedChunk:
        """Find the values of these keys in each of the chunk's lines."""
        table, error_codes = new_span_table(chunk, raw_names)
        keys = pack_strings([name.encode() for name in raw_names])
        _parse(
            chunk.data,
            chunk.starts,
            chunk.ends,
            chunk.scratch,
            ord(self.separator),
            *keys,
            table,
            error_codes,
        )
        return ParsedChunk.of(chunk, error_codes, raw_names, table)


def score(sample: TextSample) -> float:
    """Return the fraction of the sample's lines that consist of key=value pairs."""
    return sample.share_matching(_LINE if _separator(sample) == " " else _FIRST_KEY)


def _separator(sample: TextSample) -> str:
    """Return the mark that stands between all the pairs of most lines, or else a space."""
    for mark in _LISTED_PAIRS if sample.mostly_matches(_FIRST_KEY) else ():
        lines = [line for line in sample.lines if mark in line]
        if 2 * len(lines) > len(sample.lines) < 2 * sum(_is_list(line, mark) for line in lines):
            return mark
    return " "


def _is_list(line: str, mark: str) -> bool:
    pairs = [pair for pair in _LISTED_PAIRS[mark].finditer(line) if pair[1]]
    return len(pairs) > 1 and all(
        pair[2]
        and line[pair.end() : pair.end() + 1] in mark
        and (pair[2][1:2] in "\"'" or not _LATER_KEY.search(pair[2]))
        for pair in pairs
    )


def layout(sample: TextSample) -> Layout:
    """Return the layout for a logfmt file, with the keys that appear in the sample."""
    separator, records = _separator(sample), sampled_records(sample)
    values = {key: value for record in records for key, value in record.items()}
    fields = raw_fields(values) | joined_time(values) | whole_statuses(values, records)
    return LogfmtLayout(
        format="logfmt",
        fields=fields,
        has_dynamic_fields=True,
        reasons=_REASONS,
        separator=separator,
    )


def sampled_records(sample: TextSample) -> list[dict[str, str]]:
    """Return the keys and values of each of the sample's lines."""
    separator = _separator(sample)
    return [sampled_record(line, separator) for line in whole_lines(sample)]


def sampled_record(line: str, separator: str = " ") -> dict[str, str]:
    """Return the keys and values of one line."""
    words = _LISTED_PAIRS.get(separator, _WORD).findall(line)
    # A word with a quote before its equals sign belongs to a line of some other format.
    return {key: value[1:].strip("\"'") for key, value in words if key and value and '"' not in key}


@inlined
def _closing_apostrophe(data: Bytes, position: int, end: int) -> int:
    """Return the first single quote that ends a word and that no backslash escapes, or `end`."""
    while True:
        position = find_either(data, position, end, _APOSTROPHE, BACKSLASH)
        if position == end:
            return end
        is_escape, after = byte_at(data, position) == BACKSLASH, byte_at(data, position + 1)
        if (position + 1 == end or _ENDS_VALUE[after]) and not is_escape:
            return position
        position += 1 + is_escape


@inlined
def _unescape_apostrophes(data: Bytes, position: int, end: int, target: int) -> int:
    """Do what `unescape` does, in a value that also has a backslash before each single quote."""
    used = target
    while position < end:
        if byte_at(data, position) == BACKSLASH and position + 1 < end:
            data[used] = BACKSLASH
            position += 1
            used += byte_at(data, position) != _APOSTROPHE
        data[used] = byte_at(data, position)
        position, used = position + 1, used + 1
    return unescape(data, target, used, target)


@inlined
def _listed_value_end(data: Bytes, position: int, end: int, separator: int) -> int:
    """Return the first separator that a key or the end of the line follows, or `end`."""
    while True:
        position = find(data, position, end, separator)
        key = key_end = skip_blanks(data, position + 1, end)
        while key_end < end and _IS_IN_KEY[byte_at(data, key_end)]:
            key_end += 1
        if key >= end or (key < key_end < end and byte_at(data, key_end) == EQUALS):
            return position
        position += 1


@kernel
def _parse(
    data: Bytes, starts: Integers, ends: Integers, scratch: int, separator: int, keys: Bytes,
    offsets: Integers, table: SpanTable, error_codes: Bytes,
) -> None:  # fmt: skip
    for row in range(len(starts)):
        position, end = starts[row], ends[row]
        error_codes[row] = _NO_PAIR
        while position < end:
            key = skip_blanks(data, position, end)
            position = find_either(data, key, end, EQUALS, SPACE)
            if position == end or byte_at(data, position) == SPACE:
                continue
            length, start = position - key, position + 1
            first, value_end = byte_at(data, start) if start < end else SPACE, end
            if first == QUOTE:
                value_end = find_quote(data, start + 1, end)
                if value_end == end:
                    error_codes[row] = _UNCLOSED
                    break
            elif first == _APOSTROPHE:  # One that is not closed is a part of the text.
                value_end = _closing_apostrophe(data, start + 1, end)
            quoted = value_end < end
            if quoted:
                start, position = start + 1, value_end + 1
                position += position < end and byte_at(data, position) == separator
            else:
                if separator == SPACE:
                    value_end = find(data, start, end, SPACE)
                else:
                    value_end = _listed_value_end(data, start, end, separator)
                position = value_end + 1
            error_codes[row] = 0
            for slot in range(len(offsets) - 1):
                if offsets[slot + 1] - offsets[slot] == length and same_bytes(
                    data, key, keys, offsets[slot], length
                ):
                    if quoted and find(data, start, value_end, BACKSLASH) < value_end:
                        if first == QUOTE:
                            value_end = unescape(data, start, value_end, scratch)
                        else:
                            value_end = _unescape_apostrophes(data, start, value_end, scratch)
                        start, scratch = scratch, value_end
                    put_span(table, slot, row, start, value_end)
                    break
