from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sketches import BoyerMoore, EmptySketchError, Estimate
from tests.sketches.checks import filled

votes = st.lists(st.tuples(st.sampled_from(["", "", "a", "b" * 40]), st.integers(0, 5)), max_size=9)


@settings(max_examples=300)
@given(st.lists(st.tuples(votes, st.booleans()), max_size=6))
def test_a_majority_is_the_candidate_and_the_bounds_hold(parts):
    sketch, truth = BoyerMoore(), Counter()
    for part, apart in parts:
        target = BoyerMoore() if apart else sketch
        target.update_many([key for key, _ in part], [weight for _, weight in part])
        sketch = sketch.merge(target) if apart else sketch
        for key, weight in part:
            truth[key] += weight
    candidate = sketch.candidate()
    assert all(key == candidate for key, count in truth.items() if 2 * count > truth.total())
    if candidate is not None:
        assert sketch.estimate().lower <= truth[candidate] <= sketch.estimate().upper


def test_one_batch_is_counted_exactly():
    sketch = filled(BoyerMoore(), [7, 1, 7, 2, 7, 3, 7])
    assert (sketch.candidate(), sketch.estimate()) == (7, Estimate.exact(4))


@pytest.mark.parametrize("items", [[], ["a", "b"], ["a", "a", "b", "c"]])
def test_a_tied_vote_has_no_candidate(items):
    sketch = filled(BoyerMoore(), items)
    assert sketch.candidate() is None
    with pytest.raises(EmptySketchError):
        sketch.estimate()
