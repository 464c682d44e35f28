"""A condition filters records by comparing one field with a value. It is never run as code."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import flags_of, present_in
from sketches._core.jit.compiled import Flags
from sketchmill.errors import UsageError, cause_of, param
from sketchmill.input.batch import TIME, Column, ColumnSpec, ColumnType
from sketchmill.input.condition_values import check_meaning, equal_texts, network_of, typed_text
from sketchmill.input.options import ReadOptions
from sketchmill.input.values.addresses import Network, in_networks
from sketchmill.input.values.calendar import NO_TIME
from sketchmill.input.values.clock import parse_relative_time
from sketchmill.input.values.numbers import as_numbers
from sketchmill.input.values.spans import Spans
from sketchmill.input.values.text import text_array
from sketchmill.input.values.times import as_times
from sketchmill.input.values.zones import parse_zone

_SYNTAX = re.compile(
    r"\s*(?P<field>.+?)(?:\s*(?P<symbol>>=|<=|==|!=|!\^=|!\$=|\^=|\$=|!~|=~|[~=<>])"
    r"|\s+(?P<word>not\s+in|in)(?=[\s(\[{]))\s*(?P<value>.*?)\s*",
    re.DOTALL | re.IGNORECASE,
)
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
# One quantity can be written in several ways (0.5, 0.500), so these fields are compared as numbers.
_QUANTITIES = ("latency", "bytes")
_EXAMPLES = "status>=500, method=GET, 'status in 301,302', path^=/api or 'agent!~(?i)bot'"


class StoredCondition(str):
    """A StoredCondition is the text of a store's own filter, which its runs cannot change.

    It is not refused for a value that looks misleading, as an earlier release accepted it.
    """


@dataclass(frozen=True)
class Condition:
    """A Condition is one parsed comparison, such as `status>=500`.

    A missing value passes only `field=` and the negated tests, because a negated test is the exact
    complement of the plain one.
    """

    spec: ColumnSpec
    test: str
    """The operator is "in", an inequality (<, <=, >, >=), a text match (^=, $=, ~) or "within".

    The values of "within" are the starts and ends of ranges of time, in turn.
    """
    values: tuple[str | float, ...]
    negated: bool = False
    networks: tuple[Network, ...] = ()
    """An address in one of these passes the test "in", as the values do."""

    def for_values(self, raw: object) -> "Condition":
        """Return the condition for a column with these raw values.

        A typed column prints a value in one way only. A float32 column holds 0.1 only
        approximately, so the bound is rounded in the same way.
        """
        if not isinstance(raw, pa.Array):
            return self
        if self.spec.type is ColumnType.TEXT and self.test == "in":
            return replace(self, values=tuple(typed_text(str(v), raw.type) for v in self.values))
        if self.spec.type is not ColumnType.NUMBER or raw.type != pa.float32():
            return self
        with np.errstate(over="ignore"):
            return replace(self, values=tuple(np.array(self.values, np.float32).tolist()))

    def passes(self, column: Column) -> Flags:
        """Return, for each value of the column, whether it satisfies the condition."""
        if self.spec.type is ColumnType.TEXT:
            passed = self._test_text(column)
            if self.networks:
                passed = passed | in_networks(Spans.of_array(column), self.networks)
        elif self.test == "in":
            passed = np.isin(column, np.array(self.values))
        elif self.test == "within":
            ranges = np.array(self.values).reshape(-1, 2)
            passed = np.logical_or.reduce([(a <= column) & (column < b) for a, b in ranges])
        else:
            passed = _INEQUALITIES[self.test](column, self.values[0])
        return ~passed if self.negated else passed

    def _test_text(self, column: pa.Array) -> Flags:
        import pyarrow.compute as compute

        texts = [str(value) for value in self.values]
        if self.test == "in":
            result = compute.is_in(column, value_set=text_array(texts))
        else:
            value = text_array(texts)[0] if self.test in _INEQUALITIES else texts[0]
            result = getattr(compute, _ARROW_TESTS[self.test])(column, value)
        present = present_in(result)
        return flags_of(result) if present is None else flags_of(result) & present


def parse_condition(text: str, options: ReadOptions, parameter: str = "where") -> Condition:
    """Parse a comparison such as `status>=500`, or raise UsageError if it is invalid."""
    subject = f'the {param(parameter)} condition "{text}"'
    found = _SYNTAX.fullmatch(text)
    if found is None:
        raise UsageError(f"{subject} is not a comparison; write one such as {_EXAMPLES}")
    field, value = _unquoted(found["field"]), found["value"]
    test = found["symbol"] or found["word"].lower()
    if (
        re.search(r"\s(and|or|&&|\|\|)\s+\S+\s*([<>=~]|!=|in\s)", value, re.I)
        and value[0] not in "'\""
    ):
        separately = "give each as a separate condition, all of which must hold"
        raise UsageError(
            f"{subject} has several comparisons; "
            f"{separately if parameter == 'where' else 'give only one'}, "
            "or list alternatives as in 'status in 404,500'"
        )
    negated = test.startswith(("!", "not"))
    test = {"==": "=", "=~": "~"}.get(test, test.lstrip("!"))
    if test.endswith("in"):
        listed = re.findall(
            r"""(?:"[^"]*"|'[^']*'|[^,])+""", re.sub(r"^[(\[{](.*)[)\]}]$", r"\1", value)
        )
        test, written = "in", [each.strip() for each in listed]
    else:
        test, written = "in" if test == "=" else test, [value]
    values = [_unquoted(each) for each in written]
    if not values or (test != "in" and not values[0]):
        raise UsageError(f"{subject} has no value; write a comparison such as {_EXAMPLES}")
    is_time = field == (options.time_field or "time")
    if test == "in" and is_time and (edges := _time_ranges(written, options)):
        return Condition(TIME, "within", edges, negated)
    if test in _INEQUALITIES or (test == "in" and field in _QUANTITIES and all(values)):
        if is_time and (time := parse_time(values[0], options)):
            return Condition(TIME, test, (time,))
        numbers = [float(as_numbers(Spans.of_text(each))[0][0]) for each in values]
        if not np.isnan(numbers).any():
            return Condition(ColumnSpec(field, ColumnType.NUMBER), test, tuple(numbers), negated)
        if time := parse_time(values[0], options):
            return Condition(ColumnSpec(field, ColumnType.TIME), test, (time,), negated)
        if value[0] not in "'\"":
            raise UsageError(
                f'in {subject}, "{value}" is neither a number nor a time such as 2026-03-01; '
                "to compare it as text, put it in quotes"
            )
    for each in () if isinstance(text, StoredCondition) else written:
        if _unquoted(each) == each:
            check_meaning(subject, field, test, each)
    return replace(_text_condition(subject, field, test, written), negated=negated)


def condition_of(spec: ColumnSpec, options: ReadOptions) -> Condition | None:
    """Return the condition that a column of the type TEST holds, or None for any other."""
    return parse_condition(spec.field, options, "rate") if spec.type is ColumnType.TEST else None


def _time_ranges(written: list[str], options: ReadOptions) -> tuple[int, ...]:
    """Return the edges of the days or instants that some values name, if all are in ISO 8601."""
    edges: list[int] = []
    for value in written:
        start = parse_time(value, options) if re.match(r"\d{4}-\d\d-\d\d", value) else None
        if start is None:
            return ()
        end = None
        if len(value) == len("2026-03-01") and value < "9999":
            end = parse_time(str(date.fromisoformat(value) + timedelta(1)), options)
        edges += start, end or start + 1
    return tuple(edges)


def _text_condition(subject: str, field: str, test: str, written: list[str]) -> Condition:
    """Return the condition that compares a field with some texts, which may be in quotes."""
    values, networks = list[str](), []
    for each in written:
        value = _unquoted(each)
        values += equal_texts(field, value) if test == "in" else [value]
        if test == "in" and (network := network_of(subject, field, value, value != each)):
            networks.append(network)
    condition = Condition(ColumnSpec(field, ColumnType.TEXT), test, tuple(values))
    try:
        condition.passes(text_array(["trial"]))
    except pa.ArrowInvalid as error:
        raise UsageError(f"{subject} is invalid: {cause_of(error)}; use RE2's syntax") from error
    return replace(condition, networks=tuple(networks))


def parse_time(text: str, options: ReadOptions) -> int | None:
    """Parse a time that the user typed, and return it in microseconds since 1970.

    The result is None if the text is not a time, or if its day and month could be swapped.
    """
    times, _ = as_times(Spans.of_text(text), parse_zone(options.timezone), NO_TIME + 1)
    return None if times[0] == NO_TIME else int(times[0])


def parse_time_parameter(option: str, text: str, options: ReadOptions) -> int:
    """Parse a parameter's value as a time, which may be relative to now, or raise UsageError.

    `option` is the parameter's name as the message should show it; see `sketchmill.errors.param`.
    """
    time = parse_relative_time(text, parse_zone(options.timezone))
    if time is None and (time := parse_time(text, options)) is None:
        raise UsageError(
            f'{option} is "{text}"; write a time such as 2026-03-01, 2026-03-01T10:00+01:00, '
            "now or now-2h"
        )
    return time


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text
