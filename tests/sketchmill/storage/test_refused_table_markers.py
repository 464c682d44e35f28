"""A run says so if it may not look whether its Parquet files belong to a table."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

import sketchmill as sm
from tests.faulty_s3 import Fault

HUDI_FILE = "0f3c9a52-0_1-22-41_20260301120000000.parquet"


def parquet():
    pq.write_table(pa.table({"a": [1.0, 2.0], "b": [3.0, 5.0]}), sink := pa.BufferOutputStream())
    return sink.getvalue().to_pybytes()


def refuse_listing(s3, prefix):
    s3.fault = lambda request: f"prefix={prefix}/" in request.query and Fault(403)


def warnings_of(source):
    return sm.summarize(source, sm.Stats("a"), engine="inline").warnings


def test_a_delta_table_whose_log_may_not_be_listed(s3, tmp_path):
    write_deltalake(tmp_path, pa.table({"a": [1]}))
    write_deltalake(tmp_path, pa.table({"a": [2]}), mode="overwrite")
    for path in filter(lambda each: each.is_file(), tmp_path.rglob("*")):
        s3.put(f"lake/table/{path.relative_to(tmp_path)}", path.read_bytes())
    refuse_listing(s3, "lake/table/_delta_log")
    # A glob does not descend into the log, so only the search for tables meets the refusal.
    [warning] = warnings_of(f"{s3.uri}/lake/table/*.parquet")
    assert f"allow listing {s3.uri}/lake/table/_delta_log" in warning
    refuse_listing(s3, "lake/_delta_log")
    result = sm.summarize(f"{s3.uri}/lake/table", sm.Stats("a"), engine="inline")
    assert (result.input["parsed"], list(result.warnings)) == (1, [])


@pytest.mark.parametrize(
    ("key", "marker", "warns"),
    [
        ("day=1/hour=2/part.parquet", "_delta_log", True),
        ("x7/part.parquet", "_delta_log", True),
        ("data/day=1/part.parquet", "metadata", True),
        (f"2026/march/{HUDI_FILE}", ".hoodie", True),
        ("team/logs/part.parquet", "_delta_log", False),
    ],
)
def test_only_a_folder_that_could_be_the_table_gives_a_warning(s3, key, marker, warns):
    s3.put(f"root/{key}", parquet())
    refuse_listing(s3, f"root/{marker}")
    found = warnings_of(f"{s3.uri}/root/{key.rpartition('/')[0]}")
    assert [f"allow listing {s3.uri}/root/{marker}" in each for each in found] == [True] * warns


def test_a_matrix_job_warns_too(s3):
    s3.put("root/part.parquet", parquet())
    refuse_listing(s3, "root/_delta_log")
    found = sm.svd(f"{s3.uri}/root", k=1, engine="inline").warnings
    assert sum(f"allow listing {s3.uri}/root/_delta_log" in each for each in found) == 1
