"""Every measure and method, through the command line, against exact answers."""

import math
import re
import statistics
from collections import Counter, defaultdict
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest
from scipy.stats import chisquare

import sketchmill as sm
from sketchmill.aggregate.measures import AGGREGATORS
from sketchmill.input.files.text_file import TextFile
from tests.logs import line

ROWS = 150_000


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """More distinct values in each group than any sketch keeps, over several tasks."""
    random = np.random.default_rng(1)
    columns = {
        "side": random.choice(["l", "r"], ROWS, p=[0.9, 0.1]).tolist(),
        "key": [f"k{number}" for number in random.zipf(1.15, ROWS)],
        "flat": [f"f{number}" for number in random.integers(0, 10 * ROWS, ROWS)],
        "size": random.lognormal(9, 2, ROWS).astype(int).tolist(),
        "value": (1e9 + random.normal(0, 1, ROWS)).tolist(),
    }
    path = tmp_path_factory.mktemp("table") / "table.csv"
    rows = zip(*columns.values(), strict=True)
    path.write_text("\n".join(",".join(map(str, row)) for row in [columns, *rows]))
    by_side = defaultdict(lambda: defaultdict(list))
    for name, values in columns.items():
        for side, value in zip(columns["side"], values, strict=True):
            by_side[side][name].append(value)
    return SimpleNamespace(path=path, sides=by_side, options=["--by", "side", "--split-size", "2M"])


def rows_by_side(sketchmill, table, job, *options):
    rows = sketchmill(job, table.path, *table.options, *options).rows(job)
    return [
        ([row for row in rows if row["group"] == {"side": side}], table.sides[side])
        for side in "lr"
    ]


def holds(row, truth):
    return row["lower"] <= truth <= row["upper"] and row["lower"] <= row["estimate"] <= row["upper"]


def ranked(counts):
    return sorted(counts.items(), key=lambda pair: (-pair[1], pair[0]))


def sums(keys, weights):
    totals = Counter()
    for key, weight in zip(keys, weights, strict=True):
        totals[key] += weight
    return totals


def at_quantile(values, quantile):
    return sorted(values)[max(math.ceil(round(float(quantile) * len(values), 6)), 1) - 1]


@pytest.mark.parametrize("method", AGGREGATORS["distinct"].methods)
def test_distinct(sketchmill, table, method):
    for [row], columns in rows_by_side(
        sketchmill, table, "distinct", "--field", "key", "--method", method
    ):
        truth = len(set(columns["key"]))
        assert row["method"] == method
        assert abs(row["estimate"] - truth) <= row["upper"] - row["lower"] < 0.08 * truth


@pytest.mark.parametrize("method", AGGREGATORS["top"].methods)
def test_top_by_count_weight_and_share(sketchmill, table, method):
    options = ["--field", "key", "--method", method]
    for rows, columns in rows_by_side(sketchmill, table, "top", *options, "-k", 5):
        truth = Counter(columns["key"])
        assert [row["item"] for row in rows] == [key for key, _ in ranked(truth)[:5]]
        assert all(holds(row, truth[row["item"]]) for row in rows)
    for rows, columns in rows_by_side(
        sketchmill, table, "top", *options, "--weight", "size", "--min-share", 0.001
    ):
        truth = sums(columns["key"], columns["size"])
        limit = 0.001 * truth.total()
        assert {key for key in truth if truth[key] > limit} <= {row["item"] for row in rows}
        assert all(row["upper"] >= truth[row["item"]] for row in rows)


def test_flat_data_gives_k_rows_and_a_warning(sketchmill, table):
    done = sketchmill("top", table.path, "--field", "flat", "-k", 6000)
    assert len(done.rows("top")) == 6000
    assert "cannot tell the ranks apart" in done.stderr


@pytest.mark.parametrize("method", AGGREGATORS["percentiles"].methods)
def test_percentiles(sketchmill, table, method):
    options = ["--field", "size", "--method", method, "-q", "0,0.5,0.99,1"]
    for rows, columns in rows_by_side(sketchmill, table, "percentiles", *options):
        assert [row["item"] for row in rows] == ["0", "0.5", "0.99", "1"]
        assert all(holds(row, at_quantile(columns["size"], row["item"])) for row in rows)


@pytest.mark.parametrize("exact", [[], ["--exact"]])
def test_frequency(sketchmill, table, exact):
    options = ["--field", "key", "--item", "k7", "--item", "k1", "--item", "never", *exact]
    for rows, columns in rows_by_side(sketchmill, table, "frequency", *options):
        truth = Counter(columns["key"])
        assert [row["item"] for row in rows] == ["k1", "k7", "never"]
        assert all(holds(row, truth[row["item"]]) for row in rows)
        assert not exact or all(row["lower"] == row["upper"] for row in rows)


def test_frequency_with_deletions(sketchmill, write):
    path = write("article,change\na,5\nb,2\na,-3\n", "stock.csv")
    done = sketchmill("frequency", path, "--field", "article", "--item", "a", "--weight", "change")
    assert done.items("frequency") == {"a": 2}
    assert (
        "negative"
        in sketchmill("top", path, "--field", "article", "--weight", "change", exit_code=2).stderr
    )


def test_stats(sketchmill, table):
    for rows, columns in rows_by_side(sketchmill, table, "stats", "--field", "value"):
        values = columns["value"]
        assert {row["item"]: row["estimate"] for row in rows} == {
            "count": len(values), "sum": math.fsum(values), "mean": statistics.mean(values),
            "std": statistics.stdev(values), "min": min(values), "max": max(values),
        }  # fmt: skip


@pytest.mark.parametrize(
    ("votes", "expected"), [("abaca", {"a": 3}), ("abc", {}), ("aabb", {}), ("abacbcc", {})]
)
def test_a_majority_is_verified(sketchmill, write, votes, expected):
    done = sketchmill("majority", write(list(votes)), "--field", "line", "--split-size", 3)
    assert done.items("majority") == expected


def test_exact_percentiles_narrow_to_the_true_value(sketchmill, table):
    for rows, columns in rows_by_side(
        sketchmill, table, "percentiles", "--field", "value", "--exact"
    ):
        for row in rows:
            assert (
                row["lower"]
                == row["estimate"]
                == row["upper"]
                == at_quantile(columns["value"], row["item"])
            )


@pytest.mark.parametrize(("field", "weight"), [("key", None), ("flat", None), ("flat", "size")])
def test_exact_top_by_a_second_pass_or_a_shuffle(spark, sketchmill, table, field, weight):
    options = ["--field", field, "--exact", "-k", 30, *(["--weight", weight] if weight else [])]
    for rows, columns in rows_by_side(sketchmill, table, "top", *options):
        truth = sums(columns[field], columns[weight]) if weight else Counter(columns[field])
        assert [(row["item"], row["lower"], row["upper"]) for row in rows] == [
            (key, count, count) for key, count in ranked(truth)[:30]
        ]


def test_exact_share(sketchmill, table):
    for rows, columns in rows_by_side(
        sketchmill, table, "top", "--field", "key", "--exact", "--min-share", 0.002
    ):
        heavy = [
            pair
            for pair in ranked(Counter(columns["key"]))
            if pair[1] > 0.002 * len(columns["key"])
        ]
        assert [(row["item"], row["estimate"]) for row in rows] == heavy


def test_exact_distinct_in_memory_and_by_a_shuffle(spark, sketchmill, table):
    for [row], columns in rows_by_side(sketchmill, table, "distinct", "--field", "flat", "--exact"):
        assert (row["method"], row["lower"], row["upper"]) == (
            "exact",
            *[len(set(columns["flat"]))] * 2,
        )


def test_a_sample_is_uniform_over_very_uneven_files_and_repeated_lines(sketchmill, write, tmp_path):
    sizes = {"a": 10, "b": 90, "c": 900}
    for name, size in sizes.items():
        write([line(path=f"/{name}")] * size, name)
    drawn = Counter()
    for seed in range(40):
        rows = sketchmill(
            "sample", tmp_path, "-n", 100, "--seed", seed, "--split-size", "40k"
        ).rows("sample")
        drawn.update(row["item"] for row in rows)
    observed = [drawn[line(path=f"/{name}")] for name in sizes]
    assert chisquare(observed, [4 * size for size in sizes.values()]).pvalue > 0.001


def test_a_weighted_sample_for_each_group(sketchmill, write):
    lines = [line(status=status, size=size) for status in (200, 404) for size in [1] * 50 + [10**9]]
    rows = sketchmill("sample", write(lines), "-n", 1, "--by", "status", "--weight", "bytes").rows(
        "sample"
    )
    assert [row["item"] for row in rows] == [
        line(status=status, size=10**9) for status in (200, 404)
    ]


def test_many_measures_share_one_scan(sketchmill, write, monkeypatch):
    scans, blocks = [], TextFile.blocks
    monkeypatch.setattr(TextFile, "blocks", lambda *given: scans.append(1) or blocks(*given))
    done = sketchmill("summarize", write([line(tail=" 0.5")]), "--window", "1h", "--by", "method")
    assert len({(row["measure"], row["field"]) for row in done.rows()}) == 10
    assert len(scans) == 1


def test_spark_and_inline_agree_on_sketches_that_depend_on_order(spark, sketchmill, table):
    command = [
        "summarize", table.path, "--by", "side", "--split-size", "180k", "--top", "flat",
        "--sample", 5,
        "--distinct", "key", "--percentiles", "value", "--method", "kll", "--method", "gk",
    ]  # fmt: skip
    on_spark = sketchmill(*command, "--engine", "spark")
    assert "Engine: Spark" in on_spark.stderr
    assert on_spark.stdout == sketchmill(*command, "--engine", "inline").stdout


@pytest.mark.parametrize(
    ("options", "ignored"),
    [
        (["summarize", "--percentiles", "bytes", "--weight", "bytes"], "--weight"),
        (["summarize", "--distinct", "path", "--method", "kmv", "-k", 64], "-k"),
        (["summarize", "--stats", "bytes", "--min-share", 0.1], "--min-share"),
        (["summarize", "--top", "path", "-q", 0.5], "--quantiles"),
        (["distinct", "--field", "path", "-k", 64], "-k"),
        (["distinct", "--field", "path", "--method", "kmv", "-k", 64], None),
        (["summarize", "--top", "path", "--stats", "bytes", "--weight", "bytes", "-k", 3], None),
        (["summarize", "-k", 3, "-q", 0.5], None),
    ],
)
def test_an_option_that_no_measure_takes_gets_a_warning(sketchmill, write, options, ignored):
    done = sketchmill(*options, write([line()]))
    assert re.findall(r"(\S+) was ignored", done.stderr) == ([ignored] if ignored else [])


def test_a_store_warns_of_an_option_that_no_measure_takes(write, tmp_path):
    result = sm.Store(tmp_path / "store").ingest(write([line()]), sm.Stats("bytes"), weight="bytes")
    assert [warning.split(",")[0] for warning in result.warnings] == ["`weight` was ignored"]


def test_a_setting_that_no_measure_takes_is_not_checked():
    table = pa.table({"a": ["x"]})
    result = sm.summarize(table, sm.Distinct("a"), k=0, verbose="")
    assert [warning.split(",")[0] for warning in result.warnings] == ["`k` was ignored"]
    with pytest.raises(sm.UsageError, match="`k` is 0"):
        sm.summarize(table, sm.Top("a"), k=0)
