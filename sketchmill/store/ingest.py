"""An ingest checks the definition, reads what is new, and commits sketches and ledger together.

If another run commits first, the steps are repeated against the store as it then stands. The ledger
decides anew what is still to be counted, and the records are read again only if that has changed.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import astuple, dataclass, field, replace
from typing import Any, cast

import numpy as np

from sketchmill.aggregate.answers import Summary
from sketchmill.aggregate.choice import MeasureChoice, unknown_units
from sketchmill.aggregate.expressions import parse_metrics, with_metrics
from sketchmill.aggregate.fold import SketchFold
from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.measures import Aggregator
from sketchmill.errors import NAMES_AS_FLAGS, JobError, UsageError, param
from sketchmill.input.datasets.files import FileDataset
from sketchmill.input.datasets.opening import is_table, list_input, paths_of, scan_request
from sketchmill.input.derived.parameters import as_extractions
from sketchmill.input.derived.registry import names_with_rules, needed_names
from sketchmill.input.detect.vocabulary import LogKind
from sketchmill.input.options import DerivedOptions
from sketchmill.input.survey import FileSample
from sketchmill.job import Job
from sketchmill.options import DEFAULT_MAX_GROUPS, ScanOptions, Source, Time
from sketchmill.result import Result
from sketchmill.storage.filesystems import absolute
from sketchmill.storage.listing import InputFile
from sketchmill.storage.staged_output import StagedOutput
from sketchmill.store.data_files import ConflictError
from sketchmill.store.definition import (
    DERIVED_SETTINGS,
    SETTINGS,
    StoreDefinition,
    check_storable,
    describe,
)
from sketchmill.store.dropping import PANELS, name_of, unanswered, without_dropped_metrics
from sketchmill.store.increment import (
    Increment,
    read_increment,
    recount,
    recount_range,
    repetition_warnings,
)
from sketchmill.store.ledger.ledger import Ledger, adopt_files
from sketchmill.store.ledger.owed import owed_warnings
from sketchmill.store.query import Query, Scope
from sketchmill.store.report import StoreReport
from sketchmill.store.snapshot import ALL_TIME, Snapshot, TimeRange, latest_edge
from sketchmill.store.state import REMEMBERED_OPTIONS, Addition, State, Totals
from sketchmill.store.table import StoreTable, retry_conflicts
from sketchmill.store.writing import NewGroups, Sketcher, SketchPass
from sketchmill.writers.document import Document

# Each of these names the format, so giving one replaces whichever the store remembers.
_FORMAT_NAMES = ("format", "log_format", "pattern")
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


@dataclass
class _SharedWork:
    """_SharedWork is what the attempts of one ingest share, as it is costly or unrepeatable."""

    paths: Sequence[str]
    rejects: StagedOutput | None
    files: Sequence[InputFile] = ()
    passes: dict[bytes, list[SketchPass]] = field(default_factory=dict)
    """These are the passes so far, by the part of the store's state that they depend on."""


def ingest(job: Job, source: Source, request: IngestRequest) -> Result:
    """Add what is new in a source to a store, and return the rows of the new records."""
    _refuse_tables(source, job.options)
    location = job.add_output("rejects", job.options.get("rejects"), None)
    rejects = None if location is None else StagedOutput.create(location, job.cleanup)
    shared = _SharedWork(paths_of(source), rejects)
    return retry_conflicts(lambda: _attempt(job, request, shared))


def _attempt(job: Job, request: IngestRequest, shared: _SharedWork) -> Result:
    table = StoreTable(request.location)
    stored = Snapshot.load(table)
    try:
        return _add_to(table, stored, job, request, shared)
    except JobError as error:
        # A drop deletes the files of a run that is under way, which can then fail in any place.
        if stored and _has_dropped_since(stored):
            raise ConflictError.of(table.name) from error
        raise


def _has_dropped_since(stored: Snapshot) -> bool:
    with suppress(JobError):
        return Snapshot.open(stored.name).state.drops.version > stored.state.drops.version
    return False


def _add_to(
    table: StoreTable,
    stored: Snapshot | None,
    job: Job,
    request: IngestRequest,
    shared: _SharedWork,
) -> Result:
    if stored and request.asked.is_anonymized:
        stored.definition.check_anonymized(stored.name)
    if stored and stored.definition.is_anonymized:
        job.options["anonymize"] = True  # The job masks its warnings and errors too.
    ledger, given = Ledger(table, request.source_name), request
    if stored and not request.add_measures:
        request = replace(request, choice=without_dropped_metrics(request.choice, stored.state))
    times = recount_range(stored, ledger, request.recount_from, request.recount_to)
    options = _reading_options(job.options, request.asked, stored)
    dataset = _open_input(job, options, request.location, shared)

    state = _next_state(request, stored, dataset) if stored else _first_state(request, dataset)
    snapshot, definition = Snapshot(table, state), state.definition
    dataset = _with_stored_names(dataset, definition)
    sketcher = _new_sketcher(job, request.choice, snapshot, dataset, options, shared)
    if stored is None:  # In later runs, the new records alone may well lack a field.
        dataset.survey.check_fields(dataset.request_for(sketcher.fold.specs), skips_damaged=True)
    warnings = [
        *adopt_files(ledger, dataset.files),
        *request.choice.unused_settings(definition.aggregators),
        *definition.warnings,
        *(_drop_warnings(given, stored.state, state, dataset) if stored else ()),
    ]

    increment = read_increment(ledger, dataset, sketcher, request.rewritten, job.max_rejected)
    if times is None:
        warnings += repetition_warnings(snapshot, increment.groups.counted, increment.overwritten)
    else:
        increment = recount(snapshot, increment, dataset, sketcher, times, job.max_rejected)
    groups = increment.groups
    if state.horizon is not None:
        groups = groups.without(range(ALL_TIME.start, state.horizon))
    if expired := increment.groups.counted.records - groups.counted.records:
        warnings.append(f"{expired:,} records are older than the store keeps, and were left out.")
    if not (increment.is_complete or increment.totals.parsed):
        warnings.append(f"Nothing was saved to {request.location}.")

    document = sketcher.shown.document(groups.answered.in_order())
    if times is not None or _is_worth_saving(stored, definition, increment):
        snapshot = _commit(snapshot, increment, groups, options, times)
    _add_counters(job, document, increment)
    document.warnings += warnings
    document.input["saved"] = _describe_saved(snapshot, groups.counted)
    return job.finish(document, StoreReport(Query.of(snapshot, Scope())) if table.files else None)


def _refuse_tables(source: Source, options: ScanOptions) -> None:
    if is_table(source):
        raise UsageError(
            f"{param('source')} is a table, but a store knows what it has counted by the bytes of "
            "files; name the files themselves"
        )
    if options.get("table") or options.get("reader", "native") != "native":
        raise UsageError(
            "a store knows files by their bytes, which Spark's reader does not show; "
            f"name the files themselves, without {param('table')} and {param('reader')}"
        )


def _reading_options(
    given: Mapping[str, Any], asked: StoreDefinition, stored: Snapshot | None
) -> ScanOptions:
    """Return the options with the store's filters and times, and the format that it remembers."""
    if stored is None:
        merged = {**given, "from_": asked.from_}
    else:
        remembered = dict(stored.state.format_options)
        if any(name in given for name in _FORMAT_NAMES):
            remembered |= dict.fromkeys(_FORMAT_NAMES)
        derived = asked.completed_by(stored.definition).derived_settings
        merged = {**remembered, **given, **derived, **stored.definition.fixed_keywords}
    return cast(ScanOptions, {name: value for name, value in merged.items() if value is not None})


def _open_input(job: Job, options: ScanOptions, location: str, shared: _SharedWork) -> FileDataset:
    """List the input, without the files of a store that lies in one of its folders."""
    request, name = replace(scan_request(options), rejects=shared.rejects), ", ".join(shared.paths)
    # A listing that is older than the ledger would make a grown file look truncated. Only a pipe
    # cannot be listed again.
    if not any((file.archive or file).is_temporary for file in shared.files):
        shared.files = list_input(shared.paths, options, job.cleanup)
    job.check_apart(shared.files)
    inside = absolute(location) + "/"
    files = [file for file in shared.files if not file.location.startswith(inside)]
    if not files and any(f"{absolute(path)}/".startswith(inside) for path in shared.paths):
        raise UsageError(f"{name} lies within the store {location}; keep the logs elsewhere")
    return FileDataset(
        engines=job.engines,
        name=name,
        request=request,
        # One bad file must not end a scheduled run, which holds it back instead.
        sample=FileSample(files, request, is_tolerant=True),
        files=files,
        split_size=cast(int | None, options.get("split_size")),
    )


def _first_state(request: IngestRequest, dataset: FileDataset) -> State:
    is_named = request.choice.named or any(file.named for file in dataset.files)
    if not is_named and dataset.survey.has_only(LogKind.SERVER_ERRORS):
        raise UsageError(
            f"{dataset.name} has only error logs so far, and their overview would not fit an "
            "access log; run again when that has lines, or name the measures to store"
        )
    aggregators = (*request.choice.aggregators(dataset), *_new_panels(request, (), dataset))
    check_storable(aggregators)
    definition = replace(request.asked, aggregators=aggregators, metrics=request.choice.metrics)
    definition = _with_derived_names(definition, (), dataset)
    return State(definition, unknown_units=unknown_units(aggregators, dataset))


def _next_state(request: IngestRequest, stored: Snapshot, dataset: FileDataset) -> State:
    """Check a run against a store's definition, and return the state with the measures it adds."""
    state, before = stored.state, stored.definition
    asked = request.asked.completed_by(before)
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
    definition: StoreDefinition, choice: MeasureChoice, dataset: FileDataset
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
    named = {describe(each) for each in _named_by(choice, definition, dataset) if each.has_rows}
    aggregators = tuple(
        replace(each, has_rows=True) if describe(each) in named else each
        for each in definition.aggregators
    )
    return replace(definition, aggregators=aggregators, metrics=metrics)


def _named_by(
    choice: MeasureChoice, definition: StoreDefinition, dataset: FileDataset
) -> list[Aggregator[Any]]:
    """Return the measures that a later run names, and any further ones that it needs."""
    return choice.aggregators(dataset, definition.metrics, stored=definition.aggregators)


def _drop_warnings(
    request: IngestRequest, before: State, after: State, dataset: FileDataset
) -> Iterator[str]:
    """Yield a warning for each dropped measure that a run asks for."""
    if not before.drops.names:
        return
    named = request.choice.aggregators(dataset) if request.choice.named else []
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
    dataset: FileDataset,
) -> None:
    """Refuse a run that differs from the store's definition.

    A run that names measures states a whole definition, and any other only what it gives.
    """
    names = {name for name in SETTINGS if choice.named or name in choice.shared}
    names.update(DERIVED_SETTINGS)
    changes_sketches = any(name in choice.shared for name in _SKETCH_OPTIONS)
    if choice.named or (changes_sketches and dataset.survey.first):
        names.add("measures")
        aggregators = _named_by(choice, definition, dataset)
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
    dataset: FileDataset,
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
    new = [each for each in _named_by(choice, definition, dataset) if describe(each) not in known]
    check_storable(new)
    # Later runs do not check the fields, so a misspelled one must not get in.
    dataset.survey.check_fields(dataset.request_for(SketchFold(new).specs))
    return new


def _new_panels(
    request: IngestRequest, stored: Sequence[Aggregator[Any]], dataset: FileDataset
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
    definition: StoreDefinition, settled: Sequence[str], dataset: FileDataset
) -> StoreDefinition:
    """Fix which of the fields that are not `settled` are derived, so that they keep a meaning."""
    definition.check_tests()
    names = names_with_rules(definition.field_names, dataset.request.options.derived)
    new = [name for name in names if name not in settled]
    own = dataset.survey.own_names(new)
    derived = (*definition.derived_names, *(name for name in new if name not in own))
    return replace(definition, derived_names=derived)


def _with_stored_names(dataset: FileDataset, definition: StoreDefinition) -> FileDataset:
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


def _new_sketcher(
    job: Job,
    choice: MeasureChoice,
    snapshot: Snapshot,
    dataset: FileDataset,
    options: Mapping[str, Any],
    shared: _SharedWork,
) -> Sketcher:
    state, definition = snapshot.state, snapshot.definition
    max_groups = options.get("max_groups", DEFAULT_MAX_GROUPS)
    run_number = snapshot.table.next_version - 1
    fold = SketchFold(definition.aggregators, definition.group_by, max_groups, run_number)
    shown = Summary(
        _displayed(definition, choice, dataset),
        definition.group_by,
        can_be_exact=False,
        unknown_units=state.unknown_units,
        metrics=parse_metrics(definition.metrics),
        timezone=definition.timezone,
    )
    settings = State(
        definition,
        _format_options(options),
        additions=state.additions,
        unknown_units=state.unknown_units,
    )
    passes = shared.passes.setdefault(settings.to_bytes(), [])
    return Sketcher(fold, shown, snapshot.sketch_files, job.cleanup, passes)


def _displayed(
    definition: StoreDefinition, choice: MeasureChoice, dataset: FileDataset
) -> list[Aggregator[Any]]:
    """Return the stored aggregators, with this run's choice of rows, such as its `k`."""
    if not choice.named:
        return [each.with_display(choice.shared) for each in definition.aggregators]
    named, shown = _named_by(choice, definition, dataset), []
    for stored in definition.aggregators:
        same = [each for each in named if describe(each) == describe(stored)]
        # Measures that differ only in their rows cannot be told apart, so each keeps its own.
        shown.append(stored.with_display(vars(same[0].measure)) if len(same) == 1 else stored)
    return shown


def _format_options(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: options[name] for name in REMEMBERED_OPTIONS if name in options}


def _is_worth_saving(
    stored: Snapshot | None, definition: StoreDefinition, increment: Increment
) -> bool:
    if stored is not None:
        before, after = (
            ([each.has_rows for each in side.aggregators], side.metrics)
            for side in (stored.definition, definition)
        )
        return increment.ledger.has_changed or before != after
    # A first run that counts nothing must not fix a definition that may be the cause, nor one
    # without measures, which is all that an input without records shows.
    has_measures = not all(each.is_panel for each in definition.aggregators)
    return bool(increment.totals.parsed or (has_measures and increment.is_complete))


def _commit(
    before: Snapshot,
    increment: Increment,
    groups: NewGroups,
    options: Mapping[str, Any],
    replaced: TimeRange | None,
) -> Snapshot:
    """Save an increment, and return the store with it."""
    sums = map(sum, zip(astuple(before.state.totals), astuple(increment.totals), strict=True))
    state = replace(before.state, totals=Totals(*sums))
    if increment.fits_known_files and (increment.is_complete or increment.totals.parsed):
        state = replace(state, format_options=_format_options(options))
    snapshot = Snapshot(before.table, state)
    with snapshot.table.committing():
        snapshot.replace(*(replaced or TimeRange(0, 0)), groups)
        increment.ledger.save()
        snapshot.save_state()
    return snapshot


def _add_counters(job: Job, document: Document, increment: Increment) -> None:
    """Add the counters and warnings of an increment to its document, with the owed files."""
    job.counted_scan, stats = increment.scan, increment.scan.stats
    stats.skipped |= {each.name: each.reason for each in increment.owed if each.kind == "skipped"}
    stats.notices |= stats.optional_notices  # The panels are saved, so guesses about them matter.
    stats.damaged.clear()  # These files are owed, and no part of them was counted.
    job.add_counters(document)
    document.input["damaged"] = sorted(
        each.name for each in increment.owed if each.kind == "damaged"
    )
    document.input["owed"] = sorted(each.name for each in increment.owed)
    document.warnings += [*increment.warnings, *owed_warnings(increment.owed)]
    document.is_complete &= increment.is_complete


def _describe_saved(snapshot: Snapshot, groups: Groups) -> dict[str, Any]:
    """Return the `saved` counters of a result, for the groups that its run has added."""
    window = snapshot.window
    starts = np.unique(groups.keys.windows).tolist() if window else []
    return {
        "records": groups.records,
        "windows": len(starts),
        "from": window.label(min(starts)) if window and starts else None,
        "to": window.label(window.after(max(starts))) if window and starts else None,
    }
