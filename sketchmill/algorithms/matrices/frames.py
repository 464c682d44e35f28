"""This module reads a matrix from a DataFrame, and returns a product as one.

The tasks of one pass write the DataFrame's rows to scratch files, which the job then reads as it
reads a file's parsed copy.
"""

import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as compute
from scipy import sparse

from sketches._core.columns.buffers import to_arrow
from sketchmill.algorithms.matrices.stored import ENTRY, Dense, Segment, Slab, Workspace
from sketchmill.classes import dataclass
from sketchmill.engines.base import KeyedBlock, Tasks
from sketchmill.engines.spark.frames import FrameOrder, vector_rows, with_plain_vectors
from sketchmill.engines.spark.session import translating_errors
from sketchmill.errors import UsageError
from sketchmill.input.files.splits import Split
from sketchmill.input.matrices.matrix_file import BATCH_VALUES, Entries, MatrixFile
from sketchmill.input.matrices.text_files import check_not_entry_list
from sketchmill.input.values.arrow import is_numeric, numbers_of
from sketchmill.job import Job
from sketchmill.storage.filesystems import open_bytes
from sketchmill.storage.listing import InputFile
from sketchmill.writers.document import Document

if TYPE_CHECKING:
    from sketchmill.engines.spark.frames import DataFrame

ROW = "row"
"""Beside vectors, this column gives the order of the rows. A product has it."""
_SPARSE, _DENSE = 0, 1
"""These are the values of `type` in the struct that holds one of MLlib's vectors."""


def stage_frame(
    workspace: Workspace, name: str, frame: "DataFrame", label: str
) -> tuple[Dense | MatrixFile, list[str]]:
    """Return the matrix of a DataFrame, and what was assumed about its columns.

    The first row says how wide each column is, and whether the matrix is sparse.
    """
    from sketches.spark.arguments import with_positional_names

    engine = workspace.job.engines.spark()
    with translating_errors():
        frame, notes = _matrix_columns(name, frame)
        names, first, frame = frame.columns, frame.first(), with_positional_names(frame)
    if first is None:
        raise UsageError(f"{name} has no rows; give a matrix that has values")
    widths = [_width(cell) for cell in first]
    is_sparse = any(getattr(cell, "type", _DENSE) == _SPARSE for cell in first)
    parts = workspace.scratch.folder(label)

    def stage(number: int, batches: Iterator[pa.RecordBatch]) -> tuple[int, Segment]:
        rows = length = 0
        with parts.open_part(number) as target:
            for batch in filter(len, batches):
                slabs = slabs_of(name, batch.rename_columns(names), widths)
                if is_sparse:
                    found = sparse.hstack(list(map(sparse.coo_array, slabs)), "coo")
                    values = np.rec.fromarrays(
                        [found.row.astype("i8") + rows, found.col, found.data], ENTRY
                    )
                else:
                    values = dense_of(slabs).ravel()
                target.write(values.tobytes())
                rows, length = rows + len(batch), length + len(values)
        return rows, Segment(parts.location_of(number), 0, length)

    counts, segments = zip(*engine.map(stage, engine.partitions(frame, {})), strict=True)
    rows, columns = sum(counts), sum(widths)
    if is_sparse:
        return _StagedEntries(
            file=InputFile(name, "", 0, 0.0),
            format="dataframe",
            rows=rows,
            columns=columns,
            stored=sum(each.length for each in segments),
            is_sparse=True,
            segments=list(zip(itertools.accumulate([0, *counts]), segments, strict=False)),
        ), notes
    segments = tuple(each for each in segments if each.length)
    shape: dict[str, Any] = {"rows": rows, "columns": columns}
    return Dense(name=name, **shape, dtype=np.dtype("<f8"), order="rows", segments=segments), notes


def table_matrix(name: str, table: pa.Table) -> Any:
    """Return the numbers of a table in memory, column beside column."""
    if not len(table):
        raise UsageError(f"{name} has no rows; give a matrix that has values")
    check_not_entry_list(name, table.column_names)
    [batch] = table.combine_chunks().to_batches()
    return dense_of(slabs_of(name, batch, [_width(each[0].as_py()) for each in batch.columns]))


def _matrix_columns(name: str, frame: "DataFrame") -> tuple["DataFrame", list[str]]:
    """Select the vectors and arrays of a DataFrame, or all its columns if it has none.

    Beside features there is usually a label or an id, which must not become one of them.
    """
    kinds = {field.name: field.dataType.typeName() for field in frame.schema}
    used = [each for each, kind in kinds.items() if kind in ("vectorudt", "array")]
    if not used:
        check_not_entry_list(name, frame.columns)
        return frame, []
    others = [f'"{each}"' for each in kinds if each not in (*used, ROW)]
    note = (
        f"The matrix {name} is its vectors and arrays, without {', '.join(others)}; select the "
        "columns that you mean, and put any further numbers into an array."
    )
    frame = frame.orderBy(ROW) if ROW in kinds and ROW not in used else frame
    return with_plain_vectors(frame, used), [note] * bool(others)


def _width(cell: Any) -> int:
    if hasattr(cell, "indices"):
        return int(cell.size if cell.type == _SPARSE else len(cell["values"]))
    return len(cell) if isinstance(cell, list) else 1


def slabs_of(name: str, batch: pa.RecordBatch, widths: Sequence[int]) -> list[Slab]:
    """Return the values of each column, with NaN for null, which the first pass then refuses."""
    slabs = []
    for field, column, width in zip(batch.schema, batch.columns, widths, strict=True):
        where, indices = f'{name}: the column "{field.name}"', None
        if pa.types.is_struct(field.type) and field.type.names[1:] == ["size", "indices", "values"]:
            _, sizes, indices, column = column.flatten()
            sizes = compute.coalesce(sizes, column.value_lengths())
        elif hasattr(column, "value_lengths"):
            sizes = column.value_lengths()
        else:
            slabs.append(_numbers(where, column)[:, None])
            continue
        if sizes.null_count or compute.any(compute.not_equal(sizes, width)).as_py():
            raise UsageError(
                f"{where} has a null, or rows of different lengths; drop or pad those rows"
            )
        values = _numbers(where, column.flatten())
        if indices is None or indices.null_count == len(indices):
            slabs.append(values.reshape(len(batch), width))
            continue
        # One column may have both kinds of vectors. A dense one has every index.
        edges = np.append(0, np.cumsum(counts := column.value_lengths().to_numpy()))
        positions = np.arange(len(values)) - edges[:-1].repeat(counts)
        positions[indices.is_valid().to_numpy(False).repeat(counts)] = indices.flatten().to_numpy()
        slabs.append(sparse.csr_array((values, positions, edges), (len(batch), width)))
    return slabs


def dense_of(slabs: Iterable[Slab]) -> Any:
    """Return some slabs side by side, as one dense array."""
    return np.hstack([each.toarray() if sparse.issparse(each) else each for each in slabs])


def _numbers(where: str, column: pa.Array) -> Any:
    if not is_numeric(column.type) and column.type != pa.bool_():
        raise UsageError(
            f"{where} holds {column.type}; a matrix has only numbers, arrays of numbers or "
            "vectors, so drop or cast it"
        )
    return numbers_of(column.cast(pa.int8()) if column.type == pa.bool_() else column)


@dataclass(kw_only=True)
class _StagedEntries(MatrixFile):
    """_StagedEntries are a sparse DataFrame in scratch files, one for each of its partitions."""

    segments: list[tuple[int, Segment]]
    """Each has the number of its first row, from which its entries count their rows."""

    def splits(self, size: int) -> list[Split]:
        return [Split(self.file, number, number + 1) for number in range(len(self.segments))]

    def entries(self, split: Split) -> Iterator[Entries]:
        first, segment = self.segments[split.start]
        with open_bytes(segment.location) as file:
            while data := file.read(BATCH_VALUES * ENTRY.itemsize):
                found = np.frombuffer(data, ENTRY)
                yield Entries(found["row"] + first, found["column"], found["value"])


def product_frame(
    job: Job, document: Document, tasks: Tasks[Any], band_of: Callable[[int, Any], tuple[int, Slab]]
) -> "DataFrame":
    """Return each row of a product with its number, as one of MLlib's vectors."""
    rows, layout = vector_rows(ROW, "vector")

    def send(number: int, task_input: Any) -> Generator[KeyedBlock, None, None]:
        first, band = band_of(number, task_input)
        numbers = to_arrow(first + np.arange(band.shape[0]))
        yield from rows.blocks([pa.table({ROW: numbers, "vector": _vectors(band, layout)})])

    exchange = job.engines.spark().exchange(send, tasks)
    return job.finish_frame(document, exchange, rows, FrameOrder([(ROW, "ascending")]))


def _vectors(band: Slab, layout: pa.StructType) -> pa.Array:
    count, width = band.shape
    if is_sparse := sparse.issparse(band):
        band = sparse.csr_array(band).sorted_indices()
        edges, values = pa.array(band.indptr, pa.int32()), band.data
        sizes = pa.array(np.full(count, width, np.int32))
        indices = pa.ListArray.from_arrays(edges, pa.array(band.indices, pa.int32()))
    else:
        edges, values = pa.array(np.arange(count + 1) * width, pa.int32()), np.ravel(band)
        sizes, indices = pa.nulls(count), pa.nulls(count)
    kinds = pa.array(np.full(count, _SPARSE if is_sparse else _DENSE, np.int8))
    parts = [kinds, sizes, indices, pa.ListArray.from_arrays(edges, pa.array(values))]
    return pa.StructArray.from_arrays(
        list(map(pa.Array.cast, parts, (f.type for f in layout))), fields=list(layout)
    )
