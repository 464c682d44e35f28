"""This module finds the changes in a Series, and joins those that belong to one incident."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import field, replace
from typing import NamedTuple

import numpy as np

from sketches._core.columns.spans import taken
from sketches._core.grouping import Grouping
from sketches._core.jit.compiled import Floats, Integers
from sketches._core.sketch_columns import queries
from sketches._core.sketch_columns.column import SketchColumn
from sketchmill.aggregate.bounds import TopValues, count_numbers
from sketchmill.aggregate.compare import Period
from sketchmill.aggregate.estimates import EXACT, Estimates, Quantity
from sketchmill.aggregate.expressions import COUNT, Formula, index_in
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.aggregate.measures import (
    Top,
)
from sketchmill.aggregate.series import Series
from sketchmill.algorithms.changes.detection import (
    MAX_EPISODES,
    MIN_RATIO,
    Episode,
    Signal,
    contrast,
    episodes_of,
    running_median,
)
from sketchmill.algorithms.changes.timeline import MIN_WINDOWS, Timeline, main_span
from sketchmill.algorithms.changes.watches import Watch
from sketchmill.algorithms.explain.passes import SegmentQuestion
from sketchmill.algorithms.explain.selectors import selector
from sketchmill.classes import dataclass
from sketchmill.errors import counted, param
from sketchmill.input.conditions import tree_of
from sketchmill.input.derived.registry import PATTERN
from sketchmill.input.values.calendar import DAY, HOUR
from sketchmill.language.tree import Call, Comparison, Value, all_of
from sketchmill.writers.text import format_start

_AMOUNTS, _MIN_AMOUNT_RATIO = ("latency", "bytes"), 1.25
_MAX_VALUES = 24
_CLEAR = 4


@dataclass(frozen=True)
class MeasureChange:
    """A MeasureChange is a time in which one expression had an unusual level."""

    watch: Watch
    period: Period
    """The period of a change that lasts ends with the series."""
    lasts: bool
    before: float
    after: float
    quantity: Quantity
    method: str
    is_total: bool
    """True if the levels are amounts for each window, which grow with its length."""
    score: float
    why: str | None
    """The records that pass this test became more or less common, or else all records did."""
    direction: int
    """This is 1 if those records became more common, and else -1."""
    measured: Period
    baseline: tuple[Period, ...]
    """`measured` is the part of the period that compares best with these usual times."""
    subject: object = None
    """Changes of the same subject, such as several percentiles of a field, say the same."""
    is_gradual: bool = False
    """True if little of the difference arises at the start."""

    @property
    def question(self) -> SegmentQuestion:
        """What to ask for its causes. The `where` of a measure says which records to compare."""
        tree = self.watch.formula.tree
        where = str(tree.where) if isinstance(tree, Call) and tree.where else None
        among = None if where == self.why else where
        return SegmentQuestion(self.why, self.measured, self.baseline, self.direction, among)

    @property
    def is_gap(self) -> bool:
        """Whether the records stopped, or all but a trace of them."""
        return self.watch.formula.tree == COUNT and self.after <= self.before / 100


class Cause(NamedTuple):
    """A Cause is a segment that accounts for a share of a change."""

    group: dict[str, str | None]
    share: float
    test: str


@dataclass
class Incident:
    """An Incident has changes that coincide. The first speaks for it."""

    changes: list[MeasureChange]
    causes: list[Cause] = field(default_factory=list)
    """These explain the first change."""


class IncidentList(NamedTuple):
    """An IncidentList has the incidents of a series in order of time, and what was left out."""

    incidents: list[Incident]
    timeline: Timeline | None
    warnings: list[str]


def find_incidents(
    series: Series, watches: Sequence[Watch], end: int | None = None
) -> IncidentList:
    """Search a series without groups, which must have the values of the calls in `watches`.

    With its sketches, percentiles are judged better in thin traffic, and top values can be watched.
    If the records stop before `end`, that is a gap.
    """
    starts, counts, window = series.answers.keys.windows, series.answers.counts, series.window
    rows = np.flatnonzero(counts)
    rows = rows[np.argsort(starts[rows])]
    if not len(rows):
        return IncidentList([], None, ["There are no records in which to look for changes."])
    kept = rows[main_span(starts[rows], counts[rows])]
    first, last = int(starts[kept[0]]), int(starts[kept[-1]])
    # A silence that is much longer than the records would leave little that is usual.
    last = max(last, min((end or last) - 1, last + (last - first) // 2))
    timeline, warnings = Timeline.of(window, first, last), []
    if strays := int(counts.sum() - counts[kept].sum()):
        warnings.append(
            f"Left out: {counted(strays, 'record')} dated far from the others, which lie between "
            f"{window.label(first)} and {window.label(int(timeline.edges[-1]))}."
        )
    if len(kept) < MIN_WINDOWS:
        warnings.append(
            f"The records fill only {counted(len(kept), 'window')} of {window.name}, and a "
            f"search for changes needs {MIN_WINDOWS}; give a longer range or a shorter window."
        )
        return IncidentList([], None, warnings)
    finder = _ChangeFinder(series, timeline, kept, warnings)
    changes = [change for watch in watches for change in finder.changes(watch)]
    return IncidentList(_joined(changes, watches, timeline.step), timeline, warnings)


class _ChangeFinder:
    """A _ChangeFinder turns each expression of a series into the signal that suits it."""

    def __init__(
        self, series: Series, timeline: Timeline, rows: Integers, warnings: list[str]
    ) -> None:
        self._series, self._timeline, self._rows, self._warnings = series, timeline, rows, warnings
        self._merged: dict[tuple[int, bytes], SketchColumn] = {}
        self._value_counts: dict[int, Floats] = {}
        self._operands = series.summary.operands(series.answers)
        self._positions = timeline.edges.searchsorted(series.answers.keys.windows[rows])
        self._counts = counts = self._spread(series.answers.counts)
        self._durations = np.ones(len(timeline))
        if timeline.window.length:
            self._durations *= np.diff(timeline.edges) / timeline.step
        # A silence that outlasts a long weekend would become the usual level, so it is set aside.
        filled = np.concatenate((np.flatnonzero(counts), [len(counts)]))
        lengths = np.diff(filled) - 1
        is_long = (lengths * timeline.step > 4 * DAY) & (lengths * counts.sum() > 50 * len(counts))
        self._silences = [(filled[n] + 1, filled[n + 1]) for n in np.flatnonzero(is_long).tolist()]
        for start, end in self._silences:
            self._durations[start:end] = 0
        # The records may cover only a part of the outer windows, so those can only show a rise.
        for outer, inner in (0, 1), (-1, -2):
            self._durations[outer] *= counts[outer] > counts[inner] > 0

    def changes(self, watch: Watch) -> Iterator[MeasureChange]:
        """Yield the changes of one watch."""
        if watch.top:
            found = self._of_values(watch.top)
        else:
            found = self._of_formula(watch, watch.formula.evaluate(self._operands))
        for each in found:
            is_short = not each.lasts and each.period.end - each.period.start < DAY
            if not (watch.is_trouble and is_short and each.after < each.before):
                yield each

    def _of_formula(self, watch: Watch, found: Estimates) -> Iterator[MeasureChange]:
        tree, values = watch.formula.tree, self._spread(found.value, np.nan)
        call = tree if isinstance(tree, Call) else Call("")
        tests = [each for each in watch.formula.calls if each.test]
        column = self._column(call) if call.function.startswith("p") else None
        if column is not None and 0 < float(call.function[1:]) < 100:
            return self._of_percentile(watch, found, call, column)
        if call.function == "rate" or (
            found.quantity == "share"
            and len(tests) == 1
            and not np.nanmax(np.abs(values - 0.5), initial=0) > 0.5
        ):
            sizes = self._sizes(tests[0]) * np.isfinite(values)
            return self._of_share(
                watch, found, np.nan_to_num(values) * sizes, sizes, _why(tests[0])
            )
        is_total = all(
            each.function in ("count", "distinct", "sum") for each in watch.formula.calls
        )
        is_total &= bool(call.function) or found.quantity == "count"
        if is_total and not (values < 0).any():
            return self._of_total(watch, found, values, call)
        return self._of_value(watch, found, values, tests)

    def _of_total(
        self, watch: Watch, found: Estimates, values: Floats, call: Call
    ) -> Iterator[MeasureChange]:
        durations = self._durations * (np.isfinite(values) | (self._counts == 0))
        values = np.nan_to_num(values) * (durations > 0)
        # A sum is about as noisy as the number of its terms.
        unit = (values.sum() / self._counts.sum() or 1) if call.function == "sum" else 1
        signal = Signal("count", values / unit, durations, 10)
        signal = signal if call.test else replace(signal, ordinary=4, is_traffic=True)
        episodes = [_as_gap(each, values) for each in self._episodes(watch, signal)]
        for start, end in self._silences if call == COUNT else ():
            usual, inside = np.flatnonzero(durations), np.arange(start, end)
            level, lasts = values.sum() / durations.sum(), end == len(values)
            episodes += [Episode(start, end, lasts, math.inf, inside, usual, level, 0)]
        for each in episodes:
            change = self._change(watch, found, each, each.before * unit, each.after * unit)
            change = replace(change, is_total=True, why=_why(call))
            days = math.ceil((change.measured.end - change.measured.start) / DAY) * DAY
            earlier = Period(change.measured.start - days, change.measured.end - days)
            # Over hours, the mix of the traffic follows the clock.
            if earlier.start >= self._timeline.edges[0] and earlier.end - earlier.start > 3 * HOUR:
                change = replace(change, baseline=(earlier,))
            yield change

    def _of_share(
        self, watch: Watch, found: Estimates, events: Floats, sizes: Floats, why: str | None
    ) -> Iterator[MeasureChange]:
        for each in self._share_episodes(watch, events, sizes):
            if watch.is_trouble and each.after > each.before and self._is_passive(events, each):
                continue
            change = self._change(watch, found, each, min(max(each.before, 0), 1), each.after)
            change = _with_onset(change, each, lambda some: events[some].sum() / sizes[some].sum())
            if why and each.before > 0.5 and each.after < each.before:
                change = replace(change, direction=1)
                yield replace(change, why=f"not ({why})")
            else:
                yield replace(change, why=why)

    def _is_passive(self, events: Floats, episode: Episode) -> bool:
        """Tell whether a share rose only because the other records became fewer.

        A broken client that never sleeps has most of the requests of each night.
        """
        factor = min(episode.after / (episode.before or 1e-9), 4) ** 0.3
        sides = (episode.inside, episode.usual), episode.onset
        return all(events[own].mean() < factor * events[usual].mean() for own, usual in sides)

    def _share_episodes(
        self, watch: Watch, events: Floats, sizes: Floats, ordinary: int = 10
    ) -> list[Episode]:
        """Search the rarer outcome, since 99.9% and 97% differ as much as 0.1% and 3% do."""
        if 2 * events.sum() <= sizes.sum():
            return self._episodes(watch, Signal("share", events, sizes, ordinary))
        found = self._episodes(watch, Signal("share", sizes - events, sizes, ordinary))
        return [each._replace(before=1 - each.before, after=1 - each.after) for each in found]

    def _of_percentile(
        self, watch: Watch, found: Estimates, call: Call, column: SketchColumn
    ) -> Iterator[MeasureChange]:
        """Search the share of the values above the overall percentile.

        The percentile of a few values is both noisy and too low, but that share is unbiased.
        """
        quantile = float(call.function[1:]) / 100

        def percentile(positions: Integers) -> Estimates:
            rows = self._rows[np.isin(self._positions, positions)]
            if (key := (id(column), rows.tobytes())) not in self._merged:
                self._merged[key] = column.merged(Grouping(rows, np.array([0, len(rows)])))
            return Estimates.of(queries.quantiles(self._merged[key], [quantile]))

        def above(limit: float) -> Floats:
            return self._spread(count_numbers(column, lambda x: x > limit, [limit]).value)

        if id(column) not in self._value_counts:
            self._value_counts[id(column)] = self._spread(Estimates.of(queries.count(column)).value)
        if not (sizes := self._value_counts[id(column)]).any():
            return
        # Where many values are equal, the limit must lie on the side of them that divides better.
        overall, wanted = percentile(self._positions), (1 - quantile) * sizes.sum()
        limit = float(overall.upper[0])
        if (events := above(limit)).sum() < wanted / 10:
            lower = float(np.nextafter(overall.lower[0], -np.inf))
            if (more := above(lower)).sum() < 0.99 * sizes.sum():
                limit, events = lower, more
        for each in self._share_episodes(watch, events * self._trust, sizes * self._trust):
            before, after = (float(percentile(x).value[0]) for x in (each.usual, each.inside))
            # For a few windows, one client with slow requests moves a percentile a good deal.
            ratio = _MIN_AMOUNT_RATIO if len(each.inside) >= 10 or each.lasts else 2.5
            is_small = _is_amount(found, call) and max(before, after) < ratio * min(before, after)
            if (after - before) * (each.after - each.before) > 0 and not is_small:
                change = self._change(watch, found, each, before, after)
                # Values beyond the usual level are rare, and so tell the affected records best.
                why = _why(call, max(min(before, after), min(limit, (before + after) / 2)))
                change = replace(change, why=why, subject=replace(call, function=""))
                yield _with_onset(change, each, lambda some: percentile(some).value[0])

    def _of_value(
        self, watch: Watch, found: Estimates, values: Floats, tests: Sequence[Call]
    ) -> Iterator[MeasureChange]:
        if not (is_known := np.isfinite(values)).any():
            return
        is_amount = _is_amount(found, watch.formula.tree) and bool(np.nanmin(values) > 0)
        scaled = np.log(values) if is_amount else values
        # More records make a value more precise, but only up to the noise that they share.
        sizes = self._counts * self._trust
        weights = is_known * 2 * sizes / (sizes + np.median(sizes[is_known]))
        sums = weights * np.nan_to_num(scaled - np.nanmedian(scaled))
        signal = Signal("value", sums, weights, 10, is_amount * math.log(_MIN_AMOUNT_RATIO))
        for each in self._episodes(watch, signal):
            after = float(np.average(values[each.inside], weights=self._counts[each.inside]))
            before = float(np.average(values[each.usual], weights=self._counts[each.usual]))
            if (after - before) * (each.after - each.before) <= 0:
                before = (
                    after * math.exp(each.before - each.after)
                    if is_amount
                    else after + each.before - each.after
                )
            change = self._change(watch, found, each, before, after)
            change = _with_onset(change, each, lambda some: values[some].mean())
            calls = [call for call in watch.formula.calls if call != COUNT]
            if tests:
                scores = [self._test_score(call, each) for call in tests]
                best = int(np.argmax(np.abs(scores)))
                # Arithmetic hides that a few rare records made the whole difference.
                if abs(scores[best]) < _CLEAR and tests == calls:
                    continue
                change = replace(
                    change, why=_why(tests[best]), direction=int(np.sign(scores[best]))
                )
            elif watch.formula.tree in calls and calls[0].field:
                change = replace(change, why=_why(calls[0], (before + after) / 2))
            else:
                change = replace(change, baseline=())
            yield change

    def _test_score(self, call: Call, episode: Episode) -> float:
        sizes, events = (
            self._sizes(call),
            np.nan_to_num(self._spread(self._operands.values[call].value)),
        )
        events = events * sizes if call.function == "rate" else events
        rarer = (events, 1) if 2 * events.sum() <= sizes.sum() else (sizes - events, -1)
        return rarer[1] * _score(rarer[0], sizes, episode)

    def _of_values(self, top: Top) -> Iterator[MeasureChange]:
        """Search the share of each value that is spread most unevenly over time."""
        groups, aggregators = self._series.groups, self._series.summary.aggregators
        key = Top, top.field, top.where, None
        own = (
            n
            for n, x in enumerate(aggregators)
            if (type(x.measure), x.field, x.measure.where, x.weight) == key
        )
        if groups is None or (index := next(own, None)) is None:
            return
        listed, size = TopValues.of(groups.sketches[index].take(self._rows)), len(self._timeline)
        sizes = np.bincount(self._positions, listed.totals, size).astype(np.float64)
        grouping = KeyColumns(len(listed.owners), [listed.texts]).grouping()
        positions, scores = self._positions[listed.owners], np.zeros(len(grouping.sizes))
        totals = (
            np.add.reduceat(listed.lower[grouping.order], grouping.edges[:-1])
            if len(scores)
            else scores
        )

        def events_of(number: int) -> Floats:
            rows = grouping.rows_of(number)
            return np.bincount(positions[rows], listed.lower[rows], size).astype(np.float64)

        for number in np.argsort(-totals, kind="stable")[:1000].tolist():
            cells = np.array([events_of(number), sizes])
            for blocks in (4, 32, 256) if totals[number] >= 8 else ():
                parts = np.add.reduceat(cells, np.arange(0, size, -(-size // blocks)), axis=1)
                found = contrast(parts, cells.sum(1, keepdims=True) - parts)
                scores[number] = np.nanmax(np.abs(found), initial=scores[number])
        chosen = np.argsort(-scores, kind="stable")[:_MAX_VALUES]
        exact = Estimates.exact(sizes)._replace(quantity="share")
        exact = exact._replace(method=aggregators[index].method if listed.limits.any() else EXACT)
        for number in chosen[scores[chosen] > 3.5].tolist():
            (value,) = taken(listed.texts, grouping.first_rows[[number]]).to_pylist()
            where = all_of(map(tree_of, top.where or ()))
            call, events = (
                Call("rate", test=tree_of(selector(top.field, value)), where=where),
                events_of(number),
            )
            title = (
                f'"{format_start(value, 80)}"' if top.field == PATTERN else f"{top.field}={value}"
            )
            watch = Watch(Formula(str(call), call), title)
            for each in self._share_episodes(watch, events, sizes, 4):
                # One flood lowers the share of every other value, though not its count.
                score = _score(events, self._durations, each) * np.sign(each.after - each.before)
                levels = [
                    events[x].sum() / (self._durations[x].sum() or 1)
                    for x in (each.inside, each.usual)
                ]
                is_large = max(levels) > MIN_RATIO * min(levels)
                if score > _CLEAR and is_large and abs(each.after - each.before) > 0.005:
                    change = self._change(
                        watch, exact, each, min(max(each.before, 0), 1), each.after
                    )
                    yield replace(change, why=_why(call))

    def _episodes(self, watch: Watch, signal: Signal) -> list[Episode]:
        found = episodes_of(signal, self._timeline)
        if len(found) >= MAX_EPISODES:
            self._warnings.append(
                f"Only the {MAX_EPISODES} clearest changes of {watch.title} are listed; "
                f"narrow the range with {param('from_')} and {param('to')} to see others."
            )
        return found

    def _change(
        self, watch: Watch, found: Estimates, episode: Episode, before: float, after: float
    ) -> MeasureChange:
        edges = self._timeline.edges

        def period(positions: Integers) -> Period:
            return Period(int(edges[positions[0]]), int(edges[positions[-1] + 1]))

        # Windows without records do not divide the baseline, but other episodes do.
        filled = np.cumsum(self._counts > 0)[episode.usual]
        runs = np.split(episode.usual, np.flatnonzero(np.diff(filled) > 1) + 1)
        return MeasureChange(
            watch,
            Period(int(edges[episode.start]), int(edges[episode.end])),
            episode.lasts,
            float(before),
            float(after),
            found.quantity,
            found.method,
            is_total=False,
            score=episode.score,
            why=None,
            direction=1 if after > before else -1,
            measured=period(episode.inside),
            baseline=tuple(map(period, sorted(sorted(runs, key=len)[-4:], key=min))),
            subject=watch.formula,
        )

    def _spread(self, values: Floats | Integers, empty: float = 0) -> Floats:
        """Return a number for each window of the timeline, given one for each row of the series."""
        spread = np.full(len(self._timeline), empty, np.float64)
        spread[self._positions] = values[self._rows]
        return spread

    def _column(self, call: Call) -> SketchColumn | None:
        groups, index = self._series.groups, index_in(call, self._series.summary.aggregators)
        return None if groups is None or index is None else groups.sketches[index]

    def _sizes(self, call: Call) -> Floats:
        """Return the number of records that a call's test is applied to."""
        groups, index = self._series.groups, index_in(call, self._series.summary.aggregators)
        if groups is None or index is None or call.where is None:
            return self._counts
        return self._spread(groups.passed(index))

    @functools.cached_property
    def _trust(self) -> Floats:
        """The share of each window's records that count as independent, which a burst lowers.

        The requests of a burst tend to be alike, so they say little about the service.
        """
        usual = running_median(self._counts) + 1
        excess = np.maximum(self._counts - 1.3 * usual - 3 * np.sqrt(usual), 0)
        return np.asarray(1 / (1 + 0.2 * excess**2 / np.maximum(self._counts, 1)))


def _with_onset(
    change: MeasureChange, episode: Episode, level: Callable[[Integers], float]
) -> MeasureChange:
    """Note whether a lasting change creeps in, given how to measure the level of some windows."""
    if not change.lasts:
        return change
    after, before = map(level, episode.onset)
    return replace(change, is_gradual=bool((after - before) / (change.after - change.before) < 0.5))


def _as_gap(episode: Episode, values: Floats) -> Episode:
    """Leave out the windows in which a gap begins and ends, since they have some records."""
    empty = episode.inside[values[episode.inside] == 0]
    if episode.after >= episode.before or len(empty) < max(len(episode.inside) - 2, 2):
        return episode
    later = empty[-1] + np.flatnonzero(values[empty[-1] :])
    end = int(later[0]) if len(later) else len(values)
    return episode._replace(start=int(empty[0]), end=end, lasts=not len(later), after=0.0)


def _is_amount(found: Estimates, tree: object) -> bool:
    """Tell whether some values are durations or sizes, which vary by factors."""
    return found.quantity in _AMOUNTS or (isinstance(tree, Call) and tree.field in _AMOUNTS)


def _score(events: Floats, sizes: Floats, episode: Episode) -> float:
    cells = np.array([events, sizes])
    return float(
        np.nan_to_num(contrast(cells[:, episode.inside].sum(1), cells[:, episode.usual].sum(1)))
    )


def _why(call: Call, limit: float | None = None) -> str | None:
    """Return the test for the records that a call counts, or whose value exceeds a limit."""
    beyond = None if limit is None else Comparison(call.field, ">", (Value(f"{limit:.4g}"),))
    test = all_of(filter(None, [call.test, beyond, call.where]))
    return None if test is None else str(test)


def _joined(
    changes: Sequence[MeasureChange], watches: Sequence[Watch], step: int
) -> list[Incident]:
    """Put each change into the first incident that it coincides with, the most telling first."""

    def rank(change: MeasureChange) -> tuple[int, int, float]:
        watch, has_risen = change.watch, change.after > change.before
        order = 0 if change.is_gap else 1 if has_risen and watch.is_trouble else 2
        order += 2 * watch.is_trouble * (not has_risen)
        # A value of a top list is more likely the cause of a change than its best description.
        return order, len(watches) if watch not in watches else watches.index(watch), -change.score

    incidents: list[Incident] = []
    for change in sorted(changes, key=rank):
        fitting = [x for x in incidents if any(_coincide(change, y, step) for y in x.changes)]
        if not fitting:
            incidents.append(Incident([change]))
            continue
        fitting[0].changes.append(change)
        # The change may be the missing phase between two others.
        for later in fitting[1:]:
            if all(_are_alike(change, each.changes[0]) for each in (fitting[0], later)):
                fitting[0].changes += incidents.pop(incidents.index(later)).changes
    for incident in incidents:
        incident.changes = _told_once(incident.changes, step)
    return sorted(incidents, key=lambda each: each.changes[0].period)


def _told_once(changes: Sequence[MeasureChange], step: int) -> list[MeasureChange]:
    """Return one change for each subject, given those of an incident with the most telling first.

    The phases of an incident, such as its slow start, are found one by one, and are joined here.
    """
    first = changes[0]
    if first.lasts:  # Each percentile notices a creeping rise at a time of its own.
        alike = [x for x in changes if x.lasts and _are_alike(x, first)]
        earliest = min(alike, key=lambda each: each.period.start)
        first = next(x for x in alike if _begin_together(x, earliest, step))
    phases = [x for x in changes if x.watch == first.watch and x.direction == first.direction]
    period = Period(min(x.period.start for x in phases), max(x.period.end for x in phases))
    last = max(phases, key=lambda each: (each.lasts, each.period.start)) if first.lasts else first
    others = {x.subject: x for x in reversed(changes) if x.subject != first.subject}
    return [
        replace(first, period=period, lasts=any(x.lasts for x in phases), after=last.after),
        *(x for x in changes if others.get(x.subject) is x),
    ]


def _are_alike(one: MeasureChange, other: MeasureChange) -> bool:
    return one.subject == other.subject and one.direction == other.direction


def _begin_together(one: MeasureChange, other: MeasureChange, step: int) -> bool:
    short = min(each.period.end - each.period.start for each in (one, other))
    return abs(one.period.start - other.period.start) <= max(3 * step, min(short / 5, 6 * HOUR))


def _coincide(one: MeasureChange, other: MeasureChange, step: int) -> bool:
    """Tell whether two changes are parts of one incident. A spike within a long change is not."""
    short, long = sorted(each.period.end - each.period.start for each in (one, other))
    overlap = min(one.period.end, other.period.end) - max(one.period.start, other.period.start)
    is_alike = _are_alike(one, other)
    if _begin_together(one, other, step):
        # A row has one end, and that of a brief change must not hide that another goes on.
        ends_apart = 3 * short < long and (one.lasts != other.lasts or long - short > 6 * HOUR)
        return is_alike or (overlap > 0 and not ends_apart)
    if is_alike and one.lasts and other.lasts:
        return max(one, other, key=lambda each: each.period.start).is_gradual
    if one.lasts or other.lasts:
        return overlap > long * 0.8 and not is_alike and short < DAY
    if is_alike:
        is_beside = overlap <= 0 or 10 * short > long
        return is_beside and -overlap <= max(3 * step, min(long / 4, HOUR))
    return overlap > short / 2 and (10 * short > long or long < 6 * HOUR)
