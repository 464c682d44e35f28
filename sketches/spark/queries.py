"""This module queries a DataFrame column of serialized sketches.

Each function replaces the column of sketches by the columns of its answer, and repeats the other
columns for every row of that answer. Arguments are checked before any job runs.
"""

import decimal
import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import (
    BooleanType,
    DataType,
    DecimalType,
    StringType,
    StructField,
    StructType,
)

from sketches._core import column_queries
from sketches._core.batches import ColumnQuery, Query, answer_batches
from sketches._core.columns.items import Item, encode
from sketches._core.families.coupons import CouponSketch
from sketches._core.families.frequent import FrequentItems
from sketches._core.families.quantiles import QuantileSketch, rank_of
from sketches._core.families.smallest_hashes import SmallestHashes
from sketches.count_min import CountMin
from sketches.ddsketch import DDSketch
from sketches.errors import SketchError, check_share, check_whole_number
from sketches.estimate import DEFAULT_CONFIDENCE
from sketches.reservoir import Reservoir
from sketches.sketch import Sketch
from sketches.spark.arguments import column_named, sketch_column, with_positional_names
from sketches.spark.stages import BatchStage

_ESTIMATE_SCHEMA = "estimate double, lower double, upper double, confidence double"


def query(
    frame: DataFrame, question: Query, schema: str | StructType, column: str = "sketch"
) -> DataFrame:
    """Replace each sketch by the rows that a function returns for it.

    The other columns are repeated for each of those rows. A null sketch gives one row of nulls.

    Args:
        frame: A DataFrame with a column of sketches, such as the result of `aggregate`.
        question: A function that takes a sketch and returns an iterable of rows.
        schema: The schema of those rows, as a DDL string or a StructType.
        column: The name of the column of sketches.
    """
    return _answer(frame, column, schema, question)


def _answer(
    frame: DataFrame,
    column: str,
    schema: str | StructType,
    question: Query,
    at_once: ColumnQuery | None = None,
) -> DataFrame:
    """Run a query, which `at_once` answers for a whole column wherever it can."""
    answer = _parsed(frame, schema)
    sketch, others = sketch_column(frame, column), frame.drop(column).columns
    if clashes := {name.lower() for name in others} & {name.lower() for name in answer.names}:
        raise ValueError(
            f"the result would have two columns named {min(clashes)!r}; "
            "rename that column of the DataFrame first"
        )
    selected = frame.select(*(column_named(frame, name) for name in others), sketch)
    rows = with_positional_names(selected)
    added = [StructField(field.name, field.dataType) for field in answer.fields]
    arrow_schema = to_arrow_schema(StructType(added))
    stage = BatchStage.behind(frame)
    if stage is None or frame.columns.count(column) != 1:
        stage = BatchStage(rows, iter)
    else:
        index = frame.columns.index(column)
        moved = [*range(index), *range(index + 1, len(frame.columns)), index]
        stage = stage.then(lambda batches: (batch.select(moved) for batch in batches))
    stage = stage.then(lambda batches: answer_batches(batches, arrow_schema, question, at_once))
    return stage.run(StructType(rows.schema.fields[:-1] + added), [*others, *answer.names])


def distinct(
    frame: DataFrame, column: str = "sketch", *, confidence: float = DEFAULT_CONFIDENCE
) -> DataFrame:
    """Replace each sketch in `column` by its number of distinct items.

    The new columns are `estimate`, `lower`, `upper` and `confidence`.
    """
    check_share("confidence", confidence)

    def answer(sketch: Any) -> list[list[float]]:
        require_kind(sketch, (CouponSketch, SmallestHashes), "distinct counts", "HyperLogLog")
        return [_floats(sketch.estimate(confidence))]

    at_once = functools.partial(column_queries.distinct, confidence)
    return _answer(frame, column, _ESTIMATE_SCHEMA, answer, at_once)


def quantiles(frame: DataFrame, quantiles: Iterable[float], column: str = "sketch") -> DataFrame:
    """Replace each sketch in `column` by one row for each of the quantiles, from 0 to 1.

    The new columns are `quantile`, `estimate`, `lower`, `upper` and `confidence`. The last four
    are null for a sketch that has seen no values.
    """
    wanted = _floats(quantiles)
    for quantile in wanted:
        rank_of(quantile, 1)  # This raises if the quantile is out of range.

    def answer(sketch: QuantileSketch) -> list[tuple[float | None, ...]]:
        require_kind(sketch, (QuantileSketch,), "quantiles", "DDSketch")
        if not sketch.count:
            return [(quantile, None, None, None, None) for quantile in wanted]
        found = zip(wanted, sketch.quantiles(wanted), strict=True)
        return [(quantile, *_floats(estimate)) for quantile, estimate in found]

    at_once = functools.partial(column_queries.quantiles, wanted)
    return _answer(frame, column, f"quantile double, {_ESTIMATE_SCHEMA}", answer, at_once)


def rank(frame: DataFrame, value: float, column: str = "sketch") -> DataFrame:
    """Replace each quantile sketch in `column` by the share of its values at or below `value`.

    The new columns are `estimate`, `lower`, `upper` and `confidence`. They are null for a sketch
    that has seen no values.
    """
    DDSketch().histogram([value])  # This raises unless the value is a number.

    def answer(sketch: QuantileSketch) -> list[Sequence[float | None]]:
        require_kind(sketch, (QuantileSketch,), "ranks", "DDSketch")
        return [_floats(sketch.rank(value)) if sketch.count else (None,) * 4]

    return query(frame, answer, _ESTIMATE_SCHEMA, column)


def histogram(frame: DataFrame, edges: Iterable[float], column: str = "sketch") -> DataFrame:
    """Replace each quantile sketch in `column` by one row for each interval between the edges.

    The new columns are `above`, `up_to`, `estimate`, `lower`, `upper` and `confidence`. A row
    counts the values that exceed `above` and do not exceed `up_to`. The first interval starts at
    minus infinity, and the last ends at infinity.
    """
    limits = list(edges)
    DDSketch().histogram(limits)  # This raises unless the edges are ascending numbers.
    intervals = list(itertools.pairwise(_floats([-math.inf, *limits, math.inf])))

    def answer(sketch: QuantileSketch) -> list[tuple[float, ...]]:
        require_kind(sketch, (QuantileSketch,), "a histogram", "DDSketch")
        found = zip(intervals, sketch.histogram(limits), strict=True)
        return [(*interval, *_floats(count)) for interval, count in found]

    return query(frame, answer, f"above double, up_to double, {_ESTIMATE_SCHEMA}", column)


def top(
    frame: DataFrame, k: int = 10, column: str = "sketch", *, item_type: str = "string"
) -> DataFrame:
    """Replace each sketch in `column` by one row for each of its k most frequent items.

    The new columns are `rank`, which counts from 1, `item`, `estimate`, `lower`, `upper` and
    `confidence`. `item_type` is the Spark SQL type of the items, such as "long".
    """
    check_whole_number("k", k, 0, 2**31 - 1)
    schema = _parsed(frame, f"rank int, item {item_type}, {_ESTIMATE_SCHEMA}")
    data_type = schema["item"].dataType

    def answer(sketch: FrequentItems) -> list[tuple[object, ...]]:
        require_kind(sketch, (FrequentItems,), "top items", "MisraGries")
        return [
            (position, as_spark_value(item, data_type), *_floats(estimate))
            for position, (item, estimate) in enumerate(sketch.top(k), 1)
        ]

    return _answer(frame, column, schema, answer, functools.partial(column_queries.top, k))


def frequency(frame: DataFrame, item: Item, column: str = "sketch") -> DataFrame:
    """Replace each sketch in `column` by its count of one item.

    The new columns are `estimate`, `lower`, `upper` and `confidence`.
    """
    encode(item)  # This raises if the item has an unsupported type.

    def answer(sketch: CountMin) -> list[list[float]]:
        require_kind(sketch, (CountMin, FrequentItems), "the count of an item", "CountMin")
        return [_floats(sketch.estimate(item))]

    return query(frame, answer, _ESTIMATE_SCHEMA, column)


def sample(frame: DataFrame, column: str = "sketch", *, item_type: str = "string") -> DataFrame:
    """Replace each Reservoir in `column` by one row for each item that it sampled.

    The new column is `item`, and `item_type` is its Spark SQL type, such as "long".
    """
    schema = _parsed(frame, f"item {item_type}")
    data_type = schema["item"].dataType

    def answer(sketch: Reservoir) -> list[tuple[object]]:
        require_kind(sketch, (Reservoir,), "a sample of items", "Reservoir")
        return [(as_spark_value(item, data_type),) for item in sketch.items()]

    return query(frame, answer, schema, column)


def require_kind(sketch: Sketch, kinds: tuple[type, ...], answer: str, example: str) -> None:
    """Raise SketchError unless the sketch is of a kind that can give this answer."""
    if not isinstance(sketch, kinds):
        raise SketchError(
            f"{sketch!r} cannot give {answer}; aggregate with a sketch such as {example}"
        )


def _floats(numbers: Iterable[float]) -> list[float]:
    return [float(number) for number in numbers]


def _parsed(frame: DataFrame, schema: str | StructType) -> StructType:
    if isinstance(schema, StructType):
        return schema
    return frame.sparkSession.createDataFrame([], schema).schema


def as_spark_value(item: Item | None, data_type: DataType) -> object:
    """Convert an item for a column of this type. In a string, invalid UTF-8 is escaped.

    Dates and timestamps stay the integers that Arrow stores them as. A tuple becomes a struct, or
    in a string the texts of its parts joined by "|".
    """
    if isinstance(item, tuple) and isinstance(data_type, StructType):
        if len(item) != len(data_type):
            raise SketchError(f"the item {item!r} has {len(item)} parts; change item_type")
        pairs = zip(item, data_type.fields, strict=True)
        return tuple(as_spark_value(part, field.dataType) for part, field in pairs)
    if isinstance(item, tuple) and isinstance(data_type, StringType):
        texts = ("" if part is None else str(as_spark_value(part, data_type)) for part in item)
        return "|".join(text.replace("\\", "\\\\").replace("|", "\\|") for text in texts)
    if item is None:
        return None
    if isinstance(data_type, StringType):
        data = item if isinstance(item, bytes) else str(item).encode(errors="surrogateescape")
        return data.decode(errors="backslashreplace")
    if isinstance(data_type, BooleanType) and item in (0, 1):
        return bool(item)
    if isinstance(data_type, DecimalType) and isinstance(item, str):
        try:
            return decimal.Decimal(item)
        except decimal.InvalidOperation:
            raise SketchError(f"the item {item!r} is not a decimal; change item_type") from None
    return item
