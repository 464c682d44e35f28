"""The first pass samples the keys, weighted by bytes, and the sample is cut into ranges.

A boundary between ranges is a key and a position in the input. Records with equal keys are thus
shared out among ranges as any others are, and still keep their order.
"""

import heapq
import math
from collections.abc import Iterable, Iterator
from dataclasses import field
from typing import NamedTuple

import numpy as np

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Bytes, Integers
from sketchmill.algorithms.sort.entries import PADDING, KeyedRecords, Order
from sketchmill.algorithms.sort.keys import SortKey
from sketchmill.classes import dataclass
from sketchmill.input.batch import Batch, ColumnSpec, Excerpt
from sketchmill.input.layout import NOT_A_RECORD

# The start of a key is as good a boundary as all of it, except within a run of equal keys.
_SAMPLED_KEY_BYTES = 4096


def first_position(task_number: int) -> int:
    """Return the position of a task's first record. Each entry advances it by the entry's size."""
    return task_number << 42


class _SampledKey(NamedTuple):
    priority: float
    position: int
    key: bytes | None


class Boundaries(NamedTuple):
    """Boundaries are the entries and positions at which each range but the first begins."""

    entries: Bytes
    offsets: Integers
    positions: Integers

    @property
    def ranges(self) -> int:
        """Return the number of ranges."""
        return len(self.offsets) + 1


@dataclass
class KeySample:
    """A KeySample holds what the first pass has found in one task or in several."""

    records: int = 0
    size: int = 0
    """This is the size of all the entries."""
    headers: dict[bytes, str] = field(default_factory=dict)
    """This maps each line that names columns to the first file that has it."""
    drawn: list[_SampledKey] = field(default_factory=list)
    """The sampled keys are in order of priority."""

    def boundaries(self, ranges: int, order: Order) -> Boundaries:
        """Return the boundaries of at most `ranges` ranges of about equal size."""
        drawn = sorted(self.drawn, key=lambda each: each.position)
        drawn.sort(key=lambda each: each.key or b"", reverse=order.reverse)
        drawn.sort(key=lambda each: each.key is None)
        picked = [drawn[len(drawn) * index // ranges] for index in range(1, ranges) if drawn]
        # To drop repeats of a key, one task must see them all.
        chosen = dict.fromkeys(
            (key, -1 if order.unique and key is not None else position)
            for _, position, key in picked
        )
        keys = [key or b"" for key, _ in chosen]
        bounds = np.cumsum([0, *map(len, keys)], dtype=np.int64)
        spans = Spans(np.frombuffer(b"".join(keys), np.uint8), bounds[:-1], bounds[1:])
        keyed = KeyedRecords(spans, None, np.array([key is not None for key, _ in chosen], bool))
        entries = np.zeros(keyed.sizes.sum() + PADDING, np.uint8)
        keyed.write(0, len(keys), entries, 0)
        positions = np.array([position for _, position in chosen], np.int64)
        return Boundaries(entries, np.cumsum(keyed.sizes) - keyed.sizes, positions)


@dataclass(frozen=True)
class KeySampler:
    """A KeySampler is the fold of the first pass.

    Keeping the keys with the lowest priorities gives a weighted sample, and such samples merge.
    """

    key: SortKey
    sample_size: int

    @property
    def specs(self) -> tuple[ColumnSpec, ...]:
        """Return the columns that the fold reads."""
        return self.key.specs

    def fold(self, batches: Iterable[Batch], task_number: int) -> KeySample:
        """Return the sample of one task."""
        sample, random = KeySample(), np.random.default_rng(task_number)
        for batch in batches:
            assert batch.excerpt is not None
            for line in _headers(batch.excerpt):
                sample.headers.setdefault(line, batch.excerpt.opened.file.name)
            if (keyed := self.key.of(batch)) is not None:
                self._draw(sample, keyed, random, first_position(task_number))
        return sample

    def merge(self, sample: KeySample, later: KeySample) -> KeySample:
        """Merge the samples of two neighbouring tasks."""
        return KeySample(
            sample.records + later.records,
            sample.size + later.size,
            sample.headers | later.headers | sample.headers,
            list(heapq.merge(sample.drawn, later.drawn))[: self.sample_size],
        )

    def _draw(
        self, sample: KeySample, keyed: KeyedRecords, random: np.random.Generator, base: int
    ) -> None:
        sizes, keys, drawn = keyed.sizes, keyed.keys or keyed.records, sample.drawn
        priorities = random.standard_exponential(len(sizes)) / sizes
        positions = base + sample.size + np.cumsum(sizes) - sizes
        limit = drawn[-1].priority if len(drawn) == self.sample_size else math.inf
        rows = np.flatnonzero(priorities < limit)
        rows = rows[np.argsort(priorities[rows], kind="stable")[: self.sample_size]]
        starts = keys.starts[rows]
        ends = np.minimum(keys.ends[rows], starts + _SAMPLED_KEY_BYTES)
        columns = priorities[rows], positions[rows], starts, ends, keyed.has_key[rows]
        drawn += [
            _SampledKey(priority, position, bytes(keys.data.data[start:end]) if has_key else None)
            for priority, position, start, end, has_key in zip(
                *(column.tolist() for column in columns), strict=True
            )
        ]
        drawn.sort()
        del drawn[self.sample_size :]
        sample.records += len(sizes)
        sample.size += int(sizes.sum())


def _headers(excerpt: Excerpt) -> Iterator[bytes]:
    """Yield the lines that name columns: the header of CSV, and each #Fields of W3C."""
    if (block := excerpt.block) is None:
        yield from filter(None, [excerpt.opened.header])
    elif len(rows := np.flatnonzero(block.error_codes == NOT_A_RECORD)):
        lines = block.origin.written.take(rows)
        lines = lines.take(lines.present)
        for row in np.flatnonzero(lines.data[lines.starts] == ord("#")).tolist():
            if (line := lines.bytes_at(row)).lower().startswith(b"#fields:"):
                yield line
