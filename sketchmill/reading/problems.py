"""This module turns the statistics of `read` into warnings and errors."""

import inspect
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from typing import Self

from sketchmill.errors import InputWarning, JobError, counted, param
from sketchmill.input.datasets.files import FileDataset
from sketchmill.input.files.splits import Task
from sketchmill.input.scan_stats import ScanStats
from sketchmill.input.scan_warnings import input_counters, warnings_of
from sketchmill.writers.text import printable

_MAX_NAME_LENGTH = 200


@dataclass(frozen=True)
class Problems:
    """Problems knows what one call of `read` tolerates, and where its warnings point."""

    name: str
    file_count: int
    size: int
    mean_task_cost: float
    max_rejected: float
    has_named_fields: bool
    """A column without any value deserves a warning only if the caller named it."""
    caller: tuple[str, int, str]
    """These are the file, line and module of the call, which has returned when most is read."""

    @classmethod
    def of(cls, dataset: FileDataset, max_rejected: float, has_named_fields: bool) -> Self:
        """Return the Problems of a dataset that the calling code is opening."""
        name = dataset.name
        name = name if len(name) <= _MAX_NAME_LENGTH else f"{name[:_MAX_NAME_LENGTH]}..."
        cost = dataset.decompressed_size / len(dataset.tasks)
        return cls(
            name, dataset.file_count, dataset.size, cost, max_rejected, has_named_fields, _caller()
        )

    def describe(self, stats: ScanStats, is_whole: bool) -> str | None:
        """Describe what went wrong in the input or in a part of it, or return None."""
        if not (is_whole and self.has_named_fields):
            stats = replace(stats, values=Counter(), presences={})
        details = list(warnings_of(stats))
        if is_whole and (warning := stats.empty_selection_warning()):
            details.append(warning)
        if not details:
            return None
        where = self.name if is_whole else f"a part of {self.name}"
        summary = (
            f"Read {counted(stats.records, 'record')} from {where}: "
            f"{stats.parsed:,} parsed, {stats.rejected:,} rejected."
        )
        return "\n".join(map(printable, [summary, *details]))

    def announce(self, stats: ScanStats, is_whole: bool) -> bool:
        """Issue a warning if anything went wrong, and tell whether it did."""
        if message := self.describe(stats, is_whole):
            self._issue(InputWarning(message, input_counters(stats, self.file_count, self.size)))
        return message is not None

    def warn(self, message: str) -> None:
        """Issue a warning that has no counters."""
        self._issue(InputWarning(printable(message)))

    def conclude(self, stats: ScanStats) -> None:
        """Raise an error or issue a warning, if the statistics of the whole input call for one."""
        check_damage(stats)
        self._check_share(stats, 1, is_whole=True)
        self.announce(stats, is_whole=True)

    def check_task(self, stats: ScanStats, task: Task) -> None:
        """Raise a JobError if one task rejected too many records.

        A task does not know the totals. A small one may reject as many records as one of average
        size, so that one stray file does not fail a large input.
        """
        self._check_share(stats, max(self.mean_task_cost / task.cost, 1), is_whole=False)

    def _check_share(self, stats: ScanStats, allowance: float, is_whole: bool) -> None:
        if stats.rejected > self.max_rejected * stats.records * allowance:
            raise JobError(
                f"{stats.rejected / stats.records:.1%} of the records"
                f"{'' if is_whole else ' of one task'} were rejected, more than "
                f"{param('max_rejected')}, which is {self.max_rejected:g}; raise that limit, or "
                f"see how they are read with sketchmill.inspect\n{self.describe(stats, is_whole)}"
            )

    def _issue(self, warning: InputWarning) -> None:
        # Without a registry, Python does not hide the warning of a second call as a repetition.
        warnings.warn_explicit(warning, InputWarning, *self.caller)


def check_damage(stats: ScanStats) -> None:
    """Raise a JobError if a file could not be read to its end."""
    if stats.damaged:
        (name, cause), *others = sorted(stats.damaged.items())
        more = f" (and {counted(len(others), 'more file')})" if others else ""
        raise JobError(
            printable(f"{name}{more} is damaged: {cause}; restore it, or leave it out of the input")
        )


def _caller() -> tuple[str, int, str]:
    frame = inspect.currentframe()
    assert frame is not None
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("sketchmill."):
        frame = frame.f_back
    return frame.f_code.co_filename, frame.f_lineno, frame.f_globals.get("__name__", "")
