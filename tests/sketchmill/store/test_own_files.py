"""A store deletes only the files that it wrote, and says what its file system lacks."""

import os
import time
from pathlib import Path

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

import sketchmill as sm
from tests.sketchmill.store.folders import lines

HEX = "0123456789abcdef" * 2
OTHERS = [
    "notes.txt",
    "reports/march.html",
    "export.parquet",
    "kind=window/README",
    "kind=window/1772323200_1_mine.parquet",
    f"kind=window/1772323200_1_{HEX}.parquet.bak",
    f"kind=mine/1772323200_1_{HEX}.parquet",
    f"backup/kind=window/1772323200_1_{HEX}.parquet",
]
ORPHANS = [
    f"kind=window/1772323200_2_{HEX}.parquet",
    f"kind=staging/all_3_{HEX}.parquet",
    f"kind=staging/all_3_{HEX[:16]}",
]


def fill(folder, store):
    for end in (50, 100):
        folder.put("a.log", lines(0, end, step=3600))
        store.ingest("logs", sm.Top("path"), window="1h")


def put(name):
    (path := Path("store", name)).parent.mkdir(parents=True, exist_ok=True)
    path.write_text("text")


def names():
    paths = (path for path in Path("store").rglob("*") if path.is_file())
    return {str(path.relative_to("store")) for path in paths if "_delta_log" not in path.parts}


def live():
    return {uri.split("/store/")[-1] for uri in DeltaTable("store").file_uris()}


def test_upkeep_deletes_its_own_files_and_no_others(folder):
    fill(folder, store := sm.Store("store"))
    for name in OTHERS + ORPHANS:
        put(name)
    assert store.compact().rows[0]["files_deleted"] == 0
    for name in (before := names()):
        os.utime(Path("store", name), (time.time() - 2 * 86400,) * 2)
    store.compact()
    assert before - names() == set(ORPHANS)

    os.truncate(Path("store", min(name for name in live() if "month" in name)), 10)
    assert store.verify(repair=True).complete
    store.ingest("logs", recount_from="2026-03-02", recount_to="2026-03-03")
    store.compact(keep="2d", grace_hours=0)
    assert names() == live() | set(OTHERS)
    assert (folder.stored(), store.verify().rows) == (52, [])


def test_the_files_of_a_run_that_is_under_way_outlast_any_grace(folder):
    fill(folder, store := sm.Store("store"))
    put(pending := f"kind=window/1772323200_4_{HEX}.parquet")
    store.compact(grace_hours=0)
    assert (DeltaTable("store").version(), names() - live()) == (3, {pending})


def test_compacting_in_a_bucket_keeps_other_objects(folder, s3):
    fill(folder, store := sm.Store(f"{s3.uri}/store"))
    for name in OTHERS + ORPHANS:
        s3.put(f"store/{name}", b"text")
    [row] = store.compact(grace_hours=0).rows
    left = {key.removeprefix("store/") for key in s3.objects() if "_delta_log" not in key}
    left = {name for name in left if name and not name.endswith("/")}
    assert (left >= set(OTHERS), len(left)) == (True, len(OTHERS) + row["files_after"])
    assert store.verify().rows == []


@pytest.mark.parametrize("is_table", [False, True])
def test_a_folder_that_is_no_store_is_left_alone(folder, is_table):
    folder.put("a.log", lines(0, 5))
    put("notes.txt")
    for _ in range(2 * is_table):
        write_deltalake("store", pa.table({"kind": ["a"]}), mode="overwrite", partition_by=None)
    store, before = sm.Store("store"), sorted(Path("store").rglob("*"))
    for call in (
        lambda: store.ingest("logs"),
        lambda: store.compact(grace_hours=0),
        lambda: store.verify(repair=True),
    ):
        with pytest.raises(sm.UsageError, match="name a new folder"):
            call()
    assert sorted(Path("store").rglob("*")) == before


def test_logs_within_the_store_are_refused_rather_than_left_out(folder):
    fill(folder, store := sm.Store("store"))
    put("logs/a.log")
    with pytest.raises(sm.UsageError, match="lies within the store"):
        store.ingest("store/logs")


@pytest.mark.parametrize("step", ["create", "create_write_transaction"])
def test_a_file_system_without_hard_links_is_named(folder, monkeypatch, step):
    def refuse(*_, **__):
        # deltalake 1.7 gives this error when the system call linkat fails with ENOSYS.
        raise OSError(
            "Generic LocalFileSystem error\n ↳ Unable to rename file\n"
            " ↳ Function not implemented (os error 38)\n"
        )

    folder.put("a.log", lines(0, 5))
    monkeypatch.setattr(DeltaTable, step, refuse)
    with pytest.raises(sm.JobError, match=r"has no hard links.*s3://BUCKET"):
        sm.Store("store").ingest("logs")
    assert names() == set()
