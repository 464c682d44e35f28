"""This module reads the tests of `fail_if`, each of which compares one answer with a number."""

import itertools
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np

from sketchmill.aggregate.answers import Summary
from sketchmill.aggregate.expressions import Expression
from sketchmill.aggregate.groups import GroupBy, Groups
from sketchmill.aggregate.keys import GroupKey, KeyColumns, in_order
from sketchmill.aggregate.measures import Aggregator
from sketchmill.errors import UsageError, param
from sketchmill.input.values import clock
from sketchmill.options import Names, as_texts
from sketchmill.store.definition import measure_param
from sketchmill.store.snapshot import TimeRange
from sketchmill.writers.document import ESTIMATE_COLUMNS, Row
from sketchmill.writers.measure_rows import MeasureAnswers, MeasureRows
from sketchmill.writers.text import format_number, format_share

_SYNTAX = re.compile(
    r"(?P<expression>.*?)(?P<operator>[<>]=?|[=!]=|=)"
    r"\s*(?P<threshold>[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(?P<is_percentage>%?)\s*"
)
# A test lists at most this many empty windows, since a range may hold millions of them.
_MAX_EMPTY = 1000
_OPERATORS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "==": operator.eq,
    "!=": operator.ne,
}


@dataclass(frozen=True)
class Alert:
    """An Alert is one test. If it has no aggregator, it tests the number of records."""

    text: str
    compare: Callable[[Any, Any], Any]
    threshold: float
    expression: Expression
    aggregator: Aggregator[Any] | None = None
    position: int | None = None
    """This is the position of the aggregator's measure in the store."""

    def messages(
        self, groups: Groups, positions: Sequence[int], group_by: GroupBy, watched: TimeRange | None
    ) -> list[str]:
        """Return a message for each window and group in which the estimate meets the test.

        The groups have the sketches of the stored measures at `positions`. Windows without records
        are tested if they lie in the range `watched`.
        """
        indices = [] if self.position is None else [positions.index(self.position)]
        prototypes = [self.aggregator.prototype] if self.aggregator else []
        keys: list[GroupKey] = []
        if any(self._holding(Groups.blank(KeyColumns(1), prototypes), GroupBy())):
            known = set(groups.keys.as_keys())
            keys += itertools.islice(_empty_keys(known, group_by, watched), _MAX_EMPTY + 1)
        empty = Groups.blank(group_by.as_columns(keys[:_MAX_EMPTY]), prototypes)
        chosen = Groups.concat([groups.only(indices), empty])
        messages = list(map(self._message, self._holding(chosen, group_by)))
        if len(keys) > _MAX_EMPTY:
            messages.append(f"Alert: {self.text.strip()}, in further windows without records.")
        return messages

    def _holding(self, groups: Groups, group_by: GroupBy) -> Iterator[Row]:
        summary = Summary([self.aggregator] if self.aggregator else [], group_by)
        answered = summary.answer(groups)
        found = self.expression.evaluate(answered, 0 if self.aggregator else None)
        found = found.where(self.compare(found.values, self.threshold))
        holding = np.flatnonzero(found.sizes)
        holding = holding[groups.keys.at(holding).sort_order()]
        labels = group_by.describe(groups.keys.at(holding))
        return iter(MeasureRows([MeasureAnswers({}, {}, found.take(holding))], labels))

    def _message(self, row: Row) -> str:
        labels = [row["window"], *(f"{name}={value}" for name, value in row["group"].items())]
        where = "".join(f", {label}" for label in labels if label)
        # The numbers are in the unit of the test, with enough digits to show that it holds.
        shown = format_share if self.text.rstrip().endswith("%") else format_number
        value, lower, upper = (shown(row[key], self.threshold) for key in ESTIMATE_COLUMNS[:3])
        bounds = f" ({lower} to {upper})" if row["lower"] < row["upper"] else ""
        return f"Alert: {self.text.strip()}{where}: it is {value}{bounds}."


def parse_alerts(fail_if: Names | None, stored: Sequence[Aggregator[Any]]) -> list[Alert]:
    """Read the parameter `fail_if`, and find the stored measure that answers each test."""
    return [_parse(text, stored) for text in as_texts("fail_if", fail_if)]


def _empty_keys(
    groups: set[GroupKey], group_by: GroupBy, watched: TimeRange | None
) -> Iterator[GroupKey]:
    """Yield a key for each window that has ended, and each group that has no records in it."""
    window = group_by.window
    labels = sorted({key[bool(window) :] for key in groups}, key=in_order)
    labels = labels or [(None,) * len(group_by.by)]
    if window is None:
        yield from (label for label in labels if label not in groups)
    elif watched is not None:
        now = clock.now()
        # The current window is left out, because the run that fills it may be yet to come.
        for start in window.between(watched.start, min(watched.end, window.start(now))):
            yield from (key for label in labels if (key := (start, *label)) not in groups)


def _parse(text: str, stored: Sequence[Aggregator[Any]]) -> Alert:
    found = _SYNTAX.fullmatch(text)
    if found is None or (expression := Expression.parse(found["expression"])) is None:
        raise UsageError(
            f"{param('fail_if')} is \"{text}\"; write one test, such as 'p99(latency) > 0.5', "
            "'count < 100', 'distinct(client) < 10', 'mean(bytes) > 1e6' or "
            "'rate(status>=500) > 1%', and give each further test separately"
        )
    threshold = Decimal(found["threshold"]) / (100 if found["is_percentage"] else 1)
    alert = Alert(text, _OPERATORS[found["operator"]], float(threshold), expression)
    if (position := stored_position(expression, stored, f'{param("fail_if")} "{text}"')) is None:
        return alert
    return replace(alert, aggregator=expression.shown_by(stored[position]), position=position)


def stored_position(
    expression: Expression, stored: Sequence[Aggregator[Any]], subject: str
) -> int | None:
    """Return the position of the measure that answers an expression, if it needs a measure."""
    position = expression.index_in(stored)
    if expression.kind is None or position is not None:
        return position
    if not expression.subject:
        raise UsageError(
            f"{subject} does not say of what; name the field or the filter in parentheses, as in "
            "'p95(latency)'"
        )
    measure = expression.measure
    needed = measure_param(expression.kind, measure.field, where=" and ".join(measure.where or ()))
    raise UsageError(f"{subject} needs a store that was filled with {needed}")
