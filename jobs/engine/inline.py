"""The inline engine: the tasks of a pass in this process, on a pool of threads."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from jobs.engine.passes import Outcome, Pass, State
from jobs.inputs.splits import Task
from sketches.merge_tree import merge_in_order

# Beyond this, threads wait for the interpreter lock more than they work.
_MOST_THREADS = 8


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def run_inline(
    work: Pass[State], tasks: Sequence[Task], progress: Callable[[int, int], None]
) -> Outcome[State]:
    threads, stop = thread_count(), threading.Event()

    def outcomes(pool: ThreadPoolExecutor) -> Iterator[Outcome[State]]:
        running: deque[Future[Outcome[State]]] = deque()
        for done in range(len(tasks)):
            # Only a few tasks run ahead of the merge, so that results do not pile up.
            for task in tasks[done + len(running) : done + 2 * threads]:
                running.append(pool.submit(work.run_task, task, stop.is_set))
            progress(done, len(tasks))
            outcome = running.popleft().result()
            if outcome.report.refusal:
                stop.set()
            yield outcome

    with ThreadPoolExecutor(threads) as pool:
        try:
            return merge_in_order(outcomes(pool), len(tasks), work.merge)
        finally:
            stop.set()
