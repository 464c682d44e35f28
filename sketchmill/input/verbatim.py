"""A VerbatimReader yields records exactly as they were written, for jobs that output them.

Unlike ordinary batches, its batches keep rejected records, blank lines, carriage returns and bytes
that are not UTF-8. They have these columns:

- RECORD holds the Spans of every record, without its line feed. They last until the next batch.
- PARSED holds the indices of the records that were parsed.
- Each other requested column holds the values of the parsed records only.

After each split comes an empty batch whose only column is HEADERS. It maps each line that names
columns, such as a CSV header, to the name of its file.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sketches._core.jit.compiled import Bytes, Flags, Integers, frozen, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.errors import UsageError
from sketchmill.input.batch import RECORD, Batch, ColumnSpec, ColumnType
from sketchmill.input.blocks import WHOLE_RECORD, Block, OpenFile
from sketchmill.input.byte_search import NEWLINE, RETURN
from sketchmill.input.files.chunks import (
    CHUNK_BYTES,
    PADDING,
    Chunk,
    Framer,
    is_blank,
    line_framer,
    record_end,
    record_start,
)
from sketchmill.input.files.source import RECORD_LIMIT, Source
from sketchmill.input.files.splits import Split, Task
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.formats import lines
from sketchmill.input.formats.csv_table import CsvLayout
from sketchmill.input.layout import NOT_A_RECORD, Layout, Schema, raw_fields
from sketchmill.input.plain import is_plain, open_plain
from sketchmill.input.reader import ScanRequest, TaskReader
from sketchmill.input.record_text import RecordText
from sketchmill.input.scan_stats import ScanStats
from sketchmill.input.selection import Selection
from sketchmill.input.values.spans import Spans
from sketchmill.storage.listing import InputFile
from sketchmill.storage.opening import prefetching

PARSED = ColumnSpec("/parsed", ColumnType.NUMBER)
HEADERS = ColumnSpec("/headings", ColumnType.TEXT)
_CONTENT = "\0content"
"""This raw name selects a record as a parser sees it, which is empty for a blank line."""


class VerbatimReader(TaskReader):
    """A VerbatimReader yields unchanged records, whether or not they can be parsed.

    If the request has conditions, a record that cannot be parsed fails them and is left out.
    """

    def __init__(self, request: ScanRequest, task_number: int) -> None:
        specs = tuple(spec for spec in request.specs if spec != RECORD)
        super().__init__(replace(request, specs=specs), task_number)

    def read(self, task: Task) -> Iterator[Batch]:
        """Open the task's files one after another, and yield their records in batches."""
        return self.read_opened(
            (self._open(split.file), split) for split in prefetching(task.splits)
        )

    def _open(self, file: InputFile) -> OpenFile | None:
        options, stats = self._request.options, self.stats
        if is_plain(self._request):
            opened = open_plain(file, self._request, stats, any_bytes=file.named)
        else:
            opened = self._request.open(file, stats)
        if opened is None and file.name not in stats.skipped and file.name not in stats.damaged:
            blank = lines.LinesLayout(format=lines.NAME, fields=raw_fields(["line"]))
            return TextFile(Source(file, options.encoding), blank)
        return opened

    def _read_split(self, opened: OpenFile, split: Split) -> Iterator[Batch]:
        request, schema = self._request, opened.schema
        file = VerbatimFile(opened)
        missing = [spec for spec in request.specs if request.field_in(schema, spec) is None]
        if missing and not request.conditions:
            name = missing[0].field or "time"
            for block in file.blocks(split, (), self.stats):
                reason = f'its file, read as {schema.format_label}, has no field "{name}"'
                self._reject_all(block, reason)
                yield self._batch(block, np.empty(0, np.int64), {})
        else:
            yield from super()._read_split(file, split)
        yield Batch(0, {HEADERS: dict.fromkeys(file.headings, opened.file.name)})

    def _convert(self, block: Block, selection: Selection) -> Batch:
        columns = super()._convert(block, selection).columns
        return self._batch(block, selection.rows, columns)

    def _batch(self, block: Block, parsed: Integers, columns: dict[ColumnSpec, object]) -> Batch:
        records, blank = block.values[WHOLE_RECORD], ~block.values[_CONTENT].present
        if self._request.conditions:
            records, parsed = records.take(parsed), np.arange(len(parsed))
        elif len(parsed) < len(blank):
            kept = (block.error_codes != NOT_A_RECORD) | blank
            if not self._request.specs:  # When no field is needed, a blank line counts as parsed.
                parsed = np.flatnonzero((block.error_codes == 0) | blank)
            records, parsed = records.take(kept), (np.cumsum(kept) - 1)[parsed]
        return Batch(len(records.starts), columns | {RECORD: records, PARSED: parsed})


def blocks_as_written(
    opened: TextFile, split: Split, raw_names: Sequence[str], stats: ScanStats
) -> Iterator[tuple[Block, Spans, Flags]]:
    """Yield each block of a split, its rows as they were written, and which of them to copy.

    The later lines of a record are not to be copied, because its first row has them all.
    """
    for block in VerbatimFile(opened).blocks(split, raw_names, stats):
        records = block.values[WHOLE_RECORD]
        yield block, records, records.present | ~block.values[_CONTENT].present


class VerbatimFile:
    """A VerbatimFile wraps an OpenFile, and adds WHOLE_RECORD and _CONTENT to its blocks."""

    def __init__(self, opened: OpenFile) -> None:
        self._opened = opened
        self.headings: list[bytes] = []
        if isinstance(opened, TextFile) and isinstance(layout := opened.schema, CsvLayout):
            line_end = b"\r" * (layout.dialect.header + b"\r\n" in opened.source.head)
            self.headings += [layout.dialect.header + line_end] if layout.dialect.header else []

    @property
    def file(self) -> InputFile:
        """Return the file as it was listed."""
        return self._opened.file

    @property
    def schema(self) -> Schema:
        """Return the file's format and fields."""
        return self._opened.schema

    def blocks(self, split: Split, raw_names: Sequence[str], stats: ScanStats) -> Iterator[Block]:
        """Yield the records of a split, and collect the lines that name columns in `headings`."""
        opened = self._opened
        if isinstance(opened, TextFile):
            opened = _VerbatimText(opened.source, opened.schema)
        for block in opened.blocks(split, [*raw_names, WHOLE_RECORD], stats):
            values = block.values
            if not isinstance(values[WHOLE_RECORD], Spans):
                values[WHOLE_RECORD] = values[_CONTENT] = Spans.of_array(values[WHOLE_RECORD])
            directives = (block.error_codes == NOT_A_RECORD) & values[_CONTENT].present
            self._note_directives(values[WHOLE_RECORD], directives)
            yield block

    def _note_directives(self, records: Spans, rows: Flags) -> None:
        marked = np.flatnonzero(rows)
        marked = marked[records.data[records.starts[marked]] == ord("#")]
        for line in map(records.bytes_at, marked.tolist()):
            if line.lower().startswith(b"#fields:") and line not in self.headings:
                self.headings.append(line)


class _VerbatimText(TextFile):
    """A _VerbatimText is a TextFile that keeps blank lines and never shortens a record."""

    def _framer(self, layout: Layout) -> Framer:
        rows = layout.framer() if isinstance(layout, CsvLayout) else layout.verbatim_framer()
        find_rows = rows or line_framer(layout.newline, is_verbatim=True)

        def frame(
            data: Bytes, position: int, stop: int, filled: int, final: bool,
            starts: Integers, ends: Integers,
        ) -> tuple[int, int]:  # fmt: skip
            """Find records as a Framer does, but raise UsageError if one cannot be kept whole."""
            count, after = find_rows(data, position, stop, filled, final, starts, ends)
            # The chunk reader is about to shorten this record, or to leave it out.
            pending = filled - position if after == position and position < stop else 0
            if pending >= CHUNK_BYTES and not data[position : position + 2].any():
                raise UsageError(
                    f"{self.file.name} has megabytes of NUL bytes, which log rotation can leave; "
                    "remove them first, for example with the shell command tr -d '\\0'"
                )
            if pending >= RECORD_LIMIT:
                raise UsageError(
                    f"{self.file.name} has a record longer than the limit of "
                    f"{RECORD_LIMIT >> 20} MiB; split or remove it first"
                )
            return count, after

        return frame

    def _block(
        self,
        layout: Layout,
        chunk: Chunk,
        raw_names: list[str],
        wants_record: bool,
        stats: ScanStats,
    ) -> Block:
        filled = chunk.scratch - PADDING
        whole = Spans(frozen(chunk.data), chunk.starts, chunk.ends.copy())
        if chunk.error:  # Damage has cut the record off, so keep all that is left of it.
            whole.ends[:] = filled
        starts, ends = np.empty((2, len(chunk.starts)), np.int64)
        _trim(chunk.data, whole.starts, whole.ends, filled, layout.newline, starts, ends)
        blank = ends == starts
        rows = np.flatnonzero(~blank)
        trimmed = replace(chunk, starts=starts[rows], ends=ends[rows])
        # A block needs at least one row. Marking it as an error keeps it from the parser.
        if not len(rows):
            trimmed = replace(chunk, starts=starts[:1], ends=ends[:1], error="it is blank")
        block = super()._block(layout, trimmed, raw_names, False, stats)
        if block.text is not None and block.text.owners is not None:
            owners = np.arange(len(blank))
            owners[rows] = np.where(block.text.owners < 0, -1, rows[block.text.owners])
            # A line with nothing in its envelope is kept, as a blank one is.
            is_empty = (block.error_codes == NOT_A_RECORD) & (owners[rows] == rows)
            ends[rows[is_empty]] = starts[rows[is_empty]]
            whole = RecordText(whole, whole, owners).records
        if len(rows) < len(blank):
            block = _with_blanks(block, blank)
        block.values.update(
            {WHOLE_RECORD: whole, _CONTENT: Spans(frozen(chunk.data), starts, ends)}
        )
        return block


def _with_blanks(block: Block, blank: Flags) -> Block:
    """Insert a row for each blank line into a block of the other lines, marked NOT_A_RECORD."""
    indices = np.maximum(np.cumsum(~blank) - 1, 0)
    error_codes = np.where(blank, np.uint8(NOT_A_RECORD), block.error_codes[indices])
    values = {name: spans.take(indices) for name, spans in block.values.items()}
    return Block(
        values, error_codes, block.reasons, lambda row, why: block.rejection(int(indices[row]), why)
    )


@kernel
def _trim(
    data: Bytes, whole_starts: Integers, whole_ends: Integers, filled: int, newline: int,
    starts: Integers, ends: Integers,
) -> None:  # fmt: skip
    """Write to `starts` and `ends` the part of each record that a parser should see.

    That part is empty for a blank line. `whole_ends` is extended over trailing carriage returns.
    """
    for row in range(len(starts)):
        end = whole_ends[row]
        while end < filled and byte_at(data, end) == RETURN and newline != RETURN:
            end += 1  # The CSV framer has left these out.
        whole_ends[row] = end
        start = starts[row] = record_start(data, whole_starts[row], end)
        ends[row] = start if is_blank(data, start, end, NEWLINE) else record_end(data, start, end)
