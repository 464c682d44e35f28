"""This module finds the changes of a dataset: one pass sketches its series, and two explain them.

The first pass is a fold that any plan can carry, so that a report gets its changes cheaply.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from sketchmill.aggregate.answers import Summary
from sketchmill.aggregate.choice import MeasureChoice, unknown_units
from sketchmill.aggregate.compare import Period
from sketchmill.aggregate.expressions import Criterion, Operands, calls_of, parse_metrics
from sketchmill.aggregate.fold import Coarsening, SketchFold
from sketchmill.aggregate.groups import GroupBy, Groups
from sketchmill.aggregate.keys import KeyColumns
from sketchmill.aggregate.measures import Measure, Metric
from sketchmill.aggregate.plan import Plan, PlanSketches
from sketchmill.aggregate.series import Series, range_edges
from sketchmill.aggregate.windows import Window
from sketchmill.algorithms.changes.incidents import Cause, Incident, find_incidents
from sketchmill.algorithms.changes.rows import changes_document, record_calls
from sketchmill.algorithms.changes.timeline import finest_window
from sketchmill.algorithms.changes.watches import (
    TRAFFIC,
    Watch,
    default_watches,
    usual_measures,
    watches_of,
)
from sketchmill.algorithms.explain.search import Explanation, explain_all
from sketchmill.classes import dataclass
from sketchmill.errors import counted, param
from sketchmill.input.batch import TIME, ColumnSpec
from sketchmill.input.datasets.base import Dataset, Scan
from sketchmill.input.detect.vocabulary import MESSAGE_FIELDS, LogKind
from sketchmill.input.values import clock
from sketchmill.input.values.calendar import DAY
from sketchmill.writers.document import Document

# Windows of five minutes would cover fifty years.
_MAX_GROUPS = 5_000_000
_MAX_EXPLAINED = 12
_MIN_SHARE = 0.15
_REQUEST_FIELDS = ("path", "route", "url", "endpoint", "method", "latency")


@dataclass(frozen=True)
class ChangeSearch:
    """A ChangeSearch says what is watched in a dataset, and turns its sketches into changes."""

    dataset: Dataset
    watches: Sequence[Watch]
    summary: Summary
    """This has the measures behind the watches, and the window if the user has chosen one."""
    required: Sequence[ColumnSpec]
    """These columns decide which files and records count."""
    alerts: Sequence[Criterion] = ()

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        measures: Sequence[Measure] | None = None,
        *,
        window: str | None = None,
        alerts: Sequence[Criterion] = (),
        adds_traffic: bool = True,
    ) -> Self:
        """Watch some measures and the traffic, or without `measures` what suits the input."""
        timezone, is_default = dataset.request.options.timezone, measures is None
        choice = MeasureChoice.of(_default_measures(dataset) if is_default else measures, {})
        if is_default:
            watches = default_watches(choice.named)
        else:
            watches = [*watches_of(choice.named, parse_metrics(choice.metrics))]
            watches += [TRAFFIC] * adds_traffic
        # Without any measure, the choice would be the overview.
        choice = replace(choice, named=choice.named or (Metric("traffic", "count"),))
        calls = (*calls_of(each.formula for each in watches), *record_calls(alerts))
        aggregators = choice.aggregators(dataset, calls=calls)
        group_by = GroupBy(None if window is None else Window.parse(window, timezone))
        units = unknown_units(aggregators, dataset)
        summary = Summary(
            aggregators, group_by, unknown_units=units, calls=calls, timezone=timezone
        )
        # A file without latencies still has traffic, but an error log beside it is no traffic.
        needed = (each for each in aggregators if each.name == "rate" or not is_default)
        required = list(dict.fromkeys([TIME, *(spec for each in needed for spec in each.specs)]))
        return cls(dataset, watches, summary, required, alerts)

    @property
    def fold(self) -> SketchFold:
        """The fold that sketches each minute, or longer windows once the records span ten days."""
        if window := self.summary.group_by.window:
            return self._fold_of(window)
        # Lists of values are large, so a year must not have a hundred thousand of them.
        has_lists = any(each.name in ("top", "distinct") for each in self.summary.aggregators)
        texts = "1m", "1h" if has_lists else "5m"
        minute, longer = (Window.parse(each, self.summary.timezone) for each in texts)
        return replace(self._fold_of(minute), coarsening=Coarsening(longer, 10 * DAY))

    def run(self, scan: Scan, is_present_meant: bool) -> Document:
        """Make the passes, and return the rows. See `document`."""
        shards, sketches = Plan(self.fold, required=self.required).run(scan, lambda each: each)
        scan.stats.notices = scan.stats.optional_notices | scan.stats.notices
        sketches.found.append((self.fold, Groups.concat(shards)))
        return self.document(sketches, is_present_meant=is_present_meant)

    def document(
        self, sketches: PlanSketches, can_divide: bool = True, is_present_meant: bool = False
    ) -> Document:
        """Return the rows of the changes, given the sketches of a plan that has carried `fold`.

        If the range has an end, or `is_present_meant`, records that stop before it leave a gap.
        With `can_divide`, windows shorter than those of `fold` may be chosen, which takes a pass.
        """
        window, groups = self._windows(sketches, can_divide)
        summary = replace(self.summary, group_by=GroupBy(window))
        ends = list(range_edges(self.dataset.request.conditions, ["<"]))
        end = min([*ends, clock.now()]) if ends or is_present_meant else None
        found = find_incidents(Series(summary, summary.answer(groups), groups), self.watches, end)
        found.warnings.extend(_add_causes(sketches.scan.dataset, found.incidents))

        def operands(period: Period) -> Operands:
            starts, whole = groups.keys.windows, replace(summary, group_by=GroupBy())
            if not (own := groups.where((period.start <= starts) & (starts < period.end))):
                return whole.operands(whole.blank_answers(KeyColumns(1)))
            return whole.operands(whole.answer(own.regrouped(KeyColumns(len(own)))))

        return changes_document(found, self.watches, self.alerts, operands)

    def _fold_of(self, window: Window) -> SketchFold:
        return SketchFold(self.summary.fold.collectors, GroupBy(window), _MAX_GROUPS, salt=1)

    def _windows(self, sketches: PlanSketches, can_divide: bool) -> tuple[Window, Groups]:
        """Choose the window, and return its groups, from another pass if the plan's are longer."""

        def read(fold: SketchFold) -> Groups:
            required = list(dict.fromkeys([TIME, *sketches.plan.required_specs]))
            scan = Scan(sketches.scan.dataset, checks_fields=False)
            return Groups.concat(Plan(fold, required=required).run(scan, lambda each: each)[0])

        fold = self.fold
        found = (groups for each, groups in sketches.found if each == fold)
        groups = fold.coarsened(read(fold) if (own := next(found, None)) is None else own)
        groups, sketched = groups.in_order(), fold.group_by.window
        assert sketched
        if not (fold.coarsening and groups):
            return sketched, groups
        if fold.coarsening.applies(*groups.span):
            sketched = fold.coarsening.window
        window = finest_window(groups.keys.windows, groups.counts, sketched, can_divide)
        if window.length < sketched.length:
            return window, read(self._fold_of(window)).in_order()
        return window, groups if window == sketched else groups.in_windows(window).in_order()


def _default_measures(dataset: Dataset) -> list[Measure]:
    survey = dataset.survey
    if survey.has(LogKind.REQUESTS):
        has = (survey.has_field(name, LogKind.REQUESTS) for name in ("status", "latency"))
        return usual_measures(next(has), next(has), None, has_messages=False)
    has_files = survey.first is not None
    has_status = survey.is_in_every_file("status") and any(map(survey.has_field, _REQUEST_FIELDS))
    has_messages = has_files and survey.is_in_every_file(*MESSAGE_FIELDS)
    has_latency = survey.has_field("latency")
    return usual_measures(has_files and has_status, has_latency, survey.level_field, has_messages)


def causes_of(explanation: Explanation) -> list[Cause]:
    """Return the segments of an explanation that are large enough to be told with a change."""
    rows = (x for x in explanation.rows if x["estimate"] >= _MIN_SHARE and not x["overlaps"])
    return [Cause(row["group"], row["estimate"], row["where"]) for row in rows]


def _add_causes(dataset: Dataset, incidents: Sequence[Incident]) -> list[str]:
    """Add the causes of the clearest incidents and of the latest, and return any warnings."""
    wanted = [x for x in incidents if x.changes[0].baseline and not x.changes[0].is_gap]
    order = np.argsort([-each.changes[0].score for each in wanted[:-1]], kind="stable").tolist()
    chosen = [*wanted[-1:], *(wanted[index] for index in order[: _MAX_EXPLAINED - 1])]
    questions = [each.changes[0].question for each in chosen]
    explanations = explain_all(Scan(dataset, checks_fields=False), questions) if chosen else []
    for incident, explanation in zip(chosen, explanations, strict=True):
        incident.causes = causes_of(explanation)
    if len(wanted) == len(chosen):
        return []
    return [
        f"No causes were sought for the {counted(len(wanted) - len(chosen), 'faintest change')}; "
        f"narrow the range with {param('from_')} and {param('to')}, or use explain."
    ]
