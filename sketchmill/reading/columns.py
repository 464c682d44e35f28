"""The driver chooses the columns of `read` and their types, from the start of some files."""

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as compute

from sketchmill.errors import UsageError, param, suggestion
from sketchmill.input.batch import RECORD, Batch, ColumnSpec, ColumnType
from sketchmill.input.blocks import OpenFile
from sketchmill.input.converter import DOUBLE, INTEGER, STRING, TIMESTAMP, TYPES, common_type
from sketchmill.input.detect.vocabulary import REQUEST_FIELDS, LogKind
from sketchmill.input.files.splits import Split
from sketchmill.input.formats import application, lines, logfmt
from sketchmill.input.layout import Field, Schema, TextSample
from sketchmill.input.reader import Reader
from sketchmill.input.request import ScanRequest
from sketchmill.options import as_fields, check_field

_APPLICATION_FIELDS = ("time", "level", "message")
_FALLBACK_FORMATS = (application.NAME, lines.NAME)
_TYPES_BY_NAME = {"time": TIMESTAMP, "status": INTEGER, "bytes": INTEGER, "latency": DOUBLE}
# The keys of JSON and logfmt are collected in Python, so this limit is far below the survey's.
# It decides which columns a call returns, and must not shrink when that one does.
_SEARCHED_RECORDS = 20_000
_JSON_DEPTH = 8


def parse_fields(fields: object) -> dict[str, pa.DataType | None]:
    """Check `fields`, and return each name with its type, which is None if it is to be found."""
    kinds = fields if isinstance(fields, Mapping) else dict.fromkeys(as_fields("fields", fields))
    if not kinds:
        raise UsageError(f"{param('fields')} is empty; name a field, or leave it out")
    for name, kind in kinds.items():
        check_field("fields", name)
        if kind not in (None, *TYPES):
            hint = suggestion(str(kind), TYPES)
            raise UsageError(f'{param("fields")} gives "{name}" the type {kind!r}; {hint}')
    return {name: None if kind is None else TYPES[kind] for name, kind in kinds.items()}


def default_fields(
    files: Sequence[OpenFile], request: ScanRequest, are_all_files: bool
) -> tuple[list[str], bool]:
    """Return the fields to read if none were named, and whether the input may have others."""
    # A folder of access logs may also hold an error log, and a folder of tables a README.
    known = [each for each in files if each.schema.format not in _FALLBACK_FORMATS]
    known = known or [each for each in files if each.schema.format != lines.NAME] or list(files)
    schemas = [each.schema for each in known]
    if web := [schema for schema in schemas if schema.has_requests]:
        return _present(REQUEST_FIELDS, web), False
    if all(schema.kind is LogKind.SERVER_ERRORS for schema in schemas):
        return _present(_APPLICATION_FIELDS, schemas), False
    if schemas[0].format == application.NAME:
        has_error = any(schema.fields["time"].time_error for schema in schemas)
        is_timed = request.options.time_format or not has_error
        return _present([*_APPLICATION_FIELDS[not is_timed :], "logger", "line"], schemas), False
    names: dict[str, None] = {}
    is_complete = are_all_files or schemas[0].format in (lines.NAME, "syslog")
    for opened in known:
        if not opened.schema.has_dynamic_fields or opened.schema.envelopes:
            is_complete &= not opened.schema.has_dynamic_fields
            names |= dict.fromkeys(opened.schema.fields)
            continue
        limit = _SEARCHED_RECORDS // len(known)
        batches = first_batches(opened, replace(request, specs=(RECORD,)))
        texts = (batch.columns[RECORD].drop_null()[: limit + 1].to_pylist() for batch in batches)
        records = list(itertools.islice(itertools.chain.from_iterable(texts), limit + 1))
        is_complete &= len(records) <= limit
        names |= dict.fromkeys(_keys(opened, records, request))
    return list(names), not is_complete


def choose_column(name: str, files: Sequence[OpenFile], request: ScanRequest) -> ColumnSpec:
    """Return a column with the type that its format, its name or its table gives it."""
    spec = ColumnSpec.typed(name, STRING)
    found = [(each, field) for each in files if (field := request.field_in(each.schema, spec))]
    if name == request.options.time_field:
        return ColumnSpec.typed(name, TIMESTAMP)
    is_renamed = any(request.name_in(each.schema, spec) != name for each, _ in found)
    stored = [_stored_type(opened, field) for opened, field in found]
    if stored and None not in stored and not is_renamed:
        if (kind := common_type(stored)) is None:
            kinds = " and ".join(dict.fromkeys(map(str, stored)))
            raise UsageError(
                f'the column "{name}" has the types {kinds} in different files; '
                f"give its type in {param('fields')}, such as {{{name!r}: 'string'}}"
            )
        return ColumnSpec.typed(name, kind, kind)
    expected = _TYPES_BY_NAME.get(name.casefold())
    if not found or is_renamed:
        return ColumnSpec.typed(name, expected or STRING)
    opened, field = next((each for each in found if each[0].schema.has_requests), found[0])
    if field.power is not None:  # The format says that this is a size or a duration.
        return ColumnSpec.typed(name, INTEGER if field.dash_is_zero else DOUBLE)
    if expected is None:
        return ColumnSpec.typed(name, STRING)
    is_fixed = opened.schema.has_requests or (expected == TIMESTAMP and request.options.time_format)
    column = ColumnSpec.typed(name, expected)
    return (
        column
        if is_fixed or _mostly_fits(column, opened, request)
        else ColumnSpec.typed(name, STRING)
    )


def first_batches(opened: OpenFile, request: ScanRequest) -> Iterator[Batch]:
    """Yield the batches of a file from its start, without filtering or saving any records."""
    reader = Reader(replace(request, conditions=(), rejects=None))
    return reader.read_opened([(opened, Split.whole(opened.file))])


def _present(names: Sequence[str], schemas: Sequence[Schema]) -> list[str]:
    return [name for name in names if any(each.has_sampled_field(name) for each in schemas)]


def _stored_type(opened: OpenFile, field: Field) -> pa.DataType | None:
    kind = None if field.derivation else opened.types.get(field.sources[0])
    return TIMESTAMP if kind is not None and field.always_utc else kind


def _mostly_fits(column: ColumnSpec, opened: OpenFile, request: ScanRequest) -> bool:
    """Tell whether a type suits a column's first values. A `status` may well be "active"."""
    text_spec = ColumnSpec(column.field, ColumnType.TEXT)
    both = replace(request, specs=(column, text_spec))
    if (batch := next(first_batches(opened, both), None)) is None:
        return True
    typed, text = batch.columns[column], batch.columns[text_spec].drop_null()
    is_code = compute.any(compute.match_substring_regex(text, "^0[0-9]+$")).as_py()
    if is_code and column.arrow_type != TIMESTAMP:
        return False
    return not len(text) or 2 * len(typed.drop_null()) > len(text)


def _keys(opened: OpenFile, records: list[str], request: ScanRequest) -> list[str]:
    """Return the keys in some records of JSON or logfmt, in the order of their appearance."""
    if opened.schema.format not in ("json", "logfmt"):
        return list(opened.schema.fields)
    if opened.schema.format == "logfmt":
        sample = TextSample(opened.file.name, b"", 0, records, ord("\n"), request.options)
        return list(logfmt.layout(sample).fields)
    has_value: dict[str, bool] = {}
    for record in records:
        try:
            parsed = json.loads(record, strict=False, parse_int=str)
        except (ValueError, RecursionError):
            continue
        for path, value in _leaves(parsed, "", _JSON_DEPTH):
            has_value[path] = has_value.get(path, False) or value not in (None, {})
    # An object that is sometimes null or empty needs no column beside those of its members.
    parents = {path[:end] for path in has_value for end, mark in enumerate(path) if mark == "."}
    return [path for path, found in has_value.items() if path and (found or path not in parents)]


def _leaves(record: dict[str, object], prefix: str, depth: int) -> Iterator[tuple[str, object]]:
    for key, value in record.items():
        path = prefix + key.encode(errors="replace").decode()
        if isinstance(value, dict) and value and depth:
            yield from _leaves(value, f"{path}.", depth - 1)
        else:
            yield path, value
