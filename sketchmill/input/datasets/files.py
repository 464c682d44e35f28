"""A FileDataset is files that the tasks open themselves."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from sketchmill.classes import dataclass
from sketchmill.engines.base import Engine, Output
from sketchmill.input.batch import Batch
from sketchmill.input.blocks import OpenFile
from sketchmill.input.datasets.base import Dataset, Pass
from sketchmill.input.datasets.passes import TaskRunner
from sketchmill.input.files.splits import Split, Task, plan_tasks
from sketchmill.input.reader import Reader
from sketchmill.input.request import RecordUnit, ScanRequest
from sketchmill.input.survey import FileSample
from sketchmill.storage.listing import InputFile
from sketchmill.storage.opening import prefetching

_TRIAL_BYTES = 1 << 18


@dataclass(frozen=True, kw_only=True)
class FileDataset(Dataset):
    """A FileDataset cuts files into splits, and groups the splits into tasks."""

    sample: FileSample

    @functools.cached_property
    def tasks(self) -> list[Task]:
        """The tasks, which depend on the files and the options alone."""
        return plan_tasks(self.files, self.split_size, self.unsplit)

    @property
    def task_count(self) -> int:
        return len(self.tasks)

    @functools.cached_property
    def size(self) -> int:
        return sum(split.end - split.start for task in self.tasks for split in task.splits)

    @functools.cached_property
    def decompressed_size(self) -> int:
        return sum(task.cost for task in self.tasks)

    @property
    def engine(self) -> Engine:
        return self._engine_for(self.decompressed_size)

    def map_files(
        self, function: Callable[[InputFile], Output], files: Sequence[InputFile], size: int
    ) -> list[Output]:
        """Call a function on each of some files. `size` estimates the bytes read in all."""
        return self.map_tasks(lambda some: list(map(function, some)), files, size)

    def map_tasks(
        self,
        function: Callable[[Iterable[InputFile]], list[Output]],
        files: Sequence[InputFile],
        size: int,
    ) -> list[Output]:
        """Call a function on the files of each task, and return all its results in one list."""
        if len(files) == 1:
            return function(files)
        engine = self._engine_for(size)
        tasks = plan_tasks(files, self.split_size, {file.location for file in files})
        results = engine.map(
            lambda _, task: function(split.file for split in prefetching(task.splits)),
            engine.tasks(tasks, size),
        )
        return list(itertools.chain.from_iterable(results))

    def _engine_for(self, size: int) -> Engine:
        engine = self.engines.choose(size)
        if engine.is_cluster:
            self.engines.spark().check_access(self.files)
        return engine

    def new_pass(self, request: ScanRequest) -> Pass[Task]:
        tasks = self.engine.tasks(self.tasks, self.decompressed_size)
        return Pass(tasks, TaskRunner(request, Reader.read))

    def try_start(
        self, request: ScanRequest, work: Callable[[TaskRunner[Any], Any], object]
    ) -> None:
        has_splits = request.unit is not RecordUnit.FILE
        # Most errors show here, before Spark starts, and local workers find the kernels compiled.
        if has_splits and self.engines.prefers_spark(self.decompressed_size):
            # The survey's first file may be one that a store has counted and does not read.
            for opened in itertools.islice(FileSample(self.files, request), 1):
                work(TaskRunner(replace(request, rejects=None), _read_first_batch), opened)


def _read_first_batch(reader: Reader, opened: OpenFile) -> Iterator[Batch]:
    start = Split(opened.file, 0, min(opened.file.size, _TRIAL_BYTES))
    return itertools.islice(reader.read_opened([(opened, start)]), 1)
