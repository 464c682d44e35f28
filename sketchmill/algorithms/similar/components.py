"""This module finds the connected components of a graph of any size.

A graph is rows whose first two columns, `node` and `other`, are the ends of an edge. SciPy solves
a graph that fits in one task. A larger one is contracted in rounds: each task finds the components
of the edges at its own nodes, and moves each node to the member with the least hash. A node thus
moves at least as far as in the randomized contraction of Bögeholz, Brand and Todor ("In-database
connected component analysis", 2020), whose rounds each remove a constant share of the nodes in
expectation, even from a long chain.
"""

import functools
import itertools
from collections.abc import Generator, Iterable, Iterator

import numpy as np
import pyarrow as pa

from sketches._core.columns.items import as_items
from sketches._core.hashing.murmur import hash_items
from sketches._core.jit.compiled import Integers
from sketchmill.algorithms.similar.channels import (
    Channel,
    batch_of,
    coalesced,
    integers,
    run_starts,
)
from sketchmill.classes import dataclass
from sketchmill.engines.base import Engine, Exchange, KeyedBlock, Received, Tasks

MAX_EDGES_IN_ONE_TASK = 2_000_000

_EDGES = pa.schema({"node": pa.int64(), "other": pa.int64()})


def label_components(edges: pa.RecordBatch) -> Integers:
    """Return a label for each edge, which it shares with the other edges of its component."""
    _, indices, labels = _components(edges)
    return labels[indices]


@dataclass(frozen=True)
class Graph:
    """A Graph brings the rows of each component to one task. Their other columns travel along."""

    schema: pa.Schema
    buckets: int

    @property
    def rows(self) -> Channel:
        """The channel of the rows."""
        return Channel(b"r", self.schema, "node", range(self.buckets))

    def send(self, batches: Iterable[pa.RecordBatch]) -> Generator[KeyedBlock, None, int]:
        """Send some rows of the graph. Return how many edges among them remain to be contracted."""
        count = 0
        for batch in coalesced(batches):
            yield from self.rows.send(batch)
            if self.buckets > 1:
                # Only the driver learns whether all the edges fit in one task, so send them twice.
                edges = _both_directions(batch)
                yield from self._edges(in_one_task=True).send(edges)
                yield from self._edges(in_one_task=False).send(edges)
                count += len(edges) // 2
        return count

    def by_component(self, engine: Engine, sent: Exchange[int]) -> Tasks[Iterator[Received]]:
        """Return tasks that each receive whole components, from an exchange of `send`."""
        for seed in itertools.count() if self.buckets > 1 else ():
            if not (count := sum(sent.results())):
                break
            edges = self._edges(in_one_task=count <= MAX_EDGES_IN_ONE_TASK)
            find_moves = functools.partial(self._send_moves, edges, seed)
            moves = engine.exchange(find_moves, sent.by_key(edges.keys))
            moves.results()
            # A task knows only the moves of its own nodes, so each end of an edge takes a stage.
            half_moved = engine.exchange(self._move_first_end, moves.by_key(self.rows.keys, sent))
            sent = engine.exchange(self._move_second_end, moves.by_key(self.rows.keys, half_moved))
        return sent.by_key(self.rows.keys)

    def _edges(self, in_one_task: bool) -> Channel:
        first = self.buckets
        keys = range(2 * first, 2 * first + 1) if in_one_task else range(first, 2 * first)
        return Channel(b"e", _EDGES, "node", keys)

    @property
    def _moves(self) -> Channel:
        return self.rows._replace(tag=b"m", schema=_EDGES)

    def _send_moves(
        self, channel: Channel, seed: int, _: int, blocks: Iterator[Received]
    ) -> Generator[KeyedBlock, None, None]:
        """Choose the target of each of this task's nodes, and send it as an edge to that node."""
        nodes, indices, labels = _components(channel.receive_all(blocks))
        hashes = hash_items(as_items(nodes)[0], seed)[0]
        order = np.lexsort((hashes, labels))
        targets = nodes[order[run_starts(labels[order])]]
        own = np.unique(indices)
        yield from self._moves.send(batch_of(_EDGES, nodes[own], targets[labels[own]]))

    def _move_first_end(
        self, _: int, blocks: Iterator[Received]
    ) -> Generator[KeyedBlock, None, None]:
        yield from self.rows.send_all(self._moved(blocks))

    def _move_second_end(
        self, _: int, blocks: Iterator[Received]
    ) -> Generator[KeyedBlock, None, int]:
        return self.send(self._moved(blocks))

    def _moved(self, blocks: Iterator[Received]) -> Iterator[pa.RecordBatch]:
        """Yield the rows with `node` replaced by its target, and with their two ends swapped."""
        moves, rest = self._moves.receive_first(blocks)
        moves = moves.sort_by("node")
        sources, targets = integers(moves, "node"), integers(moves, "other")
        for batch in self.rows.receive(rest):
            nodes = integers(batch, "node")
            firsts = np.searchsorted(sources, nodes)
            has_move = firsts < np.searchsorted(sources, nodes, "right")
            nodes[has_move] = targets[firsts[has_move]]
            yield batch_of(self.schema, batch["other"], nodes, *batch.columns[2:])


def _components(edges: pa.RecordBatch) -> tuple[Integers, Integers, Integers]:
    """Return the distinct nodes, the index of each edge's `node` among them, and their labels."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ends = np.concatenate([integers(edges, "node"), integers(edges, "other")])
    nodes, indices = np.unique(ends, return_inverse=True)
    firsts, seconds = np.split(indices, 2)
    matrix = coo_array((np.ones(len(edges)), (firsts, seconds)), (len(nodes), len(nodes)))
    return nodes, firsts, connected_components(matrix, directed=False)[1].astype(np.int64)


def _both_directions(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Return each distinct edge between two different nodes, once in each direction."""
    nodes, others = integers(batch, "node"), integers(batch, "other")
    ends = np.stack([nodes, others])[:, nodes != others]
    ends = np.concatenate([ends, ends[::-1]], axis=1)
    ends = ends[:, np.lexsort(ends)]
    return batch_of(_EDGES, *ends[:, run_starts(*ends)])
