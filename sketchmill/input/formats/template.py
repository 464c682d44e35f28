"""This module parses lines that follow a template of variables and literal text.

Each variable's value ends where the literal text after it begins.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sketches._core.jit.compiled import Bytes, Integers, inlined, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.classes import dataclass
from sketchmill.input.byte_search import (
    COLON,
    COMMA,
    DASH,
    PLUS,
    QUOTE,
    SPACE,
    SpanTable,
    find,
    find_quote,
    is_digit,
    put_span,
    same_bytes,
    skip_blanks,
    skip_digits,
)
from sketchmill.input.files.chunks import Chunk
from sketchmill.input.layout import Layout, ParsedChunk, new_span_table, pack_strings, slots_of


class VariableKind(enum.IntEnum):
    """A VariableKind says what a variable's value may contain, and so where it ends."""

    WORD = 0
    """The value runs up to the next literal, or up to a space at the end of the template."""
    TEXT = 1
    """The value runs up to the next literal, or to the end of the line at the end of the template.
    """
    INTEGER = 2
    """The value is a dash, or digits with an optional sign. Anything else rejects the line."""
    LIST = 3
    """The value is words separated by ", " or " : ", as in lists of proxies and upstream servers.
    """
    QUOTED = 4
    """The value is quoted text, or the bare dash that S3 and Traefik write for a missing one."""


class Variable(NamedTuple):
    """A Variable is one placeholder of a template. Its name is empty if it is not a field."""

    name: str
    kind: VariableKind
    after: str
    """This literal text follows the value and ends it."""
    inner_spaces: int = 0
    """The value itself contains this many spaces, as a time may."""


@dataclass(kw_only=True)
class TemplateLayout(Layout):
    """A TemplateLayout parses lines that consist of a literal prefix and a series of variables."""

    prefix: str
    variables: Sequence[Variable]
    required: int
    """A line is rejected unless this many values are complete. Later ones may be missing."""
    padded: bool = False
    """If this is true, values may be preceded by spaces that align them."""

    def __post_init__(self) -> None:
        self.reasons = [
            f'it does not begin with "{self.prefix}"',
            *(
                f"it does not fit the {self.format_label} format at "
                + (variable.name or "an unnamed value")
                for variable in self.variables
            ),
        ]
        literals = [self.prefix, *(variable.after for variable in self.variables)]
        self._literals = pack_strings([literal.encode() for literal in literals])
        self._kinds = np.array([variable.kind for variable in self.variables], np.int64)
        self._inner_spaces = np.array(
            [variable.inner_spaces for variable in self.variables], np.int64
        )

    def parse(self, chunk: Chunk, raw_names: Sequence[str]) -> ParsedChunk:
        """Find the values of these variables in each of the chunk's lines."""
        table, error_codes = new_span_table(chunk, raw_names)
        slots = slots_of((variable.name for variable in self.variables), raw_names)
        count = max(self.required, int(np.flatnonzero(slots >= 0).max(initial=0)) + 1)
        _parse(
            chunk.data,
            chunk.starts,
            chunk.ends,
            *self._literals,
            self._kinds,
            self._inner_spaces,
            self.required,
            self.padded,
            slots[:count],
            table,
            error_codes,
        )
        return ParsedChunk.of(chunk, error_codes, raw_names, table)


@inlined
def _find_end(
    data: Bytes, start: int, end: int, literals: Bytes, literal: int, length: int, kind: int
) -> tuple[int, bool]:
    """Return where a value ends, and whether it is complete.

    It is complete if the next literal follows it, or as much of that literal as the line has left.
    """
    first = byte_at(literals, literal) if length else SPACE
    position = start
    while True:
        if first == QUOTE:
            position = find_quote(data, position, end)
        else:
            position = find(data, position, end, first)
        if position == end:
            return end, first == SPACE
        if kind == VariableKind.LIST and first == SPACE and position > start:
            if byte_at(data, position - 1) == COMMA:
                position += 1
                continue
            if byte_at(data, position + 1) == COLON and byte_at(data, position + 2) == SPACE:
                position += 3
                continue
        if same_bytes(data, position, literals, literal, min(length, end - position)):
            return position, True
        position += 1


@inlined
def _closing_quote(data: Bytes, position: int, end: int, before_integer: bool) -> int:
    """Return the first quote that the next value can follow. Some servers do not escape quotes."""
    closing = find_quote(data, position, end)
    while closing + 1 < end:
        following = byte_at(data, closing + 2)
        fits = not before_integer or closing + 2 == end or is_digit(following) or following == DASH
        if byte_at(data, closing + 1) == SPACE and fits:
            break
        closing = find_quote(data, closing + 1, end)
    return closing


@kernel
def _parse(
    data: Bytes, starts: Integers, ends: Integers, literals: Bytes, offsets: Integers,
    kinds: Integers, inner_spaces: Integers, required: int, padded: bool, slots: Integers,
    table: SpanTable, error_codes: Bytes,
) -> None:  # fmt: skip
    for row in range(len(starts)):
        position, end = starts[row] + offsets[1], ends[row]
        if position > end or not same_bytes(data, starts[row], literals, 0, offsets[1]):
            error_codes[row] = 1
            continue
        for index in range(len(slots)):
            literal, length = offsets[index + 1], offsets[index + 2] - offsets[index + 1]
            start = skip_blanks(data, position, end) if padded else position
            searched = start
            for _ in range(inner_spaces[index]):
                searched = skip_blanks(data, find(data, searched + 1, end, SPACE), end)
            value_end, complete = end, True
            may_quote = kinds[index] == VariableKind.QUOTED
            quoted = may_quote and start < end and byte_at(data, start) == QUOTE
            if quoted:
                start += 1
                before_integer = (
                    length == 1
                    and index + 1 < len(kinds)
                    and kinds[index + 1] == VariableKind.INTEGER
                )
                value_end = _closing_quote(data, start, end, before_integer)
                complete = value_end < end
            elif length or kinds[index] != VariableKind.TEXT:
                value_end, complete = _find_end(
                    data, searched, end, literals, literal, length, kinds[index]
                )
            if may_quote and not quoted:
                complete = value_end == start + 1 and byte_at(data, start) == DASH
            elif kinds[index] == VariableKind.INTEGER:
                sign = byte_at(data, min(start, end))
                digits = start + (sign == DASH or sign == PLUS)
                complete = complete and start < value_end == skip_digits(data, digits, value_end)
            if not complete or position > end:
                error_codes[row] = min(index + 2, 254) if index < required else 0
                break
            put_span(table, slots[index], row, start, value_end)
            position = value_end + quoted + length
