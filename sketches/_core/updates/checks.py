"""This module has quick checks of single values, which decide whether they may be buffered."""

import datetime
import decimal
import math
import uuid
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from sketches._core.columns.encoding import encode

Check: TypeAlias = Callable[[Any], bool]
"""A check returns true only for values that a sketch is certain to accept."""

_ENCODED_TYPES = (
    tuple,
    uuid.UUID,
    datetime.date,
    datetime.timedelta,
    decimal.Decimal,
    np.datetime64,
    np.timedelta64,
)


def number_check(value: object) -> Check | None:
    """Return a check that passes finite numbers of this value's type, if that is a number type."""
    if isinstance(value, int):
        return lambda number: -(2**63) <= number < 2**63
    is_number = isinstance(value, float | np.floating | np.integer | np.bool_)
    return math.isfinite if is_number and not isinstance(value, np.timedelta64) else None


def whole_number_check(value: object, limit: int) -> Check | None:
    """Return a check like `number_check`, for whole numbers of a magnitude below the limit."""
    if isinstance(value, int):
        return lambda number: -limit < number < limit
    if number_check(value) is None:
        return None
    return lambda number: (exact := float(number)).is_integer() and -limit < exact < limit


def item_check(value: object) -> Check | None:
    """Return a check that passes items of this value's type, unless that type is mutable."""
    if isinstance(value, bytes):
        return lambda item: True
    if not isinstance(value, (str, *_ENCODED_TYPES)):
        return number_check(value)
    item_type = encode(value)[1]

    def is_encodable(item: object) -> bool:
        try:
            hash(item)  # A tuple with a mutable part could change in the buffer.
            return bool(item_type) and encode(item)[1] is item_type
        except (TypeError, ValueError):
            return False

    if isinstance(value, str):  # Only a surrogate can fail to encode, and none is printable.
        return lambda text: text.isascii() or text.isprintable() or is_encodable(text)
    return is_encodable
