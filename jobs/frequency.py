"""This script runs the frequency job."""

from jobs.cli.application import run
from jobs.cli.one_measure import measure_command

frequency = measure_command(
    "frequency",
    """Count how often some values of a field occur.

    \b
      sketchmill frequency access.log --field path --item /login --item /logout
      sketchmill frequency stock.csv --field article --item A-17 --weight change
    """,
)

if __name__ == "__main__":
    run({"frequency": frequency})
