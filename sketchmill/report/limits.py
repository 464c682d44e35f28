"""Limits bound each part of the page, so that no input can make it large."""

from typing import NamedTuple

from sketchmill.writers.text import format_value


class Limits(NamedTuple):
    """Limits are the largest numbers of things that the page shows. It says what it leaves out."""

    rows: int = 500
    """This bounds the rows of a table, and the warnings."""
    characters: int = 600
    points: int = 2000
    """This bounds the windows of a chart."""
    parts: int = 100
    """This bounds the charts and the tables of a chapter, and the columns of a table."""

    def tighter(self) -> "Limits":
        """Return limits that make a smaller page."""
        return Limits(*(max(2 * each // 3, 1) for each in self))

    def text(self, value: object) -> str:
        """Return the printable text of a value, which ends in an ellipsis if it was too long."""
        text = format_value(value[: self.characters + 1] if isinstance(value, str) else value)
        return text if len(text) <= self.characters else f"{text[: self.characters]}…"
