"""Imports run one way, and the code runs from a zip."""

import ast
import graphlib
import os
import re
import subprocess
import sys

import pytest

from sketchmill.engines.spark.shipping import write_archive
from tests.logs import ROOT

# Each layer may import those after it. The scripts in `jobs` stand before them all.
LAYERS = [
    "jobs.cli",
    "sketchmill.store",
    "sketchmill.reading",
    "sketchmill.store.ledger",
    "sketchmill.algorithms",
    "sketchmill.reading.columns",
    "sketchmill.report.builder",
    "sketchmill.aggregate",
    "sketchmill.job",
    "sketchmill.input.datasets",
    "sketchmill.result",
    "sketchmill.engines",
    "sketchmill.report",
    "sketchmill.writers",
    "sketchmill.input",
    "sketchmill.storage",
    "sketchmill.options",
    "sketchmill.language",
    "sketchmill.regexes",
    "sketchmill.classes",
    "sketchmill.garbage",
    "sketchmill.threads",
    "sketchmill.errors",
    "sketches",
]
# These belong to Java, spark-submit or a whole command, are irregular flags, or name two formats.
OTHER_FLAGS = {
    *("--add-modules", "--master", "--py-files", "--archives", "--conf", "--environment"),
    *("--pattern", "--log-format", "--from", "--item", "--source", "--repair"),
}
PACKAGES = ("jobs", "sketchmill", "sketches")
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in PACKAGES
    for path in sorted((ROOT / package).rglob("*.py"))
}


def layer_of(module):
    within = [layer for layer in LAYERS if f"{module}.".startswith(f"{layer}.")]
    return LAYERS.index(max(within, key=len)) if within else -1


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def users_of(*packages):
    return [
        module
        for module, path in SOURCES.items()
        if any(name.partition(".")[0] in packages for name in imports_of(path))
    ]


def test_no_module_imports_from_a_layer_above_its_own():
    upward = [
        (module, imported)
        for module, path in SOURCES.items()
        for imported in imports_of(path)
        if imported.partition(".")[0] in PACKAGES and layer_of(imported) < layer_of(module)
        # The command line uses the public API.
        if not (module.startswith("jobs") and imported.startswith("sketchmill"))
    ]
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    graph = {
        name: {each if each in SOURCES else each.rpartition(".")[0] for each in imports_of(path)}
        for name, path in SOURCES.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(SOURCES)


def test_only_the_command_line_imports_its_own_libraries():
    assert [name for name in users_of("jobs", "typer", "rich") if not name.startswith("jobs")] == []


def test_no_job_is_written_against_spark():
    allowed = (
        "sketches.spark",
        "sketchmill.engines.spark",
        "sketchmill.input.datasets.spark",
        "sketchmill.reading",
        "sketchmill.options",
        "jobs.cli.messages",
    )
    assert [name for name in users_of("pyspark") if not name.startswith(allowed)] == []


def test_the_api_neither_prints_nor_spells_a_flag():
    found = []
    for module, path in SOURCES.items():
        tree = (
            ast.parse(path.read_text()) if module.startswith("sketchmill") else ast.Module([], [])
        )
        comments = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and node.id == "print":
                found.append((module, "print"))
            elif isinstance(node, ast.Constant) and id(node) not in comments:
                flags = re.findall(r"(?<![\w-])--[a-z][\w-]+", str(node.value))
                found += [(module, flag) for flag in flags if flag not in OTHER_FLAGS]
    assert found == []


def test_the_samples_are_small():
    assert sum(path.stat().st_size for path in (ROOT / "data").rglob("*")) < 3_000_000


@pytest.mark.parametrize("has_cache", [True, False])
def test_kernels_from_a_zip_are_compiled_once_wherever_it_lies(tmp_path, has_cache):
    program = (
        "import logging, sys, sketches; logging.basicConfig(level='INFO', format='%(message)s');"
        "moments = sketches.Moments(); moments.update_many(range(100));"
        "print(moments.sum, '.zip' in sketches.__file__, 'numba' in sys.modules)"
    )
    runs = []
    for name in ("first.zip", "second.zip"):
        write_archive(tmp_path / name)
        cache = tmp_path / ("cache" if has_cache else name)  # No folder can be made below a file.
        environment = os.environ | {
            "PYTHONPATH": f"./{name}",
            "XDG_CACHE_HOME": str(cache),
            "NUMBA_CACHE_DIR": "",
        }
        command = [sys.executable, "-c", program]
        runs.append(
            subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, env=environment)
        )
    assert [run.stdout for run in runs] == ["4950 True True\n", f"4950 True {not has_cache}\n"]
    assert runs[0].stderr.startswith("Compiling kernels")
    assert ("NUMBA_CACHE_DIR" in runs[0].stderr) != has_cache
    assert runs[1].stderr == ("" if has_cache else runs[0].stderr)
