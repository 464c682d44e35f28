"""This module reads matrices from text: Matrix Market, CSV, or numbers separated by spaces.

A Matrix Market file has a banner, comments and a size line. Then come the entries of a sparse
matrix, or the values of a dense one in column-major order.

The header detection for ordinary CSV is too lenient here, because it takes a first row of years, or
one with a NaN, for a header. In a matrix, a line is a header only if it has no values at all.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NoReturn

import numpy as np

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Floats, Integers, frozen, inlined, kernel
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, param
from sketchmill.input.byte_search import NEWLINE, RETURN, SPACE, TAB
from sketchmill.input.files.chunks import Chunk, ChunkReader, line_framer
from sketchmill.input.files.source import Source
from sketchmill.input.files.splits import Split
from sketchmill.input.matrices.matrix_file import Entries, MatrixFile
from sketchmill.input.options import ReadOptions
from sketchmill.input.values.numbers import as_numbers
from sketchmill.input.values.text import decode, text_array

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


BANNER = re.compile(rb"(\xef\xbb\xbf)?\s*%%?\s*MatrixMarket", re.IGNORECASE)
_BANNER_WORDS = re.compile(
    r"%+\s*matrixmarket matrix (coordinate|array) (real|double|(?:unsigned-)?integer|pattern) "
    r"(general|symmetric|skew-symmetric|hermitian)"
)
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


@dataclass(kw_only=True)
class MarketFile(MatrixFile):
    """A MarketFile is a sparse or dense matrix in the Matrix Market format."""

    cells: CellReader

    def values(self, split: Split) -> Iterator[Floats]:
        """Yield the split's values of a dense matrix, in column-major order."""
        return (table.ravel() for _, table in self.cells.numbers(split))

    def entries(self, split: Split) -> Iterator[Entries]:
        """Yield the split's entries of a sparse matrix, after checking their coordinates."""
        for chunk, table in self.cells.numbers(split):
            coordinates = table[:, :2]
            values = table[:, 2] if self.cells.width == 3 else np.ones(len(table))
            outside = (
                (coordinates < 1)
                | (coordinates > [self.rows, self.columns])
                | (coordinates % 1 != 0)
            )
            if outside.any():
                row = int(outside.any(axis=1).argmax())
                self.cells.lines.fail(
                    chunk,
                    row,
                    f"a matrix of {self.rows} x {self.columns} has no entry "
                    f"({coordinates[row, 0]:.15g}, {coordinates[row, 1]:.15g}); "
                    "count from 1, or correct the size line",
                )
            rows, columns = coordinates.T.astype(np.int64) - 1
            if self.mirror < 0 and (diagonal := (rows == columns) & (values != 0)).any():
                problem = 'a skew-symmetric matrix has zeros on its diagonal; declare it "general"'
                self.cells.lines.fail(chunk, int(diagonal.argmax()), problem)
            yield Entries(rows, columns, values)


def open_market(source: Source) -> MarketFile:
    """Read the banner and the size line, or raise UsageError if they are invalid or unsupported."""
    name, texts = source.file.name, LineReader(source, b"").texts()
    banner = " ".join(next(texts, (0, 0, ""))[2].lower().split())
    if " complex" in banner:
        raise UsageError(
            f"{name} is complex, and only real matrices are read; store its parts separately"
        )
    words = _BANNER_WORDS.fullmatch(banner)
    if words is None or words.groups()[:2] == ("array", "pattern"):
        raise UsageError(
            f'{name} begins with "{banner[:80]}"; write a banner such as '
            '"%%MatrixMarket matrix coordinate real general"'
        )
    is_sparse, mirror = words[1] == "coordinate", _MIRRORS[words[3]]
    position, _, text = next((each for each in texts if each[2].lstrip()[:1] != "%"), (0, 0, ""))
    if not re.fullmatch(r"(\d{1,15} )" * (2 + is_sparse), " ".join(text.split()) + " "):
        wanted = "rows, columns and entries" if is_sparse else "rows and columns"
        raise UsageError(f'{name} has "{text[:80]}" for its sizes; give the numbers of {wanted}')
    rows, columns, *entries = map(int, text.split())
    if mirror and rows != columns:
        raise UsageError(
            f'{name} is {words[3]}, but {rows} x {columns} is not square; declare it "general"'
        )
    values = rows * (rows + mirror) // 2 if mirror else rows * columns
    width = 1 if not is_sparse else 2 if words[2] == "pattern" else 3
    remedy = f'fix the line, or the banner\'s "{words[1]} {words[2]}"'
    return MarketFile(
        file=source.file,
        format="matrix-market",
        rows=rows,
        columns=columns,
        stored=entries[0] if is_sparse else values,
        is_sparse=is_sparse,
        order="columns",
        mirror=mirror,
        is_splittable=source.seekable,
        cells=CellReader(LineReader(source, b"%", position + 1), width, remedy),
    )


_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 1 << 18
_NUMBER = re.compile(r"[-+\u2212(]?[.,]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)?[%)]?")
# A "#" begins a comment, except in a spreadsheet's error values: #N/A, #DIV/0! or ####.
_COMMENT = re.compile(r"#(?!(N/A|[A-Z/0]+[!?]|#{2,})([,;\t|]|$))")
_ENTRY_NAMES = re.compile(r"(i|rows?),(j|col(umn)?s?),(x|v|val(ue)?s?|data)")


@dataclass(kw_only=True)
class DelimitedFile(MatrixFile):
    """A DelimitedFile is a dense matrix in a text file, with one row on each line."""

    cells: CellReader

    def values(self, split: Split) -> Iterator[Floats]:
        """Yield the values of the split's rows, in row-major order."""
        return (table.ravel() for _, table in self.cells.numbers(split))


def check_not_entry_list(name: str, headings: list[str]) -> None:
    """Raise UsageError if the column names, such as row, col and value, suggest a sparse matrix."""
    if _ENTRY_NAMES.fullmatch(",".join(headings).lower()):
        raise UsageError(
            f"{name} has the columns {', '.join(headings)}, like a list of entries; save a "
            "sparse matrix as Matrix Market or .npz, or rename the columns of a dense one"
        )


def open_delimited(source: Source, options: ReadOptions) -> DelimitedFile:
    """Open a text matrix, inferring its header, separator, row names and decimal mark.

    UsageError is raised if the first lines could be read in more than one way.
    """
    name, texts = source.file.name, LineReader(source, b"").texts()
    above = ""
    for position, number, text in itertools.islice(texts, (options.header_line or 0) + 1000):  # noqa: B007
        separator = options.separator or _separator_of(text)
        first = [] if _COMMENT.match(text) else _cells(text, separator)
        if options.header_line is not None:
            if number > options.header_line and first:
                break
        elif _has_values(first, separator):
            break
        above = text if first else above
    else:
        raise UsageError(
            f"{name} has no line of numbers; a matrix is Matrix Market, .npy, SciPy's .npz, CSV "
            "or Parquet"
        )
    sample = [text]
    while len(sample) < _SAMPLE_LINES and sum(map(len, sample)) < _SAMPLE_CHARACTERS:
        sample.append(next(texts, (0, 0, ""))[2])
    headings = _cells(above, separator)
    check_not_entry_list(name, headings)
    if separator == "," and len(headings) == 1 and not (options.separator or options.decimal):
        if all(re.fullmatch(r"(-?[\d.]+,\d+)?", line.strip()) for line in sample):
            raise UsageError(
                f'{name}: "{text}" may be one value or two; set {param("separator")} to ";" and '
                f'{param("decimal")} to "," for one, or {param("separator")} to "," for two'
            )
    elif separator == "," and options.decimal == "," and '"' not in text and len(first) == 2:
        separator, first = options.separator or ";", _cells(text, options.separator or ";")
    if separator != " " and len(headings) > len(first) > 1:
        raise UsageError(
            f"{name}, line {number}: there are {len(headings)} headings but {len(first)} values; "
            "fill in what is missing, or remove the headings"
        )
    # pandas and R leave the heading of the row names empty.
    label_count = int(len(headings) == len(first) > 1 and not headings[0])
    rows = [_cells(line, separator)[label_count:] for line in sample]
    notes = [f"{name}: its first column has no heading, and is read as row names."] * label_count
    if above and options.header_line is None:
        notes.append(f"{name}: the matrix begins at line {number}; earlier lines have no numbers.")
    if options.header_line is None and not above and len(first) > 1:
        _check_not_numbered_header(name, rows)
    cells = [cell for row in rows for cell in row]
    decimal = options.decimal or _decimal_of(name, cells, separator)
    remedy = (
        f"fix the line, or say how to read it with {param('header_line')}, {param('separator')} "
        f"or {param('decimal')}"
    )
    return DelimitedFile(
        file=source.file,
        format="csv",
        rows=None,
        columns=len(first) - label_count,
        is_splittable=source.seekable,
        notes=notes,
        cells=CellReader(
            LineReader(source, b"", position), len(first), remedy, separator, decimal, label_count
        ),
    )


def _separator_of(line: str) -> str:
    bare = re.sub(r'"[^"]*"', "", line)
    return next((each for each in ";\t|," if each in bare.rstrip()), " ")


def _cells(line: str, separator: str) -> list[str]:
    """Return a line's cells up to the last one that is not empty, as the kernel counts them."""
    line = " ".join(line.split()) if separator == " " else line
    mark = re.escape(separator)
    found = re.findall(f'((?:"[^"]*"|[^{mark}])*){mark}', line + separator)
    cells = [cell.strip(" \t").strip('"') for cell in found]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _has_values(cells: list[str], separator: str) -> bool:
    """Return whether a line is data. A title may have a year among its words, but not first."""
    cells = cells[:1] if separator == " " else cells
    return any(_NUMBER.fullmatch(cell) or diagnose_cell(cell) for cell in cells)


def _check_not_numbered_header(name: str, rows: list[list[str]]) -> None:
    """Raise UsageError if the first row may be the header 0, 1, 2, ... that pandas writes."""
    counting = [str(number) for number in range(len(rows[0]))]
    fractions = any(re.search("[.,]", cell) for row in rows[1:] for cell in row)
    if (rows[0] == counting and fractions) or rows[0] == ["", *counting[:-1]]:
        raise UsageError(
            f"{name} begins with 0, 1, ..., which may be a header or a row; set "
            f"{param('header_line')} to 1 for a header, or to 0 for a row"
        )


def _decimal_of(name: str, cells: list[str], separator: str) -> str | None:
    """Return the decimal mark that the cells use, or raise UsageError if it is ambiguous.

    None selects a decimal point without thousands separators, so any other notation is an error.
    """
    spans = Spans.of_array(text_array(cells))
    plain, point, comma = (as_numbers(spans, mark)[0] for mark in (None, ".", ","))
    lead = int(np.isnan(comma).sum() - np.isnan(point).sum())
    if lead < 0:
        return ","
    differing = (point < comma) | (point > comma)
    if not lead and differing.any():
        example = cells[int(differing.argmax())]
        if separator == ";" or "," in example:
            raise UsageError(
                f'{name}: "{example}" may have a decimal mark or a thousands separator; set '
                f'{param("decimal")} to the decimal mark, "." or ","'
            )
    return "." if lead or np.isnan(plain).sum() > np.isnan(point).sum() else None
