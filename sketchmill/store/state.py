"""This module holds the state of a store, and converts it to and from its JSON.

The keys of that JSON are part of the store's format, and a release that would drop or misread one
must refuse the store. Versions 1 to 3 have fixed keys, which are spelled out here. Version 4 saves
any measure, setting or option under its name, and a release refuses a name that it does not know.
"""

import json
from collections.abc import Container, Iterable
from dataclasses import field, fields
from typing import Any, NamedTuple

from sketchmill.aggregate.measures import AGGREGATORS, Aggregator, Metric, aggregator_type
from sketchmill.aggregate.measures.base import TEXT_ITEMS
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError
from sketchmill.input.conditions import SingleComparison, has_new_meaning
from sketchmill.options import checked, kept_by_stores
from sketchmill.store.definition import DERIVED_SETTINGS, SETTINGS, StoreDefinition

FORMAT_VERSION = 4
REMEMBERED_OPTIONS = kept_by_stores("remembered")
"""A store remembers these format options, and a run may change them."""

# These tables describe versions 1 to 3, and never change.
_V3_SPELLING = (
    "format", "log_format", "pattern", "encoding", "separator", "header_line", "decimal",
    "time_format",
)  # fmt: skip
_V3_BLANK_MEASURE = {
    **dict.fromkeys(("kind", "field", "method", "error", "seed", "weight", "k", "min_share")),
    "quantiles": [0.5, 0.9, 0.95, 0.99],
    "items": [],
}
_V3_SETTINGS = {
    kind: {"field", "method", "error", "seed", *own}
    for kind, own in {
        "distinct": ["k"],
        "top": ["k", "weight", "min_share"],
        "frequency": ["items", "weight"],
        "percentiles": ["quantiles"],
        "stats": [],
        "rate": [],
        "sample": ["n", "weight"],
    }.items()
}
_V3_KEYS = {"n": "k"}


@dataclass
class Totals:
    """Totals count the input of all the runs that a store has saved."""

    files: int = 0
    size: int = 0
    parsed: int = 0
    rejected: int = 0


class Addition(NamedTuple):
    """An Addition says when a measure was added to a store that already existed."""

    version: int
    """The files of this version of the table, and of later ones, have the measure."""
    since: int | None
    """This was the end of the newest window, if the store had any."""


class LastRun(NamedTuple):
    """A LastRun describes the latest run that saved anything."""

    time: int
    records: int


class Drops(NamedTuple):
    """Drops say which measures have been removed from a store."""

    names: tuple[str, ...] = ()
    """A run that names one of these measures leaves it out, unless it asks to add measures."""
    version: int = 0
    """This version of the table made the last drop. No replaced file up to it may remain."""


@dataclass
class State:
    """A State is everything that a store keeps apart from its sketches and its ledger."""

    definition: StoreDefinition
    format_options: dict[str, Any] = field(default_factory=dict)
    """These are the `REMEMBERED_OPTIONS` that were in force in the last run."""
    totals: Totals = field(default_factory=Totals)
    span: tuple[int, int] | None = None
    """These are the starts of the first and the last stored window, if there is any."""
    horizon: int | None = None
    """Retention has dropped everything before this time."""
    additions: dict[int, Addition] = field(default_factory=dict)
    """These are the measures that were added later, by their position in the definition."""
    last_run: LastRun | None = None
    unknown_units: tuple[str, ...] = ()
    """The names of these fields suggest a unit, but their format did not say which they have."""
    drops: Drops = field(default_factory=Drops)
    format_version: int = FORMAT_VERSION
    """The state was read in this version. It is written in the oldest one that can hold it."""

    def to_bytes(self) -> bytes:
        """Return the JSON that the store keeps."""
        further = {k: v for k, v in self.format_options.items() if k not in _V3_SPELLING}
        further |= self.definition.further_settings
        is_v4 = bool(further) or not all(map(_fits_v3, self.definition.aggregators))
        is_v4 |= bool(self.definition.metrics or self.drops.version)
        is_v4 |= self.definition.hashes_by_type
        single = [text for text in self.definition.tests if isinstance(text, SingleComparison)]
        tests = (text for text in self.definition.tests if text not in single)
        is_v4 = is_v4 or any(has_new_meaning(text, self.definition.time_field) for text in tests)
        saved: dict[str, Any] = {
            "format_version": 2,
            "definition": _write_definition(self.definition, is_v4),
            "relative_start": self.definition.relative_from,
            "spelling": {name: self.format_options.get(name) for name in _V3_SPELLING},
            "totals": {
                "files": self.totals.files,
                "bytes": self.totals.size,
                "parsed": self.totals.parsed,
                "rejected": self.totals.rejected,
            },
            "span": list(self.span or ()),
            "horizon": self.horizon,
            "additions": [
                {"position": position, "version": each.version, "since": each.since}
                for position, each in self.additions.items()
            ],
            "last_run": self.last_run
            and {"time": self.last_run.time, "records": self.last_run.records},
        }
        if self.definition.derived_settings or self.definition.derived_names:
            saved |= {"format_version": 3, "derived": _write_derived(self.definition)}
        if self.unknown_units:
            saved |= {"format_version": 3, "unknown_units": list(self.unknown_units)}
        if is_v4:
            saved |= {"format_version": 4, "settings": further}
        if self.definition.metrics:
            saved["metrics"] = [each.settings for each in self.definition.metrics]
        if self.drops.version:
            saved["drops"] = {"names": list(self.drops.names), "version": self.drops.version}
        if self.definition.hashes_by_type:
            saved["hashes_by_type"] = True
        if is_v4 and single:
            saved["single_comparisons"] = single
        return json.dumps(saved).encode()

    @classmethod
    def from_bytes(cls, data: bytes, store_name: str) -> "State":
        """Read the JSON of a store, or raise a UsageError if its format is too new."""
        saved = json.loads(data)
        if (version := saved["format_version"]) > FORMAT_VERSION:
            raise UsageError(
                f"{store_name} has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade sketchmill"
            )
        if version == 1:
            saved |= {"additions": [], "last_run": None, "relative_start": None}
        _mark_single_comparisons(saved)
        options, totals, span = saved["spelling"], saved["totals"], saved["span"]
        last_run, drops = saved["last_run"], saved.get("drops")
        further = saved.get("settings", {})
        kept = SETTINGS + DERIVED_SETTINGS + REMEMBERED_OPTIONS
        _check_known(store_name, "option", further, kept)
        further = checked(further)
        options |= {name: further.pop(name) for name in REMEMBERED_OPTIONS if name in further}
        measures = (_read_measure(m, version, store_name) for m in saved["definition"]["measures"])
        return cls(
            definition=_read_definition(saved, tuple(measures), further),
            format_options={name: value for name, value in options.items() if value is not None},
            totals=Totals(totals["files"], totals["bytes"], totals["parsed"], totals["rejected"]),
            span=(span[0], span[1]) if span else None,
            horizon=saved["horizon"],
            additions={
                each["position"]: Addition(each["version"], each["since"])
                for each in saved["additions"]
            },
            last_run=last_run and LastRun(last_run["time"], last_run["records"]),
            unknown_units=tuple(saved.get("unknown_units", ())),
            drops=Drops(tuple(drops["names"]), drops["version"]) if drops else Drops(),
            format_version=version,
        )


def _mark_single_comparisons(saved: dict[str, Any]) -> None:
    """Mark the tests that keep their meaning from before version 4, when none could be joined."""
    definition = saved["definition"]

    def marked(text: str) -> str:
        if saved["format_version"] < 4:
            is_single = has_new_meaning(text, definition["time_field"])
        else:
            is_single = text in saved.get("single_comparisons", ())
        return SingleComparison(text) if is_single else text

    definition["where"] = list(map(marked, definition["where"]))
    for measure in definition["measures"]:
        if measure["kind"] == "rate":
            settings = measure.get("settings", measure)
            settings["field"] = marked(settings["field"])


def _write_definition(definition: StoreDefinition, is_v4: bool) -> dict[str, Any]:
    return {
        "measures": [_write_measure(each, is_v4) for each in definition.aggregators],
        "window": definition.window,
        "timezone": definition.timezone,
        "by": list(definition.by),
        "where": list(definition.where),
        "start": definition.from_,
        "end": definition.to,
        "time_field": definition.time_field,
    }


def _write_derived(definition: StoreDefinition) -> dict[str, Any]:
    return {
        "fields": list(definition.derived_names),
        "route": list(definition.route),
        "derive": list(definition.derive),
        "geoip": definition.geoip,
        "trusted_proxy": list(definition.trusted_proxy),
    }


def _read_definition(
    state: dict[str, Any], aggregators: tuple[Aggregator[Any], ...], further: dict[str, Any]
) -> StoreDefinition:
    saved, derived = state["definition"], state.get("derived", {})
    return StoreDefinition(
        aggregators=aggregators,
        window=saved["window"],
        timezone=saved["timezone"],
        by=tuple(saved["by"]),
        where=tuple(saved["where"]),
        from_=saved["start"],
        to=saved["end"],
        time_field=saved["time_field"],
        relative_from=state["relative_start"],
        derived_names=tuple(derived.get("fields", ())),
        route=tuple(derived.get("route", ())),
        derive=tuple(derived.get("derive", ())),
        geoip=derived.get("geoip"),
        trusted_proxy=tuple(derived.get("trusted_proxy", ())),
        further_settings=further,
        metrics=tuple(Metric(**each) for each in state.get("metrics", ())),
        hashes_by_type=state.get("hashes_by_type", False),
    )


def _fits_v3(aggregator: Aggregator[Any]) -> bool:
    return aggregator.has_rows and aggregator.settings.keys() <= _V3_SETTINGS.get(
        aggregator.name, set()
    )


def _write_measure(aggregator: Aggregator[Any], is_v4: bool) -> dict[str, Any]:
    """Return the JSON of a measure. Before version 4, it has the keys of all other kinds too."""
    settings = aggregator.settings
    own: dict[str, Any] = (
        {"settings": settings}
        if is_v4
        else _V3_BLANK_MEASURE | {_V3_KEYS.get(name, name): settings[name] for name in settings}
    )
    if not aggregator.has_rows:
        own["has_rows"] = False
    if aggregator.hashed_as != TEXT_ITEMS:
        own["hashed_as"] = aggregator.hashed_as
    # With the sketch's own parameters saved, a later release may change its defaults.
    return own | {"kind": aggregator.name, "parameters": aggregator.prototype.parameters}


def _read_measure(saved: dict[str, Any], version: int, store_name: str) -> Aggregator[Any]:
    kinds = AGGREGATORS
    if saved["kind"] not in kinds:  # A store without panels should not pay for loading them.
        from sketchmill.aggregate.panels import STORED_KINDS

        kinds = STORED_KINDS
    _check_known(store_name, "measure", [saved["kind"]], kinds)
    kind = kinds[saved["kind"]]
    if version < 4:
        settings = {name: saved[_V3_KEYS.get(name, name)] for name in _V3_SETTINGS[kind.name]}
    else:
        settings = saved["settings"]
        known = [each.name for each in fields(kind.measure_type)]
        _check_known(store_name, f"{kind.name} setting", settings, known)
    measure = kind.measure_type(**settings)
    kind = aggregator_type(measure) if kinds is AGGREGATORS else kind
    _check_known(store_name, f"{kind.name} method", [settings["method"]], kind.methods)
    parameters, has_rows = tuple(saved["parameters"].items()), saved.get("has_rows", True)
    hashed_as = saved.get("hashed_as", TEXT_ITEMS)
    return kind(measure, parameters, is_stored=True, has_rows=has_rows, hashed_as=hashed_as)


def _check_known(store_name: str, what: str, names: Iterable[str], known: Container[str]) -> None:
    for name in names:
        if name not in known:
            raise UsageError(
                f'{store_name} has the {what} "{name}", which this release does not know; '
                "upgrade sketchmill"
            )
