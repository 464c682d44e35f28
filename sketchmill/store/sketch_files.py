"""This module converts groups to the rows of a store's Parquet files, and back.

Row group 0 of a file has the counts, and row group n + 1 has the sketches of measure n. A file that
was written before a measure was added has no row group for it.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

import sketches
from sketches._core.columns.binary import Pieces, binary_column, joined
from sketches._core.columns.buffers import to_arrow, values_of
from sketches._core.jit.compiled import Integers
from sketches._core.sketch_columns.column import SketchColumn
from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.errors import NAMES_AS_FLAGS, JobError, cause_of
from sketchmill.input.values.text import text_array
from sketchmill.store.data_files import DataFile, DataFolder, NewFile
from sketchmill.store.state import State
from sketchmill.writers.cells import json_objects

DECODING_ERRORS = (ValueError, LookupError, TypeError, AttributeError, sketches.SketchFormatError)
"""The footer of a Parquet file has no checksum, so damage to it can surface as any of these."""


@dataclass(frozen=True)
class SketchFiles:
    """SketchFiles read and write groups in a store's folder, in the driver or on an executor."""

    folder: DataFolder
    state: State

    def read(self, file: DataFile, positions: Sequence[int] | None = None) -> Groups:
        """Return the groups of a file, with the sketches of all measures or of some positions."""
        definition, additions = self.state.definition, self.state.additions
        columns, unmeasured = [], {}
        with self.decoding(file), self.folder.reading(file) as parquet:

            def read(row_group: int, *names: str) -> list[pa.ChunkedArray]:
                return list(parquet.read_row_group(row_group, names, use_threads=False).columns)

            windows, labels, records = read(0, "window", "group", "records")
            counts = _integers(records)
            starts = [_integers(windows)] if definition.window else []
            keys = KeyColumns(len(counts), [*starts, *_parse_labels(labels, definition.by)])
            wanted = range(len(definition.aggregators)) if positions is None else positions
            for index, position in enumerate(wanted):
                prototype = definition.aggregators[position].prototype
                if position in additions and additions[position].version > file.version:
                    columns.append(SketchColumn.blank(prototype, len(counts)))
                    unmeasured[index] = counts
                    continue
                data, records = read(position + 1, "sketch", "records")
                if data.null_count or len(data) != len(counts):
                    raise ValueError("some sketches are missing")
                columns.append(SketchColumn(prototype, _whole(data.cast(pa.large_binary()))))
                if position in additions:
                    unmeasured[index] = counts - _integers(records)
        return Groups(keys, counts, columns, unmeasured)

    def write(self, kind: str, period: int | None, groups: Groups) -> NewFile:
        """Write some groups, which readers expect in the order of their keys, to a new file."""
        return self.folder.write(kind, period, self._row_groups(groups))

    @contextmanager
    def decoding(self, file: DataFile | None = None) -> Iterator[None]:
        """Turn damage that shows in a file, or in sketches read before, into a JobError."""
        errors = (JobError, *DECODING_ERRORS) if file else (sketches.SketchFormatError,)
        try:
            yield
        except errors as error:
            cause = error.__cause__ if isinstance(error, JobError) and error.__cause__ else error
            assert isinstance(cause, Exception)
            name, where = self.folder.name, f"{file.path}: " if file else ""
            verify = (
                f"sketchmill verify {name} --repair"
                if NAMES_AS_FLAGS.get()
                else f"Store({name!r}).verify(repair=True)"
            )
            raise JobError(
                f"cannot read the store {name}: {where}{cause_of(cause).rstrip('.')}; nothing was "
                f"changed. Check the permissions, or find and repair damage with: {verify}"
            ) from cause

    def _row_groups(self, groups: Groups) -> Iterator[dict[str, Any]]:
        definition, size = self.state.definition, len(groups)
        fields = dict(zip(definition.by, groups.keys.labels.columns, strict=True))
        labels = binary_column(*json_objects(fields, size, ensure_ascii=False).packed())
        shared = {"group": labels.view(pa.large_string())}
        if definition.window:
            shared["window"] = to_arrow(groups.keys.windows)

        def repeated(text: str) -> pa.Array:
            return pa.repeat(text_array([text])[0], size)

        yield shared | {"measure": repeated("count"), "records": to_arrow(groups.counts)}
        for position, aggregator in enumerate(definition.aggregators):
            columns = shared | {
                "measure": repeated(aggregator.name),
                "field": repeated(aggregator.field),
                "method": repeated(aggregator.method),
                "position": to_arrow(np.full(size, position)),
                "sketch": groups.sketches[position].to_array(),
            }
            if position in self.state.additions:
                columns["records"] = to_arrow(groups.measured(position))
            yield columns


def by_commit(files: Iterable[DataFile]) -> list[list[DataFile]]:
    """Bundle the files that one commit wrote for one period, from old to new.

    A key appears once in a bundle. How a bundle is divided into files must not change any result.
    """

    def origin(file: DataFile) -> tuple[int, int, str]:
        return file.period or 0, file.version, file.kind

    return [list(bundle) for _, bundle in itertools.groupby(sorted(files, key=origin), origin)]


def _whole(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def _integers(column: pa.ChunkedArray) -> Integers:
    if column.null_count:
        raise ValueError("some numbers are missing")
    return values_of(_whole(column), np.int64)


def _parse_labels(labels: pa.ChunkedArray, names: Sequence[str]) -> list[pa.Array]:
    """Return the value of each field in a column of JSON objects."""
    if not names:
        return []
    lines, _ = joined([Pieces.of_array(_whole(labels)), b"\n"], len(labels))
    schema = pa.schema([(name, pa.large_string()) for name in names])
    table = pyarrow.json.read_json(
        pa.BufferReader(pa.py_buffer(lines)),
        pyarrow.json.ReadOptions(use_threads=False, block_size=min(len(lines) + 1, 1 << 30)),
        pyarrow.json.ParseOptions(schema, unexpected_field_behavior="error"),
    )
    if len(table) != len(labels):
        raise ValueError("some groups are missing")
    return list(map(_whole, table.columns))
