import datetime
import decimal
import struct

import mmh3
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketches import HyperLogLog
from sketches._core.columns.items import as_items
from sketches._core.hashing.murmur import hash_items


def hashes(column, seed=9001):
    items, present = as_items(column)
    first, second = hash_items(items if present is None else items[present], seed)
    return list(zip(first.tolist(), second.tolist(), strict=True))


def reference(data, seed=9001):
    return mmh3.hash64(data, seed, signed=False)


@given(st.lists(st.binary(max_size=70), min_size=2), st.integers(9, 2**32 - 1))
def test_the_kernel_agrees_with_mmh3(items, seed):
    assert hashes(pa.array(items), seed) == [reference(item, seed) for item in items]


@pytest.mark.parametrize("seed", range(1, 9))
def test_a_seed_equal_to_the_item_length_still_gives_odd_and_even_words(seed):
    items = [bytes([number]) * seed for number in range(64)]
    assert {first % 2 for first, _ in hashes(items, seed)} == {0, 1}


@given(st.lists(st.text(), max_size=40))
def test_text_is_hashed_as_utf8(items):
    assert hashes(items) == [reference(item.encode()) for item in items]


@pytest.mark.parametrize("dtype", ["int8", "int16", "int32", "int64", "uint8", "uint32", "uint64"])
def test_integers_of_any_width_hash_as_eight_bytes(dtype):
    values = [0, 1, 100] if dtype.startswith("u") else [0, -1, 100]
    expected = [reference(struct.pack("<q", value)) for value in values]
    array = np.array(values, dtype)
    assert hashes(array) == hashes(pa.array(array)) == hashes(values) == expected


def test_floats_hash_as_doubles_with_one_zero_and_without_nan():
    values = [1.5, -0.0, float("nan")]
    expected = [reference(struct.pack("<d", value)) for value in (1.5, 0.0)]
    for column in (values, np.array(values, "float32"), pa.array(values), pd.Series(values)):
        assert hashes(column) == expected


def test_a_mixed_list_hashes_each_item_by_its_own_type():
    values = [1, 1.0, "1", None] * 10
    assert hashes(values) == [pair for value in values for pair in hashes([value])]
    assert len(set(hashes(values))) == 3


def test_dates_decimals_and_views():
    instant = datetime.datetime(1970, 1, 1, 0, 0, 2)
    assert hashes([datetime.date(1970, 1, 3)]) == hashes([2])
    assert hashes(pa.array([instant], pa.timestamp("s"))) == hashes([instant]) == hashes([2000000])
    assert hashes([decimal.Decimal("1.50")]) == hashes(["1.50"])
    assert hashes(pa.array(["a", None, "b"], pa.string_view())) == hashes(["a", "b"])
    assert hashes(pd.Series(["a", None, "b"], dtype="category")) == hashes(["a", "b"])


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("abc", "use update"),
        ([2**64], "as text"),
        ([-(2**63) - 1], "as text"),
        ([(1, [2])], "not list"),
        (pd.Series([{"a": 1}]), "not dict"),
        ([datetime.timedelta.max], "292 years"),
        (np.array([10**6], "timedelta64[D]"), "292 years"),
        (pa.array([[1]]), "cast it"),
        (np.zeros((2, 2)), "shape"),
    ],
)
def test_what_is_not_a_column_of_items_is_refused(column, message):
    with pytest.raises((TypeError, ValueError), match=message):
        HyperLogLog().update_many(column)
