"""An expression such as "p95(latency)" names one number of each group, to test or to order by."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from sketches._core.columns.binary import taken
from sketches._core.sketch_columns.answers import Answers, Numbers
from sketches.estimate import plain_number
from sketchmill.aggregate.answers import Answered
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.aggregate.measures import AGGREGATORS, Aggregator, Measure

SYNTAX = (
    r"\s*(?P<name>count|sum|mean|std|min|max|distinct|rate|p(?P<percent>\d+(?:\.\d+)?))"
    r"\s*(?:\((?P<field>.*)\))?\s*"
)


@dataclass(frozen=True)
class Expression:
    """An Expression chooses one row of a measure's answer, or else the number of records."""

    kind: str | None
    """This is the name of the measure, and None stands for the number of records."""
    field: str = ""
    """This is empty if it was left out, which the only measure of the kind allows."""
    item: str | None = None
    quantile: float | None = None

    @classmethod
    def of_match(cls, found: re.Match[str] | None) -> "Expression | None":
        """Return what a match of `SYNTAX` says, or None if there is none or it makes no sense."""
        if found is None or Decimal(found["percent"] or 0) > 100:
            return None
        name, field = found["name"], (found["field"] or "").strip()
        if _is_several(field):
            return None
        if found["percent"]:
            quantile = float(Decimal(found["percent"]) / 100)
            return cls("percentiles", field, str(plain_number(quantile)), quantile)
        if name in ("distinct", "rate"):
            return cls(name, field)
        return cls(None) if name == "count" and not field else cls("stats", field, name)

    @property
    def measure(self) -> Measure:
        """A measure that answers this expression, which must have a kind and a field."""
        assert self.kind is not None
        return AGGREGATORS[self.kind].measure_type(self.field)

    def index_in(self, aggregators: Sequence[Aggregator[Any]]) -> int | None:
        """Return the index of the first aggregator that answers this expression, if one does."""
        fields = {i: each.field for i, each in enumerate(aggregators) if each.name == self.kind}
        if not self.field and len(set(fields.values())) == 1:
            return next(iter(fields))
        # The spaces around the operator of a rate's filter do not matter.
        for plain in (str, _without_spaces) if self.kind == "rate" else (str,):
            for index, field in fields.items():
                if plain(field) == plain(self.field):
                    return index
        return None

    def shown_by(self, aggregator: Aggregator[Any]) -> Aggregator[Any]:
        """Return the aggregator with the same sketch, such that its rows include this number."""
        shown: Sequence[float] = getattr(aggregator, "quantiles", ())
        if self.quantile is None or self.quantile in shown:
            return aggregator
        return aggregator.with_display({"quantiles": sorted([*shown, self.quantile])})

    def evaluate(self, answered: Answered, index: int | None) -> Answers:
        """Return one row for each group that has this number, from the measure at `index`."""
        if index is None:
            counts = [Numbers.of_array(answered.counts)] * 3
            return Answers.of_columns(np.arange(len(answered) + 1), counts)
        answers = answered.answers[index]
        if self.item is None or not len(answers.items):
            return answers
        # A measure has few items, so each is compared once.
        grouping = KeyColumns(len(answers.items), [answers.items]).grouping()
        items, kept = taken(answers.items, grouping.first_rows), np.zeros(len(answers.items), bool)
        for number, item in enumerate(items.to_pylist()):
            kept[grouping.rows_of(number)] = item == self.item.encode()
        return answers.where(kept)


def _is_several(field: str) -> bool:
    """Tell whether a field is the middle of two expressions, as `a=1) / rate(b=2` is."""
    depth = 0
    for token in re.finditer(r"""\\.|"[^"]*"|'[^']*'|[()]""", field):
        if depth < 0 and token[0] == "(":
            return True
        depth += {"(": 1, ")": -1}.get(token[0], 0)
    return False


def _without_spaces(condition: str) -> str:
    return re.sub(r"\s*([<>=!~^$]+)\s*", r"\1", condition.strip(), count=1)
