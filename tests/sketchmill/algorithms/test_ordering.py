import json
import random
from contextlib import ExitStack

import pyarrow as pa
import pytest

from sketchmill.algorithms.ordering import OrderedRows, Ordering, order_exchange
from sketchmill.engines.base import KeyedBlock
from sketchmill.engines.blocks import pack_batch
from sketchmill.engines.inline import InlineEngine
from sketchmill.engines.spark.engine import SparkEngine
from sketchmill.writers.large_files import LargeFile

SCHEMA = pa.schema({"name": pa.large_string(), "score": pa.float64(), "flag": pa.bool_()})
SORT_KEYS = [("score", "descending"), ("flag", "descending")]
KEYS = range(3, 8)


def random_rows(count):
    draw = random.Random(count)
    return [
        {
            "name": draw.choice("aéZ") + str(draw.random()) * 10,
            "score": draw.randrange(20) / 4,
            "flag": draw.random() < 0.5,
        }
        for _ in range(count)
    ]


def in_order(rows):
    return sorted(rows, key=lambda row: (-row["score"], not row["flag"], row["name"].encode()))


def ordered_and_written(engine, cleanup, rows, limit, path, keys=KEYS):
    schema = SCHEMA

    def send(number, own):
        for start in range(0, len(own), 700):
            batch = pa.RecordBatch.from_pylist(own[start : start + 700], schema)
            yield KeyedBlock(keys[(number + start) % 3], pack_batch(batch))

    exchange = engine.exchange(send, engine.tasks([rows[n::4] for n in range(4)]))
    exchange.results()
    ordered = order_exchange(engine, exchange, keys, Ordering(SCHEMA, SORT_KEYS, limit))
    file = LargeFile.create(str(path), SCHEMA, cleanup)
    ordered.write_parts(file, lambda batch: batch.to_pylist())
    sizes = [len(part.read()) for part in file.output.folder.streams()]
    file.join_parts()
    return ordered, list(map(json.loads, path.read_text().splitlines())), sizes


@pytest.mark.parametrize(
    ("count", "limit", "parts"),
    [(0, 5, 0), (3, 5, 1), (900, 0, 1), (900, 5, 1), (20_000, 0, 3), (20_000, 300_000, 3)],
)
def test_the_count_the_first_rows_and_the_file_match_a_plain_sort(tmp_path, count, limit, parts):
    rows = random_rows(count)
    with ExitStack() as cleanup:
        engine = InlineEngine(cleanup)
        ordered, written, sizes = ordered_and_written(
            engine, cleanup, rows, limit, tmp_path / "rows.jsonl"
        )
    assert ordered.count == count
    assert ordered.first.to_pylist() == in_order(rows)[:limit]
    assert written == in_order(rows)
    assert len(sizes) == parts


@pytest.mark.parametrize("direction", ["ascending", "descending"])
@pytest.mark.parametrize("limit", [0, 1, 700, 40_000])
def test_the_first_rows_by_an_integer_with_ties_match_a_plain_sort(direction, limit):
    draw, sign = random.Random(limit), 1 if direction == "ascending" else -1
    numbers = [-(2**63), 2**63 - 1, *range(-40, 40)]
    rows = [{"name": str(draw.random()) * 3, "count": draw.choice(numbers)} for _ in range(40_001)]
    batch = pa.RecordBatch.from_pylist(rows)
    with ExitStack() as cleanup:
        engine = InlineEngine(cleanup)
        ordering = Ordering(batch.schema, [("count", direction)], limit)
        halves = engine.tasks([[batch[:30_000]], [batch[30_000:]]])
        first = OrderedRows(engine, halves, iter, ordering, 2).first.to_pylist()
    assert first == sorted(rows, key=lambda row: (sign * row["count"], row["name"]))[:limit]


def test_copies_of_one_row_are_spread_over_the_ranges(tmp_path):
    rows = random_rows(1) * 25_000
    with ExitStack() as cleanup:
        engine = InlineEngine(cleanup)
        _, written, sizes = ordered_and_written(engine, cleanup, rows, 1, tmp_path / "rows.jsonl")
    assert written == rows
    assert len(sizes) > 2
    assert max(sizes) < 1.2 * min(sizes)


def test_few_rows_under_a_few_of_many_keys_are_all_written(tmp_path):
    rows = random_rows(3000)
    with ExitStack() as cleanup:
        ordered, written, _ = ordered_and_written(
            InlineEngine(cleanup), cleanup, rows, 2, tmp_path / "rows.jsonl", range(400)
        )
    assert (ordered.first.to_pylist(), written) == (in_order(rows)[:2], in_order(rows))


def test_spark_writes_the_same_parts(spark, tmp_path):
    rows = random_rows(20_000)
    with ExitStack() as cleanup:
        inline, on_spark = (
            ordered_and_written(engine, cleanup, rows, 7, tmp_path / f"{number}.jsonl")
            for number, engine in enumerate([InlineEngine(cleanup), SparkEngine(spark, cleanup)])
        )
    assert on_spark[0].first.to_pylist() == inline[0].first.to_pylist() == in_order(rows)[:7]
    assert on_spark[1:] == inline[1:]
