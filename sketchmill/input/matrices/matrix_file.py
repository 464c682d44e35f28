"""MatrixFile is the interface that every matrix format implements."""

from collections.abc import Iterator
from dataclasses import field
from typing import Literal, NamedTuple, TypeAlias

from sketches._core.jit.compiled import Floats, Integers
from sketchmill.classes import dataclass
from sketchmill.input.files.splits import Split
from sketchmill.storage.listing import InputFile

Order: TypeAlias = Literal["rows", "columns"]
BATCH_VALUES = 1 << 20
"""Readers yield about this many values at a time, which bounds their memory."""


class Entries(NamedTuple):
    """Entries hold values with their coordinates, counted from 0. Duplicate entries are summed."""

    rows: Integers
    columns: Integers
    values: Floats


@dataclass(kw_only=True)
class MatrixFile:
    """A MatrixFile describes one file of a matrix.

    A dense one has `values`, a sparse one `entries`.
    """

    file: InputFile
    format: str
    rows: int | None
    """This is None if the number of rows is known only after reading the whole file."""
    columns: int
    stored: int | None = None
    """This is the number of values or entries that the header declares, if there is one."""
    is_sparse: bool = False
    order: Order = "rows"
    """This says whether a dense matrix is stored row by row or column by column."""
    mirror: int = 0
    """If this is 1 or -1, one triangle is stored, and the other is its transpose times this."""
    is_splittable: bool = True
    notes: list[str] = field(default_factory=list)
    """These messages tell the user what was guessed about the file."""

    def splits(self, size: int) -> list[Split]:
        """Return splits of at most `size` bytes, or a single one if the file is not splittable."""
        count = -(-self.file.size // size) if self.is_splittable else 1
        edges = [self.file.size * part // count for part in range(count + 1)]
        return [Split(self.file, *edges[part : part + 2]) for part in range(count)]

    def values(self, split: Split) -> Iterator[Floats]:
        """Yield the split's values of a dense matrix, as flat arrays in storage order."""
        return iter(())

    def entries(self, split: Split) -> Iterator[Entries]:
        """Yield the split's entries of a sparse matrix."""
        return iter(())
