"""This benchmark times many groups as whole processes: beside DuckDB, in a store, and at scale.

python -m benchmarks.groups [--quick]
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import takewhile
from pathlib import Path

from benchmarks.access_logs import access_log
from benchmarks.harness import (
    cache,
    peak_memory,
    print_ratios,
    print_table,
    require,
    timed,
    timed_in_turns,
)
from benchmarks.programs import duckdb_process
from benchmarks.queries import duckdb_grouped_query

LINES, MANY_LINES = 1_250_000, 10_000_000
# With a group for each path, its top paths would be no work, so it gets its top statuses.
TOP_BY_KEY = {"path": "status", "bytes": "path"}


def run(*arguments: object) -> None:
    """Run Python to its end."""
    subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, check=True)


def time_and_peak(command: Callable[[], None]) -> tuple[float, float]:
    """Return the seconds and the peak size in MB of a command of sketchmill."""
    with peak_memory() as peaks:
        seconds, _ = timed(command, 1, False)
    return seconds, peaks["driver"]


def summarize(log: Path, key: str, *options: object) -> None:
    """Ask the three questions of each group."""
    questions = ["--distinct", "client", "--top", TOP_BY_KEY[key], "--percentiles", "latency"]
    run("-m", "jobs", "summarize", log, "--by", key, *questions, *options)


def fill(log: Path, store: Path) -> None:
    """Fill a new store with daily windows."""
    shutil.rmtree(store, ignore_errors=True)
    summarize(log, "bytes", "--window", "1d", "--store", store)


def counts_in(output: Path) -> dict[tuple[str | None, ...], int]:
    """Return the records of each group, from the rows that lead a file of JSON lines."""
    with output.open() as file:
        rows = takewhile(lambda row: row["measure"] == "count", map(json.loads, file))
        return {(*row["group"].values(), row["window"]): row["estimate"] for row in rows}


def beside_duckdb(log: Path, key: str, folder: Path) -> None:
    """Time a run that writes every group, and for `bytes` also a store of the same groups."""
    ours, theirs, queried, store = (folder / name for name in ("a.jsonl", "b", "c.jsonl", "store"))
    grouped = duckdb_grouped_query(log, f"{key} as key", f"{TOP_BY_KEY[key]}, 10", theirs)
    runs = {
        "sketchmill": partial(summarize, log, key, "--output", ours),
        "DuckDB": partial(duckdb_process, grouped),
    }
    if key == "bytes":
        runs["filling a store, by day"] = partial(fill, log, store)
        query = "query", store, "--by", key, "--output", queried
        runs["a query of that store"] = partial(run, "-m", "jobs", *query)
    seconds = {name: taken for name, (taken, _) in timed_in_turns(runs, 3).items()}
    exact = {
        (row["key"], None): row["records"]
        for row in map(json.loads, theirs.read_text().splitlines())
    }
    require(counts_in(ours) == exact, "the groups")
    # No sketch here drops anything, so the store must give the very same rows.
    require(key != "bytes" or queried.read_bytes() == ours.read_bytes(), "the rows of the store")
    print_ratios(f"{LINES:,} lines, --by {key}: {len(exact):,} groups", seconds)


def at_scale(folder: Path) -> None:
    """Time ten times the lines, with few more groups and with about a million."""
    output, rows = folder / "rows.jsonl", []
    without_groups = partial(run, "-m", "jobs", "summarize", access_log(LINES))
    without_groups()  # A run that compiles kernels takes 200 MB more.
    _, plain = time_and_peak(without_groups)
    for key in TOP_BY_KEY:
        for lines in (MANY_LINES // 10, MANY_LINES):
            cache(log := access_log(lines))
            options = ["--max-groups", 2_000_000, "--output", output]
            options += ["--by", "status"] * (key == "path")
            seconds, peak = time_and_peak(partial(summarize, log, key, *options))
            counts = counts_in(output)
            require(sum(counts.values()) == lines, "the sum of the groups")
            per_group = 1e3 * (peak - plain) / len(counts)
            name = f"{lines:,} lines, by {key}{' and status' * (key == 'path')}"
            rows.append(
                [name, f"{len(counts):,}", f"{seconds:.1f}", f"{peak:.0f}", f"{per_group:.1f}"]
            )
    headings = ["", "groups", "seconds", "peak MB", "kB for each group"]
    print_table(f"At scale; a run without groups peaks at {plain:.0f} MB", headings, rows)


def main() -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out the runs at scale")
    is_quick = parser.parse_args().quick
    cache(log := access_log(LINES))
    with tempfile.TemporaryDirectory() as folder:
        for key in TOP_BY_KEY:
            beside_duckdb(log, key, Path(folder))
        if not is_quick:
            at_scale(Path(folder))


if __name__ == "__main__":
    main()
