"""This module turns the rows that tasks make into a typed DataFrame, without the driver.

    rows = FrameRows(schema)
    exchange = engine.exchange(lambda _, blocks: rows.blocks(tables_of(blocks)), tasks)
    return job.finish_frame(document, exchange, rows, FrameOrder([("count", "descending")]))

The rows travel as the blocks of an ordinary exchange, so a task's counters and errors reach the
driver as in any job. One more stage decodes the blocks, and the executors keep what it gives.
"""

import functools
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import pyarrow as pa

from sketchmill.classes import dataclass
from sketchmill.engines.base import Exchange, KeyedBlock
from sketchmill.engines.spark.engine import SparkEngine
from sketchmill.engines.spark.shuffle import InPlaceTasks
from sketchmill.engines.spark.worker import blocks_in
from sketchmill.errors import UsageError, cause_of

if TYPE_CHECKING:
    from pyspark.sql import Column
    from pyspark.sql import DataFrame as DataFrame
    from pyspark.sql.types import StructType

_ROWS, _OTHER_TYPES = 0, 1
"""These keys have the rows, and the schema of any rows that lack the expected types."""
_BLOCK_BYTES = 1 << 20
_TEXT = (pa.string(), pa.large_string())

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
    (pa.types.is_large_string, pa.string()),
    (pa.types.is_string_view, pa.string()),
    (pa.types.is_time, pa.string()),
    (pa.types.is_null, pa.string()),
)
_LISTS = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list)


def spark_type(name: str, kind: pa.DataType) -> pa.DataType:
    """Return the nearest Arrow type that Spark has for a column, or raise UsageError."""
    convert = functools.partial(spark_type, name)
    if any(test(kind) for test in _UNCHANGED):
        return kind
    for test, replacement in _REPLACEMENTS:
        if test(kind):
            return replacement
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if pa.types.is_decimal(kind):
        fits = 0 <= kind.scale <= kind.precision <= _MAX_DECIMAL_DIGITS
        return pa.decimal128(kind.precision, kind.scale) if fits else pa.string()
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
        f'the column "{name}" has values of type {kind}, which Spark does not have; leave it out'
    )


@dataclass(frozen=True)
class FrameRows:
    """FrameRows describe the columns of a DataFrame that tasks fill."""

    types: Mapping[str, pa.DataType]
    """A task may give these columns as text, as it has the keys of groups, and they are parsed.

    If some value does not fit, the whole column is text or doubles instead, so nothing is lost.
    """
    own: "StructType | None" = None
    """These columns come first. They are in Spark's own layout, and pass through unchanged."""

    def blocks(self, tables: Iterable[pa.Table]) -> Generator[KeyedBlock, None, None]:
        """Yield the blocks of some rows. A column that a table lacks is null there."""
        own, sent = self.own.names if self.own else [], set[pa.Schema]()
        for table in filter(len, tables):
            typed = {
                name: _converted(name, table[name], self.types.get(name, table[name].type))
                for name in table.column_names
                if name not in own
            }
            schema = pa.schema([(name, column.type) for name, column in typed.items()])
            if schema not in sent and schema != self._expected:
                sent.add(schema)
                yield KeyedBlock(_OTHER_TYPES, schema.serialize().to_pybytes())
            table = pa.table({name: table[name] for name in own} | typed)
            for batch in table.to_batches(len(table) * _BLOCK_BYTES // (table.nbytes + 1) + 1):
                sink = pa.BufferOutputStream()
                with pa.ipc.new_stream(sink, batch.schema) as stream:
                    stream.write_batch(batch)
                yield KeyedBlock(_ROWS, sink.getvalue().to_pybytes())

    def frame(self, engine: SparkEngine, exchange: Exchange[Any]) -> tuple["DataFrame", list[str]]:
        """Return the lazy DataFrame of the blocks, and a warning for each column left as text."""
        from pyspark.sql.pandas.types import from_arrow_schema
        from pyspark.sql.types import StructType

        rows, others = (
            cast(InPlaceTasks, exchange.in_place(range(key, key + 1))).blocks
            for key in (_ROWS, _OTHER_TYPES)
        )
        expected = self._expected
        found = sorted({bytes(row.data) for row in others.collect()})
        schema = _common([expected, *(pa.ipc.read_schema(pa.py_buffer(each)) for each in found)])
        warnings = [
            f'The column "{each.name}" is text, because not all of its values fit {each.type}.'
            for each in expected
            if schema.field(each.name).type == pa.string() != each.type
        ]
        own = self.own or StructType()
        whole = StructType([*own, *from_arrow_schema(schema, prefer_timestamp_ntz=True)])
        decode = functools.partial(_decoded, own.names, schema)
        return engine.adapter.map_batches(rows, decode, whole), warnings

    @property
    def _expected(self) -> pa.Schema:
        return pa.schema([(name, spark_type(name, kind)) for name, kind in self.types.items()])


class FrameOrder(NamedTuple):
    """A FrameOrder sorts the rows of a DataFrame, and may keep only the first ones."""

    keys: Sequence[tuple[str, str]] = ()
    """Each is a column with "ascending" or "descending". Nulls come last in either direction."""
    limit: int | None = None
    within: Sequence[str] = ()
    """The limit applies to each combination of these columns."""
    ranks: Sequence[tuple[str, str]] = ()
    """If there are such keys, they choose the first rows instead."""
    hidden: Sequence[str] = ()
    """These columns are dropped at the end."""

    def applied_to(self, frame: "DataFrame") -> "DataFrame":
        """Return the lazy DataFrame of the chosen rows, in order."""
        from pyspark.sql import Window, functions

        if self.limit is not None and self.within:
            group = Window.partitionBy(*map(_column, self.within))
            rank = functions.row_number().over(group.orderBy(*_sort_columns(self.keys)))
            frame = frame.withColumn("\0", rank <= self.limit).where(_column("\0")).drop("\0")
        elif self.limit is not None:
            frame = frame.orderBy(*_sort_columns(self.ranks or self.keys)).limit(self.limit)
        frame = frame.orderBy(*_sort_columns(self.keys)) if self.keys else frame
        return frame.drop(*self.hidden)


def vector_rows(number: str, vector: str) -> tuple[FrameRows, pa.StructType]:
    """Return the columns of numbered vectors of MLlib, and the struct that holds a vector."""
    from pyspark.ml.linalg import VectorUDT
    from pyspark.sql.pandas.types import to_arrow_type
    from pyspark.sql.types import StructType

    columns = StructType().add(number, "long").add(vector, VectorUDT())
    return FrameRows({}, columns), to_arrow_type(VectorUDT.sqlType())


def with_plain_vectors(frame: "DataFrame", names: Sequence[str]) -> "DataFrame":
    """Select some columns, with each of MLlib's vectors as the struct that holds it."""
    from pyspark.sql.functions import unwrap_udt

    is_vector = {each.name: each.dataType.typeName() == "vectorudt" for each in frame.schema}
    columns = (unwrap_udt(_column(name)) if is_vector[name] else _column(name) for name in names)
    return frame.select(*columns).toDF(*names)


def _column(name: str) -> "Column":
    """Return the top-level column of exactly this name, which may have dots or backticks."""
    from pyspark.sql.functions import col

    return col("`" + name.replace("`", "``") + "`")


def _sort_columns(keys: Sequence[tuple[str, str]]) -> list["Column"]:
    columns = ((_column(name), direction == "descending") for name, direction in keys)
    return [each.desc_nulls_last() if down else each.asc_nulls_last() for each, down in columns]


def _converted(name: str, column: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    """Return a column in Spark's form of a type, or else in a type that holds all its values."""
    target = spark_type(name, kind)
    try:
        if column.type in _TEXT and pa.types.is_duration(kind):
            return column.cast(pa.int64()).cast(kind).cast(target)
        typed = column.cast(target)
        # The keys "7" and "007" must stay apart.
        is_parsed = column.type in _TEXT and pa.types.is_integer(target)
        if not is_parsed or typed.cast(column.type).equals(column):
            return typed
    except pa.ArrowException as error:
        if pa.types.is_nested(column.type):
            raise UsageError(
                f'the column "{name}" does not fit Spark\'s types: {cause_of(error)}; '
                "convert it first, or leave it out"
            ) from error
    return column if column.type == pa.float64() else column.cast(pa.string())


def _common(schemas: Iterable[pa.Schema]) -> pa.Schema:
    """Return the columns of all the schemas, each in a type that holds those it has in them."""
    kinds: dict[str, pa.DataType] = {}
    for field in (field for schema in schemas for field in schema):
        both = {field.type, kinds.get(field.name, field.type)}
        wider = pa.float64() if both == {pa.int64(), pa.float64()} else pa.string()
        kinds[field.name] = field.type if len(both) == 1 else wider
    return pa.schema(kinds)


def _decoded(
    own: list[str], schema: pa.Schema, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for block in blocks_in(batches):
        # The copy aligns the buffers.
        batch = pa.ipc.open_stream(bytes(block.data)).read_next_batch()
        columns = {name: batch[name] for name in own}
        for field in schema:
            columns[field.name] = pa.nulls(len(batch), field.type)
            with suppress(KeyError):
                columns[field.name] = batch[field.name].cast(field.type, safe=False)
        yield pa.record_batch(columns)
