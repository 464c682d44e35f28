"""Moved."""

# ruff: noqa: I001
# fmt: off
from sketchmill.storage.listing import Exclusion as Exclusion  # SHIM
from sketchmill.storage.listing import NO_EXCLUSION as NO_EXCLUSION  # SHIM
