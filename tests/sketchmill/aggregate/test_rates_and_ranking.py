"""Rates are exact shares, and groups are ordered, limited and shown as plain Python would."""

import math
import pickle
import re
from collections import defaultdict
from statistics import mean

import numpy as np
import pyarrow as pa
import pytest

import sketchmill as sm
from sketchmill.result import document_of
from sketchmill.writers.screen import Screen
from sketchmill.writers.tables import tables_of
from tests.logs import SAMPLE_LOG, line

ERRORS = sm.Rate("status>=500")
MEASURES = [sm.Percentiles("latency", quantiles=[0.5]), ERRORS]
EXPRESSIONS = {
    "count": len,
    "p95(latency)": lambda own: sorted(r["latency"] for r in own)[math.ceil(len(own) * 0.95) - 1],
    "rate(status >= 500)": lambda own: mean(r["status"] >= 500 for r in own),
    "rate": lambda own: mean(r["status"] >= 500 for r in own),
    "sum(bytes)": lambda own: sum(r["size"] for r in own),
    "distinct(client)": lambda own: len({r["client"] for r in own}),
}


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    random, by_path, lines = np.random.default_rng(17), defaultdict(list), []
    for number in range(3000):
        record = {
            "client": f"192.0.2.{random.integers(200)}",
            "time": f"0{1 + number // 1000}/Mar/2026:10:00:00 +0000",
            "path": f"/p{random.zipf(1.3) % 70}",
            "status": int(random.choice([200, 404, 503], p=[0.8, 0.1, 0.1])),
            "size": int(random.integers(5000)),
        }
        latency = int(random.integers(1, 900)) / 1000
        lines.append(line(**record, tail=f" {latency:.3f}"))
        by_path[record["path"]].append(record | {"latency": latency})
    path = tmp_path_factory.mktemp("ranking") / "access.log"
    path.write_text("\n".join(lines) + "\n")
    return path, by_path


@pytest.fixture(scope="module")
def store(log, tmp_path_factory):
    store = sm.Store(tmp_path_factory.mktemp("ranking") / "store")
    measures = [*MEASURES, sm.Stats("bytes"), sm.Distinct("client")]
    store.ingest(log[0], measures, by="path", window="1d")
    return store


def paths(result, measure="count"):
    return [row["group"]["path"] for row in result.rows if row["measure"] == measure]


@pytest.mark.parametrize(
    ("test", "passes"),
    [
        ("status>=500", lambda r: r["status"] >= 500),
        ("status in 404,503", lambda r: r["status"] != 200),
        ("status_class=2xx", lambda r: r["status"] == 200),
        ("user!=ann", lambda r: True),
        ("time>=2026-03-03", lambda r: r["time"] >= "03"),
    ],
)
def test_a_rate_is_the_share_of_the_records_that_the_filters_keep(log, test, passes):
    rows = sm.summarize(log[0], sm.Rate(test), by="path", where="bytes>100", split_size="90k").rows
    kept = {path: [r for r in own if r["size"] > 100] for path, own in log[1].items()}
    shares = {path: sum(map(passes, own)) / len(own) for path, own in kept.items() if own}
    rates = [row for row in rows if row["measure"] == "rate"]
    assert {row["group"]["path"]: row["estimate"] for row in rates} == shares
    assert {(r["field"], r["upper"] - r["lower"], r["confidence"]) for r in rates} == {(test, 0, 1)}


def test_a_rate_of_a_typed_table_counts_a_missing_value_as_not_passing():
    table = pa.table({"x": pa.array([0.1, 0.2, None, 0.1], pa.float32())})
    assert sm.summarize(table, sm.Rate("x<=0.1")).rows[1]["estimate"] == 0.5
    assert sm.summarize(table, sm.Rate("x<=0.1"), where="x>9").rows[1:] == []


def test_a_rate_on_spark_is_that_of_inline(spark, log):
    options = {"by": "path", "order_by": "rate", "limit": 5, "split_size": "90k"}
    assert sm.summarize(log[0], ERRORS, spark=spark, **options).rows == (
        sm.summarize(log[0], ERRORS, engine="inline", **options).rows
    )


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_groups_are_ordered_largest_first_in_a_run_and_in_a_query(log, store, expression):
    by_path = log[1]
    expected = sorted(by_path, key=lambda path: (-EXPRESSIONS[expression](by_path[path]), path))
    options = {"by": "path", "order_by": expression, "limit": 9}
    for result in (sm.summarize(log[0], MEASURES, **options), store.query(**options)):
        assert paths(result) == paths(result, "rate") == expected[:9]
        assert result.input["groups"] == len(by_path)


def test_the_number_to_order_by_is_among_the_rows(log, store):
    rows = sm.summarize(log[0], by="path", order_by="p75(latency)", limit=1).rows
    assert {"0.75", "0.99"} <= {row["item"] for row in rows if row["field"] == "latency"}
    assert "top" in {row["measure"] for row in rows}, "the overview stays"
    rows = store.query(by="path", measure="count", order_by="max(bytes)", limit=1).rows
    assert {row["measure"] for row in rows} == {"count", "stats"}


def test_a_limit_alone_keeps_the_largest_groups_in_order_of_key(log):
    largest = sorted(log[1], key=lambda path: (-len(log[1][path]), path))[:4]
    assert paths(sm.distinct(log[0], field="client", by="path", limit=4)) == sorted(largest)


def test_groups_without_a_value_come_last():
    table = pa.table({"path": list("abc"), "x": [None, -5, -2]})
    assert paths(sm.summarize(table, by="path", order_by="max(x)")) == list("cba")


def test_an_alert_tests_a_rate_also_in_the_groups_beyond_the_limit(log, store):
    shares = {path: EXPRESSIONS["rate"](own) for path, own in log[1].items()}
    for test in ("rate(status>=500) > 0.2", "rate(status >= 500) > 20%"):
        alerts = store.query(by="path", limit=1, fail_if=test).alerts
        named = [re.search(r"path=(\S+):", alert)[1] for alert in alerts]
        assert named == sorted(path for path, share in shares.items() if share > 0.2) != []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--limit", 3], "--limit applies to groups"),
        (["--by", "path", "--limit", 0], "--limit"),
        (["--by", "path", "--order-by", "slowness"], 'no function or metric "slowness"'),
        (["--by", "path", "--order-by", "p95"], "does not say of what"),
        (["--by", "path", "--order-by", "p95(latnecy)"], 'no field "latnecy"'),
        (["--rate", "status"], 'the --rate test "status" is invalid'),
        (["--rate", "stauts=1"], 'no field "stauts"'),
        (["--by", "path", "--limit", 3, "--store", "unused"], "a store keeps every group"),
    ],
)
def test_mistakes_are_refused(sketchmill, log, options, message):
    assert message in sketchmill("summarize", log[0], *options, exit_code=2).stderr


def test_a_query_names_the_measure_that_the_store_lacks(sketchmill, store):
    options = ["--by", "path", "--order-by", "rate(status=404)"]
    assert "--rate" in sketchmill("query", store.location, *options, exit_code=2).stderr


def cells(text):
    return [re.split(r" {2,}", each.strip()) for each in text.splitlines()]


def test_the_terminal_has_one_table_of_the_largest_groups(sketchmill, log):
    options = ["--by", "path", "--percentiles", "latency", "-q", 0.95, "--rate", "status>=500"]
    shown = cells(sketchmill("summarize", log[0], *options, json=False).stdout)
    assert shown[1] == ["path", "count", "share", "p95(latency)", "rate(status>=500)"]
    path, own = max(log[1].items(), key=lambda pair: len(pair[1]))
    latency, rate = (EXPRESSIONS[name](own) for name in ("p95(latency)", "rate"))
    share = f"{len(own) / 3000:.1%}"
    assert shown[3] == [path, f"{len(own)}", share, f"{1000 * latency:.0f} ms", f"{rate:.1%}"]
    assert shown[53][0].startswith(f"This leaves out {len(log[1]) - 50} more groups; show more")

    shown = cells(sketchmill("summarize", log[0], *options, "--limit", 60, json=False).stdout)
    assert (shown[3][2], shown[63]) == (share, [f"The limit keeps 60 of {len(log[1])} groups."])


def test_a_narrow_terminal_divides_the_table_and_loses_no_column(log):
    [table] = tables_of(document_of(sm.summarize(log[0], by="status", k=2)))
    parts = list(Screen(80).parts(table))
    assert len(parts) > 2
    assert {part.headings[0] for part in parts} == {"status"}
    assert [name for part in parts for name in part.headings[1:]] == table.headings[1:]


def test_estimates_say_how_far_off_they_may_be(log):
    result = sm.summarize(log[0], sm.Distinct("time", error=0.3), window="1d")
    assert "distinct(time) is very likely exact" in repr(result)
    result = sm.summarize(log[0], sm.Distinct("client", error=0.3), window="1d")
    worst = max(row["upper"] / row["estimate"] - 1 for row in result.rows)
    stated = float(re.search(r"is within ([\d.]+)% \(hll, 95% bounds\)", repr(result))[1])
    assert stated == pytest.approx(100 * worst, abs=0.1)


def test_a_latency_of_unknown_unit_gets_none(write, tmp_path):
    path = write(["time,side,latency", "2026-03-01T10:00:00Z,a,250"], "t.csv")
    store = sm.Store(tmp_path / "store")
    store.ingest(path, MEASURES[0], by="side")
    for result in (sm.summarize(path, MEASURES[0], by="side"), store.query(by="side")):
        assert cells(repr(result))[3] == ["a", "1", "100%", "250"]


def test_rolling_windows_have_no_shares_and_a_pickle_looks_the_same(store):
    ranked = store.query(by="path", order_by="rate", limit=30)
    for result in (store.query(rolling="2d"), ranked, store.query(by="path")):
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert "share" not in repr(store.query(rolling="2d"))


def test_text_of_the_input_stays_text_in_the_table_of_groups(sketchmill, write):
    path = write(["[red]a,b", "[bold]x[/],\x1b[2J", "<i>,y"], "t.csv")
    shown = sketchmill("top", path, "--by", "[red]a", "--field", "b", json=False).stdout
    assert ["[bold]x[/]", "1", "50.0%", "\\x1b[2J", "1", "100%"] in cells(shown)
    assert "by [red]a" in shown
    assert "<i>" not in sm.top(path, by="[red]a", field="b")._repr_html_()


def test_a_limit_that_leaves_out_quiet_windows_says_so():
    keywords = {"measures": sm.Stats("bytes"), "window": "1d"}
    windows = sm.summarize(SAMPLE_LOG, limit=2, **keywords)
    [warning] = windows.warnings
    assert f"kept the 2 of {windows.input['groups']} windows with the most records" in warning
    assert sm.summarize(SAMPLE_LOG, limit=windows.input["groups"], **keywords).warnings == []
    assert sm.summarize(SAMPLE_LOG, limit=2, order_by="count", **keywords).warnings == []


def test_an_alert_has_the_unit_of_its_test_and_the_digits_that_show_it(write, tmp_path):
    store = sm.Store(tmp_path / "store")
    lines = [line(status=status, tail=" 0.9999996") for status in (200, 200, 200, 500)]
    store.ingest(write(lines), [sm.Rate("status=200"), sm.Stats("latency")])
    assert store.query(fail_if=["rate < 99.9%", "rate < 0.9", "max(latency) < 1"]).alerts == [
        "Alert: rate < 99.9%: it is 75.0%.",
        "Alert: rate < 0.9: it is 0.75.",
        "Alert: max(latency) < 1: it is 0.9999996.",
    ]
