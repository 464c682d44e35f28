"""The sample measure draws records at random."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import sketches
from sketches import Sketch
from sketches._core.jit.compiled import Integers
from sketches._core.sketch_columns.answers import Answers
from sketches._core.sketch_columns.column import SketchColumn
from sketchmill.aggregate.measures.base import Aggregator, Measure
from sketchmill.options import DEFAULT_K, check_integer, check_text
from sketchmill.writers.presentation import Presentation


@dataclass(frozen=True)
class Sample(Measure):
    """Draw records at random, without replacement. The same seed gives the same sample.

    field: The field to give. The default, "", gives whole records.
    n: The number of records to draw from each group. The default is 10.
    weight: A numeric field to which a record's chance is proportional.
    method: "reservoir" is the only one.
    """

    field: str = ""
    _: KW_ONLY
    n: int | None = None
    weight: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("n", lambda name, value: check_integer(name, value, 1))
        self._check("weight", check_text)


class SampleAggregator(Aggregator[Sample]):
    """The SampleAggregator answers with a row for each record drawn, which has no estimate."""

    name = "sample"
    measure_type = Sample
    methods: ClassVar = {"reservoir": sketches.Reservoir}
    shared_settings = ("weight",)
    display_settings = ("n",)
    aliases: ClassVar = {"k": "n"}
    needs_field = False
    is_exact = True

    @property
    def presentation(self) -> Presentation:
        """A list of the records, without numbers."""
        return Presentation(item_heading=self.field or "record", layout="records")

    def answers(self, column: SketchColumn, records: Integers) -> Answers:
        """Return the first `n` records that each reservoir holds."""
        return column.answers(
            lambda each: [(item, None) for item in each.items()[: self.measure.n]]
        )

    def _build_sketch(self, kind: Any) -> Sketch:
        return sketches.Reservoir(self.measure.n or DEFAULT_K, self.seed)
