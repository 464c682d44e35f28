"""A cache that cannot be used means compiling again, and a loader that cannot means plain Numba."""

import importlib.util
import logging
import marshal
import os
import stat
import subprocess
import sys
import tempfile
import zlib
from unittest import mock

import llvmlite
import llvmlite.binding as llvm
import numba
import numpy as np
import pytest
from numba.core import compiler as numba_compiler

from sketches._core import jit
from sketches._core.jit import compiler
from sketches._core.jit.compiled import kernel
from tests.logs import ROOT

NOBODY = 65534
both_ways = pytest.mark.parametrize("way", ["loader", "numba"])
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")


def _double(number):
    return 2 * number


def _triple(number):
    return 3 * number


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache/sketches"


@pytest.fixture
def run(folder, monkeypatch, caplog):
    """Call kernels as a new process would, and return how they ran and what was logged."""
    caplog.set_level(logging.INFO, "sketches")
    importlib.import_module("sketches._core.jit.loading")

    def run(way="", functions=(_double,)):
        monkeypatch.setenv("SKETCHMILL_KERNELS", way)
        spec = jit.loading.__spec__
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        monkeypatch.setattr(jit, "loading", module)
        caplog.clear()
        with (
            mock.patch.object(compiler, "plain_function", wraps=compiler.plain_function) as plain,
            mock.patch.object(
                numba_compiler, "compile_extra", wraps=numba_compiler.compile_extra
            ) as compile_extra,
        ):
            assert [kernel(each)(7) for each in functions] == [each(7) for each in functions]
        how = "numba" if plain.called else "loader"
        return f"{how} {'compiled' if compile_extra.called else 'cached'}", caplog.messages

    return run


@both_ways
def test_a_kernel_is_compiled_once(run, way):
    said = ["Compiling kernels for this machine. Later runs will reuse them."]
    assert run(way, [_double, _triple]) == (f"{way} compiled", said)
    assert run(way, [_double, _triple]) == (f"{way} cached", [])


@both_ways
def test_a_damaged_file_is_replaced(run, folder, way):
    run(way)
    [path] = folder.iterdir()
    whole = path.read_bytes()
    for damaged in (b"", whole[:-1], whole.replace(b"ELF", b"ELV")):
        path.write_bytes(damaged)
        how, said = run(way)
        assert how == f"{way} compiled"
        assert said[0] == f"Cannot load kernels from {folder}: a file in it is damaged."
    assert run(way) == (f"{way} cached", [])


@both_ways
def test_a_file_with_a_good_checksum_that_does_not_load_is_replaced(run, folder, way):
    run(way)
    [path] = folder.iterdir()
    data = marshal.dumps(dict.fromkeys(marshal.loads(path.read_bytes()[4:]), b"no machine code"))
    path.write_bytes(zlib.crc32(data).to_bytes(4) + data)
    assert run(way)[0] == f"{way} compiled"
    run(way)
    assert run(way) == (f"{way} cached", [])


@both_ways
@pytest.mark.parametrize("mode", [0o775, 0o757, 0o1777])
def test_a_folder_that_others_can_write_is_neither_read_nor_written(run, folder, way, mode):
    run(way)
    before = list(folder.iterdir())
    folder.chmod(mode)
    how, [why, remedy] = run(way, [_double, _triple])
    assert (how, list(folder.iterdir())) == (f"{way} compiled", before)
    assert why.startswith(f"Cannot load kernels from {folder}: other users can write it")
    assert "set NUMBA_CACHE_DIR" in remedy
    assert run(way)[0] == f"{way} compiled"


def test_a_file_that_others_can_write_is_replaced(run, folder):
    run()
    [path] = folder.iterdir()
    path.chmod(0o666)
    how, said = run()
    assert (how, "other users can write a file in it" in said[0]) == ("loader compiled", True)
    assert run() == ("loader cached", [])


@as_root
@pytest.mark.parametrize("pattern", ["sketches", "sketches/*"])
def test_what_belongs_to_another_user_is_not_loaded(run, folder, pattern):
    run()
    [path] = folder.parent.glob(pattern)
    os.chown(path, NOBODY, -1)
    how, said = run()
    assert (how, said[0].endswith("it belongs to another user.")) == ("loader compiled", True)


@as_root
@both_ways
def test_a_cache_that_root_prepared_serves_other_users(run, monkeypatch, way):
    run(way)
    monkeypatch.setattr(os, "geteuid", lambda: NOBODY)
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert run(way) == (f"{way} cached", [])


def test_a_lax_umask_leaves_the_cache_usable(run, folder):
    before = os.umask(0)
    try:
        run()
    finally:
        os.umask(before)
    paths = [folder, *folder.iterdir()]
    assert [stat.S_IMODE(path.stat().st_mode) for path in paths] == [0o755, 0o644]
    assert run() == ("loader cached", [])


def test_plain_numba_needs_no_temporary_folder(run, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    assert run("numba")[0] == "numba compiled"


@pytest.mark.parametrize(
    ("owner", "name", "value", "untested"),
    [
        (llvm, "get_process_triple", lambda: "arm64-apple-darwin24.1.0", "arm64-apple-darwin"),
        (llvm, "get_process_triple", lambda: "x86_64-unknown-linux-musl", "linux-musl"),
        (llvmlite, "__version__", "0.99.0rc1", "llvmlite 0.99.0rc1"),
        (np, "__version__", "3.0.0", "NumPy 3.0.0"),
        (numba, "__version__", "0.99.0", "Numba 0.99.0"),
        (sys, "version", "3.99.0 (main)", "Python 3.99.0"),
        (sys, "abiflags", "t", "this build of Python"),
    ],
)
def test_what_is_untested_runs_on_plain_numba(run, monkeypatch, owner, name, value, untested):
    run("numba", [_triple])  # Numba looks at the real platform first.
    monkeypatch.setattr(owner, name, value)
    how, said = run()
    assert (how, sum(untested in each for each in said)) == ("numba compiled", 1)
    assert run("loader")[0] == "loader compiled"


@pytest.mark.parametrize(
    ("owner", "name"),
    [(llvm, "create_lljit_compiler"), (llvm.JITLibraryBuilder, "link"), (compiler, "object_files")],
)
def test_a_failure_of_the_loader_is_told_once(run, monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, mock.Mock(side_effect=AttributeError("it is gone")))
    how, said = run(functions=[_double, _triple])
    assert (how, sum("loader failed: it is gone" in each for each in said)) == ("numba compiled", 1)
    with pytest.raises(AttributeError, match="it is gone"):
        run("loader")


def test_an_unknown_choice_is_ignored_with_a_warning(run):
    how, said = run("plain")
    assert how == "loader compiled"
    assert said[0] == "SKETCHMILL_KERNELS=plain is ignored; use numba or loader."


def in_a_process(prefix=(), **settings):
    program = (
        "import sketches; moments = sketches.Moments(); moments.update_many(range(100));"
        "import numba; print(moments.sum, numba.config.DISABLE_JIT)"
    )
    command = [*prefix, sys.executable, "-c", program]
    return subprocess.run(
        command, capture_output=True, text=True, cwd=ROOT, env=os.environ | settings
    )


def test_a_cache_in_a_folder_that_cannot_be_entered(tmp_path):
    (tmp_path / "locked").mkdir(0)
    # Root may enter anywhere, unless it gives that up.
    as_a_user = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (os.geteuid() == 0)
    done = in_a_process(as_a_user, NUMBA_CACHE_DIR=str(tmp_path / "locked/cache"))
    (tmp_path / "locked").chmod(0o700)
    assert done.stdout == "4950 0\n"
    folder = tmp_path / "locked/cache/sketches"
    assert done.stderr == f"Cannot load kernels from {folder}: Permission denied.\n"


@both_ways
def test_kernels_compile_while_numba_is_disabled_for_other_code(folder, way):
    done = in_a_process(NUMBA_DISABLE_JIT="1", SKETCHMILL_KERNELS=way)
    assert (done.stdout, done.stderr) == ("4950 1\n", "")
