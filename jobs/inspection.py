"""This script shows how the input is read, or what a store holds."""

import sys
from typing import Annotated, Unpack

import sketchmill as sm
from jobs.cli.application import run
from jobs.cli.messages import say
from jobs.cli.options import INPUTS, Json
from jobs.cli.printing import print_result
from sketchmill.options import FormatOptions, Names, Option


class InspectFlags(FormatOptions, total=False):
    """These are the keywords that the inspect command passes on."""

    n: Annotated[int, Option("N", "How many records to show of each format.", default=3)]


def inspect(
    source: Annotated[Names, INPUTS] = (), json: Json = False, **options: Unpack[InspectFlags]
) -> None:
    """Show the format, encoding and fields that are found, and a few parsed records.

    Of a store, show its definition, range, size, last run and owed files.

    \b
      sketchmill inspect /var/log/nginx
      sketchmill inspect STORE
      sketchmill inspect app.log --pattern '^(?P<time>\\S+) (?P<level>\\w+)'
    """
    from jobs.cli.terminal import show_description
    from sketchmill.input.files.table_folders import is_store

    if source and all(map(is_store, source)):
        print_result(sm.Store(source).inspect(), json)
        return
    result = sm.inspect(source, **options)
    if json:
        print_result(result, as_json=True)
        return
    for description in result.rows:
        show_description(description)
    sys.stdout.flush()
    for warning in result.warnings:
        say(warning)


if __name__ == "__main__":
    run({"inspect": inspect})
