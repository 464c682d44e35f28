"""A test that a store has saved means the same in every run."""

import json

import pytest

import sketchmill as sm
from sketchmill.input.conditions import SingleComparison
from sketchmill.store.snapshot import Snapshot
from tests.logs import line

JOINED = "status != '200' and status != '404'"
LINES = [
    line(status=status, path=f"/{number}") for number, status in enumerate([200, 404, 500] * 2)
]


def saved_version(path):
    return json.loads(Snapshot.open(str(path)).state.to_bytes())["format_version"]


def estimates(store):
    return [row["estimate"] for row in store.query().rows]


@pytest.mark.parametrize(
    ("test", "version", "count"),
    [("status>=404", 2, 4), (JOINED, 4, 2), ("bytes<1kB", 4, 6), ("time=2026-03", 4, 6)],
)
def test_only_a_test_that_earlier_releases_misread_needs_version_4(
    write, tmp_path, test, version, count
):
    store = sm.Store(tmp_path / "store")
    store.ingest(write(LINES[:3]), sm.Rate(test), where=test)
    assert store.ingest(write(LINES)).warnings == []
    assert (saved_version(tmp_path / "store"), estimates(store)) == (version, [count, 1])


def test_a_store_of_an_earlier_release_keeps_reading_one_comparison(write, tmp_path):
    store, released = sm.Store(tmp_path / "store"), SingleComparison(JOINED)
    store.ingest(write(LINES[:1]), sm.Rate(released), where=released)
    assert saved_version(tmp_path / "store") == 2
    warnings = store.ingest(write(LINES[:2]), sm.Rate(JOINED), where=JOINED).warnings
    assert any(f'made with the test "{JOINED}"' in each for each in warnings)
    with pytest.raises(sm.UsageError, match="put the new test in parentheses"):
        store.ingest(write(LINES[:2]), sm.Top("path", where=JOINED), add_measures=True)
    store.ingest(write(LINES[:2]), sm.Rate(f"({JOINED})"), add_measures=True)
    assert saved_version(tmp_path / "store") == 4
    store.ingest(write(LINES))
    assert estimates(store) == [6, 1, 0.5]


@pytest.mark.parametrize(
    "keywords", [{"where": "time>now-1d"}, {"measures": sm.Rate("status=500 or time=today")}]
)
def test_a_store_refuses_a_test_with_a_time_that_moves(write, tmp_path, keywords):
    with pytest.raises(sm.UsageError, match="a time that moves"):
        sm.Store(tmp_path / "store").ingest(write(LINES), **keywords)
