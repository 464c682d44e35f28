"""An ingest checks the definition, reads what is new, and commits sketches and ledger together.

If another run commits first, the steps are repeated against the store as it then stands. The ledger
decides anew what is still to be counted, and the records are read again only if that has changed.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import astuple, field, replace
from typing import Any, cast

import numpy as np

from sketchmill.aggregate.answers import Summary
from sketchmill.aggregate.choice import MeasureChoice
from sketchmill.aggregate.compare import Period
from sketchmill.aggregate.expressions import parse_metrics
from sketchmill.aggregate.fold import SketchFold
from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.measures import Aggregator
from sketchmill.classes import dataclass
from sketchmill.errors import JobError, UsageError, param
from sketchmill.input.datasets.base import Dataset
from sketchmill.input.datasets.files import FileDataset
from sketchmill.input.datasets.opening import (
    is_spark_frame,
    is_table,
    list_input,
    open_dataset,
    paths_of,
    scan_request,
)
from sketchmill.input.scan_stats import ScanStats, input_counters
from sketchmill.input.survey import FileSample
from sketchmill.job import Job
from sketchmill.options import DEFAULT_MAX_GROUPS, ScanOptions, Source
from sketchmill.result import Result
from sketchmill.storage.filesystems import absolute
from sketchmill.storage.listing import InputFile
from sketchmill.storage.staged_output import StagedOutput
from sketchmill.store.batches import BOUNDS, StoreBatch
from sketchmill.store.data_files import ConflictError
from sketchmill.store.definition import (
    StoreDefinition,
    describe,
)
from sketchmill.store.dropping import without_dropped_metrics
from sketchmill.store.increment import (
    Increment,
    read_batch,
    recount,
    recount_range,
    repetition_warnings,
)
from sketchmill.store.ledger.ledger import Ledger, adopt_files
from sketchmill.store.ledger.owed import owed_warnings
from sketchmill.store.query import Query, Scope
from sketchmill.store.report import StoreReport
from sketchmill.store.request import (
    IngestRequest,
    drop_warnings,
    first_state,
    named_by,
    next_state,
    with_stored_bounds,
    with_stored_names,
)
from sketchmill.store.snapshot import ALL_TIME, Snapshot
from sketchmill.store.state import REMEMBERED_OPTIONS, State, Totals
from sketchmill.store.table import StoreTable, retry_conflicts
from sketchmill.store.writing import NewGroups, Sketcher, SketchPass
from sketchmill.writers.document import Document

# Each of these names the format, so giving one replaces whichever the store remembers.
_FORMAT_NAMES = ("format", "log_format", "pattern")


@dataclass
class _SharedWork:
    """_SharedWork is what the attempts of one ingest share, as it is costly or unrepeatable."""

    source: Source
    rejects: StagedOutput | None
    files: Sequence[InputFile] = ()
    passes: dict[bytes, list[SketchPass]] = field(default_factory=dict)
    """These are the passes so far, by the part of the store's state that they depend on."""


def ingest(job: Job, source: Source, request: IngestRequest) -> Result:
    """Add what is new in a source to a store, and return the rows of the new records."""
    if is_spark_frame(source):
        frame = cast(Any, source)
        if frame.isStreaming:
            raise UsageError(
                f"{param('source')} is a stream; ingest each of its micro-batches, as with "
                "writeStream.foreachBatch(lambda rows, number: store.ingest(rows, batch=number))"
            )
        job.options.setdefault("spark", frame.sparkSession)
    elif is_table(source):
        from sketchmill.input.datasets.tables import as_arrow

        source = as_arrow(source)  # Another attempt could not read a stream of batches again.
    location = job.add_output("rejects", job.options.get("rejects"), None)
    rejects = None if location is None else StagedOutput.create(location, job.cleanup)
    shared = _SharedWork(source, rejects)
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
    if times is not None:
        batch = request.batch.recounting(times, ledger)
    else:
        batch = request.batch.with_interval(job.options, stored, ledger)
        if stored and batch.id is not None and ledger.has_batch(batch.id):
            return _repetition(job, stored, request.batch)
    options = _reading_options(job.options, request.asked, stored)
    if batch.times:
        options = cast(ScanOptions, _without_bounds(options))
        request = with_stored_bounds(request, stored)
    dataset = _open_input(job, options, request.location, batch, shared)

    state = next_state(request, stored, dataset) if stored else first_state(request, dataset)
    snapshot, definition = Snapshot(table, state), state.definition
    dataset = with_stored_names(dataset, definition)
    sketcher = _new_sketcher(job, request.choice, snapshot, dataset, options, shared)
    if stored is None or batch.is_table:  # The new lines of a log may well lack a field.
        dataset.survey.check_fields(dataset.request_for(sketcher.fold.specs), skips_damaged=True)
    warnings = [
        *adopt_files(ledger, dataset.files),
        *request.choice.unused_settings(definition.aggregators),
        *definition.warnings,
        *(() if times else batch.warnings()),
        *(drop_warnings(given, stored.state, state, dataset) if stored else ()),
    ]

    if stored and times is None:
        batch.check_apart(stored, ledger)

    increment = read_batch(ledger, batch, dataset, sketcher, request.rewritten, job.max_rejected)
    if times is not None and batch.is_whole:
        increment = recount(snapshot, increment.without_records(sketcher), increment, times)
    elif times is not None:
        days = batch._replace(times=times)
        whole = read_batch(increment.ledger, days, dataset, sketcher, "count", job.max_rejected)
        increment = recount(snapshot, increment, whole, times)
    elif not batch.is_whole:
        warnings += repetition_warnings(snapshot, increment.groups.counted, increment.overwritten)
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


def _repetition(job: Job, stored: Snapshot, batch: StoreBatch) -> Result:
    """Return the result of a batch that was counted before, whose input is not even opened."""
    what = "this interval" if batch.id is None else f'the batch "{batch.id}"'
    warning = (
        f"{stored.name} has already counted {what}, so nothing was changed. Another source of "
        f"batches, such as a stream with a new checkpoint, needs its own {param('source_name')}."
    )
    document = Document([], [warning])
    saved = {"records": 0, "windows": 0, "from": None, "to": None}
    document.input = input_counters(ScanStats(), 0, 0) | {"owed": [], "saved": saved}
    return job.finish(document, StoreReport(Query.of(stored, Scope())))


def _without_bounds(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if name not in BOUNDS}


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


def _open_input(
    job: Job, options: ScanOptions, location: str, batch: StoreBatch, shared: _SharedWork
) -> Dataset:
    """Open the input, without the files of a store that lies in one of its folders."""
    if batch.is_table:
        rows = open_dataset(shared.source, options, job.engines, job.cleanup)
        return rows.with_request(rejects=shared.rejects)
    paths = shared.source = paths_of(shared.source)
    request, name = replace(scan_request(options), rejects=shared.rejects), ", ".join(paths)
    # A listing that is older than the ledger would make a grown file look truncated. Only a pipe
    # cannot be listed again.
    if not any((file.archive or file).is_temporary for file in shared.files):
        shared.files = list_input(paths, options, job.cleanup)
    job.check_apart(shared.files)
    inside = absolute(location) + "/"
    files = [file for file in shared.files if not file.location.startswith(inside)]
    if not files and any(f"{absolute(path)}/".startswith(inside) for path in paths):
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


def _new_sketcher(
    job: Job,
    choice: MeasureChoice,
    snapshot: Snapshot,
    dataset: Dataset,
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
    definition: StoreDefinition, choice: MeasureChoice, dataset: Dataset
) -> list[Aggregator[Any]]:
    """Return the stored aggregators, with this run's choice of rows, such as its `k`."""
    if not choice.named:
        return [each.with_display(choice.shared) for each in definition.aggregators]
    named, shown = named_by(choice, definition, dataset), []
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
    replaced: Period | None,
) -> Snapshot:
    """Save an increment, and return the store with it."""
    sums = map(sum, zip(astuple(before.state.totals), astuple(increment.totals), strict=True))
    state = replace(before.state, totals=Totals(*sums))
    if increment.fits_known_files and (increment.is_complete or increment.totals.parsed):
        state = replace(state, format_options=_format_options(options))
    snapshot = Snapshot(before.table, state)
    with snapshot.table.committing():
        snapshot.replace(*(replaced or Period(0, 0)), groups)
        increment.ledger.save()
        snapshot.save_state()
    return snapshot


def _add_counters(job: Job, document: Document, increment: Increment) -> None:
    """Add the counters and warnings of an increment to its document, with the owed files."""
    job.counted_scan, stats = increment.scan, increment.scan.stats
    stats.skipped |= {each.name: each.reason for each in increment.owed if each.kind == "skipped"}
    stats.notices |= stats.optional_notices  # The panels are saved, so guesses about them matter.
    if isinstance(increment.scan.dataset, FileDataset):
        stats.damaged.clear()  # These files are owed, and no part of them was counted.
    job.add_counters(document)
    document.input["damaged"] += sorted(x.name for x in increment.owed if x.kind == "damaged")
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
