"""This module counts what the panels of a web log's report show."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sketches import MisraGries
from sketches._core.columns.items import as_items
from sketches._core.jit.compiled import Flags
from sketchmill.aggregate.overview.endpoints import Endpoints
from sketchmill.aggregate.overview.site import own_hosts
from sketchmill.input.batch import Batch, ColumnSpec, ColumnType, take_rows
from sketchmill.input.datasets.base import Dataset
from sketchmill.input.detect.vocabulary import LogKind
from sketchmill.input.values.text import text_array

_LISTED = 100
_NUMBERS = ("status", "bytes", "latency")
_TEXTS = ("path", "route", "asset", "browser", "os", "bot", "referrer_host", "vhost", "country")


class Traffic(NamedTuple):
    """Traffic is the state of a WebFold."""

    requests: int
    tallies: dict[str, MisraGries]
    endpoints: Endpoints


@dataclass(frozen=True)
class WebFold:
    """A WebFold keeps the frequent values of each panel, and the figures of the leading routes."""

    specs: tuple[ColumnSpec, ...]

    @classmethod
    def of(cls, dataset: Dataset) -> "WebFold | None":
        """Return the fold for the fields that the web logs of a dataset have, if there are any."""
        specs = [ColumnSpec(name, ColumnType.NUMBER) for name in _NUMBERS]
        specs += [ColumnSpec(name, ColumnType.TEXT) for name in _TEXTS]
        found = tuple(
            spec for spec in specs if dataset.survey.has_field(spec.field, LogKind.REQUESTS)
        )
        return cls(found) if found else None

    def has(self, field: str) -> bool:
        """Tell whether the fold reads a field."""
        return any(spec.field == field for spec in self.specs)

    def fold(self, batches: Iterable[Batch], task_number: int) -> Traffic:
        """Return the state of a few batches, which must fit in memory together."""
        batch = Batch.concat(list(batches) or [Batch(0, {})])
        columns = {spec.field: column for spec, column in batch.columns.items()}
        no_numbers, no_texts = np.full(batch.size, np.nan), text_array([])
        status, size, latency = (columns.get(name, no_numbers) for name in _NUMBERS)
        is_asset = _is_true(columns.get("asset"), batch.size)
        is_person = ~_is_present(columns.get("bot"), batch.size)
        has_failed, is_refused = (status >= 500) & (status < 600), (status >= 400) & (status < 500)
        is_served = ~(has_failed | is_refused)
        choices: dict[str, tuple[str, Flags | None]] = {
            "pages": ("path", is_served & ~is_asset),
            "assets": ("path", is_served & is_asset),
            "not_found": ("path", (status >= 404) & (status < 405)),
            "failing": ("route", has_failed),
            "bots": ("bot", None),
            "browsers": ("browser", is_person),
            "systems": ("os", is_person),
            "referrers": ("referrer_host", None),
            "asset_referrers": ("referrer_host", is_asset),
            "vhosts": ("vhost", None),
            "countries": ("country", None),
        }
        tallies = {
            name: _tally(columns.get(field), rows) for name, (field, rows) in choices.items()
        }
        amounts = {"4xx": is_refused, "5xx": has_failed, "bytes": np.nan_to_num(size)}
        if (routes := columns.get("route")) is None:
            routes, amounts, latency = no_texts, dict.fromkeys(amounts, size[:0]), latency[:0]
        wanted = _is_present(routes, len(routes)) & ~is_asset[: len(routes)]
        return Traffic(batch.size, tallies, Endpoints.of(routes, wanted, amounts, latency))

    def merge(self, state: Traffic, later: Traffic) -> Traffic:
        """Merge the counts of two neighbouring states."""
        for name, sketch in state.tallies.items():
            sketch.merge(later.tallies[name])
        endpoints = state.endpoints.merged(later.endpoints)
        return Traffic(state.requests + later.requests, state.tallies, endpoints)

    def panels(self, traffic: Traffic, urls: Iterable[str]) -> dict[str, Any]:
        """Return the `web` of an Overview. `urls` are the most frequent referrers."""
        tallies = dict(traffic.tallies)
        referrers = tallies["referrers"]
        own, reason = own_hosts(
            referrers, tallies.pop("vhosts"), tallies.pop("asset_referrers"), tallies["pages"], urls
        )
        lists = {
            name: {
                "total": int(sketch.total),
                "rows": list(_rows(sketch, _LISTED)),
            }
            for name, sketch in tallies.items()
        }
        others = (row for row in _rows(referrers) if row[0] not in own)
        lists["referrers"]["rows"] = list(itertools.islice(others, _LISTED))
        return {
            "requests": traffic.requests,
            "fields": [spec.field for spec in self.specs],
            "lists": lists,
            "endpoints": traffic.endpoints.to_rows(),
            "has_all_endpoints": not traffic.endpoints.dropped,
            "site": {"hosts": own, "reason": reason},
        }


def _is_present(column: Any, size: int) -> Flags:
    if column is None:
        return np.zeros(size, bool)
    present = as_items(column)[1]
    return np.ones(size, bool) if present is None else present


def _is_true(column: Any, size: int) -> Flags:
    if column is None:
        return np.zeros(size, bool)
    items = as_items(column)[0]
    is_true: Flags = items.ends - items.starts == len("true")
    is_true[is_true] = items.data[items.starts[is_true]] | 0x20 == ord("t")
    return is_true


def _tally(column: Any, wanted: Flags | None) -> MisraGries:
    sketch = MisraGries()
    if column is not None and wanted is None:
        sketch.update_many(column)
    elif column is not None and wanted is not None and len(rows := np.flatnonzero(wanted)):
        sketch.update_many(take_rows(column, rows))
    return sketch


def _rows(sketch: MisraGries, count: int | None = None) -> Iterator[tuple[str, int, int]]:
    """Yield the most frequent values, or all, each with the two bounds of its count."""
    for item, found in sketch.top(count or sketch.capacity):
        yield str(item), int(found.lower), int(found.upper)
