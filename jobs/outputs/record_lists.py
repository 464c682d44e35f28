"""A file with a row for each of any number of records, which tasks write in parts."""

import csv
import io
import itertools
import os
from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple

import pyarrow as pa

from jobs.errors import RefusalError
from jobs.inputs.parts import Parts, replacing
from jobs.outputs.files import as_json, spreadsheet_cell

RECORD_ENDINGS = (".csv", ".jsonl", ".parquet")


class RecordList(NamedTuple):
    """The rows are in the order of the input."""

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
