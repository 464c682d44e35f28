"""These tests cover Delta, Iceberg and Hudi folders, ORC files, and unusual column types."""

import json
import struct
import uuid
import zlib
from datetime import datetime

import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet
import pytest
from deltalake import DeltaTable, write_deltalake

import sketchmill as sm
from sketchmill.input.tables.orc_footer import writer_zone
from tests.logs import line


def top(sketchmill, source, field="path", *more, **keywords):
    return sketchmill("top", source, "--field", field, *more, **keywords)


def rows(*paths, **columns):
    return pa.table({"path": list(paths), **columns})


def commit(table, *actions):
    version = len(list(table.glob("_delta_log/*.json")))
    text = "".join(json.dumps(action) + "\n" for action in actions)
    (table / f"_delta_log/{version:020}.json").write_text(text)


def action_of(table, kind):
    lines = (table / f"_delta_log/{0:020}.json").read_text().splitlines()
    return next(each[kind] for each in map(json.loads, lines) if kind in each)


def test_a_delta_table_gives_its_live_rows(sketchmill, write, tmp_path):
    table = tmp_path / "lake/a table"
    write_deltalake(table, rows("/old", day=["a b/%"]), partition_by="day")
    (old,) = table.rglob("*.parquet")
    write_deltalake(
        table, rows("/new", "/new", "/gone", day=["a b/%", None, "c"]), mode="overwrite"
    )
    DeltaTable(table).delete("path = '/gone'")
    DeltaTable(table).create_checkpoint()
    write([line()], "lake/access.log")
    assert top(sketchmill, table).items("top") == {"/new": 2}
    assert top(sketchmill, table, "day").items("top") == {"a b/%": 1}
    assert top(sketchmill, table.parent).items("top") == {"/new": 2, "/a": 1}
    assert top(sketchmill, table / "*/*.parquet").items("top") == {"/new": 2}
    assert top(sketchmill, old.parent).items("top") == {"/new": 1}
    assert "no longer part" in top(sketchmill, old).stderr
    for lost in old.parent.iterdir():
        lost.unlink()
    assert "the Delta log lists it" in top(sketchmill, table, exit_code=3).stderr
    DeltaTable(table).delete()
    assert top(sketchmill, table).input["records"] == 0


def test_a_delta_table_in_a_bucket(sketchmill, bucket, tmp_path):
    write_deltalake(tmp_path, rows("/old"))
    write_deltalake(tmp_path, rows("/new"), mode="overwrite")
    for path in filter(lambda each: each.is_file(), tmp_path.rglob("*")):
        bucket.put(f"lake/table/{path.relative_to(tmp_path)}", path.read_bytes())
    assert top(sketchmill, f"{bucket.uri}/lake").items("top") == {"/new": 1}


def test_partition_values_come_from_the_log(sketchmill, tmp_path):
    write_deltalake(tmp_path, rows("/a", day=[7]), partition_by="day")
    add = action_of(tmp_path, "add")
    (tmp_path / add["path"]).rename(tmp_path / "moved.parquet")
    remove = {"path": add["path"], "dataChange": True}
    commit(tmp_path, {"remove": remove}, {"add": add | {"path": "moved.parquet"}})
    assert top(sketchmill, tmp_path, "day").items("top") == {"7": 1}


def test_a_deletion_vector_hides_its_rows(sketchmill, tmp_path):
    table, deleted, name = tmp_path / "a table", [0, 3, 8], uuid.UUID(int=0)
    write_deltalake(table, rows(*(f"/{n}" for n in range(20))))
    add = action_of(table, "add")
    pyarrow.parquet.write_table(rows(*(f"/{n}" for n in range(20))), table / add["path"], 6)
    add["size"] = (table / add["path"]).stat().st_size
    # This is the protocol's portable RoaringBitmap, with one container that is an array.
    bitmap = struct.pack("<IQIIIHHI3H", 1681511377, 1, 0, 12346, 1, 0, 2, 16, *deleted)
    stored = b"\1" + len(bitmap).to_bytes(4) + bitmap + zlib.crc32(bitmap).to_bytes(4)
    (table / f"deletion_vector_{name}.bin").write_bytes(stored)
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1}
    vector |= {"sizeInBytes": len(bitmap), "cardinality": 3}
    features = dict.fromkeys(["readerFeatures", "writerFeatures"], ("deletionVectors",))
    commit(table, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    remove = {"path": add["path"], "dataChange": True}
    commit(table, {"remove": remove}, {"add": add | {"deletionVector": vector}})
    done = top(sketchmill, table, "path", "-k", 30, "--split-size", 300)
    assert set(done.items("top")) == {f"/{n}" for n in range(20) if n not in deleted}
    assert done.input["records"] == 17
    sm.sort(table, output=tmp_path / "sorted")
    assert sum(each.read_text().count("\n") for each in tmp_path.glob("sorted/part*")) == 17


def test_column_mapping_and_a_damaged_log_are_refused(sketchmill, tmp_path):
    write_deltalake(tmp_path / "a", rows("/a"), configuration={"delta.columnMapping.mode": "name"})
    assert "column mapping" in top(sketchmill, tmp_path / "a", exit_code=2).stderr
    write_deltalake(tmp_path / "b", rows("/a"))
    (tmp_path / f"b/_delta_log/{0:020}.json").write_text("{")
    assert "log cannot be read" in top(sketchmill, tmp_path / "b", exit_code=2).stderr


def test_a_store_in_a_log_folder_is_not_input(sketchmill, write, tmp_path):
    write([line()])
    for _ in range(2):
        sketchmill("summarize", tmp_path, "--top", "path", "--store", tmp_path / "store")
    done = top(sketchmill, tmp_path)
    assert (done.items("top"), done.input["files"]) == ({"/a": 1}, 1)


@pytest.mark.parametrize(
    ("marker", "kind"),
    [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi")],
)
def test_other_table_formats_are_refused_by_name(sketchmill, write, tmp_path, marker, kind):
    write("{}", f"table/{marker}")
    data = write(b"", "table/data/a.parquet")
    pyarrow.parquet.write_table(rows("/a"), data)
    for source in tmp_path, tmp_path / "table", data.parent:
        assert kind in top(sketchmill, source, exit_code=2).stderr
    with pytest.raises(sm.UsageError, match=kind):
        sm.summarize(tmp_path / "table", reader="spark")
    assert top(sketchmill, data).items("top") == {"/a": 1}


def test_a_partition_folder_may_begin_with_an_underscore(sketchmill, write, tmp_path):
    write([line()], "_day=1/a.log")
    write([line()], "_temporary/a.log")
    assert top(sketchmill, tmp_path).items("top") == {"/a": 1}


@pytest.mark.parametrize("codec", ["uncompressed", "zlib", "snappy", "lz4", "zstd"])
def test_orc_in_each_codec(sketchmill, tmp_path, codec):
    times = pa.array([datetime(2026, 3, 1)] * 30_000, pa.timestamp("ns"))
    table = rows(*["/a"] * 30_000, time=times, **{f"c{n}": times for n in range(9)})
    pyarrow.orc.write_table(table, path := tmp_path / "part", compression=codec)
    assert top(sketchmill, path).items("top") == {"/a": 30_000}
    with open(path, "rb") as file:
        assert writer_zone(file, pyarrow.orc.ORCFile(path)) in ("GMT", "UTC")


@pytest.mark.parametrize("is_spark", [True, False])
def test_orc_times_from_another_zone(tmp_path, monkeypatch, is_spark):
    table = pa.table({"time": pa.array([datetime(2026, 3, 1, 5)], pa.timestamp("ns"))})
    pyarrow.orc.write_table(table, path := tmp_path / "a.orc")
    # Arrow's writer can record neither a zone nor Spark's version.
    monkeypatch.setattr("sketchmill.input.tables.files.writer_zone", lambda *_: "America/New_York")
    monkeypatch.setattr(
        pyarrow.orc.ORCFile, "metadata", {b"org.apache.spark.version": b"4"} if is_spark else {}
    )
    result = sm.summarize(path, [sm.Distinct("time")], window="1h", timezone="Europe/Berlin")
    assert result.rows[0]["window"] == f"2026-03-01T{11 if is_spark else 5:02}:00:00+01:00"
    assert "America/New_York" in result.warnings[0]


def test_float32_and_uuid_values_are_as_they_were_written(sketchmill, tmp_path):
    ids = [uuid.UUID(int=2**128 - 1 - 12345), None, uuid.UUID(int=7)]
    columns = {
        "v": pa.array([0.1, 0.3, None], pa.float32()),
        "n": [1, 2, 3],
        "ok": [True, False, None],
        "id": pa.array([each and each.bytes for each in ids], pa.uuid()),
    }
    pyarrow.parquet.write_table(pa.table(columns), path := tmp_path / "a.parquet")
    assert top(sketchmill, path, "id").items("top") == {str(ids[0]): 1, str(ids[2]): 1}
    for condition, kept in {
        "v=0.1": "0.1",
        "v!=0.30": "0.1",
        "n=2.0": "0.3",
        "ok=True": "0.1",
        "v<=0.1": "0.1",
        "v>0.1": "0.3",
        f"id={ids[0]}": "0.1",
    }.items():
        assert top(sketchmill, path, "v", "--where", condition).items("top") == {kept: 1}


def test_the_reader_of_spark_refuses_a_table_within_a_folder(spark, tmp_path):
    write_deltalake(tmp_path / "lake" / "a table", rows("/a"))
    with pytest.raises(sm.UsageError, match="a table is a Delta"):
        sm.summarize(tmp_path / "lake", reader="spark", spark=spark)
