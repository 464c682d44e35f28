"""The fixed order in which partial results are merged.

Part n is merged with the others of its block, n // FAN_IN, from left to right; then the blocks
are merged in the same way. The order depends on the number of parts alone, so a sketch that is
sensitive to order gives the same answer on every run and on any number of cores.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import TypeVar

# Each level beyond the first costs a shuffle. With 32, four levels merge a million tasks.
FAN_IN = 32

Part = TypeVar("Part")


def merge_in_order(parts: Iterable[Part], count: int, merge: Callable[[Part, Part], Part]) -> Part:
    """Merge `count` parts, at least one, holding only one partial result for each level."""
    remaining = iter(parts)
    block = 1
    while block * FAN_IN < count:
        block *= FAN_IN
    if block == 1:
        return functools.reduce(merge, itertools.islice(remaining, count))
    blocks = (
        merge_in_order(remaining, min(block, count - start), merge)
        for start in range(0, count, block)
    )
    return functools.reduce(merge, blocks)
