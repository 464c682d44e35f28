import json
import pickle

import sketchmill as sm
from sketchmill.writers.document import ESTIMATE_COLUMNS
from sketchmill.writers.pickling import document_from_state
from tests.logs import SAMPLE_LOG

CONDITION = "p99(latency) > 1ms and count > 5000"
ARGUMENTS = "summarize", SAMPLE_LOG, "--percentiles", "latency", "--by", "method", "--fail-if"


def test_the_json_has_alerts_as_data(sketchmill):
    done = sketchmill(*ARGUMENTS, CONDITION, exit_code=4)
    (alert,) = done.document["alerts"]
    assert "warnings" not in done.document
    assert alert["message"] in done.stderr.splitlines()
    place = alert["condition"], alert["window"], alert["group"]
    assert place == (CONDITION, None, {"method": "GET"})
    rows = [row for row in done.rows() if row["group"] == alert["group"]]
    assert alert["values"] == [
        {"expression": name} | {key: row[key] for key in ESTIMATE_COLUMNS}
        for name, row in [("p99(latency)", rows[-1]), ("count", rows[0])]
    ]
    assert sketchmill(*ARGUMENTS, "count < 0").document["alerts"] == []


def test_a_pickled_result_shows_its_alerts_in_every_document(tmp_path):
    result = sm.summarize(SAMPLE_LOG, sm.Distinct("client"), fail_if="count > 1")
    result.write(tmp_path / "first.html")
    result.write(first := tmp_path / "first.json")
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.alerts, copy.warnings) == (result.alerts, result.warnings)
    for extension in ("json", "html", "md"):
        copy.write(tmp_path / f"copy.{extension}")
    assert json.loads((tmp_path / "copy.json").read_text()) == json.loads(first.read_text())
    assert "<li>Alert: count &gt; 1: it is 6480.</li>" in (tmp_path / "copy.html").read_text()
    assert "- Alert: count > 1: it is 6480." in (tmp_path / "copy.md").read_text()


def test_an_earlier_release_pickled_only_the_messages():
    state = sm.summarize(SAMPLE_LOG, sm.Distinct("client"), fail_if="count > 1").__getstate__()
    del state["alert_rows"], state["conditions"], state["wide"]
    result = sm.Result(document_from_state(state))
    assert result.alerts == result.warnings == ["Alert: count > 1: it is 6480."]
