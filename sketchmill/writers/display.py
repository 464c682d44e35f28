"""A DisplayTable is what each layout for people makes, and what the terminal or a page draws."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, TypeAlias

from sketchmill.classes import dataclass

HeadedValues: TypeAlias = tuple[str, list[Any]]
"""A column is its heading and its values."""


class Amount(str):
    """An Amount is a number that has been written with its unit, and is aligned as numbers are."""


@dataclass(frozen=True)
class DisplayTable:
    """A DisplayTable is one table for people. Whoever draws it must format and escape its text."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[Any]]
    omitted: int = 0
    """This is the number of further rows that a limit has cut off."""
    is_bare: bool = False
    """True if the only column holds records, which a terminal prints as they are, for a pipe."""
    notes: Sequence[str] = ()
    """These sentences go below the table."""
    key_columns: int = 0
    """If a narrow terminal has to divide the table, each part repeats these leading columns."""
    attached: frozenset[int] = frozenset()
    """Each of these columns stays in the same part as the column before it."""
    omitted_groups: int = 0
    """This is the number of further groups that a limit has cut off."""
    limit_for_all: int | None = None
    """The limit that shows every group. It is given if a lower one would leave gaps in time."""
    needs_headings: bool = True
    """False if the cells are sentences, which a terminal shows without headings."""

    @classmethod
    def of_columns(cls, title: str, columns: Sequence[HeadedValues], omitted: int) -> Self:
        """Return the table that has these headings and values."""
        rows = list(zip(*(values for _, values in columns), strict=True))
        return cls(title, [heading for heading, _ in columns], rows, omitted)

    def numeric_columns(self) -> list[bool]:
        """Tell for each column whether it holds a number, and so is aligned on the right."""
        return [
            any(isinstance(row[index], int | float | Amount) for row in self.rows)
            for index in range(len(self.headings))
        ]

    def cut(self, limit: int | None) -> Self:
        """Return this table with at most `limit` rows."""
        kept = self.rows[:limit]
        return replace(self, rows=kept, omitted=self.omitted + len(self.rows) - len(kept))
