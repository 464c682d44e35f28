"""These tests hold the steps of `similar` to brute force."""

import json
from contextlib import ExitStack

import numpy as np
import pyarrow as pa
import pytest

import sketchmill as sm
from sketches._core.columns.spans import Spans
from sketches.min_hash import MinHash, signatures
from sketchmill.algorithms.similar import candidates, comparing, components
from sketchmill.algorithms.similar.shingles import Shingling
from sketchmill.algorithms.similar.signing import Banding, Similarity
from sketchmill.algorithms.wordcount.tokenizer import tokenize
from sketchmill.engines.selection import Engines
from sketchmill.input.files.html_text import visible_text
from tests import texts


def rows_of(documents, **options):
    table = pa.table({"id": [*documents], "text": [*documents.values()]})
    return sm.similar(table, field="text", id_field="id", engine="inline", **options).rows


def pairs_of(documents, **options):
    rows = rows_of(documents, **options)
    pairs = {(row["a"], row["b"]): row["similarity"] for row in rows}
    assert list(pairs) == sorted(pairs, key=lambda pair: (-pairs[pair], pair))
    assert len(pairs) == len(rows)
    return pairs


def clusters_of(documents, **options):
    rows = rows_of(documents, clusters=True, **options)
    assert len({row["id"] for row in rows}) == len(rows)
    return texts.components((row["cluster"], row["id"]) for row in rows)


def families(length, count=30):
    random, documents = np.random.default_rng(length), {}
    for family in range(count):
        text = texts.prose(random, length)
        for member in range(7):
            text = texts.edited(random, text, random.integers(3))
            documents[f"{family}-{member}"] = " ".join(text)
    return documents | {
        "empty": "",
        "marks": "?!",
        "short": "a b",
        "SHORT": "A, b.",
        "other": "a c",
    }


@pytest.mark.parametrize("threshold", [0.3, 0.8, 1.0])
@pytest.mark.parametrize("shingling", [Shingling(), Shingling(2), Shingling(9, True)], ids=str)
def test_pairs_and_clusters_are_those_of_brute_force(shingling, threshold):
    documents, (length, characters, _) = families(60), shingling
    options = {"threshold": threshold, "shingle": length, "characters": characters}
    truth = texts.similar_pairs(documents, threshold, length=length, characters=characters)
    found = pairs_of(documents, **options)
    assert found.items() <= truth.items()
    assert len(found) >= 0.99 * len(truth)
    assert found["SHORT", "short"] == 1
    joined = clusters_of(documents, **options)
    for finer, coarser in ((texts.components(found), joined), (joined, texts.components(truth))):
        assert all(any(group <= other for other in coarser) for group in finer)


def test_estimates_are_near_the_truth():
    documents = families(200)
    found = pairs_of(documents, threshold=0.7, estimate=True)
    truth = texts.similar_pairs(documents, 0.5)
    assert {pair for pair, similarity in truth.items() if similarity > 0.85} <= found.keys()
    assert max(abs(found[pair] - truth[pair]) for pair in found) < 0.12


@pytest.mark.parametrize("threshold", [0.1, 0.5, 0.8, 0.9])
@pytest.mark.parametrize("union", [10, 100, 1000])
def test_pairs_just_at_the_threshold_become_candidates(threshold, union):
    trials, banding = 4000, Banding.for_threshold(threshold)
    hashes = np.random.default_rng(union).integers(0, 2**63, (trials, union))
    keys = [
        banding.keys(signatures(hashes[:, :size].flatten(), np.arange(trials + 1) * size, 256))
        for size in (union, round(threshold * union))
    ]
    assert (keys[0] == keys[1]).any(axis=1).mean() >= 0.99


def test_every_threshold_has_a_banding_with_the_promised_recall():
    for threshold in np.linspace(0.1, 1, 181):
        bands, rows = Banding.for_threshold(threshold)
        assert 1 - (1 - threshold**rows) ** bands >= 0.99


def test_near_copies_of_two_like_pages_take_few_comparisons(monkeypatch):
    random = np.random.default_rng(1)
    page = texts.prose(random, 300)
    pages = [" ".join(page), " ".join(page[:250] + texts.prose(random, 50))]
    documents = {str(n): f"{pages[n % 2]} visitor {n // 4}" for n in range(2000)}
    compared, connect = [], comparing.connect

    def counting(*arguments):
        roots, count = connect(*arguments)
        compared.append(count)
        return roots, count

    monkeypatch.setattr(comparing, "connect", counting)
    assert clusters_of(documents) == {frozenset(map(str, range(n, 2000, 2))) for n in (0, 1)}
    assert 0 < sum(compared) < 5 * len(documents)


def test_the_jobs_signature_is_the_librarys():
    text, sketch = "One fish, two fish; red fish, blue fish", MinHash()
    sketch.update_many([" ".join(shingle) for shingle in texts.shingles(text, 3)])
    signed = Similarity(Shingling(3), 0.8).signatures(tokenize(Spans.of_text(text)))
    assert signed[0].tolist() == sketch.signature().tolist()


def test_html_is_reduced_to_what_a_reader_sees():
    page = (
        "<!DOCTYPE html><title>Caf&eacute;</title><style>p{}</style><script>a<b</script><!-- no -->"
        "<p title='x > y'>un<b>bro</b>k&shy;en</p><p>next<br>line<![what]> 1 < 2 &amp; end"
    )
    assert " ".join(visible_text(page).split()) == "Café unbroken next line 1 < 2 & end"


def check_contraction(monkeypatch, **options):
    monkeypatch.setattr(components, "MAX_EDGES_IN_ONE_TASK", 40)
    edges = [(n, n + 1) for n in range(300) if n % 125] + [(400, n) for n in range(401, 410)]
    nodes, others = zip(*edges, strict=True)
    rows = pa.record_batch({"node": nodes, "other": others, "edge": range(len(edges))})
    graph = components.Graph(rows.schema, 16)

    def label(number, blocks):
        own = graph.rows.receive_all(blocks)
        labels = components.label_components(own).tolist()
        indices = own["edge"].to_pylist()
        return [(index, (number, each)) for index, each in zip(indices, labels, strict=True)]

    with ExitStack() as cleanup:
        engine = Engines(options, cleanup).choose(0)
        halves = engine.tasks([rows[:100], rows[100:]])
        sent = engine.exchange(lambda _, half: graph.send([half]), halves)
        tasks = engine.map(label, graph.by_component(engine, sent))
    labels = sorted(pair for task in tasks for pair in task)
    assert [index for index, _ in labels] == list(range(len(edges)))
    found = texts.components((node, each) for index, each in labels for node in edges[index])
    assert {group & {*nodes, *others} for group in found} == texts.components(edges)
    assert len({each for _, each in labels}) == len(found)


def test_a_graph_too_large_for_one_task_is_contracted(monkeypatch):
    check_contraction(monkeypatch, engine="inline")


def test_a_graph_is_contracted_on_spark(monkeypatch, spark):
    check_contraction(monkeypatch, spark=spark)


def check_both_joins(monkeypatch, tmp_path, limits, **engine):
    documents = families(60)
    old, new = (dict(list(documents.items())[half::2]) for half in (0, 1))
    for name, half in {"old": old, "new": new}.items():
        lines = (json.dumps({"id": key, "text": text}) + "\n" for key, text in half.items())
        (tmp_path / f"{name}.jsonl").write_text("".join(lines))
    options = {"field": "text", "id_field": "id", "split_size": "9k", "threshold": 0.8} | engine
    expected = {
        (*sorted(pair, key=old.__contains__), similarity)
        for pair, similarity in texts.similar_pairs(documents, 0.8).items()
        if (pair[0] in old) != (pair[1] in old)
    }
    for limit in limits:
        with monkeypatch.context() as patch:
            if limit is not None:
                patch.setattr(candidates, limit, 30)
            rows = sm.similar(
                tmp_path / "new.jsonl", against=tmp_path / "old.jsonl", **options
            ).rows
        assert sorted((row["a"], row["b"], row["similarity"]) for row in rows) == sorted(expected)
    assert len(expected) > 100


def test_links_too_many_for_the_driver_give_the_same_pairs(monkeypatch, tmp_path):
    limits = [None, "_MAX_COLLECTED_LINKS", "_MAX_SHARED_LINKS"]
    check_both_joins(monkeypatch, tmp_path, limits, engine="inline")


def test_spark_joins_links_in_place_and_by_a_shuffle(monkeypatch, tmp_path, spark):
    check_both_joins(monkeypatch, tmp_path, [None, "_MAX_SHARED_LINKS"], spark=spark)


def test_clusters_do_not_depend_on_the_size_of_a_task(monkeypatch):
    documents = families(60)
    expected = rows_of(documents, clusters=True, threshold=0.6)
    monkeypatch.setattr(components, "MAX_EDGES_IN_ONE_TASK", 5)
    monkeypatch.setattr(comparing, "_CONTENT_BYTES_AT_ONCE", 1000)
    assert rows_of(documents, clusters=True, threshold=0.6) == expected
    assert len(expected) > 200
