"""This module computes the sampled product of two matrices with its error, or the exact one."""

import itertools
import math
import operator
import pickle
from collections.abc import Callable, Generator, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sketches.length_squared import LengthSquaredSampler
from sketchmill.algorithms.matrices.blas import blas_task
from sketchmill.algorithms.matrices.operands import Aligned
from sketchmill.algorithms.matrices.sampling import Probes, fetch_sample, row_sizes, scan_rows
from sketchmill.algorithms.matrices.stored import Slab
from sketchmill.classes import dataclass
from sketchmill.engines.base import Engine, KeyedBlock, Received, Tasks, pairwise
from sketchmill.errors import param
from sketchmill.writers.document import Row

_BOUND_MEANING = "the root of the expected squared Frobenius error"
# A band is small, because the driver may hold the shares of up to 32 tasks in it.
_BAND_VALUES = 1 << 22


class BandTasks(NamedTuple):
    """BandTasks each compute one band of a product, for a job that leaves it on the executors."""

    tasks: Tasks[Any]
    band_of: Callable[[int, Any], tuple[int, Slab]]
    """This is the work of a task. It returns the number of the band's first row, and the band."""


@dataclass
class Product:
    """A Product has the result row of matmul, and the matrices that can be written."""

    row: Row
    warnings: list[str]
    bands: Iterator[Slab]
    """These consecutive ranges of rows are computed only when they are asked for."""
    band_tasks: Callable[[], BandTasks]
    factors: tuple[Slab, ...] = ()
    """A sampled product is the product of these two matrices."""


def sampled_product(
    engine: Engine,
    aligned: Aligned,
    sampler: LengthSquaredSampler,
    probabilities: str,
    probe_count: int,
) -> Product:
    """Return the product of the drawn rows, with a bound on its error and an estimate of it."""
    probes = Probes(probe_count, sampler.seed) if probe_count else None
    found = scan_rows(engine, aligned, sampler, probabilities == "product", probes)
    left, right = fetch_sample(engine, aligned, found)
    row = _row(aligned, probabilities) | {
        "samples": sampler.size,
        "distinct_samples": left.shape[0],
        "error_bound": math.prod(found.norms) / math.sqrt(sampler.size),
    }
    warnings = []
    if probes:
        error = probes.norm(found.probed - probes.of_product(left, right))
        norm = probes.norm(found.probed)
        relative = error / norm if norm else None if error else 0.0
        row |= {"error_estimate": error, "norm_estimate": norm, "relative_error": relative}
        if error and error >= norm:
            warnings.append(
                f"The error, about {error:.3g}, is as large as the product itself, about "
                f"{norm:.3g}, so the result says nothing; raise {param('samples')}, or use "
                f"{param('exact', True)}."
            )
    multiplications = float(row_sizes(left) @ row_sizes(right))
    cost = multiplications + (1 + probe_count) * found.stored.sum()
    if sampler.size >= aligned.rows or found.multiplications + found.stored.sum() <= cost:
        warnings.append(
            f"{param('exact', True)} would be as cheap or cheaper: {sampler.size:,} samples of "
            f"{aligned.rows:,} columns save no work on these matrices."
        )
    rows = left.T.tocsr() if sparse.issparse(left) else left.T
    cuts = _bands(aligned, multiplications)

    def band_tasks() -> BandTasks:
        def multiply(band: tuple[int, Slab]) -> tuple[int, Slab]:
            return band[0], band[1] @ right

        tasks = engine.tasks([(each.start, rows[each]) for each in cuts])
        return BandTasks(tasks, blas_task(multiply))

    return Product(row, warnings, (rows[band] @ right for band in cuts), band_tasks, (rows, right))


def exact_product(engine: Engine, aligned: Aligned) -> Product:
    """Return the exact product. Each of its bands takes a pass."""
    # This pass refuses NaN by its position, and tells how many entries a sparse product can have.
    found = scan_rows(engine, aligned, LengthSquaredSampler(1))
    tasks = aligned.tasks(engine)
    row = _row(aligned, "exact") | {"error_bound": 0.0, "error_estimate": 0.0}
    cuts = _bands(aligned, found.multiplications)
    bands = (
        engine.reduce(blas_task(partial(_share, aligned, band)), tasks, pairwise(operator.add))
        for band in cuts
    )
    band_tasks = partial(_added_shares, engine, aligned, cuts)
    return Product(row | {"relative_error": 0.0}, [], bands, band_tasks)


def _added_shares(engine: Engine, aligned: Aligned, bands: list[slice]) -> BandTasks:
    """Send each task's share of each band to the task that adds up that band."""

    def send(number: int, pair: tuple[int, int]) -> Generator[KeyedBlock, None, None]:
        band, task = pair
        share = blas_task(partial(_share, aligned, bands[band]))(number, task)
        yield KeyedBlock(band, pickle.dumps(share))

    def add_up(band: int, blocks: Iterator[Received]) -> tuple[int, Slab]:
        return bands[band].start, reduce(operator.add, (pickle.loads(x.data) for x in blocks))

    pairs = list(itertools.product(range(len(bands)), range(aligned.task_count)))
    return BandTasks(engine.exchange(send, engine.tasks(pairs)).by_key(range(len(bands))), add_up)


def _share(aligned: Aligned, band: slice, task: int) -> Slab:
    """Return what one task's rows add to a band of the product."""
    shape = band.stop - band.start, aligned.matrices[1].columns
    total = sparse.csr_array(shape) if aligned.is_sparse else np.zeros(shape)
    for _, (left, right) in aligned.slabs(task):
        total += left[:, band].T @ right
    return total


def _bands(aligned: Aligned, multiplications: float) -> list[slice]:
    """Cut the rows of the product into ranges that hold about `_BAND_VALUES` values each."""
    rows, columns = (matrix.columns for matrix in aligned.matrices)
    values = min(multiplications, rows * columns) if aligned.is_sparse else rows * columns
    step = max(int(rows * _BAND_VALUES / max(values, 1)), 1)
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


def _row(aligned: Aligned, method: str) -> Row:
    rows, columns = (matrix.columns for matrix in aligned.matrices)
    return {
        "measure": "product",
        "method": method,
        "rows": rows,
        "columns": columns,
        "inner": aligned.rows,
        "samples": None,
        "distinct_samples": None,
        "error_bound": None,
        "error_bound_of": _BOUND_MEANING,
        "error_estimate": None,
        "norm_estimate": None,
        "relative_error": None,
    }
