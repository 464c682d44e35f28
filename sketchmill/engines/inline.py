"""The inline engine runs tasks on threads of this process, and exchanges blocks through files."""

import contextvars
import functools
import os
import tempfile
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any, cast

from sketches._core.merge_tree import merge_in_blocks
from sketchmill.engines.base import (
    Engine,
    Exchange,
    Input,
    Output,
    Received,
    Sender,
    State,
    Tasks,
    log_progress,
)
from sketchmill.errors import JobError, cause_of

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


def side_by_side(
    function: Callable[[Input], Output], inputs: Sequence[Input], rows: int
) -> list[Output]:
    """Call a function on each of a few columns of `rows` rows, in threads if that pays.

    This is for work outside of tasks, such as the last merge, while the other cores are idle.
    """
    if rows < _MIN_ROWS_FOR_THREADS or len(inputs) < 2 or _STOP.get(None) is not None:
        return list(map(function, inputs))
    tasks = _Tasks(len(inputs), inputs.__getitem__)
    return list(_run(lambda _, each: function(each), tasks, logs_progress=False))


@dataclass(frozen=True)
class _Tasks(Tasks[Input]):
    count: int
    input_of: Callable[[int], Input]


class InlineEngine(Engine):
    """The InlineEngine uses one machine. It has no scheduler, no retries and no network."""

    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup = cleanup

    def tasks(self, inputs: Sequence[Input], size: int = 0) -> Tasks[Input]:
        return _Tasks(len(inputs), inputs.__getitem__)

    def map(self, work: Callable[[int, Input], Output], tasks: Tasks[Input]) -> list[Output]:
        return list(_run(work, cast(_Tasks[Input], tasks)))

    def reduce(
        self,
        work: Callable[[int, Input], State],
        tasks: Tasks[Input],
        merge: Callable[[Iterable[State]], State],
    ) -> State:
        own = cast(_Tasks[Input], tasks)
        with closing(_run(work, own)) as results:
            return merge_in_blocks(results, own.count, merge)

    def exchange(self, work: Sender[Input, Output], tasks: Tasks[Input]) -> Exchange[Output]:
        exchange: _FileExchange[Output] = _FileExchange(self._cleanup)
        exchange.sent = self.map(functools.partial(exchange.send, work), tasks)
        return exchange


def _run(
    work: Callable[[int, Input], Output], tasks: _Tasks[Input], logs_progress: bool = True
) -> Generator[Output, None, None]:
    """Yield the results in task order. The threads stop when the generator is closed."""
    threads, stop = min(core_count(), MAX_THREADS), threading.Event()
    running: deque[Future[Output]] = deque()

    def run_task(number: int) -> Output:
        _STOP.set(stop)
        return work(number, tasks.input_of(number))

    pool = ThreadPoolExecutor(threads)
    try:
        for done in range(tasks.count):
            # Only a few tasks run ahead of the merge, so that results do not pile up.
            for number in range(done + len(running), min(done + 2 * threads, tasks.count)):
                running.append(pool.submit(contextvars.copy_context().run, run_task, number))
            if logs_progress:
                log_progress(done, tasks.count)
            yield running.popleft().result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


class _FileExchange(Exchange[Output]):
    """All blocks go to one temporary file, and an index in memory finds those of each key."""

    def __init__(self, cleanup: ExitStack) -> None:
        self.sent: list[Output] = []
        self._file = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._size, self._lock = 0, threading.Lock()
        self._index: dict[int, list[tuple[int, int, int]]] = defaultdict(list)

    def send(self, work: Sender[Input, Output], number: int, task_input: Input) -> Output:
        """Run one sending task, and append its blocks to the file."""
        blocks = work(number, task_input)
        while True:
            try:
                key, data = next(blocks)
            except StopIteration as end:
                return cast(Output, end.value)
            with self._lock:
                offset, self._size = self._size, self._size + len(data)
                self._index[key].append((number, offset, len(data)))
            self._write(memoryview(data), offset)

    def results(self) -> list[Output]:
        return self.sent

    def by_key(
        self, keys: range, *others: Exchange[Any], ordered: bool = True
    ) -> Tasks[Iterator[Received]]:
        sources = cast(list[_FileExchange[Any]], [self, *others])

        def blocks_of(number: int) -> Iterator[Received]:
            for source in sources:
                for sender, offset, size in sorted(source._index.get(keys[number], ())):
                    yield Received(
                        sender, memoryview(os.pread(source._file.fileno(), size, offset))
                    )

        return _Tasks(len(keys), lambda number: interruptible(blocks_of(number)))

    def _write(self, data: memoryview, offset: int) -> None:
        try:
            while data:
                written = os.pwrite(self._file.fileno(), data, offset)
                data, offset = data[written:], offset + written
        except OSError as error:
            raise JobError(
                f"cannot write a temporary file in {tempfile.gettempdir()}: {cause_of(error)}; "
                "free some space there, or point TMPDIR at a larger disk"
            ) from error
