"""This module finds the value at a given rank with quickselect, which avoids a full sort."""

from typing import Any

from numpy.typing import NDArray

from sketches._core.jit.compiled import Floats, inlined, kernel


def largest_at(values: Floats, rank: int) -> float:
    """Return the value at index `rank` in descending order, so that rank 0 is the maximum.

    NumPy's `partition` is slow on counts, which are mostly ties: it took 1.4 ms for 16,384 values.
    """
    if not 0 <= rank < len(values):
        raise IndexError(f"there is no rank {rank} among {len(values)} values")
    return _select(values.copy(), rank)


@kernel
def _select(values: Floats, rank: int) -> float:
    return float(select(values, len(values), rank))


@inlined
def select(values: NDArray[Any], size: int, rank: int) -> Any:
    """Return the value at a descending rank among the first `size` values, and overwrite them."""
    while True:
        pivot = values[2654435761 % size]  # An arbitrary index keeps sorted input from being slow.
        above = below = 0
        for row in range(size):
            above += values[row] > pivot
            below += values[row] < pivot
        if above <= rank < size - below:
            return pivot
        upward, kept = rank < above, 0
        if not upward:
            rank -= size - below
        for row in range(size):
            value = values[kept] = values[row]
            kept += value > pivot if upward else value < pivot
        size = kept
