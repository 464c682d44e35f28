"""Small files with the same layout go through the parser and the converters as one text.

That is only an attempt. Whatever would have to be said of one file, or be inferred from it alone,
ends the attempt, and such a file is then read on its own.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from sketches._core.jit.compiled import Integers
from sketchmill.classes import dataclass
from sketchmill.input.blocks import FILE_NUMBERS, Block, RecordText
from sketchmill.input.files.small_files import SmallFile
from sketchmill.input.files.source import BlockStream, Source, Stream
from sketchmill.input.files.splits import Split
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.formats.csv_table import CsvLayout
from sketchmill.input.layout import Layout
from sketchmill.input.scan_stats import ScanStats


class UnlikeFilesError(Exception):
    """Some joined files must be read on their own. `numbers` says which, if that is known."""

    def __init__(self, numbers: Iterable[int] = ()) -> None:
        super().__init__()
        self.numbers = sorted(set(numbers))


class LoadedSplit(NamedTuple):
    """A LoadedSplit is a split of a task, with its bytes if it is a small file."""

    split: Split
    small: SmallFile | None = None
    opened: TextFile | None = None
    """This is set if the file's own format has been detected."""
    layout: Layout | None = None
    """This is set if the file can be joined with others. It may be a neighbour's."""
    view: object = None
    """This is equal for the files that the request can read with one layout."""
    records: bytes = b""
    """These are its lines after the header, each with a line end."""


def essence_of(layout: Layout) -> Layout:
    """Return a layout without the sampled rows of CSV, which only a file read alone consults."""
    if not isinstance(layout, CsvLayout):
        return layout
    dialect = layout.dialect._replace(rows=[], fit=0, data_start=0)
    return dataclasses.replace(layout, dialect=dialect)


class _JoinedSource(Source):
    """A _JoinedSource has the records of some files, one file after another."""

    def __init__(self, parts: Sequence[LoadedSplit]) -> None:
        self.parts, self.was_read = parts, False
        self.ends: Integers = np.cumsum([len(part.records) for part in parts])
        modified = max(part.split.file.modified for part in parts)
        size = int(self.ends[-1])
        self.file = parts[0].split.file._replace(size=size, last=size, modified=modified)
        self.head = b""

    @property
    def seekable(self) -> bool:
        return False

    @contextmanager
    def open(self, start: int = 0) -> Iterator[Stream]:
        yield BlockStream(part.records for part in self.parts)


@dataclass(frozen=True)
class JoinedFiles(TextFile):
    """JoinedFiles are small files that are read as one. Their blocks have FILE_NUMBERS."""

    source: _JoinedSource
    records: Integers
    """This counts the records that have been read of each file."""

    @classmethod
    def of(cls, parts: Sequence[LoadedSplit]) -> "JoinedFiles":
        """Join a run of parts."""
        assert parts[0].layout is not None
        return cls(
            _JoinedSource(parts), essence_of(parts[0].layout), np.zeros(len(parts), np.int64)
        )

    @property
    def names(self) -> list[str]:
        """The names of the files."""
        return [part.split.file.name for part in self.source.parts]

    @property
    def first_modified(self) -> float:
        """When the oldest of the files was last written."""
        return min(part.split.file.modified for part in self.source.parts)

    @property
    def has_only_decimal_points(self) -> bool:
        """Whether the files are CSV in which a comma can only be the separator."""
        layout, parts = self.schema, self.source.parts
        if not isinstance(layout, CsvLayout) or layout.dialect.separator != ",":
            return False
        return not any(b'"' in part.records for part in parts)

    def blocks(
        self, split: Split, raw_names: Sequence[str], stats: ScanStats, is_verbatim: bool = False
    ) -> Iterator[Block]:
        """Yield the records, or raise UnlikeFilesError for the files that have other lines too.

        A second call raises that for all files, since it is made to infer something about one.
        """
        ends, unlike = self.source.ends, list[int]()
        if self.source.was_read:
            raise UnlikeFilesError(range(len(ends)))
        self.source.was_read = True
        for block in super().blocks(split, raw_names, stats):
            assert isinstance(block.origin, RecordText)
            chunk = block.origin.chunk
            bounds = chunk.starts.searchsorted(ends - chunk.offset)
            counts = np.diff(bounds, prepend=0)
            numbers = np.repeat(np.arange(len(ends)), counts)
            unlike += numbers[block.error_codes != 0].tolist()
            # An open quote, or a first line that is indented, makes one record of two files.
            reaches = np.where(bounds > 0, chunk.offset + chunk.ends[bounds - 1], 0)
            for number in np.flatnonzero(reaches > ends).tolist():
                unlike += number, number + 1
            if not unlike:
                self.records[:] += counts
                yield block._replace(values=block.values | {FILE_NUMBERS: numbers})
        if unlike:
            raise UnlikeFilesError(unlike)


def divided(run: list[LoadedSplit], alone: Sequence[int]) -> Iterator[list[LoadedSplit]]:
    """Yield the parts with these numbers each alone and not to be joined, and the runs between."""
    run = run.copy()
    for number in alone:
        run[number] = run[number]._replace(layout=None)
    edges = sorted({0, len(run), *alone, *(number + 1 for number in alone)})
    return (run[start:end] for start, end in itertools.pairwise(edges))
