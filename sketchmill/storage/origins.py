"""Moved."""

# fmt: off
from sketchmill.storage.listing import Member as Member  # SHIM
from sketchmill.storage.listing import TablePart as TablePart  # SHIM
