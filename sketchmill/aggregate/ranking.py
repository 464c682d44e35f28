"""This module orders the groups of a result by an expression, and keeps the leading ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sketchmill.aggregate.answers import GroupAnswers, Summary
from sketchmill.aggregate.expressions import Expression
from sketchmill.aggregate.groups import GroupBy
from sketchmill.aggregate.measures import Aggregator
from sketchmill.errors import UsageError, param
from sketchmill.options import checked
from sketchmill.writers.document import Document, GroupOrder

_RECORDS = Expression(None)


@dataclass(frozen=True)
class Ranking:
    """A Ranking has the parameters `order_by` and `limit`, either of which may be missing."""

    text: str | None = None
    expression: Expression = _RECORDS
    limit: int | None = None

    @classmethod
    def parse(cls, order_by: str | None, limit: int | None) -> "Ranking":
        """Check the two parameters."""
        limit = checked({"order_by": order_by, "limit": limit}).get("limit")
        if order_by is None:
            return cls(limit=limit)
        text = order_by.strip()
        if (expression := Expression.parse(text)) is None:
            raise UsageError(
                f'{param("order_by")} is "{text}"; write an expression such as count, '
                "'p95(latency)', 'distinct(client)', 'sum(bytes)' or 'rate(status>=500)'"
            )
        return cls(text, expression, limit)

    def __bool__(self) -> bool:
        return self.text is not None or self.limit is not None

    def check_groups(self, group_by: GroupBy) -> None:
        """Raise a UsageError if there is something to rank by, but there are no groups."""
        if self and not group_by:
            raise UsageError(
                f"{param('order_by' if self.text else 'limit')} applies to groups, and there are "
                f"none; add {param('by')} or {param('window')}, or list more top values with "
                f"{param('k')}"
            )

    def lacks_measure(self, aggregators: Sequence[Aggregator[Any]]) -> bool:
        """Tell whether none of some aggregators answers the expression, though one must."""
        if self.expression.kind is None or self.expression.index_in(aggregators) is not None:
            return False
        if not self.expression.subject:
            raise UsageError(
                f'{param("order_by")} is "{self.text}", which does not say of what; name the '
                "field or the filter in parentheses, as in 'p95(latency)'"
            )
        return True

    def showing(self, aggregators: Sequence[Aggregator[Any]]) -> list[Aggregator[Any]]:
        """Return the same aggregators, such that their rows have the number to order by."""
        index = self.expression.index_in(aggregators)
        shown = self.expression.shown_by
        return [shown(each) if at == index else each for at, each in enumerate(aggregators)]

    def document(self, summary: Summary, answered: GroupAnswers) -> Document:
        """Return the rows of the groups to keep, which `summary` has answered.

        Groups that have equal values stay in the order of their keys, and those that have no value
        come last. A limit alone keeps the groups with the most records, in the order of their keys.
        """
        order = answered.keys.sort_order()
        if not self:
            return summary.document(answered.take(order))
        index = self.expression.index_in(summary.aggregators)
        found = self.expression.evaluate(answered, index)
        values = np.full(len(answered), np.nan)
        values[found.owners] = found.values
        ranks = np.argsort(-values[order], kind="stable")[: self.limit]
        document = summary.document(answered.take(order[ranks if self.text else np.sort(ranks)]))
        if self.text is None and summary.group_by.window and len(ranks) < len(answered):
            document.warnings.append(
                f"{param('limit')} kept the {len(ranks):,} of {len(answered):,} "
                f"{'groups' if summary.group_by.by else 'windows'} with the most records, so a "
                "quiet one, such as an outage, may be missing; "
                f"{param('limit')} {len(answered)} gives them all."
            )
        totals = len(answered), int(answered.counts.sum())
        column = None
        if index is not None:
            ordering = summary.aggregators[index]
            where = filter(None, [ordering.row_settings.get("where")])
            column = ordering.name, ordering.field or None, self.expression.item, *where
        return replace(document, group_order=GroupOrder(self.text, self.limit, *totals, column))
