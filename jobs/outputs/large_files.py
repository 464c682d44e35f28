"""--output for more rows than the driver should hold: tasks write parts, and it streams them.

The parts come from the writers that every job uses, so the file is what they would have written.
"""

import io
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import BinaryIO

import pyarrow as pa

from jobs.inputs.parts import copy_all, replacing
from jobs.outputs.draft import Draft
from jobs.outputs.files import WRITERS, as_json
from jobs.outputs.results import Findings, Row

_BETWEEN_ROWS = b", "


def write_part(
    draft: Draft, number: int, columns: tuple[str, ...], batches: Iterable[list[Row]]
) -> None:
    kind = _kind_of(draft)
    with draft.part(number) as file:
        pieces = (Findings(rows, columns=columns) for rows in batches if rows)
        if kind == ".parquet":
            _write_tables(_tables(pa.BufferReader(_written(kind, each)) for each in pieces), file)
            return
        for piece in pieces:
            if kind == ".json":
                file.write(_BETWEEN_ROWS + as_json(piece.rows)[1:-1].encode())
            else:
                data = _written(kind, piece)
                file.write(data.partition(b"\n")[2] if kind == ".csv" else data)


def join_parts(draft: Draft, count: int, findings: Findings) -> None:
    """`findings` gives the columns, counters and warnings; the rows are those of the parts."""
    kind = _kind_of(draft)
    empty = _written(kind, replace(findings, rows=[]))
    with replacing(draft.target) as file:
        parts = (part for part in draft.parts(count) if part.read(1) and not part.seek(0))
        if kind == ".parquet":
            if not _write_tables(_tables(parts), file):
                file.write(empty)
        elif kind == ".json":
            # Within a JSON string these quotes would be escaped, so this is the key itself.
            before, key, after = empty.partition(b'"results": [')
            file.write(before + key)
            for place, part in enumerate(parts):
                part.seek(0 if place else len(_BETWEEN_ROWS))
                copy_all([part], file)
            file.write(after)
        else:
            file.write(empty)
            copy_all(parts, file)


def _kind_of(draft: Draft) -> str:
    return os.path.splitext(draft.target)[1].lower()


def _written(kind: str, findings: Findings) -> bytes:
    WRITERS[kind](findings, data := io.BytesIO())
    return data.getvalue()


def _tables(files: Iterable[BinaryIO]) -> Iterator[pa.Table]:
    import pyarrow.parquet

    for file in files:
        parquet = pyarrow.parquet.ParquetFile(file)
        yield from map(parquet.read_row_group, range(parquet.num_row_groups))


def _write_tables(tables: Iterator[pa.Table], file: BinaryIO) -> bool:
    """False, with nothing written, if there are none."""
    import pyarrow.parquet

    if (first := next(tables, None)) is None:
        return False
    with pyarrow.parquet.ParquetWriter(file, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
    return True
