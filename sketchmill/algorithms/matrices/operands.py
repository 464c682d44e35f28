"""This module opens a job's matrices, puts them side by side, and cuts them into tasks and slabs.

A matrix is given as files or as an array. The cuts depend on the sizes of the matrices alone, so
every engine gives the same results.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from sketches._core.jit.compiled import Integers
from sketchmill.algorithms.matrices.blas import one_blas_thread
from sketchmill.algorithms.matrices.stored import (
    Dense,
    Slab,
    Sparse,
    Workspace,
    stage_dense,
    stage_sparse,
)
from sketchmill.classes import dataclass
from sketchmill.engines.base import Engine, Tasks
from sketchmill.errors import UsageError, param
from sketchmill.input.datasets.opening import is_spark_frame, is_table, read_options
from sketchmill.input.matrices.matrix_file import MatrixFile
from sketchmill.input.matrices.opening import open_matrix
from sketchmill.job import Job
from sketchmill.options import as_path
from sketchmill.storage.listing import list_files
from sketchmill.threads import interruptible
from sketchmill.writers.document import Document, Row
from sketchmill.writers.matrices import write_matrix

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

    @property
    def task_count(self) -> int:
        """The number of tasks in a pass, which is at least one."""
        return max(-(-self.rows // self.task_rows), 1)

    def tasks(self, engine: Engine) -> Tasks[int]:
        """Return the tasks of a pass. The input of each is its own number."""
        return engine.tasks(range(self.task_count))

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


@dataclass(frozen=True)
class MatrixInputs:
    """MatrixInputs are the opened matrices of a job, with what its result says about them."""

    workspace: Workspace
    operands: list[Operand]
    counters: dict[str, Any]
    notes: list[str]
    """These messages say what was guessed about the files."""

    def document(self, rows: Iterable[Row], warnings: Iterable[str]) -> Document:
        """Return the document of a job that has read these matrices."""
        return Document(list(rows), [*self.notes, *warnings], ("measure",), self.counters)


def open_inputs(job: Job, sources: Mapping[str, object]) -> MatrixInputs:
    """Open the matrix of each parameter, and limit BLAS to one thread until the job ends.

    A matrix that is given twice is opened once. A dense one in a text or Parquet file is parsed
    here, because only that shows its shape.
    """
    options: Mapping[str, Any] = job.options
    parsing = read_options(options)
    workspace = Workspace(
        job,
        as_path("scratch", options["scratch"]) if "scratch" in options else None,
        options.get("split_size"),
    )
    job.cleanup.enter_context(one_blas_thread())
    for source in sources.values():
        job.use_session_of(source)
    names, arrays = _name_sources(sources)
    frames = {name: arrays.pop(name) for name in list(arrays) if is_spark_frame(arrays[name])}
    if frames and job.engines.requested == "inline":
        raise UsageError(f"a Spark DataFrame needs Spark; leave out {param('engine', 'inline')}")
    opened: dict[str, list[MatrixFile]] = {}
    for name in dict.fromkeys(names):
        if name not in arrays and name not in frames:
            opened[name] = open_matrix(job.list_files(name), parsing)
            workspace.files += (part.file for part in opened[name])
    for index, (name, array) in enumerate(arrays.items()):
        location = _save(workspace, f"array-{index}", array)
        saved = list_files([location], job.cleanup)
        workspace.saved_arrays += (file._replace(name=name) for file in saved)
        opened[name] = open_matrix(workspace.saved_arrays[-1:], parsing)
    operands = {
        name: Operand.of(workspace, name, files, f"values-{index}")
        for index, (name, files) in enumerate(opened.items())
    }
    formats = {
        name: "array" if name in arrays else files[0].format for name, files in opened.items()
    }
    notes = [note for files in opened.values() for note in files[0].notes]
    for index, (name, frame) in enumerate(frames.items()):
        from sketchmill.algorithms.matrices.frames import stage_frame

        content, assumed = stage_frame(workspace, name, frame, f"frame-{index}")
        operands[name] = Operand(name, (content.rows or 0, content.columns), content)
        notes += assumed
    matrices = [_describe(operands[name], formats.get(name, "dataframe")) for name in names]
    return MatrixInputs(
        workspace,
        [operands[name] for name in names],
        {"files": len(workspace.files), "bytes": workspace.input_bytes, "matrices": matrices},
        notes,
    )


def _name_sources(sources: Mapping[str, object]) -> tuple[list[str], dict[str, Any]]:
    """Return the name of each source, which is a path or a label, and what is not a path."""
    names: list[str] = []
    arrays: dict[str, Any] = {}
    labels: dict[int, str] = {}
    for parameter, source in sources.items():
        if isinstance(source, str | os.PathLike):
            names.append(os.fsdecode(source))
        else:
            kind = "DataFrame" if is_table(source) else "array"
            names.append(labels.setdefault(id(source), f"<{kind} {parameter}>"))
            arrays[names[-1]] = source if is_spark_frame(source) else _as_matrix(parameter, source)
    return names, arrays


def _as_matrix(parameter: str, array: Any) -> Any:
    """Return a dense or sparse array of real numbers in two dimensions. A vector is one column."""
    if is_table(array):
        from sketchmill.algorithms.matrices.frames import table_matrix
        from sketchmill.input.datasets.tables import as_arrow

        # A Series is a vector, and an index holds no values of the matrix.
        table = array.to_frame() if getattr(array, "ndim", 2) == 1 else array
        table = table.reset_index(drop=True) if hasattr(table, "reset_index") else table
        return table_matrix(param(parameter), as_arrow(table))
    if not isinstance(array, np.ndarray) and not sparse.issparse(array):
        raise UsageError(
            f"{param(parameter)} is a {type(array).__name__}; give a path, a NumPy array, a "
            "SciPy sparse matrix or a DataFrame"
        )
    if array.dtype.kind not in "biuf":
        raise UsageError(f"{param(parameter)} holds {array.dtype}; give a matrix of real numbers")
    if array.ndim not in (1, 2):
        raise UsageError(
            f"{param(parameter)} has the shape {array.shape}; reshape it to two dimensions"
        )
    if np.ma.is_masked(array):  # The first pass then refuses the missing value by its position.
        array = array.astype(np.float64).filled(np.nan)
    return array.reshape((array.shape[0], 1)) if array.ndim == 1 else array


def _save(workspace: Workspace, label: str, array: Any) -> str:
    """Write an array to a scratch file, from which tasks read it as they read any other."""
    extension = ".npz" if sparse.issparse(array) else ".npy"
    location = f"{workspace.scratch.location}/{label}{extension}"
    write_matrix(location, array.shape, [array])
    return location


def _describe(operand: Operand, format_name: str) -> dict[str, Any]:
    return {
        "name": operand.name,
        "format": format_name,
        "rows": operand.shape[0],
        "columns": operand.shape[1],
        "sparse": operand.is_sparse,
    }
