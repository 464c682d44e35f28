"""This module chooses the windows in which changes are sought, and finds the cycle of a signal."""

import math
import warnings

import numpy as np

from sketches._core.jit.compiled import Flags, Floats, Integers
from sketchmill.aggregate.series import count_windows
from sketchmill.aggregate.windows import Window
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, param
from sketchmill.input.values.calendar import DAY, HOUR, MINUTE
from sketchmill.input.values.clock import FIRST_MONDAY, offset_at
from sketchmill.input.values.zones import for_each_quarter, parse_zone

MIN_WINDOWS = 12
"""Fewer windows than this do not show what is usual."""

_LENGTHS = ("1s", "10s", "1m", "5m", "15m", "1h", "6h", "1d", "1w")
_USUAL_WINDOWS, _MAX_WINDOWS = 15_000, 200_000
_SLOTS = [minutes * MINUTE for minutes in (5, 10, 15, 30, 60, 120, 180, 240, 360)]
# The median of a slot over a few days is then within about 15%.
_EVENTS_IN_SLOT = 25


def main_span(starts: Integers, counts: Integers) -> Flags:
    """Tell which of some ordered windows with records are no strays.

    Strays are a few records at either end, beyond a gap that would hold many more.
    """
    kept, total = np.ones(len(starts), bool), int(counts.sum())
    if total < 20 or len(starts) < 2:
        return kept
    before, gaps = np.cumsum(counts)[:-1], np.diff(starts)
    outside = np.minimum(before, total - before)
    is_outer = outside <= max(total // 100, 2)
    span = max(gaps[~is_outer].sum(), gaps.min())
    is_far = (gaps > max(span / 20, 2 * gaps.min())) & (gaps / span * total > 50 * outside)
    for cut in np.flatnonzero(is_outer & is_far).tolist():
        kept[slice(cut + 1) if 2 * before[cut] < total else slice(cut + 1, None)] = False
    return kept


def finest_window(starts: Integers, counts: Integers, counted: Window, can_divide: bool) -> Window:
    """Return the shortest usual window that seldom is empty, given the counts of some windows.

    Short windows cost no sensitivity, because the search joins them, and they date a change well.
    """
    kept = main_span(starts, counts)
    starts, counts = starts[kept], counts[kept]
    first, end, chosen = int(starts[0]), counted.after(int(starts[-1])), counted
    usual = (Window.parse(text, counted.timezone) for text in _LENGTHS)
    for window in sorted([counted, *usual], key=lambda each: each.length or math.inf):
        is_part = window.length < counted.length
        if not (can_divide if is_part else counted.length and not window.length % counted.length):
            continue
        number = count_windows(first, end, window)
        if number < 2 * MIN_WINDOWS and not is_part and window != counted:
            break
        chosen = window
        # Times to the minute are easier to read, unless a log has only a few hours.
        if number > (_USUAL_WINDOWS if window.length >= MINUTE else 1100):
            continue
        numbers = (starts - first) // max(window.length, counted.length)
        sums = np.bincount(numbers, counts) * min(window.length / counted.length, 1)
        # A night without records says nothing about the window, but records in batches do.
        following = sums[1:][sums[:-1] > 0] if len(sums) > 1 else sums
        if np.median(following) >= 2:
            break
    return chosen


@dataclass(frozen=True)
class Timeline:
    """A Timeline has every window from the first record to the last, also the empty ones."""

    window: Window
    edges: Integers
    """These are the start of each window, and the end of the last."""
    clock: Integers
    """This is the local time at the start of each window, counted from a Monday's midnight."""

    @classmethod
    def of(cls, window: Window, first: int, last: int) -> "Timeline":
        """Return the windows that cover two times and all between them."""
        if count_windows(first, last, window) > _MAX_WINDOWS:
            raise UsageError(
                f"{param('window', window.name)} makes more than {_MAX_WINDOWS:,} windows; "
                "give a longer one, or leave it out"
            )
        times = np.append(np.arange(first, last, (window.length or 28 * DAY) // 2), last)
        starts, zone = np.unique(window.starts(times)), parse_zone(window.timezone)
        offsets = for_each_quarter(starts, lambda time: offset_at(time, zone))
        edges = np.append(starts, window.after(int(starts[-1])))
        return cls(window, edges, np.maximum.accumulate(starts + offsets - FIRST_MONDAY))

    def __len__(self) -> int:
        return len(self.clock)

    @property
    def step(self) -> int:
        """The usual length of a window."""
        return self.window.length or self.window.months * 30 * DAY

    @property
    def span(self) -> int:
        """The length of all windows together."""
        return int(self.edges[-1] - self.edges[0])

    @property
    def is_weekend(self) -> Flags:
        """Whether each window begins on a Saturday or a Sunday."""
        return self.clock // DAY % 7 >= 5

    @property
    def knows_weekends(self) -> bool:
        """Whether there are enough weekends to tell what is usual on one."""
        return bool(self.is_weekend.sum() * self.step >= 3.5 * DAY)

    def on_other_days(self, position: int) -> Integers:
        """Return the windows at the same time of day as one, within five weeks of it."""
        times = self.clock[position] + np.delete(np.arange(-35, 36), 35) * DAY
        found = self.clock.searchsorted(times).clip(max=len(self) - 1)
        return np.asarray(found[np.abs(self.clock[found] - times) < min(self.step, HOUR)])

    def cycle(self, sums: Floats, weights: Floats, is_count: bool, prior: float) -> Floats | None:
        """Return how far each window usually lies from the level, or None if that is not known.

        For counts this is the logarithm of a factor, and each slot of a day is drawn to the overall
        rate by `prior` events. Tukey's median polish separates the slots from the days, so that
        neither a spike nor a shift becomes part of the cycle.
        """
        fitting = [each for each in _SLOTS if each % self.step == 0]
        needed = _EVENTS_IN_SLOT * self.span / sums.sum() if is_count else 6 * self.step
        slot = next((each for each in fitting if each >= needed), DAY)
        if DAY % self.step or self.span < (2.9 if slot < DAY else 13) * DAY:
            return None
        origin, slots = self.clock[0] // DAY * DAY, DAY // slot
        cells = (self.clock - origin) // slot
        days = int(cells[-1]) // slots + 1
        events, sizes = (np.bincount(cells, each, days * slots) for each in (sums, weights))
        sizes[sizes == 0] = np.nan
        if is_count:
            table = np.log((events + prior) / (sizes * sums.sum() / weights.sum() + prior))
        else:
            table = events / sizes
        weekdays = (origin // DAY + np.arange(days)) % 7
        kinds = weekdays if days >= 35 else (weekdays >= 5) * self.knows_weekends
        usual = _polished(table.reshape(days, slots), kinds).ravel()
        if slot in (self.step, DAY):
            return np.asarray(usual[cells])
        middles = (self.clock - origin + self.step / 2) / slot - 0.5
        return np.asarray(np.interp(middles, np.arange(len(usual)), usual))


def _polished(table: Floats, kinds: Integers) -> Floats:
    """Return what is usual in each slot of each day, given the kind of each day."""
    usual, levels = np.zeros_like(table), np.zeros(len(table))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A slot or a day may have no value.
        for _ in range(3):
            for kind in np.unique(kinds):
                own = kinds == kind
                usual[own] = np.nan_to_num(np.nanmedian((table - levels[:, None])[own], axis=0))
            levels = np.nanmedian(table - usual, axis=1)
        weeks = np.lib.stride_tricks.sliding_window_view(np.pad(levels, 3, "reflect"), 7)
        offsets = levels - np.nanmedian(weeks, axis=1)
        for kind in np.unique(kinds):
            usual[kinds == kind] += np.nan_to_num(np.nanmedian(offsets[kinds == kind]))
    return usual
