"""This module checks the files that a job is to write, and writes a document to one."""

import os
from collections.abc import Sequence

from sketchmill.errors import UsageError, param
from sketchmill.garbage import collector_paused
from sketchmill.storage.filesystems import local_path
from sketchmill.storage.parts import atomic_write
from sketchmill.writers.arrow_tables import to_arrow_table
from sketchmill.writers.document import Document
from sketchmill.writers.text_formats import TEXT_FORMATS, as_utf8

EXTENSIONS = (*TEXT_FORMATS, ".parquet", ".html")
"""These are the extensions of the formats in which a document can be written."""


def extension_of(path: str) -> str:
    """Return the extension of a path in lower case, with its dot."""
    return os.path.splitext(path)[1].lower()


def is_report(path: str | None) -> bool:
    """Tell whether a path names an HTML report."""
    return path is not None and extension_of(path) == ".html"


def check_output(name: str, path: str, extensions: Sequence[str] = EXTENSIONS) -> None:
    """Refuse the path of a parameter if it has none of the extensions, or cannot be written."""
    if extension_of(path) not in extensions:
        raise UsageError(
            f"{param(name)} {path}: the extension selects the format; use {', '.join(extensions)}"
        )
    check_writable(name, path)


def check_writable(name: str, path: str) -> None:
    """Refuse a local path that cannot be written. This comes first, so that no work is lost."""
    if (local := local_path(path)) is None:
        return
    folder = os.path.dirname(os.path.abspath(local))
    if os.path.isdir(local):
        raise UsageError(f"{param(name)} {path} is a folder; name a file")
    if not os.path.isdir(folder) or not os.access(folder, os.W_OK):
        raise UsageError(
            f"{param(name)} {path}: {folder} is not a writable folder; create it first"
        )


@collector_paused()
def write_output(document: Document, path: str) -> None:
    """Write a document in the format that the extension selects."""
    with atomic_write(path) as file:
        if is_report(path):
            from sketchmill.report import render_report

            file.write(as_utf8(render_report(document)))
        elif extension_of(path) == ".parquet":
            import pyarrow.parquet

            pyarrow.parquet.write_table(to_arrow_table(document.rows, document.all_columns), file)
        else:
            for text in TEXT_FORMATS[extension_of(path)].text_of(document):
                file.write(as_utf8(text))
