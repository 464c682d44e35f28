"""A TaskReader reads a task's splits as batches, and counts each record as parsed or rejected."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sketches._core.jit.compiled import Flags, Integers
from sketchmill.errors import param
from sketchmill.input.batch import RECORD, TIME, Batch, ColumnSpec, ColumnType
from sketchmill.input.blocks import WHOLE_RECORD, Block, OpenFile
from sketchmill.input.conditions import Condition, condition_of
from sketchmill.input.converter import Converter
from sketchmill.input.derived.registry import needed_names
from sketchmill.input.derived.resolution import Resolver
from sketchmill.input.detect.other_files import has_no_requests
from sketchmill.input.detect.other_lines import OtherLines
from sketchmill.input.detect.vocabulary import LogKind, is_documentation
from sketchmill.input.files.splits import Split, Task
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.formats import lines
from sketchmill.input.layout import IGNORED, NOT_A_RECORD, Field, Layout, Schema
from sketchmill.input.opening import LayoutCache, open_file
from sketchmill.input.options import ReadOptions
from sketchmill.input.rejects import RejectsTarget, RejectsWriter
from sketchmill.input.scan_stats import MAX_SHOWN_REJECTIONS, Anomaly, Occurrences, ScanStats
from sketchmill.input.selection import FileColumns, Selection
from sketchmill.input.values.calendar import NO_TIME
from sketchmill.storage.listing import InputFile
from sketchmill.storage.opening import prefetching

_SHOWN_BYTES = 200


@dataclass(frozen=True)
class ScanRequest:
    """A ScanRequest says which columns to read, and which conditions records must satisfy."""

    options: ReadOptions
    specs: tuple[ColumnSpec, ...]
    conditions: tuple[Condition, ...] = ()
    rejects: RejectsTarget | None = None
    """If this is set, every rejected record is saved there."""
    new_reader: "Callable[[ScanRequest, int], TaskReader] | None" = None
    """This creates the reader for a job that needs something else than parsed records."""
    has_request_clients: bool = False
    """If this is true, an error log's `client` is read only with another of its fields."""
    layouts: LayoutCache = dataclasses.field(default_factory=LayoutCache, compare=False, repr=False)
    """All requests of a run share this, so that the format of each file is detected once."""

    def open(self, file: InputFile, stats: ScanStats) -> OpenFile | None:
        """Open a file, or record in `stats` why it has no readable records and return None."""
        return open_file(file, self.options, stats, self.layouts)

    def with_own_names(self, names: Iterable[str]) -> Self:
        """Return the request with these names among those that are never derived."""
        derived = self.options.derived
        derived = replace(derived, own_names=frozenset([*(derived.own_names or ()), *names]))
        return replace(self, options=replace(self.options, derived=derived))

    def reader(self, task_number: int) -> "TaskReader":
        """Return a new reader for the task with this number."""
        return (self.new_reader or TaskReader)(self, task_number)

    @functools.cached_property
    def tests(self) -> dict[ColumnSpec, Condition]:
        """Return the condition of each requested column that holds the outcome of one."""
        return {spec: test for spec in self.specs if (test := condition_of(spec, self.options))}

    @property
    def all_specs(self) -> list[ColumnSpec]:
        """Return the requested columns and those that the conditions test, each once."""
        plain = (spec for spec in self.specs if spec not in self.tests)
        tested = (each.spec for each in (*self.tests.values(), *self.conditions))
        return list(dict.fromkeys([*plain, *tested]))

    @property
    def names(self) -> list[str]:
        """Return the names of the fields that the columns, the conditions and the options name."""
        names = [*(spec.field for spec in self.all_specs), self.options.time_field]
        return list(dict.fromkeys(filter(None, names)))

    @functools.cached_property
    def reads_client(self) -> bool:
        """Return whether `client` is read, or a field that is derived from it."""
        names = needed_names(self.names, self.options.derived)
        return any(name.casefold() == "client" for name in names)

    def name_in(self, schema: Schema, spec: ColumnSpec) -> str | None:
        """Return the name of the field for a column, or None if no time field is known."""
        return (
            (self.options.time_field or schema.default_time_field()) if spec == TIME else spec.field
        )

    def field_in(self, schema: Schema, spec: ColumnSpec) -> Field | None:
        """Return the field that supplies a column, or None if the schema has no such field."""
        if spec == RECORD:
            return Field.of(WHOLE_RECORD)
        name = self.name_in(schema, spec)
        return self.resolver(schema).field(name) if name else None

    def resolver(self, schema: Schema) -> Resolver:
        """Return what finds the fields of a schema, the derived ones included."""
        hides_incidental = False
        if self.has_request_clients and schema.kind is LogKind.SERVER_ERRORS:
            names = set(needed_names(self.names, self.options.derived)) - {"time"}
            fields = map(schema.field, filter(schema.has_sampled_field, names))
            hides_incidental = all(each.is_incidental for each in fields if each)
        return Resolver(schema, self.options.derived, hides_incidental)

    def columns_in(self, opened: OpenFile, stats: ScanStats) -> FileColumns:
        """Return how a file supplies the columns, and record the notices about them in `stats`."""
        schema = opened.schema
        names = {spec: self.name_in(schema, spec) or "" for spec in self.all_specs}
        resolver, used = self.resolver(schema), list(filter(None, names.values()))
        for notice in resolver.notices(used):
            stats.notices.setdefault(notice, opened.file.name)
        for name in resolver.unexpected_names(used):
            stats.add_own_name(name, opened.file.name)
        if self.reads_client and not self.has_request_clients:
            if schema.has_request_clients:
                stats.client_kinds.add(LogKind.REQUESTS)
            elif schema.kind is LogKind.SERVER_ERRORS:
                stats.client_kinds.add(schema.kind)
        fields = {spec: self.field_in(schema, spec) for spec in names}
        return FileColumns(fields, names, self.converter(opened, stats))

    def missing_fields(self, fields: dict[ColumnSpec, Field | None]) -> str | None:
        """Describe what a file lacks if that leaves nothing to measure in it, or return None."""
        named = {spec.field: field for spec, field in fields.items() if spec.field}
        found = [field for field in named.values() if field]
        is_about_requests = len(found) < len(named) and all(each.is_incidental for each in found)
        if is_about_requests:
            return "field " + " or ".join(f'"{name}"' for name in named)
        return "time field" if TIME in fields and fields[TIME] is None else None

    def converter(self, opened: OpenFile, stats: ScanStats) -> Converter:
        """Return a new converter for the fields of one file."""
        return Converter(opened, self.options, stats)


class TaskReader:
    """A TaskReader reads the records of one task, and collects statistics about them in `stats`."""

    def __init__(self, request: ScanRequest, task_number: int) -> None:
        self.stats = ScanStats()
        self.guessed_starts: set[str] = set()
        """These are the files in which the task had to guess the state at a split's start."""
        self._request = request
        self._rejects = request.rejects and RejectsWriter(request.rejects, task_number)

    def read(self, task: Task) -> Iterator[Batch]:
        """Open the task's files one after another, and yield their records in batches."""
        return self.read_opened(
            (self._request.open(split.file, self.stats), split)
            for split in prefetching(task.splits)
        )

    def read_opened(self, splits: Iterable[tuple[OpenFile | None, Split]]) -> Iterator[Batch]:
        """Yield the batches of splits whose files are already open.

        None stands for an empty file.
        """
        for opened, split in splits:
            if opened is None:
                continue
            layout = opened.schema
            if split.start and isinstance(layout, Layout) and not layout.can_start_at_any_line:
                self.guessed_starts.add(opened.file.location)
            yield from self._read_split(opened, split)
        if self._rejects:
            self._rejects.finish()

    def _read_split(self, opened: OpenFile, split: Split) -> Iterator[Batch]:
        request, schema, file = self._request, opened.schema, opened.file
        fields = {spec: request.field_in(schema, spec) for spec in request.all_specs}
        missing = request.missing_fields(fields)
        if isinstance(opened, TextFile) and has_no_requests(opened, fields, self.stats):
            missing = request.missing_fields(dict.fromkeys(spec for spec in fields if spec.field))
        if missing:
            # A file of another known format, such as an error log among access logs, is skipped. A
            # file of no known format may be a damaged log, so its records are rejected.
            if not file.named and (schema.format != lines.NAME or is_documentation(file.name)):
                reason = f"{file.name} ({schema.format_label}) has no {missing}"
                self.stats.skipped[file.name] = reason
                return
            for block in opened.blocks(split, (), self.stats):
                reason = f"its file, read as {schema.format_label}, has no {missing}"
                self._reject_all(block, reason)
            return
        for name in {spec.field for spec, field in fields.items() if field is None}:
            self.stats.add_anomaly(
                Anomaly.MISSING_FIELD, name, Occurrences(not split.start, file.name, "")
            )
        others = None
        if isinstance(opened, TextFile):
            others = OtherLines(opened, request.options, self.stats)
            if schema.format == lines.NAME and not (fields or request.options.format):
                self.stats.notices.setdefault(_unrecognized_notice(), file.name)
        yield from self._read_blocks(opened, split, others)

    def _read_blocks(
        self, opened: OpenFile, split: Split, others: OtherLines | None
    ) -> Iterator[Batch]:
        request = self._request
        own = request.columns_in(opened, self.stats)
        if opened.schema.has_dynamic_fields:
            own = own._replace(keyed_file=opened.file.name)
        readers: dict[int, FileColumns] = {}
        for block in opened.blocks(split, own.raw_names, self.stats):
            parts = [(own, block)]
            if others is not None and block.error_codes.any():
                for other, records, rows in others.take_requests(block):
                    if id(other) not in readers:
                        readers[id(other)] = request.columns_in(other, self.stats)
                    columns = readers[id(other)]
                    found = other.block_of(records.take(rows), columns.raw_names, self.stats)
                    parts.append((columns, _taken_from(block, rows, found)))
                others.ignore_known_kinds(block)
            for columns, part in parts:
                if (batch := self._convert(part, Selection(part, columns))).size:
                    yield batch

    def _convert(self, block: Block, selection: Selection) -> Batch:
        if block.error_codes.any():
            self._reject(block, (block.error_codes != 0) & (block.error_codes < IGNORED), None)
            self._count_ignored(block)
            selection.keep(block.error_codes == 0)
        for spec in self._request.all_specs:
            if (
                spec.type is ColumnType.TIME
                and (untimed := selection.column(spec) == NO_TIME).any()
            ):
                rows = np.zeros(len(block.error_codes), bool)
                rows[selection.rows[untimed]] = True
                reason = f"its time cannot be read; give its format with {param('time_format')}"
                self._reject(block, rows, reason)
                selection.keep(~untimed)
        self.stats.parsed += len(selection.rows)
        parsed = len(selection.rows)
        conditions = self._request.conditions
        # A measured field counts only after the filters, which may select the records that have it.
        selection.record_presence((each.spec for each in conditions), self.stats)
        for condition in sorted(conditions, key=lambda each: selection.is_costly(each.spec)):
            selection.keep(_passing(condition, selection))
        self.stats.filtered += parsed - len(selection.rows)
        tests = self._request.tests
        measured = (tests[spec].spec if spec in tests else spec for spec in self._request.specs)
        selection.record_presence(measured, self.stats)
        columns = {
            spec: _passing(tests[spec], selection) if spec in tests else selection.column(spec)
            for spec in self._request.specs
        }
        return Batch(len(selection.rows), columns)

    def _count_ignored(self, block: Block) -> None:
        rows = np.flatnonzero(block.error_codes == IGNORED)
        self.stats.ignored += len(rows)
        if len(rows) and self.stats.first_ignored is None:
            first = block.rejection(int(rows[0]), "")
            self.stats.first_ignored = first._replace(text=first.text[:_SHOWN_BYTES])

    def _reject_all(self, block: Block, reason: str) -> None:
        self._reject(block, block.error_codes < IGNORED, reason)
        self._count_ignored(block)

    def _reject(self, block: Block, rejected: Flags, reason: str | None) -> None:
        """Count the flagged rows as rejected. If `reason` is None, their error codes supply it."""
        rows, shown = np.flatnonzero(rejected), self.stats.rejections
        self.stats.rejected += len(rows)
        wanted = rows if self._rejects else rows[: MAX_SHOWN_REJECTIONS - len(shown)]
        rejections = [
            block.rejection(row, reason or block.reasons[block.error_codes[row] - 1])
            for row in wanted.tolist()
        ]
        for rejection in rejections[: MAX_SHOWN_REJECTIONS - len(shown)]:
            shown.append(rejection._replace(text=rejection.text[:_SHOWN_BYTES]))
        if self._rejects and rejections:
            self._rejects.write(rejections)


def _passing(condition: Condition, selection: Selection) -> Flags:
    exact = condition.for_values(selection.raw_values(condition.spec))
    return exact.passes(selection.column(condition.spec))


def _unrecognized_notice() -> str:
    return (
        "no format was recognized, so its lines are only counted; describe them with "
        f"{param('format')}, {param('log_format')} or {param('pattern')}"
    )


def _taken_from(block: Block, rows: Integers, found: Block) -> Block:
    """Remove these rows from a block, and return `found`, which has their records instead."""
    block.error_codes[rows] = NOT_A_RECORD
    return found._replace(rejection=lambda row, why: block.rejection(int(rows[row]), why))
