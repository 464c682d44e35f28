"""These readers yield the usual batches of documents, and between them copies of the records."""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import to_arrow
from sketches._core.jit.compiled import Bytes, Flags, Integers, frozen
from sketchmill.algorithms.similar.deduplication.formats import (
    DocumentFormat,
    Format,
    TableFormat,
    TextFormat,
)
from sketchmill.algorithms.similar.inputs import NamingReader
from sketchmill.input.batch import RECORD, Batch, ColumnSpec, ColumnType
from sketchmill.input.blocks import Block, OpenFile
from sketchmill.input.documents import DocumentReader
from sketchmill.input.files.splits import Split
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.formats.csv_table import CsvLayout
from sketchmill.input.layout import NOT_A_RECORD
from sketchmill.input.reader import ScanRequest
from sketchmill.input.scan_stats import ScanStats
from sketchmill.input.selection import Selection
from sketchmill.input.tables.files import TableFile
from sketchmill.input.values.spans import Spans, arrow_array
from sketchmill.input.verbatim import blocks_as_written
from sketchmill.storage.listing import InputFile

COPIES = ColumnSpec("/copies", ColumnType.TEXT)
"""A batch with this entry has no documents. The entry is Copies."""

_BLOCK_BYTES = 1 << 20


class Copies(NamedTuple):
    """Copies are consecutive records of one split, as they are to be written."""

    format: Format
    rows: pa.RecordBatch
    is_document: Flags
    """A row that is not a document, such as a rejected record, is written in any case."""

    def packed(self) -> Iterator[bytes]:
        """Yield the data of at least one block, and of more if the rows are large."""
        step = max(len(self.rows) * _BLOCK_BYTES // max(self.rows.nbytes, 1), 1)
        for start in range(0, max(len(self.rows), 1), step):
            # Pickling a slice would send the buffers of the whole batch.
            sink = pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, self.rows.schema) as stream:
                stream.write_batch(self.rows.slice(start, step))
            flags = self.is_document[start : start + step]
            yield pickle.dumps((self.format, sink.getvalue().to_pybytes(), flags))

    @classmethod
    def unpack(cls, data: memoryview) -> "Copies":
        """Read the data of one block that `packed` made."""
        own_format, rows, is_document = pickle.loads(data)
        return cls(own_format, pa.ipc.open_stream(rows).read_next_batch(), is_document)


class RecordCopier(NamingReader):
    """A RecordCopier copies all of a text file or a table, apart from what the filters exclude."""

    def __init__(self, request: ScanRequest, task_number: int) -> None:
        # RECORD is requested only so that a table brings all its columns.
        specs = tuple(spec for spec in request.specs if spec != RECORD)
        super().__init__(replace(request, specs=specs), task_number)
        self._task_number, self._splits = task_number, 0

    def _read_split(self, opened: OpenFile, split: Split) -> Iterator[Batch]:
        if split.start and _depends_on_earlier_lines(opened):
            self.stats.misaligned.add(opened.file.location)  # The file is then read again whole.
            return
        file = self._file = _CopiedFile(opened, f"part-{self._task_number:05}-{self._splits:05}")
        self._splits += 1
        for batch in super()._read_split(file, split):
            yield from file.take_copies()
            yield batch
        yield from file.take_copies()

    def _convert(self, block: Block, selection: Selection) -> Batch:
        batch = super()._convert(block, selection)
        self._file.documents = selection.rows
        return batch

    def _reject(self, block: Block, rejected: Flags, reason: str | None) -> None:
        super()._reject(block, rejected, reason)
        self._file.is_rejected |= rejected


class DocumentCopier(DocumentReader):
    """A DocumentCopier lists each file that is a document, or that is too long to be one."""

    def __init__(self, folder: str, request: ScanRequest, task_number: int) -> None:
        super().__init__(folder, request, task_number)
        self._files: list[tuple[bytes, bool]] = []

    def _batches(self, files: Iterable[InputFile]) -> Iterator[Batch]:
        yield from super()._batches(files)
        if self._files:
            pickles, flags = zip(*self._files, strict=True)
            offsets = np.cumsum([0, *map(len, pickles)])
            rows = _column_of(np.frombuffer(b"".join(pickles), np.uint8), offsets)
            yield Batch(0, {COPIES: Copies(DocumentFormat(self._folder), rows, np.array(flags))})

    def _text_of(self, file: InputFile) -> str | None:
        before = self.stats.records
        text = super()._text_of(file)
        if self.stats.records > before:
            self._files.append((pickle.dumps(file), text is not None))
        return text


class _CopiedFile:
    """A _CopiedFile is an OpenFile that copies each block once the reader has finished with it."""

    def __init__(self, opened: OpenFile, part: str) -> None:
        assert isinstance(opened, TextFile | TableFile)
        self.file, self.schema, self._opened = opened.file, opened.schema, opened
        self._format = (
            TextFormat.of(opened, part)
            if isinstance(opened, TextFile)
            else TableFormat.of(opened, part)
        )
        self._copies: list[Copies] = []
        self.documents: Integers = np.empty(0, np.int64)
        """The reader sets this to the rows of the current block that are documents."""
        self.is_rejected: Flags = np.empty(0, np.bool_)
        """The reader flags the rows of the current block that it rejects."""

    def blocks(self, split: Split, raw_names: Sequence[str], stats: ScanStats) -> Iterator[Block]:
        """Yield the records of a split, with the values of the given raw names."""
        if isinstance(opened := self._opened, TableFile):
            for block, rows in opened.blocks_with_rows(split, raw_names, stats):
                yield self._started(block)
                self._add(_without_views(rows), block.error_codes != NOT_A_RECORD, block)
            return
        for block, records, exists in blocks_as_written(opened, split, raw_names, stats):
            yield self._started(block)
            self._add(_lines(records, opened.schema.newline), exists, block)

    def take_copies(self) -> Iterator[Batch]:
        """Yield the copies that were made since the last call."""
        copies, self._copies = self._copies, []
        return (Batch(0, {COPIES: each}) for each in copies)

    def _started(self, block: Block) -> Block:
        self.documents, self.is_rejected = (
            self.documents[:0],
            np.zeros_like(block.error_codes, bool),
        )
        return block

    def _add(self, rows: pa.RecordBatch, exists: Flags, block: Block) -> None:
        is_document = np.zeros(len(rows), np.bool_)
        is_document[self.documents] = True
        is_filtered = (block.error_codes == 0) & ~is_document & ~self.is_rejected
        if not (copied := is_document | (exists & ~is_filtered)).all():
            rows, is_document = rows.filter(to_arrow(copied)), is_document[copied]
        self._copies.append(Copies(self._format, rows, is_document))


def _depends_on_earlier_lines(opened: OpenFile) -> bool:
    """Tell whether a later split could not be read on its own, as after the #Fields of W3C."""
    if not isinstance(opened, TextFile) or isinstance(opened.schema, CsvLayout):
        return False
    return not opened.schema.can_start_at_any_line


def _lines(records: Spans, newline: int) -> pa.RecordBatch:
    """Return a copy of some records, each with a line break at its end."""
    data, offsets = records.gathered()
    lines = np.insert(data[: offsets[-1]], offsets[1:], newline)
    return _column_of(lines, offsets + np.arange(len(offsets)))


def _column_of(data: Bytes, offsets: Integers) -> pa.RecordBatch:
    column = arrow_array(frozen(data), offsets, pa.large_binary())
    return pa.RecordBatch.from_arrays([column], ["record"])


def _without_views(rows: pa.RecordBatch) -> pa.RecordBatch:
    """Convert the views in which Polars holds text, since Arrow cannot filter them."""
    fields = map(_field_without_views, rows.schema)
    schema = pa.schema(fields, rows.schema.metadata)
    return rows if schema == rows.schema else rows.cast(schema)


def _field_without_views(field: pa.Field) -> pa.Field:
    kind = field.type
    if kind in (pa.string_view(), pa.binary_view()):
        kind = pa.large_string() if kind == pa.string_view() else pa.large_binary()
    elif pa.types.is_dictionary(kind):
        values = _field_without_views(pa.field("values", kind.value_type)).type
        kind = pa.dictionary(kind.index_type, values, kind.ordered)
    elif pa.types.is_struct(kind):
        kind = pa.struct(list(map(_field_without_views, kind)))
    elif pa.types.is_large_list(kind):
        kind = pa.large_list(_field_without_views(kind.value_field))
    elif pa.types.is_list(kind) or pa.types.is_fixed_size_list(kind):
        kind = pa.list_(_field_without_views(kind.value_field), getattr(kind, "list_size", -1))
    return field.with_type(kind)
