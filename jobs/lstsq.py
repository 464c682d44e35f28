"""This script runs the lstsq job."""

from typing import Annotated

import sketchmill as sm
from jobs.cli.application import run
from jobs.cli.matrix_options import MatrixOptions, matrix_argument, matrix_output
from jobs.cli.options import EngineOptions, JsonOption, Text, flag, keywords
from jobs.cli.printing import print_result


def lstsq(
    a: Annotated[str, matrix_argument("A")],
    b: Annotated[str, matrix_argument("B")],
    shared: MatrixOptions,
    engine: EngineOptions,
    exact: Annotated[bool, flag(None, "--exact", "Solve on all rows, in one pass.")] = False,
    output: Annotated[Text, matrix_output("the solution, instead of listing it,")] = None,
    json: JsonOption = False,
) -> None:
    """Find the X that brings A X closest to B in least squares, from all rows or a sample.

    \b
      sketchmill lstsq A.npy b.npy --exact
      sketchmill lstsq A.npy b.npy --samples 5000 --output x.npy
    """
    print_result(sm.lstsq(a, b, **keywords(shared, engine, exact=exact, output=output)), json)


if __name__ == "__main__":
    run({"lstsq": lstsq})
