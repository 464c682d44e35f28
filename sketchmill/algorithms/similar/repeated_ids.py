"""This module finds the ids that several documents have, without a list of them on the driver."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import to_arrow
from sketches._core.columns.items import as_items
from sketches._core.hashing.murmur import DEFAULT_SEED, hash_items
from sketches._core.keys.key_table import KeyTable
from sketchmill.algorithms.similar.channels import Channel, batch_of
from sketchmill.engines.base import Block, Received
from sketchmill.errors import counted, param

_IDS = pa.schema({"hash": pa.int64(), "id": pa.large_string()})
_EXAMPLE_CHARACTERS = 80


class Repeats(NamedTuple):
    """Repeats count the ids that several documents have, and give the least as an example."""

    ids: int = 0
    example: str = ""

    @classmethod
    def total(cls, parts: Iterable["Repeats"]) -> "Repeats":
        """Return the repeats of all the buckets together."""
        found = [each for each in parts if each.ids]
        example = min((each.example for each in found), default="")
        return cls(sum(each.ids for each in found), example)

    def warnings(self) -> Iterator[str]:
        """Yield a warning if any id repeats."""
        if self.ids:
            yield (
                f"Found {counted(self.ids, 'id')} on more than one record, such as "
                f'"{self.example[:_EXAMPLE_CHARACTERS]}". Each record is a document of its own, '
                "but the rows do not tell those with one id apart; choose another "
                f"{param('id_field')}, or leave it out to number the records."
            )


def id_channel(keys: range) -> Channel:
    """Return the channel that brings equal ids together."""
    return Channel(b"i", _IDS, "hash", keys)


def send_ids(channel: Channel, columns: list[pa.Array]) -> Iterator[Block]:
    """Send the ids in some columns, apart from the missing ones."""
    if columns and len(ids := pa.concat_arrays(columns).drop_null()):
        hashes = hash_items(as_items(ids)[0], DEFAULT_SEED)[0].view(np.int64)
        yield from channel.send(batch_of(_IDS, hashes, ids))


def find_repeats(channel: Channel, blocks: Iterable[Received]) -> Repeats:
    """Return the repeats among the ids of one bucket."""
    if not len(ids := channel.receive_all(blocks)["id"]):
        return Repeats()
    entries = KeyTable().add(as_items(ids)[0])
    counts = np.bincount(entries)
    repeated = ids.filter(to_arrow(counts[entries] > 1))
    if not len(repeated):
        return Repeats()
    return Repeats(int((counts > 1).sum()), repeated.sort()[0].as_py())
