"""--output, and the checks of every file that a job is to write."""

import os
from collections.abc import Iterable, Sequence
from typing import BinaryIO

import pyarrow as pa

from jobs.errors import RefusalError
from jobs.inputs.filesystems import local_path
from jobs.inputs.parts import replacing
from jobs.outputs.kinds import TEXT_KINDS, as_table, in_pieces, with_text_for_nulls
from jobs.outputs.results import Findings

ENDINGS = (*TEXT_KINDS, ".parquet", ".html")


def ending_of(path: str) -> str:
    return os.path.splitext(path)[1].lower()


def is_report(path: str | None) -> bool:
    return path is not None and ending_of(path) == ".html"


def check_output(
    path: str | None, option: str = "--output", endings: Sequence[str] = ENDINGS
) -> None:
    if path is None:
        return
    if ending_of(path) not in endings:
        raise RefusalError(f"{option} {path}: its ending names its kind; use {', '.join(endings)}")
    check_writable(option, path)


def check_writable(option: str, path: str) -> None:
    """Before the work, so that none is lost."""
    if (local := local_path(path)) is None:
        return
    folder = os.path.dirname(os.path.abspath(local))
    if os.path.isdir(local):
        raise RefusalError(f"{option} {path} is a folder; name a file")
    if not os.path.isdir(folder) or not os.access(folder, os.W_OK):
        raise RefusalError(f"{option} {path}: {folder} is no writable folder; create it first")


def check_distinct(outputs: Iterable[str | None]) -> None:
    seen = set()
    for output in filter(None, outputs):
        if (place := os.path.realpath(output)) in seen:
            raise RefusalError(f"{output} is named for two outputs; give each a file of its own")
        seen.add(place)


def write_output(findings: Findings, path: str) -> None:
    with replacing(path) as file:
        if is_report(path):
            from jobs.outputs.report import render

            file.write(render(findings).encode())
        elif ending_of(path) == ".parquet":
            _write_parquet(findings, file)
        else:
            for text in TEXT_KINDS[ending_of(path)].text_of(findings):
                file.write(text.encode())


def _write_parquet(findings: Findings, file: BinaryIO) -> None:
    import pyarrow.parquet

    columns = findings.all_columns
    tables = [as_table(rows, columns) for rows in in_pieces(findings.rows)]
    whole = pa.concat_tables(tables or [as_table([], columns)], promote_options="permissive")
    pyarrow.parquet.write_table(with_text_for_nulls(whole), file)
