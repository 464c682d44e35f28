"""The parser builds the right trees, prints them back, and refuses all else with a UsageError."""

import pickle
import random
import subprocess
import sys
from contextlib import suppress
from fractions import Fraction

import pytest
from hypothesis import given, seed, settings

from sketchmill.errors import UsageError
from sketchmill.input.conditions import parse_filter
from sketchmill.input.options import ReadOptions
from sketchmill.language.parser import (
    MAX_COMPARISONS,
    MAX_LENGTH,
    MAX_NESTING,
    MAX_OPERATIONS,
    parse_comparison,
    parse_condition,
    parse_expression,
    parse_number,
    parse_order,
    parse_test,
)
from sketchmill.language.tree import (
    And,
    Arithmetic,
    Call,
    Comparison,
    Moment,
    Negative,
    Not,
    Number,
    Or,
    Threshold,
    Value,
)
from sketchmill.language.units import Unit
from tests.sketchmill.language.questions import random_tests


def compared(field, operator, *values, negated=False):
    return Comparison(field, operator, tuple(map(Value, values)), negated)


A, B, C = (compared(field, "=", value) for field, value in ("a1", "b2", "c3"))
COUNT, ONE = Call("count"), Number(Fraction(1))
TESTS = {
    "a=1 or b=2 and c=3": Or((A, And((B, C)))),
    "(a=1 OR b=2)AND(c = 3)": And((Or((A, B)), C)),
    "Not a=1 and b==2": And((Not(A), B)),
    "not(a=1 and\nb in (2))": Not(And((A, B))),
    "(a=1 and b=2) and ((c=3))": And((A, B, C)),
    "not not a=1": Not(Not(A)),
    "a='x'and b=2": And((compared("a", "=", "x"), B)),
    "a= or b=2": Or((compared("a", "=", ""), B)),
    "not (a!=)": Not(compared("a", "=", "", negated=True)),
    "a = OR and b=2": And((compared("a", "=", "OR"), B)),
    "a~in and out and b=2": And((compared("a", "~", "in and out"), B)),
    "a='it's' or b=2": Or((compared("a", "=", "it's"), B)),
    "a in ('x and y=1', z) or b=2": Or((compared("a", "=", "x and y=1", "z"), B)),
    "(a~[)] or b~(x|y)\\))": Or((compared("a", "~", "[)]"), compared("b", "~", "(x|y)\\)"))),
    "(cs(User-Agent)=x (y) or a=1)": Or((compared("cs(User-Agent)", "=", "x (y)"), A)),
    "a=1 and unit price>5": And((A, compared("unit price", ">", "5"))),
    "a=1 and unit price in 5": And((A, compared("unit price", "=", "5"))),
    "a=x and (ms) taken>5": And((compared("a", "=", "x"), compared("(ms) taken", ">", "5"))),
    "a=x or cs(Host)=y": Or((compared("a", "=", "x"), compared("cs(Host)", "=", "y"))),
    "a=x or (b in 2)": Or((compared("a", "=", "x"), B)),
    "a=1 and not=2": And((A, compared("not", "=", "2"))),
    "'not found'>5 or 'a=b'=1": Or((compared("not found", ">", "5"), compared("a=b", "=", "1"))),
}
SINGLE_COMPARISONS = [
    "message~in and out", "message=War and Peace", "message=black and", "message=smile :)",
    "message=:(", "message='a=1 and b=2'", "message='tis", "message=up and still running in Paris",
    "message~failed and retry count=3", "message=make && make install", "uri=/a?x=1&&y=2",
    "a=x | b=y", "a=1; b=2", "not=1", "not in a,b", "not not in 1", "not ~ x", "not(x)=1",
    "notes=1", "(ms) taken>5", "cs(User-Agent)~(?i)bot", "terms and conditions=yes",
    "query~select .* where id=1", "a in [1, 2]", "a=~x", "path=C:\\", "a==b=c",
]  # fmt: skip
EXPRESSIONS = {
    "1 - 1 - count": Arithmetic(Arithmetic(ONE, "-", ONE), "-", COUNT),
    "1-(1-COUNT())": Arithmetic(ONE, "-", Arithmetic(ONE, "-", COUNT)),
    "1 + -1 * count": Arithmetic(ONE, "+", Arithmetic(Negative(ONE), "*", COUNT)),
    "count(a=1)/count": Arithmetic(Call("count", test=A), "/", COUNT),
    "p99.9": Call("p99.9"),
    "count(bytes)": Call("count", "bytes"),
    "mean(time in ms)": Call("mean", "time in ms"),
    "distinct(cs(User-Agent) WHERE a=1 or b=2)": Call(
        "distinct", "cs(User-Agent)", None, Or((A, B))
    ),
    "rate(a=1 where b=2)": Call("rate", test=A, where=B),
    "count(where a=1)": Call("count", where=A),
    "rate(q~select .* where id=1)": Call("rate", test=compared("q", "~", "select .* where id=1")),
    "rate((a=1 b) where b=2)": Call("rate", test=compared("a", "=", "1 b"), where=B),
    "now - max(time)": Arithmetic(Moment("now"), "-", Call("max", "time")),
}
CONDITIONS = {
    "(count + 1) > 1": Threshold(Arithmetic(COUNT, "+", ONE), ">", ONE),
    "not (count==1 or 1<count) and count!=1": And(
        (
            Not(Or((Threshold(COUNT, "=", ONE), Threshold(ONE, "<", COUNT)))),
            Threshold(COUNT, "!=", ONE),
        )
    ),
    "count(a~in and out) - count(b=2) > 1": Threshold(
        Arithmetic(
            Call("count", test=compared("a", "~", "in and out")), "-", Call("count", test=B)
        ),
        ">",
        ONE,
    ),
    "max(time) < now-1d/d": Threshold(Call("max", "time"), "<", Moment("now-1d/d")),
    "min(time) >= 2026-03-01": Threshold(Call("min", "time"), ">=", Moment("2026-03-01")),
}
EXAMPLES = [
    (parse, text, tree)
    for parse, trees in {
        parse_test: TESTS,
        parse_expression: EXPRESSIONS,
        parse_condition: CONDITIONS,
    }.items()
    for text, tree in trees.items()
]


@pytest.mark.parametrize(("parse", "text", "tree"), EXAMPLES)
def test_a_text_gives_its_tree(parse, text, tree):
    parsed = parse(text, "")
    assert {parsed, parse(str(tree), ""), pickle.loads(pickle.dumps(parsed))} == {tree}


@pytest.mark.parametrize("text", SINGLE_COMPARISONS)
def test_a_filter_of_an_earlier_release_stays_one_comparison(text):
    assert parse_test(text, "") == parse_comparison(text, "")


def test_nodes_keep_their_source():
    left = parse_condition(" Rate( a = 1  OR b=2 where c>3) >1%", "").left
    sources = left.source, left.test.source, left.where.source
    assert sources == ("Rate( a = 1  OR b=2 where c>3)", "a = 1  OR b=2", "c>3")


def test_an_order_has_a_direction():
    texts = "count / 1 ASC", "count/1 desc", "count / 1"
    ratio = Arithmetic(COUNT, "/", ONE)
    assert [parse_order(text, "") for text in texts] == [(ratio, True), *[(ratio, False)] * 2]


@pytest.mark.parametrize(
    ("text", "value", "unit"),
    [
        ("300ms", "3/10", Unit.SECONDS),
        ("12.5 \N{MICRO SIGN}s", "1/80000", Unit.SECONDS),
        ("1.5min", 90, Unit.SECONDS),
        ("1.1 MB", 1_100_000, Unit.BYTES),
        ("2KiB", 2048, Unit.BYTES),
        ("0.1%", "1/1000", Unit.SHARE),
        ("-1e-3", "-1/1000", None),
        (str(2**64 + 1), 2**64 + 1, None),
    ],
)
def test_a_number_is_exact(text, value, unit):
    number = Number(Fraction(value), unit)
    assert parse_number(text) == parse_number(str(number)) == number


@pytest.mark.parametrize(
    ("parse", "text", "place", "expected"),
    [
        (parse_test, "", "the end", "a test"),
        (parse_test, "a>1 and", "the end", "a test"),
        (parse_test, "a=1 and b=2 or", "the end", "a test"),
        (parse_test, "a=1 and (b=2", "the end", '"and", "or" or a ")" for the "(" at character 9'),
        (parse_test, "a=1 and b=2)", 'character 12 (")")', '"and", "or" or the end'),
        (parse_test, "a=1 && b=2", 'character 5 ("&& b=2")', '"and" between tests'),
        (parse_test, "a~x||b~y", 'character 4 ("||b~y")', '"or" between tests'),
        (parse_test, "a='x', b='y'", "character 6", '"and" or "or" between tests'),
        (parse_test, "a='x' or 'y'", "character 10", "a test"),
        (parse_test, "a='x and b=2", "character 3", "a closing quote"),
        (parse_test, "a='x and b='y'", "character 6", "a closing quote"),
        (parse_test, "a=x and b is not null", "character 9", "a test"),
        (parse_test, "a=x and b like 'y%'", "character 9", "a test"),
        (parse_test, "a in (1,2 or b=2", "character 11", "the list's closing bracket"),
        (parse_expression, "count +", "the end", "an expression"),
        (parse_expression, "count * 5 Mb", "character 9", "a number with one of the units"),
        (parse_expression, "p95(latency", "the end", 'a ")" for the "(" at character 4'),
        (parse_expression, "1 + (count > 1)", "character 5", "an expression"),
        (parse_expression, "1e9999", "character 1", "a number of at most 1,000 digits"),
        (parse_condition, "count and count>1", "character 7", "one of < <="),
        (parse_condition, "1 < count < 5", "character 11", '"and", "or" or the end'),
    ],
)
def test_an_error_says_where_and_what_was_expected(parse, text, place, expected):
    with pytest.raises(UsageError) as caught:
        parse(text, "--flag")
    assert str(caught.value).startswith(f'--flag "{text}" is invalid at {place}')
    assert f": expected {expected}" in str(caught.value)


@pytest.mark.parametrize(
    ("parse", "text_of", "limit"),
    [
        (parse_test, lambda n: "(a=1 or b=2 and " * n + "c=3" + ")" * n, MAX_NESTING),
        (parse_test, lambda n: "not " * n + "a=1", MAX_NESTING),
        (parse_test, lambda n: " or ".join(["a=1"] * n), MAX_COMPARISONS),
        (parse_expression, lambda n: "-" * n + "1", MAX_NESTING),
        (parse_expression, lambda n: "1" + "+1" * n, MAX_OPERATIONS),
        (parse_condition, lambda n: "(" * n + "count>1" + ")" * n, MAX_NESTING),
    ],
)
def test_a_text_is_refused_past_a_limit(parse, text_of, limit):
    tree = parse(text_of(limit), "")
    assert {tree} == {parse(str(tree), ""), pickle.loads(pickle.dumps(tree))}
    for size in (limit + 1, 100_000):
        with pytest.raises(UsageError, match=f"expected at most {limit:,} ") as caught:
            parse(text_of(size), "")
        assert len(str(caught.value)) < 500


def test_an_absurd_length_is_refused():
    with pytest.raises(UsageError, match=f"at most {MAX_LENGTH:,} characters"):
        parse_test("a=" + "x" * MAX_LENGTH, "")


@seed(26)
@settings(max_examples=100, deadline=None, database=None)
@given(random_tests(), random_tests())
def test_a_random_test_prints_as_it_parses(test, where):
    trees = [parse_test(each.text, "") for each in (test, where)]
    assert [parse_test(str(tree), "") for tree in trees] == trees
    call = parse_expression(f"rate(({test.text}) where {where.text})", "")
    assert parse_expression(str(call), "") == call == Call("rate", "", *trees)


def test_mutated_text_is_parsed_or_refused():
    rng = random.Random(26)
    pieces = [
        *"()[]'\"\\,=<>~!&|%-+*/. \n\0\u0663\ud800",
        " and ",
        " or ",
        "not ",
        " in ",
        " where ",
    ]
    pieces += ["1e999", "ms", "now", "/d", "9999-12", "0000-01"]
    examples = [(parse, text) for parse, text, _ in EXAMPLES]
    examples += [(parse_test, text) for text in [*SINGLE_COMPARISONS, "time=now", "latency<1s"]]
    printed = []
    for parse, text in rng.choices(examples, k=5000):
        for _ in range(rng.randint(1, 3)):
            at = rng.randint(0, len(text))
            text = text[:at] + rng.choice(["", *pieces]) + text[at + rng.randrange(3) :]
        with suppress(UsageError):
            tree = parse(text, "")
            if parse is parse_test:
                parse_filter(text, ReadOptions())
            if "'" not in text or '"' not in text:  # No quotes can enclose both kinds.
                printed.append((parse, tree))
    assert len(printed) > 1000
    assert [tree for parse, tree in printed if parse(str(tree), "") != tree] == []


def test_the_parser_loads_nothing_heavy():
    code = "import sys, sketchmill.language.parser; print({'numpy', 'pyarrow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
