"""This module reads a dense matrix from CSV, or from space-separated text as NumPy writes it.

The header detection for ordinary CSV is too lenient here, because it takes a first row of years, or
one with a NaN, for a header. In a matrix, a line is a header only if it has no values at all.
"""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Floats
from sketchmill.errors import UsageError, param
from sketchmill.input.files.source import Source
from sketchmill.input.files.splits import Split
from sketchmill.input.matrices.cells import CellReader, LineReader, diagnose_cell
from sketchmill.input.matrices.matrix_file import MatrixFile
from sketchmill.input.options import ReadOptions
from sketchmill.input.values.numbers import as_numbers
from sketchmill.input.values.text import text_array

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
