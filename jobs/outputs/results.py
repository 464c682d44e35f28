"""What a job has found."""

from dataclasses import dataclass, field
from typing import Any

Row = dict[str, Any]

MEASURE_COLUMNS = (
    "measure", "field", "method", "window", "group", "item", "estimate", "lower", "upper",
    "confidence",
)  # fmt: skip


@dataclass
class Overview:
    source: str
    totals: list[Row]
    """Over all windows and groups."""
    by_group: list[Row]
    timezone: str
    by_window: list[Row] = field(default_factory=list)
    window: str | None = None
    windows: list[str] = field(default_factory=list)
    """The starts of the charts' windows, empty ones too."""


@dataclass
class Findings:
    rows: list[Row] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    columns: tuple[str, ...] = MEASURE_COLUMNS
    """Those that every row has, so that a file with no rows has them too."""
    input: dict[str, Any] = field(default_factory=dict)
    overview: "Overview | None" = None
    """What the HTML report draws. Only found where that report is asked for."""

    @property
    def all_columns(self) -> list[str]:
        return list(dict.fromkeys([*self.columns, *(name for row in self.rows for name in row)]))

    def document(self) -> dict[str, Any]:
        warnings = {"warnings": self.warnings} if self.warnings else {}
        return {"input": self.input, "results": self.rows, **warnings}
