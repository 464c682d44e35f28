"""This module describes how files are read, once for all the files that are read alike."""

from collections.abc import Iterable, Sequence
from typing import Any

from sketchmill.errors import UsageError
from sketchmill.input.batch import TIME, ColumnSpec, ColumnType
from sketchmill.input.blocks import OpenFile
from sketchmill.input.derived.resolution import Resolver
from sketchmill.input.files.splits import Split
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.opening import open_file
from sketchmill.input.options import ReadOptions
from sketchmill.input.reader import Reader, ScanRequest
from sketchmill.input.scan_stats import ScanStats
from sketchmill.input.values.zones import parse_zone, to_datetime
from sketchmill.storage.listing import InputFile

_FIELDS_AT_ONCE = 50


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
