"""The records of JSON are found in arrays, in batches, and in objects of any layout."""

import json
import random
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sketchmill as sm
from sketchmill.errors import UsageError
from sketchmill.input.batch import TIME
from sketchmill.input.files import chunks
from sketchmill.input.files.source import RECORD_LIMIT
from tests.logs import line
from tests.sketchmill.input.reading import read

texts = st.text('a{}[],:"\\\né', min_size=1, max_size=6)
values = st.recursive(
    texts | st.integers() | st.none(),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(texts | st.just("Records"), inner, max_size=3)
    ),
    max_leaves=6,
)
records = st.lists(st.fixed_dictionaries({"id": texts, "more": values}), min_size=2, max_size=8)


def in_batches(records, indent):
    batches = ({"Records": part} for part in (records[:1], [], records[1:]))
    return "\n".join(json.dumps(batch, indent=indent) for batch in batches)


def as_otlp(records, indent):
    scopes = [{"scope": {"name": "logRecords"}, "logRecords": [each]} for each in records]
    return json.dumps({"resourceLogs": [{"resource": {}, "scopeLogs": scopes}]}, indent=indent)


LAYOUTS = [
    lambda records, indent: json.dumps(records, indent=indent),
    lambda records, indent: "".join(json.dumps(each, indent=indent) for each in records),
    in_batches,
    as_otlp,
]


@settings(max_examples=80)
@given(records, st.sampled_from(LAYOUTS), st.sampled_from([None, 2]), st.integers(20, 500))
def test_each_record_is_read_once_for_any_split_and_buffer_size(records, write, indent, size):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "CHUNK_BYTES", 64)
        patch.setattr(chunks, "_BUFFERS", chunks._Buffers())
        rows, stats = read(write(records, indent), ["id"], size)
    assert (rows, stats.rejected) == ([(each["id"],) for each in records], 0)


def cloudwatch(group, messages):
    events = [{"id": "1", "timestamp": 1772359200000, "message": each} for each in messages]
    header = {"messageType": "DATA_MESSAGE", "logGroup": group, "subscriptionFilters": ["all"]}
    return json.dumps({**header, "logEvents": events})


def test_cloudwatch_events_have_their_group_and_their_requests(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 512)
    monkeypatch.setattr(chunks, "_BUFFERS", chunks._Buffers())
    content = cloudwatch("a", [line(path="/a")] * 9) + cloudwatch("b", [line(path="/b"), "START"])
    rows, stats = read(content, ["logGroup", "path"])
    assert (rows, stats.ignored) == ([("a", "/a")] * 9 + [("b", "/b")], 1)


def test_opentelemetry_records_have_a_time_a_level_and_a_message():
    record = {"timeUnixNano": "1772359200000000000", "severityText": "WARN"}
    content = as_otlp([record | {"body": {"stringValue": "slow"}}], None)
    assert read(content, [TIME, "level", "message"])[0] == [(1772359200000000, "WARN", "slow")]


def test_a_record_with_a_list_is_not_a_batch():
    assert read(['{"records": [{"id": 1}], "id": 2}'] * 2, ["id"])[0] == [("2",)] * 2


def test_a_batch_under_an_unknown_key_is_reported_as_a_guess():
    rows, stats = read(json.dumps({"total": 2, "data": [{"id": 1}, {"id": 2}]}, indent=1), ["id"])
    assert rows == [("1",), ("2",)]
    assert any('"data"' in notice for notice in stats.notices)


@pytest.mark.parametrize(
    "content",
    [
        '[{"id":1}, {"id":7, {"id":2}]',
        '[{"id":1}, 7, {"id":2}]',
        '[{"id":1}, {"id":2}, {"id":[',
        '{"Records":[{"id":1},{"id":"cut\n{"Records":[{"id":2}]}',
        '{"Records":[{"id":1}]}\njunk\n{"id":2}',
    ],
)
def test_damage_costs_one_record(content):
    rows, stats = read(content, ["id"])
    assert (rows, stats.rejected) == ([("1",), ("2",)], 1)


@pytest.mark.parametrize("write", LAYOUTS)
def test_mutated_bytes_leave_the_records_before_them(write):
    generator = random.Random(1)
    content = write([{"id": n, "more": [{"a": "b"}]} for n in range(40)], None).encode()
    for _ in range(15):
        mutated = bytearray(content)
        for _ in range(8):
            position = generator.randrange(len(content) // 2, len(content))
            mutated[position] = generator.choice(b'{}[]",:\\\n\0\xff')
        rows, _ = read(bytes(mutated), ["id"])
        assert rows[:15] == [(str(n),) for n in range(15)]


def test_a_long_array_is_read_in_bounded_memory(tmp_path):
    path, record = tmp_path / "long.json", json.dumps({"id": 1, "text": "x" * 10_000}).encode()
    with path.open("wb") as file:
        file.writelines([b"[", *[record + b","] * 15_000, record, b"]"])
    read('[{"id":1}]', ["id"])
    tracemalloc.start()
    rows, _ = read(path, ["id"], 2**40)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(rows) == 15_001
    assert peak < 6 * RECORD_LIMIT < path.stat().st_size


def test_a_record_beyond_the_limit_is_refused():
    with pytest.raises(UsageError, match="limit"):
        read(json.dumps([{"id": 1}, {"id": "x" * RECORD_LIMIT}, {"id": 2}]), ["id"])


def test_sort_gives_each_record_back_as_it_was_written(tmp_path):
    (tmp_path / "a.json").write_text('{"Records": [{"id":  "b"}, {"id":\n"a"}]}')
    sm.sort(tmp_path / "a.json", output=tmp_path / "out", key="id", single_file=True)
    assert (tmp_path / "out").read_text() == '{"id":\n"a"}\n{"id":  "b"}\n'
