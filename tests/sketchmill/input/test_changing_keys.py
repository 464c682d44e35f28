"""A key may be renamed within a file or between files, and may stand anywhere in a line."""

import json
import random

import pytest

import sketchmill as sm
from tests.sketchmill.input.reading import read


def records(*runs):
    """Return JSON lines, given pairs of a count and a key."""
    keys = (key for count, key in runs for _ in range(count))
    return "".join(json.dumps({"n": n, "kind": key, key: 2}) + "\n" for n, key in enumerate(keys))


def stats_of(source, **options):
    result = sm.stats(source, field="latency", engine="inline", **options)
    return next(row["estimate"] for row in result.rows if row["item"] == "sum"), result.warnings


@pytest.mark.parametrize(
    ("runs", "first"),
    [
        ([(400, "latency"), (300, "duration")], 400),
        ([(300, "duration"), (400, "latency")], 0),
        ([(100, "latency"), (300, "duration"), (300, "latency")], 100),
    ],
)
def test_a_renamed_key_gets_the_same_warning_wherever_splits_end(write, runs, first):
    path = write(records(*runs), "app.json")
    total, (warning,) = stats_of(path)
    assert total == 800
    assert f'"latency" is missing from 300 consecutive records of {path}' in warning
    assert warning.endswith(f'{{"n": {first}, "kind": "duration", "duration": 2}}')
    for split_size in (700, 5000):
        assert stats_of(path, split_size=split_size) == (800, [warning])


def test_a_key_that_is_renamed_between_files_gets_a_warning(write, tmp_path):
    write(records((200, "latency")), "1.json")
    write(records((200, "duration")), "2.json")
    total, (warning,) = stats_of(tmp_path)
    assert total == 400
    assert "missing from 1 file" in warning
    assert '2.json: {"n": 0' in warning


def test_a_renamed_key_is_noticed_among_records_of_other_kinds(write):
    runs = [(1, "latency"), (1, "tick")] * 600 + [(1, "duration"), (1, "tick")] * 600
    assert "1,201 consecutive records" in stats_of(write(records(*runs)))[1][0]


def test_the_input_of_a_derived_field_and_the_field_of_a_filter_are_watched(write):
    keys = [("remote_addr", "request")] * 100 + [("client_ip", "req")] * 100
    lines = [json.dumps({a: "10.0.0.1", b: "GET /a HTTP/1.1", "status": 200}) for a, b in keys]
    result = sm.top(write("\n".join(lines)), field="route", where=["status=200"])
    assert [each.split('"')[1] for each in result.warnings] == ["path"]
    result = sm.top(write("\n".join(lines)), field="status", where=["client=10.0.0.1"])
    assert [each.split('"')[1] for each in result.warnings] == ["client"]


@pytest.mark.parametrize("share", [0.002, 0.05, 0.3, 0.95])
def test_an_optional_field_gets_no_warning(write, share):
    draw = random.Random(1)
    runs = [(1, "latency" if draw.random() < share else "other") for _ in range(5000)]
    assert stats_of(write(records(*runs)))[1] == []


def test_a_burst_a_banner_and_filtered_records_get_no_warning(write):
    assert stats_of(write(records((2000, "a"), (200, "latency"), (2000, "a")))) == (400, [])
    assert stats_of(write(records((30, "start"), (200, "latency")))) == (400, [])
    path = write(records((200, "latency"), (200, "job")))
    assert stats_of(path, where=["kind=latency"]) == (400, [])


@pytest.mark.parametrize("length", [9_000, 70_000])
def test_logfmt_has_the_keys_at_the_end_of_a_long_line(write, length):
    path = write(f'level=info msg="{"x=y " * (length // 4)}" late=1 ts=2026-03-01T00:00:00Z\n' * 3)
    table = sm.read(path, format="logfmt").read_all()
    assert (table.column_names, table["late"].to_pylist()) == (
        ["level", "msg", "late", "ts"],
        ["1"] * 3,
    )
    rows = sm.top(path, field="late", window="1d", format="logfmt").rows
    assert [(row["item"], row["estimate"]) for row in rows if row["measure"] == "top"] == [("1", 3)]


def test_logfmt_lists_a_key_as_its_parser_reads_it(write):
    lines = ["level=info n=1"] * 3 + ["level=info sample#load=2 " + "x" * 100_000]
    table = sm.read(write("\n".join(lines))).read_all()
    assert table.column_names == ["level", "n", "sample#load"]
    assert table["sample#load"].to_pylist() == [None, None, None, "2"]
    assert read(lines, ["sample#load"])[0][-1] == ("2",)
