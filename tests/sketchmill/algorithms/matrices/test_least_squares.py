import numpy as np
import pytest
from scipy import sparse

import sketchmill as sm

KINDS = ["normal", "heavy-tailed", "high-leverage", "rare indicator"]


def problem(kind, rows=20_000):
    draw = np.random.default_rng(0)
    a, noise = np.c_[np.ones(rows), draw.normal(size=(rows, 4))], draw.normal(size=rows)
    if kind == "heavy-tailed":
        noise = draw.standard_t(1.5, rows)
    elif kind == "high-leverage":
        a[:, 1], a[:, 2] = draw.lognormal(3, 1.5, rows), draw.standard_t(1.5, rows)
    elif kind == "rare indicator":
        a[:, 1] = draw.random(rows) < 0.005
    return a, a @ [1, 2, 3, 4, 5] + noise


def coverage(kind, trials, samples=1000):
    """Return the share of the intervals that hold the exact coefficient, and their number."""
    a, b = problem(kind)
    exact = np.linalg.lstsq(a, b)[0]
    covered = [
        row["lower"] <= value <= row["upper"]
        for seed in range(trials)
        for row, value in zip(
            sm.lstsq(a, b, samples=samples, seed=seed).rows[1:], exact, strict=True
        )
        if row["lower"] is not None
    ]
    return np.mean(covered), len(covered)


def values(result):
    return np.array([row["value"] for row in result.rows[1:]])


@pytest.mark.parametrize("kind", KINDS)
def test_intervals_cover_the_exact_solution(kind):
    share, count = coverage(kind, 30)
    assert share >= 0.93
    assert count >= 140


def test_intervals_are_not_needlessly_wide():
    a, b = problem("normal")
    results = [sm.lstsq(a, b, samples=1000, seed=seed) for seed in range(20)]
    errors = [values(each) - np.linalg.lstsq(a, b)[0] for each in results]
    margins = [row["upper"] - row["value"] for each in results for row in each.rows[1:]]
    assert np.mean(margins) < 3 * np.std(errors)


def test_few_rows_are_solved_exactly_and_a_poor_sample_says_so():
    draw = np.random.default_rng(0)
    a = np.c_[np.ones(2000), draw.lognormal(10, 1.5, 2000), draw.random(2000) < 0.5]
    b = a @ [10, 1e-4, 3] + draw.normal(0, 5, 2000)
    exact, sampled = sm.lstsq(a, b), sm.lstsq(a, b, samples=1000)
    assert (exact.rows[0]["method"], sampled.rows[0]["method"]) == ("exact", "sampled")
    assert values(exact) == pytest.approx(np.linalg.lstsq(a, b)[0], rel=1e-9)
    assert not exact.warnings
    assert "uncertain" in sampled.warnings[0]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("split_size", ["30K", None])
def test_exact_matches_numpy(form, split_size):
    draw = np.random.default_rng(1)
    a, b = draw.normal(size=(5000, 7)), draw.normal(size=(5000, 2))
    result = sm.lstsq(form(a), b, exact=True, split_size=split_size)
    solution, squares, *_ = np.linalg.lstsq(a, b)
    assert values(result) == pytest.approx(solution.ravel(), rel=1e-9)
    assert result.rows[0]["residual"] == pytest.approx(np.sqrt(squares.sum()))


def test_exact_reports_trouble():
    draw = np.random.default_rng(2)
    x, other, b = draw.normal(size=(3, 500))
    assert "at most 1 of 2" in sm.lstsq(np.c_[x, 2 * x], b, exact=True).warnings[0]
    assert "ill-conditioned" in sm.lstsq(np.c_[x, x + 1e-11 * other], b, exact=True).warnings[0]
    with pytest.raises(sm.UsageError, match="row 500, column 1"):
        sm.lstsq(np.r_[x[1:], np.nan], b, exact=True)
    with pytest.raises(sm.UsageError, match="draws no sample"):
        sm.lstsq(x, b, exact=True, samples=10)
    with pytest.raises(sm.UsageError, match="4,096"):
        sm.lstsq(np.ones((2, 5000)), b[:2], exact=True)


def test_spark_gives_the_same_exact_solution(spark):
    a, b = problem("normal", 2000)
    options = {"exact": True, "split_size": "20K"}
    assert sm.lstsq(a, b, spark=spark, **options).rows == sm.lstsq(a, b, **options).rows
