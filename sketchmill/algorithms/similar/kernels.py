"""These kernels compare the candidates within groups.

Row r of a group has the set entries[r], and shares with its leader the bands in masks[r]. A set
is its distinct shingle hashes or, with `estimate`, a signature. One set at a time is loaded into
a hash table, and the values of the others are looked up in it.
"""

import numpy as np

from sketches._core.jit.compiled import Floats, Integers, inlined, kernel
from sketches._core.jit.intrinsics import leading_zeros

# Rounding must not make the triangle inequality pass over a pair that is just at the threshold.
_SLACK = 1e-9


def new_table(firsts: Integers) -> Integers:
    """Return a hash table with room for the largest of the sets."""
    return np.empty(4 << int(np.diff(firsts).max(initial=1)).bit_length(), np.int64)


@inlined
def _clear(table: Integers, count: int) -> int:
    """Clear at least four slots for each of `count` values, and return the index mask."""
    size = 4 << 64 - leading_zeros(count)
    for slot in range(size):
        table[slot] = 0
    return size - 1


@inlined
def _slot(table: Integers, mask: int, value: int) -> np.uint64:
    slot = value >> 1 & mask
    while table[np.uint64(slot)] != value and table[np.uint64(slot)]:
        slot = slot + 1 & mask
    return np.uint64(slot)


@inlined
def _load(values: Integers, firsts: Integers, entry: int, table: Integers, estimate: bool) -> int:
    if estimate:
        return 0
    mask = _clear(table, firsts[entry + 1] - firsts[entry])
    for index in range(firsts[entry], firsts[entry + 1]):
        table[_slot(table, mask, values[index])] = values[index]
    return mask


@inlined
def _similarity(
    values: Integers, firsts: Integers, loaded: int, other: int, table: Integers, mask: int,
    estimate: bool,
) -> float:  # fmt: skip
    if loaded == other:
        return 1.0
    size, start, shared = firsts[loaded + 1] - firsts[loaded], firsts[other], 0
    if estimate:
        for index in range(size):
            shared += values[np.uint64(firsts[loaded] + index)] == values[np.uint64(start + index)]
        return float(shared / size)
    for index in range(start, firsts[other + 1]):
        shared += table[_slot(table, mask, values[np.uint64(index)])] != 0
    return float(shared / (size + firsts[other + 1] - start - shared))


@inlined
def _root_of(parents: Integers, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@kernel
def drop_repeats(values: Integers, firsts: Integers, table: Integers) -> None:
    """Remove the repeats from each set in place.

    The lowest bit of each value is set, because zero marks a free slot.
    """
    kept = start = 0
    for entry in range(1, len(firsts)):
        mask = _clear(table, firsts[entry] - start)
        for index in range(start, firsts[entry]):
            value = values[index] | 1
            slot = _slot(table, mask, value)
            values[kept] = value
            kept += table[slot] == 0
            table[slot] = value
        start, firsts[entry] = firsts[entry], kept


@kernel
def compare_with_first(
    values: Integers, firsts: Integers, table: Integers, estimate: bool, found: Floats
) -> None:
    """Fill `found` with the similarity of the first set to each of the later ones."""
    mask = _load(values, firsts, 0, table, estimate)
    for other in range(len(found)):
        found[other] = _similarity(values, firsts, 0, other + 1, table, mask, estimate)


@kernel
def find_pairs(
    values: Integers, firsts: Integers, table: Integers, estimate: bool, threshold: float,
    entries: Integers, leaders: Integers, masks: Integers, keys: Integers, partners: Integers,
    row: int, pairs: Integers, found: Floats,
) -> tuple[int, int]:  # fmt: skip
    """Find the similar pairs from `row` on, for as long as `pairs` and `found` have room.

    Row r is compared with the rows of its group from partners[r] on. Return the next row to start
    from, and the number of pairs.
    """
    count = 0
    while row < len(entries) and count + len(entries) <= len(found):
        loaded, mask, other = entries[row], -1, partners[row]
        size = firsts[loaded + 1] - firsts[loaded]
        while other < len(entries) and leaders[other] == leaders[row]:
            both, entry = masks[row] & masks[other], entries[other]
            other_size, band = firsts[entry + 1] - firsts[entry], 0
            if both and min(size, other_size) / max(size, other_size) >= threshold:
                while keys[row, band] != keys[other, band]:
                    band += 1
                if both >> band & 1:  # A pair belongs to the leader of the first key it shares.
                    if mask < 0:
                        mask = _load(values, firsts, loaded, table, estimate)
                    found[count] = _similarity(values, firsts, loaded, entry, table, mask, estimate)
                    pairs[0, count], pairs[1, count] = row, other
                    count += found[count] >= threshold
            other += 1
        row += 1
    return row, count


@kernel
def connect(
    values: Integers, firsts: Integers, table: Integers, estimate: bool, threshold: float,
    entries: Integers, leaders: Integers, masks: Integers,
    parents: Integers, scratch: Integers, radii: Floats,
) -> int:  # fmt: skip
    """Join the rows of each group that similar pairs connect, and count the comparisons.

    Rows that are similar to one center form a ball. A new row is compared with the centers, and
    with a ball's other rows only where the triangle inequality leaves that open, and until one
    matches. So any number of near copies of a few pages take a few comparisons each.
    """
    centers, following, ball_masks, first_copies = scratch[0], scratch[1], scratch[2], scratch[3]
    start = balls = compared = 0
    for row in range(len(entries)):
        if leaders[row] != leaders[start]:
            start, balls = row, 0
        loaded, own_ball, parents[row] = entries[row], -1, row
        if first_copies[loaded] >= start:
            parents[row] = first_copies[loaded]
            continue
        first_copies[loaded], mask = row, _load(values, firsts, loaded, table, estimate)
        for ball in range(balls):
            center = member = centers[ball]
            if not ball_masks[center] & masks[row] or (
                own_ball >= 0 and _root_of(parents, center) == _root_of(parents, row)
            ):
                continue
            while member >= 0:
                score = _similarity(values, firsts, loaded, entries[member], table, mask, estimate)
                compared += 1
                if score >= threshold:
                    parents[_root_of(parents, row)] = _root_of(parents, center)
                    if member == center and own_ball < 0:
                        own_ball, radii[center] = center, max(radii[center], 1 - score)
                    break
                if member == center and score + radii[center] + _SLACK < threshold:
                    break
                member = following[member]
        if own_ball >= 0:
            following[row], following[own_ball] = following[own_ball], row
            ball_masks[own_ball] |= masks[row]
        else:
            centers[balls], following[row], ball_masks[row], radii[row] = row, -1, masks[row], 0
            balls += 1
    for row in range(len(entries)):
        parents[row] = _root_of(parents, row)
    return compared
