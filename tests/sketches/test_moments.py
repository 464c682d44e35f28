import statistics
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketches import EmptySketchError, Moments


def filled(values):
    sketch = Moments()
    sketch.update_many(values)
    return sketch


@given(st.lists(st.floats(-1e300, 1e300), min_size=2, max_size=40))
def test_every_answer_is_the_exact_one_rounded(values):
    sketch = filled(values)
    assert float(sketch.sum) == float(sum(map(Fraction, values)))
    assert sketch.mean == statistics.mean(values)
    assert sketch.standard_deviation == statistics.stdev(values)
    assert (sketch.minimum, sketch.maximum) == (min(values), max(values))


def test_stable_under_a_large_offset():
    small = np.arange(200_000) % 7
    assert filled(small + 1e15).variance == statistics.variance(small.tolist())


def test_a_whole_sum_is_exact_beyond_what_a_float_holds():
    assert filled([2**53, 1] * 9).sum == 9 * (2**53 + 1)


def test_too_few_values():
    assert (Moments().count, Moments().sum) == (0, 0)
    with pytest.raises(EmptySketchError, match="2 or more"):
        _ = filled([1]).variance
