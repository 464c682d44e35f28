"""This benchmark finds near-duplicates among 100,000 pages, beside Spark ML and rensa.

It also deduplicates those pages in a whole process, and measures the recall on real documents
against brute force and the speed of signatures beside rensa and datasketch.
"""

import functools
import glob
import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse
from scipy.sparse.csgraph import connected_components

import sketchmill as sm
from benchmarks.harness import (
    print_ratios,
    print_table,
    require,
    timed,
    timed_in_turns,
    warm_spark,
    whole_process,
)
from benchmarks.programs import python_process
from benchmarks.texts import pages, print_memory, scale_option
from sketches._core.columns.items import as_items
from sketches._core.columns.spans import Spans
from sketches._core.hashing.murmur import hash_items
from sketches.min_hash import signatures
from sketchmill.algorithms.similar.shingles import Shingling
from sketchmill.algorithms.similar.signing import Similarity
from sketchmill.algorithms.wordcount.tokenizer import tokenize
from sketchmill.input.values.text import decode
from tests.texts import shingles

DOCUMENTS, THRESHOLD, SHINGLE = 100_000, 0.8, 5
# MinHashLSH has bands of one value, so it misses a pair at the threshold with chance 0.2^tables.
# This is the fewest for 99%.
HASH_TABLES = 3
SIGNED_DOCUMENTS, SIGNATURE_SIZE = 5000, 256
Pairs = dict[tuple[str, str], float]

# rensa starts from tokens and finds candidates, so Python cuts the shingles and checks the pairs.
# With 20 bands of 6 values, a pair at the threshold is a candidate with a chance of 99.8%.
RENSA = f"""
import functools, json, sys, rensa
pages = [json.loads(line) for line in open(sys.argv[1], "rb")]
def shingles(page):
    words = page["text"].split()
    return list(map(" ".join, zip(*(words[start:] for start in range({SHINGLE})))))
signed = []
for start in range(0, len(pages), 200):
    signed += rensa.RMinHash.from_token_sets(list(map(shingles, pages[start:start + 200])), 120, 1)
index, found = rensa.RMinHashLSH({THRESHOLD}, 120, 20), []
index.insert_many(signed)
set_of = functools.cache(lambda number: set(shingles(pages[number])))
for one, others in enumerate(index.query_all(signed)):
    for other in filter(one.__lt__, others):
        shared = len(set_of(one) & set_of(other))
        similarity = shared / (len(set_of(one)) + len(set_of(other)) - shared)
        if similarity >= {THRESHOLD}:
            found.append([*sorted([pages[one]["id"], pages[other]["id"]]), similarity])
print(json.dumps(found))
"""


def pairs_of(rows: list[dict[str, Any]]) -> Pairs:
    """Return the similarity of each pair in some result rows."""
    return {(row["a"], row["b"]): row["similarity"] for row in rows}


def by_sketchmill(path: Path, **engine: Any) -> Pairs:
    """Find the pairs among generated pages, on the engine that the keywords choose."""
    return pairs_of(
        sm.similar(path, field="text", id_field="id", threshold=THRESHOLD, **engine).rows
    )


def command(path: Path) -> list[object]:
    """Return the arguments that do the same in a process of its own."""
    return ["similar", path, "--field", "text", "--id-field", "id", "--threshold", THRESHOLD]


def brute_force(members: Any, names: list[str]) -> Pairs:
    """Find the true pairs, by multiplying a matrix of documents by shingles with its transpose."""
    members.sum_duplicates()
    members.data[:] = 1
    shared, sizes = scipy.sparse.triu(members @ members.T, 1).tocoo(), np.diff(members.indptr)
    jaccard = shared.data / (sizes[shared.row] + sizes[shared.col] - shared.data)
    return {
        tuple(sorted((names[shared.row[index]], names[shared.col[index]]))): jaccard[index]
        for index in np.flatnonzero(jaccard >= THRESHOLD)
    }


def real_pairs(texts: Mapping[str, str]) -> Pairs:
    """Return the true pairs among some texts, which plain Python cuts into shingles."""
    numbers: dict[object, int] = {}
    rows = [
        [numbers.setdefault(each, len(numbers)) for each in shingles(t)] for t in texts.values()
    ]
    columns, firsts = np.concatenate(rows).astype(int), np.cumsum([0, *map(len, rows)])
    return brute_force(scipy.sparse.csr_array((np.ones(len(columns)), columns, firsts)), [*texts])


def generated_pairs(path: Path) -> Pairs:
    """Return the true pairs among generated pages, which all have the same number of words."""
    import pyarrow.compute as compute
    import pyarrow.json

    table = pyarrow.json.read_json(path)
    words = compute.split_pattern(table["text"].combine_chunks(), " ").flatten().dictionary_encode()
    ranks = words.indices.to_numpy().reshape(table.num_rows, -1)
    codes = np.random.default_rng(0).integers(0, 2**63, (SHINGLE, len(words.dictionary)))
    count = ranks.shape[1] - SHINGLE + 1
    hashes = sum(codes[index][ranks[:, index : index + count]] for index in range(SHINGLE))
    columns = pa.array(hashes.ravel()).dictionary_encode().indices.to_numpy().copy()
    firsts = np.arange(table.num_rows + 1) * count
    members = scipy.sparse.csr_array((np.ones(len(columns), np.int32), columns, firsts))
    return brute_force(members, table["id"].to_pylist())


def by_spark_ml(spark: Any, path: Path) -> Pairs:
    """Find the pairs among generated pages with Spark ML."""
    from pyspark.ml.feature import HashingTF, MinHashLSH, NGram, Tokenizer

    frame = spark.read.json(str(path), "id string, text string").repartition(os.cpu_count())
    frame = Tokenizer(inputCol="text", outputCol="words").transform(frame)
    frame = NGram(n=SHINGLE, inputCol="words", outputCol="shingles").transform(frame)
    hashing = HashingTF(numFeatures=1 << 30, binary=True, inputCol="shingles", outputCol="set")
    sets = hashing.transform(frame).select("id", "set")
    model = MinHashLSH(inputCol="set", outputCol="hashes", numHashTables=HASH_TABLES, seed=1).fit(
        sets
    )
    signed = model.transform(sets).cache()
    joined = model.approxSimilarityJoin(signed, signed, 1 - THRESHOLD + 1e-9)
    rows = joined.where("datasetA.id < datasetB.id").select("datasetA.id", "datasetB.id", "distCol")
    found = {(a, b): 1 - distance for a, b, distance in rows.collect()}
    signed.unpersist()
    return found


def recall_row(name: str, found: Pairs, truth: Pairs, is_ours: bool = True) -> list[object]:
    """Check some pairs against the true ones, and return a row of the table of recalls."""
    hits = len(found.keys() & truth.keys())
    require(hits >= 0.99 * len(truth), f"the recall of {name}")
    require(not is_ours or found.items() <= truth.items(), f"a false pair or similarity in {name}")
    return [name, f"{len(truth):,}", f"{hits / max(len(truth), 1):.2%}", len(found) - hits]


def real_documents(pattern: str) -> list[list[object]]:
    """Measure the recall on the files of a glob, and return the rows for the table of recalls."""
    paths = {}  # The job reads a file that has several names once, under the first.
    for path in sorted(filter(os.path.isfile, glob.glob(pattern, recursive=True))):
        paths.setdefault(os.stat(path).st_ino, path)
    if len(paths) < 2:
        print(f"No real documents at {pattern}; name some with --documents.")
        return []
    folder = os.path.commonpath(list(paths.values()))
    texts = {
        os.path.relpath(each, folder): decode(Path(each).read_bytes()) for each in paths.values()
    }
    found = pairs_of(sm.similar(pattern, threshold=THRESHOLD).rows)
    return [recall_row(f"sketchmill, {len(texts):,} real documents", found, real_pairs(texts))]


def compare_processes(count: int, truth: Pairs) -> list[object]:
    """Time the command and rensa as whole processes, and return rensa's row of the recalls."""
    runs = {
        "sketchmill": functools.partial(whole_process, *command(pages(count))),
        "rensa": functools.partial(python_process, RENSA, pages(count)),
    }
    found = timed_in_turns(runs, 3)
    recall_row("the command", pairs_of(found["sketchmill"][1]["results"]), truth)
    print_ratios(f"{count:,} pages, whole processes", {name: found[name][0] for name in runs})
    theirs = {(a, b): similarity for a, b, similarity in found["rensa"][1]}
    return recall_row(f"rensa, {count:,} pages", theirs, truth, False)


def compare_signatures(path: Path) -> None:
    """Print the time that each library takes for a signature."""
    import datasketch
    import rensa

    with path.open() as file:
        texts = [
            json.loads(line)["text"] for line, _ in zip(file, range(SIGNED_DOCUMENTS), strict=False)
        ]
    sets = [[" ".join(shingle) for shingle in shingles(text)] for text in texts]
    encoded = [[shingle.encode() for shingle in each] for each in sets]
    column, firsts = Spans.of_array(pa.array(texts)), np.cumsum([0, *map(len, sets)])
    similarity = Similarity(Shingling(SHINGLE), THRESHOLD)

    def from_lists() -> Any:
        items, _ = as_items(pa.array(sets, pa.list_(pa.string())).flatten())
        return signatures(hash_items(items)[0].view(np.int64), firsts, SIGNATURE_SIZE)

    matrix = rensa.RMinHash.digest_matrix_from_token_sets
    seconds = {}
    seconds["sketchmill, from the text"], ours = timed(
        lambda: similarity.signatures(tokenize(column))
    )
    seconds["sketchmill, from lists of shingles"], listed = timed(from_lists)
    seconds["rensa, from lists of shingles"], _ = timed(lambda: matrix(sets, SIGNATURE_SIZE, 1))
    seconds["datasketch, from lists of shingles"], _ = timed(
        lambda: datasketch.MinHash.bulk(encoded, num_perm=SIGNATURE_SIZE), 1, warm_up=False
    )
    require((ours == listed).all(), "signatures from text and from lists")
    rows = [[name, f"{1e6 * taken / len(texts):.1f}"] for name, taken in seconds.items()]
    title = f"A signature of {SIGNATURE_SIZE} values, for each of {len(texts):,} documents"
    print_table(title, ["", "microseconds a document"], rows)


def deduplication_row(path: Path, truth: Pairs, engine: str) -> list[object]:
    """Deduplicate generated pages in a whole process, check the folder, and return a table row."""
    with tempfile.TemporaryDirectory() as folder:
        kept, listed = Path(folder, "kept"), Path(folder, "removed.jsonl")
        options = ["--deduplicated", kept, "--output", listed, "--engine", engine]
        seconds, _ = timed(lambda: whole_process(*command(path), *options), 1, warm_up=False)
        rows = map(json.loads, listed.read_text().splitlines())
        removed = {int(row["id"][1:]): int(row["kept"][1:]) for row in rows}
        written = b"".join(part.read_bytes() for part in sorted(kept.glob("part-*")))
    lines = path.read_bytes().splitlines(keepends=True)  # The page "pN" is on line N.
    others = b"".join(line for number, line in enumerate(lines) if number not in removed)
    require(written == others, "the bytes of the kept pages")
    ends = np.array([[int(name[1:]) for name in pair] for pair in truth]).T
    graph = scipy.sparse.coo_array((np.ones(len(truth)), tuple(ends)), (len(lines), len(lines)))
    groups, labels = connected_components(graph, directed=False)
    is_sound = all(labels[a] == labels[b] and b not in removed for a, b in removed.items())
    require(is_sound, "a kept page in the true cluster of each removed one")
    require(len(removed) >= 0.99 * (len(lines) - groups), "the share of duplicates removed")
    return [engine, f"{seconds:.2f}", f"{len(removed):,}", f"{len(lines) - groups:,}"]


def compare_deduplication(count: int, truth: Pairs) -> None:
    """Print the time of a whole deduplication on each engine."""
    by_sketchmill(pages(count), engine="inline")  # This compiles the kernels and caches the file.
    rows = [deduplication_row(pages(count), truth, engine) for engine in ("inline", "spark")]
    headings = ["engine", "seconds", "removed", "removed by brute force"]
    print_table(f"Deduplication of {count:,} pages, as a whole process", headings, rows)


def main() -> None:
    """Run all the measurements, and print their tables."""
    parser = scale_option(__doc__)
    parser.add_argument(
        "--documents", default="/usr/share/doc/*/copyright", help="A glob of real files."
    )
    parser.add_argument(
        "--peer-share", type=float, default=1, help="The share of the pages that Spark ML gets."
    )
    options = parser.parse_args()
    count = int(DOCUMENTS * options.scale)
    peer_count, timings = int(count * options.peer_share), {}
    truths = {size: generated_pairs(pages(size)) for size in {count // 10, peer_count, count}}
    with warm_spark() as spark:
        recalls = real_documents(options.documents)
        for size in dict.fromkeys([count, peer_count]):
            run, seconds = functools.partial(by_sketchmill, pages(size)), {}
            seconds["sketchmill, on Spark"], found = timed(functools.partial(run, spark=spark))
            seconds["sketchmill, inline"], inline = timed(functools.partial(run, engine="inline"))
            require([*inline.items()] == [*found.items()], "the same rows from both engines")
            timings[size] = seconds
            recalls.append(recall_row(f"sketchmill, {size:,} pages", found, truths[size]))
        by_spark_ml(spark, pages(count // 100))
        timings[peer_count]["Spark ML MinHashLSH"], found = timed(
            lambda: by_spark_ml(spark, pages(peer_count)), 1, warm_up=False
        )
        recalls.append(
            recall_row(f"Spark ML, {peer_count:,} pages", found, truths[peer_count], False)
        )
    for size, seconds in timings.items():
        print_ratios(f"Pairs of similarity {THRESHOLD} or more among {size:,} pages", seconds)
    recalls.append(compare_processes(count, truths[count]))
    print_table("Against brute force", ["", "pairs", "recall", "false pairs"], recalls)
    compare_deduplication(count, truths[count])
    compare_signatures(pages(count))
    sizes = {f"{size:,} pages": size for size in (count // 10, count)}
    print_memory(
        "Peak memory of similar on Spark",
        {name: [*command(pages(size)), "--engine", "spark"] for name, size in sizes.items()},
        lambda name, found: recall_row(name, pairs_of(found["results"]), truths[sizes[name]]),
    )


if __name__ == "__main__":
    main()
