"""The frequency measure counts how often some given values of a field occur."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import sketches
from sketches._core.jit.compiled import Integers
from sketches._core.sketch_columns.answers import Answer, Answers
from sketches._core.sketch_columns.column import SketchColumn
from sketchmill.aggregate.exact import Recount
from sketchmill.aggregate.fold import Collector
from sketchmill.aggregate.measures.base import Aggregator, Measure
from sketchmill.errors import UsageError, param
from sketchmill.options import check_text


@dataclass(frozen=True)
class Frequency(Measure):
    """Count how often some values of a field occur, with bounds on each count.

    items: The values to count. They are compared as text.
    weight: A numeric field that says how much each record counts. It may be negative.
    method: "count-min" is the only one.
    error: The error of a count, as a share of the total, that the sketch is sized for.
    """

    items: Sequence[str | int] = ()
    _: KW_ONLY
    weight: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("items", _as_items)
        self._check("weight", check_text)


def _as_items(name: str, value: object) -> tuple[str, ...]:
    values = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    items = tuple(dict.fromkeys(map(str, values)))
    if not items or "" in items:
        raise UsageError(f"frequency needs the items to count; name each with {param(name)}")
    return items


class FrequencyAggregator(Aggregator[Frequency]):
    """The FrequencyAggregator answers with a row for each item, the most frequent first."""

    name = "frequency"
    measure_type = Frequency
    methods: ClassVar = {"count-min": sketches.CountMin}

    def answers(self, column: SketchColumn, records: Integers) -> Answers:
        """Return the estimated count of each item."""

        def answer(sketch: Any) -> Answer:
            # A job counts only text, so the bounds need not cover "404" as a number.
            counts = [(item, sketch._estimate_as_given(item)) for item in self._items]
            return sorted(counts, key=lambda row: (-row[1].value, row[0]))

        return column.answers(answer)

    def first_exact_pass(self) -> Collector:
        """Count only the items that were asked for, which makes the first pass exact."""
        # Count-Min is exact for as many items as it is wide, and it takes deletions.
        return Recount(self, sketches.CountMin(min(1 / len(self._items), 0.01)), self._items)

    @property
    def _items(self) -> tuple[str, ...]:
        return tuple(map(str, self.measure.items))
