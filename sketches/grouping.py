"""Update one sketch per group from a column, converting the column only once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sketches.columns import Column
from sketches.compiled import Integers, frozen, kernel
from sketches.sketch import Sketch


@dataclass(frozen=True)
class Grouping:
    """Group g has the rows order[edges[g]:edges[g + 1]], in their original order."""

    order: Integers
    edges: Integers

    @classmethod
    def of(cls, groups: Integers, group_count: int) -> "Grouping":
        """From each row's group number, from 0 to group_count - 1."""
        edges = np.zeros(group_count + 1, np.int64)
        np.cumsum(np.bincount(groups, minlength=group_count), out=edges[1:])
        order = np.empty(len(groups), np.int64)
        _place_rows(frozen(groups.astype(np.int64, copy=False)), edges[:-1].copy(), order)
        return cls(order, edges)

    def update(
        self, sketches: Sequence[Sketch], column: Column, weights: Column | None = None
    ) -> None:
        """Give each group's rows to its sketch. The sketches are of one kind."""
        if not sketches:
            return
        batch, present = sketches[0]._prepare(column, weights)
        order, edges = self.order, self.edges
        if present is not None:
            kept = present[order]
            order, edges = order[kept], np.concatenate(([0], np.cumsum(kept)))[edges]
        batch, limits = batch[order], edges.tolist()
        for sketch, start, end in zip(sketches, limits[:-1], limits[1:], strict=True):
            if start < end:
                sketch._add_in_steps(batch[start:end])


@kernel
def _place_rows(groups: Integers, next_place: Integers, order: Integers) -> None:
    for row in range(len(groups)):
        order[next_place[groups[row]]] = row
        next_place[groups[row]] += 1
