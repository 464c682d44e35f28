"""The Spark engine fits itself to a caller's session, and leaves that as it was."""

import sys
import warnings
from contextlib import ExitStack
from pathlib import PurePath
from weakref import WeakSet

import pytest

import sketchmill as sm
from sketches import HyperLogLog
from sketches import spark as sketched
from sketchmill.engines.base import KeyedBlock
from sketchmill.engines.spark import adapters, preflight, session, shipping
from sketchmill.engines.spark import engine as spark_engine
from sketchmill.engines.spark.adapters import adapter_for, partition_count
from sketchmill.engines.spark.session import sql_settings
from tests.logs import SAMPLE_LOG
from tests.sketchmill.engines.serverless import act_as_serverless

MIB = 1 << 20


@pytest.mark.parametrize(
    ("tasks", "size", "local", "cluster"),
    [
        (200, 200 * 100 * MIB, 28, 200),
        (200, 200 * 32 * MIB, 28, 200),
        (200, 0, 28, 200),
        (200, MIB, 28, 28),
        (30_000, 10**14, 30_000, 30_000),
        (3, MIB, 3, 3),
        (0, 0, 1, 1),
    ],
)
def test_the_input_sizes_the_partitions_of_a_cluster(tasks, size, local, cluster):
    assert [partition_count(tasks, size, 4, each) for each in (False, True)] == [local, cluster]


@pytest.mark.parametrize("path", ["-", "/dev/stdin"])
def test_standard_input_is_refused_under_spark_submit(monkeypatch, path):
    monkeypatch.setattr("sketchmill.input.datasets.opening.is_submitted", lambda: True)
    with pytest.raises(sm.UsageError, match="does not pass standard input"):
        sm.summarize([SAMPLE_LOG, path], engine="inline")


@pytest.mark.parametrize("earlier", [None, "777"])
def test_overlapping_jobs_restore_a_setting(spark, earlier):
    key = "spark.sql.execution.arrow.maxRecordsPerBatch"
    with ExitStack() as cleanup, ExitStack() as first:
        if earlier:
            spark.conf.set(key, earlier)
            cleanup.callback(spark.conf.unset, key)
        first.enter_context(sql_settings(spark, {key: 16}))
        with sql_settings(spark, {key: 16}):
            first.close()
            assert spark.conf.get(key) == "16"
        assert spark.conf.get(key, None) == earlier


def test_the_warning_about_pandas_is_hidden_only_during_our_calls(spark):
    with warnings.catch_warnings():
        warnings.simplefilter("error", FutureWarning)
        before = list(warnings.filters)
        frame = sm.read(SAMPLE_LOG, spark=spark, fields="client")
        sm.summarize(frame, sm.Distinct("client"))
        sketched.distinct(sketched.aggregate(frame, "client", HyperLogLog()))
        assert warnings.filters == before


@pytest.fixture
def shipped(spark, monkeypatch):
    """Make the shared session count as a caller's new one, and list what is shipped to it."""
    archives = []
    monkeypatch.setattr(session, "_started", WeakSet())
    monkeypatch.setattr(preflight, "_prepared", set())
    monkeypatch.setattr(spark.sparkContext, "addPyFile", archives.append)
    return archives


def test_workers_that_have_the_code_are_sent_none(spark, shipped):
    preflight.prepare_executors(adapter_for(spark))
    assert shipped == []


def test_workers_that_keep_another_version_are_refused(spark, shipped, monkeypatch):
    def digest():
        from pyspark import TaskContext

        return "new" if TaskContext.get() is None else "old"

    monkeypatch.setattr(preflight, "code_digester", lambda: digest)
    with pytest.raises(sm.JobError, match="another version"):
        preflight.prepare_executors(adapter_for(spark))
    assert [PurePath(archive).name for archive in shipped] == ["sketchmill-new.zip"]


def test_code_has_the_same_digest_in_a_zip(tmp_path, monkeypatch):
    expected = shipping.code_digester()()
    shipping.write_archive(archive := tmp_path / "code.zip")
    for package in ("sketches", "sketchmill"):
        monkeypatch.delitem(sys.modules, package)
    monkeypatch.syspath_prepend(archive)
    assert shipping.code_digester()() == expected is not None


def test_groups_are_right_on_a_session_that_cannot_cache(spark, write, monkeypatch):
    act_as_serverless(spark, monkeypatch)
    rows = [f"{number % (700 if number > 3000 else 5):03},{number:04}" for number in range(6000)]
    options = {"by": "group", "split_size": 15_000}
    path, measure = write(["group,value", *rows], "t.csv"), sm.Percentiles("value", method="kll")
    expected, found = (sm.summarize(path, measure, spark=each, **options) for each in (None, spark))
    assert (found.rows, found.input) == (expected.rows, expected.input)


def test_what_a_serverless_session_cannot_do_is_refused(spark, monkeypatch):
    def send(number, _):
        yield KeyedBlock(0, b"")

    act_as_serverless(spark, monkeypatch)
    with pytest.raises(sm.UsageError, match=r"refuses to set spark\.sql\.files\.openCostInBytes"):
        sm.summarize(SAMPLE_LOG, spark=spark, reader="spark")
    monkeypatch.setattr(spark_engine, "_MAX_UNCUT_STAGES", 1)
    monkeypatch.setattr(adapters.Adapter, "max_planned_stages", 1)
    with ExitStack() as cleanup:
        engine = spark_engine.SparkEngine(spark, cleanup)
        second = engine.exchange(send, engine.exchange(send, engine.tasks([0])).by_key(range(1)))
        with pytest.raises(sm.JobError, match=r"not supported on serverless.*on a classic session"):
            second.results()
