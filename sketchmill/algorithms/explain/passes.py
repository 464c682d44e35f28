"""The first pass of explain sketches the frequent segments, and the second counts a few exactly.

The sketch is a priority sample (Duffield, Lund and Thorup) of each stratum. Unlike Misra-Gries it
covers every combination of fields at once, and only the sampled records need their fields derived.
Deriving them for all records would take four times as long as a summary.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import field
from typing import Any, NamedTuple

import numpy as np

from sketches._core.grouping import Grouping
from sketches._core.jit.compiled import Floats, Integers
from sketchmill.aggregate.compare import Period
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, param
from sketchmill.input.batch import FILE, LINE, POSITION, RECORD, TIME, Batch, ColumnSpec, ColumnType
from sketchmill.input.conditions import Check
from sketchmill.options import DEFAULT_SEED

STRATA = 4
"""The strata are the period's records that match and that do not, and then the baseline's."""
# A segment with 1% of a stratum has 20 to 80 records in its sample, however long the input is.
_SAMPLE_SIZE, _MIN_TASK_SAMPLE = 8192, 2048
_PRIORITY = ColumnSpec("\0priority", ColumnType.NUMBER)
_PLACE = (FILE, LINE, POSITION, RECORD)


class SegmentQuestion(NamedTuple):
    """A SegmentQuestion asks what sets some records apart, or what accounts for a change."""

    why: str | None
    """The test that the records match. Without one, all match, and the question is of traffic."""
    period: Period | None = None
    baseline: tuple[Period, ...] = ()
    direction: int = 0
    """This is 1 to explain a rise, -1 for a drop, and 0 for whichever there is."""
    among: str | None = None
    """Records that fail this test belong to neither side."""

    @property
    def compares_shares(self) -> bool:
        """Whether the question is of a change in the share of the records that match."""
        return bool(self.why and self.baseline)

    @property
    def specs(self) -> list[ColumnSpec]:
        """The columns that decide the stratum of a record."""
        tests = [ColumnSpec(each, ColumnType.TEST) for each in (self.why, self.among) if each]
        return tests + [TIME] * (self.period is not None)

    def strata(self, batch: Batch) -> Integers:
        """Return the stratum of each record, which is STRATA if it lies in none of the periods."""
        strata = np.full(batch.size, STRATA if self.period else 0)
        if self.period:
            times = batch.columns[TIME]
            for stratum, (start, end) in [*((2, each) for each in self.baseline), (0, self.period)]:
                strata[(start <= times) & (times < end)] = stratum
        if self.among:
            strata[~batch.columns[ColumnSpec(self.among, ColumnType.TEST)]] = STRATA
        if self.why:
            strata += ~batch.columns[self.specs[0]] & (strata < STRATA)
        return strata


@dataclass(frozen=True)
class _StrataFold:
    """A _StrataFold reads the stratum and the weight of each record, and defers the rest."""

    questions: Sequence[SegmentQuestion]
    weight: str | None

    @property
    def optional_specs(self) -> frozenset[ColumnSpec]:
        raise NotImplementedError

    @property
    def specs(self) -> list[ColumnSpec]:
        """The columns that the fold reads."""
        required = [spec for question in self.questions for spec in question.specs]
        required += [ColumnSpec(self.weight, ColumnType.NUMBER)] if self.weight else []
        return [*dict.fromkeys(required), *sorted(self.optional_specs)]

    def weights(self, batch: Batch) -> Floats:
        """Return how much each record counts. One without a weight does not count."""
        if self.weight is None:
            return np.ones(batch.size)
        weights: Floats = batch.columns[ColumnSpec(self.weight, ColumnType.NUMBER)]
        if len(wrong := weights[(weights < 0) | np.isinf(weights)]):
            raise UsageError(
                f'{param("weight")} "{self.weight}" has the value {wrong[0]:g}, which is not a '
                f"count; leave such records out with {param('where')}"
            )
        return np.nan_to_num(weights)


@dataclass
class RecordSample:
    """A RecordSample has each record whose priority is below the threshold of its stratum."""

    totals: Floats
    """This is the exact weight of each stratum of each question."""
    thresholds: Floats
    pieces: list[Batch] = field(default_factory=list)
    first_time: float = math.inf
    last_time: float = -math.inf


@dataclass(frozen=True)
class SampleFold(_StrataFold):
    """A SampleFold samples the records of each stratum, with the text of some fields."""

    fields: Sequence[str]
    task_count: int = 1

    @property
    def optional_specs(self) -> frozenset[ColumnSpec]:
        """The columns that are converted only for the sampled records."""
        texts = [ColumnSpec(name, ColumnType.TEXT) for name in self.fields]
        # Times tell rotated files from those of several hosts.
        lacks_times = "file" in self.fields and not any(each.period for each in self.questions)
        return frozenset(texts + [TIME] * lacks_times)

    def fold(self, batches: Iterable[Batch], task_number: int) -> RecordSample:
        """Return the sample of one task."""
        shape = len(self.questions), STRATA + 1
        sample = RecordSample(np.zeros(shape), np.full(shape, math.inf))
        sample.thresholds[:, STRATA] = 0
        random, deferred = np.random.default_rng([DEFAULT_SEED, task_number]), self.optional_specs
        # The samples of many tasks add up, unless a stratum lies within one of them.
        size = max(_SAMPLE_SIZE // math.ceil(self.task_count / 2), _MIN_TASK_SAMPLE)
        lowest, added = [[np.empty(0)] * STRATA for _ in self.questions], 0
        for batch in batches:
            if (times := batch.columns.get(TIME)) is not None:
                sample.first_time = min(sample.first_time, int(times.min()))
                sample.last_time = max(sample.last_time, int(times.max()))
            weights = self.weights(batch)
            with np.errstate(divide="ignore", over="ignore"):
                priorities = random.random(batch.size) / weights
            kept = []
            for number, question in enumerate(self.questions):
                strata, thresholds = question.strata(batch), sample.thresholds[number]
                sample.totals[number] += np.bincount(strata, weights, STRATA + 1)
                rows = np.flatnonzero(priorities < thresholds.take(strata))
                own, strata = priorities[rows], strata[rows]
                # The thresholds fall before the fields are fetched, which costs far more.
                for stratum, known in enumerate(lowest[number]) if len(rows) else ():
                    if len(known := np.append(known, own[strata == stratum])) > size:
                        known = np.partition(known, size)
                        thresholds[stratum], known = known[size], known[:size]
                    lowest[number][stratum] = known
                kept.append(rows[own < thresholds.take(strata)])
            if len(rows := functools.reduce(np.union1d, kept)):
                assert batch.fetch
                found = Batch(batch.size, batch.columns | {_PRIORITY: priorities}).take(rows)
                sample.pieces.append(Batch(len(rows), found.columns | batch.fetch(rows, deferred)))
                if (added := added + len(rows)) > 4 * _SAMPLE_SIZE:
                    sample, added = self._trimmed(sample), 0
        return self._trimmed(sample)

    def merge(self, sample: RecordSample, later: RecordSample) -> RecordSample:
        """Return the sample of two neighbouring parts of the input."""
        merged = RecordSample(
            sample.totals + later.totals,
            np.minimum(sample.thresholds, later.thresholds),
            sample.pieces + later.pieces,
            min(sample.first_time, later.first_time),
            max(sample.last_time, later.last_time),
        )
        return self._trimmed(merged)

    def records(self, sample: RecordSample, number: int) -> tuple[Batch, Floats]:
        """Return the sampled records of one question, and the weight that each stands for."""
        (pool,) = sample.pieces
        thresholds = sample.thresholds[number].take(self.questions[number].strata(pool))
        rows = np.flatnonzero(pool.columns[_PRIORITY] < thresholds)
        return pool.take(rows), np.maximum(self.weights(pool)[rows], 1 / thresholds[rows])

    def _trimmed(self, sample: RecordSample) -> RecordSample:
        if not sample.pieces:
            return sample
        pool = Batch.concat(sample.pieces)
        priorities, is_kept = pool.columns[_PRIORITY], np.zeros(pool.size, bool)
        for question, thresholds in zip(self.questions, sample.thresholds, strict=True):
            strata = question.strata(pool)
            for stratum in range(STRATA):
                if len(own := priorities[strata == stratum]) > _SAMPLE_SIZE:
                    following = np.partition(own, _SAMPLE_SIZE)[_SAMPLE_SIZE]
                    thresholds[stratum] = min(thresholds[stratum], following)
            is_kept |= priorities < thresholds.take(strata)
        sample.pieces = [pool if is_kept.all() else pool.take(np.flatnonzero(is_kept))]
        return sample


@dataclass
class Cube:
    """A Cube has the exact weight of each stratum in each cell, and the first matching records.

    A cell has one of the candidate values of each field, or none of them.
    """

    weights: Floats
    """The index is the cell times STRATA, plus the stratum."""
    examples: dict[int, list[dict[str, Any]]] = field(default_factory=dict)


@dataclass(frozen=True)
class CubeFold(_StrataFold):
    """A CubeFold counts the cube of each question."""

    candidates: Sequence[dict[str, list[str | None]]]
    """For each question, these are the values of some fields. None is a missing value."""
    examples: int

    @property
    def optional_specs(self) -> frozenset[ColumnSpec]:
        """The columns that are converted only for the records within the periods."""
        texts = (ColumnSpec(name, ColumnType.TEXT) for each in self.candidates for name in each)
        return frozenset([*texts, *(_PLACE if self.examples else ())])

    def fold(self, batches: Iterable[Batch], task_number: int) -> list[Cube]:
        """Return the cubes of one task."""
        sizes = (math.prod(len(each) + 1 for each in own.values()) for own in self.candidates)
        cubes = [Cube(np.zeros(size * STRATA)) for size in sizes]
        is_wanted = [np.arange(len(cube.weights)) % 2 == 0 for cube in cubes]
        for batch in batches:
            assert batch.fetch
            weights = self.weights(batch)
            for number, (question, cube) in enumerate(zip(self.questions, cubes, strict=True)):
                strata, candidates = question.strata(batch), self.candidates[number]
                if not len(rows := np.flatnonzero((strata < STRATA) & (weights > 0))):
                    continue
                specs = [ColumnSpec(name, ColumnType.TEXT) for name in candidates]
                cells = np.zeros(len(rows), np.int64)
                for spec, column in batch.fetch(rows, specs).items():
                    cells *= len(candidates[spec.field]) + 1
                    for code, value in enumerate(candidates[spec.field], 1):
                        texts = () if value == "" else (value or "",)
                        check = Check(spec, "in", texts, has_empty_text=not texts)
                        cells += code * check.passes(column)
                keys = cells * STRATA + strata[rows]
                cube.weights += np.bincount(keys, weights[rows], len(cube.weights))
                if self.examples and (wanted := is_wanted[number].take(keys)).any():
                    full = self._add_examples(cube, batch, rows[wanted], keys[wanted])
                    is_wanted[number][full] = False
        return cubes

    def merge(self, cubes: list[Cube], later: list[Cube]) -> list[Cube]:
        """Add the cubes of a later task."""
        for cube, other in zip(cubes, later, strict=True):
            cube.weights = cube.weights + other.weights
            for key, examples in other.examples.items():
                cube.examples[key] = (cube.examples.get(key, []) + examples)[: self.examples]
        return cubes

    def _add_examples(self, cube: Cube, batch: Batch, rows: Integers, keys: Integers) -> list[int]:
        """Keep the first of some rows for each key. Return the keys that now have enough."""
        assert batch.fetch
        groups = Grouping.of(keys, len(cube.weights))
        ranks = np.arange(len(keys)) - groups.edges[keys[groups.order]]
        first = np.sort(groups.order[ranks < self.examples])
        places = (each.tolist() for each in batch.fetch(rows[first], _PLACE).values())
        for key, file, line, position, record in zip(keys[first].tolist(), *places, strict=True):
            if len(own := cube.examples.setdefault(key, [])) < self.examples:
                line, position = (None if math.isnan(n) else int(n) for n in (line, position))
                own.append({"file": file, "line": line, "position": position, "record": record})
        return [key for key in keys[first].tolist() if len(cube.examples[key]) == self.examples]
