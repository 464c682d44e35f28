"""Parquet and ORC have types that Spark lacks. This module finds the nearest one that it has."""

import pyarrow as pa

from sketchmill.errors import UsageError, param
from sketchmill.reading.conversion import STRING, TIMESTAMP, Column

_MAX_DECIMAL_DIGITS = 38
_UNCHANGED = (
    pa.types.is_boolean,
    pa.types.is_signed_integer,
    pa.types.is_float32,
    pa.types.is_float64,
    pa.types.is_string,
    pa.types.is_binary,
)
_REPLACEMENTS = (
    (pa.types.is_uint8, pa.int16()),
    (pa.types.is_uint16, pa.int32()),
    (pa.types.is_uint32, pa.int64()),
    (pa.types.is_uint64, pa.decimal128(20, 0)),
    (pa.types.is_float16, pa.float32()),
    (pa.types.is_date, pa.date32()),
    (pa.types.is_duration, pa.duration("us")),
    (pa.types.is_large_binary, pa.binary()),
    (pa.types.is_binary_view, pa.binary()),
    (pa.types.is_fixed_size_binary, pa.binary()),
    (pa.types.is_large_string, STRING),
    (pa.types.is_string_view, STRING),
    (pa.types.is_time, STRING),
    (pa.types.is_null, STRING),
)
_LISTS = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list)


def spark_compatible(column: Column) -> pa.DataType:
    """Return the Arrow type in which Spark takes a column, or raise UsageError if there is none."""

    def convert(kind: pa.DataType) -> pa.DataType:
        if any(test(kind) for test in _UNCHANGED):
            return kind
        for test, replacement in _REPLACEMENTS:
            if test(kind):
                return replacement
        if pa.types.is_timestamp(kind):
            return TIMESTAMP if kind.tz else pa.timestamp("us")
        if pa.types.is_decimal(kind):
            fits = 0 <= kind.scale <= kind.precision <= _MAX_DECIMAL_DIGITS
            return pa.decimal128(kind.precision, kind.scale) if fits else STRING
        if pa.types.is_dictionary(kind):
            return convert(kind.value_type)
        if isinstance(kind, pa.BaseExtensionType):
            return convert(kind.storage_type)
        if pa.types.is_map(kind):
            return pa.map_(convert(kind.key_type), convert(kind.item_type))
        if any(test(kind) for test in _LISTS):
            return pa.list_(pa.field("element", convert(kind.value_type)))
        if pa.types.is_struct(kind):
            return pa.struct([(member.name, convert(member.type)) for member in kind])
        raise UsageError(
            f'the column "{column.name}" is of type {column.type}, which Spark does not have; '
            f"name the other columns in {param('fields')}"
        )

    return convert(column.type)
