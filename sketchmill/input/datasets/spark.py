"""These datasets come through Spark's own reader: a DataFrame, a table, or Hadoop's files.

Each partition is a task, and its Arrow batches go through the same readers and folds as files do.
"""

import functools
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, BinaryIO, Self
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import values_of
from sketches._core.columns.spans import Spans
from sketchmill.classes import dataclass
from sketchmill.engines.selection import Engines
from sketchmill.engines.spark.engine import SparkEngine
from sketchmill.engines.spark.session import (
    spark_cause,
    spark_errors,
    sql_settings,
    translating_errors,
)
from sketchmill.errors import UsageError, param
from sketchmill.input.batch import TIME, Batch
from sketchmill.input.blocks import OpenFile
from sketchmill.input.datasets.base import Dataset, Pass
from sketchmill.input.datasets.passes import TaskRunner
from sketchmill.input.datasets.spark_columns import FrameTable, outline_of, select_columns
from sketchmill.input.datasets.tables import read_batches
from sketchmill.input.files.source import BlockStream, Source, Stream
from sketchmill.input.files.splits import Split
from sketchmill.input.files.table_folders import refuse_table_files
from sketchmill.input.formats.registry import COLUMNAR_FORMATS
from sketchmill.input.opening import LayoutCache, open_text
from sketchmill.input.options import ReadOptions
from sketchmill.input.reader import Reader
from sketchmill.input.request import ScanRequest
from sketchmill.input.scan_stats import ScanStats
from sketchmill.input.values.arrow import is_temporal
from sketchmill.input.values.text import transcoded
from sketchmill.storage.filesystems import local_path
from sketchmill.storage.listing import InputFile

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, DataFrameReader

_PROBED_ROWS = 2000
# By default Spark splits files by the number of cores, which would change some sketches' answers.
_TABLE_SPLITS = {"spark.sql.files.minPartitionNum": 1}
# Each text file is one task, because its format is found from its first lines.
_WHOLE_FILES = {
    "spark.sql.files.maxPartitionBytes": 2**42,
    "spark.sql.files.openCostInBytes": 2**42,
}
_KEPT_BYTES = 4 << 20
_UTC = re.compile(r"(Etc/)?(UTC?|UCT|GMT0?|Z|Zulu|Universal|Greenwich)?([+-]0+(:00)*)?")


@dataclass(frozen=True, kw_only=True)
class SparkDataset(Dataset):
    """A SparkDataset makes each partition of what Spark reads a task."""

    sample: "SparkInput"

    @property
    def file_count(self) -> int:
        return self.sample.file_totals[0]

    @property
    def size(self) -> int:
        return self.sample.file_totals[1]

    @property
    def locations(self) -> list[str]:
        return [re.sub("^file:/+", "/", unquote(each)) for each in self.sample.input_files()]

    @property
    def engine(self) -> SparkEngine:
        return self.engines.spark()

    @property
    def notices(self) -> dict[str, str]:
        remote = [path for path in self.sample.paths if local_path(path) is None]
        notice = "Spark read every file; any Delta, Iceberg or Hudi table gave deleted rows too"
        return {notice: remote[0]} if remote and self.sample.columnar_format else {}

    def on(self, engines: Engines) -> Self:
        return replace(self, engines=engines, sample=replace(self.sample, engines=engines))

    def new_pass(self, request: ScanRequest) -> Pass[Iterator[pa.RecordBatch]]:
        rows, is_text = self.sample.rows, self.sample.is_text
        read: Callable[[Reader, Iterator[pa.RecordBatch]], Iterator[Batch]] = _read_lines
        if not is_text:
            with translating_errors():
                rows, columns = select_columns(rows, request, self.sample.outline.schema)
            notices = list(self._zone_notices(request))
            open_table = functools.partial(FrameTable, self.name, columns, notices)
            read = functools.partial(read_batches, open_table=open_table)
        wanted = _WHOLE_FILES if is_text else _TABLE_SPLITS
        settings = {
            key: value for key, value in wanted.items() if key not in self.engines.properties
        }
        if is_text:
            self._check_allowed(settings)
        return Pass(self.engine.partitions(rows, settings), TaskRunner(request, read))

    def _zone_notices(self, request: ScanRequest) -> Iterator[str]:
        """Say so if a pass divides or selects times in UTC, whereas Spark would in another zone."""
        table = self.sample.outline
        specs = request.condition_specs if request.is_verbatim else request.all_specs
        field = request.field_in(table.schema, TIME) if TIME in specs else None
        if field is None or request.options.is_timezone_given:
            return
        # Spark too takes a date, or a timestamp without a zone, as it is written.
        kind = table.types.get(field.sources[0], pa.null())
        if is_temporal(kind) and getattr(kind, "tz", None) is None:
            return
        if not _UTC.fullmatch(zone := self.sample.zone):
            yield (
                f"windows and times are in UTC, but the session's time zone is {zone}; give "
                f"{param('timezone', zone)} to match Spark, or {param('timezone', 'UTC')} to stay"
            )

    def _check_allowed(self, settings: Mapping[str, object]) -> None:
        with translating_errors(), sql_settings(self.engine.spark, settings) as refused:
            if refused:
                raise UsageError(
                    f"the session refuses to set {refused[0]}, without which Spark's reader would "
                    f"cut text files apart from their headers; leave out {param('reader', 'spark')}"
                )


@dataclass(frozen=True)
class SparkInput:
    """A SparkInput is a DataFrame, a catalog table or paths, whose first rows are its sample."""

    engines: Engines
    name: str
    request: ScanRequest
    frame: "DataFrame | None"
    table: str | None
    paths: Sequence[str]
    is_whole = True

    def __iter__(self) -> Iterator[OpenFile]:
        if not self.is_text:
            return iter([self.outline])
        request = self.request
        return open_lines(self._first_lines, request.options, ScanStats(), request.layouts)

    def others(self) -> Iterator[OpenFile]:
        return iter(())

    @functools.cached_property
    def zone(self) -> str:
        """The time zone of the session."""
        with self._reading():
            return str(self.rows.sparkSession.conf.get("spark.sql.session.timeZone"))

    @functools.cached_property
    def outline(self) -> FrameTable:
        """A table without rows that has the columns as the tasks get them."""
        return outline_of(self.name, self.rows, self.zone)

    def input_files(self) -> list[str]:
        """Return the URIs of the files that Spark reads, as far as it tells them."""
        with self._reading():
            rows = self.rows
            with suppress(*spark_errors()):  # A managed table may hide its files.
                return list(rows.inputFiles())
        return []

    @functools.cached_property
    def _first_lines(self) -> list[pa.RecordBatch]:
        with self._reading():
            rows = self.rows.limit(_PROBED_ROWS).collect()
        found = [row.asDict() | {"line": bytes(row["line"])} for row in rows]
        return [pa.RecordBatch.from_pylist(found)] if found else []

    @functools.cached_property
    def file_totals(self) -> tuple[int, int]:
        """The number of files and their bytes, each 0 if Spark does not tell it."""
        with self._reading():
            if not self.paths:
                with suppress(*spark_errors()):  # A managed table may hide its files.
                    return len(self.rows.inputFiles()), 0
                return 0, 0
            files = self._reader().format("binaryFile").load(list(self.paths))
            count, size = files.selectExpr("count(*)", "coalesce(sum(length), 0)").collect()[0]
        return count, size

    @functools.cached_property
    def columnar_format(self) -> str | None:
        """The format of the paths if it is Parquet or ORC, and else None."""
        with self._reading():
            files = self._reader().text(list(self.paths)).inputFiles()
        # Only Hadoop may see into a remote folder. `SparkDataset.notices` warns of those.
        refuse_table_files(unquote(file) for file in files if file.startswith("file:"))
        if self.request.options.format in COLUMNAR_FORMATS:
            return self.request.options.format
        return next(
            (name for name in COLUMNAR_FORMATS if files and files[0].endswith(f".{name}")), None
        )

    @property
    def is_text(self) -> bool:
        """Whether Spark reads lines, which the tasks then parse."""
        return bool(self.paths) and self.columnar_format is None

    @functools.cached_property
    def rows(self) -> "DataFrame":
        """The rows of the table, or else each line with its path and time of change."""
        with self._reading():
            rows = self._load()
            _ = rows.schema  # Spark Connect finds a missing table or file only when it is asked.
        return rows

    def _load(self) -> "DataFrame":
        if self.frame is not None:
            return self.frame
        if self.table is not None:
            return self.engines.spark().spark.table(self.table)
        if not self.is_text:
            return self.engines.spark().spark.read.load(list(self.paths), self.columnar_format)
        return (
            self._reader()
            .text(list(self.paths))
            .selectExpr(
                "cast(value as binary) as line",
                "_metadata.file_path as path",
                "unix_seconds(_metadata.file_modification_time) as modified",
            )
        )

    def _reader(self) -> "DataFrameReader":
        return self.engines.spark().spark.read.option("recursiveFileLookup", "true")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        self.engines.spark()  # It must start before anything else imports PySpark.
        from pyspark.errors import AnalysisException

        with translating_errors():
            try:
                yield
            except AnalysisException as error:
                cause = spark_cause(str(error))
                raise UsageError(f"Spark cannot read {self.name}: {cause}") from error


def _read_lines(reader: Reader, batches: Iterable[pa.RecordBatch]) -> Iterator[Batch]:
    files = open_lines(batches, reader.request.text_options, reader.stats)
    return reader.read_opened((opened, Split.whole(opened.file)) for opened in files)


class _StreamedSource(Source):
    """A _StreamedSource can be read to its end only once.

    Its first few megabytes are kept in memory, and any other read returns only those.
    """

    def __init__(self, file: InputFile, blocks: Iterator[bytes], encoding: str | None) -> None:
        self._start = bytearray()
        while len(self._start) < _KEPT_BYTES and (block := next(blocks, None)) is not None:
            self._start += block
        self._rest: Iterator[bytes] = iter(())
        super().__init__(file._replace(size=len(self._start)), encoding)
        self._rest = blocks

    @property
    def seekable(self) -> bool:
        """Return False, because the lines arrive as a stream."""
        return False

    @contextmanager
    def open(self, start: int = 0) -> Iterator[Stream]:
        """Open the buffered start of the file, followed by the rest if that is still unread."""
        blocks: Iterator[bytes] = itertools.chain([bytes(self._start)], self._rest)
        self._rest = iter(())
        yield BlockStream(transcoded(blocks, self.encoding) if self.encoding else blocks)

    def _open_bytes(self) -> BinaryIO:
        return io.BytesIO(self._start)


def open_lines(
    batches: Iterable[pa.RecordBatch],
    options: ReadOptions,
    stats: ScanStats,
    layouts: LayoutCache | None = None,
) -> Iterator[OpenFile]:
    """Yield an open file for each run of lines that have the same path.

    The batches have the columns line, path and modified, and each file's lines are in order.
    """
    for (path, modified), runs in itertools.groupby(_runs(batches), lambda run: run[0]):
        file = InputFile(unquote(path), path, 0, modified, named=False)
        source = _StreamedSource(file, (data for _, data in runs), options.encoding)
        if source.encoding and source.encoding.startswith(("utf-16", "utf-32")):
            raise UsageError(
                f"{file.name} is {source.encoding}, which Spark's reader cuts into lines wrongly; "
                f"leave out {param('reader', 'spark')}, or convert it to UTF-8"
            )
        if opened := open_text(source, options, stats, layouts):
            yield opened


def _runs(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[tuple[str, float], bytes]]:
    """Yield each run of lines from one file as ((path, modification time), joined lines)."""
    for batch in batches:
        paths = values_of(batch.column("path").dictionary_encode().indices, np.int32)
        edges = [0, *(np.flatnonzero(np.diff(paths)) + 1).tolist(), len(paths)]
        for start, end in itertools.pairwise(edges) if len(paths) else ():
            data, offsets = Spans.of_array(batch.column("line")[start:end]).gathered()
            file = batch.column("path")[start].as_py(), batch.column("modified")[start].as_py()
            yield file, np.insert(data, offsets[1:], ord("\n")).tobytes()
