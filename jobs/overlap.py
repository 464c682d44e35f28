"""This script counts the new, returning and lost values between two ranges of a store."""

from typing import Annotated, Unpack

import sketchmill as sm
from jobs.cli.application import run
from jobs.cli.options import ComparisonFlags, Json, Stores
from jobs.cli.printing import print_result
from sketchmill.options import FILTERS, Names, Option


class OverlapFlags(ComparisonFlags, total=False):
    """These are the keywords that the overlap command passes on."""

    window: Annotated[
        str, Option("LENGTH", "Compare each 1d, 1w or 1mo, by default with the one before it.")
    ]
    baseline_store: Annotated[
        Names, Option("STORE", "Compare with this store instead of an earlier range.", FILTERS)
    ]


def overlap(stores: Stores, json: Json = False, **options: Unpack[OverlapFlags]) -> None:
    """Count the values that are new, returning and lost, from stored distinct counts.

    \b
      sketchmill overlap STORE --field client --last 7d
      sketchmill overlap STORE --field client --window 1w
      sketchmill overlap STORE --window 1w --baseline-from 2026-01-01
      sketchmill overlap STORE --baseline-store OTHER
    """
    print_result(sm.Store(stores).overlap(**options), json, options.get("output"))


if __name__ == "__main__":
    run({"overlap": overlap})
