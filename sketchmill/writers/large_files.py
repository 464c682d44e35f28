"""A large file has more rows than the driver should hold, so tasks write it in parts."""

import functools
import itertools
import shutil
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any, BinaryIO, NamedTuple, TypeAlias

import pyarrow as pa

from sketchmill.storage.staged_output import COPY_BYTES, StagedOutput
from sketchmill.writers.arrow_tables import to_arrow_table
from sketchmill.writers.document import Document, Row
from sketchmill.writers.kinds import extension_of
from sketchmill.writers.text_formats import TEXT_FORMATS, RowFormat, as_utf8

Piece: TypeAlias = list[Row] | list[pa.Array]
"""A Piece is a batch of rows: either a list of them, or an array for each column of the schema."""


class LargeFile(NamedTuple):
    """A LargeFile encodes rows as the parts of a staged JSON, JSON Lines, CSV or Parquet file."""

    location: str
    """This is the file as the user named it."""
    output: StagedOutput
    schema: pa.Schema
    """This names the columns. Its types apply to arrays, and to a file without rows.

    A list of rows brings its own types, which must be the same in every list.
    """

    @classmethod
    def create(cls, location: str, schema: pa.Schema, cleanup: ExitStack) -> "LargeFile":
        """Prepare a file, with a folder for its parts that `cleanup` removes."""
        return cls(location, StagedOutput.create(location, cleanup), schema)

    def with_columns(self, columns: tuple[str, ...]) -> "LargeFile":
        """Return this file with other columns, for tasks that write lists of rows."""
        return self._replace(schema=to_arrow_table([], columns).schema)

    def write_part(self, number: int, pieces: Iterable[Piece]) -> None:
        """Write the part of one task. A task without rows writes no part."""
        remaining = (piece for piece in pieces if piece and len(piece[0]))
        if (first := next(remaining, None)) is not None:
            with self.output.open_part(number) as file:
                self._write(itertools.chain([first], remaining), file)

    def join_parts(self, document: Document | None = None) -> None:
        """Join the parts in order, in the driver.

        A JSON file gets the counters and warnings of `document`.
        """
        if (text_format := self._text_format) is None:
            self.output.join_parts(self._join_as_parquet)
        else:
            join = functools.partial(self._join_as_text, text_format, document or Document())
            self.output.join_parts(join)

    @property
    def _text_format(self) -> RowFormat | None:
        return TEXT_FORMATS.get(extension_of(self.location))

    def _write(self, pieces: Iterator[Piece], file: BinaryIO) -> None:
        if (text_format := self._text_format) is not None:
            names = self.schema.names
            texts = (text_format.batch_text(self._as_rows(piece), names) for piece in pieces)
            for text in text_format.separated(texts):
                file.write(as_utf8(text))
            return
        # Parquet files cannot be concatenated, so their parts are Arrow streams.
        first = self._as_table(next(pieces))
        with pa.ipc.new_stream(file, first.schema) as stream:
            for table in itertools.chain([first], map(self._as_table, pieces)):
                stream.write_table(table)

    def _join_as_text(
        self, text_format: RowFormat, document: Document, parts: Iterator[BinaryIO], file: BinaryIO
    ) -> None:
        file.write(as_utf8(text_format.header(document, self.schema.names)))
        for index, part in enumerate(parts):
            if index:
                file.write(as_utf8(text_format.separator))
            shutil.copyfileobj(part, file, COPY_BYTES)
        file.write(as_utf8(text_format.footer(document)))

    def _join_as_parquet(self, parts: Iterator[BinaryIO], file: BinaryIO) -> None:
        from pyarrow.parquet import ParquetWriter

        batches = (batch for part in parts for batch in pa.ipc.open_stream(part))
        first = list(itertools.islice(batches, 1))
        with ParquetWriter(file, first[0].schema if first else self.schema) as writer:
            for batch in itertools.chain(first, batches):
                writer.write_batch(batch)

    def _as_rows(self, piece: list[Any]) -> list[Row]:
        return piece if isinstance(piece[0], dict) else list(self._as_table(piece).to_pylist())

    def _as_table(self, piece: list[Any]) -> pa.Table:
        if isinstance(piece[0], dict):
            return to_arrow_table(piece, self.schema.names)
        return pa.table(piece, schema=self.schema)


def write_or_discard(file: LargeFile | None, task_number: int, pieces: Iterable[Piece]) -> None:
    """Consume the pieces of a task, and write them as its part if there is a file."""
    if file is None:
        deque(pieces, 0)
    else:
        file.write_part(task_number, pieces)
