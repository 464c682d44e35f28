"""This script answers from a store, without the logs and without Spark."""

from typing import Annotated

import sketchmill as sm
from jobs.cli import options
from jobs.cli.application import run
from jobs.cli.options import Text, Texts, keywords, option
from jobs.cli.printing import print_result
from jobs.cli.store_options import QueryOptions, StoresArgument, WindowOption


def query(
    stores: StoresArgument,
    scope: QueryOptions,
    out: options.OutputOptions,
    window: WindowOption = None,
    rolling: Annotated[
        Text,
        option(
            None,
            "LENGTH",
            "For each window (by default 1d), merge everything this far back from its end.",
        ),
    ] = None,
    measure: Annotated[
        Texts, option(None, "NAME", "Give only this stored measure: top, or top:path. Repeatable.")
    ] = None,
    k: Annotated[
        int | None, option(None, "N", "How many keys to list.", "-k", default="the store's")
    ] = None,
    quantiles: Annotated[
        Text,
        option(
            None,
            "Q,Q",
            "The quantiles, each from 0 to 1.",
            "-q",
            "--quantiles",
            default="the store's",
        ),
    ] = None,
    min_share: options.MinShareOption = None,
    order_by: options.OrderByOption = None,
    limit: options.LimitOption = None,
    fail_if: Annotated[
        Texts, option(None, "TEST", "Exit with 4 if this holds: 'p99(latency) > 0.5'. Repeatable.")
    ] = None,
) -> None:
    """Answer from a store, by default with the totals of all that it holds.

    \b
      sketchmill query STORE --last 7d --window 1d
      sketchmill query STORE --rolling 7d --measure distinct:client
      sketchmill query STORE --from 2026-03-01 --to 2026-04-01 --output report.html
      sketchmill query STORE --last 1h --fail-if 'p99(latency) > 0.5'
      sketchmill query STORE OTHER --from now-3h --window 1h --fail-if 'count < 1'
    """
    own = keywords(window=window, rolling=rolling, measure=measure, fail_if=fail_if)
    display = keywords(
        k=k, quantiles=quantiles, min_share=min_share, order_by=order_by, limit=limit
    )
    result = sm.Store(stores).query(**own, **display, **keywords(scope, out))
    print_result(result, out.json, out.output)


if __name__ == "__main__":
    run({"query": query})
