"""Joined files, partial copies and servers that begin alike count exactly, or with a warning."""

import gzip
import json
import os
import shutil
import tarfile
import zlib
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

import sketchmill as sm
from sketchmill.store.ledger import fingerprints, joins
from sketchmill.store.ledger.ledger import owed_files
from sketchmill.store.table import StoreTable
from tests.sketchmill.store.folders import MEASURES, START, lines, noisy


@pytest.mark.parametrize(("count", "length"), [(200, 1100), (12, 40_000)])
def test_long_lines_in_a_half_written_archive(folder, count, length):
    folder.put("access.log.1", log := noisy(count, length))
    folder.ingest(*MEASURES)
    packed = gzip.compress(log)
    folder.put("access.log.2.gz", packed[: len(packed) // 2])
    folder.ingest()
    folder.put("access.log.2.gz", packed)
    os.remove("logs/access.log.1")
    folder.ingest()
    assert folder.stored() == count


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (3, 0, 1, 2), (0, 3, 2, 4, 1)])
def test_days_joined_into_a_month(folder, monkeypatch, pack, order):
    monkeypatch.setattr(fingerprints, "FULLY_COVERED", 1 << 13)
    days = [lines(1000 * day, 1000 * day + 1000) for day in range(5)]
    for day in range(3):
        folder.put(f"access.log-{day}", days[day])
    folder.ingest(*MEASURES)
    shutil.rmtree("logs")
    folder.put("access-202603.log", pack("".join(days[day] for day in order).encode()))
    assert "contains 3 files" in folder.ingest().stderr
    assert folder.stored() == 1000 * len(order)


def test_an_archive_that_grows_by_a_day_with_lines_that_no_run_has_seen(folder):
    for day in range(3):
        folder.put("access.log", lines(100 * day, 100 * day + 90))
        folder.ingest(*MEASURES)
        folder.put("month.gz", gzip.compress(lines(100 * day, 100 * day + 100).encode()), "a")
    os.remove("logs/access.log")
    folder.ingest()
    assert folder.stored() == 300


@pytest.mark.parametrize("mode", ["w", "w:gz"])
def test_counted_logs_in_a_tar_archive_that_is_written_slowly(folder, mode):
    for day in range(3):
        folder.put(f"access.log.{day}", noisy(300, 16).replace(b"/a/", b"/%d/" % day))
        if day == 1:
            folder.ingest(*MEASURES)
    with tarfile.open("march.tar", mode) as archive:
        archive.add("logs")
    packed = Path("march.tar").read_bytes()
    shutil.rmtree("logs")
    for share in (0.3, 0.8):
        folder.put("march.tar", packed[: int(share * len(packed))])
        folder.ingest()
    folder.put("march.tar", packed)
    assert folder.ingest().input["owed"] == []
    assert (folder.stored(), owed_files(StoreTable("store"))) == (900, [])


def test_a_month_and_some_of_its_days_in_the_first_run(folder):
    folder.put("month.log", lines(0, 300))
    folder.put("day.log", lines(100, 200))
    folder.ingest(*MEASURES)
    assert folder.stored() == 300


@pytest.mark.parametrize("is_kept", [False, True])
def test_a_file_of_one_line_within_another_has_moved_there_only_if_it_is_gone(folder, is_kept):
    folder.put("short.log", lines(50, 51))
    folder.ingest(*MEASURES)
    if not is_kept:
        os.remove("logs/short.log")
    folder.put("long.log", lines(0, 100))
    assert ("may count twice" in folder.ingest().stderr) == is_kept
    assert folder.stored() == 100 + is_kept


def test_a_joined_day_that_begins_with_a_very_long_line(folder):
    folder.put("day.log", day := noisy(3, 40_000))
    folder.ingest(*MEASURES)
    folder.put("month.log", lines(0, 50, "before").encode() + day + lines(0, 50, "after").encode())
    folder.ingest()
    assert folder.stored() == 103


def test_a_joined_day_that_was_edited_is_named(folder):
    folder.put("day.log", lines(100, 200))
    folder.ingest(*MEASURES)
    folder.put("month.log", lines(0, 150) + lines(151, 300))
    assert "may count twice" in folder.ingest().stderr


def test_the_checksums_of_lines_are_those_of_zlib():
    each = [bytes(range(200, 200 + length)) for length in range(30)]
    ends, checksums = np.cumsum([len(text) for text in each]), np.empty(30, np.int64)
    joins._checksum_lines(
        np.frombuffer(b"".join(each), np.uint8), ends, joins._CRC_TABLES, checksums
    )
    assert checksums.tolist() == list(map(zlib.crc32, each))


@pytest.mark.parametrize("date", [0, 1e9, 4e9])
@pytest.mark.parametrize("cut", [18, 70, -1])
def test_a_partial_copy_with_an_odd_date(folder, date, cut):
    folder.put("access.log", lines(0, 100) + lines(100, 101)[:cut])
    os.utime("logs/access.log", (date, date))
    folder.ingest(*MEASURES)
    folder.put("access.log", lines(0, 200))
    folder.ingest()
    assert folder.stored() == 200


@pytest.mark.parametrize("growth", [(100, 100), (100, 1)])
@pytest.mark.parametrize("run_between", [False, True])
def test_servers_that_begin_alike_and_then_differ(folder, growth, run_between):
    for server in "12":
        folder.put(f"web{server}/access.log", lines(0, 40, "health"))
    assert "read each with its own --source" in folder.ingest(*MEASURES).stderr
    for server, count in zip("12", growth, strict=True):
        folder.put(f"web{server}/access.log", lines(300, 300 + count, server), "a")
        if run_between:
            folder.ingest()
    folder.ingest()
    assert folder.stored() == 80 + sum(growth)


@pytest.mark.parametrize("alike", [3, 40])
def test_servers_in_separate_runs(folder, alike):
    folder.put("web1/access.log", lines(0, alike, "health"))
    folder.put("web2/access.log", lines(0, alike, "health") + lines(300, 400, "2"))
    folder.ingest(*MEASURES, source="logs/web1")
    folder.ingest(source="logs/web2")
    folder.put("web1/access.log", lines(300, 400, "1"), "a")
    folder.ingest(source="logs/web1")
    assert folder.stored() == 200 + 2 * alike


def test_identical_servers_as_named_sources(folder):
    for name in ["web", "web/file", "file", "wéb"] * 2:
        folder.put(f"{len(name)}{name[1]}/access.log", lines(0, 20, "health"))
        folder.ingest(*MEASURES, "--source", name, source=f"logs/{len(name)}{name[1]}")
    assert folder.stored() == 80


def test_a_source_that_gets_a_name_continues(folder):
    folder.put("access.log", lines(0, 100))
    folder.ingest(*MEASURES)
    folder.put("access.log", lines(100, 150), "a")
    assert "continues where" in folder.ingest("--source", "web1").stderr
    assert folder.stored() == 150
    assert "has been read with --source web1" in folder.ingest("--source", "wbe1").stderr
    assert "may count twice" in folder.ingest().stderr


def test_a_source_needs_a_name_and_a_store(folder, sketchmill):
    folder.put("access.log", lines(0, 1))
    with pytest.raises(sm.UsageError, match="`source_name` is empty"):
        sm.Store("store").ingest("logs", source_name="")
    assert "--store" in sketchmill("summarize", "logs", "--source", "a", exit_code=2).stderr


@pytest.mark.parametrize("source", ["logs/access.log", "logs/*.log"])
@pytest.mark.parametrize("unread", [0, 100])
def test_a_file_that_was_rotated_out_of_the_input(folder, source, unread):
    folder.put("access.log", lines(0, 100))
    folder.ingest(*MEASURES, source=source)
    folder.put("access.log.1.gz", gzip.compress(lines(0, 100 + unread).encode()))
    folder.put("access.log", lines(200, 300))
    assert ("was rotated" in folder.ingest(source=source).stderr) == bool(unread)


def test_a_named_file_that_was_rotated_out_of_sight(folder):
    folder.put("access.log", lines(0, 100))
    folder.ingest(*MEASURES, source="logs/access.log")
    folder.put("access.log", lines(200, 300))
    assert "rotated or replaced" in folder.ingest(source="logs/access.log").stderr


def test_a_reload_from_combined_to_json(folder):
    def as_json(start, end):
        record = {"remote_addr": "192.0.2.1", "request": "GET /b HTTP/1.1", "status": 200}
        times = ((START + timedelta(seconds=n)).isoformat() for n in range(start, end))
        return "".join(json.dumps({"time": time, **record}) + "\n" for time in times)

    folder.put("access.log", lines(0, 100))
    folder.ingest(*MEASURES)
    folder.put("access.log", lines(100, 150) + as_json(150, 300), "a")
    folder.ingest()
    os.rename("logs/access.log", "logs/access.log.1")
    folder.put("access.log", as_json(300, 2000))
    folder.ingest()
    assert folder.stored() == 2000


def test_a_growing_cri_log_that_is_seen_within_a_record(folder):
    prefix = "2026-03-01T00:00:00.000000000Z stdout"
    each = lines(0, 20).splitlines()
    log = "".join(f"{prefix} P {text[:30]}\n{prefix} F {text[30:]}\n" for text in each)
    for end in (log.index("\n", len(log) // 2) + 1, log.rindex(f"{prefix} F"), len(log) - 9, None):
        folder.put("0.log", log[:end])
        assert folder.ingest(*MEASURES).input["rejected"] == 0
    assert folder.stored() == 20


def test_the_version_1_store_continues_with_its_own_measures(sketchmill, tmp_path):
    golden = shutil.copytree(Path(__file__).parent / "golden" / "version-1", tmp_path / "golden")
    before = sketchmill("query", golden / "store").rows()
    with (golden / "access.log").open("a") as file:
        file.write(lines(0, 5))
    assert (
        sketchmill("summarize", golden / "access.log", "--store", golden / "store").input["records"]
        == 5
    )
    after = sketchmill("query", golden / "store").rows()
    assert {(r["measure"], r["field"]) for r in after} == {
        (r["measure"], r["field"]) for r in before
    }
    assert after[0]["estimate"] == before[0]["estimate"] + 5


def test_a_run_prints_what_it_saved_in_one_line(folder):
    folder.put("access.log", lines(0, 240, step=3600))
    assert folder.ingest(*MEASURES, json=False).stdout == (
        "Saved 240 records, in 240 windows from 2026-03-01T00:00:00+00:00 "
        "to 2026-03-11T00:00:00+00:00.\n"
    )
    assert folder.ingest(json=False).stdout == "Saved 0 records.\n"
