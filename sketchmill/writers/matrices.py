"""This module writes a matrix a band of rows at a time, so that it is never whole in memory."""

import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy
from scipy import sparse

from sketches._core.columns.buffers import to_arrow
from sketches._core.jit.compiled import Floats
from sketchmill.errors import UsageError
from sketchmill.storage.filesystems import local_path
from sketchmill.storage.staged_output import atomic_write
from sketchmill.writers.kinds import extension_of

Shape = tuple[int, int]
Bands = Iterable[Any]
"""Bands are NumPy arrays or SciPy sparse arrays that hold consecutive rows of one matrix."""

_SPARSE_EXTENSIONS = (".npz", ".mtx")
_DENSE_VALUES = 1 << 22


def check_free_space(location: str, shape: Shape, is_sparse: bool, remedy: str) -> None:
    """Refuse a local file for which the disk is too small, unless the matrix stays sparse."""
    path = local_path(location)
    if path is None or (is_sparse and extension_of(location) in _SPARSE_EXTENSIONS):
        return
    size = 8 * shape[0] * shape[1]
    if size > (free := shutil.disk_usage(os.path.dirname(os.path.abspath(path))).free):
        raise UsageError(
            f"{location} would take {size / 1e9:,.1f} GB for {shape[0]:,} x {shape[1]:,} values, "
            f"and {free / 1e9:,.1f} GB are free; {remedy}"
        )


def write_matrix(location: str, shape: Shape, bands: Bands) -> None:
    """Write a matrix in the format that the extension selects. The file appears when complete."""
    with atomic_write(location) as file:
        _WRITERS[extension_of(location)](file, shape, bands)


def _dense(bands: Bands) -> Iterator[Floats]:
    """Yield the same rows as dense arrays of a bounded size."""
    for band in bands:
        step = max(_DENSE_VALUES // max(band.shape[1], 1), 1)
        band = sparse.csr_array(band) if sparse.issparse(band) else band
        for start in range(0, band.shape[0], step):
            rows = band[start : start + step]
            yield np.ascontiguousarray(rows.toarray() if sparse.issparse(rows) else rows, "<f8")


def _write_header(file: IO[bytes], dtype: str, shape: tuple[int, ...]) -> None:
    npy.write_array_header_1_0(file, {"descr": dtype, "fortran_order": False, "shape": shape})


def _write_numpy(file: IO[bytes], shape: Shape, bands: Bands) -> None:
    _write_header(file, "<f8", shape)
    for band in _dense(bands):
        file.write(band.tobytes())


def _write_csv(file: IO[bytes], shape: Shape, bands: Bands) -> None:
    for band in _dense(bands):
        for row in band:
            file.write(",".join(map(repr, row.tolist())).encode() + b"\n")


def _write_parquet(file: IO[bytes], shape: Shape, bands: Bands) -> None:
    from pyarrow.parquet import ParquetWriter

    schema = pa.schema([(f"column{number + 1}", pa.float64()) for number in range(shape[1])])
    with ParquetWriter(file, schema) as writer:
        for band in _dense(bands):
            writer.write_batch(pa.record_batch(list(map(to_arrow, band.T)), schema=schema))


def _entries(bands: Bands) -> Iterator[tuple[Any, Any, Any]]:
    """Yield the rows, the columns and the values of the entries in each band."""
    first = 0
    for band in bands:
        entries = sparse.csr_array(band).sorted_indices().tocoo()
        yield entries.row.astype("<i8") + first, entries.col.astype("<i8"), entries.data
        first += band.shape[0]


def _write_market(file: IO[bytes], shape: Shape, bands: Bands) -> None:
    # The number of entries comes before them, so they are spooled to a file first.
    with tempfile.TemporaryFile() as spooled:
        count = 0
        for rows, columns, values in _entries(bands):
            for start in range(0, len(values), 1 << 16):
                some = [
                    each[start : start + (1 << 16)].tolist() for each in (rows, columns, values)
                ]
                lines = (f"{i + 1} {j + 1} {x!r}\n" for i, j, x in zip(*some, strict=True))
                spooled.write("".join(lines).encode())
            count += len(values)
        file.write(b"%%%%MatrixMarket matrix coordinate real general\n%d %d %d\n" % (*shape, count))
        spooled.seek(0)
        shutil.copyfileobj(spooled, file)


def _write_scipy(file: IO[bytes], shape: Shape, bands: Bands) -> None:
    """Write COO as `scipy.sparse.save_npz` does, but with no dates that differ between runs."""
    dtypes = {"row": "<i8", "col": "<i8", "data": "<f8"}
    with tempfile.TemporaryDirectory(prefix="sketchmill-") as folder:
        count = 0
        for entries in _entries(bands):
            for (name, dtype), array in zip(dtypes.items(), entries, strict=True):
                with open(f"{folder}/{name}", "ab") as spooled:
                    spooled.write(array.astype(dtype).tobytes())
            count += len(entries[0])
        with open(f"{folder}/archive", "w+b") as whole:  # A zip is written with seeks.
            with zipfile.ZipFile(whole, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                for name, value in {"format": b"coo", "shape": shape, "_is_array": True}.items():
                    with archive.open(f"{name}.npy", "w") as member:
                        npy.write_array(member, np.array(value))
                for name, dtype in dtypes.items():
                    with (
                        archive.open(f"{name}.npy", "w", force_zip64=True) as member,
                        open(f"{folder}/{name}", "a+b") as spooled,
                    ):
                        _write_header(member, dtype, (count,))
                        spooled.seek(0)
                        shutil.copyfileobj(spooled, member)
            whole.seek(0)
            shutil.copyfileobj(whole, file)


_WRITERS: dict[str, Callable[[IO[bytes], Shape, Bands], None]] = {
    ".npy": _write_numpy,
    ".npz": _write_scipy,
    ".mtx": _write_market,
    ".csv": _write_csv,
    ".parquet": _write_parquet,
}
MATRIX_EXTENSIONS = tuple(_WRITERS)
