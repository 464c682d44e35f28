"""These classes describe stored matrices, from which a task can read any range of rows."""

import bisect
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sketchmill.input.matrices.matrix_file import BATCH_VALUES, Order
from sketchmill.storage.filesystems import local_path, open_bytes
from sketchmill.storage.listing import InputFile
from sketchmill.storage.opening import open_input
from sketchmill.storage.staged_output import PartFolder

Slab: TypeAlias = Any
"""A Slab is some rows of a matrix, as a NumPy array or a SciPy CSR array."""
RowReader: TypeAlias = Callable[[int, int], Slab]
"""A RowReader returns the rows from its first argument up to its second."""

ENTRY = np.dtype([("row", "<i8"), ("column", "<i8"), ("value", "<f8")])
# Shorter stored lines are read whole, many at a time, rather than a piece of each.
_SHORT_LINE = 1 << 14


class Segment(NamedTuple):
    """A Segment is `length` consecutive values in a file, from the byte `offset` on."""

    location: str
    offset: int
    length: int
    file: InputFile | None = None
    """This is the file as it was listed, unless it is a scratch file."""


@dataclass(frozen=True, kw_only=True)
class Matrix:
    """A Matrix has a shape, and the name under which messages show it."""

    name: str
    rows: int
    columns: int
    is_transposed: bool = False
    """This is true if these rows are the columns of the user's matrix."""


@dataclass(frozen=True, kw_only=True)
class Dense(Matrix):
    """A Dense matrix has its values end to end, in one file or several."""

    segments: tuple[Segment, ...]
    dtype: np.dtype[Any]
    order: Order
    mirror: int = 0
    """If this is 1 or -1, one triangle is stored, and the other is its transpose times this."""
    sign: int = 1
    """This is -1 after a transposition, which negates a skew-symmetric matrix."""

    def transposed(self) -> "Dense":
        """Return the transpose, which reads the same files in the other order."""
        return replace(
            self,
            rows=self.columns,
            columns=self.rows,
            is_transposed=not self.is_transposed,
            order="rows" if self.order == "columns" else "columns",
            sign=-self.sign,
        )

    def reader(self, task: int, start: int, end: int) -> RowReader:
        """Return a reader for a task whose rows are in [start, end)."""
        return _DenseReader(self).rows


@dataclass(frozen=True, kw_only=True)
class Sparse(Matrix):
    """A Sparse matrix has its entries in scratch files, with a folder for each task."""

    parts: PartFolder

    def reader(self, task: int, start: int, end: int) -> RowReader:
        """Load the entries of a task whose rows are in [start, end), and return their reader."""
        found = [np.frombuffer(part.read(), ENTRY) for part in self.parts.folder(task).streams()]
        entries = np.concatenate([np.empty(0, ENTRY), *found])
        coordinates = entries["row"] - start, entries["column"]
        rows = sparse.csr_array((entries["value"], coordinates), (end - start, self.columns))
        return lambda first, last: rows[first - start : last - start]


class _DenseReader:
    """This reader maps local files, so that taking a few rows of a slab reads only those."""

    def __init__(self, matrix: Dense) -> None:
        self._matrix = matrix
        self._firsts = [0, *itertools.accumulate(each.length for each in matrix.segments)]
        self._open: tuple[int, Any] = -1, None

    def rows(self, start: int, end: int) -> Slab:
        """Return the rows in [start, end)."""
        matrix = self._matrix
        height, width = matrix.rows, matrix.columns
        if not width:
            return np.zeros((end - start, 0))
        if matrix.mirror:
            return self._mirrored(start, end)
        if matrix.order == "rows":
            return self._values(start * width, (end - start) * width).reshape(-1, width)
        if len(matrix.segments) == 1 and local_path(matrix.segments[0].location) is not None:
            return self._values(0, height * width).reshape(width, height)[:, start:end].T
        slab = np.empty((width, end - start))
        step = BATCH_VALUES // height if height < _SHORT_LINE else 1
        for first in range(0, width, step):
            if step == 1:
                slab[first] = self._values(first * height + start, end - start)
            else:
                lines = self._values(first * height, min(step, width - first) * height)
                slab[first : first + step] = lines.reshape(-1, height)[:, start:end]
        return slab.T

    def _mirrored(self, start: int, end: int) -> Slab:
        """Build rows from a lower triangle stored by columns. A skew one has no diagonal."""
        size, mirror = self._matrix.rows, self._matrix.mirror
        slab, below, first = np.zeros((end - start, size)), int(mirror < 0), 0
        for column in range(end):
            top = column + below
            if column >= start:
                slab[column - start, top:] = mirror * self._values(first, size - top)
            low = max(top, start)
            slab[low - start :, column] = self._values(first + low - top, end - low)
            first += size - top
        return slab * self._matrix.sign if below else slab

    def _values(self, first: int, count: int) -> NDArray[Any]:
        pieces = []
        while count:
            number = bisect.bisect_right(self._firsts, first) - 1
            taken = min(count, self._firsts[number + 1] - first)
            pieces.append(self._read(number, first - self._firsts[number], taken))
            first, count = first + taken, count - taken
        return pieces[0] if len(pieces) == 1 else np.concatenate([np.empty(0), *pieces])

    def _read(self, number: int, first: int, count: int) -> NDArray[Any]:
        (location, offset, length, file), dtype = self._matrix.segments[number], self._matrix.dtype
        path = local_path(location)
        if self._open[0] != number:
            if path is None:
                opened = open_input(file, read_ahead=False) if file else open_bytes(location)
                self._open = number, opened
            else:
                self._open = number, np.asarray(np.memmap(path, dtype, "r", offset, length))
        source = self._open[1]
        if path is not None:
            return np.asarray(source[first : first + count])
        source.seek(offset + first * dtype.itemsize)
        return np.frombuffer(source.read(count * dtype.itemsize), dtype, count)
