from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse
from scipy.stats import chisquare

from sketches.length_squared import LengthSquaredSampler

norm = np.linalg.norm


def drawn(matrix, size, seed, edges):
    parts = [LengthSquaredSampler(size, seed).spawn(number) for number in range(2)]
    for number, (start, end) in enumerate(pairwise(edges)):
        parts[number % 2].update_columns(matrix[:, start:end], start)
    return parts[0].merge(parts[1]).draws()


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array, sparse.csr_matrix])
def test_draws_follow_squared_lengths_across_batches_and_merges(form):
    matrix = np.array([[1, 0, 3, 2, 0, 5, 1, 9], [1, 0, 4, 0, 1, 5, 2, 1]])
    shares = (matrix**2).sum(axis=0) / (matrix**2).sum()
    draws = drawn(form(matrix), 100_000, 1, [0, 2, 3, 6, 8])
    assert draws.positions.tolist() == [0, 2, 3, 4, 5, 6, 7]
    assert draws.probabilities == pytest.approx(shares[draws.positions])
    assert chisquare(draws.counts, 100_000 * draws.probabilities).pvalue > 1e-3


def test_the_product_is_unbiased_and_its_error_follows_the_formula():
    random, size, trials = np.random.default_rng(1), 20, 1500
    lengths = random.pareto(1.5, 300) + 1
    a, b = random.normal(1, 1, (4, 300)) * lengths, random.normal(1, 1, (300, 3)) * lengths[:, None]
    errors = []
    for seed in range(trials):
        positions, _, _, scales = drawn(a, size, seed, [0, 10, 100, 300])
        errors.append(a[:, positions] * scales**2 @ b[positions] - a @ b)
    squares = norm(errors, axis=(1, 2)) ** 2
    formula = (norm(a) ** 2 * norm(b) ** 2 - norm(a @ b) ** 2) / size
    uniform = (300 * (norm(a, axis=0) ** 2 @ norm(b, axis=1) ** 2) - norm(a @ b) ** 2) / size
    assert norm(np.mean(errors, axis=0)) < 4 * np.sqrt(formula / trials)
    assert squares.mean() == pytest.approx(formula, abs=4 * squares.std() / np.sqrt(trials))
    assert squares.mean() < min(norm(a) ** 2 * norm(b) ** 2 / size, uniform / 10)


def test_an_error_chooses_the_size():
    assert [LengthSquaredSampler.for_error(each).size for each in (0.1, 0.03)] == [100, 1112]


def test_what_has_no_length_is_refused():
    sampler = LengthSquaredSampler()
    with pytest.raises(ValueError, match="column 11 "):
        sampler.update_columns(np.array([[1, np.nan]]), 10)
    with pytest.raises(TypeError, match="complex"):
        sampler.update_columns(np.array([[1j]]))
    sampler.update_columns(np.zeros((2, 3)))
    assert sampler.total == len(sampler.draws().positions) == 0
