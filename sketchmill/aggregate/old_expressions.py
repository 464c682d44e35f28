"""An expression such as "p95(latency)" names one number of each group, to test or to order by."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketches._core.columns.spans import taken
from sketches._core.sketch_columns.answers import Answers, Numbers
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.aggregate.measures import AGGREGATORS, Aggregator, Measure
from sketchmill.input.batch import ColumnType

_SYNTAX = re.compile(r"\s*(?P<function>[\w.]+)\s*(?:\((?P<subject>.*)\))?\s*")
_FILTERED = re.compile(r"(?P<field>.+?)\s+where\s+(?P<test>.+(?:[<>=~]|\sin\b).*)")


@dataclass(frozen=True)
class Expression:
    """An Expression chooses one row of a measure's answer, or else the number of records."""

    kind: str | None
    """The name of the measure, or None for the number of records."""
    subject: str = ""
    """The field, with any filter as in "latency where status<500".

    It is empty if it was left out, which the only measure of the kind allows.
    """
    item: str | None = None

    @classmethod
    def parse(cls, text: str) -> "Expression | None":
        """Return the expression that a text is, or None if it is not exactly one."""
        found = _SYNTAX.fullmatch(text)
        if found is None or _is_several(subject := (found["subject"] or "").strip()):
            return None
        if found["function"] == "count" and not subject:
            return cls(None)
        for kind in AGGREGATORS.values():
            if kind.functions and re.fullmatch(kind.functions, found["function"]):
                return cls(kind.name, subject, kind.item_of(found["function"]))
        return None

    @property
    def measure(self) -> Measure:
        """A measure that answers this expression, which must have a kind."""
        assert self.kind is not None
        kind = AGGREGATORS[self.kind]
        # The word "where" may be part of a test's value, as in `query~select .* where id=1`.
        if ColumnType(kind.column_type) is not ColumnType.TEST and (
            found := _FILTERED.fullmatch(self.subject)
        ):
            return kind.measure_type(found["field"], where=found["test"])
        return kind.measure_type(self.subject)

    def index_in(self, aggregators: Sequence[Aggregator[Any]]) -> int | None:
        """Return the index of the first aggregator that answers this expression, if one does."""
        fitting = {i: each for i, each in enumerate(aggregators) if each.name == self.kind}
        if not self.subject:
            fitting = {i: each for i, each in fitting.items() if not each.where} or fitting
            is_alone = len({each.subject for each in fitting.values()}) == 1
            return next(iter(fitting)) if is_alone else None
        exact = (i for i, each in fitting.items() if each.subject == self.subject)
        alike = (i for i, each in fitting.items() if re.fullmatch(_spellings(each), self.subject))
        return next(exact, next(alike, None))

    def shown_by(self, aggregator: Aggregator[Any]) -> Aggregator[Any]:
        """Return the aggregator with the same sketch, such that its rows include this number."""
        return aggregator if self.item is None else aggregator.showing(self.item)

    def evaluate(self, answered: Any, index: int | None) -> Answers:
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


def _spellings(aggregator: Aggregator[Any]) -> str:
    """Return a regular expression for a subject, with any spaces around its tests' operators."""
    is_test = ColumnType(aggregator.column_type) is ColumnType.TEST
    field = _test_spellings(aggregator.field) if is_test else re.escape(aggregator.field)
    tests = r"\s+and\s+".join(map(_test_spellings, aggregator.where))
    return rf"{field}\s+where\s+{tests}" if tests else field


def _test_spellings(test: str) -> str:
    return r"\s*".join(map(re.escape, re.split(r"\s*([<>=!~^$]+)\s*", test.strip(), maxsplit=1)))
