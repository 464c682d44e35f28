"""This benchmark measures time and memory as the lines, the files and the groups grow.

python -m benchmarks.scale
"""

import json
import multiprocessing
import os
import pickle
import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import sketchmill as sm
from benchmarks.access_logs import access_log, small_files
from benchmarks.harness import (
    cache,
    generated,
    peak_memory,
    peak_of,
    print_table,
    require,
    timed,
    warm_spark,
    whole_process,
)
from benchmarks.tables import saved_as
from sketchmill.aggregate.fold import SketchFold
from sketchmill.aggregate.measures import aggregator_for
from sketchmill.input.datasets.passes import TaskRunner
from sketchmill.input.files.splits import plan_tasks
from sketchmill.input.options import ReadOptions
from sketchmill.input.reader import Reader
from sketchmill.input.request import ScanRequest
from sketchmill.storage.listing import list_files

LINES = 10_000_000
BY_SIZE = (("k", 3), ("by", ("bytes", "method")))
INTO_STORE = (*BY_SIZE, ("window", "1d"), ("max_groups", 1_000_000))
BY_TIME = (("k", 3), ("window", "10s"), ("by", "status"))
# Those of `peers` would bring its imports, which would count as the driver's memory.
MEASURES = [sm.Distinct("client"), sm.Top("path"), sm.Percentiles("latency")]
QUESTIONS = ["--distinct", "client", "--top", "path", "--percentiles", "latency"]

Keywords = tuple[tuple[str, Any], ...]


class Case(NamedTuple):
    name: str
    path: Path
    lines: int
    options: Keywords = ()


class Measured(NamedTuple):
    groups: int
    seconds: float
    worker: float
    driver: float


def measure(cases: list[Case], output: Path) -> list[Measured]:
    """Memory is the peak so far, so the cases go from small to large."""

    def run(path: Path, options: Keywords) -> None:
        shutil.rmtree(store := output.with_name("store"), ignore_errors=True)
        job = sm.Store(store).ingest if options == INTO_STORE else sm.summarize
        job(path, MEASURES, **dict(options), engine="spark", output=output)

    found = []
    with warm_spark(**{"spark.driver.memory": "1g"}):
        for _ in range(2):
            run(cases[0].path, cases[0].options)
        for name, path, lines, options in cases:
            cache(path)
            with peak_memory(seconds_between=10) as peaks:
                seconds, _ = timed(lambda: run(path, options), 1, False)
            with output.open() as file:
                rows = takewhile(lambda row: row["measure"] == "count", map(json.loads, file))
                counts = [row["estimate"] for row in rows]
            require(sum(counts) == lines, name)
            found.append(Measured(len(counts), seconds, peaks["worker"], peak_of(os.getpid())))
    return found


def print_measured(title: str, cases: list[Case], output: Path) -> None:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = dict(zip(cases, pool.submit(measure, cases, output).result(), strict=True))
    rows = [
        [case.name, f"{groups:,}", f"{seconds:.2f}", f"{worker:.0f}", f"{driver:.0f}"]
        for case, (groups, seconds, worker, driver) in found.items()
    ]
    print_table(title, ["", "groups", "seconds", "worker MB", "driver MB"], rows)


def print_whole_processes(cases: list[Case]) -> None:
    """Print the time and the peak memory of the command with its default engine."""
    rows = []
    for name, path, lines, _ in cases:
        cache(path)
        with peak_memory() as peaks:
            seconds, found = timed(lambda: whole_process("summarize", path, *QUESTIONS), 1)
        require(found["input"]["parsed"] == lines, name)
        rows.append([name, f"{seconds:.2f}", f"{peaks['driver']:.0f}"])
    print_table("Whole processes", ["", "seconds", "peak MB"], rows)


def bytes_of_a_task(path: Path) -> int:
    fold = SketchFold(list(map(aggregator_for, MEASURES)))
    [task, *_] = plan_tasks(list_files([str(path)], ExitStack()))
    runner = TaskRunner(ScanRequest(ReadOptions(), fold.specs), Reader.read)
    return len(pickle.dumps(runner.fold(fold, 0, task)))


def main() -> None:
    small, large = access_log(1_000_000), access_log(LINES)
    packed = saved_as("gzip", LINES)
    # Plain, these would be 22 GB, and measure the disk.
    tenfold = generated(
        f"access-{LINES}-tenfold.gzip",
        lambda folder: [shutil.copytree(packed, folder / str(copy)) for copy in range(10)],
    )
    plain = [
        Case("1 million lines", small, 1_000_000),
        Case("10 million lines", large, LINES),
        Case("10 million lines, gzip", packed, LINES),
        Case("100 million lines, gzip", tenfold, 10 * LINES),
        Case("1 million lines in 20,000 files", small_files(20_000), 1_000_000),
    ]
    grouped = [
        Case("1 million lines, by size and method", small, 1_000_000, BY_SIZE),
        Case("10 million lines, by 10 seconds and status", large, LINES, BY_TIME),
        Case("10 million lines, by size and method", large, LINES, BY_SIZE),
        Case("100 million lines, gzip, by size and method", tenfold, 10 * LINES, BY_SIZE),
    ]
    stored = [
        Case("1 million lines", small, 1_000_000, INTO_STORE),
        Case("10 million lines", large, LINES, INTO_STORE),
    ]
    print_whole_processes(plain)
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "rows.jsonl")
        print_measured("On a warm Spark; memory is a Python process's peak so far", plain, output)
        print_measured("Many groups", grouped, output)
        print_measured("Filling a store, by day, size and method", stored, output)
    print(f"\nA task sends {bytes_of_a_task(large):,} bytes of sketches.")


if __name__ == "__main__":
    main()
