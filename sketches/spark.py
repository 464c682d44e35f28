"""Sketches in your own Spark code. This is the library's only module that imports pyspark."""

import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from sketches.merge_tree import FAN_IN, Part

if TYPE_CHECKING:
    from pyspark import RDD

__all__ = ["reduce_in_order"]


def reduce_in_order(
    parts: "RDD[tuple[int, Part]]", count: int, merge: Callable[[Part, Part], Part]
) -> Part:
    """Merge parts numbered 0 to count - 1 in a fixed tree, whichever task finishes first.

    Spark's own `treeReduce` merges in order of arrival, which changes some sketches' answers.
    """

    def merge_block(block: Iterable[tuple[int, Part]]) -> Part:
        ordered = sorted(block, key=lambda numbered: numbered[0])
        return functools.reduce(merge, (part for _, part in ordered))

    while count > FAN_IN:
        count = -(-count // FAN_IN)
        blocks = parts.keyBy(lambda numbered: numbered[0] // FAN_IN)
        parts = blocks.groupByKey(count, int).mapValues(merge_block)
    return merge_block(parts.collect())
