"""These checks keep a deduplication from replacing anything but its own earlier output."""

import os
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from pyarrow.fs import FileType

from sketchmill.errors import UsageError, cause_of, param
from sketchmill.storage.filesystems import local_path, real_location, resolve
from sketchmill.storage.listing import is_hidden
from sketchmill.storage.staged_output import MARKER, files_below

# Spark and Hadoop write _SUCCESS too, but number their parts otherwise: part-00000,
# part-r-00000 or part-00000-UUID-c000.snappy.parquet.
_OWN_PART = re.compile(r"([^/]*=[^/]*/)*part-\d{5,}-\d{5,}(\.[A-Za-z0-9]+){1,2}")
_FOREIGN_PART = re.compile(r"part-([mr]-)?\d{5}")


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
