"""This module encodes the rows of several columns as tuples, without visiting each in Python."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from sketches._core.columns.encoding import ItemType, encode_part
from sketches._core.columns.gathering import gathered
from sketches._core.jit.compiled import Bytes, Flags, Integers, frozen

# The byte strings of all rows, end to end, and their offsets.
Packed: TypeAlias = tuple[Bytes, Integers]

_PART_HEADER = np.dtype([("type", "u1"), ("length", "<u4")])


def typed_parts(
    data: Bytes, starts: Integers, ends: Integers, item_type: ItemType, present: Flags | None
) -> list[Packed]:
    """Return the headers and the values that a column of one type adds to its rows' tuples."""
    ends = ends if present is None else np.where(present, ends, starts)
    headers = np.empty(len(starts), _PART_HEADER)
    headers["type"] = item_type if present is None else present * int(item_type)
    headers["length"] = ends - starts
    offsets = np.arange(len(starts) + 1) * _PART_HEADER.itemsize
    return [(headers.view(np.uint8), offsets), gathered(data, starts, ends)]


def mixed_parts(values: Sequence[object]) -> Packed:
    """Return what Python values of several types add to their rows' tuples."""
    parts = list(map(encode_part, values))
    return np.frombuffer(b"".join(parts), np.uint8), np.cumsum([0, *map(len, parts)])


def interleaved(parts: Sequence[Packed]) -> Packed:
    """Concatenate the parts within each row."""
    bases = np.cumsum([0, *(len(data) for data, _ in parts[:-1])])
    edges = np.stack([offsets for _, offsets in parts], axis=1) + bases
    source = frozen(np.concatenate([data for data, _ in parts]))
    joined, offsets = gathered(source, edges[:-1].ravel(), edges[1:].ravel())
    return joined, np.ascontiguousarray(offsets[:: len(parts)])
