"""A table can move counted rows into new files, which the bytes of those files do not reveal.

The log of a Delta table says where the rows of each file come from. A folder of part files has no
log, so an overwrite can only be suspected.
"""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence, Set
from contextlib import ExitStack, suppress
from dataclasses import field
from typing import TYPE_CHECKING

from sketchmill.classes import dataclass
from sketchmill.errors import UsageError
from sketchmill.storage.filesystems import resolve
from sketchmill.storage.listing import InputFile, list_files
from sketchmill.store.ledger.ledger import FileState, Ledger

if TYPE_CHECKING:
    from sketchmill.input.files.delta_log import Change

# Spark, Hadoop and Hive give such names to text files too.
_PART_FILE = re.compile(r".*/(part-[^/]*|\d{6}_\d[^/]*|[^/]*\.(parquet|parq|pq|orc))")


@dataclass
class DeltaRewrites:
    """DeltaRewrites say which of the new files of Delta tables hold rows that were counted."""

    compacted: set[str] = field(default_factory=set)
    """These files hold only rows that were counted, and rows of `originals`."""
    originals: list[InputFile] = field(default_factory=list)
    """These files were merged with counted ones before a run read them, and are not yet deleted."""
    rewritten: set[str] = field(default_factory=set)
    """These files may hold counted rows that cannot be told from new ones."""
    refilled: list[str] = field(default_factory=list)
    """These tables got new rows in a partition from which counted rows had been deleted."""


def delta_rewrites(ledger: Ledger, listed: Sequence[InputFile]) -> DeltaRewrites:
    """Trace the listed files of Delta tables that a ledger lacks back to the counted files."""
    tables: dict[str, list[InputFile]] = defaultdict(list)
    for file in listed:
        if file.table_part and not file.table_part.is_removed:
            tables[file.table_part.table].append(file)
    found = DeltaRewrites()
    for root, files in tables.items():
        states = (each for each in ledger.states() if each.location.startswith(f"{root}/"))
        counted = {each.location: each for each in states if not each.is_waiting}
        if counted and any(file.location not in counted for file in files):
            _trace(root, files, counted, found)
    return found


def _trace(
    root: str, files: Sequence[InputFile], counted: dict[str, FileState], found: DeltaRewrites
) -> None:
    from sketchmill.input.files.delta_log import changes, live_parts

    live = {file.location: file.table_part for file in files if file.table_part}
    version = live[files[0].location].version
    if counted.keys() - live.keys():  # The input may be only a part of the table.
        live = live_parts(root, version)
    dropped = counted.keys() - live.keys()
    if not dropped and not any(live[location].live_rows for location in counted):
        return
    new = {file.location for file in files} - counted.keys()
    history, untraced, deletions = _history(changes(root, version), new, counted.keys())

    # Retention deletes the oldest files. Any other deleted rows may have been inserted again, which
    # is likely if a partition has lost its newest file.
    oldest = min((counted[each].modified for each in counted.keys() - dropped), default=0)
    expired = {each for each in dropped if counted[each].modified <= oldest}
    if any(change.added or change.removed - expired for change in deletions):
        found.refilled.append(root)
    by_age = sorted(counted.values(), key=lambda each: (each.modified, each.location in live))
    newest = {_partition_of(each.location): each.location for each in by_age}
    lost = dropped.difference(*(change.removed for change in history))

    # If the log has expired, a file may come from any other.
    rewritten, covered = untraced, set(counted)
    for change in reversed(history):
        added = change.added - counted.keys()
        if change.removed & rewritten or (change.has_new_rows and change.removed & covered):
            rewritten |= added
        elif change.removed & covered:
            originals = _removed_files(root, change.version, change.removed - covered)
            found.originals += originals or ()
            (rewritten if originals is None else covered).update(added)
        else:
            rewritten |= {each for each in added if newest.get(_partition_of(each)) in lost}
    found.compacted |= new & covered
    found.rewritten |= (new & rewritten) - covered


def _history(
    changes: Iterable["Change"], new: Set[str], counted: Set[str]
) -> tuple[list["Change"], set[str], list["Change"]]:
    """Follow a table's changes back from the latest until the new files are accounted for.

    Return the changes that led to those files, the files whose origin the log no longer has, and
    the deletions from partitions that got new rows afterwards.
    """
    history, untraced, deletions = [], set(new), []
    filled, has_reached_counted = set[str](), False
    for change in changes:
        if change.deletes_rows and not filled.isdisjoint(map(_partition_of, change.removed)):
            deletions.append(change)
        has_reached_counted |= not (change.deletes_rows or change.added.isdisjoint(counted))
        if not change.has_new_rows:
            # A file that merely gets a deletion vector or statistics comes from an earlier commit.
            same = change.added & change.removed if change.removed else change.added
            change = change._replace(removed=change.removed - same, added=change.added - same)
        if change.added & untraced:
            history.append(change)
            filled.update(map(_partition_of, change.added if change.has_new_rows else ()))
            untraced = (untraced - change.added) | (change.removed - counted)
        if has_reached_counted and not untraced:
            break
    return history, untraced, deletions


def _partition_of(location: str) -> str:
    folder = os.path.dirname(location)
    return folder if "=" in os.path.basename(folder) else ""


def _removed_files(root: str, version: int, locations: set[str]) -> list[InputFile] | None:
    """Return some files that a version has removed, or None if one has been vacuumed."""
    from sketchmill.input.files.delta_log import live_parts

    with suppress(UsageError, KeyError), ExitStack() as cleanup:
        parts = live_parts(root, version - 1) if locations else {}
        return [
            file._replace(named=False, table_part=parts[file.location])
            for file in list_files(locations, cleanup)
        ]
    return None


def overwritten_folders(
    before: Ledger, after: Ledger, listed: Sequence[InputFile], read: Iterable[InputFile]
) -> list[str]:
    """Return the folders that got new part files to read, and lost their newest counted one.

    Retention deletes the oldest files instead. `after` is the ledger once `read` is counted.
    """
    folders = {
        os.path.dirname(file.location)
        for file in read
        if _PART_FILE.fullmatch(file.location) and not (file.table_part or file.archive)
    }
    if not folders:
        return []
    by_folder: dict[str, list[FileState]] = defaultdict(list)
    for state in before.states():
        if state.content_key and _PART_FILE.fullmatch(state.location):
            for folder in _with_table_folders(os.path.dirname(state.location)):
                by_folder[folder].append(state)
    # A new partition has no counted files, but the table may have been partitioned anew.
    known = {next(filter(by_folder.get, _with_table_folders(each)), "") for each in folders}
    # A file that is held back keeps its earlier state, which is not what it holds now.
    now = {
        file.location: seen if (seen := after.state_of(file)) and seen.stamp == file.stamp else None
        for file in listed
    }
    held: dict[str | None, int] = defaultdict(int)
    for state in filter(None, now.values()):
        held[state.content_key] = max(held[state.content_key], state.length)

    def is_overwritten(states: list[FileState]) -> bool:
        newest = max(states, key=lambda each: each.modified)
        if all(held.get(each.content_key, -1) >= each.length for each in states):
            return False
        if newest.location in now:
            return (seen := now[newest.location]) is None or seen.content_key != newest.content_key
        with suppress(OSError):  # The input may be only a part of the folder.
            filesystem, path = resolve(newest.location)
            return not filesystem.get_file_info(path).is_file
        return True

    return sorted(folder for folder in known if folder and is_overwritten(by_folder[folder]))


def _with_table_folders(folder: str) -> Iterator[str]:
    """Yield a folder and, if it is a partition such as day=1, those above it up to the table's."""
    yield folder
    while "=" in os.path.basename(folder):
        yield (folder := os.path.dirname(folder))
