"""Send this code to a cluster's executors."""

import tempfile
import zipfile
from contextlib import ExitStack
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_PACKAGES = ("sketches", "jobs")


def write_archive(path: Path) -> None:
    """The two packages as a zip for --py-files. The same code gives the same bytes."""

    def add(entry: Traversable, name: str) -> None:
        if entry.is_file():
            archive.writestr(zipfile.ZipInfo(name), entry.read_bytes(), zipfile.ZIP_DEFLATED)
        elif entry.name != "__pycache__":
            for child in sorted(entry.iterdir(), key=lambda child: child.name):
                add(child, f"{name}/{child.name}")

    with zipfile.ZipFile(path, "w") as archive:
        for package in _PACKAGES:
            add(files(package), package)


def ship_code(spark: "SparkSession", cleanup: ExitStack) -> None:
    if isinstance(files("jobs"), Path):  # Else it came in a zip, which Spark ships already.
        folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="sketchmill-"))
        write_archive(path := Path(folder, "sketchmill-code.zip"))
        spark.sparkContext.addPyFile(str(path))
