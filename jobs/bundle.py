"""This script writes what spark-submit needs."""

from pathlib import Path
from typing import Annotated

from sketchmill.options import Option

_FOLDER = Option(
    "FOLDER",
    "The folder to write to. It is created if needed.",
    default="the working folder",
    is_argument=True,
)
_ENVIRONMENT = Option("", "Pack the dependencies too, for --archives.")


def bundle(
    folder: Annotated[str, _FOLDER] = ".", environment: Annotated[bool, _ENVIRONMENT] = False
) -> None:
    """Write the code as a zip and a launcher for spark-submit, and print the command.

    \b
      sketchmill bundle dist
      sketchmill bundle dist --environment
    """
    from sketchmill.engines.spark.shipping import write_bundle

    print(write_bundle(Path(folder), environment))
