"""A table that moves its rows into other files does not get them counted twice in silence."""

import base64
import json
import os
import random
import shutil
import struct
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.orc
import pyarrow.parquet
import pytest
from deltalake import DeltaTable, write_deltalake

import sketchmill as sm

START = datetime(2026, 3, 1, tzinfo=UTC)
Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
B85 = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~"
pytestmark = pytest.mark.usefixtures("folder")


def rows(start, end):
    """Return rows that are an hour apart."""
    numbers = range(start, end)
    return pa.table(
        {
            "time": [START + timedelta(hours=n) for n in numbers],
            "user": numbers,
            "side": [("a b/%", "c")[n % 2] for n in numbers],
        }
    )


def append(start, end, **keywords):
    write_deltalake("table", rows(start, end), mode="append", **keywords)


def ingest(source="table", **keywords):
    return sm.Store("store").ingest(source, sm.Top("user"), **{"window": "1d"} | keywords)


def stored():
    found = sm.Store("store").query(k=1000).rows
    return Counter({int(row["item"]): row["estimate"] for row in found if row["measure"] == "top"})


def assert_exact(end, source="table"):
    result = ingest(source)
    assert (result.complete, result.warnings, stored()) == (True, [], Counter(range(end)))


def commit(*actions):
    version = len(list(Path("table/_delta_log").glob("*.json")))
    text = "".join(json.dumps(action) + "\n" for action in actions)
    Path(f"table/_delta_log/{version:020}.json").write_text(text)


def add_action(name, **more):
    size = os.path.getsize(f"table/{name}")
    file = {"path": name, "partitionValues": {}, "size": size, "modificationTime": 1}
    return {"add": file | {"dataChange": True, **more}}


def delete_first_rows(name, count, of):
    """Return the actions that hide the first rows of a file with an inline deletion vector."""
    header = 1681511377, 1, 0, 12346, 1, 0, count - 1, 16
    bitmap = struct.pack(f"<IQIIIHHI{count}H", *header, *range(count))
    text = base64.b85encode(bitmap, pad=True).decode().translate(str.maketrans(B85, Z85))
    vector = {"storageType": "i", "pathOrInlineDv": text}
    vector |= {"sizeInBytes": len(bitmap), "cardinality": count}
    features = dict.fromkeys(["readerFeatures", "writerFeatures"], ("deletionVectors",))
    return (
        {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}},
        {"remove": {"path": name, "dataChange": True}},
        add_action(name, deletionVector=vector, stats=json.dumps({"numRecords": of})),
    )


def update_under_a_deletion_vector(table):
    name = os.path.basename(max(table.file_uris(), key=os.path.getmtime))
    pyarrow.parquet.write_table(rows(24, 30), "table/updated.parquet")
    commit(*delete_first_rows(name, 6, 24), add_action("updated.parquet"))


def merge(table, start, end):
    return table.merge(rows(start, end), "s.user = t.user", "s", "t")


def delete_and_insert(table):
    table.delete("user >= 24")
    write_deltalake("table", rows(24, 48)[::-1], mode="append")


REWRITES = {
    "deletion vector": update_under_a_deletion_vector,
    "update": lambda table: table.update({"side": "'d'"}, predicate="user = 3"),
    "merge": lambda table: merge(table, 40, 45).when_matched_update_all().execute(),
    "overwrite": lambda table: write_deltalake(table, rows(0, 48), mode="overwrite"),
    "overwrite a part": lambda table: write_deltalake(
        table, rows(0, 10)[::-1], mode="overwrite", predicate="user < 10"
    ),
    "delete and insert": delete_and_insert,
}


@pytest.fixture
def table():
    """A Delta table of two files, which the store has counted."""
    append(0, 24)
    append(24, 48)
    assert_exact(48)
    return DeltaTable("table")


@pytest.mark.parametrize("name", REWRITES)
def test_rewritten_rows_are_held_back(table, name):
    REWRITES[name](table)
    pyarrow.parquet.write_table(rows(0, 0), "empty.parquet")  # A single file would be refused.
    for _ in range(2):
        result = ingest(["table", "empty.parquet"])
        assert (result.complete, stored()) == (False, Counter(range(48)))
        assert "was rewritten" in result.warnings[0]
    ingest(rewritten="skip")
    pyarrow.parquet.write_table(rows(48, 50), "table/later.parquet")
    commit(add_action("later.parquet"))
    assert_exact(50)


def test_rows_that_are_appended_after_an_update_count_while_it_is_held_back(table):
    REWRITES["update"](table)
    append(48, 60)
    assert (ingest().complete, stored()) == (False, Counter(range(60)))
    DeltaTable("table").optimize.compact()
    append(60, 70)
    assert (ingest().complete, stored()) == (False, Counter(range(70)))


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.optimize.compact(),
        lambda table: table.optimize.z_order(["user"]),
        lambda table: table.delete("user < 24"),
        lambda table: table.delete("user < 30"),
        lambda table: table.restore(0) and table.restore(1),
        lambda table: table.optimize.compact() and table.restore(1),
        lambda table: commit(
            *delete_first_rows(os.path.basename(table.file_uris()[0]), 6, 24),
            {"commitInfo": {"operation": "DELETE"}},
        ),
    ],
)
def test_a_change_that_adds_no_row_does_not_stop_a_store(table, change):
    change(table)
    pyarrow.parquet.write_table(rows(48, 50), "table/later.parquet")
    commit(add_action("later.parquet"))
    assert_exact(50)


@pytest.mark.parametrize("runs_between", [False, True])
def test_rows_that_are_deleted_from_a_file_and_inserted_again_get_a_warning(table, runs_between):
    table.delete("user >= 40")
    if runs_between:
        assert_exact(48)
    append(40, 48)
    [warning] = ingest().warnings
    assert "up to 8 records, from 2026-03-02T00:00:00+00:00 to 2026-03-03" in warning
    ingest(recount_from="2026-03-02", recount_to="2026-03-03")
    append(48, 50)
    assert_exact(50)


@pytest.mark.parametrize("partition_by", [None, "day"])
def test_the_retention_of_a_table_gets_no_warning(partition_by):
    for day, start, end in (0, 0, 24), (1, 24, 30), (1, 30, 36):
        if start == 30:
            DeltaTable("table").delete("day = 0")
        new = rows(start, end).append_column("day", pa.array([day] * (end - start)))
        write_deltalake("table", new, mode="append", partition_by=partition_by)
        assert_exact(end)


def test_rows_that_were_inserted_again_stay_held_back_after_optimize(table):
    delete_and_insert(table)
    DeltaTable("table").optimize.compact()
    with pytest.raises(sm.UsageError, match="was rewritten"):
        ingest()


def test_a_merge_that_only_inserts_is_counted(table):
    table.optimize.compact()
    merge(table, 40, 60).when_not_matched_insert_all().execute()
    assert_exact(60)


@pytest.mark.parametrize("seed", range(4))
def test_appends_count_once_wherever_optimize_falls(seed):
    draw, keywords = random.Random(seed), {"partition_by": "side"} if seed % 2 else {}
    append(0, end := 5, **keywords)
    for step in draw.choices(["append", "optimize", "run"], [4, 3, 2], k=16):
        if step == "append":
            append(end, end := end + draw.choice([1, 4]), **keywords)
        elif step == "optimize":
            DeltaTable("table").optimize.compact(target_size=draw.choice([2500, 10**6]))
        else:
            assert_exact(end)
            DeltaTable("table").vacuum(0, False, False)
    assert_exact(end)


@pytest.mark.parametrize("loss", ["vacuum", "damage", "log"])
def test_an_optimized_file_is_held_back_if_its_new_rows_cannot_be_found(table, loss):
    append(48, 60)
    original = max(Path("table").glob("*.parquet"), key=os.path.getmtime)
    (table := DeltaTable("table")).optimize.compact()
    if loss == "vacuum":
        table.vacuum(0, False, False)
    elif loss == "damage":
        os.truncate(original, 100)
    else:
        table.create_checkpoint()
        for path in Path("table/_delta_log").glob("*[012].json"):
            path.unlink()
    append(60, 70)
    assert (ingest().complete, stored()) == (False, Counter([*range(48), *range(60, 70)]))
    ingest(recount_from="2026-03-01", recount_to="2026-03-05")
    assert_exact(70)


def test_a_table_in_a_bucket_is_followed_through_optimize(s3):
    for end in 10, 20:
        append(end - 10, end)
        DeltaTable("table").optimize.compact()
        for path in filter(Path.is_file, Path("table").rglob("*")):
            if str(path) not in s3.objects():
                s3.put(str(path), path.read_bytes())
        assert_exact(end, f"{s3.uri}/table")


def write_json(table, path):
    Path(path).write_text("".join(json.dumps(row, default=str) + "\n" for row in table.to_pylist()))


WRITERS = {
    "parquet": pyarrow.parquet.write_table,
    "orc": pyarrow.orc.write_table,
    "csv": pyarrow.csv.write_csv,
    "json": write_json,
}


def write_part(name, start, end):
    Path("logs", name).parent.mkdir(parents=True, exist_ok=True)
    WRITERS[name.rpartition(".")[2]](rows(start, end), f"logs/{name}")


@pytest.mark.parametrize(
    ("kind", "before", "after", "window"),
    [
        *((kind, "", "", "1d") for kind in WRITERS),
        ("parquet", "", "", None),
        ("parquet", "day=1/", "day=1/", "1d"),
        ("parquet", "day=1/", "country=de/", "1d"),
    ],
)
def test_an_overwritten_folder_gets_a_warning(kind, before, after, window):
    write_part(f"{before}part-0-a.{kind}", 0, 20)
    if before == after != "":
        write_part("day=2/part-0-a.parquet", 24, 40)
    ingest("logs", window=window)
    shutil.rmtree(f"logs/{before}")
    write_part(f"{after}part-0-b.{kind}", 0, 10)
    write_part(f"{after}part-1-b.{kind}", 10, 20)
    assert any("now count twice" in each for each in ingest("logs", window=window).warnings)
    if window:
        ingest("logs", recount_from="2026-03-01", recount_to="2026-03-02")
        assert set(stored().values()) == {1}


def test_an_overwrite_that_reuses_a_name_gets_the_warning_too():
    write_part("part-0.parquet", 0, 20)
    ingest("logs")
    write_part("part-0.parquet", 0, 10)
    write_part("part-1.parquet", 10, 20)
    result = ingest("logs")
    assert result.input["owed"] == ["logs/part-0.parquet"]
    assert "up to 10 records, from 2026-03-01T00:00:00+00:00 to " in result.warnings[-1]


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_retention_and_renaming_get_no_warning(kind):
    write_part(f"part-0.{kind}", 0, 5)
    write_part(f"part-1.{kind}", 5, 10)
    os.utime(f"logs/part-0.{kind}", (1e9, 1e9))
    ingest("logs")
    os.rename(f"logs/part-1.{kind}", f"logs/part-1-done.{kind}")
    write_part(f"part-2.{kind}", 10, 15)
    assert_exact(15, "logs")
    os.remove(f"logs/part-0.{kind}")
    write_part(f"part-3.{kind}", 15, 20)
    assert_exact(20, "logs")
    write_part(f"part-4.{kind}", 20, 24)
    assert_exact(24, f"logs/part-4.{kind}")
    # All files may go, if the new rows are later than the stored windows.
    shutil.rmtree("logs")
    write_part(f"part-5.{kind}", 24, 30)
    assert_exact(30, "logs")


@pytest.mark.parametrize(("zone", "day"), [("UTC", "2026-03-02"), (None, "2026-03-01")])
@pytest.mark.parametrize("field", ["time", "event.time"])
def test_a_timestamp_is_an_instant_whatever_its_file_says(zone, day, field):
    def times(zone):
        column = pa.array([datetime(2026, 3, 1, 23, 30)], pa.timestamp("us", zone))
        return pa.table({"time": column, "event": pa.StructArray.from_arrays([column], ["time"])})

    DeltaTable.create("table", times(zone).schema)
    pyarrow.parquet.write_table(times(None), "table/a.parquet")
    commit(add_action("a.parquet"))
    result = sm.top("table", field="file", window="1d", timezone="Europe/Berlin", time_field=field)
    assert result.rows[0]["window"][:10] == day


def test_a_file_with_a_damaged_page_is_held_back_while_the_others_count():
    write_part("a.parquet", 0, 10)
    pyarrow.parquet.write_table(rows(10, 20), "logs/b.parquet", write_page_checksum=True)
    data = (path := Path("logs/b.parquet")).read_bytes()
    path.write_bytes(data[:60] + bytes([data[60] ^ 1]) + data[61:])
    result = ingest("logs")
    assert (result.complete, result.input["owed"]) == (False, ["logs/b.parquet"])
    assert stored() == Counter(range(10))
    assert [each[:25] for each in result.warnings] == ["Held back: logs/b.parquet"]
    path.write_bytes(data)
    assert_exact(20, "logs")
