"""This module implements reservoir sampling of items, with or without weights."""

from typing import Self

import numpy as np

from sketches._core.columns.encoding import are_valid_lengths, is_stored_type
from sketches._core.columns.items import Item, Items, ItemType
from sketches._core.families.priority_sample import PrioritySample
from sketches._core.hashing.murmur import DEFAULT_SEED, hash_items
from sketches._core.hashing.randomness import digest_of
from sketches._core.jit.compiled import Floats, frozen
from sketches._core.keys.key_table import UNWEIGHTED
from sketches._core.serialization.byte_format import ByteReader, ByteWriter
from sketches.errors import IncompatibleSketchError
from sketches.estimate import DEFAULT_CONFIDENCE
from sketches.sketch import ItemSketch

_ROW = np.dtype([("item", object), ("weight", np.float64)])
_NO_ROWS = np.empty(0, _ROW)
# The priority of a row with a smaller weight could overflow.
_MIN_WEIGHT = 1e-300


class Reservoir(PrioritySample, ItemSketch):
    """Reservoir keeps a random sample of items, drawn without replacement.

    Guarantee: Every subset of `size` rows is equally likely, however the rows were divided into
    parts and however many of them are equal. With weights, each successive row is drawn in
    proportion to its weight. Up to `size` rows, all are kept.

    Create the sketch of each part with its own `spawn(number)`. Without that, parts still draw
    independently unless they began with an identical batch, and a merge that this would bias raises
    IncompatibleSketchError.

    Memory: The sketch keeps `size` items, with about 60 bytes of overhead for each.

    Args:
        size: The number of rows to sample, from 1 to 2**28.
        seed: The seed of the random numbers. The same seed and batches give the same sample.

    References:
        Efraimidis and Spirakis, "Weighted random sampling with a reservoir", 2006.
    """

    kind = "reservoir"
    parameter_names = ("size", "seed")
    weighted = True

    def __init__(self, size: int = 1000, seed: int = DEFAULT_SEED) -> None:
        super().__init__(size, seed, _NO_ROWS)
        self._type = ItemType.UNKNOWN

    @classmethod
    def for_error(
        cls, error: float, confidence: float = DEFAULT_CONFIDENCE, seed: int = DEFAULT_SEED
    ) -> Self:
        """Return a sketch whose sample gives any one proportion to within `error`.

        The probability that a proportion is that close is at least `confidence`.
        """
        return cls(cls._size_for(error, confidence), seed)

    def items(self) -> list[Item]:
        """Return the sampled items in the order drawn, so that any prefix is a sample too."""
        return [self._type.decode(item) for item in self._rows["item"]]

    def _add(self, batch: Items) -> None:
        self._type = self._type.shared_with(batch.type)
        digest, weights = digest_of(hash_items(batch)[0]), UNWEIGHTED
        if batch.weights is not None:
            weights = frozen(np.maximum(batch.weights, _MIN_WEIGHT))
            digest += digest_of(weights)
        chosen, priorities = self._draw(len(batch), digest, weights)
        rows = np.empty(len(chosen), _ROW)
        rows["item"] = [batch.bytes_at(row) for row in chosen.tolist()]
        rows["weight"] = weights[chosen] if len(weights) else 1.0
        self._insert_rows(priorities, rows)

    def _merge(self, other: Self) -> None:
        both_overflowed = min(self._count, other._count) > self.size
        # A side that has dropped rows cannot redraw its priorities, so duplicates cannot be fixed.
        if (
            both_overflowed
            and np.isin(other._priorities, self._priorities, assume_unique=True).any()
        ):
            raise IncompatibleSketchError(
                f"cannot merge two {self!r} sketches that drew the same random numbers for the "
                "same rows, because the sample would contain those rows in pairs; build each "
                "part from its own spawn(number)"
            )
        self._type = self._type.shared_with(other._type)
        self._merge_sample(other)

    @property
    def _weights(self) -> Floats:
        return frozen(self._rows["weight"])

    # State:  priorities | integer: item type | numbers: weights | a blob for each item
    def _write(self, writer: ByteWriter) -> None:
        super()._write(writer)
        writer.integer(self._type)
        writer.numbers(self._rows["weight"])
        for item in self._rows["item"]:
            writer.blob(item)

    def _read(self, reader: ByteReader) -> None:
        super()._read(reader)
        code, weights = reader.integer(), reader.numbers()
        reader.require(is_stored_type(code), "the items have an unknown type")
        valid = len(weights) == len(self._priorities) and (weights >= _MIN_WEIGHT).all()
        reader.require(valid, "the weights are missing or too small")
        items = [reader.blob() for _ in weights]
        complete = are_valid_lengths(code, list(map(len, items)))
        reader.require(complete, "an item's length does not fit its type")
        self._type, self._rows = ItemType(code), np.empty(len(items), _ROW)
        self._rows["item"], self._rows["weight"] = items, weights
