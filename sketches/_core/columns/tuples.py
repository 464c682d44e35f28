"""This module encodes the rows of several columns as tuples, without visiting each in Python."""

from collections.abc import Sequence

import numpy as np

from sketches._core.columns.binary import Pieces, joined
from sketches._core.columns.buffers import Column
from sketches._core.columns.encoding import ItemType, encode_part
from sketches._core.columns.items import Items, as_items, as_source

_PART_HEADER = np.dtype([("type", "u1"), ("length", "<u4")])


def as_tuples(columns: Sequence[Column]) -> Items:
    """Return an item for each row, with the bytes that `encode` gives the tuple of its values."""
    if not columns:
        raise ValueError("expected at least one column to make the items from, found none")
    parts = [pieces for column in columns for pieces in _encode_parts(column)]
    return Items.from_offsets(*joined(parts, len(parts[0].starts)), ItemType.TUPLE)


def _encode_parts(column: Column) -> list[Pieces]:
    source = as_source(column)
    if isinstance(source, list) and len(set(map(type, source)) - {type(None)}) > 1:
        return [Pieces.of_values(list(map(encode_part, source)))]
    items, present = as_items(source)
    values = Pieces(items.data, items.starts, items.ends).only(present)
    headers = np.empty(len(items), _PART_HEADER)
    headers["type"] = items.type if present is None else present * int(items.type)
    headers["length"] = values.ends - values.starts
    offsets = np.arange(len(items) + 1) * _PART_HEADER.itemsize
    return [Pieces.at_offsets(headers.view(np.uint8), offsets), values]
