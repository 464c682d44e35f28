"""This module tests the conditions of `fail_if` on every group, and on windows without records."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from sketchmill.aggregate.answers import GroupAnswers, Summary
from sketchmill.aggregate.estimates import Quantity
from sketchmill.aggregate.expressions import Criterion, Formula, parse_criteria
from sketchmill.aggregate.keys import GroupKey, KeyColumns
from sketchmill.aggregate.measures.seen import iso_times
from sketchmill.aggregate.series import empty_keys, partial_windows
from sketchmill.input.values import clock
from sketchmill.language.parser import parse_number
from sketchmill.language.tree import Negative, Number, leaves
from sketchmill.language.units import NUMBER, Unit
from sketchmill.options import Names
from sketchmill.writers.document import ESTIMATE_COLUMNS, Alert, Row
from sketchmill.writers.text import format_number, format_share

# A condition lists at most this many empty windows, since a range may hold millions of them.
_MAX_EMPTY = 1000


def parse_alerts(fail_if: Names | None, metrics: Sequence[Formula] = ()) -> list[Criterion]:
    """Check the parameter `fail_if`, whose conditions may name some metrics."""
    return parse_criteria("fail_if", fail_if, metrics)


def raised(
    criteria: Sequence[Criterion],
    summary: Summary,
    answered: GroupAnswers,
    watched: tuple[int, int] | None,
    edges: Iterable[int],
) -> list[Alert]:
    """Return an alert for each criterion, window and group in which the estimates meet it.

    Windows without records are tested if they lie in the range `watched`. A window is partial if
    it is not over yet, or if one of the `edges` of the range lies within it.
    """
    if not criteria:
        return []
    group_by, alerts = summary.group_by, list[Alert]()
    partial = partial_windows(group_by.window, [*edges, clock.now()])
    answered = GroupAnswers(answered.keys, answered.counts, [], values=answered.values)
    blank = summary.blank_answers(KeyColumns(1))
    for criterion in criteria:
        keys = list[GroupKey]()
        if criterion.holds(summary.operands(blank))[0, 0]:
            keys += itertools.islice(empty_keys(answered.keys, group_by, watched), _MAX_EMPTY + 1)
        holding = answered.take(np.flatnonzero(criterion.holds(summary.operands(answered))[0]))
        if keys:
            empty = summary.blank_answers(group_by.as_columns(keys[:_MAX_EMPTY]))
            holding = GroupAnswers.concat([holding, empty])
        alerts += _alerts(criterion, summary, holding.in_order(), partial)
        if len(keys) > _MAX_EMPTY:
            message = f"Alert: {criterion.text}, in further windows without records."
            alerts.append(Alert(message, criterion.text))
    return alerts


def _alerts(
    criterion: Criterion, summary: Summary, holding: GroupAnswers, partial: set[str]
) -> Iterator[Alert]:
    """Yield an alert for each of some groups, all of which meet a criterion."""
    operands, formulas = summary.operands(holding), criterion.formulas
    found = [each.evaluate(operands) for each in formulas]
    tables = [each.to_numbers().to_list() for each in found]
    limits = [_limit_of(each, criterion) for each in formulas]
    is_simple = len(leaves(criterion.tree)) == len(formulas) == 1
    for window, group, *rows in zip(
        *summary.group_by.describe(holding.keys).to_lists(), *tables, strict=True
    ):
        values = [
            {"expression": formula.name, **dict(zip(ESTIMATE_COLUMNS, row, strict=True))}
            for formula, row in zip(formulas, rows, strict=True)
        ]
        facts = [
            f"{'it' if is_simple else value['expression']} "
            + _describe(value, limit, estimates.quantity, summary)
            for value, limit, estimates in zip(values, limits, found, strict=True)
        ]
        is_partial = window in partial
        labels = [f"{window} (partial)" if is_partial else window]
        labels += (f"{name}={value}" for name, value in group.items())
        where = "".join(f", {label}" for label in labels if label)
        message = f"Alert: {criterion.text}{where}: {', '.join(facts) or 'it always holds'}."
        yield Alert(message, criterion.text, window, group, values, is_partial)


def _limit_of(formula: Formula, criterion: Criterion) -> Number | None:
    """Return the first constant that a criterion compares a formula with."""
    for each in leaves(criterion.tree):
        for own, other in (each.left, each.right.tree), (each.right, each.left.tree):
            if own == formula and isinstance(other, Number):
                return other
            if own == formula and isinstance(other, Negative) and isinstance(other.operand, Number):
                return Number(-other.operand.value, other.operand.unit, source=other.operand.source)
    return None


def _describe(value: Row, limit: Number | None, quantity: Quantity, summary: Summary) -> str:
    """Say what a value is, in the unit of its limit and with the digits that tell them apart."""

    def shown(number: float | None, missing: str = "") -> str:
        if number is None:
            return missing
        if quantity == "time":
            return str(iso_times(np.array([number], float), summary.timezone)[0].as_py())
        if limit is None:
            return format_share(number) if quantity == "share" else format_number(number, math.nan)
        if limit.unit is Unit.SHARE:
            return format_share(number, float(limit.value))
        written = NUMBER.search(limit.source)
        symbol = (written and written["symbol"]) or ""
        scale = (parse_number(f"1{symbol}") or limit).value
        return (
            f"{format_number(float(number / scale), float(limit.value / scale))} {symbol}".strip()
        )

    if value["estimate"] is None:
        return "has no value"
    bounds = f" ({shown(value['lower'], '-infinity')} to {shown(value['upper'], 'infinity')})"
    is_exact = value["lower"] == value["upper"] == value["estimate"]
    return f"is {shown(value['estimate'])}{'' if is_exact else bounds}"
