"""This module reads and writes the Parquet files of a store, in the driver or on an executor."""

import json
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet

from sketchmill.errors import JobError, SketchmillError, cause_of
from sketchmill.input.values.zones import to_datetime
from sketchmill.storage.filesystems import local_path, resolve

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
            with filesystem.open_input_file(f"{root}/{file.path}") as opened:
                yield pyarrow.parquet.ParquetFile(opened, page_checksum_verification=True)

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
