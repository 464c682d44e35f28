"""This module gives the comparisons of a test their meaning, and evaluates them on columns.

A comparison with a missing value is false, except for `field=`. Each negation is the exact
complement of what it negates, so there is no third truth value as in SQL.
"""

import dataclasses
import functools
import math
import operator
import re
from collections.abc import Callable, Collection
from dataclasses import replace
from datetime import date, timedelta
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import flags_of, present_in, values_of
from sketches._core.columns.spans import Spans
from sketches._core.grouping import number_texts
from sketches._core.jit.compiled import Flags, Floats, Integers
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, cause_of, param
from sketchmill.input.batch import TIME, Column, ColumnSpec, ColumnType
from sketchmill.input.compared_texts import check_meaning, equal_texts, network_of, typed_text
from sketchmill.input.options import ReadOptions
from sketchmill.input.values import clock
from sketchmill.input.values.addresses import Network, in_networks
from sketchmill.input.values.calendar import NO_TIME
from sketchmill.input.values.levels import LevelTest
from sketchmill.input.values.numbers import as_durations, as_numbers
from sketchmill.input.values.searching import OPERATORS, matching
from sketchmill.input.values.text import decode, text_array
from sketchmill.input.values.times import as_times
from sketchmill.input.values.zones import parse_zone
from sketchmill.language.parser import parse_comparison, parse_number, parse_test, shortened
from sketchmill.language.tree import (
    And,
    Comparison,
    Logic,
    Not,
    Or,
    Test,
    Value,
    conjuncts,
)
from sketchmill.language.units import FIELD_UNITS, UNIT_EXAMPLES, Unit
from sketchmill.regexes import lazy_regex

_INEQUALITIES: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_ARROW_TESTS = {
    "^=": "starts_with",
    "$=": "ends_with",
    "~": "match_substring_regex",
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
}
# Comparing with this many values takes less time than the hash table of Arrow does.
_FEW_VALUES = 4
_NOT_EMPTY, _LITERAL = lazy_regex(r"(?s).+"), lazy_regex(r"[^\\.^$|?*+()\[\]{}]+")
_MONTH = lazy_regex(r"\d{4}-(0[1-9]|1[0-2])")
_NEW_VALUE = lazy_regex(r"(?i)now|today|yesterday|\d{4}-\d\d$|[-+]?[\d.]++ ?(?!x)[^\W\d]")
_MAX_TIME_LENGTH = 200
_SURROGATE = lazy_regex("[\ud800-\udfff]")
_TIMESTAMP = pa.timestamp("us", "UTC")
# From here on, several whole numbers round to the same float.
_INEXACT = 2**53
_GROUPED_DIGITS = lazy_regex(r"[-+]?\d{1,3}(\D\d{3}){5,}")
_UNIT_NOUNS = {Unit.SECONDS: "duration", Unit.BYTES: "size", Unit.SHARE: "percentage"}
_NAMED_UNITS = {
    Unit.SECONDS: re.compile(r"(?i)(.*[_. ])?(seconds|secs?)|.+_s"),
    Unit.BYTES: re.compile(r"(?i)(.*[_. -])?bytes([_ ](sent|received|in|out))?"),
}
_LIKELY_SECONDS = ("latency", "request_time")
_LOOKALIKE = lazy_regex(r"(?i)\s(?:and|or)\s[\s(]*+(?:not\s++)?(?=([^=~]{1,80}?)(?:[=~]|\sin\s))")


class StoredTest(str):
    """A StoredTest is the text of a test that a store has saved, which its runs cannot change.

    It is not refused for a value that looks misleading, as an earlier release accepted it.
    """

    @staticmethod
    def of(text: str) -> "StoredTest":
        """Mark a text as saved, unless it has such a mark already."""
        return text if isinstance(text, StoredTest) else StoredTest(text)


class SingleComparison(StoredTest):
    """A SingleComparison is a test that was saved by a release which could not join tests.

    It keeps the meaning that it had there, so `a='1' and b='2'` compares `a` with one long text.
    """


@dataclass(frozen=True)
class Check:
    """A Check is a comparison whose values have been read as texts, numbers or times."""

    spec: ColumnSpec
    test: str
    """The operator is "in", an inequality (<, <=, >, >=), a text match (^=, $=, ~) or "within".

    The values of "within" are the starts and ends of ranges of time, in turn.
    """
    values: tuple[str | float, ...]
    negated: bool = False
    networks: tuple[Network, ...] = ()
    """An address in one of these passes the test "in", as the values do."""
    unit: Unit | None = None
    """The numbers were written with a unit, and so need a field that has this one."""
    exact: tuple[Fraction, ...] = ()
    """These are the numbers before they were rounded, if any is too large for a float."""
    is_relative: bool = False
    """Whether a value is a time such as now-1h."""
    level: LevelTest | None = None
    """If this is set, it decides for the values that are levels."""
    lookalikes: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    """These words stand where a field would if the unquoted value went on into another test."""
    name_with_not: str = dataclasses.field(default="", compare=False)
    """In `Not After<2026-01-01`, this is "Not After", which may be the name of a field too."""
    has_empty_text: bool = False
    """Whether a value is "" in quotes, which in a table is the empty string and not null."""

    def for_values(self, raw: object) -> "Check":
        """Return the check for a column with these raw values.

        A typed column prints a value in one way only. A float32 column holds 0.1 only
        approximately, so the bound is rounded in the same way.
        """
        if not isinstance(raw, pa.Array):
            return self
        if self.spec.type is ColumnType.TEXT and self.test == "in":
            kind = raw.type.value_type if pa.types.is_dictionary(raw.type) else raw.type
            is_text = self.has_empty_text and kind in (pa.string(), pa.large_string())
            values = (each for each in self.values if each or not is_text)
            return replace(self, values=tuple(typed_text(str(v), raw.type) for v in values))
        if self.spec.type is not ColumnType.NUMBER or not pa.types.is_floating(raw.type):
            return self
        with np.errstate(over="ignore"):
            width = np.float32 if raw.type == pa.float32() else np.float64
            return replace(self, values=tuple(np.array(self.values, width).tolist()), exact=())

    def passes(self, column: Column, written: Callable[[Flags], Spans] | None = None) -> Flags:
        """Return, for each value of a column of the spec's type, whether it passes.

        `written` gives the text of the flagged rows. It decides between numbers that are equal as
        floats, such as 9007199254740992 and 9007199254740993.
        """
        if self.spec.type is ColumnType.TEXT and self.level:
            passed = self.level.passes(Spans.of_array(column))[0]
        elif self.spec.type is ColumnType.TEXT:
            passed = self._test_text(column)
            if self.has_empty_text:
                passed = passed | ~(Spans.of_array(column).present | _search(column, "in", [""]))
            if self.networks:
                passed = passed | in_networks(Spans.of_array(column), self.networks)
        elif isinstance(column, pa.Array):
            passed, present = self._compare(values_of(column, np.int64)), present_in(column)
            passed = passed if present is None else passed & present
        else:
            passed = self._compare(column)
            if self.exact and written and (tied := np.isin(column, self.values)).any():
                passed[tied] = self._compare_exactly(written(tied), passed[tied])
        return ~passed if self.negated else passed

    @functools.cached_property
    def _is_byte_search(self) -> bool:
        if self.test == "in":
            return len(self.values) <= _FEW_VALUES
        pattern = _LITERAL if self.test == "~" else _NOT_EMPTY
        return self.test in OPERATORS and bool(pattern.fullmatch(str(self.values[0])))

    @functools.cached_property
    def takes_bytes(self) -> bool:
        """Whether `passes_bytes` can decide the check, as ASCII is the same in any encoding."""
        is_text = self.spec.type is ColumnType.TEXT and not (self.level or self.networks)
        is_ascii = all(each and str(each).isascii() for each in self.values)
        return is_text and is_ascii and self._is_byte_search

    def passes_bytes(self, values: Spans) -> Flags:
        """Return which values pass, as they lie in a record, without copying or decoding them."""
        passed = matching(values.read_only(), self.test, map(str, self.values))
        return ~passed if self.negated else passed

    def passes_texts(self, column: pa.Array) -> Flags:
        """Return which values of a column of text pass, such as the labels of stored groups.

        The check must compare texts or numbers.
        """
        if self.spec.type is ColumnType.TEXT:
            return self.passes(column)
        spans = Spans.of_array(column)
        numbers = as_numbers(spans)[0]
        if self.unit:
            self.check_unit(FIELD_UNITS.get(self.spec.field), numbers)
        if self.unit is Unit.SECONDS:
            numbers = np.where(np.isnan(numbers), as_durations(spans)[0], numbers)
        return self.passes(numbers, spans.take)

    def check_unit(self, known: Unit | None, bare: Floats | Integers) -> str | None:
        """Raise UsageError unless the field has the unit of the check. Return any guess.

        `known` is the unit that the format gives the field. `bare` has those of its values that
        name no unit themselves, as 40ms does, and NaN for the others.
        """
        assert self.unit is not None
        name, noun = self.spec.field, _UNIT_NOUNS[self.unit]
        known = known or next((u for u in _NAMED_UNITS if _NAMED_UNITS[u].fullmatch(name)), None)
        if known is not None and known is not self.unit:
            raise UsageError(f'"{name}" is a {_UNIT_NOUNS[known]}, but is compared with a {noun}')
        if known is not None or not (np.abs(bare) > 0).any():
            return None
        if self.unit is Unit.SECONDS and name.lower() in _LIKELY_SECONDS:
            return f'the unit of "{name}" is not known, so a test took its numbers for seconds'
        raise UsageError(
            f'"{name}" is compared with a {noun}, but the unit of its numbers is not known; '
            "write a plain number in the field's own unit"
        )

    def _compare(self, column: Floats | Integers) -> Flags:
        if self.test == "in":
            return np.isin(column, np.array(self.values))
        if self.test == "within":
            ranges = np.array(self.values).reshape(-1, 2)
            within: Flags = np.logical_or.reduce([(a <= column) & (column < b) for a, b in ranges])
            return within
        passed: Flags = _INEQUALITIES[self.test](column, self.values[0])
        return passed

    def _compare_exactly(self, texts: Spans, as_floats: Flags) -> Flags:
        """Compare each distinct text as a fraction, if it is a plain number."""
        indices, first_rows = number_texts(*texts)
        passed, listed = as_floats[first_rows], set(self.exact)
        for index, row in enumerate(first_rows.tolist()):
            text = decode(texts.bytes_at(row)).strip()
            text = re.sub(r"(?<=\d)\D", "", text) if _GROUPED_DIGITS.fullmatch(text) else text
            if number := parse_number(text):
                compare = _INEQUALITIES.get(self.test)
                value = number.value
                passed[index] = compare(value, self.exact[0]) if compare else value in listed
        return passed.take(indices)

    def _test_text(self, column: pa.Array) -> Flags:
        texts = [str(value) for value in self.values]
        if self._is_byte_search:
            return _search(column, self.test, texts)
        import pyarrow.compute as compute

        if self.test == "in":
            result = compute.is_in(column, value_set=text_array(texts))
        else:
            value = text_array(texts)[0] if self.test in _INEQUALITIES else texts[0]
            result = getattr(compute, _ARROW_TESTS[self.test])(column, value)
        present = present_in(result)
        return flags_of(result) if present is None else flags_of(result) & present


Filter: TypeAlias = Logic[Check]
"""A Filter is a test that is ready to be evaluated on columns."""


def evaluate(tree: Logic[Any], outcome: Callable[[Any], Flags]) -> Flags:
    """Combine the flags that `outcome` gives for each leaf of a tree. It changes none of them."""
    if isinstance(tree, Not):
        return ~evaluate(tree.operand, outcome)
    if isinstance(tree, And | Or):
        combine = operator.and_ if isinstance(tree, And) else operator.or_
        return functools.reduce(combine, (evaluate(each, outcome) for each in tree.operands))
    return outcome(tree)


def _search(column: pa.Array, test: str, texts: list[str]) -> Flags:
    """Tell which values match one of some texts. An empty text stands for a missing value."""
    passed, present = matching(Spans.view_of(column), test, filter(None, texts)), present_in(column)
    if present is None:
        return passed
    return passed | ~present if "" in texts else passed & present


def tree_of(text: str, parameter: str = "where") -> Test:
    """Parse a test. One that a store has saved keeps the meaning that it was saved with."""
    parse = parse_comparison if isinstance(text, SingleComparison) else parse_test
    return parse(text, f"the {param(parameter)} test")


def parse_filter(
    text: str, options: ReadOptions, parameter: str = "where", now: int | None = None
) -> Filter:
    """Parse a test such as `status>=500 or latency>1s`, or raise UsageError if it is invalid.

    `now` is the time from which relative times count, so that all tasks of a run agree on it.
    """
    binder = _Binder(options, param(parameter), now, type(text))
    return binder.filter(tree_of(text, parameter))


def filter_of(test: Test, options: ReadOptions, subject: str) -> Filter:
    """Read the values of a parsed test. An error names the `subject`, such as "--metric"."""
    return _Binder(options, subject, None, str).filter(test)


def with_fields(test: Filter, names: Collection[str]) -> Filter:
    """Return a filter in which `not` is no keyword where it begins one of some names of fields."""
    if isinstance(test, And | Or):
        return replace(test, operands=tuple(with_fields(each, names) for each in test.operands))
    if not isinstance(test, Not):
        return test
    if isinstance(check := test.operand, Check) and check.name_with_not in names:
        return replace(check, spec=check.spec._replace(field=check.name_with_not))
    return Not(with_fields(test.operand, names))


def is_misleading(stored: str, options: ReadOptions) -> bool:
    """Tell whether a saved test would be refused today, or would mean something else."""
    try:
        parse_filter(str(stored), options)
    except UsageError:
        return True
    return isinstance(stored, SingleComparison) and not is_level_test(str(stored), options)


def is_level_test(text: str, options: ReadOptions) -> bool:
    """Tell whether a text is one comparison, which is read by severity."""
    found = parse_filter(text, options)
    return isinstance(found, Check) and found.level is not None


def has_new_meaning(text: str, time_field: str | None) -> bool:
    """Tell whether the releases that could not join tests read a test otherwise, or not at all."""
    try:
        comparison = parse_comparison(text, "")
        if parse_test(text, "") != comparison:
            return True
        if LevelTest.of(comparison):
            return True
        # Reading the values loads kernels, which opening a store should not wait for.
        if not any(_NEW_VALUE.match(each.text) for each in comparison.values):
            return False
        options = ReadOptions(time_field=time_field)
        today, then = (parse_filter(kind(text), options) for kind in (StoredTest, SingleComparison))
    except UsageError:
        return True
    return today != then


def parse_time(text: str, options: ReadOptions) -> int | None:
    """Parse a time or a month that the user typed, and return it in microseconds since 1970.

    The result is None if the text is not a time, or if its day and month could be swapped.
    """
    if len(text) > _MAX_TIME_LENGTH or _SURROGATE.search(text):
        return None
    text = f"{text}-01" if _MONTH.fullmatch(text) else text
    times, _ = as_times(Spans.of_text(text), parse_zone(options.timezone), NO_TIME + 1)
    return None if times[0] == NO_TIME else int(times[0])


def parse_time_parameter(
    option: str, text: str, options: ReadOptions, now: int | None = None
) -> int:
    """Parse a parameter's value as a time, which may be relative to now, or raise UsageError.

    `option` is the parameter's name as the message should show it; see `sketchmill.errors.param`.
    """
    time = clock.parse_relative_time(text, parse_zone(options.timezone), now)
    if time is None and (time := parse_time(text, options)) is None:
        raise UsageError(
            f'{option} is "{shortened(text)}"; write a time such as 2026-03, 2026-03-01, '
            "2026-03-01T10:00+01:00, today, yesterday, now, now-2h or now-1mo/mo"
        )
    return time


@dataclass(frozen=True)
class _Binder:
    """A _Binder decides whether each comparison of a test is one of texts, numbers or times."""

    options: ReadOptions
    subject: str
    now: int | None
    origin: type[str]
    """The class of the test's text, which says whether a store has saved it."""

    def filter(self, test: Test) -> Filter:
        """Return the checks of a test."""
        required = set(conjuncts(test))

        def bound(node: Test) -> Filter:
            if isinstance(node, Comparison):
                return self._check(node, node in required)
            if not isinstance(node, Not):
                operands = tuple(map(bound, node.operands))
                return And(operands) if isinstance(node, And) else Or(operands)
            operand, inner = bound(node.operand), node.operand
            if isinstance(operand, Check) and isinstance(inner, Comparison):
                name = node.source.removesuffix(inner.source) + inner.field
                if operand.spec != TIME and node.source.startswith(name):
                    operand = replace(operand, name_with_not=name)
            return Not(operand)

        return bound(test)

    def _check(self, comparison: Comparison, is_required: bool) -> Check:
        field, values = comparison.field, comparison.values
        test = "in" if comparison.operator == "=" else comparison.operator
        subject = f'the {self.subject} test "{shortened(comparison.source or str(comparison))}"'
        is_time = field == (self.options.time_field or "time")
        check = None
        if level := None if self.origin is SingleComparison else LevelTest.of(comparison):
            check = self._numbers(field, test, values) if test != "in" else None
            check = check or Check(ColumnSpec(field, ColumnType.TEXT), test, level.texts)
            return replace(check, level=level, negated=comparison.negated)
        if test == "in" and is_time:
            check = self._periods(values)
        # One quantity can be written in several ways (0.5, 0.500), so it is compared as a number.
        is_quantity = test == "in" and field in FIELD_UNITS and all(each.text for each in values)
        if check is None and (test in _INEQUALITIES or is_quantity):
            check = self._instant(TIME, test, values[0]) if is_time else None
            check = check or self._numbers(field, test, values)
            # A record without this time is rejected, unless it could pass by another comparison.
            spec = ColumnSpec(field, ColumnType.TIME)
            spec = spec if is_required else ColumnSpec.typed(field, _TIMESTAMP)
            check = check or self._instant(spec, test, values[0])
            if check is None and not (values[0].quote or values[0].text[0] in "'\""):
                wrong = next((v for v in values if not self._numbers(field, test, (v,))), values[0])
                raise UsageError(
                    f'in {subject}, "{shortened(wrong.text)}" is neither a number nor a time such '
                    f"as 2026-03-01 or now-2h; a number may have one of the units {UNIT_EXAMPLES}; "
                    "to compare it as text, put it in quotes"
                )
        return replace(
            check or self._texts(subject, field, test, values), negated=comparison.negated
        )

    def _is_plain(self, value: Value) -> bool:
        """Tell whether a value can only be a text, a plain number or a full date."""
        return bool(value.quote) or self.origin is SingleComparison

    def _relative(self, value: Value) -> tuple[int, int] | None:
        zone = parse_zone(self.options.timezone)
        is_plain = self._is_plain(value)
        return None if is_plain else clock.parse_relative_period(value.text, zone, self.now)

    def _instant(self, spec: ColumnSpec, test: str, value: Value) -> Check | None:
        if period := self._relative(value):
            return Check(spec, test, period[:1], is_relative=True)
        if self._is_plain(value) and _MONTH.fullmatch(value.text):
            return None
        time = parse_time(value.text, self.options)
        return None if time is None else Check(spec, test, (time,))

    def _periods(self, values: tuple[Value, ...]) -> Check | None:
        """Return the check that a time lies in one of some months, days or instants."""
        edges: list[int] = []
        for value in values:
            if not (period := self._relative(value) or self._period(value)):
                return None
            edges += period
        return Check(TIME, "within", tuple(edges), is_relative=any(map(self._relative, values)))

    def _period(self, value: Value) -> tuple[int, int] | None:
        text = value.text
        is_month = bool(_MONTH.fullmatch(text)) and not self._is_plain(value)
        is_iso = is_month or (re.match(r"\d{4}-\d\d-\d\d", text) and not value.quote)
        if not is_iso or (start := parse_time(text, self.options)) is None:
            return None
        end = None
        if is_month and text < "9999":
            end = parse_time(
                str(date.fromisoformat(f"{text}-01") + timedelta(31))[:7], self.options
            )
        elif len(text) == len("2026-03-01") and text < "9999":
            end = parse_time(str(date.fromisoformat(text) + timedelta(1)), self.options)
        return start, start + 1 if end is None else end

    def _numbers(self, field: str, test: str, values: tuple[Value, ...]) -> Check | None:
        exact, units = [], set()
        for value in values:
            number = parse_number(value.text.strip(" \t"))
            if number is None or (number.unit and self._is_plain(value)):
                return None
            exact.append(number.value)
            units.add(number.unit)
        if len(units := units - {None}) > 1:
            return None
        rounded = tuple(map(_as_float, exact))
        is_large = any(abs(each) >= _INEXACT for each in rounded)
        check = Check(ColumnSpec(field, ColumnType.NUMBER), test, rounded)
        check = replace(check, unit=next(iter(units), None), exact=tuple(exact) * is_large)
        if check.unit and field in FIELD_UNITS:
            check.check_unit(FIELD_UNITS[field], np.empty(0))
        return check

    def _texts(self, subject: str, field: str, test: str, values: tuple[Value, ...]) -> Check:
        texts, networks, lookalikes = list[str](), [], []
        is_typed = not issubclass(self.origin, StoredTest)
        for value in values:
            if is_typed and _SURROGATE.search(value.text):
                raise UsageError(f"{subject} is not valid UTF-8; check the terminal's encoding")
            if is_typed and not value.quote:
                check_meaning(subject, field, test, value.text)
                lookalikes += [each.strip() for each in _LOOKALIKE.findall(value.text)]
            texts += equal_texts(field, value.text) if test == "in" else [value.text]
            if test == "in" and (found := network_of(subject, field, value.text, value.quote)):
                networks.append(found)
        check = Check(ColumnSpec(field, ColumnType.TEXT), test, tuple(texts))
        try:
            if test != "in":
                check.passes(text_array(["trial"]))
        except pa.ArrowInvalid as error:
            cause = shortened(cause_of(error))
            raise UsageError(f"{subject} is invalid: {cause}; use RE2's syntax") from error
        is_empty = test == "in" and any(each.quote and not each.text for each in values)
        return replace(
            check, networks=tuple(networks), lookalikes=tuple(lookalikes), has_empty_text=is_empty
        )


def _as_float(number: Fraction) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf
