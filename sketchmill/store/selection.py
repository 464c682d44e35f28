"""This module finds the fewest stored sketches that cover a range of time, and merges them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sketches._core.columns.spans import Spans
from sketches._core.jit.compiled import Flags
from sketchmill.aggregate.groups import GroupBy, Groups, merge_groups
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.aggregate.windows import Window
from sketchmill.errors import UsageError, param, suggestion
from sketchmill.input.batch import ColumnType
from sketchmill.input.conditions import Condition
from sketchmill.input.layout import find_name
from sketchmill.input.values.numbers import as_numbers
from sketchmill.store.data_files import DataFile, by_commit
from sketchmill.store.snapshot import Snapshot, TimeRange, stored_window


@dataclass(frozen=True)
class Selection:
    """A Selection is the same measures of one store or several, in the groups that pass tests."""

    parts: Sequence["StoreSelection"]

    def groups(self, times: TimeRange, group_by: GroupBy) -> Groups:
        """Merge the sketches of a range into the windows and groups that are asked for."""
        return merge_groups((part.groups(times, group_by) for part in self.parts), len(self.parts))

    def rolling(self, times: TimeRange, group_by: GroupBy, length: Window) -> Groups:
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
        groups = self.groups(TimeRange(earliest(start), times.end), group_by)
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
    conditions: Sequence[Condition] = ()

    def __post_init__(self) -> None:
        for condition in self.conditions:
            self._index_of(condition.spec.field or "time")

    def groups(self, times: TimeRange, group_by: GroupBy) -> Groups:
        """Merge the sketches of a range into the windows and groups that are asked for."""
        indices = [self._index_of(name) for name in group_by.by]
        window, files = group_by.window, self.snapshot.sketch_files

        def regrouped(bundle: Sequence[DataFile]) -> Groups:
            groups = Groups.concat([files.read(file, self.positions) for file in bundle])
            groups = groups.where(self._passing(groups.keys, times))
            groups = groups.in_order() if len(bundle) > 1 else groups
            columns = [groups.keys.labels.columns[index] for index in indices]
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

    def _cover(self, times: TimeRange, window: Window | None) -> list[DataFile]:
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

    def _index_of(self, name: str) -> int:
        """Return the index of a field among those that the store is grouped by."""
        by = self.snapshot.definition.by
        if (found := find_name(name, dict.fromkeys(by))) is None:
            hint = suggestion(name, by) if by else "it has no groups"
            raise UsageError(
                f'{self.snapshot.name} is not grouped by "{name}"; {hint}. '
                f"Other fields need a store that was filled with {param('by')}"
            )
        return by.index(found)

    def _passing(self, keys: KeyColumns, times: TimeRange) -> Flags:
        """Tell which stored groups lie in a range and pass the conditions."""
        passing = np.ones(keys.size, bool)
        if self.snapshot.window:
            passing &= (times.start <= keys.windows) & (keys.windows < times.end)
        for condition in self.conditions:
            column = keys.labels.columns[self._index_of(condition.spec.field)]
            if condition.spec.type is ColumnType.TIME:
                raise UsageError(
                    f"{param('where')} cannot compare stored groups as times; "
                    f"use {param('from_')} and {param('to')}"
                )
            if condition.spec.type is ColumnType.NUMBER:
                column = as_numbers(Spans.of_array(column))[0]
            passing &= condition.passes(column)
        return passing
