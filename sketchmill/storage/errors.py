"""Moved."""

# ruff: noqa: I001
# fmt: off
from sketchmill.storage.services import StorageError as StorageError  # SHIM
from sketchmill.storage.services import RefusedError as RefusedError  # SHIM
from sketchmill.storage.services import ChangedError as ChangedError  # SHIM
from sketchmill.storage.services import ArchivedError as ArchivedError  # SHIM
