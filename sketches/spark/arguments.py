"""This module checks and resolves the sketches and columns that the Spark functions are given."""

from collections.abc import Callable, Sequence
from typing import cast

from pyspark.sql import Column, DataFrame, functions, types

from sketches._core.groups.partitions import AnySketch
from sketches.sketch import Sketch
from sketches.sliding_window import SlidingWindow


def as_prototype(sketch: AnySketch | Callable[[], AnySketch], weighted: bool) -> AnySketch:
    """Return an empty sketch, given a sketch, its class or a function that returns one.

    Raise TypeError if the sketch cannot be used, so that the mistake shows before a job runs.
    """
    instance: object = sketch() if callable(sketch) else sketch
    if not isinstance(instance, Sketch):
        raise TypeError(f"expected a sketch or its class, such as HyperLogLog, found {instance!r}")
    if isinstance(instance, SlidingWindow):
        raise TypeError(
            f"{instance!r} needs the time of each row, which this function does not pass; "
            "use the window's inner sketch instead, and group by the start of the pane"
        )
    instance._check_weights([] if weighted else None, 0)
    return cast(AnySketch, instance.spawn())


def column_named(frame: DataFrame, name: str) -> Column:
    """Return the column that has exactly this name, even if it contains dots or backticks."""
    return frame["`" + name.replace("`", "``") + "`"]


def sketch_column(frame: DataFrame, name: str) -> Column:
    """Return the named column, or raise TypeError unless it is binary and so can hold sketches."""
    column = column_named(frame, name)
    found = frame.select(column).schema.fields[0].dataType
    if not isinstance(found, types.BinaryType):
        raise TypeError(
            f"column {name!r} holds {found.simpleString()}, not sketches; "
            "name the binary column that aggregate() made"
        )
    return column


def combination(frame: DataFrame, columns: Sequence[str | Column]) -> Column:
    """Return the values of several columns joined by "|", or null if one of them is null.

    A backslash precedes each "|" and backslash within a value, so no two combinations look alike.
    Stored sketches keep hashes of these texts, so the encoding must never change.
    """
    parts = []
    for column, field in zip(columns, frame.select(*columns).schema.fields, strict=True):
        part, kind = functions.col(column) if isinstance(column, str) else column, field.dataType
        if isinstance(kind, types.StructType | types.ArrayType | types.MapType):
            raise TypeError(
                f"column {field.name!r} holds {kind.simpleString()}, which cannot be part of a "
                "combination; list its fields instead"
            )
        if isinstance(kind, types.TimestampType):  # Its text depends on the session's time zone.
            part = functions.unix_micros(part)
        elif isinstance(kind, types.BinaryType):
            part = functions.hex(part)
        elif isinstance(kind, types.FloatType | types.DoubleType):
            part = part.cast("double") + 0.0  # This turns -0.0 into 0.0.
        escaped = functions.regexp_replace(part.cast("string"), r"[|\\]", r"\\$0")
        parts += [functions.lit("|"), escaped]
    return functions.concat(*parts[1:])


def with_positional_names(frame: DataFrame) -> DataFrame:
    """Rename the columns to _0, _1 and so on, which cannot clash and need no quoting."""
    return frame.toDF(*(f"_{number}" for number in range(len(frame.columns))))
