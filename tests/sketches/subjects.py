"""The sketches that the law suite holds to its laws: one line each."""

import math
import statistics
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sketches import DDSketch, HyperLogLog, MisraGries, Moments, Sketch
from sketches.quantiles import rank_of


def words(random, size):
    return [f"key-{number}" for number in random.zipf(1.2, size) % 100_000]


def numbers(random, size):
    return (random.lognormal(0, 2, size) * random.choice([-1, 0, 1, 1, 1], size)).tolist()


def within(estimate, truth):
    return estimate.lower <= truth <= estimate.upper and (
        estimate.lower <= estimate.value <= estimate.upper
    )


def counts_distinct(sketch, values):
    # The laws call this some hundred times, so a miss at this confidence is no accident.
    return within(sketch.estimate(confidence=1 - 1e-6), len(set(values)))


def bounds_counts(sketch, values):
    truth, kept = Counter(values), dict(sketch.top(len(values)))
    return (
        sketch.total == len(values)
        and all(within(estimate, truth[key]) for key, estimate in kept.items())
        and all(count <= sketch.untracked_limit for key, count in truth.items() if key not in kept)
    )


def bounds_quantiles(sketch, values):
    ordered, quantiles = sorted(values), [0, 0.01, 0.25, 0.5, 0.9, 0.99, 1]
    return sketch.count == len(values) and all(
        within(sketch.quantile(quantile), ordered[rank_of(quantile, len(values)) - 1])
        for quantile in (quantiles if values else [])
    )


def has_moments(sketch, values):
    return (sketch.count, sketch.sum) == (len(values), math.fsum(values)) and (
        len(values) < 2 or sketch.standard_deviation == statistics.stdev(values)
    )


@dataclass(frozen=True)
class Subject:
    sketch: Sketch
    """An empty one, small enough that the laws' data overflows it."""
    data: Callable
    agrees: Callable
    """Whether a sketch's answers hold for these values."""
    same_bytes: bool = False
    """Whether split-then-merge must give the bytes of one pass."""

    def values(self, seed, size):
        return self.data(np.random.default_rng(seed), size)

    def filled(self, values, stream=0):
        sketch = self.sketch.spawn(stream)
        sketch.update_many(values)
        return sketch


SUBJECTS = [
    Subject(HyperLogLog(10), words, counts_distinct, same_bytes=True),
    Subject(MisraGries(32), words, bounds_counts),
    Subject(DDSketch(0.01, 256), numbers, bounds_quantiles, same_bytes=True),
    Subject(Moments(), numbers, has_moments, same_bytes=True),
]
