"""This script runs the sort job."""

from typing import Annotated

import sketchmill as sm
from jobs.cli import options
from jobs.cli.application import run
from jobs.cli.options import OUTPUT, Text, flag, keywords, option
from jobs.cli.printing import print_result


def sort(
    inputs: options.InputOptions,
    filters: options.FilterOptions,
    engine: options.EngineOptions,
    output: Annotated[
        str, option(OUTPUT, "PATH", "Write a folder of ordered parts here.", "--output")
    ],
    key: Annotated[
        options.Texts,
        option(
            None,
            "FIELD",
            "Sort by this field, not by lines; repeat it for more. Add a type (text, number, "
            "time) and a direction (asc, desc) as in bytes:number:desc.",
            "--key",
        ),
    ] = None,
    numeric: Annotated[bool, flag(None, "--numeric", "Compare the keys as numbers.")] = False,
    reverse: Annotated[bool, flag(None, "--reverse", "Put the largest key first.")] = False,
    unique: Annotated[
        bool, flag(None, "--unique", "Keep only the first record of each key.")
    ] = False,
    memory: Annotated[
        Text,
        option(None, "SIZE", "Give each task this much memory for records.", default="100M"),
    ] = None,
    single_file: Annotated[
        bool, flag(OUTPUT, "--single-file", "Write one file, not a folder.")
    ] = False,
    overwrite: Annotated[bool, flag(OUTPUT, "--overwrite", "Replace an earlier output.")] = False,
    json: options.JsonOption = False,
) -> None:
    """Sort more than fits in memory. The sort is stable, and changes no record.

    \b
      sketchmill sort 'web*/access.log*' --key time --output merged.log --single-file
      sketchmill sort access.log --key bytes --numeric --reverse --output largest
      sketchmill sort access.log --key path --key bytes:number:desc --output paths
      sketchmill sort ids.txt --unique --memory 500M --output ids
    """
    order = keywords(key=key, numeric=numeric, reverse=reverse, unique=unique, memory=memory)
    written = keywords(output=output, single_file=single_file, overwrite=overwrite)
    print_result(sm.sort(**order, **written, **keywords(inputs, filters, engine)), json)


if __name__ == "__main__":
    run({"sort": sort})
