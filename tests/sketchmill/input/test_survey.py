"""The input is surveyed once, and an odd file gives the same answer wherever it stands."""

import json
from collections import Counter

import pytest

import sketchmill as sm
from sketchmill.input import opening, survey
from sketchmill.input.detect.vocabulary import LEVEL_FIELDS
from tests.logs import SAMPLE_LOG

REQUEST = '192.0.2.1 - - [01/Mar/2026:10:00:05 +0000] "GET /u/1 HTTP/1.1" 200 1 "-" "curl"'
ERROR = "2026/03/01 10:00:00 [error] 7#7: *1 failed, client: 192.0.2.9, server: a"
MAIN = [sm.Distinct("client"), sm.Top("path"), sm.Percentiles("latency")]


def counts(source, field, **options):
    rows = sm.top(source, field=field, **options).rows
    return {row["item"]: row["estimate"] for row in rows if row["measure"] == "top"}


@pytest.fixture
def detections(monkeypatch):
    """The number of times that the format of each file is detected."""
    counted, detect = Counter(), opening.detect

    def counting(source, options):
        counted[source.file.name] += 1
        return detect(source, options)

    monkeypatch.setattr(opening, "detect", counting)
    return counted


@pytest.fixture
def logs(write, tmp_path):
    lines = SAMPLE_LOG.read_text().splitlines()
    return [write(lines[n * 1000 : (n + 1) * 1000], f"logs/{n}.log") for n in range(3)]


RUNS = {
    "summarize": lambda logs, out: sm.summarize(logs, MAIN, by="route", split_size="64K"),
    "exact": lambda logs, out: sm.summarize(logs, MAIN, exact=True),
    "report": lambda logs, out: sm.summarize(logs, output=out / "report.html"),
    "store": lambda logs, out: sm.Store(out / "store").ingest(logs, window="1h"),
    "read": lambda logs, out: sm.read(logs).read_all(),
    "sort": lambda logs, out: sm.sort(logs, output=out / "sorted", key="time"),
    "clickstream": lambda logs, out: sm.clickstream(logs),
    "outliers": lambda logs, out: sm.outliers(logs, field="latency"),
}


@pytest.mark.parametrize("is_named", [True, False])
@pytest.mark.parametrize("run", RUNS)
def test_a_run_detects_the_format_of_each_file_once(run, is_named, logs, detections, tmp_path):
    RUNS[run](logs if is_named else logs[0].parent, tmp_path)
    assert detections == dict.fromkeys(map(str, logs), 1)


def test_a_later_run_detects_a_changed_file_anew(write):
    assert counts(write([REQUEST], "a.log"), "client") == {"192.0.2.1": 1}
    assert counts(write(['{"client": "a"}'] * 2, "a.log"), "client") == {"a": 2}


@pytest.mark.parametrize("place", [0, 1, 5, 11])
def test_a_name_means_the_same_wherever_its_file_stands(place, write, tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "MAX_SAMPLED_FILES", 4)
    for number in range(12):
        rows = ["path,status,route", "/u/1,200,mine"] if number == place else ["path,n", "/u/1,2"]
        write(rows, f"in/{number:02}.csv")
    result = sm.top(tmp_path / "in", field="route", rejects=tmp_path / "rejects.txt")
    assert [row["item"] for row in result.rows if row["measure"] == "top"] == ["mine"]
    assert not [each for each in result.warnings if "derived" in each]


@pytest.mark.parametrize("place", [0, 1, 5, 11])
def test_an_error_log_has_no_clients_beside_any_access_log(place, write, tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "MAX_SAMPLED_FILES", 4)
    for number in range(12):
        write([REQUEST if number == place else ERROR], f"in/{number:02}.log")
    assert counts(tmp_path / "in", "client") == {"192.0.2.1": 1}


def test_the_sample_has_each_kind_of_name(write, tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "MAX_SAMPLED_FILES", 6)
    for number in range(20):
        write([ERROR], f"in/a-error.log.{number}")
        write([ERROR], f"in/c-error.log.{number}")
    write([REQUEST] * 3, "in/b-access.log")
    rows = sm.summarize(tmp_path / "in").rows
    assert [row["item"] for row in rows if row["field"] == "status"] == ["200"]


def test_the_survey_opens_only_the_files_that_it_needs(write, tmp_path, detections):
    for number in range(20):
        write([REQUEST], f"in/{number:02}.log")
    with pytest.raises(sm.UsageError, match="there is no"):
        sm.summarize(tmp_path / "in", method="nonesuch")
    assert list(detections.values()) == [1]


@pytest.mark.parametrize("name", LEVEL_FIELDS)
def test_a_log_of_messages_is_known_by_any_name_of_its_level(name, write, tmp_path):
    write([REQUEST] * 100, "in/access.log")
    record = {"time": "2026-03-01T10:00:00Z", name: "INFO", "message": "hi"}
    messages = write([json.dumps(record)] * 40, "in/app.log")
    assert sm.top(tmp_path / "in", field="path").rows[0]["estimate"] == 100
    assert ("top", "INFO") in [(row["measure"], row["item"]) for row in sm.summarize(messages).rows]
