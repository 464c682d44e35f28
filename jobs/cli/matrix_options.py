"""These are the options that matmul, svd and lstsq share."""

from dataclasses import dataclass
from typing import Annotated, Any

import typer

from jobs.cli.options import (
    ENGINE,
    OUTPUT,
    DecimalOption,
    EncodingOption,
    ExcludeOption,
    HeaderLineOption,
    SeparatorOption,
    SplitSizeOption,
    Text,
    option,
)
from sketchmill.algorithms.matrices.options import DEFAULT_SAMPLES
from sketchmill.options import DEFAULT_SEED

SAMPLING = "Sampling"


def matrix_argument(name: str) -> Any:
    """Describe an argument that names a matrix."""
    text = "A Matrix Market, .npy, .npz, CSV or Parquet file, or a folder of CSV or Parquet parts."
    return typer.Argument(metavar=name, help=text, show_default=False)


def matrix_output(what: str) -> Any:
    """Describe an option that names the file for a matrix."""
    return option(OUTPUT, "PATH", f"Write {what} to .npy, .npz, .mtx, .csv or .parquet.")


@dataclass
class MatrixOptions:
    """MatrixOptions say how the matrices are read and sampled."""

    samples: Annotated[
        int | None,
        option(SAMPLING, "N", "Draw this many columns or rows.", default=DEFAULT_SAMPLES),
    ] = None
    seed: Annotated[int | None, option(SAMPLING, "N", "Seed the draws.", default=DEFAULT_SEED)] = (
        None
    )
    exclude: ExcludeOption = None
    encoding: EncodingOption = None
    separator: SeparatorOption = None
    header_line: HeaderLineOption = None
    decimal: DecimalOption = None
    scratch: Annotated[
        Text,
        option(ENGINE, "FOLDER", "Keep parsed input here. On a cluster, all machines must see it."),
    ] = None
    split_size: SplitSizeOption = None
