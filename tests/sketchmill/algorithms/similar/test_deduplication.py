"""These tests hold `deduplicated` and `against` to brute force, and to the bytes of the input."""

import bz2
import csv
import datetime
import decimal
import gzip
import io
import json
import lzma
import os
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq
import pytest

import sketchmill as sm
from sketchmill.algorithms.similar import components, copies, job
from sketchmill.input.files.compression import zstd
from tests import texts


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def text(number):
    return " ".join(f"w{number}x{index}" for index in range(50))


def put(name, content):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def put_json(name, records):
    return put(name, "".join(json.dumps(record) + "\n" for record in records))


def put_texts(name, numbers):
    return put_json(name, [{"text": text(number)} for number in numbers])


def parts(folder="kept"):
    assert Path(folder, "_SUCCESS").read_bytes() == b""
    return sorted(Path(folder).rglob("part-*"))


def kept_bytes():
    return b"".join(part.read_bytes() for part in parts())


def kept_values(name):
    return [json.loads(line)[name] for line in kept_bytes().splitlines()]


def deduplicate(source, field="text", **options):
    return sm.similar(source, field=field, deduplicated="kept", **options)


def families(seed, count):
    """Return shuffled texts with near copies, all far from the threshold so that none is missed."""
    random, found = np.random.default_rng(seed), []
    for _ in range(count):
        words = texts.prose(random, 150)
        found += [
            words + texts.prose(random, random.integers(3)) for _ in range(random.integers(5))
        ]
    return {f"d{n:03}": " ".join(found[n]) for n in random.permutation(len(found))}


def kept_for(documents, corpus=()):
    """Map each removed id to the one that is kept for it, by brute force."""
    groups = texts.components(texts.similar_pairs(documents, 0.8))
    rank = {
        name: (name not in corpus, -len(each.split()), name) for name, each in documents.items()
    }
    best = {name: min(group, key=rank.get) for group in groups for name in group}
    return {name: kept for name, kept in best.items() if name != kept and name not in corpus}


def records(documents):
    return [{"id": name, "text": each} for name, each in documents.items()]


@pytest.mark.parametrize("max_edges", [5, 10**6])
def test_the_kept_and_the_removed_are_those_of_brute_force(monkeypatch, max_edges):
    monkeypatch.setattr(components, "MAX_EDGES_IN_ONE_TASK", max_edges)
    documents = families(1, 40)
    expected, path = kept_for(documents), put_json("a.jsonl", records(documents))
    found = deduplicate(path, id_field="id", split_size="20k")
    assert {row["id"]: row["kept"] for row in found.rows} == expected != {}
    assert kept_values("id") == [name for name in documents if name not in expected]
    counts = {"kept": len(documents) - len(expected), "removed": len(expected), "filtered": 0}
    assert (found.input["deduplicated"], found.warnings, len(parts()) > 2) == (counts, [], True)
    clusters = deduplicate(path, id_field="id", clusters=True, overwrite=True)
    assert clusters.rows == sm.similar(path, field="text", id_field="id", clusters=True).rows


def test_a_corpus_gives_the_pairs_and_the_removals_of_brute_force():
    documents = families(2, 40)
    old, new = (dict(list(documents.items())[half::2]) for half in (0, 1))
    options = {"id_field": "id", "against": put_json("old.jsonl", records(old)), "split_size": "9k"}
    path = put_json("new.jsonl", records(new))
    pairs = sm.similar(path, field="text", **options).rows
    assert sorted((row["a"], row["b"], row["similarity"]) for row in pairs) == sorted(
        (*sorted(pair, key=old.__contains__), similarity)
        for pair, similarity in texts.similar_pairs(documents, 0.8).items()
        if (pair[0] in old) != (pair[1] in old)
    )
    assert {(row["a_file"], row["b_file"]) for row in pairs} == {("new.jsonl", "old.jsonl")}
    expected, found = kept_for(documents, old), deduplicate(path, **options)
    assert {row["id"]: (row["kept"], row["kept_in_corpus"]) for row in found.rows} == {
        name: (kept, kept in old) for name, kept in expected.items()
    }
    assert kept_values("id") == [name for name in new if name not in expected]
    assert (found.input["records"], found.input["against"]["records"]) == (len(new), len(old))
    clusters = sm.similar(path, field="text", clusters=True, **options).rows
    assert {row["id"] for row in clusters} == {*expected, *expected.values()}


def test_a_batch_is_deduplicated_against_a_corpus(sketchmill):
    put_texts("old.jsonl", (1, 2, 1)), put_texts("new.jsonl", (2, 3, 4, 3))
    options = ["--field", "text", "--against", "old.jsonl", "--deduplicated", "kept"]
    done = sketchmill("similar", "new.jsonl", *options)
    assert kept_values("text") == [text(3), text(4)]
    assert [tuple(row.values()) for row in done.rows()] == [
        ("#1", "#2", "new.jsonl", "old.jsonl", True),
        ("#4", "#2", "new.jsonl", "new.jsonl", False),
    ]
    assert "Kept 2 records, and removed 2." in done.stderr


def test_filters_leave_the_corpus_whole_and_its_damage_is_told():
    old = gzip.compress(Path(put_texts("old.jsonl", range(300))).read_bytes())
    put_json("new.jsonl", [{"text": text(number), "lang": "en"} for number in (1, 1000)])
    found = deduplicate("new.jsonl", against=put("old.gz", old[:-900]), where="lang=en")
    assert (kept_values("text"), found.complete) == ([text(1000)], False)
    assert found.warnings[0].startswith("In the corpus: Damaged: old.gz")


def test_json_lines_are_copied_byte_for_byte_and_nothing_is_dropped_silently():
    lines = [
        b'\xef\xbb\xbf{ "text":"%b",  "n": 1.10, "lang": "en"}\r\n' % text(1).encode(),
        b"\r\n",
        b'{"text": "caf\\u00e9 \xff", "lang": "en"}\n',
        b'{"text": "%b", "lang": "en"}\n' % text(1).upper().encode(),
        b'{"text": "cut off\n',
        b'{"text": "", "lang": "en"}\n',
        b'{"lang": "en"}\n',
        b'{"text": "gefiltert", "lang": "de"}\n',
        b'{"text": "last", "lang": "en"}',
    ]
    found = deduplicate(put("a.ndjson", b"".join(lines)), where="lang=en")
    assert kept_bytes() == b"".join(lines[:3] + lines[4:7] + lines[8:]) + b"\n"
    assert [part.suffix for part in parts()] == [".ndjson"]
    assert found.input["deduplicated"] == {"kept": 6, "removed": 1, "filtered": 1}
    assert found.warnings[-3:] == [
        *(each for each in found.warnings if "of the records were rejected" in each),
        "Copied to kept without being compared: 1 rejected record.",
        "Left out of kept: 1 record that the filters exclude.",
    ]


def test_a_record_with_an_unreadable_time_is_rejected_and_not_filtered():
    times = ["2026-01-01", "2026-03-01", "soon", "2026-03-02"]
    path = put_json("a.jsonl", [{"time": time, "text": "the same"} for time in times])
    found = deduplicate(path, from_="2026-02-01")
    assert kept_values("time") == times[1:3]
    assert found.input["deduplicated"] == {"kept": 2, "removed": 1, "filtered": 1}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_each_part_of_a_csv_file_has_its_header_and_whole_rows(encoding):
    rows = [[f"{n:03}", f'"{n % 60}";\r\nand\n{text(n % 60)}', "1,50"] for n in range(100)]
    csv.writer(file := io.StringIO(), delimiter=";").writerows([["id", "text", "price"], *rows])
    deduplicate(put("a.csv", file.getvalue().encode(encoding)), id_field="id", split_size="5k")
    header, found = "id;text;price\r\n", [part.read_bytes().decode(encoding) for part in parts()]
    assert all(each.startswith(header) for each in found)
    body = "".join(each.removeprefix(header) for each in found)
    assert header + body == file.getvalue()[: file.getvalue().index("060;")]
    assert (len(found) > 1) == (encoding != "utf-16")


def test_files_of_different_formats_each_keep_their_own():
    put("in/a.csv", f"id,text\n1,{text(1)}\n2,{text(2)}\n")
    put("in/b.tsv", f"text\tid\n{text(2)}\t3\n")
    put_json("in/c", [{"id": 4, "text": text(1)}, {"id": 5, "text": text(5)}])
    put("in/picture.png", bytes(range(32)) * 9)
    found = deduplicate("in", id_field="id")
    assert {part.suffix: part.read_text() for part in parts()} == {
        ".csv": Path("in/a.csv").read_text(),
        ".tsv": "text\tid\n",
        ".jsonl": Path("in/c").read_text().splitlines(True)[1],
    }
    assert found.rows == [
        {"id": "4", "kept": "1", "file": "in/c", "kept_file": "in/a.csv"},
        {"id": "3", "kept": "2", "file": "in/b.tsv", "kept_file": "in/a.csv"},
    ]
    assert "Left out of kept: 1 skipped file." in found.warnings


@pytest.mark.parametrize(
    ("extension", "codec"), [(".gz", gzip), (".bz2", bz2), (".xz", lzma), (".zst", zstd)]
)
def test_plain_lines_keep_their_compression(extension, codec):
    deduplicate(put(f"a.log.1{extension}", codec.compress(b"one\n\ntwo\r\nOne!\n")), "line")
    [part] = parts()
    assert part.name == f"part-00000-00000.log{extension}"
    assert codec.decompress(part.read_bytes()) == b"one\n\ntwo\r\n"


def test_a_log_keeps_its_directives_and_its_records_of_several_lines():
    head = "#Version: 1.0\n#Fields: date time cs-uri-stem sc-status\n"
    lines = [f"2026-03-01 10:00:00 /page{n % 9} 200\n" for n in range(9)]
    sm.similar(put("w3c.log", head + "".join(lines)), field="path", deduplicated="few")
    deduplicate(put("w3c.log", head + "".join(lines * 30)), "path", split_size="2k")
    assert sorted(kept_bytes().decode().splitlines(True)) == sorted(head.splitlines(True) + lines)
    assert parts("few")[0].read_text() == head + "".join(lines)
    stamp = "2026-03-01T10:00:00.000000000Z stdout"
    pieces = [f'{stamp} P {{"text": "{word} \n{stamp} F page"}}\n' for word in ("a", "b", "a")]
    deduplicate(put("pod.log", "".join(pieces)), overwrite=True)
    assert kept_bytes().decode() == "".join(pieces[:2])


def typed_table(count=30):
    numbers = range(count)
    return pa.table(
        {
            "id": pa.array([100 + n for n in numbers], pa.int16()),
            "text": [text(n % 20) if n != 7 else None for n in numbers],
            "price": [decimal.Decimal(n) / 4 for n in numbers],
            "day": [datetime.date(2026, 3, 1 + n) for n in numbers],
            "tags": [[str(n)] * (n % 3) for n in numbers],
            "page": [{"size": n, "raw": bytes([n])} for n in numbers],
        }
    )


TYPED_KEPT = [*range(20), 27]


@pytest.mark.parametrize("kind", ["parquet", "orc", "arrow", "pandas", "polars"])
def test_tables_keep_all_their_columns_and_types(kind):
    table, read = typed_table(), pyarrow.orc.read_table if kind == "orc" else pq.read_table
    if kind == "parquet":
        table = table.append_column("at", pa.array(range(30), pa.timestamp("ns", "Asia/Tokyo")))
        pq.write_table(table, source := "a.parquet", row_group_size=4)
    elif kind == "orc":
        pyarrow.orc.write_table(table, source := "a.orc")
    elif kind == "polars":
        polars = pytest.importorskip("polars")
        source = polars.from_arrow(table).with_columns(kind=polars.lit("a", polars.Categorical))
    else:
        source = table if kind == "arrow" else table.to_pandas().set_index("id")
    deduplicate(source, id_field="id", **({"split_size": "4k"} if kind == "parquet" else {}))
    found = pa.concat_tables(map(read, parts()))
    if kind == "polars":
        assert polars.read_parquet(parts()).equals(source[TYPED_KEPT])
    elif kind == "pandas":
        assert found.to_pandas().equals(source.iloc[TYPED_KEPT])
    else:
        assert found.equals(table.take(TYPED_KEPT))


def test_partition_folders_and_the_times_of_spark_are_kept():
    table = typed_table().append_column("at", pa.array(range(30), pa.timestamp("us")))
    table = table.append_column("site", pa.array(["a/b"] * 15 + ["c"] * 15))
    pq.write_to_dataset(table, "in", ["site"], use_deprecated_int96_timestamps=True)
    deduplicate("in", id_field="id")
    assert pq.read_table("kept").to_pylist() == pq.read_table("in").take(TYPED_KEPT).to_pylist()
    assert list(pq.ParquetFile(parts()[0]).schema)[-1].physical_type == "INT96"


def test_the_deleted_rows_of_a_delta_table_stay_deleted():
    import deltalake

    table = pa.table({"text": ["a", "b", "a", "gone"], "day": ["1", "1", "2", "2"]})
    deltalake.write_deltalake("in", table, partition_by=["day"])
    deltalake.DeltaTable("in").delete("text = 'gone'")
    deduplicate("in")
    assert pq.read_table("kept").to_pydict() == {"text": ["a", "b"], "day": [1, 1]}


def files_in(folder):
    found = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in found}


def test_whole_documents_are_copied_under_their_own_paths():
    contents = {
        "a.txt": text(1).encode(),
        "deep/longer.html.gz": gzip.compress(f"<html><p>{text(1)} more".encode()),
        "deep/é.txt": text(2).encode("utf-16"),
        "empty.txt": b"",
        "known.txt": text(3).encode(),
    }
    for name, content in contents.items():
        put(f"new/{name}", content)
    put("old/known.txt", text(3))
    found = deduplicate("new", None, against="old")
    assert found.rows == [
        {"id": "a.txt", "kept": "deep/longer.html.gz", "kept_in_corpus": False},
        {"id": "known.txt", "kept": "old/known.txt", "kept_in_corpus": True},
    ]
    del contents["a.txt"], contents["known.txt"]
    assert files_in("kept") == contents | {"_SUCCESS": b""}


def test_the_members_of_an_archive_are_unpacked_within_the_folder():
    with zipfile.ZipFile("pages.zip", "w") as archive:
        for name, number in ("a.txt", 1), ("b.txt", 1), ("docs/c.txt", 2):
            archive.writestr(name, text(number))
    deduplicate("pages.zip", None)
    assert {name: data.decode() for name, data in files_in("kept").items()} == {
        "a.txt": text(1),
        "docs/c.txt": text(2),
        "_SUCCESS": "",
    }


def test_an_earlier_output_is_replaced_whole_and_only_when_asked():
    os.mkdir("kept")
    deduplicate(put_texts("a.jsonl", range(40)), split_size="2k")
    with pytest.raises(sm.UsageError, match=r"is not empty.*overwrite=True"):
        deduplicate("a.jsonl")
    deduplicate(put_texts("a.jsonl", [7]), overwrite=True)
    assert kept_values("text") == [text(7)]
    os.utime(put("kept/notes.txt", "mine"), (2**32, 2**32))
    with pytest.raises(sm.UsageError, match=r"holds notes\.txt"):
        deduplicate("a.jsonl", overwrite=True)
    assert sorted(os.listdir()) == ["a.jsonl", "kept"]


def test_a_failed_run_leaves_the_earlier_output_and_nothing_else(monkeypatch):
    deduplicate(put_texts("a.jsonl", range(40)))
    before, write = files_in("kept"), copies.TextCopyFormat.write

    def fail_late(self, batches, create):
        if self.path.startswith("part-00002"):
            raise sm.JobError("the disk is full")
        return write(self, batches, create)

    monkeypatch.setattr(copies.TextCopyFormat, "write", fail_late)
    with pytest.raises(sm.JobError, match="disk is full"):
        deduplicate("a.jsonl", split_size="2k", overwrite=True)
    assert (files_in("kept"), sorted(os.listdir())) == (before, ["a.jsonl", "kept"])


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--deduplicated", "in", "--overwrite"], "is read, and is within --deduplicated"),
        (["--deduplicated", "link", "--overwrite"], "is read, and is within --deduplicated"),
        (["--deduplicated", "in/a.jsonl"], "is read, and is within --deduplicated"),
        (["--against", "old", "--deduplicated", "old", "--overwrite"], "is read, and is within"),
        (["--deduplicated", "old", "--overwrite"], "not part of an earlier output"),
        (["--deduplicated", "old/b.jsonl"], "is not a folder"),
        (["--deduplicated", "no/such"], "create it first"),
        (["--deduplicated", "old", "--output", "old/rows.csv"], "is another output"),
        (["--deduplicated", ""], "--deduplicated is empty"),
        (["--deduplicated", "kept", "--query", "#1"], "give one"),
        (["--overwrite"], "--overwrite is for"),
        (["--against", "link"], "both in the input and in --against"),
        (["--against", "old", "--output", "old/b.jsonl"], "both read and written"),
        (["--against", "old", "--query", "#1"], "give one"),
        (["--against", ""], "give the paths of a corpus"),
    ],
)
def test_what_would_lose_data_or_mislead_is_refused(sketchmill, options, complaint):
    put_texts("in/a.jsonl", (1, 1)), put_texts("old/b.jsonl", (2,)), os.symlink("in", "link")
    before = files_in(".")
    assert complaint in sketchmill("similar", "in", "--field", "text", *options, exit_code=2).stderr
    assert files_in(".") == before


def test_many_removed_rows_do_not_stop_the_folder(monkeypatch):
    monkeypatch.setattr(job, "MAX_ROWS", 3)
    found = deduplicate(put_texts("a.jsonl", [1] * 9))
    assert (len(found.rows), kept_values("text")) == (3, [text(1)])
    assert "Only the first 3 of 8 rows" in found.warnings[0]
    deduplicate("a.jsonl", overwrite=True, output="removed.csv")
    assert Path("removed.csv").read_text().split() == [
        "id,kept",
        *(f"#{n},#1" for n in range(2, 10)),
    ]


def test_an_empty_input_gives_an_empty_folder():
    assert deduplicate(put("a.jsonl", "")).input["deduplicated"]["kept"] == 0
    assert parts() == []


def test_a_spark_dataframe_keeps_its_types_and_may_be_the_corpus(spark):
    table = typed_table().append_column("at", pa.array(range(30), pa.timestamp("us", "UTC")))
    pq.write_table(table, "a.parquet")
    frame, kept = spark.read.parquet(os.path.abspath("a.parquet")), os.path.abspath("kept")
    corpus = frame.where("id = 103").selectExpr("id + 100 as id", "text")
    found = deduplicate(frame.repartition(3), id_field="id", against=corpus)
    assert spark.read.parquet(kept).schema == frame.schema
    wanted = [row for row in frame.collect() if row.id - 100 in set(TYPED_KEPT) - {3}]
    assert sorted(spark.read.parquet(kept).collect()) == wanted
    assert [row["id"] for row in found.rows if row["kept_in_corpus"]] == ["103", "123"]
    with pytest.raises(sm.UsageError, match="is read, and is within"):
        deduplicate(spark.read.parquet(kept), overwrite=True)
