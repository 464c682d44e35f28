from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketches import Estimate, IncompatibleSketchError, MisraGries, SketchError


def filled(items, capacity=4096, weights=None):
    sketch = MisraGries(capacity)
    sketch.update_many(items, weights)
    return sketch


def test_the_textbook_stream():
    assert filled(list("abacabd"), 3).counters() == {"a": 2, "b": 1}


def test_exact_while_the_keys_fit_with_ties_by_key():
    items = [f"{number % 4096:04}" for number in range(10_000)]
    expected = sorted(Counter(items).items(), key=lambda pair: (-pair[1], pair[0]))
    sketch = filled(items)
    assert sketch.top(5000) == [(key, Estimate.exact(count)) for key, count in expected]
    assert sketch.certain_ranks(10) == 10


weighted_items = st.lists(st.tuples(st.integers(0, 40), st.integers(0, 50)), max_size=200)


@given(st.lists(weighted_items, min_size=1, max_size=5), st.integers(1, 8))
def test_weighted_bounds_hold_after_merges(parts, capacity):
    sketch, truth = MisraGries(capacity), Counter()
    for part in parts:
        sketch.merge(filled([key for key, _ in part], capacity, [weight for _, weight in part]))
        for key, weight in part:
            truth[key] += weight
    assert sketch.total == truth.total()
    assert sketch.untracked_limit <= truth.total() / (capacity + 1)
    for key in range(41):
        _, lower, upper, _ = sketch.estimate(key)
        assert lower <= truth[key] <= upper <= lower + sketch.untracked_limit
    certain = [truth[key] for key, _ in sketch.top(5)[: sketch.certain_ranks(5)]]
    assert certain == sorted(truth.values(), reverse=True)[: len(certain)]


def test_flat_data_still_gives_k_rows_and_admits_that_they_prove_nothing():
    sketch = filled(np.arange(100_000), 100)
    assert [estimate.lower for _, estimate in sketch.top(10)] == [1] * 10
    assert sketch.certain_ranks(10) == 0


def test_a_key_that_was_never_dropped_is_exact():
    items = np.random.default_rng(1).zipf(1.3, 200_000)
    sketch = filled(items, 100)
    assert sketch.untracked_limit > 0
    assert sketch.top(1) == [(1, Estimate.exact(np.count_nonzero(items == 1)))]


def test_above_misses_no_key_or_refuses():
    items = np.random.default_rng(2).zipf(1.3, 50_000)
    sketch = filled(items, 100)
    heavy = {key for key, count in Counter(items.tolist()).items() if count > 500}
    assert heavy <= dict(sketch.above(0.01)).keys()
    with pytest.raises(SketchError, match="for_error"):
        sketch.above(0.0001)


@pytest.mark.parametrize("key", ["ü" * 300, "", b"\xff", -5, 2.5])
def test_keys_come_back_as_they_went_in(key):
    [(found, estimate)] = filled([key, key]).copy().top()
    assert (found, type(found), estimate.value) == (key, type(key), 2)


def test_mixed_key_types_and_bad_weights_are_refused():
    with pytest.raises(IncompatibleSketchError, match="text and integer"):
        filled(["a"]).merge(filled([1]))
    with pytest.raises(ValueError, match="negative"):
        filled(["a"], weights=[-1])
    with pytest.raises(ValueError, match="one weight for each"):
        filled(["a"], weights=[1, 2])
