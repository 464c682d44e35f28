"""The outliers job makes a pass for each group's thresholds, and one for the records beyond."""

from typing import Unpack

from sketchmill.aggregate.grouping import GroupBy
from sketchmill.aggregate.keys import KeyIndex
from sketchmill.algorithms.outliers.rows import COLUMNS, result_rows, unjudged_warnings
from sketchmill.algorithms.outliers.search import OutlierSearch, records_schema
from sketchmill.algorithms.outliers.thresholds import Rule, find_thresholds
from sketchmill.errors import param
from sketchmill.job import Job
from sketchmill.options import (
    DEFAULT_K,
    DEFAULT_MAX_GROUPS,
    Names,
    Path,
    ScanOptions,
    Source,
    check_integer,
)
from sketchmill.result import Result
from sketchmill.writers.document import Document
from sketchmill.writers.large_files import LargeFile

_MAX_LIMIT = 10**6


def outliers(
    source: Source = None,
    *,
    field: str,
    method: str = "zscore",
    threshold: float | None = None,
    by: Names | None = None,
    window: str | None = None,
    min_count: int = 12,
    exact: bool = False,
    k: int = DEFAULT_K,
    limit: int = 1000,
    max_groups: int = DEFAULT_MAX_GROUPS,
    records: Path | None = None,
    output: Path | None = None,
    **options: Unpack[ScanOptions],
) -> Result:
    """Find the records whose value is unusual for their group.

        outliers("sensors.csv", field="temperature", by="sensor")

    source: Files, folders, globs or URIs, or a Spark, pandas, Polars or Arrow table.
    field: The numeric field to judge.
    method: "zscore", "iqr" or "quantile".
    threshold: The standard deviations from the mean (3 by default), the quartile ranges outside
        the quartiles (1.5), or the upper quantile (0.99), beyond which a value is an outlier.
    by: One field or several, whose values are judged separately.
    window: The length of the windows that are judged separately: "1h", "1d", "1w", "1mo".
    min_count: The number of values below which a group is not judged.
    exact: Whether to find exact quantiles, in more passes.
    k: The number of groups to rank by their outliers.
    limit: The number of outliers to list, the most extreme first.
    max_groups: The number of groups above which the job fails.
    records: A .csv, .jsonl or .parquet file to write every outlier to.
    output: A .json, .jsonl, .csv, .parquet or .html file to write the result to.
    options: The keywords of `ScanOptions`, such as `where`, `format` and `spark`.

    The result has a `thresholds` row for each group, then `outlier` rows, and with `by` also
    `ranking` rows.
    """
    with Job(options, ScanOptions, output) as job:
        rule = Rule.parse(field, method, threshold, min_count)
        k, limit = check_integer("k", k, 1), check_integer("limit", limit, 0, _MAX_LIMIT)
        max_groups = check_integer("max_groups", max_groups, 1)
        path = job.add_output("records", records, (".csv", ".jsonl", ".parquet"))
        dataset = job.open(source)
        group_by = GroupBy.parse(by, window, dataset.request.options.timezone)
        file = LargeFile.create(path, records_schema(group_by), job.cleanup) if path else None

        scan = job.scan(dataset)
        thresholds = find_thresholds(scan, rule, group_by, max_groups, exact)
        index, limits = KeyIndex(thresholds.keys), thresholds.limits
        search = OutlierSearch(field, group_by, index, limits, rule.max_score, limit, file)
        found = scan.fold(search)

        rows = result_rows(rule, group_by, thresholds, found, k)
        document = Document(rows, list(unjudged_warnings(rule, thresholds)), COLUMNS)
        if file:
            file.join_parts()
            document.written.append(file.location)
        elif (total := found.counts.total()) > limit:
            document.warnings.append(
                f"Listed: the {limit:,} most extreme of {total:,} outliers; raise "
                f"{param('limit')}, or save all with {param('records', 'PATH')}."
            )
        return job.finish(document)
