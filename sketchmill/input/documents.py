"""A DocumentFile reads a whole file as one record, with HTML reduced to its text."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sketches._core.jit.compiled import Flags, Integers
from sketchmill.errors import cause_of, param
from sketchmill.input.blocks import WHOLE_RECORD, Block
from sketchmill.input.detect.formats import NotRecordsError, check_text, columnar_format
from sketchmill.input.files import html_text
from sketchmill.input.files.source import Source
from sketchmill.input.files.splits import Split
from sketchmill.input.layout import Schema
from sketchmill.input.options import ReadOptions
from sketchmill.input.scan_stats import Anomaly, Occurrences, ScanStats
from sketchmill.input.values.spans import Spans
from sketchmill.input.values.text import decode_document, text_array
from sketchmill.storage.filesystems import resolve
from sketchmill.storage.listing import InputFile

DOCUMENT_LIMIT = 64 << 20
_TOO_LONG = f"it is longer than the limit of {DOCUMENT_LIMIT >> 20} MiB for a document"
_UNSUPPORTED_MAGIC = re.compile(rb"%PDF-|PK\x03\x04|(?s:.{257})ustar")
_SCHEMA = Schema(format="document", fields={})


@dataclass(frozen=True)
class DocumentFile:
    """A DocumentFile is an OpenFile with one record and no fields. It is its own Origin."""

    file: InputFile
    options: ReadOptions

    schema = _SCHEMA
    header = b""
    is_splittable = False
    stored = None

    @property
    def types(self) -> Mapping[str, pa.DataType]:
        return {}

    def blocks(
        self, split: Split, raw_names: Sequence[str], stats: ScanStats, is_verbatim: bool = False
    ) -> Iterator[Block]:
        """Yield the document, which is rejected if it is longer than DOCUMENT_LIMIT.

        A file that is not text raises NotRecordsError if the user named it, and else is skipped.
        """
        if split.start:
            return
        try:
            text = _read_document(self.file, self.options, stats)
        except OSError as error:
            stats.damaged[self.file.name] = cause_of(error)
        except NotRecordsError as error:
            if self.file.named:
                raise
            stats.skipped[self.file.name] = str(error)
        else:
            error_codes = np.array([text is None], np.uint8)
            yield Block({WHOLE_RECORD: text_array([text or ""])}, error_codes, [_TOO_LONG], self)

    def positions(self, rows: Integers) -> Integers:
        return rows

    def lines(self, rows: Integers) -> Integers:
        return rows + 1

    def bytes_at(self, row: int) -> bytes:
        """Return the file's name, which stands for a document among the rejected records."""
        return os.fsencode(self.file.name)

    @property
    def written(self) -> Spans:
        """The file's name, because a job that copies documents reads their bytes again."""
        return Spans.of_text(self.file.name)

    @property
    def is_blank(self) -> Flags:
        return np.zeros(1, np.bool_)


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
    text, is_guess = decode_document(data)
    if is_guess:
        stats.add_anomaly(Anomaly.NOT_UTF8, "", Occurrences(1, file.name, ""))
    text = text.removeprefix("\ufeff")
    is_html = html_text.EXTENSIONS.search(file.name) or re.match(html_text.START, text)
    return html_text.visible_text(text) if is_html else text
