"""The frequency measure counts how often some given values of a field occur."""

import functools
import re
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from sketchmill.aggregate.measures.base import Aggregator, Measure
from sketchmill.errors import UsageError, param
from sketchmill.options import Option

if TYPE_CHECKING:
    from sketches._core.jit.compiled import Integers
    from sketches._core.sketch_columns.answers import Answer, Answers
    from sketches._core.sketch_columns.column import SketchColumn
    from sketchmill.aggregate.fold import Collector
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,37})(\.[0-9]{1,38})?")
_MAX_SCALE = 38


def _as_items(name: str, value: object) -> tuple[str, ...]:
    values = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    items = tuple(dict.fromkeys(map(str, values)))
    if not items or "" in items:
        raise UsageError(f"frequency needs the items to count; name each with {param(name)}")
    return items


_ITEMS = Option(
    "VALUE", "A value to count.", check=_as_items, text_type=list[str], is_required=True
)


@dataclass(frozen=True)
class Frequency(Measure):
    """Count how often some values of a field occur, with bounds on each count.

    items: The values to count. They are compared as text.
    weight: A numeric field that says how much each record counts. It may be negative.
    method: "count-min" is the only one.
    error: The error of a count, as a share of the total, that the sketch is sized for.
    """

    items: Annotated[Sequence[str | int], _ITEMS] = ()
    _: KW_ONLY
    weight: str | None = None


def _with_each_scale(item: str) -> list[str]:
    """Return the texts of a number with any count of trailing zeros, such as 7, 7.0 and 7.00."""
    if not _NUMBER.fullmatch(item):
        return []
    from decimal import Decimal

    number, needed = Decimal(item), len(item.partition(".")[2].rstrip("0"))
    texts = [f"{number:.{scale}f}" for scale in range(needed, _MAX_SCALE + 1)]
    # A table's decimal column writes a small value with an exponent, as in 0E-18.
    return [*texts, *(str(Decimal(text)) for text in texts)]


class FrequencyAggregator(Aggregator[Frequency]):
    """The FrequencyAggregator answers with a row for each item, the most frequent first."""

    name = "frequency"
    measure_type = Frequency
    methods: ClassVar = {"count-min": "CountMin"}
    warns_if_exact = True

    @property
    def variant(self) -> str:
        """The items, whose order does not matter."""
        return f"of {', '.join(sorted(self._items))}"

    def answers(self, column: "SketchColumn", records: "Integers") -> "Answers":
        """Return the estimated count of each item."""

        def answer(sketch: Any) -> "Answer":
            # A job counts only text, so the bounds need not cover "404" as a number.
            counts = [(item, sketch._estimate_as_given(item)) for item in self._items]
            return sorted(counts, key=lambda row: (-row[1].value, row[0]))

        return column.answers(answer)

    def may_warn(self, column: "SketchColumn") -> "Integers":
        """Return all rows if some item is a number, which the input may write in another way."""
        import numpy as np

        return np.arange(len(column) if self._other_forms else 0)

    def warning(self, sketch: Any) -> str | None:
        """Name another way of writing an item, if the sketch shows that the input has it."""
        counts = sketch._upper_bounds(self._other_hashes)
        form = list(self._other_forms)[int(counts.argmax())]
        if not counts.any() or sketch._estimate_as_given(form).lower <= 0:
            return None
        return f'the count of "{self._other_forms[form]}" leaves out the values written as "{form}"'

    def remedy(self, sizing: str) -> str:
        """Return the remedy for a number that is written in another way."""
        return "items are compared as text, so ask for that one too"

    def first_exact_pass(self) -> "Collector":
        """Count only the items and their other forms, which makes the first pass exact."""
        import sketches
        from sketchmill.aggregate.exact import Recount

        items = (*self._items, *self._other_forms)
        # Count-Min is exact for as many items as it is wide, and it takes deletions.
        return Recount(self, sketches.CountMin(min(1 / len(items), 0.01)), items)

    @functools.cached_property
    def _other_forms(self) -> dict[str, str]:
        """This maps each text that is no item, but is the same number as one, to that item."""
        items = dict.fromkeys(self._items)
        return {
            form: item for item in items for form in _with_each_scale(item) if form not in items
        }

    @functools.cached_property
    def _other_hashes(self) -> "Integers":
        import numpy as np

        from sketches._core.columns.items import as_items
        from sketches._core.hashing.murmur import hash_items

        seed = self.prototype.parameters["seed"]
        return hash_items(as_items(list(self._other_forms))[0], seed)[0].view(np.int64)

    @property
    def _items(self) -> tuple[str, ...]:
        return tuple(map(str, self.measure.items))
