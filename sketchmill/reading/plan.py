"""A ReadPlan is what the stream, the DataFrame and the data source of `read` have in common."""

import dataclasses
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from sketchmill.engines.spark.session import is_connect
from sketchmill.errors import UsageError, param
from sketchmill.input.batch import Batch, ColumnSpec
from sketchmill.input.blocks import OpenFile
from sketchmill.input.datasets.files import FileDataset
from sketchmill.input.datasets.opening import paths_of
from sketchmill.input.derived.registry import names_with_rules
from sketchmill.input.files.splits import Task
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.scan_stats import ScanStats
from sketchmill.input.survey import FileSample
from sketchmill.job import Job
from sketchmill.reading.columns import choose_column, default_fields, first_batches, parse_fields
from sketchmill.reading.conversion import STRING, Column, TypedRequest, guesses_starts
from sketchmill.reading.problems import Problems, check_damage
from sketchmill.reading.spark_types import spark_compatible
from sketchmill.storage.filesystems import local_path
from sketchmill.storage.listing import STANDARD_INPUT

# Above this size, checking the splits of a CSV file in parallel beats reading it in one task.
_MAX_UNSPLIT_BYTES = 1 << 30


@dataclass(frozen=True)
class ReadPlan:
    """A ReadPlan says how to read any task of an input. It is sent to the executors."""

    request: TypedRequest
    problems: Problems
    is_checked: bool = False
    """If this is true, a first pass has already counted and announced the input's problems."""

    @property
    def schema(self) -> pa.Schema:
        """The names and the Arrow types of the columns."""
        return pa.schema([(column.name, column.type) for column in self.request.columns])

    def batches(self, task: Task, stats: ScanStats) -> Iterator[pa.RecordBatch]:
        """Yield the records of a task, and count them in `stats`."""
        reader, schema = self.request.reader(task.number), self.schema
        reader.stats = stats
        for batch in reader.read(task):
            yield pa.record_batch([batch.columns[spec] for spec in self.request.specs], schema)

    def checked_batches(self, task: Task, stats: ScanStats) -> Iterator[pa.RecordBatch]:
        """Yield the same batches, and then fail if the task alone exceeds what is tolerated."""
        yield from self.batches(task, stats)
        check_damage(stats)
        if not self.is_checked:
            self.problems.check_task(stats, task)


def plan_stream(job: Job, source: object, fields: object) -> tuple[ReadPlan, FileDataset]:
    """Open a source, and choose its columns."""
    plan, dataset, _ = _plan(job, paths_of(source), fields)
    return plan, dataset


def plan_for_spark(job: Job, source: object, fields: object) -> tuple[ReadPlan, FileDataset]:
    """Open a source, and plan tasks that Spark may run later and any number of times.

    No code runs on the driver after an action. So if rejected records are to be saved, or the
    splits of a large file need to be checked, a first pass does that now. So it does on
    Spark Connect, which has no accumulators to bring the counters of an action to the driver.
    """
    paths = paths_of(source)
    for path in filter(_is_pipe, paths):
        raise UsageError(
            f"{path} is a pipe, but a DataFrame reads its input again for each action; "
            "save it to a file first"
        )
    plan, dataset, sample = _plan(job, paths, fields)
    request = plan.request.with_columns(
        column._replace(type=spark_compatible(column)) for column in plan.request.columns
    )
    if not (
        request.rejects
        or is_connect(job.options.get("spark"))
        or any(map(_needs_checked_splits, sample))
    ):
        return replace(plan, request=request), dataset
    request = replace(request, has_checked_splits=True)
    scan = job.scan(replace(dataset, request=request), checks_fields=False)
    scan.fold(_Discard(request.specs))
    plan.problems.conclude(scan.stats)
    dataset = replace(dataset, unsplit=scan.dataset.unsplit)
    return ReadPlan(replace(request, rejects=None), plan.problems, is_checked=True), dataset


def _plan(
    job: Job, paths: list[str], fields: object
) -> tuple[ReadPlan, FileDataset, list[OpenFile]]:
    kinds = None if fields is None else parse_fields(fields)
    dataset = job.open(paths)
    assert isinstance(dataset, FileDataset)
    survey, given = dataset.survey, dataset.request
    request = TypedRequest(
        **{each.name: getattr(given, each.name) for each in dataclasses.fields(given)}
    )
    if not (sample := list(survey)):
        assert isinstance(survey.sample, FileSample)
        check_damage(survey.sample.stats)
    request = replace(request, has_request_clients=survey.has_request_clients)
    named = request.with_columns(Column(name, STRING) for name in kinds or ())
    if derivable := names_with_rules(named.names, named.options.derived):
        request = request.with_own_names(survey.own_names(derivable))
    problems = Problems.of(dataset, job.max_rejected, has_named_fields=kinds is not None)
    if kinds is None:
        names, may_have_more = default_fields(sample, request, survey.sample.is_whole)
        if not names:
            raise UsageError(
                f"{dataset.name} has no records, so its fields are not known; "
                f"name them in {param('fields')}"
            )
        if may_have_more:
            problems.warn(
                f"The columns of {dataset.name} were found in a sample of its records, so a field "
                f"that only other records have is left out; name the columns in {param('fields')}."
            )
        kinds = dict.fromkeys(names)
        request = request.with_own_names(names)
        survey.check_fields(request)
    else:
        survey.check_fields(replace(named, options=request.options))
    request = request.with_columns(
        choose_column(name, sample, request) if kind is None else Column(name, kind)
        for name, kind in kinds.items()
    )
    # Most errors show in the first batch, and local Spark workers then find the kernels compiled.
    for opened in sample[:1]:
        next(first_batches(opened, request), None)
    return ReadPlan(request, problems), dataset, sample


def _is_pipe(path: str) -> bool:
    local = local_path(path) or ""
    is_special = os.path.exists(local) and not (os.path.isfile(local) or os.path.isdir(local))
    return is_special or path == STANDARD_INPUT


def _needs_checked_splits(opened: OpenFile) -> bool:
    is_splittable = isinstance(opened, TextFile) and opened.source.seekable
    return is_splittable and guesses_starts(opened) and opened.file.size > _MAX_UNSPLIT_BYTES


@dataclass(frozen=True)
class _Discard:
    """This fold reads the columns and keeps nothing, so that only the counters remain."""

    specs: tuple[ColumnSpec, ...]

    def fold(self, batches: Iterable[Batch], task_number: int) -> Any:
        """Read all the batches of a task."""
        for _ in batches:
            pass

    def merge(self, state: Any, later: Any, /) -> Any:
        """Return the empty state."""
        return state
