"""All of a job whose rows are in a DataFrame, and may be too many for the driver."""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import pyarrow as pa
import typer

from jobs.commandline.job import account_for, deliver, open_dataset, started
from jobs.commandline.options import Reading, Running, Scanning, Showing
from jobs.engine.dataset import Dataset
from jobs.errors import INCOMPLETE
from jobs.outputs.draft import Draft
from jobs.outputs.files import check_output
from jobs.outputs.large_files import join_parts, write_part
from jobs.outputs.results import Findings, Row

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


class AllRows(NamedTuple):
    """What --output gets, where standard output gets only the first rows."""

    frame: "DataFrame"
    """In order."""
    to_rows: Callable[[pa.RecordBatch], list[Row]]


def run_shuffle_job(
    reading: Reading, scanning: Scanning, running: Running, showing: Showing,
    find: Callable[[Dataset], tuple[Findings, AllRows | None]],
) -> None:  # fmt: skip
    if showing.output is not None:
        check_output(showing.output)
    with started(running) as runtime:
        dataset = open_dataset(runtime, reading, scanning, showing.output)
        draft = None if showing.output is None else Draft.create(showing.output, runtime.cleanup)
        findings, everything = find(dataset)
        is_complete = account_for(dataset, findings, scanning.max_rejected)
        if draft is not None and everything is not None:
            with runtime.spark():
                count = _write_parts(draft, findings.columns, everything)
            join_parts(draft, count, findings)
    deliver(findings, showing, is_written=everything is not None)
    if not is_complete:
        raise typer.Exit(INCOMPLETE)


def _write_parts(draft: Draft, columns: tuple[str, ...], everything: AllRows) -> int:
    to_rows = everything.to_rows

    def write(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        from pyspark import TaskContext

        context = TaskContext.get()
        assert context is not None
        write_part(draft, context.partitionId(), columns, map(to_rows, batches))
        yield pa.record_batch([pa.array([context.partitionId()])], ["number"])

    written = {row[0] for row in everything.frame.mapInArrow(write, "number long").collect()}
    count = max(written, default=-1) + 1
    for number in set(range(count)) - written:  # Spark does not call Python for an empty one.
        write_part(draft, number, columns, [])
    return count
