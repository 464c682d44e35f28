"""A Document holds everything that a job has found, in the form that the writers take."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import field
from typing import Any, NamedTuple, TypeAlias

from sketchmill.classes import dataclass
from sketchmill.writers.presentation import Presentation

Row: TypeAlias = dict[str, Any]
"""A Row is one result row, as the JSON output has it."""

Presentations: TypeAlias = Mapping[tuple[str, str | None], Presentation]
"""These are presentations by the `measure` and `field` of their rows."""

ESTIMATE_COLUMNS = ("estimate", "lower", "upper", "confidence")
"""These columns hold the four parts of an Estimate."""

MEASURE_COLUMNS = ("measure", "field", "method", "window", "group", "item", *ESTIMATE_COLUMNS)
"""Every row of a measure has these columns."""

COUNT_MEASURE = "count"
"""The rows with this `measure` give the number of records in each group."""

METRIC_MEASURE = "metric"
"""The rows with this `measure` give the value of an expression, and have its name in `field`."""

STATUS_MEASURE = "statuses"
"""An overview has rows of this `measure`, with the fields "class", "4xx" and "5xx"."""

ASSET_FIELD = "asset path"
"""The overview of a store has the top paths of assets under this `field`."""


class GroupOrder(NamedTuple):
    """A GroupOrder says how the groups of a document were ranked, and how many there were."""

    order_by: str | None
    limit: int | None
    groups: int
    """This is the number of groups before the limit was applied."""
    records: int
    """This is the number of records in all those groups."""
    column: tuple[str | None, ...] | None = None
    """These are the measure, field, item and any `where` of the rows that `order_by` reads."""
    having: str | None = None
    """This is the condition that chose the groups. `groups` counts only those that meet it."""


class Alert(NamedTuple):
    """An Alert says that a condition of `fail_if` holds in one window and group."""

    message: str
    condition: str | None = None
    """This is None only in a result that an earlier release pickled."""
    window: str | None = None
    group: dict[str, str | None] | None = None
    values: Sequence[Row] = ()
    """Each has an `expression` of the condition, and the ESTIMATE_COLUMNS of its value."""
    partial: bool = False

    def as_row(self) -> Row:
        """Return the alert as the JSON output has it."""
        return {
            "condition": self.condition,
            "window": self.window,
            "group": self.group or {},
            "partial": self.partial,
            "values": list(self.values),
            "message": self.message,
        }


@dataclass
class Overview:
    """An Overview holds what a report draws, as built-in types. Its times are in ISO 8601."""

    source: str
    """This is the name of the input or the store, and the title of the report."""
    totals: list[Row]
    """These rows cover all windows and groups together."""
    by_group: list[Row]
    """These rows cover each of the leading groups over all windows."""
    timezone: str
    by_window: list[Row] = field(default_factory=list)
    """These rows cover each window over all groups."""
    window: str | None = None
    """This is the length of the charts' windows, such as "1h"."""
    windows: list[str] = field(default_factory=list)
    """These are the starts of the charts' windows, including the empty ones."""
    warnings: list[str] = field(default_factory=list)
    """These say what the overview lacks. The report adds them to those of the document."""
    series: list[Row] = field(default_factory=list)
    """These rows cover each window of the first few groups."""
    group_count: int = 0
    """This is the number of groups, including those that `by_group` leaves out."""
    group_order: str | None = None
    """This is the expression that orders the groups, unless their number of records does."""
    filters: list[str] = field(default_factory=list)
    """These are the tests and the ends of the range that chose the records."""
    period: tuple[str, str] | None = None
    """These are the start and the end of the time that the report covers."""
    made: str | None = None
    """When the report was created."""
    previous: list[Row] = field(default_factory=list)
    """These are the totals of a store's period before."""
    comparison: dict[str, Any] | None = None
    """This has the `period` before, if any, and a `problem` if the store lacks some of it."""
    web: dict[str, Any] | None = None
    """These are the panels of a web log, as the builder in `report.builder` makes them."""
    hints: list[str] = field(default_factory=list)
    """These say how to get more into the report."""
    changes: list[Row] = field(default_factory=list)
    """These are the rows that `changes` gives for the same records."""
    change_notes: list[str] = field(default_factory=list)
    """These say that nothing changed, or what the search for changes has left out."""


@dataclass
class Document:
    """A Document holds the rows of a job, the counters of its input, and its warnings."""

    rows: Iterable[Row] = ()
    """The rows can be iterated more than once, and may be too many to keep in a list."""
    warnings: list[str] = field(default_factory=list)
    columns: tuple[str, ...] = MEASURE_COLUMNS
    """Every row has these columns, and so does a file without rows."""
    input: dict[str, Any] = field(default_factory=dict)
    """These are the counters of the input."""
    overview: Overview | None = None
    """This is what a report draws. It is filled in only when a report is wanted."""
    is_complete: bool = True
    """This is False if a file was damaged or too many records were rejected."""
    alerts: list[Alert] = field(default_factory=list)
    conditions: list[str] = field(default_factory=list)
    """These are all the conditions of `fail_if`, including those that hold nowhere."""
    written: list[str] = field(default_factory=list)
    """These are the files that the job has written."""
    has_read_input: bool = True
    """This is False if the counters are those of a store's earlier runs."""
    presentations: Presentations = field(default_factory=dict)
    """These show the rows and the overview. A measure that is missing here gets the defaults."""
    group_order: GroupOrder | None = None
    """This is None if the rows have all groups, in the order of their keys."""
    groups_overlap: bool = False
    """This is True if a record counts in several groups, as in rolling windows."""
    is_overview: bool = False
    """This is True if the rows are those of the default measures, with nothing else asked for."""
    is_wide: bool = False
    """This is True if the rows are to be shown with a column for each measure."""
    name: str = ""
    """While the document is written, this is the name of its file without the extension."""
    is_profile: bool = False
    """This is True if the rows describe each column, so that people see one line for each."""

    @property
    def messages(self) -> list[str]:
        """The warnings and then the messages of the alerts, as standard error has them."""
        alerts = [alert.message for alert in self.alerts]
        return self.warnings + alerts if alerts else self.warnings

    @property
    def all_columns(self) -> list[str]:
        """The names of all columns that any row has, in the order of their first appearance."""
        # Rows that are kept in columns know their names, which saves making them.
        known = getattr(self.rows, "columns", None)
        shapes = [known] if known else dict.fromkeys(map(tuple, self.rows))
        return list(dict.fromkeys([*self.columns, *(name for names in shapes for name in names)]))
