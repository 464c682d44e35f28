"""These classes read Parquet files, ORC files and streams of Arrow batches as blocks.

A Parquet file is split between row groups, and an ORC file between stripes. Both are called parts
here. Arrow passes over some damage without an error, so the rows that it gives for each part are
compared with the number in the file's footer.
"""

import functools
import itertools
import zlib
import zoneinfo
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from urllib.parse import quote

import numpy as np
import pyarrow as pa

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Flags, Integers
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, cause_of, param
from sketchmill.input.blocks import WHOLE_RECORD, Block
from sketchmill.input.files.compression import CorruptionError
from sketchmill.input.files.partitions import NULL_PARTITION, constant_values, partition_of
from sketchmill.input.files.splits import Split
from sketchmill.input.layout import NOT_A_RECORD, TABLE_FORMAT, Field, Schema, raw_fields
from sketchmill.input.scan_stats import ScanStats
from sketchmill.input.tables.orc_footer import stripe_rows, writer_zone
from sketchmill.input.tables.parquet_text import TextColumn, has_readable_metadata, read_text
from sketchmill.input.values.arrow import (
    is_variant,
    plain_column,
    plain_type,
    rows_as_json,
    values_at,
)
from sketchmill.storage.filesystems import local_path
from sketchmill.storage.listing import InputFile
from sketchmill.storage.opening import open_input, revealing_storage_errors

_BATCH_ROWS = 1 << 16
_TEXT_TYPES = (pa.string(), pa.large_string())
_UTC_NAMES = ("UTC", "GMT", "Etc/UTC", "Etc/GMT")

_Part = Iterator[tuple[int, pa.RecordBatch]]
"""A _Part yields each batch of a row group or stripe, with the number of its first row."""


@dataclass
class _TableRows:
    """_TableRows are the Origin of a block of a table."""

    table: "TableFile"
    batch: pa.RecordBatch
    first_row: int

    def positions(self, rows: Integers) -> Integers:
        return self.first_row + rows

    def lines(self, rows: Integers) -> Integers:
        return self.first_row + 1 + rows

    def bytes_at(self, row: int) -> bytes:
        return Spans.of_array(rows_as_json(self.batch.slice(row, 1))).bytes_at(0)

    @functools.cached_property
    def json(self) -> pa.Array:
        """The rows as lines of JSON."""
        return rows_as_json(self.batch)

    @functools.cached_property
    def written(self) -> Spans:
        return Spans.of_array(self.json)

    @property
    def is_blank(self) -> Flags:
        return np.zeros(self.batch.num_rows, np.bool_)

    @functools.cached_property
    def stored(self) -> pa.RecordBatch:
        return self.table.copy_of(self.batch)


class TableFile(ABC):
    """A TableFile is an OpenFile with typed columns.

    The members of a struct and the keys of a map are fields with dotted names. Partition folders in
    the file's path, such as day=2026-03-01, are fields with a constant value.
    """

    header = b""
    is_splittable = True

    def __init__(self, file: InputFile, format_name: str, columns: pa.Schema) -> None:
        self.file = file
        leaves = dict(_leaves(columns, ()))
        names = {path: ".".join(path) for path in leaves}
        self._paths = {names[path]: path for path in sorted(leaves, key=len, reverse=True)}
        self.types = {name: plain_type(leaves[self._paths[name]]) for name in names.values()}
        """This maps the name of each stored column to the Arrow type that it is read as."""
        # Spark leaves a column that it partitions by out of the files: day=2026-03-01/part-0.
        constants = partition_of(file.location)
        self._live_rows = None
        if part := file.table_part:
            constants |= part.partition
            if part.live_rows is not None:
                bits = np.frombuffer(zlib.decompress(part.live_rows), np.uint8)
                self._live_rows = np.unpackbits(bits)
        self._constants = {
            name: text for name, text in constants.items() if name not in self._paths
        }
        # A VARIANT is not listed, since it can only be refused.
        variants = [name for name, kind in self.types.items() if is_variant(kind)]
        maps = [name for name, kind in self.types.items() if pa.types.is_map(kind)]
        self.types = {name: kind for name, kind in self.types.items() if name not in variants}
        self.schema = Schema(
            format=format_name,
            fields=raw_fields([*self.types, *self._constants]),
            unlisted_fields=raw_fields(variants),
            nested_fields=frozenset(
                name for name, kind in self.types.items() if pa.types.is_nested(kind)
            ),
            containers=frozenset([*maps, *variants]),
            notices=tuple(
                (name, f'"{name}" is the column of that name, and not the member of "{path[0]}"')
                for path, name in names.items()
                if path != self._paths[name]
            ),
        )
        self.schema.notices += _date_notices(self.schema, self.types)
        for name in self._paths.keys() & (part.instants if part else ()):
            self.schema.fields[name] = Field((name,), always_utc=True)
        if part and part.is_removed:
            notice = (
                "the rows are no longer part of their Delta table; "
                f"name the folder {part.table} to read only the live rows"
            )
            self.schema.notices += (("", notice),)
        if file.notice:
            self.schema.notices += (("", file.notice),)

    @property
    def partition_folder(self) -> str:
        """The folders that give a file this one's constant fields, such as "day=2026-03-01/"."""
        return "".join(
            f"{name.replace('/', '%2F')}={quote(text, safe=' ') or NULL_PARTITION}/"
            for name, text in self._constants.items()
        )

    def copy_of(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Return rows of this table as another file should store them."""
        return batch

    def blocks(
        self, split: Split, raw_names: Sequence[str], stats: ScanStats, is_verbatim: bool = False
    ) -> Iterator[Block]:
        """Yield the rows of a split with the given columns, and record any damage in `stats`."""
        is_whole = is_verbatim or WHOLE_RECORD in raw_names
        stored = dict.fromkeys((self.schema.container_of(x) or [x])[0] for x in raw_names)
        names = None if is_whole else [name for name in stored if name in self._paths]
        for part in self._parts(split, names):
            try:
                with as_damage():
                    for position, batch in part:
                        if batch.num_rows:
                            yield self._block(batch, position, raw_names)
            except OSError as error:  # The other parts can still be read.
                stats.damaged.setdefault(self.file.name, cause_of(error))

    @abstractmethod
    def _parts(self, split: Split, names: list[str] | None) -> Iterator[_Part]:
        """Yield the parts of a split, with at least these columns, or with all for None."""

    def _block(self, batch: pa.RecordBatch, position: int, raw_names: Sequence[str]) -> Block:
        origin = _TableRows(self, batch, position)
        values = {
            name: origin.json if name == WHOLE_RECORD else self._column(batch, name)
            for name in raw_names
        }
        error_codes = np.zeros(batch.num_rows, np.uint8)
        if self._live_rows is not None:
            is_live = self._live_rows[position : position + batch.num_rows]
            error_codes[np.flatnonzero(is_live == 0)] = NOT_A_RECORD
        return Block(values, error_codes, (), origin)

    def _column(self, batch: pa.RecordBatch, raw_name: str) -> Spans | pa.Array:
        if raw_name in self._constants:
            return constant_values(self._constants[raw_name], batch.num_rows)
        if within := self.schema.container_of(raw_name):
            return values_at(self._column(batch, within[0]), within[1])
        outer, *inner = self._paths[raw_name]
        if batch.schema.get_field_index(outer) < 0:
            raise UsageError(f'{self.file.name} has several columns named "{outer}"; rename one')
        column = batch.column(outer)
        for name in inner:
            column = column.flatten()[column.type.get_field_index(name)]
        return plain_column(column)


class ParquetTable(TableFile):
    """A ParquetTable reads a Parquet file one row group at a time, and verifies page checksums."""

    def __init__(self, file: InputFile) -> None:
        self._bytes = _open_table(file)
        with as_damage():
            self._parquet = parquet_file(self._bytes)
            super().__init__(file, "parquet", self._parquet.schema_arrow)
            self._edges = row_group_edges(self._parquet)
            columns = list(self._parquet.schema)
            uses = Counter(column.path for column in columns)
            # Spark writes timestamps as INT96. They are in UTC, though the type does not say so.
            for name in (column.path for column in columns if column.physical_type == "INT96"):
                self.schema.fields[name] = Field((name,), always_utc=True)
        self._text_columns = {
            index: column
            for index, column in enumerate(columns)
            if self._paths.get(column.path) == (column.name,)
            and self.types[column.path] in _TEXT_TYPES
            and column.max_definition_level < 2
            and uses[column.path] == 1
        }
        """These are the columns, by index, that are text, not nested, and uniquely named."""

    def _parts(self, split: Split, names: list[str] | None) -> Iterator[_Part]:
        numbers = _parts_in_split(split, self._edges)
        wanted = set(names or ())
        indices = [index for index, column in self._text_columns.items() if column.path in wanted]
        if indices and not has_readable_metadata(self._bytes, self._parquet, numbers, indices):
            indices = []
        return (self._row_group(number, names, indices) for number in numbers)

    def _row_group(self, number: int, names: list[str] | None, text_indices: list[int]) -> _Part:
        group, texts = self._parquet.metadata.row_group(number), dict[str, TextColumn]()
        for index in text_indices:
            column = self._text_columns[index]
            is_optional = column.max_definition_level == 1
            if text := read_text(self._bytes, group.column(index), is_optional, group.num_rows):
                texts[column.path] = text
        others, start = names and [name for name in names if name not in texts], 0
        for batch in row_group_batches(self._parquet, number, others):
            for name, text in texts.items():
                batch = batch.append_column(name, text.array(start, start + batch.num_rows))
            yield self._edges[number] + start, batch
            start += batch.num_rows


class OrcTable(TableFile):
    """An OrcTable reads an ORC file one stripe at a time."""

    def __init__(self, file: InputFile) -> None:
        import pyarrow.orc

        opened = _open_table(file)
        with revealing_storage_errors(), as_damage():
            self._orc = pyarrow.orc.ORCFile(opened)
            super().__init__(file, "orc", self._orc.schema)
            self._is_spark = b"org.apache.spark.version" in (self._orc.metadata or {})
        rows = stripe_rows(opened, self._orc)
        self._edges = None if rows is None else _edges(rows, self._orc.nrows, "stripes")
        self._zones: dict[str, str] = {}
        """This maps each column that must be converted to UTC to the zone that it is in."""
        if naive := [name for name, kind in self.types.items() if kind == pa.timestamp("ns")]:
            self._interpret_times(naive, writer_zone(opened, self._orc))

    def _interpret_times(self, names: list[str], zone: str | None) -> None:
        """Read Spark's timestamps as the instants that they are. Other writers may mean either."""
        is_known = self._is_spark and zone is not None and _is_zone(zone)
        if is_known:
            self.schema.fields |= {name: Field((name,), always_utc=True) for name in names}
        if zone in _UTC_NAMES or (zone is None and not self._is_spark):
            return
        if zone is not None and is_known:
            self._zones = dict.fromkeys(names, zone)
            notice = (
                f"times are converted to UTC from the writer's zone, {zone}, taking the first of "
                f"an hour that repeats; {param('timezone')} does not change how they are read"
            )
        else:
            notice = (
                f"times are the wall-clock times of a writer in {zone or 'an unknown zone'}, and "
                f"are read in the zone of {param('timezone')}, which is UTC by default"
            )
        self.schema.notices += tuple((name, notice) for name in names)

    def copy_of(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Return rows whose top-level times are converted to UTC, as the fields are."""
        names = batch.schema.names
        columns = [
            self._column(batch, each) if each in self._zones else batch[each] for each in names
        ]
        return pa.RecordBatch.from_arrays(columns, schema=batch.schema)

    def _column(self, batch: pa.RecordBatch, raw_name: str) -> Spans | pa.Array:
        column: Any = super()._column(batch, raw_name)
        if raw_name not in self._zones:
            return column
        import pyarrow.compute as compute

        instants = compute.assume_timezone(
            column, self._zones[raw_name], ambiguous="earliest", nonexistent="earliest"
        )
        return instants.view(column.type)

    def _parts(self, split: Split, names: list[str] | None) -> Iterator[_Part]:
        outer = None
        if names is not None:  # At least one column is needed to count the rows.
            outer = list({self._paths[name][0]: 0 for name in names}) or self._orc.schema.names[:1]
        numbers = _parts_in_split(split, range(self._orc.nstripes + 1))
        return (self._stripe(number, outer) for number in numbers)

    def _stripe(self, number: int, names: list[str] | None) -> _Part:
        with revealing_storage_errors():
            stripe = self._orc.read_stripe(number, names)
        first = 0
        if self._edges:
            first, end = self._edges[number : number + 2]
            _check_rows(f"stripe {number + 1}", stripe.num_rows, end - first)
        for start in range(0, stripe.num_rows, _BATCH_ROWS):
            yield first + start, stripe.slice(start, _BATCH_ROWS)


class StreamedTable(TableFile):
    """A StreamedTable wraps Arrow batches that can be read only once.

    A second read returns only the first batch.
    """

    def __init__(self, name: str, columns: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
        super().__init__(InputFile(name, "", 0, 0.0), TABLE_FORMAT, columns)
        self._unread: Iterable[pa.RecordBatch] | None = batches
        self._first: list[pa.RecordBatch] = []

    def _parts(self, split: Split, names: list[str] | None) -> Iterator[_Part]:
        yield self._batches()

    def _batches(self) -> _Part:
        batches, self._unread = self._unread, None
        position = 0
        for batch in self._first if batches is None else batches:
            self._first = self._first or [batch]
            yield position, batch
            position += batch.num_rows


@contextmanager
def as_damage() -> Iterator[None]:
    """Turn Arrow's errors about a file into CorruptionError. An OSError passes as it is."""
    try:
        yield
    except pa.ArrowException as error:
        raise CorruptionError(cause_of(error)) from error
    except UnicodeDecodeError as error:  # Arrow decodes names, and quotes them in its messages.
        raise CorruptionError("it has a name or a text that is not UTF-8") from error


def parquet_file(opened: Any) -> Any:
    """Return Arrow's `ParquetFile` for an open file, set to verify the checksums of pages."""
    import pyarrow.parquet

    return pyarrow.parquet.ParquetFile(
        opened, pre_buffer=False, coerce_int96_timestamp_unit="us", page_checksum_verification=True
    )


def row_group_edges(parquet: Any) -> list[int]:
    """Return the first row of each row group and then the total, or raise CorruptionError."""
    metadata = parquet.metadata
    rows = [metadata.row_group(number).num_rows for number in range(metadata.num_row_groups)]
    # Some writers leave the total at zero.
    return _edges(rows, metadata.num_rows or sum(rows), "row groups")


def row_group_batches(
    parquet: Any, number: int, names: list[str] | None, batch_rows: int = _BATCH_ROWS
) -> Iterator[pa.RecordBatch]:
    """Yield the batches of a row group, and then raise CorruptionError if rows are missing."""
    found = 0
    for batch in parquet.iter_batches(batch_rows, [number], names, use_threads=False):
        batch.validate()  # A column that has lost a page is shorter than the others.
        found += batch.num_rows
        yield batch
    _check_rows(f"row group {number + 1}", found, parquet.metadata.row_group(number).num_rows)


def _edges(rows: Sequence[int], total: int, parts: str) -> list[int]:
    if sum(rows) != total or min(rows, default=0) < 0:
        raise CorruptionError(f"its footer counts {total:,} rows, but {sum(rows):,} in its {parts}")
    return [0, *itertools.accumulate(rows)]


def _check_rows(part: str, found: int, stated: int) -> None:
    if found != stated:
        raise CorruptionError(f"{part} gave {found:,} rows, but the footer counts {stated:,}")


def _open_table(file: InputFile) -> Any:
    # Arrow reads a local file itself, without the interpreter's lock.
    path = None if file.member else local_path(file.location)
    return open_input(file, read_ahead=False) if path is None else pa.OSFile(path)


def _is_zone(name: str) -> bool:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return False
    return True


def _parts_in_split(split: Split, edges: Sequence[int]) -> list[int]:
    """Return the numbers of the row groups or stripes that belong to a split.

    Part i covers edges[i] to edges[i + 1]. The edges are scaled to the file's size, and a part
    belongs to the split in which it begins.
    """
    size, total = split.file.size, max(edges[-1], 1)
    positions = (edge * size // total for edge in edges[:-1])
    return [
        number for number, position in enumerate(positions) if split.start <= position < split.end
    ]


def _leaves(
    columns: Iterable[pa.Field], parents: tuple[str, ...]
) -> Iterator[tuple[tuple[str, ...], pa.DataType]]:
    """Yield the path and type of each column, with structs replaced by their members."""
    for column in columns:
        path = (*parents, column.name)
        if pa.types.is_struct(column.type):
            yield from _leaves(column.type, path)
        if is_variant(column.type) or not pa.types.is_struct(column.type):
            yield path, column.type


def _date_notices(schema: Schema, types: dict[str, pa.DataType]) -> tuple[tuple[str, str], ...]:
    """Return a notice if the times are dates, although another column has a time of day.

    Only the values could tell whether that is the time of the event or of a later update.
    """
    finer = [name for name, kind in types.items() if pa.types.is_timestamp(kind)]
    chosen = schema.default_time_field() if finer else None
    if chosen is None or chosen not in types or not pa.types.is_date(types[chosen]):
        return ()
    remedy = f'to use "{finer[0]}" as the time, set {param("time_field")}'
    return ((chosen, f'"{chosen}" has no time of day; {remedy}'),)
