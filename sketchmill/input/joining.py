"""This module finds the runs of a task's small files that can be read as one."""

import copy
import itertools
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from sketchmill.input.byte_search import NEWLINE
from sketchmill.input.detect.mixtures import underived
from sketchmill.input.files.chunks import CHUNK_BYTES, PADDING, Chunk
from sketchmill.input.files.joined import LoadedSplit, essence_of
from sketchmill.input.files.small_files import SmallFile
from sketchmill.input.files.splits import Split
from sketchmill.input.files.text_file import with_partition
from sketchmill.input.formats.application.records import ApplicationLayout
from sketchmill.input.formats.csv_table import CsvLayout
from sketchmill.input.formats.delimited import DelimitedLayout
from sketchmill.input.layout import Layout
from sketchmill.input.likeness import NeighbourLayouts
from sketchmill.input.request import ScanRequest
from sketchmill.input.values.levels import scale_of
from sketchmill.storage.listing import InputFile

_MAX_JOINED_FILES = 4096
_MAX_KEPT = 256


def runs_of(splits: Iterable[Split], request: ScanRequest) -> Iterator[list[LoadedSplit]]:
    """Divide splits into runs of neighbours that can be joined, and that fit into one chunk."""
    loader, run, size = _SplitLoader(request), list[LoadedSplit](), 0
    for part in loader.parts_of(splits):
        size += (own_size := len(part.small.text or b"") if part.small else 0)
        is_full = size >= CHUNK_BYTES or len(run) == _MAX_JOINED_FILES
        if run and (is_full or not (part.view is run[0].view or part.view == run[0].view)):
            yield run
            run, size = [], own_size
        if part.layout is None:
            size = 0
            yield [part]
        else:
            run.append(part)
    if run:
        yield run


class _SplitLoader:
    def __init__(self, request: ScanRequest) -> None:
        self._request, self._layouts = request, NeighbourLayouts(request)
        self._views: dict[tuple[int, str], tuple[Layout, object]] = {}
        self._headers: dict[tuple[bytes, tuple[str, ...]], bool] = {}

    def parts_of(self, splits: Iterable[Split]) -> Iterator[LoadedSplit]:
        files = ((each, each.file if _is_whole(each) else None) for each in splits)
        return itertools.starmap(self._part, self._layouts.load(files))

    def _part(self, split: Split, small: SmallFile | None) -> LoadedSplit:
        file = split.file
        if small is None or (text := small.text) is None or file.last < len(text):
            return LoadedSplit(split, small)
        layout, opened = self._layouts.layout_of(small)
        if layout is None or (start := self._first_record(layout, text)) is None:
            return LoadedSplit(split, small, opened)
        records = text[start:] + b"\n" * (text[-1] != NEWLINE)
        return LoadedSplit(split, small, opened, layout, self._view(layout, file), records)

    def _view(self, layout: Layout, file: InputFile) -> object:
        key = id(layout), os.path.dirname(file.location) if "=" in file.location else ""
        if key not in self._views:
            if len(self._views) == _MAX_KEPT:
                self._views.clear()
            view = _view_of(with_partition(layout, file) if key[1] else layout, self._request)
            self._views[key] = layout, view  # No other layout gets this id while it is kept.
        return self._views[key][1]

    def _first_record(self, layout: Layout, text: bytes) -> int | None:
        """Return where a file's records begin, or None if its layout cannot read joined files."""
        if layout.envelopes or layout.newline != NEWLINE:
            return None
        if layout.has_independent_lines or isinstance(layout, (CsvLayout, ApplicationLayout)):
            return layout.header_bytes
        if not isinstance(layout, DelimitedLayout):
            return None
        end, comment = 0, layout.comment.encode()
        while comment and text.startswith(comment, end):
            end = text.find(NEWLINE, end) + 1 or len(text)
        if (is_idle := self._headers.get(key := (text[:end], layout.columns))) is None:
            if len(self._headers) == _MAX_KEPT:
                self._headers.clear()
            is_idle = self._headers[key] = _keeps_state(layout, text[:end])
        return end if is_idle else None


def _is_whole(split: Split) -> bool:
    return not (split.start or split.file.first) and split.end == split.file.size


def _keeps_state(layout: Layout, header: bytes) -> bool:
    """Tell whether a layout is the same after the directives of a header as before them."""
    lines = [each.span() for each in re.finditer(rb"[^\r\n]+", header)]
    starts, ends = np.array(lines, np.int64).reshape(-1, 2).T.copy()
    data = np.frombuffer(bytearray(header + bytes(len(header) + 2 * PADDING)), np.uint8)
    after = copy.copy(layout)
    after.parse(Chunk(data, starts, ends, len(header) + PADDING, 0, None), ())
    return after == layout


def _view_of(layout: Layout, request: ScanRequest) -> object:
    """Return what a request uses of a layout, so that files may differ in other fields."""
    if request.options.anonymize:
        return essence_of(layout)
    specs, resolver = [*request.all_specs, *request.optional_specs], request.resolver(layout)
    used = list(filter(None, (request.name_in(layout, spec) for spec in specs)))
    fields = [(spec.field, request.field_in(layout, spec)) for spec in specs]
    named = [name for name, _ in underived(fields)]
    named += (name for check in request.checks for name in check.lookalikes)
    return (
        replace(essence_of(layout), fields={}, unlisted_fields={}, notices=()),
        (used, fields, list(map(layout.has_sampled_field, named))),
        (list(resolver.notices(used)), resolver.unexpected_names(used)),
        (layout.has_request_clients, scale_of((), layout.fields)),
    )
