"""Spark's Python daemon, with faults that strike after a task has done all its work."""

import os
import signal
import time
from pathlib import Path

from pyspark import TaskContext, daemon, worker

_report_times, _set_task, _tasks = worker.report_times, TaskContext._setTaskContext, []


def is_first(name):
    try:
        Path(os.environ["FAULTS"], name).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def report_times(*arguments):
    task = _tasks[-1]
    stage, number = task.stageId(), task.partitionId()
    if task.attemptNumber():
        if Path(os.environ["FAULTS"], f"stalled-{stage}-{number}").exists():
            is_first(f"overtaken-{stage}")
    elif number == 1 and is_first(f"failed-{stage}"):
        raise OSError("a fault that the test made")
    elif number == 3 and stage > 6 and is_first("killed"):
        parent = Path(f"/proc/{os.getppid()}/stat").read_text()
        os.kill(int(parent.rsplit(")", 1)[1].split()[1]), signal.SIGKILL)  # This executor.
    elif number == 2 and is_first(f"stalled-{stage}-{number}"):
        for _ in range(60):
            if not Path(os.environ["FAULTS"], f"overtaken-{stage}").exists():
                time.sleep(0.1)
    _report_times(*arguments)


def set_task(task):
    """The worker forgets its task before it reports."""
    _tasks.extend(filter(None, [task or TaskContext._taskContext]))
    _set_task(task)


if __name__ == "__main__":
    worker.report_times, TaskContext._setTaskContext = report_times, staticmethod(set_task)
    daemon.manager()
