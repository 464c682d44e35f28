"""A task -> batches of columns. Every record is counted as parsed or as rejected."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from jobs.errors import RefusalError
from jobs.inputs.batch import RECORD, TIME, Batch, Need, View
from jobs.inputs.blocks import WHOLE_RECORD, Block, OpenFile
from jobs.inputs.conditions import Condition
from jobs.inputs.converter import Converter
from jobs.inputs.formats import lines
from jobs.inputs.layout import NOT_A_RECORD, Field, Schema
from jobs.inputs.opening import open_file
from jobs.inputs.options import ReadOptions
from jobs.inputs.rejects import RejectsTarget, RejectsWriter
from jobs.inputs.report import LACKS_FIELD, SHOWN_REJECTIONS, Report, Tally
from jobs.inputs.splits import Split, Task
from jobs.inputs.values.calendar import NO_TIME
from jobs.inputs.values.spans import Spans
from sketches.columns import to_arrow
from sketches.compiled import Flags

_SHOWN_BYTES = 200
_PROSE = re.compile(r"(?i)(/(readme|licen[cs]e|notice|copying)[^/]*|\.(md|rst|html))$")


@dataclass(frozen=True)
class Request:
    """Which columns of which records."""

    options: ReadOptions
    needs: tuple[Need, ...]
    conditions: tuple[Condition, ...] = ()
    rejects: RejectsTarget | None = None
    new_reader: "Callable[[Request, int], TaskReader] | None" = None
    """For a job that takes its input in another shape than parsed records."""

    def reader(self, task_number: int) -> "TaskReader":
        return (self.new_reader or TaskReader)(self, task_number)

    @property
    def all_needs(self) -> list[Need]:
        return list(dict.fromkeys([*self.needs, *(each.need for each in self.conditions)]))

    def name_in(self, schema: Schema, need: Need) -> str | None:
        return (self.options.time_field or schema.time_name()) if need == TIME else need.field

    def field_in(self, schema: Schema, need: Need) -> Field | None:
        if need == RECORD:
            return Field.of(WHOLE_RECORD)
        name = self.name_in(schema, need)
        return schema.field(name) if name else None


class TaskReader:
    def __init__(self, request: Request, task_number: int) -> None:
        self.report = Report()
        self._request = request
        self._rejects = request.rejects and RejectsWriter(request.rejects, task_number)

    def read(self, task: Task) -> Iterator[Batch]:
        options = self._request.options
        return self.read_opened(
            (open_file(split.file, options, self.report), split) for split in task.splits
        )

    def read_opened(self, splits: Iterable[tuple[OpenFile | None, Split]]) -> Iterator[Batch]:
        """A refusal ends the task and travels in its report: Spark would retry an exception."""
        try:
            for opened, split in splits:
                if opened is not None:
                    yield from self._read_split(opened, split)
        except RefusalError as refusal:
            self.report.refusal = str(refusal)
        if self._rejects:
            self._rejects.finish()

    def _read_split(self, opened: OpenFile, split: Split) -> Iterator[Batch]:
        request, schema, file = self._request, opened.schema, opened.file
        fields = {need: request.field_in(schema, need) for need in request.all_needs}
        if lacking := _lacking(fields):
            # An error log among access logs is no fault; a file of no known format may be one.
            if not file.named and (schema.format != lines.NAME or _PROSE.search(file.name)):
                self.report.skipped[file.name] = f"{file.name} ({schema.format}) has no {lacking}"
                return
            for block in opened.blocks(split, (), self.report):
                reason = f"its file, read as {schema.format}, has no {lacking}"
                self._reject(block, block.faults != NOT_A_RECORD, reason)
            return
        for name in {need.field for need, field in fields.items() if field is None}:
            self.report.tally(LACKS_FIELD, name, Tally(not split.start, file.name, ""))
        sources = [source for field in fields.values() if field for source in field.sources]
        converter = Converter(opened, request.options, self.report)
        for block in opened.blocks(split, list(dict.fromkeys(sources)), self.report):
            batch = self._convert(block, Selection(block, fields, converter, request, schema))
            if batch.size:
                yield batch

    def _convert(self, block: Block, selection: "Selection") -> Batch:
        if block.faults.any():
            self._reject(block, (block.faults != 0) & (block.faults != NOT_A_RECORD), None)
            selection.keep(block.faults == 0)
        for need in self._request.all_needs:
            if need.view is View.TIME and (untimed := selection.column(need) == NO_TIME).any():
                rows = np.zeros(len(block.faults), bool)
                rows[selection.rows[untimed]] = True
                self._reject(block, rows, "its time cannot be read; --time-format names a spelling")
                selection.keep(~untimed)
        self.report.parsed += len(selection.rows)
        for condition in self._request.conditions:
            selection.keep(condition.passes(selection.column(condition.need)))
        columns = {need: selection.column(need) for need in self._request.needs}
        return Batch(len(selection.rows), columns)

    def _reject(self, block: Block, rejected: Flags, reason: str | None) -> None:
        rows, shown = np.flatnonzero(rejected), self.report.rejections
        self.report.rejected += len(rows)
        wanted = rows if self._rejects else rows[: SHOWN_REJECTIONS - len(shown)]
        rejections = [
            block.rejection(row, reason or block.reasons[block.faults[row] - 1])
            for row in wanted.tolist()
        ]
        for rejection in rejections[: SHOWN_REJECTIONS - len(shown)]:
            shown.append(rejection._replace(text=rejection.text[:_SHOWN_BYTES]))
        if self._rejects and rejections:
            self._rejects.write(rejections)


class Selection:
    """The rows of a block that are still wanted. A column is converted when first asked for."""

    def __init__(
        self, block: Block, fields: dict[Need, Field | None], converter: Converter,
        request: Request, schema: Schema,
    ) -> None:  # fmt: skip
        self.rows = np.arange(len(block.faults))
        self._values, self._fields, self._converter = block.values, fields, converter
        self._request, self._schema = request, schema
        self._columns: dict[Need, Any] = {}

    def column(self, need: Need) -> Any:
        if need not in self._columns:
            values, field = self._values, self._fields[need]
            if field is None:
                values, field = {"none": Spans.missing(len(self.rows))}, Field.of("none")
            name = self._request.name_in(self._schema, need) or ""
            self._columns[need] = self._converter.column(values, name, field, need.view)
        return self._columns[need]

    def keep(self, kept: Flags) -> None:
        if not kept.all():
            self.rows = self.rows[kept]
            self._values = {name: _filtered(each, kept) for name, each in self._values.items()}
            self._columns = {need: _filtered(each, kept) for need, each in self._columns.items()}


def _filtered(column: Any, kept: Flags) -> Any:
    if isinstance(column, pa.Array):
        return column.filter(to_arrow(kept))
    return column.take(kept) if isinstance(column, Spans) else column[kept]


def _lacking(fields: dict[Need, Field | None]) -> str | None:
    """What a file lacks, if that leaves nothing to measure in it."""
    named = {need.field: field for need, field in fields.items() if need.field}
    if named and not any(named.values()):
        return "field " + " or ".join(f'"{name}"' for name in named)
    return "time field" if TIME in fields and fields[TIME] is None else None
