"""This module writes whole columns as the cells of JSON or CSV.

Most values need no escaping and many repeat, so Python formats only the others, each of them once.
"""

import json
from collections.abc import Callable, Mapping
from json.encoder import encode_basestring, encode_basestring_ascii

import numpy as np
import pyarrow as pa

from sketches._core.columns.binary import Pieces, joined, taken
from sketches._core.columns.buffers import present_in
from sketches._core.columns.items import as_items
from sketches._core.jit.compiled import Flags, Integers
from sketches._core.keys.key_table import KeyTable
from sketches._core.sketch_columns.answers import Numbers


def byte_set(members: bytes) -> Flags:
    """Return a table that tells for each byte whether it is one of the members."""
    return np.isin(np.arange(256), list(members))


_JSON_ESCAPED = byte_set(bytes(range(32)) + b'"\\')
_ASCII_JSON_ESCAPED = _JSON_ESCAPED | (np.arange(256) > 126)


def rows_containing(texts: Pieces, members: Flags) -> Integers:
    """Return the rows whose text has a byte of a set. The texts must lie in order."""
    first, last = (texts.starts[0], texts.ends[-1]) if len(texts.starts) else (0, 0)
    positions = np.flatnonzero(members.take(texts.data[first:last])) + first
    return np.flatnonzero(positions.searchsorted(texts.starts) < positions.searchsorted(texts.ends))


def escaped(texts: pa.Array, rows: Integers, escape: Callable[[str], str]) -> Pieces:
    """Return the texts, with those in some rows replaced by what a function makes of them."""
    pieces = Pieces.of_array(texts)
    if not len(rows):
        return pieces
    replacements = map(str.encode, map(escape, taken(texts, rows).to_pylist()))
    return pieces.replaced(rows, Pieces.of_values(list(replacements)))


def json_strings(texts: pa.Array, ensure_ascii: bool = True) -> list[Pieces | bytes]:
    """Return the parts that, joined in each row, are what `json.dumps` makes of each text."""
    if texts.null_count == len(texts):
        return [b"null"]
    encode = encode_basestring_ascii if ensure_ascii else encode_basestring
    members = _ASCII_JSON_ESCAPED if ensure_ascii else _JSON_ESCAPED
    rows = rows_containing(Pieces.of_array(texts), members)
    contents = escaped(texts, rows, lambda text: encode(text)[1:-1])
    if (present := present_in(texts)) is None:
        return [b'"', contents, b'"']
    marks = Pieces.of_values([b"null", b'"']).take(present.astype(np.int64))
    return [marks, contents, marks.only(present)]


def json_objects(fields: Mapping[str, pa.Array], size: int, ensure_ascii: bool = True) -> Pieces:
    """Return what `json.dumps` makes of a dictionary of the fields, for each of `size` rows."""
    parts: list[Pieces | bytes] = [b"{"]
    for index, (name, texts) in enumerate(fields.items()):
        key = ", " * bool(index) + json.dumps(name, ensure_ascii=ensure_ascii) + ": "
        parts += [key.encode(errors="replace"), *json_strings(texts, ensure_ascii)]
    return Pieces.at_offsets(*joined([*parts, b"}"], size))


def number_cells(numbers: Numbers, special: Mapping[str, str]) -> list[Pieces | bytes]:
    """Return the text of each column of a table of numbers, as `repr` writes them.

    `special` has the text for "nan", "inf" and "-inf".
    """
    cells: list[Pieces | bytes] = []
    for index in range(numbers.words.shape[1]):
        column = numbers.at(np.s_[:, index])
        # A bound mostly equals the estimate before it.
        if index and all(map(np.array_equal, column, numbers.at(np.s_[:, index - 1]))):
            cells.append(cells[-1])
        else:
            cells.append(_number_texts(column, special))
    return cells


def _number_texts(numbers: Numbers, special: Mapping[str, str]) -> Pieces | bytes:
    texts: list[str] = []
    indices = np.empty(len(numbers.words), np.int64)
    for rows, kind in ((numbers.is_integer, np.int64), (~numbers.is_integer, np.float64)):
        words = numbers.words[rows]
        entries = (table := KeyTable()).add(as_items(words)[0])
        distinct = np.empty(table.size, np.int64)
        distinct[entries], indices[rows] = words, entries + len(texts)
        texts += map(repr, distinct.view(kind).tolist())
    encoded = list(map(str.encode, map(special.get, texts, texts)))
    return encoded[0] if len(encoded) == 1 else Pieces.of_values(encoded).take(indices)
