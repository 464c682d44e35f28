"""These classes read Parquet files, ORC files and streams of Arrow batches as blocks.

A Parquet file is split between row groups, and an ORC file between stripes.
"""

import re
import zlib
import zoneinfo
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import pyarrow as pa

from sketchmill.errors import cause_of, param
from sketchmill.input.blocks import WHOLE_RECORD, Block
from sketchmill.input.files.splits import Split
from sketchmill.input.layout import NOT_A_RECORD, TABLE_FORMAT, Field, Schema, raw_fields
from sketchmill.input.scan_stats import Rejection, ScanStats
from sketchmill.input.tables.orc_zone import writer_zone
from sketchmill.input.tables.parquet_text import TextColumn, read_text
from sketchmill.input.values.arrow import rows_as_json
from sketchmill.input.values.spans import Spans
from sketchmill.storage.filesystems import local_path
from sketchmill.storage.listing import InputFile
from sketchmill.storage.opening import open_input, revealing_storage_errors

_BATCH_ROWS = 1 << 16
_UNVIEWED = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
_TEXT_TYPES = (pa.string(), pa.large_string(), pa.string_view())
_UTC_NAMES = ("UTC", "GMT", "Etc/UTC", "Etc/GMT")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class TableFile(ABC):
    """A TableFile is an OpenFile with typed columns.

    The members of a struct are fields with dotted names. Partition folders in the file's path, such
    as day=2026-03-01, are fields with a constant value.
    """

    def __init__(self, file: InputFile, format_name: str, columns: pa.Schema) -> None:
        self.file = file
        leaves = dict(_leaves(columns, ()))
        self._paths = {".".join(path): path for path in leaves}
        self.types = {".".join(path): kind for path, kind in leaves.items()}
        """This maps the name of each stored column to its Arrow type."""
        # Spark leaves a column that it partitions by out of the files: day=2026-03-01/part-0.
        folders = re.findall(r"/([^/=]+)=([^/]*)(?=/)", file.location)
        constants = {name: unquote(text) for name, text in folders}
        self._live_rows = None
        if part := file.table_part:
            constants |= part.partition
            if part.live_rows is not None:
                bits = np.frombuffer(zlib.decompress(part.live_rows), np.uint8)
                self._live_rows = np.unpackbits(bits)
        self._constants = {
            name: text for name, text in constants.items() if name not in self._paths
        }
        self.schema = Schema(
            format=format_name,
            fields=raw_fields([*self._paths, *self._constants]),
            nested_fields=frozenset(
                ".".join(path) for path, kind in leaves.items() if pa.types.is_nested(kind)
            ),
        )
        if part and part.is_removed:
            notice = (
                "the rows are no longer part of their Delta table; "
                f"name the folder {part.table} to read only the live rows"
            )
            self.schema.notices = (("", notice),)
        if file.notice:
            self.schema.notices += (("", file.notice),)

    @property
    def partition_folder(self) -> str:
        """The folders that give a file this one's constant fields, such as "day=2026-03-01/"."""
        return "".join(
            f"{name.replace('/', '%2F')}={quote(text, safe=' ') or _NULL_PARTITION}/"
            for name, text in self._constants.items()
        )

    def blocks(self, split: Split, raw_names: Sequence[str], stats: ScanStats) -> Iterator[Block]:
        """Yield the rows of a split with the given columns, and record any damage in `stats`."""
        names = [raw_name for raw_name in raw_names if raw_name in self._paths]
        wanted = None if WHOLE_RECORD in raw_names else names
        return (block for block, _ in self._read(split, wanted, raw_names, stats))

    def blocks_with_rows(
        self, split: Split, raw_names: Sequence[str], stats: ScanStats
    ) -> Iterator[tuple[Block, pa.RecordBatch]]:
        """Yield the same blocks, each with all the stored columns of its rows."""
        return self._read(split, None, raw_names, stats)

    def _read(
        self, split: Split, names: list[str] | None, raw_names: Sequence[str], stats: ScanStats
    ) -> Iterator[tuple[Block, pa.RecordBatch]]:
        try:
            for position, batch in self._batches(split, names):
                if batch.num_rows:
                    yield self._block(batch, position, raw_names), batch
        except (OSError, pa.ArrowException) as error:
            stats.damaged[self.file.name] = cause_of(error)

    @abstractmethod
    def _batches(
        self, split: Split, names: list[str] | None
    ) -> Iterator[tuple[int, pa.RecordBatch]]:
        """Yield (number of the first row, batch) with at least these columns, or all for None."""

    def _block(self, batch: pa.RecordBatch, position: int, raw_names: Sequence[str]) -> Block:
        def rejection(row: int, reason: str) -> Rejection:
            """Return the Rejection of a row, whose text is the row as JSON."""
            text = Spans.of_array(rows_as_json(batch.slice(row, 1))).bytes_at(0)
            return Rejection(self.file.name, position + row, position + row + 1, reason, text)

        values = {raw_name: self._column(batch, raw_name) for raw_name in raw_names}
        error_codes = np.zeros(batch.num_rows, np.uint8)
        if self._live_rows is not None:
            is_live = self._live_rows[position : position + batch.num_rows]
            error_codes[np.flatnonzero(is_live == 0)] = NOT_A_RECORD
        return Block(values, error_codes, (), rejection)

    def _column(self, batch: pa.RecordBatch, raw_name: str) -> Spans | pa.Array:
        if raw_name == WHOLE_RECORD:
            return rows_as_json(batch)
        if raw_name in self._constants:
            text = self._constants[raw_name].replace(_NULL_PARTITION, "")
            return Spans.of_text(text).take(np.zeros(batch.num_rows, np.int64))
        outer, *inner = self._paths[raw_name]
        column = batch.column(outer)
        for name in inner:
            column = column.flatten()[column.type.get_field_index(name)]
        # Polars writes text as views, which Arrow cannot filter.
        if pa.types.is_dictionary(column.type) and column.type.value_type in _UNVIEWED:
            values = column.dictionary.cast(_UNVIEWED[column.type.value_type])
            return pa.DictionaryArray.from_arrays(column.indices, values)
        return column.cast(_UNVIEWED[column.type]) if column.type in _UNVIEWED else column


class ParquetTable(TableFile):
    """A ParquetTable reads a Parquet file one row group at a time, and verifies page checksums."""

    def __init__(self, file: InputFile) -> None:
        import pyarrow.parquet

        self._bytes = _open_table(file)
        self._parquet = pyarrow.parquet.ParquetFile(
            self._bytes,
            pre_buffer=False,
            coerce_int96_timestamp_unit="us",
            page_checksum_verification=True,
        )
        super().__init__(file, "parquet", self._parquet.schema_arrow)
        for column in self._parquet.schema:
            # Spark writes timestamps as INT96. They are in UTC, though the type does not say so.
            if column.physical_type == "INT96":
                self.schema.fields[column.path] = Field((column.path,), always_utc=True)

    def _batches(
        self, split: Split, names: list[str] | None
    ) -> Iterator[tuple[int, pa.RecordBatch]]:
        metadata = self._parquet.metadata
        groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
        firsts = np.cumsum([0, *(group.num_rows for group in groups)]).tolist()
        for number in _parts_in_split(split, firsts):
            position = firsts[number]
            texts = self._texts(groups[number], names or ())
            others = names and [name for name in names if name not in texts]
            for batch in self._parquet.iter_batches(
                _BATCH_ROWS, [number], others, use_threads=False
            ):
                start = position - firsts[number]
                for name, text in texts.items():
                    batch = batch.append_column(name, text.array(start, start + batch.num_rows))
                yield position, batch
                position += batch.num_rows

    def _texts(self, group: Any, names: Sequence[str]) -> dict[str, TextColumn]:
        """Decode those of some columns in a row group that are text and not nested."""
        texts = {}
        for index, column in enumerate(self._parquet.schema if names else ()):
            name = column.path
            is_text = name in names and self.types[name] in _TEXT_TYPES
            if is_text and self._paths[name] == (column.name,) and column.max_definition_level < 2:
                is_optional = column.max_definition_level == 1
                text = read_text(self._bytes, group.column(index), is_optional, group.num_rows)
                if text is not None:
                    texts[name] = text
        return texts


class OrcTable(TableFile):
    """An OrcTable reads an ORC file one stripe at a time."""

    def __init__(self, file: InputFile) -> None:
        import pyarrow.orc

        opened = _open_table(file)
        with revealing_storage_errors():
            self._orc = pyarrow.orc.ORCFile(opened)
            columns = self._orc.schema
        super().__init__(file, "orc", columns)
        self._zones: dict[str, str] = {}
        """This maps each column that must be converted to UTC to the zone that it is in."""
        if naive := [name for name, kind in self.types.items() if kind == pa.timestamp("ns")]:
            self._interpret_times(naive, writer_zone(opened, self._orc))

    def _interpret_times(self, names: list[str], zone: str | None) -> None:
        """Read Spark's timestamps as the instants that they are. Other writers may mean either."""
        is_spark = b"org.apache.spark.version" in (self._orc.metadata or {})
        is_known = is_spark and zone is not None and _is_zone(zone)
        if is_known:
            self.schema.fields |= {name: Field((name,), always_utc=True) for name in names}
        if zone in _UTC_NAMES or (zone is None and not is_spark):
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

    def blocks_with_rows(
        self, split: Split, raw_names: Sequence[str], stats: ScanStats
    ) -> Iterator[tuple[Block, pa.RecordBatch]]:
        """Yield the blocks with their rows, whose top-level times are converted as fields are."""
        for block, rows in super().blocks_with_rows(split, raw_names, stats):
            columns = [
                self._column(rows, name) if name in self._zones else rows[name]
                for name in rows.schema.names
            ]
            yield block, pa.RecordBatch.from_arrays(columns, schema=rows.schema)

    def _column(self, batch: pa.RecordBatch, raw_name: str) -> Spans | pa.Array:
        column: Any = super()._column(batch, raw_name)
        if raw_name not in self._zones:
            return column
        import pyarrow.compute as compute

        instants = compute.assume_timezone(
            column, self._zones[raw_name], ambiguous="earliest", nonexistent="earliest"
        )
        return instants.view(column.type)

    def _batches(
        self, split: Split, names: list[str] | None
    ) -> Iterator[tuple[int, pa.RecordBatch]]:
        outer = None
        if names is not None:  # At least one column is needed to count the rows.
            outer = list({self._paths[name][0]: 0 for name in names}) or self._orc.schema.names[:1]
        for number in _parts_in_split(split, range(self._orc.nstripes + 1)):
            with revealing_storage_errors():
                stripe = self._orc.read_stripe(number, outer)
            for start in range(0, stripe.num_rows, _BATCH_ROWS):
                yield start, stripe.slice(start, _BATCH_ROWS)


class StreamedTable(TableFile):
    """A StreamedTable wraps Arrow batches that can be read only once.

    A second read returns only the first batch.
    """

    def __init__(self, name: str, columns: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
        super().__init__(InputFile(name, "", 0, 0.0), TABLE_FORMAT, columns)
        self._unread: Iterable[pa.RecordBatch] | None = batches
        self._first: list[pa.RecordBatch] = []

    def _batches(
        self, split: Split, names: list[str] | None
    ) -> Iterator[tuple[int, pa.RecordBatch]]:
        batches, self._unread = self._unread, None
        position = 0
        for batch in self._first if batches is None else batches:
            self._first = self._first or [batch]
            yield position, batch
            position += batch.num_rows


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
        else:
            yield path, column.type
