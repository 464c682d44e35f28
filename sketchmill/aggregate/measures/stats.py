"""The stats measure gives the count, sum, mean, standard deviation and range of a field."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from sketchmill.aggregate.measures.base import Aggregator, Measure
from sketchmill.options import Option
from sketchmill.writers.presentation import Chart, Figure, Presentation

if TYPE_CHECKING:
    from sketches._core.jit.compiled import Integers
    from sketches._core.sketch_columns.answers import Answers
    from sketches._core.sketch_columns.column import SketchColumn


@dataclass(frozen=True)
class Stats(Measure):
    """Give the exact count, sum, mean, standard deviation, minimum and maximum of a field.

    method: "moments" is the only one.
    """


class StatsAggregator(Aggregator[Stats]):
    """The StatsAggregator answers with a row for each statistic that the values allow."""

    name = "stats"
    measure_type = Stats
    methods: ClassVar = {"moments": "Moments"}
    column_type = "number"
    flag = Option("FIELD", "Give the sum, mean, spread and range.", text_type=list[str])
    functions = "count|sum|mean|std|min|max"
    is_exact = True

    @classmethod
    def item_of(cls, function: str) -> str:
        """Return the function, since each statistic is the item of a row."""
        return function

    @property
    def presentation(self) -> Presentation:
        """A table of all statistics. The mean stands for them all, or the sum for bytes."""
        if self.field == "bytes":
            headline, chart = Figure("Data sent", "sum"), Chart("bars", "Data sent", "sum")
        else:
            title = f"Mean {self.field}"
            headline, chart = Figure(title, "mean"), Chart("line", title, "mean")
        return Presentation(
            title=f"Statistics of {self.field}",
            item_heading="",
            layout="values",
            is_count=False,
            count_items=("count",),
            headline=headline,
            group_figure=Figure(f"mean {self.field}", "mean"),
            chart=chart,
        )

    def answers(self, column: "SketchColumn", records: "Integers") -> "Answers":
        """Return the count and the sum, and the other statistics if there are enough values."""
        from sketches._core.sketch_columns import queries

        return queries.statistics(column)

    def _build_sketch(self, kind: Any) -> Any:
        return kind()
