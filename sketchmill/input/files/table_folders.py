"""This module finds the folders of Delta, Iceberg and Hudi tables among listed files.

Such a folder also holds the files of deleted and replaced rows, so it cannot be read as it is.
"""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from sketchmill.errors import SketchmillError, UsageError, cause_of, param
from sketchmill.input.files.compression import DamageError
from sketchmill.input.files.members import unreadable
from sketchmill.storage.filesystems import absolute, local_path, resolve, service_of
from sketchmill.storage.listing import Exclusion, InputFile, TablePart, list_files
from sketchmill.storage.services import RefusedError, StorageError

_DELTA, _HUDI, _ICEBERG = "Delta", "Hudi", "Iceberg"
_DATA_EXTENSIONS = (".parquet", ".orc", ".avro")
_MARKERS = {
    _DELTA: re.compile(r"(.*/|)_delta_log/"),
    _HUDI: re.compile(r"(.*/|)\.hoodie/"),
    _ICEBERG: re.compile(r"(.*/|)metadata/[^/]*\.metadata\.json(\.gz)?$"),
}
_ICEBERG_METADATA = re.compile(r"(.*)/metadata/(v\d+|\d+-[^/]+)(\.gz)?\.metadata\.json(\.gz)?$")
_STORE_FILE = re.compile(r"kind=\w+/(all|-?\d+)_\d+_[^/]*\.parquet")
# Below a table's folder, a data file lies in partition folders or under a short random prefix
# (Delta), lies in data/ (Iceberg), or has the time of its commit in its name (Hudi).
_TABLE_FILE = re.compile(r"([^/]*=[^/]*/|\w\w/)*[^/]*|data/.*|.*_\d+-\d+-\d+_\d{14,}\.\w+")
_THREADS = 32


def expand_tables(
    files: Sequence[InputFile], inputs: Iterable[str], exclusion: Exclusion, cleanup: ExitStack
) -> list[InputFile]:
    """Return the files with only the live ones of each Delta table, or refuse another table.

    A store that is merely found in a folder is left out. A file that the user named is kept. A file
    gets a notice if the storage refuses to show whether it belongs to a table.
    """
    search = _Search()
    kinds = search.find_tables(files)
    if search.refused:
        files = list(map(search.with_notice, files))
    if not kinds:
        return list(files)
    by_table: dict[str, list[InputFile]] = defaultdict(list)
    for file in files:
        root = next((each for each in _folders_above(file.location) if each in kinds), "")
        by_table[root].append(file)
    kept = by_table.pop("", [])
    given = {absolute(os.path.expanduser(each)) for each in inputs}
    for root, found in by_table.items():
        is_named = all(file.named for file in found)
        if kinds[root] != _DELTA and not is_named:
            raise _unsupported(root, kinds[root])
        if kinds[root] != _DELTA or _is_store(file.location[len(root) + 1 :] for file in found):
            is_meant = any(f"{each}/".startswith(f"{root}/") for each in given)
            kept += (file for file in found if is_meant or file.named)
            continue
        is_whole = not given.isdisjoint([root, *_folders_above(root)])
        live = _live_files(root, found, is_whole, cleanup)
        kept += (
            file._replace(notice="") for file in live if not exclusion.matches(file.location, root)
        )
    return sorted(kept, key=lambda file: (file.location, file.name))


def refuse_table_folders(inputs: Iterable[str]) -> None:
    """Refuse a local input that is a table's folder, since Spark would read all its files."""
    search = _Search()
    for folder in filter(None, map(local_path, inputs)):
        if search.kind_of(folder) or search.is_iceberg(folder):
            raise _not_for_spark(folder)


def refuse_table_files(locations: Iterable[str]) -> None:
    """Refuse the files that Spark has listed, if some lie in a table's folder at any depth."""
    files = [InputFile(each, absolute(each), 0, 0.0) for each in locations]
    if tables := _Search().find_tables(files):
        raise _not_for_spark(min(tables))


def _not_for_spark(folder: str) -> UsageError:
    return UsageError(
        f"{folder} is a Delta, Iceberg or Hudi table, whose files include deleted rows; "
        f"leave out {param('reader', 'spark')}, or read it with {param('table')}"
    )


def without_archived_tables(archive: str, names: Sequence[str]) -> set[str]:
    """Return the names of an archive's members without those of a store, or refuse a table."""
    kept = set(names)
    for kind, marker in _MARKERS.items():
        for root in sorted({found[1] for found in map(marker.match, names) if found}):
            inside = [name for name in names if name.startswith(root)]
            if kind == _DELTA and _is_store(name.removeprefix(root) for name in inside):
                kept.difference_update(inside)
            elif any(name.endswith(_DATA_EXTENSIONS) for name in inside):
                if kind != _DELTA:
                    raise _unsupported(f"{archive}/{root}", kind)
                raise UsageError(
                    f"{archive}/{root} is a Delta table in an archive; extract it first"
                )
    return kept


def _unsupported(root: str, kind: str) -> UsageError:
    return UsageError(
        f"{root} is an Apache {kind} table, whose files include deleted rows; read it through "
        f"Spark's catalog with {param('table')}, or export it to plain Parquet"
    )


def _is_store(names: Iterable[str]) -> bool:
    return any(map(_STORE_FILE.fullmatch, names))


def _folders_above(location: str) -> Iterator[str]:
    """Yield the folders that contain a location, from the innermost up to a bucket."""
    while (location := location.rpartition("/")[0]) and not location.endswith("/"):
        yield location


class _Search:
    """A _Search looks for the folders that mark tables, and records which it may not list."""

    def __init__(self) -> None:
        self.refused: dict[str, str] = {}
        """This maps each folder that may be a table to the marker that could not be listed."""

    def find_tables(self, files: Sequence[InputFile]) -> dict[str, str]:
        """Return the kind of each table that a listed file lies in, by the table's folder."""
        data = (file.location for file in files if file.location.endswith(_DATA_EXTENSIONS))
        one_of_each = {location.rpartition("/")[0]: location for location in data}.values()
        folders = sorted({folder for each in one_of_each for folder in _folders_above(each)})
        if all(local_path(folder) is not None for folder in folders):
            kinds = list(map(self.kind_of, folders))
        else:
            with ThreadPoolExecutor(_THREADS) as pool:
                kinds = list(pool.map(self.kind_of, folders))
        tables = {folder: kind for folder, kind in zip(folders, kinds, strict=True) if kind}
        # An Iceberg table keeps its data files in data/, and their list in metadata/ beside it.
        for root in (each.removesuffix("/data") for each in folders if each.endswith("/data")):
            if self.is_iceberg(root):
                tables.setdefault(root, _ICEBERG)
        listed = (file.location for file in files if ".metadata.json" in file.location)
        matches = filter(None, map(_ICEBERG_METADATA.match, listed))
        return {found[1]: _ICEBERG for found in matches} | tables

    def kind_of(self, folder: str) -> str | None:
        """Return the kind of table, if the folder is that of a Delta or Hudi table."""
        if self._contents(folder, "_delta_log"):
            return _DELTA
        # A bucket may have thousands of partition folders, and each look costs a request.
        is_costly = "=" in folder.rpartition("/")[2] and local_path(folder) is None
        return _HUDI if not is_costly and self._contents(folder, ".hoodie") else None

    def is_iceberg(self, folder: str) -> bool:
        """Tell whether the folder is that of an Iceberg table."""
        return any(map(_ICEBERG_METADATA.match, self._contents(folder, "metadata")))

    def with_notice(self, file: InputFile) -> InputFile:
        """Add a notice to a file if it lies as a table's file would, below a refused folder.

        Credentials often cover only the input. A folder far above it therefore gives no notice.
        """
        location = file.location
        folders = list(_folders_above(location)) if location.endswith(_DATA_EXTENSIONS) else []
        for folder in filter(self.refused.__contains__, reversed(folders)):
            if _TABLE_FILE.fullmatch(location, len(folder) + 1):
                return file._replace(
                    notice=f"the rows may include deleted ones, if {folder} is a Delta, Iceberg or "
                    "Hudi table; the storage refused the request that would tell, so allow listing "
                    f"{folder}/{self.refused[folder]}"
                )
        return file

    def _contents(self, root: str, marker: str) -> list[str]:
        """Return the locations of the files in a subfolder, or none if there is no such folder."""
        folder = f"{root}/{marker}"
        try:
            if (path := local_path(folder)) is not None:
                names = os.listdir(path) if os.path.isdir(path) else []
            else:
                service, path = service_of(folder)
                entries = service.children(f"{path}/", False)[0]
                names = [each.path.rpartition("/")[2] for each in entries]
        except FileNotFoundError:
            return []
        except (RefusedError, PermissionError):
            self.refused.setdefault(root, marker)
            # A local folder is known to exist, so it still marks a table.
            return [folder] if local_path(folder) else []
        except OSError as error:
            raise StorageError(f"cannot list {folder}: {cause_of(error)}; run again") from error
        return [f"{folder}/{name}" for name in names]


def _live_files(
    root: str, listed: Sequence[InputFile], is_whole: bool, cleanup: ExitStack
) -> Iterator[InputFile]:
    """Yield the live files of a Delta table that were listed, or all of them if `is_whole`."""
    from sketchmill.input.files.delta_log import live_parts

    parts = live_parts(root)
    for file in listed:
        if part := parts.pop(file.location, None):
            yield file._replace(table_part=part)
        elif file.named and file.location.endswith(".parquet"):
            yield file._replace(table_part=TablePart(root, is_removed=True))
        elif file.named:
            yield file
    # These were committed after the listing, or have hidden names, or are lost.
    for location, part in parts.items() if is_whole else ():
        try:
            yield list_files([location], cleanup)[0]._replace(named=False, table_part=part)
        except UsageError as error:
            cause = DamageError(f"the Delta log lists it, but {cause_of(error).partition(';')[0]}")
            yield unreadable(InputFile(location, location, 0, 0.0, named=False), cause)


def is_store(location: str) -> bool:
    """Tell whether a location is the folder of a store.

    A location that cannot be reached is not one, so that reading it as input gives the error.
    """
    from pyarrow.fs import FileType

    try:
        filesystem, root = resolve(absolute(location))
        return all(
            filesystem.get_file_info(f"{root}/{name}").type == FileType.Directory
            for name in ("kind=state", "_delta_log")
        )
    except (OSError, ValueError, SketchmillError):
        return False
