"""A range of days can be counted again from the logs, in one commit."""

import gzip
import os

import pytest

from sketchmill.store.table import StoreTable
from tests.sketchmill.store.folders import MEASURES, lines

RANGE = "--recount-from", "2026-03-02", "--recount-to", "2026-03-04"


def days(first, last):
    """Return 144 lines for each day, where day 0 is the first of March."""
    return lines(144 * first, 144 * last, step=600)


@pytest.fixture
def filled(folder):
    folder.put("access.log", days(0, 6))
    folder.ingest(*MEASURES)
    return folder


def test_days_that_counted_twice_are_named_and_corrected(filled, sketchmill):
    filled.put("edited.log", days(1, 3).replace("curl", "wget"))
    assert "288 records were added to windows long past" in filled.ingest().stderr
    os.remove("logs/edited.log")
    filled.put("access.log", days(6, 7) + lines(200, 201, "late", 600), "a")
    filled.put("copy.gz", gzip.compress(days(0, 6).encode()))
    version = StoreTable("store").next_version
    assert "289 records, where the store had 576" in filled.ingest(*RANGE).stderr
    assert StoreTable("store").next_version == version + 1
    assert filled.ingest().input["records"] == 0
    for window in ("1h", "1d", "1mo"):
        direct = sketchmill("summarize", "logs/access.log", "--stats", "bytes", "--window", window)
        stored = sketchmill("query", "store", "--window", window, "--measure", "stats")
        assert stored.rows() == direct.rows()
    assert sketchmill("query", "store").input["records"] == 7 * 144 + 1


def test_a_corrected_file_replaces_its_days(filled):
    filled.put("access.log", days(0, 2) + days(2, 6).split("\n", 10)[-1])
    assert "count fell in 1 period" in filled.ingest(*RANGE).stderr
    filled.ingest()
    assert filled.stored() == 6 * 144 - 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (RANGE[:2], "needs both"),
        (("--recount-from", "2026-03-02T05:00", *RANGE[2:]), "whole periods of 1d"),
        (("--recount-from", "2026-03-05", *RANGE[2:]), "must be later"),
        ((*RANGE, "--source", "web2"), "another --source"),
    ],
)
def test_a_range_that_cannot_be_recounted_is_refused(filled, options, message):
    assert message in filled.ingest(*options, exit_code=2).stderr


def test_a_recount_without_the_logs_of_a_day_changes_nothing(filled):
    filled.put("access.log", days(2, 6))
    assert "no records for the 1d from 2026-03-02" in filled.ingest(*RANGE, exit_code=2).stderr
    filled.put("old.gz", gzip.compress(days(0, 2).encode())[:-20], age=3)
    assert "old.gz is held back" in filled.ingest(*RANGE, exit_code=2).stderr
    assert filled.stored() == 6 * 144
