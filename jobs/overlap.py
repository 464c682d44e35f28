"""This script counts the new, returning and lost values between two ranges of a store."""

from typing import Unpack

import sketchmill as sm
from jobs.cli.application import run
from jobs.cli.options import ComparisonFlags, Json, Stores
from jobs.cli.printing import print_result


def overlap(stores: Stores, json: Json = False, **options: Unpack[ComparisonFlags]) -> None:
    """Count the values that are new, returning and lost, from stored Theta sketches.

    \b
      sketchmill overlap STORE --field client --last 7d
      sketchmill overlap STORE --from 2026-03-08 --baseline-from 2026-01-01
    """
    print_result(sm.Store(stores).overlap(**options), json, options.get("output"))


if __name__ == "__main__":
    run({"overlap": overlap})
