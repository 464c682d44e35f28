import json
import signal
from typing import NamedTuple

import pytest

from jobs.__main__ import JOBS
from jobs.commandline.application import run


class Finished(NamedTuple):
    exit_code: int
    stdout: str
    stderr: str

    @property
    def document(self):
        assert self.stdout, self.stderr
        return json.loads(self.stdout)

    @property
    def input(self):
        return self.document["input"]

    def rows(self, measure=None):
        return [row for row in self.document["results"] if measure in (None, row.get("measure"))]

    def items(self, measure):
        return {row["item"]: row["estimate"] for row in self.rows(measure)}


@pytest.fixture
def sketchmill(capsys):
    """Run a command in this process, with --json unless `json=False`, and check its exit code.

    A command that needs Spark takes the shared session, so ask for the `spark` fixture too.
    """

    def run_command(*arguments, exit_code=0, json=True):
        capsys.readouterr()
        handler = signal.getsignal(signal.SIGTERM)
        with pytest.raises(SystemExit) as ended:
            run(JOBS, [*map(str, arguments), *(["--json"] if json else [])])
        signal.signal(signal.SIGTERM, handler)
        finished = Finished(ended.value.code or 0, *capsys.readouterr())
        assert exit_code in (None, finished.exit_code), finished.stderr
        return finished

    return run_command


@pytest.fixture
def write(tmp_path):
    """Write text, lines or bytes to a new file, and give its path."""

    def write_file(content, name="input.log"):
        if not isinstance(content, str | bytes):
            content = "".join(f"{line}\n" for line in content)
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_file
