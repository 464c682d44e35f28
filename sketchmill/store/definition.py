"""A store's definition says what it measures. Every run that adds to it must measure the same."""

import json
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import field, replace
from typing import Any

from sketchmill.aggregate.groups import GroupBy
from sketchmill.aggregate.measures import AGGREGATORS, METRIC, Aggregator, Metric
from sketchmill.aggregate.measures.base import TEXT_ITEMS, joined_tests
from sketchmill.aggregate.measures.seen import SeenAggregator
from sketchmill.aggregate.windows import Window
from sketchmill.classes import dataclass
from sketchmill.errors import NAMES_AS_FLAGS, UsageError, param
from sketchmill.input.batch import ColumnType
from sketchmill.input.conditions import (
    Check,
    SingleComparison,
    StoredTest,
    is_misleading,
    parse_filter,
)
from sketchmill.input.derived.parameters import as_extractions, as_networks, as_templates
from sketchmill.input.options import ReadOptions
from sketchmill.input.values.clock import is_relative_time, parse_relative_time
from sketchmill.input.values.zones import parse_zone, to_datetime
from sketchmill.language.tree import leaves
from sketchmill.options import checked, kept_by_stores
from sketchmill.storage.filesystems import absolute

SETTINGS = kept_by_stores("fixed")
"""These keywords of `Store.ingest` belong to the definition, as the measures do."""
DERIVED_SETTINGS = kept_by_stores("inherited")
"""So do these, but a run that leaves one of them out always has the store's value."""


@dataclass(frozen=True)
class StoreDefinition:
    """A StoreDefinition has a store's aggregators, and the `SETTINGS` as the user wrote them."""

    aggregators: tuple[Aggregator[Any], ...] = ()
    window: str | None = None
    timezone: str = "UTC"
    by: tuple[str, ...] = ()
    where: tuple[str, ...] = ()
    from_: str | None = None
    to: str | None = None
    time_field: str | None = None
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
    further_settings: Mapping[str, Any] = field(default_factory=dict)
    """The settings that the store only keeps and compares, and so have no attribute here."""
    metrics: tuple[Metric, ...] = ()
    """A query shows these. The `aggregators` have what they need."""
    hashes_by_type: bool = False
    """True if a distinct count hashes the values of a field as their type, and not their text."""

    @classmethod
    def of_keywords(cls, given: Mapping[str, Any]) -> "StoreDefinition":
        """Check the settings among the keywords of a call. The result has no aggregators yet."""
        settings = checked({name: given.get(name) for name in SETTINGS + DERIVED_SETTINGS})
        asked = cls()._with(settings)
        if asked.window is not None:
            Window.parse(asked.window, "UTC")
        if is_relative_time(asked.to):
            raise UsageError(
                f'{param("to")} is "{asked.to}", but a store keeps the end that its first run '
                "gives, and would leave out all later records; give a date, or no end, or make "
                f"the run a {param('batch')}"
            )
        zone = parse_zone(asked.timezone)
        if (start := parse_relative_time(asked.from_ or "", zone)) is not None:
            from_ = to_datetime(start, zone).isoformat("T", "seconds")
            asked = replace(asked, from_=from_, relative_from=asked.from_)
        return replace(
            asked,
            hashes_by_type=bool(given.get("hash_by_type")),
            route=as_templates(asked.route),
            geoip=None if asked.geoip is None else absolute(asked.geoip),
            trusted_proxy=as_networks(asked.trusted_proxy),
        )

    def setting(self, name: str) -> Any:
        """Return the value of one of the `SETTINGS` or `DERIVED_SETTINGS`."""
        return vars(self).get(name, self.further_settings.get(name))

    @property
    def is_anonymized(self) -> bool:
        """Whether every run has masked the personal data in what it stored."""
        return bool(self.setting("anonymize"))

    def check_anonymized(self, store_name: str) -> None:
        """Raise a UsageError unless the store was anonymized from its first run on."""
        if not self.is_anonymized:
            option = param("anonymize", True)
            raise UsageError(
                f"{store_name} was filled without {option}, so it holds whole addresses and names "
                f"that cannot be masked now; fill a new store with {option}, or remove measures "
                f"from this one with compact and {param('drop')}"
            )

    @property
    def fixed_keywords(self) -> dict[str, Any]:
        """All `SETTINGS`, as the keywords with which a later run reads its input."""
        keywords = {name: self.setting(name) for name in SETTINGS}
        return keywords | {"where": tuple(map(StoredTest.of, self.where))}

    @property
    def derived_settings(self) -> dict[str, Any]:
        """The `DERIVED_SETTINGS` that are given, by name."""
        return {name: value for name in DERIVED_SETTINGS if (value := self.setting(name))}

    @property
    def tests(self) -> list[str]:
        """The texts of the store's filters, and of the tests within its measures."""
        specs = (spec for each in self.aggregators for spec in each.specs)
        return [*self.where, *(spec.field for spec in specs if spec.type is ColumnType.TEST)]

    @property
    def field_names(self) -> list[str]:
        """The fields that the measures, the groups and the filters read."""
        specs = [spec for each in self.aggregators for spec in each.specs]
        specs = [spec for spec in specs if spec.type is not ColumnType.TEST]
        specs += [check.spec for text in self.tests for check in self._checks(text)]
        return list(filter(None, [*(spec.field for spec in specs), *self.by, self.time_field]))

    @property
    def warnings(self) -> list[str]:
        """A warning for each saved test that is read as plain text, but would not be today."""
        options = ReadOptions(timezone=self.timezone, time_field=self.time_field)
        return [
            f'The store was made with the test "{text}", whose value is compared as one plain '
            "text; if it was meant as more than that, fill a new store."
            for text in dict.fromkeys(self.tests)
            if is_misleading(text, options)
        ]

    def check_tests(self) -> None:
        """Raise a UsageError if a test would not mean the same in all runs and measures."""
        single = {text for text in self.tests if isinstance(text, SingleComparison)}
        for text in self.tests:
            if any(check.is_relative for check in self._checks(text)):
                raise UsageError(
                    f'the test "{text}" has a time that moves, so a store cannot keep it; '
                    f"give a date, or query the store with {param('from_')} and {param('to')}"
                )
            if text in single and not isinstance(text, SingleComparison):
                raise UsageError(
                    f'the store reads the test "{text}" as one comparison, as the release that '
                    "made it did; put the new test in parentheses to give it today's meaning"
                )

    def _checks(self, test: str) -> list[Check]:
        options = ReadOptions(timezone=self.timezone, time_field=self.time_field)
        return leaves(parse_filter(StoredTest.of(test), options))

    def completed_by(self, stored: "StoreDefinition") -> "StoreDefinition":
        """Return this definition of a run, with the `DERIVED_SETTINGS` that it leaves out."""
        settings = stored.derived_settings | self.derived_settings
        settings["derive"] = stored.derive_with(self.derive)
        return self._with(settings)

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
        run: "StoreDefinition",
        names: Collection[str],
        sides: tuple[str, str] = ("the store", "this run"),
    ) -> Iterator[str]:
        """Describe how a run differs from this definition, in the named settings or "measures".

        `sides` has the names by which the messages call this definition and the other.
        """
        if "measures" in names:
            ours, theirs = (
                {describe(each) for each in side.aggregators if not each.is_panel}
                for side in (self, run)
            )
            yield from (f"only {sides[0]} has {each}" for each in sorted(ours - theirs))
            yield from (f"only {sides[1]} has {each}" for each in sorted(theirs - ours))
        for name in (*SETTINGS, *DERIVED_SETTINGS):
            if name == "from_" and run.relative_from and run.relative_from == self.relative_from:
                continue
            if name in names and self._comparable(name) != run._comparable(name):
                stored, given = (_shown(each.setting(name)) for each in (self, run))
                yield f"{param(name)} is {stored} in {sides[0]} and {given} in {sides[1]}"

    def _with(self, settings: Mapping[str, Any]) -> "StoreDefinition":
        own = {name: value for name, value in settings.items() if name in vars(self)}
        further = {name: value for name, value in settings.items() if name not in own}
        return replace(self, **own, further_settings={**self.further_settings, **further})

    def _comparable(self, name: str) -> object:
        if name == "window":
            return self.window and Window.parse(self.window, "UTC")
        if name == "derive":
            return set(as_extractions(self.derive))
        if name == "route":  # The first template that fits a path wins, so their order matters.
            return self.route
        value = self.setting(name)
        return set(value) if isinstance(value, tuple) else value


def describe(aggregator: Aggregator[Any]) -> str:
    """Describe what an aggregator stores. Two with the same description can be merged."""
    words = [
        aggregator.name,
        aggregator.field,
        f"by {aggregator.weight}" if aggregator.weight else "",
        aggregator.variant,
        "" if aggregator.hashed_as == TEXT_ITEMS else f"as {aggregator.hashed_as}",
        f"where {joined_tests(sorted(aggregator.where))}" if aggregator.where else "",
        f"in {aggregator.prototype!r}",
    ]
    return " ".join(filter(None, words))


def check_storable(aggregators: Iterable[Aggregator[Any]]) -> None:
    """Raise a UsageError if a store cannot keep one of some measures."""
    for each in aggregators:
        if each.name == "custom":
            raise UsageError(
                "a store cannot keep a custom measure, since its queries would need your code; "
                "use summarize, or save the column that sketches.spark.aggregate makes"
            )
        if each.always_verifies:
            raise UsageError(
                f"a {each.name} takes a second pass, so it cannot be stored; store top instead"
            )


def short_name(aggregator: Aggregator[Any]) -> str:
    """Return the short name of a stored measure, such as "top:path"."""
    return f"{aggregator.name}:{aggregator.subject}" if aggregator.subject else aggregator.name


def measure_param(
    kind: str, field: str, method: str | None = None, where: str | None = None
) -> str:
    """Name a measure in a message as the caller would type it: --top path, or Top("path")."""
    if kind == SeenAggregator.name:  # Only an expression can ask for it.
        expression = f"max({field} where {where})" if where else f"max({field})"
        flag = f"{param(METRIC)} 'last={expression}'"
        return flag if NAMES_AS_FLAGS.get() else f'Metric("last", "{expression}")'
    if NAMES_AS_FLAGS.get() and where:
        return f'a [[measure]] of kind "{kind}", field "{field}" and where "{where}"'
    given = {"method": method, "where": where}
    settings = [param(name, value) for name, value in given.items() if value]
    if NAMES_AS_FLAGS.get():
        return " ".join([param(kind, field), *settings])
    arguments = ", ".join([f'"{field}"', *settings])
    return f"{AGGREGATORS[kind].measure_type.__name__}({arguments})"


def _shown(value: object) -> str:
    return json.dumps(value, ensure_ascii=False) if value else "not given"
