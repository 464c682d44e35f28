"""Time the DataFrame functions beside Spark's own sketches, with many groups.

python -m benchmarks.dataframes [ROWS [GROUPS]]
"""

import sys
import time
from collections import defaultdict
from contextlib import suppress
from statistics import median

import psutil
from pyspark.sql import DataFrame, SparkSession

from benchmarks.harness import CORES, print_table, require, warm_spark
from sketches import DDSketch, HyperLogLog, MisraGries
from sketches import spark as sketched

REPEATS = 3


def cpu_seconds() -> float:
    """Return the CPU time of this process, the JVM and the Python workers."""
    total = 0.0
    for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])
    return total


def requests(spark: SparkSession, rows: int, groups: int) -> DataFrame:
    """Return cached requests, in which the rows of every group are spread over all partitions."""
    frame = spark.range(rows, numPartitions=CORES).selectExpr(
        f"pmod(xxhash64(id, 1), {groups}) as customer",
        "concat('client-', pmod(xxhash64(id, 2), 50000)) as client",
        "concat('/page/', pmod(xxhash64(id, 3), 20)) as path",
        "pmod(xxhash64(id, 4), 100000) / 100 as latency",
    )
    frame.cache().createOrReplaceTempView("requests")
    return frame


def main(rows: int = 1_000_000, groups: int = 100_000) -> None:
    """Print the time of each question. Its answers are summed, and compared with the exact sum."""
    with warm_spark() as spark:
        frame = requests(spark, rows, groups)

        def built(column: str, kind: type) -> DataFrame:
            return sketched.aggregate(frame, column, kind, by="customer")

        def grouped(expression: str, source: str = "requests") -> DataFrame:
            return spark.sql(f"select {expression} as estimate from {source} group by customer")

        counts = "(select customer, count(*) n from requests group by customer, path)"
        lower_median = "sort_array(collect_list(latency))[int((count(*) - 1) / 2)]"
        questions = {
            "distinct": (
                grouped("count(distinct client)"),
                lambda: sketched.distinct(built("client", HyperLogLog)),
                lambda: grouped("hll_sketch_estimate(hll_sketch_agg(client))"),
            ),
            "top": (
                grouped("max(n)", counts),
                lambda: sketched.top(built("path", MisraGries), 5).where("rank = 1"),
                lambda: grouped("approx_top_k(path, 5, 64)[0].count"),
            ),
            "quantiles": (
                grouped(lower_median),
                lambda: sketched.quantiles(built("latency", DDSketch), [0.5]),
                lambda: grouped("percentile_approx(latency, 0.5)"),
            ),
        }
        table = []
        for name, (exact, *contenders) in questions.items():
            truth, times = exact.groupBy().sum("estimate").first()[0], defaultdict(list)
            for _ in range(1 + REPEATS):
                for index, answer in enumerate(contenders):
                    wall, cpu = time.perf_counter(), cpu_seconds()
                    total = answer().groupBy().sum("estimate").first()[0]
                    times[index, "wall"].append(time.perf_counter() - wall)
                    times[index, "CPU"].append(cpu_seconds() - cpu)
                    require(abs(total / truth - 1) < 0.001, f"{name}: {total}, not {truth}")
            for clock in ("wall", "CPU"):
                ours, theirs = (median(times[index, clock][1:]) for index in (0, 1))
                table.append([name, clock, *(f"{x:.2f}" for x in (ours, theirs, ours / theirs))])
        headings = ["question", "seconds", "sketches.spark", "Spark", "ratio"]
        print_table(f"{rows:,} rows in {groups:,} groups", headings, table)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
