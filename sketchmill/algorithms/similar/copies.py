"""This module copies records as they are read, and writes them again in the same format."""

import bz2
import codecs
import lzma
import pickle
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, BinaryIO, NamedTuple, Protocol, TypeAlias, cast

import numpy as np
import pyarrow as pa
from isal import igzip

from sketches._core.columns.buffers import to_arrow
from sketches._core.columns.spans import Spans, arrow_array
from sketches._core.jit.compiled import Flags, frozen
from sketchmill.algorithms.similar.channels import coalesced
from sketchmill.algorithms.similar.signing import id_of
from sketchmill.classes import dataclass
from sketchmill.errors import JobError, UsageError, cause_of
from sketchmill.input.batch import Excerpt
from sketchmill.input.blocks import OpenFile
from sketchmill.input.files.compression import zstd
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.layout import NOT_A_RECORD
from sketchmill.input.tables.files import OrcTable, ParquetTable, TableFile
from sketchmill.input.values.arrow import plain_column, plain_type
from sketchmill.input.values.text import binary_array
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
_COPY_BYTES = _BLOCK_BYTES = 1 << 20


class CopyFormat(Protocol):
    """A CopyFormat writes the kept records of one split. Those of two splits are never equal."""

    def write(self, batches: Iterable[pa.RecordBatch], create: Create) -> int:
        """Write at least one batch, which may be empty, and return the number of files."""


@dataclass(frozen=True)
class TextCopyFormat:
    """A TextCopyFormat writes a column of records, each of which ends with its line break."""

    path: str
    header: bytes
    encoding: str | None
    codec: str | None

    @classmethod
    def of(cls, opened: TextFile, part: str) -> "TextCopyFormat":
        """Return the format of a text file, for the part of this name."""
        source, layout = opened.source, opened.schema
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
class TableCopyFormat:
    """A TableCopyFormat writes rows as ORC if they were read from ORC, and else as Parquet."""

    path: str
    has_int96_times: bool

    @classmethod
    def of(cls, table: TableFile, part: str) -> "TableCopyFormat":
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
class DocumentCopyFormat:
    """A DocumentCopyFormat copies whole files. Its one column holds each InputFile as a pickle."""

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


class Copies(NamedTuple):
    """Copies are consecutive records of one split, as they are to be written."""

    format: CopyFormat | None
    """The rows of a DataFrame have none."""
    rows: pa.RecordBatch
    is_document: Flags
    """A row that is not a document, such as a rejected record, is written in any case."""

    def packed(self) -> Iterator[bytes]:
        """Yield the data of at least one block, and of more if the rows are large."""
        step = max(len(self.rows) * _BLOCK_BYTES // max(self.rows.nbytes, 1), 1)
        for start in range(0, max(len(self.rows), 1), step):
            # Pickling a slice would send the buffers of the whole batch.
            sink = pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, self.rows.schema) as stream:
                stream.write_batch(self.rows.slice(start, step))
            flags = self.is_document[start : start + step]
            yield pickle.dumps((self.format, sink.getvalue().to_pybytes(), flags))

    @classmethod
    def unpack(cls, data: memoryview) -> "Copies":
        """Read the data of one block that `packed` made."""
        own_format, rows, is_document = pickle.loads(data)
        return cls(own_format, pa.ipc.open_stream(rows).read_next_batch(), is_document)


def format_of(opened: OpenFile, part: str) -> CopyFormat:
    """Return the format in which the records of a file are written, to the part of this name."""
    if isinstance(opened, TextFile):
        return TextCopyFormat.of(opened, part)
    return TableCopyFormat.of(cast(TableFile, opened), part)


def copy_records(excerpt: Excerpt, own_format: CopyFormat) -> Copies:
    """Copy all the rows of a block, apart from those that the filters exclude."""
    assert excerpt.block is not None
    origin = excerpt.block.origin
    if origin.stored is not None:
        rows, copied = _without_views(origin.stored), excerpt.block.error_codes != NOT_A_RECORD
    else:
        rows = _lines(origin.written, cast(TextFile, excerpt.opened).schema.newline)
        # The later lines of a record are not copied, because its first row has them all.
        copied = origin.written.present | origin.is_blank
    is_document = np.zeros(len(rows), np.bool_)
    is_document[excerpt.selected] = True
    copied[excerpt.parsed] = is_document[excerpt.parsed]
    if not copied.all():
        rows, is_document = rows.filter(to_arrow(copied)), is_document[copied]
    return Copies(own_format, rows, is_document)


def copy_files(files: Sequence[tuple[InputFile, bool]], folder: str) -> Copies:
    """List whole files, each with whether it is a document. One that is too long is none."""
    pickles = binary_array([pickle.dumps(file) for file, _ in files])
    rows = pa.RecordBatch.from_arrays([pickles], ["record"])
    return Copies(DocumentCopyFormat(folder), rows, np.array([flag for _, flag in files]))


def _lines(records: Spans, newline: int) -> pa.RecordBatch:
    """Return a copy of some records, each with a line break at its end."""
    data, offsets = records.gathered()
    lines = frozen(np.insert(data[: offsets[-1]], offsets[1:], newline))
    column = arrow_array(lines, offsets + np.arange(len(offsets)), pa.large_binary())
    return pa.RecordBatch.from_arrays([column], ["record"])


def _without_views(rows: pa.RecordBatch) -> pa.RecordBatch:
    """Convert the types that Arrow cannot filter, such as the views in which Polars holds text."""
    fields = [field.with_type(plain_type(field.type)) for field in rows.schema]
    schema = pa.schema(fields, rows.schema.metadata)
    if schema == rows.schema:
        return rows
    return pa.RecordBatch.from_arrays(list(map(plain_column, rows.columns)), schema=schema)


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
