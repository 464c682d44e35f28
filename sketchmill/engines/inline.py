"""The inline engine runs tasks on threads of this process, and exchanges blocks through files."""

import functools
import os
import tempfile
import threading
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from typing import Any, cast

from sketches._core.merge_tree import merge_in_blocks
from sketchmill.classes import dataclass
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
from sketchmill.threads import in_threads, interruptible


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
    work: Callable[[int, Input], Output], tasks: _Tasks[Input]
) -> Generator[Output, None, None]:
    """Yield the results in task order, and log the progress."""
    results = in_threads(lambda number: work(number, tasks.input_of(number)), range(tasks.count))
    with closing(results):
        for done in range(tasks.count):
            log_progress(done, tasks.count)
            yield next(results)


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
