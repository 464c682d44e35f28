"""A Presentation says how to show the rows of one measure, so that no writer knows a measure.

These classes hold plain data, which is pickled with a Result.
"""

from typing import Literal

from sketchmill.classes import dataclass


@dataclass(frozen=True)
class Figure:
    """A Figure chooses rows of a measure whose estimates are shown as single, labelled numbers."""

    label: str
    item: str | None = None
    """This chooses one item. None chooses all, and the name of each then follows the label."""


@dataclass(frozen=True)
class Chart:
    """A Chart says how the report draws a measure over time. It has a series for each item."""

    kind: Literal["bars", "line", "bands", "stacked"]
    """Bars and a line show the first series. Bands are a line for each percentile.

    Stacked bars show all series, each in a colour of its own.
    """
    title: str | None = None
    """The default is the title of the measure."""
    item: str | None = None
    """This chooses one item. None chooses all."""
    starts_at_zero: bool = False
    """The axis of bars, or of values with a unit, starts at zero even if this is False."""


@dataclass(frozen=True)
class Presentation:
    """A Presentation says how the terminal, a notebook and the report show a measure of a field.

    The defaults suit a measure that counts the values of its field.
    """

    title: str | None = None
    """This is the title in the report. The default is "Measure of field"."""
    item_heading: str | None = None
    """This heads the column of items outside the report. The default is the field."""
    layout: Literal["ranking", "values", "records"] | None = "ranking"
    """This is the kind of the measure's table in the report, and None leaves the table out.

    A ranking lists items with a bar for each estimate, and values are a few named numbers. Records
    have no estimates, and the terminal prints them as bare lines if they are all that was asked.
    """
    is_count: bool = True
    """True if the estimates are counts or sums of weights, so that an empty window has 0.

    Otherwise they are in the unit of the field, and an empty window is a gap in the chart.
    """
    count_items: tuple[str, ...] = ()
    """These items have no unit, although `is_count` is False."""
    is_share: bool = False
    """True if the estimates are shares from 0 to 1, which people see as percentages."""
    has_unit: bool = True
    """False if the field or the weight has a name that suggests a unit, but its unit is unknown."""
    items_are_quantiles: bool = False
    """True if the report writes the items as percentiles, such as p99 for 0.99."""
    headline: Figure | None = None
    """The first and the last row that this chooses stand at the top of the report."""
    group_figure: Figure | None = None
    """Each item that this chooses is a column in the report's table of groups."""
    chart: Chart | None = None
    """None means that the report does not draw the measure over time."""
    has_item_columns: bool = False
    """True if the terminal shows a row for each window, with a column for each item."""
    unit: Literal["latency", "bytes", "time"] | None = None
    """This overrides the unit of the field. "latency" is any duration in seconds.

    With "time" the estimates are seconds since 1970, and each row also has the key `time`.
    """
