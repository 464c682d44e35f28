"""A comparison has two sides: a range and its baseline, two filters or two stores."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sketches import CountMinTop, MisraGries
from sketches._core.columns.spans import taken
from sketches._core.jit.compiled import Flags, Floats, Integers
from sketches._core.sketch_columns import queries
from sketches._core.sketch_columns.answers import Answers
from sketches._core.sketch_columns.column import SketchColumn
from sketchmill.aggregate.estimates import Estimates, with_rounding
from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.keys import KeyColumns, KeyIndex
from sketchmill.aggregate.windows import Window
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, param
from sketchmill.input.batch import TIME, Batch
from sketchmill.input.conditions import parse_time_parameter
from sketchmill.input.request import ScanRequest
from sketchmill.input.values.calendar import DAY, HOUR, MINUTE, SECOND

RANGE_OPTIONS = ("from_", "to", "baseline_from", "baseline_to")
"""These options give the range and its baseline, so a comparison does not filter by them."""

ALL_ITEMS = 2**31
"""A top list of this length has every value that its sketch tracks."""


class Period(NamedTuple):
    """A Period has the times from `start` up to but not including `end`, in microseconds."""

    start: int
    end: int

    @property
    def length(self) -> int:
        """The number of microseconds, which is 0 if the end is not after the start."""
        return max(self.end - self.start, 0)

    def within(self, other: "Period") -> "Period":
        """Return the part of this period that lies in another. It may be empty."""
        return Period(max(self.start, other.start), min(self.end, other.end))


class InputSpan(NamedTuple):
    """An InputSpan has the whole seconds from the first record to the last, and their number."""

    period: Period
    records: int


class InputSpanFold:
    """InputSpanFold is the Fold that finds the span of an input, or None if it has no records."""

    specs = (TIME,)

    def fold(self, batches: Iterable[Batch], task_number: int) -> InputSpan | None:
        """Return the extent of one task's records."""
        found = None
        for times in (batch.columns[TIME] for batch in batches if batch.size):
            first, last = (int(each) // SECOND * SECOND for each in (times.min(), times.max()))
            found = self.merge(found, InputSpan(Period(first, last + SECOND), len(times)))
        return found

    def merge(self, extent: InputSpan | None, later: InputSpan | None) -> InputSpan | None:
        """Return the extent of the records of both."""
        if extent is None or later is None:
            return extent or later
        starts, ends = zip(extent.period, later.period, strict=True)
        return InputSpan(Period(min(starts), max(ends)), extent.records + later.records)


def range_and_baseline(
    options: Mapping[str, Any], request: ScanRequest, end_of_input: Callable[[], int]
) -> tuple[Period, Period]:
    """Return the two periods that the checked RANGE_OPTIONS describe.

    Without `to`, the range ends with the input. By default the baseline is as long as the range,
    and ends where that starts.
    """
    start, end, first, last = (
        parse_time_parameter(param(name), options[name], request.options, request.now)
        if name in options
        else None
        for name in RANGE_OPTIONS
    )
    if start is None:
        raise UsageError(f"a baseline needs a range to compare it with; give {param('from_')}")
    if end is None:
        end = end_of_input()
        if end <= start:
            raise UsageError(f"{param('from_')} {options['from_']} is after the last record")
    if end <= start:
        raise UsageError(f"{param('to')} must be later than {param('from_')}")
    period = Period(start, end)
    return period, check_apart(period, baseline_of(period, first, last))


def baseline_of(
    period: Period, first: int | None, last: int | None, rounded: Callable[[int], int] = int
) -> Period:
    """Complete the ends of a baseline, which by default precedes a range and is as long.

    `rounded` moves an end that was not given to a time that the input can be cut at.
    """
    if last is None:
        last = period.start
        if first is not None and first >= period.start:
            last = rounded(first + period.length)
    return Period(rounded(last - period.length) if first is None else first, last)


def check_apart(period: Period, baseline: Period) -> Period:
    """Return a baseline, unless it is empty or shares some time with the range."""
    if not baseline.length:
        raise UsageError(f"{param('baseline_to')} must be later than {param('baseline_from')}")
    if baseline.within(period).length:
        raise UsageError(
            f"the baseline overlaps the range; move {param('baseline_from')} and "
            f"{param('baseline_to')} before or after it"
        )
    return baseline


def default_start(covered: Period, timezone: str) -> tuple[int, str]:
    """Return the start of the range if none is given, and the warning that says so."""
    if not covered.length:
        raise UsageError(f"there is no record before {param('to')}; give a later time")
    if covered.length > 47 * HOUR:
        start = Window(DAY, 0, timezone).before(covered.end)
        choice = "last day is compared with the day before"
    else:
        start = covered.end - max(covered.length // 2 // SECOND, 1) * SECOND
        choice = "second half of the time is compared with the first"
    return start, f"Without {param('from_')}, the {choice}."


def duration(length: int) -> str:
    """Return a length in the largest unit that fills it exactly, or at least three times."""
    units = ((DAY, "day"), (HOUR, "hour"), (MINUTE, "minute"), (SECOND, "second"))
    fitting = (each for each in units if length >= 3 * each[0] or length % each[0] == 0)
    unit, name = next(fitting, units[-1])
    return f"{length / unit:,.4g} {name}{'s' * (length != unit)}"


@dataclass(frozen=True)
class SideWindow(Window):
    """A SideWindow divides the records of a range and its baseline into these two windows."""

    baseline: Period
    period: Period

    @classmethod
    def of(cls, baseline: Period, period: Period, timezone: str) -> "SideWindow":
        """Return the windows of two periods that do not overlap."""
        return cls(period.length, 0, timezone, baseline, period)

    def starts(self, times: Integers) -> Integers:
        """Return the start of each time's side. The time must lie in one of them."""
        earlier, later = sorted((self.baseline.start, self.period.start))
        return np.where(times < later, earlier, later)

    def start(self, time: int) -> int:
        """Return the start of a time's side."""
        return int(self.starts(np.array([time]))[0])

    def paired(self, before: Groups, after: Groups) -> Groups:
        """Return a group for each key in the baseline, and then for the same keys in the range."""
        both = GroupComparison.of(before, after)
        sides = (both.before, self.baseline), (both.after, self.period)
        return Groups.concat([replace(x, keys=x.keys.with_windows(at.start)) for x, at in sides])


@dataclass(frozen=True)
class Sides:
    """Sides are a baseline and a range, with what is known of the input's records in them."""

    window: SideWindow
    covered: Period
    """The input has all records of this time, and none of any other."""
    dispersion: float = 1.0
    """The number of records varies from moment to moment this many times more than by chance."""
    doubts: tuple[float, float] = (0, 0)
    """Of the covered time of the baseline and of the range, this much may yet be missing."""

    @property
    def periods(self) -> tuple[Period, Period]:
        """The baseline and the range."""
        return self.window.baseline, self.window.period

    @property
    def lengths(self) -> tuple[int, int]:
        """The time that the input covers of the baseline and of the range."""
        before, after = (each.within(self.covered).length for each in self.periods)
        return before, after

    @property
    def scale(self) -> float:
        """The factor by which a steady total grows from the baseline to the range, or NaN."""
        before, after = self.lengths
        return after / before if before and after else math.nan

    @property
    def scales(self) -> tuple[float, float]:
        """The least and the greatest `scale` that the doubts allow."""
        before, after = (
            max(1 - doubt / (length or 1), 1e-6)
            for doubt, length in zip(self.doubts, self.lengths, strict=True)
        )
        return self.scale * after, self.scale / before

    def text(self, period: Period) -> str:
        """Return both ends of a period in ISO 8601."""
        return " to ".join(map(self.window.label, period))

    def warnings(self, subject: str) -> Iterator[str]:
        """Yield what to say of the time that the input, which `subject` names, does not cover."""
        names = "baseline", "range"
        for name, period, length in zip(names, self.periods, self.lengths, strict=True):
            if not length:
                reach = self.covered.length and f"covers {self.text(self.covered)}, so it "
                yield (
                    f"{subject} {reach or ''}has nothing of the {name}, {self.text(period)}. No "
                    "change can be called significant or new."
                )
            elif length < period.length:
                yield (
                    f"{subject} covers only {duration(length)} of the {duration(period.length)} of "
                    f"the {name}: {self.text(period.within(self.covered))}."
                )
        if abs(self.scale - 1) > 1e-9:
            before, after = map(duration, self.lengths)
            yield (
                f"This compares {after} with a baseline of {before}. Counts and sums are judged "
                f"against `expected`, which is `before` times {self.scale:.4g}. Distinct counts "
                "cannot be scaled, and `estimate` is always the raw difference."
            )


@dataclass(frozen=True)
class GroupComparison:
    """A GroupComparison has two sets of groups with the same measures and keys, in order."""

    before: Groups
    after: Groups

    @classmethod
    def of(cls, before: Groups, after: Groups) -> "GroupComparison":
        """Give each side an empty group for each key that only the other has."""
        keys = KeyColumns.concat([before.keys, after.keys])
        keys = keys.at(keys.grouping().first_rows)

        def completed(side: Groups) -> Groups:
            lacking = keys.at(np.flatnonzero(KeyIndex(side.keys).find(keys) < 0))
            blank = Groups.blank(lacking, [column.prototype for column in side.sketches])
            return Groups.concat([side, blank]).in_order()

        return cls(completed(before), completed(after))

    def sketches(self, index: int) -> tuple[KeyColumns, Sequence[SketchColumn]]:
        """Return the keys, and one measure's sketches of them before and after.

        A key is left out if the measure covers none of the records that one side has for it.
        """
        is_measured = ~(self.before.lacks(index) | self.after.lacks(index))
        old, new = (side.only([index]).where(is_measured) for side in (self.before, self.after))
        return old.keys, [*old.sketches, *new.sketches]


class ValuePairs(NamedTuple):
    """ValuePairs have a number before and after, for each group and each item of either side."""

    owners: Integers
    """These ascend, and give the group of each pair."""
    items: pa.Array
    before: Estimates
    after: Estimates

    @classmethod
    def of_values(cls, values: Estimates) -> "ValuePairs":
        """Pair one value for each group in the baseline, and then for each in the range."""
        owners = np.arange(size := len(values.value) // 2)
        items = pa.nulls(size, pa.large_string())
        return cls(owners, items, values.take(owners), values.take(owners + size))

    @classmethod
    def of_answers(cls, answers: Answers, absent: Estimates | None = None) -> "ValuePairs":
        """Pair the answers of each group in the baseline, and then of each in the range.

        `absent` has, for each answer, the value of an item that it lacks. By default there is none.
        """
        size, count = len(answers) // 2, len(answers.items)
        absent = absent or Estimates.exact(np.full(len(answers), np.nan))
        groups, is_after = answers.owners % max(size, 1), answers.owners >= size
        keys = KeyColumns(count, [groups, answers.items])
        numbers = keys.numbered()[0] if count else groups
        _, firsts, inverse = np.unique(numbers, return_index=True, return_inverse=True)
        order = np.lexsort((firsts, groups[firsts]))
        places, owners = np.argsort(order)[inverse], groups[firsts[order]]
        table, sides = with_rounding(answers).estimates.floats().T, []
        for offset, is_own in (0, ~is_after), (size, is_after):
            side = np.array(absent.take(owners + offset)[:4])
            side[:, places[is_own]] = table[:, is_own]
            sides.append(Estimates(side[0], side[1], side[2], side[3]))
        items = taken(answers.items, firsts[order]).view(pa.large_string())
        return cls(owners, items, sides[0], sides[1])

    @classmethod
    def of_top_lists(cls, column: SketchColumn, lacks: Flags | bool = False) -> "ValuePairs":
        """Pair every value that a sketch of frequent items tracks on either side.

        The counts are unknown in the sketches that `lacks` flags.
        """
        pairs = cls.of_answers(queries.top(column, ALL_ITEMS), untracked(column, lacks))
        if isinstance(column.prototype, CountMinTop):  # It also estimates what it does not track.
            for offset, side in (0, pairs.before), (len(column) // 2, pairs.after):
                rows = np.flatnonzero((side.value == 0) & (side.upper > 0))
                groups, indices = np.unique(pairs.owners[rows], return_inverse=True)
                sketches = list(column.sketches_at(groups + offset))
                items = taken(pairs.items, rows).to_pylist()
                found = [sketches[i].estimate(x).upper for i, x in zip(indices, items, strict=True)]
                side.value[rows] = side.upper[rows] = found
        return pairs

    def take(self, rows: Integers) -> "ValuePairs":
        """Return the pairs in some rows."""
        sides = self.before.take(rows), self.after.take(rows)
        return ValuePairs(self.owners[rows], taken(self.items, rows), *sides)

    def difference(self, scale: float = 1.0) -> Estimates:
        """Return `after` less a multiple of `before`, with bounds that hold if all theirs do."""
        before, after = self.before, self.after

        def less(own: Floats, other: Floats) -> Floats:
            # The rounding error of a scaled count is no change.
            is_equal = np.isclose(own, scale * other, rtol=1e-12 * (scale != 1), atol=0)
            with np.errstate(invalid="ignore"):
                return np.where(is_equal, 0.0, own - scale * other)

        confidence = np.maximum(before.confidence + after.confidence - 1, 0).round(12)
        bounds = less(after.lower, before.upper), less(after.upper, before.lower)
        return Estimates(less(after.value, before.value), *bounds, confidence)


def untracked(column: SketchColumn, lacks: Flags | bool = False) -> Estimates:
    """Return the count of a value that a top list does not track, for each of some lists."""
    limits, confidence = np.zeros(len(column)), np.ones(len(column))
    is_plain = isinstance(column.prototype, MisraGries)
    rows = queries.overflowed(column) if is_plain else np.arange(len(column))
    for row, sketch in zip(rows, column.sketches_at(rows), strict=True):
        limits[row], confidence[row] = sketch.untracked_limit, sketch.confidence
    zeros = np.where(lacks, np.nan, np.zeros(len(column)))
    return Estimates(zeros, zeros, limits + zeros, confidence)


def leading(owners: Integers, keys: Sequence[Floats | Flags | Integers], k: int) -> Integers:
    """Return the `k` first rows of each owner, in the ascending order of some keys in turn."""
    order = np.lexsort([*keys[::-1], owners])
    ordered = owners[order]
    return order[np.arange(len(order)) - ordered.searchsorted(ordered) < k]
