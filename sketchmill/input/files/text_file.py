"""A TextFile reads the splits of a text file as blocks of parsed records."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sketches._core.jit.compiled import frozen
from sketchmill.input.blocks import WHOLE_RECORD, Block
from sketchmill.input.envelopes.copying import Coding, Copier
from sketchmill.input.files.chunks import Chunk, ChunkReader, Framer
from sketchmill.input.files.source import Source
from sketchmill.input.files.splits import Split
from sketchmill.input.layout import NOT_A_RECORD, Layout, ParsedChunk, new_span_table
from sketchmill.input.record_text import RecordText
from sketchmill.input.scan_stats import Anomaly, Occurrences, Rejection, ScanStats, SplitBoundary
from sketchmill.input.values.spans import Spans
from sketchmill.storage.listing import InputFile


@dataclass(frozen=True)
class TextFile:
    """A TextFile is an OpenFile that pairs a source of bytes with the layout that parses them."""

    source: Source
    schema: Layout

    @property
    def file(self) -> InputFile:
        """Return the file as it was listed."""
        return self.source.file

    def blocks(self, split: Split, raw_names: Sequence[str], stats: ScanStats) -> Iterator[Block]:
        """Yield the records of a split, with the values of the given raw names.

        Damage to the file and the state at the split's boundaries are recorded in `stats`.
        """
        is_splittable = self.source.seekable and self.schema.is_splittable
        if split.start and not is_splittable:
            return  # The first split reads the whole file.
        layout = copy.copy(self.schema)  # A layout may change its state as it parses.
        if 0 < split.start == split.file.first:
            for notice in layout.notices_on_resuming(self._new_bytes):
                stats.notices.setdefault(notice, self.file.name)
        is_whole = not is_splittable or split == Split.whole(self.file)
        has_lookback = split.start > 0 and layout.lookback_bytes > 0
        # A record begins at the split's start only if the byte before that ends a line.
        position = self._first_record(split) if has_lookback else max(split.start - 1, 0)
        with self.source.open(position) as stream:
            reader = ChunkReader(stream, position, None if is_whole else split.end, layout.newline)
            if split.start and not has_lookback:
                reader.skip_line()
            layout.seek_first_record(reader)
            start_state = layout.boundary_state(reader)
            has_boundary = not is_whole and (
                reader.position < split.end or split.end == self.file.size
            )
            fields = [name for name in raw_names if name != WHOLE_RECORD]
            for chunk in reader.chunks(self._framer(layout)):
                block = self._block(layout, chunk, fields, WHOLE_RECORD in raw_names, stats)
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
        fields = [name for name in raw_names if name != WHOLE_RECORD]
        chunk = Copier().copy(records, Coding.PLAIN)
        return self._block(self.schema, chunk, fields, WHOLE_RECORD in raw_names, stats)

    def _new_bytes(self, size: int) -> bytes:
        """Return up to `size` bytes from where a store resumes the file."""
        buffer, filled = memoryview(bytearray(size)), 0
        with self.source.open(self.file.first) as stream:
            while filled < size and (count := stream.read_into(buffer[filled:])):
                filled += count
        return bytes(buffer[:filled])

    def _first_record(self, split: Split) -> int:
        """Return where the previous split ends, which is found by framing its last lines."""
        layout = self.schema
        position = max(split.start - layout.lookback_bytes, 0)
        with self.source.open(position) as stream:
            reader = ChunkReader(stream, position, split.start, layout.newline)
            if position:
                reader.skip_line()
            for _ in reader.chunks(self._framer(layout)):
                pass
            return reader.position

    def _framer(self, layout: Layout) -> Framer:
        return layout.framer()

    def _block(
        self,
        layout: Layout,
        chunk: Chunk,
        raw_names: list[str],
        wants_record: bool,
        stats: ScanStats,
    ) -> Block:
        if chunk.error:
            table, error_codes = new_span_table(chunk, raw_names)
            parsed, reasons = (
                ParsedChunk.of(chunk, error_codes + 1, raw_names, table),
                [chunk.error],
            )
        else:
            parsed, reasons = layout.parse(chunk, raw_names), list(layout.reasons)
        for notice in parsed.notices:
            stats.notices.setdefault(notice, self.file.name)
        if parsed.repaired:
            stats.add_anomaly(
                Anomaly.NOT_UTF8, "", Occurrences(parsed.repaired, self.file.name, "")
            )
        rows = Spans(frozen(chunk.data), chunk.starts, chunk.ends)
        text = RecordText(rows, parsed.content_spans, parsed.owners)
        values: dict[str, Spans | pa.Array] = dict(parsed.spans)
        if wants_record:
            values[WHOLE_RECORD] = text.records
        # Lines are counted incrementally. This holds the last position and its line number.
        counted = [0, chunk.first_line or 0]

        def rejection(row: int, reason: str) -> Rejection:
            """Return the Rejection of the record in a row, with its position and line number."""
            start = int(chunk.starts[row])
            if start < counted[0]:
                counted[:] = 0, chunk.first_line or 0
            between = np.count_nonzero(chunk.data[counted[0] : start] == layout.newline)
            counted[:] = start, counted[1] + int(between)
            line = counted[1] if chunk.first_line else None
            return Rejection(
                self.file.name, chunk.offset + start, line, reason, text.records.bytes_at(row)
            )

        return Block(values, parsed.error_codes, reasons, rejection, None if chunk.error else text)
