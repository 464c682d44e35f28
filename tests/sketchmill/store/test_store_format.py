"""What a release has written still opens, and what is written today has the same format."""

import gzip
import json
import os
import re
import shutil
from pathlib import Path

import pytest

import sketchmill as sm
from sketchmill.input.values import clock
from sketchmill.store import state
from sketchmill.store.snapshot import Snapshot
from sketchmill.store.table import StoreTable
from tests.logs import line

GOLDEN = Path(__file__).parent / "golden"


def entries(store, kind):
    return StoreTable(str(store)).read_entries(kind)


@pytest.mark.parametrize("version", range(1, state.FORMAT_VERSION + 1))
def test_the_golden_store_of_every_format_version_opens_and_continues(
    sketchmill, tmp_path, version
):
    """Each was filled from its access.log by `summarize --config job.toml`, in several runs."""
    folder = shutil.copytree(GOLDEN / f"version-{version}", tmp_path / "golden")
    log, store = folder / "access.log", folder / "store"
    assert (
        sketchmill("query", store, "--window", "1d", "--by", "status").rows()
        == json.loads((folder / "answers.json").read_text())["results"]
    )
    with log.open("a") as file:
        file.write(line() + "\n")
    assert (
        sketchmill("summarize", log, "--config", folder / "job.toml", "--store", store).input[
            "records"
        ]
        == 1
    )
    assert sketchmill("query", store).items("count") == {None: len(log.read_text().splitlines())}


@pytest.mark.parametrize("version", range(1, state.FORMAT_VERSION + 1))
def test_a_golden_store_keeps_its_measures_when_a_run_names_none(write, tmp_path, version):
    store = sm.Store(shutil.copytree(GOLDEN / f"version-{version}" / "store", tmp_path / "store"))
    before = Snapshot.open(store.location)
    store.ingest(write([line(client="192.0.2.99")]))
    after = Snapshot.open(store.location)
    assert (before.state.format_version, after.state.format_version) == (version, max(version, 2))
    assert (after.definition, after.state.totals.parsed) == (before.definition, 61)
    assert store.verify().rows == []


def test_the_golden_store_with_panels_opens_and_continues(write, tmp_path):
    """It was filled from access.log, which has 21 requests for products, with `--panels`."""
    store = sm.Store(shutil.copytree(GOLDEN / "version-4/store-with-panels", tmp_path / "store"))
    store.ingest(write([line(path="/products/7")]))
    store.query(output=tmp_path / "report.html")
    text = " ".join(re.sub("<[^>]*>", " ", (tmp_path / "report.html").read_text()).split())
    assert "/products/{id} 22 " in text
    assert store.verify().rows == []


def test_a_newer_format_says_to_upgrade(sketchmill, monkeypatch):
    monkeypatch.setattr(state, "FORMAT_VERSION", 0)
    assert "upgrade" in sketchmill("query", GOLDEN / "version-1" / "store", exit_code=2).stderr


def fill_golden_store(sketchmill, job, lines, logs, store):
    """Make the runs of the newest golden store: it has an added measure and an owed file."""
    log, archive = logs / "access.log", logs / "damaged.log.gz"
    log.write_text("".join(lines[:40]))
    sketchmill("summarize", log, "--config", job, "--store", store)
    log.write_text("".join(lines))
    sketchmill("summarize", log, "--top", "agent", "--add-measures", "--store", store)
    archive.write_bytes(gzip.compress(b"", mtime=0)[:10] + b"\xff" * 40)
    os.utime(archive, (0, 0))
    sketchmill("summarize", archive, "--source", "web2", "--store", store, exit_code=3)


@pytest.mark.parametrize("version", range(2, state.FORMAT_VERSION + 1))
def test_the_runs_of_the_golden_store_write_its_state_and_ledger(
    sketchmill, tmp_path, monkeypatch, version
):
    """Version 3 is only for derived fields, and version 4 for settings that those before lack."""
    folder, store = GOLDEN / f"version-{version}", tmp_path / "store"
    last_run = Snapshot.open(str(folder / "store")).state.last_run
    monkeypatch.setattr(clock, "now", lambda: last_run.time)
    lines = (folder / "access.log").read_text().splitlines(keepends=True)
    fill_golden_store(sketchmill, folder / "job.toml", lines, tmp_path, store)
    assert entries(store, "state") == entries(folder / "store", "state")
    written, golden = (
        {key: entry for key, entry in entries(each, "ledger").items() if key.startswith("content/")}
        for each in (store, folder / "store")
    )
    assert written == golden != {}


def test_the_golden_store_of_version_2_has_its_added_measure_and_owed_file(sketchmill):
    store = GOLDEN / "version-2" / "store"
    [owed] = sketchmill("inspect", store).rows("owed")
    assert (Path(owed["file"]).name, owed["source"]) == ("damaged.log.gz", "web2")
    assert "only 20 of these 60 records" in sketchmill("query", store).stderr


def test_the_entry_of_a_path_is_a_list_of_eight_values(write, tmp_path):
    archive = write(gzip.compress(f"{line()}\n".encode()), "old.gz")
    sm.Store(tmp_path / "store").ingest(archive)
    entry = entries(tmp_path / "store", "ledger")[f"file/'{archive}'"]
    size, stamp, is_waiting, content, digest, length, prefix_digest, modified = json.loads(entry)
    assert (size, is_waiting, content) == (archive.stat().st_size, False, "content/1-0")
    assert (type(stamp), len(bytes.fromhex(digest))) == (str, 16)
    assert (length, type(prefix_digest), modified) == (
        len(line()) + 1,
        int,
        archive.stat().st_mtime,
    )


def test_every_setting_is_saved_under_its_key_and_read_back(write, tmp_path):
    measures = [
        sm.Top("path", weight="bytes", min_share=0.1, error=0.01),
        sm.Frequency("status", [200, 404], seed=7),
        sm.Distinct("client", method="kmv", k=64),
        sm.Sample("path", n=3),
    ]
    filters = {"where": "status<500", "from_": "2020-01-01", "to": "2030-01-01"}
    store = sm.Store(tmp_path / "store")
    first = store.ingest(write([line()]), measures, format="combined", time_field="time", **filters)
    data = entries(store.location, "state")["state"]
    saved = json.loads(data)
    keys = ("kind", "error", "seed", "weight", "k", "min_share", "items")
    assert [[each[key] for key in keys] for each in saved["definition"].pop("measures")] == [
        ["top", 0.01, 9001, "bytes", 10, 0.1, []],
        ["frequency", None, 7, None, None, None, ["200", "404"]],
        ["distinct", None, 9001, None, 64, None, []],
        ["sample", None, 9001, None, 3, None, []],
    ]
    assert saved["definition"] == {
        "window": None,
        "timezone": "UTC",
        "by": [],
        "where": ["status<500"],
        "start": "2020-01-01",
        "end": "2030-01-01",
        "time_field": "time",
    }
    assert (saved["spelling"]["format"], saved["span"]) == ("combined", [])
    assert Snapshot.open(store.location).state.to_bytes() == data
    assert store.query().rows == first.rows
