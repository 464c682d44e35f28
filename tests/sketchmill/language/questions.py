"""Random tests with their SQL, and records on which DuckDB gives the exact answers."""

import random
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import duckdb
import pyarrow as pa
from hypothesis import strategies as st

_START = datetime(2026, 2, 27, tzinfo=UTC)
_PATHS = ["/", "/api/a", "/api/b(1)", "/in and out", "/health", "/a.css"]
_OPERATORS = ["<", "<=", ">", ">="]


class Question(NamedTuple):
    text: str
    sql: str
    """This is never null: a comparison with a missing value is false."""


def records(count=400):
    """Return a table of requests. Any field but `time` may be missing; `latency` is in seconds."""
    rng = random.Random(26)

    def column(choices, kind):
        return pa.array([rng.choice([*choices, *choices, None]) for _ in range(count)], kind)

    times = [_START + timedelta(minutes=rng.randrange(4 * 24 * 60)) for _ in range(count)]
    return pa.table(
        {
            "time": pa.array(sorted(times), pa.timestamp("us", "UTC")),
            "status": column([200, 200, 301, 404, 500, 503], pa.int64()),
            "method": column(["GET", "POST", "HEAD"], pa.string()),
            "path": column(_PATHS, pa.string()),
            "latency": column([0.001, 0.05, 0.299, 0.3, 0.301, 1.2, 7.5], pa.float64()),
            "bytes": column([0, 999, 1000, 1024, 10**6, 10**6 + 1], pa.int64()),
            "id": column([2**53 + step for step in range(-1, 4)], pa.int64()),
        }
    )


def database(table):
    """Return a connection to DuckDB in which a table has the name `records`."""
    connection = duckdb.connect(config={"threads": 1})
    connection.register("arrow_records", table)
    connection.execute("create table records as select * from arrow_records")
    return connection


def _compared(field, values, operators=_OPERATORS, column=None):
    return [
        (f"{field} {operator} {text}", f"{column or field} {operator} {sql}")
        for text, sql in values.items()
        for operator in operators
    ]


def _epoch(*parts):
    return int(datetime(2026, *parts, tzinfo=UTC).timestamp())


_COMPARISONS = {
    "status": [
        *_compared("status", {200: 200, 404: 404, 500: 500}, [*_OPERATORS, "="]),
        ("status = 5xx", "status between 500 and 599"),
        ("status in 301,404", "status in (301, 404)"),
        ("status in (2xx, 503)", "status between 200 and 299 or status = 503"),
        ("status = ", "status is null"),
    ],
    "method": [
        ("method = GET", "method = 'GET'"),
        ("method = 'POST'", "method = 'POST'"),
        ("method in ('GET', HEAD)", "method in ('GET', 'HEAD')"),
        ('method > "GET"', "method > 'GET'"),
        ("method = ", "method is null"),
    ],
    "path": [
        ("path ^= /api", "starts_with(path, '/api')"),
        ("path $= .css", "ends_with(path, '.css')"),
        ("path = /api/b(1)", "path = '/api/b(1)'"),
        ("path ~ in and out", "contains(path, 'in and out')"),
        (r"path ~ (?i)^/(API|health)", "regexp_matches(path, '^/(api|health)')"),
        (r"path ~ 1\)", "contains(path, '1)')"),
        ("path ~ [(]", "contains(path, '(')"),
    ],
    "latency": _compared(
        "latency", {"300ms": 0.3, "0.3": 0.3, "1.2 s": 1.2, "50000us": 0.05}, [*_OPERATORS, "="]
    ),
    "bytes": _compared(
        "bytes", {"1kB": 1000, "1KiB": 1024, "1MB": 10**6, 0: 0}, [*_OPERATORS, "="]
    ),
    "id": _compared("id", {2**53 + step: 2**53 + step for step in range(3)}, [*_OPERATORS, "="]),
    "time": [
        *_compared(
            "time",
            {"2026-03": _epoch(3, 1), "2026-02-28 12:00": _epoch(2, 28, 12)},
            column="epoch(time)",
        ),
        ("time = 2026-02", f"epoch(time) < {_epoch(3, 1)}"),
        ("time = 2026-03-02", f"epoch(time) >= {_epoch(3, 2)}"),
    ],
}
_NEGATIONS = {"=": "!=", "in": "not in", "^=": "!^=", "$=": "!$=", "~": "!~"}


@st.composite
def _comparisons(draw, fields):
    text, sql = draw(st.sampled_from(_COMPARISONS[draw(st.sampled_from(fields))]))
    field, operator, value = text.split(" ", 2)
    sql = f"coalesce({sql}, false)"
    if operator in _NEGATIONS and draw(st.booleans()):
        operator, sql = _NEGATIONS[operator], f"not {sql}"
    space = " " if operator.endswith("in") else draw(st.sampled_from(["", " "]))
    return Question(space.join([field, operator, value]), sql)


@st.composite
def _combinations(draw, operands):
    """The SQL has the same parentheses as the test, so DuckDB decides the precedence."""
    word = draw(st.sampled_from(["and", "or", "not"]))
    parts = draw(st.lists(operands, min_size=2, max_size=3)) if word != "not" else [draw(operands)]
    parts = [
        Question(f"({each.text})", f"({each.sql})") if draw(st.booleans()) else each
        for each in parts
    ]
    word = draw(st.sampled_from([word, word.upper(), word.title()]))
    texts, sqls = zip(*parts, strict=True)
    if len(parts) == 1:
        return Question(f"{word} {texts[0]}", f"not {sqls[0]}")
    joiner = f" {word} "
    return Question(joiner.join(texts), joiner.join(sqls))


def random_tests(fields=tuple(_COMPARISONS), max_leaves=6):
    """Return a strategy for Questions that test some fields of `records`."""
    return st.recursive(_comparisons(list(fields)), _combinations, max_leaves=max_leaves)
