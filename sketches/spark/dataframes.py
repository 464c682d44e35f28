"""This module builds and merges the sketches of each group in a DataFrame."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias, cast

import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import Column, DataFrame, functions
from pyspark.sql.types import BinaryType, LongType, StringType, StructField, StructType

from sketches._core.batches import Batches, SketchSpec, build_batches, merge_batches
from sketches.sketch import Sketch
from sketches.spark.arguments import as_prototype, combination, sketch_column, with_positional_names
from sketches.spark.stages import BatchStage

_Columns: TypeAlias = str | Column | Sequence[str | Column]
_Kind: TypeAlias = Sketch | Callable[[], Sketch]
_Request: TypeAlias = tuple[_Columns, _Kind] | tuple[_Columns, _Kind, str | Column | None]


def aggregate(
    frame: DataFrame,
    column: _Columns | Mapping[str, _Request],
    sketch: _Kind | None = None,
    *,
    by: _Columns = (),
    weights: str | Column | None = None,
    name: str = "sketch",
) -> DataFrame:
    """Return one row per group, with its keys and a serialized sketch of its values.

    Null and NaN values are skipped. A null or NaN key forms a group, as in SQL.

    Args:
        frame: The rows to summarize.
        column: The column of values, or a list of columns whose values form a tuple. A
            row with a null in one of them is skipped. To build several sketches in one pass, give
            a dictionary that maps each name to (column, sketch) or (column, sketch, weights).
        sketch: A sketch class, a function that returns a sketch, or a sketch of which only the
            parameters are used.
        by: The columns to group by. Without them, the result has exactly one row.
        weights: The column of weights, for a sketch that accepts them.
        name: The name of the binary column that holds the sketches in the result.
    """
    if not isinstance(column, Mapping):
        column = {name: (column, cast(_Kind, sketch), weights)}
    elif not column or sketch is not None or weights is not None or name != "sketch":
        raise TypeError(
            "a dictionary must have at least one entry, and takes the place of sketch, weights "
            'and name; write each entry as in {"visitors": ("client", HyperLogLog)}'
        )
    specs, inputs = _resolve(frame, column)
    names, rows = _select_keys_and_values(frame, by, *inputs)

    def build_partition(batches: Batches) -> Iterator[pa.RecordBatch]:
        partition = cast(TaskContext, TaskContext.get()).partitionId()
        return build_batches(batches, len(names), specs, partition)

    added = [*_binary_fields(len(specs)), StructField("order", LongType())]
    schema = StructType(rows.schema.fields[: len(names)] + added)
    parts = BatchStage(rows, build_partition).run(schema, schema.names)
    if not names:  # An empty input still gives one row, as it does for count().
        empty = [*(spec.prototype.to_bytes() for spec in specs), -1]
        parts = _with_row(parts, [functions.lit(value) for value in empty])
    return _merge_by_key(parts, names, list(column), stored=False)


def merge(
    frame: DataFrame, column: str | Sequence[str] = "sketch", *, by: _Columns = ()
) -> DataFrame:
    """Return one row per group, with its keys and the merge of its sketches.

    Null sketches are skipped, and a group that has no others gets a null. Sketches are merged in
    the order of their bytes, so the partitioning does not affect the result.

    Args:
        frame: A DataFrame with a column of sketches, such as the result of `aggregate` or of
            Spark's `hll_sketch_agg`.
        column: The name of that column, or a list of such names.
        by: The columns to group by. Without them, the result has exactly one row.
    """
    columns = [column] if isinstance(column, str) else list(column)
    if not columns:
        raise ValueError("expected the name of at least one column of sketches, found none")
    names, rows = _select_keys_and_values(
        frame, by, *(sketch_column(frame, name) for name in columns)
    )
    if not names:
        rows = _with_row(rows, [functions.lit(None).cast("binary")] * len(columns))
    return _merge_by_key(rows, names, columns, stored=True)


def _resolve(
    frame: DataFrame, requests: Mapping[str, _Request]
) -> tuple[list[SketchSpec], list[str | Column]]:
    """Return how to build each sketch, and the columns that they read. A name is read only once."""
    inputs: list[str | Column] = []

    def index_of(columns: _Columns) -> int:
        listed = _as_list(columns)
        if not listed:
            raise ValueError("expected at least one column of values, found an empty list")
        column = listed[0] if len(listed) == 1 else combination(frame, listed)
        names = [each if isinstance(each, str) else None for each in inputs]
        if isinstance(column, str) and column in names:
            return names.index(column)
        inputs.append(column)
        return len(inputs) - 1

    specs = []
    for name, request in requests.items():
        if not isinstance(request, tuple | list) or len(request) not in (2, 3):
            raise TypeError(
                f"expected (column, sketch) or (column, sketch, weights) for {name!r}, "
                f"found {request!r}"
            )
        weights = request[2] if len(request) == 3 else None
        prototype, values = as_prototype(request[1], weights is not None), index_of(request[0])
        specs.append(SketchSpec(prototype, values, None if weights is None else index_of(weights)))
    return specs, inputs


def _as_list(columns: _Columns) -> list[str | Column]:
    is_list = isinstance(columns, Sequence) and not isinstance(columns, str)
    return list(cast(Sequence[str | Column], columns if is_list else [columns]))


def _binary_fields(count: int) -> list[StructField]:
    return [StructField(f"sketch_{number}", BinaryType()) for number in range(count)]


def _with_row(frame: DataFrame, values: Sequence[Column]) -> DataFrame:
    return frame.union(frame.sparkSession.range(1, numPartitions=1).select(*values))


def _select_keys_and_values(
    frame: DataFrame, by: _Columns, *values: str | Column
) -> tuple[list[str], DataFrame]:
    """Return the names of the keys, and a DataFrame of the keys followed by the values."""
    selected = frame.select(*_as_list(by), *values)
    rows = with_positional_names(selected)
    # The cast removes any collation, under which Spark would group keys whose bytes differ.
    for field in rows.schema.fields:
        if isinstance(field.dataType, StringType) and field.dataType != StringType():
            rows = rows.withColumn(field.name, rows[field.name].cast("string"))
    return selected.columns[: -len(values)], rows


def _merge_by_key(
    parts: DataFrame, key_names: list[str], sketch_names: list[str], stored: bool
) -> DataFrame:
    """Merge the columns of sketches that follow the keys, and give all columns their names.

    Stored sketches are merged in order of their bytes, and others in order of the last column.
    """
    key_count, count = len(key_names), len(sketch_names)
    keys = parts.columns[:key_count]
    order = parts.columns[key_count:] if stored else parts.columns[-1:]
    shuffled = parts.repartition(*keys) if keys else parts.repartition(1)
    ordered = shuffled.sortWithinPartitions(*keys, *order).select(
        *parts.columns[: key_count + count]
    )
    schema = StructType([*parts.schema.fields[:key_count], *_binary_fields(count)])
    stage = BatchStage(ordered, lambda batches: merge_batches(batches, key_count, stored))
    return stage.run(schema, [*key_names, *sketch_names])
