"""A summary reads each task once on Spark, whichever way its groups are merged."""

import uuid
from unittest.mock import Mock

import pytest

import sketchmill as sm
from sketchmill.engines.spark import engine as spark_engine
from sketchmill.input.datasets import files

ROWS = 12_000
GROUPS = {
    "few": lambda number: number % 5,
    "many": lambda number: number % 700,
    "many in the last tasks": lambda number: number % (700 if number > ROWS // 2 else 5),
    "many in the first tasks": lambda number: number % (700 if number < ROWS // 2 else 5),
}


@pytest.fixture
def scans(monkeypatch, tmp_path):
    """Each reading of a task leaves a file, since it happens in another process."""
    (folder := tmp_path / "scans").mkdir()

    def read(reader, task):
        (folder / f"{task.number}-{uuid.uuid4().hex}").touch()
        return reader.read(task)

    monkeypatch.setattr(files, "Reader", Mock(read=read))
    return lambda: sorted(int(path.name.split("-")[0]) for path in folder.iterdir())


@pytest.mark.parametrize(
    ("groups", "split_size", "shuffles"),
    [
        ("few", 40_000, 0),
        ("many", 40_000, 1),
        ("many in the last tasks", 40_000, 1),
        ("many in the first tasks", 40_000, 1),
        ("few", 2500, 2),
    ],
)
def test_each_task_is_read_once(spark, write, scans, monkeypatch, groups, split_size, shuffles):
    path = write(["group,value", *(f"{GROUPS[groups](n):03},{n:05}" for n in range(ROWS))], "t.csv")
    measures = [sm.Percentiles("value", method="kll", error=0.05), sm.Sample(n=1)]
    monkeypatch.setattr(spark_engine, "shuffle", shuffle := Mock(wraps=spark_engine.shuffle))
    on_spark = sm.summarize(path, measures, by="group", split_size=split_size, spark=spark)
    assert scans() == list(range(-(-path.stat().st_size // split_size)))
    assert shuffle.call_count == shuffles
    assert on_spark.rows == sm.summarize(path, measures, by="group", split_size=split_size).rows
