"""This module builds sketches from RDDs, and merges partial results in a fixed order."""

import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from sketches._core import partitions
from sketches._core.merge_tree import Part, block_of, level_sizes, merge_numbered
from sketches._core.partitions import AnySketch
from sketches.sketch import Sketch
from sketches.spark.arguments import as_prototype

if TYPE_CHECKING:
    from pyspark import RDD


def fold(
    rdd: "RDD[Any]", sketch: AnySketch | Callable[[], AnySketch], *, weighted: bool = False
) -> AnySketch:
    """Return one sketch of all values in an RDD.

    The same partitions give the same bytes on every run.

    Args:
        rdd: The values to summarize.
        sketch: A sketch class, a function that returns a sketch, or a sketch of which only the
            parameters are used.
        weighted: Whether each element is a (value, weight) pair.
    """
    prototype = as_prototype(sketch, weighted)

    def fold_partition(number: int, rows: Iterable[object]) -> list[tuple[int, AnySketch]]:
        return [(number, partitions.fold_values(rows, prototype.spawn(number), weighted))]

    if not (count := rdd.getNumPartitions()):
        return prototype
    return reduce_in_order(rdd.mapPartitionsWithIndex(fold_partition), count, Sketch.merge)


def fold_by_key(
    rdd: "RDD[tuple[Any, Any]]",
    sketch: AnySketch | Callable[[], AnySketch],
    *,
    weighted: bool = False,
) -> "RDD[tuple[Any, AnySketch]]":
    """Return an RDD of (key, sketch) pairs, with one sketch of the values of each key.

    A key's partial sketches are merged in order of partition, so the same partitions give the same
    bytes on every run.

    Args:
        rdd: The (key, value) pairs to summarize.
        sketch: A sketch class, a function that returns a sketch, or a sketch of which only the
            parameters are used.
        weighted: Whether each element is a (key, (value, weight)) pair.
    """
    prototype = as_prototype(sketch, weighted)
    parts = rdd.mapPartitionsWithIndex(
        lambda number, pairs: partitions.fold_pairs(pairs, prototype, weighted, number)
    )
    return parts.groupByKey().mapValues(lambda numbered: merge_numbered(numbered, Sketch.merge))


def reduce_in_order(
    parts: "RDD[tuple[int, Part]]", count: int, merge: Callable[[Part, Part], Part]
) -> Part:
    """Merge the parts in a fixed tree, whichever task finishes first, and return the result.

    Spark's own `treeReduce` merges in order of arrival, which changes some sketches' answers.

    Args:
        parts: An RDD of (number, part) pairs, numbered from 0 to count - 1.
        count: The number of parts, which must be at least one.
        merge: A function that returns the merge of two parts. It may modify the first.
    """
    merge_block = functools.partial(merge_numbered, merge=merge)
    for block_count in level_sizes(count):
        blocks = parts.keyBy(lambda numbered: block_of(numbered[0]))
        parts = blocks.groupByKey(block_count, int).mapValues(merge_block)
    return merge_block(parts.collect())
