"""This module checks the files that a job is to write, and writes a document to one."""

import os
import pkgutil
from collections.abc import Sequence
from dataclasses import replace

from sketchmill.errors import UsageError, param
from sketchmill.garbage import collector_paused
from sketchmill.storage.filesystems import local_path
from sketchmill.storage.staged_output import atomic_write
from sketchmill.writers.document import Document
from sketchmill.writers.kinds import EXTENSIONS, OUTPUT_KINDS, extension_of, is_prometheus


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


def omissions(document: Document, path: str) -> list[str]:
    """Return a warning for each measure that a file cannot hold."""
    return [
        f"{path} leaves out the {measure} of {field or 'records'}, which has no numbers."
        for (measure, field), each in document.presentations.items()
        if each.layout == "records" and is_prometheus(path)
    ]


@collector_paused()
def write_output(document: Document, path: str) -> None:
    """Write a document in the format that the extension selects."""
    write = pkgutil.resolve_name(OUTPUT_KINDS[extension_of(path)])
    name = os.path.splitext(os.path.basename(path))[0]
    with atomic_write(path) as file:
        write(replace(document, name=name), file)
