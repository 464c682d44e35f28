"""This module runs measures over a dataset, and turns their sketches into result rows."""

import functools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from sketches import SketchError
from sketches._core.jit.compiled import Integers
from sketches._core.sketch_columns.answers import Answers, Numbers
from sketchmill.aggregate.estimates import EXACT, Estimates, Quantity
from sketchmill.aggregate.exact import ExactPasses
from sketchmill.aggregate.expressions import (
    COUNT,
    Formula,
    Operands,
    calls_of,
    index_in,
    measure_of,
    needs_measure,
    quantity_of,
)
from sketchmill.aggregate.fold import SketchFold
from sketchmill.aggregate.groups import GroupBy, Groups
from sketchmill.aggregate.keys import GroupKey, KeyColumns, in_order
from sketchmill.aggregate.measures import METRIC, Aggregator, aggregator_for
from sketchmill.aggregate.measures.seen import iso_times
from sketchmill.aggregate.plan import Plan, PlanSketches
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, counted, param
from sketchmill.input.datasets.base import Scan
from sketchmill.language.tree import Call
from sketchmill.options import DEFAULT_MAX_GROUPS
from sketchmill.threads import side_by_side
from sketchmill.writers.document import COUNT_MEASURE, Document, Row
from sketchmill.writers.measure_rows import MeasureAnswers, MeasureRows
from sketchmill.writers.presentation import Chart, Figure, Presentation

_MIN_BYTES_FOR_THREADS = 1 << 20
_MIN_GROUPS_TO_CHOOSE = 1000
# The arrays of this many groups stay in the CPU cache.
_SLICE_GROUPS = 1 << 15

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
    values: Mapping[Call, Estimates] = field(default_factory=dict)
    """These are the values of the calls in expressions. A store may add some that it derives."""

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
            {call: Estimates.concat([x.values[call] for x in parts]) for call in parts[0].values},
        )

    def __len__(self) -> int:
        return self.keys.size

    def take(self, rows: Integers) -> "GroupAnswers":
        """Return the groups in some rows."""
        if len(rows) == len(self) and np.array_equal(rows, np.arange(len(rows))):
            return self
        answers = side_by_side(lambda each: each.take(rows), self.answers)
        values = {call: each.take(rows) for call, each in self.values.items()}
        return GroupAnswers(self.keys.at(rows), self.counts[rows], answers, self.warnings, values)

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
    metrics: Sequence[Formula] = ()
    calls: Sequence[Call] = ()
    """The values of these calls are wanted too, to filter, order or test the groups."""
    timezone: str = "UTC"
    """The zone of the times that rows show and that expressions name."""

    @property
    def all_calls(self) -> list[Call]:
        """The calls of the metrics and the further `calls`, except the number of records."""
        return list(filter(needs_measure, dict.fromkeys([*calls_of(self.metrics), *self.calls])))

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
        self,
        scan: Scan,
        others: Sequence[SketchFold],
        keeps_sketches: bool = False,
        choose: "Chooser | None" = None,
    ) -> tuple[GroupAnswers, PlanSketches]:
        """Answer each group, and sketch other groupings in the same pass.

        With `keeps_sketches`, those of this summary's own groups are kept beside them. With
        `choose`, the groups that it leaves out may get only the values of the calls, and no rows.
        """
        plan = Plan(self.fold, others)
        if self.is_single_pass and not keeps_sketches:
            # Each shard is answered where it was merged, so that the driver gets no sketches.
            answer = functools.partial(self._answer_chosen, choose) if choose else self.answer
            answers, sketches = plan.run(scan, answer)
            return GroupAnswers.concat(answers), sketches
        shards, sketches = plan.run(scan, lambda groups: groups)
        groups = Groups.concat(shards).in_order()
        shards.clear()  # This frees the unsorted copy.
        if keeps_sketches:
            sketches.found.append((plan.main, groups))
        passes = None if self.is_single_pass else ExactPasses(scan, plan.main, groups.keys)
        return self.answer(groups, passes), sketches

    def answer(self, groups: Groups, passes: ExactPasses | None = None) -> GroupAnswers:
        """Answer groups that have a sketch for each measure, and the calls that those serve."""
        positions = {call: index_in(call, self.aggregators) for call in self.all_calls}

        def answer_with(aggregator: Aggregator[Any], index: int) -> Answers:
            column = groups.sketches[index]
            if passes is not None and self._needs_exact_passes(aggregator):
                return aggregator.exact_answers(column, passes)
            try:
                answers = aggregator.answers(column, groups.passed(index))
            except SketchError as error:
                raise UsageError(f"{aggregator.name} of {aggregator.subject}: {error}") from error
            # A measure that a store added later must not claim 0 for the time before.
            return answers.where(~np.repeat(groups.lacks(index), answers.sizes))

        def answer_measure(index: int) -> tuple[Answers, _Warning | None, dict[Call, Estimates]]:
            aggregator, values = self.aggregators[index], {}
            if aggregator.has_rows:
                answers = answer_with(aggregator, index)
            else:
                answers = Answers.of_lists([]).placed(np.empty(0, np.int64), len(groups))
            if calls := [call for call, position in positions.items() if position == index]:
                source = aggregator.answering({call.function for call in calls})
                is_known = source is aggregator and aggregator.has_rows
                found = answers if is_known else answer_with(source, index)
                method = EXACT if source.is_exact else self._method_of(source)
                values = {c: Estimates.of(found, source.item_of(c.function), method) for c in calls}
            is_exact = passes is not None and self._needs_exact_passes(aggregator)
            may_warn = aggregator.warns_if_exact or not is_exact
            return answers, _first_warning(aggregator, groups, index) if may_warn else None, values

        indices = range(len(self.aggregators))
        # Exact passes run tasks of their own, and small sketches do not repay threads.
        is_serial = passes is not None or groups.byte_size < _MIN_BYTES_FOR_THREADS
        results = list((map if is_serial else side_by_side)(answer_measure, indices))
        return GroupAnswers(
            groups.keys,
            groups.counts,
            [answers for answers, _, _ in results],
            [warning for _, warning, _ in results if warning],
            {call: each for _, _, values in results for call, each in values.items()},
        )

    def _answer_chosen(self, choose: "Chooser", groups: Groups) -> GroupAnswers:
        """Answer the calls for all groups, and the measures for those that are then chosen."""
        if len(groups) < _MIN_GROUPS_TO_CHOOSE:
            return self.answer(groups)
        rowless = replace(self, aggregators=[replace(x, has_rows=False) for x in self.aggregators])
        slices = np.array_split(np.arange(len(groups)), -(-len(groups) // _SLICE_GROUPS))
        found = GroupAnswers.concat(side_by_side(lambda x: rowless.answer(groups.take(x)), slices))
        rows = np.sort(choose(self, found))
        chosen = self.answer(groups.take(rows)).answers
        return replace(found, answers=[each.placed(rows, len(groups)) for each in chosen])

    def blank_answers(self, keys: KeyColumns) -> GroupAnswers:
        """Return the value of each call in groups without records, and no rows of measures."""
        aggregators = [replace(self._source_of(call), has_rows=False) for call in self.all_calls]
        groups = Groups.blank(keys, [each.prototype for each in aggregators])
        return replace(replace(self, aggregators=aggregators).answer(groups), answers=[])

    def operands(self, answered: GroupAnswers) -> Operands:
        """Return what the expressions of some answered groups are evaluated on."""
        values = {COUNT: Estimates.exact(answered.counts)._replace(quantity="count")}
        for call, found in answered.values.items():
            quantity = quantity_of(call, self._source_of(call), self.unknown_units)
            values[call] = found._replace(quantity=quantity)
        return Operands(values, self.timezone)

    def document(self, answered: GroupAnswers) -> Document:
        """Return the rows of answered groups, in the order in which they are given."""
        measures, presentations, lacking = [], {}, {}
        for each, presentation in self._measure_answers(answered):
            name, subject = each.leading["measure"], each.leading["field"]
            if presentation.unit == "time":
                times = iso_times(each.answers.values, self.timezone)
                each = each._replace(times=times)
            if name == METRIC:
                lacking[subject] = len(answered) - len(each.answers.items)
            measures.append(each)
            presentations[name, subject] = presentation
        rows = MeasureRows(measures, self.group_by.describe(answered.keys))
        warnings = self.warnings(answered.warnings, lacking)
        return Document(rows, warnings, presentations=presentations)

    def _measure_answers(
        self, answered: GroupAnswers
    ) -> Iterator[tuple[MeasureAnswers, Presentation]]:
        """Yield the counts, the measures that have rows, and the metrics."""
        leading: Row = {"measure": COUNT_MEASURE, "field": None, "method": EXACT}
        edges, counts = np.arange(len(answered) + 1), [Numbers.of_array(answered.counts)] * 3
        yield MeasureAnswers(leading, {}, Answers.of_columns(edges, counts)), _COUNT_PRESENTATION
        for each, answers in zip(self.aggregators, answered.answers, strict=True):
            if each.has_rows and not each.is_panel:
                method = self._method_of(each)
                leading = {"measure": each.name, "field": each.field or None, "method": method}
                has_unit = (each.weight or each.field) not in self.unknown_units
                presentation = replace(each.presentation, has_unit=has_unit)
                yield MeasureAnswers(leading, each.row_settings, answers), presentation
        if self.metrics:
            operands = self.operands(answered)
            for metric in self.metrics:
                found = metric.evaluate(operands)
                leading = {"measure": METRIC, "field": metric.name, "method": found.method}
                presentation = _metric_presentation(metric.name, found.quantity)
                yield MeasureAnswers(leading, {}, found.to_answers()), presentation

    def _source_of(self, call: Call) -> Aggregator[Any]:
        """Return the aggregator that answers a call, or one that would if a store derives it."""
        index = index_in(call, self.aggregators)
        return aggregator_for(measure_of(call)) if index is None else self.aggregators[index]

    def _method_of(self, aggregator: Aggregator[Any]) -> str:
        is_made_exact = self._needs_exact_passes(aggregator) and not aggregator.always_verifies
        return EXACT if is_made_exact else aggregator.method

    def _needs_exact_passes(self, aggregator: Aggregator[Any]) -> bool:
        return aggregator.always_verifies or (self.exact and not aggregator.is_exact)

    def warnings(self, found: Sequence[_Warning], lacking: Mapping[str, int]) -> list[str]:
        """Word the warnings of measures, and of the metrics that some groups have no value for."""
        where = ", in at least one group" if self.group_by else ""
        sizing = param("error") + (f" or {param('exact', True)}" if self.can_be_exact else "")
        ordered = sorted(found, key=lambda each: in_order(each.key), reverse=True)
        first = {each.measure: each.text for each in ordered}
        warnings = [
            f"{aggregator.name} {aggregator.subject}: {first[index]}{where}; "
            f"{aggregator.remedy(sizing)}."
            for index, aggregator in enumerate(self.aggregators)
            if index in first
        ]
        for name in filter(lacking.get, lacking):
            where = f" in {counted(lacking[name], 'group')}" if self.group_by else ""
            warnings.append(
                f'The metric "{name}" has no value{where}, because a part of it has none or a '
                "divisor is 0."
            )
        return warnings


Chooser: TypeAlias = Callable[[Summary, GroupAnswers], Integers]
"""A Chooser returns the rows of the groups that a result may show, given any share of all."""


def _metric_presentation(name: str, quantity: Quantity) -> Presentation:
    """Return a headline, a column of the groups and, unless the metric is a time, a line."""
    return Presentation(
        title=name,
        layout=None,
        is_count=False,
        is_share=quantity == "share",
        unit=quantity if quantity in ("latency", "bytes", "time") else None,
        # The name is not that of a field, so it says nothing about the unit.
        has_unit=quantity in ("latency", "bytes", "time"),
        headline=Figure(name),
        group_figure=Figure(name),
        chart=None if quantity == "time" else Chart("line"),
    )


def _first_warning(aggregator: Aggregator[Any], groups: Groups, index: int) -> _Warning | None:
    rows = aggregator.may_warn(groups.sketches[index])
    rows = rows[groups.keys.at(rows).sort_order()]
    for row, sketch in zip(rows, groups.sketches[index].sketches_at(rows), strict=True):
        if text := aggregator.warning(sketch):
            return _Warning(index, groups.keys.at(np.array([row])).as_keys()[0], text)
    return None
