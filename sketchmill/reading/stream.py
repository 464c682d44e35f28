"""This module gives `read` without Spark its Arrow batches, which threads prepare in file order."""

import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from typing import NamedTuple

import pyarrow as pa

from sketchmill.input.files.splits import Task
from sketchmill.input.scan_stats import ScanStats
from sketchmill.reading.plan import ReadingPlan
from sketchmill.threads import MAX_THREADS, core_count

STREAM_SPLIT_SIZE = 16 << 20
"""The batches of such a split usually fit in one step, so that no thread waits for the consumer."""
_STEP_BYTES = 32 << 20


class _Step(NamedTuple):
    """A _Step is the next few batches of a task. No thread blocks between two steps."""

    rest: Iterator[pa.RecordBatch]
    stats: ScanStats
    outcome: Future[tuple[list[pa.RecordBatch], bool]]


def open_stream(
    plan: ReadingPlan, tasks: Sequence[Task], cleanup: ExitStack
) -> pa.RecordBatchReader:
    """Return the stream of the tasks' records. `cleanup` runs when it ends or is dropped."""
    batches = _batches(plan, tasks, cleanup)
    weakref.finalize(batches, cleanup.close)  # A generator that never started runs no code.
    return pa.RecordBatchReader.from_batches(plan.schema, batches)


def _batches(
    plan: ReadingPlan, tasks: Sequence[Task], cleanup: ExitStack
) -> Iterator[pa.RecordBatch]:
    totals = ScanStats()
    # The finalizer runs first when a stream is dropped, and must not clean up under the threads.
    with cleanup.pop_all():
        try:
            yield from _in_order(plan, tasks, totals)
        except GeneratorExit:
            plan.announce(totals, is_whole=False)
            raise
        if plan.request.rejects:
            plan.request.rejects.join_parts()
    plan.conclude(totals)


def _in_order(
    plan: ReadingPlan, tasks: Sequence[Task], totals: ScanStats
) -> Iterator[pa.RecordBatch]:
    """Yield the batches of the tasks in order, and add the statistics of each to `totals`."""
    threads = min(core_count(), MAX_THREADS)
    pool = ThreadPoolExecutor(threads)
    waiting = deque(tasks)
    running: deque[_Step] = deque()

    def submit(rest: Iterator[pa.RecordBatch], stats: ScanStats) -> _Step:
        return _Step(rest, stats, pool.submit(_take_step, rest))

    try:
        while waiting or running:
            while waiting and len(running) <= threads:
                stats = ScanStats()
                running.append(submit(plan.batches(waiting.popleft(), stats), stats))
            rest, stats, outcome = running.popleft()
            batches, is_last = outcome.result()
            if is_last:
                totals.merge(stats)
            else:
                running.appendleft(submit(rest, stats))
            yield from batches
    except GeneratorExit:
        pool.shutdown(cancel_futures=True)
        if not is_last:
            totals.merge(stats)
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _take_step(rest: Iterator[pa.RecordBatch]) -> tuple[list[pa.RecordBatch], bool]:
    """Return the next batches of a task, and whether they are its last."""
    batches, size = [], 0
    for batch in rest:
        batches.append(batch)
        if (size := size + batch.get_total_buffer_size()) >= _STEP_BYTES:
            return batches, False
    return batches, True
