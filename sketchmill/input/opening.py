"""This module opens an input file with the reader that its content calls for."""

import copy

import pyarrow as pa

from sketchmill.errors import NAMES_AS_FLAGS, cause_of
from sketchmill.input.blocks import OpenFile
from sketchmill.input.detect.formats import NotRecordsError, columnar_format, detect
from sketchmill.input.files.damage import SupersededError
from sketchmill.input.files.source import Source
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.layout import Layout
from sketchmill.input.options import ReadOptions
from sketchmill.input.scan_stats import ScanStats
from sketchmill.input.tables.files import OrcTable, ParquetTable
from sketchmill.storage.listing import InputFile

_SPLIT_FILE_BYTES = 32 << 20
_last_detected: tuple[object, Layout | None] = (None, None)


def open_file(file: InputFile, options: ReadOptions, stats: ScanStats) -> OpenFile | None:
    """Open a text file or a table, or return None if it has no readable records.

    A file that is damaged or skipped is recorded in `stats`.
    """
    try:
        source = Source(file, options.encoding)
        if name := file.size and columnar_format(source, options):
            return ParquetTable(file) if name == "parquet" else OrcTable(file)
    except SupersededError as error:
        stats.skipped[file.name] = f"{file.name}: {error}"
        return None
    except (OSError, pa.ArrowException) as error:
        stats.damaged[file.name] = cause_of(error)
        return None
    return open_text(source, options, stats)


def open_text(source: Source, options: ReadOptions, stats: ScanStats) -> TextFile | None:
    """Detect the format of a text file and open it, or return None if it has no records.

    A file that holds something else raises NotRecordsError if the user named it. If it was found in
    a folder, it is recorded in `stats` as skipped.
    """
    try:
        layout = _detect_once(source, options)
    except NotRecordsError as error:
        if source.file.named and not source.damage:
            raise
        layout = None
        if not source.damage:
            stats.skipped[source.file.name] = str(error)
    if layout is None and source.damage:
        stats.damaged[source.file.name] = source.damage
    return TextFile(source, layout) if layout else None


def _detect_once(source: Source, options: ReadOptions) -> Layout | None:
    """Detect the format, unless it is that of the last large file, whose splits all need it.

    For an application log, detection takes as long as parsing a split does.
    """
    global _last_detected
    if source.file.size < _SPLIT_FILE_BYTES:
        return detect(source, options)
    # A layout's notices name parameters, either as keywords or as flags.
    key = source.file, source.head, options, NAMES_AS_FLAGS.get()
    known_key, layout = _last_detected
    if known_key != key:
        layout = detect(source, options)
        _last_detected = key, layout
    return copy.copy(layout)
