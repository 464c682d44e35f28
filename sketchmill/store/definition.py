"""A Definition says what a store measures. Every run that adds to it must measure the same."""

import json
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sketchmill.aggregate.grouping import GroupBy
from sketchmill.aggregate.measures import AGGREGATORS, Aggregator
from sketchmill.aggregate.windows import Window
from sketchmill.errors import NAMES_AS_FLAGS, UsageError, param
from sketchmill.input.batch import ColumnType
from sketchmill.input.conditions import (
    StoredCondition,
    condition_of,
    is_misleading,
    parse_condition,
)
from sketchmill.input.derived.parameters import as_extractions, as_networks, as_templates
from sketchmill.input.options import DERIVED_PARAMETERS, ReadOptions
from sketchmill.input.values.clock import is_relative_time, parse_relative_time
from sketchmill.input.values.zones import parse_zone, to_datetime
from sketchmill.options import as_fields, as_path, as_texts, as_time_text, check_text
from sketchmill.storage.filesystems import absolute

SETTINGS = ("window", "timezone", "by", "where", "from_", "to", "time_field")
"""These keywords of `Store.ingest` belong to the definition, as the measures do."""
DERIVED_SETTINGS = DERIVED_PARAMETERS
"""So do these, but a run that leaves one of them out always has the store's value."""


@dataclass(frozen=True)
class Definition:
    """A Definition has the aggregators of a store, and the `SETTINGS` as the user wrote them."""

    aggregators: tuple[Aggregator[Any], ...]
    window: str | None
    timezone: str
    by: tuple[str, ...]
    where: tuple[str, ...]
    from_: str | None
    to: str | None
    time_field: str | None
    relative_from: str | None = None
    """If `from_` was given as a text such as "now-30d", this is that text.

    `from_` then has the time that the text stood for in the first run, so that it never moves.
    """
    route: tuple[str, ...] = ()
    derive: tuple[str, ...] = ()
    geoip: str | None = None
    """This is the absolute path or the URI of the file, whose content may be updated."""
    trusted_proxy: tuple[str, ...] = ()
    derived_names: tuple[str, ...] = ()
    """These fields are derived. Any other is read from the input, even if it has a rule."""

    @classmethod
    def of_keywords(cls, given: Mapping[str, Any]) -> "Definition":
        """Check the settings among the keywords of a call. The result has no aggregators yet."""
        texts = {
            name: check_text(name, given[name])
            for name in ("window", "timezone", "time_field")
            if name in given
        }
        if "window" in texts:
            Window.parse(texts["window"], "UTC")
        timezone = texts.get("timezone", "UTC")
        from_, to = as_time_text(given.get("from_")), as_time_text(given.get("to"))
        if is_relative_time(to):
            raise UsageError(
                f'{param("to")} is "{to}", but a store keeps the end that its first run gives, and '
                "would leave out all later records; give a date, or no end"
            )
        zone = parse_zone(timezone)
        start = parse_relative_time(from_ or "", zone)
        return cls(
            aggregators=(),
            window=texts.get("window"),
            timezone=timezone,
            by=as_fields("by", given.get("by")),
            where=as_texts("where", given.get("where")),
            from_=from_ if start is None else to_datetime(start, zone).isoformat("T", "seconds"),
            to=to,
            time_field=texts.get("time_field"),
            relative_from=None if start is None else from_,
            route=as_templates(given.get("route")),
            derive=as_texts("derive", given.get("derive")),
            geoip=absolute(as_path("geoip", given["geoip"])) if "geoip" in given else None,
            trusted_proxy=as_networks(given.get("trusted_proxy")),
        )

    @property
    def derived_settings(self) -> dict[str, Any]:
        """The `DERIVED_SETTINGS` that are given, by name."""
        return {name: value for name in DERIVED_SETTINGS if (value := getattr(self, name))}

    @property
    def field_names(self) -> list[str]:
        """The fields that the measures, the groups and the filters read."""
        options = ReadOptions(timezone=self.timezone, time_field=self.time_field)
        specs = [spec for each in self.aggregators for spec in each.specs]
        specs = [test.spec if (test := condition_of(spec, options)) else spec for spec in specs]
        specs += [parse_condition(StoredCondition(text), options).spec for text in self.where]
        return list(filter(None, [*(spec.field for spec in specs), *self.by, self.time_field]))

    @property
    def warnings(self) -> list[str]:
        """A warning for each saved test that is refused today, because it is read as plain text."""
        options = ReadOptions(timezone=self.timezone, time_field=self.time_field)
        specs = (spec for each in self.aggregators for spec in each.specs)
        tests = [(text, "where") for text in self.where]
        tests += ((spec.field, "rate") for spec in specs if spec.type is ColumnType.TEST)
        warnings = []
        for text, parameter in tests:
            if is_misleading(text, options):
                warnings.append(
                    f'The store was made with the {param(parameter)} condition "{text}", whose '
                    "value is compared as one plain text; if it means more, fill a new store."
                )
        return warnings

    def completed_by(self, stored: "Definition") -> "Definition":
        """Return this definition of a run, with the `DERIVED_SETTINGS` that it leaves out."""
        settings = stored.derived_settings | self.derived_settings
        settings["derive"] = stored.derive_with(self.derive)
        return replace(self, **settings)

    def derive_with(self, texts: Sequence[str]) -> tuple[str, ...]:
        """Return `derive` with more definitions, which replace those of the same names."""
        both = (*as_extractions(self.derive), *as_extractions(texts))
        names = (each.name.casefold() for each in both)
        return tuple(dict(zip(names, (*self.derive, *texts), strict=True)).values())

    @property
    def group_by(self) -> GroupBy:
        """The window and the fields by which the sketches are stored."""
        return GroupBy.parse(self.by, self.window, self.timezone)

    def differences(
        self,
        run: "Definition",
        names: Collection[str],
        sides: tuple[str, str] = ("the store", "this run"),
    ) -> Iterator[str]:
        """Describe how a run differs from this definition, in the named settings or "measures".

        `sides` has the names by which the messages call this definition and the other.
        """
        if "measures" in names:
            ours, theirs = (set(map(describe, each.aggregators)) for each in (self, run))
            yield from (f"only {sides[0]} has {each}" for each in sorted(ours - theirs))
            yield from (f"only {sides[1]} has {each}" for each in sorted(theirs - ours))
        for name in (*SETTINGS, *DERIVED_SETTINGS):
            if name == "from_" and run.relative_from and run.relative_from == self.relative_from:
                continue
            if name in names and self._comparable(name) != run._comparable(name):
                stored, given = (_shown(getattr(each, name)) for each in (self, run))
                yield f"{param(name)} is {stored} in {sides[0]} and {given} in {sides[1]}"

    def _comparable(self, name: str) -> object:
        if name == "window":
            return self.window and Window.parse(self.window, "UTC")
        if name == "derive":
            return set(as_extractions(self.derive))
        if name == "route":  # The first template that fits a path wins, so their order matters.
            return self.route
        value = getattr(self, name)
        return set(value) if isinstance(value, tuple) else value


def describe(aggregator: Aggregator[Any]) -> str:
    """Describe what an aggregator stores. Two with the same description can be merged."""
    items = getattr(aggregator.measure, "items", ())
    words = [
        aggregator.name,
        aggregator.field,
        f"by {aggregator.weight}" if aggregator.weight else "",
        f"of {', '.join(sorted(items))}" if items else "",
        f"in {aggregator.prototype!r}",
    ]
    return " ".join(filter(None, words))


def check_storable(aggregators: Iterable[Aggregator[Any]]) -> None:
    """Raise a UsageError if a store cannot keep one of some measures."""
    for each in aggregators:
        if each.always_verifies:
            raise UsageError(
                f"a {each.name} takes a second pass, so it cannot be stored; store top instead"
            )


def short_name(aggregator: Aggregator[Any]) -> str:
    """Return the name by which a query chooses a measure, such as "top:path"."""
    return f"{aggregator.name}:{aggregator.field}" if aggregator.field else aggregator.name


def measure_param(kind: str, field: str, method: str | None = None) -> str:
    """Name a measure in a message as the caller would type it: --top path, or Top("path")."""
    if NAMES_AS_FLAGS.get():
        return param(kind, field) + (f" {param('method', method)}" if method else "")
    setting = f", {param('method', method)}" if method else ""
    return f'{AGGREGATORS[kind].measure_type.__name__}("{field}"{setting})'


def _shown(value: object) -> str:
    return json.dumps(value, ensure_ascii=False) if value else "not given"
