"""Read bytes as a job would, and give plain Python values."""

import math
import tempfile
from contextlib import ExitStack
from pathlib import Path

from jobs.engine.dataset import FileDataset
from jobs.engine.runtime import Runtime
from jobs.inputs.batch import Need, View
from jobs.inputs.detection import checked
from jobs.inputs.listing import list_files
from jobs.inputs.options import ReadOptions
from jobs.inputs.reader import Request


class Collect:
    """A fold that keeps every row."""

    def __init__(self, needs):
        self.needs = tuple(
            Need(each, View.TEXT) if isinstance(each, str) else each for each in needs
        )

    def fold(self, batches, task_number):
        rows = []
        for batch in batches:
            rows += zip(*(plain(batch.columns[need]) for need in self.needs), strict=True)
        return rows

    def merge(self, rows, later):
        return rows + later


def plain(column):
    if hasattr(column, "to_pylist"):
        column.validate(full=True)
        return column.to_pylist()
    return [None if math.isnan(value) else value for value in column.tolist()]


def number(field):
    return Need(field, View.NUMBER)


def read(content, needs, split_size=None, name="input.log", **options):
    """The rows and the report. `content` is a path, bytes, text or lines."""
    with ExitStack() as cleanup:
        path = content
        if not isinstance(content, Path):
            path = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), name)
            text = (
                "".join(f"{each}\n" for each in content) if isinstance(content, list) else content
            )
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        dataset = FileDataset(
            runtime=Runtime(cleanup, say=print, engine="inline"),
            request=Request(checked(ReadOptions(**options)), ()),
            files=list_files([str(path)], cleanup),
            split_size=split_size,
        )
        return dataset.fold(Collect(needs)), dataset.report
