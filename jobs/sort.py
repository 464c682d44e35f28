"""This script runs the sort job."""

from typing import Annotated, Unpack

import sketchmill as sm
from jobs.cli.application import run
from jobs.cli.options import InputFlags, Json
from jobs.cli.printing import print_result
from sketchmill.options import OUTPUT, Names, Option


class SortFlags(InputFlags, total=False):
    """These are the keywords that the sort command passes on."""

    output: Annotated[
        str, Option("PATH", "Write a folder of ordered parts here.", OUTPUT, is_required=True)
    ]
    key: Annotated[
        Names,
        Option(
            "FIELD",
            "Sort by this field, not by lines. Add a type (text, number, time) and a direction "
            "(asc, desc) as in bytes:number:desc.",
        ),
    ]
    numeric: Annotated[bool, Option("", "Compare the keys as numbers.")]
    reverse: Annotated[bool, Option("", "Put the largest key first.")]
    unique: Annotated[bool, Option("", "Keep only the first record of each key.")]
    memory: Annotated[
        str, Option("SIZE", "Give each task this much memory for records.", default="100M")
    ]
    single_file: Annotated[bool, Option("", "Write one file, not a folder.", OUTPUT)]
    overwrite: Annotated[bool, Option("", "Replace an earlier output.", OUTPUT)]


def sort(json: Json = False, **options: Unpack[SortFlags]) -> None:
    """Sort more than fits in memory. The sort is stable, and changes no record.

    \b
      sketchmill sort 'web*/access.log*' --key time --output merged.log --single-file
      sketchmill sort access.log --key bytes --numeric --reverse --output largest
      sketchmill sort access.log --key path --key bytes:number:desc --output paths
      sketchmill sort ids.txt --unique --memory 500M --output ids
    """
    print_result(sm.sort(**options), json)


if __name__ == "__main__":
    run({"sort": sort})
