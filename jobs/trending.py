"""This script lists the top keys that rose and fell between two ranges of a store."""

from typing import Unpack

import sketchmill as sm
from jobs.cli.application import run
from jobs.cli.options import ComparisonFlags, Json, Stores
from jobs.cli.printing import print_result


class TrendingFlags(ComparisonFlags, total=False):
    """These are the keywords that the trending command passes on."""

    k: int


def trending(stores: Stores, json: Json = False, **options: Unpack[TrendingFlags]) -> None:
    """List the keys whose counts changed most, and say which changes exceed the bounds.

    \b
      sketchmill trending STORE --field path --last 7d
      sketchmill trending STORE --from 2026-03-08 --baseline-from 2026-03-01
    """
    print_result(sm.Store(stores).trending(**options), json, options.get("output"))


if __name__ == "__main__":
    run({"trending": trending})
