"""These tests cover paths, compressed files, object storage and rejected records."""

import bz2
import gzip
import io
import json
import lzma
import os
import random
import sys

import pytest

from sketchmill.input.files.compression import zstd
from sketchmill.input.files.source import Source
from sketchmill.storage.listing import InputFile
from tests.logs import line
from tests.sketchmill.input.reading import read


def test_folders_globs_and_odd_names_with_no_file_read_twice(sketchmill, write, tmp_path):
    names = ["a b.log", "10:00.log", "[x].log", "deep/er/100%.log"]
    paths = [write([line(path=f"/{n}")], f"logs/{name}") for n, name in enumerate(names)]
    write("junk\n", "logs/_SUCCESS")
    os.link(paths[0], tmp_path / "logs/hard.log")
    (tmp_path / "logs/deep/loop").symlink_to(tmp_path / "logs")
    inputs = [tmp_path / "logs", *paths, tmp_path / "logs/*.log", f"file://{paths[1]}"]
    done = sketchmill("top", *inputs, "--field", "path")
    assert (done.items("top"), done.input["files"]) == ({f"/{n}": 1 for n in range(4)}, 4)


def test_a_path_that_matches_nothing_is_refused(sketchmill, write, tmp_path):
    done = sketchmill("summarize", write([line()]), tmp_path / "*.gz", exit_code=2)
    assert "*.gz matches no file" in done.stderr


def test_standard_input(sketchmill, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(line().encode()))))
    assert sketchmill("top", "-", "--field", "path").items("top") == {"/a": 1}


def test_a_folder_that_mixes_formats(sketchmill, write, tmp_path):
    write([line()] * 20, "access.log")
    write(["#Fields: cs-uri-stem", "/b"], "iis.log")
    write(['{"path": "/b"}'], "app.jsonl")
    write(["2026/03/01 10:00:05 [error] 7#7: failed"], "a-error.log")
    write(bytes(range(256)) * 9, "wtmp")
    write(["unknown"], "notes")
    write(["Logs of the shop."], "README.md")
    done = sketchmill("top", tmp_path, "--field", "path")
    assert done.items("top") == {"/a": 20, "/b": 2}
    assert [os.path.basename(name) for name in done.input["skipped"]] == [
        "README.md",
        "a-error.log",
        "wtmp",
    ]
    assert (done.input["parsed"], done.input["rejected"]) == (22, 1)


def test_a_field_that_only_a_late_record_has(sketchmill, write):
    path = write(['{"a": 1}'] * 50_000 + ['{"rare": "x"}'])
    assert sketchmill("top", path, "--field", "rare").items("top") == {"x": 1}
    assert 'no field "never"' in sketchmill("top", path, "--field", "never", exit_code=2).stderr


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, zstd.compress])
@pytest.mark.parametrize("damage", ["cut", "garbage after", "last byte"])
def test_a_damaged_archive_gives_its_readable_part(compress, damage):
    rng = random.Random(1)
    lines = [line(size=rng.randrange(10**9)).split(' "-"')[0] for _ in range(20_000)]
    whole = compress("".join(f"{each}\n" for each in lines).encode())
    content = {
        "cut": whole[: len(whole) * 9 // 10],
        "garbage after": whole + b"garbage, and more of it",
        "last byte": whole + compress(b"")[:-1],
    }[damage]
    rows, stats = read(content, ["bytes"])
    assert len(stats.damaged) == 1
    assert len(rows) > 10_000 if damage == "cut" else len(rows) == 20_000
    assert rows == [(each.split()[-1],) for each in lines[: len(rows)]]


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, zstd.compress])
@pytest.mark.parametrize("damage", [None, "cut", "garbage after"])
def test_only_compressed_data_that_ends_early_is_truncated(write, compress, damage):
    whole = compress(b"a line\n" * 100)
    content = {None: whole, "cut": whole[:-5], "garbage after": whole + b"garbage, and more of it"}
    path = write(content[damage])
    source = Source(InputFile(path.name, str(path), path.stat().st_size, 0))
    with source.open() as stream:
        while stream.read_into(memoryview(bytearray(4096))):
            pass
    for each in (source, stream):
        assert (each.damage is not None, each.truncated) == (damage is not None, damage == "cut")


def test_a_plain_file_that_shrinks_is_damaged_but_not_truncated(write):
    path = write("a line\n")
    source = Source(InputFile(path.name, str(path), 100, 0))
    assert (source.damage is not None, source.truncated) == (True, False)


def test_a_wrong_checksum_loses_nothing_but_is_reported():
    content = bytearray(gzip.compress(f"{line()}\n".encode() * 30))
    content[-6] ^= 1
    rows, stats = read(bytes(content), ["path"])
    assert (len(rows) >= 29, "corrupt" in next(iter(stats.damaged.values()))) == (True, True)


def test_rejected_records_are_shown_saved_and_set_the_exit_code(sketchmill, write, tmp_path):
    junk = [b"junk %d \xff" % n for n in range(8)]
    path = write(b"".join(line().encode() + b"\n" + each + b"\n" for each in junk))
    command = ["summarize", path, "--split-size", 200, "--rejects"]
    done = sketchmill(*command, tmp_path / "saved.log", exit_code=3)
    assert f"{path}, line 2: it does not begin with" in done.stderr
    assert (tmp_path / "saved.log").read_bytes().splitlines() == junk
    sketchmill(*command, tmp_path / "saved.jsonl", "--max-rejected", 0.5)
    saved = [json.loads(each) for each in (tmp_path / "saved.jsonl").read_text().splitlines()]
    assert [path.read_bytes()[each["position"] :][:6] for each in saved] == [
        each[:6] for each in junk
    ]
    assert sorted(os.listdir(tmp_path)) == ["input.log", "saved.jsonl", "saved.log"]
    assert "both read and written" in sketchmill(*command, path, exit_code=2).stderr


def test_values_that_are_not_numbers_and_not_utf8_are_reported(sketchmill, write):
    path = write("k,v\né,1\na,n/a\nb,\nb,inf\n".encode("latin-1"), "t.csv")
    done = sketchmill("stats", path, "--field", "v", "--by", "k")
    assert done.input["not_numbers"] == {"v": 2}
    assert '"n/a"' in done.stderr
    assert "Windows-1252" in done.stderr
    cyrillic = write("k\nжд\n".encode("cp1251"), "c.csv")
    assert sketchmill("top", cyrillic, "--field", "k", "--encoding", "cp1251").items("top") == {
        "жд": 1
    }


def test_s3_with_more_keys_than_one_listing_holds(sketchmill, bucket):
    for n in range(1010):
        bucket.put(f"logs/{n // 500}/part {n}.log", b"" if n % 50 else f"{line()}\n".encode())
    bucket.put("logs/2/z.log.gz", gzip.compress(line(path="/z").encode()))
    bucket.put("logs/_SUCCESS", b"junk")
    bucket.put("large.log", f"{line()}\n".encode() * 500)
    done = sketchmill("top", f"{bucket.uri}/logs/", "--field", "path")
    assert (done.input["files"], done.items("top")) == (1011, {"/a": 21, "/z": 1})
    assert sketchmill("top", f"{bucket.uri}/logs/*/*.gz", "--field", "path").items("top") == {
        "/z": 1
    }
    split = sketchmill("top", f"{bucket.uri}/large.log", "--field", "path", "--split-size", "9k")
    assert split.items("top") == {"/a": 500}
    assert "matches no file" in sketchmill("summarize", f"{bucket.uri}/absent", exit_code=2).stderr
