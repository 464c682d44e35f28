"""This module estimates how far sampled coefficients are from those that all rows would give.

The sandwich estimate of the variance sees only the sample, so it misses outliers that were not
drawn. The gradient on all rows does see them: the error is exactly (A'A)^-1 A'(B - A X). With the
sample's A'A in that formula, what remains uncertain is of second order.
"""

import numpy as np

from sketches._core.jit.compiled import Floats, Integers

CONFIDENCE = 0.95
_NORMAL_QUANTILE = 1.959964
_MIN_FREEDOM = 1e-6


def margins_of(rows: Floats, counts: Integers, residuals: Floats, gradient: Floats) -> Floats:
    """Return half the width of each coefficient's interval.

    `rows` are the scaled distinct rows of the sample, which must have full rank, `counts` say how
    often each was drawn, and `residuals` are theirs. `gradient` is A'(B - A X) on all rows.
    """
    lengths = np.linalg.norm(rows, axis=0)[:, None]
    basis, values, directions = np.linalg.svd(rows / lengths.T, full_matrices=False)
    root = directions.T / values / lengths
    # A fit bends toward a draw of high leverage, whose residual is then too small (HC3).
    freedom = np.maximum(1 - np.square(basis).sum(axis=1) / counts, _MIN_FREEDOM)
    influence = np.square(root @ basis.T / freedom) / counts

    def spread(misfits: Floats) -> Floats:
        return np.asarray(_NORMAL_QUANTILE * np.sqrt(influence @ np.square(misfits)))

    error = root @ (root.T @ gradient)
    return np.asarray(np.maximum(spread(residuals), np.abs(error) + spread(rows @ error)))
