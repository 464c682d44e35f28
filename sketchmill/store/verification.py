"""This module checks every file of a store, and rebuilds the roll-ups that are damaged."""

import json
import logging
from collections.abc import Callable, Iterator
from typing import NamedTuple

from sketchmill.aggregate.groups import Groups
from sketchmill.errors import JobError, cause_of, counted, param
from sketchmill.options import check_flag
from sketchmill.store.data_files import DataFile
from sketchmill.store.delta import StoreTable
from sketchmill.store.sketch_files import DECODING_ERRORS
from sketchmill.store.snapshot import Level, Snapshot
from sketchmill.writers.document import Document

_COLUMNS = ("kind", "period", "file", "problem", "status")
_REPAIRED, _REPAIRABLE, _LOST = "repaired", "repairable", "lost"

_Counts = dict[int, list[Groups] | None]
"""These are the records of each label in each file, by period. None stands for unreadable ones."""

_LOG = logging.getLogger(__name__)


class _Problem(NamedTuple):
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


def _entry_problems(table: StoreTable) -> Iterator[_Problem]:
    """Check the files of the state and of the ledger, whose pages have checksums."""
    for file in (*table.files_of("state"), *table.files_of("ledger")):
        try:
            rows = table.read(file)
            entries = dict(zip(rows["key"].to_pylist(), rows["entry"].to_pylist(), strict=True))
            if file.kind == "state":
                json.loads(entries["state"])
        except (JobError, *DECODING_ERRORS) as error:
            yield _Problem(file.kind, None, file.path, _unreadable(error))


def _sketch_problems(snapshot: Snapshot) -> list[_Problem]:
    """Check each level against the one below, from the windows up."""
    problems: list[_Problem] = []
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
                found.append(_Problem(level.kind, period, path, difference))
            problems += [each._replace(is_repairable=wanted is not None) for each in found]
            # Where the level below is unreadable, a sound roll-up still serves the level above.
            finer[period] = counts if wanted is None else wanted
    return problems


def _read_period(
    snapshot: Snapshot, level: Level, files: list[DataFile]
) -> tuple[list[Groups] | None, list[_Problem]]:
    """Decode every sketch of a period. Return the records of each label, unless a file fails."""
    counts, problems = [], []
    for file in files:
        try:
            snapshot.table.read(file)  # This also checks the pages that no query needs.
            groups = snapshot.sketch_files.read(file)
            with snapshot.sketch_files.decoding(file):
                for column in groups.sketches:
                    column.check()
        except JobError as error:
            problems.append(_Problem(level.kind, file.period, file.path, _unreadable(error)))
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


def _remedies(problems: list[_Problem], repair: bool) -> list[str]:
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
