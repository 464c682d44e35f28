"""This module gives kernels single machine instructions, such as vector compares and bit counts.

The functions here are only declared, and `instructions` emits their code. A negative position does
not wrap around as a Python index does. When NUMBA_BOUNDSCHECK=1 is set, as it is in the tests,
every byte that an instruction touches is checked against the array's bounds.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketches._core.jit.compiled import Bytes, inlined, intrinsic

VECTOR_BYTES, WIDE_BYTES = 32, 64

byte_at: Callable[[Bytes, int], int] = intrinsic("byte_at")
"""Return the byte at a position, from 0 to 255, as a signed 64-bit integer."""

word_at: Callable[[Bytes, int], np.uint64] = intrinsic("word_at")
"""Return the eight bytes that start at a position, as a little-endian word."""

matches: Callable[[Bytes, int, int], int] = intrinsic("matches")
"""Return a 32-bit mask in which bit i is set if data[position + i] equals the given byte."""

wide_matches: Callable[[Bytes, int, int], int] = intrinsic("wide_matches")
"""Return what `matches` does for 64 bytes. The mask is negative if the last of them matches."""

within: Callable[[Bytes, int, int, int], int] = intrinsic("within")
"""Return a 32-bit mask in which bit i is set if first <= data[position + i] <= last."""

differences: Callable[[Bytes, int, Bytes, int], int] = intrinsic("differences")
"""Return a 32-bit mask in which bit i is set if first[start + i] != second[position + i]."""

copy_vector: Callable[[Bytes, int, Bytes, int], None] = intrinsic("copy_vector")
"""Copy 32 bytes from (source, start) to (target, position)."""

move_bytes: Callable[[Bytes, int, int, Bytes, int], None] = intrinsic("move_bytes")
"""Copy (source, start, length) to (target, position) with `memmove`. The length must not be 0."""

prefetch: Callable[[NDArray[Any], int], None] = intrinsic("prefetch")
"""Start loading a position into the CPU cache. A position outside the array is harmless."""

rotate_left: Callable[[np.uint64, int], np.uint64] = intrinsic("rotate_left")
"""Return a word rotated left by a number of bits."""

trailing_zeros: Callable[[int | np.uint64], int] = intrinsic("trailing_zeros")
"""Return the number of zero bits below the lowest set bit of a word, or 64 for zero."""

set_bits: Callable[[int | np.uint64], int] = intrinsic("set_bits")
"""Return the number of bits that are set in a word."""

leading_zeros: Callable[[int | np.uint64], int] = intrinsic("leading_zeros")
"""Return the number of zero bits above the highest set bit of a word, or 64 for zero."""


@inlined
def copy_bytes(source: Bytes, start: int, length: int, target: Bytes, position: int) -> None:
    """Copy `length` bytes between arrays. Up to 32 more bytes of the target may be overwritten."""
    # The compiler would unroll a loop into hundreds of instructions, in each kernel that copies.
    has_room = start + VECTOR_BYTES <= len(source) and position + VECTOR_BYTES <= len(target)
    if length <= WIDE_BYTES and has_room:
        copy_vector(source, start, target, position)
        if length > VECTOR_BYTES:
            rest = length - VECTOR_BYTES
            copy_vector(source, start + rest, target, position + rest)
    elif length > 0:
        move_bytes(source, start, length, target, position)
