"""This script runs the svd job."""

from typing import Annotated, Unpack

import sketchmill as sm
from jobs.cli.application import run
from jobs.cli.options import Json, MatrixA, matrix_output
from jobs.cli.printing import print_result
from sketchmill.algorithms.matrices.options import MatrixOptions
from sketchmill.options import DEFAULT_K, Option


class SvdFlags(MatrixOptions, total=False):
    """These are the keywords that the svd command passes on."""

    k: Annotated[int, Option("N", "Find this many singular values.", default=f"up to {DEFAULT_K}")]
    output: Annotated[str, matrix_output("the singular values")]
    left: Annotated[str, matrix_output("the left vectors, as columns,")]
    right: Annotated[str, matrix_output("the right vectors, as columns,")]


def svd(a: MatrixA, json: Json = False, **options: Unpack[SvdFlags]) -> None:
    """Find the largest singular values of a matrix and their vectors, from a sample.

    \b
      sketchmill svd A.npy -k 5 --samples 2000 --left U.npy --right V.npy
    """
    print_result(sm.svd(a, **options), json)


if __name__ == "__main__":
    run({"svd": svd})
