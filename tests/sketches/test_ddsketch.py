import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketches import DDSketch, EmptySketchError, Estimate

SIZE = 20_000
SHAPES = {
    "uniform": lambda random: random.uniform(0, 1, SIZE),
    "heavy tail": lambda random: random.pareto(0.8, SIZE),
    "both signs": lambda random: random.normal(0, 100, SIZE),
    "mostly zero": lambda random: random.lognormal(0, 1, SIZE) * (random.random(SIZE) < 0.3),
    "sorted": lambda random: np.arange(SIZE, dtype=float),
    "constant": lambda random: np.full(SIZE, -7.25),
    "offset": lambda random: 1e15 + random.uniform(0, 1e6, SIZE),
}


def filled(values, *parameters):
    sketch = DDSketch(*parameters)
    sketch.update_many(values)
    return sketch


@pytest.mark.parametrize("error", [0.001, 0.05, 0.6])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_quantile_is_within_the_relative_error(shape, error):
    values = SHAPES[shape](np.random.default_rng(1))
    ordered = np.sort(values)
    estimates = filled(values, error).quantiles([step / 1000 for step in range(1001)])
    for step, estimate in enumerate(estimates):
        truth = ordered[max(step * SIZE // 1000, 1) - 1]
        assert estimate.lower <= truth <= estimate.upper
        assert abs(estimate.value - truth) <= error * abs(truth)
    assert (estimates[0], estimates[-1]) == tuple(map(Estimate.exact, ordered[[0, -1]]))


def test_few_distinct_values_are_exact_and_the_rank_is_not_off_by_rounding():
    assert filled(np.arange(1, 101)).quantile(0.07) == Estimate.exact(7)
    assert filled(np.arange(100_000) % 2000 / 1000).quantile(0.5) == Estimate.exact(0.999)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=80))
def test_bounds_stay_true_for_any_floats_when_bins_are_joined(values):
    sketch = filled(values, 0.001, 16).copy()
    for rank, truth in enumerate(sorted(values), 1):
        value, lower, upper, _ = sketch.quantile((rank - 0.5) / len(values))
        assert lower <= truth <= upper
        assert lower <= value <= upper


def test_memory_is_bounded():
    values = 10 ** np.random.default_rng(2).uniform(-300, 300, 100_000)
    assert len(filled(values, 0.001, 512).to_bytes()) < 512 * 4 + 100


def test_invalid_input_raises():
    with pytest.raises(EmptySketchError):
        DDSketch().quantile(0.5)
    with pytest.raises(ValueError, match="from 0 to 1"):
        filled([1]).quantile(99)
    with pytest.raises(ValueError, match="infinity"):
        filled([float("inf")])
    with pytest.raises(TypeError, match="text"):
        filled(["1"])


def test_a_batch_with_far_more_bins_than_the_sketch_has_yet():
    values = np.random.default_rng(4).lognormal(0, 20, 60_000) * np.tile([1, -1], 30_000)
    at_once, in_steps = DDSketch(), DDSketch()
    at_once.update_many(values)
    for step in np.array_split(values, 300):
        in_steps.update_many(step)
    assert at_once == in_steps
    assert [each.value for each in at_once.quantiles([0, 1])] == [values.min(), values.max()]
