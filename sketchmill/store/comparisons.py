"""This module compares a range of time with a baseline: its top values, and its distinct values."""

import functools
import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sketches import Theta
from sketches._core.sketch_columns.answers import Answers
from sketchmill.aggregate.groups import GroupBy, Groups
from sketchmill.aggregate.keys import KeyColumns, KeyIndex
from sketchmill.aggregate.measures.distinct import whole_counts
from sketchmill.aggregate.windows import Window
from sketchmill.errors import UsageError, param
from sketchmill.input.derived.registry import PATTERN
from sketchmill.input.values import clock
from sketchmill.input.values.calendar import DAY, HOUR, MINUTE
from sketchmill.options import MAX_K, Time, check_integer, check_text
from sketchmill.store.definition import measure_param
from sketchmill.store.query import Query
from sketchmill.store.snapshot import (
    ALL_TIME,
    TimeRange,
    describe_range,
    latest_edge,
    parse_edge,
    recent_edge,
    stored_window,
)
from sketchmill.writers.document import ESTIMATE_COLUMNS, MEASURE_COLUMNS, Document, Row

_TRENDING_COLUMNS = (*MEASURE_COLUMNS, "before", "after", "significant", "new")
_ADJUSTED_COLUMNS = (
    *("scale", "expected", "adjusted"),
    *("adjusted_lower", "adjusted_upper", "adjusted_significant"),
)
# A quiet hour at either end of the logs is no reason to scale the counts of a day.
_MIN_COVERAGE = 0.9

_LOG = logging.getLogger(__name__)


class Baseline(NamedTuple):
    """A Baseline has the keywords `baseline_from` and `baseline_to`, still unchecked."""

    from_: Time | None
    to: Time | None


def trending(query: Query, baseline: Baseline, field: str | None, k: int) -> Document:
    """Return the `k` top values of each field and group whose counts changed most."""
    k = check_integer("k", k, 1, MAX_K)
    query = _of_field(query, field).only(lambda each: each.name == "top")
    if not query.aggregators:
        raise UsageError(
            f"{query.stores.name} has no top values of {field or 'any field'}; "
            f"fill a store with {measure_param('top', field or 'path')}"
        )
    query, earlier = _with_baseline(query, baseline)
    before, after = (_stored_length(query, each) for each in (earlier, query.times))
    scale = after / before if before and after and before != after else None
    changes = functools.partial(_largest_changes, k=k, scale=scale)
    columns = _TRENDING_COLUMNS + _ADJUSTED_COLUMNS * bool(scale)
    document = _compare(query, earlier, changes, columns)
    if scale:
        document.warnings.append(
            f"The store covers {_duration(after)} of the range and {_duration(before)} of the "
            "baseline. As these lengths differ, the table and each row's `adjusted` compare with a "
            "baseline that is scaled to the range; `estimate` is the change in the raw counts."
        )
    return document


def overlap(query: Query, baseline: Baseline, field: str | None) -> Document:
    """Return the numbers of new, returning and lost values of each field and group."""
    query = _of_field(query, field).only(lambda each: each.method == "theta")
    if not query.aggregators:
        raise UsageError(
            f"{query.stores.name} has no Theta sketch of {field or 'any field'}, and other "
            "sketches cannot be intersected; fill a store with "
            f"{measure_param('distinct', field or 'client', 'theta')}"
        )
    return _compare(*_with_baseline(query, baseline), _set_sizes, MEASURE_COLUMNS)


def _of_field(query: Query, field: str | None) -> Query:
    if field is None:
        return query
    check_text("field", field)
    return query.only(lambda each: each.field == field)


def _with_baseline(query: Query, baseline: Baseline) -> tuple[Query, TimeRange]:
    """Return the query with both ends of its range, and the range to compare it with."""
    stored = stored_window(query.snapshot, "a comparison")
    query = _bounded(query, stored)
    return query, _baseline_range(query, stored, baseline)


def _stored_length(query: Query, times: TimeRange) -> int:
    """Return the length of a range, without what lies outside the store's time or in the future."""
    if (span := query.stores.span) is None:
        return 0
    start = max(times.start, span[0], query.stores.horizon)
    end = min(times.end, stored_window(query.snapshot).after(span[1]))
    if start < (now := clock.now()) < end:
        end = now
    whole = times.end - times.start
    return whole if end - start >= _MIN_COVERAGE * whole else max(end - start, 0)


def _duration(length: int) -> str:
    """Return a length in the largest unit that fills it exactly, or at least three times."""
    units = ((DAY, "day"), (HOUR, "hour"), (MINUTE, "minute"))
    fitting = (each for each in units if length >= 3 * each[0] or length % each[0] == 0)
    unit, name = next(fitting, units[-1])
    return f"{length / unit:,.4g} {name}{'s' * (length != unit)}"


def _compare(
    query: Query,
    baseline: TimeRange,
    rows_of: Callable[[str, Any, Any], list[Row]],
    columns: tuple[str, ...],
) -> Document:
    """Return what `rows_of` makes of each pair of sketches, from the baseline and the range."""
    snapshot, group_by = query.snapshot, GroupBy(None, query.by)
    stored, ranges = stored_window(snapshot), (baseline, query.times)
    _LOG.info("Comparing %s with %s.", *(describe_range(snapshot, each) for each in ranges[::-1]))
    sides = _aligned([query.selection.groups(each, group_by) for each in ranges])
    rows: list[Row] = []
    for index, aggregator in enumerate(query.aggregators.values()):
        is_measured = ~(sides[0].lacks(index) | sides[1].lacks(index))
        old, new = (side.only([index]).where(is_measured) for side in sides)
        _, groups = group_by.describe(old.keys).to_lists()
        for group, before, after in zip(groups, old.sketches[0], new.sketches[0], strict=True):
            head = {
                "field": aggregator.field,
                "method": aggregator.method,
                "window": stored.label(query.times.start),
                "group": group,
            }
            rows += (
                {name: (head | row)[name] for name in columns} | aggregator.row_settings
                for row in rows_of(aggregator.field, before, after)
            )
    document = Document(rows, columns=columns)
    if not sides[0].records:
        document.warnings.append("The store has no records in the range to compare with.")
    reach = TimeRange(min(each.start for each in ranges), max(each.end for each in ranges))
    return query.with_counters(document, reach)


def _aligned(sides: list[Groups]) -> list[Groups]:
    """Give each side the same keys in order, with an empty group for those that it lacks."""
    keys = KeyColumns.concat([side.keys for side in sides])
    keys = keys.at(keys.grouping().first_rows)
    prototypes = [column.prototype for column in sides[0].sketches]
    aligned = []
    for side in sides:
        lacking = keys.at(np.flatnonzero(KeyIndex(side.keys).find(keys) < 0))
        aligned.append(Groups.concat([side, Groups.blank(lacking, prototypes)]).in_order())
    return aligned


def _bounded(query: Query, stored: Window) -> Query:
    """Give the range of a query two ends. The default is the last day, or a longer window."""
    (start, end), latest = query.times, latest_edge(*query.stores.snapshots)
    if query.times == ALL_TIME:
        is_long = stored.months or stored.length > DAY
        length = stored if is_long else Window.parse("1d", query.timezone)
        end = recent_edge(*query.stores.snapshots)
        return replace(query, times=TimeRange(length.before(end), end), length=length)
    if start == ALL_TIME.start:
        raise UsageError(
            f"a comparison needs a range with a start; give {param('from_')} or {param('last')}"
        )
    if end == ALL_TIME.end:
        return replace(query, times=TimeRange(start, max(latest, start)))
    return query


def _baseline_range(query: Query, stored: Window, baseline: Baseline) -> TimeRange:
    """Return the baseline's range. By default it is as long as the query's, and precedes it."""
    snapshot, times = query.snapshot, query.times
    end = parse_edge(snapshot, "baseline_to", baseline.to, query.timezone, times.start)
    if query.length:
        default = query.length.before(end)
    else:
        # Days and months differ in length, so the nearest stored edge is taken.
        wanted = end - (times.end - times.start)
        below = stored.start(wanted)
        default = min(below, stored.after(below), key=lambda edge: abs(edge - wanted))
    start = parse_edge(snapshot, "baseline_from", baseline.from_, query.timezone, default)
    if start >= end:
        raise UsageError(
            "the range to compare with is empty; "
            f"check {param('baseline_from')} and {param('baseline_to')}"
        )
    return TimeRange(start, end)


def _largest_changes(field: str, before: Any, after: Any, k: int, scale: float | None) -> list[Row]:
    """Return the `k` values whose counts changed most, rises first. `estimate` is the change.

    `scale` is the length of the range over that of the baseline, if they differ. The `k` values
    that changed most from the scaled baseline are then listed too.
    """
    items = {item for sketch in (before, after) for item, _ in sketch.top(2**31)}
    rows = []
    for item in sorted(items):
        old, new = before.estimate(item), after.estimate(item)
        lower, upper = new.lower - old.upper, new.upper - old.lower
        rows.append(
            {
                "measure": "trending",
                "item": item,
                "estimate": new.value - old.value,
                "lower": lower,
                "upper": upper,
                "confidence": max(math.fsum([old.confidence, new.confidence, -1]), 0.0),
                "before": old.value,
                "after": new.value,
                "significant": lower > 0 or upper < 0,
                "new": old.upper == 0 and new.upper > 0,
            }
        )
        if scale:
            lower = _difference(new.lower, scale * old.upper)
            upper = _difference(new.upper, scale * old.lower)
            expected = scale * old.value
            cells = scale, expected, _difference(new.value, expected), lower, upper
            rows[-1].update(zip(_ADJUSTED_COLUMNS, (*cells, lower > 0 or upper < 0), strict=True))
    rows.sort(key=lambda row: -abs(row["estimate"]))
    # A new kind of message matters even if it is rare, so up to `k` more of those are listed.
    largest = rows[:k] + [row for row in rows[k:] if row["new"] and field == PATTERN][:k]
    if scale:
        listed = {row["item"] for row in largest}
        fairest = sorted(rows, key=lambda row: -abs(row["adjusted"]))[:k]
        largest += [row for row in fairest if row["item"] not in listed]
    return sorted(largest, key=lambda row: -row["estimate"])


def _difference(count: float, expected: float) -> float:
    """Subtract, without taking the rounding error of a scaled count for a change."""
    return 0.0 if math.isclose(count, expected, rel_tol=1e-12) else count - expected


def _set_sizes(_field: str, before: Theta, after: Theta) -> list[Row]:
    sets = {
        "new": after.difference(before),
        "returning": after.intersection(before),
        "lost": before.difference(after),
    }
    estimated = Answers.of_lists([[(item, sketch.estimate()) for item, sketch in sets.items()]])
    return [
        {"measure": "overlap", "item": item, **dict(zip(ESTIMATE_COLUMNS, size or (), strict=True))}
        for item, size in whole_counts(estimated).to_lists()[0]
    ]
