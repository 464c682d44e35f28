"""This format reads plain lines, each of which has the single field `line`."""

from collections.abc import Sequence

from sketchmill.input.files.chunks import Chunk
from sketchmill.input.layout import Layout, ParsedChunk, TextSample, new_span_table, raw_fields

NAME = "lines"


class LinesLayout(Layout):
    """A LinesLayout accepts every line, and does not divide it into fields."""

    def parse(self, chunk: Chunk, raw_names: Sequence[str]) -> ParsedChunk:
        """Return each whole line as the value of every raw name."""
        table, error_codes = new_span_table(chunk, raw_names)
        table[:, 0], table[:, 1] = chunk.starts, chunk.ends
        return ParsedChunk.of(chunk, error_codes, raw_names, table)


def score(sample: TextSample) -> float:
    """Return 0, because this format is only the fallback for when no other fits."""
    return 0.0


def layout(sample: TextSample) -> Layout:
    """Return the layout for plain lines."""
    return LinesLayout(format=NAME, fields=raw_fields(["line"]))
