"""This module runs a summary for a report, and finds the overview in as few passes as it can.

The job's own pass is that of a run without a report, so its rows and counters are the same. One
more pass then feeds the charts, the series of the leading groups and the panels of a web log.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from sketchmill.aggregate.answers import Answered, Summary
from sketchmill.aggregate.fold import SketchFold
from sketchmill.aggregate.grouping import GroupBy
from sketchmill.aggregate.groups import Groups
from sketchmill.aggregate.keys import KeyColumns, KeyIndex
from sketchmill.aggregate.measures import Aggregator, Top, aggregator_for
from sketchmill.aggregate.overview import rows
from sketchmill.aggregate.overview.joint import JointFold, SeriesFold
from sketchmill.aggregate.overview.web import WebFold
from sketchmill.aggregate.ranking import Ranking
from sketchmill.aggregate.windows import Window
from sketchmill.errors import UsageError, counted
from sketchmill.input.batch import TIME
from sketchmill.input.conditions import Condition
from sketchmill.input.datasets.base import Scan, input_changed
from sketchmill.input.datasets.passes import Fold
from sketchmill.input.values.calendar import HOUR, NO_TIME
from sketchmill.options import ScanOptions, as_texts, as_time_text
from sketchmill.writers.document import Document, Overview

# The report of a web log has better things to show over time than these measures.
_NOT_CHARTED_FOR_WEB = {("distinct", "path"), ("percentiles", "bytes")}


@dataclass(frozen=True)
class ReportRun:
    """A ReportRun is a summary whose report is wanted."""

    summary: Summary
    ranking: Ranking
    options: ScanOptions
    is_default: bool
    """This is True if the call names no measure, so that a web log gets its panels."""

    def over(self, scan: Scan) -> tuple[Document, Overview]:
        """Run the summary, and return its document and its overview."""
        summary, own = self.summary, self.summary.group_by
        web = WebFold.of(scan.dataset) if self.is_default else None
        is_mergeable = own.window and summary.is_single_pass and web is None
        groups = summary.sketch(scan) if is_mergeable else None
        answered = summary.answer_input(scan) if groups is None else summary.answer(groups)
        document = self.ranking.document(summary, answered)
        timezone = scan.dataset.request.options.timezone
        overview = rows.new_overview(scan.dataset.name, timezone, self._filters())
        builder = _Builder(overview, scan, summary, web, int(answered.counts.sum()))
        if groups is None:
            builder.read(answered, self.ranking)
        else:
            builder.merge(groups)
        document.warnings += builder.failures
        return document, overview

    def _filters(self) -> list[str]:
        ends = {"from": self.options.get("from_"), "to": self.options.get("to")}
        times = [f"{word} {as_time_text(time)}" for word, time in ends.items() if time is not None]
        return [*as_texts("where", self.options.get("where")), *times]


@dataclass
class _Builder:
    """A _Builder fills in an overview, once the job's own pass has found `records` records."""

    overview: Overview
    scan: Scan
    summary: Summary
    web: WebFold | None
    records: int
    leading: KeyIndex | None = None
    """These groups get a series of their own."""
    failures: list[str] = field(default_factory=list)
    """These say which parts of the report could not be made."""

    @property
    def charted(self) -> list[Aggregator[Any]]:
        left_out = _NOT_CHARTED_FOR_WEB if self.web else set()
        charted = (each for each in self.summary.aggregators if each.is_charted)
        return [each for each in charted if (each.name, each.field) not in left_out]

    @property
    def statuses(self) -> list[Aggregator[Any]]:
        return [aggregator_for(Top("status"))] if self.web and self.web.has("status") else []

    def merge(self, groups: Groups) -> None:
        """Find everything by merging the job's own groups, which have windows."""
        own = self.summary.group_by
        self._set_totals(groups.regrouped(KeyColumns(len(groups))))
        indices = [index for index, each in enumerate(self.summary.aggregators) if each.is_charted]
        charted, series = groups.only(indices), None
        if own.by:
            by_group = self._grouped(None, own.by)
            answered = by_group.answer(groups.regrouped(groups.keys.labels))
            leading = rows.set_groups(self.overview, by_group, answered, Ranking())
            series = charted.where(leading.find(charted.keys.labels) >= 0)
        assert own.window is not None
        self._set_charts(own.window, rows.without_labels(charted), series)

    def read(self, answered: Answered, ranking: Ranking) -> None:
        """Find everything by reading the input again, given the job's own answers."""
        own, overview = self.summary.group_by, self.overview
        if own.by:
            by_group = self._grouped(None, own.by)
            if own.window:
                answered, ranking = by_group.answer_input(self._again()), Ranking()
            self.leading = rows.set_groups(overview, by_group, answered, ranking)
        folds: dict[str, Fold[Any]] = {"web": self.web} if self.web else {}
        if not own:
            overview.totals = list(self.summary.document(answered).rows)
        elif self.summary.is_single_pass:
            folds["totals"] = SketchFold(self.summary.aggregators)
        else:
            overview.totals = list(self._grouped(None).run(self._again()).rows)
        states = self._read_with_time(folds)
        if folds and not states:
            states = self._read_without_time(folds)
        if "totals" in states:
            self._set_totals(states["totals"].groups)
        if self.web and "web" in states:
            urls = (row["item"] for row in overview.totals if row["field"] == "referrer")
            overview.web = self.web.panels(states["web"], filter(None, urls))
        if "statuses" in states:
            overview.totals += self._status_rows(None, states["statuses"].groups)

    def _read_with_time(self, folds: dict[str, Fold[Any]]) -> dict[str, Any]:
        """Add the charts. Return the states of some more folds, if they saw every record."""
        if not self.scan.dataset.survey.has_times:
            return {}
        try:
            states = self._add_time(folds)
        except UsageError as error:
            self._fail(f"The report has no charts: {error}.")
            return {}
        groups = states["windows"].groups
        if (untimed := self.records - groups.records) > 0:
            left_out = counted(untimed, "record")
            self.overview.warnings.append(
                f"The charts leave out {left_out} without a readable time."
            )
            return {}
        if self.statuses:
            last = groups.only([len(self.charted)])
            self.overview.totals += self._status_rows(None, last.regrouped(KeyColumns(len(last))))
        return states

    def _read_without_time(self, folds: dict[str, Fold[Any]]) -> dict[str, Any]:
        if self.statuses:
            folds = folds | {"statuses": SketchFold(self.statuses)}
        try:
            return self._pass(folds)
        except UsageError as error:
            if "web" not in folds:
                raise
            self._fail(f"The report has no panels for a web log: {error}.")
            return self._pass({name: fold for name, fold in folds.items() if name != "web"})

    def _add_time(self, folds: dict[str, Fold[Any]]) -> dict[str, Any]:
        chosen, timezone = self.summary.group_by.window, self.overview.timezone
        finest = chosen or Window.parse("1h", timezone)
        states = self._pass(folds | self._timed_folds(finest))
        starts = states["windows"].groups.keys.windows
        charts = (each.presentation.chart for each in self.charted)
        has_stacks = self.web or any(chart and chart.kind == "stacked" for chart in charts)
        # A log of a few hours would give too few bars.
        if (
            not chosen
            and len(starts)
            and starts.max() - starts.min() < (6 * HOUR if has_stacks else 1)
        ):
            finest = Window.parse("1m", timezone)
            states |= self._pass(self._timed_folds(finest))
        series = states["series"].groups if self.leading else None
        self._set_charts(finest, states["windows"].groups, series)
        return states

    def _timed_folds(self, window: Window) -> dict[str, Fold[Any]]:
        folds: dict[str, Fold[Any]] = {
            "windows": SketchFold([*self.charted, *self.statuses], GroupBy(window))
        }
        if self.leading:
            sketching = SketchFold(self.charted, GroupBy(window, self.summary.group_by.by))
            folds["series"] = SeriesFold(sketching, self.leading)
        return folds

    def _set_totals(self, groups: Groups) -> None:
        self.overview.totals[:0] = self._grouped(None).present(groups).rows

    def _set_charts(self, finest: Window, groups: Groups, series: Groups | None) -> None:
        if not groups:
            return
        overview, own, count = self.overview, self.summary.group_by, len(self.charted)
        first, last = int(groups.keys.windows.min()), int(groups.keys.windows.max())
        overview.period = finest.label(first), finest.label(finest.after(last))
        if own.window:
            window = rows.drawable(finest, first, last)
        else:
            window = rows.window_for_chart(first, last, overview.timezone, finest)
        groups = groups.in_windows(window)
        charts = Summary(self.charted, GroupBy(window))
        rows.set_windows(overview, charts, groups.only(range(count)))
        if own.window and self.summary.exact:
            overview.by_window = list(replace(charts, exact=True).run(self._again()).rows)
        if self.statuses:
            overview.by_window += self._status_rows(window, groups.only([count]))
        if series is not None:
            by_both = Summary(self.charted, GroupBy(window, own.by))
            overview.series = list(by_both.present(series.in_windows(window)).rows)

    def _status_rows(self, window: Window | None, groups: Groups) -> list[dict[str, Any]]:
        return rows.status_rows(self.statuses[0], GroupBy(window), groups)

    def _grouped(self, window: Window | None, by: tuple[str, ...] = ()) -> Summary:
        return replace(self.summary, group_by=GroupBy(window, by))

    def _fail(self, warning: str) -> None:
        self.overview.warnings.append(warning)
        self.failures.append(warning)

    def _again(self) -> Scan:
        """Return the same input, for a pass whose counters and rejects are not the job's."""
        dataset = self.scan.dataset
        if self.summary.group_by.window:  # The job has rejected the records without a time.
            has_time = Condition(TIME, ">=", (NO_TIME + 1,))
            dataset = dataset.with_request(conditions=(*dataset.request.conditions, has_time))
        return Scan(dataset, checks_fields=False)

    def _pass(self, folds: dict[str, Fold[Any]]) -> dict[str, Any]:
        again, first = self._again(), self.scan.stats
        own = SketchFold(self.summary.aggregators, self.summary.group_by).specs
        # A file that lacks the job's fields must stay left out, as it does with those of `web`.
        may_differ = "web" not in folds and (first.skipped or first.rejected)
        states = again.fold(JointFold(folds, own if may_differ else ()))
        if again.stats.records != first.records and again.stats.skipped == first.skipped:
            raise input_changed(first.records, again.stats.records)
        notices = (each for each in again.stats.notices.items() if each[0] not in first.notices)
        self.overview.warnings += (f"In {file}, {notice}." for notice, file in notices)
        return states
