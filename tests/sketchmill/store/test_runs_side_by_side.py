"""A run that another overtakes tries its commit again, and no line counts twice."""

import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import sketchmill as sm
from sketchmill.aggregate.fold import SketchFold
from sketchmill.store.table import StoreTable
from tests.sketchmill.store.folders import MEASURES, lines

STORE = sm.Store("store")


def day(number):
    return lines(24 * number, 24 * number + 24, step=3600)


def ingest(source, measures=(sm.Top("path"),), **keywords):  # noqa: B008
    return STORE.ingest(source, measures, **{"window": "1h"} | keywords)


def assert_counted_once(hours):
    rows = STORE.query(k=1000).rows
    found = {row["item"]: row["estimate"] for row in rows if row["measure"] == "top"}
    assert found == {f"/a/{hour}": 1 for hour in range(hours)}
    assert (STORE.query().input["parsed"], STORE.verify().rows) == (hours, [])


@pytest.fixture
def overtake(monkeypatch):
    """Have a function run just before the next commit."""
    committing = StoreTable.committing

    def arrange(other):
        def overtaken(table):
            monkeypatch.setattr(StoreTable, "committing", committing)
            other()
            return committing(table)

        monkeypatch.setattr(StoreTable, "committing", overtaken)

    return arrange


@pytest.fixture
def passes(monkeypatch):
    """This counts the tasks that fold records, by the number of their run."""
    counts, fold = Counter(), SketchFold.fold

    def counting(self, *arguments):
        counts[self.run_number] += 1
        return fold(self, *arguments)

    monkeypatch.setattr(SketchFold, "fold", counting)
    return counts


@pytest.mark.parametrize("is_first", [True, False])
def test_a_backfill_that_is_overtaken_commits_without_reading_again(
    folder, overtake, passes, is_first
):
    for number in range(3):
        folder.put(f"{number}.log", day(number))
    if not is_first:
        ingest("logs/0.log")
    passes.clear()
    overtake(lambda: ingest(["logs/0.log", "logs/1.log"]))
    assert ingest("logs/2.log").input["saved"]["records"] == 24
    assert passes == {int(not is_first): 2}
    assert_counted_once(72)


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize("other", ["same", "copy", "shorter copy", "grown", "rotated"])
def test_two_runs_over_the_same_lines_count_them_once(folder, overtake, is_first, other):
    def run_the_other():
        if other == "rotated":
            os.rename("logs/a.log", "logs/a.log.1")
        if other in ("grown", "rotated"):
            folder.put("a.log", day(3), "a")
        Path("copy.log").write_text(day(0) + day(1) + day(2) * (other == "copy"))
        ingest("copy.log" if "copy" in other else "logs")

    folder.put("a.log", day(0))
    if not is_first:
        ingest("logs")
    folder.put("a.log", day(1) + day(2), "a")
    overtake(run_the_other)
    result = ingest("logs")
    assert (result.complete, result.input["saved"]["records"]) == (True, 24 * ("shorter" in other))
    assert_counted_once(96 if other in ("grown", "rotated") else 72)


def test_the_first_definition_wins(folder, overtake):
    folder.put("0.log", day(0))
    folder.put("1.log", day(1))
    overtake(lambda: ingest("logs/0.log"))
    with pytest.raises(sm.UsageError, match="another definition"):
        ingest("logs/1.log", window="1d")
    assert_counted_once(24)


def test_an_overtaken_run_fills_a_measure_that_was_added_meanwhile(folder, overtake):
    for number in range(3):
        folder.put(f"{number}.log", day(number))
    ingest("logs/0.log")
    overtake(lambda: ingest("logs/1.log", sm.Distinct("path"), add_measures=True))
    ingest("logs/2.log")
    assert STORE.query(measure="distinct").rows[-1]["estimate"] == 48
    assert_counted_once(72)


def test_upkeep_and_runs_overtake_each_other(folder, overtake):
    folder.put("a.log", day(0))
    ingest("logs")
    folder.put("a.log", day(1), "a")
    overtake(STORE.compact)
    ingest("logs")
    folder.put("a.log", day(2), "a")
    overtake(lambda: ingest("logs"))
    STORE.compact(grace_hours=0)
    assert_counted_once(72)


def test_a_pipe_is_read_once_for_all_attempts(folder, overtake, monkeypatch):
    folder.put("0.log", day(0))
    folder.put("1.log", day(1))
    overtake(lambda: ingest("logs/0.log"))
    with open("logs/1.log") as pipe:
        monkeypatch.setattr(sys, "stdin", pipe)
        ingest("-")
    assert_counted_once(48)


def test_processes_backfill_a_new_store_side_by_side(folder):
    for number in range(3):
        folder.put(f"{number}.log", day(number))
    command = [sys.executable, "-m", "jobs", "summarize", *MEASURES, "--store", "store"]
    runs = [subprocess.Popen([*command, f"logs/{number}.log"]) for number in (0, 1, 2, 2)]
    assert [run.wait() for run in runs] == [0] * 4
    assert_counted_once(72)


def test_a_run_that_is_overtaken_in_a_bucket_tries_again(folder, overtake, s3):
    store = sm.Store(f"{s3.uri}/store")
    for number in range(2):
        folder.put(f"{number}.log", day(number))
    overtake(lambda: store.ingest("logs/0.log", sm.Top("path"), window="1d"))
    store.ingest("logs", sm.Top("path"), window="1d")
    assert (store.query().rows[0]["estimate"], store.verify().rows) == (48, [])


def test_an_overtaken_run_saves_its_own_rejects_and_an_independent_sample(folder, overtake):
    measures = [sm.Top("path"), sm.Sample("method", n=2)]
    for number in range(2):
        folder.put(f"{number}.log", f"{day(number)}junk {number}\n")
    overtake(lambda: ingest("logs/0.log", measures, max_rejected=1))
    ingest("logs", measures, rejects="rejects.txt", max_rejected=1)
    assert Path("rejects.txt").read_text() == "junk 1\n"
    assert [row["item"] for row in STORE.query(measure="sample").rows[1:]] == ["GET"] * 2
    assert_counted_once(48)
