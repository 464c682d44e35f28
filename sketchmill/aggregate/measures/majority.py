"""The majority measure finds the value that more than half of the records have."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from sketchmill.aggregate.measures.base import Aggregator, Measure

if TYPE_CHECKING:
    from sketches._core.jit.compiled import Integers
    from sketches._core.sketch_columns.answers import Answer, Answers
    from sketches._core.sketch_columns.column import SketchColumn
    from sketchmill.aggregate.exact import ExactPasses


@dataclass(frozen=True)
class Majority(Measure):
    """Find the value that more than half of the records have, if there is one.

    A second pass verifies the candidate, so the answer is exact, and a store cannot keep it.

    weight: A numeric field that says how much each record counts.
    method: "boyer-moore" is the only one.
    """

    _: KW_ONLY
    weight: str | None = None


class MajorityAggregator(Aggregator[Majority]):
    """The MajorityAggregator answers with one row for each group that has a majority."""

    name = "majority"
    measure_type = Majority
    methods: ClassVar = {"boyer-moore": "BoyerMoore"}
    always_verifies = True

    def answers(self, column: "SketchColumn", records: "Integers") -> "Answers":
        """Return the candidate of each vote, which `exact_answers` has yet to verify."""

        def answer(sketch: Any) -> "Answer":
            candidate = sketch.candidate()
            return [] if candidate is None else [(candidate, sketch.estimate())]

        return column.answers(answer)

    def exact_answers(self, column: "SketchColumn", passes: "ExactPasses") -> "Answers":
        """Recount each candidate, and keep it if it has more than half of the total."""
        import numpy as np

        from sketches._core.sketch_columns.answers import Answers

        votes = [(sketch.candidate(), sketch.total) for sketch in column]
        groups = [group for group, (item, _) in enumerate(votes) if item is not None]
        candidates = (votes[group][0] for group in groups)
        recounted = passes.recount(self, np.array(groups, np.int64), candidates)
        answers: list[Answer] = [[] for _ in votes]
        for group, sketch in zip(groups, recounted, strict=True):
            item, total = votes[group]
            if 2 * (count := sketch.estimate(item)).value > total:
                answers[group] = [(item, count)]
        return Answers.of_lists(answers)
