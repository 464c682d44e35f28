"""This script runs the stats job."""

from jobs.cli.application import run
from jobs.cli.one_measure import measure_command

stats = measure_command(
    "stats",
    """Give the count, sum, mean, standard deviation and range of a field.

    \b
      sketchmill stats access.log --field bytes --window 1d
      sketchmill stats readings.csv --field value --by sensor
    """,
)

if __name__ == "__main__":
    run({"stats": stats})
