"""Metrics, `having` and alerts, on logs and in a store."""

import json
import pickle
import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest

import sketchmill as sm
from sketchmill.input.values import clock

APDEX = "(count(latency<=300ms) + count(latency>300ms and latency<=1.2s)/2) / count"
BUDGET = "1 - rate(status>=500)/0.1%"
START = datetime(2026, 3, 29, 0, 10, 0, 123457, UTC)
# No record falls in the third hour, and Berlin's clock changes after the first.
RECORDS = [
    {
        "ts": (START + timedelta(**offset)).isoformat(),
        "route": route,
        "status": status,
        "latency": x,
    }
    for offset, route, status, x in [
        ({"minutes": 0}, "/a", 200, 0.1),
        ({"microseconds": 3}, "/b", 500, 2.0),
        ({"microseconds": 4}, "/b", 200, 0.5),
        ({"minutes": 60}, "/a", 200, 0.3),
        ({"minutes": 61}, "/a", 503, 1.2),
        ({"minutes": 180}, "/a", 200, 0.2),
        ({"minutes": 181}, "/c", 200, None),
    ]
]
SIZES = pa.table({"x": np.random.default_rng(1).lognormal(size=20_000), "side": ["a"] * 20_000})


@pytest.fixture
def log(write):
    return write(map(json.dumps, RECORDS), "app.jsonl")


def values(rows, name, key="estimate"):
    own = (row for row in rows if (row["measure"], row["field"]) == ("metric", name))
    return {row["group"].get("route", row["window"]): row[key] for row in own}


def routes(result):
    return [row["group"]["route"] for row in result.rows if row["measure"] == "count"]


def test_the_command_filters_orders_and_gives_metrics(sketchmill, log):
    options = ["--by", "route", "--having", "count>=2", "--metric", f"apdex={APDEX}"]
    options += ["--order-by", "rate(status<500 and latency<300ms) asc", "--metric", f"b = {BUDGET}"]
    rows = json.loads(sketchmill("summarize", log, *options).stdout)["results"]
    assert list(values(rows, "apdex").items()) == [("/b", 0.25), ("/a", 0.875)]
    assert values(rows, "b") == {"/a": -249, "/b": -499}
    assert [row["measure"] for row in rows[::2]] == ["count", "rate", "metric", "metric"]


def test_a_job_file_has_metrics_with_filters(sketchmill, log, write):
    table = ["[[measure]]", 'kind="metric"', 'name="ok"', 'expression="sum(latency)/count"']
    job = write(['metric=["twice=2*ok"]', *table, 'where="status<500"'], "job.toml")
    rows = json.loads(sketchmill("summarize", log, "--config", job).stdout)["results"]
    assert [row["estimate"] for row in rows] == pytest.approx([7, 1.1 / 5, 2.2 / 5])


def test_a_named_measure_is_shared_and_keeps_its_own_rows(log):
    named = [sm.Percentiles("latency", quantiles=[0.9, 0.1], method="gk"), sm.Rate("status >= 500")]
    metric = sm.Metric("m", "p50(latency) * count(status>=500) * rate")
    *rows, last = sm.summarize(log, [*named, metric]).rows
    assert rows == sm.summarize(log, named).rows
    assert (last["method"], last["estimate"]) == ("gk", 0.3 * 2 * (2 / 7))


def test_a_group_without_a_value_has_no_row_and_is_mentioned(log):
    metrics = [sm.Metric("a", "count/count(status>=500)"), sm.Metric("b", "0/0 + max(latency)")]
    result = sm.summarize(log, metrics, by="route", order_by="a asc")
    assert (routes(result), values(result.rows, "b")) == (["/b", "/a", "/c"], {})
    assert values(result.rows, "a") == {"/a": 4, "/b": 2}
    assert any('"a" has no value in 1 group' in each for each in result.warnings)


def test_the_risks_of_different_sketches_add_up():
    expressions = [
        "distinct(x)",
        "distinct(x) - distinct(x)",
        "distinct(x) / distinct(x where x>1)",
    ]
    metrics = [sm.Metric(f"m{index}", each) for index, each in enumerate(expressions)]
    rows = sm.summarize(SIZES, metrics, error=0.1).rows[1:]
    assert [row["confidence"] for row in rows] == [0.95, 0.95, 0.9]
    assert all(row["lower"] < row["upper"] for row in rows)


@pytest.mark.parametrize("kind", ["json", "csv", "parquet", "html", "md", "prom"])
def test_a_divisor_whose_bounds_include_zero_leaves_the_metric_unbounded(tmp_path, kind):
    metric, path = sm.Metric("m", "1 / (p50(x) - p51(x) + 0.001)"), tmp_path / f"out.{kind}"
    result = sm.summarize(SIZES, metric, by="side", error=0.1, fail_if="m != 0", output=path)
    assert [result.rows[-1][key] for key in ("lower", "upper")] == [None, None]
    assert "(-infinity to infinity)" in result.alerts[0]
    assert not re.search(rb"\b(NaN|Infinity)\b", path.read_bytes()) or kind == "html"
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_having_says_when_the_bounds_leave_it_open():
    median = float(np.median(SIZES["x"]))
    options = {"by": "side", "error": 0.1, "having": f"not p50(x) > {median}"}
    assert any("allow either outcome" in each for each in sm.summarize(SIZES, **options).warnings)
    assert sm.summarize(SIZES, exact=True, **options).warnings == []


def test_first_and_last_seen_are_exact_times_in_the_zone(log):
    metrics = [sm.Metric("first", "min(time)"), sm.Metric("span", "max(time) - first")]
    result = sm.summarize(log, metrics, by="route", timezone="Europe/Berlin")
    firsts = {each["route"]: datetime.fromisoformat(each["ts"]) for each in RECORDS[::-1]}
    zone = ZoneInfo("Europe/Berlin")
    assert values(result.rows, "first") == {key: x.timestamp() for key, x in firsts.items()}
    assert values(result.rows, "first", "time") == {
        key: each.astimezone(zone).isoformat() for key, each in firsts.items()
    }
    assert values(result.rows, "span") == {"/a": 10800, "/b": 1e-6, "/c": 0}
    assert result.to_arrow().schema.field("estimate").type == pa.float64()


def test_times_order_and_filter_the_groups(log):
    assert routes(sm.summarize(log, by="route", order_by="max(time)")) == ["/c", "/a", "/b"]
    options = {"by": "route", "having": "max(time where status>=500) >= 2026-03-29T02:00"}
    assert routes(sm.summarize(log, **options)) == []
    assert routes(sm.summarize(log, timezone="Europe/Berlin", **options)) == ["/a"]
    with pytest.raises(sm.UsageError, match="compares a time with something else"):
        sm.summarize(log, by="route", having="max(time) > 2026")


def test_a_column_named_time_that_is_not_the_time_stays_a_number():
    table = pa.table({"at": [START] * 2, "time": [0.5, 7.0]})
    row = sm.summarize(table, sm.Metric("m", "max(time)"), time_field="at").rows[-1]
    assert (row["estimate"], row.get("time")) == (7, None)


@pytest.mark.parametrize(
    ("expression", "shown"),
    [
        ("1 - rate(status>=500)", "75.0%"),
        ("count(status>=500) / count", "25.0%"),
        ("100 * rate(status>=500)", "25"),
        ("max(time) - min(time) - 10799.5s", "500 ms"),
        ("count / distinct(status)", "2"),
    ],
)
def test_a_metric_is_shown_in_its_unit_where_that_is_certain(log, expression, shown):
    result = sm.summarize(log, sm.Metric("latency", expression), by="route", where="route=/a")
    assert repr(result).splitlines()[3].endswith(f"  {shown}")


@pytest.mark.parametrize("options", [{}, {"by": "route"}, {"window": "1h", "exact": True}], ids=str)
def test_the_report_has_a_headline_and_a_chart(log, tmp_path, options):
    page = tmp_path / "report.html"
    sm.summarize(log, sm.Metric("slow <b>", "rate(latency>1s)"), output=page, **options)
    text = page.read_text()
    assert ("28.6%" in text, "slow <b>" in text, "Rate of" in text) == (True, False, False)
    charts = json.loads(text.split('id="charts">')[1].split("</script>")[0])
    [line] = next(each for each in charts if each["title"] == "slow <b>")["lines"]
    assert sorted({each for each in line["estimate"] if each is not None})[0] == 0
    assert max(filter(None, line["estimate"])) in (1, 0.5)


@pytest.mark.parametrize("options", [{"by": "route"}, {"window": "1h"}], ids=str)
def test_having_may_keep_no_group(log, tmp_path, options):
    metric, page = sm.Metric("m", "max(time)"), tmp_path / "report.html"
    result = sm.summarize(log, metric, having=["count>1", "count>9"], output=page, **options)
    assert (result.rows, result.to_arrow(wide=True).num_rows) == ([], 0)
    assert "keeps none of 3 groups" in repr(result)
    assert "keeps none of 3 groups" in page.read_text()


def test_an_alert_is_data_and_ends_the_command_with_code_4(sketchmill, log):
    condition = "rate(status>=500) > 10% and max(latency) > 1500ms"
    options = ["--by", "route", "--having", "count>2", "--fail-if", condition]
    document = json.loads(sketchmill("summarize", log, *options, exit_code=4).stdout)
    [alert] = document["alerts"]
    assert (alert["condition"], alert["group"]) == (condition, {"route": "/b"})
    assert [(each["expression"], each["lower"]) for each in alert["values"]] == [
        ("rate(status>=500)", 0.5),
        ("max(latency)", 2),
    ]
    assert alert["message"].endswith(": rate(status>=500) is 50.0%, max(latency) is 2000 ms.")
    sketchmill("stats", log, "--field", "latency", "--fail-if", "max > 2s", exit_code=0)


@pytest.mark.parametrize(
    ("options", "hours"),
    [
        ({}, ["02:00:00+00:00"]),
        ({"from_": "2026-03-28T23:30"}, ["23:00:00+00:00 (partial)", "02:00:00+00:00"]),
        ({"to": "2026-03-29T05:00"}, ["02:00:00+00:00", "04:00:00+00:00"]),
        ({"from_": "now-2h"}, ["04:00:00+00:00 (partial)", "05:00:00+00:00"]),
    ],
)
def test_alerts_test_the_windows_without_records(log, monkeypatch, options, hours):
    monkeypatch.setattr(clock, "now", lambda: round((START.timestamp() + 6 * 3600) * 1e6))
    condition = "count < 1 or p95(latency) > 5"
    alerts = sm.summarize(log, window="1h", fail_if=condition, **options).alerts
    assert [re.search(r"\dT(.*): count is 0, .* has no value", each)[1] for each in alerts] == hours


def test_an_alert_says_that_the_current_window_is_partial(log, monkeypatch):
    monkeypatch.setattr(clock, "now", lambda: round((START.timestamp() + 185 * 60) * 1e6))
    alerts = sm.summarize(log, window="1h", fail_if="count = 2").alerts
    assert ["(partial)" in each for each in alerts] == [False, True]


def test_a_store_keeps_its_metrics_and_what_they_need(log, write, tmp_path):
    metrics = [sm.Metric("apdex", APDEX), sm.Metric("last", "max(time)", where="status=200")]
    store, options = sm.Store(tmp_path / "store"), {"by": "route", "window": "1h"}
    first = store.ingest(write(map(json.dumps, RECORDS[:4]), "app.jsonl"), metrics, **options)
    assert {row["measure"] for row in first.rows} == {"count", "metric"}
    store.ingest(write(map(json.dumps, RECORDS), "app.jsonl"), metrics, **options)
    assert store.query(by="route").rows == sm.summarize(log, metrics, by="route").rows

    fast = sm.Metric("fast", "rate(latency <= 0.3s) * apdex")
    store.ingest(log, [sm.Metric("fast", "count(latency<=300ms)")], add_measures=True)
    assert values(store.query().rows, "fast") == {None: 3}
    with pytest.raises(sm.UsageError, match="only this run has stats"):
        store.ingest(log, [fast, sm.Metric("slow", "max(latency)")], **options)
    store.ingest(log, [sm.Rate("latency<=300ms")], add_measures=True)
    assert [row["estimate"] for row in store.query().rows if row["measure"] == "rate"] == [3 / 7]


@pytest.mark.spark
def test_spark_gives_the_same_metrics(spark):
    table = SIZES.append_column("group", pa.array(np.arange(20_000) % 300))
    metric = sm.Metric("m", "p90(x) / count(x>1)")
    options = {"by": "group", "having": "mean(x) > 1.7", "order_by": "m asc", "fail_if": "m > 0.15"}
    inline, on_spark = (sm.summarize(table, metric, **options, spark=x) for x in (None, spark))
    assert (on_spark.rows, on_spark.alerts) == (inline.rows, inline.alerts)
    assert inline.alerts


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--metric", "count(status>=500)"], "write NAME=EXPRESSION"),
        (["--metric", "count=1"], 'cannot have the name "count"'),
        (["--metric", "a=1", "--metric", "A=2"], "two metrics have the name"),
        (["--metric", "a=b", "--metric", "b=1"], 'no function or metric "b"'),
        (["--metric", "a=rate(status)"], "takes a test and not a field"),
        (["--metric", "a=p95(latency)/p50"], "does not say of what"),
        (["--metric", "a=sum(latnecy)"], 'no field "latnecy"'),
        (["--metric", "a=1e999"], "a number above"),
        (["--metric", "a=max(time)+1e20"], "beyond the years"),
        (["--metric=m0=1", *(f"--metric=m{n + 1}=m{n}+m{n}" for n in range(60))], "300 terms"),
        (["--having", "count>1"], "--having applies to groups"),
        (["--fail-if", "count"], "is invalid at the end"),
        (["--fail-if", "max(time) < 'soon'"], "write a time"),
        (["--fail-if", "count<1", "--store", "unused"], "give --fail-if to query"),
    ],
)
def test_mistakes_are_refused(sketchmill, log, options, message):
    assert message in sketchmill("summarize", log, *options, exit_code=2).stderr
