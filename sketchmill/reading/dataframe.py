"""This module reads on Spark: as the lazy DataFrame of `read`, and for the data source."""

import json
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self, cast

import pyarrow as pa
from pyspark.accumulators import AccumulatorParam
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from sketchmill.classes import dataclass
from sketchmill.engines.spark.frames import spark_type
from sketchmill.engines.spark.session import is_connect, translating_errors
from sketchmill.errors import InputWarning, UsageError, param, suggestion
from sketchmill.garbage import freeze_loaded_objects
from sketchmill.input.batch import Batch, ColumnSpec
from sketchmill.input.blocks import OpenFile
from sketchmill.input.datasets.files import FileDataset
from sketchmill.input.datasets.opening import paths_of, scan_request
from sketchmill.input.files.splits import Task
from sketchmill.input.scan_stats import ScanStats
from sketchmill.input.survey import FileSample, Survey
from sketchmill.job import Job
from sketchmill.options import (
    FormatOptions,
    ScanOptions,
    as_size,
    check_choice,
    check_integer,
    from_text,
)
from sketchmill.reading.plan import ReadingPlan, guesses_starts, plan_columns, plan_read
from sketchmill.storage.filesystems import local_path
from sketchmill.storage.listing import STANDARD_INPUT, NoFilesError

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

    from sketchmill.engines.spark.engine import SparkEngine
    from sketchmill.engines.spark.shuffle import SparkTasks

_BYTES_PER_NUMBER = 64
# Above this size, checking the splits of a CSV file in parallel beats reading it in one task.
_MAX_UNSPLIT_BYTES = 1 << 30

_OPTIONS = (
    *("path", "paths", "fields", "where", "from", "from_", "to"),
    *("rejects", "max_rejected", "split_size", *FormatOptions.__annotations__),
)
STREAM_OPTIONS = {
    name.lower(): name
    for name in ("maxBytesPerTrigger", "maxFilesPerTrigger", "failOnDataLoss", "rewritten")
}
"""Spark gives options in lower case. Those that its own sources have keep their names."""
_TYPE_NAMES = {"string": "string", "long": "integer", "double": "double", "timestamp": "timestamp"}

_StatsByTask = dict[int, ScanStats]


def plan_for_spark(job: Job, source: object, fields: object) -> tuple[ReadingPlan, FileDataset]:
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
    plan, dataset = plan_read(job, paths, fields)
    specs = tuple(
        spec._replace(arrow_type=spark_type(spec.field, spec.arrow_type))
        for spec in plan.request.specs
    )
    request = replace(plan.request, specs=specs)
    if not (
        request.rejects
        or is_connect(job.options.get("spark"))
        or any(map(_needs_checked_splits, dataset.survey))
    ):
        return replace(plan, request=request), dataset
    scan = job.scan(
        replace(dataset, request=replace(request, keeps_whole=None)), checks_fields=False
    )
    scan.fold(_CountingFold(specs))
    plan.conclude(scan.stats)
    plan = replace(plan, request=replace(scan.dataset.request_for(specs), rejects=None))
    return replace(plan, is_checked=True), replace(dataset, unsplit=scan.dataset.unsplit)


def _is_pipe(path: str) -> bool:
    local = local_path(path) or ""
    is_special = os.path.exists(local) and not (os.path.isfile(local) or os.path.isdir(local))
    return is_special or path == STANDARD_INPUT


def _needs_checked_splits(opened: OpenFile) -> bool:
    is_large = opened.file.size > _MAX_UNSPLIT_BYTES
    return is_large and opened.is_splittable and guesses_starts(opened.schema)


@dataclass(frozen=True)
class _CountingFold:
    """This fold reads the columns and keeps nothing, so that only the counters remain."""

    specs: tuple[ColumnSpec, ...]

    def fold(self, batches: Iterable[Batch], task_number: int) -> Any:
        """Read all the batches of a task."""
        for _ in batches:
            pass

    def merge(self, state: Any, later: Any, /) -> Any:
        """Return the empty state."""
        return state


def spark_schema(plan: ReadingPlan) -> StructType:
    """Return the schema of a plan in Spark's types."""
    return from_arrow_schema(plan.schema, prefer_timestamp_ntz=True)


def make_dataframe(plan: ReadingPlan, dataset: FileDataset) -> "DataFrame":
    """Return the DataFrame that reads the tasks of a dataset."""
    engine, tasks = cast("SparkEngine", dataset.engine), dataset.tasks
    partitions = cast("SparkTasks[Task]", engine.tasks(tasks, dataset.decompressed_size)).partitions
    counters = None
    if not plan.is_checked:
        counters = engine.spark.sparkContext.accumulator({}, _Announcer(plan, len(tasks)))
    # Spark estimates the size of the result from that of the range. With one number for each task
    # it would take any input for tiny, and broadcast it in a join. So the range grows with the
    # input, and a filter, which does not lower the estimate, leaves one number for each task.
    stride = 2 ** round(math.log2(plan.mean_task_cost / _BYTES_PER_NUMBER))

    def read_partition(numbers: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for number in [number for batch in numbers for number in batch.column(0).to_pylist()]:
            task, stats = tasks[number // stride], ScanStats()
            yield from plan.checked_batches(task, stats)
            if counters is not None:
                counters.add({task.number: stats})
        freeze_loaded_objects()

    with translating_errors():
        numbers = engine.spark.range(len(tasks) * stride, numPartitions=partitions)
        numbers = numbers.where(f"id & {stride - 1} = 0")
        return engine.adapter.map_batches(numbers, read_partition, spark_schema(plan))


class _Announcer(AccumulatorParam[_StatsByTask]):
    """An _Announcer receives the statistics of tasks, and issues their warnings on the driver.

    A task counts once, however often Spark runs it. An action need not run all tasks, so the first
    problem is announced at once, and the totals follow when every task has run.
    """

    def __init__(self, plan: ReadingPlan | None, task_count: int) -> None:
        self._plan, self._task_count = plan, task_count
        self._seen: set[int] = set()
        self._has_warned = False

    def __reduce__(self) -> tuple[type, tuple[None, int]]:
        # The copy on an executor only collects.
        return _Announcer, (None, self._task_count)

    def zero(self, value: _StatsByTask) -> _StatsByTask:
        """Return the value of an accumulator that no task has added to."""
        return {}

    def addInPlace(self, collected: _StatsByTask, added: _StatsByTask) -> _StatsByTask:
        """Add the statistics of the tasks that have not been counted yet."""
        if self._plan is None:
            return collected | added
        if not (new := sorted(added.keys() - self._seen)):
            return collected
        self._seen.update(new)
        collected |= {number: added[number] for number in new}
        if len(self._seen) == self._task_count:
            self._announce(self._plan, collected, is_whole=True)
            collected.clear()  # PySpark keeps every accumulator until the process ends.
        elif not self._has_warned:
            self._announce(self._plan, {number: added[number] for number in new}, False)
        return collected

    def _announce(self, plan: ReadingPlan, by_task: _StatsByTask, is_whole: bool) -> None:
        stats = ScanStats()
        for number in sorted(by_task):
            stats.merge(by_task[number])
        try:
            self._has_warned = plan.announce(stats, is_whole)
        except InputWarning as warning:
            # A filter has made the warning an error. This is PySpark's accumulator thread, where
            # an exception would not reach the caller, and would cut off every other accumulator.
            self._has_warned = True
            warnings.showwarning(warning, InputWarning, *plan.caller[:2])


class SourcePlan(NamedTuple):
    """A SourcePlan is a ReadingPlan with its tasks, for a data source that has no way to warn.

    Spark runs a data source in worker processes, even while it plans, and sends nothing but rows
    and errors back to the caller. So whatever `read` would warn of is an error, unless an option
    shows that the caller expects bad input.
    """

    plan: ReadingPlan
    tasks: list[Task]
    paths: list[str]
    options: Mapping[str, Any]
    """These are the checked keywords of `read`, and the `STREAM_OPTIONS`."""
    no_files: NoFilesError | None = None
    """If this is set, the input is an empty folder, which only a stream can read."""

    @classmethod
    def of(cls, options: Mapping[str, str], schema: StructType | None) -> Self:
        """Plan the reading that the options ask for. `schema` is one that the caller gave."""
        keywords = _keywords(options)
        paths = [*keywords.pop("paths", []), *filter(None, [keywords.pop("path", None)])]
        fields = keywords.pop("fields", None)
        if schema is not None:
            if fields is not None:
                raise UsageError(f"give either a schema or the option {param('fields')}")
            fields = {each.name: _TYPE_NAMES.get(each.dataType.typeName()) for each in schema}
        own = {name: keywords.pop(name) for name in STREAM_OPTIONS if name in keywords}
        with Job(keywords | {"engine": "inline"}, ScanOptions) as job:
            try:
                plan, dataset = plan_for_spark(job, paths, fields)
                tasks, no_files = dataset.tasks, None
            except NoFilesError as error:
                if fields is None or not all(os.path.isdir(local_path(x) or "") for x in paths):
                    raise
                request, tasks, no_files = scan_request(job.options), [], error
                survey = Survey(FileSample([], request), request)
                plan = plan_columns(job, ", ".join(paths), survey, fields)
        for given, found in zip(schema or (), spark_schema(plan), strict=False):
            if given.dataType != found.dataType:
                raise UsageError(
                    f'the schema gives "{given.name}" the type {given.dataType.simpleString()}; '
                    f"give it one of {', '.join(_TYPE_NAMES)}, and cast it afterwards"
                )
        return cls(plan, tasks, paths, {**job.options, **own}, no_files)

    @property
    def schema(self) -> StructType:
        """The columns in Spark's types."""
        return spark_schema(self.plan)

    def batches(self, task: Task) -> Iterator[pa.RecordBatch]:
        """Yield the records of a task, and then fail or warn if anything went wrong."""
        stats = ScanStats()
        yield from self.plan.checked_batches(task, stats)
        freeze_loaded_objects()
        self.plan.check_accepted(stats, bool(self.options.keys() & {"max_rejected", "rejects"}))
        self.plan.announce(stats, is_whole=False)


def _keywords(options: Mapping[str, str]) -> dict[str, Any]:
    keywords: dict[str, Any] = {}
    for name, text in options.items():
        if name in STREAM_OPTIONS:
            keywords[name] = _stream_option(name, text)
            continue
        if name not in _OPTIONS:
            known = [*_OPTIONS, *STREAM_OPTIONS.values()]
            raise UsageError(f'there is no option "{name}"; {suggestion(name, known)}')
        if name in ("path", "paths", "fields"):
            keywords[name] = _own_option(name, text)
        else:
            keyword = "from_" if name == "from" else name
            keywords[keyword] = from_text(keyword, text)
    return keywords


def _stream_option(name: str, text: str) -> object:
    shown = STREAM_OPTIONS[name]
    if name == "rewritten":
        return check_choice(shown, text, ("refuse", "skip", "count"))
    if name == "failondataloss":
        return check_choice(shown, text.lower(), ("true", "false")) == "true"
    if name == "maxbytespertrigger":
        return as_size(shown, text)
    return check_integer(shown, int(text) if text.isdecimal() else text, 1)


def _own_option(name: str, text: str) -> object:
    try:
        return text if name == "path" else json.loads(text) if name == "paths" else _fields(text)
    except ValueError:
        expected = "a JSON array" if name == "paths" else "names with commas between them, or JSON"
        raise UsageError(f'the option "{name}" is "{text}"; give {expected}') from None


def _fields(text: str) -> object:
    """Parse "time, id:integer", or a JSON array or object for names that have such marks."""
    if text.lstrip().startswith(("[", "{")):
        return json.loads(text)
    pairs = (each.partition(":") for each in text.split(","))
    return {name.strip(): kind.strip() or None for name, _, kind in pairs}
