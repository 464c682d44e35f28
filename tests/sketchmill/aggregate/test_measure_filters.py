"""A measure with `where` answers as it would in a run with that filter."""

import dataclasses

import pytest

import sketchmill as sm
from tests.logs import SAMPLE_LOG, line

TESTS = ["status<400", "path^=/products"]
STORABLE = [
    sm.Distinct("client"),
    sm.Top("path", k=3, weight="bytes"),
    sm.Frequency("status", [200, 404]),
    sm.Percentiles("latency"),
    sm.Stats("bytes"),
    sm.Rate("bytes>10000"),
]
LINES = [
    line(path="/a", status=200, tail=" 1.0"),
    line(path="/a", status=500, tail=" 9.0"),
    line(path="/b", status=200, tail=" 2.0"),
]
BOTH = [sm.Stats("latency", where="status<500"), sm.Stats("latency")]


def answers(rows):
    keys = ("measure", "field", "window", "item")
    return {
        tuple(row[key] for key in keys): pytest.approx(row["estimate"])
        for row in rows
        if row["measure"] != "count"
    }


def with_filter(measures):
    return [dataclasses.replace(each, where=TESTS) for each in measures]


@pytest.mark.parametrize("keywords", [{}, {"window": "1d"}, {"exact": True}])
def test_filtered_measures_equal_a_filtered_run(keywords):
    measures = [*STORABLE, sm.Majority("method")]
    rows = sm.summarize(SAMPLE_LOG, [*measures, *with_filter(measures)], **keywords).rows
    filtered = [row for row in rows if row.get("where") == "status<400 and path^=/products"]
    plain = [row for row in rows if "where" not in row]
    assert len(filtered) + len(plain) == len(rows)
    expected = sm.summarize(SAMPLE_LOG, measures, where=TESTS, **keywords).rows
    assert answers(filtered) == answers(expected) != {}
    assert plain == sm.summarize(SAMPLE_LOG, measures, **keywords).rows


def test_a_store_keeps_the_filters(tmp_path):
    store = sm.Store(tmp_path / "store")
    store.ingest(SAMPLE_LOG, with_filter(STORABLE), window="1d")
    expected = sm.summarize(SAMPLE_LOG, STORABLE, where=TESTS, window="1d").rows
    assert answers(store.query(window="1d").rows) == answers(expected)
    reordered = [dataclasses.replace(each, where=TESTS[::-1]) for each in STORABLE]
    assert store.ingest(SAMPLE_LOG, reordered, window="1d").input["records"] == 0
    with pytest.raises(sm.UsageError, match="only the store has distinct client where path"):
        store.ingest(SAMPLE_LOG, STORABLE, window="1d")


def test_a_job_file_gives_one_test_or_several(sketchmill, write):
    table = '[[measure]]\nkind = "top"\nfield = "path"\nwhere = {}\n'
    job = table.format('"status=500"') + table.format('["status=200", "latency>1"]')
    rows = sketchmill("summarize", write(LINES), "--config", write(job, "job.toml")).rows("top")
    assert [(row["item"], row["where"]) for row in rows] == [
        ("/a", "status=500"),
        ("/b", "status=200 and latency>1"),
    ]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        (5, "`where` is 5"),
        ("status", '`where` test "status" is invalid'),
        ("path='/a' or", "is invalid at the end"),
        ("staus=200", 'did you mean "status"'),
    ],
)
def test_a_wrong_filter_is_refused(write, where, message):
    with pytest.raises(sm.UsageError, match=message):
        sm.summarize(write(LINES), sm.Top("path", where=where))


@pytest.mark.parametrize("measures", [BOTH, []])
@pytest.mark.parametrize(
    ("order_by", "first"), [("max(latency)", "/a"), ("max(latency where status < 500)", "/b")]
)
def test_an_expression_chooses_by_the_filter(write, measures, order_by, first):
    rows = sm.summarize(write(LINES), measures, by="path", order_by=order_by).rows
    assert rows[0]["group"] == {"path": first}


def test_an_alert_chooses_by_the_filter(write, tmp_path):
    store = sm.Store(tmp_path / "store")
    store.ingest(write(LINES), BOTH)
    tests = ["max > 5", "max(latency) > 5", "max(latency where status<500) > 5"]
    assert [len(store.query(fail_if=test).alerts) for test in tests] == [1, 1, 0]
    with pytest.raises(sm.UsageError, match="does not say of what"):
        store.query(fail_if="p99 > 5")
    with pytest.raises(sm.UsageError, match=r'Stats\("latency", where="status=200"\)'):
        store.query(fail_if="max(latency where status=200) > 5")
