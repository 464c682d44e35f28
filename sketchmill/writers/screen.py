"""Lay out tables as lines of text, for the terminal, its overview and `repr`."""

import functools
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest

from sketchmill.classes import dataclass
from sketchmill.writers.display import DisplayTable
from sketchmill.writers.text import format_value

GAP = " " * 3
"""The space between two columns."""

# A longer text is folded, rather than given a part of the table to itself.
_MAX_TEXT_WIDTH = 40
_MIN_TEXT_WIDTH = 8


@dataclass(frozen=True)
class Screen:
    """A Screen is where text is shown: its width in columns, and the characters that it has."""

    width: int = 1 << 20
    encoding: str = "utf-8"
    is_plain: bool = False
    """True if rules and other marks are ASCII, even where the encoding has better ones."""

    def mark(self, best: str, plain: str) -> str:
        """Return some drawing characters, or their stand-ins in ASCII if the screen lacks them."""
        return plain if self.is_plain or self.text(best) != best else best

    def text(self, value: object) -> str:
        """Return the printable text of a value, with escapes for what the encoding lacks."""
        if (text := format_value(value)).isascii():
            return text
        return text.encode(self.encoding, "backslashreplace").decode(self.encoding)

    def table_lines(
        self,
        table: DisplayTable,
        text_of: Callable[[object], str] | None = None,
        folds: bool = True,
    ) -> list[str]:
        """Return the headings of a table, a rule, and its rows. `text_of` formats a cell.

        If the table is too wide, its longest texts continue on further lines, or else are cut
        short. Numbers stay whole. The headings are the first element, even if they take two lines.
        """
        rows = [list(map(text_of or self.text, row)) for row in [table.headings, *table.rows]]
        natural = [max(map(width_of, column)) for column in zip(*rows, strict=True)]
        numeric = table.numeric_columns()
        widths = self._fitted(natural, numeric)

        def line(cells: Sequence[str]) -> str:
            return GAP.join(map(padded, cells, widths, numeric)).rstrip()

        def folded(cells: Sequence[str]) -> str:
            return "\n".join(map(line, zip_longest(*map(wrapped, cells, widths), fillvalue="")))

        def cut(cells: Sequence[str]) -> str:
            return line(list(map(self.shortened, cells, widths)))

        headings, *lines = map(line if widths == natural else folded if folds else cut, rows)
        return [headings, self.mark("─", "-") * _total(widths), *lines]

    def parts(self, table: DisplayTable) -> Iterator[DisplayTable]:
        """Divide a table that is too wide into several, each of which repeats the key columns."""
        if not (keys := list(range(table.key_columns))):
            yield table
            return
        columns = list(zip(table.headings, *table.rows, strict=True))
        lengths = (max(map(width_of, map(self.text, column))) for column in columns)
        widths = [min(length, _MAX_TEXT_WIDTH) for length in lengths]
        starts = [index for index in range(len(keys), len(columns)) if index not in table.attached]
        parts: list[list[int]] = [[]]
        for start, end in zip(starts, [*starts[1:], len(columns)], strict=True):
            needed = _total([widths[index] for index in [*keys, *parts[-1], *range(start, end)]])
            if parts[-1] and needed > self.width:
                parts.append([])
            parts[-1] += range(start, end)
        for part in parts:
            rows = ([row[index] for index in keys + part] for row in table.rows)
            filled = [row for row in rows if any(cell != "" for cell in row)]
            yield replace(table, headings=[table.headings[i] for i in keys + part], rows=filled)

    def shortened(self, text: str, width: int) -> str:
        """Return a text that takes at most `width` columns, with an ellipsis if it was cut."""
        if width_of(text) <= width:
            return text
        ellipsis = self.mark("…", "...")
        return text[: _fitting(text, 0, width - len(ellipsis))] + ellipsis

    def _fitted(self, widths: list[int], numeric: Sequence[bool]) -> list[int]:
        """Narrow the widest columns of text until the table fits, or they cannot be read."""
        fitted, most = widths, min(max(widths, default=0), self.width)
        while _total(fitted) > self.width and most >= _MIN_TEXT_WIDTH:
            fitted = [w if kept else min(w, most) for w, kept in zip(widths, numeric, strict=True)]
            most -= 1
        return fitted


def width_of(text: str) -> int:
    """Return the columns that text takes: two for a wide character, and none for an accent."""
    return len(text) if text.isascii() else sum(map(_character_width, text))


def padded(text: str, width: int, is_right_aligned: bool = False) -> str:
    """Return a text with the spaces that make it `width` columns wide."""
    spaces = " " * (width - width_of(text))
    return spaces + text if is_right_aligned else text + spaces


def wrapped(text: str, width: int) -> Iterator[str]:
    """Yield the lines of a text, which break at a space where there is one.

    `textwrap` counts characters, so its lines of Chinese would be twice too wide.
    """
    start = 0
    while (end := max(_fitting(text, start, width), start + 1)) < len(text):
        space = text.rfind(" ", start + 1, end + 1)
        yield text[start : end if space < 0 else space]
        start = end if space < 0 else space + 1
    yield text[start:]


def _fitting(text: str, start: int, width: int) -> int:
    """Return the end of the longest text from `start` that takes at most `width` columns."""
    if text.isascii():
        return start + max(width, 0)
    for index in range(start, len(text)):
        if (width := width - _character_width(text[index])) < 0:
            return index
    return len(text)


@functools.cache
def _character_width(character: str) -> int:
    if unicodedata.category(character) in ("Mn", "Me"):
        return 0
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1


def _total(widths: Sequence[int]) -> int:
    return sum(widths) + len(GAP) * (len(widths) - 1)
