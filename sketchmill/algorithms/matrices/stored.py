"""This module turns matrix files into stored matrices, of which a task can read any range of rows.

An .npy file is one already. Any other is parsed once, by all tasks, into files in the scratch
folder of a Workspace. These hold dense values in their order, or sparse entries by the task that
will need them.
"""

import bisect
import functools
import itertools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sketches._core.grouping import Grouping
from sketchmill.classes import dataclass
from sketchmill.engines.base import Engine
from sketchmill.errors import UsageError, param
from sketchmill.input.files.splits import Split
from sketchmill.input.matrices.matrix_file import BATCH_VALUES, Entries, MatrixFile, Order
from sketchmill.input.matrices.numpy_files import NumpyFile
from sketchmill.input.matrices.text_files import MarketFile
from sketchmill.job import Job
from sketchmill.storage.filesystems import local_path, open_bytes
from sketchmill.storage.listing import InputFile
from sketchmill.storage.opening import open_input
from sketchmill.storage.staged_output import PartFolder
from sketchmill.threads import interruptible


@dataclass
class Workspace:
    """A Workspace makes the engine and the scratch folder only when they are first needed.

    So wrong shapes are refused before Spark starts, and .npy files need no shared folder.
    """

    job: Job
    scratch_location: str | None
    split_size: int | None
    files: list[InputFile] = field(default_factory=list)
    """These are the files that the caller named."""
    saved_arrays: list[InputFile] = field(default_factory=list)
    """These scratch files hold the matrices that the caller gave as arrays."""

    @property
    def input_bytes(self) -> int:
        """The size of the files that the caller named."""
        return sum(file.size for file in self.files)

    @functools.cached_property
    def engine(self) -> Engine:
        """The engine of every pass. Asking for it may start Spark."""
        engine = self.job.engines.choose(self.input_bytes)
        if engine.is_cluster:
            self.job.engines.spark().check_access([*self.files, *self.saved_arrays])
        return engine

    @functools.cached_property
    def scratch(self) -> PartFolder:
        """A folder that the driver and all tasks reach. It is removed when the job ends."""
        if self.scratch_location is None and self.engine.is_cluster:
            raise UsageError(
                "on a cluster this needs a folder that the driver and all executors reach; "
                f"name one with {param('scratch')}"
            )
        self.job.has_scratch_files = True
        return PartFolder.inside(self.scratch_location or tempfile.gettempdir(), self.job.cleanup)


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


_SPLIT_BYTES = 32 << 20
_BUFFERED_ENTRIES = 1 << 21


def stage_dense(workspace: Workspace, name: str, files: Sequence[MatrixFile], label: str) -> Dense:
    """Return the dense matrix that some files hold. `label` names its scratch folder."""
    first = files[0]
    if isinstance(first, NumpyFile):
        segments = [Segment(first.file.location, first.offset, first.stored or 0, first.file)]
        dtype = first.dtype
    else:
        size = workspace.split_size or _SPLIT_BYTES
        splits = [(file, split) for file in files for split in file.splits(size)]
        parts, dtype = workspace.scratch.folder(label), np.dtype("<f8")

        def convert(number: int, task: tuple[MatrixFile, Split]) -> Segment:
            (file, split), length = task, 0
            with parts.open_part(number) as target:
                for values in interruptible(file.values(split)):
                    target.write(values.astype(dtype, copy=False).tobytes())
                    length += len(values)
            return Segment(parts.location_of(number), 0, length)

        segments = workspace.engine.map(convert, workspace.engine.tasks(splits))
    found = sum(segment.length for segment in segments)
    rows = found // max(first.columns, 1)
    if first.rows is not None and len(files) == 1:
        _check_count(first, found, "values")
        rows = first.rows
    return Dense(
        name=name,
        rows=rows,
        columns=first.columns,
        dtype=dtype,
        order=first.order,
        mirror=first.mirror,
        segments=tuple(segment for segment in segments if segment.length),
    )


def stage_sparse(
    workspace: Workspace, file: MatrixFile, transposed: bool, label: str, task_rows: int
) -> Sparse:
    """Divide the entries of a file among tasks that have `task_rows` rows each."""
    splits = file.splits(workspace.split_size or _SPLIT_BYTES)
    parts, engine = workspace.scratch.folder(label), workspace.engine

    def scatter(number: int, split: Split) -> tuple[int, bool, bool]:
        count, below, above = 0, False, False
        buffered: list[NDArray[Any]] = []
        for entries in interruptible(file.entries(split)):
            count += len(entries.values)
            below |= bool((entries.rows > entries.columns).any())
            above |= bool((entries.rows < entries.columns).any())
            buffered += _oriented(entries, file.mirror, transposed)
            if sum(map(len, buffered)) > _BUFFERED_ENTRIES:
                _flush(buffered, parts, task_rows, number, count)
        _flush(buffered, parts, task_rows, number, count)
        return count, below, above

    counts, below, above = zip(*engine.map(scatter, engine.tasks(splits)), strict=True)
    if isinstance(file, MarketFile):
        _check_count(file, sum(counts), "entries")
    if file.mirror and any(below) and any(above):
        raise UsageError(
            f"{file.file.name} has entries on both sides of its diagonal, but its banner says that "
            'one side mirrors the other; declare it "general", or keep the lower triangle'
        )
    rows, columns = (file.rows or 0, file.columns)[:: -1 if transposed else 1]
    return Sparse(
        name=file.file.name, rows=rows, columns=columns, is_transposed=transposed, parts=parts
    )


def _oriented(entries: Entries, mirror: int, transposed: bool) -> Iterator[NDArray[Any]]:
    """Yield the entries with the sampled dimension as rows, and any mirrored ones."""
    rows, columns = entries[1::-1] if transposed else entries[:2]
    yield np.rec.fromarrays([rows, columns, entries.values], ENTRY)
    if mirror:
        off = rows != columns
        yield np.rec.fromarrays([columns[off], rows[off], mirror * entries.values[off]], ENTRY)


def _flush(buffered: list[NDArray[Any]], parts: PartFolder, task_rows: int, *numbers: int) -> None:
    """Move the buffered entries to a part with these numbers, in the folder of each task."""
    entries = np.concatenate([np.empty(0, ENTRY), *buffered])
    buffered.clear()
    tasks = entries["row"] // task_rows
    grouping = Grouping.of(tasks, int(tasks.max(initial=0)) + 1)
    for task in np.flatnonzero(np.diff(grouping.edges)).tolist():
        with parts.folder(task).open_part(*numbers) as target:
            own = grouping.order[grouping.edges[task] : grouping.edges[task + 1]]
            target.write(entries[own].tobytes())


def _check_count(file: MatrixFile, found: int, what: str) -> None:
    if found != file.stored:
        raise UsageError(
            f"{file.file.name} has {found:,} {what}, but its header promises {file.stored:,}; "
            "restore the file, or correct its sizes"
        )
