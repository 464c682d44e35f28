"""These layouts are built from others: one parses a part of a line again, one ignores lines."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import frozen
from sketchmill.classes import dataclass
from sketchmill.input.files.chunks import Chunk
from sketchmill.input.layout import IGNORED, Layout, ParsedChunk
from sketchmill.input.values.rewriting import rows_starting_with
from sketchmill.input.values.text import as_text


def settings_of(layout: Layout) -> dict[str, Any]:
    """Return the attributes that every Layout has, as the keywords for a layout around this one."""
    return {each.name: getattr(layout, each.name) for each in dataclasses.fields(Layout)}


@dataclass(kw_only=True)
class NestedLayout(Layout):
    """A NestedLayout parses a line with one layout, and one of its values with another."""

    outer: Layout
    outer_names: frozenset[str]
    """The outer layout supplies these raw names, and the inner one all others."""
    rest: str
    """This is the raw name of the value that the inner layout parses."""
    inner: Layout
    is_inner_required: bool = True
    """If this is false, a line is valid even if the inner layout rejects its part."""
    shared_names: frozenset[str] = frozenset()
    """The inner layout supplies these raw names in the lines where the outer one finds no value."""
    unsampled: frozenset[str] = frozenset()
    """These fields have no value at the start of the file."""

    def __post_init__(self) -> None:
        self.reasons = [*self.outer.reasons, *self.inner.reasons]

    def parse(self, chunk: Chunk, raw_names: Sequence[str]) -> ParsedChunk:
        """Find the values of these raw names in each of the chunk's lines."""
        inner_names = [name for name in raw_names if name not in self.outer_names]
        if not inner_names and not self.is_inner_required:
            return self.outer.parse(chunk, raw_names)
        outer_names = [name for name in raw_names if name in self.outer_names | self.shared_names]
        outer = self.outer.parse(chunk, list(dict.fromkeys([*outer_names, self.rest])))
        _, starts, ends = outer.spans[self.rest]
        inner = self.inner.parse(dataclasses.replace(chunk, starts=starts, ends=ends), inner_names)
        if self.is_inner_required:
            failed = (outer.error_codes == 0) & (inner.error_codes != 0)
            outer.error_codes[failed] = inner.error_codes[failed] + len(self.outer.reasons)
        for name in self.shared_names.intersection(raw_names):
            found, spans = outer.spans[name], inner.spans[name]
            np.copyto(spans.starts, found.starts, where=found.present)
            np.copyto(spans.ends, found.ends, where=found.present)
        spans_by_name = outer.spans | inner.spans
        return outer._replace(spans={name: spans_by_name[name] for name in raw_names})

    def has_sampled_field(self, name: str) -> bool:
        """Return whether the field appears at the start of the file."""
        return name not in self.unsampled and super().has_sampled_field(name)


@dataclass(kw_only=True)
class FilteredLayout(Layout):
    """A FilteredLayout ignores the lines of other kinds that a program writes to the same file."""

    parser: Layout
    only: dict[str, str]
    """A valid line is ignored unless each of these raw values begins with the given text."""
    skip: dict[str, str]
    """A valid line is ignored if any of these raw values begins with the given text."""
    ignore: str = ""
    """An invalid line is ignored, and not rejected, if its start matches this RE2 expression."""

    def parse(self, chunk: Chunk, raw_names: Sequence[str]) -> ParsedChunk:
        """Find the values of these raw names in each of the chunk's lines."""
        parsed = self.parser.parse(chunk, list(dict.fromkeys([*raw_names, *self.only, *self.skip])))
        codes = parsed.error_codes
        if self.ignore and len(rows := np.flatnonzero(codes)):
            lines = Spans(frozen(chunk.data), chunk.starts[rows], chunk.ends[rows])
            codes[rows[matching_rows(lines, self.ignore)]] = IGNORED
        for name, prefix in self.only.items():
            is_other = codes == 0
            is_other[rows_starting_with(parsed.spans[name], prefix.encode())] = False
            codes[is_other] = IGNORED
        for name, prefix in self.skip.items():
            rows = rows_starting_with(parsed.spans[name], prefix.encode())
            codes[rows[codes[rows] == 0]] = IGNORED
        return parsed._replace(spans={name: parsed.spans[name] for name in raw_names})


def matching_rows(lines: Spans, pattern: str) -> list[int]:
    """Return the indices of the lines whose start matches a regular expression, by RE2."""
    import pyarrow.compute as compute

    matched = compute.match_substring_regex(as_text(lines)[0], f"^(?:{pattern})")
    return compute.indices_nonzero(matched).to_pylist()  # type: ignore[no-any-return]
