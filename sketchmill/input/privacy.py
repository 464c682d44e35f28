"""With `anonymize`, the reader passes all the text that it gives through this module.

Filters and derived fields are computed before that, so they see the whole values.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sketches._core.columns.spans import Spans, arrow_array
from sketchmill.errors import UsageError, param
from sketchmill.input.batch import CodedText, ColumnSpec, ColumnType
from sketchmill.input.blocks import WHOLE_RECORD, OpenFile
from sketchmill.input.converter import Converter, Values
from sketchmill.input.derived.evaluation import labels
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.layout import Field
from sketchmill.input.personal_values import (
    first_present,
    is_personal,
    is_user_field,
    masked_values,
)
from sketchmill.input.scan_stats import Rejection
from sketchmill.input.values.addresses import networks_of
from sketchmill.input.values.masking import EMAIL, USER, masked
from sketchmill.input.values.text import as_text, text_array

_FRAGMENT = "<masked>"
_STRINGS = (pa.string(), pa.large_string(), pa.string_view())
_BYTES = (pa.binary(), pa.large_binary(), pa.binary_view())
# A line that breaks off before its time has the user last, or before whatever damaged it.
_BROKEN_HEAD = re.compile(rb'^(\S+ (?:\S+ )??- )(?!- |-$)[^\s"\[]+')
_ACCESS_HEAD = re.compile(rb"\S+ \S+ .{1,256}? \[\d\d/")
_SHAPES = re.sub(rb"\d", b"0", re.sub(rb"[A-Za-z\x80-\xff]", b"x", bytes(range(256))))


def fields_within_records(opened: OpenFile) -> list[tuple[str, Field]]:
    """Return the fields that a parser must find, so that they can be masked in whole records."""
    if not isinstance(opened, TextFile):  # A table's row becomes JSON, whose keys tell the same.
        return []
    return [(name, field) for name, field in opened.schema.fields.items() if is_personal(name)]


def masked_rejections(rejections: Sequence[Rejection], opened: OpenFile | None) -> list[Rejection]:
    """Mask records that could not be parsed.

    If a format has users in a column, nothing tells which word of such a record is one. Only its
    shape is kept then, with x for each letter and 0 for each digit.
    """
    schema, texts = opened and opened.schema, [each.text for each in rejections]
    if opened and schema and not schema.has_dynamic_fields:
        if schema.format == "combined":
            texts = [_BROKEN_HEAD.sub(rb"\1" + USER.encode(), text) for text in texts]
        elif any(is_user_field(name) for name, _ in fields_within_records(opened)):
            texts = [
                text if _ACCESS_HEAD.match(text) else text.translate(_SHAPES) for text in texts
            ]
    found = masked(Spans.of_values(texts).writable())
    return [each._replace(text=found.bytes_at(row)) for row, each in enumerate(rejections)]


class ExampleTexts(Spans):
    """ExampleTexts are records of which a warning may quote a few, which are masked only then."""

    def bytes_at(self, row: int) -> bytes:
        """Return one record without its personal data."""
        return masked(self.take(np.array([row]))).bytes_at(0)


class BlockMasker(NamedTuple):
    """A BlockMasker masks the columns of the records that remain of one block."""

    values: Values
    converter: Converter
    inner_fields: Sequence[tuple[str, Field]]
    """These are the `fields_within_records`, if whole records are read."""

    def column(self, column: Any, spec: ColumnSpec, name: str, field: Field | None) -> Any:
        """Return a new column without personal data, or the same one if it cannot have any."""
        if isinstance(column, CodedText):
            texts = masked_values(Spans.of_array(column.texts), name)
            return column._replace(texts=as_text(texts)[0])
        if not isinstance(column, pa.Array):
            if spec.type is ColumnType.NUMBER and is_user_field(name):
                raise UsageError(
                    f'{param("anonymize", True)} masks "{name}", so it cannot be measured as a '
                    "number; count its distinct values, or leave the option out"
                )
            return column
        kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
        if kind not in _STRINGS + _BYTES:
            return _without_text(column, name)
        if field and field.sources == (WHOLE_RECORD,) and not field.derivation:
            spans = self._records(column)
        else:
            spans = self._spans(Spans.of_array(column.cast(pa.large_binary())), name, field)
        is_text = kind in _STRINGS
        array = as_text(spans)[0] if is_text else arrow_array(*spans.gathered(), pa.large_binary())
        return array if array.type == column.type else array.cast(column.type)

    def _records(self, column: pa.Array) -> Spans:
        records = self.values[WHOLE_RECORD]
        if not isinstance(records, Spans):
            return masked(Spans.of_array(column))
        users: list[Spans] = []
        hosts: list[Spans] = []
        for name, field in self.inner_fields:
            found = self.converter.spans(self.values, name, field)
            (users if is_user_field(name) else hosts).append(found)
        return masked(records, users, hosts)

    def _spans(self, whole: Spans, name: str, field: Field | None) -> Spans:
        """Mask a field. One that copies any part of other fields is derived again from theirs."""
        rule = field and field.derivation
        is_combination = rule and rule.function == "texts.combine"
        is_extraction = rule and rule.function == "texts.extract" and not is_personal(name)
        if not rule or not (is_combination or is_extraction):
            return masked_values(whole, name)
        inputs = (
            self._spans(self.converter.spans(self.values, *each), *each) for each in rule.inputs
        )
        again = masked(self.converter.derived(self.values, name, rule, inputs))
        return again if is_combination else _masked_extraction(whole, again)


def _masked_extraction(whole: Spans, again: Spans) -> Spans:
    """Return what to show of a user's own field, given what it extracts from the masked text.

    The expression may have matched an address, or only a part of something that is now masked.
    """
    import pyarrow.compute as compute

    alone, count = masked(whole), len(whole.starts)
    is_email = compute.equal(as_text(alone)[0], text_array([EMAIL])[0]).fill_null(False)
    emails = alone.only(is_email.to_numpy(zero_copy_only=False))
    fragments = labels([_FRAGMENT], np.zeros(count, np.int64))
    return first_present(networks_of(whole), emails, again, fragments).only(whole.present)


def _without_text(column: pa.Array, name: str) -> pa.Array:
    """Return a table's column of numbers or the like, in which a user becomes null."""
    if is_user_field(name):
        return pa.nulls(len(column), column.type)
    if _may_be_personal(column.type):
        raise UsageError(
            f'{param("anonymize", True)} cannot mask the field "{name}", which is of type '
            f"{column.type}; leave it out of {param('fields')}"
        )
    return column


def _may_be_personal(kind: pa.DataType) -> bool:
    if isinstance(kind, pa.BaseExtensionType):
        return _may_be_personal(kind.storage_type)
    if pa.types.is_dictionary(kind):
        return _may_be_personal(kind.value_type)
    members = map(kind.field, range(kind.num_fields))
    return kind in _STRINGS + _BYTES or any(
        is_user_field(each.name) or _may_be_personal(each.type) for each in members
    )
