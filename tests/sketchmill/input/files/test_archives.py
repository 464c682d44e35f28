"""These tests cover tar and zip archives, which are read as folders."""

import bz2
import gzip
import io
import lzma
import pickle
import random
import tarfile
import zipfile
from collections import Counter
from contextlib import ExitStack

import pyarrow as pa
import pyarrow.parquet
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import sketchmill as sm
from sketchmill.input.files import archives, members
from sketchmill.storage.listing import NO_EXCLUSION, list_files
from sketchmill.storage.opening import open_input
from tests.logs import line


def log(path, count=1):
    return "".join(f"{line(path=path, size=n * 7919)}\n" for n in range(count)).encode()


def tar(files, compress=bytes):
    target = io.BytesIO()
    with tarfile.open(fileobj=target, mode="w") as archive:
        for name, data in files.items() if isinstance(files, dict) else files:
            header = tarfile.TarInfo(name)
            header.size = len(data)
            archive.addfile(header, io.BytesIO(data))
    return compress(target.getvalue())


def zipped(files, method=zipfile.ZIP_DEFLATED):
    target = io.BytesIO()
    with zipfile.ZipFile(target, "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return target.getvalue()


PACKERS = {
    "a.tar": tar,
    "a.tgz": lambda files: tar(files, gzip.compress),
    "a.tar.bz2": lambda files: tar(files, bz2.compress),
    "a.tar.xz": lambda files: tar(files, lambda data: lzma.compress(data, preset=0)),
    "a.zip": zipped,
    "stored.zip": lambda files: zipped(files, zipfile.ZIP_STORED),
    "bzip2.zip": lambda files: zipped(files, zipfile.ZIP_BZIP2),
    "lzma.zip": lambda files: zipped(files, zipfile.ZIP_LZMA),
}


def listed(path):
    with ExitStack() as cleanup:
        return archives.expand_archives(list_files([str(path)], cleanup), NO_EXCLUSION)


def paths(sketchmill, *arguments, **keywords):
    return sketchmill("top", *arguments, "--field", "path", "-k", 999, **keywords)


@pytest.mark.parametrize("name", PACKERS)
def test_an_archive_is_read_as_a_folder(sketchmill, write, tmp_path, name):
    table = io.BytesIO()
    pyarrow.parquet.write_table(pa.table({"path": ["/table"] * 4}), table)
    files = {
        "logs/z.log": log("/plain", 300),
        "logs/a.log.gz": gzip.compress(log("/gzip", 2)),
        "../../" + "é" * 120: log("/outside"),
        "logs/t.parquet": table.getvalue(),
        "logs/inner.zip": zipped({"deep.tgz": tar({"x": log("/deep", 3)}, gzip.compress)}),
        "logs/._z.log": log("/hidden"),
        "logs/empty.log": b"",
        "logs/book.xlsx": zipped({"[Content_Types].xml": b"<a/>"}),
    }
    path = write(PACKERS[name](files), f"in/{name}")
    expected = {"/plain": 300, "/gzip": 2, "/outside": 1, "/table": 4, "/deep": 3}
    for arguments in [path], [path.parent, "--split-size", "9k"]:
        done = paths(sketchmill, *arguments)
        assert (done.items("top"), done.input["skipped"]) == (expected, [f"{path}/logs/book.xlsx"])
    assert "/gzip" not in paths(sketchmill, path, "--exclude", "*.gz").items("top")
    assert set(tmp_path.rglob("*")) == {path, path.parent}


@seed(3)
@settings(max_examples=40, deadline=None, database=None)
@given(
    st.sampled_from(list(PACKERS)),
    st.lists(st.integers(0, 3000), min_size=1),
    st.randoms(use_true_random=True),
)
def test_members_give_their_bytes_at_any_position(tmp_path_factory, name, sizes, rng):
    files = {f"file-{n}": rng.randbytes(size) for n, size in enumerate(sizes)}
    path = tmp_path_factory.mktemp("archive") / name
    path.write_bytes(PACKERS[name](files))
    found = pickle.loads(pickle.dumps(listed(path)))  # As they reach an executor.
    assert [file.name for file in found] == [f"{path}/{each}" for each in files]
    for file, data in rng.sample(list(zip(found, files.values(), strict=True)), len(files)):
        with open_input(file) as opened:
            for _ in range(3):
                start, size = rng.randrange(3100), rng.randrange(3100)
                opened.seek(start)
                assert opened.read(size) == data[start : start + size]
    members.release_cursors()


@pytest.mark.parametrize("name", ["a.tar", "a.tgz", "a.zip", "lzma.zip"])
def test_a_mutated_archive_gives_its_bytes_or_an_error(write, name):
    rng, files = random.Random(4), {"a": log("/a", 5), "b" * 120: log("/b", 5)}
    packed, failures = PACKERS[name](files), 0
    for number in range(150):
        data = bytearray(packed)
        data[rng.randrange(min(len(data), 3000))] ^= rng.randrange(1, 256)
        contents = []
        try:
            for file in listed(write(bytes(data), f"{number}{name}")):
                with open_input(file) as opened:
                    contents.append(b"".join(iter(lambda: opened.read(999), b"")))
        except OSError:
            failures += 1
        else:  # A plain tar has no checksum of its data.
            assert contents in ([data], list(files.values())) or name == "a.tar"
    members.release_cursors()
    assert failures > 20


def test_the_other_jobs_read_members(sketchmill, write, tmp_path):
    words = " ".join(f"word{n}" for n in range(50)).encode()
    path = write(PACKERS["a.tgz"]({"b.txt": words + b"\n", "a.txt": words + b"\n"}), "no-extension")
    assert set(sketchmill("wordcount", path).items(None).values()) >= {2}
    assert "a.txt" in sketchmill("similar", path).stdout
    assert sm.inspect(path).rows[0]["files"] == [f"{path}/b.txt", f"{path}/a.txt"]
    sm.sort(path, output=tmp_path / "sorted")
    assert (
        b"".join(each.read_bytes() for each in tmp_path.glob("sorted/part*")) == (words + b"\n") * 2
    )
    logs = write(zipped({"a.log": log("/a", 2)}), "logs.zip")
    assert sm.read(logs, fields=["path"]).read_all().to_pydict() == {"path": ["/a", "/a"]}
    matrix = write(zipped({"m.csv": b"1,2\n3,4\n"}), "m.zip")
    sm.matmul(matrix, matrix, output=tmp_path / "product.csv")
    product = (tmp_path / "product.csv").read_text().replace(",", " ").split()
    assert list(map(float, product)) == pytest.approx([7, 10, 15, 22], rel=0.1)
    assert "both read and written" in paths(sketchmill, logs, "--rejects", logs, exit_code=2).stderr


def test_archives_in_a_bucket(sketchmill, bucket):
    for name in ("a.tar", "a.tgz", "a.zip"):
        bucket.put(f"logs/{name}", PACKERS[name]({"a": log("/a", 2), "b": log("/b")}))
    assert paths(sketchmill, f"{bucket.uri}/logs").items("top") == {"/a": 6, "/b": 3}


def test_a_store_counts_a_content_once_whether_loose_or_archived(write, tmp_path):
    store, first, second = sm.Store(tmp_path / "store"), log("/a", 50), log("/b", 70)

    def ingest():
        store.ingest(tmp_path / "logs", [sm.Top("path")])
        return {row["item"]: row["estimate"] for row in store.query().rows if row["item"]}

    write(log("/a", 40), "logs/a.log")
    assert ingest() == {"/a": 40}
    write(PACKERS["a.tgz"]({"a.log": first, "b.gz": gzip.compress(second)}), "logs/old.tgz")
    assert ingest() == {"/a": 50, "/b": 70}
    write(zipped({"b.log": second, "c.log": log("/c").strip()}), "logs/other.zip")
    write(first, "logs/a.log")
    assert ingest() == ingest() == {"/a": 50, "/b": 70, "/c": 1}


def test_a_store_completes_an_archive_that_was_cut(sketchmill, write, tmp_path):
    packed = PACKERS["a.tgz"]({"a": log("/a", 50), "b": log("/b", 3000), "c": log("/c")})
    command = ["--top", "path", "--store", tmp_path / "store"]
    # A fresh archive that ends early is taken to be still in the making.
    half = write(packed[: len(packed) // 2], "a.tgz")
    assert "waits for a later run" in sketchmill("summarize", half, *command).stderr
    sketchmill("summarize", write(packed, "a.tgz"), *command)
    assert sketchmill("query", tmp_path / "store").items("top") == {"/a": 50, "/b": 3000, "/c": 1}


@pytest.mark.parametrize("has_store", [False, True])
def test_the_passes_over_a_tar_do_not_grow_with_its_members(
    sketchmill, write, tmp_path, monkeypatch, has_store
):
    names = random.Random(5).sample(range(1000), 60)
    files = {f"{n}.log": log(f"/{n}", 1 + n) for n in names}
    path = write(tar(files, lambda data: gzip.compress(data, 1)), "a.tgz")
    starts, blocks = Counter(), members.CompressedFile.blocks
    monkeypatch.setattr(members, "_WINDOW_BYTES", 1)
    monkeypatch.setattr(
        members.CompressedFile, "blocks", lambda self: starts.update("a") or blocks(self)
    )
    store = ["--store", tmp_path / "store"] * has_store
    done = sketchmill("summarize", path, "--top", "path", "--split-size", "50k", *store)
    assert done.input["parsed"] == sum(names) + 60
    assert starts["a"] <= (14 if has_store else 6)


@pytest.mark.parametrize("name", ["a.tar", "a.tgz"])
def test_a_cut_tar_gives_its_readable_part(sketchmill, write, name):
    packed = PACKERS[name]({"a": log("/a", 5), "b": log("/b", 900), "c": log("/c")})
    path = write(packed[: len(packed) // 2], name)
    done = paths(sketchmill, path, exit_code=3)
    assert done.input["damaged"] == [str(path), f"{path}/b"]
    assert done.items("top")["/a"] == 5
    assert 300 < done.items("top")["/b"] < 600


def test_what_is_lost_from_an_archive_is_reported(sketchmill, write):
    files = {"a": log("/a"), "b": log("/b")}
    locked, bad_header = bytearray(zipped(files)), bytearray(tar(files))
    locked[locked.rindex(b"PK\x01\x02") + 8] |= 1
    bad_header[1024] ^= 1
    for name, data, cause, found in [
        ("a.zip", locked, "encrypted", {"/a": 1}),
        ("b.zip", zipped(files)[:-30], "index", {}),
        ("c.zip", zipped(files, zipfile.ZIP_STORED).replace(b"/b", b"/c"), "checksum", None),
        ("a.tar", bad_header, "byte 1,024 is corrupt", {"/a": 1}),
        ("b.tar", tar(files)[:1024], "ends early", {"/a": 1}),
    ]:
        done = paths(sketchmill, write(bytes(data), name), exit_code=3)
        assert cause in done.stderr
        assert found in (None, done.items("top"))


def test_appended_archives_and_members(sketchmill, write, tmp_path):
    joined = tar([("a", log("/old")), ("a", log("/a"))]) + tar({"b": log("/b")})
    done = paths(sketchmill, write(joined, "a.tar"))
    assert done.items("top") == {"/a": 1, "/b": 1}
    assert "later member" in done.stderr
    command = ["summarize", tmp_path / "a.tar", "--top", "path", "--store", tmp_path / "store"]
    assert sketchmill(*command).items("top") == {"/a": 1, "/b": 1}


def test_limits_and_office_files_are_refused(sketchmill, write, monkeypatch):
    nested = zipped({"a.log": log("/a")})
    for _ in range(archives.MAX_DEPTH):
        nested = zipped({"inner.zip": nested})
    monkeypatch.setattr(archives, "MAX_MEMBERS", 5)
    for name, data, message in [
        ("deep.zip", nested, "more than 3 archives deep"),
        ("many.tar", tar(dict.fromkeys("abcdef", b"")), "more than 5 members"),
        ("none.zip", zipped({}), "holds no file"),
        ("book.xlsx", zipped({"[Content_Types].xml": b"<a/>"}), "save it as CSV"),
        ("lake.tar", tar({"t/_delta_log/0.json": b"", "t/a.parquet": b""}), "Delta table"),
    ]:
        assert message in paths(sketchmill, write(data, name), exit_code=2).stderr
