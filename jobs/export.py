"""This script writes a store's distinct counts as the bytes of Apache DataSketches."""

from typing import Unpack

import sketchmill as sm
from jobs.cli.application import run
from jobs.cli.options import Json, ScopeFlags, StoredWindow, Stores
from jobs.cli.printing import print_result
from sketchmill.errors import UsageError


class ExportFlags(ScopeFlags, total=False):
    """These are the keywords that the export command passes on."""

    window: StoredWindow


def export(stores: Stores, json: Json = False, **options: Unpack[ExportFlags]) -> None:
    """Write the HyperLogLog and Theta sketches for Spark or Druid: binary in Parquet, else Base64.

    \b
      sketchmill export STORE --window 1d --output visitors.parquet
      sketchmill export STORE --window 1h --by status --output visitors.jsonl
    """
    if "output" not in options and not json:
        raise UsageError("sketches are bytes; give --output visitors.parquet, or --json")
    print_result(sm.Store(stores).export(**options), json, options.get("output"))


if __name__ == "__main__":
    run({"export": export})
