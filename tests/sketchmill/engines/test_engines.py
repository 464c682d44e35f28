"""Both engines keep the contract of `Engine`."""

import threading
import time
from contextlib import ExitStack

import pytest

from sketchmill.engines import selection
from sketchmill.engines.base import KeyedBlock, pairwise
from sketchmill.engines.inline import InlineEngine
from sketchmill.engines.selection import Engines, repays_spark
from sketchmill.engines.spark import session
from sketchmill.engines.spark.adapters import partition_keys
from sketchmill.errors import UsageError, naming_flags, param
from sketchmill.threads import interruptible


@pytest.fixture(params=["inline", pytest.param("spark", marks=pytest.mark.spark)])
def engine(request):
    on_spark = {"spark": request.getfixturevalue("spark")} if request.param == "spark" else {}
    with ExitStack() as cleanup:
        yield Engines({"engine": request.param, **on_spark}, cleanup).choose(0)


def test_map_gives_results_in_task_order(engine):
    inputs = [b"x" * size for size in (0, 1 << 20, 3, 1 << 19, 5)]
    assert engine.map(lambda n, data: (n, data), engine.tasks(inputs)) == list(enumerate(inputs))
    assert engine.map(lambda n, data: n, engine.tasks([])) == []


@pytest.mark.parametrize("count", [1, 32, 33, 1100])
def test_reduce_merges_neighbours_in_blocks_of_32(engine, count):
    def merge(states):
        # A block of one is left as it is, since the engines may differ in repeating that merge.
        block = tuple(states)
        return block if block[1:] else block[0]

    expected = list(range(count))
    while len(expected) > 1:
        expected = [merge(expected[at : at + 32]) for at in range(0, len(expected), 32)]
    assert engine.reduce(lambda n, _: n, engine.tasks([None] * count), merge) == expected[0]


def test_a_key_receives_its_blocks_by_exchange_sender_and_sequence(engine):
    def send(number, label):
        for sequence in range(3):
            for key in (7, 2, 5, 100):
                yield KeyedBlock(key, f"{label}{number}.{sequence}".encode())
        return number * 10

    first = engine.exchange(send, engine.tasks("aaa"))
    second = engine.exchange(send, engine.tasks("bb"))
    assert first.results() == [0, 10, 20]
    received = engine.map(
        lambda _, blocks: [(sender, bytes(data).decode()) for sender, data in blocks],
        second.by_key(range(4, 8), first),
    )
    senders = [("b", 0), ("b", 1), ("a", 0), ("a", 1), ("a", 2)]
    expected = [(n, f"{label}{n}.{sequence}") for label, n in senders for sequence in range(3)]
    assert received == [[], expected, [], expected]


def test_unordered_blocks_all_arrive(engine):
    def send(number, _):
        yield from (KeyedBlock(value % 3, bytes([value]) * value) for value in range(number, 90, 4))

    tasks = engine.exchange(send, engine.tasks([None] * 4)).by_key(range(4), ordered=False)
    sizes = engine.map(lambda _, blocks: sorted(len(block.data) for block in blocks), tasks)
    assert sizes == [*(list(range(key, 90, 3)) for key in range(3)), []]


def test_blocks_that_stay_in_place_arrive_once_each(engine):
    def send(number, label):
        yield from (KeyedBlock(key, f"{label}{number}.{key}".encode()) for key in range(40))

    def pass_on(_, blocks):
        yield from (KeyedBlock(0, b"%d:%b" % (sender, data)) for sender, data in blocks)

    first, second = (engine.exchange(send, engine.tasks(labels)) for labels in ("aaa", "bb"))
    first.results()
    tasks = engine.exchange(pass_on, first.in_place(range(4, 38), second)).by_key(range(1))
    [found] = engine.map(lambda _, blocks: sorted(bytes(block.data) for block in blocks), tasks)
    senders = [("a", 0), ("a", 1), ("a", 2), ("b", 0), ("b", 1)]
    expected = [f"{n}:{label}{n}.{key}".encode() for label, n in senders for key in range(4, 38)]
    assert found == sorted(expected)


def test_the_first_usage_error_reaches_the_driver_in_the_callers_words(engine):
    def work(number, _):
        if number in (3, 38):
            raise UsageError(f"{param('max_groups')} in task {number}")
        return number

    def send(number, _):
        yield KeyedBlock(1, bytes([work(number, None)]))

    def count(_, blocks):
        return len(list(blocks))

    tasks = engine.tasks([None] * 40)
    with naming_flags(), pytest.raises(UsageError, match=r"^--max-groups in task 3$"):
        engine.map(work, tasks)
    with pytest.raises(UsageError, match=r"^`max_groups` in task 3$"):
        engine.reduce(work, tasks, pairwise(max))
    with pytest.raises(UsageError, match=r"task 3$"):
        engine.map(count, engine.exchange(send, tasks).by_key(range(2)))
    with pytest.raises(UsageError, match=r"task 3$"):
        engine.map(count, engine.exchange(send, tasks).in_place(range(2)))


def test_an_error_stops_the_other_inline_tasks(monkeypatch):
    monkeypatch.setattr("sketchmill.threads.core_count", lambda: 2)
    has_started, steps = threading.Event(), []

    def work(number, _):
        if number == 0:
            has_started.wait()
            raise UsageError("wrong")
        for step in interruptible(range(3000)):
            has_started.set()
            steps.append(step)
            time.sleep(0.01)

    engine = InlineEngine(ExitStack())
    with pytest.raises(UsageError):
        engine.map(work, engine.tasks([None] * 50))
    assert 0 < len(steps) < 3000


@pytest.mark.parametrize("count", [1, 7, 64])
def test_partition_keys_go_to_their_partitions(spark, count):
    rows = spark.createDataFrame([(key,) for key in partition_keys(count)], "key long")
    found = rows.repartition(count, "key").selectExpr("spark_partition_id()", "key").collect()
    assert [key for _, key in sorted(found)] == partition_keys(count)
    assert len({partition for partition, _ in found}) == count


@pytest.mark.parametrize(
    ("size", "cores", "expected"),
    [(10**13, 2, False), (10**13, 8, False), (10**10, 64, False), (10**12, 64, True)],
)
def test_spark_repays_its_start_only_with_much_input_and_many_cores(size, cores, expected):
    assert repays_spark(size, cores) == expected


def test_auto_takes_spark_where_it_is_asked_for(spark, monkeypatch, tmp_path):
    def prefers_spark(size=10**12, **options):
        return Engines(options, ExitStack()).prefers_spark(size)

    monkeypatch.setattr(selection, "core_count", lambda: 2)
    assert not prefers_spark()
    assert prefers_spark(0, spark=spark)
    assert prefers_spark(0, master="local")
    assert prefers_spark(0, conf={"spark.master": "yarn"})
    with monkeypatch.context() as patch:
        patch.setenv("PYSPARK_GATEWAY_PORT", "1")
        assert (prefers_spark(0), prefers_spark(engine="inline")) == (True, False)
    with monkeypatch.context() as patch:
        (tmp_path / "spark-defaults.conf").write_text("# A comment.\nspark.master  yarn\n")
        patch.setenv("SPARK_CONF_DIR", str(tmp_path))
        assert prefers_spark(0)
    with monkeypatch.context() as patch:
        patch.setattr(session, "is_local", lambda _: False)
        assert prefers_spark(0)
    monkeypatch.setattr(selection, "core_count", lambda: 64)
    assert prefers_spark()
    monkeypatch.setattr(selection, "_has_java", lambda: False)
    assert not prefers_spark()
