"""This module puts the matrices of a job side by side, and cuts them into tasks and slabs.

The cuts depend on the sizes of the matrices alone, so every engine gives the same results.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sketches._core.jit.compiled import Integers
from sketchmill.algorithms.matrices.staging import stage_dense, stage_sparse
from sketchmill.algorithms.matrices.stored import Dense, Slab, Sparse
from sketchmill.algorithms.matrices.workspace import Workspace
from sketchmill.engines.base import Engine, Tasks
from sketchmill.errors import UsageError, param
from sketchmill.input.matrices.matrix_file import MatrixFile
from sketchmill.threads import interruptible

_MEBIBYTE = 1 << 20
_MIN_TASK_BYTES, _MAX_TASK_BYTES = 32 * _MEBIBYTE, 256 * _MEBIBYTE
_TARGET_TASKS = 16
# A slab is read several times, so it should stay in the processor's cache.
_SLAB_BYTES = 2 * _MEBIBYTE
_MIN_SLAB_ROWS = 64
# A sparse task is whole in memory, in up to three forms at once.
_ENTRY_BYTES = 64
_MAX_TASKS = 10**6


@dataclass(frozen=True)
class Operand:
    """An Operand is one of the user's matrices, once its shape is known."""

    name: str
    shape: tuple[int, int]
    content: Dense | MatrixFile
    """A sparse file is parsed only later, when the rows of each task are known."""

    @classmethod
    def of(
        cls, workspace: Workspace, name: str, files: Sequence[MatrixFile], label: str
    ) -> "Operand":
        """Return the matrix that some files hold. `label` names its scratch folder."""
        if files[0].is_sparse:
            return cls(name, (files[0].rows or 0, files[0].columns), files[0])
        dense = stage_dense(workspace, name, files, label)
        return cls(name, (dense.rows, dense.columns), dense)

    @property
    def is_sparse(self) -> bool:
        """Whether the file lists entries rather than all values."""
        return not isinstance(self.content, Dense)

    @property
    def byte_size(self) -> int:
        """An estimate of the memory that all tasks together need for this matrix."""
        if isinstance(self.content, Dense):
            return 8 * self.shape[0] * self.shape[1]
        return _ENTRY_BYTES * (self.content.stored or 0) * (1 + abs(self.content.mirror))

    def __str__(self) -> str:
        return f"{self.name} is {self.shape[0]:,} x {self.shape[1]:,}"


@dataclass(frozen=True)
class Aligned:
    """Aligned matrices have the same number of rows, and a task reads the same range of each."""

    matrices: tuple[Dense | Sparse, ...]
    task_rows: int
    slab_rows: int

    @classmethod
    def of(cls, workspace: Workspace, operands: Sequence[tuple[Operand, bool]]) -> "Aligned":
        """Align some operands, each given with whether to transpose it."""
        rows = max(operands[0][0].shape[operands[0][1]], 1)
        size = sum(operand.byte_size for operand, _ in operands) + 16 * rows
        default_bytes = min(max(size // _TARGET_TASKS, _MIN_TASK_BYTES), _MAX_TASK_BYTES)
        task_bytes = workspace.split_size or default_bytes
        if (tasks := -(-size // task_bytes)) > _MAX_TASKS:
            raise UsageError(
                f"{operands[0][0]}, which makes {tasks:,} tasks; raise {param('split_size')}, or "
                "number the rows and columns of a sparse matrix without gaps"
            )
        task_rows = -(-rows // tasks)
        matrices: list[Dense | Sparse] = []
        for index, (operand, transposed) in enumerate(operands):
            if isinstance(content := operand.content, Dense):
                matrices.append(content.transposed() if transposed else content)
            else:
                label = f"entries-{index}"
                matrices.append(stage_sparse(workspace, content, transposed, label, task_rows))
        slab_rows = max(_SLAB_BYTES * rows // size, _MIN_SLAB_ROWS)
        if all(operand.is_sparse for operand, _ in operands):
            slab_rows = task_rows
        return cls(tuple(matrices), task_rows, slab_rows)

    @property
    def rows(self) -> int:
        """The length of the sampled dimension."""
        return self.matrices[0].rows

    @property
    def is_sparse(self) -> bool:
        """Whether all the matrices are sparse."""
        return all(isinstance(matrix, Sparse) for matrix in self.matrices)

    def tasks(self, engine: Engine) -> Tasks[int]:
        """Return the tasks of a pass, at least one. The input of each is its own number."""
        return engine.tasks(range(max(-(-self.rows // self.task_rows), 1)))

    def slabs(self, task: int, wanted: Integers | None = None) -> Iterator[tuple[int, list[Slab]]]:
        """Yield the number of the first row of each slab of a task, and its rows in every matrix.

        If there are `wanted` rows, which must be in ascending order, the slabs hold only those.
        """
        start = task * self.task_rows
        end = min(start + self.task_rows, self.rows)
        if wanted is not None and not np.diff(np.searchsorted(wanted, [start, end])).any():
            return
        readers = [matrix.reader(task, start, end) for matrix in self.matrices]
        for first in interruptible(range(start, end, self.slab_rows)):
            last = min(first + self.slab_rows, end)
            if wanted is None:
                yield first, [_floats(read(first, last)) for read in readers]
            elif len(own := wanted[slice(*np.searchsorted(wanted, [first, last]))] - first):
                yield first, [_floats(read(first, last)[own]) for read in readers]

    def stacked(self, index: int, slabs: Sequence[Slab]) -> Slab:
        """Join any number of slabs of the matrix with this index."""
        matrix = self.matrices[index]
        if isinstance(matrix, Sparse):
            return sparse.vstack([sparse.csr_array((0, matrix.columns)), *slabs], "csr")
        return np.vstack([np.empty((0, matrix.columns)), *slabs])


def dense(slab: Slab) -> Any:
    """Return a slab as a NumPy array."""
    return slab.toarray() if sparse.issparse(slab) else slab


def _floats(slab: Slab) -> Slab:
    return slab if sparse.issparse(slab) else np.asarray(slab, np.float64)
