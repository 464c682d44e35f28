"""This module joins the three steps of a sort, and has what the tasks of the last two run."""

from collections.abc import Generator, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sketchmill.algorithms.sort.entries import PADDING, Order, records_of
from sketchmill.algorithms.sort.key_sample import Boundaries, KeySample, KeySampler
from sketchmill.algorithms.sort.keys import SortKey
from sketchmill.algorithms.sort.merging import Merger
from sketchmill.algorithms.sort.runs import RunBlock, sorted_blocks
from sketchmill.engines.base import Block, Received
from sketchmill.errors import UsageError
from sketchmill.input.batch import Batch
from sketchmill.input.datasets.base import Scan, input_changed
from sketchmill.storage.staged_output import StagedOutput
from sketchmill.threads import interruptible

_MIN_PART_BYTES, _MAX_PART_BYTES, _WANTED_PARTS = 32 << 20, 256 << 20, 8
_MIN_SAMPLE, _MAX_SAMPLE, _SAMPLE_PER_TASK = 2048, 16384, 128
_MIN_SAMPLE_PER_RANGE = 16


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

    def send_runs(self, batches: Iterable[Batch], task_number: int) -> Generator[Block, None, None]:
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
