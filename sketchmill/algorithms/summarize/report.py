"""This module plans what the report of an input needs, and feeds the builder from that pass.

The totals, the charts, the panels and the search for changes ride along with the job's own pass.
Only what depends on its outcome takes another: the series of the leading groups, exact answers, and
the causes of a change.
"""

from collections.abc import Sequence
from dataclasses import field
from typing import TYPE_CHECKING, Any, Self

from sketchmill.aggregate.answers import GroupAnswers, Summary
from sketchmill.aggregate.fold import SketchFold
from sketchmill.aggregate.groups import GroupBy, Groups
from sketchmill.aggregate.keys import KeyIndex
from sketchmill.aggregate.measures import Aggregator, Measure, Percentiles, Rate, Stats
from sketchmill.aggregate.plan import PlanSketches
from sketchmill.aggregate.ranking import Ranking
from sketchmill.aggregate.series import extent_of, range_edges, series_fold
from sketchmill.classes import dataclass
from sketchmill.errors import counted
from sketchmill.input.batch import TIME
from sketchmill.input.conditions import Check
from sketchmill.input.datasets.base import Dataset, Scan
from sketchmill.input.detect.vocabulary import LogKind
from sketchmill.input.values import clock
from sketchmill.input.values.calendar import NO_TIME
from sketchmill.options import ScanOptions, as_texts, as_time_text
from sketchmill.report.builder import ReportSpan, build_overview, charted
from sketchmill.writers.document import Document, Overview

if TYPE_CHECKING:
    from sketchmill.algorithms.changes.search import ChangeSearch

# Each measure costs a search, and the profile of a wide table has hundreds.
_MAX_WATCHED = 6


def panels_of(dataset: Dataset, is_for_terminal: bool) -> list[Aggregator[Any]]:
    """Return the panels whose fields the web logs of a dataset have."""
    if not dataset.survey.has(LogKind.REQUESTS):
        return []
    from sketchmill.aggregate.panels import panels_for_pass

    panels = panels_for_pass(is_for_terminal)
    return [each for each in panels if dataset.survey.has_field(each.field, LogKind.REQUESTS)]


def _watchable(summary: Summary) -> list[Measure]:
    """Return the measures of a summary whose sketches are small enough to keep for each minute."""
    named = (each.measure for each in summary.aggregators if each.has_rows)
    small = (each for each in named if isinstance(each, Rate | Percentiles | Stats))
    plain = dict.fromkeys(type(each)(each.field, where=each.where) for each in small)
    # A profile has the share of missing values in each column, which matters least.
    return sorted(plain, key=lambda each: each.field.endswith("=''"))


@dataclass(frozen=True)
class ReportPlan:
    """A ReportPlan has the groupings that a report adds to the plan of a summary."""

    dataset: Dataset
    summary: Summary
    ranking: Ranking
    options: ScanOptions
    panels: Sequence[Aggregator[Any]]
    search: "ChangeSearch | None" = None
    unwatched: int = 0
    """The search leaves out this many of the named measures that it could watch."""

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        summary: Summary,
        ranking: Ranking,
        options: ScanOptions,
        *,
        is_overview: bool,
        is_for_terminal: bool,
    ) -> Self:
        """Plan a report. An overview names no measures, and the terminal shows the least."""
        panels = panels_of(dataset, is_for_terminal) if is_overview else []
        if is_for_terminal or not dataset.survey.has_times:
            return cls(dataset, summary, ranking, options, panels)
        from sketchmill.algorithms.changes.search import ChangeSearch

        named = [] if is_overview else _watchable(summary)
        search = ChangeSearch.of(dataset, None if is_overview else named[:_MAX_WATCHED])
        return cls(dataset, summary, ranking, options, panels, search, len(named[_MAX_WATCHED:]))

    @property
    def statuses(self) -> Aggregator[Any] | None:
        """The panel that counts every status."""
        if all(each.field != "status" for each in self.panels):
            return None
        from sketchmill.aggregate.panels import STATUSES

        return STATUSES

    @property
    def merges_own_groups(self) -> bool:
        """Whether the totals and the charts can be merged from the job's own sketches."""
        summary = self.summary
        has_windows = summary.group_by.window is not None
        return has_windows and summary.is_single_pass and not summary.fold.shares_random_draws

    @property
    def folds(self) -> list[SketchFold]:
        """The groupings to sketch beside the job's own."""
        panels = list(dict.fromkeys([*self.panels, *filter(None, [self.statuses])]))
        summary, folds = self.summary, [SketchFold(panels)] if panels else []
        if summary.group_by and summary.is_single_pass and not self.merges_own_groups:
            folds.append(SketchFold(summary.aggregators))
        if (series := self.series) and (series.collectors or not self.merges_own_groups):
            folds.append(series)
        return [*folds, self.search.fold] if self.search else folds

    @property
    def series(self) -> SketchFold | None:
        """The fold for what is drawn over time, if the records have times."""
        measures = [] if self.merges_own_groups else charted(self.summary, bool(self.panels))
        charts = [each.presentation.chart for each in measures]
        measures += filter(None, [self.statuses])
        if window := self.summary.group_by.window:
            return SketchFold(measures, GroupBy(window), self.summary.max_groups, salt=1)
        if not self.dataset.survey.has_times:
            return None
        has_bars = bool(self.panels) or any(each and each.kind == "stacked" for each in charts)
        return series_fold(measures, (), self.dataset, has_bars)

    def build(self, answers: GroupAnswers, sketches: PlanSketches) -> tuple[Overview, list[str]]:
        """Return the overview and its failures, given what the plan's pass has found."""
        ends = {"from": self.options.get("from_"), "to": self.options.get("to")}
        filters = list(as_texts("where", self.options.get("where")))
        filters += (f"{word} {as_time_text(end)}" for word, end in ends.items() if end is not None)
        feed, dataset = _InputFeed(self, answers, sketches), self.dataset
        timezone, known = dataset.request.options.timezone, sketches.scan.stats.notices
        overview, failures = build_overview(feed, dataset.name, timezone, filters)
        notices = sketches.notices.items()
        overview.warnings += (f"In {file}, {text}." for text, file in notices if text not in known)
        overview.warnings += feed.warnings
        return overview, failures


@dataclass
class _InputFeed:
    """An _InputFeed is the Feed of an input, once the job's own pass is done."""

    plan: ReportPlan
    own_answers: GroupAnswers
    sketches: PlanSketches
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.summary, self.ranking = self.plan.summary, self.plan.ranking
        self.panels, self.statuses = self.plan.panels, self.plan.statuses

    def groups(
        self, measures: Sequence[Aggregator[Any]], group_by: GroupBy, labels: KeyIndex | None = None
    ) -> Groups:
        limit = self.summary.max_groups if group_by.by and labels is None else SketchFold.max_groups
        return self.sketches.groups(SketchFold(measures, group_by, limit, only_labels=labels))

    def answers(self, summary: Summary, labels: KeyIndex | None = None) -> GroupAnswers:
        if summary == self.summary and labels is None:
            return self.own_answers
        if summary.is_single_pass:
            return summary.answer(self.groups(summary.aggregators, summary.group_by, labels))
        dataset = self.sketches.scan.dataset
        if self.summary.group_by.window:  # The job has rejected the records without a time.
            has_time = Check(TIME, ">=", (NO_TIME + 1,))
            dataset = dataset.with_request(conditions=(*dataset.request.conditions, has_time))
        return summary.answer_input(Scan(dataset, checks_fields=False))

    def changes(self) -> Document | None:
        if (search := self.plan.search) is None:
            return None
        is_present_meant = clock.is_relative_time(as_time_text(self.plan.options.get("from_")))
        found = search.document(self.sketches, can_divide=False, is_present_meant=is_present_meant)
        if self.plan.unwatched:
            more = counted(self.plan.unwatched, "further measure")
            found.warnings.append(f"Not watched: {more}, which the job changes can search.")
        return found

    def period(self) -> ReportSpan | None:
        if (fold := self.plan.series) is None:
            return None
        groups = Groups(self.own_answers.keys, self.own_answers.counts)
        records = groups.records
        if not self.summary.group_by.window:
            groups = self.sketches.groups(fold)
        if untimed := records - groups.records:
            left_out = counted(untimed, "record")
            self.warnings.append(f"The charts leave out {left_out} without a readable time.")
        if not groups:
            return None
        first, last, finest = extent_of(fold, groups)
        conditions = self.plan.dataset.request.conditions
        start = max([first, *range_edges(conditions, [">="])])
        return ReportSpan(start, min([finest.after(last), *range_edges(conditions, ["<"])]), finest)
