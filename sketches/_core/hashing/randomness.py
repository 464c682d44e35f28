"""This module gives the randomized sketches random numbers that are the same on every run.

A sketch's random state is one 63-bit integer. It is derived from the seed and the stream number,
and is then mixed with a digest of each batch. Parts with different data therefore draw independent
numbers even if they were not created with `spawn`.
"""

import math

import mmh3
import numpy as np
from numpy.typing import NDArray

from sketches._core.hashing.murmur import mix
from sketches._core.jit.compiled import Floats, Integers, kernel
from sketches._core.serialization.byte_format import ByteReader

_STEP = np.uint64(0x9E3779B97F4A7C15)


def derive_state(*numbers: int) -> int:
    """Return a 63-bit random state that is a hash of all the given integers."""
    return mmh3.mmh3_x64_128_utupledigest(b"%d," * len(numbers) % numbers, 9001)[0] >> 1


def digest_of(values: NDArray[np.generic]) -> int:
    """Return a 64-bit hash of an array's contents."""
    return mmh3.mmh3_x64_128_utupledigest(np.ascontiguousarray(values).data, 9001)[0]


def read_state(reader: ByteReader) -> int:
    """Read a serialized random state, and check that it is in range."""
    state = reader.integer()
    reader.require(0 <= state < 2**63, "the random state is out of range")
    return state


def draw_priorities(
    state: int, rows: int, weights: Floats, limit: float
) -> tuple[Integers, Floats]:
    """Draw a random priority for each row, and return those below `limit` with their rows.

    The result is the row indexes and then their priorities. A priority is exponentially
    distributed, with the row's weight as its rate; an empty `weights` gives every row the weight 1.
    The rows with the smallest priorities are then a weighted sample without replacement (Efraimidis
    and Spirakis, 2006).
    """
    chosen, priorities = np.empty(rows, np.int64), np.empty(rows, np.float64)
    count = _draw_priorities(state, weights, limit, chosen, priorities)
    return chosen[:count], priorities[:count]


@kernel
def _draw_priorities(
    state: int, weights: Floats, limit: float, chosen: Integers, priorities: Floats
) -> int:
    count = 0
    for row in range(len(chosen)):
        weight = weights[row] if len(weights) else 1.0
        uniform = float(mix(np.uint64(state) + np.uint64(row) * _STEP)) * 2.0**-64
        # Since -log(1 - u) >= u, this test rejects most rows without computing a logarithm.
        if uniform < limit * weight:
            chosen[count] = row
            priorities[count] = -math.log1p(-min(uniform, 1 - 2.0**-53)) / weight
            count += priorities[count] < limit
    return count
