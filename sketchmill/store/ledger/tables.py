"""A table can move counted rows into new files, which the bytes of those files do not reveal.

The log of a Delta table says where the rows of each file come from. A folder of part files has no
log, so an overwrite can only be suspected.
"""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field

from sketchmill.errors import UsageError
from sketchmill.storage.filesystems import resolve
from sketchmill.storage.listing import InputFile, list_files
from sketchmill.store.ledger.ledger import FileState, Ledger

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

    assert files[0].table_part is not None
    live = live_parts(root, version := files[0].table_part.version)
    dropped = counted.keys() - live.keys()
    if not dropped and not any(live[location].live_rows for location in counted):
        return
    new = {file.location for file in files} - counted.keys()
    untraced, history = set(new), []
    for change in changes(root, version):
        if not change.has_new_rows:
            # A file that merely gets a deletion vector or statistics comes from an earlier commit.
            same = change.added & change.removed if change.removed else change.added
            change = change._replace(removed=change.removed - same, added=change.added - same)
        if change.added & untraced:
            history.append(change)
            untraced = (untraced - change.added) | (change.removed - counted.keys())
        if not untraced:
            break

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
        dropped -= change.removed
    # Retention deletes the oldest rows. If the newest went, they may have been inserted again.
    by_age = sorted(counted.values(), key=lambda each: (each.modified, each.location in live))
    newest = {_partition_of(each.location): each.location for each in by_age}
    rewritten |= {each for each in new if newest.get(_partition_of(each)) in dropped}
    found.compacted |= new & covered
    found.rewritten |= (new & rewritten) - covered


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
    now = {each.location: each for each in map(after.state_of, listed) if each}
    held: dict[str | None, int] = defaultdict(int)
    for state in now.values():
        held[state.content_key] = max(held[state.content_key], state.length)

    def is_overwritten(states: list[FileState]) -> bool:
        newest = max(states, key=lambda each: each.modified)
        if all(held.get(each.content_key, -1) >= each.length for each in states):
            return False
        if newest.location in now:
            return now[newest.location].content_key != newest.content_key
        filesystem, path = resolve(newest.location)  # The input may be only a part of the folder.
        return not filesystem.get_file_info(path).is_file

    return sorted(folder for folder in known if folder and is_overwritten(by_folder[folder]))


def _with_table_folders(folder: str) -> Iterator[str]:
    """Yield a folder and, if it is a partition such as day=1, those above it up to the table's."""
    yield folder
    while "=" in os.path.basename(folder):
        yield (folder := os.path.dirname(folder))
