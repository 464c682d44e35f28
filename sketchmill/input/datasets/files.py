"""A FileDataset is files that the tasks open themselves."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sketchmill.engines.base import Engine, Output
from sketchmill.errors import UsageError
from sketchmill.input.batch import Batch
from sketchmill.input.blocks import OpenFile
from sketchmill.input.datasets.base import Dataset, Plan
from sketchmill.input.datasets.passes import Scan
from sketchmill.input.files.splits import Split, Task, plan_tasks
from sketchmill.input.opening import open_file
from sketchmill.input.reader import ScanRequest, TaskReader
from sketchmill.input.scan_stats import ScanStats
from sketchmill.storage.listing import InputFile
from sketchmill.storage.opening import prefetching

_TRIAL_BYTES = 1 << 18
_SEARCHED_FILES = 101


@dataclass(kw_only=True)
class FileDataset(Dataset):
    """A FileDataset cuts files into splits, and groups the splits into tasks."""

    files: Sequence[InputFile]
    split_size: int | None = None
    unsplit: frozenset[str] = frozenset()
    """The locations of the files that one task must read whole."""
    _planned: tuple[object, list[Task]] | None = None
    _listed: Sequence[InputFile] = ()
    """All files of the input. A copy of the dataset that reads only some of them keeps these."""

    def __post_init__(self) -> None:
        self._listed = self._listed or self.files

    @property
    def tasks(self) -> list[Task]:
        """The tasks, which depend on the files and the options alone."""
        settings = self.files, self.split_size, self.unsplit
        if self._planned is None or self._planned[0] != settings:
            self._planned = settings, plan_tasks(*settings)
        return self._planned[1]

    @property
    def file_count(self) -> int:
        return len(self.files)

    @property
    def size(self) -> int:
        return sum(split.end - split.start for task in self.tasks for split in task.splits)

    @property
    def decompressed_size(self) -> int:
        """An estimate of the bytes to parse, from the sizes and extensions of the files."""
        return sum(task.cost for task in self.tasks)

    @property
    def engine(self) -> Engine:
        return self._engine_for(self.decompressed_size)

    def opened(self) -> Iterator[OpenFile]:
        stats, has_records = ScanStats(), False
        for file in self.files:
            if opened := open_file(file, self.request.options, stats):
                has_records = True
                yield opened
        if stats.skipped and not has_records:
            raise UsageError(next(iter(stats.skipped.values())))

    def map_files(
        self, function: Callable[[InputFile], Output], files: Sequence[InputFile], size: int
    ) -> list[Output]:
        """Call a function on each of some files. `size` estimates the bytes read in all."""
        if len(files) == 1:
            return [function(files[0])]
        engine = self._engine_for(size)
        tasks = plan_tasks(files, self.split_size, {file.location for file in files})
        results = engine.map(
            lambda _, task: [function(split.file) for split in prefetching(task.splits)],
            engine.tasks(tasks, size),
        )
        return list(itertools.chain.from_iterable(results))

    def _may_have_web_logs(self) -> bool:
        for file in self._listed[:_SEARCHED_FILES] if len(self._listed) > 1 else ():
            opened = open_file(file._replace(named=False), self.request.options, ScanStats())
            client = opened.schema.field("client") if opened else None
            if client and not client.is_incidental:
                return True
        return False

    def _engine_for(self, size: int) -> Engine:
        engine = self.engines.choose(size)
        if engine.is_cluster:
            self.engines.spark().check_access(self.files)
        return engine

    def _plan(self, request: ScanRequest) -> Plan[Task]:
        return Plan(self.engine.tasks(self.tasks, self.decompressed_size), Scan(request, _read))

    def _try_start(self, request: ScanRequest, work: Callable[[Scan[Any], Any], object]) -> None:
        # Most errors show here, before Spark starts, and local workers find the kernels compiled.
        if self.engines.prefers_spark(self.decompressed_size):
            for opened in itertools.islice(self.opened(), 1):
                work(Scan(replace(request, rejects=None), _read_first_batch), opened)

    def _read_whole(self, locations: frozenset[str]) -> bool:
        before, self.unsplit = self.unsplit, self.unsplit | locations
        return self.unsplit != before


def _read(reader: TaskReader, task: Task) -> Iterator[Batch]:
    # Passing `TaskReader.read` instead would bypass the subclasses that override it.
    return reader.read(task)


def _read_first_batch(reader: TaskReader, opened: OpenFile) -> Iterator[Batch]:
    start = Split(opened.file, 0, min(opened.file.size, _TRIAL_BYTES))
    return itertools.islice(reader.read_opened([(opened, start)]), 1)
