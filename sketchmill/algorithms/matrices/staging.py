"""This module turns matrix files into matrices that can be read by rows.

An .npy file is one already. Any other is parsed once, by all tasks, into scratch files. These hold
dense values in their order, or sparse entries by the task that will need them.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketches._core.grouping import Grouping
from sketchmill.algorithms.matrices.stored import ENTRY, Dense, Segment, Sparse
from sketchmill.algorithms.matrices.workspace import Workspace
from sketchmill.errors import UsageError
from sketchmill.input.files.splits import Split
from sketchmill.input.matrices.market import MarketFile
from sketchmill.input.matrices.matrix_file import Entries, MatrixFile
from sketchmill.input.matrices.numpy_files import NumpyFile
from sketchmill.storage.staged_output import PartFolder
from sketchmill.threads import interruptible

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
