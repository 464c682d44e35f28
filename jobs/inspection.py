"""Show how the input is read."""

from typing import Annotated

from jobs.commandline import options
from jobs.commandline.application import run


def inspect(
    reading: options.Reading,
    n: Annotated[
        int, options.option(None, "N", "Records to show of each format.", "-n", min=0)
    ] = 3,
    json: Annotated[bool, options.option(None, None, "Print one JSON document.", "--json")] = False,
) -> None:
    """Show the format, encoding and fields that are found, and a few parsed records.

    \b
      sketchmill inspect /var/log/nginx
      sketchmill inspect app.log --pattern '^(?P<time>\\S+) (?P<level>\\w+)'
    """
    from contextlib import ExitStack

    from jobs.commandline.job import listed_files, read_options
    from jobs.inputs.description import describe
    from jobs.outputs.kinds import as_json
    from jobs.outputs.notices import warnings_of
    from jobs.outputs.terminal import say, show_description

    with ExitStack() as cleanup:
        descriptions, report = describe(listed_files(reading, cleanup), read_options(reading), n)
    if json:
        print(as_json({"results": descriptions}))
    else:
        for description in descriptions:
            show_description(description)
    for warning in [*filter(None, [report.refusal]), *warnings_of(report)]:
        say(warning)


if __name__ == "__main__":
    run({"inspect": inspect})
