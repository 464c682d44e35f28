"""These tests cover the DataFrame of `read`, and the data source."""

import gzip
import json
import os
import subprocess
import sys
import warnings
from datetime import datetime, time, timedelta
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet
import pyspark
import pytest
from chispa import assert_df_equality
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

import sketchmill as sm
from sketchmill.reading import dataframe
from tests.logs import ROOT, line
from tests.sketchmill.reading.inputs import COMBINED, CSV, INPUTS, START

pytestmark = pytest.mark.filterwarnings("error::sketchmill.InputWarning")
needs_spark_4 = pytest.mark.skipif(pyspark.__version__ < "4", reason="it has no data sources")
every_input = pytest.mark.parametrize("given", INPUTS, ids=lambda given: given.name)


def assert_rows(frame, rows, schema):
    assert_df_equality(frame, frame.sparkSession.createDataFrame(rows, schema))


def load(spark, path, **options):
    return spark.read.format("sketchmill").options(**options).load(str(path))


@every_input
def test_the_rows_are_those_of_a_plain_parser(spark, tmp_path, given):
    frame = sm.read(given.write(tmp_path), fields=given.fields, spark=spark, split_size=997)
    assert_rows(frame, given.rows, given.schema)


@needs_spark_4
@every_input
def test_the_three_forms_agree(spark, tmp_path, given):
    path = given.write(tmp_path)
    fields = {"fields": json.dumps(given.fields)} if given.fields else {}
    table = sm.read(path, fields=given.fields).read_all()
    loaded = load(spark, path, split_size=len(given.text) // 2, **fields)
    assert_df_equality(loaded, sm.read(path, fields=given.fields, spark=spark))
    assert loaded.toArrow().equals(table)


def test_a_frame_serves_several_actions_and_leaves_the_session_alone(spark, tmp_path):
    settings = spark.sql("set").collect()
    frame = sm.read(path := COMBINED.write(tmp_path), spark=spark, where="status=404")
    with path.open("a") as log:
        print(line(status=404), file=log)
    expected = [row for row in COMBINED.rows if row[3] == 404]
    assert frame.count() == len(expected)
    assert frame.selectExpr("sum(bytes)").first()[0] == sum(row[4] for row in expected)
    assert spark.sql("set").collect() == settings


def test_spark_does_not_take_a_large_input_for_a_small_one(spark, write):
    os.truncate(path := write([line()] * 50_000), 1 << 30)
    frame = sm.read(path, spark=spark)
    estimate = int(str(frame._jdf.queryExecution().optimizedPlan().stats().sizeInBytes()))
    assert (1 << 30) // 10 < estimate < 1 << 32


def test_the_splits_of_a_large_csv_file_are_checked_first(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(dataframe, "_MAX_UNSPLIT_BYTES", 100)
    CSV.write(tmp_path)
    plain = CSV._replace(name="plain.csv", text="time,zip,note\n" + ",1,a\n" * 900)
    plain.write(tmp_path)
    assert_rows(sm.read(tmp_path, spark=spark, split_size=997), CSV.rows + plain.rows, CSV.schema)


def test_each_task_is_counted_once(spark, write):
    frame = sm.read(write([*[line()] * 49, "junk"] * 8), spark=spark, split_size=8000)
    with pytest.warns(sm.InputWarning) as caught:
        assert frame.union(frame).count() == 2 * 392
    first, totals = (each for each in caught if each.category is sm.InputWarning)
    assert "from a part of" in str(first.message)
    assert "392 parsed, 8 rejected" in str(totals.message)
    assert (totals.filename, totals.message.input["rejected"]) == (__file__, 8)
    with warnings.catch_warnings(record=True) as later:
        warnings.simplefilter("always", sm.InputWarning)
        assert frame.count() == 392
    assert later == []


def test_a_warning_that_is_made_an_error_is_shown_and_does_spark_no_harm(spark, write):
    frame = sm.read(write([*[line()] * 20, "junk"]), spark=spark)
    with warnings.catch_warnings(record=True) as shown:
        assert frame.count() == 20
    assert [each.category for each in shown] == [sm.InputWarning]
    total = spark.sparkContext.accumulator(0)
    spark.sparkContext.parallelize([1, 2], 1).foreach(total.add)
    assert total.value == 3


def test_too_many_rejected_lines_and_damage_fail_the_action(spark, write):
    frame = sm.read(write([line(), line(), line(), "junk"]), spark=spark)
    with pytest.raises(PySparkException, match=r"25\.0% of the records of one task were rejected"):
        frame.count()
    frame = sm.read(write(gzip.compress(COMBINED.text.encode())[:-500], "a.gz"), spark=spark)
    with pytest.raises(PySparkException, match=r"a\.gz is damaged"):
        frame.count()


def test_a_small_stray_file_does_not_fail_a_large_input(spark, write, tmp_path):
    write([line()] * 200_000, "a.log")
    write(["some words"], "notes.txt")
    with pytest.warns(sm.InputWarning, match="1 rejected"):
        assert sm.read(tmp_path, spark=spark, fields="path", split_size="8M").count() == 200_000


def test_rejects_are_saved_and_judged_by_the_call(spark, write, tmp_path):
    path = write([*[line()] * 100, *["junk"] * 10])
    options = {"spark": spark, "rejects": tmp_path / "bad", "split_size": 500}
    with pytest.warns(sm.InputWarning, match="100 parsed, 10 rejected"):
        frame = sm.read(path, **options)
    assert frame.count() == 100
    assert (tmp_path / "bad").read_text() == "junk\n" * 10
    assert sorted(each.name for each in tmp_path.iterdir()) == ["bad", "input.log"]
    with pytest.raises(sm.JobError, match="`max_rejected`"):
        sm.read(path, max_rejected=0.05, **options)


def test_a_pipe_is_refused_before_it_is_read(spark, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for source in ("-", tmp_path / "pipe"):
        with pytest.raises(sm.UsageError, match="is a pipe"):
            sm.read(source, spark=spark)


@pytest.mark.parametrize("is_source", [False, pytest.param(True, marks=needs_spark_4)])
def test_parquet_types_become_the_nearest_ones_of_spark(spark, tmp_path, is_source):
    naive = datetime(2026, 3, 1, 10)
    cases = {
        "a byte": (pa.array([1], pa.int8()), 1),
        "b long": (pa.array([2**32 - 1], pa.uint32()), 2**32 - 1),
        "c decimal(20,0)": (pa.array([2**64 - 1], pa.uint64()), Decimal(2**64 - 1)),
        "d string": (pa.array(["x"]).dictionary_encode(), "x"),
        "e timestamp": (pa.array([START], pa.timestamp("ns", "Asia/Tokyo")), START),
        "f timestamp_ntz": (pa.array([naive], pa.timestamp("ms")), naive),
        "g array<string>": (pa.array([["x"]], pa.large_list(pa.large_string())), ["x"]),
        "h map<string,short>": (pa.array([{"k": 1}], pa.map_(pa.string(), pa.uint8())), {"k": 1}),
        "i array<struct<n:long>>": (pa.array([[{"n": 1}]]), [(1,)]),
        "j string": (pa.array([time(10)], pa.time32("ms")), "10:00:00.000"),
        "k string": (pa.nulls(1), None),
        "l date": (pa.array([naive.date()]), naive.date()),
        "m interval day to second": (pa.array([5], pa.duration("s")), timedelta(seconds=5)),
    }
    table = pa.table({name[0]: array for name, (array, _) in cases.items()})
    pyarrow.parquet.write_table(table, path := tmp_path / "a.parquet")
    frame = load(spark, path) if is_source else sm.read(path, spark=spark)
    assert_rows(frame, [tuple(value for _, value in cases.values())], ", ".join(cases))


def test_timestamps_of_parquet(spark, tmp_path):
    table = pa.table({"at": pa.array([int(START.timestamp()) * 10**9 + 1], pa.timestamp("ns"))})
    pyarrow.parquet.write_table(table, tmp_path / "a", use_deprecated_int96_timestamps=True)
    assert_rows(sm.read(tmp_path / "a", spark=spark), [(START,)], "at timestamp")
    pyarrow.parquet.write_table(table, tmp_path / "b")
    with pytest.warns(sm.InputWarning, match="below a microsecond"):
        assert sm.read(tmp_path / "b", spark=spark).collect() == [(datetime(2026, 3, 1),)]


@needs_spark_4
def test_the_options_and_the_schema_of_the_data_source(spark, write):
    paths = [str(write(["at;n;s", f"2026-03-0{day};{day};x"], f"{day}.csv")) for day in (1, 2, 3)]
    options = {"time_field": "at", "from": "2026-03-02", "where": '["n<3", "s=x"]', "year": 2026}
    source = spark.read.format("sketchmill").options(**options)
    frame = source.option("fields", "s, n:integer").load(paths)
    assert_rows(frame, [("x", 2)], "s string, n long")
    frame = spark.read.format("sketchmill").schema("n double").load(paths[0])
    assert_rows(frame, [(1.0,)], "n double")
    with pytest.raises(PySparkException, match='did you mean "fields"'):
        load(spark, paths[0], feilds="n")
    with pytest.raises(PySparkException, match='gives "n" the type int'):
        spark.read.format("sketchmill").schema("n int").load(paths[0]).collect()


@needs_spark_4
def test_the_data_source_fails_on_bad_input_unless_it_is_accepted(spark, write, tmp_path):
    path = write([*[line()] * 20, "junk"])
    with pytest.raises(
        PySparkException, match=r'set the option "max_rejected"[^\n]*\n.*1 rejected'
    ):
        load(spark, path).count()
    assert load(spark, path, max_rejected=0.1).count() == 20
    assert load(spark, path, rejects=str(tmp_path / "bad")).count() == 20
    assert (tmp_path / "bad").read_text() == "junk\n"


@needs_spark_4
def test_the_data_source_can_be_registered_too(spark, write):
    session = spark.newSession()
    sm.register(session)
    assert load(session, write([line()]), fields="status").collect() == [(200,)]


def test_spark_3_has_no_data_source(spark, monkeypatch):
    monkeypatch.delattr(SparkSession, "dataSource", raising=False)
    with pytest.raises(sm.UsageError, match="need Spark 4"):
        sm.register(spark)


@needs_spark_4
def test_finding_the_data_source_loads_nothing_heavy():
    program = (
        "import sys, pyspark.sql.datasource; before = set(sys.modules);"
        "import pyspark_sketchmill; print(*sorted(set(sys.modules) - before))"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout.split() == [
        "pyspark_sketchmill",
        "sketchmill",
        "sketchmill.garbage",
        "sketchmill.reading",
        "sketchmill.reading.data_source",
    ]


def test_executors_need_no_package_of_the_driver():
    program = "import sys, sketchmill.reading.dataframe; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    loaded = set(done.stdout.split())
    assert "sketchmill.reading.plan" in loaded
    assert not loaded & {"typer", "rich", "jobs", "jinja2", "deltalake"}
