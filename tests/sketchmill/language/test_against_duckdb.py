"""Random tests select the same records as their SQL does in DuckDB."""

import pyarrow.csv
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import sketchmill as sm
from tests.sketchmill.language.questions import database, random_tests, records


@pytest.fixture(scope="module")
def exact():
    return database(records())


@pytest.fixture(scope="module", params=["table", "csv"])
def source(request, tmp_path_factory):
    if request.param == "table":
        return records()
    pyarrow.csv.write_csv(records(), path := tmp_path_factory.mktemp("records") / "records.csv")
    return path


@seed(26)
@settings(max_examples=40, deadline=None, database=None)
@given(random_tests(max_leaves=3), st.lists(random_tests(), min_size=4, max_size=4))
def test_filters_rates_and_filtered_measures(source, exact, where, tests):
    def count(*conditions):
        sql = " and ".join(f"({each.sql})" for each in conditions)
        return exact.execute(f"select count(*) from records where {sql}").fetchone()[0]

    *rated, own = tests
    rated = list({each.text: each for each in rated}.values())
    measures = [sm.Rate(each.text) for each in rated]
    rows = sm.summarize(source, measures, where=where.text).rows
    kept = count(where)
    assert rows[0]["estimate"] == kept
    if kept:
        rates = {row["field"]: row["estimate"] for row in rows[1:]}
        assert rates == {each.text: count(where, each) / kept for each in rated}
    filtered = sm.summarize(source, sm.Top("method", where=[where.text, own.text])).rows[1:]
    sql = f"where ({where.sql}) and ({own.sql}) and method is not null group by method"
    expected = exact.execute(f"select method, count(*) from records {sql}").fetchall()
    assert {row["item"]: row["estimate"] for row in filtered} == dict(expected)
