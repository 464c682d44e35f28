"""The traffic within the sides of a comparison shows how bursty it is, and where it has gaps."""

from collections.abc import Iterator

import numpy as np

from sketches._core.jit.compiled import Integers
from sketchmill.aggregate import significance
from sketchmill.aggregate.compare import Period, Sides, SideWindow
from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.windows import Window
from sketchmill.classes import dataclass
from sketchmill.input.values.calendar import DAY, HOUR, SECOND

# Longer windows would hold more of a burst, but would take the daily cycle for noise.
_SECONDS = (3600, 1800, 900, 300, 120, 60, 30, 15, 5, 2, 1)
_MIN_WINDOWS, _MAX_WINDOWS = 20, 5000
# A gap is reported if it takes this share of a side, which usually has this many bursts in it.
_MIN_GAP_SHARE, _MIN_MISSING = 0.1, 20


def traffic_window(sides: SideWindow) -> Window:
    """Return the longest usual window, up to an hour, of which the longer side has enough."""
    length = max(sides.baseline.length, sides.period.length)
    if length > _MAX_WINDOWS * HOUR:
        return Window((length // (_MAX_WINDOWS * DAY) + 1) * DAY, 0, "UTC")
    seconds = next((each for each in _SECONDS if length >= _MIN_WINDOWS * each * SECOND), 1)
    return Window(seconds * SECOND, 0, "UTC")


@dataclass(frozen=True)
class WindowCounts:
    """WindowCounts are the numbers of records in each short window of both sides."""

    window: Window
    groups: Groups

    def dispersion(self, sides: Sides) -> float:
        """Return how many times more the counts vary than those of independent records."""
        periods = (each.within(sides.covered) for each in sides.periods)
        return significance.dispersion([self._counts(each)[1] for each in periods])

    def gap_warnings(self, sides: Sides) -> Iterator[str]:
        """Yield a warning for each side that has a long gap, such as a missing file leaves."""
        for name, period in zip(("baseline", "range"), sides.periods, strict=True):
            edges, counts = self._counts(period.within(sides.covered))
            filled = np.flatnonzero(np.concatenate(([1], counts, [1])))
            longest = int(np.diff(filled).argmax())
            first, end = filled[longest], filled[longest + 1] - 1
            share = (end - first) / max(len(counts), 1)
            if share >= _MIN_GAP_SHARE and share * counts.sum() >= _MIN_MISSING * sides.dispersion:
                gap = sides.text(Period(int(edges[first]), int(edges[end])))
                yield (
                    f"The {name} has no records from {gap}. If some logs are missing, its totals "
                    "are too low."
                )

    def _counts(self, period: Period) -> tuple[Integers, Integers]:
        """Return the edges of the whole windows in a period, and the count of each window."""
        starts = self.window.between(period.start, period.end + 1) if period.length else ()
        edges = np.array([each for each in starts if each >= period.start], np.int64)
        counts = np.zeros(max(len(edges) - 1, 0), np.int64)
        places = edges.searchsorted(self.groups.keys.windows, "right") - 1
        is_within = (places >= 0) & (places < len(counts))
        np.add.at(counts, places[is_within], self.groups.counts[is_within])
        return edges, counts
