"""This module finds how each measure differs between a baseline and a range, and how surely."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import field, replace
from typing import Any, NamedTuple

import numpy as np

from sketches import DDSketch, Moments
from sketches._core.families.quantiles import QuantileSketch
from sketches._core.jit.compiled import Flags, Floats, Integers
from sketches._core.sketch_columns import queries
from sketches._core.sketch_columns.answers import Answers
from sketches._core.sketch_columns.column import SketchColumn
from sketchmill.aggregate import significance
from sketchmill.aggregate.answers import GroupAnswers, Summary
from sketchmill.aggregate.bounds import count_above, sum_numbers, sum_squares
from sketchmill.aggregate.compare import ALL_ITEMS, Sides, ValuePairs, untracked
from sketchmill.aggregate.estimates import Estimates
from sketchmill.aggregate.exact import ExactPasses
from sketchmill.aggregate.expressions import COUNT, Formula, Operands, index_in
from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.aggregate.measures import AGGREGATORS, Aggregator
from sketchmill.aggregate.significance import Sums
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, param
from sketchmill.input.conditions import tree_of
from sketchmill.language.tree import Call, all_of
from sketchmill.writers.document import Row
from sketchmill.writers.presentation import Presentation

_TOTALS = ("count", "sum", "weight")
"""These functions grow in step with time. "weight" is the sum of the weights of one item."""
# Exact top lists bring at most about this many counts to the driver.
_MAX_EXACT_ITEMS = 4_000_000
_RECORDS = Formula("count", COUNT)


class Evidence(NamedTuple):
    """Evidence says for each pair what no change would have given, and how far off that is."""

    expected: Floats
    """This is NaN where the lengths of the sides differ in a way that cannot be allowed for."""
    z: Floats


@dataclass(frozen=True)
class Difference:
    """A Difference has the pairs of one measure, and the cells that its rows share."""

    leading: Row
    trailing: Row
    presentation: Presentation
    pairs: ValuePairs
    evidence: Evidence
    is_new: Flags
    """Whether the baseline is known to lack the item or the group, which the range has."""
    top: Aggregator[Any] | None = None
    """If the items are top values, this says how many of them to list."""
    is_frequent: Flags | None = None
    """If `min_share` chooses the items, this tells which may exceed it on either side."""

    @functools.cached_property
    def change(self) -> Floats:
        """How far each value of the range lies from the expected one, or else from the earlier."""
        expected = self.evidence.expected
        base = np.where(np.isnan(expected), self.pairs.before.value, expected)
        return self.pairs.after.value - base


def supporting_calls(aggregators: Sequence[Aggregator[Any]]) -> list[Call]:
    """Return the calls that the tests of some measures need, or refuse one that has no numbers."""
    for each in aggregators:
        if each.has_rows and each.presentation.layout == "records":
            raise UsageError(f"a {each.name} has no numbers to compare; leave it out")
    return [_heaviest(each) for each in aggregators if each.weight]


def _heaviest(aggregator: Aggregator[Any]) -> Call:
    return Call("max", aggregator.weight or "", where=all_of(map(tree_of, aggregator.where)))


@dataclass
class SideAnswers:
    """SideAnswers have the same groups in a baseline and then in a range, and their answers."""

    summary: Summary
    sides: Sides
    groups: Groups
    answers: GroupAnswers
    passes: ExactPasses | None = None
    derived: Mapping[Call, SketchColumn] = field(default_factory=dict)
    """These are the sketches from which a store has derived some calls."""
    stand_ins: Mapping[str, Aggregator[Any]] = field(default_factory=dict)
    """The metrics of these names get the rows of a measure, which a store has derived."""
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls, summary: Summary, sides: Sides, groups: Groups, passes: ExactPasses | None = None
    ) -> "SideAnswers":
        """Answer groups that `SideWindow.paired` has arranged."""
        # The values that changed most are not the most frequent ones, so those are not wanted.
        own = [replace(x, has_rows=False) if x.name == "top" else x for x in summary.aggregators]
        answers = replace(summary, aggregators=own).answer(groups, passes)
        kept = [each for each in answers.warnings if own[each.measure].name != "top"]
        return cls(summary, sides, groups, answers, passes, warnings=summary.warnings(kept, {}))

    @property
    def size(self) -> int:
        """The number of groups on each side."""
        return len(self.groups) // 2

    @property
    def keys(self) -> KeyColumns:
        """The keys of the groups, without a window."""
        return self.groups.keys.labels.at(np.arange(self.size))

    @functools.cached_property
    def operands(self) -> Operands:
        """The value of each call in all groups of both sides."""
        return self.summary.operands(self.answers)

    def differences(self) -> list[Difference]:
        """Return those of the number of records, of the measures with rows, and of the metrics."""
        shown = [i for i, x in enumerate(self.summary.aggregators) if x.has_rows and not x.is_panel]
        found = []
        with np.errstate(all="ignore"):
            for index, (source, presentation) in zip(
                [None, *shown, *self.summary.metrics], self._sources(), strict=True
            ):
                head = source.leading, source.trailing, presentation
                if isinstance(index, Formula) and (x := self.stand_ins.get(index.name)):
                    own = source.leading | {"measure": x.name, "field": x.field}
                    head = own, x.row_settings, x.presentation
                if isinstance(index, int):
                    found.append(self._of_measure(index, head))
                else:
                    found.append(Difference(*head, *self._of_formula(index or _RECORDS)))
        return found

    def change_in(self, formula: Formula) -> Floats:
        """Return how far an expression lies from its expected value in each group."""
        with np.errstate(all="ignore"):
            return Difference({}, {}, Presentation(), *self._of_formula(formula)).change

    def _sources(self) -> Iterator[tuple[Any, Presentation]]:
        """Yield the cells that `summarize` gives the rows of each measure, and how to show them."""
        document = self.summary.document(self.answers.take(np.arange(0)))
        for each in getattr(document.rows, "measures", ()):
            yield each, document.presentations[each.leading["measure"], each.leading["field"]]

    def _of_measure(self, index: int, head: tuple[Row, Row, Presentation]) -> Difference:
        aggregator, column = self.summary.aggregators[index], self.groups.sketches[index]
        is_top = aggregator.name == "top"
        pairs = (
            self._top_pairs(index) if is_top else ValuePairs.of_answers(self.answers.answers[index])
        )
        expected, z = np.full(len(pairs.owners), np.nan), np.zeros(len(pairs.owners))
        for function, rows in _functions(aggregator, pairs):
            heaviest = self.answers.values.get(_heaviest(aggregator)) if aggregator.weight else None
            subject = f"{aggregator.name} {aggregator.subject}"
            test = _PairTest(self, pairs.take(rows), subject, column, heaviest)
            expected[rows], z[rows] = test.evidence(function)
        # A measure that a store added later has missed some records, which is not a fall.
        is_whole = self.groups.measured(index) == self.groups.counts
        is_whole = is_whole[pairs.owners] & is_whole[pairs.owners + self.size]
        is_total = aggregator.presentation.is_count or aggregator.name == "stats"
        evidence = Evidence(expected, np.where(is_whole | (not is_total), z, 0))
        is_new = self._is_new(pairs, aggregator.name in ("top", "frequency")) & is_whole
        difference = Difference(*head, pairs, evidence, is_new, aggregator if is_top else None)
        if is_top and (share := aggregator.measure.min_share) is not None:
            totals = np.array([sketch.total for sketch in column], float)
            is_frequent = pairs.before.upper > share * totals[pairs.owners]
            is_frequent |= pairs.after.upper > share * totals[pairs.owners + self.size]
            return replace(difference, is_frequent=is_frequent)
        return difference

    def _top_pairs(self, index: int) -> ValuePairs:
        """Pair the values that either side has, as far as they are known."""
        aggregator, column = self.summary.aggregators[index], self.groups.sketches[index]
        limits = untracked(column, lacks := self.groups.lacks(index))
        if self.passes is None or not self.summary.exact:
            pairs = ValuePairs.of_top_lists(column, lacks)
        else:
            inexact = np.flatnonzero((limits.upper > 0) | (limits.confidence < 1))
            k = max(_MAX_EXACT_ITEMS // max(len(inexact), 1), aggregator.measure.k or 1)
            counted = self.passes.find_top(aggregator, inexact, k)
            answers = queries.top(column, ALL_ITEMS).replaced(inexact, counted)
            limits = Estimates.exact(np.zeros(len(column)))._replace(upper=np.zeros(len(column)))
            if len(inexact):
                limits.upper[inexact] = _last_of_full_lists(counted, k)
            pairs = ValuePairs.of_answers(answers, limits)
        if limit := np.nanmax(limits.upper, initial=0):
            remedy = f"; {param('exact', True)} counts them" * (
                self.summary.can_be_exact and not self.summary.exact
            )
            self.warnings.append(
                f"top {aggregator.subject}: a value with a count of up to {limit:,.0f} may have "
                f"been missed on a side, and so cannot be called new{remedy}."
            )
        return pairs

    def _is_new(self, pairs: ValuePairs, has_items: bool) -> Flags:
        counts = self.groups.counts
        is_new: Flags = (counts[pairs.owners] == 0) & (counts[pairs.owners + self.size] > 0)
        if has_items:
            is_new = (pairs.before.upper == 0) & (pairs.before.lower == 0) & (pairs.after.lower > 0)
        return is_new & all(self.sides.lengths)

    def _of_formula(self, formula: Formula) -> tuple[ValuePairs, Evidence, Flags]:
        pairs = ValuePairs.of_values(formula.evaluate(self.operands))
        evidence = self._formula_evidence(formula, pairs)
        is_known = pairs.before.is_known | pairs.after.is_known
        kept = np.flatnonzero(is_known | (formula not in self.summary.metrics))
        pairs, evidence = pairs.take(kept), Evidence(*(each[kept] for each in evidence))
        return pairs, evidence, self._is_new(pairs, False)

    def _formula_evidence(self, formula: Formula, pairs: ValuePairs) -> Evidence:
        """Test an expression by the delta method, as if the errors of its calls all added up.

        Beside `count`, other totals are taken for each record. The errors of a total and of the
        count then cancel in a ratio such as `count(status>=500)/count`, as they really do.
        """
        calls = formula.calls
        shares = {x for x in calls if COUNT in calls and x != COUNT and x.function in _TOTALS}
        tests = {call: self._test_of(call, call in shares) for call in calls}
        found = {call: tests[call].evidence(call.function) for call in calls}

        def value_at(numbers: Mapping[Call, Floats]) -> Floats:
            values = {COUNT: Estimates.exact(np.zeros(self.size))}
            for call, each in numbers.items():
                total = np.nan_to_num(each) * numbers[COUNT] if call in shares else each
                quantity = self.operands.values[call].quantity
                values[call] = Estimates.exact(total)._replace(quantity=quantity)
            return formula.evaluate(self.operands._replace(values=values)).value

        expected = value_at({call: each.expected for call, each in found.items()})
        if self.sides.scale == 1:
            expected = pairs.before.value
        ends = {call: tests[call].ends(found[call].expected) for call in calls}
        middle = {call: (old + new) / 2 for call, (old, new) in ends.items()}
        error, most = np.zeros(self.size), np.zeros(self.size)
        for call, (old, new) in ends.items():
            effect = value_at(middle | {call: new}) - value_at(middle | {call: old})
            error += np.abs(effect) / np.maximum(np.abs(found[call].z), 1)
            most = np.maximum(most, np.abs(found[call].z))
        change = pairs.after.value - value_at({call: old for call, (old, _) in ends.items()})
        z = most
        if calls[1:]:  # Over unequal lengths, nothing is expected of a ratio to a distinct count.
            z = np.where(np.isnan(expected), 0, np.minimum(np.abs(change) / error, most))
        # The bounds of the whole expression must rule out its expected value too.
        is_open = (np.abs(_gap(pairs)) == 0) & np.isclose(expected, pairs.before.value, 1e-12, 0)
        return Evidence(expected, np.nan_to_num(np.where(is_open, 0, np.sign(change) * z)))

    def _test_of(self, call: Call, is_per_record: bool) -> "_PairTest":
        values, index = self.operands.values[call], index_in(call, self.summary.aggregators)
        column = self.derived.get(call, None if index is None else self.groups.sketches[index])
        sizes = self.operands.values.get(Call("count", test=call.where))
        if is_per_record:
            sizes = self.operands.values[COUNT]
            values = values.combined("/", sizes)
        return _PairTest(
            self, ValuePairs.of_values(values), str(call), column, None, sizes, is_per_record
        )


def _functions(aggregator: Aggregator[Any], pairs: ValuePairs) -> Iterator[tuple[str, Integers]]:
    """Yield each function that some pairs of a measure are values of, and the rows of those."""
    rows = np.arange(len(pairs.owners))
    if aggregator.name in ("percentiles", "stats") and len(rows):
        grouping = KeyColumns(len(rows), [pairs.items]).grouping()
        for number, first in enumerate(grouping.first_rows.tolist()):
            item = pairs.items[first].as_py()
            is_quantile = aggregator.presentation.items_are_quantiles
            yield f"p{100 * float(item):.12f}" if is_quantile else item, grouping.rows_of(number)
    elif "distinct_of" in aggregator.row_settings:
        yield "distinct", rows
    elif aggregator.name in ("top", "frequency", "majority"):
        yield "weight" if aggregator.weight else "count", rows
    else:
        yield aggregator.name, rows


def _last_of_full_lists(answers: Answers, k: int) -> Floats:
    """Return the most that a list of up to `k` counts can have left out, for each of some lists."""
    return np.where(answers.sizes >= k, np.append(0.0, answers.values)[answers.edges[1:]], 0)


def _gap(pairs: ValuePairs, scale: float = 1.0) -> Floats:
    """Return the difference that is closest to 0 within the bounds of each pair."""
    _, lower, upper, *_ = pairs.difference(scale)
    gap: Floats = np.nan_to_num(np.clip(0, lower, upper))
    return gap


@dataclass(frozen=True)
class _PairTest:
    """A _PairTest has some pairs of one function, and what else the test of that function needs."""

    comparison: SideAnswers
    pairs: ValuePairs
    subject: str
    column: SketchColumn | None = None
    """The sketches behind the pairs, for all groups of both sides."""
    heaviest: Estimates | None = None
    """The largest weight in each of those groups."""
    sizes: Estimates | None = None
    """The number of records that a share is one of, if the sketches do not say."""
    is_per_record: bool = False
    """True if the pairs are totals that have been divided by `sizes`."""

    def evidence(self, function: str) -> Evidence:
        """Test the pairs, and allow for the errors of the sketches and for bursts of records."""
        sides, (_, _, before, after) = self.comparison.sides, self.pairs
        is_total = function in _TOTALS and not self.is_per_record
        expected = before.value * (sides.scale if is_total else 1)
        if function == "distinct" and sides.scale != 1:
            expected = np.full(len(expected), np.nan)
        if not (all(sides.lengths) and len(expected)):
            return Evidence(expected * np.nan, np.zeros(len(expected)))
        if (found := self._scores(function)) is None:
            remedy = "; a store also needs the stats of the weight" * (function == "weight")
            self.comparison.warnings.append(
                f"No change in {self.subject} is called significant, because its sketch does not "
                f"say how far chance can move it{remedy}."
            )
            return Evidence(expected, np.zeros(len(expected)))
        z, events = found
        among = z
        if is_total and (is_usual := before.value + after.value > 0).any():
            # A change that all groups share says nothing about how each of them varies.
            unit = (before.value + after.value) / events
            ratios = (after.value / unit + 0.5) / (before.value / unit + 0.5)
            ratio = float(np.median(ratios[is_usual]))
            among = significance.of_totals(before, after, unit, [ratio])
        records = self.comparison.groups.records
        scale = sides.scale if is_total else None
        z = significance.deflated(z, among, events, records, sides.dispersion, scale)
        return Evidence(expected, significance.with_sketch_error(z, before, after))

    def ends(self, expected: Floats) -> tuple[Floats, Floats]:
        """Return the values that no change would have given, and the real ones.

        A distinct count over another length may be anything from the same to the scaled one.
        """
        before, after = self.pairs.before.value, self.pairs.after.value
        nearest = np.clip(after, *np.sort([before, before * self.comparison.sides.scale], axis=0))
        expected = np.where(np.isnan(expected), nearest, expected)
        if not self.is_per_record:
            return expected, after
        # A side without records has no share, so that only the count changes.
        return np.where(np.isnan(expected), after, expected), np.where(
            np.isnan(after), before, after
        )

    def _scores(self, function: str) -> tuple[Floats, Floats] | None:
        """Return the z-scores, and the number of records that each of them rests on."""
        (_, _, before, after), scales = self.pairs, self.comparison.sides.scales
        prototype = None if self.column is None else self.column.prototype
        both, nothing = before.value + after.value, np.zeros(len(before.value))
        if function == "rate" or (function == "count" and self.is_per_record):
            return self._of_rates()
        if function == "count":
            return significance.of_counts(before, after, scales), both
        if function == "distinct":
            # Each value occurs or not, so its count varies less than that of independent events.
            return significance.of_counts(before, after, [1, *scales]), both
        if function == "weight" and self.heaviest is not None:
            unit = np.fmax(*self._both(self.heaviest.upper))
            return significance.of_totals(before, after, unit, scales), np.abs(both / unit)
        if function in ("min", "max"):  # One record decides them, and it is as likely on any side.
            return nothing, nothing
        if function[0] == "p" and isinstance(prototype, QuantileSketch):
            return self._of_quantiles(float(AGGREGATORS["percentiles"].item_of(function) or 0))
        if function in ("sum", "mean", "std") and isinstance(prototype, Moments | DDSketch):
            return self._of_numbers(function)
        return None

    def _of_rates(self) -> tuple[Floats, Floats]:
        if self.column is not None and not self.is_per_record:
            counts = Estimates.of(queries.statistics(self.column), "count").value
        else:
            counts = (self.sizes or self.comparison.operands.values[COUNT]).lower
        sizes = self._both(counts)
        old, new = map(significance.scaled, (self.pairs.before, self.pairs.after), sizes)
        passing = old.value + new.value
        return significance.of_shares(old, new, sizes), np.minimum(passing, sum(sizes) - passing)

    def _of_quantiles(self, quantile: float) -> tuple[Floats, Floats]:
        """Test whether more of one side's numbers exceed the lower of the two quantiles.

        This is the control quantile test. It assumes nothing about the shape of the distribution.
        """
        assert self.column is not None
        found = Estimates.of(queries.quantiles(self.column, [quantile])).upper
        above = count_above(self.column, np.tile(np.minimum(*np.split(found, 2)), 2))
        sizes = self._both(Estimates.of(queries.count(self.column)).value)
        _, _, old, new = ValuePairs.of_values(above).take(self.pairs.owners)
        z = significance.with_sketch_error(significance.of_shares(old, new, sizes), old, new)
        events = sum(sizes, np.zeros(len(z))) * min(quantile, 1 - quantile)
        return np.where(z * _gap(self.pairs) > 0, z, 0), events

    def _of_numbers(self, function: str) -> tuple[Floats, Floats]:
        assert self.column is not None
        if isinstance(self.column.prototype, DDSketch):
            count = Estimates.of(queries.count(self.column)).value
            mean = sum_numbers(self.column).value / count
            variance = np.maximum(sum_squares(self.column) / count - mean**2, 0)
            low, high = (Estimates.of(queries.quantiles(self.column, [q])).value for q in (0, 1))
        else:
            statistics, names = (
                queries.statistics(self.column),
                ("count", "mean", "std", "min", "max"),
            )
            count, mean, std, low, high = (Estimates.of(statistics, x).value for x in names)
            variance = np.nan_to_num(std**2 * (count - 1) / count)
        sums = Sums(count, mean, variance)
        if self.is_per_record and self.sizes is not None:
            sums = sums.padded(self.sizes.value)
        old, new = (Sums(*side) for side in zip(*map(self._both, sums), strict=True))
        events = old.size + new.size
        if function == "std":
            reach = np.maximum(*self._both(np.maximum(high - mean, mean - low)))
            return significance.of_spreads(_gap(self.pairs), old, new, reach), events
        if function == "mean" or self.is_per_record:
            return significance.of_means(_gap(self.pairs), old, new), events
        (_, _, before, after), scales = self.pairs, self.comparison.sides.scales
        squares = old.squares + new.squares
        unit = squares / (before.value + after.value)
        # With amounts of both signs the sum is no count, but its variance is known all the same.
        gaps = [_gap(self.pairs, scale) / np.sqrt(max(scale, 1) * squares) for scale in scales]
        signed = np.nan_to_num(np.clip(0, np.minimum(*gaps), np.maximum(*gaps)))
        is_positive = ~(np.fmin(*self._both(low)) < 0)
        z = np.where(is_positive, significance.of_totals(before, after, unit, scales), signed)
        return z, np.nan_to_num((before.value + after.value) ** 2 / squares)

    def _both(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the entries of the pairs' groups in the baseline, and in the range."""
        return values[self.pairs.owners], values[self.pairs.owners + self.comparison.size]
