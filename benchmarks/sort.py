"""Sorting 900 MB of log lines in 100 MiB a task, beside GNU sort and Spark's orderBy."""

import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.access_logs import access_log
from benchmarks.harness import (
    CORES,
    GENERATED,
    print_ratios,
    print_table,
    require,
    sketchmill,
    timed,
    warm_spark,
)
from benchmarks.texts import print_memory, scale_option

LINES, MEMORY_MEBIBYTES = 4_130_000, 100
OVERHEAD_MEGABYTES = 350
"""The fixed part of a worker's memory that docs/sort.md states."""


def shell(script: str, *arguments: object) -> bool:
    command = ["bash", "-o", "pipefail", "-c", script, "bash", *map(str, arguments)]
    return subprocess.run(command, env=os.environ | {"LC_ALL": "C"}).returncode == 0


def by_gnu(path: Path, output: Path) -> None:
    """With the memory of all the tasks that run at once."""
    script = f'sort -S {CORES * MEMORY_MEBIBYTES}M --parallel {CORES} -T "$3" -o "$2" "$1"'
    require(shell(script, path, output, output.parent), "GNU sort failed")


def by_spark(spark: Any, path: Path, output: Path) -> None:
    spark.read.text(str(path)).orderBy("value").write.mode("overwrite").text(str(output))


def command(path: Path, output: Path, *more: str) -> list[object]:
    memory = f"{MEMORY_MEBIBYTES}M"
    return ["sort", path, "--memory", memory, "--output", output, "--overwrite", *more]


def compare_speed(path: Path, warm_up: Path, truth: Path, output: Path) -> None:
    seconds, same_parts = {}, 'cat "$1"/part-* | cmp - "$2" && rm -r "$1"'
    gnu_seconds, _ = timed(lambda: by_gnu(path, truth), 1, warm_up=False)
    with warm_spark() as spark:
        seconds["sketchmill"], _ = timed(lambda: sketchmill(*command(path, output)))
        require(shell(same_parts, output, truth), "the bytes of sketchmill's parts")
        seconds["sketchmill --single-file"], _ = timed(
            lambda: sketchmill(*command(path, output, "--single-file")), 1, warm_up=False
        )
        require(shell('cmp "$1" "$2" && rm "$1"', output, truth), "the bytes of the single file")
        by_spark(spark, warm_up, output)
        seconds["Spark orderBy, 6 GB heap"], _ = timed(
            lambda: by_spark(spark, path, output), 1, warm_up=False
        )
        require(shell(same_parts, output, truth), "the bytes of Spark's parts")
    seconds[f"GNU sort -S {CORES * MEMORY_MEBIBYTES}M --parallel {CORES}"] = gnu_seconds
    print_ratios(f"Sorting {path.stat().st_size / 1e6:,.0f} MB of whole lines", seconds)


def compare_memory(path: Path, truth: Path, output: Path) -> None:
    tenfold, reports = output.with_name("tenfold.log"), []
    require(shell('cat "${@:2}" > "$1"', tenfold, *[path] * 10), "no room for ten times the input")
    inputs = {f"{each.stat().st_size / 1e6:,.0f} MB": each for each in (path, tenfold)}

    def check(name: str, found: dict[str, Any]) -> None:
        size = sum(part.stat().st_size for part in output.iterdir())
        same_lines = shell('cat "$1"/part-* | uniq | cmp - <(uniq "$2")', output, truth)
        require(same_lines and size == inputs[name].stat().st_size, f"the lines of {name}")
        reports.append({"input": name} | found["results"][0])

    commands = {name: command(each, output) for name, each in inputs.items()}
    peaks = print_memory(f"Peak memory of sort --memory {MEMORY_MEBIBYTES}M", commands, check)
    print_table("What sort reported", [*reports[0]], [[*each.values()] for each in reports])
    limit = MEMORY_MEBIBYTES * 2**20 / 1e6 + OVERHEAD_MEGABYTES
    require(0 < max(peaks.values()) <= limit, f"a worker took more than {limit:.0f} MB")


def main() -> None:
    lines = int(LINES * scale_option(__doc__).parse_args().scale)
    path, warm_up = access_log(lines), access_log(lines // 10)
    with tempfile.TemporaryDirectory(dir=GENERATED) as folder:
        truth, output = Path(folder, "truth"), Path(folder, "output")
        compare_speed(path, warm_up, truth, output)
        compare_memory(path, truth, output)


if __name__ == "__main__":
    main()
