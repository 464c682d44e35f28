"""This script runs the sample job."""

from jobs.cli.application import run
from jobs.cli.one_measure import measure_command

sample = measure_command(
    "sample",
    """Draw records at random. The same seed gives the same sample.

    \b
      sketchmill sample /var/log/nginx -n 1000 > sample.log
      sketchmill sample access.log -n 3 --by status --seed 42
    """,
)

if __name__ == "__main__":
    run({"sample": sample})
