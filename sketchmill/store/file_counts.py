"""A store's pass counts the records of each file, so that a bad file can be held back alone."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Self

from sketchmill.input.batch import Batch
from sketchmill.input.blocks import OpenFile
from sketchmill.input.files.splits import Split
from sketchmill.input.reader import ScanRequest, TaskReader
from sketchmill.input.scan_stats import ScanStats

# Up to this many rejected records in one file are judged by their share of the whole run, because
# the new part of a quiet log may be only a line or two.
_FEW_REJECTED = 10


@dataclass
class FileStats(ScanStats):
    """FileStats are ScanStats that also count the records of each file, by its location."""

    parsed_in: Counter[str] = field(default_factory=Counter)
    rejected_in: Counter[str] = field(default_factory=Counter)
    ignored_in: Counter[str] = field(default_factory=Counter)

    def merge(self, later: Self) -> Self:
        self.parsed_in.update(later.parsed_in)
        self.rejected_in.update(later.rejected_in)
        self.ignored_in.update(later.ignored_in)
        return super().merge(later)

    def only_ignored(self, new: Collection[str]) -> list[str]:
        """Return the files in which all lines that were read are of another kind than expected."""
        return [
            each
            for each, count in self.ignored_in.items()
            if count > (0 if each in new else _FEW_REJECTED) and not self.parsed_in[each]
        ]

    def over_limit(self, max_rejected: float, new: Collection[str]) -> list[str]:
        """Return the files to hold back. Nothing has been counted yet of those in `new`."""
        parsed, rejected = self.parsed_in, self.rejected_in
        over = [each for each, n in rejected.items() if n > max_rejected * (n + parsed[each])]
        unread = {each for each in new if not parsed[each]}
        bad = {each for each in over if rejected[each] > _FEW_REJECTED or each in unread}
        others = sum(n for each, n in rejected.items() if each not in bad)
        records = others + sum(n for each, n in parsed.items() if each not in bad)
        return over if others > max_rejected * records else sorted(bad)


class FileCountingReader(TaskReader):
    """A FileCountingReader is a TaskReader whose statistics are FileStats."""

    def __init__(self, request: ScanRequest, task_number: int) -> None:
        super().__init__(request, task_number)
        self.stats = self._file_stats = FileStats()

    def read_opened(self, splits: Iterable[tuple[OpenFile | None, Split]]) -> Iterator[Batch]:
        return super().read_opened(self._counting(splits))

    def _counting(
        self, splits: Iterable[tuple[OpenFile | None, Split]]
    ) -> Iterator[tuple[OpenFile | None, Split]]:
        stats = self._file_stats
        for opened, split in splits:
            parsed, rejected, ignored = stats.parsed, stats.rejected, stats.ignored
            yield opened, split
            stats.parsed_in[split.file.location] += stats.parsed - parsed
            stats.rejected_in[split.file.location] += stats.rejected - rejected
            stats.ignored_in[split.file.location] += stats.ignored - ignored
