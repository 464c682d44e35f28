"""Each test here is the smallest case of a fault that a random history found."""

import gzip
import json
import os
from pathlib import Path

import pytest

import sketchmill as sm
from tests.sketchmill.store.folders import MEASURES, lines


def test_no_flipped_bit_that_passes_for_a_cut_adds_a_line(folder):
    folder.put("access.log", lines(100, 110))
    folder.ingest(*MEASURES)
    packed = gzip.compress(lines(0, 3).encode(), mtime=0)
    for at in range(len(packed) - 30, len(packed) - 8):
        folder.put(f"{at}.gz", packed[:at] + bytes([packed[at] ^ 4]) + packed[at + 1 :], age=2)
    assert "ends early" in folder.ingest(exit_code=3).stderr
    assert folder.stored() == 10
    for path in Path("logs").glob("*.gz"):
        path.write_bytes(packed)
    folder.ingest()
    assert folder.stored() == 13


def test_a_rewritten_file_stays_held_back_when_it_is_rotated(folder):
    folder.put("access.log", lines(0, 10))
    folder.put("other.log", lines(0, 5, "b"))
    folder.ingest(*MEASURES)
    folder.put("access.log", lines(1, 10))
    folder.ingest(exit_code=3)
    os.rename("logs/access.log", "logs/access.log.1")
    folder.put("access.log", lines(10, 12))
    for _ in range(2):
        assert "access.log.1 was rewritten" in folder.ingest(exit_code=3).stderr
    folder.ingest("--rewritten", "skip")
    assert folder.stored() == 17


@pytest.mark.parametrize(("checks", "stored"), [(1, 12), (5, 15)])
def test_the_start_of_another_servers_log_within_a_joined_file(folder, checks, stored):
    folder.put("web0/access.log", lines(0, checks))
    folder.ingest(*MEASURES, source="logs/web0")
    folder.put("web1/access.log", lines(10, 20) + lines(0, checks))
    warnings = folder.ingest(source="logs/web1").stderr
    assert ("two servers" in warnings) == (checks == 5)
    assert folder.stored() == stored


def test_short_lines_are_no_part_of_a_file_with_the_same_header_and_a_long_line(folder):
    header, record = "#Fields: date time cs-uri-stem sc-bytes\n", "2026-03-01 00:00:00 /{} 1\n"
    folder.put("other.log", lines(0, 1))
    folder.put("a.log", header)
    folder.ingest(*MEASURES)
    folder.put("a.log", record.format("x" * 70_000), "a")
    folder.ingest()
    os.remove("logs/a.log")
    folder.put("b.log", header + record.format("short"))
    assert "taken for a part" not in folder.ingest().stderr
    assert folder.stored() == 3


@pytest.mark.parametrize("format", [None, "json"])
def test_the_keys_of_json_lines_over_64_kb_are_found(write, format):
    record = json.dumps({"note": "x" * 70_000, "time": "2026-03-01T10:00:00Z", "path": "/a"})
    result = sm.summarize(write([record] * 2), sm.Top("path"), window="1d", format=format)
    [row] = [row for row in result.rows if row["measure"] == "top"]
    assert (row["window"][:10], row["item"], row["estimate"]) == ("2026-03-01", "/a", 2)


def test_long_requests_in_another_format_are_read(write):
    record = {"time": "2026-03-01T10:00:00Z", "request": "GET /a HTTP/1.1", "status": 200}
    long_line = json.dumps(record | {"remote_addr": "192.0.2.1", "http_user_agent": "x" * 70_000})
    result = sm.summarize(write([*lines(0, 60).splitlines(), long_line]), sm.Top("path"))
    assert [row["estimate"] for row in result.rows if row["measure"] == "count"] == [61]


def test_the_end_of_a_joined_file_that_cannot_be_compared_is_named(folder):
    folder.put("a.log", lines(0, 200))
    folder.ingest(*MEASURES)
    os.remove("logs/a.log")
    folder.put("month.gz", gzip.compress((lines(0, 5, "b") + lines(0, 150)).encode()))
    assert "the last of them cannot be compared" in folder.ingest().stderr
    assert folder.stored() == 205


def test_an_old_copy_of_less_than_a_line_is_named(folder):
    folder.put("a.log", lines(0, 5))
    folder.ingest(*MEASURES)
    folder.put("b.log", lines(0, 1)[:-1], age=2)
    assert "partial copy, it may count twice" in folder.ingest().stderr
