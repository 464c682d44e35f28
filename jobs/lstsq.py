"""Least squares: the x that brings A x closest to b, from sampled rows."""

from typing import Annotated

from jobs.commandline import matrix_options as shared
from jobs.commandline.application import run
from jobs.commandline.options import Running, Text
from jobs.errors import RefusalError


def lstsq(
    a: Annotated[str, shared.matrix_argument("A")],
    b: Annotated[str, shared.matrix_argument("B")],
    sampling: shared.Sampling,
    reading: shared.MatrixReading,
    running: Running,
    output: Annotated[Text, shared.matrix_output("the solution, in place of listing it,")] = None,
    json: shared.JsonOption = False,
) -> None:
    """Least squares: the X that brings A X closest to B, from sampled rows.

    \b
      sketchmill lstsq A.npy b.npy --samples 5000 --output x.npy
    """
    from jobs.commandline.matrix_job import matrix_job, new_sampler
    from jobs.engine.matrices.regression import regress

    sampler = new_sampler(sampling)
    with matrix_job([a, b], {"--output": output}, reading, running, json) as job:
        left, right = job.operands
        if left.shape[0] != right.shape[0]:
            raise RefusalError(
                f"the shapes do not match: {left} and {right}; give both a row for each observation"
            )
        job.findings, solution = regress(job.workers, job.aligned(False, False), sampler)
        job.write(output, (left.shape[1], right.shape[1]), [solution])
        if output is None:
            coefficients = (
                {"measure": "coefficient", "row": row, "column": column, "value": value}
                for row, values in enumerate(solution.tolist(), 1)
                for column, value in enumerate(values, 1)
            )
            job.findings.rows = [*job.findings.rows, *coefficients]


if __name__ == "__main__":
    run({"lstsq": lstsq})
