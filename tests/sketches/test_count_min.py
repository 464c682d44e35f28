import numpy as np
import pytest

from sketches import CountMin, CountMinTop, Estimate, SketchError
from tests.sketches.checks import covers, filled


def test_the_textbook_stream():
    sketch = filled(CountMin(), list("abacab"))
    assert [sketch.estimate(item) for item in "abcd"] == [Estimate.exact(n) for n in (3, 2, 1, 0)]


def test_the_shape_follows_from_epsilon_and_delta():
    sketch = CountMin.for_error(0.01, delta=0.001)
    assert (sketch.width, sketch.depth) == (272, 7)


@pytest.mark.parametrize("delta", [0.4, 0.05])
def test_never_too_low_and_seldom_too_high_on_the_worst_data(delta):
    # Each of these keys alone pushes a counter beyond the bound.
    items = np.concatenate((np.repeat(np.arange(45), 400), np.arange(100, 400)))
    sketches = [filled(CountMin(0.02, delta, seed), items) for seed in range(20)]
    estimates = [sketch.estimate(item) for sketch in sketches for item in range(100, 130)]
    assert min(estimate.value for estimate in estimates) >= 1
    assert max(estimate.lower for estimate in estimates) > 1
    assert covers(estimates, [1] * len(estimates))


def test_deletions_undo_additions_in_any_order():
    kept, deleted = np.arange(5000) % 700, np.arange(300, 3000)
    removals = filled(CountMin(0.01), deleted, [-1] * len(deleted))
    with pytest.raises(SketchError, match="deleted more often"):
        removals.estimate(300)
    removals.merge(filled(CountMin(0.01), np.concatenate((kept, deleted))))
    expected = filled(CountMin(0.01), kept)
    assert all(removals.estimate(item) == expected.estimate(item) for item in range(0, 3000, 50))


def test_counters_have_64_bits_and_refuse_to_overflow():
    sketch = filled(CountMin(0.5), ["a"] * 900 + [*"bcdefgh"], [2**53 - 1] * 900 + [1] * 7)
    assert sketch.estimate("a").value - 900 * (2**53 - 1) in range(8)
    with pytest.raises(SketchError, match="overflow"):
        sketch.merge(sketch)


@pytest.mark.parametrize("kind", [CountMin, CountMinTop])
def test_weights_must_be_whole_where_they_count(kind):
    assert filled(kind(), ["a", None, "b"], [2.0, 0.5, None]).total == 2
    with pytest.raises(ValueError, match=r"found 0\.5"):
        filled(kind(), ["a"], [0.5])
