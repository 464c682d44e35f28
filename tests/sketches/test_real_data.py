"""These tests cover look-ups across types, pandas columns, ranks and histograms."""

import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sketches as sk

FREQUENT = [sk.MisraGries, sk.SpaceSaving, sk.CountMinTop]
QUANTILES = [sk.DDSketch, sk.KLL, sk.GreenwaldKhanna, sk.QDigest, sk.SortedSample]


def filled(kind, *columns):
    sketch = kind()
    for column in columns:
        sketch.update_many(column)
    return sketch


@pytest.mark.parametrize("kind", FREQUENT)
def test_a_look_up_converts_or_raises(kind):
    prices = pa.array([Decimal("1.5"), Decimal("1.5"), Decimal("2.25")])
    for column, item in (
        ([7.0, 7.0], 7),
        ([7, 7], 7.0),
        ([7, 7], Decimal(7)),
        (prices, Decimal("1.5")),
    ):
        assert filled(kind, column).estimate(item).value == 2
    for column, item in ([200], "200"), (["200"], 200), ([7], 7.5), ([2.0**53], 2**53 + 1):
        with pytest.raises(TypeError, match="convert the item"):
            filled(kind, column).estimate(item)
    with pytest.raises(ValueError, match="look each up as text"):
        filled(kind, [Decimal("1.5"), Decimal("1.50")]).estimate(Decimal("1.5"))


def test_decimals_hash_alike_in_any_batch():
    batches = [[Decimal("1.5"), Decimal(other), None] for other in ("2.5", "2.25")]
    sketch = filled(sk.HyperLogLog, *map(pd.Series, batches))
    assert sketch.estimate().value == 3
    assert sketch == filled(sk.HyperLogLog, *batches)


def test_only_whole_floats_with_gaps_cause_a_warning():
    with pytest.warns(UserWarning, match="Int64"):
        filled(sk.HyperLogLog, pd.Series([1, 2, None]))
    with warnings.catch_warnings(action="error"):
        filled(sk.HyperLogLog, pd.Series([1.5, None]), pd.Series([1.0]), pd.Series([np.nan]))


@pytest.mark.parametrize("kind", [sk.HyperLogLog, sk.DDSketch])
def test_pandas_na_is_missing(kind):
    assert filled(kind, pd.Series([1, 2, None], dtype="Int64").values) == filled(kind, [1, 2])


@pytest.mark.parametrize("kind", QUANTILES)
def test_ranks_and_histograms_contain_the_truth(kind):
    values = np.random.default_rng(1).lognormal(8, 1.5, 50_000).round()
    sketch, edges = filled(kind, values), [-1, 100, 3000, 40_000.5, values.max()]
    totals = [int((values <= edge).sum()) for edge in edges]
    for edge, total in zip(edges, totals, strict=True):
        rank = sketch.rank(edge)
        assert rank.lower <= total / len(values) <= rank.upper < rank.lower + 0.05
    bins = sketch.histogram(edges)
    assert sum(each.value for each in bins) == len(values)
    for each, count in zip(bins, np.diff([0, *totals, len(values)]), strict=True):
        assert each.lower <= count <= each.upper


@pytest.mark.parametrize("kind", QUANTILES)
def test_ranks_of_few_values_and_bad_arguments(kind):
    sketch = filled(kind, np.arange(1, 101))
    assert sketch.rank(25) == (0.25, 0.25, 0.25, 1)
    assert kind().histogram([1]) == [(0, 0, 0, 1)] * 2
    with pytest.raises(sk.EmptySketchError):
        kind().rank(1)
    with pytest.raises(ValueError, match="ascending"):
        sketch.histogram([2, 1])
    with pytest.raises(ValueError, match="missing"):
        sketch.rank(float("nan"))
