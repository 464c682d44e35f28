"""This script runs the outliers job."""

from typing import Annotated, Unpack

import sketchmill as sm
from jobs.cli.application import run
from jobs.cli.options import FIELD, InputFlags, Json, OutputFlags
from jobs.cli.printing import print_result
from sketchmill.options import OUTPUT, Names, Option, shared


class OutliersFlags(InputFlags, OutputFlags, total=False):
    """These are the keywords that the outliers command passes on."""

    field: Annotated[str, FIELD]
    method: Annotated[
        str, Option("NAME", "Score values by zscore, iqr or quantile.", default="zscore")
    ]
    threshold: Annotated[
        float,
        Option(
            "X",
            "An outlier lies beyond this many standard deviations (3) or quartile ranges (1.5), "
            "or beyond this quantile (0.99).",
        ),
    ]
    min_count: Annotated[int, Option("N", "Judge no group with fewer values.", default=12)]
    k: Annotated[int, shared("k", help="Rank this many groups.")]
    limit: Annotated[
        int, Option("N", "List this many outliers, the most extreme first.", default=1000)
    ]
    by: Annotated[Names, shared("by", help="Judge each value of this field separately.")]
    window: Annotated[str, shared("window", help="Judge each 1h, 1d, 1w or 1mo separately.")]
    exact: Annotated[bool, shared("exact", help="Use exact quantiles, in more passes.")]
    max_groups: int
    records: Annotated[
        str, Option("PATH", "Write every outlier to .csv, .jsonl or .parquet.", OUTPUT)
    ]


def outliers(json: Json = False, **options: Unpack[OutliersFlags]) -> None:
    """Find the records whose value is unusual for their group.

    \b
      sketchmill outliers sensors.csv --field temperature --by sensor
      sketchmill outliers access.log --field latency --by path --window 1d --method iqr
    """
    print_result(sm.outliers(**options), json, options.get("output"))


if __name__ == "__main__":
    run({"outliers": outliers})
