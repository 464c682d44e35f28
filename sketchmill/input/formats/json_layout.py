"""This module reads one JSON object per line, and finds the keys in a sample of such lines."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sketchmill.errors import UsageError
from sketchmill.input.detect.samples import joined_time
from sketchmill.input.files.chunks import Chunk
from sketchmill.input.formats.json_parser import (
    MEMBERS_SHAPE,
    PATH_LIMIT,
    REASONS,
    STACK_SHAPE,
    parse_json,
)
from sketchmill.input.layout import (
    Field,
    Layout,
    ParsedChunk,
    find_name,
    new_span_table,
    pack_strings,
    raw_fields,
)

_LISTED_DEPTH = 8
_TIME_KEYS = ("time", "timestamp", "ts", "t", "date", "instant")
# MongoDB, Protocol Buffers, Log4j and PHP write a time as an object with one of these members.
_TIME_MEMBERS = ("$date.$numberLong", "$date", "seconds", "epochSecond", "date")


class JsonLayout(Layout):
    """A JsonLayout parses one JSON object per line. Its raw names are dotted paths."""

    def parse(self, chunk: Chunk, raw_names: Sequence[str]) -> ParsedChunk:
        """Find the values at these paths in each of the chunk's lines."""
        if len(raw_names) > PATH_LIMIT:
            raise UsageError(
                f"a run reads up to {PATH_LIMIT} fields of JSON, not {len(raw_names)}; "
                "ask for fewer"
            )
        table, error_codes = new_span_table(chunk, raw_names)
        parse_json(
            chunk.data,
            chunk.starts,
            chunk.ends,
            chunk.scratch,
            *pack_strings([path.encode() for path in raw_names]),
            np.empty(STACK_SHAPE, np.int64),
            np.zeros(MEMBERS_SHAPE, np.int64),
            table,
            error_codes,
        )
        return ParsedChunk.of(chunk, error_codes, raw_names, table)


def sampled_records(lines: Iterable[str]) -> list[dict[str, Any]]:
    """Return the lines that are JSON objects, each as a mapping from dotted paths to values."""
    records = []
    for line in lines:
        try:
            record = json.loads(line, strict=False)
        except (ValueError, RecursionError):
            continue
        if isinstance(record, dict):
            records.append(dict(_paths(record, "", _LISTED_DEPTH)))
    return records


def plain_layout(records: Iterable[Mapping[str, object]]) -> JsonLayout:
    """Return the layout whose fields are the paths in some records from `sampled_records`."""
    values: dict[str, object] = {}
    for record in records:
        values |= record
    fields = raw_fields(values) | joined_time(values) | _time_in_object(values)
    return JsonLayout(format="json", fields=fields, has_dynamic_fields=True, reasons=REASONS)


def _paths(record: dict[str, object], prefix: str, depth: int) -> Iterator[tuple[str, object]]:
    for key, value in record.items():
        yield prefix + key.encode(errors="replace").decode(), value
        if isinstance(value, dict) and depth:
            yield from _paths(value, f"{prefix}{key}.", depth - 1)


def _time_in_object(values: dict[str, object]) -> dict[str, Field]:
    """Return a "time" field if the records keep their time in an object, and else nothing."""
    if not any(isinstance(value, dict) for value in values.values()):
        return {}
    key = next(filter(None, (find_name(name, values) for name in _TIME_KEYS)), None)
    paths = (f"{key}.{member}" for member in _TIME_MEMBERS)
    return next(({"time": Field.of(path)} for path in paths if path in values), {})
