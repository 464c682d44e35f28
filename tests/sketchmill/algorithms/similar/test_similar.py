"""These tests run `similar` as its users do."""

import gzip
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

import sketchmill as sm
from sketchmill.algorithms import ordering
from sketchmill.algorithms.similar import job
from sketchmill.engines.inline import InlineEngine
from tests import texts


@pytest.fixture
def pages(write):
    """Return a folder, and the text of each of its documents."""
    random = np.random.default_rng(1)
    text = texts.prose(random, 300)
    known = {
        "a.txt": " ".join(text),
        "deep/b.html": " ".join(texts.edited(random, text, 2)),
        "deep/c.txt.gz": " ".join([*text, "é"]),
        "unlike.txt": " ".join(texts.prose(random, 300)),
        "hello.txt": "Hello",
        "bye.txt": "Bye",
        "empty.txt": "",
        "blank.txt": "\n",
    }
    contents = known | {
        "deep/b.html": f"<html><script>track(1)</script><p>{known['deep/b.html']}</p>",
        "deep/c.txt.gz": gzip.compress(known["deep/c.txt.gz"].encode("utf-16")),
        "picture.png": bytes(range(32)) * 9,
    }
    paths = [write(content, f"pages/{name}") for name, content in contents.items()]
    return paths[0].parent, known


def pairs_in(rows):
    return {(row["a"], row["b"]): row["similarity"] for row in rows}


def test_pairs_of_files(sketchmill, pages):
    folder, known = pages
    found = sketchmill("similar", folder)
    truth = texts.similar_pairs(known, 0.8)
    assert list(pairs_in(found.rows()).items()) == sorted(truth.items(), key=lambda pair: -pair[1])
    assert (len(truth), found.input["records"], len(found.input["skipped"])) == (3, 8, 1)
    assert "2 documents" in found.stderr


def test_the_neighbours_of_a_document_and_of_a_file_outside(sketchmill, pages, write):
    folder, known = pages
    truth = texts.similar_pairs(known, 0.8)
    found = sketchmill("similar", folder, "--query", folder / "a.txt")
    assert pairs_in(found.rows()) == {pair: truth[pair] for pair in truth if "a.txt" in pair}
    outside = str(write("HELLO!", "outside.txt"))
    found = sketchmill("similar", folder, "--query", outside, "--estimate", "--characters")
    assert pairs_in(found.rows()) == {(outside, "hello.txt"): 1}


def test_clusters_of_records_follow_a_chain_and_keep_the_longest(sketchmill, write):
    text = texts.prose(np.random.default_rng(2), 200)
    bodies = {f"chain {n}": " ".join(text[: 100 + 20 * n]) for n in range(5)}
    bodies |= {f"copy {n:04}": "<p>the <b>same</b> page</p>" for n in range(2000)}
    bodies |= {"copy plain": "The same page", "alone": "nothing like it", "none": None}
    path = write([json.dumps({"url": url, "body": body}) for url, body in bodies.items()])
    output = path.with_name("clusters.jsonl")
    options = ["--field", "body", "--id-field", "url", "--clusters", "--split-size", "50k"]
    found = sketchmill("similar", path, *options, "--output", output)
    expected = [
        {"cluster": kept, "size": len(names), "id": name, "keep": name == kept}
        for kept, start in (("copy 0000", "copy"), ("chain 4", "chain"))
        for names in [[name for name in bodies if name.startswith(start)]]
        for name in sorted(names, key=lambda name: name != kept)
    ]
    assert list(map(json.loads, output.read_text().splitlines())) == expected
    assert found.rows() == expected[:100]
    assert (
        f"Only the first 100 of 2,006 rows are listed here; {output} has them all" in found.stderr
    )


def test_records_without_ids_are_numbered_across_tasks(sketchmill, write):
    lines = [f"line number {n % 299}" for n in range(300)]
    found = sketchmill("similar", write(lines), "--field", "line", "--split-size", "2k")
    assert pairs_in(found.rows()) == {("#1", "#300"): 1}
    found = sm.similar(write(lines), field="line", split_size="2k", query="#300", engine="inline")
    assert pairs_in(found.rows) == {("#300", "#1"): 1}


@pytest.mark.parametrize(
    ("query", "complaint"),
    [
        ("twice", "several documents have the id"),
        ("#3", "several documents have the id"),
        ("#1", "no document has this id"),
        ("#7", "no document has this id"),
        ("#5", "has no words"),
        ("marks", "has no words"),
    ],
)
def test_a_query_must_name_one_document_with_words(query, complaint):
    ids = ["twice", "twice", None, "#3", None, "marks"]
    table = pa.table({"id": ids, "text": ["a", "b", "c", "d", None, "?!"]})
    with pytest.raises(sm.UsageError, match=complaint):
        sm.similar(table, field="text", id_field="id", query=query, engine="inline")


@pytest.mark.parametrize("clusters", [False, True])
@pytest.mark.parametrize(("lines", "stages"), [([], 1), (["one"], 1), (["one", "two"], 2)])
def test_without_candidates_the_later_stages_are_skipped(
    monkeypatch, tmp_path, clusters, lines, stages
):
    started, exchange = [], InlineEngine.exchange
    monkeypatch.setattr(InlineEngine, "exchange", lambda *a: started.append(a) or exchange(*a))
    table, output = pa.table({"text": pa.array(lines, pa.string())}), tmp_path / "none.csv"
    found = sm.similar(table, field="text", clusters=clusters, output=output, engine="inline")
    assert (found.rows, len(started)) == ([], stages)
    assert output.read_text().split() == ["cluster,size,id,keep" if clusters else "a,b,similarity"]


def test_rows_beyond_the_limit_need_an_output(monkeypatch, tmp_path):
    names = [f"{n:03}" for n in range(200)]
    table = pa.table({"id": names, "text": [f"page {n % 2}" for n in range(200)]})
    expected = [
        {"a": a, "b": b, "similarity": 1.0} for n, a in enumerate(names) for b in names[n + 2 :: 2]
    ]
    options = {"field": "text", "id_field": "id", "engine": "inline"}
    monkeypatch.setattr("sketchmill.algorithms.similar.stages._DRIVER_BYTES", 0)
    monkeypatch.setattr(ordering, "_DRIVER_BYTES", 1 << 16)
    monkeypatch.setattr(job, "MAX_ROWS", len(expected))
    assert sm.similar(table, **options).rows == expected
    monkeypatch.setattr(job, "MAX_ROWS", len(expected) - 1)
    with pytest.raises(sm.UsageError, match=r"more than 9,899 rows.*`output`.*clusters=True"):
        sm.similar(table, **options)
    found = sm.similar(table, output=tmp_path / "pairs.parquet", **options)
    assert found.rows == expected[:100]
    assert pyarrow.parquet.read_table(tmp_path / "pairs.parquet").to_pylist() == expected


@pytest.mark.parametrize("search", [{}, {"clusters": True}, {"query": "#70"}], ids=str)
def test_a_spark_dataframe_gives_the_rows_of_an_arrow_table(spark, monkeypatch, search):
    random = np.random.default_rng(3)
    originals = [texts.prose(random, 100) for _ in range(20)]
    bodies = [" ".join(texts.edited(random, originals[n % 20], n % 3)) for n in range(90)]
    expected = sm.similar(pa.table({"text": bodies}), field="text", engine="inline", **search).rows
    frame = spark.createDataFrame([(body,) for body in bodies], "text string")
    monkeypatch.setattr("sketchmill.algorithms.similar.stages._DRIVER_BYTES", 0)
    assert sm.similar(frame, field="text", **search).rows == expected != []


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({}, "name its text with `field`"),
        ({"field": ""}, "`field` is empty"),
        ({"field": "text", "threshold": "0.8"}, "`threshold` is '0.8'"),
        ({"field": "text", "shingle": 0}, "`shingle` is 0"),
        ({"field": "text", "seed": -1}, "`seed` is -1"),
        ({"field": "text", "clusters": "no"}, "`clusters` is 'no'"),
        ({"field": "text", "query": 7}, "`query` is 7"),
    ],
)
def test_errors_name_the_keyword(options, complaint):
    with pytest.raises(sm.UsageError, match=complaint):
        sm.similar(pa.table({"text": ["a"]}), **options)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--threshold", 80], "from 0.1 to 1"),
        (["--clusters", "--query", "a"], "give one"),
        (["--id-field", "url"], "without --field"),
        (["--field", "bdy"], 'did you mean "body"'),
    ],
)
def test_errors_name_the_flag(sketchmill, write, options, complaint):
    assert (
        complaint in sketchmill("similar", write(['{"body": "a"}']), *options, exit_code=2).stderr
    )
