"""Output that executors write in parts. It is built in a hidden folder, and appears by rename."""

import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, BinaryIO, NamedTuple

from jobs.errors import JobError, RefusalError, cause_of
from jobs.inputs.filesystems import local_path, resolve

_PART_NAME = re.compile(r"part-\d+|_SUCCESS|\.DS_Store")
_COPIED_BYTES = 1 << 20


class Draft(NamedTuple):
    target: str
    """An absolute path or a URI."""
    folder: str
    """Beside the target, so that the last step is a rename. Listing passes over it."""

    @classmethod
    def create(cls, given: str, cleanup: ExitStack) -> "Draft":
        path = local_path(given)
        target = given.rstrip("/") if path is None else os.path.abspath(path)
        above, name = target.rsplit("/", 1)
        draft = cls(target, f"{above}/.{name}.{uuid.uuid4().hex}")
        filesystem, folder = resolve(draft.folder)
        with _writing(given):
            filesystem.create_dir(f"{folder}/parts")
        cleanup.callback(draft._remove)
        return draft

    @contextmanager
    def part(self, number: int) -> Iterator[BinaryIO]:
        """In a task. Each attempt has a file of its own, and all attempts write the same bytes."""
        filesystem, folder = resolve(self.folder)
        attempt = f"{folder}/attempt-{uuid.uuid4().hex}"
        with filesystem.open_output_stream(attempt, compression=None) as file:
            yield file
        filesystem.move(attempt, self._part_path(number))

    def parts(self, count: int) -> Iterator[BinaryIO]:
        """In the driver: each part in order. It is removed once it has been read."""
        filesystem, _ = resolve(self.folder)
        for path in self._checked_paths(count):
            with filesystem.open_input_file(path) as file:
                yield file
            filesystem.delete_file(path)

    def publish_file(self, count: int, overwrite: bool) -> None:
        filesystem, folder = resolve(self.folder)
        with _writing(self.target):
            if count == 1:
                whole = self._checked_paths(1)[0]
            else:
                whole = f"{folder}/whole"
                with filesystem.open_output_stream(whole, compression=None) as file:
                    copy_all(self.parts(count), file)
            self._publish(whole, overwrite)

    def publish_folder(self, count: int, overwrite: bool) -> None:
        filesystem, folder = resolve(self.folder)
        with _writing(self.target):
            self._checked_paths(count)
            filesystem.open_output_stream(f"{folder}/parts/_SUCCESS").close()
            self._publish(f"{folder}/parts", overwrite)

    def _publish(self, source: str, overwrite: bool) -> None:
        check_replaceable(self.target, overwrite)  # It may have appeared meanwhile.
        filesystem, target = resolve(self.target)
        kinds = _kind(filesystem, source), _kind(filesystem, target)
        if kinds[1] == "NotFound" or kinds == ("File", "File"):
            _move(filesystem, source, target)
            return
        earlier = f"{resolve(self.folder)[1]}/earlier"
        _move(filesystem, target, earlier)
        try:
            _move(filesystem, source, target)
        except BaseException:
            _move(filesystem, earlier, target)
            raise

    def _part_path(self, number: int) -> str:
        return f"{resolve(self.folder)[1]}/parts/part-{number:05}"

    def _checked_paths(self, count: int) -> list[str]:
        filesystem, _ = resolve(self.folder)
        paths = [self._part_path(number) for number in range(count)]
        if not all(info.is_file for info in filesystem.get_file_info(paths)):
            raise JobError(
                f"the driver does not see the parts of {self.target} that the executors wrote; "
                "name an --output on storage that all of them share"
            )
        return paths

    def _remove(self) -> None:
        filesystem, folder = resolve(self.folder)
        for _ in range(3):  # A task that is being stopped may still add a file.
            with suppress(OSError):
                filesystem.delete_dir(folder)
                return


def check_replaceable(location: str, overwrite: bool) -> None:
    """Even `overwrite` replaces only a file or a folder of parts: a slip must not cost more."""
    from pyarrow.fs import FileSelector

    filesystem, path = resolve(location)
    kind = _kind(filesystem, path)
    if kind == "NotFound":
        return
    if kind == "Unknown":
        raise RefusalError(f"--output {location} is a device or a pipe; name a file or a folder")
    if not overwrite:
        raise RefusalError(f"--output {location} exists; name another, or add --overwrite")
    for info in filesystem.get_file_info(FileSelector(path)) if kind == "Directory" else ():
        if not (info.is_file and _PART_NAME.fullmatch(info.base_name)):
            raise RefusalError(
                f"--output {location} holds {info.base_name}, which is no part of an earlier "
                "output; name another folder, or remove this one yourself"
            )


def copy_all(parts: Iterable[BinaryIO], file: BinaryIO) -> None:
    for part in parts:
        shutil.copyfileobj(part, file, _COPIED_BYTES)


def _kind(filesystem: Any, path: str) -> str:
    return str(filesystem.get_file_info(path).type.name)


def _move(filesystem: Any, source: str, target: str) -> None:
    from pyarrow.fs import FileSelector

    if filesystem.type_name in ("local", "hdfs") or _kind(filesystem, source) == "File":
        filesystem.move(source, target)
        return
    # An object store cannot rename a folder. There, _SUCCESS comes last and marks it complete.
    names = [info.base_name for info in filesystem.get_file_info(FileSelector(source))]
    for name in sorted(names, key=lambda name: name == "_SUCCESS"):
        filesystem.move(f"{source}/{name}", f"{target}/{name}")
    with suppress(OSError):
        filesystem.delete_dir(source)


@contextmanager
def _writing(location: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise JobError(
            f"cannot write {location}: {cause_of(error)}; check space and rights"
        ) from error
