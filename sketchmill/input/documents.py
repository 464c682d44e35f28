"""This module reads a whole file as one document, with HTML reduced to its text."""

import re
from collections.abc import Iterable, Iterator

from sketchmill.errors import cause_of, param
from sketchmill.input.detect.formats import NotRecordsError, check_text, columnar_format
from sketchmill.input.files import html_text
from sketchmill.input.files.source import Source
from sketchmill.input.options import ReadOptions
from sketchmill.input.scan_stats import Anomaly, Occurrences, ScanStats
from sketchmill.input.values.text import decode_document
from sketchmill.storage.filesystems import resolve
from sketchmill.storage.listing import InputFile

DOCUMENT_LIMIT = 64 << 20
TOO_LONG = f"it is longer than the limit of {DOCUMENT_LIMIT >> 20} MiB for a document"
_UNSUPPORTED_MAGIC = re.compile(rb"%PDF-|PK\x03\x04|(?s:.{257})ustar")


def read_documents(
    files: Iterable[InputFile], options: ReadOptions, stats: ScanStats
) -> Iterator[tuple[InputFile, str | None]]:
    """Yield each file with its text, or with None if it is longer than DOCUMENT_LIMIT.

    A file that is not text raises NotRecordsError if the user named it, and else is skipped.
    """
    for file in files:
        try:
            text = _read_document(file, options, stats)
        except OSError as error:
            stats.damaged[file.name] = cause_of(error)
        except NotRecordsError as error:
            if file.named:
                raise
            stats.skipped[file.name] = str(error)
        else:
            yield file, text


def text_of_file(location: str, encoding: str | None = None) -> str:
    """Return the text of one file, decoded as a document is, or raise OSError."""
    filesystem, path = resolve(location)
    if not (info := filesystem.get_file_info(path)).is_file:
        raise FileNotFoundError(0, "there is no such file")
    file, stats = InputFile(location, location, info.size, 0.0), ScanStats()
    text = _read_document(file, ReadOptions(encoding=encoding), stats)
    if text is None or stats.damaged:
        raise OSError(0, stats.damaged.get(location, TOO_LONG))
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
