"""This module filters the groups of a result, orders them, and keeps the leading ones."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sketches._core.jit.compiled import Flags, Integers
from sketchmill.aggregate.answers import Chooser, GroupAnswers, Summary
from sketchmill.aggregate.expressions import (
    COUNT,
    Criterion,
    Formula,
    Operands,
    calls_of,
    index_in,
    parse_criteria,
)
from sketchmill.aggregate.groups import GroupBy
from sketchmill.aggregate.measures import METRIC, Aggregator
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, counted, param
from sketchmill.language.parser import parse_order
from sketchmill.language.tree import Call
from sketchmill.options import Names, checked
from sketchmill.writers.document import Document, GroupOrder

_RECORDS = Formula("count", COUNT)
_DIRECTION = re.compile(r"(?i)\s(asc|desc)$")


@dataclass(frozen=True)
class Ranking:
    """A Ranking has the parameters `having`, `order_by` and `limit`. Any of them may be missing."""

    text: str | None = None
    formula: Formula = _RECORDS
    limit: int | None = None
    is_ascending: bool = False
    having: Sequence[Criterion] = ()
    order_calls: Sequence[Call] = ()
    """The calls that `order_by` itself writes. Their measures get rows, which show the order."""

    @classmethod
    def parse(
        cls,
        order_by: str | None,
        limit: int | None,
        having: Names | None = None,
        metrics: Sequence[Formula] = (),
    ) -> "Ranking":
        """Check the three parameters, which may name some metrics."""
        limit = checked({"order_by": order_by, "limit": limit}).get("limit")
        ranking = cls(limit=limit, having=parse_criteria("having", having, metrics))
        if order_by is None:
            return ranking
        # The name of a metric need not be a word that an expression could have.
        name, *direction = _DIRECTION.split(text := order_by.strip())
        for each in metrics:
            if each.name.lower() == name.strip().lower():
                is_ascending = "".join(direction).lower() == "asc"
                return replace(ranking, text=text, formula=each, is_ascending=is_ascending)
        tree, is_ascending = parse_order(text, param("order_by"))
        formula = Formula.of(tree, param("order_by"), metrics)
        shown = (
            formula.calls if isinstance(tree, Call) else set(formula.calls) - {*calls_of(metrics)}
        )
        own = [call for call in formula.calls if call in shown]
        return cls(text, formula, limit, is_ascending, ranking.having, own)

    def __bool__(self) -> bool:
        return self.text is not None or self.limit is not None or bool(self.having)

    @property
    def calls(self) -> tuple[Call, ...]:
        """The calls whose values are needed to filter and to order."""
        return calls_of([self.formula, *self.having])

    def check_groups(self, group_by: GroupBy) -> None:
        """Raise a UsageError if there is something to rank by, but there are no groups."""
        if self and not group_by:
            name = "order_by" if self.text else "limit" if self.limit else "having"
            other = (
                f"filter records with {param('where')}"
                if name == "having"
                else f"list more top values with {param('k')}"
            )
            raise UsageError(
                f"{param(name)} applies to groups, and there are none; add {param('by')} or "
                f"{param('window')}, or {other}"
            )

    def showing(self, aggregators: Sequence[Aggregator[Any]]) -> list[Aggregator[Any]]:
        """Return the same aggregators, such that their rows have the numbers to order by."""
        shown = list(aggregators)
        for call in self.order_calls:
            if (index := index_in(call, aggregators)) is not None:
                each = replace(shown[index], has_rows=True)
                shown[index] = each.showing(item) if (item := each.item_of(call.function)) else each
        return shown

    def document(self, summary: Summary, answered: GroupAnswers) -> Document:
        """Return the rows of the groups to keep, which `summary` has answered.

        Groups that have equal values stay in the order of their keys, and those that have no value
        come last. A limit alone keeps the groups with the most records, in the order of their keys.
        """
        if not self:
            return summary.document(answered.in_order())
        kept, passed, doubtful = self._ranked(summary, answered)
        document = summary.document(answered.take(kept))
        document.warnings += self.warnings(summary, len(answered), passed, doubtful)
        texts = [f"({each.text})" if self.having[1:] else each.text for each in self.having]
        totals = passed, int(answered.counts.sum())
        column, having = self._column(summary), " and ".join(texts) or None
        return replace(
            document, group_order=GroupOrder(self.text, self.limit, *totals, column, having)
        )

    @property
    def chooser(self) -> Chooser | None:
        """What finds the groups that `document` may keep, unless that keeps all."""
        if self.limit is None and not self.having:
            return None
        return lambda summary, answered: self._ranked(summary, answered)[0]

    def _ranked(self, summary: Summary, answered: GroupAnswers) -> tuple[Integers, int, int]:
        """Return the groups to keep in order, how many meet `having`, and how many are in doubt."""
        operands = summary.operands(answered)
        holds, doubtful = self.passing(operands, len(answered))
        values = self.formula.evaluate(operands).value * (1 if self.is_ascending else -1)
        rows = np.flatnonzero(holds)
        passed = len(rows)
        if self.limit and self.limit < passed:
            # Sorting text is slow, so only the keys that can be kept are sorted. NaN is the last.
            last = np.partition(values[rows], self.limit - 1)[self.limit - 1]
            rows = rows if np.isnan(last) else rows[values[rows] <= last]
        rows = rows[answered.keys.at(rows).sort_order()]
        ranks = np.argsort(values[rows], kind="stable")[: self.limit]
        return rows[ranks if self.text else np.sort(ranks)], passed, doubtful

    def passing(self, operands: Operands, groups: int) -> tuple[Flags, int]:
        """Return which groups meet `having`, and for how many their bounds leave that in doubt."""
        if not self.having:
            return np.ones(groups, bool), 0
        holds, must_hold, may_hold = np.all([each.holds(operands) for each in self.having], axis=0)
        return holds, int(np.count_nonzero(may_hold & ~must_hold))

    def warnings(self, summary: Summary, groups: int, passed: int, doubtful: int) -> Iterator[str]:
        """Yield what to say of the groups that `having` and `limit` have left out."""
        if doubtful:
            remedy = f"; {param('exact', True)} settles that" if summary.can_be_exact else ""
            yield (
                f"{param('having')} went by the estimates in {counted(doubtful, 'group')} "
                f"whose bounds allow either outcome{remedy}."
            )
        if groups and not passed:
            yield f"{param('having')} keeps none of {counted(groups, 'group')}."
        if self.text is None and summary.group_by.window and (self.limit or passed) < passed:
            yield (
                f"{param('limit')} kept the {self.limit:,} of {passed:,} "
                f"{'groups' if summary.group_by.by else 'windows'} with the most records, so a "
                "quiet one, such as an outage, may be missing; "
                f"{param('limit')} {passed} gives them all."
            )

    def _column(self, summary: Summary) -> tuple[str | None, ...] | None:
        """Return the `column` of the GroupOrder, if some rows have the number to order by."""
        if self.formula in summary.metrics:
            return METRIC, self.formula.name, None
        call = self.formula.tree
        if not isinstance(call, Call) or (index := index_in(call, summary.aggregators)) is None:
            return None
        ordering = summary.aggregators[index]
        where = filter(None, [ordering.row_settings.get("where")])
        return ordering.name, ordering.field or None, ordering.item_of(call.function), *where
