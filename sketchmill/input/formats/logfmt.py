"""This module parses logfmt: key=value pairs, with quotes around values that have spaces."""

from collections.abc import Sequence

from sketches._core.jit.compiled import Bytes, Integers, kernel
from sketches._core.jit.intrinsics import byte_at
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
from sketchmill.input.detect.samples import joined_time, whole_lines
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
_PAIR = lazy_regex(rf'({_KEY})=(?:"(?:[^"\\]|\\.)*+"|[^ ]*+)')
_LINE = lazy_regex(rf" *{_PAIR.pattern}(?: +(?:{_PAIR.pattern}|{_KEY}))*+ *$")
# This cuts a line into words as the parser does. It consumes each word, so its time is linear.
_WORD = lazy_regex(r'[ \t]*+([^ =]*+)(=(?:"(?:[^"\\]++|\\.)*+"|[^ ]*+))?')
SIGNATURES = (r'((time|ts|t)=\S+ )?(level|lvl)=\w+ |time="[^"]+" level=\w+ ',)
_REASONS = ("it has no key=value", "it has a quote that is not closed")
_NO_PAIR, _UNCLOSED = 1, 2


class LogfmtLayout(Layout):
    """A LogfmtLayout parses lines of key=value pairs. If a key is repeated, its last value wins."""

    def parse(self, chunk: Chunk, raw_names: Sequence[str]) -> ParsedChunk:
        """Find the values of these keys in each of the chunk's lines."""
        table, error_codes = new_span_table(chunk, raw_names)
        keys = pack_strings([name.encode() for name in raw_names])
        _parse(chunk.data, chunk.starts, chunk.ends, chunk.scratch, *keys, table, error_codes)
        return ParsedChunk.of(chunk, error_codes, raw_names, table)


def score(sample: TextSample) -> float:
    """Return the fraction of the sample's lines that consist of key=value pairs."""
    return sample.share_matching(_LINE)


def layout(sample: TextSample) -> Layout:
    """Return the layout for a logfmt file, with the keys that appear in the sample."""
    records = map(sampled_record, whole_lines(sample))
    values = {key: value for record in records for key, value in record.items()}
    fields = raw_fields(values) | joined_time(values)
    return LogfmtLayout(format="logfmt", fields=fields, has_dynamic_fields=True, reasons=_REASONS)


def sampled_record(line: str) -> dict[str, str]:
    """Return the keys and values of one line."""
    words = _WORD.findall(line)
    # A word with a quote before its equals sign belongs to a line of some other format.
    return {key: value[1:].strip('"') for key, value in words if key and value and '"' not in key}


@kernel
def _parse(
    data: Bytes, starts: Integers, ends: Integers, scratch: int, keys: Bytes, offsets: Integers,
    table: SpanTable, error_codes: Bytes,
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
            quoted = start < end and byte_at(data, start) == QUOTE
            start += quoted
            value_end = find_quote(data, start, end) if quoted else find(data, start, end, SPACE)
            if quoted and value_end == end:
                error_codes[row] = _UNCLOSED
                break
            position, error_codes[row] = value_end + 1, 0
            for slot in range(len(offsets) - 1):
                if offsets[slot + 1] - offsets[slot] == length and same_bytes(
                    data, key, keys, offsets[slot], length
                ):
                    if quoted and find(data, start, value_end, BACKSLASH) < value_end:
                        start, value_end = scratch, unescape(data, start, value_end, scratch)
                        scratch = value_end
                    put_span(table, slot, row, start, value_end)
                    break
