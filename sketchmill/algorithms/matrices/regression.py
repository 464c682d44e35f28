"""The lstsq job solves least squares on sampled rows, and measures the residual on all rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from sketches._core.jit.compiled import Floats
from sketches.length_squared import LengthSquaredSampler, squared_lengths
from sketchmill.algorithms.matrices.blas import blas_task
from sketchmill.algorithms.matrices.intervals import CONFIDENCE, margins_of
from sketchmill.algorithms.matrices.operands import Aligned, dense
from sketchmill.algorithms.matrices.sampling import fetch_sample, scan_rows
from sketchmill.algorithms.matrices.stored import Slab
from sketchmill.engines.base import Engine, pairwise
from sketchmill.errors import param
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
