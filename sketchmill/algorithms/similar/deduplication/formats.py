"""These classes write kept records in the format that they were read in."""

import bz2
import codecs
import lzma
import pickle
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, BinaryIO, Protocol, TypeAlias, cast

import pyarrow as pa
from isal import igzip

from sketchmill.algorithms.similar.channels import coalesced
from sketchmill.errors import JobError, UsageError, cause_of
from sketchmill.input.documents import id_of
from sketchmill.input.files.compression import zstd
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.formats.csv_table import CsvLayout
from sketchmill.input.tables.files import OrcTable, ParquetTable, TableFile
from sketchmill.input.values.spans import Spans
from sketchmill.storage.listing import InputFile
from sketchmill.storage.opening import open_input

Create: TypeAlias = Callable[[str], AbstractContextManager[BinaryIO]]
"""A Create function opens a new file at a path below the output folder."""

_COMPRESSORS: dict[str, tuple[str, Callable[[BinaryIO], Any]]] = {
    # Without a time in its header, a gzip file has the same bytes in each run.
    "gzip": (".gz", lambda file: cast(Any, igzip).IGzipFile("", "wb", fileobj=file, mtime=0)),
    "bzip2": (".bz2", lambda file: bz2.BZ2File(file, "wb")),
    "xz": (".xz", lambda file: lzma.LZMAFile(file, "wb", preset=1)),  # noqa: SIM115
    "zstd": (".zst", lambda file: zstd.ZstdFile(file, "wb")),
}
_EXTENSION = re.compile(
    r"(?i)(\.[a-z]+)??(\.\d+)?(\.(gz|bz2|xz|zstd?|lz4|snappy|sz|deflate|zz|zlib))?$"
)
_DEFAULT_EXTENSIONS = {"json": ".jsonl", "csv": ".csv", "tsv": ".tsv"}
_COPY_BYTES = 1 << 20


class Format(Protocol):
    """A Format writes the kept records of one split. Those of two splits are never equal."""

    def write(self, batches: Iterable[pa.RecordBatch], create: Create) -> int:
        """Write at least one batch, which may be empty, and return the number of files."""


@dataclass(frozen=True)
class TextFormat:
    """A TextFormat writes a column of records, each of which ends with its line break."""

    path: str
    header: bytes
    encoding: str | None
    codec: str | None

    @classmethod
    def of(cls, opened: TextFile, part: str) -> "TextFormat":
        """Return the format of a text file, for the part of this name."""
        source, layout = opened.source, opened.schema
        header = b""
        if isinstance(layout, CsvLayout):
            header = source.head[: max(layout.header_bytes - source.head_start, 0)]
        found = _EXTENSION.search(opened.file.name)
        extension = (found and found[1]) or _DEFAULT_EXTENSIONS.get(layout.format, ".txt")
        codec = source.codec and source.codec.name
        if codec is not None:
            codec = codec if codec in _COMPRESSORS else "gzip"
            extension += _COMPRESSORS[codec][0]
        return cls(part + extension, header, source.encoding, codec)

    def write(self, batches: Iterable[pa.RecordBatch], create: Create) -> int:
        """Write the header and the records, with the encoding and compression of their file."""
        encoder = self.encoding and codecs.getincrementalencoder(self.encoding)("replace")
        with create(self.path) as file, self._compressing(file) as target:
            for data in self._pieces(batches):
                target.write(encoder.encode(str(data, "utf-8")) if encoder else data)
        return 1

    def _pieces(self, batches: Iterable[pa.RecordBatch]) -> Iterator[bytes | memoryview]:
        yield self.header
        for batch in filter(len, batches):
            data, starts, ends = Spans.of_array(batch.column(0))
            yield data[starts[0] : ends[-1]].data

    def _compressing(self, file: BinaryIO) -> AbstractContextManager[Any]:
        compressing: AbstractContextManager[Any] = nullcontext(file)
        return _COMPRESSORS[self.codec][1](file) if self.codec else compressing


@dataclass(frozen=True)
class TableFormat:
    """A TableFormat writes rows as ORC if they were read from ORC, and else as Parquet."""

    path: str
    has_int96_times: bool

    @classmethod
    def of(cls, table: TableFile, part: str) -> "TableFormat":
        """Return the format of a table, for the part of this name in its partition's folder."""
        extension = ".orc" if isinstance(table, OrcTable) else ".parquet"
        # Spark reads INT96 as instants, but would take the same values in INT64 for local times.
        has_int96_times = isinstance(table, ParquetTable) and any(
            field.always_utc for field in table.schema.fields.values()
        )
        return cls(table.partition_folder + part + extension, has_int96_times)

    def write(self, batches: Iterable[pa.RecordBatch], create: Create) -> int:
        """Write the rows in row groups of some megabytes. A file without rows has the columns."""
        rest = iter(batches)
        first = next(rest)
        try:
            with create(self.path) as file, self._writer(file, first.schema) as writer:
                for batch in coalesced(each for part in ([first], rest) for each in part):
                    writer.write(pa.Table.from_batches([batch]))
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid, pa.ArrowTypeError) as error:
            raise UsageError(
                f"the kept rows cannot be written to {self.path}: {cause_of(error)}; "
                "convert or drop that column first"
            ) from error
        return 1

    @contextmanager
    def _writer(self, file: BinaryIO, schema: pa.Schema) -> Iterator[Any]:
        if self.path.endswith(".orc"):
            from pyarrow.orc import ORCWriter

            with ORCWriter(file, compression="snappy") as writer:
                writer.write(pa.Table.from_batches([], schema))
                yield writer
        else:
            from pyarrow.parquet import ParquetWriter

            int96 = self.has_int96_times
            with ParquetWriter(file, schema, use_deprecated_int96_timestamps=int96) as writer:
                yield writer


@dataclass(frozen=True)
class DocumentFormat:
    """A DocumentFormat copies whole files. Its one column holds each InputFile as a pickle."""

    folder: str
    """A file keeps its path below this folder."""

    def path_of(self, file: InputFile) -> str:
        """Return where a file goes. The name of an archive's member must not lead outside."""
        names = id_of(file, self.folder).split("/")
        return "/".join(name for name in names if name not in ("", ".", ".."))

    def write(self, batches: Iterable[pa.RecordBatch], create: Create) -> int:
        """Copy the bytes of each file as they are stored."""
        count = 0
        for batch in batches:
            for file in map(pickle.loads, batch.column(0).to_pylist()):
                with create(self.path_of(file)) as target:
                    for data in _bytes_of(file):
                        target.write(data)
                count += 1
        return count


def _bytes_of(file: InputFile) -> Iterator[bytes]:
    remaining, cause = file.size, "it has become shorter"
    try:
        with open_input(file) as source:
            while remaining and (data := source.read(min(remaining, _COPY_BYTES))):
                remaining -= len(data)
                yield data
    except OSError as error:
        cause = cause_of(error)
    if remaining:
        raise JobError(f"cannot copy {file.name}: {cause}; restore it and run again")
