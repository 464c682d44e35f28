"""Text read as plain lines, for a job that names no field.

Detection would take a first line for a header, or reject the lines that do not fit a format.
"""

from collections.abc import Iterator
from dataclasses import replace

from jobs.inputs.batch import RECORD, Batch
from jobs.inputs.blocks import OpenFile
from jobs.inputs.detection import NotRecordsError, check_text
from jobs.inputs.formats import lines
from jobs.inputs.listing import InputFile
from jobs.inputs.opening import open_file
from jobs.inputs.options import ReadOptions
from jobs.inputs.reader import Request, TaskReader
from jobs.inputs.report import Report
from jobs.inputs.splits import Task
from jobs.inputs.text_file import TextFile


def is_plain(request: Request) -> bool:
    """Whether nothing in the request calls for a format."""
    options = request.options
    described = options.log_format, options.pattern, options.separator, options.header_line
    return (
        set(request.all_needs) <= {RECORD}
        and options.format in (None, lines.NAME)
        and all(option is None for option in described)
    )


def open_plain(
    file: InputFile, options: ReadOptions, report: Report, any_bytes: bool = False
) -> OpenFile | None:
    """A table stays a table. A binary file is refused, or in a folder skipped, as ever."""
    opened = open_file(file, replace(options, format=lines.NAME), report)
    if isinstance(opened, TextFile) and options.format is None and not any_bytes:
        try:
            check_text(file.name, opened.source.head)
        except NotRecordsError as refusal:
            if file.named:
                raise
            report.skipped[file.name] = str(refusal)
            return None
    return opened


class PlainReader(TaskReader):
    """Reads plain lines where the request allows it, and else as every job does."""

    def read(self, task: Task) -> Iterator[Batch]:
        return self.read_opened((self._open(split.file), split) for split in task.splits)

    def _open(self, file: InputFile) -> OpenFile | None:
        opener = open_plain if is_plain(self._request) else open_file
        return opener(file, self._request.options, self.report)
