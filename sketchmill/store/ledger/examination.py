"""This module finds where the finished records of a file end, and takes their fingerprint."""

import io
import os
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import mmh3

from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, cause_of
from sketchmill.input.detect.formats import columnar_format, newline_of
from sketchmill.input.files.chunks import ChunkReader
from sketchmill.input.files.compression import SupersededError, TruncatedError
from sketchmill.input.files.small_files import MIN_NEIGHBOURS, SmallFile
from sketchmill.input.files.source import Source
from sketchmill.input.files.splits import Split
from sketchmill.input.files.text_file import TextFile
from sketchmill.input.layout import IGNORED
from sketchmill.input.likeness import NeighbourLayouts
from sketchmill.input.request import ScanRequest
from sketchmill.input.scan_stats import ScanStats
from sketchmill.storage.listing import InputFile
from sketchmill.storage.opening import open_input
from sketchmill.store.ledger.fingerprints import Fingerprint, fingerprint, first_lines

_IDLE_SECONDS = 24 * 3600
_END_BYTES = 1 << 16
# Tools date an unfinished copy at the start of 1970 or 1980. This is the start of 1990.
_OLDEST_REAL_TIME = 631_152_000
# Compressed data hardly ever ends in this many equal bytes, unless its end was overwritten.
_FILLED_END_BYTES = 8
# Corruption passes for a cut only in the last block, so it changes the size by less than this.
_MAX_SIZE_ERROR = 1 << 20


class Problem(NamedTuple):
    """A Problem says why a file cannot be counted to its end, as in an OwedFile."""

    kind: str
    reason: str
    head_digest: int = 0
    """This identifies a rewritten file by its first lines, under whatever name it gets."""


class ExaminedFile(NamedTuple):
    """An ExaminedFile has what the ledger needs to know about a file before it is read."""

    file: InputFile
    raw_digest: str = ""
    """This digest covers the size and both ends of the raw file, where archives keep checksums."""
    content: Fingerprint | None = None
    """This is the fingerprint of the finished records, or None if there is nothing to count."""
    offset: int = 0
    """This is the number of NUL bytes before the content."""
    header_bytes: int = 0
    is_archive: bool = False
    is_table: bool = False
    is_seekable: bool = False
    """This is true if reading can begin at any line."""
    is_final: bool = False
    """This is true if the file is not expected to grow."""
    is_waiting: bool = False
    """This is true if an unfinished end is left for a later run."""
    lacks_line_end: bool = False
    """This is true if the content ends within a line, which only the file's age calls complete."""
    problem: Problem | None = None

    def part(self, start: int, end: int, limit: int) -> InputFile:
        """Return the file with the records that begin in a range of its content, up to `limit`."""
        file = self.file._replace(first=self.offset + start if start else 0, last=self.offset + end)
        return file._replace(size=self.offset + limit) if self.is_seekable else file


@dataclass(frozen=True)
class Examiner:
    """An Examiner examines the files of one run. It may be sent to an executor."""

    request: ScanRequest
    now: float
    lengths: Mapping[int, Collection[int]]
    """These are the lengths of the contents that a file may continue, by their head digest."""
    earlier_lengths: Mapping[str, int]
    """These are the lengths that the contents of some files last had, by location."""
    archives: Collection[str]
    """These are the raw digests of the archives that were counted, and need no unpacking."""

    def examine_all(self, files: Iterable[InputFile]) -> list[ExaminedFile]:
        """Examine the files of one task, of which small ones that are alike share a detection."""
        neighbours = NeighbourLayouts(self.request)
        wanted = ((x, x if n >= MIN_NEIGHBOURS else None) for n, x in enumerate(files, 1))
        return [self.examine(*each, neighbours) for each in neighbours.load(wanted)]

    def examine(
        self,
        file: InputFile,
        small: SmallFile | None = None,
        neighbours: NeighbourLayouts | None = None,
    ) -> ExaminedFile:
        """Examine a file. Whatever is wrong with the file itself is returned as its problem."""
        try:
            return self._examine(file, small, neighbours)
        except UsageError as error:
            return ExaminedFile(file, problem=Problem("unreadable", str(error)))
        except SupersededError as error:
            return ExaminedFile(file, problem=Problem("skipped", f"{file.name}: {error}"))
        except TruncatedError as error:
            return self._damaged(ExaminedFile(file), cause_of(error), True)
        except OSError as error:
            kind = "unreadable" if isinstance(error, PermissionError) else "damaged"
            return ExaminedFile(file, problem=Problem(kind, cause_of(error)))

    def _examine(
        self, file: InputFile, small: SmallFile | None, neighbours: NeighbourLayouts | None
    ) -> ExaminedFile:
        raw_digest, raw_end = _raw_digest_and_end(file, small.raw if small else None)
        found = ExaminedFile(file, raw_digest)
        if raw_digest in self.archives:
            return found._replace(is_archive=True)
        source, stats = Source(file, self.request.options.encoding, small), ScanStats()
        if not self._shows_format(source):
            if source.damage:
                return self._damaged(found, source.damage, source.truncated)
            return found._replace(is_waiting=bool(source.head))
        layout = neighbours.checked_layout_of(small) if neighbours and small else None
        opened = TextFile(source, layout) if layout else self.request.open(file, stats, small)
        if opened is None:
            for cause in stats.damaged.values():
                # A table that is still being written has no footer yet.
                return self._damaged(found, cause, source.truncated or not source.damage)
            skipped = (Problem("skipped", why) for why in stats.skipped.values())
            return found._replace(problem=next(skipped, None))
        if isinstance(opened, TextFile):
            found, length = self._measure_text(found, opened, raw_end)
            source = opened.source
        else:
            found, length = found._replace(is_table=True), file.size
        head = head_of(source)
        more = [each for digest in head.line_digests for each in self.lengths.get(digest, ())]
        more.append(self.earlier_lengths.get(file.location, 0))
        return found._replace(content=fingerprint(source, head, length, more) if length else None)

    def _damaged(self, found: ExaminedFile, cause: str, is_truncated: bool) -> ExaminedFile:
        """Mark a file as damaged, unless it ends early and has changed lately."""
        if is_truncated and not is_idle(found.file, self.now):
            return found._replace(is_waiting=True)
        return found._replace(problem=Problem("damaged", cause))

    def _shows_format(self, source: Source) -> bool:
        """Tell whether the format can be detected yet, which half a first line does not allow."""
        return bool(
            columnar_format(source, self.request.options)
            or self._is_final(source)
            or newline_of(source.head) in source.head
            or not source.head_is_whole_file
        )

    def _is_final(self, source: Source) -> bool:
        """Tell whether a last line without a line end will never get one."""
        file = source.file
        if not _OLDEST_REAL_TIME < file.modified < self.now + _IDLE_SECONDS:
            file = file._replace(modified=_change_time(file))
        is_closed = source.codec is not None or file.member is not None or is_idle(file, self.now)
        return source.damage is None and is_closed

    def _measure_text(
        self, found: ExaminedFile, opened: TextFile, raw_end: bytes
    ) -> tuple[ExaminedFile, int]:
        """Describe a text file, and return the length of its finished records too."""
        source, layout = opened.source, opened.schema
        found = found._replace(
            offset=source.head_start,
            header_bytes=max(layout.header_bytes - source.head_start, 0),
            is_archive=source.codec is not None,
            is_seekable=source.seekable and layout.can_start_at_any_line,
        )
        if found.is_seekable:
            size, end = source.file.size, _last_line_end(source, layout.newline, raw_end)
        elif _is_whole_lines(opened):
            size = end = source.head_start + len(source.head)
        else:
            with source.open() as stream:
                reader = ChunkReader(stream, 0, None, layout.newline)
                layout.seek_first_record(reader)
                end, size = reader.end_of_whole_records(layout.framer()), reader.size
            if stream.damage:
                # A decompressor may turn corrupt data into wrong lines long before it
                # notices, so only what precedes a clean cut can be trusted.
                is_intact = stream.truncated and _is_clean_cut(source, raw_end, size)
                found = self._damaged(found, stream.damage, stream.truncated)
                return found, max(end - source.head_start, 0) if is_intact else 0
        found = found._replace(is_final=self._is_final(source))
        if end < size and not found.is_final:
            found = found._replace(is_waiting=True)
        elif end < size and _rejects_from(opened, end, found.is_seekable):
            found = found._replace(problem=Problem("cut short", "its last record is incomplete"))
        elif end < size:
            file = source.file
            is_by_age = source.seekable and not (file.is_temporary or file.member or file.version)
            found = found._replace(lacks_line_end=is_by_age and raw_end[-1] != layout.newline)
            end = size
        return found, max(end - source.head_start, 0)


def is_idle(file: InputFile, now: float) -> bool:
    """Tell whether a file has been left alone for so long that its writer must have finished."""
    modified = file.modified if file.modified < now + _IDLE_SECONDS else _change_time(file)
    is_object = bool((file.archive or file).version)  # An object appears whole and never grows.
    return is_object or file.is_temporary or now - modified > _IDLE_SECONDS


def head_of(source: Source) -> Fingerprint:
    """Return the fingerprint of a file's first lines."""
    return first_lines(source.head, newline_of(source.head))


def has_same_bytes(examined: ExaminedFile) -> bool:
    """Tell whether a path still has the bytes that were examined, whatever was appended since."""
    file = examined.file
    try:
        # Each read of an object checks its version, so it need not be fetched again.
        is_object = bool((file.archive or file).version)
        return is_object or _raw_digest_and_end(file)[0] == examined.raw_digest
    except OSError:
        return False


def _is_whole_lines(opened: TextFile) -> bool:
    """Tell whether a file is known to end with a finished record, without reading it again."""
    source, layout = opened.source, opened.schema
    is_sound = source.head_is_whole_file and not source.damage
    return is_sound and layout.has_independent_lines and source.head[-1] == layout.newline


def _raw_digest_and_end(file: InputFile, raw: bytes | None = None) -> tuple[str, bytes]:
    with open_input(file) if raw is None else io.BytesIO(raw) as opened:
        start = opened.read(min(_END_BYTES, file.size))
        opened.seek(max(file.size - _END_BYTES, len(start)))
        end = opened.read(min(_END_BYTES, file.size - len(start)))
    digest = mmh3.mmh3_x64_128_digest(b"%d %b%b" % (file.size, start, end)).hex()
    return digest, (start + end)[-_END_BYTES:]


def _is_clean_cut(source: Source, raw_end: bytes, size: int) -> bool:
    """Tell whether an archive that ends early, after `size` decoded bytes, has merely been cut."""
    if source.codec and not source.codec.shows_corruption:
        return False
    if len(set(raw_end[-_FILLED_END_BYTES:])) == 1:
        return False
    # A gzip file ends with its decoded size modulo 2**32. If that is there, nothing was cut off.
    error = (int.from_bytes(raw_end[-4:], "little") - size) % 2**32
    return not source.magic.startswith(b"\x1f\x8b") or min(error, 2**32 - error) > _MAX_SIZE_ERROR


def _change_time(file: InputFile) -> float:
    """Return when a local file last changed, which unlike its date no tool can set."""
    try:
        return os.stat(file.location).st_ctime
    except OSError:
        return file.modified


def _rejects_from(opened: TextFile, start: int, is_seekable: bool) -> bool:
    """Tell whether the parser rejects a record that begins at or after a position."""
    file = opened.file._replace(first=start)
    split = Split(file, start if is_seekable else 0, file.size)
    codes = (block.error_codes for block in opened.blocks(split, (), ScanStats()))
    return any(((each != 0) & (each < IGNORED)).any() for each in codes)


def _last_line_end(source: Source, newline: int, raw_end: bytes) -> int:
    end = source.file.size - len(raw_end)
    if (found := raw_end.rfind(newline)) >= 0:
        return end + found + 1
    with open_input(source.file) as opened:
        while end > source.head_start:
            start = max(end - _END_BYTES, 0)
            opened.seek(start)
            if (found := opened.read(end - start).rfind(newline)) >= 0:
                return start + found + 1
            end = start
    return 0
