"""This module handles lines of other kinds within a file, and logs of other kinds in a folder.

Requests in another format, as after a server's reload, are parsed in that format. Lines that bear
another format's signature, such as start-up messages, are ignored. All others stay rejected.
"""

import functools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from sketches._core.columns.spans import Spans, arrow_array
from sketches._core.jit.compiled import Flags, Integers
from sketchmill.input.batch import ColumnSpec
from sketchmill.input.blocks import Block
from sketchmill.input.detect.formats import can_reopen, request_layout
from sketchmill.input.detect.samples import (
    MAX_SEARCHED_RECORDS,
    SAMPLE_LINES,
    parse_bytes,
    sample_of,
)
from sketchmill.input.detect.vocabulary import LEVEL_FIELDS, METHODS, REQUEST_FIELDS
from sketchmill.input.envelopes.copying import Coding, Copier
from sketchmill.input.files.splits import Split
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.formats import json_lines, lines
from sketchmill.input.formats.application import error_log
from sketchmill.input.formats.registry import FORMATS
from sketchmill.input.layout import IGNORED, PATTERN_FORMAT, Field, Layout
from sketchmill.input.options import ReadOptions
from sketchmill.input.scan_stats import ScanStats

_TRIED_LINES = 16
"""This many unparsed requests at either end of a block are checked for a new format."""
_SAMPLED_BYTES = 1 << 16
_SIGNATURES = [
    f"^(?:{signature})"
    for each in FORMATS.values()
    for signature in getattr(each, "SIGNATURES", ())
]
(_JSON,) = (f"^(?:{signature})" for signature in json_lines.SIGNATURES)


class OtherLines:
    """An OtherLines handles the rejected lines in the blocks of one split."""

    def __init__(self, opened: TextFile, options: ReadOptions, stats: ScanStats) -> None:
        self._opened, self._options, self._stats = opened, options, stats
        self._others: dict[str, TextFile] = {}

    def take_requests(self, block: Block) -> Iterator[tuple[TextFile, Spans, Integers]]:
        """Yield each other format of requests, with its records among the rejected and their rows.

        A format is found from the first line that shows it. If the result may then depend on the
        splits, `ScanStats` has the file read again without splitting.
        """
        schema = self._opened.schema
        if block.text is None or not schema.has_requests or self._options.describes_format:
            return
        rows, records = _rejected(block), block.text.rows
        if (owners := block.text.owners) is not None:  # Pieces are not joined a second time.
            rows = rows[np.bincount(owners[owners >= 0], minlength=len(owners))[rows] == 1]
        for other in self._others.values():
            parsed = _is_parsed(other.schema, records.take(rows))
            if parsed.any():
                yield other, records, rows[parsed]
            rows = rows[~parsed]
        requests = rows[_matches(records.take(rows), "|".join(METHODS))]
        requests = requests[
            ~_matches(block.text.contents.take(requests), "^" + error_log.NGINX.pattern)
        ]
        for row in dict.fromkeys([*requests[:_TRIED_LINES], *requests[-_TRIED_LINES:]]):
            if row in rows and (found := self._new_format(records, rows[rows >= row])):
                parsed = _is_parsed(found.schema, records.take(rows))
                if parsed.any():
                    yield found, records, rows[parsed]
                rows = rows[~parsed]
        if np.isin(requests, rows).any():
            self._stats.add_format(self._opened.file.location, None, None)

    def ignore_known_kinds(self, block: Block) -> None:
        """Mark the block's rejected lines as IGNORED if they are of another known kind."""
        if block.text is not None and len(rows := _rejected(block)) and self._other_kinds:
            known = _matches(block.text.contents.take(rows), self._other_kinds)
            block.error_codes[rows[known]] = IGNORED

    @functools.cached_property
    def _other_kinds(self) -> str:
        """Return a regular expression for the kinds of lines that are not the file's own."""
        layout = self._opened.schema
        if layout.has_quoted_lines or layout.format in (lines.NAME, PATTERN_FORMAT):
            return ""
        parsed = parse_bytes(layout, self._opened.source.head[:_SAMPLED_BYTES], ())
        own = Spans.missing(0) if parsed is None else parsed.content_spans
        own = own if parsed is None else own.take(parsed.error_codes == 0)
        if not len(own.starts) and self._options.describes_format:
            return ""  # The format that the user gave may be wrong, which rejections reveal.
        # A damaged line of the file's own kind must stay rejected.
        kinds = [kind for kind in _SIGNATURES if not _matches(own, kind).any()]
        return "|".join(kind for kind in kinds if len(own.starts) or kind != _JSON)

    def _new_format(self, records: Spans, rows: Integers) -> TextFile | None:
        """Return the file with the layout of the record in the first row, if that is a new one."""
        texts = [records.bytes_at(row) for row in rows[:SAMPLE_LINES].tolist()]
        name, own = self._opened.file.name, self._opened.schema.format
        layout = request_layout(sample_of(name, texts[0] + b"\n", self._options))
        # In the file's own format, such a line has merely lost part of its envelope.
        if layout is None or layout.format == own or _label(layout) in self._others:
            return None
        if not _is_parsed(layout, records.take(rows[:1])).all():
            return None
        # More lines show more fields.
        fuller = request_layout(sample_of(name, b"\n".join([*texts, b""]), self._options))
        layout = fuller if fuller is not None and _label(fuller) == _label(layout) else layout
        meaning = {name: (each.sources, each.power) for name, each in layout.fields.items()}
        self._stats.add_format(self._opened.file.location, _label(layout), meaning)
        notice = f"some requests are in another format, {_label(layout)}, and are read as such"
        self._stats.notices.setdefault(notice, name)
        self._others[_label(layout)] = replace(self._opened, schema=layout)
        return self._others[_label(layout)]


def _label(layout: Layout) -> str:
    return " within ".join([layout.format, *reversed(layout.envelopes)])


def _rejected(block: Block) -> Integers:
    return np.flatnonzero((block.error_codes != 0) & (block.error_codes < IGNORED))


def _is_parsed(layout: Layout, records: Spans) -> Flags:
    """Return which of the records are requests in this layout."""
    is_parsed = np.zeros(len(records.starts), np.bool_)
    if len(is_parsed):
        # A JSON parser accepts any object, so a request is one with a path or a status.
        fields = [layout.fields[name] for name in ("path", "status") if name in layout.fields]
        raw_names = list(dict.fromkeys(each.sources[0] for each in fields))
        parsed = layout.parse(Copier().copy(records, Coding.PLAIN), raw_names)
        for name in raw_names:
            is_parsed |= parsed.spans[name].present & (parsed.error_codes == 0)
    return is_parsed


def _matches(values: Spans, pattern: str) -> Flags:
    """Return which values have a match of a regular expression in RE2's syntax."""
    if not len(values.starts):
        return np.zeros(0, np.bool_)
    import pyarrow.compute

    found = pyarrow.compute.match_substring_regex(
        arrow_array(*values.gathered(), pa.large_binary()), pattern
    )
    bits = np.frombuffer(found.buffers()[1], np.uint8)
    return np.unpackbits(bits, count=len(found), bitorder="little").view(np.bool_) & values.present


def has_no_requests(
    opened: TextFile, fields: Mapping[ColumnSpec, Field | None], stats: ScanStats
) -> bool:
    """Return whether only fields of requests are wanted from a log of messages that has none.

    JSON and logfmt may have any field in any record, so the whole file is searched. If it is too
    long for that, the result is False, and `stats` gets a notice.
    """
    schema = opened.schema
    if opened.file.named or schema.has_requests or not schema.has_dynamic_fields:
        return False
    named = ((spec.field, field) for spec, field in fields.items())
    wanted = {name: field for name, field in underived(named) if name not in ("", "time")}
    if not wanted or wanted.keys() - REQUEST_FIELDS or any(map(schema.has_sampled_field, wanted)):
        return False
    if not any(map(schema.has_sampled_field, LEVEL_FIELDS)):
        return False
    raw_names = [name for field in wanted.values() if field for name in field.sources]
    searched = 0
    if can_reopen(opened.source) or (opened.file.member and opened.source.head_is_whole_file):
        whole = Split.whole(opened.file._replace(first=0))
        for block in opened.blocks(whole, raw_names, ScanStats()):
            if any(block.values[name].present.any() for name in raw_names):
                return False
            if (searched := searched + len(block.error_codes)) > MAX_SEARCHED_RECORDS:
                break
        else:
            return True
    notice = "the first records are messages without a request, and are counted all the same"
    stats.notices.setdefault(notice, opened.file.name)
    return False


def underived(fields: Iterable[tuple[str, Field | None]]) -> Iterator[tuple[str, Field | None]]:
    """Yield the named fields, with each derived one replaced by its inputs."""
    for name, field in fields:
        if field and field.derivation:
            yield from underived(field.derivation.required_inputs)
        else:
            yield name, field
