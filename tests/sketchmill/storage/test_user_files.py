"""No job deletes or overwrites a file of the user's, except the very file named as its output."""

import io
import json
import os
import stat
import tarfile
import time
import zipfile
from contextlib import ExitStack
from pathlib import Path

import pytest

import sketchmill as sm
from sketchmill.engines.spark import shipping
from sketchmill.storage.filesystems import real_location
from sketchmill.storage.staged_output import StagedOutput
from tests.faulty_s3 import Fault
from tests.object_logs import lines

TEXT = "one two three four five six seven"
SPARK_PART = "part-00000-5c1c7a52-0c0e-4c8e-9d51-7f3a7c1f5b10-c000.snappy.parquet"


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    put("a.log", lines(0, 5).decode())
    put("a.jsonl", json.dumps({"text": TEXT}))
    put("pages/a.txt", TEXT)


def put(name, text="mine"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def deduplicate(source, folder="kept"):
    field = "text" if source.endswith(".jsonl") else None
    return sm.similar(source, field=field, deduplicated=folder, overwrite=True, engine="inline")


def publish(target, parts):
    with ExitStack() as cleanup:
        staged = StagedOutput.create(target, cleanup)
        for number, data in enumerate(parts):
            with staged.open_part(number) as file:
                file.write(data)
        staged.publish_folder(len(parts), overwrite=True)


@pytest.mark.parametrize("source", ["a.jsonl", "pages"])
@pytest.mark.parametrize(
    "name", [SPARK_PART, f"day=1/{SPARK_PART}", "part-00000", "part-r-00000", ".git/HEAD"]
)
def test_deduplication_does_not_take_the_output_of_spark_for_its_own(source, name):
    put(f"kept/{name}"), put("kept/_SUCCESS", "")
    before = everything()
    with pytest.raises(sm.UsageError, match=f"holds {name}, which is not part of an earlier"):
        deduplicate(source)
    assert everything() == before


@pytest.mark.parametrize("source", ["a.jsonl", "pages"])
def test_deduplication_keeps_an_old_file_that_was_moved_into_its_folder(source):
    put("notes.txt")
    deduplicate(source)
    time.sleep(0.02)  # The clock of a file system ticks every few milliseconds.
    os.rename("notes.txt", "kept/notes.txt")
    with pytest.raises(sm.UsageError, match=r"holds notes\.txt"):
        deduplicate(source)
    assert Path("kept/notes.txt").read_text() == "mine"


def test_deduplication_replaces_its_copies_of_other_documents():
    put("later/b/part-00001.txt", TEXT), put("later/c.txt", "other words")
    for source in "pages", "later", "later":
        deduplicate(source)
    assert sorted(map(str, Path("kept").rglob("*.txt"))) == ["kept/b/part-00001.txt", "kept/c.txt"]


def test_deduplication_does_not_take_a_prefix_of_spark_for_its_own(s3):
    deduplicate("a.jsonl", f"{s3.uri}/own"), deduplicate("a.jsonl", f"{s3.uri}/own")
    s3.put(f"table/{SPARK_PART}", "mine"), s3.put("table/_SUCCESS", "")
    before = s3.objects()
    with pytest.raises(sm.UsageError, match="not part of an earlier output"):
        deduplicate("a.jsonl", f"{s3.uri}/table")
    assert s3.objects() == before


def test_replacing_a_link_leaves_what_it_points_to():
    put("old/part-00000"), put("old.json")
    os.symlink("old", "out"), os.symlink("old.json", "out.json")
    sm.sort("a.log", output="out", overwrite=True, engine="inline")
    sm.summarize("a.log", [sm.Stats("bytes")], output="out.json", engine="inline")
    assert Path("old/part-00000").read_text() == Path("old.json").read_text() == "mine"


@pytest.mark.parametrize("keyword", ["output", "rejects"])
def test_a_pipe_is_not_replaced_with_a_file(keyword):
    os.mkfifo("pipe.json")
    with pytest.raises(sm.UsageError, match=r"pipe\.json is a device or a pipe"):
        sm.summarize("a.log", [sm.Stats("bytes")], engine="inline", **{keyword: "pipe.json"})
    assert stat.S_ISFIFO(os.stat("pipe.json").st_mode)


@pytest.mark.parametrize(
    "names",
    [
        ("s3://b/k", "s3a://b/k/", "s3n://b/k"),
        ("gs://b/k", "gcs://b/k"),
        ("abfss://c@a.dfs.core.windows.net/k.blob.x", "wasbs://c@a.blob.core.windows.net/k.blob.x"),
        ("/no/such", "file:/no/such", "file:///no/../no/such"),
    ],
)
def test_all_names_of_a_file_have_one_spelling(names):
    assert set(map(real_location, names)) == {names[0]}


@pytest.mark.parametrize("keyword", ["output", "rejects"])
@pytest.mark.parametrize("prefix", ["file://", "file:"])
def test_an_input_is_not_overwritten_under_another_name(tmp_path, keyword, prefix):
    before, target = everything(), f"{prefix}{tmp_path}/a.jsonl"
    with pytest.raises(sm.UsageError, match="both read and written"):
        sm.summarize("a.jsonl", [sm.Top("text")], engine="inline", **{keyword: target})
    assert everything() == before


def test_an_input_is_not_overwritten_under_another_scheme(s3):
    s3.put("a.jsonl", data := Path("a.jsonl").read_bytes())
    with pytest.raises(sm.UsageError, match="both read and written"):
        sm.summarize(f"{s3.uri}/a.jsonl", output=f"s3a://{s3.name}/a.jsonl", engine="inline")
    assert s3.objects() == {"a.jsonl": data}


def test_an_object_does_not_hide_the_folder_of_the_same_name(s3):
    s3.put("out", b""), s3.put("out/part-00000", b"mine"), s3.put("out/notes.txt", b"mine")
    before = s3.objects()
    with pytest.raises(sm.UsageError, match="both an object and a folder"):
        publish(f"{s3.uri}/out", [b"new"])
    assert s3.objects() == before


def test_an_object_that_arrives_during_a_replacement_stays(s3):
    publish(f"{s3.uri}/out", [b"old"])
    s3.fault = lambda each: "/earlier/part" in each.path and s3.put("out/notes.txt", b"mine")
    publish(f"{s3.uri}/out", [b"new"])
    assert s3.objects() == {"out/part-00000": b"new", "out/_SUCCESS": b"", "out/notes.txt": b"mine"}


def test_an_earlier_output_that_cannot_be_put_back_is_kept(s3):
    publish(f"{s3.uri}/out", [b"old"])
    s3.fault = lambda each: each.method == "PUT" and "/out/part" in each.path and Fault(403)
    with pytest.raises(sm.JobError, match="could not be put back") as raised:
        publish(f"{s3.uri}/out", [b"new"])
    [key] = (key for key, data in s3.objects().items() if data == b"old")
    assert f"{s3.uri}/{key.removesuffix('/part-00000')} " in str(raised.value)


@pytest.fixture
def no_dependencies(monkeypatch):
    monkeypatch.setattr(shipping.metadata, "requires", lambda name: [])


@pytest.mark.parametrize("name", ["sketchmill.zip", "run_sketchmill.py", "environment.tar.gz"])
@pytest.mark.parametrize("is_archive", [False, True])
def test_a_bundle_overwrites_no_file_of_the_same_name(no_dependencies, name, is_archive):
    put(name)
    if is_archive and name.endswith(".zip"):
        with zipfile.ZipFile(name, "w") as code:
            code.writestr("sketchmill/notes.txt", "mine")
    elif is_archive:
        with tarfile.open(name, "w:gz") as archive:
            archive.addfile(tarfile.TarInfo("bin/python"), io.BytesIO())
    before = everything()
    with pytest.raises(sm.UsageError, match=f"{name} exists"):
        shipping.write_bundle(Path(), with_environment=True)
    assert everything() == before


def test_a_bundle_replaces_an_earlier_one(no_dependencies):
    commands = {shipping.write_bundle(Path("dist"), with_environment=True) for _ in range(2)}
    assert (len(commands), len(os.listdir("dist"))) == (1, 3)
    assert "jobs/__main__.py" in zipfile.ZipFile("dist/sketchmill.zip").namelist()
    with tarfile.open("dist/environment.tar.gz") as archive:
        assert archive.getnames() == ["bin/python"]
