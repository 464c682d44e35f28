"""Files that tasks write for the driver or for later tasks, and lists of records made of them.

A part appears by rename under a name that the task's number fixes, so a second attempt at a task
only replaces it with the same bytes.
"""

import csv
import io
import itertools
import os
import uuid
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa

from jobs.errors import RefusalError, cause_of
from jobs.inputs.filesystems import local_path, resolve
from jobs.outputs.files import as_json, replacing, spreadsheet_cell

RECORD_ENDINGS = (".csv", ".jsonl", ".parquet")


class Parts(NamedTuple):
    root: str
    """Made by the driver. A task that does not find it has other storage under the same name."""
    below: str = ""

    @property
    def location(self) -> str:
        return self.root + self.below

    @classmethod
    def inside(cls, folder: str, cleanup: ExitStack) -> "Parts":
        """A new hidden folder, which listing passes over and `cleanup` removes."""
        local = local_path(folder)
        above = folder.rstrip("/") if local is None else os.path.abspath(local)
        parts = cls(f"{above}/.sketchmill-{uuid.uuid4().hex}")
        filesystem, path = resolve(parts.location)
        try:
            filesystem.create_dir(path)
        except OSError as error:
            raise RefusalError(
                f"cannot write in {folder}: {cause_of(error)}; name a writable folder"
            ) from error
        cleanup.callback(parts._remove)
        return parts

    def folder(self, name: object) -> "Parts":
        return Parts(self.root, f"{self.below}/{name}")

    def location_of(self, *numbers: int) -> str:
        return f"{self.location}/{'-'.join(f'{number:012}' for number in numbers)}"

    def writing(self, *numbers: int) -> AbstractContextManager[BinaryIO]:
        filesystem, path = self._resolve()
        filesystem.create_dir(path)
        return replacing(self.location_of(*numbers))

    def streams(self) -> Iterator[Any]:
        """The finished parts, in the order of their numbers."""
        from pyarrow.fs import FileSelector

        filesystem, path = self._resolve()
        found = filesystem.get_file_info(FileSelector(path, allow_not_found=True))
        for name in sorted(info.path for info in found if not info.base_name.startswith(".")):
            with filesystem.open_input_stream(name, compression=None) as stream:
                yield stream

    def _resolve(self) -> tuple[Any, str]:
        from pyarrow.fs import FileType

        filesystem, root = resolve(self.root)
        if filesystem.get_file_info(root).type != FileType.Directory:
            raise RefusalError(
                f"an executor does not see the driver's {self.root.rsplit('/', 1)[0]}; "
                "name a place on storage that all of them share"
            )
        return filesystem, root + self.below

    def _remove(self) -> None:
        filesystem, path = resolve(self.location)
        with suppress(OSError):  # A speculative attempt may still be writing.
            filesystem.delete_dir(path)


class RecordList(NamedTuple):
    """A file with a row for each of any number of records, in the order of the input."""

    location: str
    schema: pa.Schema
    parts: Parts

    @staticmethod
    def drain(
        listing: "RecordList | None", task_number: int, columns: Iterable[list[pa.Array]]
    ) -> None:
        """Go through a task's batches, and write them if there is a list."""
        if listing is None:
            deque(columns, 0)
            return
        schema = listing.schema
        batches = (pa.record_batch(each, schema=schema) for each in columns)
        for first in itertools.islice(batches, 1):
            with listing.parts.writing(task_number) as file, pa.ipc.new_stream(file, schema) as to:
                for batch in itertools.chain([first], batches):
                    to.write_batch(batch)

    def join_parts(self) -> None:
        batches = (batch for part in self.parts.streams() for batch in pa.ipc.open_stream(part))
        ending = os.path.splitext(self.location)[1].lower()
        with replacing(self.location) as file:
            if ending == ".parquet":
                from pyarrow.parquet import ParquetWriter

                with ParquetWriter(file, self.schema) as writer:
                    for batch in batches:
                        writer.write_batch(batch)
            elif ending == ".jsonl":
                for batch in batches:
                    file.write("".join(as_json(row) + "\n" for row in batch.to_pylist()).encode())
            else:
                file.write(_csv_lines([self.schema.names]))
                for batch in batches:
                    file.write(_csv_lines(zip(*batch.to_pydict().values(), strict=True)))


def check_distinct(outputs: Iterable[str | None]) -> None:
    seen = set()
    for output in filter(None, outputs):
        if (place := os.path.realpath(output)) in seen:
            raise RefusalError(f"{output} is named for two outputs; give each a file of its own")
        seen.add(place)


def _csv_lines(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(map(spreadsheet_cell, row) for row in rows)
    return text.getvalue().encode()
