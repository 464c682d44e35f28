"""Tasks write part files for the driver or for later tasks.

A part is renamed into place under a name that depends only on the task's number, so a retried task
just replaces it with the same bytes.
"""

import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from sketchmill.errors import JobError, UsageError, cause_of
from sketchmill.storage.filesystems import absolute, local_path, move_file, resolve, service_of

if TYPE_CHECKING:
    from pyarrow import NativeFile
    from pyarrow.fs import FileSystem

PART_NAME = re.compile(r"part(-\d+)+")
_COPY_BUFFER_BYTES = 1 << 20


class PartFolder(NamedTuple):
    """PartFolder refers to a temporary folder of numbered part files."""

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

    @classmethod
    def beside(cls, target: str, cleanup: ExitStack) -> "PartFolder":
        """Create a hidden folder beside `target`, so that its files can be renamed to `target`."""
        return cls.inside(absolute(target).rsplit("/", 1)[0] or "/", cleanup)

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
        """Open the file with this name for writing. It appears only once it is complete."""
        filesystem, path = self._resolve()
        filesystem.create_dir(path)
        return atomic_write(f"{self.location}/{name}", self.root)

    def streams(self) -> Iterator["NativeFile"]:
        """Yield an open stream for each finished part, in the order of their numbers."""
        from pyarrow.fs import FileSelector

        filesystem, path = self._resolve()
        found = filesystem.get_file_info(FileSelector(path, allow_not_found=True))
        names = [info.base_name for info in found if PART_NAME.fullmatch(info.base_name)]
        for name in sorted(names, key=lambda name: list(map(int, name.split("-")[1:]))):
            with filesystem.open_input_stream(f"{path}/{name}", compression=None) as stream:
                yield stream

    def remove(self) -> None:
        """Delete the folder and its parts, ignoring errors."""
        filesystem, path = resolve(self.location)
        for _ in range(3):  # An attempt that is being stopped may still add a file.
            with suppress(OSError):
                filesystem.delete_dir(path)
                return

    def _resolve(self) -> tuple["FileSystem", str]:
        from pyarrow.fs import FileType

        filesystem, root = resolve(self.root)
        if filesystem.get_file_info(root).type != FileType.Directory:
            raise UsageError(
                f"an executor does not see the driver's {self.root.rsplit('/', 1)[0]}; "
                "name a folder on storage that all of them share"
            )
        return filesystem, root + self.subfolder


@contextmanager
def atomic_write(location: str, temporary_folder: str | None = None) -> Iterator[BinaryIO]:
    """Open a temporary file for writing, and rename it to `location` when the block succeeds.

    The temporary file is in `temporary_folder`, or by default beside `location`. S3 needs none,
    as an upload there becomes an object only when it is completed.
    """
    with translating_write_errors(location):
        upload = None
        if local_path(location) is None:
            service, path = service_of(location)
            upload = service.upload(path)
        with upload or _write_and_move(location, temporary_folder) as file:
            yield file


@contextmanager
def _write_and_move(location: str, folder: str | None) -> Iterator[BinaryIO]:
    temporary = f"{folder or absolute(location).rsplit('/', 1)[0]}/.tmp-{uuid.uuid4().hex}"
    filesystem, path = resolve(temporary)
    try:
        with filesystem.open_output_stream(path, compression=None) as file:
            yield file
        move_file(temporary, location)
    finally:
        with suppress(OSError):
            filesystem.delete_file(path)


@contextmanager
def translating_write_errors(location: str) -> Iterator[None]:
    """Turn an OSError in the block into a JobError that names the location being written."""
    try:
        yield
    except OSError as error:
        raise JobError(
            f"cannot write {location}: {cause_of(error)}; check free space and permissions"
        ) from error


def copy_all(parts: Iterable[BinaryIO], file: BinaryIO) -> None:
    """Copy the content of each part to `file`, in order."""
    for part in parts:
        shutil.copyfileobj(part, file, _COPY_BUFFER_BYTES)
