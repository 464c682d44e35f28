"""This module is the one parser of tests, expressions and conditions.

    test        comparisons such as status>=500, with and, or, not and parentheses
    expression  numbers and calls such as p95(latency where TEST), with + - * / and parentheses
    condition   thresholds such as count > 100, with and, or, not and parentheses

Fields and values need no quotes, and may contain spaces, parentheses and keywords. The text
therefore cannot be cut into tokens first. A field ends at the first operator. A value ends at an
`and` or `or` that a test follows, or at a parenthesis that closes an open group.

Each function takes a `subject`, which is how an error names the text, such as "--where".
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

from sketchmill.errors import UsageError
from sketchmill.language.tree import (
    And,
    Arithmetic,
    Call,
    Comparison,
    Condition,
    Expression,
    Moment,
    Negative,
    Not,
    Number,
    Or,
    Test,
    Threshold,
    Value,
)
from sketchmill.language.units import NUMBER, quantity_of
from sketchmill.regexes import lazy_regex

MAX_NESTING = 32
"""Parentheses, `not` and signs may be nested this deeply."""
MAX_COMPARISONS = 1000
MAX_OPERATIONS = 100
"""A text has at most this many of + - * /, each of which makes its tree one level deeper."""
MAX_LENGTH = 4_000_000
"""This many characters leave room for a list of 100,000 identifiers."""

_A_TEST = "a test such as status>=500, method=GET, 'status in 301,302', path^=/api or agent~(?i)bot"
_AN_EXPRESSION = "an expression such as count, p95(latency), rate(status>=500) or 0.5"
_AS_TEXT = "if the value is meant as text, put it in quotes of a kind that it does not contain"
_FUNCTIONS_OF_TESTS = ("count", "rate")
_QUOTES = ("'", '"')
_SHOWN_LENGTH = 200

_SYMBOL = r">=|<=|==|!=|!\^=|!\$=|\^=|\$=|!~|=~|[~=<>]"
_IN = r"(?<=\s)(?:not\s++)?in(?=[\s(\[{])"
_OPERATOR = lazy_regex(rf"(?i){_SYMBOL}|{_IN}")
_SPACE = lazy_regex(r"\s*+")
_KEYWORDS = {
    word: re.compile(rf"(?i){word}(?=[\s('\"]|$)") for word in ("and", "or", "not", "where")
}
_QUOTED = lazy_regex(r"""'[^']*+'|"[^"]*+\"""")
_NAME = lazy_regex(r"[^\W\d][\w.]*+")
_MOMENT = lazy_regex(
    rf"(?i){_QUOTED.pattern}"
    r"|(?:now|today|yesterday)(?:(?:[-+]\d++|/)(?:mo|min|[smhdwy])\b){0,6}(?![\w.(])"
    r"|(?:19|2\d)\d\d-(?:0[1-9]|1[0-2])"
    r"(?:-\d\d(?:[T ]\d\d:[\d:.]++(?:Z|[-+][\d:]++)?)?)?(?![\w.])"
)
_RELATION = lazy_regex(r"[<>=!]=|[<>=]")
_DIRECTION = lazy_regex(r"(?i)(?:asc|desc)\b")
_FIELD_MARK = lazy_regex(r"(?i)[()]|(?<=[\s(])where(?=[\s(])")
_ITEM = lazy_regex(r"""(?:"[^"]*+"|'[^']*+'|[^,])++""")

# These are the places at which a value may end, and the parts of a value in which it cannot.
_JOINER = r"(?<=[\s)\]}'\"])(?P<word>and|or|where)(?=[\s('\"]|$)|(?P<doubled>&&|\|\|)"
_CHARACTER_CLASS = r"\[\^?\]?(?:\\.|\[:\w{4,6}:\]| (?!and |or )|[^]\s[]){0,99}+\]"
_VALUE_MARKS = {
    "": lazy_regex(rf"(?i){_JOINER}|[()]"),
    "~": lazy_regex(rf"(?i){_JOINER}|[()]|\\\S|{_CHARACTER_CLASS}"),
    "in": lazy_regex(rf"(?i){_JOINER}|[()]|(?<=[\s,(\[{{])(?P<quoted>{_QUOTED.pattern})"),
}

# The repetitions are bounded, because each `and` of a long value is tried with these patterns.
_OPENING = r"(?:[\s(!]|not(?=[\s(])(?!\s*+(?:[<>=~!^$]|in\s)))*+"
# A field's parentheses come in pairs, of which _OPENING may have passed the first.
_PAIR = r"(?:\(|(?<=\())[^()<>=~]{0,64}+\)"
_WORD = rf"(?!(?:and|or|where)\s)(?:{_PAIR}|[\w.%/#-]){{1,64}}+"
_WORDS = rf"{_WORD}(?: {_WORD}){{1,5}}?"
# SQL's other operators count too, so that they are refused rather than taken for text.
_SQL = r"(?<=\s)(?:(?:not\s++)?(?:like\s++['\"]|between\s++\d)|is\s++(?:not\s++)?null\b)"
_SHORT_TEST = (
    rf"(?:{_QUOTED.pattern}|(?:{_PAIR}|[^\s<>=~&|()]){{1,200}}?)"
    rf"\s*+(?:{_SYMBOL}|{_IN}|{_SQL})"
)
_LONG_TEST = (
    rf"{_WORDS}(?:\s*+(?:[<>]|![=~]|==|!?[\^$]=)|\s++[=~]|\s++{_IN}\s*+(?:[(\[{{'\"]|\w++,))"
)
_ANY_TEST = lazy_regex(rf"(?i){_OPENING}(?:{_SHORT_TEST}|{_WORDS}\s*+(?:{_SYMBOL}|{_IN}|{_SQL}))")
# In `message=up and still running in Paris`, the words after "and" are prose.
_TEST_AFTER_TEXT = lazy_regex(rf"(?i){_OPENING}(?:{_SHORT_TEST}|{_LONG_TEST}|{_WORDS}[=~])")
# So are those in `message~failed and retry count=3`.
_TEST_AFTER_REGEX = lazy_regex(rf"(?i){_OPENING}(?:{_SHORT_TEST}|{_LONG_TEST})")
_ONE_NUMBER = lazy_regex(r"[-+]?[\d.]{1,64}+\s++")
_ONE_WORD = lazy_regex(r"\S*+\s*+")
_URL_PARAMETER = lazy_regex(r"[^?=]*+[?=]")


def parse_test(text: str, subject: str) -> Test:
    """Parse a test such as `status>=500 and not path^=/health`, or raise UsageError."""
    parser = _TestParser(text, subject)
    test = parser.test()
    parser.finish('"and", "or" or the end')
    return test


def parse_comparison(text: str, subject: str) -> Comparison:
    """Parse a text as one comparison, whose value is all that follows the first operator.

    Releases that could not join tests read every test in this way, and their stores still do.
    """
    return _TestParser(text, subject).comparison(takes_rest=True)


def parse_expression(text: str, subject: str) -> Expression:
    """Parse an expression such as `1 - rate(status>=500) / 0.1%`, or raise UsageError."""
    parser = _ExpressionParser(text, subject)
    expression = parser.expression()
    parser.finish("one of + - * / or the end")
    return expression


def parse_order(text: str, subject: str) -> tuple[Expression, bool]:
    """Parse an expression that `asc` or `desc` may follow. Also return whether it is `asc`."""
    parser = _ExpressionParser(text, subject)
    expression = parser.expression()
    direction = parser.take(_DIRECTION)
    parser.finish("the end" if direction else 'one of + - * /, "asc", "desc" or the end')
    return expression, direction.lower() == "asc"


def parse_condition(text: str, subject: str) -> Condition:
    """Parse a condition such as `rate(status>=500) > 1% and count > 100`, or raise UsageError."""
    parser = _ExpressionParser(text, subject)
    condition = parser.condition()
    parser.finish('"and", "or" or the end')
    return condition


def parse_number(text: str) -> Number | None:
    """Return the number that a text is, with any sign and unit, or None if it is no number."""
    unsigned = text[text.startswith(("-", "+")) :]
    if found := NUMBER.fullmatch(unsigned):
        with suppress(ValueError):
            value, unit = quantity_of(found)
            return Number(-value if text[0] == "-" else value, unit, source=text)
    return None


def shortened(text: str, length: int = _SHOWN_LENGTH) -> str:
    """Return as much of a text as a message should repeat."""
    return text if len(text) <= length else f"{text[:length]}..."


class _Scanner:
    """A _Scanner keeps the place in a text, and parses `and` and `or` for its subclasses."""

    def __init__(self, text: str, subject: str) -> None:
        self.text, self.subject, self.at = text, subject, 0
        self._depth = self._comparisons = 0
        if len(text) > MAX_LENGTH:
            self.fail(f"at most {MAX_LENGTH:,} characters", MAX_LENGTH)

    def fail(self, expected: str, at: int | None = None, remedy: str = "") -> NoReturn:
        """Raise a UsageError that says what was expected, and where."""
        at = self.skip_space() if at is None else at
        rest = shortened(self.text[at : at + 31], 30)
        place = f'character {at + 1:,} ("{rest}")' if rest else "the end"
        raise UsageError(
            f'{self.subject} "{shortened(self.text)}" is invalid at {place}: '
            f"expected {expected}{remedy and '; '}{remedy}"
        )

    def after_space(self, at: int) -> int:
        """Return the first position from `at` on that has no white space."""
        found = _SPACE.match(self.text, at)
        return found.end() if found else at

    def skip_space(self) -> int:
        """Move past any white space, and return the new position."""
        self.at = self.after_space(self.at)
        return self.at

    def take(self, pattern: re.Pattern[str]) -> str:
        """Move past the next text if it matches a pattern, and return that text."""
        if found := pattern.match(self.text, self.skip_space()):
            self.at = found.end()
        return found[0] if found else ""

    def take_one_of(self, characters: str) -> str:
        """Move past the next character if it is one of these, and return it."""
        following = self.text[self.skip_space() : self.at + 1]
        taken = following if following in characters else ""
        self.at += len(taken)
        return taken

    def finish(self, expected: str) -> None:
        """Raise UsageError unless the whole text has been parsed."""
        if self.skip_space() < len(self.text):
            self.fail(expected)

    def since(self, start: int) -> str:
        """Return the text that has been parsed from a position on."""
        return self.text[start : self.at].strip()

    @contextmanager
    def nested(self, start: int) -> Iterator[None]:
        """Count one more level of nesting, which begins at `start`."""
        self._depth += 1
        if self._depth > MAX_NESTING:
            self.fail(f"at most {MAX_NESTING} levels of nesting", start)
        yield
        self._depth -= 1

    def count_comparison(self) -> None:
        """Count a comparison or a threshold against the limit."""
        self._comparisons += 1
        if self._comparisons > MAX_COMPARISONS:
            self.fail(
                f"at most {MAX_COMPARISONS:,} comparisons",
                remedy="list values as in 'status in 404,500'",
            )

    def logic(self, operand: Callable[[], Any], kind: Any = Or) -> Any:
        """Parse operands that `or` and `and` join, of which `and` binds more tightly."""
        start, parts = self.skip_space(), list[Any]()
        keyword = _KEYWORDS["or" if kind is Or else "and"]
        while True:
            part = self.logic(operand, And) if kind is Or else operand()
            end = self.skip_space()
            has_more = self.take(keyword)
            if not parts and not has_more:
                return part
            self.check_logical(part, end)
            parts += part.operands if isinstance(part, kind) else [part]
            if not has_more:
                return kind(tuple(parts), source=self.since(start))

    def check_logical(self, node: object, end: int) -> None:
        """Raise UsageError if a node that ends at `end` is a number, and not true or false."""
        if isinstance(node, Expression):
            self.fail("one of < <= > >= = != and a number, as in 'count > 100'", end)


class _TestParser(_Scanner):
    """A _TestParser parses a test, which is the whole text or stands within a call."""

    def __init__(self, text: str, subject: str) -> None:
        super().__init__(text, subject)
        self._open_groups = 0
        self._ends_at_where = False

    def test(self) -> Test:
        """Parse comparisons with the logic around them."""
        test: Test = self.logic(self._operand)
        return test

    def _operand(self) -> Test:
        start = self.skip_space()
        if self._is_negation(start):
            with self.nested(start):
                self.at += len("not")
                return Not(self._operand(), source=self.since(start))
        if not self._is_group(start):
            return self.comparison()
        with self.nested(start):
            self.at += 1
            self._open_groups += 1
            test = self.test()
            self._open_groups -= 1
        if not self.take_one_of(")"):
            self.fail(f'"and", "or" or a ")" for the "(" at character {start + 1:,}')
        return test

    def _is_negation(self, at: int) -> bool:
        """Tell whether `not` stands here as a keyword, unlike in `not=1` and `not(x)=1`."""
        if not (found := _KEYWORDS["not"].match(self.text, at)):
            return False
        if self.text.startswith("(", found.end()):
            return self._is_group(found.end())
        return not _OPERATOR.match(self.text, self.after_space(found.end()))

    def _is_group(self, at: int) -> bool:
        """Tell whether a parenthesis opens a group here, unlike that of the field in `(ms)>5`."""
        if not self.text.startswith("(", at):
            return False
        operator = _OPERATOR.search(self.text, at)
        field = _QUOTED.sub("", self.text[at : operator.start() if operator else None])
        return field.count("(") > field.count(")")

    def comparison(self, takes_rest: bool = False) -> Comparison:
        """Parse a field, an operator and a value or a list."""
        text, start = self.text, self.skip_space()
        self.count_comparison()
        quoted = None if takes_rest else _QUOTED.match(text, start)
        found = quoted and _OPERATOR.match(text, self.after_space(quoted.end()))
        found = found or _OPERATOR.search(text, start + 1)
        if found is None:
            self.fail(_A_TEST, start)
        field, symbol = _value_of(text[start : found.start()].rstrip()).text, found[0].lower()
        is_list = symbol.endswith("in")
        operator = "in" if is_list else {"==": "=", "=~": "~"}.get(symbol, symbol.lstrip("!"))
        first = self.after_space(found.end())
        self.at = len(text) if takes_rest else self._value_end(first, operator)
        written = text[first : self.at].rstrip()
        values = _list_of(written) if is_list else (_value_of(written),)
        if not values or (operator not in ("=", "in") and not values[0].text):
            self.fail(f'a value after "{found[0]}"', first)
        is_alone = takes_rest or (start == self.after_space(0) and self.at == len(text))
        if is_list and not is_alone and written[0] in "([{" and written[-1] not in ")]}":
            self.fail("the list's closing bracket")
        negated = symbol.startswith(("!", "not"))
        operator = "=" if is_list else operator
        return Comparison(field, operator, values, negated, source=self.since(start))

    def _value_end(self, start: int, operator: str) -> int:
        """Return where the value or the list that begins at `start` ends."""
        is_quoted = operator != "in" and self.text.startswith(_QUOTES, start)
        if is_quoted and (end := self._quoted_end(start)):
            return end
        # Only a test that stands alone is sure to mean its stray parenthesis or its last "and".
        is_joined, depth = self._depth > 0 or self._comparisons > 1, 0
        for mark in _VALUE_MARKS.get(operator, _VALUE_MARKS[""]).finditer(self.text, start):
            if mark[0] == "(":
                depth += 1
            elif mark[0] == ")":
                if not depth and is_joined:
                    return mark.start()
                depth = max(depth - 1, 0)
            elif mark.lastgroup == "quoted":
                if self._ends_after_quote(mark.end(), is_item=True):
                    return mark.end()
            elif mark["doubled"]:
                self._check_doubled(start, mark)
            elif mark["word"] and self._joins(start, operator, mark, is_joined):
                if is_quoted:
                    self.fail("a closing quote for this one", start, _AS_TEXT)
                return mark.start()
        return len(self.text)

    def _quoted_end(self, start: int) -> int | None:
        """Return the end of a value in quotes, which may have the same quote within: 'it's'."""
        text, quote = self.text, self.text[start]
        end = first_end = text.find(quote, start + 1) + 1
        while end and not self._ends_after_quote(end):
            end = text.find(quote, end) + 1
        if end > first_end:  # In `a='x and b='y'`, a quote is more likely missing than meant.
            for mark in _VALUE_MARKS[""].finditer(text, start, end):
                if mark.lastgroup and _TEST_AFTER_REGEX.match(text, mark.end()):
                    self.fail("a closing quote before this", mark.start(), _AS_TEXT)
        return end or None

    def _ends_after_quote(self, end: int, is_item: bool = False) -> bool:
        """Tell whether a comparison ends after a quote, by the text that follows it."""
        text, at = self.text, self.after_space(end)
        separator = text[at : at + 1]
        is_stray = separator in ("&", "|", ";") or (separator == "," and not is_item)
        if is_stray and _ANY_TEST.match(text, at + 1 + text.startswith(separator, at + 1)):
            self.fail('"and" or "or" between tests', at, _AS_TEXT)
        words = ("and", "or", "where") if self._ends_at_where else ("and", "or")
        return (
            at == len(text)
            or (separator == ")" and self._open_groups > 0 and not is_item)
            or any(_KEYWORDS[word].match(text, at) for word in words)
        )

    def _joins(self, start: int, operator: str, word: re.Match[str], is_joined: bool) -> bool:
        """Tell whether `and`, `or` or `where` ends the unquoted value that begins at `start`."""
        text = self.text
        if word[0].lower() == "where":
            # It belongs to a value of several words, as in `query~select .* where id=1`.
            is_prose = operator[0] not in "<>i" and not self._is_all(_ONE_WORD, start, word)
            return self._ends_at_where and not is_prose and bool(_ANY_TEST.match(text, word.end()))
        if operator[0] in "<>":  # The value is a number or a time.
            return True
        following = self.after_space(word.end())
        if is_joined and word.start() > start and text[following : following + 1] in ("", ")"):
            return True
        is_complete = operator == "in" and text[max(start, word.start() - 2)] in ")]}"
        if is_complete or word.start() == start or self._is_all(_ONE_NUMBER, start, word):
            return bool(_ANY_TEST.match(text, following))
        pattern = _TEST_AFTER_REGEX if operator == "~" else _TEST_AFTER_TEXT
        return bool(pattern.match(text, following))

    def _is_all(self, pattern: re.Pattern[str], start: int, mark: re.Match[str]) -> bool:
        """Tell whether a value is short, and matches a pattern from its start up to a mark."""
        is_short = mark.start() - start <= _SHOWN_LENGTH
        return is_short and bool(pattern.fullmatch(self.text, start, mark.start()))

    def _check_doubled(self, start: int, mark: re.Match[str]) -> None:
        """Refuse && or || before a test, unless it is within a URL as in `/a?x=1&&y=2`."""
        around = self.text[mark.start() - 1 : mark.end() + 1]
        before = max(start, mark.start() - _SHOWN_LENGTH)
        if _URL_PARAMETER.match(self.text, before, mark.start()) and around.split() == [around]:
            return
        if _TEST_AFTER_TEXT.match(self.text, mark.end()):
            word = "and" if mark[0] == "&&" else "or"
            self.fail(f'"{word}" between tests', mark.start(), _AS_TEXT)


class _ExpressionParser(_TestParser):
    """An _ExpressionParser parses an expression or a condition.

    A parenthesis may open either, as in `(a + b) > 1` and `(a > 1 or b > 1)`. What it holds is
    therefore parsed first, and checked where it is used.
    """

    def __init__(self, text: str, subject: str) -> None:
        super().__init__(text, subject)
        self._operations = 0

    def condition(self) -> Condition:
        """Parse thresholds with the logic around them."""
        condition: Condition = self.logic(self._threshold)
        self.check_logical(condition, self.skip_space())
        return condition

    def expression(self) -> Expression:
        """Parse arithmetic."""
        start = self.skip_space()
        return self._numeric(self._arithmetic(), start)

    def _threshold(self) -> Expression | Condition:
        start = self.skip_space()
        if self.take(_KEYWORDS["not"]):
            with self.nested(start):
                operand: Any = self._threshold()
            self.check_logical(operand, self.skip_space())
            return Not(operand, source=self.since(start))
        left = self._arithmetic()
        if not (operator := self.take(_RELATION).replace("==", "=")):
            return left
        self.count_comparison()
        left, right = self._numeric(left, start), self.expression()
        return Threshold(left, operator, right, source=self.since(start))

    def _arithmetic(self, operators: str = "+-") -> Expression | Condition:
        start = self.skip_space()
        operand = self._factor if operators == "*/" else lambda: self._arithmetic("*/")
        left = operand()
        while operator := self.take_one_of(operators):
            self._operations += 1
            if self._operations > MAX_OPERATIONS:
                self.fail(f"at most {MAX_OPERATIONS} of + - * /", self.at - 1)
            middle = self.skip_space()
            left, right = self._numeric(left, start), self._numeric(operand(), middle)
            left = Arithmetic(left, operator, right, source=self.since(start))
        return left

    def _factor(self) -> Expression | Condition:
        start = self.skip_space()
        if sign := self.take_one_of("+-"):
            with self.nested(start):
                operand = self._numeric(self._factor(), start + 1)
            return operand if sign == "+" else Negative(operand, source=self.since(start))
        if self.take_one_of("("):
            with self.nested(start):
                inner: Expression | Condition = self.logic(self._threshold)
            self._close(start)
            return inner
        if time := self.take(_MOMENT):
            return Moment(_value_of(time).text, source=time)
        if found := NUMBER.match(self.text, start):
            try:
                value, unit = quantity_of(found)
            except ValueError as error:
                self.fail(str(error))
            self.at = found.end()
            return Number(value, unit, source=found[0])
        function = self.take(_NAME).lower()
        if not function or function in _KEYWORDS:
            self.fail(_AN_EXPRESSION, start)
        return self._call(function, start)

    def _call(self, function: str, start: int) -> Call:
        opening = self.skip_space()
        if not self.take_one_of("("):
            return Call(function, source=self.since(start))
        field, test, where = "", None, None
        first, end = self.skip_space(), self._field_end()
        with self.nested(opening):
            self._open_groups = 1
            is_name = _QUOTED.fullmatch(self.text[first:end].rstrip())
            operator = _OPERATOR.search(self.text, first, end + 1)
            if function in _FUNCTIONS_OF_TESTS and operator and not is_name:
                self._ends_at_where = True
                test = self.test()
                self._ends_at_where = False
            else:
                field, self.at = _value_of(self.text[first:end].rstrip()).text, end
            if self.take(_KEYWORDS["where"]):
                where = self.test()
        self._close(opening)
        return Call(function, field, test, where, source=self.since(start))

    def _field_end(self) -> int:
        """Return the end of a call's field, which may have parentheses as `cs(User-Agent)` has."""
        quoted, depth = _QUOTED.match(self.text, self.at), 0
        for mark in _FIELD_MARK.finditer(self.text, quoted.end() if quoted else self.at):
            depth += {"(": 1, ")": -1}.get(mark[0], 0)
            is_where = len(mark[0]) > 1 and not depth
            if depth < 0 or (is_where and _ANY_TEST.match(self.text, mark.end())):
                return mark.start()
        return len(self.text)

    def _close(self, opening: int) -> None:
        if not self.take_one_of(")"):
            self.fail(f'a ")" for the "(" at character {opening + 1:,}')

    def _numeric(self, node: Expression | Condition, start: int) -> Expression:
        if not isinstance(node, Expression):
            self.fail(f"{_AN_EXPRESSION}, and not a condition", start)
        return node


def _value_of(written: str) -> Value:
    is_quoted = len(written) > 1 and written[0] == written[-1] and written[0] in _QUOTES
    return Value(written[1:-1], written[0]) if is_quoted else Value(written)


def _list_of(written: str) -> tuple[Value, ...]:
    if len(written) > 1 and written[0] in "([{" and written[-1] in ")]}":
        written = written[1:-1]
    return tuple(_value_of(each.strip()) for each in _ITEM.findall(written))
