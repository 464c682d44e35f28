"""This module extends the readers, so that they give the typed Arrow columns of `read`.

A value that does not fit its column's type becomes null, and is counted as an anomaly.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as compute

from sketches._core.columns.buffers import flags_of, to_arrow, values_of
from sketches._core.jit.compiled import Flags, Integers
from sketchmill.errors import UsageError, cause_of, param
from sketchmill.input.batch import Batch, ColumnSpec, ColumnType
from sketchmill.input.blocks import OpenFile
from sketchmill.input.converter import Converter, Values, typed_values
from sketchmill.input.files.splits import Split
from sketchmill.input.layout import Field, Layout, Schema
from sketchmill.input.reader import ScanRequest, TaskReader
from sketchmill.input.scan_stats import Anomaly, Occurrences, ScanStats
from sketchmill.input.values.calendar import NO_TIME
from sketchmill.input.values.spans import Spans
from sketchmill.input.values.text import as_text, decode

TYPES = {
    "string": pa.string(),
    "integer": pa.int64(),
    "double": pa.float64(),
    "timestamp": pa.timestamp("us", "UTC"),
}
"""These are the types to which text can be converted, under the names that `fields` takes."""
STRING, INTEGER, DOUBLE, TIMESTAMP = TYPES.values()

# A float tells apart all numbers of up to 15 digits, so a shorter text is whole if its float is.
_EXACT_DIGITS = 15
_WIDE_INTEGER = pa.decimal128(38, 0)
_EXAMPLE_BYTES = 80


class Column(NamedTuple):
    """A Column is a field that `read` gives, with its type."""

    name: str
    type: pa.DataType
    stored: pa.DataType | None = None
    """If the column keeps its type from Parquet or ORC, this is the type that the files have."""

    @property
    def spec(self) -> ColumnSpec:
        """The key of this column in a Batch."""
        return ColumnSpec(self.name, ColumnType.ARROW)


@dataclass(frozen=True)
class TypedRequest(ScanRequest):
    """A TypedRequest asks for typed columns."""

    columns: tuple[Column, ...] = ()
    has_checked_splits: bool = False
    """If this is false, a file whose splits would have to guess their starts is read whole."""

    def with_columns(self, columns: Iterable[Column]) -> Self:
        """Return the same request for these columns."""
        columns = tuple(columns)
        return replace(self, columns=columns, specs=tuple(column.spec for column in columns))

    def reader(self, task_number: int) -> TaskReader:
        """Return a new reader for the task with this number."""
        return (TaskReader if self.has_checked_splits else _NoGuessReader)(self, task_number)

    def converter(self, opened: OpenFile, stats: ScanStats) -> Converter:
        """Return a new converter for the fields of one file."""
        return _TypedConverter(opened, self, stats)

    def name_in(self, schema: Schema, spec: ColumnSpec) -> str | None:
        """Return the field of a column. `time` is the time field, unless a file has its own."""
        if spec.field != "time" or spec.type is not ColumnType.ARROW:
            return super().name_in(schema, spec)
        if schema.has_sampled_field("time") and not schema.has_requests:
            return "time"
        return self.options.time_field or schema.default_time_field() or "time"

    def missing_fields(self, fields: dict[ColumnSpec, Field | None]) -> str | None:
        """Describe what a file lacks if it has no requested field apart from `time`.

        An error log among access logs has a time too, but its lines are not requests.
        """
        others = {spec: field for spec, field in fields.items() if spec.field != "time"}
        return super().missing_fields(others if any(spec.field for spec in others) else fields)


def guesses_starts(opened: OpenFile) -> bool:
    """Tell whether a split of this file has to guess where its first record begins."""
    return isinstance(opened.schema, Layout) and not opened.schema.can_start_at_any_line


class _NoGuessReader(TaskReader):
    """The first split of a CSV or W3C file reads all of it, and the others read nothing.

    A job repeats its pass after a wrong guess, but rows that were handed out cannot be taken back.
    """

    def read_opened(self, splits: Iterable[tuple[OpenFile | None, Split]]) -> Iterator[Batch]:
        """Yield the batches of splits whose files are already open."""
        return super().read_opened(
            (opened, Split.whole(split.file) if opened and guesses_starts(opened) else split)
            for opened, split in splits
            if not (split.start and opened and guesses_starts(opened))
        )


class _TypedConverter(Converter):
    """A _TypedConverter also makes the columns of the type ARROW."""

    def __init__(self, opened: OpenFile, request: TypedRequest, stats: ScanStats) -> None:
        super().__init__(opened, request.options, stats)
        self._columns = {column.spec: column for column in request.columns}

    def column(self, values: Values, name: str, field: Field, spec: ColumnSpec) -> pa.Array:
        """Return a field as the column that a spec asks for."""
        if (column := self._columns.get(spec)) is None:
            return super().column(values, name, field, spec)
        given = typed_values(values, field)
        if column.stored is not None:
            # The file lacks the column, derives it, or has its value in the name of a folder.
            if given is None:
                given = as_text(self._spans(values, name, field))[0].cast(STRING)
            return self._stored(given, field, column)
        if column.type == STRING:
            return self.text(values, name, field).cast(STRING)
        if given is not None and given.type == column.type:
            array = given
        elif column.type == INTEGER:
            array = self._integers(values, name, field)
        elif column.type == DOUBLE:
            numbers = self._numbers(values, name, field)
            array = to_arrow(numbers, ~np.isnan(numbers))
        else:
            array = self._timestamps(values, name, field)
        self._stats.values[name] += len(array) - array.null_count
        return array

    def _stored(self, given: pa.Array, field: Field, column: Column) -> pa.Array:
        if given.null_count == len(given):
            return pa.nulls(len(given), column.type)
        if field.always_utc and pa.types.is_timestamp(given.type):
            given = given.view(TIMESTAMP)
        if given.type == pa.large_string() != column.stored:
            given = given.cast(STRING)  # Our Parquet decoder gives all text as large strings.
        if given.type == column.type:
            return given
        cause = f"the other files have {column.stored}"
        if common_type([given.type, column.stored]) == column.stored:
            try:
                return self._cast(given, column)
            except pa.ArrowException as error:
                cause = cause_of(error)
        raise UsageError(
            f'{self._opened.file.name}: the column "{column.name}" is of type {given.type}, and '
            f"cannot be read as {column.type} ({cause}); give its type in {param('fields')}"
        )

    def _cast(self, given: pa.Array, column: Column) -> pa.Array:
        try:
            return given.cast(column.type)
        except pa.ArrowInvalid:
            options = compute.CastOptions(column.type, allow_time_truncate=True)
            array = given.cast(options=options)
        found = Occurrences(1, self._opened.file.name, "")
        self._stats.add_anomaly(Anomaly.NANOSECONDS_DROPPED, column.name, found)
        return array

    def _timestamps(self, values: Values, name: str, field: Field) -> pa.Array:
        times = self._times(values, name, field)
        if not (known := times != NO_TIME).all():
            spans = self._spans(values, name, field)
            self._count(Anomaly.NOT_A_TIME, name, spans, ~known & spans.present)
        return to_arrow(times, known).view(TIMESTAMP)

    def _integers(self, values: Values, name: str, field: Field) -> pa.Array:
        numbers = self._numbers(values, name, field)
        is_number = ~np.isnan(numbers)
        fits = (numbers == np.floor(numbers)) & (np.abs(numbers) <= 2**53)
        integers = np.where(fits, numbers, 0).astype(np.int64)
        first = field if field.derivation else field._replace(sources=field.sources[:1])
        spans = self._spans(values, name, first)
        is_long = is_number & (spans.ends - spans.starts > _EXACT_DIGITS)
        if is_long.any() and not field.power and first == field:
            integers[is_long], fits[is_long] = _long_integers(spans.take(is_long))
        self._count(Anomaly.NOT_AN_INTEGER, name, spans, is_number & ~fits)
        return to_arrow(integers, fits)

    def _count(self, anomaly: Anomaly, name: str, spans: Spans, rows: Flags) -> None:
        if count := int(np.count_nonzero(rows)):
            example = decode(spans.bytes_at(int(rows.argmax()))[:_EXAMPLE_BYTES])
            found = Occurrences(count, self._opened.file.name, example)
            self._stats.add_anomaly(anomaly, name, found)


def common_type(kinds: Iterable[pa.DataType]) -> pa.DataType | None:
    """Return the type that holds the values of all these types, or None if there is none."""
    schemas = [pa.schema([("column", kind)]) for kind in kinds]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        return None


def _long_integers(spans: Spans) -> tuple[Integers, Flags]:
    """Parse plain digits exactly, and flag the values that are integers of 64 bits."""
    text = as_text(spans)[0]
    is_plain = compute.match_substring_regex(text, r"^[+-]?[0-9]{1,38}$")
    wide = compute.if_else(is_plain, text, "0").cast(_WIDE_INTEGER)
    narrow = wide.cast(INTEGER, safe=False)
    fits = compute.and_(is_plain, compute.equal(narrow.cast(_WIDE_INTEGER), wide))
    return values_of(narrow, np.int64), flags_of(fits)
