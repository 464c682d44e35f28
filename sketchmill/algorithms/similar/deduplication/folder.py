"""The deduplicated folder is written under a hidden name, and renamed when it is complete."""

import os
from collections.abc import Iterable
from contextlib import AbstractContextManager, ExitStack
from typing import Any, BinaryIO, NamedTuple

from pyarrow.fs import FileSelector, FileType

from sketchmill.errors import JobError, UsageError, param
from sketchmill.storage.filesystems import local_path, real_location, resolve
from sketchmill.storage.parts import PartFolder, translating_write_errors
from sketchmill.storage.staged_output import MARKER, mark_complete, replace_output


class OutputFolder(NamedTuple):
    """An OutputFolder takes the files that tasks write, and then publishes them all at once."""

    given: str
    """This is the folder as the user named it."""
    target: str
    staged: PartFolder

    @classmethod
    def create(cls, given: str, overwrite: bool, cleanup: ExitStack) -> "OutputFolder":
        """Check that a folder may be written, and create the hidden one beside it."""
        target = real_location(given)
        if local_path(target) is not None and not os.path.isdir(os.path.dirname(target)):
            raise UsageError(
                f"{_named(given)}: {os.path.dirname(target)} is not a folder; create it first"
            )
        _check_replaceable(given, target, overwrite)
        return cls(given, target, PartFolder.beside(target, cleanup).folder("kept"))

    def open_file(self, path: str) -> AbstractContextManager[BinaryIO]:
        """Open a file for writing. A task that is repeated replaces its earlier file."""
        folder, _, name = path.rpartition("/")
        return (self.staged.folder(folder) if folder else self.staged).open_file(name)

    def check_complete(self, file_count: int) -> None:
        """Raise an error unless the driver sees as many files as the tasks have written."""
        if len(_files_in(self.staged.location)) != file_count:
            raise JobError(
                f"the driver does not see all the files of {self.given} that the tasks wrote; put "
                f"{param('deduplicated')} on storage that all share, and that tells upper from "
                "lower case if the names of documents do"
            )

    def publish(self, overwrite: bool) -> None:
        """Mark the folder as complete, and give it its name."""
        filesystem, path = resolve(self.staged.location)
        with translating_write_errors(self.given):
            _check_replaceable(
                self.given, self.target, overwrite
            )  # It may have appeared meanwhile.
            filesystem.create_dir(path)
            mark_complete(self.staged.location)
            replace_output(self.staged.location, self.target, self.staged.root)


def check_outside(given: str, locations: Iterable[str], role: str) -> None:
    """Refuse a location that is the folder or lies within it. `role` says how it is used."""
    folder = real_location(given).rstrip("/") + "/"
    for location in locations:
        # A link within the folder would be replaced with it, wherever the link points.
        parent, _, name = location.rpartition("/")
        own = f"{real_location(parent)}/{name}/" if parent else ""
        if own.startswith(folder) or f"{real_location(location)}/".startswith(folder):
            raise UsageError(
                f"{location} is {role}, and is within {_named(given)}; name another folder"
            )


def _check_replaceable(given: str, target: str, overwrite: bool) -> None:
    """Refuse a folder with files, unless all are an earlier output and `overwrite` is set."""
    filesystem, path = resolve(target)
    if (kind := filesystem.get_file_info(path).type) == FileType.NotFound:
        return
    if kind != FileType.Directory:
        raise UsageError(f"{_named(given)} exists, and is not a folder; name a new folder")
    if not (files := _files_in(target)):
        return
    if not overwrite:
        raise UsageError(
            f"{_named(given)} exists, and is not empty; name a new folder, or add "
            f"{param('overwrite', True)} to replace an earlier output"
        )
    # The marker is written last, so any newer file was added or changed by someone else.
    marker = filesystem.get_file_info(f"{path}/{MARKER}")
    for info in files:
        is_newer = not marker.is_file or (info.mtime_ns or 0) > (marker.mtime_ns or 0)
        if is_newer and info.base_name != ".DS_Store":
            raise UsageError(
                f"{_named(given)} holds {info.base_name}, which is not part of an earlier output; "
                "name another folder, or remove this one yourself"
            )


def _files_in(folder: str) -> list[Any]:
    filesystem, path = resolve(folder)
    found = filesystem.get_file_info(FileSelector(path, allow_not_found=True, recursive=True))
    return [info for info in found if info.type != FileType.Directory]


def _named(given: str) -> str:
    return f"{param('deduplicated')} {given}"
