"""An answer together with its bounds."""

import functools
from statistics import NormalDist
from typing import NamedTuple

from sketches.errors import check_share

DEFAULT_CONFIDENCE = 0.95


class Estimate(NamedTuple):
    """The truth lies in [lower, upper] with probability `confidence`; 1 is a guarantee."""

    value: float
    lower: float
    upper: float
    confidence: float

    @classmethod
    def exact(cls, value: float) -> "Estimate":
        return cls(value, value, value, 1.0)


@functools.lru_cache
def standard_deviations(confidence: float) -> float:
    """Half the width of the central interval that holds this share of a normal distribution."""
    return NormalDist().inv_cdf((1 + check_share("confidence", confidence)) / 2)


def plain_number(value: float) -> float:
    """An int where the value is a whole number that a float holds exactly, else a float."""
    number = float(value)
    return int(number) if number.is_integer() and abs(number) <= 2**53 else number
