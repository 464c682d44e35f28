"""This module chooses, orders and tests the rows of a comparison.

In `having`, `order_by` and `fail_if`, the names of a row's own cells, such as `after`, make the
expression one of rows. Any other expression is one of groups, as in `summarize`.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sketches._core.jit.compiled import Flags, Floats, Integers
from sketches._core.sketch_columns.answers import Numbers
from sketchmill.aggregate import significance
from sketchmill.aggregate.alerts import parse_alerts, raised
from sketchmill.aggregate.answers import GroupAnswers
from sketchmill.aggregate.compare import leading
from sketchmill.aggregate.differences import Difference, SideAnswers
from sketchmill.aggregate.estimates import Estimates
from sketchmill.aggregate.expressions import Criterion, Formula, Operands, calls_of
from sketchmill.aggregate.groups import GroupBy
from sketchmill.aggregate.ranking import Ranking
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, counted, param
from sketchmill.input.derived.registry import EXCEPTION, PATTERN
from sketchmill.language.tree import Call
from sketchmill.options import DEFAULT_K, Names, as_texts
from sketchmill.writers.differences import (
    DIFFERENCE_COLUMNS,
    DifferenceRows,
    MeasureDifferences,
    describe_change,
)
from sketchmill.writers.document import ESTIMATE_COLUMNS, Alert, Document, GroupOrder, Row
from sketchmill.writers.sections import Section

_CELLS = ("before", "after", "expected", "estimate", "change", "significant", "new")
_OWN_CALLS = tuple(map(Call, _CELLS))
# The language has only comparisons, but a flag reads best alone: "significant and after > 1s".
_BARE_FLAG = re.compile(
    r"""(?ix) ("[^"]*" | '[^']*') |
    ( (?: ^ | \b(?:and|or|not)\s | (?<!\w)\( ) \s* (?:significant|new) )
    (?= \s*(?:$|\)) | \s+(?:and|or)\b )"""
)


def _with_flags_compared(name: str, texts: Names | None) -> list[str]:
    return [_BARE_FLAG.sub(lambda x: x[1] or f"{x[2]}=1", text) for text in as_texts(name, texts)]


def _is_of_rows(part: Formula | Criterion) -> bool:
    return any(call in _OWN_CALLS for call in part.calls)


@dataclass(frozen=True)
class RowRules:
    """RowRules are the parameters `having`, `order_by`, `limit` and `fail_if` of a comparison."""

    ranking: Ranking
    alerts: Sequence[Criterion]

    @classmethod
    def parse(
        cls,
        having: Names | None,
        order_by: str | None,
        limit: int | None,
        fail_if: Names | None,
        metrics: Sequence[Formula],
    ) -> "RowRules":
        """Check the four parameters, which may name some metrics and the cells of a row."""
        names = [*(Formula(call.function, call) for call in _OWN_CALLS), *metrics]
        ranking = Ranking.parse(order_by, limit, _with_flags_compared("having", having), names)
        alerts = parse_alerts(_with_flags_compared("fail_if", fail_if), names)

        def as_written(parsed: Sequence[Criterion], texts: Names | None) -> list[Criterion]:
            pairs = zip(parsed, as_texts("", texts), strict=False)
            return [replace(criterion, text=text.strip()) for criterion, text in pairs]

        shown = [] if _is_of_rows(ranking.formula) else ranking.order_calls
        ranking = replace(ranking, having=as_written(ranking.having, having), order_calls=shown)
        return cls(ranking, as_written(alerts, fail_if))

    @property
    def calls(self) -> list[Call]:
        """The calls whose values the groups need."""
        found = dict.fromkeys([*self.ranking.calls, *calls_of(self.alerts)])
        return [call for call in found if call not in _OWN_CALLS]

    def check_groups(self, by: Sequence[str]) -> None:
        """Raise a UsageError if a parameter applies to groups, and there are none."""
        text, limit, formula = self.ranking.text, self.ranking.limit, self.ranking.formula
        needs = {
            "having": not all(map(_is_of_rows, self.ranking.having)),
            "order_by": text is not None and not _is_of_rows(formula),
            "limit": limit is not None,
        }
        if not by and (name := next(filter(needs.get, needs), None)):
            raise UsageError(
                f"{param(name)} applies to groups, and there are none; add {param('by')}, or list "
                f"more top values with {param('k')}"
            )


class _Verdicts:
    """_Verdicts are the pairs of one measure, with their verdicts, from which some are chosen."""

    def __init__(self, difference: Difference, comparison: SideAnswers, measures: int) -> None:
        self.difference, self.comparison, self.pairs = difference, comparison, difference.pairs
        # Each measure has an equal part of the risk, so that a long list does not mute a short one.
        limit = significance.threshold(measures * len(self.pairs.owners))
        self.is_significant: Flags = np.abs(difference.evidence.z) > limit
        self.size: Floats = np.nan_to_num(np.abs(difference.change))

    def operands(self) -> Operands:
        """Return the cells of each row, and the value of each call in its group's range."""
        difference, groups = self.difference, self.comparison.operands
        rows = self.pairs.owners + self.comparison.size
        cells = (
            *(x._replace(quantity=None) for x in (self.pairs.before, self.pairs.after)),
            Estimates.exact(difference.evidence.expected),
            self.pairs.difference(),
            Estimates.exact(difference.change),
            *(
                Estimates.exact(x.astype(np.int64))
                for x in (self.is_significant, difference.is_new)
            ),
        )
        values = {call: each.take(rows) for call, each in groups.values.items()}
        return groups._replace(values=values | dict(zip(_OWN_CALLS, cells, strict=True)))

    def best(self, values: Floats, kept: Flags) -> Floats:
        """Return the greatest of the kept rows' values in each group, or NaN if it has none."""
        found = np.full(self.comparison.size, np.nan)
        np.fmax.at(found, self.pairs.owners[kept], values[kept])
        return found

    def listed(self, kept: Flags, order: Floats | None) -> Integers:
        """Return the kept rows, but of top values only those that changed most in each group."""
        difference, rows = self.difference, np.flatnonzero(kept)
        if difference.top is None:
            return rows
        k, field = difference.top.measure.k or DEFAULT_K, difference.top.field
        if difference.is_frequent is not None:
            rows, k = np.flatnonzero(kept & difference.is_frequent), len(rows)
        # A new kind of message matters even if it is rare, so up to `k` more of those are listed.
        is_notable = difference.is_new & (field in (PATTERN, EXCEPTION))
        keys: list[Floats | Flags] = [~self.is_significant, -self.size]
        keys = keys if order is None else [-order]

        def first(rows: Integers, k: int, keys: Sequence[Floats | Flags]) -> Integers:
            return rows[leading(self.pairs.owners[rows], [each[rows] for each in keys], k)]

        others = np.setdiff1d(rows, chosen := first(rows, k, keys))
        rows = np.union1d(chosen, first(others[is_notable[others]], k, keys))
        keys[1:1] = [~(is_notable & ~self.is_significant)] if order is None else []
        return first(rows, len(rows), keys)

    def as_shown(self, rows: Integers) -> MeasureDifferences:
        """Return the result rows of some pairs. They do not keep the sketches alive."""
        comparison, difference, pairs = self.comparison, self.difference, self.pairs.take(rows)
        window, by = comparison.sides.window, comparison.summary.group_by.by
        labels = GroupBy(None, by).describe(comparison.keys)
        head = difference.leading | {"window": window.label(window.period.start)}
        tail, is_new = difference.trailing, difference.is_new[rows]
        expected, is_significant = difference.evidence.expected[rows], self.is_significant[rows]

        def rows_in(part: slice) -> list[Row]:
            own = pairs.take(np.arange(*part.indices(len(rows))))
            numbers = own.before.value, own.after.value, expected[part]
            columns = (
                labels.take(own.owners).to_lists()[1],
                own.items.to_pylist(),
                *zip(*own.difference().to_numbers().to_list(), strict=True),
                *(Numbers.plain(np.where(np.isfinite(x), x, np.nan)).to_list() for x in numbers),
                is_significant[part].tolist(),
                is_new[part].tolist(),
            )
            names = DIFFERENCE_COLUMNS[len(head) :]
            cells = (zip(names, each, strict=True) for each in zip(*columns, strict=True))
            return [{**head, **dict(each), **tail} for each in cells]

        return MeasureDifferences(pairs.owners, is_significant, rows_in)


def comparison_document(comparison: SideAnswers, rules: RowRules) -> Document:
    """Return the rows of each measure, with the biggest significant changes first."""
    differences, ranking = comparison.differences(), rules.ranking
    count = sum(len(each.pairs.owners) > 0 for each in differences)
    measures = [_Verdicts(each, comparison, count) for each in differences]
    # The number of records is there for reference, unless it is all that was asked for.
    asked = measures[1:] or measures
    warnings = comparison.warnings
    kept = _kept_rows(comparison, ranking, measures, asked)
    orders = dict[_Verdicts, Floats]()
    if _is_of_rows(ranking.formula):
        sign = -1 if ranking.is_ascending else 1
        orders = {x: sign * ranking.formula.evaluate(x.operands()).value for x in asked}
    groups = _ordered_groups(comparison, ranking, asked, kept, orders)
    groups = groups[kept[measures[0]][groups]]
    ranks = np.full(comparison.size, -1)
    ranks[groups[: ranking.limit]] = np.arange(len(groups[: ranking.limit]))

    shown = []
    for each in measures:
        is_kept = kept[each] & (ranks[each.pairs.owners] >= 0)
        listed = each.listed(is_kept, orders.get(each))
        owners = each.pairs.owners[listed]
        keys: list[Floats | Integers] = [ranks]
        if ranking.text is None:
            keys += [-each.best(each.size, is_kept & each.is_significant)]
        shown.append(each.as_shown(listed[np.lexsort([key[owners] for key in keys])]))
        more = np.count_nonzero(is_kept & each.is_significant) - each.is_significant[listed].sum()
        if more and (top := each.difference.top) and each.difference.is_frequent is None:
            warnings.append(
                f"top {top.subject}: {counted(int(more), 'more value')} changed significantly; a "
                f"larger {param('k')} lists them."
            )

    presentations = {
        (x.leading["measure"], x.leading["field"]): x.presentation for x in differences
    }
    rows = DifferenceRows([each for each in shown if len(each.groups)])
    document = Document(rows, list(dict.fromkeys(warnings)), DIFFERENCE_COLUMNS)
    document.presentations, document.conditions = presentations, [x.text for x in rules.alerts]
    if ranking.having and comparison.groups.records and not kept[measures[0]].any():
        document.warnings.append(f"{param('having')} keeps no row.")
    if ranking and comparison.summary.group_by.by:
        order = ranking.text if orders or not ranking.text else f"the change in {ranking.text}"
        texts = [f"({x.text})" if ranking.having[1:] else x.text for x in ranking.having]
        totals = len(groups), comparison.groups.records
        having = " and ".join(texts) or None
        document.group_order = GroupOrder(order, ranking.limit, *totals, having=having)
    for criterion in rules.alerts:
        document.alerts += _alerts(criterion, comparison, asked, document)
    return document


def add_sides(document: Document, comparison: SideAnswers) -> None:
    """Add both periods to the counters of a document, with the number of records in each."""
    sides, records = comparison.sides, comparison.groups.counts.reshape(2, -1).sum(1).tolist()
    for name, period, count in zip(("baseline", "range"), sides.periods, records, strict=True):
        start, end = map(sides.window.label, period)
        document.input[name] = {"from": start, "to": end, "records": count}
        if all(sides.lengths) and any(records) and not count:
            document.warnings.append(f"The {name} has no records to compare.")


def _kept_rows(
    comparison: SideAnswers,
    ranking: Ranking,
    measures: Sequence[_Verdicts],
    asked: Sequence[_Verdicts],
) -> dict[_Verdicts, Flags]:
    """Tell which rows meet `having`. A group meets a condition if either of its sides does."""
    of_groups = replace(ranking, having=[x for x in ranking.having if not _is_of_rows(x)])
    holds, doubtful = of_groups.passing(comparison.operands, len(comparison.groups))
    holds = np.logical_or(*np.split(holds, 2))
    comparison.warnings += of_groups.warnings(comparison.summary, 0, 0, doubtful)
    kept = {each: holds[each.pairs.owners] for each in measures}
    if of_rows := list(filter(_is_of_rows, ranking.having)):
        has_rows = np.zeros(comparison.size, bool)
        for each in asked:
            operands = each.operands()
            kept[each] = np.all([kept[each], *(x.holds(operands)[0] for x in of_rows)], axis=0)
            has_rows[each.pairs.owners[kept[each]]] = True
        kept[measures[0]] = has_rows
    return kept


def _ordered_groups(
    comparison: SideAnswers,
    ranking: Ranking,
    asked: Sequence[_Verdicts],
    kept: dict[_Verdicts, Flags],
    orders: dict[_Verdicts, Floats],
) -> Integers:
    """Return the groups by `order_by`, or else by the significant changes of each measure in turn.

    Groups without any come in the order of their traffic, since their differences are noise.
    """
    if orders:
        keys = [each.best(orders[each], kept[each]) for each in asked]
    elif ranking.text is not None:
        keys = [comparison.change_in(ranking.formula) * (-1 if ranking.is_ascending else 1)]
    else:
        keys = [each.best(each.size, kept[each] & each.is_significant) for each in asked]
        keys.append(comparison.groups.counts.reshape(2, -1).sum(0))
    return np.lexsort([-each for each in reversed(keys)])


def _alerts(
    criterion: Criterion,
    comparison: SideAnswers,
    asked: Sequence[_Verdicts],
    document: Document,
) -> Iterator[Alert]:
    """Yield an alert for each row that meets a criterion, or for each group whose range does."""
    if not _is_of_rows(criterion):
        summary, size = comparison.summary, comparison.size
        summary = replace(summary, group_by=GroupBy(None, summary.group_by.by))
        after = comparison.answers.take(np.arange(size, 2 * size))
        after = GroupAnswers(comparison.keys, after.counts, [], values=after.values)
        yield from raised([criterion], summary, after, None, ())
        return
    for each in asked:
        operands = each.operands()
        rows = np.flatnonzero(criterion.holds(operands)[0])
        rows = rows[np.argsort(-each.size[rows], kind="stable")]
        tables = [
            x.evaluate(operands).take(rows).to_numbers().to_list() for x in criterion.formulas
        ]
        for row, *numbers in zip(DifferenceRows([each.as_shown(rows)]), *tables, strict=True):
            values = [
                {"expression": formula.name, **dict(zip(ESTIMATE_COLUMNS, own, strict=True))}
                for formula, own in zip(criterion.formulas, numbers, strict=True)
            ]
            where = "".join(f", {name}={value}" for name, value in row["group"].items())
            change = describe_change(Section([row], document.presentations), row)
            message = f"Alert: {criterion.text}{where}: {change}."
            yield Alert(message, criterion.text, row["window"], row["group"], values)
