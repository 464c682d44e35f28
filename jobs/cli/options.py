"""These are the flags that several commands share, beyond the options of the Python API.

A command declares its flags as a TypedDict of the keywords that it passes to the API, and as
parameters for those that it uses itself. It gets only the flags that were given, so that the API
applies its own defaults and checks.
"""

import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Annotated, Any, TypeAlias, TypedDict

from sketchmill.garbage import collector_paused
from sketchmill.options import FILTERS, OUTPUT, Names, Option, ScanOptions
from sketchmill.writers.kinds import EXTENSIONS_TEXT

FIELD = Option("FIELD", "The field to measure.", is_required=True)
INPUTS = Option(
    "INPUT",
    "Files, folders, globs, s3:// gs:// hdfs:// URIs, or - for standard input.",
    text_type=list[str],
    is_argument=True,
)
_STORE = Option(
    "STORE", "A folder that summarize --store has filled.", is_required=True, is_argument=True
)
_MATRIX = Option(
    "A",
    "A Matrix Market, .npy, .npz, CSV or Parquet file, or a folder of CSV or Parquet parts.",
    is_required=True,
    is_argument=True,
)

Json: TypeAlias = Annotated[bool, Option("", "Print one JSON document.", OUTPUT)]
OneStore: TypeAlias = Annotated[str, _STORE]
Stores: TypeAlias = Annotated[
    Names, _STORE._replace(metavar="STORE...", help=f"{_STORE.help} Several are read as one.")
]
MatrixA: TypeAlias = Annotated[str, _MATRIX]
MatrixB: TypeAlias = Annotated[str, _MATRIX._replace(metavar="B")]
StoredWindow: TypeAlias = Annotated[
    str, Option("LENGTH", "Give each 1h, 1d, 1w or 1mo separately.")
]


def matrix_output(what: str) -> Option:
    """Return an option that names the file for a matrix."""
    return Option("PATH", f"Write {what} to .npy, .npz, .mtx, .csv or .parquet.", OUTPUT)


def overview_if_printed(json: bool, options: Mapping[str, object]) -> AbstractContextManager[None]:
    """Have a job make its overview, unless JSON, a file or wide rows take its place."""
    with collector_paused():  # This is the first import of NumPy and Arrow.
        from sketchmill.result import overview_wanted

    is_printed = not json and ("output" not in options or sys.stdout.isatty())
    return overview_wanted(is_printed and not options.get("wide"))


class InputFlags(ScanOptions, total=False):
    """InputFlags name the input, say how it is read, and choose its records."""

    source: Annotated[Any, INPUTS]


class OutputFlags(TypedDict, total=False):
    """OutputFlags name the file for the result rows."""

    output: Annotated[str, Option("PATH", f"Write the results to {EXTENSIONS_TEXT}.", OUTPUT)]


class ScopeFlags(OutputFlags, total=False):
    """ScopeFlags choose a range of time and the groups of a store."""

    from_: str
    to: str
    last: Annotated[
        str,
        Option(
            "LENGTH",
            "Take a length such as 7d, up to `to` or else to the end of the newest window.",
            FILTERS,
        ),
    ]
    where: Annotated[
        Names, Option("TEST", "Keep the stored groups that pass: status>=500.", FILTERS)
    ]
    by: Annotated[Names, Option("FIELD", "Keep the groups of this field separate.", FILTERS)]
    timezone: Annotated[
        str, Option("ZONE", "The zone of times and windows.", FILTERS, default="the store's")
    ]


class ComparisonFlags(ScopeFlags, total=False):
    """ComparisonFlags add a stored field, and the baseline to compare the range with."""

    field: Annotated[str, Option("FIELD", "The stored field to compare.", default="all that fit")]
    baseline_from: Annotated[
        str,
        Option(
            "TIME", "The start of the baseline. By default it is as long as the range.", FILTERS
        ),
    ]
    baseline_to: Annotated[
        str, Option("TIME", "The end of the baseline.", FILTERS, default="the start of the range")
    ]
