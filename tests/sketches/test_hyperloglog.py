import math

import numpy as np
import pytest
from scipy.stats import binom

from sketches import HyperLogLog


def filled(count, precision=14, seed=9001):
    sketch = HyperLogLog(precision, seed)
    sketch.update_many(np.arange(count))
    return sketch


@pytest.mark.parametrize("count", [0, 1, 10, 500, 2000])
def test_small_counts_are_exact(count):
    assert filled(count).estimate()[:3] == (count, count, count)


@pytest.mark.parametrize(
    ("precision", "count"), [(4, 20), (4, 2000), (8, 40), (8, 640), (8, 1300), (10, 30000)]
)
def test_unbiased_with_the_predicted_error_and_coverage(precision, count):
    trials = 600
    estimates = [filled(count, precision, seed).estimate() for seed in range(trials)]
    errors = np.array([estimate.value / count - 1 for estimate in estimates])
    assert abs(errors.mean()) < 4 * errors.std() / math.sqrt(trials)
    assert errors.std() < 1.2 * HyperLogLog(precision).standard_error
    covered = sum(estimate.lower <= count <= estimate.upper for estimate in estimates)
    assert covered >= binom.ppf(1e-4, trials, 0.95)


def test_order_and_repeats_do_not_matter():
    sketch = HyperLogLog()
    sketch.update_many(np.random.default_rng(1).permutation(np.arange(300_000) % 100_000))
    assert sketch == filled(100_000)


def test_for_error_gives_the_smallest_sketch_that_is_good_enough():
    assert HyperLogLog.for_error(0.01).precision == 14
    assert HyperLogLog.for_error(0.008).precision == 15
    with pytest.raises(ValueError, match="at least"):
        HyperLogLog.for_error(0.0001)
