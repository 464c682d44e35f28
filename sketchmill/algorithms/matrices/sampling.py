"""The first pass of a matrix job measures the rows and draws some. The second fetches those.

The first pass may also estimate the Frobenius norm of a product, with a few probes: vectors g of
random signs, for which the expected value of |M g|^2 is |M|^2. A probe is linear, so the difference
of two probed products measures the difference of the products, with neither ever formed.
"""

import math
from functools import lru_cache
from typing import Any, NoReturn, Self

import numpy as np
from scipy import sparse

from sketches._core.columns.items import as_items
from sketches._core.hashing.murmur import hash_items
from sketches._core.jit.compiled import Flags, Floats, Words
from sketches.length_squared import LengthSquaredSampler, squared_lengths
from sketchmill.algorithms.matrices.blas import blas_task
from sketchmill.algorithms.matrices.operands import Aligned, dense
from sketchmill.algorithms.matrices.stored import Matrix, Slab
from sketchmill.classes import dataclass
from sketchmill.engines.base import Engine, pairwise
from sketchmill.errors import UsageError, param

MAX_PROBES = 64
"""Each probe takes its signs from one bit of a 64-bit hash."""
# More rows of a sparse product are folded into this many, with signs, which keeps the expectation.
_MAX_ROWS = 1 << 16


@dataclass(frozen=True)
class Probes:
    """Probes are `count` vectors of random signs, which the seed determines."""

    count: int
    seed: int

    def of_product(self, left: Slab, right: Slab) -> Floats:
        """Return left.T @ right times each probe, as columns."""
        if sparse.issparse(right):
            used, columns = np.unique(right.indices, return_inverse=True)
            narrow = sparse.csr_array(
                (right.data, columns, right.indptr), (left.shape[0], len(used))
            )
            probed = narrow @ self.signs(used)
        else:
            probed = right @ _all_signs(self, right.shape[1])
        if sparse.issparse(left) and left.shape[1] > _MAX_ROWS:
            words = self._hashes(left.indices)[1].view(np.int64)
            folded = np.where(words < 0, -left.data, left.data), words % _MAX_ROWS, left.indptr
            left = sparse.csr_array(folded, (left.shape[0], _MAX_ROWS))
        return np.asarray(left.T @ probed)

    def norm(self, probed: Any) -> float:
        """Estimate the Frobenius norm of a matrix from its products with the probes."""
        return float(np.linalg.norm(np.atleast_1d(probed))) / math.sqrt(self.count)

    def signs(self, columns: Any) -> Floats:
        """Return the signs of some columns. They are hashes, so every task finds the same ones."""
        octets = self._hashes(columns)[0].astype("<u8").view(np.uint8).reshape(-1, 8)
        return 1.0 - 2.0 * np.unpackbits(octets, axis=1, count=self.count)

    def _hashes(self, columns: Any) -> tuple[Words, Words]:
        return hash_items(as_items(columns.astype(np.int64))[0], self.seed)


@lru_cache(1)
def _all_signs(probes: Probes, width: int) -> Floats:
    return probes.signs(np.arange(width))


# Between these, no product or sum of squared lengths leaves the range of a float.
_MIN_SQUARE, _MAX_SQUARE = 1e-140, 1e140
_MAX_SAMPLE_BYTES = 4 << 30
_BUFFERED_ROWS = 1 << 16


@dataclass
class RowStats:
    """RowStats are what the first pass has found. Each array has an element for each matrix."""

    sampler: LengthSquaredSampler
    squares: Floats
    """These are the squared Frobenius norms."""
    stored: Floats
    """These are the numbers of stored values."""
    has_values: Flags
    """These say whether any value is not zero, which a square that underflows would hide."""
    multiplications: float = 0.0
    """The exact product takes this many multiplications."""
    probed: Any = 0.0
    """This is the exact product times the probes, if there are any."""

    @property
    def norms(self) -> list[float]:
        """The Frobenius norm of each matrix."""
        return [math.sqrt(square) for square in self.squares]

    def merge(self, later: Self) -> Self:
        """Add the rows of a later task."""
        self.sampler.merge(later.sampler)
        self.squares += later.squares
        self.stored += later.stored
        self.has_values |= later.has_values
        self.multiplications += later.multiplications
        self.probed = self.probed + later.probed
        return self


def scan_rows(
    engine: Engine,
    aligned: Aligned,
    sampler: LengthSquaredSampler,
    by_product: bool = False,
    probes: Probes | None = None,
) -> RowStats:
    """Measure and check all rows, and draw some.

    Rows are drawn by their squared length in the first matrix, or with `by_product` by the product
    of their lengths in both.
    """
    count = len(aligned.matrices)

    def measure(task: int) -> RowStats:
        squares, stored = np.zeros((2, count))
        found = RowStats(sampler.spawn(task), squares, stored, np.zeros(count, bool))
        buffered: list[Floats] = []
        offered = task * aligned.task_rows
        for first, slabs in aligned.slabs(task):
            lengths = checked_lengths(aligned, slabs, first, found.has_values)
            found.squares += [each.sum() for each in lengths]
            sizes = [row_sizes(slab) for slab in slabs]
            found.stored += [each.sum() for each in sizes]
            found.multiplications += float(sizes[0] @ sizes[-1])
            if probes:
                found.probed = found.probed + probes.of_product(*slabs)
            weights = np.sqrt(lengths[0]) * np.sqrt(lengths[1]) if by_product else lengths[0]
            buffered.append(weights)
            end = first + len(lengths[0])
            # An update costs a random number for each draw, so it waits for many rows.
            is_last = end % aligned.task_rows == 0 or end == aligned.rows
            if is_last or end - offered >= _BUFFERED_ROWS:
                found.sampler.update_many(np.arange(offered, end), np.concatenate(buffered))
                buffered, offered = [], end
        return found

    found = engine.reduce(blas_task(measure), aligned.tasks(engine), pairwise(RowStats.merge))
    check_norms(aligned, found.squares, found.has_values)
    return found


def checked_lengths(
    aligned: Aligned, slabs: list[Slab], first: int, has_values: Flags
) -> list[Floats]:
    """Return the squared row lengths of each slab, refuse bad values, and update `has_values`."""
    lengths = [squared_lengths(slab) for slab in slabs]
    for index, slab in enumerate(slabs):
        if not lengths[index].max() <= _MAX_SQUARE:
            _refuse_value(aligned.matrices[index], slab, lengths[index], first)
        if not has_values[index]:
            has_values[index] = lengths[index].any() or (slab != 0).sum() > 0
    return lengths


def check_norms(aligned: Aligned, squares: Floats, has_values: Flags) -> None:
    """Refuse a matrix that is not zero, but whose squared norm may have underflowed."""
    for index, matrix in enumerate(aligned.matrices):
        if has_values[index] and squares[index] < _MIN_SQUARE:
            raise UsageError(f"{matrix.name}: its values are too small to square; scale them up")


def fetch_sample(engine: Engine, aligned: Aligned, found: RowStats) -> list[Slab]:
    """Return the drawn rows of each matrix, scaled so that their product is unbiased."""
    draws = found.sampler.draws()
    positions = draws.positions
    size = 8 * len(positions) * found.stored.sum() / max(aligned.rows, 1)
    if size > _MAX_SAMPLE_BYTES:
        raise UsageError(
            f"the sample would take {size / 1e9:,.1f} GB of the driver's memory; "
            f"ask for fewer {param('samples')}"
        )

    def take(task: int) -> list[Slab]:
        taken = [slabs for _, slabs in aligned.slabs(task, positions)]
        return [aligned.stacked(index, [each[index] for each in taken]) for index in indices]

    indices = range(len(aligned.matrices))
    parts = engine.map(blas_task(take), aligned.tasks(engine))
    sample = [aligned.stacked(index, [part[index] for part in parts]) for index in indices]
    for rows in sample:
        if sparse.issparse(rows):
            rows.data *= np.repeat(draws.scales, np.diff(rows.indptr))
        else:
            rows *= draws.scales[:, None]
    return sample


def row_sizes(slab: Slab) -> Floats:
    """Return the number of stored values in each row."""
    if sparse.issparse(slab):
        return np.asarray(np.diff(slab.indptr), np.float64)
    return np.full(slab.shape[0], float(slab.shape[1]))


def _refuse_value(matrix: Matrix, slab: Slab, lengths: Floats, first: int) -> NoReturn:
    """Raise a UsageError that locates the first value of a slab that cannot be squared."""
    row = int((lengths <= _MAX_SQUARE).argmin())
    values = dense(slab[row : row + 1])[0]
    column = int(np.abs(values).argmax())  # The first NaN, if there is one.
    position = [first + row + 1, column + 1][:: -1 if matrix.is_transposed else 1]
    fault = f"is {values[column]:g}, too large to square; scale the matrix down"
    if not np.isfinite(values[column]):
        kind = "NaN or missing" if np.isnan(values[column]) else "infinite"
        fault = f"is {kind}; replace it by a finite number"
    raise UsageError(f"{matrix.name}: row {position[0]}, column {position[1]} (from 1) {fault}")
