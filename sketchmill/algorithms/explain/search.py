"""This module answers questions in two passes: it searches a sample, and then exact counts."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import field, replace
from typing import Any

import numpy as np

from sketches._core.grouping import number_rows
from sketches._core.jit.compiled import Floats
from sketches.estimate import plain_number
from sketchmill.aggregate.compare import Period
from sketchmill.algorithms.explain.fields import (
    MAX_TRIED_FIELDS,
    SampledField,
    related_fields,
    suitable_fields,
)
from sketchmill.algorithms.explain.passes import (
    STRATA,
    Cube,
    CubeFold,
    RecordSample,
    SampleFold,
    SegmentQuestion,
)
from sketchmill.algorithms.explain.segments import (
    Clusters,
    Contrast,
    Finding,
    ItemTable,
    Segment,
    SegmentSearch,
    are_nested,
)
from sketchmill.algorithms.explain.selectors import selector
from sketchmill.classes import dataclass
from sketchmill.errors import counted, param
from sketchmill.input.batch import TIME, ColumnSpec, ColumnType, take_rows
from sketchmill.input.datasets.base import Dataset, Scan
from sketchmill.input.derived.registry import PATTERN
from sketchmill.input.values.zones import parse_zone, to_datetime
from sketchmill.writers.document import Row
from sketchmill.writers.explanations import EXPLAIN_MEASURE, headline

__all__ = ["Explanation", "SegmentQuestion", "explain_all"]

_MAX_CELLS = 1 << 14
# A value is a candidate if it has this share of the matches on either side.
_MIN_SUPPORT = 0.004
# Further causes would pass for noise, and hide the first, if they were not searched for too.
_MIN_ROUNDS = 5


@dataclass
class Explanation:
    """An Explanation has the rows of one question, best first, or none if nothing stands out."""

    summary: str
    """This sentence says how many records match, or how that has changed."""
    rows: list[Row] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def explain_all(
    scan: Scan,
    questions: Sequence[SegmentQuestion],
    *,
    fields: Sequence[str] = (),
    weight: str | None = None,
    k: int = 3,
    examples: int = 0,
) -> list[Explanation]:
    """Answer some questions in the same two passes, each with at most `k` segments."""
    scan.dataset = dataset = scan.dataset.with_request(defers_optional=True)
    dataset.survey.check_fields(dataset.request_for([_text(name) for name in fields]))
    names = list(fields) or suitable_fields(dataset, weight)
    tried = names if fields else names[:MAX_TRIED_FIELDS]
    fold = SampleFold(questions, weight, tried, dataset.task_count or 1)
    sample = scan.fold(fold)
    inquiries = [_Inquiry(dataset, fold, sample, number) for number in range(len(questions))]
    for inquiry in inquiries:
        inquiry.find_candidates(k, chooses_fields=not fields)
        if untried := len(names) - len(fold.fields):
            inquiry.explanation.warnings.append(
                f"Not tried: the last {counted(untried, 'field')} of {len(names):,}; "
                f"name those that matter with {param('field')}."
            )
    if undecided := [each for each in inquiries if each.candidates]:
        asked, values = zip(*((each.question, each.values()) for each in undecided), strict=True)
        cubes = scan.fold(CubeFold(asked, weight, values, examples))
        for inquiry, cube in zip(undecided, cubes, strict=True):
            inquiry.conclude(cube, k, examples)
    for inquiry in inquiries:
        listed = {name for row in inquiry.explanation.rows for name in row["group"]}
        inquiry.explanation.warnings += (
            f'Left out: "{name}", whose value alone tells whether a record matches; '
            f"name it with {param('field')} to try it."
            for name in inquiry.guessed
            if name not in listed
        )
    return [each.explanation for each in inquiries]


class _Inquiry:
    """An _Inquiry holds what is known about one question between the passes."""

    def __init__(
        self, dataset: Dataset, fold: SampleFold, sample: RecordSample, number: int
    ) -> None:
        self._dataset, self._fold, self._sample, self._number = dataset, fold, sample, number
        self.question = fold.questions[number]
        self.candidates: dict[int, list[int]] = {}
        """These are the items to count exactly, by the number of their field."""
        self._attempts: list[SegmentSearch] = []
        """These had findings in the sample. The first that exact counts confirm is used."""
        self.guessed: list[str] = []
        """These fields were taken to restate the question from their values alone."""
        self.explanation = Explanation("")
        totals = sample.totals[number, :STRATA]
        if self.question.why and self.question.baseline and not totals[2:].any():
            self.question = self.question._replace(baseline=())
            self.explanation.warnings.append(
                "The baseline has no records, so the matches are compared with the other records "
                "of the range."
            )
        self._seconds = (1.0, 1.0) if self.question.why else self._lengths()
        self._contrast = Contrast(self.question, totals, self._seconds[0] / self._seconds[1])
        self.explanation.summary = headline(self._shared_cells())

    def _lengths(self) -> tuple[float, float]:
        """Return the seconds of both sides, without any time beyond the input's ends."""
        first, last, question = self._sample.first_time, self._sample.last_time, self.question
        assert question.period

        def length(name: str, periods: Sequence[Period]) -> float:
            whole = sum(end - start for start, end in periods)
            covered = sum(max(min(end, last) - max(start, first), 0) for start, end in periods)
            # An aggregated table has few times, and each stands for the step that follows it.
            if not 0 < covered < 0.9 * whole or covered + self._step() >= 0.9 * whole:
                return whole / 1e6
            self.explanation.warnings.append(
                f"The records cover only {covered / whole:.0%} of the {name}, so the traffic of "
                "that part is compared."
            )
            return covered / 1e6

        return length("range", [question.period]), length("baseline", question.baseline)

    def _step(self) -> float:
        pieces = self._sample.pieces
        times = np.unique(pieces[0].columns[TIME]) if pieces else np.empty(0)
        return float(np.median(np.diff(times))) if len(times) > 1 else math.inf

    def find_candidates(self, k: int, chooses_fields: bool) -> None:
        """Search the sample, and note the items of the best segments and of their rivals."""
        question, totals = self.question, self._contrast.totals
        sides = totals.reshape(2, 2).sum(1)[: 1 + bool(question.baseline)]
        if not (sides.all() and totals[::2].any()):
            return
        restating = self._read_sample(chooses_fields)
        if not self._fields:
            return
        # A share that has hardly moved is asked about for a rise, such as one of errors.
        is_drop = self._contrast.total_excess < (-totals[0] / 10 if question.why else 0)
        direction = question.direction or (-1 if is_drop else 1)
        attempts = [self._search(direction, restating)]
        if last_resorts := {name for name in restating if self._is_last_resort(name)}:
            attempts.append(self._search(direction, restating - last_resorts))
        if question.baseline and not question.direction:
            attempts.append(self._search(-direction, restating))
        findings: list[Finding] = []
        table = self._table
        for search in attempts:
            if search.contrast.direction != direction and findings:
                table = table.where(~search.covers(table, findings[0].segment))
            # The sample's own noise would make candidates of fields that are costly to count.
            least = search.min_evidence * self._clusters.sampling_effect(search.contrast)
            lenient = replace(search, leniency=0.5, min_evidence=least)
            own = list(lenient.findings(table, max(k, _MIN_ROUNDS)))
            if kept := self._significant(lenient, table, own):
                rest = ~search.covers(self._table, *(each.segment for each in kept))
                dispersion = self._clusters.dispersion(search.contrast, rest)
                self._attempts.append(replace(search, dispersion=dispersion))
                doubtful = [*own[len(kept) :], lenient.narrower(table, own[0].segment)]
                findings += [*kept, *(each._replace(rivals=()) for each in doubtful if each)]
        rivals = itertools.zip_longest(*(each.rivals for each in findings), fillvalue=())
        for segment in itertools.chain((each.segment for each in findings), *rivals):
            more = {number: list(items) for number, items in self.candidates.items()}
            for item in segment:
                items = more.setdefault(self._items[item][0], [])
                items += [item] * (item not in items)
            if math.prod(len(each) + 1 for each in more.values()) <= _MAX_CELLS:
                self.candidates = more

    def _is_last_resort(self, name: str) -> bool:
        """Tell whether a field that restates the question is better than no answer.

        It may be a cause that fails every request, unless it is only a flag or is named as an
        outcome. The pattern of a message at least says which error has become more frequent.
        """
        sampled = next(each for each in self._fields if each.name == name)
        if sampled.is_outcome:
            return name == PATTERN and bool(self.question.baseline)
        return len(sampled.values) > 2

    def _read_sample(self, chooses_fields: bool) -> set[str]:
        """Turn the sample into a table of items. Return the fields that restate the question."""
        question, fold = self.question, self._fold
        records, weights = fold.records(self._sample, self._number)
        strata = question.strata(records)
        fields = [
            SampledField.of(n, records.columns[_text(n)], strata, weights) for n in fold.fields
        ]
        actors = [each.clusters for each in fields if each.is_actor]
        if chooses_fields:
            related = related_fields(self._dataset, question, fold.fields)
            times = records.columns.get(TIME)
            fields = [
                each
                for each in fields
                if each.name not in related and not each.is_unsuitable(question, times)
            ]
        self._fields = fields = [each for each in fields if len(each.values) > 1]
        # The units of one row's weight need not be independent.
        cells = [number_rows([each.codes for each in fields])[0]] if fold.weight and fields else []
        self._items: list[tuple[int, str | None]] = [(0, None)]
        items = np.zeros((records.size, len(fields)), np.int64)
        least = _MIN_SUPPORT * self._contrast.totals[::2, None]
        for number, each in enumerate(fields):
            frequent = np.flatnonzero((each.counts[::2] > least).any(0))
            values = take_rows(each.values, frequent).to_pylist()
            numbers = np.zeros(len(each.values), np.int64)
            numbers[frequent] = len(self._items) + np.arange(len(frequent))
            items[:, number] = numbers[each.codes]
            self._items += [(number, value) for value in values]
        self._table = ItemTable(items, strata, weights)
        self._clusters = Clusters(self._table, fold.weights(records), actors, cells)
        restating = [each for each in fields if chooses_fields and each.restates(question)]
        self.guessed = [each.name for each in restating if not each.is_outcome]
        return {each.name for each in restating}

    def _search(self, direction: int, left_out: set[str]) -> SegmentSearch:
        numbers = np.array([number for number, _ in self._items])
        costs = np.log([len(self._fields) * len(each.values) for each in self._fields])[numbers]
        priors = np.array([each.prior * (each.name not in left_out) for each in self._fields])
        # That a field is missing says less than a value that selects the same records.
        priors = priors[numbers] * [0.95 if value is None else 1 for _, value in self._items]
        priors[0] = 0
        return SegmentSearch(replace(self._contrast, direction=direction), numbers, costs, priors)

    def _significant(
        self, search: SegmentSearch, table: ItemTable, findings: list[Finding]
    ) -> list[Finding]:
        """Return the most findings that all stand out from the records which remain."""
        insides = [search.covers(self._table, each.segment) for each in findings]

        def stands_out(number: int, count: int) -> bool:
            rest = np.maximum(table.totals() - sum(each.counts for each in findings[:count]), 0)
            is_rest = ~np.logical_or.reduce(insides[:count])
            found = self._clusters.dispersion(search.contrast, is_rest, insides[number])
            judge = replace(search, dispersion=max(1.0, search.leniency * found))
            return judge.stands_out(findings[number], rest)

        for count in range(len(findings), 0, -1):
            if all(stands_out(number, count) for number in reversed(range(count))):
                return findings[:count]
        return []

    def values(self) -> dict[str, list[str | None]]:
        """Return the candidate values of each field."""
        return {
            self._fields[number].name: [self._items[item][1] for item in items]
            for number, items in self.candidates.items()
        }

    def conclude(self, cube: Cube, k: int, examples: int) -> None:
        """Search the exact counts, and make the rows of the segments that are significant."""
        keys = np.flatnonzero(cube.weights)
        items = np.zeros((len(keys), len(self._fields)), np.int64)
        codes = np.unravel_index(keys // STRATA, [len(x) + 1 for x in self.candidates.values()])
        for (number, own), code in zip(self.candidates.items(), codes, strict=True):
            items[:, number] = np.array([0, *own])[code]
        table = ItemTable(items, keys % STRATA, cube.weights[keys])
        for search in self._attempts:
            findings = list(search.findings(table, max(k, _MIN_ROUNDS)))
            if findings := self._significant(search, table, findings):
                break
        else:
            return
        contrast, segments = search.contrast, search.listed(table, findings)
        is_rest = ~search.covers(table, segments[0], *(each.segment for each in findings))
        rest, opposite = table.totals(is_rest), self._attempts[-1]
        if self.question.why and contrast.direction < 0 < opposite.contrast.direction:
            # A fall in the total must not hide a segment that got worse.
            rises = list(opposite.findings(table.where(is_rest), 1))
            segments += (
                f.segment for f in self._significant(opposite, table.where(is_rest), rises)
            )
        explained = float(contrast.excess(contrast.totals - rest, rest))
        whole = max(contrast.total_excess, explained, key=lambda each: contrast.direction * each)
        for rank, segment in enumerate(segments[:k]):
            inside = search.covers(table, segment)
            counts = table.totals(inside)
            excess = float(contrast.excess(counts, rest))
            nested = (n for n in range(rank) if are_nested(segments[n], segment))
            shown = inside & (table.strata == (0 if excess > 0 else 2))
            typical = keys[shown][np.argsort(-table.weights[shown], kind="stable")].tolist()
            records = (record for key in typical for record in cube.examples.get(key, ()))
            self.explanation.rows.append(
                self._row(segment, counts, max(min(excess / whole, 1.0), -1.0), excess)
                | {"overlaps": next((n + 1 for n in nested), None)}
                | {"examples": list(itertools.islice(records, examples))}
            )

    def _row(self, segment: Segment, counts: Floats, share: float, excess: float) -> Row:
        items = [(self._fields[n], value) for n, value in (self._items[i] for i in segment)]
        group = {each.name: value for each, value in items}
        if not self.question.baseline:
            counts = np.append(counts[:2], self._contrast.totals[:2] - counts[:2])
        shared = self._shared_cells()
        head = {name: shared.pop(name) for name in ("measure", "field", "method", "window")}
        where = " and ".join(selector(each.name, value, each.values) for each, value in items)
        own = {"group": group, "estimate": share, "where": where, "excess": round(excess, 3)}
        return head | own | dict(self._sides(counts)) | shared

    def _shared_cells(self) -> Row:
        """Return the cells that describe the question, which are the same in each row."""
        why, period, baseline, *_ = self.question
        zone = parse_zone(self._dataset.request.options.timezone)
        edges: list[Any] = [*(period or (None, None))]
        edges += (min(baseline).start, max(baseline).end) if baseline else (None, None)
        times = (None if each is None else to_datetime(each, zone).isoformat() for each in edges)
        return {
            "measure": EXPLAIN_MEASURE,
            "field": why,
            "method": "exact",
            **dict(zip(("window", "end", "baseline_from", "baseline_to"), times, strict=True)),
            "weight": self._fold.weight,
            **{f"total_{name}": value for name, value in self._sides(self._contrast.totals)},
        }

    def _sides(self, counts: Floats) -> Iterator[tuple[str, float | None]]:
        """Yield the count, matches and rate of both sides. Traffic has a rate for each second."""
        for prefix, (matches, others) in zip(("", "baseline_"), counts.reshape(2, 2), strict=True):
            base = matches + others
            yield f"{prefix}count", plain_number(float(base))
            yield f"{prefix}matches", plain_number(float(matches))
            if not self.question.why:
                base = self._seconds[bool(prefix)]
            yield f"{prefix}rate", float(matches / base) if base else None


def _text(name: str) -> ColumnSpec:
    return ColumnSpec(name, ColumnType.TEXT)
