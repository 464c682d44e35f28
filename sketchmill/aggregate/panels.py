"""The panels of a web log's report are measures, so that a pass or a store keeps them like others.

Most are the frequent values of a field among some of the requests. They have no result rows: the
report reads their sketches.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa

from sketches import DDSketch, MisraGries, Sketch
from sketches._core.columns.buffers import present_in
from sketches._core.columns.items import as_items
from sketches._core.columns.spans import column_of, concatenated
from sketches._core.grouping import Grouping
from sketches._core.hashing.murmur import hash_items
from sketches._core.jit.compiled import Flags, Floats, Integers
from sketches._core.merge_tree import FAN_IN
from sketches._core.serialization.byte_format import ByteReader, ByteWriter
from sketches._core.sketch_columns import queries
from sketches._core.sketch_columns.answers import Answers
from sketches._core.sketch_columns.column import SketchColumn
from sketches._core.sketch_columns.lists import members_of
from sketches.errors import check_whole_number
from sketchmill.aggregate.fold import passing
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.aggregate.measures.base import Aggregator, Measure
from sketchmill.input.batch import Batch, ColumnSpec, ColumnType, take_rows
from sketchmill.input.values.text import text_array

_QUANTILES = {"p50": 0.5, "p95": 0.95, "p99": 0.99}
_SUMS = ("requests", "missed", "4xx", "5xx", "bytes")
_NUMBERS = [ColumnSpec(name, ColumnType.NUMBER) for name in ("status", "bytes", "latency")]
# The more requests are counted before rare routes are dropped, the more routes stay exact.
_BUFFERED_ROWS = 200_000
_RECURRING_FIELDS = ("bot", "browser", "os", "country", "referrer_host")
_BUCKETS = 1 << 16


@dataclass(frozen=True)
class _Requests:
    """_Requests are the columns that an Endpoints sketch takes."""

    routes: pa.Array
    numbers: Sequence[Any]
    """These are a flag for each request that counts, and its status, size and latency."""

    def __len__(self) -> int:
        return len(self.routes)

    def __getitem__(self, rows: slice | Integers) -> "_Requests":
        routes = self.routes[rows] if isinstance(rows, slice) else take_rows(self.routes, rows)
        return _Requests(routes, [column[rows] for column in self.numbers])


def _without_rare_routes(
    parts: Sequence[_Requests], capacity: int
) -> tuple[Sequence[_Requests], int]:
    """Leave out routes that are too rare to be kept, and return a bound on the count of each.

    Counting hash buckets stays in the CPU cache, which numbering 100,000 routes would not. A
    bucket's count bounds that of each route in it.
    """
    if sum(map(len, parts)) <= _BUCKETS // 4:
        return parts, 0
    hashes = (hash_items(as_items(part.routes)[0])[0].view(np.int64) for part in parts)
    buckets = [(each & _BUCKETS - 1) + 1 for each in hashes]
    for own, part in zip(buckets, parts, strict=True):
        own *= part.numbers[0]  # Bucket 0 takes the requests that do not count.
    counts = np.bincount(np.concatenate(buckets), minlength=_BUCKETS + 1)
    counts[0] = 0
    rank = max(_BUCKETS - 2 * capacity, 0)
    is_kept = counts > (limit := int(np.partition(counts, rank)[rank]))
    # Routes that are all about as frequent would leave too few to choose from.
    if limit and np.count_nonzero(is_kept) < capacity:
        return parts, 0
    kept = zip(parts, map(is_kept.take, buckets), strict=True)
    return [part[np.flatnonzero(flags)] for part, flags in kept], limit


@dataclass(frozen=True)
class _RouteTable:
    """A _RouteTable has a row for each of the leading routes of some requests."""

    routes: KeyColumns
    sums: Floats
    """This has a row for each of `_SUMS`. A route can have had `missed` further requests."""
    latencies: SketchColumn
    dropped: float = 0
    """No route without a row has more requests than this."""

    @classmethod
    def of(cls, parts: Sequence[_Requests], capacity: int) -> "_RouteTable":
        """Count the requests of one or more parts, and keep the `capacity` busiest routes."""
        parts, skipped = _without_rare_routes(parts, capacity)
        keys = KeyColumns(sum(map(len, parts)), [concatenated([part.routes for part in parts])])
        columns = zip(*(part.numbers for part in parts), strict=True)
        is_counted, status, size, latency = map(np.concatenate, columns)
        numbers, count = keys.numbered()
        numbers[~is_counted] = count
        sizes = np.bincount(numbers, minlength=count + 1)
        order = np.argsort(-sizes[:count], kind="stable")
        is_kept = np.zeros(count + 1, bool)
        is_kept[order[:capacity]] = True
        grouping, _ = Grouping.of_chosen(numbers, is_kept & (sizes > 0))
        status, size = status[grouping.order], np.nan_to_num(size[grouping.order])
        amounts = (status >= 400) & (status < 500), (status >= 500) & (status < 600), size
        sums = [grouping.sizes, np.zeros_like(grouping.sizes)]
        sums += (np.add.reduceat(each, grouping.edges[:-1], dtype=float) for each in amounts)
        latencies = SketchColumn.build(DDSketch(), grouping, latency)
        dropped = float(max(skipped, sizes[order[capacity]] if count > capacity else 0))
        return cls(keys.at(grouping.first_rows), np.array(sums), latencies, dropped)

    @classmethod
    def merged(cls, tables: Sequence["_RouteTable"], capacity: int) -> "_RouteTable":
        """Return the `capacity` busiest routes of one or more tables together."""
        tables = [each for each in tables if each.routes.size] or tables[:1]
        if len(tables) == 1:
            return tables[0]
        keys = KeyColumns.concat([each.routes for each in tables])
        grouping, limits = keys.grouping(), [each.dropped for each in tables]
        # A table adds its own bound for a route that it has, and `dropped` for any other.
        parts = np.hstack([each.sums for each in tables])
        parts[1] -= np.repeat(limits, [each.routes.size for each in tables])
        sums = np.add.reduceat(parts[:, grouping.order], grouping.edges[:-1], axis=1)
        sums[1] += sum(limits)
        order = np.argsort(-sums[0], kind="stable")
        kept, uppers = order[:capacity], (sums[0] + sums[1])[order[capacity:]]
        members, edges = members_of(grouping.edges, kept)
        grouping = Grouping(grouping.order[members], edges)
        latencies = SketchColumn.concat([each.latencies for each in tables]).merged(grouping)
        dropped = float(uppers.max(initial=sum(limits)))
        return cls(keys.at(grouping.first_rows), sums[:, kept], latencies, dropped)


class Endpoints(Sketch):
    """Endpoints keeps the requests, errors, bytes and latencies of the busiest routes.

    Grouping by route would take memory for every route. Like Misra-Gries, this sketch drops all
    but `capacity` of them, and remembers how many requests a dropped route can have had. The
    figures of a route that was never dropped cover all its requests.
    """

    kind = "sketchmill-endpoints"
    parameter_names = ("capacity",)

    def __init__(self, capacity: int = 1000) -> None:
        self.capacity = check_whole_number("capacity", capacity, 1, 2**26)
        self._waiting: list[_Requests] = []
        nothing = SketchColumn(DDSketch(), column_of([]))
        self._tables = [
            _RouteTable(KeyColumns(0, [text_array([])]), np.empty((len(_SUMS), 0)), nothing)
        ]
        """Merging many tables at once rewrites the sketch of each route only once."""

    @property
    def has_all_routes(self) -> bool:
        """Whether no route has been dropped."""
        return not self._flushed().dropped

    def rows(self) -> list[dict[str, Any]]:
        """Return the sums and the percentiles of each route, the busiest first."""
        table = self._flushed()
        if not table.routes.size:
            return []
        answers = queries.quantiles(table.latencies, list(_QUANTILES.values())).to_lists()
        rows = [
            {"route": route}
            | dict(zip(_SUMS, map(int, sums), strict=True))
            | {name: at[0] for name, (_, at) in zip(_QUANTILES, answer, strict=False) if at}
            for (route,), sums, answer in zip(
                table.routes.as_keys(), table.sums.T.tolist(), answers, strict=True
            )
        ]
        return sorted(rows, key=lambda row: (-row["requests"], row["route"]))

    def __reduce__(self) -> Any:
        # Naming the class makes an executor import this module, which registers the kind.
        return Endpoints.from_bytes, (self.to_bytes(),)

    def _flushed(self) -> _RouteTable:
        self._count_waiting()
        self._tables = [_RouteTable.merged(self._tables, self.capacity)]
        return self._tables[0]

    def _count_waiting(self) -> None:
        if waiting := self._waiting:
            self._waiting = []
            self._append(_RouteTable.of(waiting, self.capacity))

    def _append(self, table: _RouteTable) -> None:
        self._tables.append(table)
        if len(self._tables) >= FAN_IN:
            self._flushed()

    def _prepare(self, column: Any, weights: Any) -> tuple[_Requests, Flags | None]:
        return column, None

    def _add(self, batch: _Requests) -> None:
        self._waiting.append(batch)
        has_much_text = sum(each.routes.nbytes for each in self._waiting) > 64 << 20
        if has_much_text or sum(map(len, self._waiting)) >= _BUFFERED_ROWS:
            self._count_waiting()

    def _merge(self, other: Self) -> None:
        self._append(other._flushed())

    # State:  number: dropped | numbers: the sums, row by row | blobs: routes | blobs: DDSketches
    # Blobs:  integers: lengths | blob: the values end to end
    def _write(self, writer: ByteWriter) -> None:
        table = self._flushed()
        writer.number(table.dropped)
        writer.numbers(table.sums.ravel())
        routes = [route.encode() for (route,) in table.routes.as_keys()]
        for values in routes, table.latencies.array.to_pylist():
            writer.integers(np.array(list(map(len, values)), np.int64))
            writer.blob(b"".join(values))

    def _read(self, reader: ByteReader) -> None:
        dropped, sums = reader.number(), reader.numbers()
        routes, latencies = _read_blobs(reader), _read_blobs(reader)
        is_whole = len(routes) == len(latencies) == len(sums) / len(_SUMS) <= self.capacity
        reader.require(is_whole, "the number of routes is wrong")
        texts = text_array([route.decode(errors="replace") for route in routes])
        table = _RouteTable(
            KeyColumns(len(routes), [texts]),
            sums.reshape(len(_SUMS), -1),
            SketchColumn(DDSketch(), column_of(latencies)),
            dropped,
        )
        self._tables = [table]


def _read_blobs(reader: ByteReader) -> list[bytes]:
    lengths, data = reader.integers(), reader.blob()
    reader.require((lengths >= 0).all() and lengths.sum() == len(data), "a length is wrong")
    ends = np.cumsum(lengths).tolist()
    return [data[end - length : end] for end, length in zip(ends, lengths.tolist(), strict=True)]


@dataclass(frozen=True)
class Panel(Measure):
    """A Panel is a list in the report of a web log.

    panel: The name by which the report knows the list.
    """

    _: KW_ONLY
    panel: str = ""


class PanelAggregator(Aggregator[Panel]):
    """The PanelAggregator keeps the frequent values of a field."""

    name = "panel"
    measure_type = Panel
    methods: ClassVar = {"misra-gries": MisraGries}
    is_exact = is_panel = True

    def answers(self, column: SketchColumn, records: Integers) -> Answers:
        """Return no answer for each group."""
        return Answers.of_lists([[]] * len(column))


class EndpointsAggregator(PanelAggregator):
    """The EndpointsAggregator keeps the figures of the most frequent values of a field."""

    name = "endpoints"
    methods: ClassVar = {"endpoints": Endpoints}

    @property
    def specs(self) -> list[ColumnSpec]:
        """The columns of the route and of the tests, and the numbers to sum."""
        return [*super().specs, *_NUMBERS]

    def columns(self, batch: Batch) -> tuple[_Requests, None]:
        """Return the requests of a batch."""
        routes, is_counted = batch.columns[self.specs[0]], passing(batch, self.tests)
        if (present := present_in(routes)) is not None:
            is_counted = is_counted & present
        return _Requests(routes, [is_counted, *(batch.columns[spec] for spec in _NUMBERS)]), None


class CodedPanelAggregator(PanelAggregator):
    """The CodedPanelAggregator counts the values of each batch first. It cannot be grouped."""

    column_type = ColumnType.CODED

    def columns(self, batch: Batch) -> tuple[pa.Array, Floats]:
        """Return the distinct values of a batch, and how many of its requests have each."""
        texts, indices = batch.columns[self.specs[0]]
        kept = passing(batch, self.tests) if self.where else None
        return texts, np.bincount(indices, kept, len(texts)).astype(np.float64, copy=False)


def without_groups(panel: Aggregator[Any]) -> Aggregator[Any]:
    """Return a panel in the form that is fastest for a pass which neither groups nor stores it."""
    return CodedPanelAggregator(panel.measure) if panel.field in _RECURRING_FIELDS else panel


def _panel(name: str, field: str, *tests: str) -> PanelAggregator:
    return PanelAggregator(Panel(field, panel=name, where=tests))


_SERVED = "status_class not in 4xx,5xx"
_ASSET, _PAGE, _PERSON = "asset=true", "asset!=true", "bot="
STATUSES = _panel("statuses", "status")
"""This counts every status, so that the report can give the classes and the error rates."""
PANELS = (
    STATUSES,
    EndpointsAggregator(Panel("route", panel="endpoints", where=_PAGE)),
    _panel("pages", "path", _SERVED, _PAGE),
    _panel("assets", "path", _SERVED, _ASSET),
    _panel("not_found", "path", "status>=404", "status<405"),
    _panel("failing", "route", "status>=500", "status<600"),
    _panel("bots", "bot"),
    _panel("browsers", "browser", _PERSON),
    _panel("systems", "os", _PERSON),
    _panel("referrers", "referrer_host"),
    _panel("asset_referrers", "referrer_host", _ASSET),
    _panel("vhosts", "vhost"),
    _panel("countries", "country"),
)
"""These are all the panels. A field that a log lacks leaves its panel empty."""
