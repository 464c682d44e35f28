"""This module cuts views that are sorted by visitor and time into visits, and sketches those.

Only the visit that is open at the end of a batch is carried to the next, so a robot's visit of a
billion views takes no more memory than any other.
"""

from collections.abc import Iterable, Iterator
from dataclasses import field
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as compute

from sketches._core.columns.buffers import to_arrow, values_of
from sketches._core.columns.items import Items, ItemType
from sketches._core.hashing.murmur import hash_items
from sketches._core.jit.compiled import Integers
from sketchmill.aggregate.groups import OpenGroup
from sketchmill.aggregate.measures import Aggregator
from sketchmill.algorithms.clickstream.views import SORT_KEY, first_views
from sketchmill.classes import dataclass
from sketchmill.input.converter import TIMESTAMP
from sketchmill.input.values.calendar import SECOND
from sketchmill.input.values.text import text_array

TOPS = ("entry", "exit", "transition")
PERCENTILES = ("time_on_page", "visit_seconds", "visit_views")
MAX_SAMPLED_PAGES = 1000
# Some sketches depend on where batches end, so that must not depend on the engine.
_BATCH_ROWS = 1 << 16
_ARROW = text_array([" -> "])[0]


@dataclass
class Visit:
    """A Visit is a visitor's views, up to a long pause. Its times are in microseconds."""

    priority: int
    """This hash of the visitor and the start decides whether the visit is sampled."""
    visitor: str
    start: int
    end: int
    views: int
    pages: list[str]
    """These are the first pages, up to `MAX_SAMPLED_PAGES`."""


@dataclass
class Visits:
    """Visits hold the totals, the sketches and a sample of the visits in some partitions."""

    group: OpenGroup
    """This has the number of visits, and a sketch for each of TOPS and PERCENTILES."""
    sample_size: int
    visitors: int = 0
    views: int = 0
    bounces: int = 0
    sample: list[Visit] = field(default_factory=list)
    """These are the visits with the lowest priorities, in order."""

    def merge(self, later: Self) -> Self:
        """Add the visits of other visitors."""
        self.group.merge(later.group)
        self.visitors += later.visitors
        self.views += later.views
        self.bounces += later.bounces
        self.offer(later.sample)
        return self

    def offer(self, visits: list[Visit]) -> None:
        """Add some visits to the sample, and drop those that no longer belong in it."""
        ranked = sorted(self.sample + visits, key=lambda each: each.priority)
        self.sample = ranked[: self.sample_size]


class _OpenVisit(NamedTuple):
    """This is the last visit of a batch, which the next batch may continue."""

    visit: Visit
    last_view: pa.Table


@dataclass(frozen=True)
class VisitCutter:
    """A VisitCutter ends a visit at each pause of more than `gap` microseconds."""

    gap: int
    aggregators: tuple[Aggregator[Any], ...]
    """There is one aggregator for each of TOPS and PERCENTILES, in that order."""
    sample_size: int
    seed: int

    def cut(self, views: Iterable[pa.RecordBatch], number: int) -> Visits:
        """Return the visits in the sorted views of the partition with this number."""
        sketches = [each.prototype.spawn(number) for each in self.aggregators]
        found, last = Visits(OpenGroup(0, sketches), self.sample_size), None
        for table, is_final in _even_batches(views):
            last = self._add(found, table, last, is_final)
        return found

    def _add(
        self, found: Visits, table: pa.Table, last: _OpenVisit | None, is_final: bool
    ) -> _OpenVisit:
        """Add the visits that end in a batch, and return the one that may continue."""
        found.views += len(table)
        # The last view is repeated, so that each pair of neighbouring views is in some batch.
        table = pa.concat_tables([last.last_view, table]) if last else table
        high, low, times = (
            values_of(table[name].combine_chunks(), np.int64) for name in SORT_KEY[:3]
        )
        pages, carried = table["page"].combine_chunks(), int(last is not None)
        is_new, begins = first_views(high, low, times, self.gap)
        firsts = np.flatnonzero(begins)
        lasts = np.append(firsts[1:], len(times)) - 1
        starts, counts = times[firsts], lasts - firsts + 1
        priorities = _priorities(high[firsts], low[firsts], starts, self.seed)
        entries = pages.take(to_arrow(firsts))
        if last:
            entries = pa.concat_arrays([text_array(last.visit.pages[:1]), entries[1:]])
            starts[0], priorities[0] = last.visit.start, last.visit.priority
            counts[0] += last.visit.views - 1

        def visit(index: int) -> Visit:
            first, earlier = int(firsts[index]), last.visit if last and not index else None
            before = earlier.pages if earlier else []
            own = pages[first + bool(earlier) : lasts[index] + 1]
            return Visit(
                priority=int(priorities[index]),
                visitor=earlier.visitor if earlier else table["visitor"][first].as_py(),
                start=int(starts[index]),
                end=int(times[lasts[index]]),
                views=int(counts[index]),
                pages=before + own[: MAX_SAMPLED_PAGES - len(before)].to_pylist(),
            )

        closed, steps = slice(len(firsts) - (not is_final)), np.flatnonzero(~begins)
        moves = pages.take(to_arrow(steps - 1)), pages.take(to_arrow(steps))
        columns = (
            entries[closed],
            pages.take(to_arrow(lasts[closed])),
            compute.binary_join_element_wise(*moves, _ARROW),
            (times[steps] - times[steps - 1]) / SECOND,
            (times[lasts] - starts)[closed] / SECOND,
            counts[closed],
        )
        for sketch, column in zip(found.group.sketches, columns, strict=True):
            sketch.update_many(column)
        found.group.count += closed.stop
        found.visitors += int(is_new.sum()) - carried
        found.bounces += int((counts[closed] == 1).sum())
        drawn = np.argsort(priorities[closed], kind="stable")[: self.sample_size]
        if found.sample and len(found.sample) == self.sample_size:
            drawn = drawn[priorities[drawn] < found.sample[-1].priority]
        found.offer([visit(index) for index in drawn.tolist()])
        return _OpenVisit(visit(len(firsts) - 1), table.slice(len(table) - 1))


def visit_tables(views: Iterable[pa.RecordBatch], gap: int) -> Iterator[pa.Table]:
    """Yield a row for each visit in some sorted views. It lists its first pages."""
    carried: list[pa.Table] = []
    left_out = 0
    for table, is_final in _even_batches(views):
        table = pa.concat_tables([*carried, table]).combine_chunks()
        high, low, times = (values_of(table[name].chunk(0), np.int64) for name in SORT_KEY[:3])
        begins, pages = first_views(high, low, times, gap)[1], table["page"].chunk(0)
        begins[1 : sum(map(len, carried))] = False
        firsts = np.flatnonzero(begins)
        counts = np.diff(firsts, append=len(times))
        lasts, listed = firsts + counts - 1, np.minimum(counts, MAX_SAMPLED_PAGES)
        is_listed = np.arange(len(times)) - firsts.repeat(counts) < MAX_SAMPLED_PAGES
        offsets = to_arrow(np.append(0, np.cumsum(listed)))
        counts[0] += left_out
        columns = {
            "visitor": table["visitor"].take(to_arrow(firsts)),
            "start": to_arrow(times[firsts]).view(TIMESTAMP),
            "end": to_arrow(times[lasts]).view(TIMESTAMP),
            "seconds": to_arrow((times[lasts] - times[firsts]) / SECOND),
            "views": to_arrow(counts),
            "entry": pages.take(to_arrow(firsts)),
            "exit": pages.take(to_arrow(lasts)),
            "pages": pa.LargeListArray.from_arrays(offsets, pages.filter(to_arrow(is_listed))),
        }
        yield pa.table(columns).slice(0, len(firsts) - (not is_final))
        # The next batch may continue the last visit, of which the listed views and the last do.
        is_listed[-1] = True
        carried = [table.slice(firsts[-1]).filter(to_arrow(is_listed[firsts[-1] :]))]
        left_out = int(counts[-1]) - len(carried[0])


def _even_batches(views: Iterable[pa.RecordBatch]) -> Iterator[tuple[pa.Table, bool]]:
    """Yield the views in batches of a fixed size, each with whether it is the last."""
    buffered: list[pa.RecordBatch] = []
    for batch in views:
        buffered.append(batch)
        while sum(map(len, buffered)) > _BATCH_ROWS:
            table = pa.Table.from_batches(buffered)
            yield table.slice(0, _BATCH_ROWS), False
            buffered = table.slice(_BATCH_ROWS).to_batches()
    if sum(map(len, buffered)):
        yield pa.Table.from_batches(buffered), True


def _priorities(high: Integers, low: Integers, starts: Integers, seed: int) -> Integers:
    data = np.column_stack((high, low, starts)).astype("<i8").view(np.uint8).ravel()
    items = Items.from_offsets(data, np.arange(0, len(data) + 1, 24), ItemType.BYTES)
    return hash_items(items, seed)[0].view(np.int64)
