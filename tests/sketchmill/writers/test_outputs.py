import csv
import itertools
import json
import math

import pyarrow.parquet
import pytest

from sketches import Estimate
from sketches._core.sketch_columns.answers import Answers
from sketchmill import Result
from sketchmill.input.values.text import text_array
from sketchmill.writers.document import Document
from sketchmill.writers.measure_rows import GroupLabels, MeasureAnswers, MeasureRows
from sketchmill.writers.text_formats import TEXT_FORMATS
from tests.logs import SAMPLE_LOG

HOSTILE = ["=1+1", "@SUM(A1)", "-2+3", "[bold red]x[/]", "\x1b[2Jwiped", "a\u202eb", "-5"]


@pytest.mark.parametrize("extension", ["json", "jsonl", "csv", "parquet"])
def test_every_format_holds_the_same_rows(sketchmill, tmp_path, extension):
    path = tmp_path / f"out.{extension}"
    done = sketchmill(
        "summarize",
        SAMPLE_LOG,
        "--top",
        "path",
        "--stats",
        "latency",
        "--by",
        "method",
        "--window",
        "1w",
        "--output",
        path,
    )
    if extension == "parquet":
        rows = pyarrow.parquet.read_table(path).to_pylist(maps_as_pydicts="strict")
    elif extension == "csv":
        typed = ("group", "estimate", "lower", "upper", "confidence")
        rows = [
            {
                name: json.loads(cell) if name in typed else cell or None
                for name, cell in row.items()
            }
            for row in csv.DictReader(path.read_text().splitlines())
        ]
    else:
        rows = [json.loads(each) for each in path.read_text().splitlines()]
        rows = rows[0]["results"] if extension == "json" else rows
    assert rows == done.rows()
    assert list(tmp_path.iterdir()) == [path]


def test_logged_text_is_no_formula_in_csv(sketchmill, write, tmp_path):
    sketchmill("top", write(HOSTILE), "--field", "line", "--output", tmp_path / "out.csv")
    items = {row["item"] for row in csv.DictReader((tmp_path / "out.csv").read_text().splitlines())}
    assert {"'=1+1", "'@SUM(A1)", "'-2+3", "-5"} <= items


@pytest.mark.parametrize(
    "command",
    [
        ["top", "--field", "line"],
        ["sample"],
        ["inspect", "-n", 9],
        ["stats", "--field", "line", "--by", "line"],
    ],
)
def test_logged_text_is_no_markup_or_control_code_in_a_terminal(sketchmill, write, command):
    done = sketchmill(command[0], write(HOSTILE), "--format", "lines", *command[1:], json=False)
    assert not {"\x1b", "\u202e"} & set(done.stdout + done.stderr)
    assert "[bold red]x[/]" in done.stdout
    assert r"\x1b[2Jwiped" in done.stdout


def test_tables_show_the_bounds(sketchmill):
    options = ["distinct", SAMPLE_LOG, "--field", "time"]
    [row] = sketchmill(*options).rows("distinct")
    shown = sketchmill(*options, json=False).stdout
    assert "distinct time (hll, 95% bounds)" in shown
    assert shown.split()[-3:] == [f"{row[name]:,}" for name in ("estimate", "lower", "upper")]


@pytest.mark.parametrize("is_grouped", [True, False])
def test_columns_are_written_as_their_rows_would_be(is_grouped):
    texts = [*HOSTILE, "é\x7f", "\\", 'a,"b"', "two\nlines", " =1", "😀", "plain", "", None]
    estimates = [
        *(Estimate(1, 1, 1, 1.0), Estimate(1.0, 0.1, math.inf, 0.95), None),
        *map(Estimate.exact, (0, 0.0, 2**62 + 1, 1e-7, -1e22, 1 / 3)),
    ]
    rows = list(itertools.product(texts, estimates))
    answers = Answers.of_lists([rows, [], rows * 70, rows[:1]] if is_grouped else [rows * 70])
    labels = GroupLabels(1)
    if is_grouped:
        fields = {"a": text_array(["", "x", 'é"\n', "="]), 'ü"': text_array(["{", "1", "2", "3"])}
        labels = GroupLabels(4, text_array(["2026-03-01T00:00:00+01:00"] * 4), fields)
    measures = [
        MeasureAnswers({"measure": "top", "field": field, "method": "m"}, trailing, answers)
        for field, trailing in [('=a"b', {}), (None, {"weight": "by,tes"})]
    ]
    columns = Document(MeasureRows(measures, labels))
    listed = Document(list(columns.rows))
    assert columns.all_columns == listed.all_columns
    for text_format in TEXT_FORMATS.values():
        same = "".join(text_format.text_of(columns)) == "".join(text_format.text_of(listed))
        assert same, text_format
    assert Result(columns).to_arrow().equals(Result(listed).to_arrow())


@pytest.mark.parametrize("extension", ["json", "jsonl", "csv", "parquet"])
def test_more_rows_than_one_batch(sketchmill, write, tmp_path, extension):
    path = write(["group,value", *(f"{number},{number}" for number in range(3000))], "t.csv")
    output = tmp_path / f"out.{extension}"
    sketchmill("top", path, "--field", "value", "--by", "group", "--output", output)
    items = {
        "json": lambda: json.loads(output.read_text())["results"],
        "jsonl": lambda: map(json.loads, output.read_text().splitlines()),
        "csv": lambda: csv.DictReader(output.read_text().splitlines()),
        "parquet": lambda: pyarrow.parquet.read_table(output).to_pylist(),
    }[extension]()
    assert [row["item"] or None for row in items] == [None] * 3000 + list(map(str, range(3000)))
