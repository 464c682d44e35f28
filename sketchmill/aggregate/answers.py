"""This module runs measures over a dataset, and turns their sketches into result rows."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from sketches import SketchError
from sketches._core.jit.compiled import Integers
from sketches._core.sketch_columns.answers import Answers, Numbers
from sketchmill.aggregate.exact import ExactPasses
from sketchmill.aggregate.fold import SketchFold
from sketchmill.aggregate.groups import GroupBy, Groups
from sketchmill.aggregate.keys import GroupKey, KeyColumns, in_order
from sketchmill.aggregate.measures import Aggregator
from sketchmill.aggregate.plan import Plan, PlanSketches
from sketchmill.errors import UsageError, param
from sketchmill.input.datasets.base import Scan
from sketchmill.options import DEFAULT_MAX_GROUPS
from sketchmill.threads import side_by_side
from sketchmill.writers.document import COUNT_MEASURE, Document, Row
from sketchmill.writers.measure_rows import MeasureAnswers, MeasureRows
from sketchmill.writers.presentation import Chart, Figure, Presentation

_MIN_BYTES_FOR_THREADS = 1 << 20

_COUNT_PRESENTATION = Presentation(
    title="Records",
    layout=None,
    headline=Figure("Records"),
    group_figure=Figure("Records"),
    chart=Chart("bars"),
)


class _Warning(NamedTuple):
    measure: int
    key: GroupKey
    text: str


@dataclass(frozen=True)
class GroupAnswers:
    """GroupAnswers are groups with answers in place of their sketches, and are much smaller."""

    keys: KeyColumns
    counts: Integers
    answers: Sequence[Answers]
    """These are the answers of each measure."""
    warnings: Sequence[_Warning] = ()
    """These include the warning of each measure's first group that has one."""

    @classmethod
    def concat(cls, parts: Sequence["GroupAnswers"]) -> "GroupAnswers":
        """Return the groups of one or more parts, one part after the other."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            KeyColumns.concat([part.keys for part in parts]),
            np.concatenate([part.counts for part in parts]),
            list(map(Answers.concat, zip(*(part.answers for part in parts), strict=True))),
            [warning for part in parts for warning in part.warnings],
        )

    def __len__(self) -> int:
        return self.keys.size

    def take(self, rows: Integers) -> "GroupAnswers":
        """Return the groups in some rows."""
        if len(rows) == len(self) and np.array_equal(rows, np.arange(len(rows))):
            return self
        answers = side_by_side(lambda each: each.take(rows), self.answers)
        return GroupAnswers(self.keys.at(rows), self.counts[rows], answers, self.warnings)

    def in_order(self) -> "GroupAnswers":
        """Sort the groups by key."""
        return self.take(self.keys.sort_order())


@dataclass(frozen=True)
class Summary:
    """A Summary is some measures and the groups for which they are wanted."""

    aggregators: Sequence[Aggregator[Any]]
    group_by: GroupBy = field(default_factory=GroupBy)
    max_groups: int = DEFAULT_MAX_GROUPS
    exact: bool = False
    can_be_exact: bool = True
    """This says whether the job has the parameter `exact`, which a warning may then suggest."""
    unknown_units: Collection[str] = ()
    """The names of these fields suggest a unit, but their format does not say which they have."""

    @property
    def is_single_pass(self) -> bool:
        """Whether the sketches of one pass give all answers."""
        return not any(map(self._needs_exact_passes, self.aggregators))

    @property
    def fold(self) -> SketchFold:
        """The fold of the first pass."""
        collectors = [
            each.first_exact_pass() if self._needs_exact_passes(each) else each
            for each in self.aggregators
        ]
        return SketchFold(collectors, self.group_by, self.max_groups)

    def present(self, groups: Groups) -> Document:
        """Return the rows of groups that have a sketch for each measure, in order of key."""
        return self.document(self.answer(groups).in_order())

    def answer_input(self, scan: Scan) -> GroupAnswers:
        """Answer each group. All measures share one pass, and only exact answers take more."""
        return self.answer_with(scan, ())[0]

    def answer_with(
        self, scan: Scan, others: Sequence[SketchFold], keeps_sketches: bool = False
    ) -> tuple[GroupAnswers, PlanSketches]:
        """Answer each group, and sketch other groupings in the same pass.

        With `keeps_sketches`, those of this summary's own groups are kept beside them.
        """
        plan = Plan(self.fold, others)
        if self.is_single_pass and not keeps_sketches:
            # Each shard is answered where it was merged, so that the driver gets no sketches.
            answers, sketches = plan.run(scan, self.answer)
            return GroupAnswers.concat(answers), sketches
        shards, sketches = plan.run(scan, lambda groups: groups)
        groups = Groups.concat(shards).in_order()
        shards.clear()  # This frees the unsorted copy.
        if keeps_sketches:
            sketches.found.append((plan.main, groups))
        passes = None if self.is_single_pass else ExactPasses(scan, plan.main, groups.keys)
        return self.answer(groups, passes), sketches

    def answer(self, groups: Groups, passes: ExactPasses | None = None) -> GroupAnswers:
        """Answer groups that have a sketch for each measure."""

        def answer_measure(index: int) -> tuple[Answers, _Warning | None]:
            aggregator, column = self.aggregators[index], groups.sketches[index]
            if passes is not None and self._needs_exact_passes(aggregator):
                warning = (
                    _first_warning(aggregator, groups, index) if aggregator.warns_if_exact else None
                )
                return aggregator.exact_answers(column, passes), warning
            try:
                answers = aggregator.answers(column, groups.passed(index))
            except SketchError as error:
                raise UsageError(f"{aggregator.name} of {aggregator.subject}: {error}") from error
            # A measure that a store added later must not claim 0 for the time before.
            answers = answers.where(~np.repeat(groups.lacks(index), answers.sizes))
            return answers, _first_warning(aggregator, groups, index)

        indices = range(len(self.aggregators))
        # Exact passes run tasks of their own, and small sketches do not repay threads.
        is_serial = passes is not None or groups.byte_size < _MIN_BYTES_FOR_THREADS
        results = list((map if is_serial else side_by_side)(answer_measure, indices))
        warnings = [warning for _, warning in results if warning]
        return GroupAnswers(groups.keys, groups.counts, [each for each, _ in results], warnings)

    def document(self, answered: GroupAnswers) -> Document:
        """Return the rows of answered groups, in the order in which they are given."""
        leading: Row = {"measure": COUNT_MEASURE, "field": None, "method": "exact"}
        edges, counts = np.arange(len(answered) + 1), [Numbers.of_array(answered.counts)] * 3
        measures = [MeasureAnswers(leading, {}, Answers.of_columns(edges, counts))]
        presentations = {(leading["measure"], leading["field"]): _COUNT_PRESENTATION}
        for each, answers in zip(self.aggregators, answered.answers, strict=True):
            if each.is_panel:
                continue
            is_made_exact = self._needs_exact_passes(each) and not each.always_verifies
            method = "exact" if is_made_exact else each.method
            leading = {"measure": each.name, "field": each.field or None, "method": method}
            measures.append(MeasureAnswers(leading, each.row_settings, answers))
            has_unit = (each.weight or each.field) not in self.unknown_units
            presentation = replace(each.presentation, has_unit=has_unit)
            presentations[leading["measure"], leading["field"]] = presentation
        rows = MeasureRows(measures, self.group_by.describe(answered.keys))
        return Document(rows, self._warnings(answered.warnings), presentations=presentations)

    def _needs_exact_passes(self, aggregator: Aggregator[Any]) -> bool:
        return aggregator.always_verifies or (self.exact and not aggregator.is_exact)

    def _warnings(self, found: Sequence[_Warning]) -> list[str]:
        where = ", in at least one group" if self.group_by else ""
        sizing = param("error") + (f" or {param('exact', True)}" if self.can_be_exact else "")
        ordered = sorted(found, key=lambda each: in_order(each.key), reverse=True)
        first = {each.measure: each.text for each in ordered}
        return [
            f"{aggregator.name} {aggregator.subject}: {first[index]}{where}; "
            f"{aggregator.remedy(sizing)}."
            for index, aggregator in enumerate(self.aggregators)
            if index in first
        ]


def _first_warning(aggregator: Aggregator[Any], groups: Groups, index: int) -> _Warning | None:
    rows = aggregator.may_warn(groups.sketches[index])
    rows = rows[groups.keys.at(rows).sort_order()]
    for row, sketch in zip(rows, groups.sketches[index].sketches_at(rows), strict=True):
        if text := aggregator.warning(sketch):
            return _Warning(index, groups.keys.at(np.array([row])).as_keys()[0], text)
    return None
