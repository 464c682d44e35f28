"""The summarize job opens the input, makes a plan, runs it, and returns a Result."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Unpack

from sketchmill.aggregate.answers import Summary
from sketchmill.aggregate.choice import MeasureChoice, unknown_units
from sketchmill.aggregate.fold import SketchFold
from sketchmill.aggregate.groups import GroupBy
from sketchmill.aggregate.measures import Measure
from sketchmill.aggregate.plan import PlanSketches
from sketchmill.aggregate.ranking import Ranking
from sketchmill.aggregate.series import (
    Series,
    choose_window,
    extent_of,
    mark_partial,
    range_edges,
    series_fold,
)
from sketchmill.aggregate.windows import Window
from sketchmill.errors import UsageError, counted, param
from sketchmill.input.datasets.base import Dataset, Scan, input_changed
from sketchmill.job import Job
from sketchmill.options import (
    DEFAULT_MAX_GROUPS,
    Names,
    Path,
    ScanOptions,
    Source,
    SummarizeOptions,
)
from sketchmill.result import IS_OVERVIEW_WANTED, Result
from sketchmill.writers.document import Document, Overview
from sketchmill.writers.kinds import is_report
from sketchmill.writers.presentation import Presentation

if TYPE_CHECKING:
    from sketchmill.algorithms.summarize.report import ReportPlan

_TIMELINE_MEASURE = "timeline"
_MAX_TIMELINE_WINDOWS = 40


def summarize(
    source: Source = None,
    measures: Measure | Iterable[Measure] | None = None,
    *,
    by: Names | None = None,
    window: str | None = None,
    order_by: str | None = None,
    limit: int | None = None,
    exact: bool = False,
    output: Path | None = None,
    **options: Unpack[SummarizeOptions],
) -> Result:
    """Answer any number of measures in one pass over logs or a table.

        summarize("/var/log/nginx", [Distinct("client"), Top("path", k=5)], window="1d")

    source: Files, folders, globs or URIs, or a Spark, pandas, Polars or Arrow table.
    measures: What to measure. With none, a web log, a syslog or an application log gets an
        overview.
    by: One field or several, whose values are measured separately.
    window: The length of the windows that are measured separately: "15m", "1h", "1d", "1mo".
    order_by: What to order the groups by, largest first: "count", "p95(latency)", "sum(bytes)",
        "distinct(client)" or "rate(status>=500)". Its measure is added if it is not named.
    limit: The number of groups to keep. Without `order_by`, those with the most records stay.
    exact: Whether to give exact answers, in more passes.
    output: A file to write the result to; see `Result.write`.
    options: The keywords of `SummarizeOptions`, such as `where`, `format`, `error` and `spark`.

    The result has a `count` row for each group, and then the rows of each measure.
    """
    with Job(options, SummarizeOptions, output) as job:
        choice, ranking = MeasureChoice.of(measures, job.options), Ranking.parse(order_by, limit)
        dataset = job.open(source)

        group_by = GroupBy.parse(by, window, dataset.request.options.timezone)
        summary = _summary_of(choice, ranking, group_by, exact, dataset)
        is_overview = choice.is_plain_overview and bool(summary.aggregators) and not group_by
        scan, is_page = job.scan(dataset), is_report(job.output)
        report = _InputReport(scan, summary, ranking, job.options, not choice.named)
        is_drawn = is_page or (is_overview and IS_OVERVIEW_WANTED.get())
        drawn = report.plan(dataset, is_for_terminal=not is_page) if is_drawn else None
        timeline = _timeline_fold(choice, summary, dataset)
        others = [*(drawn.folds if drawn else ()), *filter(None, [timeline])]

        answers, sketches = summary.answer_with(
            scan, others, bool(drawn and drawn.merges_own_groups)
        )

        document = ranking.document(summary, answers)
        document.is_overview = is_overview
        document.warnings += choice.unused_settings(summary.aggregators)
        shown = group_by.window
        if timeline:
            shown = _add_timeline(document, timeline, sketches, int(answers.counts.sum()))
        mark_partial(document, shown, range_edges(dataset.request.conditions))
        if drawn:
            document.overview, failures = drawn.build(answers, sketches)
            document.warnings += failures if is_page else ()
        return job.finish(document, report)


def _summary_of(
    choice: MeasureChoice, ranking: Ranking, group_by: GroupBy, exact: bool, dataset: Dataset
) -> Summary:
    """Choose the measures, among which must be the one that orders the groups."""
    max_groups = choice.shared.get("max_groups", DEFAULT_MAX_GROUPS)
    ranking.check_groups(group_by)
    if ranking.lacks_measure(aggregators := choice.aggregators(dataset)):
        aggregators = choice.including(ranking.expression.measure, dataset).aggregators(dataset)
    unknown = unknown_units(aggregators, dataset)
    return Summary(ranking.showing(aggregators), group_by, max_groups, exact, unknown_units=unknown)


def _timeline_fold(choice: MeasureChoice, summary: Summary, dataset: Dataset) -> SketchFold | None:
    """Return the fold that counts each level over time, for the overview of an application log."""
    level = None if summary.group_by else choice.timeline_field(summary.aggregators)
    if not (level and dataset.survey.has_times):
        return None
    return series_fold([], (level,), dataset, has_bars=True)


def _add_timeline(
    document: Document, fold: SketchFold, sketches: PlanSketches, records: int
) -> Window | None:
    """Add a row for each level in each window, and return the length of those windows."""
    try:
        groups = sketches.groups(fold)
    except UsageError as error:
        document.warnings.append(f"The levels are not shown over time: {error}.")
        return None
    # The times are now part of the rows, so what was guessed about them concerns the job.
    stats = sketches.scan.stats
    stats.notices = sketches.notices | stats.notices
    if untimed := records - groups.records:
        left_out = counted(untimed, "record")
        document.warnings.append(f"The timeline leaves out {left_out} without a readable time.")
    if not groups:
        return None
    (field,) = fold.group_by.by
    window = choose_window(*extent_of(fold, groups), _MAX_TIMELINE_WINDOWS)
    summary = Summary([], GroupBy(window, (field,)))
    rows = [
        row | {"measure": _TIMELINE_MEASURE, "field": field, "group": {}, "item": level}
        for row in Series(summary, summary.answer(groups.in_windows(window))).rows
        if (level := row["group"][field]) is not None
    ]
    document.rows = [*document.rows, *rows]
    presentation = Presentation(layout=None, has_item_columns=True)
    document.presentations = {**document.presentations, (_TIMELINE_MEASURE, field): presentation}
    return window


@dataclass(frozen=True)
class _InputReport:
    """An _InputReport is the source of a summary's report, which a Result may ask for later."""

    scan: Scan
    summary: Summary
    ranking: Ranking
    options: ScanOptions
    has_panels: bool

    def plan(self, dataset: Dataset, is_for_terminal: bool = False) -> "ReportPlan":
        """Return what the report adds to a pass over the job's input."""
        from sketchmill.algorithms.summarize.report import ReportPlan, panels_of

        panels = panels_of(dataset, is_for_terminal) if self.has_panels else []
        return ReportPlan(dataset, self.summary, self.ranking, self.options, panels)

    def overview(self) -> Overview:
        """Read the same files again, up to the same sizes, and return what the report draws."""
        if any(file.is_temporary for file in self.scan.dataset.files):
            raise UsageError(
                f"a pipe cannot be read again for the charts of a report; give {param('output')} "
                "to the job itself"
            )
        with Job(self.options, SummarizeOptions) as job:
            scan = Scan(self.scan.dataset.on(job.engines), checks_fields=False)
            plan = self.plan(scan.dataset)
            answers, sketches = self.summary.answer_with(scan, plan.folds, plan.merges_own_groups)
            if scan.stats.records != self.scan.stats.records:
                raise input_changed(self.scan.stats.records, scan.stats.records)
            return plan.build(answers, sketches)[0]
