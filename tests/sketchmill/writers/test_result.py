"""A Result shows itself, and can be copied and pickled."""

import copy
import io
import pickle
import threading
from pathlib import Path
from types import SimpleNamespace

import pyarrow as pa
import pytest

import sketchmill as sm
from sketches import Estimate
from sketches._core.sketch_columns.answers import Answers
from sketchmill.result import document_of
from sketchmill.writers.document import Document
from sketchmill.writers.measure_rows import GroupLabels, MeasureAnswers, MeasureRows
from tests.logs import SAMPLE_LOG, line

MEASURES = [sm.Top("path", k=2), sm.Percentiles("latency"), sm.Stats("bytes")]


def members(result):
    return result.rows, result.input, result.warnings, result.complete, result.alerts, repr(result)


def report_of(result, folder):
    result.write(folder / "report.html")
    return (folder / "report.html").read_bytes()


def test_the_repr_has_aligned_tables_and_the_counters():
    result = sm.top(pa.table({"city": ["東京"] * 1200 + ["Paris"]}), field="city")
    assert repr(result).splitlines() == [
        "count (exact)",
        "value",
        "-----",
        "1,201",
        "",
        "top city (exact)",
        "city    value",
        "-------------",
        "東京    1,200",
        "Paris       1",
        "",
        "Read 1,201 records: 1,201 parsed, 0 rejected.",
    ]


@pytest.mark.parametrize("show", [repr, sm.Result._repr_html_])
class TestBothPreviews:
    def test_rejected_input_is_shown(self, show, write):
        result = sm.top(write([line()] * 9 + ["nonsense"]), field="path", max_rejected=0)
        text = show(result)
        assert "Read 10 records from 1 file: 9 parsed, 1 rejected." in text
        assert "The result is incomplete" in text
        assert text.count("Warning: ") == len(result.warnings) + 1 > 1

    def test_a_long_table_is_cut_without_making_its_rows(self, show, monkeypatch):
        made, all_rows = [], MeasureRows.__iter__
        monkeypatch.setattr(
            MeasureRows, "__iter__", lambda rows: (made.append(1) or row for row in all_rows(rows))
        )
        answers = [("early", Estimate.exact(1))] * 99_999 + [("last", Estimate(5, 4, 6, 0.95))]
        top = MeasureAnswers(
            {"measure": "top", "field": "f", "method": "m"}, {}, Answers.of_lists([answers])
        )
        text = show(sm.Result(Document(MeasureRows([top], GroupLabels(1)))))
        assert "These are the first 20 of 100,000 rows" in text
        assert (text.count("early"), text.count("last")) == (20, 0)
        assert "top f (m, 95% bounds)" in text, "the title covers the rows that are cut off"
        assert len(made) < 50

    @pytest.mark.parametrize("columns", [("measure",), ("a",)])
    def test_the_tables_of_other_jobs_are_cut(self, show, columns):
        rows = [{"measure": "pair", "a": f"page{number}"} for number in range(21)]
        text = show(sm.Result(Document(rows, columns=columns)))
        assert "page19" in text
        assert "page20" not in text
        assert "These are the first 20 of 21 rows" in text

    def test_long_values_and_many_warnings_are_cut(self, show):
        text = show(sm.Result(Document([{"a": "x" * 100_000}], ["odd"] * 500, ("a",))))
        assert "x..." in text
        assert "the first 20 of 500 warnings" in text
        assert len(text) < 5000

    def test_an_empty_result_says_so(self, show):
        assert "The result has no rows." in show(sm.Result(Document([], columns=("a", "b"))))

    def test_inspect_lists_the_fields(self, show):
        assert "record 2" in show(sm.inspect(SAMPLE_LOG, n=2))

    def test_control_codes_are_escaped(self, show):
        text = "\x1b[2J\u202e"
        document = Document([{"measure": text, text: text}] * 2, [text], ("measure",))
        assert show(sm.Result(document)).count(r"\x1b[2J\u202e") == 5


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
@pytest.mark.usefixtures("stopped_clock")
def test_a_copy_can_still_write_the_report(duplicate, tmp_path):
    result = sm.summarize(SAMPLE_LOG, MEASURES, by="method")
    copied = duplicate(result)
    assert members(copied) == members(result)
    assert (copied.warnings is result.warnings) == (duplicate is copy.copy)
    assert report_of(copied, tmp_path) == report_of(result, tmp_path)


def test_a_pickle_leaves_the_input_behind_and_refuses_a_report(tmp_path):
    result = sm.summarize(SAMPLE_LOG, MEASURES, by="method")
    # Like a Spark session, a lock cannot be pickled or copied.
    result = sm.Result(document_of(result), SimpleNamespace(overview=threading.Lock().locked))
    restored = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(result))))
    assert members(restored) == members(copy.deepcopy(result)) == members(result)
    assert restored.to_arrow() == result.to_arrow()
    with pytest.raises(sm.UsageError, match="a pickled result does not keep"):
        restored.write(tmp_path / "report.html")
    assert list(tmp_path.iterdir()) == []


def test_a_pickle_keeps_a_report_that_was_written_and_names_no_private_class(tmp_path):
    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            named.append(f"{module}.{name}")
            return super().find_class(module, name)

    named, first = [], tmp_path / "first.html"
    result = sm.summarize(SAMPLE_LOG, MEASURES, by="method", output=first)
    restored = Recording(io.BytesIO(pickle.dumps(result))).load()
    assert report_of(restored, tmp_path) == first.read_bytes()
    assert named == ["sketchmill.result.Result"]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_pickle_of_each_version_opens(version, tmp_path):
    """The files have the overview of eight requests by method. Version 1 has made no report."""
    result = pickle.loads((Path(__file__).parent / f"golden/result-{version}.pickle").read_bytes())
    counts = [(row["group"], row["estimate"]) for row in result.rows if row["measure"] == "count"]
    assert counts == [({"method": "GET"}, 6), ({"method": "POST"}, 2)]
    assert (result.input["parsed"], result.complete) == (8, True)
    assert "POST" in repr(result)
    if version == 1:
        with pytest.raises(sm.UsageError, match="a pickled result does not keep"):
            result.write(tmp_path / "report.html")
    else:
        page = report_of(result, tmp_path)
        assert all(text in page for text in (b"Busiest endpoints", b"/users/{id}", b"12.5%"))


@pytest.mark.usefixtures("stopped_clock")
def test_a_later_report_has_the_same_warning_about_its_charts(write, tmp_path):
    table = write(["time,size", "01/02/2026 10:00,5", "03/04/2026 11:00,7"], "a.csv")
    first = sm.summarize(table, sm.Stats("size"), output=tmp_path / "first.html")
    result = sm.summarize(table, sm.Stats("size"))
    assert first.rows == result.rows
    later = report_of(result, tmp_path)
    assert later.count(b"The report has no charts: ") == 1
    assert b"day and month cannot be told apart" in later
    assert later == (tmp_path / "first.html").read_bytes()
