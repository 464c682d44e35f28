"""A query over a year of hourly windows, and a run with nothing new, as whole processes.

python -m benchmarks.store
"""

import os
import tempfile
from pathlib import Path

from benchmarks.access_logs import access_log, combined_lines, small_files, traffic
from benchmarks.harness import generated, print_ratios, require, timed, whole_process
from benchmarks.peers import QUESTIONS

LINES, FILES = 10_000_000, 10_000


def year_of_logs() -> Path:
    def write(path: Path) -> None:
        with path.open("wb") as file:
            file.writelines(map(combined_lines, traffic(LINES, days=365)))

    return generated("access-year.log", write)


def ordered_rows(document: dict) -> list[dict]:
    """Those that do not depend on the order of merging."""
    return [row for row in document["results"] if row["measure"] != "top"]


def query_a_year(store: Path) -> None:
    log, inline = year_of_logs(), ["--engine", "inline"]
    cut = ["--from", "2026-03-02T05:00", "--to", "2027-02-27T19:00"]
    seconds = {}
    filling, _ = timed(
        lambda: whole_process(
            "summarize", log, *QUESTIONS, *inline, "--window", "1h", "--store", store
        ),
        1,
        False,
    )
    for name, options in {"the year": [], "a range that cuts two months and two days": cut}.items():
        seconds[f"query, {name}"], stored = timed(
            lambda: whole_process("query", store, *options), 5
        )
        seconds[f"summarize the logs again, {name}"], direct = timed(
            lambda: whole_process("summarize", log, *QUESTIONS, *inline, *options), 1, False
        )
        require(ordered_rows(stored) == ordered_rows(direct), name)
    seconds["query, by day"] = timed(lambda: whole_process("query", store, "--window", "1d"))[0]
    seconds["filling the store"] = filling
    size = sum(path.stat().st_size for path in store.rglob("*.parquet"))
    print_ratios(
        f"8,760 hourly windows of {LINES:,} lines, in a store of {size / 1e6:.0f} MB", seconds
    )


def nothing_new(store: Path) -> None:
    command = ["summarize", small_files(FILES), *QUESTIONS, "--window", "1h", "--store", store]
    first, _ = timed(lambda: whole_process(*command), 1, False)
    again, document = timed(lambda: whole_process(*command), 5)
    require(document["input"]["records"] == 0, "a run with nothing new")
    print_ratios(f"{FILES:,} files", {"a run with nothing new": again, "the first run": first})


def main() -> None:
    whole_process("summarize", access_log(10_000), *QUESTIONS, "--window", "1h")  # Compiles.
    os.sync()
    with tempfile.TemporaryDirectory() as folder:
        query_a_year(Path(folder, "year"))
        nothing_new(Path(folder, "files"))


if __name__ == "__main__":
    main()
