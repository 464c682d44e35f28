"""The summarize job opens the input, makes a plan, runs it, and returns a Result."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Unpack

from sketchmill.aggregate.alerts import parse_alerts, raised
from sketchmill.aggregate.answers import GroupAnswers, Summary
from sketchmill.aggregate.choice import MeasureChoice, unknown_units
from sketchmill.aggregate.exceptions import add_exceptions, exceptions_fold
from sketchmill.aggregate.expressions import Formula, calls_of, parse_metrics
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
from sketchmill.classes import dataclass
from sketchmill.errors import UsageError, counted, param
from sketchmill.input.datasets.base import Dataset, Scan, input_changed
from sketchmill.input.values import clock
from sketchmill.job import Job, may_return_frame
from sketchmill.language.tree import Call
from sketchmill.options import (
    DEFAULT_MAX_GROUPS,
    Names,
    Path,
    ScanOptions,
    Source,
    SummarizeOptions,
    as_time_text,
)
from sketchmill.result import IS_OVERVIEW_WANTED, Result
from sketchmill.writers.document import Document, Overview
from sketchmill.writers.kinds import is_report
from sketchmill.writers.presentation import Presentation

if TYPE_CHECKING:
    from sketchmill.algorithms.summarize.report import ReportPlan
    from sketchmill.engines.spark.frames import DataFrame

_TIMELINE_MEASURE = "timeline"
_MAX_TIMELINE_WINDOWS = 40
_MAX_GROUPS_ON_EXECUTORS = 10**10


class SummarizeKeywords(SummarizeOptions, total=False):
    """SummarizeKeywords are the SummarizeOptions, and those that only `summarize` takes."""

    having: Names | None
    fail_if: Names | None
    wide: bool
    as_frame: bool


@may_return_frame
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
    **options: Unpack[SummarizeKeywords],
) -> "Result | DataFrame":
    """Answer any number of measures in one pass over logs or a table.

        summarize("/var/log/nginx", [Distinct("client"), Top("path", k=5)], window="1d")

    source: Files, folders, globs or URIs, or a Spark, pandas, Polars or Arrow table.
    measures: What to measure. With none, a web log, a syslog or an application log gets an
        overview.
    by: One field or several, whose values are measured separately.
    window: The length of the windows that are measured separately: "15m", "1h", "1d", "1mo".
    order_by: An expression or the name of a metric, such as "count" or "p95(latency)". The largest
        come first, unless "asc" follows. Its measures are added if they are not named.
    limit: The number of groups to keep. Without `order_by`, those with the most records stay.
    exact: Whether to give exact answers, in more passes.
    output: A file to write the result to; see `Result.write`.
    having: One condition or several, such as "count >= 100". Only the groups that meet them all
        are kept, before `limit` applies.
    fail_if: One condition or several, such as "rate(status>=500) > 1% and count > 100".
        `Result.alerts` has a message for each window and group in which one holds, also if it has
        no records, or if `having` or `limit` leaves it out.
    wide: Whether to give one row for each group and window, with a column for each measure.
    as_frame: Whether to return those wide rows as a Spark DataFrame, with typed keys.
    options: The keywords of `SummarizeOptions`, such as `where`, `format`, `error` and `spark`.

    The result has a `count` row for each group, and then the rows of each measure.
    """
    having, fail_if = options.pop("having", None), options.pop("fail_if", None)
    wide, as_frame = options.pop("wide", False), options.pop("as_frame", False)
    with Job(
        options, SummarizeOptions, output, wide=wide, has_measures=True, as_frame=as_frame
    ) as job:
        job.refuse_beside_frame("filter the DataFrame instead", fail_if=fail_if)
        choice = MeasureChoice.of(measures, job.options)
        metrics = parse_metrics(choice.metrics)
        ranking = Ranking.parse(order_by, limit, having, metrics)
        alerts = parse_alerts(fail_if, metrics)
        dataset = job.open(source)

        group_by = GroupBy.parse(by, window, dataset.request.options.timezone)
        # With groups or conditions, the number of records is an answer by itself.
        choice = choice if group_by or alerts else choice.or_profile(dataset)
        summary = _summary_of(choice, metrics, ranking, calls_of(alerts), group_by, exact, dataset)
        if job.as_frame:
            from sketchmill.algorithms.summarize.frame import summary_frame

            if summary.is_single_pass and "max_groups" not in choice.shared:
                summary = replace(summary, max_groups=_MAX_GROUPS_ON_EXECUTORS)
            unused = list(choice.unused_settings(summary.aggregators))
            return summary_frame(job, job.scan(dataset), summary, ranking, unused)
        shown_measures = [each for each in summary.aggregators if each.has_rows]
        job.check_measures(each.presentation for each in shown_measures)
        is_overview = choice.is_plain_overview and bool(shown_measures) and not group_by
        scan, is_page = job.scan(dataset), is_report(job.output)
        report = _InputReport(scan, summary, ranking, job.options, not choice.named)
        is_drawn = is_page or (is_overview and IS_OVERVIEW_WANTED.get())
        drawn = report.plan(dataset, is_for_terminal=not is_page) if is_drawn else None
        timeline = _timeline_fold(choice, summary, dataset)
        is_log = not group_by and choice.timeline_field(summary.aggregators)
        exceptions = exceptions_fold(dataset) if is_log else None
        others = [*(drawn.folds if drawn else ()), *filter(None, [timeline, exceptions])]

        if drawn:  # A report ranks the groups in its own way.
            answers, sketches = summary.answer_with(scan, others, drawn.merges_own_groups)
        else:
            answers, sketches = summary.answer_with(scan, others, choose=ranking.chooser)

        document = ranking.document(summary, answers)
        document.is_overview, document.is_profile = is_overview, choice.is_profile
        document.warnings += choice.unused_settings(summary.aggregators)
        shown = group_by.window
        if exceptions:
            add_exceptions(document, exceptions, sketches, int(answers.counts.sum()))
        if timeline:
            shown = _add_timeline(document, timeline, sketches, int(answers.counts.sum()))
        mark_partial(document, shown, edges := list(range_edges(dataset.request.conditions)))
        if alerts:
            watched = _watched_range(dataset, job.options, group_by.window, answers)
            document.alerts = raised(alerts, summary, answers, watched, edges)
            document.conditions = [each.text for each in alerts]
        if drawn:
            document.overview, failures = drawn.build(answers, sketches)
            document.warnings += failures if is_page else ()
        return job.finish(document, report)


def _summary_of(
    choice: MeasureChoice,
    metrics: Sequence[Formula],
    ranking: Ranking,
    tested: Sequence[Call],
    group_by: GroupBy,
    exact: bool,
    dataset: Dataset,
) -> Summary:
    """Choose the measures, among which must be those that any expression needs."""
    ranking.check_groups(group_by)
    calls = (*ranking.calls, *tested)
    aggregators = ranking.showing(choice.aggregators(dataset, calls=calls))
    # The groups that a limit leaves out get no rows, which would take half of their memory.
    max_groups = DEFAULT_MAX_GROUPS * (1 if ranking.limit is None else 2)
    return Summary(
        aggregators,
        group_by,
        choice.shared.get("max_groups", max_groups),
        exact,
        unknown_units=unknown_units(aggregators, dataset),
        metrics=metrics,
        calls=calls,
        timezone=dataset.request.options.timezone,
    )


def _watched_range(
    dataset: Dataset, options: ScanOptions, window: Window | None, answers: GroupAnswers
) -> tuple[int, int] | None:
    """Return the range in which an alert also tests the windows that have no records.

    An open end stops at the records, unless the start shows that the present is meant.
    """
    if window is None:
        return None
    now, conditions, filled = clock.now(), dataset.request.conditions, answers.keys.windows
    first, end = (int(filled.min()), window.after(int(filled.max()))) if len(filled) else (now, now)
    if clock.is_relative_time(as_time_text(options.get("from_"))):
        end = now
    end = min(range_edges(conditions, ["<"]), default=end)
    # Without any record, the last window speaks for a range whose start is open.
    first = first if len(filled) else window.start(window.start(min(end, now)) - 1)
    return max(range_edges(conditions, [">="]), default=first), end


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
    is_overview: bool

    def plan(self, dataset: Dataset, is_for_terminal: bool = False) -> "ReportPlan":
        """Return what the report adds to a pass over the job's input."""
        from sketchmill.algorithms.summarize.report import ReportPlan

        asked = dataset, self.summary, self.ranking, self.options
        return ReportPlan.of(*asked, is_overview=self.is_overview, is_for_terminal=is_for_terminal)

    def overview(self, is_for_terminal: bool = False) -> Overview:
        """Read the same files again, up to the same sizes, and return what the report draws."""
        if any(file.is_temporary for file in self.scan.dataset.files):
            raise UsageError(
                f"a pipe cannot be read again for the charts of a report; give {param('output')} "
                "to the job itself"
            )
        with Job(self.options, SummarizeOptions) as job:
            scan = Scan(self.scan.dataset.on(job.engines), checks_fields=False)
            plan = self.plan(scan.dataset, is_for_terminal)
            answers, sketches = self.summary.answer_with(scan, plan.folds, plan.merges_own_groups)
            if scan.stats.records != self.scan.stats.records:
                raise input_changed(self.scan.stats.records, scan.stats.records)
            return plan.build(answers, sketches)[0]
