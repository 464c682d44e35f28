"""Dropping a measure rewrites every file of sketches without it, and deletes the earlier files.

The commit comes first, and records that the files before it are due. Every later compaction deletes
whichever of them remain, so an interrupted drop needs no repair.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from sketchmill.aggregate.choice import MeasureChoice
from sketchmill.aggregate.expressions import calls_of, index_in, needs_measure, parse_metrics
from sketchmill.aggregate.measures import METRIC, Aggregator, Metric
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, param, suggestion
from sketchmill.store.data_files import ConflictError, DataFile
from sketchmill.store.definition import short_name
from sketchmill.store.snapshot import Snapshot
from sketchmill.store.state import Drops, State

PANELS = "panels"
"""This name stands for all the measures of the report's panels."""


def name_of(measure: Aggregator[Any] | Metric) -> str:
    """Return the name under which a store remembers that it has dropped a measure."""
    if isinstance(measure, Metric):
        return f"{METRIC}:{measure.name}"
    return PANELS if measure.is_panel else short_name(measure)


def unanswered(metrics: Sequence[Metric], aggregators: Sequence[Aggregator[Any]]) -> list[Metric]:
    """Return the metrics that need other measures than these, or a metric that is not there."""
    answered: list[Metric] = []
    for metric in metrics:
        with suppress(UsageError):
            calls = filter(needs_measure, calls_of(parse_metrics([*answered, metric])))
            if all(index_in(call, aggregators) is not None for call in calls):
                answered.append(metric)
    return [metric for metric in metrics if metric not in answered]


def without_dropped_metrics(choice: MeasureChoice, state: State) -> MeasureChoice:
    """Return the measures that a run names, but for the metrics that its store has dropped."""
    gone = [each for each in choice.metrics if name_of(each) in state.drops.names]
    return replace(choice, named=tuple(each for each in choice.named if each not in gone))


@dataclass(frozen=True)
class Drop:
    """A Drop has the positions of the measures that are to leave one version of a store."""

    snapshot: Snapshot
    positions: frozenset[int]
    metrics: Sequence[Metric]
    """These were named, or need a measure that is dropped."""

    @classmethod
    def of(cls, snapshot: Snapshot, names: Sequence[str]) -> "Drop":
        """Find the measures of some names. One that has been dropped before is no error."""
        known = [
            {PANELS} if each.is_panel else {each.name, f"{each.name}:{each.field}", name_of(each)}
            for each in snapshot.definition.aggregators
        ]
        metrics = snapshot.definition.metrics
        choices = sorted(set().union(*known, *({METRIC, name_of(each)} for each in metrics)))
        gone = snapshot.state.drops.names
        gone += tuple(cut for x in gone for cut in (x.split(":")[0], x.split(" where ")[0]))
        for name in names:
            if name not in choices and name not in gone:
                hint = suggestion(name, choices) if choices else "it has only counts"
                raise UsageError(
                    f'{snapshot.name} has no measure "{name}" that {param("drop")} could remove; '
                    f"{hint}. Nothing was dropped"
                )
        positions = frozenset(i for i, own in enumerate(known) if own & set(names))
        kept = [x for i, x in enumerate(snapshot.definition.aggregators) if i not in positions]
        named = [each for each in metrics if METRIC in names or name_of(each) in names]
        others = [each for each in metrics if each not in named] if names else []
        return cls(snapshot, positions, [*named, *unanswered(others, kept)])

    @property
    def names(self) -> list[str]:
        """The names of the measures, each once."""
        return list(dict.fromkeys([*map(name_of, self._aggregators), *map(name_of, self.metrics)]))

    def commit(self) -> Snapshot:
        """Write the next version without the measures, and return it.

        The snapshot must just have been compacted. Each period then has the files of one commit,
        which can be rewritten one by one, and all other sketches keep their bytes.
        """
        before = Snapshot.open(self.snapshot.name)
        if (table := before.table).next_version != self.snapshot.table.next_version:
            raise ConflictError.of(table.name)
        count = len(before.definition.aggregators)
        kept = [position for position in range(count) if position not in self.positions]
        after = Snapshot(table, self._state_with(before.state, kept, table.next_version))
        with table.committing():
            for file in _sketch_files(before):
                table.prepare([file.kind])
                groups = before.sketch_files.read(file, kept)
                table.add([after.sketch_files.write(file.kind, file.period, groups)])
                table.remove([file])
            after.save_state()
        return after

    def messages(self, dry_run: bool) -> Iterator[str]:
        """Say what is dropped, and which of its values the store keeps in another place."""
        what = f"{', '.join(self.names)} from all windows and all earlier versions of the table"
        if not self.names:
            yield "These measures have been dropped before."
        else:
            yield f"This would drop {what}. Nothing was changed." if dry_run else f"Dropped {what}."
        for field in dict.fromkeys(each.field for each in self._aggregators):
            if field in self.snapshot.definition.by:
                yield f'The store is grouped by "{field}", so it keeps those values as its groups.'

    @property
    def _aggregators(self) -> list[Aggregator[Any]]:
        return [self.snapshot.definition.aggregators[each] for each in sorted(self.positions)]

    def _state_with(self, state: State, kept: Sequence[int], version: int) -> State:
        aggregators = tuple(state.definition.aggregators[position] for position in kept)
        additions = {
            new: state.additions[old] for new, old in enumerate(kept) if old in state.additions
        }
        metrics = tuple(each for each in state.definition.metrics if each not in self.metrics)
        return replace(
            state,
            definition=replace(state.definition, aggregators=aggregators, metrics=metrics),
            additions=additions,
            drops=Drops(tuple(dict.fromkeys([*state.drops.names, *self.names])), version),
        )


def _sketch_files(snapshot: Snapshot) -> list[DataFile]:
    return [file for level in snapshot.levels for file in snapshot.table.files_of(level.kind)]
