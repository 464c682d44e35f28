"""A ReadPlan says which bytes of the input are new, and has a ledger that counts them."""

import glob
import os
import statistics
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import field, replace

from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, counted, param
from sketchmill.garbage import collector_paused
from sketchmill.input.datasets.files import FileDataset
from sketchmill.input.files.compression import CorruptionError
from sketchmill.storage.listing import InputFile, list_files
from sketchmill.store.ledger.examination import ExaminedFile, Examiner, Problem
from sketchmill.store.ledger.fingerprints import FULLY_COVERED
from sketchmill.store.ledger.joins import Join, JoinFinder
from sketchmill.store.ledger.ledger import FileState, Ledger
from sketchmill.store.ledger.matching import Match, Matcher, counted_once, log_name
from sketchmill.store.ledger.tables import DeltaRewrites

# Searching reads the new bytes once more, so beyond this many it takes a sign of a join.
_ALWAYS_SEARCHED_BYTES = 64 << 20
# To open a smaller remote file again costs more than to read it.
_MIN_SEARCHED_REMOTE_BYTES = 1 << 20
REWRITTEN = Problem("rewritten", "bytes that the store has counted are now different")
_REWRITTEN_ROWS = Problem("rewritten", "its table may have moved counted rows into it")
_MAX_EXAMINED = 4
UNREAD_LINES = "has lines that no run has read"
"""A warning has these words if it is certain that lines have left the input unread."""
_REMEDY = "name its folder as the input, and not the file alone"


@dataclass
class ReadPlan:
    """A ReadPlan has the parts of files to read, and a ledger in which they are counted."""

    ledger: Ledger
    matches: list[Match]
    parts: list[InputFile] = field(default_factory=list)
    """Each is a file that is limited to a range of records that have not been counted."""
    warnings: list[str] = field(default_factory=list)


class ReadPlanner:
    """A ReadPlanner examines the changed files once, and plans for those that are not held back."""

    def __init__(
        self,
        ledger: Ledger,
        listed: FileDataset,
        changed: Sequence[InputFile],
        rewrites: DeltaRewrites,
        now: float,
    ) -> None:
        self._ledger, self._listed, self._rewrites = ledger, listed, rewrites
        self.examined: dict[str, ExaminedFile] = {}
        """This maps the location of each changed file to what was found in it."""
        self._joined: dict[tuple[str, int], Join] = {}
        self._unfinished_joins: list[str] = []
        if changed:
            self._examine_all(changed, now)
            self._hold_back_corrupt_members()

    def hold_back(self, location: str, problem: Problem) -> None:
        """Leave a file out of the plans from now on."""
        file, earlier = self.examined[location].file, self.examined[location].problem
        # Damage explains why the readable part of a file has no known format, or is rejected.
        is_damaged = earlier is not None and earlier.kind == "damaged"
        self.examined[location] = ExaminedFile(file, problem=earlier if is_damaged else problem)
        self._joined = {key: each for key, each in self._joined.items() if each == Join()}

    def plan(self, rewritten: str) -> ReadPlan:
        """Return the plan for the files as they stand. `rewritten` is as for `Store.ingest`."""
        if not self.examined:
            return ReadPlan(self._ledger.copy(), [])
        while (plan := self._try_plan(rewritten)) is None:
            pass
        return plan

    def _try_plan(self, rewritten: str) -> ReadPlan | None:
        """Return a plan, or None after leaving out a file on which other matches may depend."""
        matcher = Matcher(ledger := self._ledger.copy())
        unchanged = [file for file in self._listed.files if file.location not in self.examined]
        with collector_paused():  # The index has a set for each first line of each file.
            matches = matcher.match_all(list(self.examined.values()), unchanged)
        plan = ReadPlan(ledger, self._with_table_rewrites(matches))
        if refused := [
            each for each in plan.matches if each.is_rewritten and rewritten == "refuse"
        ]:
            for match in refused:
                file, content = match.examined.file, match.examined.content
                head_digest = content.head_digest if content and not match.examined.is_table else 0
                problem = _REWRITTEN_ROWS if file.table_part else REWRITTEN
                self.hold_back(file.location, problem._replace(head_digest=head_digest))
            return None
        self._search([each for each in plan.matches if not each.is_rewritten], matcher)
        for match in plan.matches:
            file = match.examined.file
            joined = self._joined.get((file.location, match.counted), Join())
            if joined.ends_within and not match.examined.is_final:
                # The rest of that content could not be recognized if its start were recorded now.
                self.examined[file.location] = ExaminedFile(file, is_waiting=True)
                self._joined.clear()
                self._unfinished_joins.append(file.name)
                return None
            if match.is_rewritten and rewritten == "skip":
                plan.warnings.append(
                    f"{file.name} was rewritten; what it holds now is taken as counted."
                )
                continue
            if joined.ranges and match.first_part:
                # The first of the joined files may be joined again, in another order.
                ledger.put_content(ledger.new_content_key(), match.first_part)
            assumptions = _assumptions(match, joined, matcher)
            plan.warnings += (f"{file.name} {each}." for each in assumptions)
            plan.parts += _new_parts(match, joined)
        plan.parts.sort(key=lambda file: (file.location, file.first))
        plan.warnings += self._rotation_warnings(plan, matcher)
        plan.warnings += (
            f"{name} ends within a longer file that was counted, as a copy under way does, so all "
            "of it waits until it is complete or a day old; if that file is the log of another "
            f"server, read each with its own {param('source_name')}."
            for name in self._unfinished_joins
        )
        return plan

    def _with_table_rewrites(self, matches: Iterable[Match]) -> list[Match]:
        """Correct the matches of the files into which a Delta table has moved counted rows."""
        compacted, rewritten = self._rewrites.compacted, self._rewrites.rewritten
        originals = (self.examined.get(file.location) for file in self._rewrites.originals)
        if not all(each and each.content and not each.problem for each in originals):
            compacted, rewritten = set(), rewritten | compacted

        def corrected(match: Match) -> Match:
            location = match.examined.file.location
            if location in compacted:
                return match._replace(counted=match.length, is_rewritten=False, warning=None)
            if location in rewritten and not match.counted:
                return match._replace(is_rewritten=True)
            return match

        return list(map(corrected, matches))

    def _examine_all(self, changed: Sequence[InputFile], now: float) -> None:
        matcher = Matcher(self._ledger)
        lengths, request = matcher.lengths(), self._listed.request
        states = filter(None, map(self._ledger.state_of, changed))
        earlier = {each.location: each.length or each.size for each in states}
        self._examiner = Examiner(request, now, lengths, earlier, set(matcher.archives))
        self._examine(self._examiner, changed)
        # Two copies of one content, of which one is shorter, must be compared at its end.
        new_lengths = _lengths_of(self.examined.values())
        again = {key for key, each in self.examined.items() if _lacks_digest(each, new_lengths)}
        holders = {
            holder.location: key
            for each in self.examined.values()
            if each.content and (each.is_final or not each.is_archive)
            for key in matcher.undecided(each.content)
            for holder in matcher.holders(key)
        }
        for head_digest, more in new_lengths.items():
            lengths[head_digest] = lengths.get(head_digest, set()) | more
        examiner, again = replace(self._examiner, archives=()), again | holders.keys()
        if files := [file for file in self._listed.files if file.location in again]:
            self._examine(examiner, files)
        # The longer file may be the log of another server, which separate runs read.
        for location in sorted(holders.keys() - self.examined.keys()):
            if os.path.isfile(location):
                file = InputFile(location, location, os.path.getsize(location), now)
                self._add_digests(holders[location], matcher, examiner.examine(file))

    def _hold_back_corrupt_members(self) -> None:
        """Hold back the members of a compressed tar whose data is corrupt, as any may be wrong."""
        corrupt = {
            location: each.problem
            for location, each in self.examined.items()
            if each.problem
            and each.file.member
            and isinstance(each.file.member.damage, CorruptionError)
        }
        for location, each in list(self.examined.items()) if corrupt else ():
            if (member := each.file.member) and member.stream in corrupt:
                self.hold_back(location, corrupt[member.stream])

    def _add_digests(self, key: str, matcher: Matcher, examined: ExaminedFile) -> None:
        """Give a content the digests that were taken from a file, if that still holds it."""
        known, found = matcher.contents[key], examined.content
        if found and found.begins_with(known.length, known.digests[known.length]):
            more = {end: each for end, each in found.digests.items() if end < known.length}
            self._ledger.put_content(key, known._replace(digests=known.digests | more))

    def _examine(self, examiner: Examiner, files: Sequence[InputFile]) -> None:
        size = sum(min(file.size, 8 * FULLY_COVERED) for file in files)
        for each in self._listed.map_tasks(examiner.examine_all, files, size):
            self.examined[each.file.location] = each

    def _search(self, matches: Sequence[Match], matcher: Matcher) -> None:
        """Search the files that may have been joined from others, unless that has been done."""
        if len(matcher.contents) < 2:
            return
        usual = statistics.median(each.length for each in matcher.contents.values())
        wanted = {
            each.examined.file.location: each
            for each in matches
            if _may_be_joined(each, usual)
            and (each.examined.file.location, each.counted) not in self._joined
        }
        if wanted:
            finder = JoinFinder(matcher, self._listed.request.options.encoding)
            files = [each.examined.file for each in wanted.values()]
            size = sum(each.length - each.counted for each in wanted.values())
            self._joined |= self._listed.map_files(
                lambda file: (
                    (file.location, wanted[file.location].counted),
                    finder.find(wanted[file.location]),
                ),
                files,
                size,
            )

    def _rotation_warnings(self, plan: ReadPlan, matcher: Matcher) -> Iterator[str]:
        listed = {file.location for file in self._listed.files}
        rewritten = {each.examined.file.location for each in plan.matches if each.is_rewritten}
        examiner = replace(self._examiner, lengths=matcher.lengths())
        for location, examined in self.examined.items():
            seen = self._ledger.state_of(examined.file)
            if seen and not examined.problem and location not in rewritten:
                warning = rotation_warning(examined.file, seen, listed, examiner, matcher)
                yield from filter(None, [warning])


def _may_be_joined(match: Match, usual_length: float) -> bool:
    """Tell whether the new part of a file is worth searching for counted contents."""
    new = match.length - match.counted
    if new <= 0 or match.examined.is_table:
        return False
    if match.first_part:
        return new <= _ALWAYS_SEARCHED_BYTES or new > match.first_part.length // 4
    if "://" in match.examined.file.location and match.length < _MIN_SEARCHED_REMOTE_BYTES:
        return bool(match.counted)
    return new <= _ALWAYS_SEARCHED_BYTES or match.length > 1.5 * usual_length


def _assumptions(match: Match, joined: Join, matcher: Matcher) -> Iterator[str]:
    """Yield what was assumed about a file, in words that follow its name."""
    if match.warning:
        yield match.warning
    if joined.ranges:
        last = ", the last of them in part" if joined.ends_within else ""
        files = counted(len(joined.ranges) + bool(match.first_part), "file")
        yield f"contains {files} that the store knows{last}; their lines are counted once"
    if joined.is_end_assumed:
        yield (
            "ends with lines that begin as a longer file that was counted, so they are taken for "
            "a part of it, although the last of them cannot be compared"
        )
    if other := matcher.other_server(joined.keys, match.examined.file.location):
        yield f"contains the lines with which {other} begins, {counted_once()}"
    if joined.may_repeat:
        yield (
            "has lines with which another file begins, but is not known to contain that file; "
            "they are taken as new, and may count twice"
        )
    if match.examined.lacks_line_end and match.counted < match.length:
        yield "is over a day old, so its last line is counted although it has no line end"
        if not matcher.contents[match.key].line_ends and len(matcher.contents) > 1:
            yield "has no whole line to be known by; if it is a partial copy, it may count twice"


def _new_parts(match: Match, joined: Join) -> Iterator[InputFile]:
    """Yield the file of a match, limited to each range of finished records that is new."""
    examined, start = match.examined, match.counted
    for end, following in (*joined.ranges, (match.length, match.length)):
        if start < end:
            yield examined.part(start, end, end)
        start = max(start, following)


def _lengths_of(examined: Iterable[ExaminedFile]) -> dict[int, set[int]]:
    """Return the lengths of the contents of some files, by their head digest."""
    lengths: dict[int, set[int]] = defaultdict(set)
    for content in filter(None, (each.content for each in examined)):
        lengths[content.head_digest].add(content.length)
    return lengths


def _lacks_digest(examined: ExaminedFile, lengths: Mapping[int, set[int]]) -> bool:
    """Tell whether a file has no digest at the length of a shorter one that begins alike."""
    return (content := examined.content) is not None and any(
        length < content.length and length not in content.digests
        for digest in content.line_digests
        for length in lengths.get(digest, ())
    )


def rotation_warning(
    file: InputFile, seen: FileState, listed: Collection[str], examiner: Examiner, matcher: Matcher
) -> str | None:
    """Return a warning if a path has lost its content, and that may have had unread lines.

    `seen` is the earlier state of the path, and `listed` has the locations of the input.
    """
    if seen.archive_digest or (seen.content_key and seen.content_key in matcher.present):
        return None
    name, is_found = os.path.basename(file.location), seen.content_key is None
    for examined in map(examiner.examine, _rotated_files(file, seen, listed)):
        if examined.content is None:
            continue
        match = matcher.best_match(examined, None)
        is_earlier = match is not None and match.key == seen.content_key
        is_found |= is_earlier
        is_rotated = is_earlier or os.path.basename(examined.file.location).startswith(name)
        if is_rotated and (match is None or match.counted < match.length):
            return f"{file.name} was rotated, and {examined.file.name} {UNREAD_LINES}; {_REMEDY}."
    if is_found or not file.named:
        return None
    return (
        f"{file.name} was rotated or replaced, so any lines that it got after the last run are "
        f"not counted; {_REMEDY}."
    )


def _rotated_files(
    file: InputFile, seen: FileState, listed: Collection[str]
) -> Iterator[InputFile]:
    """Yield the newest files beside one that are named like it, and are not in the input."""
    if file.member is not None or ("://" in file.location and not file.named):
        return
    folder, name = os.path.split(file.location)
    try:
        with ExitStack() as cleanup:
            beside = list_files([glob.escape(f"{folder}/{log_name(name)}") + "?*"], cleanup)
    except UsageError:
        return
    # A compressor may round the time that it copies down to a second.
    recent = [
        each
        for each in beside
        if each.location not in listed and each.modified >= seen.modified - 1
    ]
    yield from sorted(recent, key=lambda each: -each.modified)[:_MAX_EXAMINED]
