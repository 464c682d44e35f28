"""These tests cover many groups, several sketches, typed items, Spark's own sketches and SQL."""

import datetime
import decimal
import math
from collections import Counter

import pytest

import sketches
from sketches import DDSketch, HyperLogLog, MisraGries, Reservoir
from sketches import spark as sketched
from tests.sketches.checks import filled


def rows_of(frame):
    return Counter(map(tuple, frame.collect()))


def stored(spark, column):
    rows = [(key, sketch and sketch.to_bytes()) for key, sketch in enumerate(column)]
    frame = spark.createDataFrame(rows, "key int, sketch binary")
    return frame.coalesce(1)


def test_several_sketches_share_one_scan(spark):
    scanned = spark.sparkContext.accumulator(0)

    def row_of(number):
        scanned.add(1)
        return number % 50, number

    frame = spark.sparkContext.parallelize(range(500), 2).map(row_of).toDF("key int, n long")
    wanted = {"users": ("n", HyperLogLog), "heavy": ("key", MisraGries, "n")}
    built = sketched.aggregate(frame, wanted, by="key")
    found = sketched.merge(built, ["users", "heavy"], by="key").collect()
    assert (scanned.value, len(found)) == (500, 50)
    for key, users, heavy in found:
        assert sketches.from_bytes(users) == filled(HyperLogLog(), range(key, 500, 50))
        assert sketches.from_bytes(heavy).top()[0][1].value == sum(range(key, 500, 50))
    with pytest.raises(TypeError, match="takes the place of sketch"):
        sketched.aggregate(frame, wanted, HyperLogLog)


@pytest.mark.parametrize("odd", [HyperLogLog(), HyperLogLog(8)], ids=repr)
def test_distinct_with_nulls_and_mixed_parameters(spark, odd):
    column = [None, *(filled(HyperLogLog(), range(n * n * 20)) for n in range(30)), None, odd]
    expected = [(key, *(s.estimate() if s else [None] * 4)) for key, s in enumerate(column)]
    assert rows_of(sketched.distinct(stored(spark, column))) == Counter(expected)


def test_quantiles_with_null_and_empty_sketches(spark):
    column = [filled(DDSketch(), range(1, n * 30)) for n in range(1, 30)]
    expected = [(key, q, *s.quantile(q)) for key, s in enumerate(column) for q in (0.5, 1)]
    expected += [(29, *[None] * 5), (30, 0.5, *[None] * 4), (30, 1, *[None] * 4)]
    found = sketched.quantiles(stored(spark, [*column, None, DDSketch()]), [0.5, 1])
    assert rows_of(found) == Counter(expected)


@pytest.mark.parametrize(("item", "text"), [("é", "é"), (7, "7"), (b"\xff", "\\xff")])
def test_top_with_mixed_item_types(spark, item, text):
    column = [*[filled(MisraGries(), ["a", "a", "b"])] * 20, filled(MisraGries(), [item])]
    found = sketched.top(stored(spark, [*column, MisraGries(), None]))
    expected = [(key, *row) for key in range(20) for row in [(1, "a", 2), (2, "b", 1)]]
    expected += [(20, 1, text, 1), (22, None, None, None)]
    assert rows_of(found.select("key", "rank", "item", "estimate")) == Counter(expected)


@pytest.mark.parametrize(
    ("item_type", "value"),
    [
        ("date", datetime.date(2024, 2, 29)),
        ("timestamp_ntz", datetime.datetime(2024, 2, 29, 1, 2, 3, 4)),
        ("boolean", True),
        ("decimal(9,2)", decimal.Decimal("-1.50")),
    ],
)
def test_items_come_back_in_their_own_type(spark, item_type, value):
    top = sketched.top(stored(spark, [filled(MisraGries(), [value])]), item_type=item_type)
    sample = sketched.sample(stored(spark, [filled(Reservoir(), [value])]), item_type=item_type)
    found = [row.item for row in top.select("item").union(sample.select("item")).collect()]
    assert [(item, type(item)) for item in found] == [(value, type(value))] * 2


@pytest.mark.parametrize("function", ["hll_sketch_agg", "theta_sketch_agg"])
def test_sparks_own_sketches_are_read(spark, function):
    if not spark.catalog.functionExists(function):
        pytest.skip(f"this Spark has no {function}")
    frame = spark.sql(f"select id % 4 part, {function}(id % 102) sketch from range(204) group by 1")
    assert [row.estimate for row in sketched.distinct(frame).collect()] == [51] * 4
    assert sketched.distinct(sketched.merge(frame)).first().estimate == pytest.approx(102, abs=0.01)


def test_sql_functions(spark):
    sketched.register(spark, "test_")
    kinds = {"h": HyperLogLog, "d": DDSketch, "m": MisraGries}
    parts = [[1, 2, 2], [2, 3], []]
    rows = [[filled(kind(), part).to_bytes() for kind in kinds.values()] for part in parts]
    frame = spark.createDataFrame([*rows, [None] * 3], "h binary, d binary, m binary")
    found = spark.sql(
        """select test_distinct(h).estimate, test_quantile(d, 0.5).estimate, test_top(m, 1)[0].item
        from (select test_merge(h) h, test_merge(d) d, test_merge(m) m from {parts})""",
        parts=frame,
    )
    assert tuple(found.first()) == (3, 2, "2")


def test_rank_and_histogram(spark):
    frame = stored(spark, [filled(DDSketch(), range(1, 101)), DDSketch()])
    assert rows_of(sketched.rank(frame, 25).select("key", "estimate")) == {
        (0, 0.25): 1,
        (1, None): 1,
    }
    found = sketched.histogram(frame.where("key = 0"), [10, 50]).select(
        "above", "up_to", "estimate"
    )
    assert rows_of(found) == Counter([(-math.inf, 10, 10), (10, 50, 40), (50, math.inf, 50)])
    with pytest.raises(ValueError, match="ascending"):
        sketched.histogram(frame, [2, 1])


def test_a_list_of_columns_counts_combinations_as_sql_does(spark):
    rows = [("a|", "b"), ("a", "|b"), ("a\\", "|b"), ("a", "|b"), ("a", None), ("a", "")]
    frame = spark.createDataFrame(rows, "a string, b string")
    found = sketched.top(sketched.aggregate(frame, ["a", "b"], MisraGries))
    expected = [(r"a\||b", 1), (r"a|\|b", 2), (r"a\\|\|b", 1), ("a|", 1)]
    assert rows_of(found.select("item", "estimate")) == Counter(expected)
    numbers = spark.sql("select id % 3 a, id % 2 b from range(0, 30, 1, 1)")
    counted = sketched.distinct(sketched.aggregate(numbers, ["a", "b"], HyperLogLog))
    assert [row.estimate for row in counted.collect()] == [6]


def test_structs_durations_and_weights_give_the_sketches_of_the_library(spark):
    day, wait = datetime.date(2024, 5, 1), datetime.timedelta(seconds=90)
    rows = [("a", day, wait, 2.5, 3), ("a", day, wait, 9.0, 1), (None, day, 2 * wait, 1.0, 0)]
    frame = spark.createDataFrame(
        rows, "a string, b date, c interval day to second, d double, n int"
    )
    wanted = {
        "struct": ("both", MisraGries),
        "list": (["a", "b"], HyperLogLog),
        "waits": ("c", MisraGries),
        "weighted": ("d", DDSketch, "n"),
    }
    built = sketched.aggregate(frame.coalesce(1).selectExpr("*", "struct(a, b) both"), wanted)
    pairs, waits, values, weights = zip(*((row[:2], *row[2:]) for row in rows), strict=True)
    expected = [
        filled(MisraGries(), pairs),
        filled(HyperLogLog(), pairs[:2]),
        filled(MisraGries(), waits),
        filled(DDSketch(), values, weights),
    ]
    assert list(map(sketches.from_bytes, built.first())) == expected
    found = sketched.top(stored(spark, expected[:1]), item_type="struct<a: string, b: date>")
    assert [(tuple(row.item), row.estimate) for row in found.collect()] == [
        (("a", day), 2),
        ((None, day), 1),
    ]
    found = sketched.top(stored(spark, expected[2:3]), 1, item_type="interval day to second")
    assert found.first().item == wait
