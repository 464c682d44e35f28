"""Message patterns beside Drain3: the speed on generated messages, and the accuracy on loghub's.

python -m benchmarks.patterns [--messages N] [--loghub FOLDER]

The folder holds files such as HDFS_2k.log_structured.csv from https://github.com/logpai/loghub.
"""

import argparse
import csv
import random
import uuid
from collections import Counter
from collections.abc import Hashable, Sequence
from pathlib import Path
from statistics import mean

import pyarrow as pa
from drain3 import TemplateMiner
from drain3.template_miner_config import TemplateMinerConfig

import sketchmill as sm
from benchmarks.harness import cache, generated, print_ratios, print_table, require, timed_in_turns
from sketchmill.input.derived.patterns import patterns_of

_TEMPLATES = [
    "handled order {number} in {small} ms",
    '{address} "GET /api/orders/{number}?expand=items HTTP/1.1" returned {small} bytes',
    "cache miss for key session:{token}, loading it from {host}",
    "request {uuid} finished: user={name} rows={small} cached=false",
    "Accepted a connection from {address}:{small}",
    "wrote {small}.5 MB to /var/lib/shop/exports/{token}.parquet",
    "the health check passed",
    "Retrying the call to https://{host}/v2/charges/{token} (attempt {small} of 500)",
    "session of user {name} expires on Mon Mar 2 10:20:00 UTC 2026",
    "cannot find the product '{name}' in catalog {number}",
    "java.net.SocketTimeoutException: no answer from {host} after {small} seconds",
    "committed offsets [{small}, {number}] for the consumer group billing-{small}",
]
# A job gets about so many of these messages from each chunk of a file.
_BATCH_ROWS = 40_000
_NAMES = ["ada", "grace", "edsger", "barbara", "donald", "leslie"]


def _messages(count: int) -> tuple[list[str], list[int]]:
    """Return seeded messages, and the index of the template of each."""
    source = random.Random(1)
    weights = [1 / rank for rank in range(2, len(_TEMPLATES) + 2)]
    labels = source.choices(range(len(_TEMPLATES)), weights, k=count)
    messages = []
    for label in labels:
        bits = source.getrandbits(128)
        name = _NAMES[bits % len(_NAMES)]
        values = {
            "number": bits % 10**7,
            "small": bits % 499,
            "address": f"10.{bits % 7}.{bits % 251}.{bits % 241}",
            "token": f"{bits >> 64:016x}",
            "uuid": uuid.UUID(int=bits),
            "host": f"{name}.example.com",
            "name": name,
        }
        messages.append(_TEMPLATES[label].format_map(values))
    return messages, labels


def grouping_accuracy(groups: Sequence[Hashable], labels: Sequence[Hashable]) -> float:
    """Return the share of messages whose group holds exactly the messages with their label."""
    group_sizes, label_sizes = Counter(groups), Counter(labels)
    pairs = Counter(zip(groups, labels, strict=True)).items()
    right = (n for (group, label), n in pairs if n == group_sizes[group] == label_sizes[label])
    return sum(right) / len(labels)


def ask_drain3(messages: Sequence[str]) -> list[int]:
    """Return the cluster of each message, with Drain3's default settings."""
    miner = TemplateMiner(config=TemplateMinerConfig())
    return [miner.add_log_message(message)["cluster_id"] for message in messages]


def compare_speed(count: int) -> None:
    """Time the kernel and Drain3 on messages in memory, and a whole job on a file of them."""
    messages, labels = _messages(count)
    lines = (f"2026-03-01 10:20:00,125 INFO com.example.Shop: {each}\n" for each in messages)
    path = generated(f"patterns-{count}.log", lambda path: path.write_text("".join(lines)))
    cache(path)
    array, top = pa.array(messages, pa.large_string()), sm.Top("pattern", k=100)
    batches = [array.slice(start, _BATCH_ROWS) for start in range(0, count, _BATCH_ROWS)]
    runs = {
        "sketchmill, the job on a file": lambda: sm.summarize(path, top, engine="inline").rows,
        "sketchmill, in memory on one core": lambda: pa.chunked_array(map(patterns_of, batches)),
        "Drain3, in memory on one core": lambda: ask_drain3(messages),
    }
    results = timed_in_turns(runs, 3)
    rows, patterns, clusters = (answer for _, answer in results.values())
    require(grouping_accuracy(patterns.to_pylist(), labels) == 1, "the patterns")
    counts = {row["item"]: row["estimate"] for row in rows if row["measure"] == "top"}
    require(counts == Counter(patterns.to_pylist()), "the counts of the patterns")
    require(len(clusters) == count, "the clusters of Drain3")
    title = f"{count:,} messages of {len(_TEMPLATES)} kinds, {path.stat().st_size / 1e6:,.0f} MB"
    print_ratios(title, {name: seconds for name, (seconds, _) in results.items()})


def compare_accuracy(folder: Path) -> None:
    """Print the grouping accuracy of both on each labelled file, and their means."""
    scores = {}
    for path in sorted(folder.rglob("*_structured.csv")):
        with path.open(newline="", encoding="utf-8") as file:
            records = list(csv.DictReader(file))
        messages, labels = ([each[name] for each in records] for name in ("Content", "EventId"))
        answers = patterns_of(pa.array(messages, pa.large_string())).to_pylist()
        scores[path.name.partition("_")[0]] = [
            grouping_accuracy(groups, labels) for groups in (answers, ask_drain3(messages))
        ]
    if not scores:
        raise SystemExit(f"{folder} has no file whose name ends in _structured.csv.")
    scores["Mean"] = [mean(column) for column in zip(*scores.values(), strict=True)]
    rows = [[name, *(f"{score:.3f}" for score in pair)] for name, pair in scores.items()]
    print_table("Grouping accuracy", ["System", "sketchmill", "Drain3"], rows)


def main() -> None:
    """Measure the accuracy if a folder is given, and otherwise the speed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=1_000_000)
    parser.add_argument("--loghub", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    if arguments.loghub:
        compare_accuracy(arguments.loghub)
    else:
        compare_speed(arguments.messages)


if __name__ == "__main__":
    main()
