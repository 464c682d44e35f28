"""The sort job checks its output, chooses the key, runs the steps, and publishes the parts."""

import os
from collections.abc import Generator, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np

from sketchmill.algorithms.sort.entries import PADDING, Order, records_of
from sketchmill.algorithms.sort.key_sample import Boundaries, KeySample, KeySampler
from sketchmill.algorithms.sort.keys import (
    SortKey,
    check_keys,
    choose_key,
    forget_special_floats,
    key_warnings,
)
from sketchmill.algorithms.sort.merging import Merger
from sketchmill.algorithms.sort.runs import RunBlock, sorted_blocks
from sketchmill.classes import dataclass
from sketchmill.engines.base import KeyedBlock, Received
from sketchmill.errors import UsageError, param
from sketchmill.input.batch import Batch
from sketchmill.input.datasets.base import Dataset, Scan, input_changed
from sketchmill.input.datasets.opening import is_table
from sketchmill.input.formats import lines
from sketchmill.input.request import RecordUnit
from sketchmill.job import FrameKeywords, Job, may_return_frame
from sketchmill.options import Path, ScanOptions, Source, as_path, as_size, check_flag
from sketchmill.result import Result
from sketchmill.storage.filesystems import absolute, local_path
from sketchmill.storage.staged_output import StagedOutput, check_replaceable
from sketchmill.threads import interruptible
from sketchmill.writers.document import Document

if TYPE_CHECKING:
    from sketchmill.engines.spark.frames import DataFrame

_MIN_MEMORY = 16 << 10
_NOT_TEXT = (".gz", ".bz2", ".xz", ".zst", ".zip", ".parquet", ".orc")
_MIN_PART_BYTES, _MAX_PART_BYTES, _WANTED_PARTS = 32 << 20, 256 << 20, 8
_MIN_SAMPLE, _MAX_SAMPLE, _SAMPLE_PER_TASK = 2048, 16384, 128
_MIN_SAMPLE_PER_RANGE = 16


@may_return_frame
def sort(
    source: Source = None,
    *,
    output: Path | None = None,
    key: str | Sequence[str] | None = None,
    numeric: bool = False,
    reverse: bool = False,
    unique: bool = False,
    memory: int | str = "100M",
    single_file: bool = False,
    overwrite: bool = False,
    **options: Unpack[FrameKeywords],
) -> "Result | DataFrame":
    """Sort more records than fit in memory. The sort is stable, and changes no record.

        sort("web*/access.log*", key="time", output="merged.log", single_file=True)

    source: Files, folders, globs or URIs, or a Spark, pandas, Polars or Arrow table, whose rows
        come out as lines of JSON.
    output: The folder of ordered parts to write, or with `single_file` the file.
    key: The field to sort by, or a list of fields; "time" sorts by instants. A field may be
        followed by ":text", ":number" or ":time", and then by ":asc" or ":desc". A table's column
        sorts by its own type, and a log's sizes and durations as numbers. Without a key, whole
        lines are compared.
    numeric: Whether each key that names no type is a number.
    reverse: Whether to turn the direction of every key around.
    unique: Whether to keep only the first record of each key.
    memory: The memory for the records of one task, in bytes or as text such as "500M". The
        inline engine runs a task on each core, up to 8, in this process.
    single_file: Whether to write one file instead of a folder.
    overwrite: Whether to replace a file, or a folder that holds only parts.
    as_frame: Whether to return a sorted Spark DataFrame instead of writing `output`. It has a
        table's own columns, or those that `read` gives of files.
    options: The keywords of `ScanOptions`, such as `where`, `format` and `spark`.

    The result has one row, with `parts`, `records`, `runs`, `passes` and `spilled_bytes`.
    """
    with Job(options, ScanOptions, as_frame=options.pop("as_frame", False)) as job:
        written = {"output": output, "single_file": single_file, "overwrite": overwrite}
        job.refuse_beside_frame("write the DataFrame instead", **written)
        order = Order(check_flag("reverse", reverse), check_flag("unique", unique))
        if (budget := as_size("memory", memory)) < _MIN_MEMORY:
            raise UsageError(f'{param("memory")} is "{memory}"; give at least 16K, or better 100M')
        keys = check_keys("key", key)
        if check_flag("numeric", numeric) and not keys:
            _check_plain_lines(source, job.options)
            keys, job.options["format"] = ["line"], lines.NAME
        if job.as_frame:
            from sketchmill.algorithms.sort.frame import sorted_frame

            dataset = job.open(source).with_request(unit=RecordUnit.LINE)
            sort_key, _ = choose_key(dataset, keys, numeric, reverse)
            warnings = key_warnings(dataset, keys, sort_key)
            return sorted_frame(job, dataset, sort_key, reverse, unique, warnings)
        if output is None:
            raise UsageError(f"name the {param('output')}, or ask for {param('as_frame', True)}")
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
        warnings = key_warnings(dataset, keys, sort_key)
        settings = SortSettings(sort_key, order, budget, single_file)
        staged = StagedOutput.create(target, job.cleanup)
        totals = sort_records(scan := job.scan(dataset), settings, staged)
        forget_special_floats(scan, sort_key)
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


class SortSettings(NamedTuple):
    """SortSettings are the checked parameters of a sort."""

    key: SortKey
    order: Order
    memory: int
    single_file: bool


class SortTotals(NamedTuple):
    """SortTotals count the work on one part or on all. They are the columns of the result."""

    parts: int
    records: int
    runs: int
    passes: int
    spilled_bytes: int


def sort_records(scan: Scan, settings: SortSettings, output: StagedOutput) -> SortTotals:
    """Sort the records of a dataset into the parts of an output, which the caller publishes."""
    sample, boundaries = _sample_keys(scan, settings)
    work = _SortWork(settings, boundaries, output, _only_header(sample))
    if not sample.records:
        return work.merge_runs(0, ())[1]
    # Each block says where it belongs, so Spark need neither keep the blocks nor sort them.
    exchange = scan.exchange_again(settings.key.specs, work.send_runs)
    ranges = exchange.by_key(range(boundaries.ranges), ordered=False)
    records_read, parts = zip(*scan.engine.map(work.merge_runs, ranges), strict=True)
    if sum(records_read) != sample.records:
        raise input_changed(sample.records, sum(records_read))
    totals = SortTotals._make(map(sum, zip(*parts, strict=True)))
    return totals._replace(passes=max(part.passes for part in parts))


def _sample_keys(scan: Scan, settings: SortSettings) -> tuple[KeySample, Boundaries]:
    sample_size, part_size = _MAX_SAMPLE, scan.dataset.split_size
    if (task_count := scan.dataset.task_count) is not None:
        sample_size = min(max(_SAMPLE_PER_TASK * task_count, _MIN_SAMPLE), _MAX_SAMPLE)
    sample = scan.fold(KeySampler(settings.key, sample_size))
    # Blank lines are sorted too, although the counters do not take them for records.
    if not sample.records:
        scan.refuse_if_all_skipped()
    share = -(-sample.size // _WANTED_PARTS)
    part_size = part_size or min(max(share, _MIN_PART_BYTES), _MAX_PART_BYTES)
    ranges = min(-(-sample.size // part_size), sample_size // _MIN_SAMPLE_PER_RANGE)
    return sample, sample.boundaries(ranges, settings.order)


def _only_header(sample: KeySample) -> bytes:
    """Return the line that names the columns, if there is one. Refuse lines that differ."""
    files = list({line.rstrip(b"\r"): file for line, file in sample.headers.items()}.values())
    if len(files) > 1:
        first, second = files[:2]
        where = f"change within {first}" if first == second else f"differ in {first} and {second}"
        raise UsageError(
            f"the columns {where}, so one header cannot describe the sorted records; "
            "sort each kind separately"
        )
    return next((line + b"\n" for line in sample.headers), b"")


@dataclass(frozen=True)
class _SortWork:
    """_SortWork has the functions of the tasks on both sides of the exchange."""

    settings: SortSettings
    boundaries: Boundaries
    output: StagedOutput
    header: bytes

    def send_runs(
        self, batches: Iterable[Batch], task_number: int
    ) -> Generator[KeyedBlock, None, None]:
        """Sort the records of a task into runs, and send each block to its range."""
        key, order, memory, _ = self.settings
        blocks = sorted_blocks(key.keyed(batches), task_number, self.boundaries, order, memory)
        yield from interruptible(blocks)

    def merge_runs(self, number: int, blocks: Iterable[Received]) -> tuple[int, SortTotals]:
        """Write the part of a range. Return the records read by the runs that begin in it too."""
        with Merger(self.settings.order, self.settings.memory) as merger:
            for block in blocks:
                merger.add(RunBlock.from_bytes(block.data))
            written = self._write_part(number, merger.entries())
        totals = SortTotals(1, written, merger.runs_begun, merger.passes, merger.spilled_bytes)
        return merger.records_read, totals

    def _write_part(self, number: int, blocks: Iterable[np.ndarray]) -> int:
        total, target = 0, np.empty(0, np.uint8)
        with self.output.open_part(number) as file:
            file.write(b"" if number and self.settings.single_file else self.header)
            for entries in blocks:
                if len(target) < len(entries) + PADDING:
                    target = np.empty(len(entries) + PADDING, np.uint8)
                records, count = records_of(entries, target)
                file.write(records.data)
                total += count
        return total
