"""Moved."""

# fmt: off
from sketchmill.engines.spark.session import sql_settings as sql_settings  # SHIM
