"""These classes read lines of text as rows of numbers, for Matrix Market and CSV files."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Floats, Integers, frozen, inlined, kernel
from sketchmill.errors import UsageError
from sketchmill.input.byte_search import NEWLINE, RETURN, SPACE, TAB
from sketchmill.input.files.chunks import Chunk, ChunkReader, line_framer
from sketchmill.input.files.source import Source
from sketchmill.input.files.splits import Split
from sketchmill.input.values.numbers import as_numbers
from sketchmill.input.values.text import decode

_QUOTE = ord('"')
_CELL_PROBLEMS = (
    (
        r"[-+]?nan|n/?a|#n/a|#[a-z/0]+[!?]|#+|null|none",
        "is NaN or missing; replace it with a number",
    ),
    (r"[-+]?(inf(inity)?|[\d.]+e\+?\d{3,})", "is infinite; replace it with a finite number"),
    (
        r"\(?[-+\d.e ]*\d[ij]\)?",
        "is complex, and only real matrices are read; store its parts separately",
    ),
)


def diagnose_cell(cell: str) -> str | None:
    """Return what is wrong with a cell that is NaN, infinite or complex, or None for any other."""
    return next(
        (problem for pattern, problem in _CELL_PROBLEMS if re.fullmatch(pattern, cell.lower())),
        None,
    )


@dataclass(frozen=True)
class LineReader:
    """A LineReader reads the lines of a matrix file, and raises UsageError if it is damaged."""

    source: Source
    comments: bytes
    """A line that begins with one of these bytes is skipped."""
    start: int = 0
    """Lines that begin before this position are skipped."""

    @property
    def newline(self) -> int:
        """Return the byte that ends lines in this file."""
        head = self.source.head
        return RETURN if b"\r" in head[:-1] and b"\n" not in head else NEWLINE

    def chunks(self, split: Split) -> Iterator[Chunk]:
        """Yield the lines of data that begin in the split."""
        position, end = max(split.start - 1, 0), split.end if self.source.seekable else None
        with self.source.open(position) as stream:
            reader = ChunkReader(stream, position, end, self.newline)
            if split.start:
                reader.skip_line()
            for chunk in reader.chunks(line_framer(self.newline)):
                if chunk.error and not stream.damage:
                    self.fail(chunk, 0, f"{chunk.error}; store the matrix transposed, or as .npy")
                kept = chunk.starts + chunk.offset >= self.start
                kept &= ~np.isin(chunk.data[chunk.starts], list(self.comments))
                if kept.any() and not chunk.error:
                    yield replace(chunk, starts=chunk.starts[kept], ends=chunk.ends[kept])
            if stream.damage:
                name = self.source.file.name
                raise UsageError(f"{name} is damaged: {stream.damage}; restore it")

    def texts(self) -> Iterator[tuple[int, int, str]]:
        """Yield the position, number and text of each line that is not blank, to read headers."""
        for chunk in self.chunks(Split.whole(self.source.file)):
            number, counted = chunk.first_line or 1, 0
            for start, end in zip(chunk.starts.tolist(), chunk.ends.tolist(), strict=True):
                number += int(np.count_nonzero(chunk.data[counted:start] == self.newline))
                counted = start
                yield chunk.offset + start, number, decode(chunk.data[start:end].tobytes())

    def fail(self, chunk: Chunk, row: int, problem: str) -> NoReturn:
        """Raise a UsageError that names the file and the line of this row."""
        start = int(chunk.starts[row])
        where = f"byte {chunk.offset + start}"
        if chunk.first_line:
            between = int(np.count_nonzero(chunk.data[:start] == self.newline))
            where = f"line {chunk.first_line + between}"
        raise UsageError(f"{self.source.file.name}, {where}: {problem}")


@dataclass(frozen=True)
class CellReader:
    """A CellReader converts lines of `width` cells each to numbers."""

    lines: LineReader
    width: int
    remedy: str
    """This advice ends the message about a malformed line."""
    separator: str = " "
    """This character separates cells. A space stands for any run of spaces and tabs."""
    decimal: str | None = None
    label_count: int = 0
    """This many leading cells are row labels, which are not part of the matrix."""

    def numbers(self, split: Split) -> Iterator[tuple[Chunk, Floats]]:
        """Yield each chunk of the split with an array that has a row of numbers for each line."""
        for chunk in self.lines.chunks(split):
            # No line has more cells than bytes, which keeps a ragged file from taking all memory.
            room = min(len(chunk.starts), len(chunk.data) // self.width + 1) * self.width
            starts, ends = np.empty((2, room + self.width), np.int64)
            counts, data = np.zeros(len(chunk.starts), np.int64), frozen(chunk.data)
            _split_cells(
                data,
                chunk.starts,
                chunk.ends,
                ord(self.separator),
                self.width,
                starts,
                ends,
                counts,
            )
            if (ragged := (counts != self.width) & (counts > 0)).any():
                row = int(ragged.argmax())
                problem = f"expected {self.width} values, found {counts[row]}; {self.remedy}"
                self.lines.fail(chunk, row, problem)
            chunk = replace(chunk, starts=chunk.starts[counts > 0], ends=chunk.ends[counts > 0])
            used = len(chunk.starts) * self.width
            spans = Spans(data, starts[:used], ends[:used])
            table = as_numbers(spans, self.decimal)[0].reshape(-1, self.width)
            table[:, : self.label_count] = 0
            if (unread := np.isnan(table)).any():
                index = int(unread.argmax())
                cell = decode(spans.bytes_at(index))[:80]
                problem = diagnose_cell(cell or "nan") or f"is not a number; {self.remedy}"
                problem = f'"{cell}" in cell {index % self.width + 1} {problem}'
                self.lines.fail(chunk, index // self.width, problem)
            yield chunk, table[:, self.label_count :]


@inlined
def _is_padding(byte: int, separator: int) -> bool:
    return byte == SPACE or (byte == TAB and separator != TAB)


@kernel
def _split_cells(
    data: Bytes, line_starts: Integers, line_ends: Integers, separator: int, width: int,
    starts: Integers, ends: Integers, counts: Integers,
) -> None:  # fmt: skip
    """Find the cells of each line, and count them up to the last one that is not empty.

    The kernel stops at the first line that has cells, but not `width` of them.
    """
    used = 0
    for row in range(len(line_starts)):
        position, line_end, cell = line_starts[row], line_ends[row], 0
        while position < line_end:
            while position < line_end and _is_padding(data[position], separator):
                position += 1
            start, quoted = position, False
            while position < line_end:
                byte = data[position]
                if not quoted and (byte == separator or (separator == SPACE and byte == TAB)):
                    break
                quoted ^= byte == _QUOTE
                position += 1
            end = position
            while end > start and _is_padding(data[end - 1], separator):
                end -= 1
            if end - start > 1 and data[start] == _QUOTE and data[end - 1] == _QUOTE:
                start, end = start + 1, end - 1
            if cell < width:
                starts[used + cell], ends[used + cell] = start, end
            cell, position = cell + 1, position + 1
            if end > start:
                counts[row] = cell
        if counts[row] and counts[row] != width:
            return
        used += counts[row]
