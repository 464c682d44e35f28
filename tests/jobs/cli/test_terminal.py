"""What the terminal shows does not mislead."""

import json
import re
from datetime import datetime, timedelta

import pytest

import sketchmill as sm
from tests.logs import SAMPLE_LOG

START = datetime(2026, 3, 1)


def records(write, values):
    lines = [json.dumps(each, default=lambda time: f"{time:%FT%TZ}") for each in values]
    return write(lines, "records.jsonl")


def cells(text):
    return [re.split(r" {2,}", each.strip()) for each in text.splitlines()]


def test_availability_keeps_its_nines(sketchmill, write):
    failures = {"a": 14, "b": 1}
    path = records(
        write,
        (
            {"service": name, "status": 500 if number < failed else 200}
            for name, failed in failures.items()
            for number in range(10_000)
        ),
    )
    shown = sketchmill("summarize", path, "--by", "service", "--rate", "status<500", json=False)
    assert [row[-1] for row in cells(shown.stdout)[3:5]] == ["99.86%", "99.99%"]
    result = sm.summarize(path, sm.Rate("status<500"), where="service=b")
    assert "99.99%" in repr(result)
    assert ">99.99%<" in result._repr_html_()


def test_the_hint_to_see_more_windows_hides_no_outage(sketchmill, write):
    path = records(
        write,
        (
            {"time": START + timedelta(minutes=minute), "status": status}
            for minute in range(120)
            for status in ([503] if 70 <= minute < 75 else [200] * 9)
        ),
    )
    command = "summarize", path, "--window", "1m", "--rate", "status>=500"
    hint = sketchmill(*command, json=False).stdout.splitlines()[-2]
    assert hint.startswith("This leaves out 70 later windows; show every window with --limit 120,")
    shown = cells(sketchmill(*command, "--limit", 120, json=False).stdout)
    assert "those with the most records" in sketchmill(*command, "--limit", 100, json=False).stdout
    assert [row[0][11:16] for row in shown if row[-1] == "100%"] == [
        f"01:{n}" for n in range(10, 15)
    ]


@pytest.fixture
def store(write, tmp_path):
    """Store eight days. On the last, /new begins and /old doubles, while /steady stays."""
    paths = [["/steady"] * 20 + ["/old"]] * 7 + [["/steady"] * 20 + ["/old"] * 2 + ["/new"] * 5]
    values = (
        {"time": START + timedelta(days=day), "path": path, "status": 200, "size": 10}
        for day, own in enumerate(paths)
        for path in own
    )
    store = sm.Store(tmp_path / "store")
    measures = [sm.Top("path"), sm.Top("status"), sm.Top("path", weight="size")]
    store.ingest(records(write, values), measures, window="1d")
    return store


def test_trending_heads_each_list_with_its_own_field(sketchmill, store):
    done = sketchmill("trending", store.location, "-k", 1, json=False)
    tables = [cells(each) for each in done.stdout.strip().split("\n\n")]
    assert [(title[0].split(",")[0], headings[0], row) for title, headings, _, row in tables] == [
        ("trending path", "path", ["/new", "0", "5", "5", "True"]),
        ("trending status", "status", ["200", "21", "27", "6", "False"]),
        ("trending path by size", "path", ["/new", "0", "50", "50", "True"]),
    ]
    assert "lengths differ" not in done.stderr


def test_trending_scales_a_baseline_of_another_length(store):
    result = store.trending(field="path", k=1, baseline_from="2026-03-01")
    names = "item", "estimate", "expected", "adjusted", "adjusted_significant"
    assert [[row[name] for name in names] for row in result.rows if "weight" not in row] == [
        ["/new", 5, 0, 5, True],
        ["/steady", -120, pytest.approx(20), 0, False],
    ]
    assert "covers 1 day of the range and 7 days of the baseline" in result.warnings[0]
    shown = cells(repr(result))
    assert shown[1] == ["path", "before", "expected", "after", "change", "new"]
    assert shown[4] == ["/steady", "140", "20", "20", "0", "False"]


@pytest.mark.parametrize(
    ("times", "scale"),
    [
        ({"last": "4d"}, None),
        ({"last": "6d"}, 3),
        ({"from_": "2026-03-07", "to": "2026-03-11"}, 0.5),
        ({"last": "8d"}, None),
    ],
)
def test_trending_counts_only_the_time_that_the_store_covers(store, times, scale):
    result = store.trending(field="status", **times)
    assert [row.get("scale") for row in result.rows] == [scale]
    assert any("lengths differ" in each for each in result.warnings) == bool(scale)


@pytest.mark.parametrize(
    ("order_by", "heading"),
    [("p99(latency)", "p99(latency)"), ("sum(bytes)", "sum(bytes)"), ("count", "count")],
)
def test_a_table_leads_with_what_orders_it(tmp_path, order_by, heading):
    measures = [sm.Distinct("client"), sm.Percentiles("latency")]
    path = tmp_path / "report.html"
    result = sm.summarize(SAMPLE_LOG, measures, by="route", order_by=order_by, output=path)
    assert cells(repr(result))[1][:2] == ["route", heading]
    on_page = {"p99(latency)": "latency p99", "count": "Records"}.get(heading, heading)
    assert re.findall(r'"col">(.*?)</th>', path.read_text())[:2] == ["route", on_page]
