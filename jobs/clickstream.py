"""This script runs the clickstream job."""

from typing import Annotated, Any, Unpack

import sketchmill as sm
from jobs.cli.application import run
from jobs.cli.options import InputFlags, Json, OutputFlags
from jobs.cli.printing import print_result
from sketchmill.options import Names, Option, shared


class ClickstreamFlags(InputFlags, OutputFlags, total=False):
    """These are the keywords that the clickstream command passes on."""

    user: Annotated[
        Names, Option("FIELD", "Tell visitors apart by this field.", default="client and agent")
    ]
    page: Annotated[str, Option("FIELD", "Take the page from this field.", default="path")]
    gap: Annotated[str, Option("LENGTH", "A longer pause ends a visit.", default="30m")]
    assets: Annotated[bool, Option("", "Count styles, scripts, images and fonts as pages.")]
    k: int
    quantiles: Any
    sample: Annotated[int, Option("N", "Draw this many whole visits.", default=5)]
    error: Annotated[float, Option("SHARE", "Size the sketches for this error, such as 0.0001.")]
    seed: Annotated[int, shared("seed", help="Seed the sample of visits.", panel=None)]


def clickstream(json: Json = False, **options: Unpack[ClickstreamFlags]) -> None:
    """Count visits, and show where they begin and end and how long they last.

    \b
      sketchmill clickstream /var/log/nginx --where 'agent!~(?i)bot'
      sketchmill clickstream events.jsonl --user user_id --page screen --gap 15m --sample 100
    """
    print_result(sm.clickstream(**options), json, options.get("output"))


if __name__ == "__main__":
    run({"clickstream": clickstream})
