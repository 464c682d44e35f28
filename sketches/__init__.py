"""Mergeable sketches with a bound on every answer.

The names in `__all__`, here and in `sketches.spark`, are the library's public surface.
"""

from sketches.ddsketch import DDSketch
from sketches.errors import (
    EmptySketchError,
    IncompatibleSketchError,
    SketchError,
    SketchFormatError,
)
from sketches.estimate import Estimate
from sketches.hyperloglog import HyperLogLog
from sketches.misra_gries import MisraGries
from sketches.moments import Moments
from sketches.sketch import Sketch, from_bytes

__all__ = [
    "DDSketch",
    "EmptySketchError",
    "Estimate",
    "HyperLogLog",
    "IncompatibleSketchError",
    "MisraGries",
    "Moments",
    "Sketch",
    "SketchError",
    "SketchFormatError",
    "from_bytes",
]
