"""This module updates one sketch per group from a column, and converts the column only once."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketches._core.columns.buffers import Column
from sketches._core.jit.compiled import Flags, Integers, frozen, kernel
from sketches.sketch import Sketch


@dataclass(frozen=True)
class Grouping:
    """A Grouping lists the rows that belong to each group.

    Group g has the rows order[edges[g]:edges[g + 1]], in their original order.
    """

    order: Integers
    edges: Integers

    @classmethod
    def of(cls, groups: Integers, group_count: int) -> "Grouping":
        """Build a grouping from each row's group number, which is from 0 to group_count - 1."""
        sizes = np.bincount(groups, minlength=group_count)
        return cls.of_chosen(groups, sizes, np.ones(group_count, bool))[0]

    @classmethod
    def of_chosen(
        cls, groups: Integers, sizes: Integers, chosen: Flags
    ) -> tuple["Grouping", Integers]:
        """Build a grouping of only the groups for which `chosen` is true.

        `sizes` has the number of rows in every group. Return the grouping, in which the chosen
        groups are renumbered from 0, and the rows of all other groups in their original order.
        """
        edges = np.concatenate(([0], np.cumsum(sizes[chosen])))
        buckets = np.where(chosen, np.cumsum(chosen), len(edges)) - 1
        order = np.empty(len(groups), np.int64)
        _sort_rows_by_group(
            frozen(groups.astype(np.int64, copy=False)), buckets, edges.copy(), order
        )
        return cls(order[: edges[-1]], edges), order[edges[-1] :]

    @property
    def sizes(self) -> Integers:
        """Return the number of rows in each group."""
        return self.edges[1:] - self.edges[:-1]

    @property
    def first_rows(self) -> Integers:
        """Return the first row of each group. No group may be empty."""
        return self.order[self.edges[:-1]]

    def rows_of(self, group: int) -> Integers:
        """Return the rows of one group, in their original order."""
        return self.order[self.edges[group] : self.edges[group + 1]]

    def where(self, kept: Flags) -> "Grouping":
        """Return the grouping of only the flagged groups."""
        if kept.all():
            return self
        edges = np.concatenate(([0], np.cumsum(self.sizes[kept])))
        return Grouping(self.order[np.repeat(kept, self.sizes)], edges)

    def rows_for(
        self, sketch: Sketch, column: Column, weights: Column | None = None
    ) -> tuple[Any, Integers]:
        """Convert a column to the batch that `sketch` accepts, sorted by group.

        Missing values are left out. Return the batch and the offsets of the groups in it.
        """
        batch, present = sketch._prepare(column, weights)
        order, edges = self.order, self.edges
        if present is not None:
            kept = present[order]
            order, edges = order[kept], np.concatenate(([0], np.cumsum(kept)))[edges]
        return batch.take(order, 0) if isinstance(batch, np.ndarray) else batch[order], edges

    def update(
        self, sketches: Sequence[Sketch], column: Column, weights: Column | None = None
    ) -> None:
        """Add the rows of group g to sketches[g]. All sketches must be of the same kind."""
        if not sketches:
            return
        batch, edges = self.rows_for(sketches[0], column, weights)
        for sketch, (start, end) in zip(sketches, itertools.pairwise(edges.tolist()), strict=True):
            if start < end:
                sketch._add_in_steps(batch[start:end])


@kernel
def _sort_rows_by_group(
    groups: Integers, buckets: Integers, next_row: Integers, order: Integers
) -> None:
    """Run the last pass of a counting sort, which writes each row to its group's bucket."""
    for row in range(len(groups)):
        bucket = np.uint64(buckets[np.uint64(groups[row])])
        order[np.uint64(next_row[bucket])] = row
        next_row[bucket] += 1
