"""This script runs the matmul job."""

from typing import Annotated, Unpack

import sketchmill as sm
from jobs.cli.application import run
from jobs.cli.options import Json, MatrixA, MatrixB, matrix_output
from jobs.cli.printing import print_result
from sketchmill.algorithms.matrices.options import DEFAULT_PROBES, SAMPLING, MatrixOptions
from sketchmill.options import OUTPUT, Option


class MatmulFlags(MatrixOptions, total=False):
    """These are the keywords that the matmul command passes on."""

    transpose_a: Annotated[bool, Option("", "Multiply the transpose of A by B.")]
    exact: Annotated[bool, Option("", "Compute the exact product.")]
    epsilon: Annotated[
        float, Option("SHARE", "Draw enough for a bound of this times |A| |B|.", SAMPLING)
    ]
    probabilities: Annotated[
        str,
        Option(
            "NAME",
            "Draw by length-squared, which is |A_k|^2, or by product, which is |A_k| |B_k|.",
            SAMPLING,
            default="length-squared",
        ),
    ]
    probes: Annotated[
        int,
        Option("N", "Estimate the error with this many random vectors.", SAMPLING, DEFAULT_PROBES),
    ]
    output: Annotated[str, matrix_output("the product")]
    factors: Annotated[
        tuple[str, str],
        Option(
            "P Q",
            "Write the two sampled factors, whose product is the result.",
            OUTPUT,
            text_type=tuple[str, str],
        ),
    ]


def matmul(a: MatrixA, b: MatrixB, json: Json = False, **options: Unpack[MatmulFlags]) -> None:
    """Multiply two matrices, from a sample of their columns and rows.

    \b
      sketchmill matmul A.npy B.npy --samples 10000 --output C.npy
      sketchmill matmul A.mtx A.mtx --transpose-a --epsilon 0.01 --factors P.npz Q.npz
    """
    print_result(sm.matmul(a, b, **options), json)


if __name__ == "__main__":
    run({"matmul": matmul})
