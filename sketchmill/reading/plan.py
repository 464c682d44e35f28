"""A ReadingPlan is what the stream, the DataFrame and the data source of `read` have in common."""

import inspect
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa

from sketchmill.classes import dataclass
from sketchmill.errors import InputWarning, JobError, UsageError, counted, param
from sketchmill.input.batch import ColumnSpec
from sketchmill.input.column_types import choose_column, first_batches
from sketchmill.input.converter import STRING
from sketchmill.input.datasets.files import FileDataset
from sketchmill.input.derived.registry import names_with_rules
from sketchmill.input.files.splits import Task
from sketchmill.input.layout import Schema
from sketchmill.input.reader import Reader
from sketchmill.input.request import ScanRequest
from sketchmill.input.scan_stats import ScanStats, input_counters, warnings_of
from sketchmill.input.survey import Survey
from sketchmill.job import Job
from sketchmill.reading.columns import default_fields, parse_fields
from sketchmill.writers.text import format_share, printable

_MAX_NAME_LENGTH = 200


@dataclass(frozen=True)
class ReadingPlan:
    """A ReadingPlan says how to read any task of an input, and what to tolerate in it.

    It is sent to the executors, so it has the totals of the input without its list of files.
    """

    request: ScanRequest
    name: str
    file_count: int
    size: int
    mean_task_cost: float
    max_rejected: float
    has_named_fields: bool
    """A column without any value deserves a warning only if the caller named it."""
    caller: tuple[str, int, str]
    """These are the file, line and module of the call, which has returned when most is read."""
    is_checked: bool = False
    """If this is true, a first pass has already counted and announced the input's problems."""

    @property
    def schema(self) -> pa.Schema:
        """The names and the Arrow types of the columns."""
        return pa.schema([(spec.field, spec.arrow_type) for spec in self.request.specs])

    def batches(self, task: Task, stats: ScanStats) -> Iterator[pa.RecordBatch]:
        """Yield the records of a task, and count them in `stats`."""
        schema = self.schema
        for batch in Reader(self.request, task.number, stats).read(task):
            yield pa.record_batch([batch.columns[spec] for spec in self.request.specs], schema)

    def checked_batches(self, task: Task, stats: ScanStats) -> Iterator[pa.RecordBatch]:
        """Yield the same batches, and then fail if the task alone exceeds what is tolerated.

        A task does not know the totals. A small one may reject as many records as one of average
        size, so that one stray file does not fail a large input.
        """
        yield from self.batches(task, stats)
        self.check_task(stats, max(self.mean_task_cost / task.cost, 1))

    def check_task(self, stats: ScanStats, allowance: float) -> None:
        """Fail if a task found damage, or rejected more than `allowance` times what it may."""
        _check_damage(stats)
        if not self.is_checked:
            self._check_share(stats, allowance, is_whole=False)

    def check_accepted(self, stats: ScanStats, is_accepted: bool) -> None:
        """Fail a task of the data source for any problem, unless the caller has accepted those."""
        if not is_accepted and (message := self.describe(stats, is_whole=False)):
            raise JobError(
                "the input has problems, and a data source cannot warn of them; to accept them, "
                f'set the option "max_rejected" to a share such as 0.1\n{message}'
            )

    def warn(self, message: str) -> None:
        """Issue a warning that points at the call."""
        _warn(InputWarning(printable(message)), self.caller)

    def describe(self, stats: ScanStats, is_whole: bool) -> str | None:
        """Describe what went wrong in the input or in a part of it, or return None."""
        if not (is_whole and self.has_named_fields):
            stats = replace(stats, values=Counter(), presences={})
        details = list(warnings_of(stats))
        if is_whole and (warning := stats.empty_selection_warning()):
            details.append(warning)
        if not details:
            return None
        where = self.name if is_whole else f"a part of {self.name}"
        summary = (
            f"Read {counted(stats.records, 'record')} from {where}: "
            f"{stats.parsed:,} parsed, {stats.rejected:,} rejected."
        )
        return "\n".join(map(printable, [summary, *details]))

    def announce(self, stats: ScanStats, is_whole: bool) -> bool:
        """Issue a warning if anything went wrong, and tell whether it did."""
        if message := self.describe(stats, is_whole):
            counters = input_counters(stats, self.file_count, self.size)
            _warn(InputWarning(message, counters), self.caller)
        return message is not None

    def conclude(self, stats: ScanStats) -> None:
        """Raise an error or issue a warning, if the statistics of the whole input call for one."""
        _check_damage(stats)
        self._check_share(stats, 1, is_whole=True)
        self.announce(stats, is_whole=True)

    def _check_share(self, stats: ScanStats, allowance: float, is_whole: bool) -> None:
        if share := stats.excess_of_rejected(self.max_rejected, allowance):
            raise JobError(
                f"{format_share(share)} of the records{'' if is_whole else ' of one task'} were "
                f"rejected, more than {param('max_rejected')}, which is {self.max_rejected:g}; "
                "raise that limit, or see how they are read with sketchmill.inspect\n"
                f"{self.describe(stats, is_whole)}"
            )


def plan_read(job: Job, paths: list[str], fields: object) -> tuple[ReadingPlan, FileDataset]:
    """Open some paths, and choose their columns from the survey."""
    dataset = job.open(paths)
    assert isinstance(dataset, FileDataset)
    if dataset.survey.first is None:
        _check_damage(dataset.sample.stats)
    plan = plan_columns(job, dataset.name, dataset.survey, fields)
    cost = dataset.decompressed_size / len(dataset.tasks)
    plan = replace(plan, file_count=dataset.file_count, size=dataset.size, mean_task_cost=cost)
    return plan, dataset


def plan_columns(job: Job, source: str, survey: Survey, fields: object) -> ReadingPlan:
    """Choose the columns of an input of this name from its survey. The plan has no totals."""
    kinds, caller = None if fields is None else parse_fields(fields), _caller()
    sample = list(survey)
    named = tuple(ColumnSpec.typed(name, STRING) for name in kinds or ())
    request = _request_of(survey, named)
    if kinds is None:
        names, may_have_more = default_fields(sample, request, survey.sample.is_whole)
        if not names:
            raise UsageError(
                f"{source} has no records, so its fields are not known; "
                f"name them in {param('fields')}"
            )
        if may_have_more:
            message = (
                f"The columns of {source} were found in a sample of its records, so a field "
                f"that only other records have is left out; name the columns in {param('fields')}."
            )
            _warn(InputWarning(printable(message)), caller)
        kinds, request = dict.fromkeys(names), request.with_own_names(names)
    survey.check_fields(request)
    specs = tuple(
        choose_column(name, sample, request) if kind is None else ColumnSpec.typed(name, kind)
        for name, kind in kinds.items()
    )
    request = replace(request, specs=specs)
    # Most errors show in the first batch, and local Spark workers then find the kernels compiled.
    for opened in sample[:1]:
        next(first_batches(opened, request), None)
    name = source[:_MAX_NAME_LENGTH] + "..." * (len(source) > _MAX_NAME_LENGTH)
    return ReadingPlan(request, name, 0, 0, 0, job.max_rejected, fields is not None, caller)


def streaming_request(dataset: FileDataset, specs: tuple[ColumnSpec, ...]) -> ScanRequest:
    """Return the request of a pass that cannot be repeated."""
    return _request_of(dataset.survey, specs)


def _request_of(survey: Survey, specs: tuple[ColumnSpec, ...]) -> ScanRequest:
    # A job repeats its pass after a wrong guess, but rows that were handed out cannot be taken
    # back. So no split guesses its start, and the survey searches for names as well as it can.
    request = replace(
        survey.request,
        specs=specs,
        keeps_whole=guesses_starts,
        has_request_clients=survey.has_request_clients,
    )
    if derivable := names_with_rules(request.names, request.options.derived):
        request = request.with_own_names(survey.own_names(derivable))
    return request


def guesses_starts(schema: Schema) -> bool:
    """Tell whether a split of a file has to guess where its first record begins."""
    return not schema.can_start_at_any_line


def _warn(warning: InputWarning, caller: tuple[str, int, str]) -> None:
    # Without a registry, Python does not hide the warning of a second call as a repetition.
    warnings.warn_explicit(warning, InputWarning, *caller)


def _check_damage(stats: ScanStats) -> None:
    """Raise a JobError if a file could not be read to its end."""
    if stats.damaged:
        (name, cause), *others = sorted(stats.damaged.items())
        more = f" (and {counted(len(others), 'more file')})" if others else ""
        raise JobError(
            printable(f"{name}{more} is damaged: {cause}; restore it, or leave it out of the input")
        )


def _caller() -> tuple[str, int, str]:
    frame = inspect.currentframe()
    assert frame is not None
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("sketchmill."):
        frame = frame.f_back
    return frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__", "")
