"""This module writes the input without its near-duplicates.

The first pass sends a copy of each record to a key of its task, so the input is read only once, and
what is written is what was compared. The numbers of the removed documents later go to the same
keys. A task then writes the other records of one key in their own format, to a folder that appears
when all tasks have finished.
"""

import functools
import itertools
import os
import re
from collections.abc import Callable, Collection, Generator, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow.fs import FileType

from sketches._core.columns.buffers import flags_of, to_arrow
from sketches._core.jit.compiled import Integers
from sketchmill.algorithms.similar.channels import Channel, batch_of, integers, run_starts
from sketchmill.algorithms.similar.comparing import CLUSTERS
from sketchmill.algorithms.similar.copies import (
    Copies,
    DocumentCopyFormat,
    copy_files,
    copy_records,
    format_of,
)
from sketchmill.algorithms.similar.inputs import DocumentInputs
from sketchmill.algorithms.similar.signing import TASK_SHIFT, Signer, TaskSummary
from sketchmill.algorithms.similar.stages import FirstPass, LastStage, RowsOf
from sketchmill.classes import dataclass
from sketchmill.engines.base import Engine, KeyedBlock, Received, Tasks
from sketchmill.engines.blocks import pack_batch
from sketchmill.errors import JobError, UsageError, cause_of, counted, param
from sketchmill.input.batch import Batch
from sketchmill.input.datasets.base import Dataset
from sketchmill.input.layout import Schema
from sketchmill.job import Job
from sketchmill.options import Path, as_path
from sketchmill.storage.filesystems import local_path, real_location, resolve
from sketchmill.storage.listing import is_hidden
from sketchmill.storage.staged_output import MARKER, StagedOutput, files_below
from sketchmill.writers.document import Document

# Spark and Hadoop write _SUCCESS too, but number their parts otherwise: part-00000,
# part-r-00000 or part-00000-UUID-c000.snappy.parquet.
_OWN_PART = re.compile(r"([^/]*=[^/]*/)*part-\d{5,}-\d{5,}(\.[A-Za-z0-9]+){1,2}")
_FOREIGN_PART = re.compile(r"part-([mr]-)?\d{5}")
_FIRST_KEY = 1 << 16
"""The records of task n go to this key plus n, which is beyond the buckets of any channel."""
_REMOVED = Channel(b"x", pa.schema({"index": pa.int64()}), "index", range(0))
"""A removed document is sent as its index in its task, to the key of that task."""
_ROWS = Channel(b"r", CLUSTERS, "number", range(0))
_COPIES_TAG = b"o"
_ROWS_PER_BLOCK = 1 << 13


@dataclass(frozen=True)
class FolderCheck:
    """A FolderCheck decides whether the folder named by `deduplicated` may be written."""

    given: str
    documents: Collection[str] | None
    """If whole files are copied, these are their paths in the folder."""

    def __call__(self, target: str, overwrite: bool) -> None:
        """Refuse a folder with files, unless all are an earlier output and `overwrite` is set."""
        named = f"{param('deduplicated')} {self.given}"
        if local_path(target) is not None and not os.path.isdir(parent := os.path.dirname(target)):
            raise UsageError(f"{named}: {parent} is not a folder; create it first")
        filesystem, path = resolve(target)
        try:
            if filesystem.get_file_info(path).type not in (FileType.NotFound, FileType.Directory):
                raise UsageError(f"{named} exists, and is not a folder; name a new folder")
            files = files_below(target)
        except OSError as error:
            raise UsageError(
                f"cannot list {named}: {cause_of(error)}; check the path and its permissions"
            ) from error
        if files and not overwrite:
            raise UsageError(
                f"{named} exists, and is not empty; name a new folder, or add "
                f"{param('overwrite', True)} to replace an earlier output"
            )
        for name in sorted(files):
            if not self._is_own(target, name, files):
                raise UsageError(
                    f"{named} holds {name}, which is not part of an earlier output; "
                    "name another folder, or remove this one yourself"
                )

    def _is_own(self, target: str, path: str, files: dict[str, int]) -> bool:
        name = path.rpartition("/")[2]
        if name == ".DS_Store" or path == MARKER:
            return True
        # The marker is written last, so any newer file was added or changed by someone else.
        if MARKER not in files or files[path] > files[MARKER]:
            return False
        if _OWN_PART.fullmatch(path):
            return True
        if self.documents is None:
            return False
        # The copies of an earlier input may have any name that a listing would not skip.
        is_foreign = _FOREIGN_PART.match(name) or any(map(is_hidden, path.split("/")))
        if is_foreign and path not in self.documents:
            return False
        if local_path(target) is None:
            return True
        # A file that is moved in keeps its modification time, but not its time of change.
        changed, marked = (os.lstat(f"{target}/{each}").st_ctime_ns for each in (path, MARKER))
        return changed <= marked


def check_outside(given: str, locations: Iterable[str], role: str) -> None:
    """Refuse a location that is the folder or lies within it. `role` says how it is used."""
    folder = real_location(given).rstrip("/") + "/"
    for location in locations:
        # A link within the folder would be replaced with it, wherever the link points.
        parent, _, name = location.rpartition("/")
        own = f"{real_location(parent)}/{name}/" if parent else ""
        if own.startswith(folder) or f"{real_location(location)}/".startswith(folder):
            raise UsageError(
                f"{location} is {role}, and is within {param('deduplicated')} {given}; "
                "name another folder"
            )


class Deduplication:
    """A Deduplication keeps a copy of each record, and writes those that no cluster removes."""

    def __init__(self, job: Job, inputs: DocumentInputs, given: Path, overwrite: bool) -> None:
        """Check the folder before any record is read."""
        if not (location := as_path("deduplicated", given)):
            raise UsageError(f"{param('deduplicated')} is empty; name a new folder")
        for dataset in filter(None, (inputs.dataset, inputs.corpus)):
            check_outside(location, dataset.locations, "read")
        others = filter(None, (job.output, job.options.get("rejects")))
        check_outside(location, map(str, others), "another output")
        dataset = inputs.dataset.with_request(is_verbatim=True, keeps_whole=_needs_earlier_lines)
        self.scan, self._overwrite = job.scan(dataset), overwrite
        paths = None if inputs.folder is None else _document_paths(dataset, inputs.folder)
        self._check, target = FolderCheck(location, paths), real_location(location)
        self._check(target, overwrite)
        self._output = StagedOutput.create(target, job.cleanup)
        self._removed = self._file_count = 0

    def read(self, signer: Signer) -> FirstPass:
        """Make the first pass, which here also sends the copies."""
        copy = functools.partial(_with_copies, signer.folder)
        send = functools.partial(send_with_copies, signer, copy)
        first = FirstPass(*self.scan.exchange(signer.specs, send))
        self.scan.refuse_if_all_skipped()
        return first

    def write(
        self, first: FirstPass, clusters: LastStage | None, lists_kept: bool
    ) -> LastStage | None:
        """Write the kept records, and return the stage that lists the removed ones.

        With `lists_kept`, that stage also has a row for the kept document of each cluster.
        """
        engine = self.scan.engine
        tasks, listing, self._removed = remove_copies(engine, first, clusters, lists_kept)
        written = engine.map(functools.partial(_write, self._output), tasks)
        self._file_count, documents = map(sum, zip(*written, strict=True))
        check_unchanged(first, documents)
        return listing

    def add_counters(self, document: Document) -> None:
        """Add the numbers of kept and removed records, and say what became of all others."""
        stats, folder = self.scan.stats, self._check.given
        kept = stats.records - stats.filtered - self._removed
        counts = {"kept": kept, "removed": self._removed, "filtered": stats.filtered}
        document.input["deduplicated"] = counts
        if stats.rejected:
            records = counted(stats.rejected, "rejected record")
            document.warnings.append(f"Copied to {folder} without being compared: {records}.")
        missing = [
            (stats.filtered, f"{counted(stats.filtered, 'record')} that the filters exclude"),
            (stats.skipped, counted(len(stats.skipped), "skipped file")),
            (
                stats.damaged,
                f"what cannot be read of {counted(len(stats.damaged), 'damaged file')}",
            ),
        ]
        document.warnings += [f"Left out of {folder}: {what}." for found, what in missing if found]

    def publish(self) -> str:
        """Give the folder its name, and return that as the user gave it."""
        self._output.publish_folder(self._file_count, self._overwrite, self._check)
        return self._check.given


class Removal(NamedTuple):
    """A Removal has the tasks that each receive one task's copies, and what to remove of them."""

    tasks: Tasks[Iterator[Received]]
    listing: LastStage | None = None
    """This stage lists the removed documents."""
    removed: int = 0


def remove_copies(
    engine: Engine, first: FirstPass, clusters: LastStage | None, lists_kept: bool
) -> Removal:
    """Find the documents that their clusters do not keep, and send their numbers to the copies."""
    task_count = max((each.task_number for each in first.summaries), default=0) + 1
    keys = range(_FIRST_KEY, _FIRST_KEY + task_count)
    if clusters is None:
        return Removal(first.sent.by_key(keys))
    send = functools.partial(_send_removed, clusters.rows_of, lists_kept)
    decided, count = engine.exchange(send, clusters.tasks), clusters.task_count
    removed = sum(decided.results())
    listing = LastStage(decided.by_key(range(count)), count, _ROWS.receive)
    return Removal(decided.by_key(keys, first.sent), listing, removed)


def check_unchanged(first: FirstPass, documents: int) -> None:
    """Fail unless as many copies have arrived as the first pass counted documents.

    A session that cannot keep an exchange runs the first pass again for each stage.
    """
    if documents != first.documents:
        raise JobError(
            f"the input changed during the run, from {first.documents:,} documents to "
            f"{documents:,}; save it to files that do not change, and run again"
        )


def _needs_earlier_lines(schema: Schema) -> bool:
    """Tell whether a later split could not be read on its own, as after the #Fields of W3C.

    Each part of a CSV file gets the header.
    """
    return not (schema.can_start_at_any_line or schema.has_quoted_lines)


def _with_copies(
    folder: str | None, batches: Iterable[Batch], task_number: int, copies: list[Copies]
) -> Iterator[Batch]:
    """Pass verbatim batches on, and append to `copies` what is to be written of each."""
    own_format, splits = None, 0
    for batch in batches:
        if (excerpt := batch.excerpt) is None:
            assert folder is not None
            copies.append(copy_files(batch.whole_files, folder))
        elif excerpt.block is None:
            own_format, splits = None, splits + 1
        else:
            part = f"part-{task_number:05}-{splits:05}"
            own_format = own_format or format_of(excerpt.opened, part)
            copies.append(copy_records(excerpt, own_format))
        yield batch


def send_with_copies(
    signer: Signer,
    with_copies: Callable[[Iterable[Batch], int, list[Copies]], Iterator[Batch]],
    batches: Iterable[Batch],
    task_number: int,
) -> Generator[KeyedBlock, None, TaskSummary]:
    """Send what the signer sends, and between its blocks the copies of the records."""
    pending: list[Copies] = []
    documents = with_copies(batches, task_number, pending)
    blocks, summary = signer.send(documents, task_number), None
    while summary is None:
        try:
            yield next(blocks)
        except StopIteration as end:
            summary = end.value
        for copies in pending:
            for data in copies.packed():
                yield KeyedBlock(_FIRST_KEY + task_number, _COPIES_TAG + data)
        pending.clear()
    assert isinstance(summary, TaskSummary)
    return summary


def _send_removed(
    rows_of: RowsOf, lists_kept: bool, number: int, blocks: Iterator[Received]
) -> Generator[KeyedBlock, None, int]:
    """Tell each writing task what it must leave out, and return the number of those documents.

    The result rows are sent to this task's own number, for the stage that orders them.
    """
    count = 0
    for rows in filter(len, rows_of(blocks)):
        removed = rows.filter(to_arrow(~flags_of(rows["keep"])))
        tasks, indices = np.divmod(np.sort(integers(removed, "number")), 1 << TASK_SHIFT)
        starts = run_starts(tasks)
        for task, own in zip(tasks[starts].tolist(), np.split(indices, starts[1:]), strict=True):
            data = pack_batch(batch_of(_REMOVED.schema, own))
            yield KeyedBlock(_FIRST_KEY + task, _REMOVED.tag + data)
        listed, count = rows if lists_kept else removed, count + len(removed)
        for start in range(0, len(listed), _ROWS_PER_BLOCK):
            yield KeyedBlock(number, _ROWS.tag + pack_batch(listed.slice(start, _ROWS_PER_BLOCK)))
    return count


class KeptCopies:
    """KeptCopies are the copies that one task of a Removal receives, without the removed rows."""

    def __init__(self, blocks: Iterator[Received]) -> None:
        rows, self._blocks = _REMOVED.receive_first(blocks)
        self._removed = np.sort(integers(rows, "index"))
        self.documents = 0
        """The number of documents so far, kept or not."""

    def __iter__(self) -> Iterator[Copies]:
        for block in self._blocks:
            copies, seen = Copies.unpack(block.data[1:]), self.documents
            documents = np.flatnonzero(copies.is_document)
            self.documents += len(documents)
            is_kept = np.ones(len(copies.rows), np.bool_)
            is_kept[documents[_within(self._removed, seen, self.documents) - seen]] = False
            rows = copies.rows if is_kept.all() else copies.rows.filter(to_arrow(is_kept))
            yield Copies(copies.format, rows, copies.is_document[is_kept])


def _write(output: StagedOutput, _: int, blocks: Iterator[Received]) -> tuple[int, int]:
    """Write the kept records of one task. Return the numbers of its files and of all documents."""
    kept, files = KeptCopies(blocks), 0
    for own_format, split in itertools.groupby(kept, lambda copies: copies.format):
        assert own_format is not None
        files += own_format.write((copies.rows for copies in split), output.folder.open_file)
    return files, kept.documents


def _within(ordered: Integers, start: int, stop: int) -> Integers:
    return ordered[np.searchsorted(ordered, start) : np.searchsorted(ordered, stop)]


def _document_paths(dataset: Dataset, folder: str) -> set[str]:
    """Return the paths to which whole documents are copied. Refuse two with the same path."""
    documents = DocumentCopyFormat(folder)
    names = {MARKER: "the marker of a complete folder"}
    for file in dataset.files:
        if (path := documents.path_of(file)) in names:
            raise UsageError(
                f"{file.name} and {names[path]} would both be {path} in {param('deduplicated')}; "
                f"rename the file, or leave it out with {param('exclude')}"
            )
        names[path] = file.name
    return set(names)
