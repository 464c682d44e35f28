"""A store answers from what it holds: as DuckDB does where it is exact, and else with bounds."""

import math
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sketchmill as sm
from tests.logs import SAMPLE_LOG
from tests.sketchmill.language.questions import database, random_tests, records

RECORDS = records()
DATABASE = database(RECORDS)
FIELDS = ("status", "method", "path", "latency", "bytes", "id")
TOPS = [sm.Top("method"), sm.Top("path"), sm.Top("id")]
NUMBERS = [sm.Percentiles("latency"), sm.Percentiles("bytes", method="kll")]
SEEDED = settings(max_examples=25, derandomize=True, deadline=None, database=None)


def fill(folder, table, measures, **options):
    folder.mkdir(exist_ok=True)
    pq.write_table(table, folder / f"{len(list(folder.iterdir()))}.parquet")
    store = sm.Store(folder / "store")
    store.ingest(folder / "*.parquet", measures, **options)
    return store


def ask(store, *expressions, **options):
    """Return the rows of each expression, by day and group."""
    metrics = [sm.Metric(f"m{index}", each) for index, each in enumerate(expressions)]
    result = store.query(metrics=metrics, measure="count", **options)
    found = {each.name: {} for each in metrics}
    for row in result.rows:
        if row["measure"] == "metric":
            day = [row["window"][:10]] if row["window"] else []
            found[row["field"]][*day, *row["group"].values()] = row
    return list(found.values()), " ".join(result.warnings)


def check(rows, sql, keys=(), is_exact=False, connection=DATABASE):
    table = connection.execute(f"select {', '.join([*keys, sql])} from records group by all")
    truth = {row[:-1]: row[-1] for row in table.fetchall() if row[-1] is not None}
    assert rows.keys() == truth.keys()
    for key, row in rows.items():
        assert row["lower"] <= row["estimate"] <= row["upper"]
        slack = 1e-9 * (1 + abs(truth[key]))
        assert row["lower"] - slack <= truth[key] <= row["upper"] + slack
        assert row["lower"] == row["upper"] or not is_exact


DAY = "strftime(make_timestamp(epoch_us(time)), '%Y-%m-%d')"


@pytest.fixture(scope="module")
def grouped(tmp_path_factory):
    measures = [*NUMBERS, sm.Stats("bytes"), sm.Distinct("path"), sm.Top("path")]
    folder = tmp_path_factory.mktemp("grouped")
    return fill(folder, RECORDS, measures, window="1d", by=["status", "method", "id"])


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """This store has no groups, and one of its top lists is too small for the values."""
    measures = [sm.Top("status"), *TOPS[::2], sm.Top("path", k=1, error=0.34), *NUMBERS]
    return fill(tmp_path_factory.mktemp("plain"), RECORDS, measures, window="1d")


@SEEDED
@given(st.sampled_from(["latency", "bytes", "path"]), st.data())
def test_grouped_fields_and_one_sketch_give_exact_answers(grouped, field, data):
    test = data.draw(random_tests(["status", "method", "id", field]))
    where = data.draw(random_tests(["status", "method", "id"], max_leaves=3))
    questions = {
        f"count({test.text})": f"count(*) filter ({test.sql})",
        f"1 - rate(({test.text}) where {where.text})":
            f"1 - avg(({test.sql})::int) filter ({where.sql})",
        f"sum(bytes where {where.text}) / count":
            f"coalesce(sum(bytes) filter ({where.sql}), 0) / count(*)",
        f"max(latency where {where.text})": f"max(latency) filter ({where.sql})",
        f"distinct(path where {where.text})": f"count(distinct path) filter ({where.sql})",
    }  # fmt: skip
    found, warnings = ask(grouped, *questions, window="1d", by="method")
    for rows, sql in zip(found, questions.values(), strict=True):
        check(rows, sql, [DAY, "method"], is_exact=True)
    assert "derived" not in warnings
    [kept], _ = ask(grouped, "count", where=where.text)
    check(kept, f"count(*) filter ({where.sql})", is_exact=True)


@SEEDED
@given(random_tests(FIELDS), random_tests(FIELDS, max_leaves=2))
def test_any_test_lies_within_its_bounds(plain, first, second):
    expression = f"count({first.text}) - 10 * rate({second.text})"
    [rows], warnings = ask(plain, expression, window="1d")
    check(rows, f"count(*) filter ({first.sql}) - 10 * avg(({second.sql})::int)", [DAY])
    assert ("is derived from" in warnings) == any(x["lower"] < x["upper"] for x in rows.values())


@pytest.mark.parametrize("method", ["ddsketch", "kll", "gk", "sample"])
def test_thresholds_on_a_sketch_that_is_no_longer_exact(tmp_path, method):
    rng = random.Random(3)
    choices = (rng.choice([None, 0.3, -1.0, rng.lognormvariate(-1, 1)]) for _ in range(20_000))
    table = pa.table({"latency": pa.array(choices, pa.float64())})
    store = fill(tmp_path, table, sm.Percentiles("latency", method=method))
    questions = {
        "count(latency<300ms)": "count(*) filter (latency < 0.3)",
        "count(latency!=0.3)": "count(*) filter (latency is distinct from 0.3)",
        "rate(not latency>0.5)": "1 - count(*) filter (latency > 0.5) / count(*)",
        "(count(latency<=300ms) + count(latency>300ms and latency<=1.2s)/2) / count":
            "(count(*) filter (latency <= 0.3) + count(*) filter (latency <= 1.2)) / 2 / count(*)",
        "count(latency) + min(latency)": "count(latency) + min(latency)",
    }  # fmt: skip
    if method == "ddsketch":
        questions["mean(latency)"] = "avg(latency)"
    found, warnings = ask(store, *questions)
    for rows, sql in zip(found, questions.values(), strict=True):
        check(rows, sql, connection=database(table))
    assert found[2][()]["upper"] - found[2][()]["lower"] < 0.05
    assert "rate(not latency>0.5) is derived from the stored percentiles:latency" in warnings


def test_a_filter_that_nothing_passes(grouped):
    [rows], _ = ask(grouped, "sum(bytes where method=GET and method!=GET)")
    assert rows[()]["estimate"] == 0


def test_a_float32_equals_the_threshold_that_it_was_written_as(tmp_path):
    table = pa.table({"x": pa.array([0.1, 0.1, 0.2], pa.float32())})
    [rows], _ = ask(fill(tmp_path, table, sm.Percentiles("x")), "count(x<=0.1)")
    assert (rows[()]["lower"], rows[()]["upper"]) == (2, 2)


def test_a_frequent_value_is_exact_in_a_list_that_has_dropped_others(tmp_path):
    table = pa.table({"path": ["/a"] * 500 + [None] * 7 + [f"/{n}" for n in range(300)]})
    store = fill(tmp_path, table, sm.Top("path", error=0.05))
    (one, others, rare, distinct), _ = ask(
        store, "count(path=/a)", "count(path!=/a)", "count(path=/x)", "distinct(path)"
    )
    assert [(x[()]["lower"], x[()]["upper"]) for x in (one, others)] == [(500, 500), (307, 307)]
    assert rare[()]["lower"] == 0 < rare[()]["upper"] < 40
    assert distinct[()]["lower"] <= 301 <= distinct[()]["upper"]


def test_stored_rates_and_filters_serve_in_any_spelling(tmp_path):
    measures = [
        sm.Rate("status>=500 or latency>0.3"),
        sm.Percentiles("latency", where="method in GET,HEAD"),
    ]
    store = fill(tmp_path, RECORDS, measures, where="bytes>0")
    failing, is_read = (
        "coalesce(status >= 500 or latency > 0.3, false)",
        "method in ('GET', 'HEAD')",
    )
    questions = {
        "count(not latency>0.3 and not status>=500)":
            f"count(*) filter (bytes > 0 and not {failing})",
        "count(method in HEAD,GET and bytes>0)": f"count(*) filter (bytes > 0 and {is_read})",
        "count(latency<1 where method in GET,HEAD)":
            f"count(*) filter (bytes > 0 and {is_read} and latency < 1)",
    }  # fmt: skip
    for rows, sql in zip(ask(store, *questions)[0], questions.values(), strict=True):
        check(rows, sql, is_exact=True)


def test_a_measure_that_was_added_later_is_not_divided_by_all_records(tmp_path):
    fill(tmp_path, RECORDS[:150], sm.Top("status"), window="1d")
    added = [sm.Stats("bytes"), sm.Top("method"), sm.Rate("status>=500")]
    store = fill(tmp_path, RECORDS[150:], added, add_measures=True)
    (mean, reads, errors), warnings = ask(
        store, "sum(bytes)/count", "rate(method=GET)", "count(status>=500)", window="1d"
    )
    assert list(mean) == [("2026-03-01",), ("2026-03-02",)]
    assert "sum(bytes) has no value in 2 of 4 groups" in warnings
    assert [row["lower"] < row["upper"] for row in reads.values()] == [True, False, False]
    check(errors, "count(*) filter (status >= 500)", [DAY], is_exact=True)
    check(ask(store, "rate(method=GET)")[0][0], "count(*) filter (method = 'GET') / count(*)")


def test_masked_values_answer_only_tests_that_list_them(tmp_path):
    clients, paths = ["192.0.2.7", "192.0.2.9", "10.1.2.3"], ["/u/ann@example.org", "/", "/"]
    table, measures = pa.table({"client": clients, "path": paths}), [sm.Top("client"), TOPS[1]]
    store = fill(tmp_path, table, measures, anonymize=True)
    (network, _), warnings = ask(store, "count(client=192.0.2.0/24)", "count(path~example)")
    assert network[()]["estimate"] == 2
    assert ask(store, "count(client in 10.0.0.0/8)")[0][0][()]["estimate"] == 1
    assert 'A test on "path" saw its values as they were stored, masked.' in warnings
    for test in ("client=192.0.2.7", "client in 10.1.2.0/28", "client$=.7", f"path={paths[0]}"):
        with pytest.raises(sm.UsageError, match=r"masked values|kept only as"):
            ask(store, f"count({test})")
    with pytest.raises(sm.UsageError, match="Distinct"):
        ask(store, "distinct(client)")


def test_rolling_windows_and_several_stores(tmp_path):
    early = fill(tmp_path / "a", RECORDS[:150], sm.Top("status"), window="1d", by="status")
    late = fill(tmp_path / "b", RECORDS[150:], sm.Top("status"), window="1d", by="method")
    both = sm.Store([early.location, late.location])
    [rows], _ = ask(both, "count(status_class=5xx)", rolling="2d")
    sql = f"select count(*) filter (status >= 500) from records group by {DAY} order by {DAY}"
    daily = [count for (count,) in DATABASE.execute(sql).fetchall()]
    assert [row["estimate"] for row in rows.values()] == [
        sum(daily[max(day - 1, 0) : day + 1]) for day in range(4)
    ]


def test_groups_are_filtered_ordered_and_tested_by_derived_values(grouped):
    result = grouped.query(
        by="method",
        measure="count",
        having="count(latency<1) > 60",
        order_by="rate(status>=500) asc",
        fail_if="rate(status>=500) > 0 and count > 0",
    )
    expected = DATABASE.execute(
        "select method from records group by 1 having count(*) filter (latency < 1) > 60 "
        "order by count(*) filter (status >= 500) / count(*)"
    ).fetchall()
    rates = [row for row in result.rows if row["field"] == "rate(status>=500)"]
    assert [(row["group"]["method"],) for row in rates] == expected != []
    assert len(result.alerts) == 4 > len(expected)
    classes = grouped.query(by="status_class", measure="count", where="status_class!=2xx").rows
    assert [row["group"]["status_class"] for row in classes] == ["3xx", "4xx", "5xx", None]


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("rate(agent~bot)", r'Rate\("agent~bot"\); a test on "agent" .* Top\("agent"\)'),
        ("rate(latency^=0)", 'a test on "latency"'),
        ("rate(time>2026-03-01)", "use `from_` and `to`"),
        ("p95(latency where path=/)", r'Percentiles\("latency", where="path=/"\)'),
        ("std(latency)", r'Stats\("latency"\)'),
        ("rate(latency>1MB)", "compared with"),
    ],
)  # fmt: skip
def test_what_cannot_be_derived_is_refused(grouped, expression, message):
    with pytest.raises(sm.UsageError, match=message):
        ask(grouped, expression)


@pytest.mark.parametrize("options", [[], ["--by", "status"], ["--panels"]])
def test_the_budget_of_a_web_log(sketchmill, tmp_path, options):
    store, page = tmp_path / "web", tmp_path / "page.html"
    sketchmill("summarize", SAMPLE_LOG, "--window", "1d", "--store", store, *options)
    asked = ["--metric", "budget=1 - rate(status>=500)/0.1%", "--metric", "empty=rate(bytes<1)"]
    asked += ["--metric", "bots=count(bot!=)"] * ("--panels" in options)
    found, direct = (
        sketchmill(*each, *asked).rows("metric")
        for each in (["query", store], ["summarize", SAMPLE_LOG])
    )
    assert len(found) == len(direct) == len(asked) / 2
    assert math.isclose(found[0]["lower"], direct[0]["estimate"])
    assert found[0]["lower"] == found[0]["upper"]
    assert all(
        a["lower"] <= b["estimate"] <= a["upper"]
        for a, b in zip(found[1:], direct[1:], strict=True)
    )
    by = ["--by", "status"] * ("--by" in options)
    sketchmill("query", store, *asked, *by, "--last", "2d", "--output", page)
    assert "budget" in page.read_text()


@pytest.mark.parametrize(("test", "stored"), [("flag=True", "true"), ("n=1.0", "1")])
def test_a_value_that_only_a_typed_column_would_match_is_warned_of(tmp_path, test, stored):
    table = pa.table({"flag": [True, False], "n": [1, 2]})
    store = fill(tmp_path / "in", table, [sm.Top("flag")], by="n")
    assert f"write {stored} for that" in ask(store, f"count({test})")[1]
    (rows,), warnings = ask(store, f"count({test.partition('=')[0]}={stored})")
    assert (rows[()]["estimate"], warnings) == (1, "")
