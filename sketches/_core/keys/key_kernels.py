"""Moved."""

# ruff: noqa: I001
# fmt: off
from sketches._core.keys.key_table import Slots as Slots  # SHIM
from sketches._core.keys.key_table import BLOCK_ROWS as BLOCK_ROWS  # SHIM
from sketches._core.keys.key_table import same_bytes as same_bytes  # SHIM
from sketches._core.keys.key_table import find_items as find_items  # SHIM
from sketches._core.keys.key_table import add_items as add_items  # SHIM
from sketches._core.keys.key_table import compact_keys as compact_keys  # SHIM
from sketches._core.keys.key_table import fill_slots as fill_slots  # SHIM
from sketches._core.keys.key_table import order_by_hash as order_by_hash  # SHIM
