"""A store with many groups is written in shards, and on Spark by the executors."""

import json
from collections import Counter

import numpy as np
import pyarrow.parquet
import pytest

import sketchmill as sm
from sketchmill.engines.spark.engine import SparkEngine
from sketchmill.store import writing
from sketchmill.store.table import StoreTable

# The counters of `top` overflow, so they would show any other order of merging.
MEASURES = [
    sm.Distinct("key"),
    sm.Top("key", k=2, error=0.2),
    sm.Percentiles("value"),
    sm.Stats("value"),
]
OPTIONS = {"window": "6h", "by": ["user", 'odd"name'], "split_size": "100k"}
ODD = [None, 'a"b\\', "é\n😀", "12"]


def write_log(path, seed, days):
    random, count = np.random.default_rng(seed), 4000
    records = [
        {
            "time": f"2026-{random.choice(days)}T{random.integers(24):02}:00:00Z",
            "user": f"u{random.zipf(1.3) % 500}",
            'odd"name': ODD[random.integers(4)],
            "key": f"k{random.zipf(1.2) % 50}",
            "value": round(random.lognormal(), 3),
        }
        for _ in range(count)
    ]
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return records


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("many")
    days = [["03-30", "03-31"], ["03-31", "04-01"]]
    return {
        folder / f"{seed}.jsonl": write_log(folder / f"{seed}.jsonl", seed, days[seed])
        for seed in range(2)
    }


def filled(location, logs, **options):
    store = sm.Store(location)
    return store, [store.ingest(path, MEASURES, **OPTIONS, **options).rows for path in logs]


def answers(store):
    by = OPTIONS["by"]
    queries = [{}, {"by": by}, {"by": by[1], "window": "1d"}, {"by": "user", "window": "6h"}]
    return [store.query(**query).rows for query in queries]


@pytest.fixture(scope="module")
def expected(logs, tmp_path_factory):
    store, rows = filled(tmp_path_factory.mktemp("whole") / "store", logs)
    return rows, answers(store)


def sketch_files(store, kind):
    return StoreTable(store.location).files_of(kind)


@pytest.fixture
def small_shards(monkeypatch):
    monkeypatch.setattr(writing, "SHARD_BYTES", 200_000)
    monkeypatch.setattr(writing, "MAX_DRIVER_BYTES", 0)


def test_the_groups_of_a_store_are_those_of_the_records(logs, expected):
    records = [record for own in logs.values() for record in own]
    keys = Counter((each["user"], each['odd"name']) for each in records)
    counts = (row for row in expected[1][1] if row["measure"] == "count")
    assert {tuple(row["group"].values()): row["estimate"] for row in counts} == keys
    direct = sm.summarize(list(logs), MEASURES, by=OPTIONS["by"]).rows
    for measure in ("distinct", "percentiles", "stats"):
        ours, theirs = (
            [r for r in rows if r["measure"] == measure] for rows in (expected[1][1], direct)
        )
        assert ours == theirs


def test_shards_change_no_answer(logs, expected, tmp_path, small_shards):
    store, rows = filled(tmp_path / "store", logs)
    assert len(sketch_files(store, "month")) > 4
    assert (rows, answers(store)) == expected
    assert store.verify().rows == []
    for file in sketch_files(store, "month"):
        labels = pyarrow.parquet.read_table(tmp_path / "store" / file.path)["group"].to_pylist()
        assert all(json.dumps(json.loads(each), ensure_ascii=False) == each for each in labels)

    store.compact()
    compacted = sketch_files(store, "window")
    store.compact()
    assert sketch_files(store, "window") == compacted, "the shards of one run are not merged again"
    assert answers(store)[:3] == expected[1][:3]
    assert store.verify().rows == []


@pytest.fixture
def parts(monkeypatch):
    """The parts of each run, as the driver has them at the commit."""
    seen, write_targets = [], writing.write_targets

    def spy(files, targets, periods, new):
        seen.extend((type(part.sketches).__name__, type(new.engine)) for part in new.parts)
        return write_targets(files, targets, periods, new)

    monkeypatch.setattr("sketchmill.store.snapshot.write_targets", spy)
    return seen


def test_on_spark_the_driver_gets_no_sketches(spark, logs, expected, tmp_path, small_shards, parts):
    store, rows = filled(tmp_path / "store", logs, spark=spark)
    assert set(parts) == {("DataFile", SparkEngine)}
    assert (rows, answers(store)) == expected
    assert not (tmp_path / "store" / "kind=staging").exists()


def test_executors_that_do_not_see_the_store_send_their_sketches(
    spark, logs, expected, tmp_path, small_shards, parts, monkeypatch
):
    monkeypatch.setattr(writing.Sketcher, "_marker", lambda *_: str(tmp_path / "unshared"))
    first = next(iter(logs))
    assert filled(tmp_path / "store", [first], spark=spark)[1] == expected[0][:1]
    assert set(parts) == {("Groups", type(None))}


def test_staged_groups_are_recounted_and_expire(spark, logs, tmp_path, small_shards):
    first, second = logs
    store, _ = filled(tmp_path / "store", [first])
    store.compact(keep="1d")
    days = {"recount_from": "2026-03-31", "recount_to": "2026-04-01"}
    store.ingest([first, second], **days, spark=spark, split_size="100k")
    rows = store.query(window="1d", measure="count").rows
    records = Counter(each["time"][:10] for own in logs.values() for each in own)
    del records["2026-03-30"]
    assert {row["window"][:10]: row["estimate"] for row in rows} == records
