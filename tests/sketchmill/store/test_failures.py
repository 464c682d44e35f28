"""Whatever stops a run, the store stays whole and the next run gives the right totals."""

import resource
import signal
import subprocess
import sys

import pytest

from tests.logs import SAMPLE_LOG

LINES = SAMPLE_LOG.read_text().splitlines()
# This program dies before or after the given step, which is writing a file or committing.
DYING = """
import itertools, os, signal, sys
from deltalake import DeltaTable
from jobs.__main__ import main
from sketchmill.store import data_files

steps, last = itertools.count(), int(sys.argv.pop())

def dying(function):
    def step(*given, **named):
        if next(steps) == last:
            os.kill(os.getpid(), signal.SIGKILL)
        result = function(*given, **named)
        if next(steps) == last:
            os.kill(os.getpid(), signal.SIGKILL)
        return result
    return step

data_files._write = dying(data_files._write)
DeltaTable.create_write_transaction = dying(DeltaTable.create_write_transaction)
main()
"""


@pytest.fixture
def command(write, tmp_path):
    log = write(LINES[:100])
    return ["summarize", log, "--window", "1h", "--top", "agent", "--store", tmp_path / "store"]


def total(sketchmill, command):
    return sketchmill("query", command[-1]).items("count")[None]


@pytest.mark.parametrize(
    ("is_first", "step"), [(True, 0), (True, 10), (False, 3), (False, 9), (False, 11)]
)
def test_a_killed_run(sketchmill, write, command, is_first, step):
    if not is_first:
        sketchmill(*command)
    write(LINES[:200])
    killed = subprocess.run([sys.executable, "-c", DYING, *command, str(step)], capture_output=True)
    assert killed.returncode == -signal.SIGKILL
    assert is_first or total(sketchmill, command) == (200 if step == 11 else 100)
    sketchmill(*command)
    assert total(sketchmill, command) == 200


def test_a_full_disk(sketchmill, write, command):
    sketchmill(*command)
    write(LINES[:200])
    before = sorted(command[-1].rglob("*"))
    full = subprocess.run(
        [sys.executable, "-m", "jobs", *command],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)),
    )
    assert (full.returncode, "cannot write to the store" in full.stderr) == (1, True)
    assert sorted(command[-1].rglob("*")) == before
    sketchmill(*command)
    assert total(sketchmill, command) == 200


def test_a_damaged_file_of_the_store_is_named(sketchmill, command):
    sketchmill(*command)
    [part] = (command[-1] / "kind=month").iterdir()
    part.write_bytes(part.read_bytes()[:-50])
    assert "cannot read the store" in sketchmill("query", command[-1], exit_code=1).stderr


def test_a_folder_with_other_things_is_left_alone(sketchmill, command, tmp_path):
    assert "other things" in sketchmill(*command[:-1], tmp_path, exit_code=2).stderr
    assert "no store" in sketchmill("query", tmp_path / "absent", exit_code=2).stderr
