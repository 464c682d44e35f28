"""Read bytes as a job would, and give plain Python values."""

import math
import tempfile
from contextlib import ExitStack
from pathlib import Path

from sketchmill.input.batch import ColumnSpec, ColumnType
from sketchmill.job import Job
from sketchmill.options import ScanOptions


class Collect:
    """A fold that keeps every row."""

    def __init__(self, specs):
        self.specs = tuple(
            ColumnSpec(each, ColumnType.TEXT) if isinstance(each, str) else each for each in specs
        )

    def fold(self, batches, task_number):
        rows = []
        for batch in batches:
            rows += zip(*(plain(batch.columns[spec]) for spec in self.specs), strict=True)
        return rows

    def merge(self, rows, later):
        return rows + later


def plain(column):
    if hasattr(column, "to_pylist"):
        column.validate(full=True)
        return column.to_pylist()
    return [None if math.isnan(value) else value for value in column.tolist()]


def number(field):
    return ColumnSpec(field, ColumnType.NUMBER)


def read(content, specs, split_size=None, name="input.log", **options):
    """The rows and the report. `content` is a path, bytes, text or lines."""
    with ExitStack() as cleanup:
        path = content
        if not isinstance(content, Path):
            path = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), name)
            text = (
                "".join(f"{each}\n" for each in content) if isinstance(content, list) else content
            )
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        with Job({"engine": "inline", "split_size": split_size, **options}, ScanOptions) as job:
            scan = job.scan(job.open(path))
            return scan.fold(Collect(specs)), scan.stats
