"""This module arranges tables in two columns, so that no card is left half empty."""

import itertools
from collections.abc import Iterator, Sequence

from sketchmill.report.tables import ReportTable

VISIBLE_ROWS = 10
"""A table shows this many rows until it is expanded."""
_FRAME_ROWS = 3.0
_REMARK_LINE = 90
_MIN_FILL = 0.78
_LOOK_AHEAD = 6

Band = list[list[ReportTable]]
"""A Band spans the page, and has one or two stacks of tables."""


def bands_of(tables: Sequence[ReportTable]) -> Iterator[Band]:
    """Yield bands whose stacks have about the same height. A table without a match is alone."""
    waiting = list(tables)
    while waiting:
        first = waiting.pop(0)
        others = [] if first.is_wide else [each for each in waiting if not each.is_wide]
        band = next(filter(_is_even, _choices(first, others[:_LOOK_AHEAD])), [[first]])
        used = {id(table) for stack in band for table in stack}
        waiting = [each for each in waiting if id(each) not in used]
        yield band


def _choices(first: ReportTable, others: list[ReportTable]) -> Iterator[Band]:
    for other in others:
        yield [[first], [other]]
    for second, third in itertools.combinations(others, 2):
        yield [[first], [second, third]]
        yield [[first, second], [third]]
        yield [[first, third], [second]]


def _is_even(band: Band) -> bool:
    heights = [sum(map(_height, stack)) for stack in band]
    return min(heights) >= _MIN_FILL * max(heights)


def _height(table: ReportTable) -> float:
    """Return the height of a table's card, in rows."""
    remark = 0.6 * -(-len(table.remark) // _REMARK_LINE)
    return _FRAME_ROWS + min(len(table.rows), VISIBLE_ROWS + 1) + remark
