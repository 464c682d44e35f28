"""This script runs the distinct job."""

from jobs.cli.application import run
from jobs.cli.one_measure import measure_command

distinct = measure_command(
    "distinct",
    """Count the distinct values of a field.

    \b
      sketchmill distinct /var/log/nginx --field client --window 1d
      sketchmill distinct access.log --field client --field agent
      sketchmill distinct access.log --field path --error 0.002
      sketchmill distinct access.log --field client --exact
    """,
)

if __name__ == "__main__":
    run({"distinct": distinct})
