"""The Python API is documented, quiet, and leaves its caller's process and session as they were."""

import inspect
import json
import logging
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import sketchmill as sm
from tests.logs import SAMPLE_LOG, line


@pytest.mark.parametrize("name", sm.__all__)
def test_every_public_name_has_a_docstring_and_types(name):
    value = getattr(sm, name)
    members = [each for key, each in vars(value).items() if key[0] != "_"]
    members = [each for each in members if inspect.isfunction(each) or isinstance(each, property)]
    for each in [value, *(members if inspect.isclass(value) else [])]:
        assert (each.__doc__ or "").split("\n\n")[0].strip().endswith("."), each
        if inspect.isfunction(each):
            parameters = inspect.signature(each).parameters.values()
            assert [p.name for p in parameters if p.annotation is p.empty] in ([], ["self"])


def test_the_lazy_names_are_the_public_ones():
    assert sorted(name for names in sm._NAMES_BY_MODULE.values() for name in names) == sorted(
        sm.__all__
    )
    assert set(sm.__all__) <= set(dir(sm))
    assert not hasattr(sm, "sumarize")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"windw": "1d"}, "no parameter `windw`"),
        ({"max_group": 3}, 'did you mean "max_groups"'),
        ({"window": "1x"}, '`window` is "1x"'),
        ({"by": "client", "max_groups": 3}, "raise `max_groups`"),
        ({"by": [1]}, "`by` is 1; give a string"),
        ({"by": ""}, "`by` is empty"),
        ({"from_": "last week"}, '`from_` is "last week"'),
        ({"where": "status"}, "`where`"),
        ({"k": 2.5}, "`k` is 2.5; give a whole number"),
        ({"k": True}, "`k` is True"),
        ({"seed": -1}, "`seed` is -1"),
        ({"error": 5}, "`error` is 5; give a share"),
        ({"max_rejected": 2}, "`max_rejected` is 2"),
        ({"year": 99}, "`year` is 99"),
        ({"timezone": 1}, "`timezone` is 1"),
        ({"split_size": 0}, '`split_size` is "0"'),
        ({"engine": "sprak"}, 'did you mean "spark"'),
        ({"engine": "inline", "master": "local"}, "`master` asks for Spark"),
        ({"spark": "local"}, "`spark` must be a SparkSession"),
        ({"conf": ["a=b"]}, "`conf` must map"),
        ({"output": "out.xlsx"}, "`output` out.xlsx"),
        ({"output": 3}, "`output` is 3"),
        ({"measures": "client"}, "`measures` holds 'client'"),
        ({"measures": [sm.Top]}, "`measures` holds <class"),
        ({"measures": sm.Top("path", method="kll")}, 'top has no method "kll"'),
        ({"method": "majority"}, 'no method "majority"'),
    ],
)
def test_an_error_names_the_parameter(keywords, message):
    with pytest.raises(sm.UsageError) as caught:
        sm.summarize(SAMPLE_LOG, **keywords)
    assert message in str(caught.value)
    assert "--" not in str(caught.value)


def test_a_measure_checks_its_settings_when_it_is_made():
    with pytest.raises(sm.UsageError, match="`quantiles`"):
        sm.Percentiles("latency", quantiles=[50, 99])
    with pytest.raises(sm.UsageError, match="`field` is 5"):
        sm.Sample(5)
    assert sm.Frequency("status", [404, "404", 500]).items == ("404", "500")


def test_a_measure_keeps_its_own_settings_and_takes_the_shared_ones():
    measures = [
        sm.Top("path", k=1),
        sm.Top("client"),
        sm.Distinct("path"),
        sm.Distinct("client", method="fm"),
    ]
    rows = sm.summarize(SAMPLE_LOG, measures, k=2, method="theta").rows
    assert [(row["field"], row["method"]) for row in rows[1:]] == [
        ("path", "misra-gries"),
        *[("client", "misra-gries")] * 2,
        ("path", "theta"),
        ("client", "fm"),
    ]


def test_bad_input_is_in_the_result_and_nothing_is_printed(write, capfd, caplog):
    with caplog.at_level(logging.INFO, "sketchmill"):
        result = sm.top(write([line(), line(), "junk"]), field="path")
    assert (result.input["parsed"], result.input["rejected"], result.complete) == (2, 1, False)
    assert "`max_rejected`" in result.warnings[-1]
    assert capfd.readouterr() == ("", "")
    assert caplog.messages[0].startswith("Engine: inline")


@pytest.mark.usefixtures("stopped_clock")
def test_a_report_that_is_written_later_equals_one_that_is_asked_for_at_once(write, tmp_path):
    log = write(SAMPLE_LOG.read_bytes())
    sm.summarize(log, by="status", output=tmp_path / "first.html")
    result = sm.summarize(log, by="status")
    with log.open("a") as file:
        file.write(line() + "\n")
    result.write(tmp_path / "second.html")
    assert (tmp_path / "first.html").read_text() == (tmp_path / "second.html").read_text()


def test_the_session_and_the_process_are_left_as_they_were(spark, tmp_path):
    def state():
        settings = dict(spark.sql("set").collect())
        cached = set(spark.sparkContext._jsc.getPersistentRDDs())
        return settings, cached, dict(os.environ), signal.getsignal(signal.SIGINT)

    own = {
        "spark.sql.execution.arrow.maxRecordsPerBatch": "777",
        "spark.sql.files.maxPartitionBytes": "1000000",
    }
    try:
        for key, value in own.items():
            spark.conf.set(key, value)
        before = state()
        sm.summarize(SAMPLE_LOG, sm.Top("path"), by="time", spark=spark, reader="spark")
        sm.wordcount(SAMPLE_LOG, spark=spark, output=tmp_path / "words.csv")
        with pytest.raises(sm.UsageError):
            sm.summarize(SAMPLE_LOG, sm.Top("path"), by="time", max_groups=1000, spark=spark)
        assert state() == before
    finally:
        for key in own:
            spark.conf.unset(key)


PROGRAM = """
import json, os, sys
import jobs
import sketchmill as sm

names = "JAVA_HOME", "PYSPARK_PYTHON", "SPARK_LOCAL_IP"
before = list(map(os.environ.get, names))
log = sys.argv[1]
result = sm.summarize(log, [sm.Distinct("client")], by="time", master="local[1]")
assert (jobs.OWNER, list(map(os.environ.get, names))) == ("the user", before)
inline = sm.distinct(log, field="client", by="time")
print(json.dumps([result.input["parsed"], result.rows == inline.rows]))
"""


@pytest.mark.spark
def test_the_api_works_beside_another_jobs_package_and_without_typer_and_rich(write, tmp_path):
    """The folder of the program comes first on the path of the driver and of the workers."""
    write('OWNER = "the user"', "jobs/__init__.py")
    for package in ("typer", "rich"):
        write(f"raise RuntimeError('{package} was imported')", f"{package}/__init__.py")
    root = Path(sm.__file__).parents[1]
    done = subprocess.run(
        [sys.executable, write(PROGRAM, "program.py"), SAMPLE_LOG],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": f"{tmp_path}:{root}"},
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout) == [6480, True]
