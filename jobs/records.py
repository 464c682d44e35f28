"""This script prints the records that pass the filters."""

import os
import sys
from typing import Annotated, Unpack

import typer

from jobs.cli.application import run
from jobs.cli.exit_codes import PIPE_CLOSED
from jobs.cli.options import INPUTS
from jobs.cli.printing import conclude
from sketchmill.options import OUTPUT, FormatOptions, Names, Option
from sketchmill.writers.text import printable_line


class RecordsFlags(FormatOptions, total=False):
    """These are the keywords that say how the records are read and chosen."""

    where: Names
    from_: str
    to: str
    max_rejected: float
    rejects: str


def records(
    source: Annotated[Names, INPUTS] = (),
    limit: Annotated[int | None, Option("N", "Stop after this many records.", OUTPUT)] = None,
    with_filename: Annotated[
        bool, Option("", "Begin each record with its file's name.", OUTPUT, short_flag="-H")
    ] = False,
    line_number: Annotated[
        bool, Option("", "Begin each record with its line number.", OUTPUT, short_flag="-n")
    ] = False,
    **options: Unpack[RecordsFlags],
) -> None:
    """Print the records that pass the filters, in order and unchanged.

    \b
      sketchmill records /var/log/nginx --where 'status>=500' --from now-1h
      sketchmill records app.log --where 'level>=ERROR' --limit 20 -Hn
    """
    from sketchmill.reading.records import copy_records

    write = _show if sys.stdout.isatty() else _write
    try:
        result = copy_records(
            source,
            write,
            options,
            limit=limit,
            with_filename=with_filename,
            line_number=line_number,
        )
        conclude(result)
    except BrokenPipeError:
        # Python flushes both streams at exit, and would report the closed pipe then.
        for stream in (sys.stdout, sys.stderr):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        raise typer.Exit(PIPE_CLOSED) from None


def _write(data: bytes) -> None:
    remaining = memoryview(data)
    while remaining:  # With PYTHONUNBUFFERED, one call may write only a part.
        remaining = remaining[sys.stdout.buffer.write(remaining) :]
    sys.stdout.buffer.flush()


def _show(data: bytes) -> None:
    lines = data[:-1].decode(errors="backslashreplace").split(chr(data[-1]))
    print(*(printable_line(line.removesuffix("\r")) for line in lines), sep="\n", flush=True)


if __name__ == "__main__":
    run({"records": records})
