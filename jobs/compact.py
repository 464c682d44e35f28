"""This script compacts a store."""

from typing import Annotated, Unpack

import sketchmill as sm
from jobs.cli.application import run
from jobs.cli.options import Json, OneStore, OutputFlags
from jobs.cli.printing import print_result
from sketchmill.options import Names, Option
from sketchmill.store import DEFAULT_GRACE_HOURS


class CompactFlags(OutputFlags, total=False):
    """These are the keywords that the compact command passes on."""

    keep: Annotated[
        str, Option("LENGTH", "Drop whole days that lie further back from the newest window.")
    ]
    grace_hours: Annotated[
        int,
        Option(
            "N",
            "Keep replaced files this long, since a run that is under way may need them.",
            default=DEFAULT_GRACE_HOURS,
        ),
    ]
    dry_run: Annotated[bool, Option("", "Say what would be dropped, and change nothing.")]
    drop: Annotated[
        Names | None,
        Option("MEASURE", "Delete a measure such as top:client, or panels, from all versions."),
    ]


def compact(store: OneStore, json: Json = False, **options: Unpack[CompactFlags]) -> None:
    """Merge a store's small files, delete replaced ones, and drop old windows or measures.

    \b
      sketchmill compact STORE
      sketchmill compact STORE --keep 400d --dry-run
      sketchmill compact STORE --keep 13mo
      sketchmill compact STORE --drop top:client
    """
    print_result(sm.Store(store).compact(**options), json, options.get("output"))


if __name__ == "__main__":
    run({"compact": compact})
