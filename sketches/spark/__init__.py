"""This package builds, merges and queries sketches in your own Spark code.

It is the only part of the library that imports pyspark. The DataFrame functions use no RDD and no
SparkContext, so they also work on Spark Connect.
"""

from sketches.spark.dataframes import aggregate, merge
from sketches.spark.queries import (
    distinct,
    frequency,
    histogram,
    quantiles,
    query,
    rank,
    sample,
    top,
)
from sketches.spark.rdds import fold, fold_by_key, reduce_in_order
from sketches.spark.sql import register

__all__ = [
    "aggregate",
    "distinct",
    "fold",
    "fold_by_key",
    "frequency",
    "histogram",
    "merge",
    "quantiles",
    "query",
    "rank",
    "reduce_in_order",
    "register",
    "sample",
    "top",
]
