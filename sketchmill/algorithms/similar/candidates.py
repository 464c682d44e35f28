"""These steps send each candidate to the leaders of the band keys that it shares.

The leader of a key is the first document that has it. A leader's group is all the documents that
share one of the keys that it leads, and each of them goes there once.
"""

from collections.abc import Generator, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import to_arrow
from sketchmill.algorithms.similar.channels import (
    Channel,
    batch_of,
    coalesced,
    combined,
    integers,
    run_starts,
)
from sketchmill.algorithms.similar.signing import (
    BAND_BITS,
    CORPUS,
    DOCUMENTS,
    DocumentNumbers,
    FirstChannels,
    Repeats,
    find_repeats,
)
from sketchmill.classes import dataclass
from sketchmill.engines.base import KeyedBlock, Received

_LINKS = pa.schema({"number": pa.int64(), "leader": pa.int64(), "bands": pa.int64()})
"""A link has a bit in `bands` for each band whose key the document shares with the leader."""
CANDIDATES = pa.schema([*DOCUMENTS, _LINKS.field("leader"), _LINKS.field("bands")])

# The driver collects up to 24 MB of links. Several tasks find the same link, each for other bands,
# and up to 3 MB of distinct links become part of Spark's plan.
_MAX_COLLECTED_LINKS, _MAX_SHARED_LINKS = 1 << 20, 1 << 17
_COPIED_BYTES = 8 << 20


def candidate_channel(buckets: int) -> Channel:
    """Return the channel that brings the members of each group together."""
    return Channel(b"c", CANDIDATES, "leader", range(buckets))


class LinkSummary(NamedTuple):
    """LinkSummary is what a task that sends links tells the driver."""

    links: int
    repeats: Repeats
    rows: pa.RecordBatch | None
    """These are the links themselves, unless they are too many for the driver."""


def shared_links(results: Sequence[LinkSummary]) -> pa.RecordBatch | None:
    """Return all the links, merged, or None if they are too many to give to every task."""
    batches = [each.rows for each in results if each.rows is not None]
    if len(batches) < len(results):
        return None
    links = _merged(combined(batches, _LINKS))
    return links if len(links) <= _MAX_SHARED_LINKS else None


@dataclass(frozen=True)
class Linker:
    """A Linker turns band keys into links, and joins the links with the documents."""

    channels: FirstChannels
    numbering: DocumentNumbers
    only_across: bool = False
    """Whether a key is of use only if both the input and the corpus have it."""

    @property
    def _links(self) -> Channel:
        return self.channels.documents._replace(tag=b"l", schema=_LINKS)

    def send_links(
        self, _: int, blocks: Iterator[Received]
    ) -> Generator[KeyedBlock, None, LinkSummary]:
        """Send a link for each shared key in one bucket, and check the ids in that bucket."""
        rows, ids = self.channels.keys.receive_own(blocks)
        links = self._find_links(rows)
        yield from self._links.send_all([links])
        is_small = len(links) * len(self.channels.keys.keys) <= _MAX_COLLECTED_LINKS
        return LinkSummary(
            len(links), find_repeats(self.channels.ids, ids), links if is_small else None
        )

    def _find_links(self, rows: pa.RecordBatch) -> pa.RecordBatch:
        keys = integers(rows, "key")
        order = np.argsort(keys)
        keys = keys[order]
        repeats = keys[1:] == keys[:-1]
        if not repeats.any():
            return combined([], _LINKS)
        is_shared = np.append(repeats, False) | np.append(False, repeats)
        keys, numbers = keys[is_shared], integers(rows, "number")[order[is_shared]]
        starts = run_starts(keys)
        leaders, sizes = np.minimum.reduceat(numbers, starts), np.diff(starts, append=len(keys))
        is_wanted = leaders < CORPUS  # The duplicates within a corpus are not looked for.
        if self.only_across:
            is_wanted &= np.maximum.reduceat(numbers, starts) >= CORPUS
        if not is_wanted.any():
            return combined([], _LINKS)
        wanted, bands = is_wanted.repeat(sizes), 1 << (keys & (1 << BAND_BITS) - 1)
        links = numbers[wanted], leaders.repeat(sizes)[wanted], bands[wanted]
        return _merged(batch_of(_LINKS, *links))

    def send_candidates(
        self, target: Channel, shared: pa.RecordBatch | None, _: int, blocks: Iterator[Received]
    ) -> Generator[KeyedBlock, None, int]:
        """Send each linked document to its leaders, and return the number of rows sent.

        Unless all the links are `shared`, the task receives its own first. Its documents then
        stream past them.
        """
        if (links := shared) is None:
            own, blocks = self._links.receive_first(blocks)
            if not len(own):
                return 0
            links = _merged(own)
        count = 0
        for batch in coalesced(self._join(blocks, links)):
            count += len(batch)
            yield from target.send(batch)
        return count

    def _join(self, blocks: Iterator[Received], merged: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
        numbers, leaders, bands = (integers(merged, name) for name in _LINKS.names)
        for documents in self.channels.documents.receive(blocks):
            own = integers(documents, "number")
            firsts, ends = np.searchsorted(numbers, own), np.searchsorted(numbers, own, "right")
            counts = ends - firsts
            if not counts.any():
                continue
            rows = np.arange(len(own)).repeat(counts)
            links = np.arange(len(rows)) + (ends - np.cumsum(counts))[rows]
            # A document is copied for each of its leaders, of which it may have dozens.
            steps = int(counts.max()) * documents.nbytes // _COPIED_BYTES + 1
            documents = self.numbering.with_ids(documents)
            for part in np.array_split(np.arange(len(rows)), min(steps, len(rows))):
                copies = documents.take(to_arrow(rows[part])).columns
                yield batch_of(CANDIDATES, *copies, leaders[links[part]], bands[links[part]])


def _merged(links: pa.RecordBatch) -> pa.RecordBatch:
    """Return one link for each document and leader, in order of document."""
    numbers, leaders, bands = (integers(links, name) for name in _LINKS.names)
    order = np.lexsort((leaders, numbers))
    numbers, leaders = numbers[order], leaders[order]
    starts = run_starts(numbers, leaders)
    bands = np.bitwise_or.reduceat(bands[order], starts)
    return batch_of(_LINKS, numbers[starts], leaders[starts], bands)
