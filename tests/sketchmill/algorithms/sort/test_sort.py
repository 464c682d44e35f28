import gzip
import json
import os
import subprocess
from contextlib import ExitStack

import pyarrow as pa
import pyarrow.parquet
import pytest

import sketchmill as sm
from sketchmill.algorithms.sort import job
from sketchmill.storage.filesystems import resolve
from sketchmill.storage.staged_output import StagedOutput
from tests.logs import SAMPLE_LOG, line


def parts_of(folder):
    return [part.read_bytes() for part in sorted(folder.glob("part-*"))]


def test_the_parts_have_the_bytes_of_gnu_sort(sketchmill, tmp_path):
    options = ["--memory", "32K", "--split-size", "300k", "--output", tmp_path / "out"]
    found = sketchmill("sort", SAMPLE_LOG, *options)
    truth = subprocess.check_output(["sort", SAMPLE_LOG], env=os.environ | {"LC_ALL": "C"})
    (totals,), parts = found.rows(), parts_of(tmp_path / "out")
    assert b"".join(parts) == truth
    assert (totals["parts"], totals["records"]) == (len(parts), truth.count(b"\n"))
    assert totals["runs"] >= len(truth) / (32 << 10)
    assert (len(parts), totals["passes"]) == (4, 2)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_spark_gives_the_same_parts_and_totals(spark, tmp_path):
    settings = {"key": "status", "reverse": True, "memory": "32K", "split_size": "300k"}
    inline = sm.sort(SAMPLE_LOG, output=tmp_path / "inline", engine="inline", **settings)
    on_spark = sm.sort(SAMPLE_LOG, output=tmp_path / "spark", spark=spark, **settings)
    assert (on_spark.rows, on_spark.input) == (inline.rows, inline.input)
    assert parts_of(tmp_path / "spark") == parts_of(tmp_path / "inline")
    assert inline.rows[0]["parts"] > 2


def test_a_table_in_memory_and_a_dataframe(spark, tmp_path):
    rows = [{"name": "b", "n": 10}, {"name": "c", "n": 9}, {"name": "a", "n": 11}]
    output = tmp_path / "out.jsonl"
    for source in (pa.Table.from_pylist(rows), spark.createDataFrame(rows)):
        sm.sort(source, key="n", numeric=True, output=output, single_file=True, overwrite=True)
        assert list(map(json.loads, output.read_text().splitlines())) == [rows[1], rows[0], rows[2]]


def test_a_range_without_records_still_has_its_part(write):
    path = write(["same"] * 3000)
    result = sm.sort(path, unique=True, split_size="10k", output=path.with_name("out"))
    assert parts_of(path.with_name("out")) == [b"", b"same\n"]
    assert (result.rows[0]["parts"], result.rows[0]["records"]) == (2, 1)


def test_an_input_that_changes_between_the_passes_gives_no_output(write, monkeypatch):
    path, only_header = write(["bb", "aa"]), job._only_header
    monkeypatch.setattr(job, "_only_header", lambda s: write(["c"] * 3) and only_header(s))
    with pytest.raises(sm.JobError, match="from 2 records to 3"):
        sm.sort(path, output=path.with_name("out"))
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    "wrong", [{"output": ""}, {"output": None}, {"key": ""}, {"memory": 5}, {"overwrite": "no"}]
)
def test_a_wrong_parameter_is_named(write, tmp_path, wrong):
    with pytest.raises(sm.UsageError, match=f"`{next(iter(wrong))}`"):
        sm.sort(write("line"), **{"output": tmp_path / "out"} | wrong)


def test_logs_are_merged_into_time_order(sketchmill, write):
    lines = [line(time=f"01/Mar/2026:{h}:00:00 {z}") for h, z in [(10, "+0100"), (10, "+0000")] * 2]
    lines[2:] = [each.replace("/a", "/b") for each in lines[2:]]
    write([lines[1], "junk", lines[0]], "logs/a.log")
    folder = write(gzip.compress("\n".join(lines[2:]).encode()), "logs/b.log.gz").parent
    output = write("earlier", "merged.log")
    options = ["--key", "time", "--single-file", "--overwrite", "--output", output]
    found = sketchmill("sort", folder, *options, exit_code=3)
    assert output.read_text().splitlines() == [*(lines[n] for n in (0, 2, 1, 3)), "junk"]
    assert (found.input["parsed"], found.input["rejected"]) == (4, 1)


@pytest.mark.parametrize("single_file", [False, True])
def test_a_header_stays_on_top(sketchmill, write, single_file):
    rows = [f"row {n};{n * 7 % 50},5\r\n".encode() for n in range(200)]
    path = write(b"name;price\r\n" + b"".join(rows), "prices.csv")
    output = path.with_name("out")
    options = ["--key", "price", "--numeric", "--reverse", "--unique", "--where", "price>=10"]
    options += ["--split-size", "3k", "--output", output, *["--single-file"] * single_file]
    sketchmill("sort", path, *options)
    parts = [output.read_bytes()] if single_file else parts_of(output)
    assert len(parts) == 2 - single_file
    assert all(part.startswith(b"name;price\r\n") for part in parts)
    expected = [rows[n] for n in sorted(range(50), key=lambda n: -(n * 7 % 50))[:40]]
    assert b"".join(part.partition(b"\n")[2] for part in parts) == b"".join(expected)


def test_a_table_comes_out_as_json_lines(sketchmill, tmp_path):
    rows = [{"name": "b", "n": 1}, {"name": None, "n": 2}, {"name": "a", "n": 3}]
    pyarrow.parquet.write_table(pa.Table.from_pylist(rows), tmp_path / "in.parquet")
    sketchmill("sort", tmp_path / "in.parquet", "--key", "name", "--output", tmp_path / "out")
    found = b"".join(parts_of(tmp_path / "out")).splitlines()
    assert list(map(json.loads, found)) == [rows[2], rows[0], rows[1]]


def test_whole_lines_through_sparks_own_reader(spark, sketchmill, write):
    path = write(["name,n", "z,1", "", "a,2"], "table.csv")
    sketchmill("sort", path, "--reader", "spark", "--output", path.with_name("out"))
    assert parts_of(path.with_name("out")) == [b"\na,2\nname,n\nz,1\n"]


def test_an_empty_input_replaces_all_earlier_parts(sketchmill, write):
    output = write("old", "out/part-00007").parent
    sketchmill("sort", write(""), "--output", output, "--overwrite")
    assert {path.name: path.read_text() for path in output.iterdir()} == {
        "part-00000": "",
        "_SUCCESS": "",
    }


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("a.csv --output old", "add --overwrite"),
        ("a.csv --output notes --overwrite", "not a part of an earlier output"),
        ("a.csv --output a.csv --overwrite --single-file", "both read and written"),
        ("old --output old --overwrite", "within --output"),
        ("a.csv --output absent/out", "create it first"),
        ("a.csv --output out.gz --single-file", "plain text"),
        ("a.csv --output out --memory 1K", "at least"),
        ("a.csv --output out --numeric --format csv", "add --key"),
        ("a.csv --output out --key nme", 'did you mean "name"'),
        ("a.csv b.csv --output out --key name", "columns differ in a.csv and b.csv"),
        ("iis.log --output out --key time", "columns change within iis.log"),
    ],
)
def test_a_usage_error_leaves_everything_as_it_was(
    sketchmill, write, tmp_path, monkeypatch, arguments, complaint
):
    write(["name,n", "x,1"], "a.csv")
    write(["n,name", "2,y"], "b.csv")
    write(["#Fields: date time", "2026-03-01 10:00:00", "#Fields: time date"], "iis.log")
    write(["old"], "old/part-00000")
    write(["mine"], "notes/diary.txt")
    monkeypatch.chdir(tmp_path)
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    assert complaint in sketchmill("sort", *arguments.split(), exit_code=2).stderr
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")} == before


def test_a_failed_attempt_and_a_repeated_one_leave_one_part(tmp_path):
    def attempt(fails):
        with staged.open_part(0) as file:
            file.write(b"half")
            if fails:
                raise MemoryError
            file.write(b" and half")

    with ExitStack() as cleanup:
        staged = StagedOutput.create(str(tmp_path / "out"), cleanup)
        attempt(False)
        attempt(False)
        with pytest.raises(MemoryError):
            attempt(True)
        assert not (tmp_path / "out").exists()
        staged.publish_folder(1, overwrite=False)
    assert parts_of(tmp_path / "out") == [b"half and half"]
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["_SUCCESS", "out", "part-00000"]


def test_parts_on_an_object_store(bucket):
    from pyarrow.fs import FileSelector

    bucket.put("out/part-00005", b"old")
    with ExitStack() as cleanup:
        staged = StagedOutput.create(f"{bucket.uri}/out/", cleanup)
        with staged.open_part(0) as file:
            file.write(b"new")
        staged.publish_folder(1, overwrite=True)
    filesystem, root = resolve(bucket.uri)
    infos = filesystem.get_file_info(FileSelector(root, recursive=True))
    found = {info.path.removeprefix(root): info.size for info in infos if info.is_file}
    assert found == {"/out/_SUCCESS": 0, "/out/part-00000": 3}
