"""A condition filters records by comparing one field with a value. It is never run as code.

A misleading value is refused. The 404,500 of `status=404,500` would be compared as text, so the
condition would keep no record, and its negation all of them.
"""

import ipaddress
import operator
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import flags_of, present_in
from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Flags, Integers, kernel
from sketches._core.keys.key_table import same_bytes
from sketchmill.errors import UsageError, cause_of, param
from sketchmill.input.batch import TIME, Column, ColumnSpec, ColumnType
from sketchmill.input.options import ReadOptions
from sketchmill.input.values.addresses import Network, in_networks
from sketchmill.input.values.arrow import spans_of
from sketchmill.input.values.calendar import NO_TIME
from sketchmill.input.values.clock import parse_relative_time
from sketchmill.input.values.numbers import as_numbers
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
# Comparing with this many values takes less time than the hash table of Arrow does.
_FEW_VALUES = 4
_EXAMPLES = "status>=500, method=GET, 'status in 301,302', path^=/api or 'agent!~(?i)bot'"
_STATUS_FIELD = re.compile(r"(?i)status|code")
_CLIENT_FIELDS = ("client", "remote_addr")
# A web log writes a dash where one of these is missing, and users copy the dash from there.
_DASHED_FIELDS = ("user", "referrer", "agent", "remote_user", "http_referer", "http_user_agent")
_WEB_FIELDS = ("client", "method", "path", "status", "referrer", "agent", "vhost")
_NETWORK = re.compile(r"(?i)(\d+(\.\d+){3}|[\da-f.]*(:[\da-f.]*){2,})/\d[\d.]*")

# "and" joins tests only where a test follows, so that `message~in and out` is one test.
_JOINER = r"(?:(?:^|(?<=[\s)'\"]))(?:and|or)(?=[\s(!'\"])|&&|\|\|)[\s(!]*(?:not\b[\s(]*)?"
_NEXT_TEST = (
    r"(?:\S+?|'[^']*'|\"[^\"]*\")"
    r"(?:\s*(?:[<>=~]|![=~]|!?[\^$]=)|\s+(?:not\s+)?(?:in[\s(\[{]|like\s+['\"])"
    r"|\s+is\s+(?:not\s+)?null\b)"
)
# The name of a field may have several words, as in `unit price>5`.
_NEXT_LONG_TEST = r"[\w.-]+(?: [\w.()-]+){1,3}(?:\s*(?:[<>]|!=|==)|\s+(?:[=~]|in\s*[(\[{]))"
_JOINED = re.compile(rf"(?i){_JOINER}(?:{_NEXT_TEST}|{_NEXT_LONG_TEST})")
# These forms are usual within a message, so a regular expression may contain them.
_JOINED_UNLESS_REGEX = re.compile(
    rf"(?i){_JOINER}[\w.-]+(?: [\w.()-]+){{1,3}}[=~]|[\s)][&|][\s(]+{_NEXT_TEST}"
)
_AFTER_QUOTE = re.compile(rf"(?i)[\s)\]}}]*(?:{_JOINER}|[&|,;][\s(]*{_NEXT_TEST})")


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
            return replace(self, values=tuple(_typed_text(str(v), raw.type) for v in self.values))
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
        texts = [str(value) for value in self.values]
        if self.test == "in" and len(texts) <= _FEW_VALUES:
            return _equals_any(column, texts)
        import pyarrow.compute as compute

        if self.test == "in":
            result = compute.is_in(column, value_set=text_array(texts))
        else:
            value = text_array(texts)[0] if self.test in _INEQUALITIES else texts[0]
            result = getattr(compute, _ARROW_TESTS[self.test])(column, value)
        present = present_in(result)
        return flags_of(result) if present is None else flags_of(result) & present


def _equals_any(column: pa.Array, texts: list[str]) -> Flags:
    """Tell which values equal one of some texts. An empty text stands for a missing value."""
    passed, present = np.zeros(len(column), bool), present_in(column)
    for text in filter(None, texts if len(column) else ()):
        wanted = np.frombuffer(text.encode(errors="replace") + bytes(64), np.uint8)
        _mark_equal(*Spans.view_of(column), wanted, len(wanted) - 64, passed)
    if present is None:
        return passed
    return passed | ~present if "" in texts else passed & present


@kernel
def _mark_equal(
    data: Bytes, starts: Integers, ends: Integers, wanted: Bytes, length: int, passed: Flags
) -> None:
    for row in range(len(starts)):
        if ends[row] - starts[row] == length:
            passed[row] |= same_bytes(data, starts[row], wanted, 0, length)


def parse_condition(text: str, options: ReadOptions, parameter: str = "where") -> Condition:
    """Parse a comparison such as `status>=500`, or raise UsageError if it is invalid."""
    subject = f'the {param(parameter)} condition "{text}"'
    found = _SYNTAX.fullmatch(text)
    if found is None:
        raise UsageError(f"{subject} is not a comparison; write one such as {_EXAMPLES}")
    field, value = _unquoted(found["field"]), found["value"]
    test = found["symbol"] or found["word"].lower()
    negated = test.startswith(("!", "not"))
    test = {"==": "=", "=~": "~"}.get(test, test.lstrip("!"))
    if test.endswith("in"):
        listed = re.findall(
            r"""(?:"[^"]*"|'[^']*'|[^,])+""", re.sub(r"^[(\[{](.*)[)\]}]$", r"\1", value)
        )
        test, written = "in", [each.strip() for each in listed]
    else:
        test, written = "in" if test == "=" else test, [value]
    is_stored = isinstance(text, StoredCondition)
    if not is_stored and any(_has_further_test(each, test) for each in written):
        one = "give each separately, and all must hold" if parameter == "where" else "give only one"
        raise UsageError(
            f"{subject} has several comparisons; {one}, or list values as in 'status in 404,500' "
            "and 'method not in GET,HEAD'; if the value is meant as text, put it in quotes of a "
            "kind that it does not contain"
        )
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
    for each in () if is_stored else written:
        if _unquoted(each) == each:
            _check_meaning(subject, field, test, each)
    return replace(_text_condition(subject, field, test, written), negated=negated)


def is_misleading(stored: str, options: ReadOptions) -> bool:
    """Tell whether a condition that a store has saved would be refused if it were typed today."""
    try:
        parse_condition(str(stored), options)
    except UsageError:
        return True
    return False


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
        values += _equal_texts(field, value) if test == "in" else [value]
        if test == "in" and (network := _network_of(subject, field, value, value != each)):
            networks.append(network)
    condition = Condition(ColumnSpec(field, ColumnType.TEXT), test, tuple(values))
    try:
        if test != "in":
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


def _has_further_test(value: str, test: str) -> bool:
    """Tell whether a value goes on into another test, as `'GET' and method != 'HEAD'` does."""
    if value[:1] in ("'", '"'):
        closings = (found.end() + 1 for found in re.finditer(value[0], value[1:]))
        if any(_AFTER_QUOTE.match(value, end) for end in closings):
            return True
    if _unquoted(value) != value:
        return False
    return bool(_JOINED.search(value) or (test != "~" and _JOINED_UNLESS_REGEX.search(value)))


def _equal_texts(field: str, value: str) -> list[str]:
    """Return the texts that equal a value. A class such as 5xx also stands for its codes."""
    if re.fullmatch(r"(?i)[1-5]xx", value) or (
        re.fullmatch(r"(?i)[1-5]\dx", value) and _STATUS_FIELD.search(field)
    ):
        digits = value.lower()
        codes = range(int(digits.replace("x", "0")), int(digits.replace("x", "9")) + 1)
        return [value, *[digits] * (field.lower() == "status_class"), *map(str, codes)]
    if field.lower() == "asset":
        return [value, value.lower()]
    return [value, ""] if value == "-" and field.lower() in _DASHED_FIELDS else [value]


def _typed_text(value: str, kind: pa.DataType) -> str:
    """Return a value as a column of this type prints it, such as 1 for 1.0 or true for True."""
    if pa.types.is_boolean(kind) or getattr(kind, "extension_name", None) == "arrow.uuid":
        return value.lower()
    if pa.types.is_integer(kind) and re.fullmatch(r"-?\d{1,20}\.0*", value):
        return value.partition(".")[0]
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        with suppress(pa.ArrowException):
            return spans_of(text_array([value]).cast(kind), "").bytes_at(0).decode() or value
    return value


def _network_of(subject: str, field: str, value: str, is_quoted: bool) -> Network | None:
    """Return the network that a value names, or None. One IPv6 address is a network too.

    An IPv6 address can be written in several ways, so comparing its text is not enough.
    """
    is_network = _NETWORK.fullmatch(value) or (
        field.lower() in _CLIENT_FIELDS and re.fullmatch(r"[\d.]+/\d*", value)
    )
    if not is_network and "::" not in value and value.count(":") != 7:
        return None
    try:
        network = ipaddress.ip_network(value, strict=False)
    except ValueError as error:
        if is_network and not is_quoted and (":" not in value or "::" in value):
            raise UsageError(
                f'in {subject}, "{value}" is not a network; write one such as 10.0.0.0/8 or '
                "2001:db8::/32, or put it in quotes to compare it as text"
            ) from error
        return None
    return network if is_network or field.lower() in _CLIENT_FIELDS else None


def _check_meaning(subject: str, field: str, test: str, value: str) -> None:
    """Raise UsageError if a value without quotes has syntax that conditions do not have."""
    if remedy := _remedy(field.lower(), test, value):
        raise UsageError(
            f'in {subject}, "{value}" would be compared as plain text; {remedy}, '
            "or put the value in quotes if it is meant as text"
        )


def _remedy(field: str, test: str, value: str) -> str | None:
    is_status, is_client = field == "status", field in _CLIENT_FIELDS
    if test != "in" and is_status and re.fullmatch(r"(?i)[1-5][\dx]x", value):
        return f"write {field}={value}"
    if test != "in" and is_client and _NETWORK.fullmatch(value):
        return f"write '{field} in {value}'"
    if test == "~":
        return None
    if field in ("status", "method", "client") and re.search(r"(?i)[<>=!()]|\s(or|and)\s", value):
        return "write one comparison, with any alternatives as in 'status in 404,500'"
    if test == "in" and re.fullmatch(r"[<>=]=?\s*-?[\d.]+", value):
        return "use one of the operators =, !=, <, <=, > and >="
    if is_status and re.match(r"(?i)\d[\dx]*\s*([,|&;?%*+]|\.\.|[- ]\s*\d)", value):
        return "write 'status in 404,500', status=5xx, or two conditions for a range"
    if is_client and re.fullmatch(r"(?i)[\d.]+\.[x%*.]*|[\d.]+\s*[-| ]\s*\d+\.[\d. |-]+", value):
        return None if test != "in" else f"write '{field} in 10.0.0.0/8,192.0.2.7'"
    if field == "method" and re.fullmatch(r"[A-Z]+(\s*[,| ]\s*[A-Z]+)+", value):
        return "write 'method in GET,POST'"
    if field == "client" and re.fullmatch(r"(?i)[\da-f.:/]+(\s*,\s*[\da-f.:/]+)+", value):
        return f"write '{field} in {value}'"
    # The request OPTIONS * has a lone star as its path.
    if field in _WEB_FIELDS and "*" in value and (field, value) != ("path", "*"):
        return "there are no wildcards, so use ^= for a start, $= for an end or ~ for a pattern"
    return None


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text
