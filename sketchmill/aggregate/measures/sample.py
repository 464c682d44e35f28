"""The sample measure draws records at random."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from sketchmill.aggregate.measures.base import Aggregator, Measure
from sketchmill.options import DEFAULT_K, Option, integer
from sketchmill.writers.presentation import Presentation

if TYPE_CHECKING:
    from sketches._core.jit.compiled import Integers
    from sketches._core.sketch_columns.answers import Answers
    from sketches._core.sketch_columns.column import SketchColumn


@dataclass(frozen=True)
class Sample(Measure):
    """Draw records at random, without replacement. The same seed gives the same sample.

    field: The field to give. The default, "", gives whole records.
    n: The number of records to draw from each group. The default is 10.
    weight: A numeric field to which a record's chance is proportional.
    method: "reservoir" is the only one.
    """

    field: Annotated[str, Option("FIELD", "Give only this field.")] = ""
    _: KW_ONLY
    n: Annotated[
        int | None,
        Option("N", "How many to draw from each group.", default=DEFAULT_K, check=integer(1)),
    ] = None
    weight: str | None = None


class SampleAggregator(Aggregator[Sample]):
    """The SampleAggregator answers with a row for each record drawn, which has no estimate."""

    name = "sample"
    measure_type = Sample
    methods: ClassVar = {"reservoir": "Reservoir"}
    flag = Option("N", "Draw this many records.", text_type=int)
    shared_settings = ("weight",)
    display_settings = ("n",)
    aliases: ClassVar = {"k": "n"}
    needs_field = False
    is_exact = True

    @classmethod
    def measures_of_flag(cls, value: Any) -> list[Measure]:
        """Return the sample of this many whole records."""
        return [Sample(n=value)]

    @property
    def presentation(self) -> Presentation:
        """A list of the records, without numbers."""
        return Presentation(item_heading=self.field or "record", layout="records")

    def answers(self, column: "SketchColumn", records: "Integers") -> "Answers":
        """Return the first `n` records that each reservoir holds."""
        return column.answers(
            lambda each: [(item, None) for item in each.items()[: self.measure.n]]
        )

    def _build_sketch(self, kind: Any) -> Any:
        return kind(self.measure.n or DEFAULT_K, self.seed)
