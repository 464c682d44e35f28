"""This module derives the value of a call, such as `rate(status>=500)`, from what a store holds."""

import shlex
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from sketches._core.columns.buffers import present_in
from sketches._core.jit.compiled import Flags
from sketches._core.sketch_columns import queries
from sketches._core.sketch_columns.column import SketchColumn
from sketchmill.aggregate.answers import GroupAnswers, Summary
from sketchmill.aggregate.bounds import TopValues, sum_numbers
from sketchmill.aggregate.estimates import EXACT, Estimates
from sketchmill.aggregate.expressions import index_in, measure_of
from sketchmill.aggregate.groups import GroupBy, Groups
from sketchmill.aggregate.keys import KeyColumns, KeyIndex
from sketchmill.aggregate.measures import Aggregator, aggregator_type
from sketchmill.classes import dataclass
from sketchmill.errors import NAMES_AS_FLAGS, UsageError, param
from sketchmill.input.batch import ColumnType
from sketchmill.input.conditions import Check, Filter, filter_of, parse_filter
from sketchmill.input.layout import find_name
from sketchmill.input.options import ReadOptions
from sketchmill.language.tree import Call, Not, Test, all_of, map_leaves
from sketchmill.store.counting import (
    RecordCounter,
    Residue,
    StoredMeasure,
    UnknownError,
    checks_of,
    parts_of,
    simplified,
)
from sketchmill.store.definition import measure_param, short_name
from sketchmill.store.selection import Selection, StoreSet

# These grow with the number of records, so they are wrong if a measure has missed some.
_TOTALS = ("count", "sum", "distinct")
_EXTREMES = {"min": "p0", "max": "p100"}
_FROM_BINS = ("sum", "mean")


@dataclass
class CallResolver:
    """A CallResolver completes the answers of some groups with the calls that they lack."""

    stores: StoreSet
    filters: Sequence[Filter]
    """These chose the stored groups."""
    read: Callable[[Selection, GroupBy], Groups]
    """This merges stored sketches over the same time as it did for the answers."""
    summary: Summary
    answers: GroupAnswers
    sketches: dict[Call, SketchColumn] = field(default_factory=dict)
    """These are the sketches of each call that `completed` has answered from one measure."""
    _warnings: dict[str, None] = field(default_factory=dict)
    _read_before: dict[object, Groups] = field(default_factory=dict)

    def completed(self, combined: Collection[Call]) -> tuple[GroupAnswers, list[str]]:
        """Return the answers with a value for each call, and warnings about those with bounds.

        The `combined` calls are used in arithmetic with others, and so must cover the same records.
        """
        values = dict(self.answers.values)
        for call in self.summary.all_calls:
            position = index_in(call, self.stores.aggregators)
            position = position if position in self.stores.shared_positions else None
            is_added = position is not None and self.stores.additions(position)
            if call not in values or is_added:
                values[call] = self._derive(call, position, call in combined)
        return replace(self.answers, values=values), list(self._warnings)

    def _derive(self, call: Call, position: int | None, is_combined: bool) -> Estimates:
        if position is not None and (call.test is None or not self.stores.additions(position)):
            return self._from_measure(call, position, (), is_combined)
        measure = measure_of(call)
        kind = aggregator_type(measure).name
        # A shell would take the ">" of a test for a redirection.
        is_flag = NAMES_AS_FLAGS.get() and call.test and not call.where
        subject = shlex.quote(measure.field) if is_flag else measure.field
        needed = measure_param(kind, subject, where=" and ".join(measure.where or ()))
        refusal = f'"{call.source or call}" needs a store that was filled with {needed}'
        if call.test is None:
            if (found := self._of_field(call, is_combined)) is None:
                raise UsageError(refusal)
            return found
        try:
            return self._of_test(call, needed)
        except UnknownError as error:
            raise UsageError(f"{refusal}; {_remedy(error.args[0])}") from None

    def _of_test(self, call: Call, needed: str) -> Estimates:
        """Return `count(TEST)` or `rate(TEST)`."""
        sources: dict[int | None, None] = {}
        found = self._count(all_of(filter(None, [call.test, call.where])), sources)
        if call.function == "count":
            found = found._replace(value=found.value.round())
        else:
            share = found.combined("/", whole := self._count(call.where, sources))
            value, lower, upper = np.clip(share[:3], 0, 1)
            confidence = np.maximum(found.confidence + whole.confidence - 1, 0)
            found = Estimates(value, lower, upper, confidence)
        unknown = np.count_nonzero(np.isnan(found.value) & (found.lower < found.upper))
        if unknown and self._has_added(sources):
            self._warn_of_gaps(call, int(unknown))
        return self._noted(call, found, sources, needed)

    def _count(self, test: Test | None, sources: dict[int | None, None]) -> Estimates:
        """Count the records that pass a test, in sets of groups that agree on its comparisons."""
        whole = simplified(self._filter(test), self._known)
        if isinstance(whole, bool):
            return Estimates.exact(self.answers.counts * whole)
        checks, texts = checks_of(whole), self.stores.texts
        grouped = [each for each in checks if texts.can_test(each, self.stores.by)]
        others = [each for each in checks if each not in grouped]
        measures = [each for each in self._measures if others and self._may_count(each, checks)]
        fields = [texts.source_of(each.spec.field, self.stores.by) or "" for each in grouped]
        cells, labels = self._cells([each.position for each in measures], fields)
        outcomes = np.array([texts.passing(each, labels) for each in grouped], bool)
        totals = np.zeros((4, len(self.answers)))
        for truths, is_member in _distinct_columns(outcomes.reshape(len(grouped), len(cells))):
            known = self._known | dict(zip(grouped, truths, strict=True))
            if (rest := simplified(whole, known)) is False:
                continue
            members = (cells.only([]) if rest is True else cells).where(is_member)
            groups = members.regrouped(self._own_keys(members))
            found = RecordCounter(groups, measures, known, texts, sources).count(rest)
            rows = self._index.find(groups.keys)
            table = np.array([*found[:3], 1 - found.confidence])
            totals[:, rows[rows >= 0]] += table[:, rows >= 0]
        return Estimates(totals[0], totals[1], totals[2], np.maximum(1 - totals[3], 0))

    def _may_count(self, measure: StoredMeasure, checks: Sequence[Check]) -> bool:
        """Tell whether a measure is worth reading for a test with some comparisons."""
        own = [checks_of(simplified(each, self._known)) for each in (measure.where, measure.test)]
        if not set(checks).issuperset(own[0]) or measure.aggregator.name == "endpoints":
            return False
        if own[0] or measure.test is not None:
            return bool(own[0]) or set(checks).issuperset(own[1])
        has_values = measure.lists_values or measure.aggregator.name == "percentiles"
        fields = [measure.aggregator.field]
        return has_values and any(self.stores.texts.can_test(each, fields) for each in checks)

    def _of_field(self, call: Call, is_combined: bool) -> Estimates | None:
        """Return a call on a field from the best measure whose filter the groups can complete."""
        where = self._filter(call.where)
        # A filter that nothing can pass is left as it is, so that it chooses no group.
        wanted = parts_of(simplified(where, self._known) or where or True)
        bare, ranked = replace(call, where=None), []
        for measure in self._measures:
            own, each = parts_of(simplified(measure.where, self._known)), measure.aggregator
            if not (self.stores.texts.is_same(call.field, each.field) and own <= wanted):
                continue
            if (filters := self._on_groups(wanted - own)) is None:
                continue
            if index_in(replace(bare, field=each.field), [_unfiltered(each)]) is not None:
                ranked.append((measure.is_added, 0, measure.position, filters))
            elif self._can_stand_in(measure, call.function):
                ranked.append((measure.is_added, 1, measure.position, filters))
        if call.function == "distinct" and not self.stores.texts.is_masked:
            source = find_name(call.field, dict.fromkeys(self.stores.by))
            if source is not None and (filters := self._on_groups(wanted)) is not None:
                return self._count_groups(source, filters)
        if not ranked:
            return None
        *_, position, filters = min(ranked, key=lambda each: each[:3])
        return self._from_measure(call, position, filters, is_combined)

    def _can_stand_in(self, measure: StoredMeasure, function: str) -> bool:
        each = measure.aggregator
        if measure.lists_values:
            return function == "distinct" and not self.stores.texts.is_masked
        has_bins = each.method == "ddsketch" and function in _FROM_BINS
        return each.name == "percentiles" and (has_bins or function in ("count", *_EXTREMES))

    def _from_measure(
        self, call: Call, position: int, filters: Sequence[Filter], is_combined: bool
    ) -> Estimates:
        """Answer a call with one measure, merged over the groups that pass some more filters."""
        aggregator, function = self.stores.aggregators[position], call.function
        selection = self.stores.select([position], [*self.filters, *filters])
        groups = self._aligned(self.read(selection, self.summary.group_by))
        column, sources = groups.sketches[0], dict[int | None, None]({position: None})
        self.sketches[call] = column
        is_ranks = aggregator.name == "percentiles"
        if aggregator.name in ("top", "panel"):
            needed = measure_param("distinct", aggregator.field)
            found = self._noted(call, TopValues.of(column).distinct(), sources, needed)
        elif is_ranks and function in ("count", *_FROM_BINS):
            found = counts = Estimates.of(queries.count(column))
            if function != "count":
                found = sum_numbers(column)
                found = found.combined("/", counts) if function == "mean" else found
                found = self._noted(call, found, sources, measure_param("stats", aggregator.field))
        else:
            name = _EXTREMES.get(function, function) if is_ranks else function
            own = Call(name, call.field and aggregator.field, call.test)
            found = Summary([_unfiltered(aggregator)], calls=[own]).answer(groups).values[own]
        has_gap = groups.lacks(0)
        if is_combined and function in _TOTALS:
            has_gap = groups.measured(0) < groups.counts
            if has_gap.any():
                self._warn_of_gaps(call, int(has_gap.sum()))
        elif position not in self._shown and (groups.measured(0) < groups.counts).any():
            self._warnings[
                f"{call.source or call} leaves out the records that were stored before "
                f"{short_name(aggregator)} was added."
            ] = None
        return found._replace(value=np.where(has_gap, np.nan, found.value))

    def _count_groups(self, name: str, filters: Sequence[Filter]) -> Estimates:
        """Return the number of different values of a grouped field."""
        cells, labels = self._cells([], [name], filters)
        rows, present = self._index.find(self._own_keys(cells)), present_in(labels[name])
        rows = rows if present is None else rows[present]
        return Estimates.exact(np.bincount(rows[rows >= 0], minlength=len(self.answers)))

    def _noted(
        self, call: Call, found: Estimates, sources: Collection[int | None], needed: str
    ) -> Estimates:
        """Say what a value was derived from, unless it is exact."""
        if not (found.is_known & (found.lower < found.upper)).any():
            return found
        used = [self.stores.aggregators[each] for each in sources if each is not None]
        names = " and ".join(dict.fromkeys(map(short_name, used)))
        reason = "so it has bounds"
        if None in sources:
            reason = "and its bounds are wide, as nothing says how the parts of the test coincide"
        if self._has_added(sources):
            reason += ", which allow for the records from before a measure was added"
        self._warnings[
            f"{call.source or call} is derived from the stored {names}, {reason}; a store that is "
            f"filled with {needed} answers it directly."
        ] = None
        return found._replace(method="+".join(dict.fromkeys(x.method for x in used)) or EXACT)

    def _has_added(self, sources: Collection[int | None]) -> bool:
        return any(self.stores.additions(each) for each in sources if each is not None)

    def _warn_of_gaps(self, call: Call, count: int) -> None:
        where = f" in {count:,} of {len(self.answers):,} groups" if self.summary.group_by else ""
        self._warnings[
            f"{call.source or call} has no value{where}, because it needs a measure that was "
            "added to the store after some of the records."
        ] = None

    def _cells(
        self, positions: Sequence[int], fields: Sequence[str], filters: Sequence[Filter] = ()
    ) -> tuple[Groups, dict[str, pa.Array]]:
        """Return the groups divided by some more fields, and the labels of those by field."""
        own = self.summary.group_by
        group_by = replace(own, by=(*own.by, *dict.fromkeys(fields)))
        if (key := (*positions, group_by, *filters)) not in self._read_before:
            selection = self.stores.select(positions, [*self.filters, *filters])
            self._read_before[key] = self.read(selection, group_by)
        cells = self._read_before[key]
        labels = list(zip(group_by.by, cells.keys.labels.columns, strict=True))
        return cells, dict(labels[len(own.by) :])

    def _own_keys(self, cells: Groups) -> KeyColumns:
        return KeyColumns(len(cells), cells.keys.columns[: len(self.answers.keys.columns)])

    def _aligned(self, groups: Groups) -> Groups:
        """Return a group for each key of the answers, which is empty if none is given."""
        rows = KeyIndex(groups.keys).find(self.answers.keys)
        lacking = np.flatnonzero(rows < 0)
        rows[lacking] = len(groups) + np.arange(len(lacking))
        blank = Groups.blank(self.answers.keys.at(lacking), [groups.sketches[0].prototype])
        return Groups.concat([groups, blank]).take(rows)

    def _on_groups(self, parts: Collection[Residue]) -> list[Filter] | None:
        """Return some simplified tests as filters of the stored groups, if they all are."""
        filters = [each for each in parts if not isinstance(each, bool)]
        checks = (check for each in filters for check in checks_of(each))
        is_grouped = all(self.stores.texts.can_test(each, self.stores.by) for each in checks)
        return filters if is_grouped and len(filters) == len(parts) else None

    def _filter(self, test: Test | None) -> Filter | None:
        if test is None:
            return None
        options = replace(self._options, timezone=self.summary.timezone)
        return map_leaves(filter_of(test, options, "an expression"), self.stores.texts.plain)

    def _stored_filter(self, texts: Sequence[str]) -> Filter | None:
        parsed = (parse_filter(each, self._options) for each in texts)
        return all_of(map_leaves(each, self.stores.texts.plain) for each in parsed)

    @cached_property
    def _options(self) -> ReadOptions:
        definition = self.stores.snapshots[0].definition
        return ReadOptions(timezone=definition.timezone, time_field=definition.time_field)

    @cached_property
    def _index(self) -> KeyIndex:
        return KeyIndex(self.answers.keys)

    @cached_property
    def _shown(self) -> set[int]:
        """The positions of the measures in the summary, whose coverage the query itself reports."""
        names = set(map(short_name, self.summary.aggregators))
        return {at for at, each in enumerate(self.stores.aggregators) if short_name(each) in names}

    @cached_property
    def _known(self) -> dict[Filter, bool]:
        """The tests that every stored record has passed or failed, by the store's own filter."""
        texts = self.stores.snapshots[0].definition.fixed_keywords["where"]
        parts = parts_of(simplified(self._stored_filter(texts), {}))
        return {
            each.operand if isinstance(each, Not) else each: not isinstance(each, Not)
            for each in parts
            if not isinstance(each, bool)
        }

    @cached_property
    def _measures(self) -> list[StoredMeasure]:
        """The measures that all stores have. Rates come first, as they are exact and small."""
        measures = []
        for position in self.stores.shared_positions:
            each = self.stores.aggregators[position]
            where = self._stored_filter([spec.field for spec in each.tests])
            test = self._stored_filter([each.specs[0].field] if each.name == "rate" else [])
            is_added = bool(self.stores.additions(position))
            measures.append(StoredMeasure(position, each, where, test, is_added))
        return sorted(measures, key=lambda each: (each.is_added, each.test is None))


def _unfiltered(aggregator: Aggregator[Any]) -> Aggregator[Any]:
    """Return an aggregator of the same sketch that answers calls without a filter."""
    return replace(aggregator, measure=replace(aggregator.measure, where=None), has_rows=False)


def _distinct_columns(table: Flags) -> Iterator[tuple[list[bool], Flags]]:
    """Yield each distinct column of a table, and the flags of the columns that equal it."""
    if not len(table):
        yield [], np.ones(table.shape[1], bool)
        return
    columns, inverse = np.unique(table, axis=1, return_inverse=True)
    for number, column in enumerate(columns.T):
        yield column.tolist(), inverse.ravel() == number


def _remedy(check: Check) -> str:
    """Say what else would let a store answer a comparison."""
    name = check.spec.field
    if check.spec.type not in (ColumnType.TEXT, ColumnType.NUMBER):
        return f"to choose a range of time, use {param('from_')} and {param('to')}"
    kinds = ["top", "percentiles"] if check.spec.type is ColumnType.NUMBER else ["top"]
    others = " or ".join(measure_param(kind, name) for kind in kinds)
    return f'a test on "{name}" can also be derived from {param("by", name)} or {others}'
