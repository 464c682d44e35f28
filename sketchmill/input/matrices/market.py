"""This module reads the Matrix Market format.

A file has a banner, comments and a size line. Then come the entries of a sparse matrix, or the
values of a dense one in column-major order.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sketches._core.jit.compiled import Floats
from sketchmill.errors import UsageError
from sketchmill.input.files.source import Source
from sketchmill.input.files.splits import Split
from sketchmill.input.matrices.cells import CellReader, LineReader
from sketchmill.input.matrices.matrix_file import Entries, MatrixFile

BANNER = re.compile(rb"(\xef\xbb\xbf)?\s*%%?\s*MatrixMarket", re.IGNORECASE)
_BANNER_WORDS = re.compile(
    r"%+\s*matrixmarket matrix (coordinate|array) (real|double|(?:unsigned-)?integer|pattern) "
    r"(general|symmetric|skew-symmetric|hermitian)"
)
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


@dataclass(kw_only=True)
class MarketFile(MatrixFile):
    """A MarketFile is a sparse or dense matrix in the Matrix Market format."""

    cells: CellReader

    def values(self, split: Split) -> Iterator[Floats]:
        """Yield the split's values of a dense matrix, in column-major order."""
        return (table.ravel() for _, table in self.cells.numbers(split))

    def entries(self, split: Split) -> Iterator[Entries]:
        """Yield the split's entries of a sparse matrix, after checking their coordinates."""
        for chunk, table in self.cells.numbers(split):
            coordinates = table[:, :2]
            values = table[:, 2] if self.cells.width == 3 else np.ones(len(table))
            outside = (
                (coordinates < 1)
                | (coordinates > [self.rows, self.columns])
                | (coordinates % 1 != 0)
            )
            if outside.any():
                row = int(outside.any(axis=1).argmax())
                self.cells.lines.fail(
                    chunk,
                    row,
                    f"a matrix of {self.rows} x {self.columns} has no entry "
                    f"({coordinates[row, 0]:.15g}, {coordinates[row, 1]:.15g}); "
                    "count from 1, or correct the size line",
                )
            rows, columns = coordinates.T.astype(np.int64) - 1
            if self.mirror < 0 and (diagonal := (rows == columns) & (values != 0)).any():
                problem = 'a skew-symmetric matrix has zeros on its diagonal; declare it "general"'
                self.cells.lines.fail(chunk, int(diagonal.argmax()), problem)
            yield Entries(rows, columns, values)


def open_market(source: Source) -> MarketFile:
    """Read the banner and the size line, or raise UsageError if they are invalid or unsupported."""
    name, texts = source.file.name, LineReader(source, b"").texts()
    banner = " ".join(next(texts, (0, 0, ""))[2].lower().split())
    if " complex" in banner:
        raise UsageError(
            f"{name} is complex, and only real matrices are read; store its parts separately"
        )
    words = _BANNER_WORDS.fullmatch(banner)
    if words is None or words.groups()[:2] == ("array", "pattern"):
        raise UsageError(
            f'{name} begins with "{banner[:80]}"; write a banner such as '
            '"%%MatrixMarket matrix coordinate real general"'
        )
    is_sparse, mirror = words[1] == "coordinate", _MIRRORS[words[3]]
    position, _, text = next((each for each in texts if each[2].lstrip()[:1] != "%"), (0, 0, ""))
    if not re.fullmatch(r"(\d{1,15} )" * (2 + is_sparse), " ".join(text.split()) + " "):
        wanted = "rows, columns and entries" if is_sparse else "rows and columns"
        raise UsageError(f'{name} has "{text[:80]}" for its sizes; give the numbers of {wanted}')
    rows, columns, *entries = map(int, text.split())
    if mirror and rows != columns:
        raise UsageError(
            f'{name} is {words[3]}, but {rows} x {columns} is not square; declare it "general"'
        )
    values = rows * (rows + mirror) // 2 if mirror else rows * columns
    width = 1 if not is_sparse else 2 if words[2] == "pattern" else 3
    remedy = f'fix the line, or the banner\'s "{words[1]} {words[2]}"'
    return MarketFile(
        file=source.file,
        format="matrix-market",
        rows=rows,
        columns=columns,
        stored=entries[0] if is_sparse else values,
        is_sparse=is_sparse,
        order="columns",
        mirror=mirror,
        is_splittable=source.seekable,
        cells=CellReader(LineReader(source, b"%", position + 1), width, remedy),
    )
