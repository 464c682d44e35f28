"""These are the further passes with which a measure turns its bounds into exact answers."""

import functools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sketches import MisraGries, Sketch
from sketches._core.columns.buffers import to_arrow, values_of
from sketches._core.columns.items import ItemType, as_items
from sketches._core.hashing.murmur import hash_items
from sketches._core.jit.compiled import Integers
from sketches._core.sketch_columns.answers import Answers, Numbers
from sketches._core.sketch_columns.column import SketchColumn
from sketchmill.aggregate.fold import Collector, SketchFold
from sketchmill.aggregate.groups import GroupBy
from sketchmill.aggregate.keys import KeyColumns, KeyIndex
from sketchmill.classes import dataclass
from sketchmill.engines.base import KeyedBlock, Output, Received
from sketchmill.engines.blocks import bucket_count, pack_batch, split_by_bucket, unpack_batch
from sketchmill.input.batch import Batch, ColumnSpec, coalesce_batches
from sketchmill.input.datasets.base import Scan, input_changed
from sketchmill.input.values.text import labels_of

_BATCH_ROWS = 1 << 19
_TOTALS = pa.schema([("group", pa.int64()), ("item", pa.large_string()), ("total", pa.float64())])
_PAIRS = _TOTALS.insert(2, pa.field("value", pa.large_string()))


@dataclass(frozen=True)
class Recount:
    """A Recount is a Collector that keeps the values of another one in a different sketch."""

    source: Collector
    prototype: Sketch
    candidates: tuple[str, ...] | None = None
    """If there are candidates, all other values are left out."""

    @property
    def specs(self) -> list[ColumnSpec]:
        """The columns of the source."""
        return self.source.specs

    def columns(self, batch: Batch) -> tuple[Any, Any]:
        """Return the values, with null in place of those that are not candidates."""
        values, weights = self.source.columns(batch)
        if self.candidates is None:
            return values, weights
        import pyarrow.compute as compute

        wanted = labels_of(self.candidates)
        return wanted.take(compute.index_in(values, value_set=wanted)), weights


@dataclass(frozen=True)
class ExactPasses:
    """ExactPasses read a dataset again, for some of the groups that the first pass has found.

    A group is given by its row in `keys`. A method that is asked about no groups makes no pass.
    """

    scan: Scan
    fold: SketchFold
    keys: KeyColumns

    def index_of(self, groups: Integers) -> KeyIndex:
        """Return the index that finds the position of a key among some groups."""
        return KeyIndex(self.keys.at(groups))

    def fold_again(self, collectors: Sequence[Collector], index: KeyIndex) -> list[SketchColumn]:
        """Return the sketches of other collectors, for the groups of an index and in its order."""
        groups = replace(self.fold, collectors=collectors, only=index).over(self.scan)
        if len(groups) != index.size:
            raise input_changed(index.size, len(groups), "groups")
        return list(groups.take(np.argsort(index.find(groups.keys))).sketches)

    def recount(
        self, source: Collector, groups: Integers, candidates: Iterable[str]
    ) -> SketchColumn:
        """Return an exact Misra-Gries sketch of the same candidates for each of some groups."""
        if not len(groups):
            return SketchColumn.blank(MisraGries(1), 0)
        items = tuple(sorted(set(candidates)))
        recount = Recount(source, MisraGries(len(items)), items)
        return self.fold_again([recount], self.index_of(groups))[0]

    def count_distinct(self, source: Collector, groups: Integers) -> Integers:
        """Count the distinct values in each of some groups, however many there are."""
        counts = np.zeros(len(groups), np.int64)
        for found, sizes in self._by_bucket(source, groups, _count_rows):
            counts[found] += sizes
        return counts

    def find_top(self, source: Collector, groups: Integers, k: int) -> Answers:
        """Find the k most frequent values in each of some groups by counting every value.

        If the source gives a table of pairs, an item counts once for each of its values.
        """
        buckets = self._by_bucket(source, groups, functools.partial(_largest, k=k))
        if not buckets:
            return Answers.of_lists([])
        top = _largest(pa.concat_tables(buckets), k)
        edges = _groups_of(top).searchsorted(np.arange(len(groups) + 1))
        totals = Numbers.plain(values_of(top["total"].combine_chunks(), np.float64))
        items = top["item"].combine_chunks().view(pa.large_binary()), ItemType.TEXT
        return Answers.of_columns(edges, [totals] * 3, items=items)

    def _by_bucket(
        self, source: Collector, groups: Integers, finish: Callable[[pa.Table], Output]
    ) -> list[Output]:
        """Add up the weights of each value in some groups, and finish each bucket of totals."""
        if not len(groups):
            return []
        group_by, engine = self.fold.group_by, self.scan.engine
        totals = _Totals(
            source, group_by, self.index_of(groups), bucket_count(self.scan.dataset.size)
        )
        specs = list(dict.fromkeys([*source.specs, *group_by.specs]))
        exchange, _ = self.scan.exchange(specs, totals.send)
        buckets = exchange.by_key(range(totals.buckets))
        schema = _PAIRS if "distinct_of" in getattr(source, "row_settings", ()) else _TOTALS
        return engine.map(lambda _, blocks: finish(_add_blocks(blocks, schema)), buckets)


@dataclass(frozen=True)
class _Totals:
    source: Collector
    group_by: GroupBy
    index: KeyIndex
    buckets: int

    def send(self, batches: Iterable[Batch], task_number: int) -> Generator[KeyedBlock, None, None]:
        for batch in coalesce_batches(batches, _BATCH_ROWS):
            groups = self.index.find(self.group_by.keys_of(batch))
            items, weights = self.source.columns(batch)
            amounts = np.ones(batch.size) if weights is None else weights
            texts = items if isinstance(items, pa.Table) else pa.table({"item": items})
            table = texts.add_column(0, "group", to_arrow(groups))
            table = table.append_column("total", to_arrow(amounts))
            table = _add_up([table.filter(to_arrow((groups >= 0) & (amounts > 0))).drop_null()])
            for totals in filter(len, table.to_batches()):
                hashes = hash_items(as_items(totals["item"])[0])[0]
                for bucket, rows in split_by_bucket(hashes, self.buckets):
                    yield KeyedBlock(bucket, pack_batch(totals.take(to_arrow(rows))))


def _add_up(tables: Sequence[pa.Table]) -> pa.Table:
    # Without threads the sums of floats are made in the same order on every run.
    *keys, total = tables[0].column_names
    grouped = pa.concat_tables(tables).group_by(keys, use_threads=False)
    totals = grouped.aggregate([(total, "sum")]).select([*keys, f"{total}_sum"])
    return totals.rename_columns([*keys, total]).combine_chunks()


def _add_blocks(blocks: Iterator[Received], schema: pa.Schema) -> pa.Table:
    tables, buffered = [schema.empty_table()], 0
    for block in blocks:
        tables.append(pa.Table.from_batches([unpack_batch(block.data, schema)]))
        buffered += len(tables[-1])
        if buffered > max(len(tables[0]), _BATCH_ROWS):
            tables, buffered = [_add_up(tables)], 0
    totals = _add_up(tables)
    if schema == _TOTALS:
        return totals
    once = to_arrow(np.ones(len(totals)))
    return _add_up([totals.select(["group", "item"]).append_column("total", once)])


def _count_rows(totals: pa.Table) -> tuple[Integers, Integers]:
    return np.unique(_groups_of(totals), return_counts=True)


def _largest(totals: pa.Table, k: int) -> pa.Table:
    """Return the k largest totals of each group, in order."""
    order = [("group", "ascending"), ("total", "descending"), ("item", "ascending")]
    totals = totals.sort_by(order)
    groups = _groups_of(totals)
    return totals.filter(to_arrow(np.arange(len(groups)) - np.searchsorted(groups, groups) < k))


def _groups_of(totals: pa.Table) -> np.ndarray:
    if not len(totals):
        return np.empty(0, np.int64)
    return values_of(totals["group"].combine_chunks(), np.int64)
