"""This script runs the majority job."""

from jobs.cli.application import run
from jobs.cli.one_measure import measure_command

majority = measure_command(
    "majority",
    """Find the value that more than half of the records have, if there is one.

    \b
      sketchmill majority access.log --field status
      sketchmill majority access.log --field client --window 1h
    """,
)

if __name__ == "__main__":
    run({"majority": majority})
