"""This module opens the files of a matrix with the reader that their content calls for."""

import re
from collections.abc import Sequence

from sketchmill.errors import UsageError, param
from sketchmill.input.detect.formats import columnar_format
from sketchmill.input.files.source import Source
from sketchmill.input.matrices.matrix_file import MatrixFile
from sketchmill.input.matrices.numpy_files import open_numpy, open_scipy
from sketchmill.input.matrices.parquet import ParquetMatrixFile, open_parquet
from sketchmill.input.matrices.text_files import BANNER, open_delimited, open_market
from sketchmill.input.options import ReadOptions
from sketchmill.storage.listing import InputFile

_NUMPY, _ZIP = b"\x93NUMPY", b"PK\x03\x04"


def open_matrix(files: Sequence[InputFile], options: ReadOptions) -> list[MatrixFile]:
    """Open the files of one matrix, or raise UsageError if they do not belong together.

    Several CSV or Parquet files, as Spark writes them, are stacked in the order of their names.
    """
    if not files:
        raise UsageError("the input of a matrix holds no file; name one that has values")
    ordered = sorted([file for file in files if file.size] or files, key=_natural_sort_key)
    parts = [_open(file, options) for file in ordered]
    parts = [part for part in parts if part.rows != 0] or parts[:1]
    first = parts[0]
    for part in parts[1:]:
        if part.format != first.format or part.format not in ("csv", "parquet"):
            raise UsageError(
                f"{first.file.name} and {part.file.name} cannot be parts of one matrix, as only "
                "CSV or Parquet files can; name one file"
            )
        if part.columns != first.columns or _names(part) != _names(first):
            raise UsageError(
                f"{first.file.name} and {part.file.name} have different columns ({first.columns} "
                f"and {part.columns}); keep only the parts of one matrix in a folder"
            )
    return parts


def _open(file: InputFile, options: ReadOptions) -> MatrixFile:
    if file.member and file.member.damage:
        raise UsageError(f"{file.name} is damaged: {file.member.damage}; restore it")
    if file.table_part and file.table_part.live_rows:
        raise UsageError(f"{file.name} has rows that its Delta table deleted; export the table")
    source = Source(file, options.encoding)
    if file.member and source.magic.startswith((_NUMPY, _ZIP)):
        raise UsageError(f"{file.name} is a NumPy file in an archive; extract it first")
    if source.magic.startswith(_NUMPY):
        return open_numpy(file)
    if source.magic.startswith(_ZIP):
        return open_scipy(file)
    if columnar_format(source, options) == "parquet":
        return open_parquet(file)
    if BANNER.match(source.head):
        return open_market(source)
    if b"\0" in source.head[:4096] or source.head.startswith(_NUMPY):
        raise UsageError(
            f"{file.name} is not Matrix Market, .npy, SciPy's .npz, CSV or Parquet; decompress it "
            f"if it is compressed, or set {param('encoding')} if it is text"
        )
    if re.search(r"\.mtx(\.\w+)?$", file.name, re.IGNORECASE):
        raise UsageError(
            f"{file.name} has no banner; begin it with a line such as "
            '"%%MatrixMarket matrix coordinate real general"'
        )
    return open_delimited(source, options)


def _names(part: MatrixFile) -> list[str]:
    return list(part.widths) if isinstance(part, ParquetMatrixFile) else []


def _natural_sort_key(file: InputFile) -> list[str]:
    """Return a sort key that orders numbers by value, so that part-10 follows part-9."""
    return [
        each.zfill(30) if each.isdecimal() else each for each in re.split(r"(\d+)", file.location)
    ]
