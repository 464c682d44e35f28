"""This module merges a store's small files, and drops what is older than the store should keep."""

from sketchmill.aggregate.windows import Window
from sketchmill.errors import UsageError, counted, param
from sketchmill.input.values.calendar import DAY, MINUTE
from sketchmill.options import check_flag, check_integer
from sketchmill.store.ledger.ledger import Ledger
from sketchmill.store.ranges import ALL_TIME, passed_over_warnings, recent_edge, stored_window
from sketchmill.store.snapshot import Snapshot
from sketchmill.writers.document import Document, Row

# Delta converts the hours to milliseconds, which must not overflow.
_MAX_GRACE_HOURS = 10**9


def compact(snapshot: Snapshot, keep: str | None, grace_hours: int, dry_run: bool) -> Document:
    """Compact a store in one commit, delete the files that are due, and say what was dropped."""
    grace_hours = check_integer("grace_hours", grace_hours, 0, _MAX_GRACE_HOURS)
    dry_run = check_flag("dry_run", dry_run)
    horizon = None if keep is None else _new_horizon(snapshot, keep)
    table, before = snapshot.table, snapshot.table.files
    dropped, message = _dropped(snapshot, horizon, dry_run)
    warnings = [] if keep is None else passed_over_warnings(snapshot)
    if not dry_run:
        _commit(snapshot, horizon)
    row = {
        "files_before": len(before),
        "files_after": len(table.files),
        "bytes_before": sum(file.size for file in before),
        "bytes_after": sum(file.size for file in table.files),
        "files_deleted": 0 if dry_run else table.vacuum(grace_hours),
        **dropped,
    }
    if dry_run or dropped["records_dropped"]:
        warnings.append(message)
    return Document([row], warnings, tuple(row), has_read_input=False)


def _commit(snapshot: Snapshot, horizon: int | None) -> None:
    with snapshot.table.committing():
        snapshot.merge_runs(horizon)
        if horizon is not None:
            snapshot.drop(ALL_TIME.start, horizon)
            snapshot.state.horizon = horizon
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
