"""The summarize job opens the input, chooses the measures, runs them, and returns a Result."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Unpack

from sketchmill.aggregate.answers import Summary
from sketchmill.aggregate.choice import MeasureChoice, unknown_units
from sketchmill.aggregate.grouping import GroupBy
from sketchmill.aggregate.measures import Measure
from sketchmill.aggregate.ranking import Ranking
from sketchmill.aggregate.timeline import add_timeline
from sketchmill.errors import UsageError, param
from sketchmill.input.datasets.base import Dataset, Scan, input_changed
from sketchmill.job import Job
from sketchmill.options import (
    DEFAULT_MAX_GROUPS,
    Names,
    Path,
    ScanOptions,
    Source,
    SummarizeOptions,
    check_integer,
)
from sketchmill.result import Result
from sketchmill.writers.document import Document, Overview
from sketchmill.writers.files import is_report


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
    output: A .json, .jsonl, .csv, .parquet or .html file to write the result to.
    options: The keywords of `SummarizeOptions`, such as `where`, `format`, `error` and `spark`.

    The result has a `count` row for each group, and then the rows of each measure.
    """
    with Job(options, SummarizeOptions, output) as job:
        choice = MeasureChoice.of(measures, job.options)
        max_groups = check_integer(
            "max_groups", choice.shared.get("max_groups", DEFAULT_MAX_GROUPS), 1
        )
        ranking, dataset = Ranking.parse(order_by, limit), job.open(source)
        group_by = GroupBy.parse(by, window, dataset.request.options.timezone)
        ranking.check_groups(group_by)
        if ranking.lacks_measure(aggregators := choice.aggregators(dataset)):
            aggregators = choice.including(ranking.expression.measure, dataset).aggregators(dataset)
        summary = Summary(ranking.showing(aggregators), group_by, max_groups, exact)
        summary = replace(summary, unknown_units=unknown_units(aggregators, dataset))
        run = functools.partial(_run_for_report, summary, ranking, job.options, not choice.named)
        scan = job.scan(dataset)
        if is_report(job.output):
            document, overview = run(scan)
            document.overview = lambda: overview
        else:
            document = ranking.document(summary, summary.answer_input(scan))
            later = functools.partial(
                _read_overview, scan.stats.records, scan.dataset, run, job.options
            )
            document.overview = functools.cache(later)
        document.warnings += choice.unused_settings(aggregators)
        if not group_by and (level := choice.timeline_field(summary.aggregators)):
            add_timeline(document, scan, level)
        return job.finish(document)


def _run_for_report(
    summary: Summary, ranking: Ranking, options: ScanOptions, is_default: bool, scan: Scan
) -> tuple[Document, Overview]:
    from sketchmill.aggregate.overview.passes import ReportRun

    return ReportRun(summary, ranking, options, is_default).over(scan)


def _read_overview(
    records: int,
    dataset: Dataset,
    run: Callable[[Scan], tuple[Document, Overview]],
    options: ScanOptions,
) -> Overview:
    """Read the same files again, up to the same sizes, for a report that is asked for later."""
    if any(file.is_temporary for file in dataset.files):
        raise UsageError(
            f"a pipe cannot be read again for the charts of a report; give {param('output')} "
            "to the job itself"
        )
    with Job(options, SummarizeOptions) as job:
        scan = Scan(dataset.on(job.engines), checks_fields=False)
        overview = run(scan)[1]
    if scan.stats.records != records:
        raise input_changed(records, scan.stats.records)
    return overview
