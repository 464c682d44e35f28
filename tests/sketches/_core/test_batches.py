"""These tests run the code for one Spark partition without Spark."""

import datetime
import math

import numpy as np
import pyarrow as pa
import pytest

import sketches
from sketches import CountMin, Reservoir
from sketches._core import batches as code
from tests.sketches.checks import filled


def folded_and_merged(table, key_count, sketch, batch_rows):
    batches, specs = table.to_batches(batch_rows), [code.SketchSpec(sketch, 0, None)]
    parts = pa.Table.from_batches(code.build_batches(batches, key_count, specs, 0))
    records = sorted(range(len(parts)), key=lambda row: repr(parts.slice(row, 1).to_pylist()))
    ordered = parts.take(records).select(range(key_count + 1))
    merged = code.merge_batches(ordered.to_batches(3), key_count, False)
    return len(parts), [tuple(row.values()) for batch in merged for row in batch.to_pylist()]


@pytest.mark.parametrize("limits", [{"BUFFER_ROWS": 4}, {"BUFFER_BYTES": 100}])
def test_a_partition_flushes_its_sketches_when_they_are_too_many(monkeypatch, limits):
    for name, value in limits.items():
        monkeypatch.setattr(code, f"BUILD_{name}", value)
    keys, values = np.random.default_rng(1).integers(0, 12, (2, 600))
    table = pa.table({"key": keys, "value": values})
    part_count, rows = folded_and_merged(table, 1, CountMin(), 50)
    assert part_count > 50
    expected = {key: filled(CountMin(), values[keys == key]).to_bytes() for key in range(12)}
    assert sorted(rows) == sorted(expected.items())


def test_keys_group_as_in_sql():
    day = datetime.date(2024, 1, 1)
    table = pa.table(
        {
            "number": [0.0, -0.0, math.nan, None, math.nan, None, None],
            "pair": [{"day": day}] * 3 + [None, {"day": day}, {"day": None}, None],
            "value": pa.array([0, 1, 2, 3, 4, 5, 6, 7]).dictionary_encode().slice(1),
        }
    )
    _, rows = folded_and_merged(table, 2, Reservoir(), 2)
    groups = sorted(sorted(sketches.from_bytes(row[-1]).items()) for row in rows)
    assert groups == [[1, 2], [3, 5], [4, 7], [6]]


@pytest.mark.parametrize("prototype", [sketches.MisraGries(4), sketches.KLL(16)], ids=repr)
@pytest.mark.parametrize("buffer_rows", [1, 7, 1000])
def test_merging_goes_from_left_to_right_wherever_batches_end(monkeypatch, prototype, buffer_rows):
    monkeypatch.setattr(code, "MERGE_BUFFER_ROWS", buffer_rows)
    random = np.random.default_rng(2)
    keys = np.sort(np.append(random.integers(0, 40, 100), [5] * 70)).tolist()
    parts = [
        filled(prototype.spawn(row), random.integers(0, 12, 30)).to_bytes() if row % 4 else None
        for row in range(len(keys))
    ]
    expected = dict.fromkeys(keys)
    for key, data in zip(keys, parts, strict=True):
        if data is not None:
            sketch = sketches.from_bytes(data)
            expected[key] = sketch if expected[key] is None else expected[key].merge(sketch)
    batches = pa.table({"key": keys, "sketch": parts}).to_batches(buffer_rows)
    found = pa.Table.from_batches(code.merge_batches(batches, 1, True)).to_pydict()
    assert found["_0"] == list(expected)
    assert found["_1"] == [sketch and sketch.to_bytes() for sketch in expected.values()]


def test_a_damaged_sketch_is_refused_even_if_it_is_alone_in_its_group():
    data = sketches.HyperLogLog().to_bytes()
    table = pa.table({"key": [1, 2, 3], "sketch": [data, data[:-1], data]})
    with pytest.raises(sketches.SketchFormatError):
        list(code.merge_batches(table.to_batches(), 1, True))
