"""This module scores segments and searches for the best, in a sample or in exact counts alike.

Each form of question compares two counts in a segment: its matches and its other records, or its
matches in the period and in the baseline. The score is the log-likelihood ratio for the segment
having odds of its own, against sharing those of the other records.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from sketches._core.jit.compiled import Flags, Floats, Integers
from sketchmill.algorithms.explain.passes import STRATA, SegmentQuestion
from sketchmill.classes import dataclass

Segment: TypeAlias = tuple[int, ...]
"""A Segment is some items in ascending order. An item is the number of one value of one field."""

_MAX_FIELDS = 3
# A segment must account for this share of the excess.
_MIN_SHARE = 0.05
_BEAM_WIDTH = 12
# Each field of a rival must be read for every record, so a rival needs this share of the best rank.
_RIVALRY = 0.6
# A further field must raise the fit by a tenth, however many records there are. A change of shares
# needs no such rule, since its fit falls with each changed record that a field leaves out.
_SIMPLICITY = 0.9
# In a large input every difference is significant, but a smaller one than this explains nothing.
_MIN_ODDS_RATIO = 1.2
# Beyond the cost of choosing its items, a score must exceed this. That leaves 1% to chance.
_MIN_EVIDENCE = 4.0
# Records that have changed by this factor are part of an incident, even if others changed more.
_INCIDENT_ODDS_RATIO = 1.5
# Visits have a heavy tail, so a few clients stand out only if they far exceed the next one.
_MIN_LEAD = 4
# A thin baseline favours a method over its route, as it has more matches there to compare with. So
# the fit also rewards a rate that is far above both the rest and a baseline taken as exact.
_CONCENTRATION = 0.05
_PRIOR_MATCHES = 2
_FEW_MATCHES = 10
_TINY = 1e-12


@dataclass(frozen=True)
class ItemTable:
    """An ItemTable has weighted rows, each with a stratum and with one item for each field."""

    items: Integers
    """The shape is rows by fields. Item 0 stands for all values that are not candidates."""
    strata: Integers
    weights: Floats

    def where(self, is_kept: Flags) -> Self:
        """Return some of the rows."""
        rows = np.flatnonzero(is_kept)
        return type(self)(self.items.take(rows, 0), self.strata[rows], self.weights[rows])

    def totals(self, is_counted: Flags | bool = True) -> Floats:
        """Return the weight of each stratum, in all rows or in some."""
        return np.bincount(self.strata, self.weights * is_counted, STRATA).astype(np.float64)

    def counts(self, item_count: int) -> Floats:
        """Return the weight of each item in each stratum, with the strata on the first axis."""
        keys = (self.items + (self.strata * item_count)[:, None]).ravel()
        weights = np.repeat(self.weights, self.items.shape[1])
        return np.bincount(keys, weights, STRATA * item_count).reshape(STRATA, -1).astype(float)


class Comparisons(NamedTuple):
    """Comparisons say how each of some segments differs from other records."""

    evidence: Floats
    """This is the log-likelihood ratio for the segment having odds of its own."""
    fit: Floats
    """This also credits a segment with its change from the baseline, so it favours coverage."""
    effect: Floats
    """This is the logarithm of the odds ratio, and negative if it has the wrong direction."""


class Finding(NamedTuple):
    """A Finding is a segment that fits best among the records that were left to explain."""

    segment: Segment
    counts: Floats
    """This is its weight in each stratum, among those records."""
    rivals: tuple[Segment, ...] = ()
    """These came next, and exact counts may prefer one of them."""


@dataclass(frozen=True)
class Contrast:
    """A Contrast says what a question expects of a segment, given its weight in each stratum."""

    question: SegmentQuestion
    totals: Floats
    scale: float
    """The period is this many times as long as the baseline."""
    direction: int = 1

    def expected(self, counts: Floats) -> tuple[Floats, Floats]:
        """Return the matches that the baseline predicts, and the number of matches behind that.

        As much traffic as the segment had before is expected to match at its old rate, and any
        more at the overall rate. A scanner that always fails thus has an excess when it gets
        busier, while a busy client with ordinary requests has none.
        """
        if not self.question.why:
            return counts[2] * self.scale, counts[2]
        now, before, totals = counts[0] + counts[1], counts[2] + counts[3], self.totals
        overall = (totals[2] + 0.5) / (totals[2] + totals[3] + 0.5)
        usual = np.minimum(now, before * totals[:2].sum() / totals[2:].sum())
        # A few matches say little of a rate, so it is drawn towards the overall one, but never
        # by more than one match downwards.
        weight = counts[2] + _PRIOR_MATCHES
        rate = weight / (before + _PRIOR_MATCHES / overall)
        own = usual * np.maximum(rate, (counts[2] - 1) / (before + _TINY))
        further = (now - usual) * overall
        variance = own**2 / weight + further**2 / (totals[2] + 0.5)
        return own + further, (own + further) ** 2 / (variance + _TINY)

    def excess(self, counts: Floats, rest: Floats) -> Floats:
        """Return the matches beyond those that the baseline predicts, or else the `rest`."""
        if self.question.baseline:
            return np.asarray(counts[0] - self.expected(counts)[0])
        return np.asarray(
            counts[0] - (counts[0] + counts[1]) * rest[0] / (rest[0] + rest[1] + _TINY)
        )

    @property
    def total_excess(self) -> float:
        """What there is to explain. Without a baseline, that is all matches."""
        if not self.question.baseline:
            return float(self.totals[0])
        return float(self.excess(self.totals, self.totals))

    def compare(self, counts: Floats, rest: Floats) -> Comparisons:
        """Compare each column of counts with the same column of `rest`."""
        sides = np.stack((counts, rest), 1)
        seen, other, exposure = sides[0], sides[1], np.ones_like(sides[0])
        if self.question.compares_shares:
            expected, other = self.expected(sides)
            exposure = (expected + _TINY) / (other + _TINY)
        elif self.question.baseline:
            other = sides[2]
        seen, other = seen + _TINY, other + _TINY
        fit = evidence = _against_common_odds(seen, other, exposure)
        ratios = np.log(seen / (other * exposure))
        if self.question.compares_shares:
            change = _deviance(seen[0], other[0], exposure[0])
            apart = _against_common_odds(seen, sides[1] + _TINY, np.ones_like(seen))
            apart *= self.direction > 0
            if self.totals[2] < _FEW_MATCHES:  # Such a baseline says nothing of any rate.
                evidence = np.maximum(evidence, np.minimum(apart, change))
            exact = seen[0] * (ratios[0] - 1) + other[0] * exposure[0]
            fit = (evidence + change) / 2 + _CONCENTRATION * np.minimum(apart, exact)
        return Comparisons(evidence, fit, self.direction * (ratios[0] - ratios[1]))

    def residuals(self, totals: Floats) -> Floats:
        """Return for each stratum what one record adds to the difference between the sides."""
        a, b, c, d = totals
        if not self.question.why:
            return np.array([1 / (a + 0.5), 0, -1 / (c + 0.5), 0])
        before = np.array([-d, c]) / (c + d + 1) ** 2 * bool(self.question.baseline)
        return np.append(np.array([b, -a]) / (a + b + 1) ** 2, before)


def are_nested(one: Segment, other: Segment) -> bool:
    """Tell whether one of two segments has all the items of the other."""
    return set(one) <= set(other) or set(other) <= set(one)


def _against_common_odds(seen: Floats, other: Floats, exposure: Floats) -> Floats:
    """Return the log-likelihood ratio of two sides, on the first axis, against equal odds."""
    odds = seen.sum(0) / (other * exposure).sum(0)
    for _ in range(3):  # This converges to the most likely common odds.
        shares = 1 / (1 + odds * exposure)
        odds = (seen * shares).sum(0) / (other * exposure * shares).sum(0)
    return np.asarray(_deviance(seen, other, odds * exposure).sum(0))


def _deviance(seen: Floats, other: Floats, odds: Floats) -> Floats:
    """Return the log-likelihood ratio of two counts against their having some odds."""
    unit = (seen + other) / (1 + odds) + _TINY
    first = seen * np.log((seen + _TINY) / (unit * odds + _TINY))
    return np.asarray(first + other * np.log((other + _TINY) / unit))


@dataclass(frozen=True)
class SegmentSearch:
    """A SegmentSearch picks the best segment, sets its records aside, and picks again."""

    contrast: Contrast
    fields: Integers
    """This is the field of each item."""
    costs: Floats
    """This is the logarithm of the number of items among which each was chosen."""
    priors: Floats
    """A score is multiplied by this for each item. It is 0 for an item that is ruled out."""
    dispersion: float = 1.0
    """The counts vary this many times as much as those of independent records would."""
    leniency: float = 1.0
    """The least share and odds ratio are multiplied by this, to allow for a sample's error."""
    min_evidence: float = _MIN_EVIDENCE
    """A segment with less evidence is no finding, although its extensions may be."""

    def covers(self, table: ItemTable, *segments: Segment) -> Flags:
        """Return which rows lie in any of some segments."""
        covered = np.zeros(len(table.strata), bool)
        for segment in segments:
            covered |= (table.items[:, self.fields[list(segment)]] == segment).all(1)
        return covered

    def stands_out(self, finding: Finding, rest: Floats, given: Segment = ()) -> bool:
        """Tell whether a segment differs from some records by more than chance could explain.

        That allows for all the segments that might have been chosen, beyond the `given` items.
        """
        evidence, _, effect = self.contrast.compare(finding.counts[:, None], rest[:, None])
        is_large = effect[0] >= self.leniency * math.log(_MIN_ODDS_RATIO)
        chosen = [item for item in finding.segment if item not in given]
        needed = self.costs[chosen].sum() - math.lgamma(len(chosen) + 1) + _MIN_EVIDENCE
        return bool(is_large and evidence[0] > self.dispersion * needed)

    def findings(self, table: ItemTable, limit: int) -> Iterator[Finding]:
        """Yield segments in turn, each the best among the records outside the earlier ones."""
        for _ in range(limit):
            if (finding := self.best(table)) is None:
                return
            yield finding
            table = table.where(~self.covers(table, finding.segment))

    def narrower(self, table: ItemTable, segment: Segment) -> Finding | None:
        """Return the part of a segment that differs most from the rest of it."""
        return self.best(table.where(self.covers(table, segment)), segment)

    def wider(self, table: ItemTable, segment: Segment, *, is_strict: bool) -> Segment | None:
        """Return a segment with one field less, if the records that this adds stand out too.

        If `is_strict`, they must have changed so much that the field is needless.
        """
        inside, effects = self.covers(table, segment), {}
        for wider in itertools.combinations(segment, len(segment) - 1) if segment[1:] else ():
            covered = self.covers(table, wider)
            added, rest = Finding(wider, table.totals(covered & ~inside)), table.totals(~covered)
            parts = np.stack((added.counts, table.totals(inside)), 1)
            evidence, _, (effect, own) = self.contrast.compare(parts, np.stack((rest, rest), 1))
            # The simpler segment has the benefit of the doubt, so half the evidence will do.
            is_needless = evidence[0] > self.dispersion * _MIN_EVIDENCE / 2
            is_needless &= effect > max(math.log(_INCIDENT_ODDS_RATIO), own / 4)
            if is_needless or (not is_strict and self.stands_out(added, rest, wider)):
                effects[wider] = effect
        return max(effects, key=effects.__getitem__, default=None)

    def listed(self, table: ItemTable, findings: Sequence[Finding]) -> list[Segment]:
        """Return the segments of significant findings, and those that qualify the first.

        The latter are a wider or a narrower segment, where the difference is significant itself.
        """
        # Each was picked beside the causes yet to be found, so only now can they be ranked.
        # The largest comes first, among those that fit about as well as the best.
        counts = np.stack([each.counts for each in findings], 1)
        rest = np.maximum(table.totals() - counts.sum(1), 0)[:, None].repeat(len(findings), 1)
        fits = self.contrast.compare(counts, rest).fit
        order = np.lexsort((-np.abs(self.contrast.excess(counts, rest)), fits < fits.max() / 2))
        first, *later = (findings[each].segment for each in order)
        wider = None
        if self.contrast.question.compares_shares:
            apart = self.covers(table, *(each for each in later if not are_nested(each, first)))
            if simpler := self.wider(own := table.where(~apart), first, is_strict=True):
                first, later = simpler, [*later, first]
            wider = self.wider(own, first, is_strict=False)
        part, whole = self.narrower(table, first), table.totals(self.covers(table, first))

        def is_news(segment: Segment) -> bool:
            if not set(first) <= set(segment):
                return True
            counts = table.totals(self.covers(table, segment))
            others = np.maximum(whole - counts, 0)
            side = slice(0, 2) if self.contrast.direction > 0 else slice(2, 4)
            (a, b), (c, d) = counts[side], others[side]
            is_worse = not self.contrast.question.why or a * d > _MIN_ODDS_RATIO * b * c
            return is_worse and self.stands_out(Finding(segment, counts), others, first)

        others = dict.fromkeys(filter(None, [*later, wider, part and part.segment]))
        return [first, *(each for each in others if each != first and is_news(each))]

    def best(self, table: ItemTable, within: Segment = ()) -> Finding | None:
        """Return the best segment of a table whose rows all lie `within` one, by beam search."""
        ranks: dict[Segment, float] = {}
        found: dict[Segment, Floats] = {}
        beam = [within]
        for size in range(len(within) + 1, _MAX_FIELDS + 1):
            for parent in beam:
                for segment, rank, counts in self._extensions(table, parent, bool(within)):
                    ranks[segment] = rank
                    if counts is not None:
                        found[segment] = counts
            order = sorted(ranks, key=ranks.__getitem__, reverse=True)
            beam = [each for each in order if len(each) == size][:_BEAM_WIDTH]
        best = sorted(found, key=ranks.__getitem__, reverse=True)
        if not best:
            return None
        close = (each for each in best[1:4] if ranks[each] >= _RIVALRY * ranks[best[0]])
        rivals = (each for each in close if (found[each] != found[best[0]]).any())
        return Finding(best[0], found[best[0]], tuple(rivals))

    def _extensions(
        self, table: ItemTable, parent: Segment, is_part: bool
    ) -> Iterator[tuple[Segment, float, Floats | None]]:
        """Yield the best segments with one more item, their ranks, and any unusual counts."""
        contrast, part = self.contrast, table.where(self.covers(table, parent)) if parent else table
        counts = part.counts(len(self.fields))
        sizes = counts.sum(0)
        narrows = (sizes > 0) & (sizes < part.weights.sum() * (1 - 1e-9))
        items = np.flatnonzero(narrows & (self.priors > 0))
        counts = counts[:, items]
        rest = np.maximum(table.totals()[:, None] - counts, 0)
        evidence, fit, effect = contrast.compare(counts, rest)
        least = max(
            _MIN_SHARE * contrast.direction * contrast.total_excess, contrast.totals[0] / 100
        )
        matters = contrast.direction * contrast.excess(counts, rest) >= self.leniency * least
        matters &= effect >= self.leniency * math.log(_MIN_ODDS_RATIO)

        prior = self.priors[list(parent)].prod() / self.dispersion
        prior *= 1 if contrast.question.compares_shares else _SIMPLICITY ** len(parent)
        # The dearest item is free, so that a client can win against its own network.
        costs, own = self.costs[list(parent)], self.costs[items]
        penalties = (costs.sum() + np.minimum(own - costs.max(initial=0), 0)) / 2
        ranks = (evidence if is_part else fit) * self.priors[items] * prior - penalties
        for at in np.lexsort((-ranks, ~matters))[: min(_BEAM_WIDTH, matters.sum())]:
            segment = tuple(sorted((*parent, int(items[at]))))
            yield segment, ranks[at], counts[:, at] if evidence[at] > self.min_evidence else None


@dataclass(frozen=True)
class Clusters:
    """Clusters are the sets of sampled rows that vary together, such as those of one client."""

    table: ItemTable
    own_weights: Floats
    """These are the weights of the rows before they were sampled."""
    actors: Sequence[Integers]
    """Each of these numbers the rows by their client or user."""
    cells: Sequence[Integers]
    """These are further numberings, whose clusters have no typical size."""

    def sampling_effect(self, contrast: Contrast) -> float:
        """Return how many times as much the sample's estimates vary as exact counts would."""
        table = self.table
        squares = table.weights * contrast.residuals(table.totals()).take(table.strata) ** 2
        of_sampling = (squares * (table.weights - self.own_weights)).sum()
        return 1 + float(of_sampling / (squares.sum() or 1))

    def dispersion(self, contrast: Contrast, rest: Flags, inside: Flags | None = None) -> float:
        """Return the design effect: the variance of the clusters' sums over that of single records.

        That of the `rest` holds for the rows `inside` a segment too, if their sum is far beyond
        that of any other actor. A segment of many actors can also be judged by its own clusters.
        """
        weights = self.table.weights
        residuals = contrast.residuals(self.table.totals(rest)).take(self.table.strata)

        def sums(rows: Flags, numberings: Sequence[Integers]) -> Iterator[Floats]:
            terms = weights * residuals * rows
            return (np.bincount(each, terms).astype(np.float64) for each in numberings)

        def effect(rows: Flags) -> float:
            squares = weights * residuals**2 * rows
            of_sampling = (squares * (weights - self.own_weights)).sum()
            found = (
                (each**2).sum() - of_sampling for each in sums(rows, [*self.actors, *self.cells])
            )
            return max(1.0, max(found, default=0) / (squares.sum() or 1))

        if inside is None:
            return effect(rest)
        largest = max((np.abs(each).max() for each in sums(rest, self.actors)), default=0)
        leads = abs((weights * residuals * inside).sum()) >= _MIN_LEAD * largest
        return min(effect(inside), effect(rest) if leads else math.inf)
