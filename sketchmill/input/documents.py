"""A DocumentReader treats each whole file as one record, which has an id and a text."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from sketchmill.errors import cause_of, param
from sketchmill.input.batch import RECORD, Batch, ColumnSpec, ColumnType
from sketchmill.input.blocks import OpenFile
from sketchmill.input.detect.formats import NotRecordsError, check_text, columnar_format
from sketchmill.input.files import html_text
from sketchmill.input.files.source import Source
from sketchmill.input.files.splits import Split, Task
from sketchmill.input.options import ReadOptions
from sketchmill.input.reader import ScanRequest, TaskReader
from sketchmill.input.scan_stats import (
    MAX_SHOWN_REJECTIONS,
    Anomaly,
    Occurrences,
    Rejection,
    ScanStats,
)
from sketchmill.input.values.text import decode, text_array
from sketchmill.storage.filesystems import local_path, resolve
from sketchmill.storage.listing import InputFile
from sketchmill.storage.opening import prefetching

FILE_ID = ColumnSpec("/", ColumnType.TEXT)
"""This column holds each document's id, which is its path relative to the common folder."""
DOCUMENT_LIMIT = 64 << 20
_BATCH_CHARACTERS = 1 << 20
_TOO_LONG = f"it is longer than the limit of {DOCUMENT_LIMIT >> 20} MiB for a document"
_UNSUPPORTED_MAGIC = re.compile(rb"%PDF-|PK\x03\x04|(?s:.{257})ustar")


def common_folder(inputs: Iterable[str], files: Iterable[InputFile]) -> str:
    """Return the deepest folder that contains all the inputs, with a trailing slash."""
    folders = [file.location for file in files if not file.is_temporary]
    for given in inputs if folders else ():
        path = local_path(given)
        location = given if path is None else os.path.abspath(os.path.expanduser(path))
        if given != "-" and not location.startswith("/dev/"):
            folders.append(location.rstrip("/") + "/")
    levels = zip(*(folder.split("/")[:-1] for folder in folders), strict=False)
    shared = itertools.takewhile(lambda names: len(set(names)) == 1, levels)
    return "".join(f"{names[0]}/" for names in shared)


def id_of(file: InputFile, folder: str) -> str:
    """Return a document's id: its path relative to `folder`, or its name if it came from a pipe."""
    name = file.name if file.is_temporary else file.location.removeprefix(folder)
    return decode(os.fsencode(name))


def text_of_file(location: str, encoding: str | None = None) -> str:
    """Return the text of one file, decoded as a document is, or raise OSError."""
    filesystem, path = resolve(location)
    if not (info := filesystem.get_file_info(path)).is_file:
        raise FileNotFoundError(0, "there is no such file")
    file, stats = InputFile(location, location, info.size, 0.0), ScanStats()
    text = _read_document(file, ReadOptions(encoding=encoding), stats)
    if text is None or stats.damaged:
        raise OSError(0, stats.damaged.get(location, _TOO_LONG))
    return text


class DocumentReader(TaskReader):
    """A DocumentReader yields the columns FILE_ID and RECORD, with HTML reduced to its text."""

    def __init__(self, folder: str, request: ScanRequest, task_number: int) -> None:
        super().__init__(request, task_number)
        self._folder = folder

    def read(self, task: Task) -> Iterator[Batch]:
        """Yield the task's documents. A file belongs to the task that has its first split."""
        firsts = prefetching(split for split in task.splits if not split.start)
        yield from self._batches(split.file for split in firsts)
        if self._rejects:
            self._rejects.finish()

    def read_opened(self, splits: Iterable[tuple[OpenFile | None, Split]]) -> Iterator[Batch]:
        """Yield the documents of these splits. The files are opened again, to read them whole."""
        return self.read(Task(0, tuple(split for _, split in splits)))

    def _batches(self, files: Iterable[InputFile]) -> Iterator[Batch]:
        ids: list[str] = []
        texts: list[str] = []
        size = 0
        for file in files:
            if (text := self._text_of(file)) is not None:
                ids.append(id_of(file, self._folder))
                texts.append(text)
                size += len(text)
            if size > _BATCH_CHARACTERS:
                yield Batch(len(ids), {FILE_ID: text_array(ids), RECORD: text_array(texts)})
                ids, texts, size = [], [], 0
        if ids:
            yield Batch(len(ids), {FILE_ID: text_array(ids), RECORD: text_array(texts)})

    def _text_of(self, file: InputFile) -> str | None:
        stats = self.stats
        try:
            text = _read_document(file, self._request.options, stats)
        except OSError as error:
            stats.damaged[file.name] = cause_of(error)
            return None
        except NotRecordsError as error:
            if file.named:
                raise
            stats.skipped[file.name] = str(error)
            return None
        if text is not None:
            stats.parsed += 1
            return text
        rejection = Rejection(file.name, 0, 1, _TOO_LONG, os.fsencode(file.name))
        stats.rejected += 1
        stats.rejections = [*stats.rejections, rejection][:MAX_SHOWN_REJECTIONS]
        if self._rejects:
            self._rejects.write([rejection])
        return None


def _read_document(file: InputFile, options: ReadOptions, stats: ScanStats) -> str | None:
    """Return the text of a file, or None if it is longer than DOCUMENT_LIMIT."""
    source = Source(file, options.encoding)
    if columnar_format(source, options):
        raise NotRecordsError(f"{file.name} is a table; name its text column with {param('field')}")
    if _UNSUPPORTED_MAGIC.match(source.head):
        raise NotRecordsError(
            f"{file.name} is a PDF, an archive or an office file; extract its text first"
        )
    check_text(file.name, source.head)
    data, damage = source.head, source.damage
    if not source.head_is_whole_file:
        whole, block = bytearray(), memoryview(bytearray(1 << 18))
        with source.open() as stream:
            while len(whole) <= DOCUMENT_LIMIT and (count := stream.read_into(block)):
                whole += block[:count]
        data, damage = bytes(whole), stream.damage
    if damage:
        stats.damaged[file.name] = damage
    if len(data) > DOCUMENT_LIMIT:
        return None
    text = _decoded(data, file, stats).removeprefix("\ufeff")
    is_html = html_text.EXTENSIONS.search(file.name) or re.match(html_text.START, text)
    return html_text.visible_text(text) if is_html else text


def _decoded(data: bytes, file: InputFile, stats: ScanStats) -> str:
    for encoding in ("utf-8", None):
        with suppress(UnicodeError, LookupError):
            return data.decode(encoding or html_text.declared_encoding(data) or "ascii")
    stats.add_anomaly(Anomaly.NOT_UTF8, "", Occurrences(1, file.name, ""))
    return decode(data)
