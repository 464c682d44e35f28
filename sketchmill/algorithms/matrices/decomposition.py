"""The svd job finds a subspace from sampled rows, and then the best fit within it on all rows."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

from sketches._core.jit.compiled import Floats
from sketches.length_squared import LengthSquaredSampler, squared_lengths
from sketchmill.algorithms.matrices.blas import blas_task, one_blas_thread
from sketchmill.algorithms.matrices.operands import Aligned, dense
from sketchmill.algorithms.matrices.sampling import fetch_sample, scan_rows
from sketchmill.algorithms.matrices.stored import Slab, Workspace
from sketchmill.classes import dataclass
from sketchmill.engines.base import Engine, pairwise
from sketchmill.errors import param
from sketchmill.writers.document import Row

# Directions beyond the k-th cost little, and let the second pass correct the sample's order.
_SPARE_DIRECTIONS = 10
_DENSE_SIDE = 500
_NEGLIGIBLE = 1e-13


@dataclass
class Decomposition:
    """A Decomposition has the result rows of svd, and the singular values and vectors."""

    rows: list[Row]
    warnings: list[str]
    values: Floats
    vectors: Floats
    """The columns of this array are the singular vectors on the side that was not sampled."""


def decompose(
    engine: Engine, aligned: Aligned, sampler: LengthSquaredSampler, k: int
) -> Decomposition:
    """Return up to `k` of the largest singular values, with their vectors on the shorter side."""
    found = scan_rows(engine, aligned, sampler)
    [sample] = fetch_sample(engine, aligned, found)
    basis = _leading_directions(sample, k + _SPARE_DIRECTIONS, sampler.seed)

    def project(task: int) -> tuple[Floats, float]:
        fit = np.empty((0, basis.shape[1])), 0.0
        for _, [slab] in aligned.slabs(task):
            inside = slab @ basis
            if sparse.issparse(slab):  # The difference itself would be dense.
                outside = squared_lengths(slab).sum() - squared_lengths(inside).sum()
            else:
                outside = squared_lengths(slab - inside @ basis.T).sum()
            fit = _joined(fit, (inside, float(outside)))
        return fit

    triangle, outside = engine.reduce(blas_task(project), aligned.tasks(engine), pairwise(_joined))
    _, values, rotation = np.linalg.svd(triangle, full_matrices=False)
    rank = min(k, int((values > _NEGLIGIBLE * values.max(initial=0)).sum()))
    residual = math.sqrt(max(outside, 0) + float((values[rank:] ** 2).sum()))
    vectors = basis @ rotation[:rank].T
    if rank:  # A vector's sign is arbitrary; make its largest entry positive.
        vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(rank)])
    [norm] = found.norms
    row = {
        "measure": "svd",
        "k": rank,
        "samples": sampler.size,
        "norm": norm,
        "residual": residual,
        "relative_residual": residual / norm if norm else 0.0,
    }
    listed = (
        {"measure": "singular_value", "rank": index + 1, "value": value}
        for index, value in enumerate(values[:rank].tolist())
    )
    warnings = []
    if rank < k:
        warnings.append(
            f"Only {rank} of {k} singular values are given: the sample has no more directions. "
            f"If the residual is not negligible, raise {param('samples')}."
        )
    return Decomposition([row, *listed], warnings, values[:rank], vectors)


def long_vectors(workspace: Workspace, aligned: Aligned, found: Decomposition) -> Iterator[Floats]:
    """Yield the singular vectors on the sampled side, in bands of rows. They take another pass."""
    parts, scaled = workspace.scratch.folder("vectors"), found.vectors / found.values

    def write(task: int) -> None:
        with parts.open_part(task) as file:
            for _, [slab] in aligned.slabs(task):
                file.write(np.ascontiguousarray(slab @ scaled, "<f8").tobytes())

    workspace.engine.map(blas_task(write), aligned.tasks(workspace.engine))
    width = len(found.values)
    for part in parts.streams():
        while data := part.read(8 * width << 14):
            yield np.frombuffer(data, "<f8").reshape(-1, width)


def _joined(fit: tuple[Floats, float], later: tuple[Floats, float]) -> tuple[Floats, float]:
    """Merge two fits, each some projected rows and the squared norm that the projection lost.

    The R of a QR decomposition has the singular values of the rows, without squaring them.
    """
    with one_blas_thread():  # Spark may merge on an executor, outside any task of `blas_task`.
        triangle = np.linalg.qr(np.vstack((fit[0], later[0])), "r")
    return np.asarray(triangle), fit[1] + later[1]


def _leading_directions(sample: Slab, count: int, seed: int) -> Floats:
    """Return orthonormal columns that span the sample's leading right singular vectors."""
    side = min(sample.shape)
    if not side:
        return np.empty((sample.shape[1], 0))
    if side > max(_DENSE_SIDE, 2 * count):
        start = np.random.default_rng(seed).standard_normal(side)
        directions = svds(sample, count, v0=start, return_singular_vectors="vh")[2].T
    elif not sparse.issparse(sample):
        directions = np.linalg.svd(sample, full_matrices=False)[2][:count].T
    elif side == sample.shape[1]:
        directions = np.linalg.eigh(dense(sample.T @ sample))[1][:, -count:]
    else:
        directions = sample.T @ np.linalg.eigh(dense(sample @ sample.T))[1][:, -count:]
    return np.asarray(np.linalg.qr(directions)[0])
