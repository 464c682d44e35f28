"""The distinct measure counts the different values of a field."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

import sketches
from sketches import Sketch
from sketches._core.jit.compiled import Integers
from sketches._core.sketch_columns import queries
from sketches._core.sketch_columns.answers import Answers, Numbers
from sketches._core.sketch_columns.column import SketchColumn
from sketchmill.aggregate.exact import ExactPasses, Recount
from sketchmill.aggregate.fold import Collector
from sketchmill.aggregate.measures.base import Aggregator, Measure
from sketchmill.input.derived.registry import combination_name
from sketchmill.options import Names, as_fields, check_integer
from sketchmill.writers.presentation import Chart, Figure, Presentation

# An exact count of up to this many values in a group needs no second pass.
_KEYS_IN_MEMORY = 1 << 16

_TITLES = {"client": "Visitors", "path": "Distinct pages"}


@dataclass(frozen=True)
class Distinct(Measure):
    """Count the distinct values of a field, with 95% bounds.

    field: One field, or several, whose distinct combinations are then counted. A missing part
        counts as a value of its own, and a record without any part is left out.
    method: "hll" (the default), "theta", "fm" or "kmv".
    error: The relative error that the sketch is sized for.
    k: The number of hashes that "kmv" keeps.
    """

    field: Names  # type: ignore[assignment]  # Several names become the name of one field.
    _: KW_ONLY
    k: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.field, list | tuple):
            names = as_fields("field", self.field)
            object.__setattr__(
                self, "field", names[0] if len(names) == 1 else combination_name(names)
            )
        super().__post_init__()
        self._check("k", lambda name, value: check_integer(name, value, 1))


class DistinctAggregator(Aggregator[Distinct]):
    """The DistinctAggregator answers with one row for each group."""

    name = "distinct"
    measure_type = Distinct
    methods: ClassVar = {
        "hll": sketches.HyperLogLog,
        "theta": sketches.Theta,
        "fm": sketches.FlajoletMartin,
        "kmv": sketches.KMinimumValues,
    }

    @property
    def presentation(self) -> Presentation:
        """A headline number and a line over time, without a table of its own."""
        title = _TITLES.get(self.field, f"Distinct {self.field}")
        return Presentation(
            title=title,
            layout=None,
            headline=Figure(title),
            group_figure=Figure(title),
            chart=Chart("line", starts_at_zero=True),
        )

    def answers(self, column: SketchColumn, records: Integers) -> Answers:
        """Return the estimated count, which cannot exceed the number of records."""
        return whole_counts(queries.distinct(column), records)

    def first_exact_pass(self) -> Collector:
        """Keep the values themselves, as long as they fit in memory."""
        return Recount(self, sketches.MisraGries(_KEYS_IN_MEMORY))

    def exact_answers(self, column: SketchColumn, passes: ExactPasses) -> Answers:
        """Count the values that were kept, and use another pass where they did not fit."""
        counts, overflowed = queries.top(column, _KEYS_IN_MEMORY).sizes, queries.overflowed(column)
        counts[overflowed] = passes.count_distinct(self, overflowed)
        return Answers.of_columns(np.arange(len(column) + 1), [Numbers.of_array(counts)] * 3)

    def _build_sketch(self, kind: Any) -> Sketch:
        if self.method == "kmv" and self.measure.k is not None:
            return sketches.KMinimumValues(self.measure.k, self.seed)
        return super()._build_sketch(kind)


def whole_counts(answers: Answers, maximums: Integers | float = math.inf) -> Answers:
    """Round estimated counts and their bounds to whole numbers, none above a known maximum."""
    value, lower, upper, confidence = answers.estimates.floats().T
    upper = np.ceil(np.minimum(upper, maximums))
    rounded = np.minimum(np.round(value), upper), np.minimum(np.floor(lower), upper), upper
    items = answers.items, answers.item_type
    return Answers.of_columns(answers.edges, list(map(Numbers.plain, rounded)), confidence, items)
