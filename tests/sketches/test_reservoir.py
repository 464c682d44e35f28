import itertools
from collections import Counter

import numpy as np
import pytest
from scipy.stats import chisquare

from sketches import IncompatibleSketchError, Reservoir
from tests.sketches.checks import FALSE_ALARM, filled, merged


def assert_frequencies(observed, chances):
    assert observed.keys() <= chances.keys()
    expected = np.array([*chances.values()]) * observed.total() / sum(chances.values())
    assert chisquare([observed[key] for key in chances], expected).pvalue > FALSE_ALARM


@pytest.mark.parametrize("spawn", [True, False])
def test_uniform_over_very_uneven_parts(spawn):
    parts = np.split(np.arange(400), [1, 1, 3, 10, 390])
    samples = [merged(Reservoir(8, seed), parts, spawn).items() for seed in range(700)]
    assert_frequencies(Counter(itertools.chain(*samples)), dict.fromkeys(range(400), 1))


@pytest.mark.parametrize("spawn", [True, False])
def test_every_pair_is_equally_likely(spawn):
    parts = [["a", "b", "c"], ["d", "e", "f"]]
    samples = [merged(Reservoir(2, seed), parts, spawn).items() for seed in range(900)]
    pairs = dict.fromkeys(itertools.combinations("abcdef", 2), 1)
    assert_frequencies(Counter(tuple(sorted(sample)) for sample in samples), pairs)


def test_repeated_items_count_once_for_each_row():
    parts = [["same"] * 90, ["same"] * 90, ["rare"] * 20]
    samples = [merged(Reservoir(10, seed), parts).items() for seed in range(300)]
    assert_frequencies(Counter(itertools.chain(*samples)), {"same": 180, "rare": 20})


def test_weighted_draws_are_successive_and_in_proportion():
    weights = {"a": 0.5, "b": 1, "c": 2.5, "d": 6}
    samples = Counter()
    for seed in range(1500):
        sketch = filled(Reservoir(2, seed), ["a", "d", "never"], [0.5, 6, 0])
        sketch.update("b")
        samples[tuple(sketch.merge(filled(sketch.spawn(1), ["c"], [2.5])).items())] += 1
    pairs = itertools.permutations(weights, 2)
    assert_frequencies(
        samples, {(a, b): weights[a] * weights[b] / (10 - weights[a]) for a, b in pairs}
    )


def test_equal_parts_without_spawn_draw_again_or_are_refused():
    samples = [merged(Reservoir(2, seed), [["a", "b"]] * 2, False).items() for seed in range(600)]
    observed = Counter("".join(sorted(sample)) for sample in samples)
    assert_frequencies(observed, {"aa": 1, "ab": 4, "bb": 1})
    with pytest.raises(IncompatibleSketchError, match="spawn"):
        merged(Reservoir(2), [["a", "b", "c"]] * 2, spawn=False)


def test_many_equal_small_parts_without_spawn_all_count():
    observed = Counter()
    for seed in range(100):
        sample = filled(Reservoir(4, seed), ["first"] * 30)
        for _ in range(30):
            sample.merge(filled(Reservoir(4, seed), ["later"]))
        observed.update(sample.items())
    assert_frequencies(observed, {"first": 1, "later": 1})


@pytest.mark.parametrize("items", [["", "ü", "ü"], [b"\0", b"\xff\0"], [-5, 7], [2.5]])
def test_a_small_input_comes_back_whole(items):
    assert sorted(filled(Reservoir(), [*items, None]).copy().items()) == items


def test_for_error_is_sized_by_hoeffding():
    assert Reservoir.for_error(0.01, seed=3) == Reservoir(18_445, 3)
