"""A measure with a filter of its own gives what it gives under the job's filter."""

import json
import random
from dataclasses import replace

import pytest

import sketchmill as sm
from sketchmill.aggregate.measures import AGGREGATORS
from sketchmill.aggregate.measures.seen import Seen

WHERE = ("status>=400", "kind!=b")
MEASURES = [
    *(sm.Distinct("client", method=name) for name in ("hll", "theta", "fm", "kmv")),
    sm.Distinct(["client", "path"]),
    *(sm.Top("path", method=name) for name in ("misra-gries", "space-saving", "count-min")),
    sm.Top("client", weight="size"),
    sm.Top("client", k=2, error=0.2),
    sm.Frequency("path", ["/1", "/2"]),
    sm.Frequency("path", ["/1"], weight="size"),
    sm.Majority("path"),
    *(sm.Percentiles("latency", method=name) for name in ("ddsketch", "kll", "gk", "sample")),
    sm.Percentiles("status", method="q-digest"),
    sm.Stats("latency"),
    sm.Rate("latency>0.5"),
    sm.Sample("path", n=3),
    sm.Sample(n=2, weight="size"),
    Seen(),
]
GROUPINGS = [{}, {"by": "host"}, {"by": "kind", "window": "1h"}]


@pytest.fixture
def logs(write):
    """Two files, in which only the records that fail the filter have a negative weight."""
    draw, records = random.Random(5), []
    for _ in range(1200):
        status = draw.choice([200, 200, 404, 500])
        record = {
            "time": f"2026-03-01T0{draw.randrange(3)}:{draw.randrange(60):02}:00Z",
            "host": f"h{min(draw.randrange(200), draw.randrange(200)) // 8}",
            "kind": draw.choice("abc"),
            "client": f"c{int(draw.paretovariate(0.3))}",
            "path": "/1" if status > 200 and draw.random() < 0.6 else f"/{draw.randrange(9)}",
            "status": status,
            "size": draw.randrange(1, 99) if status > 200 else -1,
            "latency": draw.randrange(1, 999) / 1000,
        }
        record.pop(draw.choice(["client", "latency", *[None] * 8]), None)
        records.append(json.dumps(record))
    return [write(records[part::2], f"{part}.jsonl") for part in range(2)]


def check_same(filtered, expected):
    """Compare the rows in the groups that the filter does not empty."""
    kept = [(row["window"], row["group"]) for row in expected.rows if row["measure"] == "count"]
    rows = [row for row in filtered.rows if row["measure"] != "count"]
    assert {row["where"] for row in rows} == {" and ".join(WHERE)}
    assert [
        {key: value for key, value in row.items() if key != "where"}
        for row in rows
        if (row["window"], row["group"]) in kept
    ] == [row for row in expected.rows if row["measure"] != "count"]
    emptied = (row for row in rows if (row["window"], row["group"]) not in kept)
    assert not any(row["estimate"] for row in emptied)


def with_filter(measures):
    return [replace(each, where=WHERE) for each in measures]


def test_every_kind_of_measure_is_tried():
    assert set(map(type, MEASURES)) == {kind.measure_type for kind in AGGREGATORS.values()}


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("grouping", GROUPINGS)
def test_a_filtered_measure_is_the_measure_of_the_filtered_job(logs, grouping, exact):
    filtered = sm.summarize(logs, with_filter(MEASURES), exact=exact, **grouping)
    check_same(filtered, sm.summarize(logs, MEASURES, where=WHERE, exact=exact, **grouping))


def test_an_exact_count_that_needs_an_exchange_is_filtered_too(logs, monkeypatch):
    monkeypatch.setattr("sketchmill.aggregate.measures.distinct._KEYS_IN_MEMORY", 4)
    measures, options = [sm.Distinct("client")], {"by": "kind", "exact": True}
    filtered = sm.summarize(logs, with_filter(measures), **options)
    check_same(filtered, sm.summarize(logs, measures, where=WHERE, **options))


@pytest.mark.parametrize("grouping", GROUPINGS)
def test_a_filter_leaves_the_other_measures_alone(logs, grouping):
    plain = [sm.Top("path"), sm.Stats("latency"), sm.Sample("path")]
    both = sm.summarize(logs, [*with_filter(plain), *plain], **grouping)
    unfiltered = [row for row in both.rows if "where" not in row]
    assert unfiltered == sm.summarize(logs, plain, **grouping).rows


@pytest.mark.parametrize("query", [{}, {"by": "host"}, {"by": "kind", "window": "1h"}])
def test_a_store_keeps_filtered_measures(logs, tmp_path, query):
    filtered, expected = sm.Store(tmp_path / "filtered"), sm.Store(tmp_path / "expected")
    settings = {"window": "1h", "by": query.get("by")}
    # The draws of a store's sample depend on how many groups there are.
    measures = [each for each in MEASURES if not isinstance(each, sm.Majority | sm.Sample)]
    for log in logs:
        filtered.ingest(log, with_filter(measures), **settings)
        expected.ingest(log, measures, where=WHERE, **settings)
    check_same(filtered.query(**query), expected.query(**query))


def test_a_stored_sample_has_only_records_that_pass(logs, tmp_path):
    store = sm.Store(tmp_path / "store")
    store.ingest(logs, sm.Sample("status", n=50, where=WHERE), window="1h", by="kind")
    items = [row["item"] for row in store.query().rows if row["measure"] == "sample"]
    assert (len(items), set(items)) == (50, {"404", "500"})


@pytest.mark.spark
@pytest.mark.parametrize("options", [{"by": ["client", "host"]}, {"exact": True}])
def test_spark_gives_the_same_rows(logs, spark, options):
    measures = [sm.Distinct("path"), sm.Top("client", k=2, error=0.2), sm.Percentiles("latency")]
    filtered = sm.summarize(logs, with_filter(measures), spark=spark, **options)
    check_same(filtered, sm.summarize(logs, measures, where=WHERE, engine="inline", **options))
