"""This module reads and writes the Parquet files of a store, in the driver or on an executor.

In a file of groups, row group 0 has the counts, and row group n + 1 has the sketches of measure n.
A file that was written before a measure was added has no row group for it.
"""

import itertools
import json
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import field
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.json
import pyarrow.parquet

import sketches
from sketches._core.columns.buffers import to_arrow, values_of
from sketches._core.columns.spans import Spans, binary_column, joined
from sketches._core.jit.compiled import Integers
from sketches._core.sketch_columns.column import SketchColumn
from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.classes import dataclass
from sketchmill.errors import NAMES_AS_FLAGS, JobError, SketchmillError, cause_of
from sketchmill.input.values.text import text_array
from sketchmill.input.values.zones import to_datetime
from sketchmill.storage.filesystems import local_path, resolve
from sketchmill.store.state import State
from sketchmill.writers.text_formats import json_objects

SCHEMA = pa.schema(
    [
        ("kind", pa.string()),
        ("window", pa.timestamp("us", "UTC")),
        ("group", pa.string()),
        ("measure", pa.string()),
        ("field", pa.string()),
        ("method", pa.string()),
        ("position", pa.int32()),
        ("records", pa.int64()),
        ("sketch", pa.binary()),
        ("key", pa.string()),
        ("entry", pa.binary()),
    ]
)
_FILE_SCHEMA = SCHEMA.remove(0)  # The kind is the partition, so it stands in the folder's name.
STAGING = "staging"
"""This partition holds the files that executors pass on within a run. No commit names them."""
OWN_FILE = re.compile(
    r"kind=(window|day|month|ledger|state|staging)/(all|-?\d+)_(?P<version>\d+)_"
    r"([0-9a-f]{32}\.parquet|[0-9a-f]{16})"
)
"""These are the paths of the data files, and of the marker that a run leaves for its executors."""
DECODING_ERRORS = (ValueError, LookupError, TypeError, AttributeError, sketches.SketchFormatError)
"""The footer of a Parquet file has no checksum, so damage to it can surface as any of these."""


class ConflictError(JobError):
    """Another run has changed the store, so this one must begin again. It has changed nothing."""

    @classmethod
    def of(cls, store_name: str) -> "ConflictError":
        """Return the error that a user sees if a run never gets through."""
        return cls(
            f"other runs kept changing {store_name}, so this one saved nothing; "
            "run again to add whatever is still new"
        )


class DataFile(NamedTuple):
    """A DataFile is one Parquet file, at kind=KIND/PERIOD_VERSION_RANDOM.parquet."""

    path: str
    kind: str
    period: int | None
    """This is the start of the day, month or window in which its rows lie."""
    version: int
    """This is the version of the table that added the file."""
    size: int

    @classmethod
    def at(cls, path: str, size: int) -> "DataFile":
        """Describe the file at a path, or raise ValueError if sketchmill did not name it."""
        folder, name = path.split("/")
        period, version, _ = name.split("_")
        start = None if period == "all" else int(period) * 10**6
        return cls(path, folder.removeprefix("kind="), start, int(version), size)


class NewFile(NamedTuple):
    """A NewFile has been written, but no reader sees it before a commit names it."""

    file: DataFile
    statistics: str
    """This is the JSON by which other engines can skip the file."""


@dataclass(frozen=True)
class DataFolder:
    """A DataFolder is the folder of a store, as one run sees it while it prepares one commit."""

    name: str
    location: str
    """This is the absolute path, or the URI."""
    version: int
    """This is the version of the table that the commit will make."""
    token: str = field(default_factory=lambda: uuid.uuid4().hex[:16])
    """The name of each new file has this, so that the files of a failed run can be found."""

    @contextmanager
    def reading(self, file: DataFile) -> Iterator[pyarrow.parquet.ParquetFile]:
        """Open a file, such that each page that is read is checked against its checksum."""
        with self.as_job_error("read"):
            filesystem, root = resolve(self.location)
            try:
                with filesystem.open_input_file(f"{root}/{file.path}") as opened:
                    yield pyarrow.parquet.ParquetFile(opened, page_checksum_verification=True)
            except OSError as error:
                # A later version may have replaced the file, and a drop deletes it at once.
                paths = [f"{root}/{file.path}", f"{root}/_delta_log/{self.version:020}.json"]
                own, next_commit = filesystem.get_file_info(paths)
                if next_commit.is_file and not own.is_file:
                    raise ConflictError.of(self.name) from error
                raise

    def write(self, kind: str, period: int | None, row_groups: Iterable[dict[str, Any]]) -> NewFile:
        """Write a file under a new name. Columns that are left out are null."""
        label = "all" if period is None else period // 10**6
        path = f"kind={kind}/{label}_{self.version}_{self.token}{uuid.uuid4().hex[:16]}.parquet"
        with self.as_job_error("write to"):
            filesystem, root = resolve(self.location)
            if local_path(self.location) is not None:
                filesystem.create_dir(f"{root}/kind={kind}")
            with filesystem.open_output_stream(f"{root}/{path}") as file:
                statistics = _write(file, row_groups)
                return NewFile(DataFile.at(path, file.tell()), statistics)

    def discard(self, kinds: Iterable[str]) -> None:
        """Delete the files that this run has written to some partitions, as far as possible."""
        from pyarrow.fs import FileSelector

        for kind in kinds:
            with suppress(OSError, SketchmillError):
                filesystem, root = resolve(self.location)
                selector = FileSelector(f"{root}/kind={kind}", allow_not_found=True)
                for info in filesystem.get_file_info(selector):
                    if f"_{self.version}_{self.token}" in info.base_name:
                        filesystem.delete_file(info.path)

    @contextmanager
    def as_job_error(self, action: str) -> Iterator[None]:
        """Turn an error of the file system or of Arrow into a JobError."""
        try:
            yield
        except (OSError, pa.ArrowException) as error:
            raise failure(self.name, action, error) from error


def failure(store_name: str, action: str, error: Exception) -> JobError:
    """Return the error for an action on a store that has failed and has changed nothing."""
    return JobError(
        f"cannot {action} the store {store_name}: {cause_of(error)}; check its files, free "
        "space and permissions, and run again. Nothing was changed"
    )


def _write(file: Any, row_groups: Iterable[dict[str, Any]]) -> str:
    """Write a Parquet file, and return the statistics by which other engines can skip it."""
    count, windows = 0, set()
    with pyarrow.parquet.ParquetWriter(
        file,
        _FILE_SCHEMA,
        compression="zstd",
        use_dictionary=["group", "measure", "field", "method"],
        write_statistics=["window", "measure", "field"],
        write_page_checksum=True,
    ) as writer:
        for columns in row_groups:
            rows = len(next(iter(columns.values())))
            arrays = [
                columns[field.name].cast(field.type)
                if field.name in columns
                else pa.nulls(rows, field.type)
                for field in _FILE_SCHEMA
            ]
            writer.write_table(pa.Table.from_arrays(arrays, schema=_FILE_SCHEMA), max(rows, 1))
            count += rows
            windows |= set(
                pa.chunked_array(arrays[:1]).cast(pa.int64()).drop_null().unique().to_pylist()
            )
    statistics: dict[str, Any] = {"numRecords": count}
    if windows:
        edges: dict[str, datetime] = {
            "minValues": to_datetime(min(windows), UTC),
            "maxValues": to_datetime(max(windows), UTC),
        }
        statistics |= {
            name: {"window": f"{edge:%Y-%m-%dT%H:%M:%SZ}"} for name, edge in edges.items()
        }
    return json.dumps(statistics)


@dataclass(frozen=True)
class SketchFiles:
    """SketchFiles read and write groups in a store's folder, in the driver or on an executor."""

    folder: DataFolder
    state: State

    def read(self, file: DataFile, positions: Sequence[int] | None = None) -> Groups:
        """Return the groups of a file, with the sketches of all measures or of some positions."""
        definition, additions = self.state.definition, self.state.additions
        columns, unmeasured, passing = [], {}, {}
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
                elif definition.aggregators[position].where:
                    passing[index] = _integers(records)
        return Groups(keys, counts, columns, unmeasured, passing)

    def write(self, kind: str, period: int | None, groups: Groups) -> NewFile:
        """Write some groups, which readers expect in the order of their keys, to a new file."""
        return self.folder.write(kind, period, self._row_groups(groups))

    @contextmanager
    def decoding(self, file: DataFile | None = None) -> Iterator[None]:
        """Turn damage that shows in a file, or in sketches read before, into a JobError."""
        errors = (JobError, *DECODING_ERRORS) if file else (sketches.SketchFormatError,)
        try:
            yield
        except ConflictError:
            raise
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
        labels = binary_column(*json_objects(fields, size, ensure_ascii=False).gathered())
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
            elif aggregator.where:
                columns["records"] = to_arrow(groups.passed(position))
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
    lines, _ = joined([Spans.of_array(_whole(labels)), b"\n"], len(labels))
    schema = pa.schema([(name, pa.large_string()) for name in names])
    table = pyarrow.json.read_json(
        pa.BufferReader(pa.py_buffer(lines)),
        pyarrow.json.ReadOptions(use_threads=False, block_size=min(len(lines) + 1, 1 << 30)),
        pyarrow.json.ParseOptions(schema, unexpected_field_behavior="error"),
    )
    if len(table) != len(labels):
        raise ValueError("some groups are missing")
    return list(map(_whole, table.columns))
