"""A JointFold runs several folds over the same batches, so that they share one pass."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchmill.aggregate.fold import Partial, SketchFold
from sketchmill.aggregate.grouping import GroupBy
from sketchmill.aggregate.keys import KeyIndex
from sketchmill.input.batch import Batch, ColumnSpec, coalesce_batches
from sketchmill.input.datasets.passes import Fold

_BATCH_ROWS = 200_000


@dataclass(frozen=True)
class JointFold:
    """A JointFold has the state of each of its folds, under that fold's name."""

    folds: Mapping[str, Fold[Any]]
    more_specs: Sequence[ColumnSpec] = ()
    """These columns are read too, because they decide which files the pass skips."""

    @property
    def specs(self) -> tuple[ColumnSpec, ...]:
        """The columns that any of the folds reads."""
        own = (spec for fold in self.folds.values() for spec in fold.specs)
        return tuple(dict.fromkeys([*own, *self.more_specs]))

    def fold(self, batches: Iterable[Batch], task_number: int) -> dict[str, Any]:
        """Fold each large batch as if it were a task, and merge the states as they come."""
        states = None
        for index, batch in enumerate(coalesce_batches(batches, _BATCH_ROWS)):
            # Each batch needs a number of its own, or its sketches would repeat random draws.
            later = self._states([batch], index << 32 | task_number)
            states = later if states is None else self.merge(states, later)
        return self._states([], task_number) if states is None else states

    def merge(self, states: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
        """Merge the states of each fold."""
        return {name: fold.merge(states[name], later[name]) for name, fold in self.folds.items()}

    def _states(self, batches: list[Batch], number: int) -> dict[str, Any]:
        return {
            name: fold.fold([_only(batch, fold.specs) for batch in batches], number)
            for name, fold in self.folds.items()
        }


@dataclass(frozen=True)
class SeriesFold:
    """A SeriesFold sketches each window of a few groups, and leaves out all other records."""

    sketching: SketchFold
    labels: KeyIndex

    @property
    def specs(self) -> tuple[ColumnSpec, ...]:
        """The columns that the sketches and the grouping read."""
        return self.sketching.specs

    def fold(self, batches: Iterable[Batch], task_number: int) -> Partial:
        """Return the partial result of one task."""
        by = GroupBy(None, self.sketching.group_by.by)
        kept = (
            each.take(np.flatnonzero(self.labels.find(by.keys_of(each)) >= 0)) for each in batches
        )
        return self.sketching.fold((each for each in kept if each.size), task_number)

    def merge(self, partial: Partial, later: Partial) -> Partial:
        """Add the groups of a later partial result."""
        return self.sketching.merge(partial, later)


def _only(batch: Batch, specs: Sequence[ColumnSpec]) -> Batch:
    return Batch(batch.size, {spec: batch.columns[spec] for spec in specs})
