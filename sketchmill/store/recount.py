"""A recount replaces a range of days with what the logs hold for them."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.errors import UsageError, counted, param
from sketchmill.input.batch import TIME
from sketchmill.input.conditions import Condition
from sketchmill.input.datasets.files import FileDataset
from sketchmill.store.increment import Increment, read_increment
from sketchmill.store.ledger.ledger import Ledger
from sketchmill.store.new_groups import NewGroups, Sketcher
from sketchmill.store.ranges import (
    ALL_TIME,
    TimeRange,
    describe_range,
    latest_edge,
    parse_edge,
    stored_window,
)
from sketchmill.store.snapshot import Snapshot

_KEYWORDS = ("recount_from", "recount_to")
_LONG_PAST = 24 * 3600 * 10**6
_MANY_RECORDS = 100


def recount_range(
    snapshot: Snapshot | None, ledger: Ledger, given: Mapping[str, Any]
) -> TimeRange | None:
    """Return the range that the keywords of a call ask to recount, or None if there is none."""
    if not any(name in given for name in _KEYWORDS):
        return None
    both = " and ".join(map(param, _KEYWORDS))
    if snapshot is None:
        raise UsageError(f"there is no store at {ledger.store_name} yet; leave out {both}")
    if not all(name in given for name in _KEYWORDS):
        raise UsageError(f"a recount needs both {both}")
    if ledger.other_sources():
        raise UsageError(
            f"{snapshot.name} also has records of another {param('source_name')}, which a recount "
            "would drop; fill a new store instead"
        )
    zone, period = snapshot.definition.timezone, snapshot.levels[0].period
    times = TimeRange(*(parse_edge(snapshot, name, given[name], zone, 0) for name in _KEYWORDS))
    assert period is not None
    for name, edge in zip(_KEYWORDS, times, strict=True):
        if (start := period.start(edge)) != edge:
            raise UsageError(
                f"{param(name)} gives {period.label(edge)}, but a recount replaces whole periods "
                f"of {period.name}; the nearest edges are {period.label(start)} and "
                f"{period.label(period.after(start))}"
            )
    if times.start >= times.end:
        raise UsageError(f"{param('recount_to')} must be later than {param('recount_from')}")
    return times


def recount(
    snapshot: Snapshot,
    increment: Increment,
    listed: FileDataset,
    sketcher: Sketcher,
    times: TimeRange,
    max_rejected: float,
) -> Increment:
    """Return an increment whose records in a range are all that the listed files hold there."""
    limits = Condition(TIME, ">=", (times.start,)), Condition(TIME, "<", (times.end,))
    request = replace(listed.request, conditions=(*listed.request.conditions, *limits))
    whole = read_increment(
        increment.ledger.emptied(),
        replace(listed, request=request),
        sketcher,
        "count",
        max_rejected,
    )
    for each in (each for each in [*increment.owed, *whole.owed] if each.is_failure):
        raise UsageError(
            f"{each.name} is held back ({each.reason}), so a recount could lose its records, and "
            f"nothing was changed; fix the file, or leave it out with {param('exclude')}"
        )
    period = snapshot.levels[0].period
    assert period is not None
    # A recount is also the remedy for a stored file that can no longer be read.
    before, found = snapshot.records_by_period(*times, skips_damaged=True), whole.groups.counted
    periods = found.regrouped(KeyColumns(len(found), [found.keys.map_windows(period.start)]))
    after = Counter(dict(zip(periods.keys.windows.tolist(), periods.counts.tolist(), strict=True)))
    if missing := sorted(
        start for start, records in before.items() if records and not after[start]
    ):
        raise UsageError(
            f"the input has no records for the {period.name} from {period.label(missing[0])}, of "
            f"which the store has {before[missing[0]]:,}, so nothing was changed; name the logs of "
            "all the days, or recount a shorter range"
        )
    outside = increment.groups.without(range(*times))
    replaced = sum(before.values()) + increment.groups.counted.records - outside.counted.records
    totals = replace(increment.totals, parsed=increment.totals.parsed + after.total() - replaced)
    warnings = [
        *increment.warnings,
        *repetition_warnings(snapshot, outside.counted, increment.overwritten),
        f"Recounted {describe_range(snapshot, times)}: {counted(after.total(), 'record')}, where "
        f"the store had {sum(before.values()):,}.",
    ]
    if fewer := sorted(start for start in before if after[start] < before[start]):
        warnings.append(
            f"The count fell in {counted(len(fewer), 'period')} of {period.name}, first in that "
            f"from {period.label(fewer[0])}. If logs were missing, recount again with them."
        )
    groups = NewGroups.concat([outside, whole.groups])
    return replace(increment, groups=groups, totals=totals, scan=whole.scan, warnings=warnings)


def repetition_warnings(
    snapshot: Snapshot, groups: Groups, overwritten: Sequence[str]
) -> Iterator[str]:
    """Warn if a run's records may have been counted before, going by their folders and times."""
    window, span = snapshot.window, snapshot.state.span
    recount = f"correct those days with {param('recount_from')} and {param('recount_to')}"
    if window is not None:
        first, last = span or (ALL_TIME.end, ALL_TIME.end)
        groups = groups.where((first <= groups.keys.windows) & (groups.keys.windows <= last))
    if overwritten and groups.records:
        more = f" and {counted(len(overwritten) - 1, 'more folder')}" if overwritten[1:] else ""
        times = f", from {_describe_windows(snapshot, groups)}," if window else ""
        yield (
            f"New files have replaced counted ones in {overwritten[0]}{more}. If the same rows "
            f"were written again, up to {counted(groups.records, 'record')}{times} now count "
            f"twice; {recount if window else 'fill a new store'}."
        )
    if window is None or span is None:
        return
    limit = window.start(latest_edge(snapshot) - _LONG_PAST)
    old = groups.where(groups.keys.windows < limit)
    if old.records >= _MANY_RECORDS:
        yield (
            f"{old.records:,} records were added to windows long past, from "
            f"{_describe_windows(snapshot, old)}. If they had been counted before, in files that "
            f"were since edited or divided, {recount}."
        )


def _describe_windows(snapshot: Snapshot, groups: Groups) -> str:
    first, last = int(groups.keys.windows.min()), int(groups.keys.windows.max())
    return describe_range(snapshot, TimeRange(first, stored_window(snapshot).after(last)))
