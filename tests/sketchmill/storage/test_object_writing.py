"""An output in a bucket appears whole or not at all, whatever its size."""

import random
from contextlib import ExitStack

import moto.s3.models
import pyarrow as pa
import pyarrow.parquet
import pytest
from s3transfer.utils import ChunksizeAdjuster

import sketchmill as sm
from sketchmill.storage import s3 as s3_module
from sketchmill.storage.staged_output import StagedOutput, atomic_write
from tests.faulty_s3 import Fault
from tests.object_logs import lines

LIMIT = 5000
DATA = random.Random(1).randbytes(3 * LIMIT + 7)


@pytest.fixture(autouse=True)
def small_limits(s3, monkeypatch):
    """Let LIMIT stand for the 5 GiB beyond which S3 refuses to copy an object in one request."""
    monkeypatch.setattr(moto.s3.models, "S3_UPLOAD_PART_MIN_SIZE", 1)
    monkeypatch.setattr(ChunksizeAdjuster, "adjust_chunksize", lambda self, part, size: part)
    monkeypatch.setattr(s3_module, "UPLOADED_PART_BYTES", LIMIT)
    monkeypatch.setattr(s3_module, "COPIED_PART_BYTES", LIMIT)

    def refuse_large_copies(request):
        source = request.headers.get("X_AMZ_COPY_SOURCE")
        if source and "X_AMZ_COPY_SOURCE_RANGE" not in request.headers:
            return len(s3.objects()[source.lstrip("/").partition("/")[2]]) > LIMIT and Fault(403)

    s3.fault = refuse_large_copies


def publish(s3, parts, as_folder):
    with ExitStack() as cleanup:
        staged = StagedOutput.create(f"{s3.uri}/out", cleanup)
        for number, data in enumerate(parts):
            with staged.open_part(number) as file:
                file.write(data)
        (staged.publish_folder if as_folder else staged.publish_file)(len(parts), overwrite=True)


@pytest.mark.parametrize("size", [0, 1, LIMIT, 2 * LIMIT, len(DATA)])
def test_a_file_is_written_without_a_copy(s3, size):
    with atomic_write(f"{s3.uri}/out") as file:
        file.write(DATA[:size][:100])
        file.write(DATA[100:size])
        file.close()
    assert s3.objects() == {"out": DATA[:size]}
    assert len(s3.requests) == (1 if size < LIMIT else 2 + -(-size // LIMIT))
    assert not any("CHECKSUM" in name for request in s3.requests for name in request.headers)
    assert not any("X_AMZ_COPY_SOURCE" in request.headers for request in s3.requests)


@pytest.mark.parametrize("size", [1, len(DATA)])
def test_a_failed_write_leaves_the_earlier_object(s3, size):
    def write_and_fail():
        with atomic_write(f"{s3.uri}/out") as file:
            file.write(DATA[:size])
            raise KeyboardInterrupt

    s3.put("out", b"earlier")
    with pytest.raises(KeyboardInterrupt):
        write_and_fail()
    s3.fault = lambda request: request.method == "PUT" and Fault()
    with pytest.raises(sm.JobError, match="cannot write"), atomic_write(f"{s3.uri}/out") as file:
        file.write(DATA[:size])
    assert s3.objects() == {"out": b"earlier"}
    assert not s3.backend.get_bucket(s3.name).multiparts


def test_large_outputs_replace_one_another(s3):
    publish(s3, [DATA, b"b"], as_folder=True)
    assert s3.objects() == {"out/part-00000": DATA, "out/part-00001": b"b", "out/_SUCCESS": b""}
    publish(s3, [b"a", DATA], as_folder=False)
    assert s3.objects() == {"out": b"a" + DATA}
    publish(s3, [DATA], as_folder=False)
    assert s3.objects() == {"out": DATA}


@pytest.mark.parametrize("refused", ["/parts/part-00002", "/out/part-00001"])
def test_a_folder_that_cannot_be_published_leaves_the_earlier_one(s3, refused):
    publish(s3, [b"old", b"older"], as_folder=True)
    earlier = s3.objects()
    s3.fault = lambda each: each.headers.get("X_AMZ_COPY_SOURCE", "").endswith(refused) and Fault()
    with pytest.raises(sm.JobError, match="cannot write"):
        publish(s3, [b"a", b"b", b"c"], as_folder=True)
    assert s3.objects() == earlier


def test_a_result_as_parquet(s3, write):
    result = sm.summarize(write(lines(0, 7)), [sm.Stats("bytes")], engine="inline")
    result.write(f"{s3.uri}/result.parquet")
    written = pyarrow.parquet.read_table(pa.BufferReader(s3.objects()["result.parquet"]))
    assert written["estimate"].to_pylist() == [row["estimate"] for row in result.rows]
