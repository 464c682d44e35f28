"""This script runs the percentiles job."""

from jobs.cli.application import run
from jobs.cli.one_measure import measure_command

percentiles = measure_command(
    "percentiles",
    """Give percentiles of a numeric field.

    \b
      sketchmill percentiles access.log --field latency -q 0.5,0.99 --by path
      sketchmill percentiles readings.csv --field value --method kll
    """,
)

if __name__ == "__main__":
    run({"percentiles": percentiles})
