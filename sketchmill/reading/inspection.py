"""`inspect` shows how an input is read, from the start of each of its files."""

from collections.abc import Iterable, Sequence
from typing import Any, Unpack

from sketchmill.errors import UsageError
from sketchmill.input.batch import TIME, ColumnSpec, ColumnType
from sketchmill.input.blocks import OpenFile
from sketchmill.input.datasets.opening import read_options
from sketchmill.input.derived.resolution import Resolver
from sketchmill.input.files.splits import Split
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.opening import open_file
from sketchmill.input.options import ReadOptions
from sketchmill.input.reader import Reader
from sketchmill.input.request import ScanRequest
from sketchmill.input.scan_stats import ScanStats, input_counters, warnings_of
from sketchmill.input.values.zones import parse_zone, to_datetime
from sketchmill.job import Job
from sketchmill.options import FormatOptions, Paths, check_integer
from sketchmill.result import Result
from sketchmill.storage.listing import InputFile
from sketchmill.writers.document import Document

_COLUMNS = (
    "files",
    "format",
    "compression",
    "encoding",
    "fields",
    "time_field",
    "first_time",
    "records",
    "derived_fields",
)
_RECORD_COUNTERS = ("records", "parsed", "rejected")
_FIELDS_AT_ONCE = 50


def inspect(source: Paths, *, n: int = 3, **options: Unpack[FormatOptions]) -> Result:
    """Find the format, encoding and fields of each file, and parse a few of its records.

    Only the start of each file is read, and Spark is not used.

    Args:
        source: A file, a folder, a glob or a URI, or several of them.
        n: The number of records to show for each kind of file.
        **options: The keywords of `FormatOptions`.

    Returns:
        A Result with one row for all the files that are read alike. A row has the keys `files`,
        `format`, `compression`, `encoding`, `fields`, `time_field`, `first_time`, `records`,
        whose values are text, and `derived_fields`. A time that cannot be read is among the
        warnings.

    Raises:
        UsageError: A parameter is wrong, or a file that was named does not hold records.
    """
    with Job(options, FormatOptions) as job:
        count, parsing = check_integer("n", n, 0), read_options(job.options)
        files = job.list_files(source)
        rows, stats, warnings = describe(files, parsing, count)
        counters = input_counters(stats, len(files), sum(file.size for file in files))
        # The records at the start of a few files would be mistaken for those of the whole input.
        counters = {name: each for name, each in counters.items() if name not in _RECORD_COUNTERS}
        return job.finish(Document(rows, [*warnings, *warnings_of(stats)], _COLUMNS, counters))


def describe(
    files: Iterable[InputFile], options: ReadOptions, count: int
) -> tuple[list[dict[str, Any]], ScanStats, list[str]]:
    """Return the descriptions, each with `count` records, and the statistics of what was read.

    The last item holds a warning for each description whose time cannot be read.
    """
    descriptions: dict[str, dict[str, Any]] = {}
    stats, warnings = ScanStats(), []
    for file in files:
        if (opened := open_file(file, options, stats)) is None:
            continue
        source = opened.source if isinstance(opened, TextFile) else None
        found = {
            "format": opened.schema.format,
            **({"envelopes": list(opened.schema.envelopes)} if opened.schema.envelopes else {}),
            "compression": source and source.codec and source.codec.name,
            "encoding": source and (source.encoding or _encoding_of(source.head)),
            "fields": list(opened.schema.fields),
            "time_field": options.time_field or opened.schema.default_time_field(),
        }
        if (key := repr(found)) not in descriptions:
            records, first_time = _first_records(opened, options, count, stats), None
            try:
                first_time = _first_time(opened, options) if found["time_field"] else None
            except UsageError as error:  # The other fields are still worth showing.
                warnings.append(str(error))
            descriptions[key] = {"files": [], **found, "first_time": first_time, "records": records}
            descriptions[key]["derived_fields"] = Resolver(opened.schema, options.derived).offered()
        descriptions[key]["files"].append(file.name)
    stats.values.clear()  # A field that the first few records lack deserves no warning.
    return list(descriptions.values()), stats, warnings


def _encoding_of(head: bytes) -> str:
    try:
        head[: max(head.rfind(b"\n"), 0) or None].decode()
    except UnicodeDecodeError:
        return "windows-1252"
    return "utf-8"


def _first_records(
    opened: OpenFile, options: ReadOptions, count: int, stats: ScanStats
) -> list[dict[str, Any]]:
    names = [name for name in opened.schema.fields if name not in opened.schema.nested_fields]
    # The user's own derived fields are shown too, so that their expressions can be tried here.
    extracted = {each.name for each in options.derived.extractions}
    given = {"route": options.derived.route, "country": options.derived.geoip}
    offered = Resolver(opened.schema, options.derived).offered()
    names += [name for name in offered if name in extracted or given.get(name)]
    columns: dict[str, list[Any]] = {}
    for start in range(0, len(names), _FIELDS_AT_ONCE):
        specs = [
            ColumnSpec(name, ColumnType.TEXT) for name in names[start : start + _FIELDS_AT_ONCE]
        ]
        found, batch_stats = _first_batch(opened, options, specs)
        columns |= {spec.field: column[:count].to_pylist() for spec, column in found.items()}
        if not start:
            stats.merge(batch_stats)
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _first_time(opened: OpenFile, options: ReadOptions) -> str | None:
    found, _ = _first_batch(opened, options, [TIME])
    if not found:
        return None
    return to_datetime(int(found[TIME][0]), parse_zone(options.timezone)).isoformat()


def _first_batch(
    opened: OpenFile, options: ReadOptions, specs: Sequence[ColumnSpec]
) -> tuple[dict[ColumnSpec, Any], ScanStats]:
    reader = Reader(ScanRequest(options, tuple(specs)))
    start = Split(opened.file, 0, min(opened.file.size, 1 << 20))
    batch = next(reader.read_opened([(opened, start)]), None)
    return batch.columns if batch else {}, reader.stats
