"""A TableDataset is a pandas, Polars or Arrow table in the memory of the caller."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa

from sketchmill.classes import dataclass
from sketchmill.engines.base import Engine
from sketchmill.errors import UsageError, cause_of
from sketchmill.input.batch import Batch
from sketchmill.input.blocks import WHOLE_RECORD, Block, OpenFile
from sketchmill.input.datasets.base import Dataset, Pass
from sketchmill.input.datasets.passes import TaskRunner
from sketchmill.input.files.splits import Split
from sketchmill.input.layout import Schema
from sketchmill.input.reader import Reader
from sketchmill.input.request import ScanRequest
from sketchmill.input.scan_stats import ScanStats
from sketchmill.input.tables.files import StreamedTable
from sketchmill.input.values.text import labels_of

# Some sketches depend on where batches end, so that must not depend on the table's own chunks.
_BATCH_ROWS, _TASK_ROWS = 1 << 16, 1 << 20
_CONVERSION_ERRORS = (pa.ArrowException, ValueError, TypeError, AttributeError, OverflowError)
_UNCONVERTED = b"sketchmill.unconverted"


@dataclass(frozen=True, kw_only=True)
class TableDataset(Dataset):
    """A TableDataset gives each task a range of the rows of an Arrow table."""

    table: pa.Table

    @property
    def size(self) -> int:
        return int(self.table.nbytes)

    @property
    def engine(self) -> Engine:
        # The rows are in this process already, so a large table is no reason to start Spark.
        return self.engines.choose(0)

    def new_pass(self, request: ScanRequest) -> Pass["_Rows"]:
        used = used_columns(request, next(iter(self.sample)).schema, self.table.column_names)
        table, open_table = self.table.select(used), functools.partial(_MemoryTable, self.name)
        starts = range(0, max(len(table), 1), _TASK_ROWS)
        tasks = [_Rows(table.slice(start, _TASK_ROWS)) for start in starts]
        return Pass(
            self.engine.tasks(tasks, table.nbytes),
            TaskRunner(
                request, lambda reader, rows: read_batches(reader, rows.batches(), open_table)
            ),
        )


@dataclass(frozen=True)
class TableSample:
    """A TableSample shows the survey the columns of a table, as one file without rows."""

    name: str
    schema: pa.Schema
    is_whole = True

    def __iter__(self) -> Iterator[OpenFile]:
        yield _MemoryTable(self.name, self.schema, [])

    def others(self) -> Iterator[OpenFile]:
        return iter(())


class _MemoryTable(StreamedTable):
    """A _MemoryTable refuses an unconverted column as a field, but has its text in whole rows."""

    def __init__(self, name: str, columns: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
        super().__init__(name, columns, batches)
        marks = {each.name: (each.metadata or {}).get(_UNCONVERTED) for each in columns}
        self._causes = {name: cause.decode() for name, cause in marks.items() if cause}
        self.schema.nested_fields |= set(self._causes)

    def blocks(
        self, split: Split, raw_names: Sequence[str], stats: ScanStats, is_verbatim: bool = False
    ) -> Iterator[Block]:
        for name, cause in self._causes.items():
            if name in raw_names:
                raise UsageError(
                    f'the column "{name}" cannot be converted to Arrow: {cause}; '
                    "give its values one type, such as str"
                )
            if is_verbatim or WHOLE_RECORD in raw_names:
                notice = f'the column "{name}" has no Arrow type, so its values became text'
                stats.notices.setdefault(notice, self.file.name)
        return super().blocks(split, raw_names, stats, is_verbatim)


@dataclass(frozen=True)
class _Rows:
    table: pa.Table

    def batches(self) -> Iterator[pa.RecordBatch]:
        for start in range(0, len(self.table), _BATCH_ROWS):
            yield from self.table.slice(start, _BATCH_ROWS).combine_chunks().to_batches()

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickling a slice would send the buffers of the whole table.
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, self.table.schema) as stream:
            stream.write_table(self.table)
        return _unpickle_rows, (sink.getvalue(),)


def _unpickle_rows(data: pa.Buffer) -> _Rows:
    return _Rows(pa.ipc.open_stream(data).read_all())


def as_arrow(source: Any) -> pa.Table:
    """Convert a pandas, Polars or Arrow table. A named pandas index becomes a column.

    A column of Python objects that Arrow cannot hold becomes text, and is marked as unconverted.
    """
    library = type(source).__module__.partition(".")[0]
    try:
        if library == "pandas" and source.ndim == 2:
            return _from_pandas(source)
        if library == "polars" and hasattr(source, "get_columns"):
            return _table_of(((each.name, each) for each in source.get_columns()), _from_polars)
        return pa.RecordBatchReader.from_stream(source).read_all()
    except _CONVERSION_ERRORS as error:
        raise UsageError(
            f"the table cannot be converted to Arrow: {cause_of(error)}; give a table whose "
            "columns each have one type and a name of their own"
        ) from error


def _from_pandas(frame: Any) -> pa.Table:
    with suppress(*_CONVERSION_ERRORS):
        return pa.Table.from_pandas(frame, preserve_index=any(frame.index.names))
    levels = (name for name in frame.index.names if name and name not in frame.columns)
    columns = [*frame.items(), *((name, frame.index.get_level_values(name)) for name in levels)]
    return _table_of(columns, functools.partial(pa.array, from_pandas=True))


def _from_polars(column: Any) -> pa.ChunkedArray:
    if type(column.dtype).__name__ == "Object":  # Polars would export the objects' addresses.
        return pa.chunked_array([pa.array(column.to_list())])
    return pa.chunked_array(column.cast(str) if "Int128" in str(column.dtype) else column)


def _table_of(columns: Iterable[tuple[object, Any]], convert: Callable[[Any], Any]) -> pa.Table:
    """Convert each named column by itself, so that one that fails spares the others."""
    fields, arrays = [], []
    for name, column in columns:
        try:
            array, marks = convert(column), None
        except _CONVERSION_ERRORS as error:
            texts = [None if each is None else str(each) for each in column]
            array, marks = labels_of(texts), {_UNCONVERTED: cause_of(error)}
        fields.append(pa.field(str(name), array.type, metadata=marks))
        arrays.append(array)
    return pa.Table.from_arrays(arrays, schema=pa.schema(fields))


def used_columns(request: ScanRequest, schema: Schema, columns: Sequence[str]) -> list[int]:
    """Return the top-level columns that a request reads, or else one, to count the rows by."""
    numbers = list(range(len(columns)))
    if WHOLE_RECORD in (sources := request.raw_names_in(schema)):
        return numbers
    used = [n for n in numbers if any(f"{each}.".startswith(f"{columns[n]}.") for each in sources)]
    return used or numbers[:1]


def read_batches(
    reader: Reader,
    batches: Iterable[pa.RecordBatch],
    open_table: Callable[[pa.Schema, Iterable[pa.RecordBatch]], StreamedTable],
) -> Iterator[Batch]:
    """Read Arrow batches as the rows of one table, with the conversions that files get."""
    rest = iter(batches)
    tables = [
        open_table(first.schema, itertools.chain([first], rest))
        for first in itertools.islice(rest, 1)
    ]
    return reader.read_opened((table, Split.whole(table.file)) for table in tables)
