"""This module registers SQL functions that merge and query serialized sketches."""

import functools
from collections.abc import Callable
from typing import Any, cast

from pyspark.sql import SparkSession, functions
from pyspark.sql.pandas.functions import pandas_udf
from pyspark.sql.types import StringType

from sketches._core.batches import read_sketch
from sketches._core.families.coupons import CouponSketch
from sketches._core.families.frequent import FrequentItems
from sketches._core.families.quantiles import QuantileSketch
from sketches._core.families.smallest_hashes import SmallestHashes
from sketches._core.pandas_warning import hiding_pandas_warning
from sketches.sketch import Sketch
from sketches.spark.queries import as_spark_value, require_kind

_BOUNDS = "estimate: double, lower: double, upper: double, confidence: double"


def register(spark: SparkSession, prefix: str = "sketch_") -> None:
    """Register SQL functions for columns of sketches in a session.

    With the default prefix they are `sketch_distinct(sketch)`, `sketch_quantile(sketch, q)`,
    `sketch_top(sketch, k)` and the aggregate function `sketch_merge(sketch)`. They run Python for
    each sketch, so the DataFrame functions are faster for many groups.
    """
    import pandas as pd

    def merge(column: pd.Series) -> bytes:
        sketches = (read_sketch(data, merging=True) for data in sorted(column.dropna()))
        first = next(sketches, None)
        # PySpark reads the annotations to recognize an aggregate function.
        return cast(bytes, first and functools.reduce(Sketch.merge, sketches, first).to_bytes())

    scalars: dict[str, tuple[Callable[..., Any], str]] = {
        "distinct": (_distinct, f"struct<{_BOUNDS}>"),
        "quantile": (_quantile, f"struct<{_BOUNDS}>"),
        "top": (_top, f"array<struct<item: string, {_BOUNDS}>>"),
    }
    with hiding_pandas_warning():
        for name, (function, result) in scalars.items():
            spark.udf.register(prefix + name, functions.udf(function, result, useArrow=False))
        spark.udf.register(prefix + "merge", cast(Any, pandas_udf)(merge, "binary"))


def _distinct(data: bytes | None) -> tuple[float, ...] | None:
    if data is None:
        return None
    sketch = read_sketch(data)
    require_kind(sketch, (CouponSketch, SmallestHashes), "distinct counts", "HyperLogLog")
    return tuple(map(float, sketch.estimate()))


def _quantile(data: bytes | None, quantile: float | None) -> tuple[float, ...] | None:
    if data is None or quantile is None:
        return None
    sketch = read_sketch(data)
    require_kind(sketch, (QuantileSketch,), "quantiles", "DDSketch")
    return tuple(map(float, sketch.quantile(float(quantile)))) if sketch.count else None


def _top(data: bytes | None, k: int | None) -> list[tuple[object, ...]] | None:
    if data is None or k is None:
        return None
    sketch = read_sketch(data)
    require_kind(sketch, (FrequentItems,), "top items", "MisraGries")
    return [
        (as_spark_value(item, StringType()), *map(float, count)) for item, count in sketch.top(k)
    ]
