"""This script runs the lstsq job."""

from typing import Annotated, Unpack

import sketchmill as sm
from jobs.cli.application import run
from jobs.cli.options import Json, MatrixA, MatrixB, matrix_output
from jobs.cli.printing import print_result
from sketchmill.algorithms.matrices.options import MatrixOptions
from sketchmill.options import Option


class LstsqFlags(MatrixOptions, total=False):
    """These are the keywords that the lstsq command passes on."""

    exact: Annotated[bool, Option("", "Solve on all rows, in one pass.")]
    output: Annotated[str, matrix_output("the solution, instead of listing it,")]


def lstsq(a: MatrixA, b: MatrixB, json: Json = False, **options: Unpack[LstsqFlags]) -> None:
    """Find the X that brings A X closest to B in least squares, from all rows or a sample.

    \b
      sketchmill lstsq A.npy b.npy --exact
      sketchmill lstsq A.npy b.npy --samples 5000 --output x.npy
    """
    print_result(sm.lstsq(a, b, **options), json)


if __name__ == "__main__":
    run({"lstsq": lstsq})
