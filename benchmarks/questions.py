"""The main job by route, browser and country, beside the plain run, as whole processes.

python -m benchmarks.questions [--lines N] [--repeats N]
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import iptocc
import numpy as np
import pyarrow as pa
import pyarrow.compute as compute
import ua_parser

from benchmarks.access_logs import combined_lines, traffic
from benchmarks.harness import (
    CORES,
    generated,
    print_ratios,
    require,
    timed_in_turns,
    whole_process,
)
from benchmarks.peers import QUESTIONS

FIELDS = ("route", "browser", "country")
_RESOURCES = ["products", "blog/2026", "api/v2/orders", "api/v2/users", "media", "docs/guide"]
_ACTIONS = ["", "", "/reviews", "/edit", "/history", "/photo.jpg", "/related"]
_ROUTES = pa.array(
    [
        f"/{name.replace('2026', '{id}')}/{{id}}{action}"
        for name in _RESOURCES
        for action in _ACTIONS
    ]
)


def requests(lines: int) -> Iterator[pa.Table]:
    """Yield the main benchmark's requests, with paths that have ids, and with their routes.

    That benchmark's pages, such as /products/item-7.html, have no ids, so each is its own route.
    Here the same pages have a number, a UUID or a hash as a segment.
    """
    for table in traffic(lines):
        found = compute.extract_regex(table["path"], r"item-(?P<page>\d+)").combine_chunks()
        pages = found.field(0).cast(pa.int64()).to_numpy()
        distinct, indices = np.unique(pages, return_inverse=True)
        paths = pa.array(map(_path, distinct.tolist())).take(indices)
        table = table.set_column(table.column_names.index("path"), "path", paths)
        yield table.append_column("route", _ROUTES.take(pages % len(_ROUTES)))


def _path(page: int) -> str:
    resource, action = divmod(page % len(_ROUTES), len(_ACTIONS))
    digits = f"{page * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128:032x}"
    uuid = f"{digits[:8]}-{digits[8:12]}-{digits[12:16]}-{digits[16:20]}-{digits[20:]}"
    key = {"api/v2/orders": uuid, "media": digits}.get(_RESOURCES[resource], page)
    return f"/{_RESOURCES[resource]}/{key}{_ACTIONS[action]}"


def log_with_ids(lines: int) -> Path:
    def write(path: Path) -> None:
        with path.open("wb") as file:
            file.writelines(map(combined_lines, requests(lines)))

    return generated(f"access-with-ids-{lines}.log", write)


def true_counts(lines: int) -> dict[str, Counter[str | None]]:
    """Count each field's groups from the generator's columns, with the libraries themselves."""
    counts: dict[str, Counter[str | None]] = {name: Counter() for name in FIELDS}
    for table in requests(lines):
        counts["route"].update(table["route"].to_pylist())
        counts["country"].update(iptocc.country_code(table["client"].to_pylist()))
        for agent, count in Counter(table["agent"].to_pylist()).items():
            counts["browser"][ua_parser.parse(agent).with_defaults().user_agent.family] += count
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    log, truth = log_with_ids(options.lines), true_counts(options.lines)
    plain = partial(whole_process, "summarize", log, *QUESTIONS)
    runs = {"": plain} | {name: partial(plain, "--by", name) for name in FIELDS}
    seconds = {}
    for name, (taken, document) in timed_in_turns(runs, options.repeats).items():
        require(document["input"]["parsed"] == options.lines, "the count of lines")
        if name:
            rows = (row for row in document["results"] if row["measure"] == "count")
            found = {row["group"][name]: row["estimate"] for row in rows}
            require(found == truth[name], f"the counts by {name}")
        seconds[f"--by {name}, {len(truth[name])} groups" if name else "plain run"] = taken
    size = log.stat().st_size / 1e9
    print_ratios(f"{options.lines:,} lines, {size:.2f} GB; whole processes, {CORES} cores", seconds)


if __name__ == "__main__":
    main()
