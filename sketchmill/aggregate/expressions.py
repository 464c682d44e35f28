"""This module evaluates expressions and conditions on whole columns of groups.

A measure owns its functions, such as p95. The evaluator knows only `Operands`, which a pass or a
store fills with the value of each call.
"""

import functools
import operator
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sketches._core.jit.compiled import Flags, Floats
from sketchmill.aggregate.estimates import EXACT, Estimates, Quantity
from sketchmill.aggregate.measures import AGGREGATORS, METRIC, Aggregator, Measure, Metric
from sketchmill.aggregate.measures.seen import TIME_FIELD, SeenAggregator
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, param, suggestion
from sketchmill.input.batch import ColumnType
from sketchmill.input.conditions import parse_time_parameter, tree_of
from sketchmill.input.options import ReadOptions
from sketchmill.language.parser import parse_condition, parse_expression, parse_test, shortened
from sketchmill.language.tree import (
    And,
    Arithmetic,
    Call,
    Expression,
    Logic,
    Moment,
    Negative,
    Not,
    Number,
    Or,
    Test,
    Threshold,
    all_of,
    calls,
    conjuncts,
    leaves,
    map_leaves,
)
from sketchmill.language.units import Unit
from sketchmill.options import Names, as_texts

COUNT = Call("count")
"""This call is the number of records, which needs no measure."""

# Metrics that each use the one before twice would otherwise double in size at every step.
_MAX_TERMS = 300
_QUANTITIES: Mapping[Unit | None, Quantity] = {
    Unit.SECONDS: "latency",
    Unit.BYTES: "bytes",
    Unit.SHARE: "share",
}
_RELATIONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "!=": operator.ne,
}
# A smaller number is no time in seconds since 1970, but perhaps a year or a date without quotes.
_MIN_TIMESTAMP = 1e8
_UNKNOWN = 0.5


def needs_measure(call: Call) -> bool:
    """Tell whether a call needs more than the number of records."""
    return call != COUNT


def index_in(call: Call, aggregators: Sequence[Aggregator[Any]]) -> int | None:
    """Return the index of the first aggregator that answers a call, if one does.

    A call without an argument, such as `p95`, fits the only measure of its kind.
    """
    for kind in _kinds_of(call):
        fitting = {i: each for i, each in enumerate(aggregators) if each.name == kind.name}
        if call.field or call.test or call.where:
            wanted = _Subject(call.test or call.field, frozenset(conjuncts(call.where)))
            found = [i for i, each in fitting.items() if _is_about(each, wanted)]
        else:
            # Another expression must not change what the call means.
            fitting = {i: each for i, each in fitting.items() if each.has_rows} or fitting
            found = [i for i, each in fitting.items() if not each.where] or list(fitting)
        if len({_Subject.of(fitting[i]) for i in found}) == 1:
            return found[0]
    return None


def measure_of(call: Call, subject: str = "an expression", has_times: bool = True) -> Measure:
    """Return a measure that answers a call, or raise a UsageError if the call names no field.

    Without `has_times`, the field "time" is a column of numbers like any other.
    """
    if not (call.field or call.test):
        raise UsageError(
            f'"{call.source or call}" in {subject} does not say of what; name the field or the '
            "filter in parentheses, as in 'p95(latency)'"
        )
    kind = next(each for each in _kinds_of(call) if has_times or each is not SeenAggregator)
    field = _text_of(call.test) if call.test else call.field
    return kind.measure_type(field, where=_text_of(call.where) if call.where else None)


def quantity_of(call: Call, aggregator: Aggregator[Any], unknown_units: Iterable[str]) -> Quantity:
    """Return what the value of a call is, given the aggregator that answers it."""
    shown = aggregator.presentation
    if shown.is_count or call.function == COUNT.function:
        return "count"
    if shown.is_share:
        return "share"
    known = (each for each in _QUANTITIES.values() if each not in (*unknown_units, "share"))
    return shown.unit or next((each for each in known if each == aggregator.field), None)


class _Subject(NamedTuple):
    """A _Subject is what a measure is about, in a form that ignores how its tests are spelled."""

    argument: Test | str
    where: frozenset[Test]

    @classmethod
    def of(cls, aggregator: Aggregator[Any]) -> "_Subject":
        argument = tree_of(aggregator.field) if _takes_test(aggregator) else None
        where = all_of(map(tree_of, aggregator.where))
        return cls(argument or aggregator.field, frozenset(conjuncts(where)))


def _is_about(aggregator: Aggregator[Any], wanted: _Subject) -> bool:
    own = _Subject.of(aggregator)
    return own.where == wanted.where and wanted.argument in ("", own.argument)


def _takes_test(kind: Aggregator[Any] | type[Aggregator[Any]]) -> bool:
    return ColumnType(kind.column_type) is ColumnType.TEST


def _kinds_of(call: Call) -> list[type[Aggregator[Any]]]:
    """Return the kinds of measure that have a call's function and take its argument, best first."""
    kinds = _kinds_with(call.function) if needs_measure(call) else []
    if call.test or call.field:
        kinds = [each for each in kinds if _takes_test(each) == bool(call.test)]
    others = [each for each in kinds if each is not SeenAggregator]
    return [SeenAggregator, *others] if others != kinds and call.field == TIME_FIELD else others


def _kinds_with(function: str) -> list[type[Aggregator[Any]]]:
    kinds = AGGREGATORS.values()
    return [each for each in kinds if each.functions and re.fullmatch(each.functions, function)]


def _text_of(test: Test) -> str:
    return test.source or str(test)


class Operands(NamedTuple):
    """Operands have the value of each call for some groups, and the zone of times such as today."""

    values: Mapping[Call, Estimates]
    """These always include COUNT."""
    timezone: str

    def constant(self, value: float, quantity: Quantity) -> Estimates:
        """Return the same exact value for each group."""
        size = len(self.values[COUNT].value)
        return Estimates.exact(np.full(size, value))._replace(quantity=quantity)


@dataclass(frozen=True)
class Formula:
    """A Formula is a checked expression, in which each metric's name has been replaced."""

    name: str
    """The name of a metric, or else the expression as it was written."""
    tree: Expression

    @classmethod
    def of(
        cls, tree: Expression, subject: str, metrics: Sequence["Formula"], where: Test | None = None
    ) -> "Formula":
        """Check the functions of a tree that may name some metrics, and filter all its calls."""
        named = {each.name.lower(): each.tree for each in metrics}
        resolved = _resolved(tree, subject, named)
        if _size(resolved) > _MAX_TERMS:
            raise UsageError(
                f"{subject} has more than {_MAX_TERMS} terms, with those of the metrics that it "
                "names; make it shorter"
            )
        return cls(tree.source or str(tree), _filtered(resolved, where))

    @functools.cached_property
    def calls(self) -> tuple[Call, ...]:
        """The distinct calls, from left to right."""
        return tuple(dict.fromkeys(calls(self.tree)))

    def evaluate(self, operands: Operands) -> Estimates:
        """Return the value for each group. Its bounds hold whenever those of all calls do."""
        found, used = _evaluate(self.tree, operands), [operands.values[c] for c in self.calls]
        # Nothing says that the errors of two sketches are independent, so their risks add up.
        risk = sum((1 - each.confidence for each in used), np.zeros(len(found.value)))
        methods = dict.fromkeys(each.method for each in used if each.method != EXACT)
        confidence = np.maximum(1 - risk, 0).round(12)
        return found._replace(confidence=confidence, method="+".join(methods) or EXACT)


def with_metrics(stored: Sequence[Metric], named: Sequence[Metric]) -> tuple[Metric, ...]:
    """Return the metrics of a store and then those of a call, which replace any of their names."""
    kept = {each.name.lower(): each for each in stored}
    kept |= {each.name.lower(): each for each in named if each.name.lower() in kept}
    return (*kept.values(), *(each for each in named if each.name.lower() not in kept))


def parse_metrics(metrics: Iterable[Metric]) -> tuple[Formula, ...]:
    """Return a formula for each metric. A metric may name those that come before it."""
    parsed: list[Formula] = []
    for metric in dict.fromkeys(metrics):
        if any(each.name.lower() == metric.name.lower() for each in parsed):
            raise UsageError(f'two metrics have the name "{metric.name}"; give each its own')
        subject = f'the {METRIC} "{shortened(metric.name)}"'
        where = all_of(parse_test(text, param("where")) for text in metric.where or ())
        tree = parse_expression(metric.expression, f"{subject} =")
        parsed.append(replace(Formula.of(tree, subject, parsed, where), name=metric.name))
    return tuple(parsed)


def _resolved(node: Expression, subject: str, named: Mapping[str, Expression]) -> Expression:
    if isinstance(node, Arithmetic):
        left, right = (_resolved(each, subject, named) for each in (node.left, node.right))
        return replace(node, left=left, right=right)
    if isinstance(node, Negative):
        return replace(node, operand=_resolved(node.operand, subject, named))
    if isinstance(node, Moment):
        parse_time_parameter(f"a time in {subject}", node.text, ReadOptions())
    elif isinstance(node, Number):
        if abs(node.value) > np.finfo(float).max.item():
            raise UsageError(f"{subject} has a number above 1e308; give a smaller one")
    elif node == Call(node.function) and node.function in named:
        return named[node.function]
    elif needs_measure(node) and not _kinds_of(node):
        if _kinds_with(node.function):
            raise UsageError(
                f"{subject} is invalid, because {node.function} takes a test and not a field; "
                f"write it as in {node.function}(status>=500)"
            )
        words = (
            word for each in AGGREGATORS.values() for word in (each.functions or "").split("|")
        )
        hint = suggestion(
            node.function, dict.fromkeys([*named, *filter(str.isalpha, words), "p95"])
        )
        raise UsageError(
            f'{subject} is invalid, because there is no function or metric "{node.function}"; '
            f"{hint}"
        )
    return _filtered(node, None)


def _filtered(node: Expression, where: Test | None) -> Expression:
    """Add a filter to each call. The count of a filter alone becomes that of a test."""
    if isinstance(node, Arithmetic):
        return replace(node, left=_filtered(node.left, where), right=_filtered(node.right, where))
    if isinstance(node, Negative):
        return replace(node, operand=_filtered(node.operand, where))
    if not isinstance(node, Call):
        return node
    if where is not None:
        node = replace(node, where=all_of([node.where, where]) if node.where else where)
    if replace(node, where=None) == COUNT:
        return replace(node, test=node.where, where=None)
    return node


def _size(node: Expression) -> int:
    if isinstance(node, Arithmetic):
        return 1 + _size(node.left) + _size(node.right)
    return 1 + _size(node.operand) if isinstance(node, Negative) else 1


def _evaluate(node: Expression, operands: Operands) -> Estimates:
    if isinstance(node, Call):
        return operands.values[node]
    if isinstance(node, Number):
        return operands.constant(float(node.value), _QUANTITIES.get(node.unit))
    if isinstance(node, Moment):
        options = ReadOptions(timezone=operands.timezone)
        return operands.constant(parse_time_parameter("a time", node.text, options) / 1e6, "time")
    if isinstance(node, Negative):
        found = _evaluate(node.operand, operands).negated()
        return found._replace(quantity=None) if found.quantity == "time" else found
    left, right = _evaluate(node.left, operands), _evaluate(node.right, operands)
    found = left.combined(node.operator, right)
    if node.operator == "-" and left.quantity == right.quantity == "time":
        # Seconds since 1970 are off by up to 1e-7 as floats, which a short duration would show.
        return found.rounded(6)._replace(quantity="latency")
    return found._replace(quantity=_quantity_of(node, left.quantity, right.quantity))


def _quantity_of(node: Arithmetic, left: Quantity, right: Quantity) -> Quantity:
    """Return what the result of an operation is, or None if that is not certain.

    A constant factor may be a change of unit, as in `sum(bytes)*8` or `100*rate(...)`.
    """
    if node.operator in "+-":
        if "time" in (left, right):
            is_shifted = right != "time" if node.operator == "-" else left != right
            return "time" if is_shifted else None
        sides = zip((node.left, node.right), (left, right), strict=True)
        known = {each for side, each in sides if each or not isinstance(side, Number)}
        return known.pop() if len(known) == 1 else None
    if "time" in (left, right):
        return None
    if node.operator == "*":
        return right if left == "share" else left if right == "share" else None
    if left == right == "count" and isinstance(node.left, Call) and node.left.test:
        return "share" if node.right == COUNT else None
    return left if right == "count" and left in ("latency", "bytes") else None


class Bound(NamedTuple):
    """A Bound is one comparison of a criterion, between two formulas."""

    left: Formula
    operator: str
    right: Formula


@dataclass(frozen=True)
class Criterion:
    """A Criterion is a checked condition, as `having` and `fail_if` take it."""

    text: str
    tree: Logic[Bound]

    @property
    def formulas(self) -> list[Formula]:
        """The distinct sides of the comparisons that depend on the records."""
        sides = (side for each in leaves(self.tree) for side in (each.left, each.right))
        return list(dict.fromkeys(side for side in sides if side.calls))

    @property
    def calls(self) -> tuple[Call, ...]:
        """The distinct calls, from left to right."""
        return calls_of(self.formulas)

    def holds(self, operands: Operands) -> Flags:
        """Tell for each group whether it holds for the estimates, must hold, and may hold.

        These are the three rows of the result. The last two allow for the bounds. As in SQL, a
        comparison with a missing value is neither true nor false, and so is its negation.
        """
        return np.equal(_truth(self.tree, operands), 1)


def parse_criteria(name: str, texts: Names | None, metrics: Sequence[Formula]) -> list[Criterion]:
    """Check a parameter that takes one condition or several, which may name some metrics."""

    def bound(threshold: Threshold) -> Bound:
        left, right = (
            Formula.of(x, param(name), metrics) for x in (threshold.left, threshold.right)
        )
        return Bound(left, threshold.operator, right)

    return [
        Criterion(text.strip(), map_leaves(parse_condition(text, param(name)), bound))
        for text in as_texts(name, texts)
    ]


def calls_of(parts: Iterable[Formula | Criterion]) -> tuple[Call, ...]:
    """Return the distinct calls of some formulas or criteria."""
    return tuple(dict.fromkeys(call for each in parts for call in each.calls))


def _truth(node: Logic[Bound], operands: Operands) -> Floats:
    """Return 1 for true, 0 for false and 0.5 for unknown, in the rows of `Criterion.holds`."""
    if isinstance(node, And | Or):
        parts: Iterator[Floats] = (_truth(each, operands) for each in node.operands)
        return functools.reduce(np.minimum if isinstance(node, And) else np.maximum, parts)
    if isinstance(node, Not):
        return 1 - _truth(node.operand, operands)[[0, 2, 1]]
    left, right = node.left.evaluate(operands), node.right.evaluate(operands)
    for time, other in (left, right), (right, left):
        is_timestamp = other.quantity is None and not (other.value < _MIN_TIMESTAMP).any()
        if time.quantity == "time" != other.quantity and not is_timestamp:
            raise UsageError(
                f'"{node.left.name} {node.operator} {node.right.name}" compares a time with '
                "something else; write a time such as 2026-03-01, today or now-1h"
            )
    relation = _RELATIONS[node.operator]
    ends = [relation(left.lower, right.upper), relation(left.upper, right.lower)]
    if node.operator in ("=", "!="):
        overlaps = (left.lower <= right.upper) & (right.lower <= left.upper)
        ends.append(overlaps == (node.operator == "="))
    rows = relation(left.value, right.value), np.all(ends, axis=0), np.any(ends, axis=0)
    return np.where(left.is_known & right.is_known, rows, _UNKNOWN)
