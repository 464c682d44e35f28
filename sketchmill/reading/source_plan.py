"""This module turns the text options of the data source into a plan, and runs its tasks."""

import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import pyarrow as pa
from pyspark.sql.types import StructType

from sketchmill.errors import JobError, UsageError, param, suggestion
from sketchmill.garbage import freeze_loaded_objects
from sketchmill.input.files.splits import Task
from sketchmill.input.scan_stats import ScanStats
from sketchmill.job import Job
from sketchmill.options import FormatOptions, ScanOptions
from sketchmill.reading.dataframe import spark_schema
from sketchmill.reading.plan import ReadPlan, plan_for_spark

_OPTIONS = (
    *("path", "paths", "fields", "where", "from", "from_", "to"),
    *("rejects", "max_rejected", "split_size", *FormatOptions.__annotations__),
)
_TYPE_NAMES = {"string": "string", "long": "integer", "double": "double", "timestamp": "timestamp"}


class SourcePlan(NamedTuple):
    """A SourcePlan is a ReadPlan with its tasks, for a data source that has no way to warn.

    Spark runs a data source in worker processes, even while it plans, and sends nothing but rows
    and errors back to the caller. So whatever `read` would warn of is an error, unless an option
    shows that the caller expects bad input.
    """

    plan: ReadPlan
    tasks: list[Task]
    is_strict: bool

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
        with Job(keywords | {"engine": "inline"}, ScanOptions) as job:
            plan, dataset = plan_for_spark(job, paths, fields)
        for given, found in zip(schema or (), spark_schema(plan), strict=False):
            if given.dataType != found.dataType:
                raise UsageError(
                    f'the schema gives "{given.name}" the type {given.dataType.simpleString()}; '
                    f"give it one of {', '.join(_TYPE_NAMES)}, and cast it afterwards"
                )
        return cls(plan, dataset.tasks, not keywords.keys() & {"max_rejected", "rejects"})

    @property
    def schema(self) -> StructType:
        """The columns in Spark's types."""
        return spark_schema(self.plan)

    def batches(self, task: Task) -> Iterator[pa.RecordBatch]:
        """Yield the records of a task, and then fail or warn if anything went wrong."""
        stats, problems = ScanStats(), self.plan.problems
        yield from self.plan.checked_batches(task, stats)
        freeze_loaded_objects()
        if self.is_strict and (message := problems.describe(stats, is_whole=False)):
            raise JobError(
                "the input has problems, and a data source cannot warn of them; to accept them, "
                f'set the option "max_rejected" to a share such as 0.1\n{message}'
            )
        problems.announce(stats, is_whole=False)


def _keywords(options: Mapping[str, str]) -> dict[str, Any]:
    parsers: dict[str, tuple[Callable[[str], object], str]] = {
        "paths": (json.loads, "a JSON array"),
        "where": (_texts, "one test, or a JSON array of tests"),
        "route": (_texts, "one template, or a JSON array of templates"),
        "derive": (_texts, "one definition, or a JSON array of definitions"),
        "trusted_proxy": (_texts, "networks with commas between them, or a JSON array"),
        "fields": (_fields, "names with commas between them, or JSON"),
        "max_rejected": (float, "a number"),
        "header_line": (int, "a whole number"),
        "year": (int, "a whole number"),
    }
    keywords = {}
    for name, text in options.items():
        if name not in _OPTIONS:
            raise UsageError(f'there is no option "{name}"; {suggestion(name, _OPTIONS)}')
        parse, expected = parsers.get(name, (str, "text"))
        try:
            keywords["from_" if name == "from" else name] = parse(text)
        except ValueError:
            raise UsageError(f'the option "{name}" is "{text}"; give {expected}') from None
    return keywords


def _texts(text: str) -> object:
    return json.loads(text) if text.lstrip().startswith("[") else text


def _fields(text: str) -> object:
    """Parse "time, id:integer", or a JSON array or object for names that have such marks."""
    if text.lstrip().startswith(("[", "{")):
        return json.loads(text)
    pairs = (each.partition(":") for each in text.split(","))
    return {name.strip(): kind.strip() or None for name, _, kind in pairs}
