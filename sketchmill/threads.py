"""This module runs work in threads, which kernels allow by releasing the interpreter lock."""

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import TypeVar

Input = TypeVar("Input")
Output = TypeVar("Output")

# Beyond this, threads wait for the interpreter lock more than they work.
MAX_THREADS = 8
_MIN_ROWS_FOR_THREADS = 4096

_STOP: contextvars.ContextVar[threading.Event] = contextvars.ContextVar("stop")


def core_count() -> int:
    """Return the number of cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def interruptible(steps: Iterable[Output]) -> Iterator[Output]:
    """Yield the steps of a task, but end the task once its stage has failed or was interrupted."""
    stop = _STOP.get(None)
    for step in steps:
        if stop is not None and stop.is_set():
            raise CancelledError
        yield step


def in_threads(
    function: Callable[[Input], Output], inputs: Iterable[Input]
) -> Generator[Output, None, None]:
    """Yield the results in the order of the inputs. Closing the generator stops the threads."""
    threads, stop = min(core_count(), MAX_THREADS), threading.Event()
    running: deque[Future[Output]] = deque()

    def run(each: Input) -> Output:
        _STOP.set(stop)
        return function(each)

    pool = ThreadPoolExecutor(threads)
    try:
        for each in inputs:
            running.append(pool.submit(contextvars.copy_context().run, run, each))
            # Only a few calls run ahead of the consumer, so that results do not pile up.
            if len(running) == 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


def side_by_side(
    function: Callable[[Input], Output], inputs: Sequence[Input], rows: int
) -> list[Output]:
    """Call a function on each of a few columns of `rows` rows, in threads if that pays.

    This is for work outside of tasks, such as the last merge, while the other cores are idle.
    """
    if rows < _MIN_ROWS_FOR_THREADS or len(inputs) < 2 or _STOP.get(None) is not None:
        return list(map(function, inputs))
    return list(in_threads(function, inputs))
