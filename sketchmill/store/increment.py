"""This module reads the part of the input that a store has not counted."""

import time
from dataclasses import dataclass, replace

from sketchmill.errors import JobError, UsageError, param
from sketchmill.input.datasets.base import Scan
from sketchmill.input.datasets.files import FileDataset
from sketchmill.input.files.splits import in_reading_order
from sketchmill.storage.listing import InputFile
from sketchmill.store.file_counts import FileCountingReader, FileStats
from sketchmill.store.ledger.examination import ExaminedFile, Problem, raw_digest_of
from sketchmill.store.ledger.ledger import Ledger
from sketchmill.store.ledger.owed import OwedFile
from sketchmill.store.ledger.owing import Owing
from sketchmill.store.ledger.plan import Plan, Planner
from sketchmill.store.ledger.tables import delta_rewrites, overwritten_folders
from sketchmill.store.new_groups import NewGroups, Sketcher
from sketchmill.store.state import Totals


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

    @property
    def is_complete(self) -> bool:
        """Whether no file was held back for a fault."""
        return not any(each.is_failure for each in self.owed)


def read_increment(
    ledger: Ledger, listed: FileDataset, sketcher: Sketcher, rewritten: str, max_rejected: float
) -> Increment:
    """Compare the listed files with the ledger, and read what is new in those that can be read.

    `rewritten` and `max_rejected` are as for `Store.ingest`.
    """
    now, rewrites = time.time(), delta_rewrites(ledger, listed.files)
    files = {file.location: file for file in (*listed.files, *rewrites.originals)}
    listed = replace(listed, files=list(files.values())) if rewrites.originals else listed
    owing = Owing(ledger, (listed.request_for(sketcher.fold.specs), max_rejected), now)
    changed = [
        file
        for file in listed.files
        if not ledger.is_unchanged(file, now) and owing.repeated(file) is None
    ]
    planner = Planner(ledger, listed, changed, rewrites, now)
    plan = planner.plan(rewritten)
    if len(listed.files) == 1:
        _refuse_only_file(planner, ledger.store_name)
    dataset = _dataset_of(plan, listed)
    first = Scan(dataset, checks_fields=False, saves_rejects=True)
    groups, stats = _read(sketcher, first, plan)
    fits_known_files = True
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
            groups, stats = _read(sketcher, Scan(dataset, checks_fields=False), plan)

    read = {part.location for part in plan.parts}
    totals = Totals(
        files=sum(not match.counted for match in plan.matches),
        size=dataset.size,
        parsed=sum(stats.parsed_in[location] for location in read),
        rejected=sum(stats.rejected_in[location] for location in read),
    )
    owed, gone = owing.record(plan.ledger, listed.files, planner.examined)
    warnings = [*plan.warnings, *gone]
    if waiting := [each.file.name for each in planner.examined.values() if each.is_waiting]:
        more = f" and {len(waiting) - 1:,} more" if len(waiting) > 1 else ""
        warnings.append(f"The unfinished end of {waiting[0]}{more} waits for a later run.")
    overwritten = overwritten_folders(ledger, plan.ledger, listed.files, plan.parts)
    return Increment(
        plan.ledger, groups, totals, first, owed, warnings, overwritten, fits_known_files
    )


def _refuse_only_file(planner: Planner, store_name: str) -> None:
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


def _dataset_of(plan: Plan, listed: FileDataset) -> FileDataset:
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
        request=replace(listed.request, new_reader=FileCountingReader),
        unsplit=frozenset(unsplit),
    )


def _read(sketcher: Sketcher, scan: Scan, plan: Plan) -> tuple[NewGroups, FileStats]:
    if not plan.parts:
        return sketcher.nothing(), FileStats()
    groups, stats = sketcher.over(scan), scan.stats
    assert isinstance(stats, FileStats)
    examined = {each.examined.file.location: each.examined for each in plan.matches}
    for location, name in {
        part.location: part.name for part in in_reading_order(plan.parts)
    }.items():
        _check_unchanged(examined[location], stats.damaged.pop(name, None))
    return groups, stats


def _problems(plan: Plan, stats: FileStats, max_rejected: float) -> dict[str, Problem]:
    """Return the problem of each file of a plan that the pass has skipped, or largely rejected."""
    files: dict[str, InputFile] = {part.location: part for part in plan.parts}
    problems = {
        location: Problem("skipped", stats.skipped[file.name])
        for location, file in files.items()
        if file.name in stats.skipped
    }
    new = {each.examined.file.location for each in plan.matches if not each.counted}
    for location in files.keys() & stats.only_ignored(new):
        reason = f"the new lines of {files[location].name} are all of another kind of log"
        problems[location] = Problem("skipped", reason)
    for location in files.keys() & stats.over_limit(max_rejected, new):
        rejected = stats.rejected_in[location]
        records = rejected + stats.parsed_in[location]
        problems[location] = Problem(
            "rejected", f"{rejected:,} of its {records:,} new records were rejected"
        )
    return problems


def _check_unchanged(examined: ExaminedFile, damage: str | None) -> None:
    """Raise a JobError unless the pass read the bytes that were examined, as the ledger claims."""
    try:
        # Each read of an object has checked its version, so the driver need not fetch it again.
        is_object = bool((examined.file.archive or examined.file).version)
        is_same = is_object or raw_digest_of(examined.file) == examined.raw_digest
    except OSError:
        is_same = False
    if not is_same or (damage and not (examined.problem or examined.is_waiting)):
        raise JobError(
            f"{examined.file.name} could not be read to its end "
            f"({damage or 'it was rotated meanwhile'}), so nothing was saved; run again"
        )
