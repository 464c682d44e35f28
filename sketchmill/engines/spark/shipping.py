"""This module packs the code, and on request its dependencies, for a cluster's executors."""

import atexit
import functools
import io
import os
import shlex
import shutil
import sys
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from importlib import metadata
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any, BinaryIO

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from sketchmill.errors import JobError, UsageError, cause_of
from sketchmill.storage.staged_output import atomic_write

if TYPE_CHECKING:
    from sketchmill.engines.spark.adapters import Adapter

# Tasks never import `jobs`, and shipping it unasked could hide a `jobs` package of the caller.
_TASK_PACKAGES = ("sketches", "sketchmill")
_BUNDLE_PACKAGES = (*_TASK_PACKAGES, "jobs")
_LAUNCHER = '''"""Runs a sketchmill job under spark-submit, with --py-files sketchmill.zip."""

from jobs.__main__ import main

main()
'''
# Spark brings its own PySpark, which must match its JVM.
_LEFT_OUT = {"pyspark"}
# This script runs the machine's own interpreter of this version, with the packed packages.
_PYTHON = """#!/bin/sh
packed="$(cd "$(dirname "$0")/../packages" && pwd -P)"
PYTHONPATH="${{PYTHONPATH:+$PYTHONPATH:}}$packed" exec "${{SKETCHMILL_PYTHON:-{name}}}" "$@"
"""


def write_bundle(folder: Path, with_environment: bool) -> str:
    """Write the code and a launcher, and return the spark-submit command that uses them."""
    code, launcher = folder / "sketchmill.zip", folder / "run_sketchmill.py"
    command = ["spark-submit", "--master", "MASTER", "--py-files", str(code)]
    writers: dict[Path, Callable[[BinaryIO], object]] = {
        code: _write_code,
        launcher: lambda file: file.write(_LAUNCHER.encode()),
    }
    if with_environment:
        writers[archive := folder / "environment.tar.gz"] = _write_environment
        command += ["--archives", f"{archive}#environment"]
        command += ["--conf", "spark.pyspark.python=./environment/bin/python"]
        command += ["--conf", f"spark.pyspark.driver.python={sys.executable}"]
    # The user names only the folder, and conda-pack's archives are often environment.tar.gz too.
    for path in writers:
        if os.path.lexists(path) and not _is_from_bundle(path):
            raise UsageError(
                f"{path} exists, and is not as an earlier bundle wrote it; name another folder, "
                "or remove the file yourself"
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise JobError(
            f"cannot write in {folder}: {cause_of(error)}; name another folder"
        ) from error
    for path, write in writers.items():
        with atomic_write(str(path)) as file:
            write(file)
    return shlex.join([*command, str(launcher), "summarize", "INPUT"])


def _is_from_bundle(path: Path) -> bool:
    """Tell whether a file is what `write_bundle` writes under that name, in any release."""
    try:
        if path.suffix == ".py":
            return path.read_bytes() == _LAUNCHER.encode()
        if path.suffix == ".zip":
            with zipfile.ZipFile(path) as code:
                return {name.partition("/")[0] for name in code.namelist()} == {*_BUNDLE_PACKAGES}
        with tarfile.open(path) as archive:
            first = archive.next()
            script = archive.extractfile(first) if first and first.isfile() else None
            return script is not None and b"SKETCHMILL_PYTHON" in script.read(2 * len(_PYTHON))
    except (OSError, EOFError, zipfile.BadZipFile, tarfile.TarError):
        return False


def _write_code(target: BinaryIO) -> None:
    write_archive(code := io.BytesIO())  # A zip is written with seeks.
    target.write(code.getvalue())


def _write_environment(target: BinaryIO) -> None:
    script = _PYTHON.format(name="python{}.{}".format(*sys.version_info)).encode()
    with tarfile.open(None, "w:gz", target, compresslevel=1, dereference=True) as archive:
        entry = tarfile.TarInfo("bin/python")
        entry.size, entry.mode = len(script), 0o755
        archive.addfile(entry, io.BytesIO(script))
        for name in sorted(_dependencies("sketchmill", set())):
            for file in metadata.files(name) or ():
                if _is_needed(file) and os.path.isfile(file.locate()):
                    archive.add(file.locate(), f"packages/{file}")


def _is_needed(file: PurePath) -> bool:
    # In NumPy 2.2, `numpy.testing`, which SciPy imports, needs a module from among the tests.
    return file.is_relative_to("numpy/_core/tests") or not {"..", "tests"} & set(file.parts)


def _dependencies(name: str, found: set[str]) -> set[str]:
    for requirement in map(Requirement, metadata.requires(name) or ()):
        needed = canonicalize_name(requirement.name)
        applies = requirement.marker is None or requirement.marker.evaluate({"extra": ""})
        if applies and needed not in found | _LEFT_OUT:
            found.add(needed)
            _dependencies(needed, found)
    return found


def write_archive(target: Path | BinaryIO, packages: Iterable[str] = _BUNDLE_PACKAGES) -> None:
    """Write packages as a zip for --py-files. The same code gives the same bytes."""

    def add(entry: Traversable, name: str) -> None:
        if entry.is_file():
            archive.writestr(zipfile.ZipInfo(name), entry.read_bytes(), zipfile.ZIP_DEFLATED)
        elif entry.name != "__pycache__":
            for child in sorted(entry.iterdir(), key=lambda child: child.name):
                add(child, f"{name}/{child.name}")

    with zipfile.ZipFile(target, "w") as archive:
        for package in packages:
            add(files(package), package)


def code_digester() -> Callable[[], str | None]:
    """Return a function that gives a digest of the code that tasks would import, if there is any.

    The function is sent to workers as code, so it uses no outside name. It must not import the
    packages either, since a worker would then keep them in spite of a shipped version.
    """
    packages = _TASK_PACKAGES

    def contents(entry: Any) -> Iterator[bytes]:
        for child in sorted(entry.iterdir(), key=lambda child: child.name):
            if child.is_dir():
                yield from contents(child)
            elif child.name.endswith((".py", ".toml")):
                yield child.name.encode() + child.read_bytes()

    def digest() -> str | None:
        import hashlib
        import importlib.util

        found = hashlib.sha256()
        for package in packages:
            spec: Any = importlib.util.find_spec(package)
            if not (spec and spec.origin and hasattr(spec.loader, "get_resource_reader")):
                return None
            found.update(b"".join(contents(spec.loader.get_resource_reader(package).files())))
        return found.hexdigest()[:16]

    return digest


def is_from_archive() -> bool:
    """Tell whether this code came in a zip, as it does with --py-files."""
    return not isinstance(files("sketchmill"), Path)


def ship_code(adapter: "Adapter", digest: str | None) -> None:
    """Add the packages that tasks import to a session. `digest` is that of their code."""
    path = list(sys.path)
    try:
        adapter.add_code(_task_archive(digest))
    finally:
        sys.path[:] = path  # PySpark also adds the zip here, where the code is loaded already.


@functools.cache
def _task_archive(digest: str | None) -> str:
    # An executor that joins later fetches the file from here, so it lasts as long as the process.
    folder = tempfile.mkdtemp(prefix="sketchmill-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    # Spark refuses a second file with the same name, and a session may outlast an upgrade.
    write_archive(path := Path(folder, f"sketchmill-{digest}.zip"), _TASK_PACKAGES)
    return str(path)
