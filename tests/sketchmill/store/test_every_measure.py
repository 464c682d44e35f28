"""Every measure and method answers rightly through a store, its roll-ups and its groups."""

import json
from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest

import sketchmill as sm
from sketchmill.aggregate.measures import AGGREGATORS, measure_from_settings

START = datetime(2026, 2, 28, 12, tzinfo=UTC)
# All windows and groups have the same values, so sketches that share random numbers would be equal.
RECORDS = [
    {
        "time": (START + timedelta(hours=6 * (n // 12), seconds=n % 12)).isoformat(),
        "host": f"web{n % 2}",
        "user": f"u{min(n % 12 // 2, 3)}",
        "size": 10 + n % 12 // 2,
    }
    for n in range(96)
]
SETTINGS = {
    "distinct": [{"field": "user"}, {"field": "user", "where": "size<12"}],
    "top": [{"field": "user"}, {"field": "user", "weight": "size"}],
    "frequency": [{"field": "user", "items": ["u0", "u3", "absent"]}],
    "percentiles": [{"field": "size", "quantiles": [0.25, 0.9]}],
    "stats": [{"field": "size"}, {"field": "size", "where": "user=u3"}],
    "rate": [{"field": "size>11"}],
    "seen": [{"field": "time"}],
}
MEASURES = [
    measure_from_settings({"kind": kind, "method": method, **settings})
    for kind in SETTINGS
    for method in AGGREGATORS[kind].methods
    for settings in SETTINGS[kind]
]
SAMPLES = [sm.Sample("user", n=2), sm.Sample("size", n=3, weight="size"), sm.Sample(n=2)]
QUERIES = [
    {"window": window, "by": by} for window in (None, "6h", "1d", "1mo") for by in (None, "host")
]


def write(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


@pytest.fixture(scope="module", params=["merged by queries", "compacted"])
def filled(request, tmp_path_factory):
    """A log, and a store that got it in two runs, which share a window."""
    folder = tmp_path_factory.mktemp("measures")
    store = sm.Store(folder / "store")
    for end in 42, 96:
        log = write(folder / "log.json", RECORDS[:end])
        store.ingest(log, [*MEASURES, *SAMPLES], window="6h", by="host")
    if request.param == "compacted":
        store.compact()
    return log, store


def test_every_measure_that_a_store_can_keep_is_tested():
    storable = {name for name, kind in AGGREGATORS.items() if not kind.always_verifies}
    assert storable == {*SETTINGS, "sample"}


@pytest.mark.parametrize("query", QUERIES, ids=str)
def test_a_store_answers_as_a_direct_run(filled, query):
    log, store = filled
    stored = [row for row in store.query(**query).rows if row["measure"] != "sample"]
    direct = sm.summarize(log, MEASURES, **query).rows
    assert len(stored) == len(direct)
    for ours, theirs in zip(stored, direct, strict=True):
        assert ours.pop("group") == theirs["group"]
        assert ours == pytest.approx({name: theirs[name] for name in theirs if name != "group"})


@pytest.mark.parametrize("query", QUERIES, ids=str)
def test_a_stored_sample_comes_from_its_own_window_and_group(filled, query):
    rows = [row for row in filled[1].query(**query).rows if row["measure"] in ("sample", "count")]
    sizes = Counter()
    for row in filter(lambda each: each["measure"] == "sample", rows):
        sizes[row["window"], str(row["group"]), row["field"] or ""] += 1
        if row["field"]:
            assert row["item"] in {str(record[row["field"]]) for record in RECORDS}
            continue
        record = json.loads(row["item"])
        assert record in RECORDS
        assert not query["by"] or row["group"] == {"host": record["host"]}
        length = {"6h": 13, "1d": 10, "1mo": 7}.get(query["window"], 0)
        assert (row["window"] or "")[:length] == record["time"][:length]
    assert sizes == {
        (row["window"], str(row["group"]), each.field): each.n
        for row in rows
        for each in SAMPLES * (row["measure"] == "count")
    }


def test_the_samples_of_equal_windows_are_independent(tmp_path):
    """Were they not, a sample of all windows would have the same one or two values throughout."""
    times = (START + timedelta(hours=n // 100) for n in range(4000))
    records = [{"time": time.isoformat(), "n": n % 100} for n, time in enumerate(times)]
    store = sm.Store(tmp_path / "store")
    store.ingest(write(tmp_path / "log.json", records), sm.Sample("n", n=40), window="1h")
    drawn = [int(row["item"]) for row in store.query().rows[1:]]
    assert (len(drawn), len(set(drawn)) > 25, 35 < sum(drawn) / 40 < 65) == (40, True, True)


@pytest.mark.parametrize("window", [None, "6h"])
def test_samples_of_equal_values_merge_across_stores_and_recounts(tmp_path, window):
    for name in "ab":
        log = write(tmp_path / f"{name}.json", [each | {"host": name} for each in RECORDS[:24]])
        sm.Store(tmp_path / name).ingest(log, SAMPLES[0], window=window)
    if window:
        write(log, [each | {"host": "b"} for each in RECORDS[:72]])
        sm.Store(tmp_path / "b").ingest(log, recount_from="2026-03-01", recount_to="2026-03-02")
    count, *drawn = sm.Store([tmp_path / "a", tmp_path / "b"]).query().rows
    assert (count["estimate"], len(drawn)) == (96 if window else 48, 2)
