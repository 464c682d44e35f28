"""Reading objects: few requests, one version, and no failed request taken for damage."""

import gzip
import io
import itertools
import random
import threading
from contextlib import ExitStack

import numpy as np
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet
import pytest

import sketchmill as sm
from sketchmill.storage import opening
from sketchmill.storage import s3 as s3_module
from sketchmill.storage.listing import list_files
from tests.faulty_s3 import Fault
from tests.logs import line
from tests.object_logs import archive, count, ingest, lines, stored


@pytest.fixture
def small_blocks(monkeypatch):
    """Make a small object take several requests."""
    sizes = {"BLOCK_BYTES": 1 << 16, "_HEAD_BYTES": 1 << 14, "_PROBE_BYTES": 1 << 10}
    sizes |= {"_SEQUENTIAL_BYTES": 1 << 13, "_MIN_AHEAD_BYTES": 1 << 15}
    for name, size in (sizes | {"_MAX_AHEAD_BYTES": 1 << 18}).items():
        monkeypatch.setattr(opening, name, size)


def failing(fault, first, last=10**9, extension=""):
    """Fail the reads of objects whose numbers are in [first, last)."""
    numbers = itertools.count()

    def decide(request):
        is_read = request.method == "GET" and "RANGE" in request.headers
        is_read = is_read and request.path.endswith(extension)
        return fault if is_read and first <= next(numbers) < last else None

    return decide


def test_any_reads_and_seeks_give_the_bytes(s3, small_blocks):
    draw = random.Random(1)
    s3.put("a", data := draw.randbytes(600_000))
    with ExitStack() as cleanup:
        remote = opening.open_input(list_files([f"{s3.uri}/a"], cleanup)[0])
        expected = io.BytesIO(data)
        for _ in range(120):
            if draw.random() < 0.3:
                move = draw.choice([(draw.randrange(610_000), 0), (100, 1), (-50, 2)])
                assert remote.seek(*move) == expected.seek(*move)
            size = draw.choice([0, 1, 16, 5000, 70_000, 300_000, -1])
            assert remote.read(size) == expected.read(size)
            assert remote.tell() == expected.tell()


@pytest.mark.parametrize("fault", [Fault(503), Fault(500), Fault(429), Fault(cuts_body=True)])
def test_passing_errors_lose_nothing(s3, small_blocks, tmp_path, fault):
    s3.put("logs/a.log.gz", archive(5000))
    for first in range(3):
        s3.fault = failing(fault, first, first + 3)
        result = ingest(store := tmp_path / str(first), f"{s3.uri}/logs")
        assert (stored(store), result.warnings) == (5000, [])


@pytest.mark.parametrize("fault", [Fault(503), Fault(cuts_body=True)])
def test_a_read_is_tried_six_times(s3, fault):
    s3.put("a.log", lines(0, 10))
    s3.fault = failing(fault, 0, 5)
    assert count(f"{s3.uri}/a.log") == 10
    s3.fault = failing(fault, 0)
    with ExitStack() as cleanup:
        [file] = list_files([f"{s3.uri}/a.log"], cleanup)
        s3.requests.clear()
        with pytest.raises(sm.JobError, match="even after retries"):
            opening.open_input(file).read()
    assert len(s3.requests) == 6


def test_many_downloads_outlast_being_throttled_together(s3):
    for number in range(40):
        s3.put(f"logs/{number}.log", lines(number, number + 1))
    s3.fault = lambda each: each.path.endswith(".log") and len(s3.reads(each.path)) < 6 and Fault()
    assert count(f"{s3.uri}/logs") == 40


def table_bytes(write):
    numbers = np.random.default_rng(1).integers(0, 2**40, 30_000)
    write(pa.table({"bytes": numbers}), data := io.BytesIO())
    return data.getvalue()


KINDS = {
    "a.log": lambda: lines(0, 5000),
    "a.log.gz": lambda: archive(5000),
    "a.parquet": lambda: table_bytes(pyarrow.parquet.write_table),
    "a.orc": lambda: table_bytes(pyarrow.orc.write_table),
}


@pytest.mark.parametrize("name", KINDS)
def test_a_lasting_error_fails_the_run_and_is_not_damage(s3, small_blocks, monkeypatch, name):
    monkeypatch.setattr(s3_module, "ATTEMPTS", 2)
    s3.put(f"logs/{name}", KINDS[name]())
    assert count(f"{s3.uri}/logs") in (5000, 30_000)
    for first in range(len(s3.reads(name))):
        s3.fault = failing(Fault(), first)
        with pytest.raises(sm.JobError, match=f"cannot read .*{name}, even after retries.*503"):
            count(f"{s3.uri}/logs")


def test_a_failed_run_commits_nothing(s3, small_blocks, tmp_path):
    s3.put("logs/a.log.gz", archive(5000))
    s3.fault = failing(Fault(403), 2)
    with pytest.raises(sm.JobError, match="AccessDenied; check the credentials"):
        ingest(tmp_path / "store", f"{s3.uri}/logs")
    assert not (tmp_path / "store").exists()
    s3.fault = lambda request: None
    ingest(tmp_path / "store", f"{s3.uri}/logs")
    assert stored(tmp_path / "store") == 5000


def test_a_matrix_that_cannot_be_fetched_is_not_called_damaged(s3):
    np.save(data := io.BytesIO(), np.eye(3))
    s3.put("a.npy", data.getvalue())
    s3.fault = failing(Fault(403), 0)
    with pytest.raises(sm.JobError, match="check the credentials"):
        sm.matmul(f"{s3.uri}/a.npy", f"{s3.uri}/a.npy", engine="inline")


def test_an_archived_object_has_its_own_message(s3, sketchmill):
    s3.put("logs/a.log", lines(0, 5))
    s3.put("logs/b.log", lines(5, 10), storage="GLACIER")
    done = sketchmill("summarize", f"{s3.uri}/logs", exit_code=1)
    assert "b.log is archived" in done.stderr
    assert "restore it" in done.stderr


@pytest.mark.parametrize("replacement", [b"/b", None])
def test_an_object_that_changes_during_a_run(s3, small_blocks, replacement):
    s3.put("a.log", data := f"{line(path='/a')}\n".encode() * 4000)

    def replace(request):
        if not request.headers.get("RANGE", "bytes=0-").startswith("bytes=0-"):
            s3.backend.delete_object(s3.name, "a.log")
            if replacement:  # The size is the same, and most likely the second too.
                s3.put("a.log", data.replace(b"/a", replacement))

    s3.fault = replace
    with pytest.raises(sm.JobError, match="was replaced or deleted while it was read; run again"):
        count(f"{s3.uri}/a.log")


def test_small_objects_are_read_once_and_several_at_a_time(s3, tmp_path):
    for number in range(100):
        s3.put(f"logs/{number}.log.gz", gzip.compress(lines(10 * number, 10 * number + 10)))
    together = threading.Barrier(4, timeout=30)

    def wait_for_others(request):
        if request.path.endswith(("/50.log.gz", "/51.log.gz", "/52.log.gz", "/53.log.gz")):
            together.wait()

    s3.fault = wait_for_others
    ingest(tmp_path / "store", f"{s3.uri}/logs")
    assert (stored(tmp_path / "store"), len(s3.reads(".gz"))) == (1000, 100)
    ingest(tmp_path / "store", f"{s3.uri}/logs")
    assert len(s3.reads(".gz")) == 100


def test_a_large_archive_takes_few_requests_even_with_a_bad_checksum(s3):
    data = archive(10_000) * 30
    assert len(data) > opening.BLOCK_BYTES + (1 << 20)
    s3.put("good/a.log.gz", data)
    s3.put("bad/b.log.gz", data[:-8] + bytes(8))
    assert count(f"{s3.uri}/good") == 300_000
    result = sm.summarize(f"{s3.uri}/bad", [sm.Stats("bytes")], engine="inline")
    assert result.input["parsed"] >= 299_990
    assert any("corrupt" in warning for warning in result.warnings)
    assert (len(s3.reads("a.log.gz")), len(s3.reads("b.log.gz"))) == (3, 3)


def test_the_last_line_of_an_object_does_not_wait(s3, tmp_path):
    s3.put("logs/a.log", lines(0, 10).rstrip())
    s3.put("logs/b.log", lines(10, 11).rstrip())
    result = ingest(tmp_path / "store", f"{s3.uri}/logs")
    assert (stored(tmp_path / "store"), result.warnings) == (11, [])
    s3.put("logs/a.log", lines(0, 10) + lines(20, 25))
    result = ingest(tmp_path / "store", f"{s3.uri}/logs")
    assert (stored(tmp_path / "store"), result.input["rejected"]) == (16, 0)
