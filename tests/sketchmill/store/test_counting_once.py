"""However files grow, rotate and are compressed, each line is counted once."""

import gzip
import itertools
import os
import shutil
import subprocess
import time
from collections import Counter

import pytest

from sketchmill.input.datasets.base import Scan
from sketchmill.input.files.source import Source
from sketchmill.store.ledger import fingerprints
from tests.logs import line


def web_record(number):
    return (
        line(path=f"/{number}", time=f"0{1 + number % 2}/Mar/2026:1{number % 3}:00:00 +0000") + "\n"
    )


KINDS = {
    "combined": ("", web_record),
    "w3c": (
        "#Version: 1.0\n#Fields: date time cs-uri-stem\n",
        lambda n: f"2026-03-01 1{n % 3}:00:00 /{n}\n",
    ),
    "csv": ("time,path,note\n", lambda n: f'2026-03-01 1{n % 3}:00,/{n},"two\nlines"\n'),
}


class Logs:
    def __init__(self, folder, sketchmill, kind="combined"):
        self.folder, self.store, self.sketchmill = folder / "logs", folder / "store", sketchmill
        self.folder.mkdir()
        self.header, self.record = KINDS[kind]
        self.numbers, self.written = itertools.count(), Counter()

    def text(self, count):
        numbers = list(itertools.islice(self.numbers, count))
        self.written.update(f"/{number}" for number in numbers)
        return "".join(map(self.record, numbers))

    def append(self, text, name="access.log"):
        with (self.folder / name).open("a") as file:
            file.write(self.header * (file.tell() == 0) + text)
        return self.folder / name

    def run(self, *options, exit_code=0):
        command = [
            "summarize",
            self.folder,
            "--store",
            self.store,
            "--top",
            "path",
            "--window",
            "1h",
        ]
        return self.sketchmill(*command, *options, exit_code=exit_code)

    def stored(self):
        return self.sketchmill("query", self.store, "-k", 10_000).items("top")


@pytest.fixture
def logs(tmp_path, sketchmill):
    return Logs(tmp_path, sketchmill)


@pytest.mark.skipif(not shutil.which("logrotate"), reason="logrotate is not installed")
@pytest.mark.parametrize("way", ["create", "copytruncate"])
def test_the_real_logrotate(logs, tmp_path, way):
    configuration = tmp_path / "logrotate.conf"
    configuration.write_text(
        f"{logs.folder}/access.log {{\nrotate 3\n{way}\ncompress\ndelaycompress\n}}\n"
    )
    for turn in range(7):
        logs.append(logs.text(50))
        if turn % 3:
            logs.run()
        logs.append(logs.text(5))
        subprocess.run(["logrotate", "-f", "-s", tmp_path / "state", configuration], check=True)
    logs.run()
    assert sorted(os.listdir(logs.folder)) == [
        "access.log",
        "access.log.1",
        "access.log.2.gz",
        "access.log.3.gz",
    ]
    assert logs.stored() == logs.written


def test_the_same_command_again_opens_no_file_and_commits_nothing(logs, monkeypatch):
    logs.append(logs.text(5))
    logs.run()
    before = sorted(logs.store.rglob("*"))
    monkeypatch.setattr(Source, "__init__", None)
    assert logs.run().input["records"] == 0
    assert sorted(logs.store.rglob("*")) == before


def test_a_renamed_archive_is_not_unpacked_again(logs, monkeypatch):
    (logs.folder / "a.2.gz").write_bytes(gzip.compress(logs.text(5).encode()))
    logs.run()
    (logs.folder / "a.2.gz").rename(logs.folder / "a.3.gz")
    monkeypatch.setattr(Source, "__init__", None)
    assert logs.run().input["records"] == 0


def test_a_last_line_without_its_end_waits_a_day_and_then_counts_once(logs, monkeypatch):
    path = logs.append(logs.text(2)[:-4])
    assert (logs.run().input["records"], "waits" in logs.run().stderr) == (1, False)
    tomorrow = time.time() + 25 * 3600
    monkeypatch.setattr(time, "time", lambda: tomorrow)
    assert logs.run().input["records"] == 1
    logs.append('.5"\n' + logs.text(1))
    (logs.folder / "whole.gz").write_bytes(gzip.compress(logs.text(2)[:-1].encode()))
    assert (logs.run().input["rejected"], path.exists()) == (0, True)
    assert logs.stored() == logs.written


@pytest.mark.parametrize("kind", KINDS)
def test_files_that_begin_alike_are_different_files(tmp_path, sketchmill, kind):
    logs = Logs(tmp_path, sketchmill, kind)
    same = logs.text(1)
    logs.written["/0"] = 3
    logs.append(same + logs.text(2), "a.log")
    logs.append(same + logs.text(1), "b.log")
    logs.append("", "c.log")
    logs.run()
    logs.append(same + logs.text(50), "c.log")
    logs.run()
    assert logs.stored() == logs.written


def test_fields_that_changed_before_the_last_run_still_hold(tmp_path, sketchmill):
    logs = Logs(tmp_path, sketchmill, "w3c")
    logs.append(logs.text(1) + "#Fields: cs-uri-stem date time\n")
    logs.run()
    logs.append("/late 2026-02-01 00:00:00\n")
    [row] = logs.run().rows("top")
    assert (row["item"], row["window"]) == ("/late", "2026-02-01T00:00:00+00:00")


def test_a_writer_that_kept_its_offset_after_truncation_leaves_nuls(logs):
    path = logs.append(logs.text(40))
    logs.run()
    path.write_bytes(bytes(path.stat().st_size) + logs.text(3).encode())
    logs.run()
    logs.append(logs.text(3))
    logs.run()
    assert logs.stored() == logs.written


def test_a_large_file_is_known_by_probes_plain_or_packed(logs, monkeypatch):
    monkeypatch.setattr(fingerprints, "FULLY_COVERED", 1 << 16)
    path = logs.append(logs.text(2500))
    logs.run()
    logs.append(logs.text(700))
    assert logs.run("--split-size", "20k").input["records"] == 700
    (logs.folder / "old.gz").write_bytes(gzip.compress(path.read_bytes() + logs.text(5).encode()))
    path.unlink()
    assert logs.run().input["records"] == 5
    assert logs.stored() == logs.written


EDITS = {
    "first line": lambda lines: [lines[0].replace("200", "404"), *lines[1:]],
    "a late line": lambda lines: [*lines[:-5], lines[-5].replace("200", "404"), *lines[-4:]],
    "a line removed": lambda lines: [*lines[:-5], *lines[-4:]],
}


@pytest.mark.parametrize("count", [10, 300])
@pytest.mark.parametrize("edit", EDITS)
def test_rewritten_bytes_are_refused_with_a_remedy_that_works(logs, edit, count):
    path = logs.append(logs.text(count))
    logs.run()
    path.write_text("".join(EDITS[edit](path.read_text().splitlines(keepends=True))))
    message = logs.run(exit_code=2).stderr
    assert ("access.log was rewritten" in message, "--rewritten skip" in message) == (True, True)
    logs.run("--rewritten", "skip")
    logs.append(logs.text(9))
    logs.run()
    assert logs.stored() == logs.written


def test_a_rotation_during_the_run_saves_nothing(logs, monkeypatch):
    path, fold = logs.append(logs.text(3)), Scan.fold_by_key

    def rotate_first(*given):
        path.rename(f"{path}.1")
        logs.append(logs.text(4))
        return fold(*given)

    with monkeypatch.context() as patch:
        patch.setattr(Scan, "fold_by_key", rotate_first)
        assert "rotated meanwhile" in logs.run(exit_code=1).stderr
    logs.run()
    assert logs.stored() == logs.written


def test_a_run_with_too_many_rejects_commits_nothing(logs):
    logs.append(logs.text(3))
    logs.run()
    logs.append(logs.text(1) + "junk\n")
    assert "Nothing was saved" in logs.run(exit_code=3).stderr
    assert len(logs.stored()) == 3
    logs.run("--max-rejected", 1)
    assert logs.stored() == logs.written


def test_a_table_counts_once_under_any_name(logs):
    import pyarrow as pa
    import pyarrow.parquet

    pyarrow.parquet.write_table(
        pa.table({"time": ["2026-03-01"] * 2, "path": ["/a", "/b"]}), logs.folder / "a"
    )
    logs.run()
    shutil.copy(logs.folder / "a", logs.folder / "b")
    logs.run()
    assert logs.stored() == {"/a": 1, "/b": 1}


def test_on_spark(spark, logs):
    for name in "abc":
        logs.append(logs.text(40), name)
    logs.run("--engine", "spark")
    logs.append(logs.text(40), "a")
    shutil.copy(logs.folder / "a", logs.folder / "d")
    logs.run("--engine", "spark", "--split-size", "1k")
    assert logs.stored() == logs.written
