"""This module picks the page views from the records, and sends each to its visitor's partition."""

from collections.abc import Generator, Iterable
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as compute

from sketches._core.columns.buffers import flags_of, to_arrow
from sketches._core.columns.items import as_items
from sketches._core.columns.spans import Spans
from sketches._core.hashing.murmur import hash_items
from sketches._core.jit.compiled import Flags, Integers
from sketchmill.classes import dataclass
from sketchmill.engines.base import KeyedBlock
from sketchmill.engines.blocks import pack_batch, split_by_bucket
from sketchmill.input.batch import TIME, Batch, ColumnSpec, ColumnType, coalesce_batches
from sketchmill.input.derived.requests import are_assets
from sketchmill.input.values.text import text_array

SORT_KEY = ("high", "low", "time", "position")
"""Views are sorted by the two words of the visitor's hash, their time, and their input position."""
VIEW_SCHEMA = pa.schema(
    [
        *((name, pa.int64()) for name in SORT_KEY),
        ("page", pa.large_string()),
        ("visitor", pa.large_string()),
    ]
)
"""These are the columns of a view. To save space, `visitor` is null where no visit can begin."""
FIELD_SEPARATOR = "\x1f"
"""This control character joins the fields of a visitor, so that they cannot run together."""

_BATCH_ROWS = 1 << 18
_BLOCK_BYTES = 1 << 20
_POSITION_BITS = 40


@dataclass
class LeftOut:
    """LeftOut counts the records that are not page views."""

    assets: int = 0
    incomplete: int = 0
    """These records have no page, or lack the first field of the visitor."""

    def merge(self, later: Self) -> Self:
        """Add the counts of another task."""
        self.assets += later.assets
        self.incomplete += later.incomplete
        return self


@dataclass(frozen=True)
class PageViews:
    """PageViews say which records are page views, and whose."""

    users: tuple[str, ...]
    page: str
    with_assets: bool
    gap: int
    """A pause of more than this many microseconds ends a visit."""
    partitions: int

    @property
    def specs(self) -> tuple[ColumnSpec, ...]:
        """The columns that views are made of."""
        return TIME, *map(_text, dict.fromkeys([self.page, *self.users])), *map(_whole, self.users)

    def send(
        self, batches: Iterable[Batch], task_number: int
    ) -> Generator[KeyedBlock, None, LeftOut]:
        """Yield the views of one task in blocks, whose key is the partition of the visitor."""
        left_out, position = LeftOut(), task_number << _POSITION_BITS
        for batch in coalesce_batches(batches, _BATCH_ROWS):
            if len(rows := self._rows_of_views(batch, left_out)):
                views, hashes = self._views(batch, rows, position)
                for partition, own in split_by_bucket(hashes.view(np.uint64), self.partitions):
                    for block in in_blocks(views.take(to_arrow(own))):
                        yield KeyedBlock(partition, pack_batch(block))
            position += batch.size
        return left_out

    def _rows_of_views(self, batch: Batch, left_out: LeftOut) -> Integers:
        """Return the rows that are page views, and count the others."""
        pages, user = batch.columns[_text(self.page)], batch.columns[_text(self.users[0])]
        kept = flags_of(pages.is_valid()) & flags_of(user.is_valid())
        left_out.incomplete += batch.size - int(kept.sum())
        if not self.with_assets:
            is_asset = kept & are_assets(Spans.of_array(pages))
            left_out.assets += int(is_asset.sum())
            kept &= ~is_asset
        return np.flatnonzero(kept)

    def _views(
        self, batch: Batch, rows: Integers, position: int
    ) -> tuple[pa.RecordBatch, Integers]:
        """Return some rows as views, and the high word of each view's visitor."""
        visitors = whole = _joined(batch, map(_whole, self.users), rows)
        if not batch.twins:  # Visitors are told apart by their whole values, but shown masked.
            visitors = _joined(batch, map(_text, self.users), rows)
        high, low = (words.view(np.int64) for words in hash_items(as_items(whole)[0]))
        order = np.lexsort((batch.columns[TIME][rows], high))
        high, low, rows = high[order], low[order], rows[order]
        times = batch.columns[TIME][rows]
        # A visit can begin only at a view that begins one within its own batch.
        names = visitors.take(to_arrow(order, first_views(high, low, times, self.gap)[1]))
        pages = batch.columns[_text(self.page)].take(to_arrow(rows))
        keys = map(to_arrow, (high, low, times, position + rows))
        return pa.record_batch([*keys, pages, names], schema=VIEW_SCHEMA), high


def first_views(high: Integers, low: Integers, times: Integers, gap: int) -> tuple[Flags, Flags]:
    """Return which of some sorted views are the first of a visitor, and the first of a visit."""
    is_new = np.concatenate(([True], (high[1:] != high[:-1]) | (low[1:] != low[:-1])))
    return is_new, is_new | (np.diff(times, prepend=times[:1]) > gap)


def in_blocks(views: pa.RecordBatch) -> list[pa.RecordBatch]:
    """Cut views into slices of about a megabyte each."""
    step = max(len(views) * _BLOCK_BYTES // max(views.nbytes, 1), 1)
    return [views.slice(start, step) for start in range(0, len(views), step)]


def _text(field: str) -> ColumnSpec:
    return ColumnSpec(field, ColumnType.TEXT)


def _whole(field: str) -> ColumnSpec:
    return ColumnSpec(field, ColumnType.TEXT, is_whole=True)


def _joined(batch: Batch, specs: Iterable[ColumnSpec], rows: Integers) -> pa.Array:
    return compute.binary_join_element_wise(
        *(batch.columns[spec].take(to_arrow(rows)) for spec in specs),
        text_array([FIELD_SEPARATOR])[0],
        null_handling="replace",
    )
