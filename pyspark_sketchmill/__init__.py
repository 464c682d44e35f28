"""Spark 4 imports each installed package named `pyspark_*`, and registers its `DefaultSource`."""

from sketchmill.reading.data_source import SketchmillDataSource as DefaultSource

__all__ = ["DefaultSource"]
