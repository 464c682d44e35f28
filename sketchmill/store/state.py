"""This module holds the state of a store, and converts it to and from its JSON.

The keys of that JSON are part of the store's format, so each is spelled out here. A release that
would drop or misread a new key must refuse the store, so adding one takes a new format version.
"""

import json
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from sketchmill.aggregate.measures import Aggregator, aggregator_type, measure_from_settings
from sketchmill.errors import UsageError
from sketchmill.options import DEFAULT_QUANTILES
from sketchmill.store.definition import Definition

FORMAT_VERSION = 3
# A store without derived fields or unknown units needs no key beyond those of this version.
_PLAIN_VERSION = 2
REMEMBERED_OPTIONS = (
    "format",
    "log_format",
    "pattern",
    "encoding",
    "separator",
    "header_line",
    "decimal",
    "time_format",
)
"""A store remembers these format options, and a run may change them."""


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


@dataclass
class State:
    """A State is everything that a store keeps apart from its sketches and its ledger."""

    definition: Definition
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
    format_version: int = FORMAT_VERSION
    """The state was read in this version. It is written in the oldest one that can hold it."""

    def to_bytes(self) -> bytes:
        """Return the JSON that the store keeps."""
        saved: dict[str, Any] = {
            "format_version": _PLAIN_VERSION,
            "definition": _write_definition(self.definition),
            "relative_start": self.definition.relative_from,
            "spelling": {name: self.format_options.get(name) for name in REMEMBERED_OPTIONS},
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
            saved |= {"format_version": FORMAT_VERSION, "derived": _write_derived(self.definition)}
        if self.unknown_units:
            saved |= {"format_version": FORMAT_VERSION, "unknown_units": list(self.unknown_units)}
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
        options, totals, span = saved["spelling"], saved["totals"], saved["span"]
        last_run = saved["last_run"]
        definition = _read_definition(saved["definition"], saved["relative_start"])
        return cls(
            definition=_with_derived(definition, saved.get("derived")),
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
            format_version=version,
        )


def _write_definition(definition: Definition) -> dict[str, Any]:
    return {
        "measures": list(map(_write_measure, definition.aggregators)),
        "window": definition.window,
        "timezone": definition.timezone,
        "by": list(definition.by),
        "where": list(definition.where),
        "start": definition.from_,
        "end": definition.to,
        "time_field": definition.time_field,
    }


def _read_definition(saved: dict[str, Any], relative_from: str | None) -> Definition:
    return Definition(
        aggregators=tuple(map(_read_measure, saved["measures"])),
        window=saved["window"],
        timezone=saved["timezone"],
        by=tuple(saved["by"]),
        where=tuple(saved["where"]),
        from_=saved["start"],
        to=saved["end"],
        time_field=saved["time_field"],
        relative_from=relative_from,
    )


def _write_derived(definition: Definition) -> dict[str, Any]:
    return {
        "fields": list(definition.derived_names),
        "route": list(definition.route),
        "derive": list(definition.derive),
        "geoip": definition.geoip,
        "trusted_proxy": list(definition.trusted_proxy),
    }


def _with_derived(definition: Definition, saved: dict[str, Any] | None) -> Definition:
    if saved is None:
        return definition
    return replace(
        definition,
        derived_names=tuple(saved["fields"]),
        route=tuple(saved["route"]),
        derive=tuple(saved["derive"]),
        geoip=saved["geoip"],
        trusted_proxy=tuple(saved["trusted_proxy"]),
    )


def _write_measure(aggregator: Aggregator[Any]) -> dict[str, Any]:
    """Return the JSON of a measure. It has every key, also those that only other kinds use."""

    def setting(key: str) -> Any:
        # Where the aggregator has the setting, it has applied the default, which is saved too.
        name = aggregator.aliases.get(key, key)
        return getattr(aggregator, name, getattr(aggregator.measure, name, None))

    return {
        "kind": aggregator.name,
        "field": aggregator.field,
        "method": aggregator.method,
        "error": aggregator.measure.error,
        "seed": aggregator.seed,
        "weight": aggregator.weight,
        "k": setting("k"),
        "min_share": setting("min_share"),
        "quantiles": list(setting("quantiles") or DEFAULT_QUANTILES),
        "items": list(setting("items") or ()),
        # With the sketch's own parameters saved, a later release may change its defaults.
        "parameters": aggregator.prototype.parameters,
    }


def _read_measure(saved: dict[str, Any]) -> Aggregator[Any]:
    measure = measure_from_settings({key: saved[key] for key in saved if key != "parameters"})
    return aggregator_type(measure)(measure, tuple(saved["parameters"].items()), is_stored=True)
