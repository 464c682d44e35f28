"""This script answers from a store, without the logs and without Spark."""

from collections.abc import Sequence
from typing import Annotated, Any, Unpack

import sketchmill as sm
from jobs.cli.application import run
from jobs.cli.options import Json, ScopeFlags, StoredWindow, Stores, overview_if_printed
from jobs.cli.printing import print_result
from sketchmill.aggregate.measures import METRIC_FLAG, Metric
from sketchmill.options import Names, Option, shared


class QueryFlags(ScopeFlags, total=False):
    """These are the keywords that the query command passes on."""

    window: StoredWindow
    rolling: Annotated[
        str,
        Option(
            "LENGTH",
            "For each window (by default 1d), merge everything this far back from its end.",
        ),
    ]
    measure: Annotated[Names, Option("NAME", "Give only this stored measure: top, or top:path.")]
    k: Annotated[int, shared("k", default="the store's")]
    quantiles: Annotated[Any, shared("quantiles", default="the store's")]
    min_share: float
    order_by: str
    limit: int
    anonymize: Annotated[bool, Option("", "Refuse a store that was not filled with this option.")]
    having: Names
    fail_if: Names
    wide: bool


def query(
    stores: Stores,
    metric: Annotated[Sequence[str], METRIC_FLAG] = (),
    json: Json = False,
    **options: Unpack[QueryFlags],
) -> None:
    """Answer from a store, by default with the totals of all that it holds.

    \b
      sketchmill query STORE --last 7d --window 1d
      sketchmill query STORE --rolling 7d --measure distinct:client
      sketchmill query STORE --from 2026-03-01 --to 2026-04-01 --output report.html
      sketchmill query STORE --last 30d --metric 'budget=1 - rate(status>=500)/0.1%'
      sketchmill query STORE --last 1h --fail-if 'p99(latency) > 0.5'
      sketchmill query STORE OTHER --from now-3h --window 1h --fail-if 'count < 1'
    """
    with overview_if_printed(json, options):
        result = sm.Store(stores).query(metrics=list(map(Metric.of_flag, metric)), **options)
    print_result(result, json, options.get("output"))


if __name__ == "__main__":
    run({"query": query})
