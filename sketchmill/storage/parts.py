"""Moved."""

from sketchmill.storage.staged_output import PartFolder as PartFolder  # SHIM
from sketchmill.storage.staged_output import atomic_write as atomic_write  # SHIM
from sketchmill.storage.staged_output import (
    translating_write_errors as translating_write_errors,  # SHIM
)
