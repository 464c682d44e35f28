"""A window that the range of time cuts is marked, in rows and wherever they are shown."""

import csv
import json
import pickle
import re
from datetime import datetime, timedelta

import pyarrow.parquet
import pytest

import sketchmill as sm

MONDAY = datetime(2026, 3, 2)
MEASURE = sm.Top("side", weight="size")


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    """Write a record for every ten minutes of three weeks."""
    path = tmp_path_factory.mktemp("partial") / "weeks.csv"
    times = (MONDAY + timedelta(minutes=10 * step) for step in range(3 * 7 * 144))
    lines = (f"{time:%FT%TZ},{number},a,2\n" for number, time in enumerate(times))
    path.write_text("time,number,side,size\n" + "".join(lines))
    return path


@pytest.fixture(scope="module")
def store(log):
    store = sm.Store(log.parent / "store")
    store.ingest(log, MEASURE, window="1d", by="number")
    return store


def marks(result):
    return [(row["estimate"] / 144, row.get("partial")) for row in result.rows if not row["item"]]


RANGES = [
    ({"from_": "2026-03-04"}, [(5, True), (7, False), (7, False)]),
    ({"from_": "2026-03-09", "to": "2026-03-18"}, [(7, False), (2, True)]),
    ({"from_": "2026-03-10", "to": "2026-03-12"}, [(2, True)]),
    ({"from_": "2026-03-09", "to": "2026-03-16"}, [(7, None)]),
    ({"from_": "2026-02-25"}, [(7, None)] * 3),
    ({}, [(7, None)] * 3),
]


@pytest.mark.parametrize(("times", "expected"), RANGES)
def test_a_query_marks_the_weeks_that_it_cuts(store, times, expected):
    assert marks(store.query(window="1w", **times)) == expected


def test_a_length_cuts_a_week_too(store):
    assert marks(store.query(window="1w", last="10d")) == [(3, True), (7, False)]


def test_only_the_end_cuts_a_rolling_window(store):
    result = store.query(window="1w", rolling="2w", from_="2026-03-11", to="2026-03-18")
    assert marks(result) == [(14, False), (9, True)]


def test_every_output_has_the_mark(store, tmp_path):
    # So many rows are written straight from their columns.
    result = store.query(window="1w", by="number", from_="2026-03-04", order_by="count")
    expected = [row["window"].startswith("2026-03-02") for row in result.rows]
    assert (len(expected), sum(expected)) == (2 * 19 * 144, 2 * 5 * 144)
    for each in (result, pickle.loads(pickle.dumps(result))):
        for extension in ("jsonl", "csv", "parquet"):
            each.write(tmp_path / f"out.{extension}")
        assert list(map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines())) == each.rows
        table = pyarrow.parquet.read_table(tmp_path / "out.parquet")
        assert table["partial"].to_pylist() == expected
        lines = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
        assert [line["partial"] for line in lines] == list(map(str, expected))
        assert {line["weight"] for line in lines} == {"", "size"}


def test_tables_and_charts_have_the_mark(store, tmp_path):
    result = store.query(window="1w", from_="2026-03-04", output=tmp_path / "report.html")
    for text in (repr(result), result._repr_html_()):
        assert re.findall(r"(2026-03-\d\d)\S* \(partial\)", text) == ["2026-03-02"]
    page = (tmp_path / "report.html").read_text()
    [chart] = json.loads(re.search(r'id="charts">(.*?)</script>', page)[1])
    assert chart["partial"] == ["2026-03-02T00:00:00+00:00"]
    assert chart["note"] == "per week · exact · the first window is partial"


@pytest.mark.parametrize(("times", "expected"), RANGES)
def test_a_run_on_the_logs_marks_the_same_weeks(log, tmp_path, times, expected):
    result = sm.summarize(log, MEASURE, window="1w", output=tmp_path / "report.html", **times)
    assert marks(result) == expected
    is_charted_and_cut = len(expected) > 1 and any(is_cut for _, is_cut in expected)
    assert ("window is partial" in (tmp_path / "report.html").read_text()) == is_charted_and_cut
