"""Word count on 500 MB of text, beside Spark's DataFrames and DuckDB."""

from pathlib import Path
from typing import Any

import duckdb

from benchmarks.harness import CORES, print_ratios, require, sketchmill, timed, warm_spark
from benchmarks.texts import print_memory, prose, scale_option

TOP = 100
# The text has apostrophes only within words and is in NFC, so the peers are spared both rules.
BETWEEN_WORDS = r"[^\p{L}\p{M}\p{Nd}']+"


def top_of(found: dict[str, Any]) -> list[tuple[str, int]]:
    rows = found["results"]
    return [(row["item"], row["estimate"]) for row in rows if row["measure"] == "wordcount"]


def by_spark(spark: Any, path: Path) -> list[tuple[str, int]]:
    from pyspark.sql.functions import desc, explode, lower, split

    words = spark.read.text(str(path)).select(explode(split(lower("value"), BETWEEN_WORDS)))
    counts = words.where("col != ''").groupBy("col").count()
    return [tuple(row) for row in counts.orderBy(desc("count"), "col").limit(TOP).collect()]


def by_duckdb(path: Path) -> list[tuple[str, int]]:
    query = f"""
        select word, count(*) as total from (
            select unnest(regexp_split_to_array(lower(line), $between)) as word
            from read_csv($path, columns = {{line: varchar}}, delim = '\t', quote = '',
                          header = false, auto_detect = false)
        ) where word != '' group by word order by total desc, word limit {TOP}
    """
    with duckdb.connect(config={"threads": CORES}) as connection:
        return connection.execute(query, {"path": str(path), "between": BETWEEN_WORDS}).fetchall()


def main() -> None:
    size = int(500e6 * scale_option(__doc__).parse_args().scale)
    path, tenth, seconds = prose(size), prose(size // 10), {}
    with warm_spark() as spark:
        seconds["sketchmill"], found = timed(lambda: sketchmill("wordcount", path, "-k", TOP))
        seconds["sketchmill --approximate"], sketched = timed(
            lambda: sketchmill("wordcount", path, "-k", TOP, "--approximate")
        )
        truth = dict(top_of(found))
        for row in sketched["results"]:
            if row["item"] in truth:
                require(row["lower"] <= truth[row["item"]] <= row["upper"], "a sketch's bounds")
        peers = {"Spark DataFrame": lambda text: by_spark(spark, text), "DuckDB": by_duckdb}
        for name, peer in peers.items():
            small = peer(tenth)  # It warms the peer up.
            seconds[name], counts = timed(lambda peer=peer: peer(path), 1, warm_up=False)
            require(counts == top_of(found), f"the {TOP} most frequent words, by {name}")
    print_ratios(f"The {TOP} most frequent words of {size / 1e6:,.0f} MB", seconds)
    inputs = {f"{size / 1e7:,.0f} MB": (tenth, small), f"{size / 1e6:,.0f} MB": (path, counts)}
    print_memory(
        "Peak memory of wordcount",
        {name: ["wordcount", text, "-k", TOP] for name, (text, _) in inputs.items()},
        lambda name, found: require(top_of(found) == inputs[name][1], f"the words of {name}"),
    )


if __name__ == "__main__":
    main()
