"""`parse` reads a column of raw lines as `read` reads the lines of a file, one row for each."""

import copy
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import field, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import to_arrow
from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Flags, Integers
from sketchmill.classes import dataclass
from sketchmill.engines.spark.session import translating_errors
from sketchmill.errors import UsageError, param, suggestion
from sketchmill.garbage import freeze_loaded_objects
from sketchmill.input.batch import POSITION
from sketchmill.input.blocks import Block, OpenFile
from sketchmill.input.byte_search import NEWLINE
from sketchmill.input.converter import STRING
from sketchmill.input.datasets.opening import is_spark_frame, scan_request
from sketchmill.input.detect.vocabulary import REQUEST_FIELDS
from sketchmill.input.envelopes.copying import trimmed
from sketchmill.input.files.chunks import Chunk
from sketchmill.input.files.splits import Split
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.formats import application, lines
from sketchmill.input.formats.registry import COLUMNAR_FORMATS
from sketchmill.input.layout import IGNORED, NOT_A_RECORD
from sketchmill.input.reader import Reader
from sketchmill.input.request import ScanRequest
from sketchmill.input.scan_stats import ScanStats
from sketchmill.input.survey import Survey
from sketchmill.job import Job
from sketchmill.options import FormatOptions, Names, ScanOptions, check_field, given_options
from sketchmill.reading.api import Fields
from sketchmill.reading.plan import ReadingPlan, plan_columns

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

REJECTED = "rejected"
_SAMPLED_LINES = 2000
# A layout is judged from 50 lines, and a stream finds one again for each batch of rows.
_JUDGED_LINES = 50
_FORMATS_WITH_HEADERS = ("csv", "w3c")
_FORMATS_WITH_LINE_BREAKS = ("json", "csv", application.NAME, lines.NAME)
_NULL, _BLANK, _SEVERAL_LINES, _OTHER_KIND, _NO_RECORD = range(5)
_REASONS = (
    "it is null",
    "it is blank",
    "it has several lines",
    "it is of another kind than the records",
    "it is a header, or continues an earlier record",
)


def parse(
    frame: "DataFrame",
    column: str = "value",
    *,
    fields: Fields | None = None,
    sample: Names | None = None,
    **options: Unpack[FormatOptions],
) -> "DataFrame":
    """Add the fields of a column of raw log lines to a Spark DataFrame, which may be a stream.

        parse(kafka, "value", format="combined").where("rejected is null")

    frame: A DataFrame. Its rows and columns are all kept, in their order.
    column: The name of the column with one record in each row, as a string or as binary.
    fields: The fields to add, as for `read`, whose default columns and types apply.
    sample: Some typical lines, with the header if there is one, that show the format and the
        fields. By default the first rows do. A stream has none yet, so it needs this or a format.
    options: The keywords of `FormatOptions`, except `exclude` and `encoding`.

    The last column, `rejected`, is null if the row was parsed. Otherwise it gives the reason, and
    the row's fields are null. With `anonymize`, the column of raw lines is left out.
    """
    if not is_spark_frame(frame):
        raise UsageError(f"{param('frame')} is a {type(frame).__name__}; give a Spark DataFrame")
    keywords: dict[str, Any] = dict(given_options(options, FormatOptions))
    with Job(keywords | {"spark": frame.sparkSession}, ScanOptions) as job, translating_errors():
        engine, request = job.engines.spark(), scan_request(job.options)
        from pyspark.sql.types import StringType, StructField, StructType

        from sketches.spark.arguments import with_positional_names
        from sketchmill.reading.dataframe import spark_schema

        index = _index_of(column, frame)
        if keywords.keys() & {"exclude", "encoding"} or request.options.format in COLUMNAR_FORMATS:
            raise UsageError(
                f"{param('exclude')}, {param('encoding')}, Parquet and ORC apply to files; for "
                "lines in another encoding, apply Spark's function decode to the column first"
            )
        rows = with_positional_names(frame)  # Spark would fail on a dot or a repeat in a name.
        name, head = f'the column "{frame.columns[index]}"', _sample(rows, index, sample)
        plan = _plan(job, name, request, head, fields)
        kept = [n for n in range(len(frame.columns)) if n != index or "anonymize" not in keywords]
        added = [*spark_schema(plan), StructField(REJECTED, StringType())]
        _check_names([frame.columns[n] for n in kept], [each.name for each in added])
        schema = StructType([*(frame.schema[n] for n in kept), *added])
        return engine.adapter.map_batches(rows, _ColumnParser(plan, head, index, kept), schema)


def _index_of(column: object, frame: "DataFrame") -> int:
    name, names = check_field("column", column), frame.columns
    found = [n for n, each in enumerate(names) if each == name]
    found = found or [n for n, each in enumerate(names) if each.casefold() == name.casefold()]
    if not found:
        raise UsageError(f'the DataFrame has no column "{name}"; {suggestion(name, names)}')
    if (kind := frame.schema[found[0]].dataType).typeName() not in ("string", "binary"):
        raise UsageError(
            f'the column "{name}" is of type {kind.simpleString()}; name one of string or binary'
        )
    return found[0]


def _check_names(own: Sequence[str], added: Sequence[str]) -> None:
    taken = set(map(str.casefold, own))
    for name in added:
        if name.casefold() in taken:
            raise UsageError(
                f'the result would have two columns "{name}"; rename that of the DataFrame, or '
                f"choose other {param('fields')}"
            )
        taken.add(name.casefold())


def _sample(frame: "DataFrame", index: int, given: Names | None) -> bytes:
    """Return the lines that stand for the start of a file, which a stream may not have."""
    if given is not None:
        texts = [given] if isinstance(given, str) else given
        if not isinstance(texts, Sequence) or not all(isinstance(each, str) for each in texts):
            raise UsageError(f"{param('sample')} is a {type(given).__name__}; give lines of text")
        return "\n".join(texts).encode(errors="replace")
    if frame.isStreaming:
        return b""
    values = frame.select(frame[index].cast("binary").alias("line")).where("length(line) > 0")
    return _joined(bytes(row[0]) for row in values.limit(_SAMPLED_LINES).collect())


def _joined(values: Iterable[bytes]) -> bytes:
    return b"\n".join(each.rstrip(b"\r\n").replace(b"\n", b" ") for each in values)


def _open(name: str, head: bytes, request: ScanRequest) -> TextFile | None:
    """Open some lines as a file, or return None if they have no records."""
    from sketchmill.input.datasets.spark import open_lines

    row = {"line": head, "path": name, "modified": time.time()}
    files = open_lines([pa.RecordBatch.from_pylist([row])], request.options, ScanStats())
    return next((each for each in files if isinstance(each, TextFile)), None) if head else None


@dataclass(frozen=True)
class _LineSample:
    """A _LineSample shows the survey some lines of a column, as the start of one file."""

    files: Sequence[OpenFile]
    is_whole: bool

    def __iter__(self) -> Iterator[OpenFile]:
        return iter(self.files)

    def others(self) -> Iterator[OpenFile]:
        return iter(())


def _plan(job: Job, name: str, request: ScanRequest, head: bytes, fields: object) -> ReadingPlan:
    """Choose the columns from a sample, or else from the format alone."""
    if (opened := _open(name, head, request)) is None:
        options, remedy = request.options, f"give some typical lines as {param('sample')}"
        if not options.describes_format:
            raise UsageError(
                f"{name} has no lines yet to show its format; name a {param('format')}, or {remedy}"
            )
        if options.format in _FORMATS_WITH_HEADERS:
            raise UsageError(f"the format {options.format} needs a header; {remedy}")
        # The parsers of some formats look at the sample, but their fields do not depend on it.
        opened = _open(name, b"?", request)
        assert opened is not None
        if fields is None and options.format == "combined":  # Any line may end in a latency.
            fields = [each for each in REQUEST_FIELDS if opened.schema.field(each)]
        if fields is None and opened.schema.has_dynamic_fields and not opened.schema.has_requests:
            raise UsageError(
                f"{name} has no lines yet to show its keys; name the {param('fields')}, or {remedy}"
            )
    is_whole = head.count(b"\n") + 1 < _SAMPLED_LINES
    return plan_columns(job, name, Survey(_LineSample([opened], is_whole), request), fields)


@dataclass(frozen=True)
class _ColumnFile(TextFile):
    """A _ColumnFile has the layout of a sample, and some values of a column as its one block."""

    records: Spans = field(kw_only=True)
    read: list[Block] = field(default_factory=list, kw_only=True)
    """The first of these is the reader's block, in which it marks the records that it ignores."""

    def blocks(
        self, split: Split, raw_names: Sequence[str], stats: ScanStats, is_verbatim: bool = False
    ) -> Iterator[Block]:
        # A converter may read ahead, and must not change the layout's state or its buffers.
        file = replace(self, schema=copy.copy(self.schema)) if self.read else self
        self.read.append(file.block_of(self.records, raw_names, stats))
        yield self.read[-1]


@dataclass(frozen=True)
class _ColumnParser:
    """A _ColumnParser is the function of `mapInArrow` that adds the fields to each batch."""

    plan: ReadingPlan
    head: bytes
    index: int
    kept: Sequence[int]

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        plan, stats = self.plan, ScanStats()
        sampled = _open(plan.name, self.head, plan.request)
        for batch in batches:
            columns = [batch.column(number) for number in self.kept]
            columns += self._parsed(batch.column(self.index), sampled, stats)
            names = [*(batch.schema.names[n] for n in self.kept), *plan.schema.names, REJECTED]
            yield pa.RecordBatch.from_arrays(columns, names)
        # The rows show what was rejected, but not what was guessed or did not fit its type.
        plan.announce(replace(stats, rejections=[], rejected=0, first_ignored=None), is_whole=False)
        freeze_loaded_objects()

    def _parsed(
        self, values: pa.Array, sampled: TextFile | None, stats: ScanStats
    ) -> list[pa.Array]:
        """Return the fields of some values, and then the reasons of those that are rejected."""
        request, count, spans = self.plan.request, len(values), Spans.of_array(values)
        chunk, is_blank = trimmed(Chunk(spans.data, spans.starts, spans.ends, 0, 0, None))
        spans, reasons = Spans(spans.data, spans.starts, chunk.ends), list(_REASONS)
        codes = np.where(is_blank, _BLANK, _OTHER_KIND)
        if values.null_count:
            codes[values.is_null().to_numpy(zero_copy_only=False)] = _NULL
        rows = np.flatnonzero(codes == _OTHER_KIND)
        opened = sampled or _open(
            self.plan.name, _joined(map(spans.bytes_at, rows[:_JUDGED_LINES].tolist())), request
        )
        if opened and opened.schema.format not in _FORMATS_WITH_LINE_BREAKS:
            # A parser of single lines would take the further ones for the end of the first.
            codes[rows[_has_line_breaks(spans.take(rows))]] = _SEVERAL_LINES
            rows = np.flatnonzero(codes == _OTHER_KIND)
        parts, sources = [], np.full(count, -1)
        if opened and len(rows):
            file = _ColumnFile(opened.source, opened.schema, records=spans.take(rows))
            reader = Reader(replace(request, specs=(*request.specs, POSITION)), 0, stats)
            parts = list(reader.read_opened([(file, Split.whole(file.file))]))
            for block in file.read[:1]:
                codes[rows] = _reason_codes(block)
                reasons += block.reasons
                starts = block.origin.positions(np.arange(len(rows)))
                positions = np.concatenate([starts[:0], *(x.columns[POSITION] for x in parts)])
                is_whole = len(parts) == 1 and len(positions) == len(rows)
                found = rows if is_whole else rows[starts.searchsorted(positions)]
                sources[found] = np.arange(len(found))
        is_parsed = sources >= 0
        columns = [
            pa.concat_arrays([pa.nulls(0, spec.arrow_type), *(x.columns[spec] for x in parts)])
            if len(parts) != 1
            else parts[0].columns[spec]
            for spec in request.specs
        ]
        if len(parts) == 1 and is_parsed.all():
            return [*columns, pa.nulls(count, STRING)]
        indices = to_arrow(np.maximum(sources, 0), is_parsed)
        why = pa.array(reasons, STRING).take(to_arrow(codes, ~is_parsed))
        return [*(each.take(indices) for each in columns), why]


def _has_line_breaks(spans: Spans) -> Flags:
    first, last = spans.starts.min(initial=len(spans.data)), spans.ends.max(initial=0)
    breaks = first + np.flatnonzero(spans.data[first:last] == NEWLINE)
    if not len(breaks):
        return np.zeros(len(spans.starts), np.bool_)
    found: Flags = breaks.searchsorted(spans.starts) < breaks.searchsorted(spans.ends)
    return found


def _reason_codes(block: Block) -> Integers:
    """Return the index of each row's reason, where those of the block follow `_REASONS`."""
    codes = block.error_codes.astype(np.int64)
    own = np.where(codes == NOT_A_RECORD, _NO_RECORD, codes + len(_REASONS) - 1)
    return np.where(codes == IGNORED, _OTHER_KIND, own)
