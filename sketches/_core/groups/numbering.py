"""Moved."""

# fmt: off
from sketches._core.grouping import SPREAD as SPREAD  # SHIM
from sketches._core.grouping import Numbering as Numbered  # SHIM
from sketches._core.grouping import number_integers as number_integers  # SHIM
from sketches._core.grouping import number_texts as number_texts  # SHIM

__all__ = ["SPREAD", "Numbered", "number_integers", "number_texts"]
