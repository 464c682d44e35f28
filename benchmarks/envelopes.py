"""Measure what the envelopes of CRI and Docker cost, beside the same access lines without any.

python -m benchmarks.envelopes [--lines N]
"""

import argparse
import functools
from pathlib import Path

import sketchmill as sm
from benchmarks.access_logs import access_log, combined_lines, traffic
from benchmarks.harness import generated, print_table, require, timed_in_turns
from benchmarks.peers import MEASURES, Truth

_TIME = b"2026-03-01T10:00:00.125000731Z"
_MAX_RATIO = 2


def _wrapped(text: bytes, before: bytes, after: bytes) -> bytes:
    return before + text[:-1].replace(b"\n", after + b"\n" + before) + after + b"\n"


def as_cri(text: bytes) -> bytes:
    """Return some lines as containerd writes them."""
    return _wrapped(text, _TIME + b" stdout F ", b"")


def as_docker(text: bytes) -> bytes:
    """Return some lines as Docker's json-file driver writes them."""
    escaped = text.replace(b'"', b'\\"').replace(b"&", b"\\u0026")
    return _wrapped(escaped, b'{"log":"', b'\\n","stream":"stdout","time":"%b"}' % _TIME)


def _write(name: str, lines: int, path: Path) -> None:
    wrap = as_cri if name == "CRI" else as_docker
    with path.open("wb") as file:
        file.writelines(wrap(combined_lines(table)) for table in traffic(lines))


def wrapped_log(name: str, lines: int) -> Path:
    """Return the main benchmark's log in the envelope "CRI" or "Docker"."""
    return generated(f"access-{lines}.{name.lower()}", functools.partial(_write, name, lines))


def main() -> None:
    """Print the time for each byte in each envelope, and its ratio to that of bare lines."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=3_000_000)
    options = parser.parse_args()
    lines, truth = options.lines, Truth.of(options.lines)
    paths = {"bare": access_log(lines)} | {
        name: wrapped_log(name, lines) for name in ("CRI", "Docker")
    }
    runs = {
        name: functools.partial(sm.summarize, path, MEASURES, engine="inline")
        for name, path in paths.items()
    }
    rows, costs = [], {}
    for name, (seconds, result) in timed_in_turns(runs, 5).items():
        truth.check_ours(result.rows)
        require(result.input["parsed"] == lines, f"the number of records in {name}")
        size = paths[name].stat().st_size
        costs[name] = seconds / size
        ratio = costs[name] / costs["bare"]
        rows.append([name, f"{size / 1e6:,.0f}", f"{seconds:.2f}", f"{ratio:.2f}"])
    title = (
        f"{lines:,} access lines, inline and warm; the target is a ratio of {_MAX_RATIO} or less"
    )
    print_table(title, ["envelope", "MB", "seconds", "ratio for each byte"], rows)


if __name__ == "__main__":
    main()
