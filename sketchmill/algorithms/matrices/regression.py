"""The lstsq job solves least squares, on sampled rows or exactly on all.

A sampled fit measures its residual on all rows, and estimates how far its coefficients are from the
exact ones. The sandwich estimate of the variance sees only the sample, so it misses outliers that
were not drawn. The gradient on all rows does see them: the error is exactly (A'A)^-1 A'(B - A X).
With the sample's A'A in that formula, what remains uncertain is of second order.

An exact fit takes one pass, in which the tasks compute the R factor of [A B].
The factor of two stacked factors is the factor of all their rows, so factors merge. Unlike the
normal equations, this does not square the condition number.
"""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from sketches._core.jit.compiled import Flags, Floats, Integers
from sketches.length_squared import LengthSquaredSampler, squared_lengths
from sketchmill.algorithms.matrices.blas import blas_task
from sketchmill.algorithms.matrices.operands import Aligned, dense
from sketchmill.algorithms.matrices.sampling import (
    check_norms,
    checked_lengths,
    fetch_sample,
    scan_rows,
)
from sketchmill.algorithms.matrices.stored import Slab
from sketchmill.classes import dataclass
from sketchmill.engines.base import Engine, pairwise
from sketchmill.errors import UsageError, param
from sketchmill.writers.document import Row

_DENSE_VALUES = 1 << 22
_ROWS_PER_UNKNOWN = 10
_OUT_OF_ITERATIONS = 7
_WIDE_MARGIN = 0.25


@dataclass
class Fit:
    """A Fit has the result row of lstsq, and the solution."""

    row: Row
    warnings: list[str]
    solution: Floats
    margins: Floats | None
    """These are half the widths of the coefficients' intervals, or None if there are none."""

    def coefficient_rows(self) -> Iterator[Row]:
        """Yield a result row for each value of the solution, with its position counted from 1."""
        for (row, column), value in np.ndenumerate(self.solution):
            margin = None if self.margins is None else self.margins[row, column]
            yield {
                "measure": "coefficient",
                "row": row + 1,
                "column": column + 1,
                "value": float(value),
                "lower": None if margin is None else float(value - margin),
                "upper": None if margin is None else float(value + margin),
            }


def summary_row(method: str, samples: int, distinct: int, norm: float, residual: float) -> Row:
    """Return the `lstsq` row, with the keys that both methods have."""
    return {
        "measure": "lstsq",
        "method": method,
        "samples": samples,
        "distinct_samples": distinct,
        "norm": norm,
        "residual": residual,
        "relative_residual": residual / norm if norm else 0.0,
    }


def regress(engine: Engine, aligned: Aligned, sampler: LengthSquaredSampler) -> Fit:
    """Fit the second matrix to the columns of the first, on a sample of their rows."""
    found = scan_rows(engine, aligned, sampler)
    rows, targets = fetch_sample(engine, aligned, found)
    solution, warning = _solve(rows, dense(targets))
    square, gradient = _misfit(engine, aligned, solution)
    residual, norm, (distinct, columns) = math.sqrt(square), found.norms[1], rows.shape
    margins = None
    if warning is None and distinct > columns and not _is_solved_iteratively(rows):
        residuals = dense(targets) - rows @ solution
        margins = margins_of(dense(rows), found.sampler.draws().counts, residuals, gradient)
    row = summary_row("sampled", sampler.size, distinct, norm, residual)
    row["confidence"] = None if margins is None else CONFIDENCE
    row["max_margin"] = None if margins is None else float(margins.max(initial=0))
    remedy = f"raise {param('samples')}"
    if warning is None and residual > norm:
        warning = f"The solution fits worse than zero would; {remedy}."
    if warning is None and distinct < min(_ROWS_PER_UNKNOWN * columns, aligned.rows):
        warning = f"{distinct:,} distinct rows are few for {columns:,} unknowns; {remedy}."
    if warning is None and margins is not None:
        warning = _interval_warning(solution, margins)
    return Fit(row, [warning] if warning else [], solution, margins)


def _interval_warning(solution: Floats, margins: Floats) -> str | None:
    if not (wide := np.count_nonzero(margins > _WIDE_MARGIN * np.abs(solution))):
        return None
    return (
        f"Sampling leaves {wide:,} of {solution.size:,} coefficients uncertain by more than "
        f"{_WIDE_MARGIN:.0%} of their value; raise {param('samples')}, or use "
        f"{param('exact', True)} instead."
    )


def _misfit(engine: Engine, aligned: Aligned, solution: Floats) -> tuple[float, Floats]:
    """Return the squared residual on all rows, and the gradient A'(B - A X)."""

    def measure(task: int) -> tuple[float, Floats]:
        square, gradient = 0.0, np.zeros_like(solution)
        for _, (a, b) in aligned.slabs(task):
            residuals = dense(b) - a @ solution
            square += float(squared_lengths(residuals).sum())
            gradient += a.T @ residuals
        return square, gradient

    def add(first: tuple[float, Floats], later: tuple[float, Floats]) -> tuple[float, Floats]:
        return first[0] + later[0], first[1] + later[1]

    return engine.reduce(blas_task(measure), aligned.tasks(engine), pairwise(add))


def _is_solved_iteratively(rows: Slab) -> bool:
    return bool(sparse.issparse(rows) and math.prod(rows.shape) > _DENSE_VALUES)


def _solve(rows: Slab, targets: Floats) -> tuple[Floats, str | None]:
    """Return the least-squares solution, and a warning if it cannot be trusted."""
    columns = rows.shape[1]
    # Columns are scaled to one length, so that one in small units does not seem dependent.
    lengths = np.sqrt(squared_lengths(rows.T))
    scales = 1 / np.where(lengths > 0, lengths, 1)
    if _is_solved_iteratively(rows):
        rows = rows @ sparse.diags_array(scales)
        runs = [
            lsmr(rows, target, atol=1e-12, btol=1e-12, conlim=0, maxiter=10 * columns)
            for target in targets.T
        ]
        solution = np.array([run[0] for run in runs]).reshape(-1, columns).T
        if any(run[1] == _OUT_OF_ITERATIONS for run in runs):
            return solution * scales[:, None], "The solver did not converge; judge by the residual."
        rank = min(int(np.count_nonzero(lengths)), rows.shape[0])
    else:
        solution, _, found, _ = np.linalg.lstsq(dense(rows) * scales, targets)
        rank = int(found)
    warning = (
        f"The sampled rows determine at most {rank:,} of {columns:,} unknowns, so this is one "
        f"solution of many; raise {param('samples')}, or drop columns that depend on others."
    )
    return solution * scales[:, None], warning if rank < columns else None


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
