"""A file that cannot be counted stays owed, and never stops the others."""

import gzip
import os
import tarfile
import zlib

import pytest

from sketchmill.input.files.source import Source
from sketchmill.store.ledger import examination
from sketchmill.store.ledger.ledger import owed_files
from sketchmill.store.table import StoreTable
from tests.sketchmill.store.folders import ERRORS, MEASURES, lines, noisy

COMBINED = (
    '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent '
    '"$http_referer" "$http_user_agent"'
)
JUNK = "".join(f"deny 10.1.{n // 250}.{n % 250};\n" for n in range(500))


def owed():
    return [(each.name, each.kind) for each in owed_files(StoreTable("store"))]


@pytest.mark.parametrize("filling", [b"\xff", b"\0"])
@pytest.mark.parametrize("is_to_the_end", [False, True])
def test_a_damaged_archive_is_read_when_it_is_restored(folder, filling, is_to_the_end):
    log, packer = noisy(2000, 16), zlib.compressobj(wbits=31)
    start = packer.compress(log[: len(log) // 2]) + packer.flush(zlib.Z_FULL_FLUSH)
    good = start + packer.compress(log[len(log) // 2 :]) + packer.flush()
    length = len(good) - len(start) if is_to_the_end else 4096
    folder.put("access.log.2.gz", start + filling * length + good[len(start) + length :], age=3)
    folder.put("access.log", lines(0, 100, "new"))
    for _ in range(2):
        done = folder.ingest(*MEASURES, exit_code=3)
        assert done.input["damaged"] == done.input["owed"] == ["logs/access.log.2.gz"]
        assert "Held back: logs/access.log.2.gz is damaged" in done.stderr
    assert (folder.stored(), owed()) == (100, [("logs/access.log.2.gz", "damaged")])
    folder.put("access.log.2.gz", good)
    folder.ingest()
    assert (folder.stored(), owed()) == (2100, [])


def test_an_archive_that_was_cut_counts_up_to_the_cut_and_then_in_full(folder):
    packed = gzip.compress(noisy(2000, 16))
    folder.put("access.log.2.gz", packed[: len(packed) // 2], age=3)
    folder.ingest(*MEASURES, exit_code=3)
    assert 900 < folder.stored() < 1100
    os.rename("logs/access.log.2.gz", "logs/access.log.3.gz")
    assert "has left" not in folder.ingest(exit_code=3).stderr
    assert owed() == [("logs/access.log.3.gz", "damaged")]
    folder.put("access.log.3.gz", packed)
    folder.ingest()
    assert folder.stored() == 2000


def test_a_cut_archive_is_damaged_even_if_its_readable_part_is_skipped(folder):
    folder.put("access.log", lines(0, 100))
    folder.put("error.log.gz", gzip.compress(ERRORS.encode(), compresslevel=0)[:-100], age=3)
    folder.ingest(*MEASURES, exit_code=3)
    assert owed() == [("logs/error.log.gz", "damaged")]


def test_an_old_archive_that_is_damaged_at_its_start_does_not_wait(folder):
    packed = gzip.compress(lines(0, 500, "old").encode())
    folder.put("access.log.3.gz", packed[:12] + b"\xff" * 28 + packed[40:], age=30)
    folder.put("access.log", lines(0, 100))
    folder.ingest(*MEASURES, exit_code=3)
    os.remove("logs/access.log.3.gz")
    assert "has left the input" in folder.ingest().stderr
    assert (folder.stored(), owed()) == (100, [])


def test_a_flipped_bit_in_the_archive_of_a_counted_log_counts_nothing_again(folder):
    folder.put("access.log.1", log := noisy(2000, 16))
    folder.ingest(*MEASURES)
    packed = bytearray(gzip.compress(log, compresslevel=0))
    packed[5000] ^= 1
    folder.put("access.log.2.gz", bytes(packed))
    os.remove("logs/access.log.1")
    folder.put("access.log", lines(0, 100, "new"))
    folder.ingest(exit_code=3)
    assert folder.stored() == 2100


@pytest.mark.parametrize("damage", ["cut", "flipped"])
def test_a_damaged_tar_archive_is_read_when_it_is_restored(folder, tmp_path, damage):
    with tarfile.open("march.tgz", "w:gz", compresslevel=0) as archive:
        for day in "123":
            (tmp_path / day).write_text(lines(0, 300, day))
            archive.add(day)
    good = (tmp_path / "march.tgz").read_bytes()
    bad = good[:40_000] if damage == "cut" else good.replace(b"/2/100 ", b"/2/10x ")
    folder.put("march.tgz", bad, age=3)
    folder.ingest(*MEASURES, exit_code=3)
    folder.put("march.tgz", good)
    folder.ingest()
    assert (folder.stored(), owed()) == (900, [])


def test_a_skipped_file_is_read_once_its_format_is_given(folder):
    folder.put("access.log", lines(0, 100))
    folder.ingest(*MEASURES)
    os.remove("logs/access.log")
    record = "Mar  1 00:00:00 web1 app: {}|/b|2026-03-01T00:00:00+00:00|7\n"
    folder.put("new.log", "".join(map(record.format, range(200))))
    assert folder.ingest().input["skipped"] == ["logs/new.log"]
    assert owed() == [("logs/new.log", "skipped")]
    folder.ingest("--log-format", "$a  $b $c $h app: $id|$uri|$time_iso8601|$body_bytes_sent")
    assert (folder.stored(), owed()) == (300, [])


def test_a_first_run_that_sees_only_the_error_log_fixes_no_definition(folder):
    folder.put("access.log", "")
    folder.put("error.log", ERRORS)
    folder.ingest("--window", "1h", exit_code=None)
    assert not os.path.exists("store")
    folder.put("access.log", lines(0, 100))
    folder.ingest("--window", "1h", exit_code=None)
    assert folder.stored() == 100


def test_an_error_log_beside_a_custom_format(folder):
    folder.put("access.log", lines(0, 100))
    folder.put("error.log", ERRORS)
    folder.ingest(*MEASURES, "--log-format", COMBINED, exit_code=None)
    assert folder.stored() == 100


def test_a_junk_file_is_named_by_each_run_until_it_is_excluded(folder, sketchmill):
    folder.put("access.log", lines(0, 100))
    folder.ingest(*MEASURES)
    folder.put("blocked.txt", JUNK)
    folder.put("access.log", lines(100, 200), "a")
    for _ in range(2):
        assert "Held back: logs/blocked.txt: 500 of its 500" in folder.ingest(exit_code=3).stderr
    assert (folder.stored(), sketchmill("query", "store").input["rejected"]) == (200, 0)
    folder.ingest("--exclude", "*.txt")
    assert owed() == []


def test_the_good_lines_of_a_held_file_wait_with_it(folder, tmp_path):
    folder.put("a.log", lines(0, 100))
    folder.put("b.log", lines(0, 60, "b") + JUNK)
    done = folder.ingest(*MEASURES, "--rejects", "rejects.txt", exit_code=3)
    assert (done.input["saved"]["records"], folder.stored()) == (100, 100)
    assert (tmp_path / "rejects.txt").read_text() == JUNK
    folder.ingest("--max-rejected", 1)
    assert folder.stored() == 160


def test_one_bad_line_in_a_quiet_log_is_judged_by_the_whole_run(folder):
    folder.put("quiet.log", lines(0, 5, "quiet") + "junk\n")
    folder.put("busy.log", lines(0, 100))
    assert folder.ingest(*MEASURES).input["rejected"] == 1
    assert folder.stored() == 105


def test_a_wrong_format_is_not_remembered(folder):
    folder.put("access.log", lines(0, 100))
    folder.ingest(*MEASURES)
    folder.put("access.log", lines(100, 200), "a")
    folder.ingest("--pattern", r"(?P<time>\d+)!(?P<path>\S+)", exit_code=3)
    folder.ingest()
    assert folder.stored() == 200


def test_a_rewritten_file_is_held_back_beside_others(folder):
    folder.put("a.log", lines(0, 100))
    folder.ingest(*MEASURES)
    folder.put("a.log", lines(0, 50) + lines(51, 100))
    folder.put("b.log", lines(0, 10, "b"))
    assert "--rewritten skip" in folder.ingest(exit_code=3).stderr
    assert (folder.stored(), owed()) == (110, [("logs/a.log", "rewritten")])
    folder.ingest("--rewritten", "skip")
    assert (folder.stored(), owed()) == (110, [])


def test_a_file_without_permission_is_read_once_it_has_it(folder, monkeypatch):
    folder.put("a.log", lines(0, 100))
    folder.put("b.log", lines(0, 10, "b"))
    access, opener = os.access, examination.open_input

    def refuse_b(file):
        if file.name.endswith("b.log"):
            raise PermissionError(13, "Permission denied")
        return opener(file)

    with monkeypatch.context() as patch:  # Permissions do not bind a test that runs as root.
        patch.setattr(os, "access", lambda p, m: not str(p).endswith("b.log") and access(p, m))
        patch.setattr(examination, "open_input", refuse_b)
        assert "b.log is unreadable" in folder.ingest(*MEASURES, exit_code=3).stderr
    assert folder.stored() == 100
    folder.ingest()
    assert folder.stored() == 110


def test_a_large_owed_file_is_named_without_being_read_again(folder, monkeypatch):
    monkeypatch.setattr("sketchmill.store.ledger.owed._ALWAYS_TRIED_BYTES", 100)
    folder.put("access.log", lines(0, 100))
    folder.put("blocked.txt", JUNK)
    folder.ingest(*MEASURES, exit_code=3)
    monkeypatch.setattr(Source, "__init__", None)
    assert folder.ingest(exit_code=3).input["owed"] == ["logs/blocked.txt"]
