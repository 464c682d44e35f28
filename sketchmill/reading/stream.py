"""A LogStream plans the micro-batches of `readStream`, so that each line of some logs is read once.

A store's ledger says which bytes are new. It is kept in the stream's offsets, which Spark saves
before it runs a batch. A batch names contents and not paths, because its files may be renamed,
truncated or compressed before it is read, while it is read, or before it is replayed.
"""

import base64
import functools
import glob
import json
import os
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import field, replace
from typing import Any, NamedTuple

import pyarrow as pa

from sketchmill.classes import dataclass
from sketchmill.engines.selection import Engines
from sketchmill.errors import JobError, UsageError, param
from sketchmill.input.datasets.files import FileDataset
from sketchmill.input.datasets.opening import list_input
from sketchmill.input.files.source import Source
from sketchmill.input.files.splits import Split, Task, plan_tasks
from sketchmill.input.opening import LayoutCache
from sketchmill.input.request import ScanRequest
from sketchmill.input.scan_stats import ScanStats
from sketchmill.input.survey import FileSample
from sketchmill.reading.plan import ReadingPlan
from sketchmill.storage.filesystems import local_path
from sketchmill.storage.listing import InputFile, NoFilesError
from sketchmill.store.ledger.examination import ExaminedFile, Examiner, has_same_bytes, head_of
from sketchmill.store.ledger.fingerprints import Fingerprint
from sketchmill.store.ledger.ledger import Ledger
from sketchmill.store.ledger.planning import UNREAD_LINES, ReadPlan, ReadPlanner
from sketchmill.store.ledger.tables import delta_rewrites

FORMAT_VERSION = 1
# Each offset has about 1 kB for each file, and Spark's JSON parser takes strings of up to 20 MB.
MAX_FILES = 10_000
# A rotation takes a moment, in which a listing may contradict the files.
_ATTEMPTS, _PAUSE_SECONDS = 4, 0.1
# A file may be missing only because its disk is not mounted, and must not count again then.
_KEPT_SECONDS = 7 * 24 * 3600
# A micro-batch may have a single line, so `max_rejected` is a share of at least this many.
_FEW_RECORDS = 1000
_ROTATED_SUFFIXES = ("[-._][0-9]*", ".gz")


class Extent(NamedTuple):
    """An Extent has the records that begin within a range of one content of the ledger."""

    key: str
    location: str
    """The content was at this path when it was planned."""
    start: int
    end: int
    is_divisible: bool
    """False if it would have to be read from the file's start for each piece."""


@dataclass
class Offset:
    """An Offset is the state of a stream after a batch, and the table of its ledger."""

    number: int = 0
    entries: Mapping[str, bytes] = field(default_factory=dict)
    batch: Sequence[Extent] = ()
    backlog: Sequence[Extent] = ()
    """The ledger counts these too, but they did not fit into the batch."""
    missing_since: Mapping[str, float] = field(default_factory=dict)
    """This has the ledger's keys whose files are gone, with the time when that was noticed."""
    next_version: int = 1
    name = "the stream"

    def read_entries(self, kind: str) -> dict[str, bytes]:
        return dict(self.entries)

    def save_entries(
        self, kind: str, entries: Mapping[str, bytes], changed: Mapping[str, bytes], compact: bool
    ) -> None:
        self.entries = {key: each for key, each in entries.items() if each}
        self.next_version += 1

    def to_json(self) -> dict[str, Any]:
        """Return what Spark keeps in the checkpoint. Its keys and orders are part of the format."""
        entries = {key: each.hex() for key, each in self.entries.items()}
        state = [entries, self.batch, self.backlog, self.missing_since, self.next_version]
        packed = base64.b64encode(zlib.compress(json.dumps(state).encode())).decode()
        return {"version": FORMAT_VERSION, "number": self.number, "state": packed}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Offset":
        """Read an offset from the checkpoint."""
        if saved.get("version") != FORMAT_VERSION:
            raise UsageError(
                "the checkpoint is that of another source or of a later release; upgrade "
                "sketchmill, or name a new checkpointLocation"
            )
        state = json.loads(zlib.decompress(base64.b64decode(saved["state"])))
        entries, *lists, missing_since, next_version = state
        batch, backlog = ([Extent(*each) for each in extents] for extents in lists)
        entries = {key: bytes.fromhex(each) for key, each in entries.items()}
        return cls(saved["number"], entries, batch, backlog, missing_since, next_version)


class Piece(NamedTuple):
    """A Piece is a range of a content for one task, with the file that last had the content."""

    extent: Extent
    content: Fingerprint
    holder: ExaminedFile


@dataclass
class LogStream:
    """A LogStream plans batches on the driver, and its copies on the executors read them."""

    plan: ReadingPlan
    paths: Sequence[str]
    options: Mapping[str, Any]
    """These are the checked keywords of `read`, and the options that only a stream has."""
    _holders: dict[str, ExaminedFile] = field(default_factory=dict)
    _idle: Offset | None = None
    """This has what the ledger has learned since the last batch, from files without new lines."""
    _held_back: set[InputFile] = field(default_factory=set)
    """These files had a problem, and are not tried again until they change."""

    def next_offset(
        self, start: Offset, max_bytes: int | None, max_files: int | None, may_list: bool = True
    ) -> Offset | None:
        """Return the offset after the next batch, or None if there is nothing to read."""
        state = self._idle if self._idle and self._idle.number == start.number else start
        if may_list and not start.backlog:
            state = self._idle = self._with_new_lines(state)
        # The first listing is saved in any case, since it says which rotated files were there.
        if start.number and not state.backlog:
            return None
        batch, backlog = _divided(state.backlog, max_bytes, max_files)
        self._idle = None
        return replace(state, number=start.number + 1, batch=batch, backlog=backlog)

    def tasks(self, end: Offset) -> list[list[Piece]]:
        """Return the pieces of each task of the batch that ends at an offset."""
        contents, listing = Ledger(end).contents(), functools.cache(self._files)
        pieces: dict[InputFile, Piece] = {}
        for extent in end.batch:
            content = contents[extent.key]
            holder = self._holders.get(extent.key) or self._find(extent, content, listing())
            if holder := holder or self._find_again(extent, content):
                self._holders[extent.key] = holder
                size = extent.end if holder.is_seekable else holder.file.size
                part = holder.file._replace(first=extent.start, size=size)
                pieces[part] = Piece(extent, content, holder)
        whole = {file.location for file, each in pieces.items() if not each.holder.is_seekable}
        tasks = plan_tasks(list(pieces), self.options.get("split_size"), whole)
        return [[_cut(pieces[x.file], x) for x in task.splits] for task in tasks if task.splits]

    def batches(self, pieces: Iterable[Piece]) -> Iterator[pa.RecordBatch]:
        """Yield the records of a task, and then fail or warn if anything was wrong with them."""
        plan, totals = replace(self.plan, request=self._request()), ScanStats()
        for piece in pieces:
            yield from self._read(plan, piece, totals)
        plan.check_task(totals, max(_FEW_RECORDS / max(totals.records, 1), 1))
        # A folder of logs usually has an error log too, which a store skips in the same way.
        plan.check_accepted(replace(totals, skipped={}), "max_rejected" in self.options)
        plan.announce(totals, is_whole=False)

    def _read(self, plan: ReadingPlan, piece: Piece, totals: ScanStats) -> Iterator[pa.RecordBatch]:
        """Yield the records of a piece. If its file is rotated meanwhile, go on in the new one."""
        holder: ExaminedFile | None = piece.holder
        sent = 0
        while holder is not None:
            split, stats, seen = _split_of(holder, piece), ScanStats(), 0
            try:
                for batch in plan.batches(Task(0, (split,)), stats):
                    if not has_same_bytes(holder):
                        break
                    if (seen := seen + len(batch)) > sent:
                        yield batch.slice(max(len(batch) - (seen - sent), 0))
                        sent = seen
            except (OSError, UsageError):
                if has_same_bytes(holder):
                    raise
            if has_same_bytes(holder):
                if holder.is_waiting or holder.problem:  # The damage lies beyond the content.
                    stats.damaged.clear()
                totals.merge(stats)
                return
            holder = self._find_again(piece.extent, piece.content)

    def _request(self) -> ScanRequest:
        # A file that grows gets a new layout each time, so one cache would grow without end.
        return replace(self.plan.request, layouts=LayoutCache())

    def _list(self, paths: Iterable[str]) -> dict[str, InputFile]:
        files: dict[str, InputFile] = {}
        for path in paths:
            with ExitStack() as cleanup, suppress(NoFilesError):
                files |= {x.location: x for x in list_input([path], self.options, cleanup)}
        return files

    def _files(self) -> list[InputFile]:
        """List the input, with the rotated files of a path such as access.log or *.log."""
        rotated = [
            (glob.escape(path) if os.path.exists(path) else path) + suffix
            for path in filter(None, map(local_path, self.paths))
            for suffix in (() if os.path.isdir(path) else _ROTATED_SUFFIXES)
        ]
        files = self._list(self.paths)
        if len(files := self._list(rotated) | files) > MAX_FILES:
            raise JobError(
                f"{self.plan.name} has {len(files):,} files, and a stream follows at most "
                f"{MAX_FILES:,}; name fewer, or leave out old ones with {param('exclude')}"
            )
        return [files[location] for location in sorted(files)]

    def _with_new_lines(self, state: Offset) -> Offset:
        """Return the state whose backlog has the lines that the ledger did not know."""
        for attempt in range(1, _ATTEMPTS):
            with suppress(UsageError):
                if planned := self._try_plan(replace(state)):
                    return planned
            time.sleep(attempt * _PAUSE_SECONDS)
        return self._try_plan(replace(state)) or state

    def _try_plan(self, state: Offset) -> Offset | None:
        """Plan into a state, or return None if a file changed while it was being examined."""
        ledger, now, files, request = Ledger(state), time.time(), self._files(), self._request()
        rewrites = delta_rewrites(ledger, files)
        changed = [x for x in files if not (ledger.is_unchanged(x, now) or x in self._held_back)]
        if not changed:
            return state
        with ExitStack() as cleanup:
            engines, sample = Engines({"engine": "inline"}, cleanup), FileSample(files, request)
            listed = FileDataset(
                engines=engines, name=self.plan.name, request=request, sample=sample, files=files
            )
            # A removed file of a Delta table is not listed, so a replay could not find it.
            if rewrites.originals:
                rewrites.rewritten |= rewrites.compacted
                rewrites.compacted, rewrites.originals = set(), []
            planner = ReadPlanner(ledger, listed, changed, rewrites, now)
            plan = planner.plan(self.options.get("rewritten", "refuse"))
        examined = planner.examined.values()
        if not all(has_same_bytes(each) for each in examined if each.raw_digest):
            return None
        self._check(examined, plan)
        self._held_back.update(each.file for each in examined if each.problem)
        matches = {each.examined.file.location: each for each in plan.matches}
        self._holders, extents = {}, []
        # What was rotated out of the input before the stream began is no part of it.
        own = matches if state.number else self._list(self.paths)
        wanted = {each.key for location, each in matches.items() if location in own}
        for part in sorted(plan.parts, key=lambda each: each.modified):
            key, holder = matches[part.location].key, matches[part.location].examined
            if key in wanted:
                start, end = max(part.first - holder.offset, 0), part.last - holder.offset
                extents.append(Extent(key, part.location, start, end, holder.is_seekable))
                self._holders[key] = holder
        gone = {key: state.missing_since.get(key, now) for key in plan.ledger.unused_keys(files)}
        # Among equals a content sorts before its paths, so it is never forgotten first.
        recent = sorted((-since, key) for key, since in gone.items() if since > now - _KEPT_SECONDS)
        plan.ledger.forget(gone.keys() - {key for _, key in recent[:MAX_FILES]})
        plan.ledger.save()
        return replace(state, backlog=extents, missing_since=gone)

    def _check(self, examined: Iterable[ExaminedFile], plan: ReadPlan) -> None:
        """Fail for a file whose lines cannot be read once, and log what the ledger has assumed."""
        notes = list(plan.warnings)
        for file, problem in ((each.file, each.problem) for each in examined if each.problem):
            if problem.kind == "rewritten":
                raise UsageError(
                    f"{file.name} was rewritten, so its lines may have been read before; set the "
                    'option "rewritten" to "skip" to read only what it gets from now on, or to '
                    '"count" to read all of it'
                )
            if problem.kind in ("damaged", "unreadable") and self._fails_on_loss:
                raise UsageError(
                    f"{file.name} is {problem.kind}: {problem.reason}; restore it, leave it out "
                    f'with {param("exclude")}, or set the option "failOnDataLoss" to false'
                )
            notes.append(f"{file.name} is {problem.kind}: {problem.reason}.")
        for note in notes:
            if UNREAD_LINES in note and self._fails_on_loss:
                raise UsageError(f'{note} To go on without them, set "failOnDataLoss" to false.')
            self.plan.warn(note)

    @property
    def _fails_on_loss(self) -> bool:
        return bool(self.options.get("failondataloss", True))

    def _find(
        self, extent: Extent, content: Fingerprint, files: Iterable[InputFile], partly: bool = False
    ) -> ExaminedFile | None:
        """Return a file that begins with a content, or else `partly` with some of the extent."""
        request, lengths = self._request(), {content.head_digest: {content.length}}
        examiner = Examiner(request, time.time(), lengths, {}, ())
        for file in sorted(files, key=lambda x: (x.location != extent.location, -x.modified)):
            with suppress(OSError):
                head = head_of(Source(file, request.options.encoding))
                if content.head_digest not in head.line_digests and not partly:
                    continue
                holder = examiner.examine(file)
                if holder.content is None:
                    continue
                shared, differs = holder.content.shared_with(content)
                # A copy that ends within the content still has the extent if it is long enough.
                needed = extent.start + 1 if partly else extent.end
                if shared and not differs and holder.content.length >= needed:
                    return holder
        return None

    def _find_again(self, extent: Extent, content: Fingerprint) -> ExaminedFile | None:
        """Find the file that has an extent now. If none has, fail, or return what is left."""
        files: list[InputFile] = []
        for attempt in range(_ATTEMPTS):
            time.sleep(attempt * _PAUSE_SECONDS)
            with suppress(UsageError):
                files = self._files()
            if holder := self._find(extent, content, files):
                return holder
        message = f"lines of {extent.location} were deleted or overwritten before they were read"
        if self._fails_on_loss:
            raise JobError(
                f'{message}; restore the file in the input, or set the option "failOnDataLoss" to '
                "false to go on without them"
            )
        self.plan.warn(f"Some {message}.")
        return self._find(extent, content, files, partly=True)


def _split_of(holder: ExaminedFile, piece: Piece) -> Split:
    """Return the split of a file that has a piece, whose last record may end after the extent."""
    assert holder.content is not None
    length = min(holder.content.length, piece.content.length)
    part = holder.part(min(piece.extent.start, length), min(piece.extent.end, length), length)
    return Split(part, part.first, part.last) if holder.is_seekable else Split.whole(part)


def _cut(piece: Piece, split: Split) -> Piece:
    """Return the piece with only the records of one of its splits."""
    extent = piece.extent._replace(start=split.start, end=split.end)
    return piece._replace(extent=extent) if piece.holder.is_seekable else piece


def _divided(
    extents: Sequence[Extent], max_bytes: int | None, max_files: int | None
) -> tuple[list[Extent], list[Extent]]:
    """Return the extents of a batch within some limits, and those that are left for later ones."""
    batch, room = list[Extent](), max_bytes or 2**62
    for number, extent in enumerate(extents[:max_files]):
        if (size := extent.end - extent.start) > room and extent.is_divisible:
            cut = extent.start + room
            rest = [extent._replace(start=cut), *extents[number + 1 :]]
            return [*batch, extent._replace(end=cut)], rest
        if size > room and batch:
            break
        batch.append(extent)
        if (room := room - size) <= 0:
            break
    return batch, list(extents[len(batch) :])
