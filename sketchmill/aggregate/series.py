"""A Series is some measures over time. This module also chooses the length of its windows."""

from collections.abc import Iterable, Iterator, Sequence

from sketchmill.aggregate.answers import GroupAnswers, Summary
from sketchmill.aggregate.fold import Coarsening, Collector, SketchFold
from sketchmill.aggregate.groups import GroupBy, Groups
from sketchmill.aggregate.keys import GroupKey, KeyColumns, in_order
from sketchmill.aggregate.windows import Window
from sketchmill.classes import dataclass
from sketchmill.input.batch import TIME
from sketchmill.input.conditions import Check, Filter
from sketchmill.input.datasets.base import Dataset
from sketchmill.input.values import clock
from sketchmill.input.values.calendar import DAY, HOUR
from sketchmill.writers.document import Document, Row
from sketchmill.writers.measure_rows import with_partial

# One stray record can put decades of empty windows before the others.
_MAX_EMPTY_WINDOWS = 10_000


@dataclass(frozen=True)
class Series:
    """A Series has the answers of some measures, with their bounds, for each window."""

    summary: Summary
    """This has the measures, the window, and any fields that divide each window further."""
    answers: GroupAnswers
    groups: Groups | None = None
    """These are the sketches behind the answers, in the same order, if they have been kept."""

    @property
    def window(self) -> Window:
        """The length of the windows."""
        assert self.summary.group_by.window is not None
        return self.summary.group_by.window

    @property
    def starts(self) -> list[int]:
        """The start of each window from the first to the last, including the empty ones."""
        filled = sorted(set(self.answers.keys.windows.tolist()))
        starts = filled[:1]
        while starts and starts[-1] < filled[-1]:
            if len(starts) >= _MAX_EMPTY_WINDOWS + len(filled):
                return filled
            starts.append(self.window.after(starts[-1]))
        return starts

    @property
    def rows(self) -> list[Row]:
        """The result rows, in order of time."""
        return list(self.summary.document(self.answers.in_order()).rows)


def series_fold(
    collectors: Sequence[Collector], by: tuple[str, ...], dataset: Dataset, has_bars: bool
) -> SketchFold:
    """Return the fold that sketches each hour, or each minute if there would be too few hours.

    A line needs two points, and bars look sparse unless there are seven. The span of the input is
    known only after the pass, so each task guesses, and a wrong guess costs another pass.
    """
    timezone = dataset.request.options.timezone
    minute, hour = (Window.parse(text, timezone) for text in ("1m", "1h"))
    coarsening = Coarsening(hour, 6 * HOUR if has_bars else 1, dataset.task_count or 1)
    return SketchFold(collectors, GroupBy(minute, by), salt=1, coarsening=coarsening)


def extent_of(fold: SketchFold, groups: Groups) -> tuple[int, int, Window]:
    """Return the first and the last start among a fold's windows, and the length that they have."""
    first, last = groups.span
    window = fold.group_by.window
    if fold.coarsening and fold.coarsening.applies(first, last):
        window = fold.coarsening.window
    assert window is not None
    return first, last, window


def choose_window(first: int, last: int, finest: Window, limit: int) -> Window:
    """Return the shortest usual window, made of whole `finest` ones, that gives at most `limit`."""
    chosen = finest
    for text in ("1m", "10m", "1h", "6h", "1d", "1w", "1mo"):
        window = Window.parse(text, finest.timezone)
        is_whole = finest.length > 0 and (window.length or DAY) % finest.length == 0
        # Days are easier to read than quarters of days, as soon as there are ten of them.
        if is_whole and (text != "6h" or last - first < 10 * DAY):
            chosen = window
            if count_windows(first, last, window) <= limit:
                break
    return chosen


def count_windows(first: int, last: int, window: Window) -> int:
    """Estimate the number of windows from one time to another."""
    return (last - first) // (window.length or 30 * DAY) + 1


def mark_partial(document: Document, window: Window | None, edges: Iterable[int]) -> None:
    """Add the key `partial` to the rows, if an edge of their range lies within one's window.

    Half a week must not be read as a quiet one.
    """
    document.rows = with_partial(document.rows, partial_windows(window, edges))


def partial_windows(window: Window | None, edges: Iterable[int]) -> set[str]:
    """Return the labels of the windows within which one of some times lies."""
    if window is None:
        return set()
    return {window.label(start) for edge in edges if (start := window.start(edge)) != edge}


def empty_keys(
    keys: KeyColumns, group_by: GroupBy, times: tuple[int, int] | None
) -> Iterator[GroupKey]:
    """Yield a key for each window of a range that has ended, and each group that it lacks."""
    window, filled = group_by.window, set(keys.as_keys())
    labels = sorted({key[bool(window) :] for key in filled}, key=in_order)
    labels = labels or [(None,) * len(group_by.by)]
    if window is None:
        yield from (label for label in labels if label not in filled)
    elif times is not None:
        # The current window is left out, because its records may be yet to come.
        for start in window.between(times[0], min(times[1], window.start(clock.now()))):
            yield from (key for label in labels if (key := (start, *label)) not in filled)


def range_edges(conditions: Iterable[Filter], tests: Sequence[str] = (">=", "<")) -> Iterator[int]:
    """Yield the times at which `from_` and `to` begin and end the range of a scan."""
    for each in conditions:
        if isinstance(each, Check) and each.spec == TIME and each.test in tests:
            yield int(each.values[0])
