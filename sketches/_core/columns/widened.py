"""Moved."""

# fmt: off
from sketches._core.columns.items import has_widened_integers as has_widened_integers  # SHIM
