"""Text files and tables share one interface: a schema, and blocks of unconverted records."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Flags, Integers, frozen
from sketchmill.classes import dataclass
from sketchmill.input.files.chunks import Chunk
from sketchmill.input.files.splits import Split
from sketchmill.input.layout import Schema
from sketchmill.input.scan_stats import ScanStats
from sketchmill.storage.listing import InputFile

WHOLE_RECORD = ""
"""This raw name selects the whole record instead of one of its fields."""
FILE_NUMBERS = "\0files"
"""In a block of joined files, this raw name has the number of each record's file."""


class Origin(Protocol):
    """An Origin says where the rows of a block stand in their file, and how they are written."""

    def positions(self, rows: Integers) -> Integers:
        """Return the byte offset of each row in the decoded file, or in a table its row from 0."""

    def lines(self, rows: Integers) -> Integers | None:
        """Return each row's line number. They are known only in the first split of a text file."""

    def bytes_at(self, row: int) -> bytes:
        """Return a copy of one record. A table's row is JSON."""

    @property
    def written(self) -> Spans:
        """Each row of a verbatim block with every byte but its line feed, or a table's as JSON.

        The first row of a record has all its lines, and its other rows are empty.
        """

    @property
    def is_blank(self) -> Flags:
        """Whether each row of a verbatim block is a blank line."""

    @property
    def stored(self) -> pa.RecordBatch | None:
        """All the columns of a verbatim block of a table, or None for text."""


@dataclass
class RecordText:
    """RecordText is the Origin of a block of text, and lasts until the next block is read."""

    chunk: Chunk
    newline: int
    contents: Spans
    """These are the records as the format's parser saw them, without their envelopes."""
    owners: Integers | None
    """If this is set, it has for each row the first row of its record, or -1 if it is in none."""
    untrimmed: Spans | None = None
    """In a verbatim block, these are the rows with their carriage returns, NULs and marks."""

    @property
    def rows(self) -> Spans:
        """The rows with their envelopes."""
        return Spans(frozen(self.chunk.data), self.chunk.starts, self.chunk.ends)

    @functools.cached_property
    def records(self) -> Spans:
        """Each record with its envelopes and all of its lines, in its first row."""
        return self._joined(self.rows)

    @functools.cached_property
    def written(self) -> Spans:
        return self.records if self.untrimmed is None else self._joined(self.untrimmed)

    @property
    def is_blank(self) -> Flags:
        return ~self.rows.present

    @property
    def stored(self) -> None:
        return None

    def positions(self, rows: Integers) -> Integers:
        return self.chunk.offset + self.chunk.starts[rows]

    def lines(self, rows: Integers) -> Integers | None:
        if self.chunk.first_line is None:
            return None
        starts = self.chunk.starts[rows]
        line_ends = np.flatnonzero(self.chunk.data[: starts.max(initial=0)] == self.newline)
        return self.chunk.first_line + line_ends.searchsorted(starts)

    def bytes_at(self, row: int) -> bytes:
        return self.records.bytes_at(row)

    def take(self, rows: Integers) -> "RecordText":
        """Return the text of some rows, each of which is a whole record."""
        chunk = replace(self.chunk, starts=self.chunk.starts[rows], ends=self.chunk.ends[rows])
        return RecordText(chunk, self.newline, self.contents.take(rows), None)

    def _joined(self, rows: Spans) -> Spans:
        if self.owners is None:
            return rows
        own = np.arange(len(self.owners))
        owners = np.where(self.owners < 0, own, self.owners)
        if (owners == own).all():
            return rows
        # That module imports the formats, which import this one.
        from sketchmill.input.envelopes.copying import Coding, Copier

        joined = Copier().copy(rows, Coding.LINES, owners)
        return Spans(frozen(joined.data), joined.starts, joined.ends)


class Block(NamedTuple):
    """A Block holds the unconverted values of consecutive records, including malformed ones."""

    values: dict[str, Spans | pa.Array]
    """The values are keyed by raw name. Spans are valid only until the next block is read."""
    error_codes: Bytes
    """A row's code is 0 if valid, NOT_A_RECORD, IGNORED, or 1 plus an index into `reasons`."""
    reasons: Sequence[str]
    origin: Origin
    text: RecordText | None = None
    """This is set for the records of a text file, unless they are too long or cut off."""


class OpenFile(Protocol):
    """An OpenFile is an input file whose format is known, so that its records can be read."""

    @property
    def file(self) -> InputFile:
        """Return the file as it was listed."""

    @property
    def schema(self) -> Schema:
        """Return the file's format and fields."""

    @property
    def types(self) -> Mapping[str, pa.DataType]:
        """The Arrow type of each stored column, by raw name. Text has none."""

    @property
    def header(self) -> bytes:
        """The line that names the columns of CSV, without its line feed, or else nothing."""

    @property
    def is_splittable(self) -> bool:
        """Whether several tasks can share the file. If not, its first split reads all of it."""

    def blocks(
        self, split: Split, raw_names: Sequence[str], stats: ScanStats, is_verbatim: bool = False
    ) -> Iterator[Block]:
        """Yield the records of a split, with the values of the given raw names.

        Damage to the file and the state at the split's boundaries are recorded in `stats`.
        Verbatim blocks leave out nothing, so that the file can be copied from their origins.
        """
