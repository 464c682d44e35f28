"""This module parses Labeled Tab-separated Values, in which each value is written label:value."""

from collections.abc import Sequence

from sketches._core.jit.compiled import Bytes, Integers, kernel
from sketchmill.input.byte_search import COLON, TAB, SpanTable, find, put_span, same_bytes
from sketchmill.input.files.chunks import Chunk
from sketchmill.input.layout import Layout, ParsedChunk, new_span_table, pack_strings

REASONS = ("it has a value without a label",)


class LtsvLayout(Layout):
    """An LtsvLayout parses lines of labelled values. If a label is repeated, the last one wins."""

    def parse(self, chunk: Chunk, raw_names: Sequence[str]) -> ParsedChunk:
        """Find the values of these labels in each of the chunk's lines."""
        table, error_codes = new_span_table(chunk, raw_names)
        labels = pack_strings([name.encode() for name in raw_names])
        _parse(chunk.data, chunk.starts, chunk.ends, *labels, table, error_codes)
        return ParsedChunk.of(chunk, error_codes, raw_names, table)


def sampled_record(line: str) -> dict[str, str]:
    """Return the labels and values of one line."""
    parts = (part.partition(":") for part in line.split("\t"))
    return {label: value for label, colon, value in parts if colon}


@kernel
def _parse(
    data: Bytes, starts: Integers, ends: Integers, labels: Bytes, offsets: Integers,
    table: SpanTable, error_codes: Bytes,
) -> None:  # fmt: skip
    for row in range(len(starts)):
        position, end = starts[row], ends[row]
        while position < end:
            value_end = find(data, position, end, TAB)
            colon = find(data, position, value_end, COLON)
            if colon == value_end or colon == position:
                error_codes[row] = 1
                break
            for slot in range(len(offsets) - 1):
                length = offsets[slot + 1] - offsets[slot]
                if length == colon - position and same_bytes(
                    data, position, labels, offsets[slot], length
                ):
                    put_span(table, slot, row, colon + 1, value_end)
            position = value_end + 1
