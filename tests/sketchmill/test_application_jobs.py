import gzip
import json
import os
import re

import pytest

import sketchmill as sm

TRACE = "java.lang.Error: no\n\tat a.B.c(B.java:1)\r\n\nCaused by: x\n"
EVENTS = [("10:01", "INFO"), ("10:02", "ERROR"), ("10:02", "INFO"), ("10:20", "WARN")]
STYLES = {
    "text": "2026-03-01T{}:00Z {} started",
    "json": '{{"ts":"2026-03-01T{}:00Z","severity":"{}","msg":"started"}}',
    "logfmt": "time=2026-03-01T{}:00Z level={} msg=started",
}
REQUEST = '192.0.2.1 - - [01/Mar/2026:10:00:00 +0000] "GET / HTTP/1.1" 200 5 "-" "-"'
ERROR = "2026/03/01 10:00:00 [error] 7#7: *1 failed, client: 198.51.100.7, server: a"


def record(minute, level="INFO", trace=""):
    return f"2026-03-01T10:{minute:02}:00Z {level} event {minute}\n{trace}"


def items(result, measure):
    return {row["item"]: row["estimate"] for row in result.rows if row["measure"] == measure}


@pytest.mark.parametrize("style", STYLES)
def test_the_overview_shows_levels_over_time(style, write, sketchmill, tmp_path):
    path = write([STYLES[style].format(*event) for event in EVENTS])
    found = sketchmill("summarize", path)
    assert found.items("count") == {None: 4}
    counts = {"INFO": 2, "ERROR": 1, "WARN": 1}
    assert found.items("top") == counts | {"started": 4}
    timeline = [(row["window"][11:16], row["item"]) for row in found.rows("timeline")]
    assert timeline == sorted(EVENTS)

    report = tmp_path / "report.html"
    shown = sketchmill("summarize", path, "--output", report, json=False).stdout
    assert re.search(r"(?m)^  ERROR +·+█+·+  peak 1 at 10:02$", shown)
    shown = sketchmill("summarize", path, "-k", 10, json=False).stdout
    assert re.search(r"window\W+INFO\W+ERROR\W+WARN", shown)
    assert re.search(r"10:02:00\S*\W+1\W+1\W+0", shown)
    charts = json.loads(re.search(r'id="charts"[^>]*>(.*?)</script>', report.read_text(), re.S)[1])
    (levels,) = (chart for chart in charts if chart["kind"] == "stacked")
    assert {line["name"]: sum(line["estimate"]) for line in levels["lines"]} == counts
    assert len(levels["windows"]) == 20


def test_the_overview_says_why_it_has_no_timeline(write):
    result = sm.summarize(write(["08/11/09 20:36:15 INFO up"]))
    assert items(result, "top") == {"INFO": 1, "up": 1}
    assert any("time_format" in warning for warning in result.warnings)


def test_a_record_without_a_time_still_counts_in_the_overview(write):
    result = sm.summarize(write(['{"ts":1772359205,"level":"info"}', '{"level":"warn"}']))
    assert (items(result, "count"), items(result, "timeline")) == ({None: 2}, {"info": 1})
    assert any("leaves out 1 record" in warning for warning in result.warnings)


@pytest.mark.parametrize("split_size", [None, 40])
def test_sort_keeps_a_stack_trace_with_its_record(split_size, write, tmp_path):
    first, second, third = record(1, "ERROR", TRACE + "\n"), record(2), record(3, "WARN", TRACE)
    path, output = write("banner\n" + third + first + second), tmp_path / "sorted.log"
    options = {"output": output, "single_file": True, "overwrite": True, "split_size": split_size}
    sm.sort(path, key="time", **options)
    assert output.read_bytes().decode() == first + second + third + "banner\n"
    sm.sort(path, **options)
    lines = sorted(path.read_bytes().split(b"\n")[:-1])
    assert output.read_bytes() == b"\n".join(lines) + b"\n"


def test_wordcount_reads_every_line(write):
    path = write("banner\n" + record(1, "ERROR", TRACE))
    result = sm.wordcount(path)
    assert result.rows == sm.wordcount(path, format="lines").rows
    assert result.input["records"] == 5


def test_a_store_counts_a_growing_record_once(write, tmp_path):
    text = (record(1) + record(2, "ERROR", TRACE) + record(3, "WARN", TRACE)).encode()
    store, counted = sm.Store(tmp_path / "store"), 0
    for end in (
        text.index(b"\tat"),
        text.index(b"Caused") + 3,
        text.index(b"WARN"),
        len(text) - 20,
    ):
        path = write(text[:end])
        counters = store.ingest(path, [sm.Top("level")], window="1h").input
        counted += counters["records"]
        assert not counters["rejected"]
        assert not counters.get("ignored")
    assert counted == 3
    os.remove(path)
    store.ingest(write(gzip.compress(text + record(4).encode()), "input.log.1.gz"))
    assert items(store.query(), "top") == {"INFO": 2, "ERROR": 1, "WARN": 1}


def test_a_store_warns_of_a_guessed_zone(write, tmp_path):
    result = sm.Store(tmp_path / "store").ingest(write([ERROR]), window="1h")
    assert any("no zone" in warning for warning in result.warnings)


def test_a_store_reads_only_the_new_part_of_a_log(write, tmp_path):
    old, store = record(1, "ERROR", TRACE) * 20_000, sm.Store(tmp_path / "store")
    store.ingest(write(old), window="1h")
    counters = store.ingest(write(old + "\tat more\n" + record(2))).input
    assert counters["records"] == 1
    assert counters["bytes"] < 1000


@pytest.mark.filterwarnings("ignore::sketchmill.InputWarning")
def test_an_error_log_adds_no_requests_to_its_folder(write, tmp_path):
    folder = write([REQUEST] * 2, "logs/access.log").parent
    errors = write([ERROR] * 3, "logs/error.log")
    assert items(sm.summarize(folder), "count") == {None: 2}
    assert items(sm.summarize(folder, [sm.Top("client")]), "top") == {"192.0.2.1": 2}
    assert sm.read(folder, fields=["time", "client"]).read_all().num_rows == 2
    assert items(sm.summarize(errors, [sm.Top("client")]), "top") == {"198.51.100.7": 3}
    about_errors = sm.summarize(folder, [sm.Top("client")], where=["level=error"])
    assert items(about_errors, "top") == {"198.51.100.7": 3}
    for number, measures in enumerate((None, [sm.Top("client")])):
        store = sm.Store(tmp_path / f"store{number}")
        store.ingest(folder, measures, window="1h")
        write([ERROR] * (4 + number), "logs/error.log")
        store.ingest(folder)
        assert items(store.query(), "count") == {None: 2}
