"""This module holds the code that the RDD functions of `sketches.spark` run in each partition.

It uses only Python, so it can be tested without Spark.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

from sketches.sketch import Sketch

AnySketch = TypeVar("AnySketch", bound=Sketch)

# A partition flushes its sketches when their number or their serialized size exceeds these limits.
MAX_GROUPS = 50_000
MAX_BYTES = 64 << 20
_ROWS_BETWEEN_SIZE_CHECKS = 1 << 20
_SAMPLED_GROUPS = 64
_CHUNK_ROWS = 1 << 16
STREAM_BITS = 40


class _MemoryBudget:
    """A _MemoryBudget decides when a partition must flush its sketches.

    It also issues a unique stream number for each sketch that the partition creates.
    """

    def __init__(self, partition: int) -> None:
        self.streams = itertools.count(partition << STREAM_BITS)
        self._rows = 0

    def is_exceeded(self, sketches: Sequence[Sketch], new_rows: int) -> bool:
        """Return whether the sketches are too many or, judging by a sample, too large."""
        self._rows += new_rows
        if len(sketches) > MAX_GROUPS:
            return True
        if self._rows < _ROWS_BETWEEN_SIZE_CHECKS or len(sketches) < 2:
            return False
        self._rows, sampled = 0, sketches[:: 1 + len(sketches) // _SAMPLED_GROUPS]
        size = sum(len(sketch.to_bytes()) for sketch in sampled) / len(sampled)
        return size * len(sketches) > MAX_BYTES


def fold_values(rows: Iterable[Any], sketch: AnySketch, weighted: bool) -> AnySketch:
    """Add values, or (value, weight) pairs if `weighted`, to a sketch and return the sketch."""
    for chunk in _chunks(rows):
        if weighted:
            sketch.update_many([value for value, _ in chunk], [weight for _, weight in chunk])
        else:
            sketch.update_many(chunk)
    return sketch


def fold_pairs(
    pairs: Iterable[tuple[Any, Any]], prototype: AnySketch, weighted: bool, partition: int
) -> Iterator[tuple[Any, tuple[int, AnySketch]]]:
    """Sketch the values of each key, and yield (key, (merge order, partial sketch)) pairs.

    A key appears more than once if the partition had to flush its sketches.
    """
    budget = _MemoryBudget(partition)
    parts: dict[Any, tuple[int, AnySketch]] = {}
    for chunk in _chunks(pairs):
        by_key = defaultdict(list)
        for key, value in chunk:
            by_key[key].append(value)
        for key, values in by_key.items():
            if key not in parts:
                stream = next(budget.streams)
                parts[key] = stream, prototype.spawn(stream)
            fold_values(values, parts[key][1], weighted)
        if budget.is_exceeded([sketch for _, sketch in parts.values()], len(chunk)):
            yield from parts.items()
            parts = {}
    yield from parts.items()


def _chunks(rows: Iterable[Any]) -> Iterator[list[Any]]:
    remaining = iter(rows)
    while chunk := list(itertools.islice(remaining, _CHUNK_ROWS)):
        yield chunk
