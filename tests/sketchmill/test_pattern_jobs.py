"""The field `pattern` works in `top`, in the overview, and in a store's `trending`."""

import json

import pytest

import sketchmill as sm

TRACE = "\njava.lang.IllegalStateException: empty\n\tat com.example.Pool.take{}(Pool.java:41)"


def record(message, level="INFO", day=1):
    return f"2026-03-0{day}T10:20:00Z {level} com.example.Orders: {message}"


def top_of(rows, field):
    return {row["item"]: row["estimate"] for row in rows if row["field"] == field}


@pytest.fixture
def log(write):
    return write(
        [record(f"handled order {n} in {n % 7} ms") for n in range(30)]
        + [record(f"cannot save order {n}" + TRACE.format("x" * n), "ERROR") for n in range(5)]
        + [record(f"no answer from 10.0.0.{n}", "ERROR") for n in range(3)]
    )


ERRORS = {"cannot save order <*>": 5, "no answer from <*>": 3}


def test_top_lists_the_kinds_of_error(sketchmill, log):
    found = sketchmill("top", log, "--field", "pattern", "--where", "level=ERROR")
    assert found.items("top") == ERRORS


def test_spark_gives_the_same_patterns(spark, log):
    rows = sm.summarize(log, sm.Top("pattern"), where=["level=ERROR"], spark=spark).rows
    assert top_of(rows, "pattern") == ERRORS


def test_the_overview_has_the_top_patterns(sketchmill, log):
    rows = sketchmill("summarize", log).rows("top")
    assert top_of(rows, "pattern") == {"handled order <*> in <*>": 30, **ERRORS}
    assert top_of(rows, "level") == {"INFO": 30, "ERROR": 8}
    assert top_of(rows, "logger") == {"com.example.Orders": 38}


@pytest.mark.parametrize("name", ["message", "msg", "Message", "@m", "textPayload", "event"])
def test_a_json_log_has_patterns_under_any_usual_name(write, name):
    lines = [
        json.dumps({"level": "info", name: f"job {n} done\nin {n}", "line": n}) for n in (1, 2)
    ]
    assert top_of(sm.summarize(write(lines)).rows, "pattern") == {"job <*> done": 2}


def test_the_overview_of_a_log_without_messages_has_no_patterns(write):
    rows = sm.summarize(write(['{"level": "info", "line": 7}'] * 3)).rows
    assert {row["field"] for row in rows if row["measure"] == "top"} == {"level"}


def test_plain_lines_have_patterns_in_any_encoding(write):
    path = write("café 1 closed\n".encode() * 2 + "café 22 closed\n".encode("latin-1"))
    rows = sm.summarize(path, sm.Top("pattern"), format="lines").rows
    assert top_of(rows, "pattern") == {"café <*> closed": 3}


def test_trending_shows_a_new_pattern_however_rare(sketchmill, write, tmp_path):
    counts = {"paid": (10, 40), "sent": (30, 10), "seen": (5, 9), "lost": (0, 1), "held": (2, 0)}
    lines = [
        record(f"order {n} was {word}", day=day)
        for day in (1, 2)
        for word, pair in counts.items()
        for n in range(pair[day - 1])
    ]
    store = tmp_path / "store"
    sketchmill("summarize", write(lines), "--top", "pattern", "--window", "1d", "--store", store)
    rows = sketchmill("trending", store, "-k", 2).rows()
    assert [(row["item"], row["before"], row["after"], row["new"]) for row in rows] == [
        ("order <*> was paid", 10, 40, False),
        ("order <*> was lost", 0, 1, True),
        ("order <*> was sent", 30, 10, False),
    ]


@pytest.mark.parametrize("method", ["misra-gries", "space-saving", "count-min"])
def test_a_pattern_that_the_baseline_may_have_dropped_is_not_new(write, tmp_path, method):
    words = [a + b for a in "ghijklmnopqrstuvwxyz" for b in "ghijklmnopqrstuvwxyz"]
    lines = [record(f"step {word}") for word in words]
    lines += [record(f"step {word}", day=2) for word in words[::80] for _ in range(50)]
    store = sm.Store(tmp_path / "store")
    store.ingest(write(lines), [sm.Top("pattern", error=0.1, method=method)], window="1d")
    rises = [row for row in store.trending().rows if row["after"] >= 50]
    assert [row["new"] for row in rises] == [False] * 5


def test_a_store_from_an_overview_without_patterns_keeps_its_definition(log, tmp_path):
    store = sm.Store(tmp_path / "store")
    store.ingest(log, [sm.Top("level"), sm.Top("logger")], window="1d", error=0.01)
    with log.open("a") as file:
        print(record("one more"), file=file)
    store.ingest(log, window="1d", error=0.01)
    rows = store.query().rows
    assert {row["field"] for row in rows if row["measure"] == "top"} == {"level", "logger"}
    assert top_of(rows, "logger") == {"com.example.Orders": 39}
