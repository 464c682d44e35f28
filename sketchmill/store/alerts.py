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
from sketchmill.aggregate.grouping import GroupBy
from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.keys import GroupKey, KeyColumns, in_order
from sketchmill.aggregate.measures import Aggregator
from sketchmill.errors import UsageError, param
from sketchmill.options import Names, as_texts
from sketchmill.readers.values import clock
from sketchmill.store.definition import measure_param
from sketchmill.store.ranges import TimeRange
from sketchmill.writers.document import Row

_SYNTAX = re.compile(
    r"\s*(?P<name>count|sum|mean|std|min|max|distinct|p(?P<percent>\d+(?:\.\d+)?))"
    r"\s*(?:\((?P<field>.*)\))?"
    r"\s*(?P<operator>[<>]=?|[=!]=|=)"
    r"\s*(?P<threshold>[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*"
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
    compare: Callable[[Any, Any], bool]
    threshold: float
    aggregator: Aggregator[Any] | None = None
    position: int | None = None
    """This is the position of the aggregator's measure in the store."""
    item: str | None = None
    """This is the statistic to test, where the measure gives several."""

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
        name = self.aggregator.name if self.aggregator else "count"
        answered = summary.answer(groups)
        # Rows are made only for the groups in which some answer meets the test.
        values, owners = answered.counts.astype(np.float64), np.arange(len(groups))
        for answers in answered.answers:
            values, owners = answers.values, answers.owners
        suspects = answered.take(np.unique(owners[self.compare(values, self.threshold)]))
        for row in summary.document(suspects.in_order()).rows:
            is_tested = row["measure"] == name and self.item in (None, row["item"])
            if is_tested and self.compare(row["estimate"], self.threshold):
                yield row

    def _message(self, row: Row) -> str:
        labels = [row["window"], *(f"{name}={value}" for name, value in row["group"].items())]
        where = "".join(f", {label}" for label in labels if label)
        bounds = f" ({row['lower']:g} to {row['upper']:g})" if row["lower"] < row["upper"] else ""
        return f"Alert: {self.text.strip()}{where}: it is {row['estimate']:g}{bounds}."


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
    if found is None or Decimal(found["percent"] or 0) > 100:
        raise UsageError(
            f"{param('fail_if')} is \"{text}\"; write a test such as 'p99(latency) > 0.5', "
            "'count < 100', 'distinct(client) < 10' or 'mean(bytes) > 1e6'"
        )
    name, field = found["name"], (found["field"] or "").strip()
    alert = Alert(text, _OPERATORS[found["operator"]], float(found["threshold"]))
    if name == "count" and not field:
        return alert
    if found["percent"]:
        kind, item, display = "percentiles", None, {"quantiles": [Decimal(found["percent"]) / 100]}
    elif name == "distinct":
        kind, item, display = "distinct", None, {}
    else:
        kind, item, display = "stats", name, {}
    for position, each in enumerate(stored):
        if (each.name, each.field) == (kind, field):
            aggregator = each.with_display(display)
            return replace(alert, aggregator=aggregator, position=position, item=item)
    raise UsageError(
        f'{param("fail_if")} "{text}" needs a store that was filled with '
        f"{measure_param(kind, field)}"
    )
