"""This module reassembles lines that Spark has read, so that the usual parsers can read them."""

import io
import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import BinaryIO
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import values_of
from sketchmill.errors import UsageError, param
from sketchmill.input.blocks import OpenFile
from sketchmill.input.files.source import BlockStream, Source, Stream, transcoded
from sketchmill.input.opening import LayoutCache, open_text
from sketchmill.input.options import ReadOptions
from sketchmill.input.scan_stats import ScanStats
from sketchmill.input.values.spans import Spans
from sketchmill.storage.listing import InputFile

_KEPT_BYTES = 4 << 20


class _StreamedSource(Source):
    """A _StreamedSource can be read to its end only once.

    Its first few megabytes are kept in memory, and any other read returns only those.
    """

    def __init__(self, file: InputFile, blocks: Iterator[bytes], encoding: str | None) -> None:
        self._start = bytearray()
        while len(self._start) < _KEPT_BYTES and (block := next(blocks, None)) is not None:
            self._start += block
        self._rest: Iterator[bytes] = iter(())
        super().__init__(file._replace(size=len(self._start)), encoding)
        self._rest = blocks

    @property
    def seekable(self) -> bool:
        """Return False, because the lines arrive as a stream."""
        return False

    @contextmanager
    def open(self, start: int = 0) -> Iterator[Stream]:
        """Open the buffered start of the file, followed by the rest if that is still unread."""
        blocks: Iterator[bytes] = itertools.chain([bytes(self._start)], self._rest)
        self._rest = iter(())
        yield BlockStream(transcoded(blocks, self.encoding) if self.encoding else blocks)

    def _open_bytes(self) -> BinaryIO:
        return io.BytesIO(self._start)


def open_lines(
    batches: Iterable[pa.RecordBatch],
    options: ReadOptions,
    stats: ScanStats,
    layouts: LayoutCache | None = None,
) -> Iterator[OpenFile]:
    """Yield an open file for each run of lines that have the same path.

    The batches have the columns line, path and modified, and each file's lines are in order.
    """
    for (path, modified), runs in itertools.groupby(_runs(batches), lambda run: run[0]):
        file = InputFile(unquote(path), path, 0, modified, named=False)
        source = _StreamedSource(file, (data for _, data in runs), options.encoding)
        if source.encoding and source.encoding.startswith(("utf-16", "utf-32")):
            raise UsageError(
                f"{file.name} is {source.encoding}, which Spark's reader cuts into lines wrongly; "
                f"leave out {param('reader', 'spark')}, or convert it to UTF-8"
            )
        if opened := open_text(source, options, stats, layouts):
            yield opened


def _runs(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[tuple[str, float], bytes]]:
    """Yield each run of lines from one file as ((path, modification time), joined lines)."""
    for batch in batches:
        paths = values_of(batch.column("path").dictionary_encode().indices, np.int32)
        edges = [0, *(np.flatnonzero(np.diff(paths)) + 1).tolist(), len(paths)]
        for start, end in itertools.pairwise(edges) if len(paths) else ():
            data, offsets = Spans.of_array(batch.column("line")[start:end]).gathered()
            file = batch.column("path")[start].as_py(), batch.column("modified")[start].as_py()
            yield file, np.insert(data, offsets[1:], ord("\n")).tobytes()
