"""Moved."""

# ruff: noqa: I001
# fmt: off
from sketches._core.columns.spans import Spans as Pieces  # SHIM
from sketches._core.columns.spans import binary_column as binary_column  # SHIM
from sketches._core.columns.spans import column_of as column_of  # SHIM
from sketches._core.columns.spans import taken as taken  # SHIM
from sketches._core.columns.spans import joined as joined  # SHIM
from sketches._core.columns.spans import concatenated as concatenated  # SHIM

__all__ = ["Pieces", "binary_column", "column_of", "concatenated", "joined", "taken"]
