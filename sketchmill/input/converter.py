"""A Converter turns the raw values of a block into the columns that a job asked for."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sketches._core.columns.buffers import flags_of, to_arrow, values_of
from sketches._core.columns.items import as_items
from sketches._core.columns.spans import Spans, arrow_array
from sketches._core.grouping import number_texts
from sketches._core.jit.compiled import Flags, Floats, Integers
from sketchmill.errors import UsageError, cause_of, param
from sketchmill.input.batch import CodedText, Column, ColumnSpec, ColumnType
from sketchmill.input.blocks import FILE_NUMBERS, WHOLE_RECORD, Block, OpenFile
from sketchmill.input.derived import registry
from sketchmill.input.files.joined import JoinedFiles, UnlikeFilesError
from sketchmill.input.files.splits import Split
from sketchmill.input.layout import Derivation, Field
from sketchmill.input.options import ReadOptions
from sketchmill.input.scan_stats import Anomaly, Occurrences, ScanStats
from sketchmill.input.values import arrow
from sketchmill.input.values.calendar import DAY, NO_TIME
from sketchmill.input.values.inferred_times import DAY_FIRST, MONTH_FIRST, NO_ORDER
from sketchmill.input.values.numbers import as_durations, as_numbers
from sketchmill.input.values.text import as_text, decode, text_array
from sketchmill.input.values.times import as_times, time_notices
from sketchmill.input.values.zones import parse_zone, to_microseconds

Values = dict[str, Spans | pa.Array]
ROWS = "\0rows"
"""This key gives Values one entry for each record, even if no raw value was read."""

TYPES = {
    "string": pa.string(),
    "integer": pa.int64(),
    "double": pa.float64(),
    "timestamp": pa.timestamp("us", "UTC"),
    "boolean": pa.bool_(),
}
"""These are the types to which text can be converted, under the names that `read` takes."""
STRING, INTEGER, DOUBLE, TIMESTAMP, BOOLEAN = TYPES.values()
ITEM_TYPES = {
    "integer": INTEGER,
    "double": DOUBLE,
    "timestamp": TIMESTAMP,
    "date": pa.date32(),
    "binary": pa.binary(),
}
"""A TEXT column with one of these types holds the bytes that sketches hash for such values."""

# This many records are searched for a date or a number that can be read in only one way.
_MAX_INFERENCE_RECORDS = 20_000_000
_EXAMPLE_BYTES = 80
# A float tells apart all numbers of up to 15 digits, so a shorter text is whole if its float is.
_EXACT_DIGITS = 15
_WIDE_INTEGER = pa.decimal128(38, 0)


class Converter:
    """A Converter converts the fields of one file.

    It infers each field's decimal mark and its order of day and month when they first matter, and
    remembers them for the rest of the file.
    """

    def __init__(self, opened: OpenFile, options: ReadOptions, stats: ScanStats) -> None:
        self._opened, self._options, self._stats = opened, options, stats
        self._schema = opened.schema
        self._zone = parse_zone(options.timezone)
        self._decimal_marks: dict[Field, str] = {}
        self._date_orders: dict[Field, int] = {}
        self._narrowed: dict[tuple[str, Field], tuple[Spans, Spans]] = {}
        self._latest = self._latest_time(opened.file.modified)

    def _latest_time(self, modified: float) -> int:
        """Return the latest that a time without a year can be, in a file last written then."""
        if (year := self._options.year) is not None:
            return to_microseconds(datetime(year + 1, 1, 1, tzinfo=UTC)) - 1
        return int(modified * 1e6) + 2 * DAY

    def column(self, values: Values, name: str, field: Field, spec: ColumnSpec) -> Column:
        """Return a field as the column that a spec asks for, and count its values under `name`."""
        if spec.type is ColumnType.TIME:
            return self._times(values, name, field)
        if spec.type is ColumnType.CODED:
            return self._coded(values, name, field)
        if spec.type is ColumnType.ARROW:
            return self._typed(values, name, field, spec)
        if spec.type is ColumnType.NUMBER:
            numbers = self._numbers(values, name, field)
            self._stats.values[name] += len(numbers) - int(np.count_nonzero(np.isnan(numbers)))
            return numbers
        if spec.arrow_type is not None:
            return self._items(values, name, field, spec.arrow_type)
        return self.text(values, name, field)

    def text(self, values: Values, name: str, field: Field) -> pa.Array:
        """Return a field as an Arrow array of large strings, with null for a missing value.

        In a table only null is missing, so an empty string and NaN are values.
        """
        given = typed_values(values, field)
        if given is not None and arrow.is_plain_text(given):
            # The first cast imports Arrow's compute module, which takes 50 ms.
            text = given if given.type == pa.large_string() else given.cast(pa.large_string())
        elif field.power is None:
            text, repaired = as_text(self.spans(values, name, field))
            if repaired:
                self._stats.add_anomaly(
                    Anomaly.NOT_UTF8, "", Occurrences(repaired, self._opened.file.name, "")
                )
            if given is not None and text.null_count > given.null_count:
                text = arrow.with_nulls_of(given, text)
        else:  # A quantity is shown in seconds or bytes, whichever unit the server wrote.
            numbers = self._numbers(values, name, field)
            whole = numbers[~np.isnan(numbers)]
            if ((whole == np.floor(whole)) & (np.abs(whole) < 2**53)).all():
                text = to_arrow(np.nan_to_num(numbers).astype(np.int64), ~np.isnan(numbers))
            else:
                text = to_arrow(numbers, ~np.isnan(numbers))
            text = text.cast(pa.large_string())
        self._stats.values[name] += len(text) - text.null_count
        return text

    def counted_spans(self, values: Values, name: str, field: Field) -> Spans:
        """Return a field's text where it lies, and count its values as `text` does."""
        spans = self.spans(values, name, field)
        self._stats.values[name] += int(np.count_nonzero(spans.present))
        return spans

    def _items(self, values: Values, name: str, field: Field, kind: pa.DataType) -> pa.Array:
        """Return the bytes of a field's values as one of the `ITEM_TYPES`."""
        given = typed_values(values, field)
        if kind == pa.binary():
            given = arrow_array(*self.spans(values, name, field).gathered(), pa.large_binary())
        if given is not None and ITEM_TYPES.get(item_type_of(given.type)) == kind:
            self._stats.values[name] += len(given) - given.null_count
        elif kind in TYPES.values():
            given = self._typed(values, name, field, ColumnSpec.typed(name, kind))
        else:
            raise UsageError(
                f'{self._opened.file.name}: the store hashes "{name}" as a date, but here it has '
                "another type; cast it to a date"
            )
        items, present = as_items(given)
        return arrow_array(*items.spans.only(present).gathered(), pa.large_string())

    def remainders(self, values: Values, name: str, field: Field, numbers: Floats) -> Column:
        """Return what a field's numbers, as floats, lack of the whole numbers that it holds."""
        remainders: NDArray[Any] = np.zeros(len(numbers), np.int32)
        is_as_written = not field.power and (field.derivation or len(field.sources) == 1)
        if not is_as_written or not (is_long := np.abs(numbers) >= 2**53).any():
            return remainders
        is_long &= np.abs(numbers) < 2.0**84  # Beyond that, a remainder may not fit 32 bits.
        given = typed_values(values, field)
        if given is not None and given.type in (INTEGER, pa.uint64()):
            words = values_of(given, np.int64)[is_long]
        else:
            words, is_whole, _ = _long_integers(self.spans(values, name, field).take(is_long))
            is_long[is_long], words = is_whole, words[is_whole]
        # The difference is small, so the low bits of both sides suffice to find it.
        remainders[is_long] = words - np.fmod(numbers[is_long], 2**32).astype(np.int64)
        return remainders

    def _coded(self, values: Values, name: str, field: Field) -> CodedText:
        """Return a field's text by code. Only optional columns are coded, so nothing is counted."""
        from sketchmill.input.derived.evaluation import Labels

        if field.derivation:
            spans = self.spans(values, name, field)
        else:
            spans = Spans.of_array(self.text(values, name, field))
        if isinstance(spans, Labels) and spans.coded:
            texts, indices = spans.coded
        else:
            indices, first_rows = number_texts(*spans)
            texts = spans.take(first_rows)
        return CodedText(as_text(texts)[0], indices)

    def spans(self, values: Values, name: str, field: Field) -> Spans:
        """Return a field's text.

        A date and a time of day in two raw fields are joined by a space.
        """
        if field.derivation:
            columns = [self.spans(values, *each) for each in field.derivation.inputs]
            return self.derived(values, name, field.derivation, columns)
        parts = [self._raw_spans(values, name, raw_name, field) for raw_name in field.sources]
        if len(parts) == 1:
            return parts[0]
        date, clock = parts
        if (clock.starts == date.ends + 1).all() and date.data is clock.data:
            between = date.data[date.ends]
            if ((between == ord(" ")) | (between == ord("\t"))).all():
                return Spans(date.data, date.starts, clock.ends)
        import pyarrow.compute as compute

        texts = [as_text(part)[0] for part in parts]
        return Spans.of_array(compute.binary_join_element_wise(*texts, text_array([" "])[0]))

    def derived(
        self, values: Values, name: str, derivation: Derivation, columns: Iterable[Spans]
    ) -> Spans:
        """Return a derived field's text, given that of its inputs."""
        from sketchmill.input.derived import evaluation

        inputs = evaluation.Inputs(
            columns=list(map(evaluation.padded, columns)),
            names=[each for each, _ in derivation.inputs],
            count=len(values[ROWS]),
            argument=derivation.argument,
            options=self._options.derived,
            file_name=self._opened.file.name,
            stats=self._stats,
        )
        is_file = derivation.function == registry.RULES[registry.FILE].function
        if is_file and isinstance(self._opened, JoinedFiles):
            derived = evaluation.labels(self._opened.names, np.asarray(values[FILE_NUMBERS]))
        else:
            derived = evaluation.evaluate(derivation.function, inputs)
        if derivation.own is None:
            return derived
        own = self.spans(values, name, derivation.own)
        return evaluation.with_own_values(name, own, derived, inputs)

    def _raw_spans(self, values: Values, name: str, raw_name: str, field: Field) -> Spans:
        spans = values[raw_name]
        if not isinstance(spans, Spans):
            return arrow.spans_of(spans, name)
        # A derived field reads the same text as the field that it comes from.
        raw, narrowed = self._narrowed.get((raw_name, field), (None, spans))
        if raw is not spans:
            narrowed = spans
            for transform in field.transforms:
                narrowed = transform(narrowed)
            if self._schema.dash_is_missing and raw_name != WHOLE_RECORD:
                narrowed = narrowed.without_dashes()
            self._narrowed[raw_name, field] = spans, narrowed
        return narrowed

    def _numbers(self, values: Values, name: str, field: Field) -> Floats:
        if field.derivation:
            return self._raw_numbers({name: self.spans(values, name, field)}, name, name, field)
        parts = [self._raw_numbers(values, name, raw_name, field) for raw_name in field.sources]
        if len(parts) == 1:
            return parts[0]
        return np.round(np.sum(parts, axis=0), 9)  # type: ignore[no-any-return]

    def _raw_numbers(self, values: Values, name: str, raw_name: str, field: Field) -> Floats:
        given = values[raw_name]
        if not isinstance(given, Spans) and arrow.is_numeric(given.type):
            numbers = arrow.numbers_of(given)
            if count := len(given) - given.null_count - int(np.isfinite(numbers).sum()):
                example = "infinity" if (infinite := np.isinf(numbers)).any() else "NaN"
                found = Occurrences(count, self._opened.file.name, example)
                self._stats.add_anomaly(Anomaly.NOT_A_NUMBER, name, found)
                numbers[infinite] = np.nan
            return numbers
        spans = self._raw_spans(values, name, raw_name, field)
        is_localized = self._schema.has_localized_numbers
        decimal = self._options.decimal or self._decimal_marks.get(field)
        numbers, has_marks = as_numbers(
            spans, decimal or ("." if is_localized else None), field.power or 0
        )
        if is_localized and has_marks and decimal is None:
            self._decimal_marks[field] = self._infer_decimal_mark(name, field)
            numbers, _ = as_numbers(spans, self._decimal_marks[field])
        if numbers.min(initial=0) >= 0:  # This is false if any is NaN, and saves four passes.
            return numbers
        if (missing := np.isnan(numbers)).any():
            if (unreadable := missing & spans.present).any() and not field.dash_is_zero:
                self._add_durations(numbers, spans, unreadable, name, field)
                unreadable &= np.isnan(numbers)
            if unreadable.any():
                self._count(Anomaly.NOT_A_NUMBER, name, spans, unreadable)
            if field.dash_is_zero and isinstance(given, Spans):
                numbers[given.present & ~spans.present] = 0
        if field.negative_is_missing:  # Proxies log -1 for a step that never finished.
            numbers[numbers < 0] = np.nan
        return numbers

    def _add_durations(
        self, numbers: Floats, spans: Spans, rows: Flags, name: str, field: Field
    ) -> None:
        """Fill in the flagged rows that hold a duration with a unit, and note what was guessed."""
        seconds, has_lone_m = as_durations(spans.take(rows))
        if np.isnan(seconds).all():
            return
        notices = [f'the unit "m" in "{name}" was read as minutes'] if has_lone_m else []
        if field.power is None and (np.abs(numbers) > 0).any():
            notices.append(
                f'"{name}" has both durations, which were converted to seconds, and numbers '
                "without a unit, which were taken as they are"
            )
        for notice in notices:
            self._stats.notices.setdefault(notice, self._opened.file.name)
        numbers[rows] = seconds

    def _times(self, values: Values, name: str, field: Field) -> Integers:
        zone = UTC if field.always_utc else self._zone
        given = typed_values(values, field)
        if given is not None and arrow.is_temporal(given.type):
            return arrow.times_of(given, zone)
        spans = self.spans(values, name, field)
        time_format = self._options.time_format or field.time_format
        if field.time_error and not time_format:
            raise UsageError(f"{self._opened.file.name}: {field.time_error}")
        times, needs_order = as_times(
            spans, zone, self._latest, time_format, self._date_orders.get(field, NO_ORDER)
        )
        if needs_order and field not in self._date_orders:
            self._date_orders[field] = self._infer_date_order(name, field)
            times, _ = as_times(spans, zone, self._latest, time_format, self._date_orders[field])
        if isinstance(self._opened, JoinedFiles):
            # The oldest file may give a time without a year another one than the newest does.
            latest = self._latest_time(self._opened.first_modified)
            is_open = latest < self._latest and times.max(initial=0) > latest - DAY
            if is_open and (as_times(spans, zone, latest, time_format)[0] != times).any():
                raise UnlikeFilesError
        is_table = self._schema.has_localized_numbers or bool(self._opened.types)
        for notice in time_notices(name, spans, times, is_table):
            self._stats.notices.setdefault(notice, self._opened.file.name)
        return times

    def _typed(self, values: Values, name: str, field: Field, spec: ColumnSpec) -> pa.Array:
        given = typed_values(values, field)
        if spec.stored_type is not None:
            # The file lacks the column, derives it, or has its value in the name of a folder.
            if given is None:
                given = as_text(self.spans(values, name, field))[0].cast(STRING)
            return self._stored(given, field, spec)
        if spec.arrow_type == STRING:
            return self.text(values, name, field).cast(STRING)
        if given is not None and given.type == spec.arrow_type:
            array = given
        elif spec.arrow_type == INTEGER:
            array = self._integers(values, name, field)
        elif spec.arrow_type == DOUBLE:
            numbers = self._numbers(values, name, field)
            array = to_arrow(numbers, ~np.isnan(numbers))
        elif spec.arrow_type == BOOLEAN:
            array = self._booleans(values, name, field)
        else:
            array = self._timestamps(values, name, field)
        self._stats.values[name] += len(array) - array.null_count
        return array

    def _stored(self, given: pa.Array, field: Field, spec: ColumnSpec) -> pa.Array:
        if given.null_count == len(given):
            return pa.nulls(len(given), spec.arrow_type)
        if given.type in (STRING, pa.large_string()):
            given = self._valid_text(given)
        if field.always_utc and pa.types.is_timestamp(given.type):
            given = given.view(TIMESTAMP)
        if given.type == pa.large_string() != spec.stored_type:
            given = given.cast(STRING)  # Our Parquet decoder gives all text as large strings.
        if given.type == spec.arrow_type:
            return given
        cause = f"the other files have {spec.stored_type}"
        if common_type([given.type, spec.stored_type]) == spec.stored_type:
            try:
                return self._cast(given, spec)
            except pa.ArrowException as error:
                cause = cause_of(error)
        raise UsageError(
            f'{self._opened.file.name}: the column "{spec.field}" is of type {given.type}, and '
            f"cannot be read as {spec.arrow_type} ({cause}); give its type in {param('fields')}"
        )

    def _valid_text(self, given: pa.Array) -> pa.Array:
        """Return stored strings as UTF-8, which the readers of Parquet and ORC do not verify."""
        with suppress(pa.ArrowInvalid):
            if not arrow.is_plain_text(given):
                given.validate(full=True)
            return given
        text, repaired = as_text(Spans.of_array(given))
        found = Occurrences(repaired, self._opened.file.name, "")
        self._stats.add_anomaly(Anomaly.NOT_UTF8, "", found)
        return arrow.with_nulls_of(given, text).cast(given.type)

    def _cast(self, given: pa.Array, spec: ColumnSpec) -> pa.Array:
        import pyarrow.compute as compute

        try:
            return given.cast(spec.arrow_type)
        except pa.ArrowInvalid:
            options = compute.CastOptions(spec.arrow_type, allow_time_truncate=True)
            array = given.cast(options=options)
        found = Occurrences(1, self._opened.file.name, "")
        self._stats.add_anomaly(Anomaly.NANOSECONDS_DROPPED, spec.field, found)
        return array

    def _timestamps(self, values: Values, name: str, field: Field) -> pa.Array:
        times = self._times(values, name, field)
        if not (known := times != NO_TIME).all():
            spans = self.spans(values, name, field)
            self._count(Anomaly.NOT_A_TIME, name, spans, ~known & spans.present)
        return to_arrow(times, known).view(TIMESTAMP)

    def _booleans(self, values: Values, name: str, field: Field) -> pa.Array:
        import pyarrow.compute as compute

        spans = self.spans(values, name, field)
        words = compute.ascii_lower(as_text(spans)[0])
        array = compute.index_in(words, value_set=text_array(["false", "true"])).cast(BOOLEAN)
        self._count(Anomaly.NOT_A_BOOLEAN, name, spans, flags_of(array.is_null()) & spans.present)
        return array

    def _integers(self, values: Values, name: str, field: Field) -> pa.Array:
        numbers = self._numbers(values, name, field)
        is_number = ~np.isnan(numbers)
        fits = (numbers == np.floor(numbers)) & (np.abs(numbers) <= 2**53)
        integers = np.where(fits, numbers, 0).astype(np.int64)
        first = field if field.derivation else field._replace(sources=field.sources[:1])
        spans = self.spans(values, name, first)
        is_long = is_number & (spans.ends - spans.starts > _EXACT_DIGITS)
        if is_long.any() and not field.power and first == field:
            integers[is_long], _, fits[is_long] = _long_integers(spans.take(is_long))
        self._count(Anomaly.NOT_AN_INTEGER, name, spans, is_number & ~fits)
        return to_arrow(integers, fits)

    def _count(self, anomaly: Anomaly, name: str, spans: Spans, rows: Flags) -> None:
        if count := int(np.count_nonzero(rows)):
            found = Occurrences(count, self._opened.file.name, self._example(name, spans, rows))
            self._stats.add_anomaly(anomaly, name, found)

    def _example(self, name: str, spans: Spans, rows: Flags) -> str:
        """Return the start of the first flagged value, for a message."""
        text = decode(spans.bytes_at(int(rows.argmax())))
        if self._options.anonymize:  # An address that has been cut would not be recognized.
            from sketchmill.input.personal_values import masked_text

            text = masked_text(text, name)
        return text[:_EXAMPLE_BYTES]

    def _infer_decimal_mark(self, name: str, field: Field) -> str:
        """Return a field's decimal mark, or raise UsageError if the file does not reveal it."""
        point, example = self._disambiguate(
            name, field, lambda spans, first: as_numbers(spans, "." if first else ",")[0]
        )
        if point is not None:
            return "." if point else ","
        if hint := self._schema.decimal_hint(example):
            return hint
        raise UsageError(
            f'{self._opened.file.name}: "{example}" in the field "{name}" may have a decimal mark '
            f'or a thousands separator; set {param("decimal")} to the decimal mark, "." or ","'
        )

    def _infer_date_order(self, name: str, field: Field) -> int:
        """Return the order of day and month in a field, or raise UsageError if it is ambiguous."""

        def read(spans: Spans, day_first: bool) -> Floats:
            """Return the times under one order of day and month, with NaN for invalid ones."""
            times, _ = as_times(
                spans, UTC, self._latest, None, DAY_FIRST if day_first else MONTH_FIRST
            )
            return np.where(times == NO_TIME, np.nan, times)

        for spans in itertools.islice(self._scan_from_start(name, field), 1):
            unambiguous = np.count_nonzero(as_times(spans, UTC, self._latest)[0] != NO_TIME)
            if 2 * unambiguous > np.count_nonzero(
                ~np.isnan(np.fmax(read(spans, True), read(spans, False)))
            ):
                # Most times in the file have another format, so this one is malformed.
                return NO_ORDER
        day_first, example = self._disambiguate(name, field, read)
        if day_first is None:
            raise UsageError(
                f'{self._opened.file.name}: in the field "{name}", day and month cannot be told '
                f'apart in "{example}" or any other date; give their order with '
                f"{param('time_format')}, such as '%d/%m/%Y %H:%M' or '%m/%d/%Y %H:%M'"
            )
        return DAY_FIRST if day_first else MONTH_FIRST

    def _disambiguate(
        self, name: str, field: Field, read: Callable[[Spans, bool], Floats]
    ) -> tuple[bool | None, str]:
        """Decide which of two interpretations can read more of a field's values.

        `read(spans, True)` applies the first one, and `read(spans, False)` the second. The result
        says whether the first is right. If both read every value but disagree on some, the result
        is None with an example. The file is scanned from its start, so every split decides alike.
        """
        example = ""
        for spans in self._scan_from_start(name, field):
            first, second = read(spans, True), read(spans, False)
            lead = int(np.count_nonzero(np.isnan(second)) - np.count_nonzero(np.isnan(first)))
            if lead:
                return lead > 0, ""
            if not example and (differing := (first < second) | (first > second)).any():
                example = self._example(name, spans, differing)
        return (None, example) if example else (True, "")

    def _scan_from_start(self, name: str, field: Field) -> Iterator[Spans]:
        """Yield the field's values in the valid records, from the start of the file."""
        seen = 0
        whole = Split.whole(self._opened.file._replace(first=0))
        for block in self._opened.blocks(whole, field.sources, ScanStats()):
            yield self.spans(raw_values_of(block), name, field).take(block.error_codes == 0)
            if (seen := seen + len(block.error_codes)) > _MAX_INFERENCE_RECORDS:
                return


def raw_values_of(block: Block) -> Values:
    """Return the raw values of a block, as a Converter takes them."""
    return block.values | {ROWS: block.error_codes}


def typed_values(values: Values, field: Field) -> pa.Array | None:
    """Return a field's values if they are a column of a table, and else None."""
    given = None if field.derivation else values.get(field.sources[0])
    return given if isinstance(given, pa.Array) else None


def item_type_of(kind: pa.DataType) -> str:
    """Return the name in `ITEM_TYPES` under which a sketch hashes a type, or else "text"."""
    types, kind = pa.types, kind.value_type if pa.types.is_dictionary(kind) else kind
    tests = {
        "integer": (types.is_integer, types.is_boolean),
        "double": (types.is_floating,),
        "timestamp": (types.is_timestamp,),
        "date": (types.is_date,),
        "binary": (types.is_binary, types.is_large_binary, types.is_binary_view),
    }
    return next((name for name in tests if any(test(kind) for test in tests[name])), "text")


def common_type(kinds: Iterable[pa.DataType]) -> pa.DataType | None:
    """Return the type that holds the values of all these types, or None if there is none."""
    schemas = [pa.schema([("column", kind)]) for kind in kinds]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        return None


def _long_integers(spans: Spans) -> tuple[Integers, Flags, Flags]:
    """Return the low 64 bits of whole numbers, which values are such numbers, and which fit."""
    import pyarrow.compute as compute

    text = as_text(spans)[0]
    is_plain = compute.match_substring_regex(text, r"^[+-]?[0-9]{1,38}(\.0*)?$")
    digits = compute.replace_substring_regex(text, r"\.0*$", "")
    wide = compute.if_else(is_plain, digits, "0").cast(_WIDE_INTEGER)
    narrow = wide.cast(INTEGER, safe=False)
    fits = compute.and_(is_plain, compute.equal(narrow.cast(_WIDE_INTEGER), wide))
    return values_of(narrow, np.int64), flags_of(is_plain), flags_of(fits)
