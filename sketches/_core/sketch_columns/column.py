"""A SketchColumn is an Arrow array of serialized sketches that have the same parameters.

A single sketch costs about a millisecond of Python between its values and its answer. For the
kinds in `_KERNELS`, kernels therefore work on thousands of sketches at once, and give the same
bytes and answers. Single sketches handle all other kinds, and whatever the kernels decline.

Among very many groups, most have a few records, and their sketches take far longer to write, read
and merge than those records do. Where the order of the records cannot matter, a _DeferredColumn
therefore keeps the few values of such a group, and builds its sketch only if that is asked for.
"""

import functools
import importlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import Column
from sketches._core.columns.spans import (
    ChunkedSpans,
    Spans,
    binary_column,
    column_of,
    concatenated,
)
from sketches._core.families.coupons import CouponSketch
from sketches._core.grouping import Grouping
from sketches._core.jit.compiled import Flags, Integers
from sketches._core.merge_tree import FAN_IN
from sketches._core.sketch_columns.answers import Answer, Answers
from sketches._core.sketch_columns.errors import DeclinedError
from sketches._core.sketch_columns.lists import Lists, edges_of, members_of, ranges_within
from sketches.sketch import STEP_ROWS, Sketch

_Result = TypeVar("_Result")
_Map: TypeAlias = Callable[[Callable[[Any], pa.Array], list[Any]], Iterable[pa.Array]]

_KERNELS = {
    "hll": "hyperloglog",
    "compact": "compact_distinct",
    "misra-gries": "misra_gries",
    "ddsketch": "ddsketch",
    "moments": "moments",
}
"""This maps each kind of sketch to the module that builds, merges and queries its columns."""
_QUERY_VALUES = ("hyperloglog", "ddsketch")
"""The queries of these modules also take Lists of deferred values, in place of sketches."""

# A column is handled in chunks, so that the decoded arrays stay small.
_CHUNK_BYTES = 1 << 20
_COPY_BYTES = 4 << 20
# For fewer sketches than this, the kernels would not repay their loading.
MIN_SKETCHES = 16
# This many values take 1 kB, and a sketch of them takes several times as long to merge.
_MAX_DEFERRED_VALUES = 128
_MIN_DEFERRED_GROUPS = 256


@dataclass(frozen=True)
class SketchColumn:
    """A SketchColumn holds serialized sketches. Its operations return new columns."""

    prototype: Sketch
    """This is an empty sketch with the parameters of all."""
    array: pa.Array | pa.ChunkedArray
    """This has large binary values and no nulls. Chunks save the copy of a concatenation."""

    @classmethod
    def of(cls, prototype: Sketch, sketches: Iterable[Sketch]) -> "SketchColumn":
        """Serialize single sketches."""
        return cls(prototype, column_of([sketch.to_bytes() for sketch in sketches]))

    @classmethod
    def blank(cls, prototype: Sketch, size: int) -> "SketchColumn":
        """Return `size` sketches that have seen nothing."""
        return cls(prototype, column_of([prototype.spawn().to_bytes()] * size))

    @classmethod
    def build(
        cls,
        prototype: Sketch,
        grouping: Grouping,
        values: Column,
        weights: Column | None = None,
        stream: int | Integers = 0,
        may_defer: bool = False,
    ) -> "SketchColumn":
        """Return a sketch of the rows of each group, spawned with `stream` or its own stream.

        `may_defer` saves work if the column is going to be merged, or only some rows are needed.
        """
        batch, grouping = grouping.rows_for(prototype, values, weights)
        order, edges = grouping.order, grouping.edges

        def rows_between(start: int, end: int) -> Any:
            rows = order[start:end]
            if isinstance(batch, np.ndarray):
                return batch.take(rows, 0)
            if isinstance(prototype, CouponSketch) and ignores_order(prototype):
                return prototype._coupons_of(batch[rows])
            return batch[rows]

        # A row with a weight or a remainder has two numbers.
        has_one_number = ignores_order(prototype) and getattr(batch, "ndim", 1) == 1
        small = np.count_nonzero(grouping.sizes <= _MAX_DEFERRED_VALUES)
        if may_defer and has_one_number and small >= _MIN_DEFERRED_GROUPS:
            return _DeferredColumn.of_values(prototype, Lists(rows_between(0, len(order)), edges))
        return cls._built(prototype, rows_between, edges, stream)

    @staticmethod
    def _of_lists(prototype: Sketch, lists: Lists, map_chunks: _Map = map) -> "SketchColumn":
        """Return a sketch of each list of numbers or coupons."""
        values, edges = lists
        return SketchColumn._built(prototype, lambda a, b: values[a:b], edges, 0, map_chunks)

    @staticmethod
    def _built(
        prototype: Sketch,
        rows_between: Callable[[int, int], Any],
        edges: Integers,
        stream: int | Integers,
        map_chunks: _Map = map,
    ) -> "SketchColumn":
        """Return a sketch of the batch that `rows_between` gives for each pair of edges."""
        streams = np.broadcast_to(stream, len(edges) - 1)

        def build_one(group: int) -> bytes:
            sketch, end = prototype.spawn(int(streams[group])), edges[group + 1]
            for start in range(edges[group], end, STEP_ROWS):
                sketch._add_in_steps(rows_between(start, min(start + STEP_ROWS, end)))
            return sketch.to_bytes()

        def build_chunk(groups: tuple[int, int]) -> pa.Array:
            start, end = groups
            return _at_once(
                prototype,
                end - start,
                lambda kernels: kernels.build(
                    prototype,
                    rows_between(edges[start], edges[end]),
                    edges[start : end + 1] - edges[start],
                ),
                lambda: column_of(list(map(build_one, range(start, end)))),
            )

        # The kernels do what one step of a single sketch does. A longer group is a chunk alone.
        chunks = map_chunks(build_chunk, list(ranges_within(edges, STEP_ROWS)))
        return SketchColumn(prototype, _concat(list(chunks)))

    @classmethod
    def concat(cls, columns: Sequence["SketchColumn"]) -> "SketchColumn":
        """Return the sketches of one or more columns, one column after the other."""
        if any(isinstance(each, _DeferredColumn) for each in columns):
            return _DeferredColumn.joined(columns)
        return cls(columns[0].prototype, _chunked([each for c in columns for each in c._chunks]))

    def __len__(self) -> int:
        return len(self.array)

    def __iter__(self) -> Iterator[Any]:
        return itertools.chain.from_iterable(map(self._sketches, self._spans.chunks))

    @property
    def byte_size(self) -> int:
        """The number of bytes that the column occupies."""
        return int(self.array.nbytes)

    def take(self, rows: Integers) -> "SketchColumn":
        """Return the sketches in some rows."""
        return SketchColumn(self.prototype, binary_column(*self._spans.take(rows).gathered()))

    def sketches_at(self, rows: Integers) -> Iterator[Any]:
        """Decode the sketches in some rows, each only when it is asked for."""
        spans = self._spans
        for start, end in ranges_within(edges_of(spans.sizes[rows]), _CHUNK_BYTES):
            yield from self._sketches(spans.take(rows[start:end]))

    def to_array(self) -> pa.Array:
        """Return the sketches in one array."""
        return _concat(self._chunks)

    def merged(self, grouping: Grouping, map_chunks: _Map = map) -> "SketchColumn":
        """Merge the sketches of each group in the fixed tree. No group may be empty.

        This saves a copy if the groups that have a single sketch come last. `map_chunks` may
        work on several chunks at once.
        """
        column, order, edges = self, grouping.order, grouping.edges
        while (sizes := np.diff(edges)).max(initial=0) > FAN_IN:
            ranks = np.arange(len(order)) - np.repeat(edges[:-1], sizes)
            blocks = np.append(np.flatnonzero(ranks % FAN_IN == 0), len(order))
            column = column.merged_in_order(order, blocks, map_chunks)
            order, edges = np.arange(len(column)), blocks.searchsorted(edges)
        return column.merged_in_order(order, edges, map_chunks)

    def answers(
        self,
        answer_one: Callable[[Any], Answer],
        answer_all: Callable[[Any, Any], Answers] | None = None,
    ) -> Answers:
        """Answer a query, given for one sketch and perhaps for a module of kernels and a chunk."""

        spans = self._spans

        def answer_chunk(start: int, end: int) -> Answers:
            chunk = spans.take(np.arange(start, end))

            def one_by_one() -> Answers:
                return Answers.of_lists(map(answer_one, self._sketches(chunk)))

            if answer_all is None:
                return one_by_one()
            return _at_once(
                self.prototype, len(self), lambda kernels: answer_all(kernels, chunk), one_by_one
            )

        chunks = ranges_within(edges_of(spans.sizes), _CHUNK_BYTES)
        return Answers.concat(list(itertools.starmap(answer_chunk, chunks)))

    def check(self) -> None:
        """Decode every sketch, and raise SketchFormatError if one is damaged."""

        def read(kernels: Any, chunk: Spans) -> Answers:
            kernels.read(self.prototype, chunk)
            return Answers.of_lists([])

        self.answers(lambda sketch: (), read)

    @property
    def _chunks(self) -> list[pa.Array]:
        return self.array.chunks if isinstance(self.array, pa.ChunkedArray) else [self.array]

    @property
    def _spans(self) -> ChunkedSpans:
        return ChunkedSpans(self._chunks)

    def _sketches(self, spans: Spans) -> Iterator[Any]:
        edges = zip(spans.starts.tolist(), spans.ends.tolist(), strict=True)
        return (self.prototype._read_like(spans.data[start:end].tobytes()) for start, end in edges)

    def _copies(self, rows: Integers, map_chunks: _Map) -> list[pa.Array]:
        """Return the sketches in some rows, in arrays of bounded size."""
        spans = self._spans
        ranges = ranges_within(edges_of(spans.sizes[rows]), _COPY_BYTES)
        parts = [rows[start:end] for start, end in ranges]
        return list(map_chunks(lambda part: binary_column(*spans.take(part).gathered()), parts))

    def merged_in_order(self, order: Integers, edges: Integers, map_chunks: _Map) -> "SketchColumn":
        """Merge each group from left to right. A sketch that is alone in its group is copied."""
        shared = np.flatnonzero(np.diff(edges) > 1)
        members, member_edges = members_of(edges, shared)
        spans, rows = self._spans, order[members]

        def merge_chunk(groups: tuple[int, int]) -> pa.Array:
            start, end = groups
            chunk = spans.take(rows[member_edges[start] : member_edges[end]])
            own_edges = member_edges[start : end + 1] - member_edges[start]

            def one_by_one() -> pa.Array:
                sketches = self._sketches(chunk)
                groups = (itertools.islice(sketches, size) for size in np.diff(own_edges).tolist())
                return column_of([functools.reduce(_merge, each).to_bytes() for each in groups])

            return _at_once(
                self.prototype,
                len(members),
                lambda kernels: kernels.merge(self.prototype, chunk, own_edges),
                one_by_one,
            )

        chunks = ranges_within(edges_of(spans.sizes[rows])[member_edges], _CHUNK_BYTES)
        arrays, is_shared = list(map_chunks(merge_chunk, list(chunks))), np.diff(edges) > 1
        arrays += self._copies(order[edges[:-1][~is_shared]], map_chunks)
        merged = SketchColumn(self.prototype, _chunked(arrays))
        if is_shared[: len(shared)].all():
            return merged
        ranks = np.where(is_shared, np.cumsum(is_shared), len(shared) + np.cumsum(~is_shared))
        return merged.take(ranks - 1)


class _DeferredColumn(SketchColumn):
    """A _DeferredColumn has, in each row, either a sketch or the few values that it would get.

    Its bytes and answers are those of a column that has built every sketch.
    """

    def __init__(self, values: Lists, sketches: SketchColumn, places: Integers) -> None:
        self._values, self._serialized = values, sketches
        self._places = places
        """This is each row's index among the serialized sketches, or -1 if it has values."""
        self._array: pa.Array | None = None

    @classmethod
    def of_values(cls, prototype: Sketch, values: Lists) -> "_DeferredColumn":
        """Keep the short lists of values, and sketch the others."""
        is_long = values.sizes > _MAX_DEFERRED_VALUES
        sketches = SketchColumn._of_lists(prototype, values.take(np.flatnonzero(is_long)))
        return cls(values.only(~is_long), sketches, _places_of(is_long))

    @classmethod
    def joined(cls, columns: Sequence[SketchColumn]) -> "_DeferredColumn":
        """Concatenate columns, of which at least one is deferred."""
        nothing = next(each._values.values[:0] for each in columns if isinstance(each, cls))
        parts = [
            each
            if isinstance(each, cls)
            else cls(Lists(nothing, np.zeros(len(each) + 1, np.int64)), each, np.arange(len(each)))
            for each in columns
        ]
        firsts = np.cumsum([0, *(len(part._serialized) for part in parts[:-1])])
        places = [x._places + (x._places >= 0) * n for x, n in zip(parts, firsts, strict=True)]
        sketches = SketchColumn.concat([part._serialized for part in parts])
        return cls(Lists.concat([x._values for x in parts]), sketches, np.concatenate(places))

    @property
    def prototype(self) -> Sketch:
        return self._serialized.prototype

    @property
    def array(self) -> pa.Array:
        if self._array is None:
            is_deferred = self._places < 0
            built = SketchColumn._of_lists(
                self.prototype, self._values.take(np.flatnonzero(is_deferred))
            )
            rows = np.where(is_deferred, _places_of(is_deferred), len(built) + self._places)
            self._array = SketchColumn.concat([built, self._serialized]).take(rows).array
        return self._array

    @property
    def byte_size(self) -> int:
        arrays = *self._values, self._places
        return self._serialized.byte_size + sum(each.nbytes for each in arrays)

    def __len__(self) -> int:
        return len(self._places)

    def take(self, rows: Integers) -> SketchColumn:
        places = self._places.take(rows)
        sketches = self._serialized.take(places[places >= 0])
        return _DeferredColumn(self._values.take(rows), sketches, _places_of(places >= 0))

    def sketches_at(self, rows: Integers) -> Iterator[Any]:
        return iter(self.take(rows))

    def answers(
        self,
        answer_one: Callable[[Any], Answer],
        answer_all: Callable[[Any, Any], Answers] | None = None,
    ) -> Answers:
        if answer_all is None or _module_of(self.prototype) not in _QUERY_VALUES:
            return super().answers(answer_one, answer_all)
        rows, (values, edges) = np.flatnonzero(self._places >= 0), self._values

        def answer_chunk(start: int, end: int) -> Answers:
            own = edges[start : end + 1]
            chunk = Lists(values[own[0] : own[-1]], own - own[0])
            return _at_once(
                self.prototype,
                len(self),
                lambda kernels: answer_all(kernels, chunk),
                lambda: self._of_lists(self.prototype, chunk).answers(answer_one, answer_all),
            )

        found = Answers.concat(
            list(itertools.starmap(answer_chunk, ranges_within(edges, STEP_ROWS)))
        )
        return found.replaced(
            rows, self._serialized.answers(answer_one, answer_all).take(self._places[rows])
        )

    def check(self) -> None:
        self._serialized.check()

    def merged(self, grouping: Grouping, map_chunks: _Map = map) -> SketchColumn:
        values = self._values.take(grouping.order).chained(grouping.edges)
        places = self._places.take(grouping.order)
        positions = np.flatnonzero(places >= 0)
        owners = grouping.edges.searchsorted(positions, "right") - 1
        is_sketched = values.sizes > _MAX_DEFERRED_VALUES
        is_sketched[owners] = True
        filled = np.flatnonzero(is_sketched & (values.sizes > 0))
        built = SketchColumn._of_lists(self.prototype, values.take(filled), map_chunks)
        new_places, rows = _places_of(is_sketched), places[positions] + len(built)
        parts = Grouping.of(new_places[np.append(filled, owners)], int(is_sketched.sum()))
        parts = Grouping(np.append(np.arange(len(built)), rows)[parts.order], parts.edges)
        sketches = SketchColumn.concat([built, self._serialized]).merged(parts, map_chunks)
        return _DeferredColumn(values.only(~is_sketched), sketches, new_places)


def _places_of(flags: Flags) -> Integers:
    """Return the index of each flagged row among the flagged ones, and -1 for the others."""
    rows, places = np.flatnonzero(flags), np.full(len(flags), -1)
    places[rows] = np.arange(len(rows))
    return places


def ignores_order(prototype: Sketch) -> bool:
    """Tell whether a column's bytes are the same for any order of the updates and the merges."""
    # Among the kinds without kernels, some add up floats, whose rounding depends on the order.
    return _module_of(prototype) is not None and prototype._ignores_batching


def _module_of(prototype: Sketch) -> str | None:
    """Return the name of the module that has the kernels for a sketch, if there is one."""
    # A subclass inherits its kind, but may behave differently.
    return _KERNELS.get(vars(type(prototype)).get("kind", ""))


def _at_once(
    prototype: Sketch,
    count: int,
    with_kernels: Callable[[Any], _Result],
    one_by_one: Callable[[], _Result],
) -> _Result:
    """Handle a chunk with the kernels of its kind, if they can and `count` sketches repay them."""
    if (name := _module_of(prototype)) and count >= MIN_SKETCHES:
        with suppress(DeclinedError):
            return with_kernels(importlib.import_module(f"{__package__}.{name}"))
    return one_by_one()


def _merge(sketch: Sketch, other: Sketch) -> Sketch:
    return sketch.merge(other)


def _chunked(arrays: Sequence[pa.Array]) -> pa.ChunkedArray:
    return pa.chunked_array(arrays or [column_of([])])


def _concat(arrays: Sequence[pa.Array]) -> pa.Array:
    return concatenated(arrays or [column_of([])])
