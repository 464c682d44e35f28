"""A job that names no field reads text files as plain lines.

Format detection would mistake a first line for a header, or reject lines that do not fit a format.
"""

from collections.abc import Iterator
from dataclasses import replace

from sketchmill.input.batch import RECORD, Batch
from sketchmill.input.blocks import OpenFile
from sketchmill.input.detect.formats import NotRecordsError, check_text
from sketchmill.input.files.splits import Task
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.formats import lines
from sketchmill.input.opening import open_file
from sketchmill.input.reader import ScanRequest, TaskReader
from sketchmill.input.scan_stats import ScanStats
from sketchmill.storage.listing import InputFile
from sketchmill.storage.opening import prefetching


def is_plain(request: ScanRequest) -> bool:
    """Return whether the request can be served without parsing the lines into fields."""
    options = request.options
    described = options.log_format, options.pattern, options.separator, options.header_line
    return (
        set(request.all_specs) <= {RECORD}
        and options.format in (None, lines.NAME)
        and all(option is None for option in described)
    )


def open_plain(
    file: InputFile, request: ScanRequest, stats: ScanStats, any_bytes: bool = False
) -> OpenFile | None:
    """Open a text file as plain lines. A Parquet or ORC file is still opened as a table.

    Unless `any_bytes` is true, a binary file raises NotRecordsError if the user named it, and is
    skipped if it was found in a folder.
    """
    options = request.options
    opened = open_file(file, replace(options, format=lines.NAME), stats, request.layouts)
    if isinstance(opened, TextFile) and options.format is None and not any_bytes:
        try:
            check_text(file.name, opened.source.head)
        except NotRecordsError as error:
            if file.named:
                raise
            stats.skipped[file.name] = str(error)
            return None
    return opened


class PlainReader(TaskReader):
    """A PlainReader reads plain lines if the request allows it, and parsed records otherwise."""

    def read(self, task: Task) -> Iterator[Batch]:
        """Open the task's files one after another, and yield their records in batches."""
        return self.read_opened(
            (self._open(split.file), split) for split in prefetching(task.splits)
        )

    def _open(self, file: InputFile) -> OpenFile | None:
        if is_plain(self._request):
            return open_plain(file, self._request, self.stats)
        return self._request.open(file, self.stats)
