"""What is read of a container is compared with what it says it holds, so no loss is silent."""

import io
import json
import random
import tarfile
import zipfile

import pyarrow as pa
import pyarrow.compute as compute
import pyarrow.orc
import pyarrow.parquet
import pytest

import sketchmill as sm
from tests.sketchmill.input.files.test_archives import log, tar, zipped
from tests.sketchmill.input.reading import read

ROWS = 60
TABLE = pa.table({"path": [f"/{n % 9}" if n % 7 else None for n in range(ROWS)], "n": range(ROWS)})
RECORDS = [{"path": f"/{n}", "more": {"list": [1, {"n": n}]}} for n in range(ROWS)]
THIRDS = [RECORDS[:20], RECORDS[20:40], RECORDS[40:]]
LOGS = {f"{name}.log": log(f"/{name}", ROWS // 3) for name in "abc"}


def parquet(table=TABLE, **options):
    options = {"row_group_size": 30, "use_dictionary": False, "store_schema": False} | options
    pyarrow.parquet.write_table(table, target := io.BytesIO(), **options)
    return target.getvalue()


def orc(**options):
    pyarrow.orc.write_table(TABLE, target := io.BytesIO(), stripe_size=1, batch_size=30, **options)
    return target.getvalue()


def flipped(data, position, mask):
    return data[:position] + bytes([data[position] ^ mask]) + data[position + 1 :]


CONTAINERS = {
    "text.parquet": lambda: parquet(write_page_checksum=True),
    "gzip.parquet": lambda: parquet(compression="gzip", data_page_version="2.0"),
    "a.orc": orc,
    "a.zip": lambda: zipped(LOGS),
    "array.json": lambda: json.dumps(RECORDS).encode(),
    "indented.json": lambda: json.dumps(RECORDS, indent=1).encode(),
    "batches.json": lambda: "".join(json.dumps({"Records": each}) for each in THIRDS).encode(),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_a_flipped_bit_or_a_cut_loses_no_record_silently(name):
    sound, rng, reported = CONTAINERS[name](), random.Random(1), 0
    variants = [flipped(sound, rng.randrange(len(sound)), 1 << rng.randrange(8)) for _ in range(60)]
    for data in [*variants, *(sound[: rng.randrange(9, len(sound))] for _ in range(6))]:
        try:
            _, stats = read(data, ["path"], name=name)
        except sm.UsageError:
            continue
        assert stats.damaged or stats.skipped or stats.records >= ROWS
        reported += bool(stats.damaged)
    assert reported >= 6


@pytest.mark.parametrize("compression", ["snappy", "gzip"], ids=["our decoder", "Arrow's"])
@pytest.mark.parametrize("fields", [["path"], ["path", "n"], ["n", "path"]])
def test_a_lost_page_costs_its_row_group(write, compression, fields):
    sound = parquet(compression=compression, write_page_checksum=True)
    page = pyarrow.parquet.read_metadata(io.BytesIO(sound)).row_group(0).column(0).data_page_offset
    path = write(flipped(sound, page + 1, 16), "a.parquet")  # Arrow skips an unknown kind of page.
    rows, stats = read(path, fields)
    assert [row[fields.index("path")] for row in rows] == TABLE["path"].to_pylist()[30:]
    assert list(stats.damaged) == [str(path)]
    with pytest.raises(sm.SketchmillError, match=r"a\.parquet"):
        sm.read(path, fields=fields).read_all()


def test_corrupt_metadata_of_a_column_does_not_abort_the_process():
    sound = parquet()
    required = flipped(sound, sound.index(b"\x25\x02\x18\x04path") + 1, 2)
    rows, stats = read(required, ["path"], name="a.parquet")
    assert (rows, len(stats.damaged)) == ([], 1)


@pytest.mark.parametrize(
    ("sound", "count"),
    [(parquet(), b"\x16\x78\x19\x2c"), (orc(), b"\x30\x3c")],
    ids=["parquet", "orc"],
)
def test_the_counts_in_a_footer_must_agree(write, sound, count):
    path = write(flipped(sound, sound.rindex(count) + 1, 4), "table")
    (cause,) = sm.top(path, field="path").warnings
    assert "but 60 in its" in cause


@pytest.mark.parametrize("codec", ["snappy", "zlib", "lz4", "zstd"])
def test_a_compressed_orc_footer_is_read(codec):
    rows, stats = read(orc(compression=codec), ["n"], name="a.orc")
    assert (len(rows), stats.damaged) == (ROWS, {})


@pytest.mark.parametrize("values", [[1], ["a"]])
def test_a_name_that_two_columns_have_is_refused(values):
    with pytest.raises(sm.UsageError, match='several columns named "c"'):
        read(parquet(pa.table([values, values], names=["c", "c"])), ["c"], name="a.parquet")


def test_a_rejected_row_of_orc_is_numbered_within_the_file(write):
    table = pa.table({"time": ["2026-03-01"] * 50 + ["soon"]})
    pyarrow.orc.write_table(table, target := io.BytesIO(), stripe_size=1, batch_size=30)
    result = sm.top(write(target.getvalue(), "a.orc"), field="time", window="1d")
    assert "line 51:" in result.warnings[0]


def test_members_that_a_zip_index_lacks_are_damage():
    sound = zipped(LOGS)
    long_comment = flipped(sound, sound.index(b"PK\1\2") + 33, 8)
    for data, records, cause in [
        (long_comment, 20, "only 1 of 3 members"),
        (sound + zipped({"d.log": log("/d")}), 1, "not in its zip index"),
    ]:
        rows, stats = read(data, ["path"], name="a.zip")
        assert len(rows) == records
        assert cause in "".join(stats.damaged.values())


def test_the_members_of_a_zip64_archive_are_counted_too(monkeypatch):
    monkeypatch.setattr(zipfile, "ZIP_FILECOUNT_LIMIT", 1)
    sound = zipped(LOGS)
    sound = sound[:-14] + b"\xff" * 4 + sound[-10:]
    assert not read(sound, ["path"], name="a.zip")[1].damaged
    _, stats = read(flipped(sound, sound.index(b"PK\1\2") + 33, 8), ["path"], name="a.zip")
    assert "only 1 of 3 members" in "".join(stats.damaged.values())


def test_tarfile_parses_only_the_pax_records_that_are_needed(write, monkeypatch):
    """Its time is quadratic in the length of a number, in any record."""
    name, text, parsed = "é" * 120, log("/a", 10), []
    with tarfile.open(fileobj=(target := io.BytesIO()), mode="w") as archive:
        member = tarfile.TarInfo(name)
        member.size, member.pax_headers = len(text), {"comment": "1" * 5000}
        archive.addfile(member, io.BytesIO(text))
    next_member = tarfile.TarFile.next
    monkeypatch.setattr(
        tarfile.TarFile, "next", lambda self: parsed.append(next_member(self)) or parsed[-1]
    )
    assert sm.top(write(target.getvalue(), "a.tar"), field="path").input["parsed"] == 10
    assert parsed[0].pax_headers == {"path": name}


@pytest.mark.parametrize(
    "data",
    [tar({"1" * 5000: log("/a")}), tar({"a" * 120: log("/a")}).replace(b"130 path", b"003 path")],
    ids=["too long", "malformed"],
)
def test_a_bad_pax_record_is_damage(data):
    rows, stats = read(data, ["path"], name="a.tar")
    assert (rows, list(stats.damaged.values())) == ([], ["the tar header at byte 0 is corrupt"])


@pytest.mark.parametrize("separator", [", ", ""], ids=["array", "run together"])
@pytest.mark.parametrize("number", [0, 50])
@pytest.mark.parametrize("damage", ['"n: %d}', 'n": %d}', '"n": "%d}'])
def test_a_missing_quote_costs_one_record(separator, number, damage):
    text = separator.join(json.dumps({"kind": "x", "n": n}) for n in range(100))
    text = text.replace(f'"n": {number}}}', damage % number)
    rows, stats = read(f"[{text}]" if separator else text, ["n"])
    assert rows == [(str(n),) for n in range(100) if n != number]
    assert (stats.rejected, stats.damaged) == (1, {})


@pytest.mark.parametrize(
    ("text", "is_damaged"),
    [
        ('[{"id":1}, {"id":2}', True),
        ('[{"id":1}, {"id":[2[}, {"id":3}]', True),
        ('{"id":1}{"id":[2[}{"id":3}', True),
        ('{"Records":[{"id":1}]}{"Records":[{"id":2}]', True),
        ('{"Records":[{"id":1}]}{"Records";[{"id":2},{"id":3}]}', True),
        ('{"Records":[{"id":1}]{"id":2},{"id":3}]}', True),
        ('[{"id":1}, [2], 3]', False),
        ('[{"id":1}][{"id":2}]\n', False),
        ('[{"id":1}, {"id":"}, {"}]', False),
        ('{"Records":[{"id":1}]}{"a":[1,[2]],"Records":[{"id":2}],"b":[[]]}', False),
    ],
)
def test_a_json_document_must_close_what_it_opens(text, is_damaged):
    rows, stats = read(text, ["id"])
    assert (rows[0], bool(stats.damaged)) == (("1",), is_damaged)


def test_sort_reports_a_json_array_that_is_not_closed(write, tmp_path):
    path = write('[{"id":2},{"id":1}', "a.json")
    assert sm.sort(path, output=tmp_path / "out", key="id").input["damaged"] == [str(path)]


def test_a_store_follows_a_json_array_that_is_still_written(write, tmp_path):
    text = "[\n" + ",\n".join(map(json.dumps, RECORDS)) + "\n]\n"
    store, counts = sm.Store(tmp_path / "store"), []
    for end in (text.index('{"path": "/30"'), text.index('"/40"'), len(text)):
        result = store.ingest(write(text[:end], "a.json"), [sm.Top("path")])
        counts.append((result.input["records"], result.input["damaged"]))
    assert counts == [(30, []), (10, []), (20, [])]


VIEWS = {
    "text": pa.array(["/a", "/b"], pa.string_view()),
    "bytes": pa.array([b"a", b"b"], pa.binary_view()),
    "list": pa.array([["a"], None], pa.list_(pa.string_view())),
    "list view": pa.array([["a"], None], pa.large_list_view(pa.string_view())),
    "map": pa.array([[("k", "v")], None], pa.map_(pa.string_view(), pa.string_view())),
    "json": pa.array(["1", "2"], pa.json_(pa.string_view())),
}


@pytest.mark.parametrize("column", VIEWS.values(), ids=VIEWS)
def test_read_gives_and_filters_columns_of_views(write, column):
    path = write(parquet(pa.table({"value": column, "n": [1, 2]}), store_schema=True), "a.parquet")
    assert sm.read(path).read_all()["value"].to_pylist() == column.to_pylist()
    assert sm.read(path, where="n=1").read_all()["value"].to_pylist() == column.to_pylist()[:1]


def test_a_run_end_encoded_column_is_read_as_its_values():
    column = compute.run_end_encode(pa.array(["a", "a", "a", None, "b", "b", "c"]))[1:]
    rows = sm.top(pa.table({"value": column, "n": range(6)}), field="value", where="n<4").rows
    assert {row["item"]: row["estimate"] for row in rows if row["item"]} == {"a": 2, "b": 1}
