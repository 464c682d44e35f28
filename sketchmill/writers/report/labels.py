"""These functions word the titles, amounts and bounds of the report."""

from collections.abc import Iterator

from sketchmill.writers.amounts import item_label, unit_field
from sketchmill.writers.document import Row
from sketchmill.writers.presentation import Figure
from sketchmill.writers.sections import EXACT, Section, certainty_of
from sketchmill.writers.text import format_value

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


def format_interval(row: Row) -> str:
    """Return the bounds of a row, such as "90 to 110"."""
    return f"{format_value(row['lower'])} to {format_value(row['upper'])}"


def format_accuracy(section: Section, row: Row) -> str:
    """Say how close the estimate of a row is, such as "within 1%, guaranteed"."""
    value, lower, upper, confidence = row["estimate"], row["lower"], row["upper"], row["confidence"]
    if lower == upper:
        return EXACT if confidence == 1 else f"exact, with {100 * confidence:g}% confidence"
    certainty = certainty_of([row])
    if unit_field(section, row["item"]) in UNIT_SYMBOLS and value > 0:
        error = max(upper - value, value - lower)
        return f"within {100 * error / value:.2g}%, {certainty.removesuffix(' bounds')}"
    return f"{format_interval(row)}, {certainty}"
