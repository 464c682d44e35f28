"""The request of a run defines a new store, and is checked against a store that exists."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from sketchmill.aggregate.choice import MeasureChoice, unknown_units
from sketchmill.aggregate.expressions import with_metrics
from sketchmill.aggregate.fold import SketchFold
from sketchmill.aggregate.measures import Aggregator
from sketchmill.classes import dataclass
from sketchmill.errors import NAMES_AS_FLAGS, UsageError, param
from sketchmill.input.converter import item_type_of
from sketchmill.input.datasets.base import Dataset
from sketchmill.input.derived.parameters import as_extractions
from sketchmill.input.derived.registry import names_with_rules, needed_names
from sketchmill.input.detect.vocabulary import LogKind
from sketchmill.input.options import DerivedOptions
from sketchmill.options import Time
from sketchmill.reading.columns import choose_column
from sketchmill.store.batches import StoreBatch
from sketchmill.store.definition import (
    DERIVED_SETTINGS,
    SETTINGS,
    StoreDefinition,
    check_storable,
    describe,
)
from sketchmill.store.dropping import PANELS, name_of, unanswered
from sketchmill.store.snapshot import Snapshot, latest_edge
from sketchmill.store.state import Addition, State

# These change the sketches of the overview, also in a call that names no measure.
_SKETCH_OPTIONS = ("method", "error", "seed", "weight")


@dataclass(frozen=True, kw_only=True)
class IngestRequest:
    """An IngestRequest has the checked arguments of `Store.ingest`, but for the job's options."""

    location: str
    choice: MeasureChoice
    asked: StoreDefinition
    """These are the settings that the call gives, without aggregators."""
    rewritten: str
    add_measures: bool
    source_name: str | None
    recount_from: Time | None
    recount_to: Time | None
    panels: bool
    batch: StoreBatch


def first_state(request: IngestRequest, dataset: Dataset) -> State:
    """Return the state of a new store, whose definition is that of its first run."""
    is_named = request.choice.named or any(file.named for file in dataset.files)
    if not is_named and dataset.survey.has_only(LogKind.SERVER_ERRORS):
        raise UsageError(
            f"{dataset.name} has only error logs so far, and their overview would not fit an "
            "access log; run again when that has lines, or name the measures to store"
        )
    aggregators = (*request.choice.aggregators(dataset), *_new_panels(request, (), dataset))
    check_storable(aggregators)
    aggregators = tuple(_with_item_types(aggregators, request.asked, dataset))
    definition = replace(request.asked, aggregators=aggregators, metrics=request.choice.metrics)
    definition = _with_derived_names(definition, (), dataset)
    return State(definition, unknown_units=unknown_units(aggregators, dataset))


def next_state(request: IngestRequest, stored: Snapshot, dataset: Dataset) -> State:
    """Check a run against a store's definition, and return the state with the measures it adds."""
    state, before = stored.state, stored.definition
    asked = request.asked.completed_by(before)
    if asked.hashes_by_type and not before.hashes_by_type:
        raise UsageError(
            f"{stored.name} hashes values as text, and its sketches must still merge; "
            f"give {param('hash_by_type', True)} to a new store"
        )
    wants_panels = request.add_measures or PANELS not in state.drops.names
    panels = _new_panels(request, before.aggregators, dataset) if wants_panels else ()
    if not (request.add_measures or panels):
        _check_definition(stored, before, asked, request.choice, dataset)
        return replace(state, definition=_with_named(before, request.choice, dataset))
    definition = _with_new_settings(before, asked)
    if request.add_measures and (request.choice.named or not panels):
        new = [*_new_measures(stored.name, definition, asked, request.choice, dataset), *panels]
    else:
        _check_definition(stored, definition, asked, request.choice, dataset)
        new = list(panels)
    aggregators = (*before.aggregators, *new)
    addition = Addition(stored.table.next_version, latest_edge(stored) if state.span else None)
    positions = range(len(before.aggregators), len(aggregators))
    definition = _with_named(replace(definition, aggregators=aggregators), request.choice, dataset)
    present = {*map(name_of, new), *map(name_of, definition.metrics)}
    dropped = tuple(name for name in state.drops.names if name not in present)
    return replace(
        state,
        drops=state.drops._replace(names=dropped),
        definition=_with_derived_names(definition, _used_names(before), dataset),
        additions=state.additions | dict.fromkeys(positions, addition),
        unknown_units=unknown_units(aggregators, dataset),
    )


def _with_named(
    definition: StoreDefinition, choice: MeasureChoice, dataset: Dataset
) -> StoreDefinition:
    """Add or replace the metrics of a run, and show the measures that it names from now on."""
    if not choice.named:
        return definition
    metrics = with_metrics(definition.metrics, choice.metrics)
    if lacking := unanswered(metrics, definition.aggregators):
        raise UsageError(
            f'the metric "{lacking[0].name}" needs a measure that was dropped from the store; '
            f"leave it out, or add that again with {param('add_measures', True)}"
        )
    named = {describe(each) for each in named_by(choice, definition, dataset) if each.has_rows}
    aggregators = tuple(
        replace(each, has_rows=True) if describe(each) in named else each
        for each in definition.aggregators
    )
    return replace(definition, aggregators=aggregators, metrics=metrics)


def named_by(
    choice: MeasureChoice, definition: StoreDefinition, dataset: Dataset
) -> list[Aggregator[Any]]:
    """Return the measures that a later run names, and any further ones that it needs."""
    named = choice.aggregators(dataset, definition.metrics, stored=definition.aggregators)
    return _with_item_types(named, definition, dataset)


def _with_item_types(
    aggregators: Sequence[Aggregator[Any]], definition: StoreDefinition, dataset: Dataset
) -> list[Aggregator[Any]]:
    """If a store hashes by type, give each distinct count the type that its field first had."""
    if not definition.hashes_by_type:
        return list(aggregators)
    types = {x.field: x.hashed_as for x in definition.aggregators if x.keeps_only_hashes}
    for name in {each.field for each in aggregators if each.keeps_only_hashes} - types.keys():
        if not (sample := list(dataset.survey)):
            raise UsageError(
                f'{dataset.name} has no records, so the type of "{name}" is not known; '
                "run again when it has some"
            )
        types[name] = item_type_of(choose_column(name, sample, dataset.request).arrow_type)
    return [replace(x, hashed_as=types[x.field]) if x.keeps_only_hashes else x for x in aggregators]


def drop_warnings(
    request: IngestRequest, before: State, after: State, dataset: Dataset
) -> Iterator[str]:
    """Yield a warning for each dropped measure that a run asks for."""
    if not before.drops.names:
        return
    named = request.choice.aggregators(dataset) if request.choice.named else []
    named = _with_item_types(named, after.definition, dataset)
    stored = set(map(describe, before.definition.aggregators))
    asked = [name_of(each) for each in named if describe(each) not in stored]
    asked += map(name_of, request.choice.metrics)
    option = param("add_measures", True)
    for name in before.drops.names:
        if name not in after.drops.names:
            yield f'"{name}" had been dropped from the store, and {option} has added it again.'
        elif name in asked or (name == PANELS and request.panels):
            yield (
                f'"{name}" was dropped from the store, so it is not measured; leave it out of '
                f"this run, or add it again with {option}."
            )


def _check_definition(
    stored: Snapshot,
    definition: StoreDefinition,
    asked: StoreDefinition,
    choice: MeasureChoice,
    dataset: Dataset,
) -> None:
    """Refuse a run that differs from the store's definition.

    A run that names measures states a whole definition, and any other only what it gives.
    """
    names = {name for name in SETTINGS if choice.named or name in choice.shared}
    names.update(DERIVED_SETTINGS)
    changes_sketches = any(name in choice.shared for name in _SKETCH_OPTIONS)
    if choice.named or (changes_sketches and dataset.survey.first):
        names.add("measures")
        aggregators = named_by(choice, definition, dataset)
        if not choice.named:
            # The overview may have gained fields since the store was made from it.
            fields = {each.field for each in definition.aggregators if not each.is_panel}
            aggregators = [each for each in aggregators if each.field in fields] or aggregators
        # A scheduled command from before an addition or a drop keeps working.
        known, gone = set(map(describe, definition.aggregators)), stored.state.drops.names
        aggregators = [x for x in aggregators if name_of(x) not in gone or describe(x) in known]
        added = (definition.aggregators[position] for position in stored.state.additions)
        operands = (each for each in definition.aggregators if not each.has_rows)
        asked = replace(asked, aggregators=(*aggregators, *added, *operands))
    if differences := list(definition.differences(asked, names)):
        needed = f"the input and {param('store')}" if NAMES_AS_FLAGS.get() else "the source"
        raise UsageError(
            f"{stored.name} has another definition: {'; '.join(differences)}. "
            f"Give only {needed} to go on as before, add measures with "
            f"{param('add_measures', True)}, or name a new store"
        )


def _new_measures(
    store_name: str,
    definition: StoreDefinition,
    asked: StoreDefinition,
    choice: MeasureChoice,
    dataset: Dataset,
) -> list[Aggregator[Any]]:
    """Return the named measures that a store lacks, or refuse a run that differs in more."""
    option = param("add_measures", True)
    if not choice.named:
        raise UsageError(f"{option} needs the measures to add; name at least one")
    given = [name for name in SETTINGS if name in choice.shared]
    if differences := list(definition.differences(asked, [*given, *DERIVED_SETTINGS])):
        raise UsageError(
            f"{store_name} has another definition: {'; '.join(differences)}. "
            f"{option} changes only the measures; for other settings, name a new store"
        )
    known = set(map(describe, definition.aggregators))
    new = [each for each in named_by(choice, definition, dataset) if describe(each) not in known]
    check_storable(new)
    # Later runs do not check the fields, so a misspelled one must not get in.
    dataset.survey.check_fields(dataset.request_for(SketchFold(new).specs))
    return new


def _new_panels(
    request: IngestRequest, stored: Sequence[Aggregator[Any]], dataset: Dataset
) -> Sequence[Aggregator[Any]]:
    """Return the measures of the report's panels, if the run asks for them and they are new."""
    if not request.panels or any(each.is_panel for each in stored):
        return ()
    from sketchmill.aggregate import panels

    if dataset.survey.first and not dataset.survey.has(LogKind.REQUESTS):
        raise UsageError(
            f"{param('panels', True)} needs a log of web requests, and {dataset.name} has none; "
            "leave it out"
        )
    return panels.PANELS


def _with_derived_names(
    definition: StoreDefinition, settled: Sequence[str], dataset: Dataset
) -> StoreDefinition:
    """Fix which of the fields that are not `settled` are derived, so that they keep a meaning."""
    definition.check_tests()
    names = names_with_rules(definition.field_names, dataset.request.options.derived)
    new = [name for name in names if name not in settled]
    own = dataset.survey.own_names(new)
    derived = (*definition.derived_names, *(name for name in new if name not in own))
    return replace(definition, derived_names=derived)


def with_stored_names(dataset: Dataset, definition: StoreDefinition) -> Dataset:
    """Return the dataset that derives the fields that a store derives, and no others."""
    names = names_with_rules(definition.field_names, dataset.request.options.derived)
    own = set(names).difference(definition.derived_names)
    return replace(dataset, request=dataset.request.with_own_names(own))


def _with_new_settings(stored: StoreDefinition, asked: StoreDefinition) -> StoreDefinition:
    """Return the stored definition with the run's settings for fields that it does not use yet."""
    used = {name.casefold() for name in _used_names(stored)}
    added = [
        text
        for text, extraction in zip(asked.derive, as_extractions(asked.derive), strict=True)
        if extraction.name.casefold() not in used
    ]
    return replace(
        stored,
        route=stored.route if "route" in used else asked.route,
        geoip=stored.geoip if "country" in used else asked.geoip,
        trusted_proxy=stored.trusted_proxy if "client" in used else asked.trusted_proxy,
        derive=stored.derive_with(added),
    )


def _used_names(definition: StoreDefinition) -> list[str]:
    """Return the fields that a definition reads, and those that they may be derived from."""
    options = DerivedOptions(extractions=as_extractions(definition.derive))
    return needed_names(definition.field_names, options)


def with_stored_bounds(request: IngestRequest, stored: Snapshot | None) -> IngestRequest:
    """Return the request of a run whose `from_` and `to` are no part of the definition."""
    own = stored.definition if stored else StoreDefinition()
    asked = replace(request.asked, from_=own.from_, to=own.to, relative_from=own.relative_from)
    return replace(request, asked=asked)
