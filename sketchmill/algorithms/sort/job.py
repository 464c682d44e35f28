"""The sort job checks its output, chooses the key, sorts, and publishes the parts."""

import os
from collections.abc import Sequence
from typing import Unpack

from sketchmill.algorithms.sort.entries import Order
from sketchmill.algorithms.sort.key_choice import choose_key, plain_line_warnings
from sketchmill.algorithms.sort.stages import SortSettings, SortTotals, sort_records
from sketchmill.errors import UsageError, param
from sketchmill.input.datasets.base import Dataset
from sketchmill.input.datasets.opening import is_table
from sketchmill.input.formats import lines
from sketchmill.input.reader import RecordUnit
from sketchmill.job import Job
from sketchmill.options import Path, ScanOptions, Source, as_path, as_size, check_flag, check_text
from sketchmill.result import Result
from sketchmill.storage.filesystems import absolute, local_path
from sketchmill.storage.staged_output import StagedOutput, check_replaceable
from sketchmill.writers.document import Document

_MIN_MEMORY = 16 << 10
_NOT_TEXT = (".gz", ".bz2", ".xz", ".zst", ".zip", ".parquet", ".orc")


def sort(
    source: Source = None,
    *,
    output: Path,
    key: str | Sequence[str] | None = None,
    numeric: bool = False,
    reverse: bool = False,
    unique: bool = False,
    memory: int | str = "100M",
    single_file: bool = False,
    overwrite: bool = False,
    **options: Unpack[ScanOptions],
) -> Result:
    """Sort more records than fit in memory. The sort is stable, and changes no record.

        sort("web*/access.log*", key="time", output="merged.log", single_file=True)

    source: Files, folders, globs or URIs, or a Spark, pandas, Polars or Arrow table, whose rows
        come out as lines of JSON.
    output: The folder of ordered parts to write, or with `single_file` the file.
    key: The field to sort by, or a list of fields; "time" sorts by instants. A field may be
        followed by ":text", ":number" or ":time", and then by ":asc" or ":desc". A table's column
        sorts by its own type. Without a key, whole lines are compared.
    numeric: Whether each key that names no type is a number.
    reverse: Whether to turn the direction of every key around.
    unique: Whether to keep only the first record of each key.
    memory: The memory for the records of one task, in bytes or as text such as "500M". The
        inline engine runs a task on each core, up to 8, in this process.
    single_file: Whether to write one file instead of a folder.
    overwrite: Whether to replace a file, or a folder that holds only parts.
    options: The keywords of `ScanOptions`, such as `where`, `format` and `spark`.

    The result has one row, with `parts`, `records`, `runs`, `passes` and `spilled_bytes`.
    """
    with Job(options, ScanOptions) as job:
        order = Order(check_flag("reverse", reverse), check_flag("unique", unique))
        if (budget := as_size("memory", memory)) < _MIN_MEMORY:
            raise UsageError(f'{param("memory")} is "{memory}"; give at least 16K, or better 100M')
        keys = _check_keys(key)
        if check_flag("numeric", numeric) and not keys:
            _check_plain_lines(source, job.options)
            keys, job.options["format"] = ["line"], lines.NAME
        target = as_path("output", output)
        _check_output(target, check_flag("single_file", single_file))
        check_replaceable(target, check_flag("overwrite", overwrite))
        job.reserve(target)

        dataset = job.open(source).with_request(
            unit=RecordUnit.LINE, is_verbatim=True, skips_nothing=True
        )
        _check_not_within(dataset, absolute(target))
        sort_key, is_reversed = choose_key(dataset, keys, numeric, reverse)
        order = order._replace(reverse=is_reversed)
        warnings = [] if keys else plain_line_warnings(dataset)
        settings = SortSettings(sort_key, order, budget, single_file)
        staged = StagedOutput.create(target, job.cleanup)
        totals = sort_records(job.scan(dataset), settings, staged)
        (staged.publish_file if single_file else staged.publish_folder)(totals.parts, overwrite)

        document = Document([totals._asdict()], columns=SortTotals._fields, written=[target])
        document.warnings += warnings
        job.add_counters(document)
        if document.input["rejected"] and sort_key.keeps_unparsed:
            document.warnings.append("The rejected records are at the end of the output.")
        return job.finish(document)


def _check_plain_lines(source: Source, options: ScanOptions) -> None:
    """Refuse to take whole records for numbers if they are known to have fields."""
    has_format = options.get("format") not in (None, lines.NAME)
    if has_format or options.get("log_format") or options.get("pattern") or is_table(source):
        raise UsageError(
            f"{param('numeric')} needs the field that holds the number; add {param('key')}"
        )


def _check_keys(key: str | Sequence[str] | None) -> list[str]:
    given = () if key is None else key if isinstance(key, list | tuple) else [key]
    keys = [check_text("key", each) for each in given]
    if not all(keys):
        raise UsageError(
            f"{param('key')} is empty; name a field, or leave it out to sort whole lines"
        )
    return keys


def _check_output(target: str, single_file: bool) -> None:
    name = param("output")
    if not target:
        raise UsageError(
            f"{name} is empty; name a folder, or with {param('single_file', True)} a file"
        )
    if single_file and target.lower().endswith(_NOT_TEXT):
        raise UsageError(f"{name} {target}: sort writes plain text; choose another extension")
    if (path := local_path(target)) is not None:
        parent = os.path.dirname(os.path.abspath(path))
        if not os.path.isdir(parent) or not os.access(parent, os.W_OK):
            raise UsageError(f"{name} {target}: {parent} is not a writable folder; create it first")


def _check_not_within(dataset: Dataset, target: str) -> None:
    """Refuse an input file inside the folder that the output would replace."""
    is_local = local_path(target) is not None
    if os.path.isdir(target) or not is_local:
        real = os.path.realpath if is_local else str
        for file in dataset.files:
            if real(file.location).startswith(real(target) + "/"):
                raise UsageError(
                    f"{file.name} is read, and is within {param('output')}; write it somewhere else"
                )
