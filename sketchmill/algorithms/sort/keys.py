"""This module encodes text, numbers and times as bytes that compare as the values do.

Several keys become one. Each is a marker, its bytes with 0 and 1 escaped, and a terminating 0, so
that no key is a prefix of another. A descending key has those bytes inverted.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import values_of
from sketches._core.jit.compiled import Bytes, Integers, frozen, kernel
from sketches._core.jit.intrinsics import byte_at
from sketchmill.algorithms.sort.entries import PADDING, KeyedRecords
from sketchmill.algorithms.sort.number_keys import number_keys
from sketchmill.input.batch import Batch, ColumnSpec, ColumnType, Excerpt
from sketchmill.input.layout import NOT_A_RECORD
from sketchmill.input.values.spans import Spans

_SIGN = np.uint64(1 << 63)
_PRESENT, _MISSING = 0, 1
_NANOSECOND_KEY = np.dtype([("micros", ">u8"), ("nanos", ">u2")])
_TIMESTAMP_WIDTH = len("2000-01-01 00:00:00.000000000")


class KeyPart(NamedTuple):
    """A KeyPart is one column of a sort key."""

    spec: ColumnSpec
    is_descending: bool = False
    """This is encoded only among several parts. The direction of a single one is the Order's."""


class SortKey(NamedTuple):
    """A SortKey takes the key of each record from some columns, or without any from its text."""

    parts: tuple[KeyPart, ...] = ()
    keeps_unparsed: bool = True
    """Whether blank lines and rejected records are sorted too. They would fail any filter."""

    @property
    def specs(self) -> tuple[ColumnSpec, ...]:
        """Return the columns to read. A number is also read as text, for its exact digits."""
        specs = [part.spec for part in self.parts]
        digits = [_as_text(spec) for spec in specs if spec.type is ColumnType.NUMBER]
        return tuple(dict.fromkeys([*specs, *digits]))

    def keyed(self, batches: Iterable[Batch]) -> Iterator[KeyedRecords]:
        """Yield the records and keys of each verbatim batch that has records."""
        return (keyed for keyed in map(self.of, batches) if keyed is not None)

    def of(self, batch: Batch) -> KeyedRecords | None:
        """Return the records of a verbatim batch, if it has any. Unparsed ones have no key."""
        assert batch.excerpt is not None
        records, parsed = self._records(batch.excerpt)
        if not (count := len(records.starts)):
            return None
        if not self.parts:
            has_key = np.zeros(count, bool)
            has_key[parsed] = True
            return KeyedRecords(records, None, has_key)
        keys = Spans.missing(count)
        if len(parsed):
            stored = batch.excerpt.stored_values
            columns = [_encoded(each.spec, batch.columns, stored[each.spec]) for each in self.parts]
            found = columns[0] if len(columns) == 1 else _joined(columns, self.parts)
            keys.starts[parsed], keys.ends[parsed] = found.starts, found.ends
            keys = keys._replace(data=found.data)
        return KeyedRecords(records, keys, keys.present)

    def _records(self, excerpt: Excerpt) -> tuple[Spans, Integers]:
        """Return the records to sort as they are written, and the indices of the parsed ones."""
        block, parsed = excerpt.block, excerpt.selected
        if block is None:
            return Spans.missing(0), parsed
        records = block.origin.written
        if not self.keeps_unparsed:
            return records.take(parsed), np.arange(len(parsed))
        if len(parsed) == len(block.error_codes):
            return records, parsed
        blank = block.origin.is_blank
        kept = (block.error_codes != NOT_A_RECORD) | blank
        if not self.parts:  # When no field is needed, a blank line counts as parsed.
            parsed = np.flatnonzero((block.error_codes == 0) | blank)
        return records.take(kept), (np.cumsum(kept) - 1)[parsed]


def _as_text(spec: ColumnSpec) -> ColumnSpec:
    return spec._replace(type=ColumnType.TEXT)


def _encoded(spec: ColumnSpec, columns: dict[ColumnSpec, Any], typed: pa.Array | None) -> Spans:
    """Encode a column. `typed` has a table's own values, whose order their text may not keep."""
    column = columns[spec]
    if spec.type is ColumnType.NUMBER:
        return number_keys(column, Spans.of_array(columns[_as_text(spec)]))
    if spec.type is ColumnType.TIME:
        return _time_keys(column, typed)
    if typed is not None and pa.types.is_timestamp(typed.type):
        import pyarrow.compute as compute

        # Local times repeat when the clocks go back, and files may differ in their units.
        unit = "ms" if typed.type.unit == "s" else typed.type.unit
        text = typed.cast(pa.timestamp(unit)).cast(pa.large_string())
        return Spans.of_array(compute.ascii_rpad(text, _TIMESTAMP_WIDTH, "0"))
    is_binary = typed is not None and typed.type in (pa.binary(), pa.large_binary())
    return Spans.of_array(typed if is_binary else column)


def _time_keys(micros: Integers, typed: pa.Array | None) -> Spans:
    if typed is None or not pa.types.is_timestamp(typed.type) or typed.type.unit != "ns":
        return _fixed((micros.view(np.uint64) ^ _SIGN).astype(">u8"))
    # The microseconds were rounded toward zero.
    nanos = np.fmod(values_of(typed, np.int64), 1000)
    keys = np.empty(len(micros), _NANOSECOND_KEY)
    keys["micros"], keys["nanos"] = (micros - (nanos < 0)).view(np.uint64) ^ _SIGN, nanos % 1000
    spans = _fixed(keys)
    return spans._replace(ends=spans.ends - 2 * (nanos == 0))


def _fixed(keys: np.ndarray) -> Spans:
    starts = np.arange(0, keys.nbytes, keys.itemsize)
    return Spans(frozen(keys.view(np.uint8)), starts, starts + keys.itemsize)


def _joined(columns: Sequence[Spans], parts: Sequence[KeyPart]) -> Spans:
    """Return one key for each row, which is missing only if all of its parts are."""
    room = np.sum([2 * (column.ends - column.starts) + 2 for column in columns], axis=0)
    starts = np.cumsum(room) - room
    data, ends = np.empty(int(room.sum()) + PADDING, np.uint8), starts.copy()
    for column, part in zip(columns, parts, strict=True):
        _append(*column, 0xFF * part.is_descending, data, ends)
    has_key = np.any([column.present for column in columns], axis=0)
    return Spans(frozen(data), starts, np.where(has_key, ends, starts))


@kernel
def _append(
    text: Bytes, starts: Integers, ends: Integers, flip: int, data: Bytes, cursors: Integers
) -> None:
    for row in range(len(starts)):
        used = cursors[row] + 1
        data[used - 1] = _PRESENT if ends[row] > starts[row] else _MISSING
        for position in range(starts[row], ends[row]):
            byte = byte_at(text, position)
            if byte <= 1:
                data[used] = 1 ^ flip
                used, byte = used + 1, byte + 1
            data[used] = byte ^ flip
            used += 1
        data[used] = flip
        cursors[row] = used + 1
