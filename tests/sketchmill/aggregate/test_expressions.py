"""Random expressions and conditions are compared with DuckDB, and bounds with their definition."""

import itertools
import math

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import sketchmill as sm
from sketchmill.aggregate.estimates import Estimates
from tests.sketchmill.language.questions import Question, database, random_tests, records

# `size` has too many distinct values for its percentiles to stay exact.
TABLE = records(12_000).append_column(
    "size", pa.array(np.random.default_rng(3).lognormal(size=12_000))
)
DATABASE = database(TABLE)
AGGREGATES = {
    "sum(bytes{})": "coalesce(sum(bytes) {}, 0)",
    "count(latency{})": "count(latency) {}",
    "mean(bytes{})": "avg(bytes) {}",
    "min(latency{})": "min(latency) {}",
    "max(size{})": "max(size) {}",
    "distinct(path{})": "count(distinct path) {}",
    "p50(size{})": "quantile_disc(size, 0.5) {}",
    "P75(size{})": "quantile_disc(size, 0.75) {}",
}
CONSTANTS = {"0": 0, "2": 2, "1.5": 1.5, "50%": 0.5, "300ms": 0.3, "1kB": 1000}
quickly = settings(
    max_examples=30, deadline=None, derandomize=True, database=None, phases=[Phase.generate]
)


@st.composite
def calls(draw):
    where = draw(st.none() | random_tests(max_leaves=2))
    own, filtered = (f" where {where.text}", f"filter ({where.sql})") if where else ("", "")
    if draw(st.booleans()):
        text, sql = draw(st.sampled_from(list(AGGREGATES.items())))
        return Question(text.format(own), f"({sql.format(filtered)})::double")
    test = draw(random_tests(max_leaves=2))
    if draw(st.booleans()):
        return Question(f"rate(({test.text}){own})", f"(avg(({test.sql})::int) {filtered})")
    sql = f"(coalesce(sum(({test.sql})::int) {filtered}, 0))::double"
    return Question(f"count(({test.text}){own})", sql)


@st.composite
def operations(draw, operands):
    """The SQL has the same parentheses as the expression, so DuckDB decides the precedence."""
    left, right = (
        Question(f"({each.text})", f"({each.sql})") if draw(st.booleans()) else each
        for each in (draw(operands), draw(operands))
    )
    operator = draw(st.sampled_from(["+", "-", "*", "/", "* -"]))
    if operator == "/":  # The divisor is in parentheses, because DuckDB must be told about 0.
        return Question(f"{left.text} / ({right.text})", f"{left.sql} / nullif({right.sql}, 0)")
    return Question(f"{left.text} {operator} {right.text}", f"{left.sql} {operator} {right.sql}")


constants = st.sampled_from([Question(x, f"{value}::double") for x, value in CONSTANTS.items()])
count = st.just(Question("count", "count(*)::double"))
expressions = st.recursive(calls() | calls() | count | constants, operations, max_leaves=4)


@st.composite
def thresholds(draw):
    left, right = draw(calls()), draw(expressions)
    operator = draw(st.sampled_from(["<", "<=", ">", ">=", "=", "!="]))
    return Question(f"{left.text} {operator} {right.text}", f"{left.sql} {operator} {right.sql}")


@st.composite
def logic(draw, operands):
    left, right, word = draw(operands), draw(operands), draw(st.sampled_from(["and", "or"]))
    form = draw(st.sampled_from(["{} {} {}", "not {} {} {}", "not ({} {} {})"]))
    return Question(
        form.format(left.text, word, right.text), form.format(left.sql, word, right.sql)
    )


def true_values(expression):
    query = f"select method, {expression.sql}, count(*) from records group by method"
    return {key: value for key, value, _ in DATABASE.execute(query).fetchall() if value is not None}


def metric_rows(expression, **options):
    rows = sm.summarize(TABLE, sm.Metric("m", expression.text), by="method", **options).rows
    assert {row["measure"] for row in rows} <= {"count", "metric"}
    return {row["group"]["method"]: row for row in rows if row["measure"] == "metric"}


@quickly
@given(expressions)
def test_an_exact_metric_is_what_duckdb_finds(expression):
    rows = metric_rows(expression, exact=True)
    assert {key: row["estimate"] for key, row in rows.items()} == true_values(expression)
    for row in rows.values():
        assert (row["lower"], row["upper"], row["confidence"]) == (*[row["estimate"]] * 2, 1)


@quickly
@given(operations(expressions | st.just(Question("p50(size)", "quantile_disc(size, 0.5)"))))
def test_the_bounds_of_a_metric_hold_the_true_value(expression):
    truth = true_values(expression)
    for key, row in metric_rows(expression, error=0.1).items():
        lower = -math.inf if row["lower"] is None else row["lower"]
        upper = math.inf if row["upper"] is None else row["upper"]
        assert lower <= row["estimate"] <= upper
        assert key not in truth or lower <= truth[key] <= upper


@quickly
@given(
    st.recursive(thresholds(), logic, max_leaves=3), expressions, st.sampled_from(["asc", "DESC"])
)
def test_having_order_and_alerts_choose_the_groups_that_duckdb_does(condition, order, direction):
    query = f"""
        select method, count(*) from records group by method having {condition.sql}
        order by {order.sql} {direction} nulls last, method nulls last"""
    expected = [key for key, _ in DATABASE.execute(query).fetchall()]
    options = {"having": condition.text, "order_by": f"{order.text} {direction}", "limit": 3}
    result = sm.summarize(TABLE, by="method", fail_if=condition.text, exact=True, **options)
    assert [x["group"]["method"] for x in result.rows if x["measure"] == "count"] == expected[:3]
    assert len(result.alerts) == len(expected)


@pytest.mark.parametrize("operator", "+-*/")
def test_interval_arithmetic_is_tight_around_every_possible_result(operator):
    ends = [-math.inf, -3.0, -1.0, 0.0, 2.0, 4.0, math.inf]
    points = np.array([-1e9, -3, -1, -1e-9, 0, 1e-9, 2, 4, 1e9])
    intervals = [
        (lower, upper, inside)
        for lower, upper in itertools.combinations_with_replacement(ends, 2)
        if len(inside := points[(lower <= points) & (points <= upper)])
    ]
    for (*left, xs), (*right, ys) in itertools.product(intervals, repeat=2):
        sides = [(xs[-1], *left, 1), (ys[np.argmax(np.abs(ys))], *right, 1)]
        own, other = (Estimates(*np.array(each, float)[:, None]) for each in sides)
        found = own.combined(operator, other)
        if operator == "/" and not len(ys := ys[ys != 0]):
            assert not found.is_known[0]
            continue
        apply = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}[operator]
        results = apply.outer(xs, ys)
        for bound, extreme in (found.lower[0], results.min()), (found.upper[0], results.max()):
            limit = math.copysign(math.inf, extreme) if abs(extreme) > 1e8 else extreme
            assert bound == pytest.approx(limit, abs=1e-8)
