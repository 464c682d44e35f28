"""These functions word the titles, amounts and bounds of the report."""

from collections.abc import Iterator, Sequence
from datetime import datetime

from sketchmill.writers.amounts import format_estimate, item_label, unit_field
from sketchmill.writers.document import Row
from sketchmill.writers.presentation import Figure
from sketchmill.writers.sections import EXACT, Section, certainty_of

UNIT_SYMBOLS = {"latency": "s", "bytes": "B"}
"""These are the units of the fields that have a known one."""


def title_of(section: Section) -> str:
    """Return the title of a section, such as "Top pages, by bytes"."""
    default = f"{section.measure.capitalize()} of {section.field or 'records'}"
    title = section.presentation.title or default
    return f"{title}, by {section.weight}" if section.weight else title


def figure_rows(section: Section, figure: Figure | None) -> Iterator[tuple[str, Row]]:
    """Yield the label and the row of each number that a figure chooses from a section."""
    if figure is None:
        return
    for row in section.rows():
        if row["item"] == figure.item:
            yield figure.label, row
        elif figure.item is None:
            yield f"{figure.label} {item_label(section, row['item'])}", row


def format_interval(section: Section, row: Row) -> str:
    """Return the bounds of a row in the unit of its estimate, such as "90 ms to 110 ms"."""
    ends = row["lower"], row["upper"]
    lower, upper = (format_estimate(section, row | {"estimate": end}) for end in ends)
    if lower == upper and ends[0] < ends[1]:
        return f"about {lower}"
    return f"{lower} to {upper}"


def format_accuracy(section: Section, row: Row) -> str:
    """Say how close the estimate of a row is, such as "within 1%, guaranteed"."""
    value, lower, upper, confidence = row["estimate"], row["lower"], row["upper"], row["confidence"]
    if lower == upper:
        return EXACT if confidence == 1 else "estimate, likely exact"
    certainty = certainty_of([row])
    if unit_field(section, row["item"]) in UNIT_SYMBOLS and value > 0:
        error = max(upper - value, value - lower)
        return f"within {100 * error / value:.2g}%, {certainty.removesuffix(' bounds')}"
    return f"{format_interval(section, row)}, {certainty}"


def format_time(text: str) -> str:
    """Return a time in ISO 8601 as people write it, such as "1 March 2026, 10:00"."""
    time = datetime.fromisoformat(text)
    return f"{time.day} {time:%B %Y, %H:%M}" + (f":{time:%S}" if time.second else "")


def format_period(period: Sequence[str]) -> str:
    """Return the start and the end of a period."""
    start, end = map(format_time, period)
    return f"{start} to {end.rpartition(' ')[2] if period[0][:10] == period[1][:10] else end}"


def group_label(row: Row) -> str:
    """Return the values of a row's group as one text."""
    return ", ".join("(none)" if each is None else each for each in row["group"].values())
