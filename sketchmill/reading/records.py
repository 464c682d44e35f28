"""Copy the records that pass the filters, in the order of the input and as they are written."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sketches._core.columns.spans import ChunkedSpans, Spans, binary_column, joined
from sketches._core.jit.compiled import Bytes, Integers
from sketches._core.sketch_columns.answers import Numbers
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, counted, param
from sketchmill.input.batch import FILE, RAW, Batch
from sketchmill.input.blocks import RecordText
from sketchmill.input.byte_search import RETURN
from sketchmill.input.datasets.files import FileDataset
from sketchmill.input.datasets.opening import paths_of
from sketchmill.input.files.chunks import PADDING
from sketchmill.input.files.splits import Task
from sketchmill.input.reader import Reader
from sketchmill.input.request import ScanRequest
from sketchmill.input.scan_stats import ScanStats
from sketchmill.job import Job
from sketchmill.options import Paths, ScanOptions, check_integer
from sketchmill.reading.api import STREAM_SPLIT_SIZE, in_order
from sketchmill.reading.plan import streaming_request
from sketchmill.result import Result
from sketchmill.writers.document import Document
from sketchmill.writers.text_formats import number_texts

# A step ends after some megabytes of input, to which a row of a table adds about this much.
_TABLE_ROW_BYTES = 256


def copy_records(
    source: Paths,
    write: Callable[[bytes], object],
    options: Mapping[str, Any],
    *,
    limit: int | None = None,
    with_filename: bool = False,
    line_number: bool = False,
) -> Result:
    """Pass whole records to `write`, many at a time. The result has the counters, and no rows.

    `options` are those of ScanOptions. The last two parameters put a prefix before each record.
    """
    with Job({"engine": "inline", "split_size": STREAM_SPLIT_SIZE, **options}, ScanOptions) as job:
        limit = None if limit is None else check_integer("limit", limit, 1)
        if limit and "rejects" in job.options:
            raise UsageError(
                f"{param('limit')} stops the reading early, so {param('rejects')} would miss some "
                "records; give only one"
            )
        dataset = job.open(paths_of(source))
        assert isinstance(dataset, FileDataset)
        request = streaming_request(dataset, (RAW, FILE) if with_filename else (RAW,))
        request = replace(request, has_excerpts=True)
        if line_number:  # Only the first split of a file knows its line numbers.
            request = replace(request, keeps_whole=lambda _: True)
        dataset.survey.check_fields(request)
        copier = _RecordCopier(request, line_number, bool(options.get("anonymize")))
        document, stats = Document(), job.scan(dataset).stats
        pieces = in_order(copier.pieces, lambda piece: piece.work, dataset.tasks, stats)
        with closing(pieces):
            if (count := _write_pieces(pieces, write, limit)) == limit:
                document.warnings.append(
                    f"Stopped at the limit of {counted(count, 'record')}; the counters cover only "
                    "what was read until then."
                )
        if request.rejects:
            request.rejects.join_parts()
        return job.finish(document)


class _Piece(NamedTuple):
    """A _Piece has the text of some records of one block, each with its prefix and line end."""

    data: Bytes
    offsets: Integers
    positions: Integers
    """These are the records' positions in their file."""
    header: bytes
    """This line must precede the records, unless it already does."""
    block: object
    """This is equal for the pieces of one block."""
    work: int
    """The bytes read or made, whichever are more. A step thus ends soon even if nothing matches."""


@dataclass(frozen=True)
class _RecordCopier:
    """A _RecordCopier turns the batches of a task into text, in a thread of the pool."""

    request: ScanRequest
    has_line_numbers: bool
    is_masked: bool

    def pieces(self, task: Task, stats: ScanStats) -> Iterator[_Piece]:
        """Yield one piece for each block."""
        pieces = map(self._piece, Reader(self.request, task.number, stats).read(task))
        # Lines that have another format than their file come in batches of their own.
        for _, parts in itertools.groupby(pieces, lambda piece: piece.block):
            yield _interleaved(list(parts))

    def _piece(self, batch: Batch) -> _Piece:
        excerpt = batch.excerpt
        assert excerpt is not None
        assert excerpt.block is not None
        origin, rows = excerpt.block.origin, excerpt.selected
        records, newline = Spans.of_array(batch.columns[RAW]), b"\n"
        block, work = object(), len(excerpt.parsed) * _TABLE_ROW_BYTES
        if isinstance(origin, RecordText):
            newline, work = bytes([origin.newline]), origin.chunk.scratch
            block = excerpt.split, origin.chunk.offset
            if batch.size and not self.is_masked:
                records = _with_carriage_returns(origin).take(rows)
        prefix: list[Spans | bytes] = []
        if FILE in batch.columns:
            prefix += Spans.of_array(batch.columns[FILE]), b":"
        if self.has_line_numbers and batch.size:
            lines = origin.lines(rows)
            assert lines is not None
            prefix += number_texts(Numbers.of_array(lines.astype(np.int64)), {}), b":"
        data, offsets = joined([*prefix, records, newline], batch.size)
        header = b"" if prefix or not excerpt.opened.header else excerpt.opened.header + newline
        return _Piece(data, offsets, origin.positions(rows), header, block, max(work, len(data)))


def _with_carriage_returns(text: RecordText) -> Spans:
    """Return the records with the carriage returns that were trimmed from their lines."""
    data, starts, ends = text.rows
    ends, filled = ends.copy(), text.chunk.scratch - PADDING
    rows = np.arange(0 if text.newline == RETURN else len(ends))
    while len(rows := rows[(ends[rows] < filled) & (data[ends[rows]] == RETURN)]):
        ends[rows] += 1
    return replace(text, untrimmed=Spans(data, starts, ends)).written


def _interleaved(parts: list[_Piece]) -> _Piece:
    """Join the pieces of one block, with their records in the order of the file."""
    if len(parts) == 1:
        return parts[0]
    positions = np.concatenate([each.positions for each in parts])
    order = positions.argsort(kind="stable")
    texts = ChunkedSpans([binary_column(each.data, each.offsets) for each in parts])
    data, offsets = texts.take(order).gathered()
    return parts[0]._replace(data=data, offsets=offsets, positions=positions[order])


def _write_pieces(
    pieces: Iterator[_Piece], write: Callable[[bytes], object], limit: int | None
) -> int:
    """Write up to `limit` records, and return their number."""
    total, header = 0, b""
    for piece in pieces:
        count = len(piece.positions) if limit is None else min(len(piece.positions), limit - total)
        if count:
            opening, header = b"" if piece.header == header else piece.header, piece.header
            write(opening + piece.data[: piece.offsets[count]].tobytes())
        if (total := total + count) == limit:
            break
    return total
