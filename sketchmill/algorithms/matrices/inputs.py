"""This module opens the matrices that a job is given, as files or as arrays."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from sketchmill.algorithms.matrices.blas import one_blas_thread
from sketchmill.algorithms.matrices.operands import Operand
from sketchmill.algorithms.matrices.workspace import Workspace
from sketchmill.errors import UsageError, param
from sketchmill.input.datasets.opening import read_options
from sketchmill.input.matrices.matrix_file import MatrixFile
from sketchmill.input.matrices.opening import open_matrix
from sketchmill.job import Job
from sketchmill.options import as_path, as_size
from sketchmill.storage.listing import list_files
from sketchmill.writers.document import Document, Row
from sketchmill.writers.matrices import write_matrix


@dataclass(frozen=True)
class Inputs:
    """Inputs are the opened matrices of a job, with what its result says about them."""

    workspace: Workspace
    operands: list[Operand]
    counters: dict[str, Any]
    notes: list[str]
    """These messages say what was guessed about the files."""

    def document(self, rows: Iterable[Row], warnings: Iterable[str]) -> Document:
        """Return the document of a job that has read these matrices."""
        return Document(list(rows), [*self.notes, *warnings], ("measure",), self.counters)


def open_inputs(job: Job, sources: Mapping[str, object]) -> Inputs:
    """Open the matrix of each parameter, and limit BLAS to one thread until the job ends.

    A matrix that is given twice is opened once. A dense one in a text or Parquet file is parsed
    here, because only that shows its shape.
    """
    options: Mapping[str, Any] = job.options
    parsing = read_options(options)
    workspace = Workspace(
        job,
        as_path("scratch", options["scratch"]) if "scratch" in options else None,
        None if (size := options.get("split_size", "")) == "" else as_size("split_size", size),
    )
    job.cleanup.enter_context(one_blas_thread())
    names, arrays = _name_sources(sources)
    opened: dict[str, list[MatrixFile]] = {}
    for name in dict.fromkeys(names):
        if name not in arrays:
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
    matrices = [
        _describe(operands[name], "array" if name in arrays else opened[name][0].format)
        for name in names
    ]
    return Inputs(
        workspace,
        [operands[name] for name in names],
        {"files": len(workspace.files), "bytes": workspace.input_bytes, "matrices": matrices},
        [note for files in opened.values() for note in files[0].notes],
    )


def _name_sources(sources: Mapping[str, object]) -> tuple[list[str], dict[str, Any]]:
    """Return the name of each source, which is a path or labels an array, and the arrays."""
    names: list[str] = []
    arrays: dict[str, Any] = {}
    labels: dict[int, str] = {}
    for parameter, source in sources.items():
        if isinstance(source, str | os.PathLike):
            names.append(os.fsdecode(source))
        else:
            names.append(labels.setdefault(id(source), f"<array {parameter}>"))
            arrays[names[-1]] = _as_matrix(parameter, source)
    return names, arrays


def _as_matrix(parameter: str, array: Any) -> Any:
    """Return a dense or sparse array of real numbers in two dimensions. A vector is one column."""
    if not isinstance(array, np.ndarray) and not sparse.issparse(array):
        raise UsageError(
            f"{param(parameter)} is a {type(array).__name__}; give a path, a NumPy array or a "
            "SciPy sparse matrix"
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
