"""This module parses lines with the user's regular expression, which RE2 runs in linear time."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import present_in
from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import frozen
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, cause_of, param
from sketchmill.input.files.chunks import Chunk
from sketchmill.input.layout import PATTERN_FORMAT, Layout, ParsedChunk, TextSample, raw_fields
from sketchmill.input.values.text import as_text, text_array
from sketchmill.regexes import lazy_regex

# This matches the opening of a group. It also matches escapes and character classes, so that
# parentheses inside them are left alone.
_TOKEN = lazy_regex(
    r"\\Q.*?(?:\\E|$)|\\.|\[\^?\]?(?:\[:\w+:\]|\\.|[^\]])*\]|\(\?<(?=\w)|\((?!\?)", re.DOTALL
)


@dataclass(kw_only=True)
class PatternLayout(Layout):
    """A PatternLayout has one field for each named group of a regular expression."""

    pattern: str

    def parse(self, chunk: Chunk, raw_names: Sequence[str]) -> ParsedChunk:
        """Match each of the chunk's lines, and return the text of these groups."""
        lines, repaired = as_text(Spans(frozen(chunk.data), chunk.starts, chunk.ends))
        groups = _extract(lines, self.pattern)
        matched = present_in(groups)
        error_codes = (
            np.zeros(len(lines), np.uint8) if matched is None else (~matched).view(np.uint8)
        )
        spans = {name: Spans.of_array(groups.field(name)) for name in raw_names}
        return ParsedChunk(chunk, error_codes, spans, repaired)


def layout(sample: TextSample) -> Layout:
    """Return the layout for the `pattern` option, or raise UsageError if it is invalid."""
    given = sample.options.pattern or ""
    # Arrow accepts only named groups, in Python's syntax, so plain groups become non-capturing.
    pattern = _TOKEN.sub(lambda found: {"(": "(?:", "(?<": "(?P<"}.get(found[0], found[0]), given)
    try:
        names = [group.name for group in _extract(text_array([""]), pattern).type]
    except pa.ArrowInvalid as error:
        raise UsageError(
            f"{param('pattern')}: {cause_of(error)}; write it in RE2's syntax, which has no "
            "look-around and no back-references"
        ) from error
    if not names or len(set(names)) < len(names):
        raise UsageError(
            f"{param('pattern')} needs a group with a name of its own for each field, "
            "such as (?P<level>\\w+)"
        )
    return PatternLayout(
        format=PATTERN_FORMAT,
        fields=raw_fields(names),
        reasons=[f"it does not match {param('pattern')}"],
        pattern=pattern,
    )


def _extract(lines: pa.Array, pattern: str) -> pa.StructArray:
    import pyarrow.compute

    return pyarrow.compute.extract_regex(lines, pattern)
