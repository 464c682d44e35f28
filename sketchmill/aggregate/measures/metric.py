"""A metric is a named expression. It has no sketch, because other measures supply its numbers."""

import dataclasses
import re
from dataclasses import dataclass

from sketchmill.aggregate.measures.base import Measure
from sketchmill.errors import UsageError, param
from sketchmill.options import Option, as_texts, check_text
from sketchmill.writers.document import METRIC_MEASURE

METRIC = METRIC_MEASURE
"""This is the `kind` of a metric in a job file, and the name of its flag."""

METRIC_FLAG = Option(
    "NAME=EXPRESSION",
    "Give a number of your own: 'slow=count(latency>1s)/count'.",
    text_type=list[str],
)

# The "=" of `count(status>=500)` must not pass for the end of a name.
_NAMED = re.compile(r"([^=(<>!]+)=(.*)", re.DOTALL)


@dataclass(frozen=True)
class Metric(Measure):
    """Give the value of an expression for each group, with bounds.

        Metric("budget", "1 - rate(status>=500)/0.1%")

    name: The `field` of the rows. Later metrics, `having`, `order_by` and `fail_if` may use it.
    expression: Arithmetic on count, count(TEST), rate(TEST), distinct(F), p95(F), sum(F), mean(F),
        std(F), min(F) and max(F). Each may have a filter, as in "p95(latency where status<500)".
    where: One test or several, which then apply to every part of the expression.

    A group has no row if it lacks a value that is needed, or if a divisor is 0.
    """

    name: str
    expression: str
    field: str = dataclasses.field(default="", init=False, repr=False)
    method: None = dataclasses.field(default=None, init=False, repr=False)
    error: None = dataclasses.field(default=None, init=False, repr=False)
    seed: None = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        name = check_text("name", self.name).strip()
        if name in ("", "count"):
            raise UsageError(f'a metric cannot have the name "{name}"; give it another')
        expression = check_text("expression", self.expression).strip()
        where = as_texts("where", self.where) or None
        vars(self).update(name=name, field=name, expression=expression, where=where)

    @classmethod
    def of_flag(cls, text: str) -> "Metric":
        """Return the metric that is written as NAME=EXPRESSION."""
        if (found := _NAMED.fullmatch(text)) is None:
            raise UsageError(
                f'{param(METRIC)} is "{text}"; write NAME=EXPRESSION, such as '
                "'slow=count(latency>1s)/count'"
            )
        return cls(found[1], found[2])

    @property
    def settings(self) -> dict[str, object]:
        """The keywords that make this metric, as a store saves them."""
        return {"name": self.name, "expression": self.expression, "where": self.where}
