"""The rate measure gives the share of the records that pass a filter."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from sketchmill.aggregate.measures.base import Aggregator, Measure
from sketchmill.options import Option
from sketchmill.writers.presentation import Chart, Figure, Presentation

if TYPE_CHECKING:
    from sketches._core.jit.compiled import Integers
    from sketches._core.sketch_columns.answers import Answers
    from sketches._core.sketch_columns.column import SketchColumn
# The rows of `queries.statistics` begin with the count, the sum and the mean.
_MEAN_ROW = 2


@dataclass(frozen=True)
class Rate(Measure):
    """Give the exact share of the records that pass a filter, from 0 to 1.

    field: The filter, written as for `where`, such as "status>=500".
    method: "moments" is the only one.
    """


class RateAggregator(Aggregator[Rate]):
    """The RateAggregator answers with one row for each group that has records."""

    name = "rate"
    measure_type = Rate
    methods: ClassVar = {"moments": "Moments"}
    column_type = "test"
    flag = Option(
        "TEST",
        "Give the share of records that pass: 'status<500 and latency<300ms'.",
        text_type=list[str],
    )
    functions = "rate|count"
    is_exact = True

    def answering(self, functions: Collection[str]) -> "RateAggregator":
        """Give the number of passing records too, if `count` asks for it."""
        if "count" not in functions:
            return self
        return _RateStatistics(self.measure, self.parameters, self.is_stored)

    @property
    def presentation(self) -> Presentation:
        """A percentage as a headline and over time, without a table of its own."""
        title = f"Rate of {self.field}"
        return Presentation(
            title=title,
            layout=None,
            is_count=False,
            is_share=True,
            headline=Figure(title),
            group_figure=Figure(title),
            chart=Chart("line", starts_at_zero=True),
        )

    def answers(self, column: "SketchColumn", records: "Integers") -> "Answers":
        """Return the mean of a value that is 1 for a record that passes, and else 0."""
        import numpy as np

        from sketches._core.sketch_columns import queries
        from sketches._core.sketch_columns.answers import Answers

        statistics = queries.statistics(column)
        has_mean = statistics.sizes > _MEAN_ROW
        shares = statistics.estimates.at((statistics.edges[:-1][has_mean] + _MEAN_ROW, 0))
        return Answers.of_columns(np.append(0, np.cumsum(has_mean)), [shares] * 3)

    def _build_sketch(self, kind: Any) -> Any:
        return kind()


class _RateStatistics(RateAggregator):
    """This aggregator answers with all statistics of the ones and zeros, whose sum is a count."""

    @classmethod
    def item_of(cls, function: str) -> str:
        """Return the statistic that answers a function."""
        return "sum" if function == "count" else "mean"

    def answers(self, column: "SketchColumn", records: "Integers") -> "Answers":
        """Return the rows of `queries.statistics`."""
        from sketches._core.sketch_columns import queries

        return queries.statistics(column)
