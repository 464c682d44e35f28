"""This module chooses the types with which records and keys go into a returned DataFrame."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from sketches._core.columns.buffers import to_arrow
from sketches._core.jit.compiled import Integers
from sketchmill.classes import dataclass
from sketchmill.engines.base import Exchange, Output
from sketchmill.engines.spark.frames import FrameRows, spark_type
from sketchmill.errors import param
from sketchmill.input.batch import RECORD, Batch, ColumnSpec
from sketchmill.input.column_types import choose_column, infer_types
from sketchmill.input.converter import STRING
from sketchmill.input.datasets.base import Dataset, Scan
from sketchmill.input.datasets.passes import BatchSender
from sketchmill.input.datasets.spark import SparkDataset
from sketchmill.input.datasets.tables import TableDataset
from sketchmill.input.values.arrow import plain_column
from sketchmill.reading.columns import default_fields
from sketchmill.writers.wide import unique_names


def field_types(dataset: Dataset, names: Sequence[str]) -> dict[str, pa.DataType]:
    """Return the type of each of some keys: a table's own, or that of its first values.

    Jobs read a binary key as text, from which its bytes cannot be restored, so it stays text.
    """
    types = typed_columns(dataset, names)[1]
    return {name: STRING if is_binary(name, kind) else kind for name, kind in types.items()}


def is_binary(name: str, kind: pa.DataType) -> bool:
    """Tell whether a column has any of Arrow's types of bytes."""
    return bool(spark_type(name, kind) == pa.binary())


def typed_columns(
    dataset: Dataset, names: Sequence[str]
) -> tuple[dict[str, ColumnSpec], dict[str, pa.DataType]]:
    """Return how to read some fields, and their types in a DataFrame.

    A type that is only inferred is read as text, so that a later value that differs is not lost.
    """
    request = dataset.request_for([ColumnSpec.typed(name, STRING) for name in names])
    files, request = list(dataset.survey), replace(request, is_verbatim=False)
    specs = {name: choose_column(name, files, request) for name in names}
    texts = [name for name, spec in specs.items() if spec == ColumnSpec.typed(name, STRING)]
    inferred = infer_types(texts, files, request) if texts else {}
    return specs, {name: inferred.get(name, spec.arrow_type) for name, spec in specs.items()}


@dataclass(frozen=True)
class TypedRecords:
    """TypedRecords are whole records: with a table's own columns, or with those of `read`."""

    rows: FrameRows
    specs: Mapping[str, ColumnSpec]
    """A pass over files must read these columns. Those of a table come with its excerpts."""
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, dataset: Dataset, named: Iterable[str]) -> tuple["TypedRecords", Dataset]:
        """Return the columns of a dataset, and the dataset as it must be read to get them.

        The columns of files include the `named` fields.
        """
        if isinstance(dataset, TableDataset):
            rows = FrameRows({field.name: field.type for field in dataset.table.schema})
            return cls(rows, {}), dataset.with_request(is_verbatim=True)
        if isinstance(dataset, SparkDataset) and not dataset.sample.is_text:
            rows = FrameRows({}, dataset.sample.rows.schema)
            return cls(rows, {}), dataset.with_request(is_verbatim=True)
        files, specs, types, warnings = list(dataset.survey), {"line": RECORD}, {"line": STRING}, []
        if files and (files[0].types or not dataset.request.is_plain):
            request, is_whole = dataset.request_for([]), dataset.sample.is_whole
            names, may_have_more = default_fields(files, request, is_whole)
            names += (name for name in named if name.casefold() not in map(str.casefold, names))
            specs, types = typed_columns(dataset, names)
            if may_have_more:
                warnings.append(
                    "The columns were found in a sample of the records, so a field that only other "
                    f"records have is left out; name the columns in {param('fields')} of `read`, "
                    "and pass its DataFrame."
                )
        return cls(FrameRows(types), specs, tuple(warnings)), dataset.with_request(
            has_excerpts=True
        )

    def with_columns(self, types: Mapping[str, pa.DataType]) -> tuple["TypedRecords", list[str]]:
        """Add columns after those of the records, and return the distinct names that they get."""
        taken = [*(self.rows.own.names if self.rows.own else ()), *self.rows.types]
        names = unique_names([*taken, *types], "{}_{}")[len(taken) :]
        added = dict(zip(names, types.values(), strict=True))
        return replace(self, rows=replace(self.rows, types={**self.rows.types, **added})), names

    def exchange(
        self, scan: Scan, specs: Sequence[ColumnSpec], send: BatchSender[Output]
    ) -> tuple[Exchange[Any], list[Output]]:
        """Make a pass whose batches have the records, besides some columns of the job's own."""
        sent = scan.exchange(list(dict.fromkeys([*specs, *self.specs.values()])), send)
        scan.refuse_if_all_skipped()
        # A column that nobody named deserves no warning for being empty.
        stats, unnamed = scan.stats, self.specs.keys() - {spec.field for spec in specs}
        stats.presences = {key: x for key, x in stats.presences.items() if key[0] not in unnamed}
        for name in unnamed:
            stats.values.pop(name, None)
        return sent

    def table(self, batch: Batch, rows: Integers, added: Iterable[pa.Array] = ()) -> pa.Table:
        """Return some records of a batch, with the values of the added columns for those."""
        if self.specs:
            columns = {name: batch.columns[spec] for name, spec in self.specs.items()}
        else:
            assert batch.excerpt is not None
            assert batch.excerpt.block is not None
            stored, rows = batch.excerpt.block.origin.stored, batch.excerpt.selected[rows]
            assert stored is not None
            columns = dict(zip(stored.schema.names, map(plain_column, stored.columns), strict=True))
        taken = {name: column.take(to_arrow(rows)) for name, column in columns.items()}
        names = (name for name in self.rows.types if name not in taken)
        return pa.table(taken | dict(zip(names, added, strict=True)))
