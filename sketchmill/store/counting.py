"""This module counts the stored records that pass a test which the store may never have seen.

The comparisons on grouped fields are true or false of a whole group. What remains of the test is
put to each sketch that can say something about it, and the narrowest answer wins. If no sketch
covers all of it, its parts are counted separately and joined by the Fréchet inequalities.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from sketches._core.jit.compiled import Flags, Floats
from sketches._core.sketch_columns import queries
from sketchmill.aggregate.bounds import TopValues, bounded, count_numbers
from sketchmill.aggregate.estimates import Estimates
from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.measures import Aggregator
from sketchmill.classes import dataclass
from sketchmill.input.batch import ColumnType
from sketchmill.input.conditions import Check, Filter, evaluate
from sketchmill.input.values.text import text_array
from sketchmill.language.tree import And, Not, Or, leaves
from sketchmill.store.texts import StoredTexts

Residue: TypeAlias = Filter | bool
"""A Residue is what remains of a test once some of its parts are known to be true or false."""


def simplified(test: Filter | None, known: Mapping[Filter, bool]) -> Residue:
    """Replace the known parts of a test, and write the rest in a form that ignores its spelling.

    That form has only `and`, with its operands in a fixed order, `not`, and plain comparisons.
    """
    if test is None:
        return True
    if isinstance(test, Not):
        return negated(simplified(test.operand, known))
    if isinstance(test, Or):
        return negated(simplified(And(tuple(map(Not, test.operands))), known))
    if isinstance(test, And):
        found = _all_of(simplified(each, known) for each in test.operands)
        return found if isinstance(found, bool) else known.get(found, found)
    if test.negated:
        return negated(simplified(replace(test, negated=False), known))
    return known.get(test, test)


def negated(test: Residue) -> Residue:
    """Return the opposite of a simplified test."""
    if isinstance(test, bool):
        return not test
    return test.operand if isinstance(test, Not) else Not(test)


def parts_of(test: Residue) -> set[Residue]:
    """Return the parts of a simplified test that must all hold."""
    if test is True:
        return set()
    return {*test.operands} if isinstance(test, And) else {test}


def checks_of(test: Residue) -> list[Check]:
    """Return the distinct comparisons of a simplified test."""
    return [] if isinstance(test, bool) else list(dict.fromkeys(leaves(test)))


def _all_of(tests: Iterable[Residue]) -> Residue:
    parts: Any = {part for each in tests for part in parts_of(each)}
    if False in parts or any(negated(each) in parts for each in parts):
        return False
    return And(tuple(sorted(parts, key=repr))) if len(parts) > 1 else next(iter(parts), True)


@dataclass(frozen=True)
class StoredMeasure:
    """A StoredMeasure is a measure that every store of a query has, with its tests parsed."""

    position: int
    aggregator: Aggregator[Any]
    where: Filter | None
    test: Filter | None
    """This is the test of a rate."""
    is_added: bool
    """Whether some records may have been stored before the measure was."""

    @property
    def lists_values(self) -> bool:
        """Whether this is a top list whose counts are numbers of records, with certain bounds."""
        each = self.aggregator
        is_certain = each.method not in ("count-min", "top-distinct")
        return each.name in ("top", "panel") and is_certain and not each.weight


class UnknownError(Exception):
    """Nothing that the store holds says how many records pass the comparison in `args[0]`."""


@dataclass(frozen=True)
class RecordCounter:
    """A RecordCounter counts in some groups, all of which agree on the `known` parts of a test."""

    groups: Groups
    measures: list[StoredMeasure]
    """The groups have a sketch for each of these."""
    known: Mapping[Filter, bool]
    texts: StoredTexts
    sources: dict[int | None, None]
    """This collects the positions of the measures that were used, and None if parts were joined."""

    def count(self, test: Residue) -> Estimates:
        """Return how many records of each group pass a simplified test."""
        if isinstance(test, bool):
            return Estimates.exact(self.groups.counts * test)
        best, failure = None, None
        try:
            for position, found in self._candidates(test):
                width = found.upper - found.lower
                is_better = width < (np.inf if best is None else best.upper - best.lower)
                if best is None or is_better.any():
                    best = found if best is None else _chosen(is_better, found, best)
                    self.sources[position] = None
                if (best.lower == best.upper).all():
                    break
        except UnknownError as error:
            failure = error
        if best is None:
            raise failure or UnknownError(checks_of(test)[0])
        return best

    def _candidates(self, test: Filter) -> Iterator[tuple[int | None, Estimates]]:
        for index, measure in enumerate(self.measures):
            if (found := self._from_sketch(index, test)) is not None:
                yield measure.position, found
            elif (found := self._from_sketch(index, negated(test))) is not None:
                yield measure.position, self._others(found)
        whole = test.operand if isinstance(test, Not) else test
        if isinstance(whole, And):
            found = self._joined(whole)
            yield None, found if whole is test else self._others(found)

    def _others(self, found: Estimates) -> Estimates:
        counts = self.groups.counts
        value, lower, upper = counts - found.value, counts - found.upper, counts - found.lower
        return found._replace(value=value, lower=lower, upper=upper)

    def _joined(self, test: And[Check]) -> Estimates:
        """Count the parts on each field together, and bound how many records pass them all."""
        by_field: dict[object, list[Residue]] = {}
        for each in test.operands:
            fields = {check.spec for check in checks_of(each)}
            by_field.setdefault(fields.pop() if len(fields) == 1 else each, []).append(each)
        parts = map(_all_of, by_field.values()) if len(by_field) > 1 else test.operands
        value, lower, upper, confidence = np.stack([self.count(each)[:4] for each in parts], 1)
        counts = self.groups.counts
        least = np.maximum(counts - (counts - lower).sum(0), 0)
        # The estimate takes the parts as independent. The bounds hold however they are related.
        found = bounded(counts * (value / np.maximum(counts, 1)).prod(0), least, upper.min(0))
        return found._replace(confidence=np.maximum(1 - (1 - confidence).sum(0), 0))

    def _from_sketch(self, index: int, test: Residue) -> Estimates | None:
        """Count with one measure, if the test includes its filter and the rest is on its field."""
        measure, groups = self.measures[index], self.groups
        where, parts = parts_of(simplified(measure.where, self.known)), parts_of(test)
        if not where <= parts:
            return None
        rest, column = _all_of(parts - where), groups.sketches[index]
        measured = groups.measured(index)
        if measure.test is not None:
            own = simplified(measure.test, self.known)
            if rest not in (True, own, negated(own)):
                return None
            statistics = queries.statistics(column)
            seen, passed = (Estimates.of(statistics, item).value for item in ("count", "sum"))
            found = Estimates.exact({own: passed, negated(own): seen - passed, True: seen}[rest])
        elif where and measure.is_added:
            return None  # The store does not know how many records passed its filter.
        else:
            seen = (groups.passed(index) if where else measured).astype(np.float64)
            if isinstance(rest, bool):
                found = Estimates.exact(seen)
            elif (counted := self._from_values(index, rest, seen)) is None:
                return None
            else:
                found = counted
        # Any of the records from before the measure was added may pass.
        scale = groups.counts / np.maximum(measured, 1)
        value = np.where(groups.lacks(index), np.nan, found.value * scale)
        return found._replace(value=value, upper=found.upper + groups.counts - measured)

    def _from_values(self, index: int, test: Filter, seen: Floats) -> Estimates | None:
        measure, column, checks = self.measures[index], self.groups.sketches[index], checks_of(test)
        field, texts = measure.aggregator.field, self.texts
        if measure.lists_values and all(texts.can_test(each, [field]) for each in checks):

            def passes(values: pa.Array) -> Flags:
                return texts.passing(test, {field: values})

            top = TopValues.of(column)
            is_list = all(
                (each.spec.type, each.test, each.networks) == (ColumnType.TEXT, "in", ())
                and texts.is_same(each.spec.field, field)
                and each.level is None  # A level has spellings that the test does not list.
                for each in checks
            )
            listed = {str(value) for each in checks for value in each.values} if is_list else None
            found, present = top.passing(passes, listed), top.totals
            passes_missing = passes(text_array([""]))[0]
        elif measure.aggregator.name == "percentiles" and all(
            # A sketch holds floats, which cannot tell very large whole numbers apart.
            each.spec.type is ColumnType.NUMBER and texts.is_same(each.spec.field, field)
            and not each.exact
            for each in checks
        ):  # fmt: skip
            texts.check_units(checks)

            def holds(numbers: Floats) -> Flags:
                return evaluate(test, lambda check: check.passes(numbers))

            found = count_numbers(column, holds, [float(x) for each in checks for x in each.values])
            present, passes_missing = queries.count(column).values, holds(np.array([np.nan]))[0]
        else:
            return None
        if seen.any() and not present.any() and measure.aggregator.is_panel:
            texts.notices[f'No stored record in this range has the field "{field}".'] = None
        value, lower, upper = (each + (seen - present) * passes_missing for each in found[:3])
        return Estimates(value, lower, upper, found.confidence)


def _chosen(is_first: Flags, first: Estimates, second: Estimates) -> Estimates:
    value, lower, upper, confidence = np.where(is_first, first[:4], second[:4])
    return Estimates(value, lower, upper, confidence)
