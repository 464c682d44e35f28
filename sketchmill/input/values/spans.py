"""Moved."""

from sketches._core.columns.spans import Spans as Spans  # SHIM
from sketches._core.columns.spans import arrow_array as arrow_array  # SHIM
