"""Tasks write a staged output in parts, in a hidden folder. A rename then publishes it."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import BinaryIO, NamedTuple

from sketchmill.errors import JobError, UsageError, param
from sketchmill.storage.filesystems import absolute, move_file, resolve
from sketchmill.storage.parts import PartFolder, atomic_write, copy_all, translating_write_errors

MARKER = "_SUCCESS"
"""This empty file marks a folder as complete."""
_PART_NAME = re.compile(r"part-\d+|_SUCCESS|\.DS_Store")


class StagedOutput(NamedTuple):
    """A StagedOutput becomes one file or a folder of parts, once all its parts are written."""

    target: str
    """This is the absolute path or the URI at which the output appears."""
    folder: PartFolder

    @classmethod
    def create(cls, given: str, cleanup: ExitStack) -> "StagedOutput":
        """Create the hidden folder beside the target. `cleanup` removes it."""
        return cls(absolute(given), PartFolder.beside(given, cleanup).folder("parts"))

    def open_part(self, number: int) -> AbstractContextManager[BinaryIO]:
        """Open a part for writing. A task that is repeated replaces its earlier part."""
        return self.folder.open_part(number)

    def _read_parts(self, count: int) -> Iterator[BinaryIO]:
        """Yield each part in order, and remove it once it has been read."""
        for filesystem, path in map(resolve, self._checked_parts(count)):
            with filesystem.open_input_file(path) as file:
                yield file
            filesystem.delete_file(path)

    def publish_file(self, count: int, overwrite: bool) -> None:
        """Join the `count` parts into one file, and rename it to the target."""
        with translating_write_errors(self.target):
            if count == 1:
                whole = self._checked_parts(1)[0]
            else:
                whole = f"{self.folder.root}/whole"
                with atomic_write(whole) as file:
                    copy_all(self._read_parts(count), file)
            self._publish(whole, overwrite)

    def publish_folder(self, count: int, overwrite: bool) -> None:
        """Add _SUCCESS to the `count` parts, and rename their folder to the target."""
        filesystem, folder = resolve(self.folder.location)
        with translating_write_errors(self.target):
            self._checked_parts(count)
            filesystem.create_dir(folder)
            mark_complete(self.folder.location)
            self._publish(self.folder.location, overwrite)

    def _publish(self, source: str, overwrite: bool) -> None:
        check_replaceable(self.target, overwrite)  # It may have appeared meanwhile.
        replace_output(source, self.target, self.folder.root)

    def _checked_parts(self, count: int) -> list[str]:
        filesystem, _ = resolve(self.folder.root)
        locations = [self.folder.location_of(number) for number in range(count)]
        paths = [resolve(location)[1] for location in locations]
        if not all(info.is_file for info in filesystem.get_file_info(paths)):
            raise JobError(
                f"the driver does not see the parts of {self.target} that the executors wrote; "
                f"put {param('output')} on storage that all of them share"
            )
        return locations


def check_replaceable(location: str, overwrite: bool) -> None:
    """Raise a UsageError unless the location is free or may be replaced.

    Even `overwrite` replaces only a file or a folder of parts, so that a typo costs no more.
    """
    from pyarrow.fs import FileSelector

    filesystem, path = resolve(location)
    kind = _kind(location)
    if kind == "NotFound":
        return
    named = f"{param('output')} {location}"
    if kind == "Unknown":
        raise UsageError(f"{named} is a device or a pipe; name a file or a folder")
    if not overwrite:
        raise UsageError(f"{named} exists; name another, or add {param('overwrite', True)}")
    for info in filesystem.get_file_info(FileSelector(path)) if kind == "Directory" else ():
        if not (info.is_file and _PART_NAME.fullmatch(info.base_name)):
            raise UsageError(
                f"{named} holds {info.base_name}, which is not a part of an earlier "
                "output; name another folder, or remove this one yourself"
            )


def replace_output(source: str, target: str, scratch: str) -> None:
    """Move a file or a folder to the target. What was there goes to the folder `scratch`."""
    kinds = _kind(source), _kind(target)
    if kinds[1] == "NotFound" or kinds == ("File", "File"):
        _move(source, target)
        return
    earlier = f"{scratch}/earlier"
    _move(target, earlier)
    try:
        _move(source, target)
    except BaseException:
        _move(earlier, target)
        raise


def _kind(location: str) -> str:
    filesystem, path = resolve(location)
    return str(filesystem.get_file_info(path).type.name)


def _move(source: str, target: str) -> None:
    from pyarrow.fs import FileSelector

    filesystem, path = resolve(source)
    if filesystem.type_name in ("local", "hdfs") or _kind(source) == "File":
        move_file(source, target)
        return
    # An object store cannot rename a folder. There, _SUCCESS marks a folder as complete, so it
    # leaves first and arrives last.
    found = filesystem.get_file_info(FileSelector(path, recursive=True))
    names = [info.path.removeprefix(f"{path}/") for info in found if info.is_file]
    if is_marked := MARKER in names:
        names.remove(MARKER)
        filesystem.delete_file(f"{path}/{MARKER}")
    moved = []
    try:
        for folder in {name.rpartition("/")[0] for name in names} - {""}:
            filesystem.create_dir(resolve(f"{target}/{folder}")[1])
        for name in names:
            move_file(f"{source}/{name}", f"{target}/{name}")
            moved.append(name)
    except BaseException:
        for name in moved:
            move_file(f"{target}/{name}", f"{source}/{name}")
        if is_marked:
            mark_complete(source)
        raise
    if is_marked:
        mark_complete(target)
    with suppress(OSError):
        filesystem.delete_dir(path)


def mark_complete(folder: str) -> None:
    """Write the marker of a complete folder."""
    filesystem, path = resolve(folder)
    filesystem.open_output_stream(f"{path}/{MARKER}").close()
