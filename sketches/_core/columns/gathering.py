"""Moved."""

# fmt: off
from sketches._core.columns.spans import gathered as gathered  # SHIM
from sketches._core.columns.spans import look_ahead as look_ahead  # SHIM
