"""A TextFile reads the splits of a text file as blocks of parsed records."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Integers, frozen, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError
from sketchmill.input.blocks import WHOLE_RECORD, Block, RecordText
from sketchmill.input.byte_search import NEWLINE, RETURN
from sketchmill.input.envelopes.copying import Coding, Copier
from sketchmill.input.files.chunks import (
    CHUNK_BYTES,
    PADDING,
    Chunk,
    ChunkReader,
    Framer,
    is_blank,
    line_framer,
    record_end,
    record_start,
)
from sketchmill.input.files.partitions import constant_values, partition_of
from sketchmill.input.files.source import RECORD_LIMIT, Source
from sketchmill.input.files.splits import Split
from sketchmill.input.layout import NOT_A_RECORD, Field, Layout, ParsedChunk, new_span_table
from sketchmill.input.scan_stats import Anomaly, Occurrences, ScanStats, SplitBoundary
from sketchmill.storage.listing import InputFile

_CONSTANT = "\2"
"""A raw name that begins with this has the rest of the name as its value in every record."""


@dataclass(frozen=True)
class TextFile:
    """A TextFile is an OpenFile that pairs a source of bytes with the layout that parses them."""

    source: Source
    schema: Layout

    def __post_init__(self) -> None:
        if "=" in self.file.location:
            object.__setattr__(self, "schema", with_partition(self.schema, self.file))

    @property
    def file(self) -> InputFile:
        return self.source.file

    @property
    def types(self) -> Mapping[str, pa.DataType]:
        return {}

    @property
    def header(self) -> bytes:
        line = self.schema.column_header
        return line + b"\r" if line and line + b"\r\n" in self.source.head else line

    @property
    def is_splittable(self) -> bool:
        return self.source.seekable and self.schema.is_splittable

    def blocks(
        self, split: Split, raw_names: Sequence[str], stats: ScanStats, is_verbatim: bool = False
    ) -> Iterator[Block]:
        """Yield the records of a split, with the values of the given raw names.

        Verbatim blocks have a row for each blank line, and raise a UsageError for a record that
        could not be kept whole.
        """
        if split.start and not self.is_splittable:
            return  # The first split reads the whole file.
        parse = self._verbatim_block if is_verbatim else self._block
        layout = copy.copy(self.schema)  # A layout may change its state as it parses.
        if 0 < split.start == split.file.first:
            for notice in layout.notices_on_resuming(self._new_bytes):
                stats.notices.setdefault(notice, self.file.name)
        is_whole = not self.is_splittable or split == Split.whole(self.file)
        has_lookback = split.start > 0 and layout.lookback_bytes > 0
        # A record begins at the split's start only if the byte before that ends a line.
        position = max(split.start - 1, 0)
        if has_lookback:
            position = self._first_record(split, self._framer(self.schema, is_verbatim))
        with self.source.open(position) as stream:
            reader = ChunkReader(stream, position, None if is_whole else split.end, layout.newline)
            if split.start and not has_lookback:
                reader.skip_line()
            layout.seek_first_record(reader)
            start_state = layout.boundary_state(reader)
            has_boundary = not is_whole and (
                reader.position < split.end or split.end == self.file.size
            )
            for chunk in reader.chunks(self._framer(layout, is_verbatim)):
                block = parse(layout, chunk, raw_names, stats)
                first, last = split.file.first - chunk.offset, split.file.last - chunk.offset
                if chunk.starts[0] < first or chunk.starts[-1] >= last:
                    block.error_codes[(chunk.starts < first) | (chunk.starts >= last)] = (
                        NOT_A_RECORD
                    )
                yield block
            if has_boundary and start_state is not None:
                stats.add_boundary(
                    self.file.location, SplitBoundary(start_state, layout.boundary_state(reader))
                )
            if stream.damage:
                stats.damaged[self.file.name] = stream.damage

    def block_of(self, records: Spans, raw_names: Sequence[str], stats: ScanStats) -> Block:
        """Return the block of some records that were taken from a block in another layout."""
        return self._block(self.schema, Copier().copy(records, Coding.PLAIN), raw_names, stats)

    def _new_bytes(self, size: int) -> bytes:
        """Return up to `size` bytes from where a store resumes the file."""
        buffer, filled = memoryview(bytearray(size)), 0
        with self.source.open(self.file.first) as stream:
            while filled < size and (count := stream.read_into(buffer[filled:])):
                filled += count
        return bytes(buffer[:filled])

    def _first_record(self, split: Split, frame: Framer) -> int:
        """Return where the previous split ends, which is found by framing its last lines."""
        layout = self.schema
        position = max(split.start - layout.lookback_bytes, 0)
        with self.source.open(position) as stream:
            reader = ChunkReader(stream, position, split.start, layout.newline)
            if position:
                reader.skip_line()
            for _ in reader.chunks(frame):
                pass
            return reader.position

    def _block(
        self, layout: Layout, chunk: Chunk, raw_names: Sequence[str], stats: ScanStats
    ) -> Block:
        constants = [name for name in raw_names if name.startswith(_CONSTANT)]
        fields = [name for name in raw_names if name != WHOLE_RECORD and name not in constants]
        if chunk.error:
            table, error_codes = new_span_table(chunk, fields)
            parsed, reasons = ParsedChunk.of(chunk, error_codes + 1, fields, table), [chunk.error]
        else:
            parsed, reasons = layout.parse(chunk, fields), list(layout.reasons)
        for notice in parsed.notices:
            stats.notices.setdefault(notice, self.file.name)
        if parsed.repaired:
            stats.add_anomaly(
                Anomaly.NOT_UTF8, "", Occurrences(parsed.repaired, self.file.name, "")
            )
        text = RecordText(chunk, layout.newline, parsed.content_spans, parsed.owners)
        values: dict[str, Spans | pa.Array] = dict(parsed.spans)
        values |= {name: constant_values(name[1:], len(chunk.starts)) for name in constants}
        if WHOLE_RECORD in raw_names:
            values[WHOLE_RECORD] = text.records
        return Block(values, parsed.error_codes, reasons, text, None if chunk.error else text)

    def _framer(self, layout: Layout, is_verbatim: bool) -> Framer:
        if not is_verbatim:
            return layout.framer()
        find_rows = layout.verbatim_framer() or line_framer(layout.newline, is_verbatim=True)
        return _LosslessFramer(self.file.name, find_rows)

    def _verbatim_block(
        self, layout: Layout, chunk: Chunk, raw_names: Sequence[str], stats: ScanStats
    ) -> Block:
        """Parse the rows that are not blank, as `_block` would see them, and restore the others."""
        data, filled = chunk.data, chunk.scratch - PADDING
        untrimmed = Spans(frozen(data), chunk.starts, chunk.ends.copy())
        if chunk.error:  # Damage has cut the record off, so keep all that is left of it.
            untrimmed.ends[:] = filled
        starts, ends = np.empty((2, len(chunk.starts)), np.int64)
        _trim(data, untrimmed.starts, untrimmed.ends, filled, layout.newline, starts, ends)
        blank = ends == starts
        rows = np.flatnonzero(~blank)
        trimmed = replace(chunk, starts=starts[rows], ends=ends[rows])
        # A block needs at least one row. Marking it as an error keeps it from the parser.
        if not len(rows):
            trimmed = replace(chunk, starts=starts[:1], ends=ends[:1], error="it is blank")
        values, error_codes, reasons, _, parsed = self._block(layout, trimmed, raw_names, stats)
        chunk = replace(chunk, starts=starts, ends=ends)
        contents = parsed.contents if parsed else Spans.missing(1)
        owners = None
        if parsed and parsed.owners is not None:
            owners = np.arange(len(blank))
            owners[rows] = np.where(parsed.owners < 0, -1, rows[parsed.owners])
            # A line with nothing in its envelope is kept, as a blank one is.
            empty = rows[(error_codes == NOT_A_RECORD) & (owners[rows] == rows)]
            ends[empty] = starts[empty]
        if len(rows) < len(blank):
            indices = np.maximum(np.cumsum(~blank) - 1, 0)
            error_codes = np.where(blank, np.uint8(NOT_A_RECORD), error_codes[indices])
            values = {name: spans.take(indices) for name, spans in values.items()}
            contents = contents.take(indices)
        text = RecordText(chunk, layout.newline, contents, owners, untrimmed)
        return Block(values, error_codes, reasons, text, parsed and text)


@dataclass(frozen=True)
class _LosslessFramer:
    """A _LosslessFramer wraps a Framer, and raises UsageError if a record cannot be kept whole."""

    name: str
    find_rows: Framer

    @property
    def damage(self) -> object:
        """The damage that the other Framer has found, if it frames a container."""
        return getattr(self.find_rows, "damage", None)

    def __call__(
        self, data: Bytes, position: int, stop: int, filled: int, final: bool,
        starts: Integers, ends: Integers,
    ) -> tuple[int, int]:  # fmt: skip
        count, after = self.find_rows(data, position, stop, filled, final, starts, ends)
        # The chunk reader is about to shorten this record, or to leave it out.
        pending = filled - position if after == position and position < stop else 0
        if pending >= CHUNK_BYTES and not data[position : position + 2].any():
            raise UsageError(
                f"{self.name} has megabytes of NUL bytes, which log rotation can leave; "
                "remove them first, for example with the shell command tr -d '\\0'"
            )
        if pending >= RECORD_LIMIT:
            raise UsageError(
                f"{self.name} has a record longer than the limit of "
                f"{RECORD_LIMIT >> 20} MiB; split or remove it first"
            )
        return count, after


def with_partition(layout: Layout, file: InputFile) -> Layout:
    """Return a layout that also has the fields of partition folders. The records' own ones win."""
    found, time = copy.copy(layout), layout.default_time_field()
    found.fields = layout.fields | {
        name: Field.of(_CONSTANT + text)
        for name, text in partition_of(file.location).items()
        if not layout.has_sampled_field(name)
    }
    if time and found.default_time_field() != time:  # The folder date=2026-03-01 is less exact.
        found.fields["time"] = layout.fields[time]
    return found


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
