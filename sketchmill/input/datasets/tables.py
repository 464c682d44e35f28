"""A TableDataset is a pandas, Polars or Arrow table in the memory of the caller."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from sketchmill.engines.base import Engine
from sketchmill.errors import UsageError, cause_of
from sketchmill.input.batch import Batch
from sketchmill.input.blocks import WHOLE_RECORD, OpenFile
from sketchmill.input.datasets.base import Dataset, Pass
from sketchmill.input.datasets.passes import TaskRunner
from sketchmill.input.files.splits import Split
from sketchmill.input.layout import Schema
from sketchmill.input.reader import Reader
from sketchmill.input.request import ScanRequest
from sketchmill.input.tables.files import StreamedTable

# Some sketches depend on where batches end, so that must not depend on the table's own chunks.
_BATCH_ROWS, _TASK_ROWS = 1 << 16, 1 << 20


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
        names = used_columns(request, next(iter(self.sample)).schema, self.table.column_names)
        table, name = self.table.select(names), self.name
        starts = range(0, max(len(table), 1), _TASK_ROWS)
        tasks = [_Rows(table.slice(start, _TASK_ROWS)) for start in starts]
        return Pass(
            self.engine.tasks(tasks, table.nbytes),
            TaskRunner(request, lambda reader, rows: read_batches(name, reader, rows.batches())),
        )


@dataclass(frozen=True)
class TableSample:
    """A TableSample shows the survey the columns of a table, as one file without rows."""

    name: str
    schema: pa.Schema
    is_whole = True

    def __iter__(self) -> Iterator[OpenFile]:
        yield StreamedTable(self.name, self.schema, [])

    def others(self) -> Iterator[OpenFile]:
        return iter(())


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
    """Convert a pandas, Polars or Arrow table. A named pandas index becomes a column."""
    try:
        if type(source).__module__.partition(".")[0] == "pandas":
            table = pa.Table.from_pandas(source, preserve_index=any(source.index.names))
        else:
            table = pa.RecordBatchReader.from_stream(source).read_all()
    except (pa.ArrowException, ValueError, TypeError, AttributeError) as error:
        raise UsageError(
            f"the table cannot be converted to Arrow: {cause_of(error)}; give a table whose "
            "columns each have one type and a name of their own"
        ) from error
    return table


def used_columns(request: ScanRequest, schema: Schema, columns: Sequence[str]) -> list[str]:
    """Return the top-level columns that a request reads, or else one, to count the rows by."""
    if WHOLE_RECORD in (sources := request.raw_names_in(schema)):
        return list(columns)
    used = [name for name in columns if any(f"{each}.".startswith(f"{name}.") for each in sources)]
    return used or list(columns[:1])


def read_batches(name: str, reader: Reader, batches: Iterable[pa.RecordBatch]) -> Iterator[Batch]:
    """Read Arrow batches as the rows of one table, with the conversions that files get."""
    rest = iter(batches)
    tables = [
        StreamedTable(name, first.schema, itertools.chain([first], rest))
        for first in itertools.islice(rest, 1)
    ]
    return reader.read_opened((table, Split.whole(table.file)) for table in tables)
