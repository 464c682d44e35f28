"""The options of `sort` -> a key and an output; and then the run."""

import os
from dataclasses import replace

import typer

from jobs.commandline.job import account_for, deliver, open_dataset, parse_size, started
from jobs.commandline.options import Reading, Running, Scanning, Showing
from jobs.engine.dataset import Dataset, FileDataset
from jobs.engine.sorting.entries import Order
from jobs.engine.sorting.keys import SortKey
from jobs.engine.sorting.stages import Totals, sort_records
from jobs.errors import INCOMPLETE, RefusalError
from jobs.inputs.batch import TIME, Need, View
from jobs.inputs.filesystems import local_path
from jobs.inputs.formats import lines
from jobs.inputs.layout import find_name
from jobs.outputs.draft import Draft, check_replaceable
from jobs.outputs.results import Findings

_LEAST_MEMORY = 16 << 10
_NOT_TEXT = (".gz", ".bz2", ".xz", ".zst", ".zip", ".parquet", ".orc")


def run_sort(
    reading: Reading, scanning: Scanning, running: Running, showing: Showing, *,
    key: str | None, numeric: bool, order: Order, memory: str, single_file: bool, overwrite: bool,
) -> None:  # fmt: skip
    output, budget = showing.output, parse_size("--memory", memory)
    if budget < _LEAST_MEMORY:
        raise RefusalError(f'--memory is "{memory}"; give at least 16K, or better 100M')
    if key == "":
        raise RefusalError("--key is empty; name a field, or leave it out to sort whole lines")
    if numeric and key is None:
        if reading.log_format or reading.pattern or reading.format not in (None, lines.NAME):
            raise RefusalError("--numeric needs the field that holds the number; add --key")
        key, reading = "line", replace(reading, format=lines.NAME)
    assert output is not None
    _check_output(output, single_file, overwrite)
    with started(running) as runtime:
        runtime.announces_inline = False  # Only the first pass may run without Spark.
        dataset = open_dataset(runtime, reading, scanning, output)
        draft = Draft.create(output, runtime.cleanup)
        _check_apart(dataset, draft)
        sort_key = _key_of(dataset, key, numeric)
        totals = sort_records(dataset, sort_key, order, budget, draft, single_file)
        (draft.publish_file if single_file else draft.publish_folder)(totals.parts, overwrite)
        findings = Findings([totals._asdict()], columns=Totals._fields)
        is_complete = account_for(dataset, findings, scanning.max_rejected)
    if findings.input["rejected"] and not dataset.request.conditions:
        findings.warnings.append("The rejected records are at the end of the output.")
    deliver(findings, replace(showing, output=None))
    runtime.say(f"Wrote {output}.")
    if not is_complete:
        raise typer.Exit(INCOMPLETE)


def _key_of(dataset: Dataset, key: str | None, numeric: bool) -> SortKey:
    if key is None:
        return SortKey()
    if numeric:
        return SortKey(Need(key, View.NUMBER))
    is_time = key in ("time", dataset.request.options.time_field)
    if not is_time and dataset.request.options.time_field is None:
        for opened in dataset.opened():
            if name := find_name(key, opened.schema.fields):
                is_time = name == opened.schema.time_name()
                break
    return SortKey(TIME if is_time else Need(key, View.TEXT))


def _check_output(output: str, single_file: bool, overwrite: bool) -> None:
    if single_file and output.lower().endswith(_NOT_TEXT):
        raise RefusalError(f"--output {output}: sort writes plain text; choose another ending")
    if (path := local_path(output)) is not None:
        above = os.path.dirname(os.path.abspath(path))
        if not os.path.isdir(above) or not os.access(above, os.W_OK):
            raise RefusalError(f"--output {output}: {above} is no writable folder; create it first")
    check_replaceable(output, overwrite)


def _check_apart(dataset: Dataset, draft: Draft) -> None:
    is_local = local_path(draft.target) is not None
    if isinstance(dataset, FileDataset) and (os.path.isdir(draft.target) or not is_local):
        real = os.path.realpath if is_local else str
        for file in dataset.files:
            if real(file.location).startswith(real(draft.target) + "/"):
                raise RefusalError(
                    f"{file.name} is read, and is within --output; write it somewhere else"
                )
