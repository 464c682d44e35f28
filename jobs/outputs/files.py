"""--json and --output."""

import base64
import csv
import io
import json
import math
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any, BinaryIO

from jobs.errors import RefusalError
from jobs.inputs.filesystems import local_path
from jobs.inputs.parts import replacing
from jobs.outputs.results import Findings

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_FLOAT_COLUMNS = ("estimate", "lower", "upper", "confidence")


def as_json(value: Any) -> str:
    """ASCII only, so that no control code reaches a terminal."""
    try:
        return json.dumps(value, allow_nan=False, default=_base64)
    except ValueError:  # JSON has no infinity, which a sum beyond 1e308 would be.
        return json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None))


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _write_json(findings: Findings, file: BinaryIO) -> None:
    file.write(as_json(findings.document()).encode() + b"\n")


def _write_json_lines(findings: Findings, file: BinaryIO) -> None:
    file.write("".join(as_json(row) + "\n" for row in findings.rows).encode())


def _write_csv(findings: Findings, file: BinaryIO) -> None:
    text, columns = io.StringIO(), findings.all_columns
    writer = csv.writer(text)
    writer.writerow(map(spreadsheet_cell, columns))
    writer.writerows([spreadsheet_cell(row.get(name)) for name in columns] for row in findings.rows)
    file.write(text.getvalue().encode())


def spreadsheet_cell(value: Any) -> Any:
    """A spreadsheet runs a cell that begins as a formula does; an apostrophe makes it text."""
    if isinstance(value, bytes):
        return _base64(value)
    if isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, str) and (value.startswith(_FORMULA_STARTS) or value.lstrip()[:1] == "="):
        with suppress(ValueError):
            if math.isfinite(float(value)):
                return value
        return "'" + value
    return value


def _write_parquet(findings: Findings, file: BinaryIO) -> None:
    import pyarrow as pa
    import pyarrow.parquet

    columns = {}
    for name in findings.all_columns:
        values = [row.get(name) for row in findings.rows]
        if name == "group":
            columns[name] = pa.array(values, pa.map_(pa.string(), pa.string()))
        elif name in _FLOAT_COLUMNS:
            numbers = [value if value is None else float(value) for value in values]
            columns[name] = pa.array(numbers, pa.float64())
        else:
            columns[name] = pa.array(
                values, None if any(v is not None for v in values) else pa.string()
            )
    pyarrow.parquet.write_table(pa.table(columns), file)


def _write_html(findings: Findings, file: BinaryIO) -> None:
    from jobs.outputs.report import render

    file.write(render(findings).encode())


def is_report(path: str | None) -> bool:
    return path is not None and path.lower().endswith(".html")


WRITERS: dict[str, Callable[[Findings, BinaryIO], None]] = {
    ".json": _write_json,
    ".jsonl": _write_json_lines,
    ".csv": _write_csv,
    ".parquet": _write_parquet,
    ".html": _write_html,
}


def check_output(path: str) -> None:
    if os.path.splitext(path)[1].lower() not in WRITERS:
        raise RefusalError(f"--output {path}: its ending names its kind; use {', '.join(WRITERS)}")
    check_writable("--output", path)


def check_writable(option: str, path: str) -> None:
    """Before the work, so that none is lost."""
    if (local := local_path(path)) is None:
        return
    folder = os.path.dirname(os.path.abspath(local))
    if os.path.isdir(local):
        raise RefusalError(f"{option} {path} is a folder; name a file")
    if not os.path.isdir(folder) or not os.access(folder, os.W_OK):
        raise RefusalError(f"{option} {path}: {folder} is no writable folder; create it first")


def write_output(findings: Findings, path: str) -> None:
    with replacing(path) as file:
        WRITERS[os.path.splitext(path)[1].lower()](findings, file)
