"""This module orders more rows than one process should hold, and has tasks write them.

    ordered = order_exchange(engine, exchange, keys, Ordering(schema, sort_keys, limit))
    ordered.count, ordered.first          # One stage finds these, and samples the rows.
    ordered.write_parts(file, to_rows)    # The caller then joins the parts of the file.

To write, the sample is cut into ranges, a second exchange sends each row to its range, and a task
sorts each range in memory. Few rows come to the driver in the first stage, and need no other.
"""

import functools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sketches._core.columns.buffers import to_arrow, values_of
from sketches._core.jit.compiled import Integers
from sketchmill.classes import dataclass
from sketchmill.engines.base import Engine, Exchange, Input, KeyedBlock, Received, Tasks
from sketchmill.engines.blocks import pack_batch, unpack_batch
from sketchmill.threads import interruptible
from sketchmill.writers.large_files import LargeFile, Piece

ToRows: TypeAlias = Callable[[pa.RecordBatch], Piece]
"""A ToRows function turns a batch into the rows of a file. It runs in tasks."""

# The driver writes this much in less time than Spark takes for two more stages.
_DRIVER_BYTES = 1 << 20
# Up to these totals the driver takes the first rows of every task, without a merge on executors.
_COLLECTED_ROWS, _COLLECTED_BYTES = 1 << 20, 32 << 20
_RANGE_BYTES, _WANTED_RANGES = 16 << 20, 8
_BYTES_PER_SAMPLE = 128 << 10
_BUFFER_BYTES, _BLOCK_BYTES = 16 << 20, 1 << 20
_ROWS_PER_PIECE = 10_000
_TIE_BREAK = " tie break"


class _Profile(NamedTuple):
    """A _Profile describes the rows of one task or of several."""

    row_count: int
    size: int
    head: pa.Table
    """These are the first rows in order, or all the rows, unsorted, while they are few."""
    sample: pa.Table


@dataclass(frozen=True)
class Ordering:
    """An Ordering says how rows are sorted, and how many of the first the driver needs."""

    schema: pa.Schema
    """The columns hold numbers, Booleans, text or bytes, and no nulls."""
    sort_keys: Sequence[tuple[str, str]]
    """Each key is a column with "ascending" or "descending". The other columns break ties."""
    limit: int

    @property
    def _all_keys(self) -> list[tuple[str, str]]:
        named = dict(self.sort_keys)
        others = [(name, "ascending") for name in self.schema.names if name not in named]
        return [*self.sort_keys, *others]

    def _unpack(self, blocks: Iterable[Received]) -> Iterator[pa.RecordBatch]:
        return (unpack_batch(block.data, self.schema) for block in blocks)

    def _table(self, batches: Iterable[pa.RecordBatch] = ()) -> pa.Table:
        return pa.Table.from_batches(list(batches), self.schema).combine_chunks()

    def _buffered(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
        buffered, size = [], 0
        for batch in filter(len, batches):
            buffered.append(batch)
            size += batch.nbytes
            if size > _BUFFER_BYTES:
                yield self._table(buffered)
                buffered, size = [], 0
        if buffered:
            yield self._table(buffered)

    def _profile(self, number: int, batches: Iterable[pa.RecordBatch], small: int) -> _Profile:
        random = np.random.default_rng([number, 0])
        profile = _Profile(0, 0, self._table(), self._table())
        for rows in self._buffered(batches):
            # Rows are sampled by size, so that ranges of long rows are no larger than others.
            sizes = _row_sizes(rows)
            chosen = np.flatnonzero(random.random(len(rows)) * _BYTES_PER_SAMPLE < sizes)
            later = _Profile(len(rows), int(sizes.sum()), rows, rows.take(to_arrow(chosen)))
            profile = self._merge([profile, later], small)
        return profile

    def _merge(self, profiles: Iterable[_Profile], small: int = _DRIVER_BYTES) -> _Profile:
        """Merge profiles, and keep the rows beyond the limit only if they take `small` bytes."""
        counts, sizes, heads, samples = zip(*profiles, strict=True)
        head = pa.concat_tables(heads).combine_chunks()
        if sum(sizes) > small and len(head) > self.limit:
            head = self._first(head, max(self.limit, 1))
        return _Profile(sum(counts), sum(sizes), head, pa.concat_tables(samples).combine_chunks())

    def _first(self, rows: pa.Table, count: int) -> pa.Table:
        """Return the first `count` rows in order, of at least as many."""
        name, direction = self._all_keys[0]
        if rows[name].type == pa.int64():
            # Arrow's selection compares row by row, so NumPy first drops those that cannot lead.
            values = values_of(rows[name].combine_chunks(), np.int64)
            values = ~values if direction == "descending" else values
            last = np.partition(values, count - 1)[count - 1]
            rows = rows.take(to_arrow(np.flatnonzero(values <= last)))
        return rows.take(pc.select_k_unstable(rows, count, self._all_keys))

    def _boundaries(self, profile: _Profile) -> pa.Table:
        """Return the sampled rows at which each range but the first begins."""
        size, sample = profile.size, profile.sample.sort_by(self._all_keys)
        wanted = max(-(-size // _RANGE_BYTES), min(size // _DRIVER_BYTES, _WANTED_RANGES))
        ranges = max(min(wanted, len(sample)), 1)
        boundaries = sample.take(to_arrow(np.arange(1, ranges) * len(sample) // ranges))
        return boundaries.append_column(_TIE_BREAK, to_arrow(np.arange(1, ranges) / ranges))

    def _send(
        self, boundaries: pa.Table, number: int, batches: Iterable[pa.RecordBatch]
    ) -> Generator[KeyedBlock, None, None]:
        random = np.random.default_rng([number, 1])
        for rows in self._buffered(batches):
            # A random last key spreads the copies of one row over all the ranges that may hold it.
            keyed = rows.append_column(_TIE_BREAK, to_arrow(random.random(len(rows))))
            both = pa.concat_tables([keyed, boundaries]).combine_chunks()
            indices = pc.sort_indices(both, [*self._all_keys, (_TIE_BREAK, "ascending")])
            order = values_of(indices, np.int64)
            for key, own in enumerate(np.split(order, np.flatnonzero(order >= len(rows)))):
                part = rows.take(to_arrow(own[bool(key) :]))
                step = max(len(part) * _BLOCK_BYTES // max(part.nbytes, 1), 1)
                for batch in filter(len, part.to_batches(step)):
                    yield KeyedBlock(key, pack_batch(batch))

    def _write_range(
        self, file: LargeFile, to_rows: ToRows, number: int, blocks: Iterable[Received]
    ) -> None:
        rows = self._table(self._unpack(blocks)).sort_by(self._all_keys)
        _write_part(file, to_rows, number, rows)


class OrderedRows(Generic[Input]):
    """OrderedRows are the rows that some tasks yield, in one order over all of them."""

    def __init__(
        self,
        engine: Engine,
        tasks: Tasks[Input],
        batches_of: Callable[[Input], Iterable[pa.RecordBatch]],
        ordering: Ordering,
        task_count: int = 1,
    ) -> None:
        """Run at least one task. `write_parts` runs them again, and must get the same rows."""
        self._engine, self._tasks = engine, tasks
        self._batches_of, self._ordering = batches_of, ordering
        small = min(_DRIVER_BYTES, _COLLECTED_BYTES // task_count)

        def profile(number: int, task_input: Input) -> _Profile:
            return ordering._profile(number, batches_of(task_input), small)

        if task_count * ordering.limit <= _COLLECTED_ROWS:
            found = ordering._merge(engine.map(profile, tasks))
        else:
            found = engine.reduce(profile, tasks, ordering._merge)
        # A head that was cut to the limit is in order already.
        if not len(found.head) == ordering.limit < found.row_count:
            found = found._replace(head=found.head.sort_by(ordering._all_keys))
        self._profile = found

    @property
    def count(self) -> int:
        """The number of all the rows."""
        return self._profile.row_count

    @property
    def first(self) -> pa.RecordBatch:
        """The first rows in order, up to the limit of the ordering."""
        head = self._profile.head.slice(0, self._ordering.limit).combine_chunks()
        empty = [pa.nulls(0, kind) for kind in head.schema.types]
        return (head.to_batches() or [pa.RecordBatch.from_arrays(empty, schema=head.schema)])[0]

    def write_parts(self, file: LargeFile, to_rows: ToRows) -> None:
        """Write all the rows in order as the parts of a file, which the caller then joins."""
        ordering, batches_of, profile = self._ordering, self._batches_of, self._profile
        if profile.size <= _DRIVER_BYTES and len(profile.head) == profile.row_count:
            _write_part(file, to_rows, 0, profile.head)
            return
        boundaries = ordering._boundaries(profile)
        exchange = self._engine.exchange(
            lambda number, each: ordering._send(boundaries, number, batches_of(each)), self._tasks
        )
        ranges = exchange.by_key(range(len(boundaries) + 1), ordered=False)
        self._engine.map(functools.partial(ordering._write_range, file, to_rows), ranges)


def order_exchange(
    engine: Engine,
    exchange: Exchange[Any],
    keys: range,
    ordering: Ordering,
    batches_of: Callable[[Iterator[Received]], Iterable[pa.RecordBatch]] | None = None,
) -> OrderedRows[Iterator[Received]]:
    """Order the rows that an exchange has under any of the keys.

    `batches_of` makes rows of the blocks of one key. By default it reads what `pack_batch` wrote.
    `write_parts` reads the blocks again. Call `exchange.results()` first if you will use it, or
    Spark runs the senders twice.
    """
    tasks = exchange.by_key(keys)
    return OrderedRows(engine, tasks, batches_of or ordering._unpack, ordering, len(keys))


def _write_part(file: LargeFile, to_rows: ToRows, number: int, rows: pa.Table) -> None:
    batches = filter(len, rows.combine_chunks().to_batches(_ROWS_PER_PIECE))
    file.write_part(number, map(to_rows, interruptible(batches)))


def _row_sizes(rows: pa.Table) -> Integers:
    """Return about how many bytes each row takes."""
    sizes = np.full(len(rows), 8 * rows.num_columns, np.int64)
    for column in rows.columns:
        if not pa.types.is_primitive(column.type):
            lengths = pc.binary_length(column).cast(pa.int64()).combine_chunks()
            sizes += values_of(lengths, np.int64)
    return sizes
