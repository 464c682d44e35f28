"""This module reads NumPy's .npy files and SciPy's sparse .npz files. It never unpickles."""

import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from sketches._core.jit.compiled import Integers
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, cause_of
from sketchmill.input.files.splits import Split
from sketchmill.input.matrices.matrix_file import BATCH_VALUES, Entries, MatrixFile
from sketchmill.storage.listing import InputFile
from sketchmill.storage.opening import open_input

_DAMAGE_ERRORS = (
    ValueError,
    KeyError,
    EOFError,
    NotImplementedError,
    SyntaxError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


@dataclass(kw_only=True)
class NumpyFile(MatrixFile):
    """A NumpyFile is a dense matrix whose values can be read directly, from byte `offset` on."""

    dtype: np.dtype[Any]
    offset: int


def open_numpy(file: InputFile) -> NumpyFile:
    """Read the header of an .npy file, or raise UsageError if it does not hold a real matrix."""
    with _reporting_damage(file), open_input(file) as stream:
        array, offset = _ArrayStream(stream), stream.tell()
        _check_type(file, array.dtype)
        if len(array.shape) not in (1, 2):
            raise UsageError(
                f"{file.name} has the shape {array.shape}; reshape it to two dimensions"
            )
        stored = math.prod(array.shape)
        if (size := offset + stored * array.dtype.itemsize) != file.size:
            raise ValueError(f"its header implies {size:,} bytes, but it has {file.size:,}")
    rows, columns = (*array.shape, 1)[:2]
    return NumpyFile(
        file=file,
        format="npy",
        rows=rows,
        columns=columns,
        stored=stored,
        order="columns" if array.fortran_order else "rows",
        dtype=array.dtype,
        offset=offset,
    )


@dataclass(kw_only=True)
class ScipyFile(MatrixFile):
    """A ScipyFile is a sparse matrix that `scipy.sparse.save_npz` wrote.

    It cannot be split, because the members of a zip archive can be read only from their start.
    """

    storage: str
    """This is SciPy's name for the sparse format: csr, csc, coo, bsr or dia."""

    def entries(self, split: Split) -> Iterator[Entries]:
        """Yield all the entries of the matrix, streaming its arrays side by side."""
        with _archive(self.file) as archive:
            read = {"coo": _coordinates, "dia": self._diagonals}.get(self.storage, self._compressed)
            for rows, columns, values in read(archive):
                if not len(rows) == len(columns) == len(values):
                    raise ValueError("its arrays differ in length")
                for indices, size in ((rows, self.rows or 0), (columns, self.columns)):
                    if ((indices < 0) | (indices >= size)).any():
                        raise ValueError("an entry lies outside the matrix")
                yield Entries(rows.astype(np.int64), columns.astype(np.int64), values.astype(float))

    def _compressed(self, archive: zipfile.ZipFile) -> Iterator[Entries]:
        indices, data = _member(archive, "indices"), _member(archive, "data")
        # BSR stores blocks of this shape, and the other formats single values.
        height, width = data.shape[1:] or (1, 1)
        inner_rows, inner_columns = np.divmod(np.arange(height * width), width)
        step = max(BATCH_VALUES // (height * width), 1)
        for major in _major_indices(_member(archive, "indptr"), step):
            minor = indices.read(len(major)).astype(np.int64)
            rows, columns = (minor, major) if self.storage == "csc" else (major, minor)
            yield Entries(
                (rows[:, None] * height + inner_rows).ravel(),
                (columns[:, None] * width + inner_columns).ravel(),
                data.read(len(major) * height * width),
            )

    def _diagonals(self, archive: zipfile.ZipFile) -> Iterator[Entries]:
        offsets, data = _member(archive, "offsets"), _member(archive, "data")
        above, size = offsets.read(offsets.shape[0]), math.prod(data.shape)
        for start in range(0, size, BATCH_VALUES):
            values = data.read(min(BATCH_VALUES, size - start))
            order: Any = "F" if data.fortran_order else "C"
            diagonals, columns = np.unravel_index(start + np.arange(len(values)), data.shape, order)
            rows = columns - above[diagonals]
            kept = (rows >= 0) & (rows < self.rows) & (columns < self.columns) & (values != 0)
            yield Entries(rows[kept], columns[kept], values[kept])


def open_scipy(file: InputFile) -> ScipyFile:
    """Read the shape and format of an .npz file, or raise UsageError if it is no sparse matrix."""
    with _archive(file) as archive:
        if not {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist()):
            raise UsageError(
                f"{file.name} is a zip archive, but not a sparse matrix; write it with "
                "scipy.sparse.save_npz, with numpy.save if it is dense, or as CSV"
            )
        storage = str(_member(archive, "format").read(1).astype(str)[0])
        shape, data = _member(archive, "shape"), _member(archive, "data")
        _check_type(file, data.dtype)
        if shape.shape != (2,) or storage not in ("csr", "csc", "coo", "bsr", "dia"):
            raise UsageError(f"{file.name} is not a sparse matrix of two dimensions; reshape it")
        if data.fortran_order and storage == "bsr":
            raise UsageError(f"{file.name} has blocks in Fortran order; save it after .tocsr()")
        rows, columns = shape.read(2).tolist()
    return ScipyFile(
        file=file,
        format="npz",
        rows=rows,
        columns=columns,
        stored=math.prod(data.shape),
        is_sparse=True,
        is_splittable=False,
        storage=storage,
    )


class _ArrayStream:
    """An _ArrayStream reads the elements of an .npy stream in order, a few at a time."""

    def __init__(self, stream: IO[bytes]) -> None:
        is_version_1 = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        self.shape, self.fortran_order, self.dtype = read_header(stream)
        self._stream = stream

    def read(self, count: int) -> NDArray[Any]:
        """Return the next `count` elements."""
        return np.frombuffer(self._stream.read(count * self.dtype.itemsize), self.dtype, count)


def _member(archive: zipfile.ZipFile, name: str) -> _ArrayStream:
    return _ArrayStream(archive.open(f"{name}.npy"))


def _coordinates(archive: zipfile.ZipFile) -> Iterator[Entries]:
    arrays = [_member(archive, name) for name in ("row", "col", "data")]
    size = arrays[2].shape[0]
    for start in range(0, size, BATCH_VALUES):
        yield Entries(*(array.read(min(BATCH_VALUES, size - start)) for array in arrays))


def _major_indices(pointers: _ArrayStream, step: int) -> Iterator[Integers]:
    """Yield the row of each entry of a CSR matrix, `step` at a time, from its index pointers."""
    done, rows = int(pointers.read(1)[0]), pointers.shape[0] - 1
    for first in range(0, rows, BATCH_VALUES):
        ends = pointers.read(min(BATCH_VALUES, rows - first)).astype(np.int64)
        if (np.diff(ends, prepend=done) < 0).any() or (done and not first):
            raise ValueError("its index pointers are out of order")
        for start in range(done, ends[-1], step):
            yield first + np.searchsorted(
                ends, np.arange(start, min(start + step, ends[-1])), "right"
            )
        done = int(ends[-1])


def _check_type(file: InputFile, dtype: np.dtype[Any]) -> None:
    if dtype.kind == "c":
        raise UsageError(
            f"{file.name} is complex, and only real matrices are read; store its parts separately"
        )
    if dtype.kind not in "biuf":
        found = "Python objects, which are never unpickled" if dtype.hasobject else dtype
        raise UsageError(f"{file.name} holds {found}; save it after .astype(float)")


@contextmanager
def _archive(file: InputFile) -> Iterator[zipfile.ZipFile]:
    with _reporting_damage(file), open_input(file) as raw, zipfile.ZipFile(raw) as archive:
        yield archive


@contextmanager
def _reporting_damage(file: InputFile) -> Iterator[None]:
    try:
        yield
    except _DAMAGE_ERRORS as error:
        raise UsageError(f"{file.name} is damaged: {cause_of(error)}; write it again") from error
