"""This module opens an input file with the reader that its content calls for."""

import copy
import functools
import os
import threading
from dataclasses import field, replace
from typing import Any

import pyarrow as pa

from sketchmill.classes import dataclass
from sketchmill.errors import cause_of
from sketchmill.input.blocks import OpenFile
from sketchmill.input.detect.formats import NotRecordsError, columnar_format, detect
from sketchmill.input.files.compression import SupersededError
from sketchmill.input.files.small_files import SmallFile
from sketchmill.input.files.source import Source
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.layout import Layout
from sketchmill.input.options import DerivedOptions, ReadOptions
from sketchmill.input.scan_stats import ScanStats
from sketchmill.input.tables.files import OrcTable, ParquetTable
from sketchmill.storage.listing import InputFile

# A layout takes a few kilobytes. Beyond this number, only those of large files are kept.
_MAX_LAYOUTS = 4096
_LARGE_FILE_BYTES = 32 << 20


@dataclass
class _Detection:
    lock: threading.Lock = field(default_factory=threading.Lock)
    is_done: bool = False
    layout: Layout | None = None


class LayoutCache:
    """A LayoutCache detects the format of each file once, for all the splits and passes of a run.

    For an application log, detection takes as long as parsing a split does. The tasks that one
    executor process gets from a run share a cache of their own.
    """

    def __init__(self) -> None:
        self._run = os.urandom(16)
        self._detections: dict[object, _Detection] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return _cache_of_run, (self._run,)

    def detect(self, source: Source, options: ReadOptions) -> Layout | None:
        """Return the layout of a text file, or None if the file has no records."""
        file = source.file
        # The head shows a file that was replaced during the run, and the size one that has grown.
        content = file.location, file.name, file.named, file.size, hash(source.head)
        key = content, replace(options, derived=DerivedOptions())
        detection = self._detections.get(key) or _Detection()
        if len(self._detections) < _MAX_LAYOUTS or file.size >= _LARGE_FILE_BYTES:
            detection = self._detections.setdefault(key, detection)
        with detection.lock:
            if not detection.is_done:
                detection.layout, detection.is_done = detect(source, options), True
        return copy.copy(detection.layout)


@functools.lru_cache(1)
def _cache_of_run(run: bytes) -> LayoutCache:
    return LayoutCache()


def open_file(
    file: InputFile,
    options: ReadOptions,
    stats: ScanStats,
    layouts: LayoutCache | None = None,
    small: SmallFile | None = None,
) -> OpenFile | None:
    """Open a text file or a table, or return None if it has no readable records.

    A file that is damaged or skipped is recorded in `stats`. `small` may have the file's bytes.
    """
    try:
        source = Source(file, options.encoding, small)
        if name := file.size and columnar_format(source, options):
            return ParquetTable(file) if name == "parquet" else OrcTable(file)
    except SupersededError as error:
        stats.skipped[file.name] = f"{file.name}: {error}"
        return None
    except (OSError, pa.ArrowException) as error:
        stats.damaged[file.name] = cause_of(error)
        return None
    return open_text(source, options, stats, layouts)


def open_text(
    source: Source, options: ReadOptions, stats: ScanStats, layouts: LayoutCache | None = None
) -> TextFile | None:
    """Detect the format of a text file and open it, or return None if it has no records.

    A file that holds something else raises NotRecordsError if the user named it. If it was found in
    a folder, it is recorded in `stats` as skipped.
    """
    try:
        layout = layouts.detect(source, options) if layouts else detect(source, options)
    except NotRecordsError as error:
        if source.file.named and not source.damage:
            raise
        layout = None
        if not source.damage:
            stats.skipped[source.file.name] = str(error)
    if layout is None and source.damage:
        stats.damaged[source.file.name] = source.damage
    return TextFile(source, layout) if layout else None
