"""These are the nodes of parsed tests, expressions and conditions.

Nodes are equal if they differ only in spacing, in the case of keywords or in needless parentheses
and quotes. `source` is the text that a node was parsed from, and `str` gives a text that parses
into an equal node.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import Any, Generic, TypeAlias, TypeVar

from sketchmill.classes import dataclass
from sketchmill.language.units import Unit, format_quantity
from sketchmill.regexes import lazy_regex

Leaf = TypeVar("Leaf", covariant=True)
_Leaf = TypeVar("_Leaf")
_Other = TypeVar("_Other")

_PLAIN_FIELD = lazy_regex(r"(?i)(?!(?:and|or|not|in|where)$)[\w@][\w@.-]*")
_PLAIN_VALUE = lazy_regex(r"(?i)(?!.*\b(?:and|or|where)\b)(?! )[\w .:/@%+*?^$-]+(?<! )")
_NUMBER_OR_TIME = lazy_regex(r"(?i)[-+.\d]|now|today|yesterday")
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2}


@dataclass(frozen=True)
class Node:
    """A Node is a part of a parsed text."""

    source: str = dataclasses.field(default="", compare=False, repr=False, kw_only=True)


@dataclass(frozen=True)
class Value:
    """A Value is what a field is compared with. Its text is without the quotes."""

    text: str
    quote: str = ""
    """The quote that stood around the text, if any."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Value) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __str__(self) -> str:
        if not self.quote and _PLAIN_VALUE.fullmatch(self.text):
            return self.text
        return _quoted(self.text, self.quote)

    @property
    def _key(self) -> tuple[str, bool]:
        # Quotes change the meaning only of a value such as 5ms or today, which they make text.
        matters = self.quote and _NUMBER_OR_TIME.match(self.text)
        return self.text, bool(matters and _PLAIN_VALUE.fullmatch(self.text))


@dataclass(frozen=True)
class Comparison(Node):
    """A Comparison tests one field of a record, as `status>=500` does."""

    field: str
    operator: str
    """One of =, <, <=, >, >=, ^=, $= and ~. A list after `in` is = with several values."""
    values: tuple[Value, ...]
    negated: bool = False
    """Whether the operator was written as !=, not in, !^=, !$= or !~."""

    def __str__(self) -> str:
        field = field_text(self.field)
        if len(self.values) == 1:
            return f"{field}{'!' * self.negated}{self.operator}{self.values[0]}"
        return f"{field} {'not ' * self.negated}in ({', '.join(map(str, self.values))})"


@dataclass(frozen=True)
class And(Node, Generic[Leaf]):
    """An And holds if all of its operands do. It has two or more, and none is an And."""

    operands: "tuple[Logic[Leaf], ...]"

    def __str__(self) -> str:
        return " and ".join(_grouped(each, isinstance(each, Or)) for each in self.operands)


@dataclass(frozen=True)
class Or(Node, Generic[Leaf]):
    """An Or holds if any of its operands does. It has two or more, and none is an Or."""

    operands: "tuple[Logic[Leaf], ...]"

    def __str__(self) -> str:
        return " or ".join(map(str, self.operands))


@dataclass(frozen=True)
class Not(Node, Generic[Leaf]):
    """A Not holds if its operand does not."""

    operand: "Logic[Leaf]"

    def __str__(self) -> str:
        return f"not {_grouped(self.operand, isinstance(self.operand, And | Or))}"


@dataclass(frozen=True)
class Number(Node):
    """A Number is a constant. Its value is in seconds or bytes, or is a share, if it has a unit."""

    value: Fraction
    unit: Unit | None = None

    def __str__(self) -> str:
        return self.source or format_quantity(self.value, self.unit)


@dataclass(frozen=True)
class Moment(Node):
    """A Moment is a time such as 2026-03-01 or now-1h. It is read later, in the run's zone."""

    text: str

    def __str__(self) -> str:
        return self.source or _quoted(self.text, "")


@dataclass(frozen=True)
class Call(Node):
    """A Call names one number of each group, as `count` and `p95(latency where status<500)` do."""

    function: str
    """The name in lower case. The parser does not check that such a function exists."""
    field: str = ""
    test: "Test | None" = None
    """The argument of `count(TEST)` and `rate(TEST)`, which then have no field."""
    where: "Test | None" = None

    def __str__(self) -> str:
        subject = str(self.test or (self.field and field_text(self.field)))
        if self.where is not None:
            # A value of several words would take in the word "where".
            is_open = self.test is not None and " " in subject and subject[-1] not in "'\")"
            subject = f"{_grouped(subject, is_open)} where {self.where}".lstrip()
        return f"{self.function}({subject})" if subject else self.function


@dataclass(frozen=True)
class Arithmetic(Node):
    """An Arithmetic combines two expressions with +, -, * or /."""

    left: "Expression"
    operator: str
    right: "Expression"

    def __str__(self) -> str:
        own = _PRECEDENCE[self.operator]
        left = _grouped(self.left, _precedence(self.left) < own)
        return f"{left} {self.operator} {_grouped(self.right, _precedence(self.right) <= own)}"


@dataclass(frozen=True)
class Negative(Node):
    """A Negative changes the sign of an expression."""

    operand: "Expression"

    def __str__(self) -> str:
        return f"-{_grouped(self.operand, isinstance(self.operand, Arithmetic))}"


@dataclass(frozen=True)
class Threshold(Node):
    """A Threshold compares two expressions, as `rate(status>=500) > 1%` does."""

    left: "Expression"
    operator: str
    """One of =, !=, <, <=, > and >=."""
    right: "Expression"

    def __str__(self) -> str:
        return f"{self.left} {self.operator} {self.right}"


Logic: TypeAlias = Leaf | And[Leaf] | Or[Leaf] | Not[Leaf]
"""Leaves of any one type, combined with `and`, `or` and `not`."""
Test: TypeAlias = Logic[Comparison]
"""A Test is true or false of a record."""
Expression: TypeAlias = Number | Moment | Call | Arithmetic | Negative
"""An Expression gives a number for each group of records."""
Condition: TypeAlias = Logic[Threshold]
"""A Condition is true or false of a group of records."""


def leaves(tree: Logic[_Leaf]) -> list[_Leaf]:
    """Return the comparisons of a test, or the thresholds of a condition, from left to right."""
    if not isinstance(tree, And | Or | Not):
        return [tree]
    return [leaf for each in _operands(tree) for leaf in leaves(each)]


def map_leaves(tree: Logic[_Leaf], change: Callable[[_Leaf], Logic[_Other]]) -> Logic[_Other]:
    """Return a tree of the same shape, in which each leaf is replaced."""
    if not isinstance(tree, And | Or | Not):
        return change(tree)
    operands = tuple(map_leaves(each, change) for each in _operands(tree))
    if isinstance(tree, Not):
        return Not(operands[0], source=tree.source)
    if isinstance(tree, And):
        return And(operands, source=tree.source)
    return Or(operands, source=tree.source)


def conjuncts(tree: Logic[_Leaf] | None) -> tuple[Logic[_Leaf], ...]:
    """Return the parts of a tree that must all hold. None has no parts."""
    return () if tree is None else tree.operands if isinstance(tree, And) else (tree,)


def all_of(trees: Iterable[Logic[_Leaf]]) -> Logic[_Leaf] | None:
    """Return the tree that holds if all of some trees do, or None if there are none."""
    parts: Any = tuple(part for tree in trees for part in conjuncts(tree))
    return And(parts) if len(parts) > 1 else next(iter(parts), None)


def calls(node: Expression | Condition) -> Iterator[Call]:
    """Yield the calls of an expression or a condition, from left to right."""
    if isinstance(node, Call):
        yield node
    elif isinstance(node, Arithmetic | Threshold):
        yield from calls(node.left)
        yield from calls(node.right)
    elif isinstance(node, Negative | Not):
        yield from calls(node.operand)
    elif isinstance(node, And | Or):
        for each in node.operands:
            yield from calls(each)


def _operands(tree: And[Any] | Or[Any] | Not[Any]) -> tuple[Any, ...]:
    return (tree.operand,) if isinstance(tree, Not) else tree.operands


def _precedence(expression: Expression) -> int:
    return _PRECEDENCE[expression.operator] if isinstance(expression, Arithmetic) else 3


def _grouped(node: object, is_needed: bool) -> str:
    return f"({node})" if is_needed else str(node)


def field_text(field: str) -> str:
    """Return the name of a field as a test writes it."""
    return field if _PLAIN_FIELD.fullmatch(field) else _quoted(field, "")


def _quoted(text: str, original: str) -> str:
    """Put a text in quotes. There are no escapes, so one with both kinds stays as it was typed."""
    quote = next((each for each in "'\"" if each not in text), original)
    return f"{quote}{text}{quote}"
