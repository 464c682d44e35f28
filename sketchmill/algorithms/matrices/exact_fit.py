"""Exact least squares takes one pass, in which the tasks compute the R factor of [A B].

The factor of two stacked factors is the factor of all their rows, so factors merge. Unlike the
normal equations, this does not square the condition number.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from sketches._core.jit.compiled import Flags, Floats
from sketches.length_squared import squared_lengths
from sketchmill.algorithms.matrices.blas import blas_task
from sketchmill.algorithms.matrices.operands import Aligned, dense
from sketchmill.algorithms.matrices.regression import Fit, summary_row
from sketchmill.algorithms.matrices.sampling import check_norms, checked_lengths
from sketchmill.engines.base import Engine, pairwise
from sketchmill.errors import UsageError, param

MAX_COLUMNS = 4096
"""A and B may have this many columns together, which makes a factor of 128 MiB."""
# Up to this width, factoring a row costs about as much as the two further passes of sampling.
_NARROW_COLUMNS = 32
_MIN_BLOCK_ROWS = 2048
_EPSILON = float(np.finfo(np.float64).eps)
_TOLERATED_ERROR = 1e-6


@dataclass
class _Factor:
    """A _Factor is the R factor of some rows, with what `check_norms` needs to know of them."""

    triangle: Floats
    squares: Floats
    has_values: Flags

    def add(self, blocks: list[Floats]) -> None:
        if any(map(len, blocks)):
            self.triangle = np.asarray(np.linalg.qr(np.vstack([self.triangle, *blocks]), mode="r"))

    def merge(self, later: Self) -> Self:
        self.add([later.triangle])
        self.squares += later.squares
        self.has_values |= later.has_values
        return self


def sampling_saves_nothing(aligned: Aligned, samples: int, is_requested: bool) -> bool:
    """Return whether to solve exactly. A requested sample is drawn if it is smaller than A."""
    width = _width(aligned)
    is_narrow = width <= _NARROW_COLUMNS and not is_requested
    return width <= MAX_COLUMNS and (samples >= aligned.rows or is_narrow)


def regress_exactly(engine: Engine, aligned: Aligned) -> Fit:
    """Fit the second matrix to the columns of the first, on all their rows."""
    if (width := _width(aligned)) > MAX_COLUMNS:
        raise UsageError(
            f"the matrices have {width:,} columns together, and {param('exact', True)} takes up "
            f"to {MAX_COLUMNS:,}; leave it out, or use fewer columns"
        )
    factor, columns = _factorize(engine, aligned), aligned.matrices[0].columns
    left, right = factor.triangle[:, :columns], factor.triangle[:, columns:]
    # Columns are scaled to one length, so that one in small units does not seem dependent.
    lengths = np.sqrt(squared_lengths(left.T))
    scales = 1 / np.where(lengths > 0, lengths, 1)
    cutoff = _EPSILON * max(aligned.rows, columns)
    scaled, _, rank, values = np.linalg.lstsq(left * scales, right, cutoff)
    solution, norm = scaled * scales[:, None], math.sqrt(factor.squares[1])
    residual = float(np.linalg.norm(left @ solution - right)) if rank else norm
    condition = float(values[0] / values[-1]) if 0 < rank == columns else None

    warnings = []
    if rank < columns:
        warnings.append(
            f"The rows determine at most {rank:,} of {columns:,} unknowns, so this is one "
            "solution of many; drop columns that depend on others."
        )
    elif condition and (size := float(np.linalg.norm(scaled) * values[0])):
        # This is the first-order bound on the relative change that rounding makes to a solution.
        error = _EPSILON * condition * (1 + condition * residual / max(size, _EPSILON * norm))
        if error > _TOLERATED_ERROR and condition > _TOLERATED_ERROR**-0.5:
            warnings.append(
                f"The matrix is ill-conditioned (condition number {condition:.2g}), so rounding "
                f"alone may change the solution by {error:.1g} times its size; centre the columns, "
                "or drop those that nearly depend on others."
            )
    row = summary_row("exact", aligned.rows, aligned.rows, norm, residual)
    row |= {"rank": int(rank), "condition": condition}
    return Fit(row, warnings, solution, np.zeros_like(solution) if rank == columns else None)


def _width(aligned: Aligned) -> int:
    return sum(matrix.columns for matrix in aligned.matrices)


def _factorize(engine: Engine, aligned: Aligned) -> _Factor:
    width = _width(aligned)
    block_rows = max(2 * width, _MIN_BLOCK_ROWS)

    def factorize(task: int) -> _Factor:
        factor = _Factor(np.empty((0, width)), np.zeros(2), np.zeros(2, bool))
        buffered: list[Floats] = []
        for first, slabs in aligned.slabs(task):
            lengths = checked_lengths(aligned, slabs, first, factor.has_values)
            factor.squares += [each.sum() for each in lengths]
            # A sparse slab may be a whole task, so only a block of it is dense at a time.
            for start in range(0, len(lengths[0]), block_rows):
                buffered.append(np.hstack([dense(s[start : start + block_rows]) for s in slabs]))
                if sum(map(len, buffered)) >= block_rows:
                    factor.add(buffered)
                    buffered = []
        factor.add(buffered)
        return factor

    factor = engine.reduce(blas_task(factorize), aligned.tasks(engine), pairwise(_Factor.merge))
    check_norms(aligned, factor.squares, factor.has_values)
    return factor
