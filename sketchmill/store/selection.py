"""This module reads stores as one, and merges the fewest of their sketches that cover a range."""

import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sketches._core.jit.compiled import Flags
from sketchmill.aggregate.compare import Period
from sketchmill.aggregate.groups import GroupBy, Groups, merge_groups
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.aggregate.measures import Aggregator, Metric
from sketchmill.aggregate.windows import Window
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, param, suggestion
from sketchmill.input.batch import ColumnType
from sketchmill.input.conditions import Filter
from sketchmill.language.tree import leaves
from sketchmill.storage.filesystems import absolute, local_path
from sketchmill.store.data_files import DataFile, by_commit
from sketchmill.store.definition import DERIVED_SETTINGS, describe
from sketchmill.store.snapshot import ALL_TIME, Snapshot, stored_window
from sketchmill.store.state import Addition
from sketchmill.store.texts import StoredTexts

# Stores may differ in `by`, since a query merges the groups, and in the time that they cover.
_SHARED_SETTINGS = ("window", "timezone", "where", "time_field", *DERIVED_SETTINGS)


class StoreSet:
    """A StoreSet is one store, or several whose sketches can be merged."""

    def __init__(self, snapshots: Sequence[Snapshot]) -> None:
        _check_compatible(snapshots)
        self.snapshots = snapshots
        self.name = ", ".join(each.name for each in snapshots)
        self.aggregators: list[Aggregator[Any]] = list(snapshots[0].definition.aggregators)
        """These are the measures of the first store, and then those that only others have."""
        self._positions = [{position: position for position in range(len(self.aggregators))}]
        """This maps the positions in `aggregators` to each store's own positions."""
        for snapshot in snapshots[1:]:
            stored = snapshot.definition.aggregators
            own = {describe(each): position for position, each in enumerate(stored)}
            known = set(map(describe, self.aggregators))
            self.aggregators += [stored[own[text]] for text in own if text not in known]
            texts = enumerate(map(describe, self.aggregators))
            self._positions.append({index: own[text] for index, text in texts if text in own})
        self.unknown_units = {name for each in snapshots for name in each.state.unknown_units}
        self.texts = StoredTexts(snapshots[0].definition, self.unknown_units)

    @property
    def by(self) -> list[str]:
        """The fields that all the stores are grouped by."""
        first, *others = (each.definition.by for each in self.snapshots)
        return [name for name in first if all(name in each for each in others)]

    @property
    def shared_positions(self) -> list[int]:
        """The positions of the `aggregators` that all the stores have."""
        return [at for at in self._positions[0] if all(at in each for each in self._positions)]

    @property
    def metrics(self) -> list[Metric]:
        """The metrics that all the stores have saved."""
        first, *others = (each.definition.metrics for each in self.snapshots)
        return [metric for metric in first if all(metric in each for each in others)]

    @property
    def span(self) -> tuple[int, int] | None:
        """The starts of the first and the last stored window, if there is any."""
        starts = [start for each in self.snapshots for start in each.state.span or ()]
        return (min(starts), max(starts)) if starts else None

    @property
    def horizon(self) -> int:
        """The time before which retention has dropped everything from all the stores."""
        horizons = (each.state.horizon for each in self.snapshots)
        return min(ALL_TIME.start if horizon is None else horizon for horizon in horizons)

    def select(self, positions: Sequence[int], filters: Sequence[Filter]) -> "Selection":
        """Choose some of the `aggregators`, or raise a UsageError if a store lacks one."""
        parts = []
        for snapshot, own in zip(self.snapshots, self._positions, strict=True):
            if lacking := [self.aggregators[each] for each in positions if each not in own]:
                raise UsageError(
                    f"{snapshot.name} has no {describe(lacking[0])}, which another of the stores "
                    f"has; choose measures that all have, as with {param('measure', 'count')}, or "
                    f"add it with {param('add_measures', True)}"
                )
            chosen = [own[each] for each in positions]
            parts.append(StoreSelection(snapshot, chosen, filters, self.texts))
        return Selection(parts)

    def additions(self, position: int) -> list[Addition]:
        """Return when one of the `aggregators` was added, for each store that began without it."""
        return [
            snapshot.state.additions[own[position]]
            for snapshot, own in zip(self.snapshots, self._positions, strict=True)
            if own.get(position) in snapshot.state.additions
        ]

    def counters(self) -> dict[str, Any]:
        """Return the counters of all runs so far, as `Result.input` has them."""
        totals = [each.state.totals for each in self.snapshots]
        return {
            "files": sum(each.files for each in totals),
            "bytes": sum(each.size for each in totals),
            "records": sum(each.parsed + each.rejected for each in totals),
            "parsed": sum(each.parsed for each in totals),
            "rejected": sum(each.rejected for each in totals),
            "damaged": [],
        }

    def retention_warnings(self, times: Period) -> list[str]:
        """Return a warning for each store that has dropped the beginning of a range."""
        start = self.horizon if times.start == ALL_TIME.start else times.start
        return [
            f"{each.name if self.snapshots[1:] else 'The store'} keeps nothing from before "
            f"{stored_window(each).label(horizon)}."
            for each in self.snapshots
            if (horizon := each.state.horizon) is not None and start < horizon
        ]


def _check_compatible(snapshots: Sequence[Snapshot]) -> None:
    first, seen = snapshots[0], set()
    for each in snapshots:
        path = local_path(each.name)
        location = absolute(each.name) if path is None else os.path.realpath(path)
        if location in seen:
            raise UsageError(f"{each.name} is named twice, and would count twice; name it once")
        seen.add(location)
        sides = first.name, each.name
        if found := list(first.definition.differences(each.definition, _SHARED_SETTINGS, sides)):
            raise UsageError(
                f"these stores cannot be read as one: {'; '.join(found)}. Query each by itself"
            )


@dataclass(frozen=True)
class Selection:
    """A Selection is the same measures of one store or several, in the groups that pass tests."""

    parts: Sequence["StoreSelection"]

    def groups(self, times: Period, group_by: GroupBy) -> Groups:
        """Merge the sketches of a range into the windows and groups that are asked for."""
        return merge_groups((part.groups(times, group_by) for part in self.parts), len(self.parts))

    def rolling(self, times: Period, group_by: GroupBy, length: Window) -> Groups:
        """Merge, for each window of a bounded range, everything within `length` before its end."""
        step = group_by.window
        assert step is not None
        nothing = self.parts[0].nothing(group_by)
        if times.start >= times.end:
            return nothing

        def earliest(start: int) -> int:
            first = length.before(step.after(start))
            if step.start(first) != first:
                raise UsageError(
                    f"{param('rolling')} must be a whole number of windows; "
                    f"change {param('window')}"
                )
            return first

        start = step.start(times.start)
        groups = self.groups(Period(earliest(start), times.end), group_by)
        order, rolled = np.argsort(groups.keys.windows, kind="stable"), [nothing]
        stored = groups.keys.windows[order]
        while start < times.end:
            first, end = stored.searchsorted([earliest(start), start + 1]).tolist()
            if first < end:
                within = groups.take(order[first:end])
                rolled.append(within.regrouped(within.keys.with_windows(start)))
                start = step.after(start)
            else:  # A gap is skipped at once, because one stray record can make it decades long.
                start = int(stored[end]) if end < len(stored) else times.end
        return Groups.concat(rolled)


@dataclass(frozen=True)
class StoreSelection:
    """A StoreSelection is the part of a Selection that lies in one store."""

    snapshot: Snapshot
    positions: Sequence[int]
    """These are the positions of the measures in the store's definition."""
    filters: Sequence[Filter]
    texts: StoredTexts

    def __post_init__(self) -> None:
        for check in (leaf for each in self.filters for leaf in leaves(each)):
            self._check_grouped(check.spec.field or "time")
            if check.spec.type not in (ColumnType.TEXT, ColumnType.NUMBER):
                raise UsageError(
                    f"{param('where')} cannot compare stored groups as times; "
                    f"use {param('from_')} and {param('to')}"
                )

    def groups(self, times: Period, group_by: GroupBy) -> Groups:
        """Merge the sketches of a range into the windows and groups that are asked for."""
        for name in group_by.by:
            self._check_grouped(name)
        window, files = group_by.window, self.snapshot.sketch_files

        def regrouped(bundle: Sequence[DataFile]) -> Groups:
            groups = Groups.concat([files.read(file, self.positions) for file in bundle])
            groups = groups.where(self._passing(groups.keys, times))
            groups = groups.in_order() if len(bundle) > 1 else groups
            columns = [self.texts.column(name, self._labels(groups.keys)) for name in group_by.by]
            if window:
                columns.insert(0, groups.keys.map_windows(lambda at: self._coarser(window, at)))
            return groups.regrouped(KeyColumns(len(groups), columns))

        bundles = by_commit(self._cover(times, window))
        with files.decoding():
            groups = merge_groups(map(regrouped, bundles), len(bundles)) if bundles else None
        return groups or self.nothing(group_by)

    def nothing(self, group_by: GroupBy) -> Groups:
        """Return the groups of a range without records: none, or an empty one if all are merged."""
        prototypes = [self.snapshot.definition.aggregators[i].prototype for i in self.positions]
        return Groups.blank(group_by.as_columns([] if group_by else [()]), prototypes)

    def _cover(self, times: Period, window: Window | None) -> list[DataFile]:
        """Return the files to read. A roll-up serves if it lies in the range and in one window."""
        cover: list[DataFile] = []
        served: list[tuple[Window, set[int]]] = []
        for level in reversed(self.snapshot.levels):
            if level.period is None:
                return self.snapshot.table.files_of(level.kind)
            periods = set()
            for file, start, end in self._periods(level.kind, level.period):
                if end <= times.start or times.end <= start:
                    continue
                if any(coarser.start(start) in starts for coarser, starts in served):
                    continue
                is_whole = times.start <= start and end <= times.end
                is_undivided = window is None or window.start(start) == window.start(end - 1)
                if level is self.snapshot.levels[0] or (is_whole and is_undivided):
                    cover.append(file)
                    periods.add(start)
            served.append((level.period, periods))
        return cover

    def _periods(self, kind: str, period: Window) -> Iterator[tuple[DataFile, int, int]]:
        """Yield each file of a level, with the start and the end of its period."""
        ends: dict[int, int] = {}
        for file in self.snapshot.table.files_of(kind):
            assert file.period is not None
            if (kind, file.period) in self.snapshot.stale:
                continue
            if file.period not in ends:
                ends[file.period] = period.after(file.period)
            yield file, file.period, ends[file.period]

    def _coarser(self, window: Window, start: int) -> int:
        stored = stored_window(self.snapshot, param("window"))
        if window.start(stored.after(start) - 1) != window.start(start):
            raise UsageError(
                f"{param('window')} cuts the stored window of {self.snapshot.definition.window} "
                f"at {stored.label(start)}; ask for one that is made of whole stored windows"
            )
        return window.start(start)

    def _check_grouped(self, name: str) -> None:
        """Raise a UsageError unless the stored groups say which value a field has."""
        by = self.snapshot.definition.by
        if self.texts.source_of(name, by) is None:
            hint = suggestion(name, by) if by else "it has no groups"
            raise UsageError(
                f'{self.snapshot.name} is not grouped by "{name}"; {hint}. '
                f"Other fields need a store that was filled with {param('by')}"
            )

    def _labels(self, keys: KeyColumns) -> dict[str, Any]:
        return dict(zip(self.snapshot.definition.by, keys.labels.columns, strict=True))

    def _passing(self, keys: KeyColumns, times: Period) -> Flags:
        """Tell which stored groups lie in a range and pass the filters."""
        passing = np.ones(keys.size, bool)
        if self.snapshot.window:
            passing &= (times.start <= keys.windows) & (keys.windows < times.end)
        for each in self.filters:
            passing &= self.texts.passing(each, self._labels(keys))
        return passing
