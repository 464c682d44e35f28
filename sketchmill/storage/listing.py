"""This module expands files, folders and globs into a list of files without duplicates."""

import functools
import glob
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import ExitStack
from typing import NamedTuple

from sketchmill.errors import UsageError, cause_of, param
from sketchmill.storage.downloads import CACHE
from sketchmill.storage.exclusion import NO_EXCLUSION, Exclusion
from sketchmill.storage.filesystems import local_path, service_of
from sketchmill.storage.origins import Member, TablePart
from sketchmill.storage.remote_listing import find_entries
from sketchmill.storage.remote_listing import is_hidden as is_hidden

STANDARD_INPUT = "-"


class InputFile(NamedTuple):
    """An InputFile describes a file as it was when the input was listed."""

    name: str
    """Messages show the file under this name."""
    location: str
    """This is an absolute path or a URI."""
    size: int
    """Only this many bytes are read.

    Whatever is appended after listing is left for the next run.
    """
    modified: float
    """This is the modification time, in seconds since 1970."""
    named: bool = True
    """This is true if the user named the file itself, and not a folder or glob that includes it."""
    is_temporary: bool = False
    """This is true if the file is a temporary copy of a pipe."""
    stamp: str = ""
    """This value changes whenever the file is written to or replaced."""
    first: int = 0
    last: int = 2**62
    """Only the records that begin in [first, last) of the decoded file are read."""
    member: Member | None = None
    """If the file lies in an archive, this opens it."""
    archive: "InputFile | None" = None
    """If the file lies in an archive, this is the outermost one, which a file system can open."""
    table_part: TablePart | None = None
    """If the file belongs to a Delta table, this says how to read it."""
    version: str = ""
    """This is the version that is read of an object, which never grows. A file has none."""
    notice: str = ""
    """If the listing had to guess that the file is input, this clause says so."""


_Listing = Iterator[tuple[Hashable, InputFile]]
"""A listing yields each file with a key that is the same for all links to that file."""


def list_files(
    inputs: Iterable[str], cleanup: ExitStack, exclusion: Exclusion = NO_EXCLUSION
) -> list[InputFile]:
    """Return the files that the inputs name, sorted by location, or raise UsageError.

    Pipes and standard input ("-") are copied to temporary files, which `cleanup` removes.
    """
    files: dict[Hashable, InputFile] = {}
    cleanup.callback(CACHE.clear)
    for given in dict.fromkeys(inputs):
        path = local_path(given)
        skips = functools.partial(exclusion.matches, given=path or given)
        try:
            found = list(_list_remote(given) if path is None else _list_local(path, cleanup, skips))
        except (OSError, ValueError) as error:
            where = getattr(error, "filename", None) or given
            remedy = "check the path and its permissions"
            if path is None:
                remedy = "check the address and credentials, or let Hadoop open it with " + param(
                    "reader", "spark"
                )
            raise UsageError(f"cannot list {where}: {cause_of(error)}; {remedy}") from error
        if not found:
            raise UsageError(
                f"{given} matches no file; name a file, a folder that holds files, or a glob"
            )
        for identity, file in sorted(found, key=lambda pair: pair[1].location):
            is_better = identity not in files or file.named > files[identity].named
            if is_better and not skips(file.location):
                files[identity] = file
    if exclusion.globs and not files:
        raise UsageError(f"{param('exclude')} leaves out every file of the input; narrow it")
    return sorted(files.values(), key=lambda file: (file.location, file.name))


def check_readable(files: Iterable[InputFile]) -> None:
    """Raise a UsageError for the first local file that this process may not read."""
    for file in files:
        if os.path.isfile(file.location) and not os.access(file.location, os.R_OK):
            mode = stat.filemode(os.stat(file.location).st_mode)
            raise UsageError(
                f"cannot list {file.name}: permission denied ({mode}); check the path and its "
                f"permissions, or leave it out with {param('exclude')}"
            )


def _list_local(path: str, cleanup: ExitStack, skips: Callable[[str], bool]) -> _Listing:
    if path == STANDARD_INPUT:
        yield path, _copy_pipe("standard input", None, cleanup)
        return
    path = path if os.path.exists(path) else os.path.expanduser(path)
    named = os.path.exists(path)
    for match in [path] if named else glob.glob(path, recursive=True):
        if os.path.isdir(match):
            yield from _walk(match, set(), skips)
        elif os.path.isfile(match):
            yield _local_file(match, os.stat(match), named)
        elif named:
            yield path, _copy_pipe(path, path, cleanup)


def _walk(folder: str, ancestors: set[tuple[int, int]], skips: Callable[[str], bool]) -> _Listing:
    status = os.stat(folder)
    # A symbolic link leads back up the tree.
    if (identity := (status.st_dev, status.st_ino)) in ancestors:
        return
    with os.scandir(folder) as entries:
        visible = [entry for entry in entries if not is_hidden(entry.name)]
    for entry in visible:
        if entry.is_dir() and not skips(entry.path):
            yield from _walk(entry.path, ancestors | {identity}, skips)
        elif entry.is_file():
            yield _local_file(entry.path, entry.stat(), named=False)


def _local_file(path: str, status: os.stat_result, named: bool) -> tuple[Hashable, InputFile]:
    location = os.path.abspath(path)
    identity = (status.st_dev, status.st_ino) if status.st_ino else location
    stamp = f"{status.st_ino} {status.st_mtime_ns} {status.st_ctime_ns}"
    return identity, InputFile(path, location, status.st_size, status.st_mtime, named, stamp=stamp)


def _copy_pipe(name: str, path: str | None, cleanup: ExitStack) -> InputFile:
    """Copy a pipe, or standard input if `path` is None, to a temporary file.

    A pipe can be read only once and by one process, which is not enough for detection or for Spark.
    """
    folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="sketchmill-"))
    location = os.path.join(folder, "piped")
    with open(location, "wb") as copy, ExitStack() as stack:
        pipe = sys.stdin.buffer if path is None else stack.enter_context(open(path, "rb"))
        shutil.copyfileobj(pipe, copy, 1 << 20)
    status = os.stat(location)
    return InputFile(name, location, status.st_size, status.st_mtime, is_temporary=True)


def _list_remote(uri: str) -> _Listing:
    service, path = service_of(uri)
    prefix = uri.removesuffix(path.removeprefix(service.root))
    for entry in find_entries(service, path):
        location = prefix + entry.path.removeprefix(service.root)
        named = entry.path == path.rstrip("/")
        file = InputFile(location, location, entry.size, entry.modified_ns / 1e9, named)
        yield location, file._replace(stamp=str(entry.modified_ns), version=entry.version)
