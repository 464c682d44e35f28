"""Moved."""

# fmt: off
from sketches._core.grouping import Grouping as Grouping  # SHIM
