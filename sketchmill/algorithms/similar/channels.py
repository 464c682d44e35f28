"""A Channel carries one kind of rows through an exchange, as Arrow batches."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import to_arrow, values_of
from sketches._core.jit.compiled import Integers
from sketchmill.engines.base import KeyedBlock, Received
from sketchmill.engines.blocks import pack_batch, split_by_bucket, unpack_batch

# Multiplying by 2^64 over the golden ratio spreads consecutive numbers evenly over the buckets.
_FIBONACCI = np.uint64(0x9E3779B97F4A7C15)
_BUFFER_BYTES = 16 << 20


class Channel(NamedTuple):
    """A Channel sends rows to one of its keys, chosen by an integer column.

    Two channels with the same keys and `shift` send equal values to the same task, which can
    therefore join their rows.
    """

    tag: bytes
    """This byte begins each block, so that a task can tell the two sides of a join apart."""
    schema: pa.Schema
    column: str
    keys: range
    shift: int = 0
    """Values that differ only in this many low bits go to the same key."""

    def split(self, values: Integers) -> list[tuple[int, Integers]]:
        """Return each key that some of the values go to, with the indices of those values."""
        hashes = (values >> self.shift).view(np.uint64) * _FIBONACCI
        return [(self.keys[each], rows) for each, rows in split_by_bucket(hashes, len(self.keys))]

    def send(self, batch: pa.RecordBatch) -> Iterator[KeyedBlock]:
        """Yield a block for each key that some of the rows go to."""
        for key, rows in self.split(integers(batch, self.column)):
            part = batch if len(rows) == len(batch) else batch.take(to_arrow(rows))
            yield KeyedBlock(key, self.tag + pack_batch(part))

    def send_all(self, batches: Iterable[pa.RecordBatch]) -> Iterator[KeyedBlock]:
        """Send many batches, and combine the small ones so that the blocks are not tiny."""
        for batch in coalesced(batches):
            yield from self.send(batch)

    def receive(self, blocks: Iterable[Received]) -> Iterator[pa.RecordBatch]:
        """Yield the batch of each block."""
        return (unpack_batch(block.data[1:], self.schema) for block in blocks)

    def receive_all(self, blocks: Iterable[Received]) -> pa.RecordBatch:
        """Return the rows of all the blocks as one batch."""
        return combined(list(self.receive(blocks)), self.schema)

    def receive_own(self, blocks: Iterable[Received]) -> tuple[pa.RecordBatch, list[Received]]:
        """Return this channel's rows, and the blocks of other channels that arrive among them."""
        own: list[pa.RecordBatch] = []
        others = []
        for block in blocks:
            if block.data[:1] == self.tag:
                own.extend(self.receive([block]))
            else:
                others.append(block)
        return combined(own, self.schema), others

    def receive_first(
        self, blocks: Iterator[Received]
    ) -> tuple[pa.RecordBatch, Iterator[Received]]:
        """Return this channel's rows, whose blocks arrive first, and the remaining blocks."""
        own: list[pa.RecordBatch] = []
        for block in blocks:
            if block.data[:1] != self.tag:
                return combined(own, self.schema), itertools.chain([block], blocks)
            own.extend(self.receive([block]))
        return combined(own, self.schema), blocks


def batch_of(schema: pa.Schema, *columns: np.ndarray | pa.Array) -> pa.RecordBatch:
    """Return a batch of NumPy or Arrow columns."""
    arrays = [to_arrow(each) if isinstance(each, np.ndarray) else each for each in columns]
    return pa.RecordBatch.from_arrays(arrays, schema=schema)


def integers(batch: pa.RecordBatch, name: str) -> Integers:
    """Return a writable copy of an integer column, as the kernels expect it."""
    return values_of(batch[name], np.int64).copy()


def combined(batches: list[pa.RecordBatch], schema: pa.Schema) -> pa.RecordBatch:
    """Return the rows of any number of batches as one batch."""
    whole = pa.Table.from_batches(batches, schema).combine_chunks().to_batches()
    return whole[0] if whole else batch_of(schema, *(pa.nulls(0, kind) for kind in schema.types))


def coalesced(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Yield the same rows in batches of some megabytes, none of which is empty."""
    buffered: list[pa.RecordBatch] = []
    size = 0
    for batch in filter(len, batches):
        buffered.append(batch)
        size += batch.nbytes
        if size > _BUFFER_BYTES:
            yield combined(buffered, batch.schema)
            buffered, size = [], 0
    if buffered:
        yield combined(buffered, buffered[0].schema)


def run_starts(*columns: Integers) -> Integers:
    """Return the index at which each run of equal rows begins in some sorted columns."""
    is_start = np.ones(len(columns[0]), bool)
    is_start[1:] = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    return np.flatnonzero(is_start)
