"""These steps send each candidate to the leaders of the band keys that it shares.

The leader of a key is the first document that has it. A leader's group is all the documents that
share one of the keys that it leads, and each of them goes there once.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import to_arrow
from sketches._core.jit.compiled import Integers
from sketchmill.algorithms.similar.banding import BAND_BITS
from sketchmill.algorithms.similar.channels import (
    Channel,
    batch_of,
    integers,
    run_starts,
)
from sketchmill.algorithms.similar.repeated_ids import Repeats, find_repeats
from sketchmill.algorithms.similar.signing import CORPUS, DOCUMENTS, FirstChannels, Numbering
from sketchmill.engines.base import Block, Received

_LINKS = pa.schema({"number": pa.int64(), "leader": pa.int64(), "bands": pa.int64()})
"""A link has a bit in `bands` for each band whose key the document shares with the leader."""
CANDIDATES = pa.schema([*DOCUMENTS, _LINKS.field("leader"), _LINKS.field("bands")])

_COPIED_BYTES = 8 << 20


def candidate_channel(buckets: int) -> Channel:
    """Return the channel that brings the members of each group together."""
    return Channel(b"c", CANDIDATES, "leader", range(buckets))


class Linked(NamedTuple):
    """Linked is what a task that sends links tells the driver."""

    links: int
    repeats: Repeats


@dataclass(frozen=True)
class Linker:
    """A Linker turns band keys into links, and joins the links with the documents."""

    channels: FirstChannels
    numbering: Numbering
    only_across: bool = False
    """Whether a key is of use only if both the input and the corpus have it."""

    @property
    def _links(self) -> Channel:
        return self.channels.documents._replace(tag=b"l", schema=_LINKS)

    def send_links(self, _: int, blocks: Iterator[Received]) -> Generator[Block, None, Linked]:
        """Send a link for each shared key in one bucket, and check the ids in that bucket."""
        rows, ids = self.channels.keys.receive_own(blocks)
        count = yield from self._send_links(rows)
        return Linked(count, find_repeats(self.channels.ids, ids))

    def _send_links(self, rows: pa.RecordBatch) -> Generator[Block, None, int]:
        keys = integers(rows, "key")
        order = np.argsort(keys)
        keys = keys[order]
        repeats = keys[1:] == keys[:-1]
        if not repeats.any():
            return 0
        is_shared = np.append(repeats, False) | np.append(False, repeats)
        keys, numbers = keys[is_shared], integers(rows, "number")[order[is_shared]]
        starts = run_starts(keys)
        leaders, sizes = np.minimum.reduceat(numbers, starts), np.diff(starts, append=len(keys))
        is_wanted = leaders < CORPUS  # The duplicates within a corpus are not looked for.
        if self.only_across:
            is_wanted &= np.maximum.reduceat(numbers, starts) >= CORPUS
        if not is_wanted.any():
            return 0
        wanted, bands = is_wanted.repeat(sizes), 1 << (keys & (1 << BAND_BITS) - 1)
        links = _merge_links(numbers[wanted], leaders.repeat(sizes)[wanted], bands[wanted])
        yield from self._links.send(batch_of(_LINKS, *links))
        return len(links[0])

    def send_candidates(
        self, target: Channel, _: int, blocks: Iterator[Received]
    ) -> Generator[Block, None, int]:
        """Send each linked document to its leaders, and return the number of rows sent.

        The task receives its links first. Its documents then stream past them.
        """
        rows, documents = self._links.receive_first(blocks)
        if not len(rows):
            return 0
        links = _merge_links(*(integers(rows, name) for name in _LINKS.names))
        yield from target.send_all(self._join(documents, *links))
        return len(links[0])

    def _join(
        self, blocks: Iterator[Received], numbers: Integers, leaders: Integers, bands: Integers
    ) -> Iterator[pa.RecordBatch]:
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


def _merge_links(
    numbers: Integers, leaders: Integers, bands: Integers
) -> tuple[Integers, Integers, Integers]:
    """Return one link for each document and leader, in order of document."""
    order = np.lexsort((leaders, numbers))
    numbers, leaders = numbers[order], leaders[order]
    starts = run_starts(numbers, leaders)
    return numbers[starts], leaders[starts], np.bitwise_or.reduceat(bands[order], starts)
