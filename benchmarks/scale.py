"""Time and memory as the input grows: in lines, in files and in groups.

python -m benchmarks.scale
"""

import multiprocessing
import pickle
import resource
import shutil
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from benchmarks.access_logs import access_log, small_files, write_gzip
from benchmarks.harness import (
    cache,
    generated,
    peak_memory,
    print_table,
    require,
    sketchmill,
    timed,
    warm_spark,
)
from jobs.engine.fold import SketchFold
from jobs.engine.measures import new_measure
from jobs.engine.passes import Pass
from jobs.inputs.listing import list_files
from jobs.inputs.options import ReadOptions
from jobs.inputs.reader import Request
from jobs.inputs.splits import plan_tasks

LINES = 10_000_000
MANY_GROUPS = ["-k", "3", "--by", "bytes", "--by", "method"]
# Not from `peers`, whose imports would count as the driver's memory.
MEASURES = {"distinct": "client", "top": "path", "percentiles": "latency"}
QUESTIONS = [word for name, field in MEASURES.items() for word in (f"--{name}", field)]


def measure(cases: list[tuple[str, Path, int, list[str]]]) -> list[list[str]]:
    """In a process of its own. Memory is the peak so far, so the cases go from small to large."""
    rows = []
    with warm_spark(**{"spark.driver.memory": "1g"}), peak_memory() as peaks:
        for _ in range(2):
            sketchmill("summarize", access_log(1_000_000), *QUESTIONS, "--engine", "spark")
        for name, path, lines, options in cases:
            cache(path)
            seconds, document = timed(
                lambda: sketchmill("summarize", path, *options, "--engine", "spark"), 1, False
            )
            counts = [row["estimate"] for row in document["results"] if row["measure"] == "count"]
            require(sum(counts) == lines, name)
            driver = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
            rows.append(
                [
                    name,
                    f"{len(counts):,}",
                    f"{seconds:.2f}",
                    f"{1e9 * seconds / lines:,.0f}",
                    f"{peaks['worker']:.0f}",
                    f"{driver:.0f}",
                ]
            )
    return rows


def bytes_of_a_task(path: Path) -> int:
    fold = SketchFold([new_measure(name, field=field) for name, field in MEASURES.items()])
    [task, *_] = plan_tasks(list_files([str(path)], ExitStack()))
    return len(pickle.dumps(Pass(Request(ReadOptions(), fold.needs), fold).run_task(task)))


def main() -> None:
    small, large = access_log(1_000_000), access_log(LINES)
    packed = generated(f"access-{LINES}.gzip", lambda folder: write_gzip(folder, LINES))
    # Plain, these would be 22 GB, and measure the disk.
    tenfold = generated(
        f"access-{LINES}-tenfold.gzip",
        lambda folder: [shutil.copytree(packed, folder / str(copy)) for copy in range(10)],
    )
    cases = [
        ("1 million lines", small, 1_000_000, QUESTIONS),
        ("10 million lines", large, LINES, QUESTIONS),
        ("10 million lines, gzip", packed, LINES, QUESTIONS),
        ("100 million lines, gzip", tenfold, 10 * LINES, QUESTIONS),
        ("1 million lines in 20,000 files", small_files(20_000), 1_000_000, QUESTIONS),
        ("1 million lines in many groups", small, 1_000_000, [*QUESTIONS, *MANY_GROUPS]),
    ]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        rows = pool.submit(measure, cases).result()
    headings = ["", "groups", "seconds", "ns a line", "worker MB", "driver MB"]
    print_table("On a warm Spark; memory is the peak of a Python process so far", headings, rows)
    print(f"\nA task sends {bytes_of_a_task(large):,} bytes of sketches.")


if __name__ == "__main__":
    main()
