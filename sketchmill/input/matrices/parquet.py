"""This module reads a dense matrix from Parquet columns of numbers or of lists of numbers."""

import json
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from sketches._core.columns.buffers import values_of
from sketches._core.jit.compiled import Floats
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, cause_of
from sketchmill.input.files.splits import Split
from sketchmill.input.matrices.matrix_file import BATCH_VALUES, MatrixFile
from sketchmill.input.matrices.text_files import check_not_entry_list
from sketchmill.input.tables.files import (
    as_damage,
    parquet_file,
    row_group_batches,
    row_group_edges,
)
from sketchmill.input.values.arrow import is_numeric, numbers_of
from sketchmill.storage.listing import InputFile
from sketchmill.storage.opening import open_input

_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)


@dataclass(kw_only=True)
class ParquetMatrixFile(MatrixFile):
    """A ParquetMatrixFile is a dense matrix with one row for each row of a Parquet table."""

    widths: dict[str, int]
    """This maps each column of the table to the number of matrix columns that it holds."""

    def values(self, split: Split) -> Iterator[Floats]:
        """Yield the values of the split's row groups, in row-major order."""
        try:
            with open_input(self.file) as stream, as_damage():
                table = parquet_file(stream)
                count, step = table.num_row_groups, max(BATCH_VALUES // max(self.columns, 1), 1)
                for group in range(count):
                    if split.start <= group * self.file.size // count < split.end:
                        for batch in row_group_batches(table, group, list(self.widths), step):
                            yield np.hstack([self._numbers(batch, n) for n in self.widths]).ravel()
        except OSError as error:
            raise _damaged(self.file, error) from error

    def _numbers(self, batch: pa.RecordBatch, name: str) -> Floats:
        column, width = batch.column(name), self.widths[name]
        if isinstance(column.type, _LISTS):
            lengths = values_of(column.value_lengths().cast(pa.int64()), np.int64)
            if column.null_count or (lengths != width).any():
                raise UsageError(
                    f'{self.file.name}: the lists of "{name}" are not all {width} long; pad them'
                )
            column = column.flatten()
        return _as_numbers(column).reshape(batch.num_rows, width)


def open_parquet(file: InputFile) -> ParquetMatrixFile:
    """Read the schema, ignoring a pandas index, or raise UsageError if it is not numeric."""
    try:
        with open_input(file) as stream, as_damage():
            table = parquet_file(stream)
            schema, rows = table.schema_arrow, row_group_edges(table)[-1]
            index = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get(
                "index_columns", []
            )
            columns = [column for column in schema if column.name not in index]
            widths = {column.name: _width(file, table, column) for column in columns}
    except OSError as error:
        raise _damaged(file, error) from error
    if len(widths) < len(columns):
        raise UsageError(f"{file.name} has two columns with the same name; rename one")
    check_not_entry_list(file.name, list(widths))
    width = sum(widths.values())
    return ParquetMatrixFile(
        file=file, format="parquet", rows=rows, columns=width, stored=rows * width, widths=widths
    )


def _width(file: InputFile, table: pyarrow.parquet.ParquetFile, column: pa.Field) -> int:
    is_list = isinstance(column.type, _LISTS)
    kind = column.type.value_type if is_list else column.type
    if not is_numeric(kind) and kind != pa.bool_():
        raise UsageError(
            f'{file.name}: the column "{column.name}" holds {column.type}; a matrix has only '
            "numbers or lists of numbers, so drop or cast it"
        )
    if not is_list:
        return 1
    first = next(table.iter_batches(1, columns=[column.name], use_threads=False), None)
    return len(first.column(0)[0].as_py() or ()) if first else 0


def _as_numbers(column: pa.Array) -> Floats:
    return numbers_of(column.cast(pa.int8()) if column.type == pa.bool_() else column)


def _damaged(file: InputFile, error: Exception) -> UsageError:
    return UsageError(f"{file.name} is damaged: {cause_of(error)}; write it again")
