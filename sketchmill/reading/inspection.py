"""`inspect` shows how an input is read, from the start of each of its files."""

from typing import Unpack

from sketchmill.input.datasets.opening import read_options
from sketchmill.input.description import describe
from sketchmill.input.scan_warnings import input_counters, warnings_of
from sketchmill.job import Job
from sketchmill.options import FormatOptions, Paths, check_integer
from sketchmill.result import Result
from sketchmill.writers.document import Document

_COLUMNS = (
    "files",
    "format",
    "compression",
    "encoding",
    "fields",
    "time_field",
    "first_time",
    "records",
    "derived_fields",
)
_RECORD_COUNTERS = ("records", "parsed", "rejected")


def inspect(source: Paths, *, n: int = 3, **options: Unpack[FormatOptions]) -> Result:
    """Find the format, encoding and fields of each file, and parse a few of its records.

    Only the start of each file is read, and Spark is not used.

    Args:
        source: A file, a folder, a glob or a URI, or several of them.
        n: The number of records to show for each kind of file.
        **options: The keywords of `FormatOptions`.

    Returns:
        A Result with one row for all the files that are read alike. A row has the keys `files`,
        `format`, `compression`, `encoding`, `fields`, `time_field`, `first_time`, `records`,
        whose values are text, and `derived_fields`. A time that cannot be read is among the
        warnings.

    Raises:
        UsageError: A parameter is wrong, or a file that was named does not hold records.
    """
    with Job(options, FormatOptions) as job:
        count, parsing = check_integer("n", n, 0), read_options(job.options)
        files = job.list_files(source)
        rows, stats, warnings = describe(files, parsing, count)
        counters = input_counters(stats, len(files), sum(file.size for file in files))
        # The records at the start of a few files would be mistaken for those of the whole input.
        counters = {name: each for name, each in counters.items() if name not in _RECORD_COUNTERS}
        return job.finish(Document(rows, [*warnings, *warnings_of(stats)], _COLUMNS, counters))
