"""This module finds where one signal leaves its usual level.

The search is binary segmentation at many scales. At each scale it scores every pulse against both
its flanks, and every step. It takes the best, extends it, sets it aside, and searches again.

Logs are far noisier than independent counts, and more so at some scales than at others. So the bar
for a score comes from the other scores of the same scale: from their spread, which allows for any
smooth cycle, and from their highest peaks, which allows for bursty clients.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from sketches._core.jit.compiled import Floats, Integers
from sketchmill.algorithms.changes.timeline import MIN_WINDOWS, Timeline
from sketchmill.classes import dataclass
from sketchmill.input.values.calendar import DAY, HOUR, MINUTE

MAX_EPISODES = 50
MIN_RATIO = 1.4
"""A count or a share must change by this factor to be worth a report."""

_BAR = 5.5
_SCALES = sorted({round(2 ** (n / 2)) for n in range(40)})
_MAX_CANDIDATES = 200
_MIN_STEP = 4
# Records come in visits, so even the thinnest traffic shows how much it varies.
_MIN_EVENTS, _MIN_RECORDS = 2, 0.1
_TINY = 1e-9
# A longer episode is searched for further ones, as the time before and after it is.
_MAX_MASKED = 12 * HOUR
# Without a known cycle, slower changes of a count could be the morning or the evening.
_ABRUPT_STEP, _ABRUPT_PULSE = 20 * MINUTE, 2 * HOUR

_Totals: TypeAlias = Floats
"""The first row has the sums of some stretches of windows, and the second their weights."""


@dataclass(frozen=True)
class Signal:
    """A Signal has a level in each window, which is its sum divided by its weight."""

    kind: Literal["count", "share", "value"]
    """A count is weighted by time and a share by records. A value's weight is its precision."""
    sums: Floats
    weights: Floats
    """A window whose weight is 0 has no level."""
    ordinary: int = 10
    """A rise is ordinary if there are this many like it, and one more for each week."""
    min_difference: float = 0
    """A value must change by this much."""
    is_traffic: bool = False
    """True if this counts all records, so that single clients can raise it many times over."""


class Episode(NamedTuple):
    """An Episode is a stretch of windows in which a signal has an unusual level."""

    start: int
    end: int
    lasts: bool
    score: float
    inside: Integers
    """These windows give the unusual level."""
    usual: Integers
    """These windows, beside the episode and outside all others, give the level to compare with."""
    before: float
    """This is the level that the cycle and the usual windows predict."""
    after: float

    @property
    def onset(self) -> tuple[Integers, Integers]:
        """The first few windows of the episode, and as many usual ones nearest to them."""
        count = max(min(len(self.inside), len(self.usual)) // 6, 1)
        return self.inside[:count], self.usual[np.argsort(np.abs(self.usual - self.start))[:count]]


class _Candidate(NamedTuple):
    score: float
    """This is the score as a multiple of the bar."""
    position: int
    scale: int
    is_step: bool
    spread: float


def episodes_of(signal: Signal, timeline: Timeline) -> list[Episode]:
    """Return the episodes of a signal, the clearest first."""
    if np.count_nonzero(signal.weights) < MIN_WINDOWS or not signal.sums.any():
        return []
    with np.errstate(divide="ignore", invalid="ignore"):
        return _Search(signal, timeline).episodes()


def contrast(one: _Totals, other: _Totals, is_count: bool = True) -> Floats:
    """Return by how many standard errors a level exceeds another, or NaN if either is missing.

    For counts this is the signed root of Poisson's likelihood ratio, which suits rare events too.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        difference: Floats = one[0] / one[1] - other[0] / other[1]
        if not is_count:
            return np.asarray(difference / np.sqrt(1 / one[1] + 1 / other[1]))
        pooled = (one[0] + other[0]) / (one[1] + other[1])
        deviance = sum(k * np.log((k + _TINY) / (n * pooled + _TINY)) for k, n in (one, other))
        return np.asarray(np.sign(difference) * np.sqrt(2 * np.abs(deviance)))


class _Search:
    """A _Search has a signal without its cycle, and the episodes that it has set aside."""

    def __init__(self, signal: Signal, timeline: Timeline) -> None:
        self._signal, self._timeline, self._size = signal, timeline, len(timeline)
        self._is_count = signal.kind != "value"
        sums, weights = signal.sums, signal.weights
        cycle = timeline.cycle(sums, weights, self._is_count, 1 if signal.kind == "count" else 8)
        self._is_blind = cycle is None and signal.kind == "count" and timeline.step < DAY
        self._is_coarse = self._is_blind and _MIN_STEP * timeline.step > _ABRUPT_STEP
        cycle = np.zeros(self._size) if cycle is None else cycle
        flat = (
            (sums, weights * np.exp(cycle)) if self._is_count else (sums - weights * cycle, weights)
        )
        self._cells, self._cuts = np.array(flat), [0, self._size]
        self._whole = self._running = self._accumulated()
        self._found: list[tuple[int, int, bool, float]] = []
        self._floor = 1.0
        if signal.kind == "share":
            self._floor = math.sqrt(1 - sums.sum() / weights.sum())
        elif self._is_coarse:
            bends = np.abs(np.diff(2 * np.sqrt(sums[weights > 0]), 2)) / math.sqrt(6)
            self._floor = max(float(np.quantile(bends, 0.6)) / 0.84, 1)
        elif signal.kind == "value":
            known = self._cells[:, weights > 0]
            steps = np.abs(contrast(known[:, 1:], known[:, :-1], False))
            self._floor = max(float(np.quantile(steps, 0.9)) / 2.5, 1e-6 * np.abs(sums).max())

    def episodes(self) -> list[Episode]:
        """Set aside one episode after the other, and then measure each against the rest."""
        while len(self._found) < MAX_EPISODES and self._search_once():
            pass
        found = list(filter(None, (self._measured(*each) for each in self._found)))
        shifts = sorted((each for each in found if each.lasts), key=lambda each: each.start)
        # A shift that the next one undoes has not lasted.
        ends: dict[int, int] = {}
        for one, later in itertools.pairwise(shifts):
            if one.start not in ends.values() and -1.4 < self._move(later) / self._move(one) < -0.7:
                ends[one.start] = later.start
        return [
            each._replace(end=ends[each.start], lasts=False) if each.start in ends else each
            for each in found
            if not (each.lasts and each.start in ends.values())
        ]

    def _move(self, episode: Episode) -> float:
        """Return the change of the level, which for counts is relative to the higher one."""
        scale = max(episode.before, episode.after) if self._is_count else 1
        return (episode.after - episode.before) / scale

    def _search_once(self) -> bool:
        """Set aside the best candidate, and later ones that it cannot affect. Tell if any was."""
        candidates = sorted([*self._candidates(False), *self._candidates(True)], reverse=True)
        known, cuts = len(self._found), self._cuts
        is_near = np.zeros(self._size, bool)
        for each in candidates[:_MAX_CANDIDATES]:
            reach = self._flank(each.scale) + 1
            around = slice(max(each.position - reach, 0), each.position + each.scale + reach)
            if is_near[around].any():
                is_near[around] = True  # It may be the true shape of a later candidate.
            elif not self._recurs(each) and self._set_aside(each):
                is_near[slice(*self._found[-1][:2])] = is_near[around] = True
            if self._cuts != cuts or len(self._found) == MAX_EPISODES:
                break
        return len(self._found) > known

    def _accumulated(self) -> _Totals:
        return np.pad(np.cumsum(self._cells, axis=1), ((0, 0), (1, 0)))

    def _edges(self, at: Integers, scale: int, is_step: bool) -> tuple[Integers, ...]:
        """Return where the left flank of some steps or pulses begins, their end, and the right."""
        cuts = np.array(self._cuts)
        part = cuts.searchsorted(at, "right")
        low, high = cuts[part - 1], cuts[part]
        flank, end = scale if is_step else self._flank(scale), np.minimum(at + scale, high)
        return np.maximum(at - flank, low), end, end if is_step else np.minimum(end + flank, high)

    def _scores(
        self, running: _Totals, at: Integers, scale: int, is_step: bool
    ) -> tuple[Floats, _Totals, _Totals]:
        """Score the steps or pulses that begin at some windows, and total both their sides."""
        first, end, last = self._edges(at, scale, is_step)
        left, inside, right = _totals(running, first, at, end, last)
        if is_step:
            is_valid = np.minimum(at - first, end - at) >= _MIN_STEP
        else:
            is_valid = (scale <= _MIN_STEP) | ((left[1] > 0) & (right[1] > 0))
        usual = left + right
        return np.where(is_valid, contrast(inside, usual, self._is_count), np.nan), inside, usual

    def _capped(self, scores: Floats, at: Integers, scale: int, is_step: bool) -> Floats:
        """Cap scores by those of their parts, so that a burst scores only at its own scale."""
        running, (first, end, last) = self._running, self._edges(at, scale, is_step)
        left, inside, right = _totals(running, first, at, end, last)
        if is_step:
            halves = _totals(running, first, (first + at) // 2, at, (at + end) // 2, end)
            parts = [(1.6, inside, each) for each in halves[:2]]
            parts += [(1.6, each, left) for each in halves[2:]]
        else:
            parts = [(1.5, inside, left), (1.5, inside, right)]
            thirds = (at + (end - at) * n // 3 for n in range(4 * (scale >= 3)))
            parts += [(2.4, each, left + right) for each in _totals(running, *thirds)]
        sign, size = np.sign(scores), np.abs(scores)
        for slack, one, other in parts:
            size = np.fmin(size, slack * sign * contrast(one, other, self._is_count))
        return np.asarray(sign * size.clip(0))

    def _flank(self, length: int) -> int:
        # Counts drift with the hour, whereas rare events need long flanks to show their rate.
        return max(2 * length, 8) if self._signal.kind == "count" else max(4 * length, 30)

    def _scales(self, is_step: bool) -> list[int]:
        longest = self._size // (2 if is_step else 3)
        if self._is_blind:
            abrupt = (_ABRUPT_STEP if is_step else _ABRUPT_PULSE) // self._timeline.step
            longest = min(longest, max(abrupt, _MIN_STEP if is_step else 1))
        return [each for each in _SCALES if (_MIN_STEP if is_step else 1) <= each <= longest]

    def _candidates(self, is_step: bool) -> Iterator[_Candidate]:
        """Yield the peaks of each scale that clear its bar."""
        spreads, overall = list[float](), np.divide(*self._running[:, -1])
        least = _MIN_RECORDS if self._signal.is_traffic else -math.inf
        least = _MIN_EVENTS if self._signal.kind == "share" else least
        for scale in self._scales(is_step):
            stride = max(scale // 4, 1)
            at = np.arange(0, self._size, stride)
            plain, inside, usual = self._scores(self._running, at, scale, is_step)
            # Where few events are expected, the scores jump, and say nothing of the usual spread.
            expected = inside[1] * np.minimum(np.divide(*(inside + usual)), overall)
            sizes = np.where(expected < least, np.nan, np.abs(plain))
            spreads.append(spread := self._spread(sizes, scale, is_step, spreads or [self._floor]))
            is_large = self._is_large(inside[0] / inside[1], usual[0] / usual[1])
            if not (is_large & (np.abs(plain) > _BAR * spread)).any():
                continue
            scores, high = np.zeros(len(at)), np.flatnonzero(np.abs(plain) > spread)
            scores[high] = self._capped(plain[high], at[high], scale, is_step)
            blocks = np.count_nonzero(np.isfinite(plain)) * stride / scale
            for sign in 1, -1:
                peaks = _peaks(sign * scores, 2 * scale // stride)
                bar = self._bar(sign * scores[peaks] / spread, sign, blocks) * spread
                for peak in peaks[is_large[peaks] & (sign * scores[peaks] > bar)].tolist():
                    score = float(abs(scores[peak]) / bar)
                    yield _Candidate(score, peak * stride, scale, is_step, spread)

    def _spread(self, sizes: Floats, scale: int, is_step: bool, shorter: list[float]) -> float:
        """Return the standard deviation of the usual scores, given those of the shorter scales."""
        stride, is_share = max(scale // 4, 1), self._signal.kind == "share"
        if is_step and self._is_coarse:  # These scores follow the cycle, so `_is_abrupt` decides.
            return self._floor
        # An episode also moves the scores in whose flanks it lies, which must not hide it.
        if is_share and np.nanmax(sizes, initial=0) > _BAR * shorter[-1]:
            reach = (scale + (scale if is_step else self._flank(scale))) // stride
            top = int(np.nanargmax(sizes))
            sizes[max(top - reach, 0) : top + reach + 1] = np.nan
        known = sizes[np.isfinite(sizes)]
        if (blocks := len(known) * stride / scale) < MIN_WINDOWS - 1:
            # So few blocks say little, so the trend is carried on.
            return float(shorter[-1] * (shorter[-1] / shorter[-4:][0]) ** (1 / 3))
        rank = len(known) * 6 // 10  # That share of normal values is within 0.84 deviations.
        spread, error = float(np.partition(known, rank)[rank]) / 0.84, 1 / math.sqrt(blocks)
        # Shares often vary by chance alone, and the largest of many estimates would be too high.
        if is_share and spread < shorter[-1] * (1 + 1.5 * error):
            return shorter[-1]
        return max(spread * (1 + error / 2), shorter[-1])

    def _bar(self, peaks: Floats, sign: int, blocks: float) -> float:
        """Return the bar in spreads. It rises as far as ordinary peaks exceed those of noise."""
        rank = (self._signal.ordinary if sign > 0 else 10) + self._timeline.span // (7 * DAY)
        rank = max(rank - len(self._found), 3)
        if len(peaks) < rank:
            return _BAR
        by_chance = math.sqrt(2 * math.log(max(blocks / rank, 2)))
        return _BAR + 4 * max(float(np.sort(peaks)[-rank]) - by_chance, 0)

    def _is_large(self, one: Floats, other: Floats) -> np.ndarray:
        if self._is_count:
            return np.maximum(one, other) >= MIN_RATIO * np.minimum(one, other)
        return np.abs(one - other) >= max(self._signal.min_difference, 1.5 * self._floor)

    def _recurs(self, candidate: _Candidate) -> bool:
        """Tell whether the same happens at this time on most days, weekends or like weekdays."""
        _, position, scale, is_step, spread = candidate
        timeline = self._timeline
        at = np.append(position, timeline.on_other_days(position))
        at = at[(np.abs(at - position) > scale) | (at == position)]
        plain = self._scores(self._whole, at, scale, is_step)[0]
        weekdays = timeline.clock[at] // DAY % 7
        is_like = plain * np.sign(plain[0]) > max(0.35 * abs(plain[0]), 2.5 * spread)
        is_count, nearest = self._signal.kind == "count", np.argsort(np.abs(at - position))[1:]
        nearest = nearest[np.isfinite(plain[nearest])]
        for kinds in weekdays * 0, weekdays >= 5, weekdays:
            peers = is_like[nearest[kinds[nearest] == kinds[0]]]
            # Two outages at the same hour make no habit. And a new habit of the traffic, as when
            # the users' clocks change, is told on its first day.
            is_usual = 2 * peers.sum() > len(peers) and (is_count or peers.sum() > 1)
            if is_usual or (is_count and peers[:4].sum() >= 3):
                return True
        return False

    def _set_aside(self, candidate: _Candidate) -> bool:
        """Find both ends of a candidate, and take it out of the search unless it is a weekend."""
        start, end, lasts = self._extent(candidate)
        if start >= end or self._may_be_weekend(start, end):
            return False
        # What lasts within an episode ends with it.
        within = [b for a, b, is_open, _ in self._found if a <= start < b and not is_open]
        self._found.append((start, end, lasts and not within, candidate.score))
        if lasts or self._is_long(start, end):
            self._cuts = sorted({*self._cuts, start, end})
        else:
            self._cells[:, start:end] = 0
        # What is left of a window that the change cuts would pass for another change.
        for edge in start, end:
            self._cells[:, max(edge - 1, 0) : edge + 1] *= edge == self._size
        self._running = self._accumulated()
        return True

    def _is_long(self, start: int, end: int) -> bool:
        return end - start > max(_MAX_MASKED // self._timeline.step, 2 * MIN_WINDOWS)

    def _extent(self, candidate: _Candidate) -> tuple[int, int, bool]:
        """Return the likeliest start and end of a candidate, and whether it lasts."""
        _, at, scale, is_step, spread = candidate
        low, high = max(x for x in self._cuts if x <= at), min(x for x in self._cuts if x > at)
        inside, usual = self._scores(self._running, np.array([at]), scale, is_step)[1:]
        levels = [float(each[0, 0] / each[1, 0]) for each in (usual, inside)]
        gains = self._gains(levels[0], levels[1], spread)
        seed = gains[at : min(at + scale, high)]
        patience = max(float(seed.sum()), 0) / 2
        if is_step:
            first = max(at - scale, low)
            edge = first + int(np.cumsum(gains[first : at + len(seed)][::-1])[::-1].argmax())
            if self._signal.is_traffic and not min(levels):
                # However long a silence is, it is never the usual level.
                filled = np.concatenate(([-1], np.flatnonzero(self._signal.sums), [self._size]))
                after = int(filled.searchsorted(edge - (levels[0] == 0), "right"))
                start, end = int(filled[after - 1]) + 1, int(filled[after])
                return start, end, end == self._size
            if self._is_blind:
                return self._to_opposite_step(candidate, edge, low, high)
            start, end = edge, edge + _reach(gains[edge:high], patience)
            back = _reach(-gains[low:edge][::-1], patience)
            # The step may be the end of an episode, rather than its start.
            is_brief = self._returns(edge - back, edge, low, edge - back, spread)
            if 0 < back < end - edge and (is_brief or 20 * back < high - low):
                return edge - back, edge, False
        else:
            middle = at + int(np.convolve(seed, np.ones(len(seed) // 2 + 1), "same").argmax())
            start = middle - _reach(gains[low:middle][::-1], patience)
            end = middle + _reach(gains[middle:high], patience)
        # A few windows at the end may fit the usual level by chance.
        is_near_end = high - end <= max(scale, (end - start) // 3)
        if is_near_end and not self._returns(start, end, end, high, spread):
            return start, high, True
        return start, end, False

    def _to_opposite_step(
        self, candidate: _Candidate, edge: int, low: int, high: int
    ) -> tuple[int, int, bool]:
        """Return the extent of a step if the cycle is unknown, so that only abrupt edges count."""
        scores, inside, usual = self._scores(self._running, np.arange(low, high), *candidate[2:4])
        ratios = np.log((inside[0] + 1) / inside[1] / (usual[0] + 1) * usual[1])
        own = ratios[candidate.position - low]
        is_undone = -ratios * np.sign(own) > min(abs(own) / 2, 1)
        opposite = np.where(is_undone, np.nan_to_num(np.abs(scores)), 0)
        peaks = _peaks(opposite, candidate.scale)
        peaks = low + peaks[opposite[peaks] > _BAR * candidate.spread * 2 / 3]
        others = [x for x in peaks.tolist() if self._is_abrupt(x, -own, candidate.spread / 2)]
        if not self._is_abrupt(edge, own, candidate.spread):
            return edge, edge, False
        if not others:
            return edge, high, True
        other = min(others, key=lambda each: abs(each - edge))
        return min(edge, other), max(edge, other), False

    def _is_abrupt(self, edge: int, direction: float, spread: float) -> bool:
        """Tell whether a step clearly exceeds those beside it, unlike the hours of an evening."""
        if not self._is_coarse:
            return True
        sums, weights = np.pad(self._cells, ((0, 0), (4, 4)))[:, edge : edge + 8]
        levels = np.log((sums + 1) / np.where(weights > 0, weights, np.nan))
        # A step within a window is spread over two differences.
        steps = np.diff(levels) * np.sign(direction)
        at = 2 + int(steps[4] > steps[2])
        known = steps[[at - 2, at - 1, at + 2, at + 3]]
        beside = max(2 * np.nansum(known) / np.isfinite(known).sum(), 0)
        noise = spread * math.sqrt((1 / (sums[[at, at + 2]] + 1)).sum())
        return bool(steps[at] + steps[at + 1] > max(2.5 * beside, beside + 3.5 * noise))

    def _gains(self, usual: float, unusual: float, spread: float) -> Floats:
        """Return how much better the unusual level fits each window. An outlier counts little."""
        (sums, weights), (low, high) = self._cells, sorted((usual, unusual))
        middle, noise = (low + high) / 2, 2 * spread * np.sqrt(weights)
        if self._is_count:
            least = max(low, high / 100)
            middle = (high - least) / math.log(high / least) if high > least else high
            noise = noise * math.sqrt(high) + 2
        clipped = np.clip(sums, low * weights - noise, high * weights + noise)
        return np.asarray((clipped - middle * weights) * (1 if unusual > usual else -1))

    def _returns(self, start: int, end: int, first: int, last: int, spread: float) -> bool:
        """Tell whether the level beside an episode, from `first` to `last`, differs from it."""
        reach = self._flank(end - start)
        first, last = max(first, start - reach), min(last, end + reach)
        inside, beside = (
            self._running[:, b] - self._running[:, a] for a, b in ((start, end), (first, last))
        )
        return bool(abs(contrast(inside, beside, self._is_count)) > 2.5 * spread)

    def _may_be_weekend(self, start: int, end: int) -> bool:
        """Tell whether a long change could be the weekend, of which there are too few to know."""
        timeline, signal = self._timeline, self._signal
        if timeline.knows_weekends or signal.kind != "count":
            return False
        # Silence is an outage, unless the nights are silent too.
        others = np.delete(signal.sums, slice(start, end))
        if not signal.sums[start:end].any() and np.mean(others == 0) < 0.4:
            return False
        if (end - start) * timeline.step < 4 * HOUR and end < self._size:
            return False
        since_saturday = (timeline.clock[[start, end - 1]] - 5 * DAY + 8 * HOUR) % (7 * DAY)
        first, last = (since_saturday / HOUR - 8).tolist()
        own, whole = self._whole[:, end] - self._whole[:, start], self._whole[:, -1]
        is_low = contrast(own, whole - own) < 0
        is_within = first <= last < 60 and (end - start) * timeline.step < 3 * DAY
        if is_within and (abs(first) <= 3 or abs(last - 48) <= 3 or is_low):
            return (end - start) * timeline.step >= 4 * HOUR or abs(first) < 0.5
        return bool(abs(first - 48) <= 3 and (end - start) * timeline.step >= 12 * HOUR)

    def _is_ordinary_burst(self, inside: Integers, level: float) -> bool:
        """Tell whether a rise of the traffic is no more than its bursty clients could make.

        Their sizes have a heavy tail, so the largest may well be many times the fourth largest.
        """
        sums, weights = np.diff(self._whole)
        excess = sums[inside] - level * weights[inside]
        is_long = len(inside) >= max(6, 5 * MINUTE // self._timeline.step)
        is_sustained = is_long and np.quantile(excess, 0.3) > excess.mean() / 3
        usual = running_median(sums)
        bursts = np.convolve(sums - usual, np.ones(3), "same") - 3.5 * np.sqrt(3 * usual + 1)
        for start, end, *_ in self._found:
            bursts[start:end] *= end - start < 6
        sizes = np.sort(bursts[_peaks(bursts, 4)])
        rank = self._signal.ordinary + self._timeline.span // (7 * DAY)
        typical = sizes[-rank] if len(sizes) >= rank else 0
        return bool(excess.sum() < typical * (4 if is_sustained else 12 * rank**0.8))

    def _is_true_dip(self, own: _Totals, usual: _Totals) -> bool:
        """Tell whether a dip remains if the busiest tenth of the usual windows is left out."""
        rest = usual[:, np.argsort(usual[0] / usual[1])[: math.ceil(0.9 * usual.shape[1])]].sum(1)
        is_large = self._is_large(own[0] / own[1], rest[0] / rest[1])
        return bool(is_large and contrast(rest, own) > _BAR)

    def _measured(self, start: int, end: int, lasts: bool, score: float) -> Episode | None:
        """Compare an episode with the windows beside it, unless the difference is small."""
        cells, signal = np.diff(self._whole), self._signal
        is_free = signal.weights > 0
        low, high, last = 0, self._size, end
        for first, stop, is_open, _ in self._found:
            if (first, stop) == (start, end):
                continue
            if is_open and first > start:
                high = min(high, first)
            elif is_open or first <= start < stop:
                low, high = max(low, first), high if is_open else min(high, stop)
            else:
                is_free[first:stop] = False
        last = min(last, high)
        # Without a known cycle, only the nearest hour shows what is usual.
        near = max(HOUR // self._timeline.step, 2) if self._is_blind else self._size
        last = min(last, start + near + 1) if lasts else last
        free = low + np.flatnonzero(is_free[low:high])
        reach = min(self._flank(last - start), max(near, 8 * (end - start <= 2)))
        inside, usual = free[(start <= free) & (free < last)], free[free < start - 1][-reach:]
        usual = usual if lasts else np.append(usual, free[free > end][:reach])
        own, beside = cells[:, inside].sum(1), cells[:, usual].sum(1)
        level, other = own[0] / own[1], beside[0] / beside[1]
        if not self._is_large(level, other) or level == other:
            return None
        if signal.is_traffic and level > other and self._is_ordinary_burst(inside, other):
            return None
        if signal.is_traffic and level < other and not self._is_true_dip(own, cells[:, usual]):
            return None
        weight = signal.weights[inside].sum()
        after = float(signal.sums[inside].sum() / weight)
        before = float(other * own[1] / weight if self._is_count else after - level + other)
        end = self._size if lasts else end
        return Episode(start, end, lasts, score, inside, usual, before, after)


def running_median(values: Floats) -> Floats:
    """Return the median of the 31 windows around each."""
    around = np.lib.stride_tricks.sliding_window_view(np.pad(values, 15, "reflect"), 31)
    return np.median(around, axis=1)


def _totals(running: _Totals, *edges: Integers) -> list[_Totals]:
    """Return the totals from each of some edges to the next, given the running totals."""
    taken = [running.take(each, axis=1) for each in edges]
    return [end - start for start, end in itertools.pairwise(taken)]


def _peaks(scores: Floats, width: int) -> Integers:
    """Return the position of the highest score in each block that tops both its neighbours."""
    blocks = np.pad(scores, (0, -len(scores) % width)).reshape(-1, width)
    highest = np.pad(blocks.max(1).clip(0), 1)
    kept = np.flatnonzero((highest[1:-1] > highest[:-2]) & (highest[1:-1] >= highest[2:]))
    return np.asarray(kept * width + blocks[kept].argmax(1))


def _reach(gains: Floats, patience: float) -> int:
    """Return how many windows gain most together, looking on until too much of that is lost."""
    totals = np.append(0, np.cumsum(gains))
    best = np.maximum.accumulate(totals)
    lost = np.flatnonzero(best - totals > np.maximum(patience, best / 3))
    return int(totals[: lost[0] if len(lost) else None].argmax())
