"""This module replaces each tar and zip archive in a listing with its members, as in a folder."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from sketchmill.errors import UsageError, cause_of
from sketchmill.input.files import tar_files, zip_files
from sketchmill.input.files.compression import codec_of
from sketchmill.input.files.cursors import release_cursors
from sketchmill.input.files.damage import DamageError, SupersededError
from sketchmill.input.files.entries import Entry
from sketchmill.input.files.members import CompressedFile, Range, unreadable
from sketchmill.input.files.table_folders import without_archived_tables
from sketchmill.storage.exclusion import Exclusion
from sketchmill.storage.filesystems import local_path
from sketchmill.storage.listing import InputFile, is_hidden
from sketchmill.storage.opening import open_input

MAX_DEPTH = 3
"""Archives may be nested this deep, counting the outermost."""
MAX_MEMBERS = 1_000_000
"""An archive may have this many members, with those of the archives inside it."""
_EXTENSION = re.compile(r"\.(tar|tgz|tbz2?|txz|tzst|zip)(\W[^/]*)?$", re.IGNORECASE)
_THREADS = 8


def expand_archives(files: Sequence[InputFile], exclusion: Exclusion) -> list[InputFile]:
    """Return the files with each archive replaced by its members, in their stored order."""
    candidates = list(filter(_may_be_archive, files))
    if sum(bool(_EXTENSION.search(file.name)) for file in candidates) > 1:
        with ThreadPoolExecutor(_THREADS) as pool:
            found = list(pool.map(_expanded, candidates))
    else:
        found = list(map(_expanded, candidates))
    members = {
        file.location: [
            each
            for each in inside
            if each is file or not exclusion.matches(each.location, file.location)
        ]
        for file, inside in zip(candidates, found, strict=True)
    }
    return [each for file in files for each in members.get(file.location, [file])]


def _may_be_archive(file: InputFile) -> bool:
    # Opening every file of a large folder or a bucket would take longer than many jobs do.
    is_cheap = file.named and local_path(file.location) is not None
    return (
        file.size > 0 and file.member is None and (is_cheap or bool(_EXTENSION.search(file.name)))
    )


def _expanded(file: InputFile) -> list[InputFile]:
    try:
        members = _members(file, 1, itertools.count(1))
    finally:
        release_cursors()
    if file.named and not members:
        raise UsageError(
            f'{file.name} holds no file, apart from links and names that begin with "." or "_"; '
            "name an archive that holds records"
        )
    return members


def _members(file: InputFile, depth: int, counter: Iterator[int]) -> list[InputFile]:
    """Return the members of a file, or the file itself if it is no archive."""
    found: list[tuple[list[str], InputFile, list[InputFile]]] = []
    lost = []
    try:
        if (entries := _entries(file)) is None:
            return [file]
        if depth > MAX_DEPTH:
            raise UsageError(
                f"{file.name} is nested more than {MAX_DEPTH} archives deep; extract it first"
            )
        for entry in entries:
            if next(counter) > MAX_MEMBERS:
                raise UsageError(
                    f"{(file.archive or file).name} has more than {MAX_MEMBERS:,} members; "
                    "extract it first"
                )
            path = [part for part in entry.name.split("/") if part not in ("", ".", "..")] or ["-"]
            member = _member(file, entry, "/".join(path))
            # An inner archive is listed at once, while the outer one is decompressed this far.
            is_nested = isinstance(entry.content, Range) and _EXTENSION.search(path[-1])
            inner = _members(member, depth + 1, counter) if is_nested else [member]
            found.append((path, member, inner))
    except OSError as error:
        damage = error if isinstance(error, DamageError) else DamageError(cause_of(error))
        lost = [unreadable(file, type(damage)(*damage.args))]
    return [*_visible(file, found), *lost]


def _entries(file: InputFile) -> Iterator[Entry] | None:
    """Return the entries of an archive, or None if the file is something else."""
    try:
        with open_input(file) as opened:
            head = opened.read(min(512, file.size))
        packed = CompressedFile(file) if codec_of(head, file.name) else None
        if packed:
            with Range(file, packed, 0, 512).open() as opened:
                head = opened.read()
    except OSError:
        return None  # Reading the file will report this.
    if tar_files.is_tar(head):
        return tar_files.tar_entries(file, packed)
    if packed or not head.startswith(zip_files.MAGIC):
        return None
    try:
        return zip_files.zip_entries(file)
    except DamageError:
        if _EXTENSION.search(file.name):
            raise
        return None  # It may be a damaged workbook or matrix, which has its own message.


def _member(file: InputFile, entry: Entry, name: str) -> InputFile:
    member = file._replace(
        name=f"{file.name}/{name}",
        location=f"{file.location}/{name}".replace("\0", ""),
        modified=entry.modified if 0 < entry.modified < file.modified else file.modified,
        named=False,
        stamp=f"{file.stamp} {entry.offset}",
        archive=file.archive or file,
    )
    if isinstance(content := entry.content, DamageError):
        return unreadable(member, content)
    outer = file.member
    stream = outer.stream if outer else None
    if stream is None and content.packed:
        stream = file.location if isinstance(content.packed, CompressedFile) else member.location
    position = (*(outer.position if outer else ()), entry.offset)
    return member._replace(
        size=content.size, member=replace(content, position=position, stream=stream)
    )


def _visible(
    file: InputFile, found: list[tuple[list[str], InputFile, list[InputFile]]]
) -> Iterator[InputFile]:
    """Yield the members that would be read if the archive were extracted and its folder named."""
    names = ["/".join(path) for path, _, _ in found]
    kept, later = without_archived_tables(file.name, names), Counter(names)
    levels = zip(*(path[:-1] for path, _, _ in found), strict=False)
    top = len(list(itertools.takewhile(lambda level: len(set(level)) == 1, levels)))
    for number, (path, member, inner) in enumerate(found):
        name = names[number]
        later[name] -= 1
        if name not in kept or any(map(is_hidden, path[top:])):
            continue
        if later[name]:
            suffix = f" (earlier copy {later[name]})"
            copy = member._replace(name=member.name + suffix, location=member.location + suffix)
            cause = "a later member of the same name replaces it, as it would on extraction"
            yield unreadable(copy, SupersededError(cause))
        else:
            yield from inner
