"""Columns of keys are sorted, grouped and looked up as Python tuples would be."""

from collections import Counter
from unittest.mock import patch

from hypothesis import given, settings
from hypothesis import strategies as st

from sketchmill.aggregate import keys as keys_module
from sketchmill.aggregate.groups import GroupBy
from sketchmill.aggregate.keys import KeyIndex, in_order

TEXTS = (
    st.none() | st.text("019٣aé-", min_size=1, max_size=3) | st.sampled_from(["9" * 29, "1" * 30])
)
CASES = st.one_of(
    st.tuples(st.just(GroupBy(None, ("a",))), st.lists(st.tuples(TEXTS), max_size=30)),
    st.tuples(
        st.just(GroupBy.parse(["a", "b"], "1h", "UTC")),
        st.lists(st.tuples(st.integers(-2, 2), TEXTS, TEXTS), max_size=30),
    ),
)


@settings(max_examples=100)
@given(CASES)
def test_keys_in_columns_behave_as_tuples(case):
    group_by, keys = case
    columns = group_by.as_columns(keys)
    with patch.object(keys_module, "_FEW_KEYS", 0):
        order = columns.sort_order().tolist()
    assert order == sorted(range(len(keys)), key=lambda row: in_order(keys[row]))

    grouping = columns.grouping()
    distinct = columns.at(grouping.first_rows).as_keys()
    assert dict(zip(distinct, grouping.sizes.tolist(), strict=True)) == Counter(keys)

    known = distinct[::2]
    found = KeyIndex(group_by.as_columns(known)).find(columns).tolist()
    assert found == [known.index(key) if key in known else -1 for key in keys]
