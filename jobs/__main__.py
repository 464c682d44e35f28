"""The `sketchmill` command. A new job is a file and a line in JOBS."""

from jobs.commandline.application import Command, run
from jobs.distinct import distinct
from jobs.frequency import frequency
from jobs.inspection import inspect
from jobs.java_home import java_home
from jobs.majority import majority
from jobs.percentiles import percentiles
from jobs.sample import sample
from jobs.stats import stats
from jobs.summarize import summarize
from jobs.top import top

JOBS: dict[str, Command] = {
    "summarize": summarize,
    "top": top,
    "distinct": distinct,
    "percentiles": percentiles,
    "frequency": frequency,
    "majority": majority,
    "stats": stats,
    "sample": sample,
    "inspect": inspect,
    "java-home": java_home,
}


def main() -> None:
    run(JOBS)


if __name__ == "__main__":
    main()
