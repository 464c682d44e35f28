"""Outputs are written under hidden names, and renamed when they are complete.

One process writes a file with `atomic_write`. Tasks write the parts of a `StagedOutput`, which the
driver then publishes. The name of a part depends only on the task's number, so a retried task just
replaces it with the same bytes.

Only three things are ever deleted: a hidden folder of ours, the file that the user named as an
output, and a named folder in which a check has found nothing but an earlier output.
"""

import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from sketchmill.errors import JobError, UsageError, cause_of, param
from sketchmill.storage.filesystems import absolute, local_path, move_file, resolve, service_of

if TYPE_CHECKING:
    from pyarrow import NativeFile
    from pyarrow.fs import FileSystem

MARKER = "_SUCCESS"
"""This empty file marks a folder as complete."""
COPY_BYTES = 1 << 20
_PART_NAME = re.compile(r"part(-\d+)+")
_REPLACEABLE_NAME = re.compile(r"part-\d+|_SUCCESS|\.DS_Store")


@contextmanager
def translating_write_errors(location: str) -> Iterator[None]:
    """Turn an OSError in the block into a JobError that names the location being written."""
    try:
        yield
    except OSError as error:
        raise JobError(
            f"cannot write {location}: {cause_of(error)}; check free space and permissions"
        ) from error


@contextmanager
def atomic_write(location: str, temporary_folder: str | None = None) -> Iterator[BinaryIO]:
    """Open a temporary file for writing, and rename it to `location` when the block succeeds.

    The temporary file is in `temporary_folder`, or by default beside `location`. S3 needs none,
    as an upload there becomes an object only when it is completed.
    """
    _refuse_device(location)
    with translating_write_errors(location):
        upload = None
        if local_path(location) is None:
            service, path = service_of(location)
            upload = service.upload(path)
        with upload or _write_and_move(location, temporary_folder) as file:
            yield file


@contextmanager
def _write_and_move(location: str, folder: str | None) -> Iterator[BinaryIO]:
    temporary = f"{folder or _parent(location)}/.tmp-{uuid.uuid4().hex}"
    filesystem, path = resolve(temporary)
    try:
        with filesystem.open_output_stream(path, compression=None) as file:
            yield file
        move_file(temporary, location)
    finally:
        with suppress(OSError):
            filesystem.delete_file(path)


class PartFolder(NamedTuple):
    """A PartFolder is a temporary folder of numbered files, which the driver and tasks share."""

    root: str
    """The driver creates this folder. A task that cannot find it does not share that storage."""
    subfolder: str = ""
    """This is the path below `root`, which is either empty or begins with a slash."""

    @property
    def location(self) -> str:
        """Return the path or URI of the folder."""
        return self.root + self.subfolder

    @classmethod
    def inside(cls, folder: str, cleanup: ExitStack) -> "PartFolder":
        """Create a hidden folder inside `folder`. Listings ignore it, and `cleanup` removes it."""
        parts = cls(f"{absolute(folder)}/.sketchmill-{uuid.uuid4().hex}")
        filesystem, path = resolve(parts.location)
        try:
            filesystem.create_dir(path)
        except OSError as error:
            raise UsageError(
                f"cannot write in {folder}: {cause_of(error)}; name a writable folder"
            ) from error
        cleanup.callback(parts.remove)
        return parts

    def folder(self, name: object) -> "PartFolder":
        """Return the subfolder with this name, which is created when a part is written to it."""
        return PartFolder(self.root, f"{self.subfolder}/{name}")

    def location_of(self, *numbers: int) -> str:
        """Return the path or URI of the part with these numbers."""
        return f"{self.location}/part{''.join(f'-{number:05}' for number in numbers)}"

    def open_part(self, *numbers: int) -> AbstractContextManager[BinaryIO]:
        """Open the part with these numbers for writing. It appears only once it is complete."""
        return self.open_file(self.location_of(*numbers).rpartition("/")[2])

    def open_file(self, name: str) -> AbstractContextManager[BinaryIO]:
        """Open a file for writing, whose name may have folders. It appears once it is complete."""
        filesystem, path = self._resolve()
        filesystem.create_dir(f"{path}/{name}".rpartition("/")[0])
        return atomic_write(f"{self.location}/{name}", self.root)

    def streams(self, removing: bool = False) -> Iterator["NativeFile"]:
        """Yield an open stream for each finished part, in the order of their numbers.

        With `removing`, each part is deleted once it has been read.
        """
        from pyarrow.fs import FileSelector

        filesystem, path = self._resolve()
        found = filesystem.get_file_info(FileSelector(path, allow_not_found=True))
        names = [info.base_name for info in found if _PART_NAME.fullmatch(info.base_name)]
        for name in sorted(names, key=lambda name: list(map(int, name.split("-")[1:]))):
            with filesystem.open_input_stream(f"{path}/{name}", compression=None) as stream:
                yield stream
            if removing:
                filesystem.delete_file(f"{path}/{name}")

    def remove(self) -> None:
        """Delete the folder and its parts, ignoring errors."""
        filesystem, path = resolve(self.location)
        for _ in range(3):  # An attempt that is being stopped may still add a file.
            with suppress(OSError):
                filesystem.delete_dir(path)
                return

    def _resolve(self) -> tuple["FileSystem", str]:
        if _kind(self.root) != "Directory":
            raise UsageError(
                f"an executor does not see the driver's {_parent(self.root)}; "
                "name a folder on storage that all of them share"
            )
        return resolve(self.location)


def check_replaceable(location: str, overwrite: bool) -> None:
    """Raise a UsageError unless the location of `output` is free or may be replaced.

    Even `overwrite` replaces only a file or a folder of parts, so that a typo costs no more.
    """
    from pyarrow.fs import FileSelector

    _refuse_device(location)
    filesystem, path = resolve(location)
    if (kind := _kind(location)) == "NotFound":
        return
    named = f"{param('output')} {location}"
    if not overwrite:
        raise UsageError(f"{named} exists; name another, or add {param('overwrite', True)}")
    if kind == "File" and local_path(location) is None:
        with suppress(OSError):  # Some services refuse to list below a file.
            if files_below(absolute(location)):
                raise UsageError(f"{named} is both an object and a folder; name another")
    for info in filesystem.get_file_info(FileSelector(path)) if kind == "Directory" else ():
        if not (info.is_file and _REPLACEABLE_NAME.fullmatch(info.base_name)):
            raise UsageError(
                f"{named} holds {info.base_name}, which is not a part of an earlier "
                "output; name another folder, or remove this one yourself"
            )


class StagedOutput(NamedTuple):
    """A StagedOutput is written by tasks, and then becomes one file or a folder."""

    target: str
    """This is the absolute path or the URI at which the output appears."""
    folder: PartFolder

    @classmethod
    def create(cls, given: str, cleanup: ExitStack) -> "StagedOutput":
        """Create a hidden folder beside the target, for a rename. `cleanup` removes it."""
        _refuse_device(given)
        return cls(absolute(given), PartFolder.inside(_parent(given), cleanup).folder("parts"))

    def open_part(self, number: int) -> AbstractContextManager[BinaryIO]:
        """Open a part for writing. A task that is repeated replaces its earlier part."""
        return self.folder.open_part(number)

    def clear(self) -> None:
        """Delete the parts that have been written so far."""
        self.folder.remove()

    def join_parts(
        self, join: Callable[[Iterator[BinaryIO], BinaryIO], None] | None = None
    ) -> None:
        """Replace the target file with the parts there are, in order.

        `join` writes the parts to the file, for a format in which they cannot be concatenated.
        """
        with atomic_write(self.target) as file:
            (join or _concatenate)(self.folder.streams(), file)

    def publish_file(self, count: int, overwrite: bool) -> None:
        """Join the `count` parts into one file, and rename it to the target."""
        with translating_write_errors(self.target):
            self._check_count(count)
            whole = self.folder.location_of(0)
            if count != 1:
                with atomic_write(whole := f"{self.folder.root}/whole") as file:
                    # The parts may be as large as the input, so they do not wait for the end.
                    _concatenate(self.folder.streams(removing=True), file)
            check_replaceable(self.target, overwrite)  # It may have appeared meanwhile.
            _replace(whole, self.target)

    def publish_folder(
        self, count: int, overwrite: bool, check: Callable[[str, bool], None] = check_replaceable
    ) -> None:
        """Add _SUCCESS to the `count` files, and rename their folder to the target.

        `check` takes the target and `overwrite`, and raises an error if it must not be replaced.
        """
        with translating_write_errors(self.target):
            self._check_count(count)
            with self.folder.open_file(MARKER):
                pass
            check(self.target, overwrite)
            _replace(self.folder.location, self.target)

    def _check_count(self, count: int) -> None:
        if len(files_below(self.folder.location)) != count:
            raise JobError(
                f"the driver does not see all the files of {self.target} that the tasks wrote; put "
                "it on storage that all of them share, and that tells upper from lower case if "
                "the names of its files do"
            )


def files_below(folder: str) -> dict[str, int]:
    """Return the relative path of each file below a folder, with its modification time in ns.

    A symbolic link counts as a file, wherever it points.
    """
    if (root := local_path(folder)) is None:
        service, root = service_of(folder)
        entries, _ = service.children(f"{root}/", recursive=True)
        return {entry.path.removeprefix(f"{root}/"): entry.modified_ns for entry in entries}
    found: dict[str, int] = {}
    with suppress(FileNotFoundError), os.scandir(root) as children:
        for child in children:
            if child.is_dir(follow_symlinks=False):
                inner = files_below(child.path).items()
                found |= {f"{child.name}/{name}": modified for name, modified in inner}
            else:
                found[child.name] = child.stat(follow_symlinks=False).st_mtime_ns
    return found


def _concatenate(parts: Iterator[BinaryIO], file: BinaryIO) -> None:
    for part in parts:
        shutil.copyfileobj(part, file, COPY_BYTES)


def _refuse_device(location: str) -> None:
    """Refuse a path such as /dev/null, which a rename would replace with a regular file."""
    if (path := local_path(location)) is None or not os.path.exists(path) or os.path.isdir(path):
        return
    # /dev/stdout links to a regular file if the shell has redirected it.
    if not os.path.isfile(path) or _parent(path) == "/dev":
        raise UsageError(f"{location} is a device or a pipe; name a file to write to")


def _parent(location: str) -> str:
    return absolute(location).rpartition("/")[0] or "/"


def _kind(location: str) -> str:
    filesystem, path = resolve(location)
    return str(filesystem.get_file_info(path).type.name)


def _replace(source: str, target: str) -> None:
    """Move a file or a folder to the target. What was there is deleted only if that succeeds."""
    kinds = _kind(source), _kind(target)
    if kinds[1] == "NotFound" or kinds == ("File", "File"):
        _move(source, target)
        return
    # The job's own cleanup must not get this folder, which may hold the only copy after a failure.
    aside = PartFolder.inside(_parent(target), removal := ExitStack())
    earlier = f"{aside.location}/earlier"
    try:
        _move(target, earlier)
        try:
            _move(source, target)
        except BaseException:
            _move(earlier, target)
            raise
    except BaseException as error:
        with suppress(OSError):
            if not files_below(aside.location):
                removal.close()
                earlier = ""
        if earlier and isinstance(error, OSError):
            raise JobError(
                f"cannot write {target}: {cause_of(error)}; check the storage, and look in "
                f"{earlier} for the files of the earlier output that could not be put back"
            ) from error
        raise
    removal.close()


def _move(source: str, target: str) -> None:
    filesystem, path = resolve(source)
    if filesystem.type_name in ("local", "hdfs") or _kind(source) == "File":
        move_file(source, target)
        return
    # An object store cannot rename a folder. There, _SUCCESS marks a folder as complete, so it
    # leaves first and arrives last.
    names = list(files_below(source))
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
            _mark_complete(source)
        raise
    if is_marked:
        _mark_complete(target)
    with suppress(OSError):
        if not files_below(source):  # Someone else may have added an object during the move.
            filesystem.delete_dir(path)


def _mark_complete(folder: str) -> None:
    filesystem, path = resolve(folder)
    filesystem.open_output_stream(f"{path}/{MARKER}").close()
