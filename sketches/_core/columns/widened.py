"""This module recognizes integers that pandas has read as floats because some are missing."""

from typing import Any, cast

import numpy as np

from sketches._core.columns.items import columns_of
from sketches._core.jit.compiled import Flags


def has_widened_integers(column: Any, present: Flags | None) -> bool:
    """Return whether a pandas series or frame has NumPy floats that are whole numbers with gaps."""
    if not hasattr(type(column), "iloc"):
        return False
    if (columns := columns_of(column)) is not None:
        return any(
            has_widened_integers(each, np.asarray(cast(Any, each).notna())) for each in columns
        )
    is_float = isinstance(column.dtype, np.dtype) and column.dtype.kind == "f"
    if not is_float or present is None or present.all():
        return False
    values = np.asarray(column)[present]
    return bool(len(values) and np.isfinite(values).all() and (values == np.trunc(values)).all())
