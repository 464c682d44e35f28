"""This module turns the keys that a user names, such as "bytes:number:desc", into a SortKey."""

import re
from collections.abc import Sequence

import pyarrow as pa

from sketchmill.algorithms.sort.keys import KeyPart, SortKey
from sketchmill.errors import UsageError, param
from sketchmill.input.batch import TIME, ColumnSpec, ColumnType
from sketchmill.input.blocks import OpenFile
from sketchmill.input.datasets.base import Dataset
from sketchmill.input.layout import find_name
from sketchmill.input.values.arrow import is_numeric

_KEY = re.compile(r"(.+?)(?::(text|number|time))?(?::(asc|desc))?", re.DOTALL)


def choose_key(
    dataset: Dataset, keys: Sequence[str], numeric: bool, reverse: bool
) -> tuple[SortKey, bool]:
    """Return the sort key, and whether its bytes must be sorted in reverse."""
    parts = [_part(dataset, key, numeric) for key in keys]
    directed = tuple(KeyPart(spec, descends != reverse) for spec, descends in parts)
    key = SortKey(directed, keeps_unparsed=not dataset.request.conditions)
    # Several keys encode their own directions, so that a missing one comes last in either.
    return key, key.parts[0].is_descending if len(parts) == 1 else reverse and not parts


def plain_line_warnings(dataset: Dataset) -> list[str]:
    """Warn if a sort without keys takes for plain lines what has a header or longer records."""
    request = dataset.request
    if request.options.format or not request.is_plain:
        return []
    try:
        files = list(dataset.survey.unlike_files())
    except UsageError:  # A file of no format is just what plain lines are for.
        return []
    for opened in files:
        schema = opened.schema
        if schema.column_header:
            kind, harm = "CSV", "its header is among the rows, and a quoted line break splits a row"
        elif schema.format in ("application", "error-log"):
            kind, harm = "an application log", "a stack trace does not stay with its record"
        else:
            continue
        return [
            f"{opened.file.name} looks like {kind}, but was sorted as plain lines, so {harm}; "
            f"add {param('key')} to sort records, or {param('format', 'lines')} to confirm this."
        ]
    return []


def _part(dataset: Dataset, key: str, numeric: bool) -> tuple[ColumnSpec, bool]:
    """Return the column of one key, and whether it is descending."""
    match = _KEY.fullmatch(key)
    assert match is not None
    name, kind, direction = match.groups()
    if name != key and any(key in opened.schema.fields for opened in dataset.survey.unlike_files()):
        name, kind, direction = key, None, None
    column_type = ColumnType(kind) if kind else ColumnType.NUMBER if numeric else None
    spec = ColumnSpec(name, column_type) if column_type else _default_spec(dataset, name)
    if spec == ColumnSpec("time", ColumnType.TIME):
        spec = TIME
    return spec, direction == "desc"


def _default_spec(dataset: Dataset, key: str) -> ColumnSpec:
    time_field = dataset.request.options.time_field
    if key in ("time", time_field):
        return TIME
    for opened in dataset.survey.all_files():
        if name := find_name(key, opened.schema.fields):
            if time_field is None and name == opened.schema.default_time_field():
                return TIME
            if _has_numbers(opened, name):
                return ColumnSpec(key, ColumnType.NUMBER)
            break
    return ColumnSpec(key, ColumnType.TEXT)


def _has_numbers(opened: OpenFile, name: str) -> bool:
    kind = opened.types.get(name)
    if kind is not None and pa.types.is_dictionary(kind):
        kind = kind.value_type
    return kind is not None and is_numeric(kind)
