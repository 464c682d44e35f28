"""This module compacts, inspects, verifies and repairs a store."""

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.windows import Window
from sketchmill.errors import JobError, UsageError, cause_of, counted, param
from sketchmill.input.values.calendar import DAY, MINUTE, SECOND
from sketchmill.input.values.zones import parse_zone, to_datetime
from sketchmill.options import Names, as_texts, check_flag, check_integer
from sketchmill.store.data_files import DECODING_ERRORS, ConflictError, DataFile
from sketchmill.store.definition import describe, short_name
from sketchmill.store.dropping import Drop
from sketchmill.store.ledger.ledger import Ledger, owed_files
from sketchmill.store.snapshot import (
    ALL_TIME,
    Level,
    Snapshot,
    future_warnings,
    passed_over_warnings,
    recent_edge,
    stored_window,
)
from sketchmill.store.table import StoreTable
from sketchmill.writers.document import METRIC_MEASURE, Document, Row

# Delta converts the hours to milliseconds, which must not overflow.
_MAX_GRACE_HOURS = 10**9
_COLUMNS = ("kind", "period", "file", "problem", "status")
_REPAIRED, _REPAIRABLE, _LOST = "repaired", "repairable", "lost"

_Counts = dict[int, list[Groups] | None]
"""These are the records of each label in each file, by period. None stands for unreadable ones."""

_LOG = logging.getLogger(__name__)


def compact(
    snapshot: Snapshot, keep: str | None, grace_hours: int, dry_run: bool, drop: Names | None = None
) -> Document:
    """Compact a store, delete the files that are due, and say what was dropped."""
    grace_hours = check_integer("grace_hours", grace_hours, 0, _MAX_GRACE_HOURS)
    dry_run, names = check_flag("dry_run", dry_run), as_texts("drop", drop)
    horizon = None if keep is None else _new_horizon(snapshot, keep)
    measures, before = Drop.of(snapshot, names), snapshot.table.files
    dropped, message = _dropped(snapshot, horizon, dry_run)
    warnings = [] if keep is None else passed_over_warnings(snapshot)
    if dropped["records_dropped"] or (dry_run and (keep is not None or not names)):
        warnings.append(message)
    if names:
        dropped["measures_dropped"] = measures.names
        warnings += measures.messages(dry_run)
    deleted = 0
    if not dry_run:
        _commit(snapshot, horizon)
        snapshot = measures.commit() if measures.names else snapshot
        deleted = snapshot.table.purge(snapshot.state.drops.version)
        deleted += snapshot.table.vacuum(grace_hours)
    row = {
        "files_before": len(before),
        "files_after": len(snapshot.table.files),
        "bytes_before": sum(file.size for file in before),
        "bytes_after": sum(file.size for file in snapshot.table.files),
        "files_deleted": deleted,
        **dropped,
    }
    return Document([row], warnings, tuple(row), has_read_input=False)


def _commit(snapshot: Snapshot, horizon: int | None) -> None:
    with snapshot.table.committing():
        snapshot.merge_runs(horizon)
        if horizon is not None:
            snapshot.drop_before(horizon)
        Ledger(snapshot.table).save(compact=True)
        snapshot.save_state()


def _new_horizon(snapshot: Snapshot, keep: str) -> int | None:
    """Return the start of the first period to keep, or None if no more is to be dropped."""
    length = Window.parse(keep, snapshot.definition.timezone, "keep")
    if not length.months and length.length < DAY:
        is_minutes = keep.strip().endswith("m")
        hint = f"{length.length // MINUTE}mo for months" if is_minutes else "at least 1d"
        raise UsageError(
            f'{param("keep")} is "{keep}", which is {"minutes, and " * is_minutes}less than a '
            f"day; write {hint}. Nothing was dropped"
        )
    period = snapshot.levels[0].period or stored_window(snapshot, param("keep"))
    horizon, current = period.start(length.before(recent_edge(snapshot))), snapshot.state.horizon
    return horizon if current is None or horizon > current else None


def _dropped(snapshot: Snapshot, horizon: int | None, dry_run: bool) -> tuple[Row, str]:
    """Describe what lies before a horizon, as the cells of a row and as a sentence."""
    records = {} if horizon is None else snapshot.records_by_period(ALL_TIME.start, horizon)
    total, period = sum(records.values()), snapshot.levels[0].period
    if period is None or not records:
        nothing = {"records_dropped": 0, "dropped_from": None, "dropped_to": None}
        return nothing, "No records would be dropped. Nothing was changed."
    start, end = period.label(min(records)), period.label(period.after(max(records)))
    what = counted(total, "record")
    if period.length == DAY:
        last = period.label(max(records))
        what += f" of {counted(len(records), 'day')}, from {start[:10]} through {last[:10]}"
    else:
        what += f" of {counted(len(records), 'window')}, from {start} to {end}"
    message = f"This would drop {what}. Nothing was changed." if dry_run else f"Dropped {what}."
    return {"records_dropped": total, "dropped_from": start, "dropped_to": end}, message


def inspect(snapshots: Sequence[Snapshot]) -> Document:
    """Return the rows that describe each of some stores."""
    rows: list[Row] = []
    document = Document(rows, future_warnings(*snapshots), ("measure",), has_read_input=False)
    for snapshot in snapshots:
        try:
            records = sum(snapshot.records_by_period(*ALL_TIME).values())
        except ConflictError:
            raise
        except JobError as error:  # The rest of the description is most useful just then.
            records, document.is_complete = None, False
            document.warnings.append(str(error))
        rows += _rows_of(snapshot, records)
    return document


def _rows_of(snapshot: Snapshot, records: int | None) -> Iterator[Row]:
    state, definition, window = snapshot.state, snapshot.definition, snapshot.window
    zone, span, last_run = parse_zone(definition.timezone), state.span, state.last_run

    def label(time: int | None) -> str | None:
        return None if time is None else to_datetime(time - time % SECOND, zone).isoformat()

    yield {
        "measure": "store",
        "location": snapshot.name,
        "format_version": state.format_version,
        "window_length": definition.window,
        "timezone": definition.timezone,
        "by": list(definition.by) or None,
        "where": list(definition.where) or None,
        "from": definition.from_,
        "to": definition.to,
        "time_field": definition.time_field,
        **{
            name: list(value) if isinstance(value, tuple) else value
            for name, value in definition.derived_settings.items()
        },
        "format_options": state.format_options,
        "start": label(span[0] if span else None),
        "end": label(window.after(span[1]) if window and span else None),
        "dropped_before": label(state.horizon),
        "records": records,
        "files": len(snapshot.table.files),
        "bytes": sum(file.size for file in snapshot.table.files),
        "last_run": label(last_run.time if last_run else None),
        "last_run_records": last_run.records if last_run else None,
        "owed_files": len(owed := owed_files(snapshot.table)),
        "panels": any(each.is_panel for each in definition.aggregators),
        **({"dropped_measures": list(state.drops.names)} if state.drops.names else {}),
    }
    for position, aggregator in enumerate(definition.aggregators):
        if aggregator.is_panel:
            continue
        addition = state.additions.get(position)
        yield {
            "measure": "stored",
            "name": short_name(aggregator),
            "definition": describe(aggregator),
            "added_later": addition is not None,
            "complete_from": label(addition.since if addition else None),
        }
    for metric in definition.metrics:
        where = "".join(f", where {test}" for test in metric.where or ())
        yield {
            "measure": "stored",
            "name": f"{METRIC_MEASURE}:{metric.name}",
            "definition": metric.expression + where,
            "added_later": False,
            "complete_from": None,
        }
    for each in owed:
        yield {
            "measure": "owed",
            "file": each.name,
            "source": each.source_name,
            "kind": each.kind,
            "reason": each.reason,
        }


class _Damage(NamedTuple):
    kind: str
    period: int | None
    path: str | None
    text: str
    is_repairable: bool = False


def verify(location: str, repair: bool) -> Document:
    """Return a row for each problem of a store. With `repair`, rebuild what can be derived."""
    repair, table = check_flag("repair", repair), StoreTable(location)
    files = table.files
    problems = list(_entry_problems(table))
    snapshot = None
    if all(each.kind != "state" for each in problems):
        snapshot = Snapshot.load(table) or Snapshot.open(location)
        problems += _sketch_problems(snapshot)
    repairable = {(each.kind, each.period or 0) for each in problems if each.is_repairable}
    if snapshot and repair and repairable:
        # Every roll-up has been checked now, so those that were only suspected can stay.
        snapshot.stale = repairable
        with table.committing():
            snapshot.save_state()

    window = snapshot.window if snapshot else None
    rows = [
        {
            "kind": each.kind,
            "period": window.label(each.period) if window and each.period is not None else None,
            "file": each.path,
            "problem": each.text,
            "status": (_REPAIRED if repair else _REPAIRABLE) if each.is_repairable else _LOST,
        }
        for each in problems
    ]
    found = counted(len(rows), "problem") if rows else "no problem"
    _LOG.info("Checked %s of %s, and found %s.", counted(len(files), "file"), location, found)
    document = Document(rows, _remedies(problems, repair), _COLUMNS, has_read_input=False)
    document.input = {"files": len(files), "bytes": sum(file.size for file in files)}
    document.is_complete = all(row["status"] == _REPAIRED for row in rows)
    return document


def _entry_problems(table: StoreTable) -> Iterator[_Damage]:
    """Check the files of the state and of the ledger, whose pages have checksums."""
    for file in (*table.files_of("state"), *table.files_of("ledger")):
        try:
            rows = table.read(file)
            entries = dict(zip(rows["key"].to_pylist(), rows["entry"].to_pylist(), strict=True))
            if file.kind == "state":
                json.loads(entries["state"])
        except ConflictError:
            raise
        except (JobError, *DECODING_ERRORS) as error:
            yield _Damage(file.kind, None, file.path, _unreadable(error))


def _sketch_problems(snapshot: Snapshot) -> list[_Damage]:
    """Check each level against the one below, from the windows up."""
    problems: list[_Damage] = []
    finer: _Counts = {}
    for level in snapshot.levels:
        files = snapshot.files_by_period(level)
        is_roll_up = level is not snapshot.levels[0]
        expected = _rolled_up(finer, level.window.start) if is_roll_up and level.window else {}
        finer = {}
        for period in sorted({*files, *expected}):
            counts, found = _read_period(snapshot, level, files.get(period, []))
            wanted = expected.get(period, []) if is_roll_up else None
            is_known = wanted is not None and counts is not None
            if is_known and (difference := _difference(counts or [], wanted or [])):
                path = files[period][0].path if period in files else None
                found.append(_Damage(level.kind, period, path, difference))
            problems += [each._replace(is_repairable=wanted is not None) for each in found]
            # Where the level below is unreadable, a sound roll-up still serves the level above.
            finer[period] = counts if wanted is None else wanted
    return problems


def _read_period(
    snapshot: Snapshot, level: Level, files: list[DataFile]
) -> tuple[list[Groups] | None, list[_Damage]]:
    """Decode every sketch of a period. Return the records of each label, unless a file fails."""
    counts, problems = [], []
    for file in files:
        try:
            snapshot.table.read(file)  # This also checks the pages that no query needs.
            groups = snapshot.sketch_files.read(file)
            with snapshot.sketch_files.decoding(file):
                for column in groups.sketches:
                    column.check()
        except ConflictError:
            raise
        except JobError as error:
            problems.append(_Damage(level.kind, file.period, file.path, _unreadable(error)))
        else:
            counts.append(groups.only([]).regrouped(groups.keys.labels))
    return None if problems else counts, problems


def _rolled_up(finer: _Counts, start_of: Callable[[int], int]) -> _Counts:
    coarser: _Counts = {}
    for period, counts in finer.items():
        total = coarser.setdefault(start_of(period), [])
        if counts is None:
            coarser[start_of(period)] = None
        elif total is not None:
            total += counts
    return coarser


def _difference(counts: list[Groups], wanted: list[Groups]) -> str | None:
    """Say how the records of a roll-up differ from those of its windows, if they do."""
    found, expected = (sum(groups.records for groups in each) for each in (counts, wanted))
    if expected and not counts:
        return f"the roll-up of {counted(expected, 'record')} is missing"
    if found != expected:
        return f"it has {counted(found, 'record')}, and its windows have {expected:,}"
    if counts:
        both = Groups.concat([*counts, *(Groups(each.keys, -each.counts) for each in wanted)])
        if both.regrouped(both.keys).counts.any():
            return "its groups differ from those of its windows"
    return None


def _unreadable(error: Exception) -> str:
    cause = error.__cause__ if isinstance(error, JobError) else None
    return f"it cannot be read: {cause_of(cause if isinstance(cause, Exception) else error)}"


def _remedies(problems: list[_Damage], repair: bool) -> list[str]:
    lost = {each.kind for each in problems if not each.is_repairable}
    remedies = []
    if not repair and any(each.is_repairable for each in problems):
        remedies.append(f"Run again with {param('repair', True)} to rebuild the roll-ups.")
    if lost - {"state", "ledger"}:
        remedies.append(
            "Windows cannot be derived from other files. Restore the lost files from a backup, or "
            f"recount their days from the logs with {param('recount_from')} and "
            f"{param('recount_to')}."
        )
    if lost & {"state", "ledger"}:
        remedies.append(
            "The state and the ledger cannot be derived from other files. Restore the store from a "
            "backup, or fill a new one."
        )
    return remedies
