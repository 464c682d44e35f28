import csv
import json
import pickle

import pyarrow as pa
import pyarrow.parquet
import pytest

import sketchmill as sm
from tests.logs import SAMPLE_LOG

MEASURES = [
    sm.Distinct("client"),
    sm.Percentiles("latency", quantiles=[0.5, 0.999]),
    sm.Rate("status>=500"),
    sm.Stats("bytes", where="status<400"),
    sm.Top("path", k=2),
    sm.Frequency("status", [404, 200]),
    sm.Sample("client", n=2),
]
STATISTICS = ("count", "sum", "mean", "std", "min", "max")
BOUNDED = ["distinct(client)", "p50(latency)", "p99.9(latency)"]
COUNTED = ["frequency(status=200)", "frequency(status=404)"]
COLUMNS = [
    *("window", "partial", "client", "count", *BOUNDED, "rate(status>=500)"),
    *(f"{name}(bytes where status<400)" for name in STATISTICS),
    *("top(path)", *COUNTED, "sample(client)"),
    *(f"{name} {bound}" for name in BOUNDED + COUNTED for bound in ("lower", "upper")),
]
SCOPE = {"by": "client", "window": "10m", "from_": "2026-03-01T00:10:30"}


def pivoted(rows):
    """Make wide rows of long ones, one dictionary at a time."""
    found = {}
    for row in rows:
        keys = {"window": row["window"], "partial": row["partial"], **row["group"]}
        empty = dict.fromkeys(COLUMNS) | {"top(path)": [], "sample(client)": []}
        wide = found.setdefault(tuple(keys.values()), empty | keys)
        measure, field, item = row["measure"], row["field"], row["item"]
        if measure == "top":
            wide["top(path)"].append({k: row[k] for k in ("item", "estimate", "lower", "upper")})
        elif measure == "sample":
            wide["sample(client)"].append(item)
        else:
            name = {
                "count": "count",
                "percentiles": f"p{'50' if item == '0.5' else '99.9'}({field})",
                "stats": f"{item}({field} where status<400)",
                "frequency": f"frequency({field}={item})",
            }.get(measure, f"{measure}({field})")
            wide[name] = row["estimate"]
            if name in BOUNDED + COUNTED:
                wide |= {f"{name} {bound}": row[bound] for bound in ("lower", "upper")}
    return list(found.values())


@pytest.fixture(scope="module")
def long():
    return sm.summarize(SAMPLE_LOG, MEASURES, **SCOPE)


@pytest.fixture(autouse=True)
def several_slices(monkeypatch):
    monkeypatch.setattr("sketchmill.writers.wide._SLICE_GROUPS", 300)


def test_wide_rows_hold_what_the_long_ones_do(long):
    result = sm.summarize(SAMPLE_LOG, MEASURES, wide=True, **SCOPE)
    assert len(result.rows) > 600
    assert list(result.rows[0]) == COLUMNS
    assert result.rows == pivoted(long.rows) == result.to_arrow().to_pylist()
    assert list(result.to_pandas().columns) == COLUMNS
    assert result.to_arrow(wide=False) == long.to_arrow()
    assert pickle.loads(pickle.dumps(result)).rows == result.rows
    types = result.to_arrow().schema
    assert [types.field(name).type for name in COLUMNS[3:6]] == ["int64", "int64", "double"]


@pytest.mark.parametrize("extension", ["json", "jsonl", "csv", "parquet"])
def test_every_file_holds_the_same_wide_rows(long, tmp_path, extension):
    long.write(path := tmp_path / f"out.{extension}", wide=True)
    expected = pivoted(long.rows)
    if extension == "parquet":
        rows = pyarrow.parquet.read_table(path).to_pylist()
    elif extension == "jsonl":
        rows = list(map(json.loads, path.read_text().splitlines()))
    elif extension == "json":
        document = json.loads(path.read_text())
        rows = document["results"]
        assert document["columns"][1] == {
            "name": "distinct(client)",
            "measure": "distinct",
            "field": "client",
            "method": "hll",
            "item": None,
            "confidence": 0.95,
        }
    else:
        with path.open(newline="") as file:
            rows = list(csv.DictReader(file))
        as_text = {list: json.dumps, type(None): lambda _: ""}
        expected = [{k: as_text.get(type(v), str)(v) for k, v in row.items()} for row in expected]
    assert rows == expected


def test_no_cell_or_header_of_a_csv_file_is_a_formula(tmp_path):
    values = ["=1+1", "@SUM(A1)", "-2+3", "+x", "\t=a", ' =HYPERLINK("x")', 'a,"b"\n=c', "-5"]
    table = pa.table({"=cmd()": values})
    path = tmp_path / "out.csv"
    sm.summarize(table, sm.Top("=cmd()"), by="=cmd()", wide=True, output=path)
    with path.open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=cmd()", "count", "top(=cmd())"]
    assert {json.loads(top)[0]["item"]: key for key, _, top in rows} == {
        value: "'" * (value not in values[-2:]) + value for value in values
    }


def test_names_that_clash_are_told_apart():
    table = pa.table({"Count": ["a"], "group.Count": ["b"], "group": ["c"], "v": [1]})
    measures = [sm.Distinct("v"), sm.Distinct("v", method="theta"), sm.Top("v"), sm.Top("v", k=1)]
    result = sm.summarize(table, measures, by=["Count", "group.Count", "group"], wide=True)
    names = ["group.Count", "group.Count (2)", "group", "count"]
    names += ["distinct(v, hll)", "distinct(v, theta)"]
    names += ["top(v, misra-gries)", "top(v, misra-gries) (2)"]
    assert list(result.to_pandas().columns)[:8] == names
    assert list(result.rows[0].values())[:6] == ["a", "b", "c", 1, 1, 1]
    assert pickle.loads(pickle.dumps(result)).rows == result.rows


@pytest.mark.parametrize("by", [None, "status"])
@pytest.mark.parametrize("extension", ["json", "csv", "parquet", "md", "prom"])
def test_a_result_without_records_can_be_written(tmp_path, by, extension):
    path = tmp_path / f"out.{extension}"
    options = {"where": "status=999", "by": by, "wide": True, "output": path}
    result = sm.summarize(SAMPLE_LOG, MEASURES[:5], **options)
    assert [row["count"] for row in result.rows] == ([] if by else [0])
    assert {"count", "distinct(client)", "top(path)"} <= set(result.to_arrow().column_names)
    assert path.stat().st_size


def test_metrics_are_named_and_times_are_text(tmp_path):
    table = pa.table({"time": ["2026-03-01T10:00:00Z", "2026-03-01T12:00:00Z"], "key": ["a", "a"]})
    measures = [sm.Metric("first", "min(time)"), sm.Metric("span", "max(time) - min(time)")]
    result = sm.summarize(table, measures, by="key", order_by="max(time)", wide=True)
    start, end = "2026-03-01T10:00:00+00:00", "2026-03-01T12:00:00+00:00"
    expected = {"key": "a", "count": 2, "min(time)": start, "max(time)": end}
    assert result.rows == [expected | {"first": start, "span": 7200}]
    assert pickle.loads(pickle.dumps(result)).to_arrow().to_pylist() == result.rows


def test_the_timeline_of_an_application_log_gets_rows_of_its_own(write):
    levels = ["INFO", "ERROR", "INFO"]
    lines = [f"2026-03-01 1{n}:00:00,000 {each} [main] app: hello" for n, each in enumerate(levels)]
    total, *windows = sm.summarize(write(lines), wide=True).rows
    assert (total["window"], total["count"]) == (None, 3)
    assert sum(row["timeline(level=INFO)"] or 0 for row in windows) == 2


def test_the_rows_of_another_job_cannot_be_wide():
    with pytest.raises(sm.UsageError, match="only of the measures of summarize or query"):
        sm.outliers(SAMPLE_LOG, field="latency").to_pandas(wide=True)


def test_a_store_gives_the_same_wide_rows(tmp_path):
    store, scope = sm.Store(tmp_path / "store"), {"by": "status", "window": "1d", "wide": True}
    expected = sm.summarize(SAMPLE_LOG, MEASURES[:3], **scope).rows
    assert store.ingest(SAMPLE_LOG, MEASURES[:3], **scope).rows == expected
    assert store.query(**scope).rows == expected


def test_the_terminal_gives_each_group_one_line(sketchmill):
    arguments = "top", SAMPLE_LOG, "--field", "status", "-k", 2, "--by", "method", "--wide"
    lines = sketchmill(*arguments, json=False).stdout.splitlines()
    assert lines[1].split() == ["method", "count", "top(status)"]
    rows = sorted(sketchmill(*arguments).rows(), key=lambda row: -row["count"])
    for line, row in zip(lines[3:-1], rows, strict=True):
        listed = "; ".join(f"{top['item']} ({top['estimate']:,})" for top in row["top(status)"])
        assert line.split(maxsplit=2) == [row["method"], f"{row['count']:,}", listed]
