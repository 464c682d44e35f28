"""The oldest allowed libraries, plain Numba and an ARM processor give the same rows and sketches.

`make test-slow` installs these environments in .venv-tools. Their kernels are kept there too,
because compiling takes minutes under emulation.
"""

import bz2
import gzip
import json
import lzma
import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib import metadata

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

import sketchmill
from sketches._core.jit.loading import TESTED_VERSIONS
from tests.derived import AGENTS, write_database
from tests.logs import ROOT, SAMPLE_LOG, line
from tests.sketchmill.input.files.test_codecs import WRITERS

TOOLS = ROOT / ".venv-tools"
LOWEST, ARM = TOOLS / "lowest", TOOLS / "arm"
QEMU = shutil.which("qemu-aarch64-static") or shutil.which("qemu-aarch64")
DEPENDENCIES = {
    canonicalize_name(each.name): each
    for each in map(
        Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    )
}

MEASURES = "--distinct client --top path --percentiles latency"
DERIVED = ("route", "browser", "os", "device", "bot", "country", "referrer_host", "status_class")
# The names of the inputs are those that the fixture `inputs` writes.
MAIN = {
    "main": f"summarize ../web.log {MEASURES}",
    "ingest": f"summarize ../web.log {MEASURES} --window 1d --store store",
    "query": "query store",
}
OTHERS = {
    "report": "summarize ../web.log --output report.html",
    "codecs": f"summarize ../compressed {MEASURES}",
    "parquet": f"summarize ../web.parquet {MEASURES}",
    "derived": "summarize ../agents.log" + "".join(f" --top {field}" for field in DERIVED),
    "geoip": "top ../agents.log --field country --geoip ../countries.mmdb",
    "zone": "summarize ../web.log --window 1d --timezone Asia/Kolkata --stats bytes",
    "compact": "compact store --grace-hours 0",
    "verify": "verify store",
}
# All commands run in one process, since even starting Python is slow under emulation.
PROGRAM = """
import contextlib, json, platform, sys
from unittest import mock
from llvmlite.binding import JITLibraryBuilder as Builder
from jobs.__main__ import main

with mock.patch.object(Builder, "link", autospec=True, side_effect=Builder.link) as link:
    for name, command in json.loads(sys.argv[1]).items():
        with open(f"{name}.json", "w") as file, contextlib.redirect_stdout(file):
            main([*command.split(), "--json"])
    main(["query", "store"])  # This draws a table.
print(platform.machine(), "loader" if link.called else "numba")
"""


def bound(name, operator):
    [version] = [each.version for each in DEPENDENCIES[name].specifier if each.operator == operator]
    return Version(version)


def test_each_dependency_has_a_lower_bound_that_has_what_we_use():
    lowest = {name: bound(name, ">=") for name in DEPENDENCIES}
    assert lowest["cramjam"] >= Version("2.11")  # It brought `lz4.decompress_block_into`.
    assert lowest["packaging"] >= Version("22")
    assert lowest["pyarrow"] >= Version("21")  # In 18, a damaged ORC stripe aborts the process.


@pytest.mark.parametrize("package", ["Numba", "llvmlite"])
def test_the_loader_accepts_just_the_releases_that_can_be_installed(package):
    first, (major, minor) = TESTED_VERSIONS[package]
    allowed = bound(package.lower(), ">=").release, bound(package.lower(), "<").release
    assert allowed == (first, (major, minor + 1))


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("platforms")
    shutil.copy(SAMPLE_LOG, folder / "web.log")
    pq.write_table(sketchmill.read(SAMPLE_LOG).read_all(), folder / "web.parquet")
    writers = WRITERS | {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress}
    writers["zst"] = lambda data: pa.compress(data, "zstd", asbytes=True)
    (folder / "compressed").mkdir()
    for suffix, compress in writers.items():
        (folder / "compressed" / f"web.{suffix}").write_bytes(compress(SAMPLE_LOG.read_bytes()))
    clients = ("8.8.8.8", "193.0.6.139", "10.0.0.1")
    lines = [line(client).replace("curl/8.5", agent) for client in clients for agent in AGENTS]
    (folder / "agents.log").write_text("\n".join(lines) + "\n")
    write_database(folder, {"8.8.8.0/24": "NZ"})
    return folder


def run(inputs, name, python, commands, **settings):
    """Run commands in a new folder, and return what they gave and the process's last line."""
    (folder := inputs / name).mkdir()
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "NUMBA_CACHE_DIR": str(TOOLS / "kernels"),
        "NUMBA_BOUNDSCHECK": "0",
        "SKETCHMILL_KERNELS": None,
        **settings,
    }
    done = subprocess.run(
        [*python, "-c", PROGRAM, json.dumps(commands)],
        capture_output=True,
        text=True,
        cwd=folder,
        env={key: value for key, value in environment.items() if value is not None},
    )
    assert done.returncode == 0, done.stderr
    assert "plain Numba" not in done.stderr  # The loader has not given way unasked.
    printed = {each: json.loads((folder / f"{each}.json").read_text()) for each in commands}
    found = {each: document["results"] for each, document in printed.items()}
    found.pop("compact", None)  # It gives the sizes of files, which depend on Arrow's version.
    stored = [pq.read_table(path) for path in DeltaTable(folder / "store").file_uris()]
    rows = [row for table in stored for row in table.to_pylist() if row.get("sketch")]
    found["sketches"] = sorted((str(row["window"]), row["position"], row["sketch"]) for row in rows)
    return found, done.stdout.splitlines()[-1].split()


@pytest.fixture(scope="module")
def native(inputs):
    """Give the results of this environment, which are checked against the log itself."""
    found, _ = run(inputs, "native", [sys.executable], MAIN | OTHERS)
    lines = SAMPLE_LOG.read_text().splitlines()
    counts = {name: found[name][0]["estimate"] for name in ("main", "query", "parquet", "codecs")}
    assert counts.pop("codecs") == len(lines) * len(list((inputs / "compressed").iterdir()))
    assert set(counts.values()) == {len(lines)}
    assert len(found["sketches"]) >= 9 * 3  # The log covers nine days.
    return found


@pytest.mark.slow
@pytest.mark.skipif(not (LOWEST / ".installed").exists(), reason="`make test-slow` installs them")
class TestTheLowestVersions:
    def test_they_are_installed(self):
        [packages] = LOWEST.glob("lib/*/site-packages")
        installed = {
            canonicalize_name(each.name): Version(each.version)
            for each in metadata.distributions(path=[str(packages)])
        }
        lowest = {name: bound(name, ">=") for name in DEPENDENCIES}
        assert {name: installed.get(name) for name in lowest} == lowest

    def test_without_spark(self, inputs, native):
        found, (_, kernels) = run(inputs, "lowest", [LOWEST / "bin/python"], MAIN | OTHERS)
        assert (found, kernels) == (native, "loader")
        assert "Top pages" in (inputs / "lowest/report.html").read_text()

    def test_on_spark(self, inputs, native):
        java = shutil.which("java")
        said = java and subprocess.run([java, "-version"], capture_output=True, text=True).stderr
        if not re.search(r'version "(1\.8|11|17)\b', said or ""):
            pytest.skip("Spark 3.5 needs Java 17 or older on the PATH")
        commands = {"ingest": f"{MAIN['ingest']} --engine spark", "query": MAIN["query"]}
        settings = dict.fromkeys(("JAVA_HOME", "SPARK_HOME", "PYSPARK_PYTHON"))
        found, _ = run(inputs, "spark", [LOWEST / "bin/python"], commands, **settings)
        assert found == {name: native[name] for name in (*commands, "sketches")}


@pytest.mark.slow
def test_plain_numba(inputs, native):
    found, (_, kernels) = run(
        inputs, "plain", [sys.executable], MAIN | OTHERS, SKETCHMILL_KERNELS="numba"
    )
    assert (found, kernels) == (native, "numba")


@pytest.mark.slow
@pytest.mark.skipif(not (ARM / ".installed").exists(), reason="`make test-slow` installs it")
@pytest.mark.skipif(not QEMU, reason="it needs QEMU, as from Debian's qemu-user-static")
def test_emulated_arm(inputs, native):
    # This is the core of Graviton 2.
    emulator = [QEMU, "-cpu", "neoverse-n1", "-L", ARM / "aarch64-conda-linux-gnu/sysroot"]
    path = os.pathsep.join(map(str, (ROOT, ARM / "packages")))
    found, how = run(inputs, "arm", ["nice", *emulator, ARM / "bin/python"], MAIN, PYTHONPATH=path)
    assert how == ["aarch64", "loader"]
    assert found == {name: native[name] for name in (*MAIN, "sketches")}
