"""Every job runs through a Spark Connect server on the cluster, whose workers lack sketchmill."""

import shutil
import subprocess
from contextlib import ExitStack
from functools import reduce
from types import SimpleNamespace

import pandas
import psutil
import pyspark
import pytest
from pyspark.errors import PySparkException

import sketchmill as sm
from sketchmill.engines.spark import adapters, session
from sketchmill.engines.spark.engine import SparkEngine
from tests.jobs.cluster.conftest import SPARK_HOME, free_port, stop, wait_for
from tests.jobs.cluster.test_cluster import JOBS, files_in, words
from tests.logs import ROOT, SAMPLE_LOG, line
from tests.sketchmill.algorithms.similar.test_comparing import check_contraction
from tests.sketchmill.engines.serverless import act_as_serverless

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(pyspark.__version__ < "4", reason="its package has no Connect server"),
]
MEASURES = [sm.Distinct("client"), sm.Percentiles("bytes", method="kll")]


@pytest.fixture(scope="module")
def address(cluster):
    port = free_port()
    settings = [
        "spark.connect.grpc.binding.address=127.0.0.1",
        f"spark.connect.grpc.binding.port={port}",
        "spark.driver.host=127.0.0.1",
        "spark.ui.enabled=false",
    ]
    command = [
        SPARK_HOME / "bin/spark-submit", "--master", cluster.master,
        *(word for setting in settings for word in ("--conf", setting)),
        "--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal",
    ]  # fmt: skip
    python = {"PYSPARK_PYTHON": str(cluster.folder / "environment/bin/python")}
    server = psutil.Popen(
        command, env=cluster.environment | python, cwd=cluster.folder, stderr=subprocess.DEVNULL
    )
    try:
        wait_for(
            lambda: any(each.laddr.port == port for each in server.net_connections()), "the server"
        )
        yield f"sc://127.0.0.1:{port}"
    finally:
        stop(server)


@pytest.fixture(scope="module")
def remote(address):
    from pyspark.sql.connect.session import SparkSession

    # The builder would switch this whole process to Connect, and so break the shared session.
    remote = SparkSession(address)
    yield remote
    remote.stop()


@pytest.fixture(params=["open", "serverless"])
def connect(request, remote, monkeypatch):
    before = remote.conf.getAll
    if request.param == "serverless":
        act_as_serverless(remote, monkeypatch)
    yield remote
    assert remote.conf.getAll == before


@pytest.mark.parametrize("job", JOBS)
def test_a_job_gives_the_results_of_the_inline_engine(
    remote, sketchmill, monkeypatch, tmp_path, job
):
    def run(*engine):
        shutil.rmtree(tmp_path / job, ignore_errors=True)
        command = words(job, tmp_path / job)
        if "inline" in engine and "--reader" in command:
            command = command[:-2]
        done = sketchmill(*command, *engine)
        return done.rows(), done.input.get("records"), files_in(tmp_path / job), done.stderr

    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    *expected, _ = run("--engine", "inline")
    monkeypatch.setattr(type(remote), "_default_session", remote)
    monkeypatch.setattr("pyspark.sql.SparkSession._instantiatedSession", None)
    assert not session.is_configured()
    *found, messages = run("--engine", "spark")
    assert (found, "Spark on a Connect server" in messages) == (expected, True)
    assert not remote.is_stopped


@pytest.mark.parametrize("by", ["status", "client"])
def test_summarize_takes_files_and_dataframes(connect, by):
    options = {"by": by, "split_size": "200k"}
    expected = sm.summarize(SAMPLE_LOG, MEASURES, **options)
    assert sm.summarize(SAMPLE_LOG, MEASURES, spark=connect, **options).rows == expected.rows
    frame = sm.read(SAMPLE_LOG, spark=connect, split_size="200k", fields=["client", "status"])
    exact = pandas.DataFrame(frame.collect(), columns=frame.columns).groupby(by).size()
    counted = sm.summarize(frame, sm.Stats("status"), by=by).rows
    assert {row["group"][by]: row["estimate"] for row in counted if row["measure"] == "count"} == {
        str(key): count for key, count in exact.items()
    }


def test_a_store_ingests(connect, tmp_path):
    stores = sm.Store(tmp_path / "remote"), sm.Store(tmp_path / "inline")
    for store, engine in zip(stores, [{"spark": connect}, {"engine": "inline"}], strict=True):
        store.ingest(SAMPLE_LOG, MEASURES, window="1h", split_size="200k", **engine)
        store.ingest(SAMPLE_LOG, **engine)
    assert stores[0].query().rows == stores[1].query().rows


@pytest.mark.filterwarnings("error::FutureWarning")
def test_read_tells_of_rejected_lines(connect, write):
    path = write([*[line()] * 49, "junk"] * 8)
    with pytest.warns(sm.InputWarning, match="392 parsed, 8 rejected") as caught:
        frame = sm.read(path, spark=connect, split_size=8000)
    assert ([each.filename for each in caught], frame.count()) == ([__file__], 392)
    with pytest.raises(sm.JobError, match="rejected"):
        sm.read(path, spark=connect, max_rejected=0.01)


def test_large_inputs_of_tasks_travel_apart_from_the_plan(remote, monkeypatch):
    monkeypatch.setattr(adapters, "_MAX_BYTES_IN_PLAN", 100)
    inputs = [bytes([number]) * 1000 for number in range(7)]
    with ExitStack() as cleanup:
        engine = SparkEngine(remote, cleanup)
        assert engine.map(lambda *given: given, engine.tasks(inputs)) == list(enumerate(inputs))


def test_kept_blocks_are_sent_once_and_as_they_were_planned(remote, tmp_path):
    label = [b"planned"]

    def send(number, _):
        with open(tmp_path / "runs", "a") as runs:
            runs.write(str(number))
        yield 0, label[0]

    with ExitStack() as cleanup:
        engine = SparkEngine(remote, cleanup)
        exchange = engine.exchange(send, engine.tasks([None] * 2))
        label[0] = b"changed"
        exchange.results()
        blocks = exchange.by_key(range(1))
        found = engine.map(lambda _, own: [bytes(block.data) for block in own], blocks)
    assert (found, sorted((tmp_path / "runs").read_text())) == ([[b"planned"] * 2], ["0", "1"])


def test_a_job_of_many_rounds_cuts_its_plan(remote, monkeypatch):
    assert remote.getActiveSession() is None
    check_contraction(monkeypatch, spark=remote)
    assert remote.getActiveSession() is None


def test_a_plan_is_cut_on_its_own_session_while_another_is_active(remote, monkeypatch):
    other = SimpleNamespace(is_stopped=False)
    monkeypatch.setattr(type(remote)._active_session, "session", other, raising=False)
    cut = adapters.adapter_for(remote).cut_plan(remote.range(3))
    assert (cut.sparkSession, remote.getActiveSession(), cut.count()) == (remote, other, 3)


def test_a_plan_that_is_too_deep_to_cut_runs_uncut(remote):
    frame = remote.createDataFrame([("a", "x y z"), ("b", "x y z"), ("c", "u v")], ["id", "text"])
    for _ in range(20):
        frame = frame.where("id != ''")
    with pytest.raises(PySparkException, match="nested too deeply"):
        adapters.adapter_for(remote).cut_plan(reduce(type(frame).limit, [9] * 40, frame))
    found = sm.similar(frame, field="text", id_field="id", clusters=True)
    assert [(row["id"], row["size"]) for row in found.rows] == [("a", 2), ("b", 2)]


def test_a_missing_table_is_refused(remote):
    with pytest.raises(sm.UsageError, match="Spark cannot read absent"):
        sm.summarize(None, MEASURES, table="absent", spark=remote)
