"""This module reads what a store has not counted, and the days that it must count again."""

import time
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from sketchmill.aggregate.compare import Period
from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.classes import dataclass
from sketchmill.errors import JobError, UsageError, counted, param
from sketchmill.input.batch import TIME
from sketchmill.input.conditions import Check
from sketchmill.input.datasets.base import Dataset, Scan
from sketchmill.input.datasets.files import FileDataset
from sketchmill.input.files.splits import in_reading_order
from sketchmill.input.scan_stats import ScanStats
from sketchmill.options import Time
from sketchmill.storage.listing import InputFile
from sketchmill.store.batches import StoreBatch
from sketchmill.store.ledger.examination import ExaminedFile, Problem, has_same_bytes
from sketchmill.store.ledger.ledger import BatchEntry, Ledger, OwedFile
from sketchmill.store.ledger.owed import OwedFiles
from sketchmill.store.ledger.planning import ReadPlan, ReadPlanner
from sketchmill.store.ledger.tables import delta_rewrites, overwritten_folders
from sketchmill.store.snapshot import (
    ALL_TIME,
    Snapshot,
    describe_range,
    latest_edge,
    parse_edge,
    stored_window,
)
from sketchmill.store.state import Totals
from sketchmill.store.writing import NewGroups, Sketcher

_KEYWORDS = ("recount_from", "recount_to")
_LONG_PAST = 24 * 3600 * 10**6
_MANY_RECORDS = 100
# Up to this many rejected records in one file are judged by their share of the whole run, because
# the new part of a quiet log may be only a line or two.
_FEW_REJECTED = 10

_Dataset = TypeVar("_Dataset", bound=Dataset)


@dataclass
class Increment:
    """An Increment is what one run adds to a store."""

    ledger: Ledger
    """The ledger takes the increment as counted, but has not been saved."""
    groups: NewGroups
    """These are the sketches of the new records, without those of files that are held back."""
    totals: Totals
    """These count the input of those sketches."""
    scan: Scan
    """This has the counters of all that was read, also of files that are held back."""
    owed: list[OwedFile]
    """These are the files of the input that remain owed."""
    warnings: list[str]
    overwritten: list[str]
    """The new files of these folders may repeat counted records."""
    fits_known_files: bool
    """This is false if the format options rejected a file of which a part had been counted."""
    is_held_back: bool = False
    """This is true if a table is not counted, because too much of it could not be read."""

    @property
    def is_complete(self) -> bool:
        """Whether nothing was held back for a fault."""
        return not (self.is_held_back or any(each.is_failure for each in self.owed))

    def without_records(self, sketcher: Sketcher) -> "Increment":
        """Return the increment with its counters and warnings, but nothing to add."""
        return replace(self, groups=sketcher.nothing(), totals=Totals())


def within(dataset: _Dataset, times: Period | None) -> _Dataset:
    """Return the dataset of the records in a range of time, or with None that of all."""
    if times is None:
        return dataset
    limits = Check(TIME, ">=", (times.start,)), Check(TIME, "<", (times.end,))
    return dataset.with_request(conditions=(*dataset.request.conditions, *limits))


def read_batch(
    ledger: Ledger,
    batch: StoreBatch,
    dataset: Dataset,
    sketcher: Sketcher,
    rewritten: str,
    max_rejected: float,
) -> Increment:
    """Read a run's input, and record its id. An id stands for all the records, or else none."""
    dataset = within(dataset, batch.times)
    if not isinstance(dataset, FileDataset):
        scan = Scan(dataset, checks_fields=False, saves_rejects=True)
        groups, scan = sketcher.over(scan, [str(batch.id)])
        stats = scan.stats
        totals = Totals(dataset.file_count, dataset.size, stats.parsed, stats.rejected)
        is_faulty = bool(stats.excess_of_rejected(max_rejected) or stats.damaged)
        increment = Increment(ledger, groups, totals, scan, [], [], [], True, is_faulty)
    elif batch.is_whole:  # An empty ledger still counts two copies of a file once.
        increment = read_increment(ledger.emptied(), dataset, sketcher, "count", max_rejected)
        increment = replace(increment, ledger=ledger)
    else:
        increment = read_increment(ledger, dataset, sketcher, rewritten, max_rejected)
    if batch.is_whole and not increment.is_complete:
        return increment.without_records(sketcher)
    if batch.id is not None and increment.is_complete:
        increment.ledger.put_batch(batch.id, BatchEntry(batch.is_table, batch.times))
    return increment


def read_increment(
    ledger: Ledger, listed: FileDataset, sketcher: Sketcher, rewritten: str, max_rejected: float
) -> Increment:
    """Compare the listed files with the ledger, and read what is new in those that can be read.

    `rewritten` and `max_rejected` are as for `Store.ingest`.
    """
    now, rewrites = time.time(), delta_rewrites(ledger, listed.files)
    files = {file.location: file for file in (*listed.files, *rewrites.originals)}
    listed = replace(listed, files=list(files.values())) if rewrites.originals else listed
    owed_files = OwedFiles(ledger, (listed.request_for(sketcher.fold.specs), max_rejected), now)
    changed = [
        file
        for file in listed.files
        if not ledger.is_unchanged(file, now) and owed_files.repeated(file) is None
    ]
    planner = ReadPlanner(ledger, listed, changed, rewrites, now)
    plan = planner.plan(rewritten)
    if len(listed.files) == 1:
        _refuse_only_file(planner, ledger.store_name)
    dataset = _dataset_of(plan, listed)
    groups, first = _read(sketcher, dataset, plan, saves_rejects=True)
    stats, fits_known_files = first.stats, True
    while problems := _problems(plan, stats, max_rejected):
        known = {each.examined.file.location for each in plan.matches if each.counted}
        fits_known_files &= known.isdisjoint(problems)
        for location, problem in problems.items():
            planner.hold_back(location, problem)
        rest = [part for part in plan.parts if part.location not in problems]
        plan = planner.plan(rewritten)
        dataset = _dataset_of(plan, listed)
        # The records of a file cannot be taken out of the sketches again.
        if plan.parts != rest or any(stats.parsed_in[location] for location in problems):
            groups, scan = _read(sketcher, dataset, plan, saves_rejects=False)
            stats = scan.stats

    read = {part.location for part in plan.parts}
    totals = Totals(
        files=sum(not match.counted for match in plan.matches),
        size=dataset.size,
        parsed=sum(stats.parsed_in[location] for location in read),
        rejected=sum(stats.rejected_in[location] for location in read),
    )
    owed, gone = owed_files.record(plan.ledger, listed.files, planner.examined)
    warnings = [*plan.warnings, *gone]
    if waiting := [each.file.name for each in planner.examined.values() if each.is_waiting]:
        more = f" and {len(waiting) - 1:,} more" if len(waiting) > 1 else ""
        warnings.append(f"The unfinished end of {waiting[0]}{more} waits for a later run.")
    overwritten = overwritten_folders(ledger, plan.ledger, listed.files, plan.parts)
    overwritten += rewrites.refilled
    return Increment(
        plan.ledger, groups, totals, first, owed, warnings, overwritten, fits_known_files
    )


def _refuse_only_file(planner: ReadPlanner, store_name: str) -> None:
    """Raise a UsageError if the only file of the input needs a decision before it can be read."""
    for examined in planner.examined.values():
        name, problem = examined.file.name, examined.problem
        if problem and problem.kind == "rewritten":
            raise UsageError(
                f"{name} was rewritten: bytes that {store_name} has counted are now different, so "
                f"nothing was saved. Run once with {param('rewritten', 'skip')} to count only what "
                f"is added from now on, or with {param('rewritten', 'count')} if all its lines are "
                f"new; or count its days again with {param('recount_from')}"
            )
        if problem and problem.kind == "unreadable":
            raise UsageError(f"cannot read {name}: {problem.reason}")


def _dataset_of(plan: ReadPlan, listed: FileDataset) -> FileDataset:
    unsplit = {
        each.examined.file.location
        for each in plan.matches
        if not each.examined.is_seekable and (each.examined.is_waiting or each.examined.problem)
    }
    seekable = {each.examined.file.location for each in plan.matches if each.examined.is_seekable}
    unsplit |= {part.location for part in plan.parts if part.first} - seekable
    return replace(
        listed,
        files=plan.parts,
        request=replace(listed.request, counts_files=True),
        unsplit=frozenset(unsplit),
    )


def _read(
    sketcher: Sketcher, dataset: FileDataset, plan: ReadPlan, saves_rejects: bool
) -> tuple[NewGroups, Scan]:
    scan = Scan(dataset, checks_fields=False, saves_rejects=saves_rejects)
    if not plan.parts:
        return sketcher.nothing(), scan
    examined = {each.examined.file.location: each.examined for each in plan.matches}
    groups, scan = sketcher.over(scan, [each.raw_digest for each in examined.values()])
    for location in dict.fromkeys(part.location for part in in_reading_order(plan.parts)):
        each = examined[location]
        # Only the pass finds damage within a table's pages, and the file is then held back.
        damage = None if each.is_table else scan.stats.damaged.pop(each.file.name, None)
        _check_unchanged(each, damage)
    return groups, scan


def _problems(plan: ReadPlan, stats: ScanStats, max_rejected: float) -> dict[str, Problem]:
    """Return the problem of each file of a plan that the pass has skipped, or largely rejected."""
    files: dict[str, InputFile] = {part.location: part for part in plan.parts}
    problems = {
        location: Problem("skipped", stats.skipped[file.name])
        for location, file in files.items()
        if file.name in stats.skipped
    }
    for location, file in files.items():
        if file.name in stats.damaged:
            problems[location] = Problem("damaged", stats.damaged[file.name])
    new = {each.examined.file.location for each in plan.matches if not each.counted}
    for location in files.keys() & _only_ignored(stats, new):
        reason = f"the new lines of {files[location].name} are all of another kind of log"
        problems[location] = Problem("skipped", reason)
    for location in files.keys() & _over_limit(stats, max_rejected, new):
        rejected = stats.rejected_in[location]
        records = rejected + stats.parsed_in[location]
        problems[location] = Problem(
            "rejected", f"{rejected:,} of its {records:,} new records were rejected"
        )
    return problems


def _check_unchanged(examined: ExaminedFile, damage: str | None) -> None:
    """Raise a JobError unless the pass read the bytes that were examined, as the ledger claims."""
    if not has_same_bytes(examined) or (damage and not (examined.problem or examined.is_waiting)):
        raise JobError(
            f"{examined.file.name} could not be read to its end "
            f"({damage or 'it was rotated meanwhile'}), so nothing was saved; run again"
        )


def recount_range(
    snapshot: Snapshot | None, ledger: Ledger, from_: Time | None, to: Time | None
) -> Period | None:
    """Return the range that a call asks to recount, or None if there is none."""
    if from_ is None and to is None:
        return None
    both = " and ".join(map(param, _KEYWORDS))
    if snapshot is None:
        raise UsageError(f"there is no store at {ledger.store_name} yet; leave out {both}")
    if from_ is None or to is None:
        raise UsageError(f"a recount needs both {both}")
    if ledger.other_sources():
        raise UsageError(
            f"{snapshot.name} also has records of another {param('source_name')}, which a recount "
            "would drop; fill a new store instead"
        )
    zone, period = snapshot.definition.timezone, snapshot.levels[0].period
    start = parse_edge(snapshot, "recount_from", from_, zone, 0)
    times = Period(start, parse_edge(snapshot, "recount_to", to, zone, 0))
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


def recount(snapshot: Snapshot, increment: Increment, whole: Increment, times: Period) -> Increment:
    """Return an increment whose records in a range are those of `whole`, which has all of them."""
    for each in (each for each in [*increment.owed, *whole.owed] if each.is_failure):
        raise UsageError(
            f"{each.name} is held back ({each.reason}), so a recount could lose its records, and "
            f"nothing was changed; fix the file, or leave it out with {param('exclude')}"
        )
    if not whole.is_complete:
        raise UsageError(
            "some of the input is damaged or rejected, so a recount could lose its records, and "
            f"nothing was changed; fix it, or raise {param('max_rejected')}"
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
            f"Counted rows were deleted from {overwritten[0]}{more}, and new files were added. If "
            f"these have the same rows, up to {counted(groups.records, 'record')}{times} now count "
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
    return describe_range(snapshot, Period(first, stored_window(snapshot).after(last)))


def _only_ignored(stats: ScanStats, new: Collection[str]) -> list[str]:
    """Return the files in which all lines that were read are of another kind than expected."""
    return [
        each
        for each, count in stats.ignored_in.items()
        if count > (0 if each in new else _FEW_REJECTED) and not stats.parsed_in[each]
    ]


def _over_limit(stats: ScanStats, max_rejected: float, new: Collection[str]) -> list[str]:
    """Return the files to hold back. Nothing has been counted yet of those in `new`."""
    parsed, rejected = stats.parsed_in, stats.rejected_in
    over = [each for each, n in rejected.items() if n > max_rejected * (n + parsed[each])]
    unread = {each for each in new if not parsed[each]}
    bad = {each for each in over if rejected[each] > _FEW_REJECTED or each in unread}
    others = sum(n for each, n in rejected.items() if each not in bad)
    records = others + sum(n for each, n in parsed.items() if each not in bad)
    return over if others > max_rejected * records else sorted(bad)
