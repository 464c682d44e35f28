"""An ingest checks the definition, reads what is new, and commits sketches and ledger together."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from sketchmill.aggregate.answers import Summary
from sketchmill.aggregate.choice import MeasureChoice, unknown_units
from sketchmill.aggregate.fold import SketchFold
from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.measures import Aggregator
from sketchmill.errors import NAMES_AS_FLAGS, UsageError, param
from sketchmill.input.conditions import StoredCondition
from sketchmill.input.datasets.files import FileDataset
from sketchmill.input.datasets.opening import is_table
from sketchmill.input.derived.parameters import as_extractions
from sketchmill.input.derived.registry import names_with_rules, needed_names
from sketchmill.input.detect.vocabulary import LogKind
from sketchmill.input.options import DerivedOptions
from sketchmill.input.reader import ScanRequest
from sketchmill.input.survey import FileSample
from sketchmill.job import Job
from sketchmill.options import DEFAULT_MAX_GROUPS, ScanOptions, Source, check_choice, check_integer
from sketchmill.storage.filesystems import absolute
from sketchmill.store.definition import (
    DERIVED_SETTINGS,
    SETTINGS,
    Definition,
    check_storable,
    describe,
)
from sketchmill.store.increment import (
    Increment,
    read_increment,
    recount,
    recount_range,
    repetition_warnings,
)
from sketchmill.store.ledger.ledger import Ledger, adopt_files, check_source_name
from sketchmill.store.ledger.owed import owed_warnings
from sketchmill.store.overview import add_overview
from sketchmill.store.query import Query, check_display
from sketchmill.store.scope import Scope
from sketchmill.store.snapshot import ALL_TIME, Snapshot, TimeRange, latest_edge
from sketchmill.store.state import REMEMBERED_OPTIONS, Addition, State
from sketchmill.store.table import StoreTable
from sketchmill.store.writing import NewGroups, Sketcher
from sketchmill.writers.document import Document

# Each of these names the format, so giving one replaces whichever the store remembers.
_FORMAT_NAMES = ("format", "log_format", "pattern")
# These change the sketches of the overview, also in a call that names no measure.
_SKETCH_OPTIONS = ("method", "error", "seed", "weight")


def ingest(job: Job, location: str, source: Source, keywords: Mapping[str, Any]) -> Document:
    """Add what is new in a source to a store, and return the rows of the new records.

    `keywords` has the parameters of `Store.ingest` that are not among the job's options.
    """
    given = {
        name: value for name, value in {**job.options, **keywords}.items() if value is not None
    }
    # A recount is the remedy for a rewritten file, so by default it accepts one.
    rewritten = given.get("rewritten", "skip" if "recount_from" in given else "refuse")
    rewritten = check_choice("rewritten", rewritten, ("refuse", "skip", "count"))
    source_name = check_source_name(given.get("source_name"))
    max_groups = check_integer("max_groups", given.get("max_groups", DEFAULT_MAX_GROUPS), 1)
    choice, display = MeasureChoice.of(given.get("measures"), given), check_display(given)
    asked = Definition.of_keywords(given)
    _refuse_tables(source, given)
    if asked.relative_from:
        job.options["from_"] = asked.from_

    table = StoreTable(location)
    if (snapshot := Snapshot.load(table)) is not None:
        asked = asked.completed_by(snapshot.definition)
        job.options = _inherited({**job.options, **asked.derived_settings}, snapshot.state)
    ledger = Ledger(table, source_name)
    times = recount_range(snapshot, ledger, given)
    listed = _open_files(job, source, location)
    if snapshot is None:
        is_named = choice.named or any(file.named for file in listed.files)
        if not is_named and listed.survey.has_only(LogKind.SERVER_ERRORS):
            raise UsageError(
                f"{listed.name} has only error logs so far, and their overview would not fit an "
                "access log; run again when that has lines, or name the measures to store"
            )
        snapshot = Snapshot(table, State(_first_definition(asked, choice, listed)))
    elif given.get("add_measures"):
        add_measures(snapshot, asked, choice, listed)
    else:
        _check_definition(snapshot, asked, choice, listed)
    definition = snapshot.definition
    listed = replace(listed, request=request_of(definition, listed.request))

    if not table.files or given.get("add_measures"):
        snapshot.state.unknown_units = unknown_units(definition.aggregators, listed)
    fold = SketchFold(
        definition.aggregators, definition.group_by, max_groups, table.next_version - 1
    )
    if not table.files:  # In later runs, the new records alone may well lack a field.
        listed.survey.check_fields(listed.request_for(fold.specs), skips_damaged=True)
    warnings = [*adopt_files(ledger, listed.files), *choice.unused_settings(definition.aggregators)]
    shown = _displayed(definition, choice, listed, display)
    summary = Summary(
        shown, definition.group_by, can_be_exact=False, unknown_units=snapshot.state.unknown_units
    )
    sketcher = Sketcher(fold, summary, snapshot.sketch_files, job.cleanup)
    increment = read_increment(ledger, listed, sketcher, rewritten, job.max_rejected)
    if times is None:
        warnings += repetition_warnings(snapshot, increment.groups.counted, increment.overwritten)
    else:
        increment = recount(snapshot, increment, listed, sketcher, times, job.max_rejected)
    groups, horizon = increment.groups, snapshot.state.horizon
    if horizon is not None:
        groups = groups.without(range(ALL_TIME.start, horizon))
    if expired := increment.groups.counted.records - groups.counted.records:
        warnings.append(f"{expired:,} records are older than the store keeps, and were left out.")

    document = summary.document(groups.answered.in_order())
    add_counters(job, document, increment)
    document.warnings += warnings
    if not (increment.is_complete or increment.totals.parsed):
        document.warnings.append(f"Nothing was saved to {location}.")
    if times is not None or _is_worth_saving(snapshot, increment):
        _commit(snapshot, increment, groups, job.options, times)
    document.input["saved"] = describe_saved(snapshot, groups.counted)
    if table.files:
        add_overview(document, Query.of(snapshot, Scope()), None)
    return document


def _refuse_tables(source: Source, given: Mapping[str, Any]) -> None:
    if is_table(source):
        raise UsageError(
            f"{param('source')} is a table, but a store knows what it has counted by the bytes of "
            "files; name the files themselves"
        )
    if given.get("table") or given.get("reader", "native") != "native":
        raise UsageError(
            "a store knows files by their bytes, which Spark's reader does not show; "
            f"name the files themselves, without {param('table')} and {param('reader')}"
        )


def _inherited(options: Mapping[str, Any], state: State) -> ScanOptions:
    """Return the options with the store's filters and times, and the format that it remembers."""
    remembered = dict(state.format_options)
    if any(name in options for name in _FORMAT_NAMES):
        remembered |= dict.fromkeys(_FORMAT_NAMES)
    stored = state.definition
    fixed = {
        "timezone": stored.timezone,
        "time_field": stored.time_field,
        "where": list(map(StoredCondition, stored.where)),
        "from_": stored.from_,
        "to": stored.to,
    }
    merged = {**remembered, **options, **fixed}
    return cast(ScanOptions, {name: value for name, value in merged.items() if value is not None})


def _open_files(job: Job, source: Source, location: str) -> FileDataset:
    """List the files of a source, without those of a store that lies in one of its folders."""
    listed, inside = job.open(source, keeps_unreadable=True), absolute(location) + "/"
    assert isinstance(listed, FileDataset)
    files = [file for file in listed.files if not file.location.startswith(inside)]
    # One bad file must not end a scheduled run, which holds it back instead.
    return replace(listed, files=files, sample=FileSample(files, listed.request, is_tolerant=True))


def _first_definition(asked: Definition, choice: MeasureChoice, listed: FileDataset) -> Definition:
    aggregators = choice.aggregators(listed)
    check_storable(aggregators)
    return with_derived_names(replace(asked, aggregators=tuple(aggregators)), listed)


def _check_definition(
    snapshot: Snapshot, asked: Definition, choice: MeasureChoice, listed: FileDataset
) -> None:
    """Refuse a run that differs from the store's definition.

    A run that names measures states a whole definition, and any other only what it gives.
    """
    names = {name for name in SETTINGS if choice.named or name in choice.shared}
    names.update(DERIVED_SETTINGS)
    changes_sketches = any(name in choice.shared for name in _SKETCH_OPTIONS)
    if choice.named or (changes_sketches and listed.survey.first):
        names.add("measures")
        aggregators = choice.aggregators(listed)
        if not choice.named:
            # The overview may have gained fields since the store was made from it.
            stored = {each.field for each in snapshot.definition.aggregators}
            aggregators = [each for each in aggregators if each.field in stored] or aggregators
        asked = replace(asked, aggregators=tuple(aggregators))
        asked = with_added_measures(asked, snapshot)
    if differences := list(snapshot.definition.differences(asked, names)):
        needed = f"the input and {param('store')}" if NAMES_AS_FLAGS.get() else "the source"
        raise UsageError(
            f"{snapshot.name} has another definition: {'; '.join(differences)}. "
            f"Give only {needed} to go on as before, add measures with "
            f"{param('add_measures', True)}, or name a new store"
        )


def _displayed(
    definition: Definition, choice: MeasureChoice, listed: FileDataset, display: Mapping[str, Any]
) -> list[Aggregator[Any]]:
    """Return the stored aggregators, with this run's choice of rows, such as its `k`."""
    if not choice.named:
        return [each.with_display(display) for each in definition.aggregators]
    named, shown = choice.aggregators(listed), []
    for stored in definition.aggregators:
        same = [each for each in named if describe(each) == describe(stored)]
        # Measures that differ only in their rows cannot be told apart, so each keeps its own.
        shown.append(stored.with_display(vars(same[0].measure)) if len(same) == 1 else stored)
    return shown


def _is_worth_saving(snapshot: Snapshot, increment: Increment) -> bool:
    if snapshot.table.files:
        return increment.ledger.has_changed or has_unsaved_measures(snapshot)
    # A first run that counts nothing must not fix a definition that may be the cause, nor one
    # without measures, which is all that an input without records shows.
    return bool(
        increment.totals.parsed or (snapshot.definition.aggregators and increment.is_complete)
    )


def _commit(
    snapshot: Snapshot,
    increment: Increment,
    groups: NewGroups,
    options: Mapping[str, Any],
    replaced: TimeRange | None,
) -> None:
    state, totals = snapshot.state, increment.totals
    if increment.fits_known_files and (increment.is_complete or totals.parsed):
        state.format_options = {
            name: options[name] for name in REMEMBERED_OPTIONS if name in options
        }
    state.totals.files += totals.files
    state.totals.size += totals.size
    state.totals.parsed += totals.parsed
    state.totals.rejected += totals.rejected
    with snapshot.table.committing():
        snapshot.replace(*(replaced or TimeRange(0, 0)), groups)
        increment.ledger.save()
        snapshot.save_state()


def add_measures(
    snapshot: Snapshot, asked: Definition, choice: MeasureChoice, listed: FileDataset
) -> None:
    """Append the named measures that a store lacks to its definition, for its next commit."""
    option, state = param("add_measures", True), snapshot.state
    if not choice.named:
        raise UsageError(f"{option} needs the measures to add; name at least one")
    given = [name for name in SETTINGS if name in choice.shared]
    before, definition = state.definition, with_new_settings(state.definition, asked)
    if differences := list(definition.differences(asked, [*given, *DERIVED_SETTINGS])):
        raise UsageError(
            f"{snapshot.name} has another definition: {'; '.join(differences)}. "
            f"{option} changes only the measures; for other settings, name a new store"
        )
    stored = state.definition.aggregators
    known = set(map(describe, stored))
    new = [each for each in choice.aggregators(listed) if describe(each) not in known]
    check_storable(new)
    # A measure cannot be removed again, so a misspelled field must not get in.
    listed.survey.check_fields(listed.request_for([spec for each in new for spec in each.specs]))
    addition = Addition(snapshot.table.next_version, latest_edge(snapshot) if state.span else None)
    state.additions |= dict.fromkeys(range(len(stored), len(stored) + len(new)), addition)
    definition = replace(definition, aggregators=(*stored, *new))
    state.definition = with_derived_names(definition, listed, before)


def has_unsaved_measures(snapshot: Snapshot) -> bool:
    """Tell whether `add_measures` has added a measure since the last commit."""
    versions = (each.version for each in snapshot.state.additions.values())
    return snapshot.table.next_version in versions


def with_added_measures(run: Definition, snapshot: Snapshot) -> Definition:
    """Complete a run's definition, so that a command from before an addition keeps working."""
    stored = snapshot.definition.aggregators
    added = [stored[position] for position in snapshot.state.additions]
    return replace(run, aggregators=(*run.aggregators, *added))


def with_derived_names(
    definition: Definition, listed: FileDataset, before: Definition | None = None
) -> Definition:
    """Return a definition that says which fields are derived, of those that `before` lacks."""
    known = used_names(before) if before else []
    names = _names_with_rules(definition, listed.request)
    if not (new := [name for name in names if name not in known]):
        return definition
    own = listed.survey.own_names(new)
    derived = (*definition.derived_names, *(name for name in new if name not in own))
    return replace(definition, derived_names=derived)


def request_of(definition: Definition, request: ScanRequest) -> ScanRequest:
    """Return the request that derives the fields that a store derives, and no others."""
    names = _names_with_rules(definition, request)
    return request.with_own_names(set(names).difference(definition.derived_names))


def with_new_settings(stored: Definition, asked: Definition) -> Definition:
    """Return the stored definition with the run's settings for fields that it does not use yet."""
    used = {name.casefold() for name in used_names(stored)}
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


def used_names(definition: Definition) -> list[str]:
    """Return the fields that a definition reads, and those that they may be derived from."""
    options = DerivedOptions(extractions=as_extractions(definition.derive))
    return needed_names(definition.field_names, options)


def _names_with_rules(definition: Definition, request: ScanRequest) -> list[str]:
    return names_with_rules(definition.field_names, request.options.derived)


def add_counters(job: Job, document: Document, increment: Increment) -> None:
    """Add the counters and warnings of an increment to its document, with the owed files."""
    job.counted_scan, stats = increment.scan, increment.scan.stats
    stats.skipped |= {each.name: each.reason for each in increment.owed if each.kind == "skipped"}
    job.add_counters(document)
    document.input["damaged"] = sorted(
        each.name for each in increment.owed if each.kind == "damaged"
    )
    document.input["owed"] = sorted(each.name for each in increment.owed)
    document.warnings += [*increment.warnings, *owed_warnings(increment.owed)]
    document.is_complete &= increment.is_complete


def describe_saved(snapshot: Snapshot, groups: Groups) -> dict[str, Any]:
    """Return the `saved` counters of a result, for the groups that its run has added."""
    window = snapshot.window
    starts = np.unique(groups.keys.windows).tolist() if window else []
    return {
        "records": groups.records,
        "windows": len(starts),
        "from": window.label(min(starts)) if window and starts else None,
        "to": window.label(window.after(max(starts))) if window and starts else None,
    }
