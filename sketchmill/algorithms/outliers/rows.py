"""This module turns what the two passes of the outliers job found into rows and warnings."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sketches._core.jit.compiled import Integers
from sketches._core.sketch_columns.answers import Numbers
from sketchmill.aggregate.grouping import GroupBy
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.algorithms.outliers.search import Outliers
from sketchmill.algorithms.outliers.thresholds import Rule, Thresholds
from sketchmill.errors import counted, param
from sketchmill.writers.document import Row

COLUMNS = ("measure", "field", "method", "window", "group")
_OUTLIER_CELLS = ("value", "score", "record")


def result_rows(
    rule: Rule, group_by: GroupBy, thresholds: Thresholds, found: Outliers, k: int
) -> list[Row]:
    """Return the thresholds of each group, the most extreme outliers, and the top `k` groups."""
    keys, values, (low, high, scale) = thresholds

    def rows(measure: str, own_by: GroupBy, own_keys: KeyColumns, **more: list[Any]) -> list[Row]:
        head = {"measure": measure, "field": rule.field, "method": rule.method}
        names, labels = ("window", "group", *more), own_by.describe(own_keys).to_lists()
        cells = zip(*labels, *more.values(), strict=True)
        return [head | dict(zip(names, each, strict=True)) for each in cells]

    outliers = np.zeros(keys.size, np.int64)
    outliers[list(found.counts)] = list(found.counts.values())
    as_numbers = Numbers.plain if rule.method == "quantile" else Numbers.of_array
    with np.errstate(over="ignore"):
        margin = rule.max_score * scale
        lower, upper = (as_numbers(each).to_list() for each in (low - margin, high + margin))
    counts = {"values": values.tolist(), "outliers": outliers.tolist()}
    result = rows("thresholds", group_by, keys, lower=lower, upper=upper, **counts)
    groups = np.array([each.group for each in found.extreme], np.int64)
    cells = {name: [getattr(each, name) for each in found.extreme] for name in _OUTLIER_CELLS}
    result += rows("outlier", group_by, keys.at(groups), **cells)
    if group_by.by:
        labels, values, outliers = _ranking(keys.labels, values, outliers, k)
        counts = {"values": values.tolist(), "outliers": outliers.tolist()}
        shares = (outliers / values).tolist()
        result += rows("ranking", GroupBy(None, group_by.by), labels, **counts, share=shares)
    return result


def unjudged_warnings(rule: Rule, thresholds: Thresholds) -> Iterator[str]:
    """Yield a warning for each kind of group that has values but no limits."""
    counts = thresholds.counts[np.isnan(thresholds.limits.scale)]
    if small := int(((counts > 0) & (counts < rule.min_count)).sum()):
        yield (
            f"Not judged: {counted(small, 'group')} with fewer values than "
            f"{param('min_count')} {rule.min_count}."
        )
    if flat := int((counts >= rule.min_count).sum()):
        remedy = f"; {param('method', 'zscore')} finds rare changes in those"
        hint = "" if rule.method == "zscore" else remedy
        yield f"Not judged: {counted(flat, 'group')} without spread{hint}."


def _ranking(
    labels: KeyColumns, values: Integers, outliers: Integers, k: int
) -> tuple[KeyColumns, Integers, Integers]:
    """Rank the groups over all windows, by their number of outliers and then by its share."""
    grouping = labels.grouping()
    labels, starts = labels.at(grouping.first_rows), grouping.edges[:-1]
    values, outliers = (
        np.add.reduceat(each[grouping.order], starts) for each in (values, outliers)
    )
    order = labels.sort_order()
    order = order[np.lexsort((values[order], -outliers[order]))]
    top = order[outliers[order] > 0][:k]
    return labels.at(top), values[top], outliers[top]
